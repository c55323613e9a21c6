"""Stops: the switches that time alone decides, found ahead so that a step ends at each.

The routine gives one number for each time switch, then how often each one's discontinuity propagates. A
switch is monotone while those inside it stand still, so equal readings at two times mean no stop between.
"""

import math
from ctypes import Structure
from typing import Any

from machines.native.functions import doubles, native
from machines.native.view import fields
from machines.solvers.step import EPSILON, Y, below, call, row

# In one step, no decay falls by more than this share.
_FALL = 0.01


class Stops(Structure):
    """The first `heeded` of the `count` switches end steps. No stop is after `until`.

    `readings` has room for the routine's results, and then for any routine's. `gap` is the time between the
    last two stops. The routine `forecaster` gives some `forecasts` of when switches will change, which
    shorten the search. `pacer` gives the rates of some `decays`, which allow steps from `fine` to `coarse`.
    """

    _fields_ = fields(
        "routine count heeded readings forecaster forecasts pacer decays", "until gap fine coarse"
    )


@native
def propagations_since(stops: Any, step: Any, t: float) -> int:
    """-1 if the switches read at t as at the last stop; else the most propagations of those that changed."""
    count, most = stops.count, -1
    if count:
        then, now = doubles(stops.readings), doubles(stops.readings + 16 * count)
        call(step, stops.routine, t, row(step, Y), now)
        for j in range(stops.heeded):
            if now[j] != then[j] and (now[j] == now[j] or then[j] == then[j]):
                most = max(most, int(now[count + j]))
    return most


@native
def step_for_decays(stops: Any, step: Any) -> float:
    """The longest step up to the next stop."""
    paces, quickest = doubles(stops.readings + 16 * stops.count), 0.0
    call(step, stops.pacer, (step.t + step.stop) / 2, row(step, Y), paces)
    for j in range(stops.decays):
        quickest = max(quickest, paces[j] if paces[j] == paces[j] else math.inf)
    return float(min(stops.coarse, max(stops.fine, _FALL / quickest)))


@native
def _earliest_forecast(stops: Any, step: Any) -> float:
    guess, times = math.inf, doubles(stops.readings + 16 * stops.count)
    if stops.forecasts:
        call(step, stops.forecaster, step.t, row(step, Y), times)
    soon = step.t + 8 * EPSILON * abs(step.t)
    for j in range(stops.forecasts):
        guess = times[j] if soon < times[j] < guess else guess
    return guess


@native
def _narrowed(stops: Any, step: Any, low: float, high: float, guess: float) -> tuple[float, float]:
    """The times between which the stop lies, after a look on each side of a guess."""
    near = 8 * EPSILON * abs(guess)
    for probe in (guess, below(guess), -below(-guess), guess + near, guess - near):
        if low < probe < high:
            low, high = (low, probe) if propagations_since(stops, step, probe) >= 0 else (probe, high)
    return low, high


@native
def next_stop(stops: Any, step: Any) -> float:
    """The first number at which a switch reads differently from now, which is when they were last read."""
    then, now = doubles(stops.readings), doubles(stops.readings + 16 * stops.count)
    for j in range(stops.count):
        then[j] = now[j]
    low, high = _narrowed(stops, step, step.t, stops.until, _earliest_forecast(stops, step))
    if high < stops.until or propagations_since(stops, step, high) >= 0:
        # Tables and rounds are mostly even, so try the last gap too before bisecting.
        low, high = _narrowed(stops, step, low, high, step.t + stops.gap)
        while True:
            middle = 0.0 if low < 0 < high else low + (high - low) / 2
            if not low < middle < high:
                break
            low, high = (low, middle) if propagations_since(stops, step, middle) >= 0 else (middle, high)
        if high - step.t > 1e-9 * stops.gap:
            stops.gap = high - step.t
    return high
