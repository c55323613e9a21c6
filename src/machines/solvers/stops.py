"""Switches that time alone decides, and the echoes of every jump along the lags.

The `clock` routine gives one number for each guard, then how often each guard's switch echoes. A guard is
monotone while the guards inside it stand still, so equal readings at two times mean no switch between them.
"""

import math
from typing import Any

import numpy as np

from machines.compile.lookup import view_at
from machines.compile.native import doubles, native
from machines.solvers.access import EPSILON, call, row
from machines.solvers.course import Y


@native
def echoes_since(run: Any, t: float) -> int:
    """-1 if the guards read at t as they did at the last stop; else the most echoes of those that changed."""
    guards, most = run.guards, -1
    if guards:
        then, now = doubles(run.readings), doubles(run.readings + 16 * guards)
        call(run, run.clock, t, row(run, Y), now)
        for j in range(run.heeded):
            if now[j] != then[j] and (now[j] == now[j] or then[j] == then[j]):
                most = max(most, int(now[guards + j]))
    return most


@native
def find_stop(run: Any) -> None:
    """Set `stop` to the first number at which a guard reads differently from now."""
    low, high = run.t, run.until
    if run.guards:
        call(run, run.clock, low, row(run, Y), doubles(run.readings))
    if echoes_since(run, high) >= 0:
        # Tables and rounds are mostly even, so try the last gap before bisecting.
        guess = low + run.gap
        near = 8 * EPSILON * abs(guess)
        for probe in (guess, np.nextafter(guess, -math.inf), guess + near, guess - near):
            if low < probe < high:
                low, high = (low, probe) if echoes_since(run, probe) >= 0 else (probe, high)
        while True:
            middle = 0.0 if low < 0 < high else low + (high - low) / 2
            if not low < middle < high:
                break
            low, high = (low, middle) if echoes_since(run, middle) >= 0 else (middle, high)
        if high - run.t > 1e-9 * run.gap:
            run.gap = high - run.t
    run.stop = high


@native
def note_break(run: Any, echoes: int) -> None:
    """Record a jump in the states or in a derivative. Each lag will stop where it reaches this time."""
    if run.delayed and echoes > 0:
        breaks = view_at(run.breaks)
        times, further, last = doubles(breaks.knots), doubles(breaks.coefs), breaks.count - 1
        # Two lags echo each other twice, a rounding error apart.
        if run.t - times[last] > 64 * EPSILON * abs(run.t):
            breaks.count, last = breaks.count + 1, last + 1
        elif echoes - 1 < further[last]:
            return
        times[last], further[last] = run.t, echoes - 1
