"""Stops: the switches that time alone decides, which are found ahead so that a step ends at each.

The model's routine gives one number for each such switch, and then how often each one's discontinuity
propagates along the lags. A switch is monotone for as long as those inside it stand still. So if all read the
same at two times there is no stop between them, and the next stop can be found by bisection.
"""

import math
from ctypes import Structure

from machines.native.functions import doubles, doubles_from, native
from machines.native.records import Address, Doubles, record
from machines.solvers.step import EPSILON, Step, Y, below, call, row

# In one step, no decay falls by more than this share.
_LARGEST_FALL = 0.01


@record
class Stops(Structure):
    """The switches in time, and the decays in time that limit the steps between them.

    Attributes:
        until: The end of the run, or the time of its next event. No stop is later.
        routine: The model's routine for the switches.
        count: How many switches it gives.
        active: How many of them, which come first, end steps.
        readings: Room for the routine's results at the last stop, and then for any routine's results.
        gap: The time between the last two stops.
        forecast_routine: A routine that gives times at which switches will probably change.
        forecast_count: How many it gives.
        decay_routine: A routine that gives the rates of the decays, as `transform/pulses.py` finds them.
        decay_count: How many it gives.
        fine_step: The longest step while a decay is very fast.
        coarse_step: The longest step while all are very slow.
    """

    until: float
    routine: Address
    count: int
    active: int
    readings: Address
    gap: float
    forecast_routine: Address
    forecast_count: int
    decay_routine: Address
    decay_count: int
    fine_step: float
    coarse_step: float


@native
def _latest(stops: Stops) -> Doubles:
    """The results of the routine that was last called."""
    return doubles_from(stops.readings, 2 * stops.count)


@native
def propagations_since(stops: Stops, step: Step, t: float) -> int:
    """−1 if the switches read at t as at the last stop. If not, the most propagations of any that differ."""
    most = -1
    if stops.count:
        then, now = doubles(stops.readings), _latest(stops)
        call(step, stops.routine, t, row(step, Y), now)
        for j in range(stops.active):
            if now[j] != then[j] and not (math.isnan(now[j]) and math.isnan(then[j])):
                most = max(most, int(now[stops.count + j]))
    return most


@native
def step_for_decays(stops: Stops, step: Step) -> float:
    """The longest step that the decays allow, from now until the next stop."""
    decay_rates = _latest(stops)
    call(step, stops.decay_routine, (step.t + step.stop) / 2, row(step, Y), decay_rates)
    fastest = 0.0
    for j in range(stops.decay_count):
        fastest = max(fastest, math.inf if math.isnan(decay_rates[j]) else decay_rates[j])
    return min(stops.coarse_step, max(stops.fine_step, _LARGEST_FALL / fastest))


@native
def _earliest_forecast(stops: Stops, step: Step) -> float:
    times = _latest(stops)
    if stops.forecast_count:
        call(step, stops.forecast_routine, step.t, row(step, Y), times)
    soon = step.t + 8 * EPSILON * abs(step.t)
    earliest = math.inf
    for j in range(stops.forecast_count):
        if soon < times[j] < earliest:
            earliest = times[j]
    return earliest


@native
def _cut(stops: Stops, step: Step, low: float, high: float, t: float) -> tuple[float, float]:
    """The side of t on which the stop lies, given that it lies between `low` and `high`."""
    return (low, t) if propagations_since(stops, step, t) >= 0 else (t, high)


@native
def _cut_around(stops: Stops, step: Step, low: float, high: float, guess: float) -> tuple[float, float]:
    """The same after a look on each side of a guess, which may be wrong by a few rounding errors."""
    near = 8 * EPSILON * abs(guess)
    for t in (guess, below(guess), -below(-guess), guess + near, guess - near):
        if low < t < high:
            low, high = _cut(stops, step, low, high, t)
    return low, high


@native
def next_stop(stops: Stops, step: Step) -> float:
    """The first float at which a switch reads differently. They must have just been read at `step.t`."""
    then, now = doubles(stops.readings), _latest(stops)
    for j in range(stops.count):
        then[j] = now[j]
    low, high = _cut_around(stops, step, step.t, stops.until, _earliest_forecast(stops, step))
    if high == stops.until and propagations_since(stops, step, high) < 0:
        return high
    # Tables and rounds are mostly evenly spaced, so the last gap is a good guess too.
    low, high = _cut_around(stops, step, low, high, step.t + stops.gap)
    while True:
        middle = 0.0 if low < 0 < high else low + (high - low) / 2
        if not low < middle < high:
            break
        low, high = _cut(stops, step, low, high, middle)
    if high - step.t > 1e-9 * stops.gap:
        stops.gap = high - step.t
    return high
