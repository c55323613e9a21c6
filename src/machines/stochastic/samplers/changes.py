"""What both methods do with a process: change its states, and begin and end their part of a solver's step."""

from typing import Any

import numpy as np

from machines.native.functions import doubles, integers, native
from machines.solvers.step import NEXT, row
from machines.stochastic.samplers.pieces import column_of, rise_and_slope
from machines.stochastic.samplers.record import fill_continuous
from machines.stochastic.samplers.state import BAD_RATE, FULL, PAUSED

# A factor below 0 by less than this, and this share of its size, is the solver's error.
_FAINT, _SHARE = 1e-7, 1e-4
_PROBES = 4


@native
def add(process: Any, state: int, amount: float) -> None:
    """A state that counts individuals in shares is rounded to a whole number of them, so it can reach 0."""
    x, members = doubles(process.x), doubles(process.changes.members)[state]
    x[state] = np.rint((x[state] + amount) * members) / members if members else x[state] + amount


@native
def until_negative(process: Any, step: Any, group: int, end: float) -> float:
    """The time in the step at which a group's factor goes below 0, or else `end`."""
    polynomial = column_of(step, integers(process.rates.integrals)[group - process.rates.still])
    low, length, size = process.t - step.t, end - process.t, 0.0
    for k in range(_PROBES + 1):
        size = max(size, rise_and_slope(polynomial, low + k * length / _PROBES)[1])
    floor = -_FAINT - _SHARE * size
    for k in range(_PROBES + 1):
        high = low + k * length / _PROBES
        if rise_and_slope(polynomial, high)[1] < floor:
            for _ in range(40):
                middle = (low + high) / 2
                low, high = (low, middle) if rise_and_slope(polynomial, middle)[1] < floor else (middle, high)
            return float(step.t + high)
    return end


@native
def blame(process: Any, group: int) -> None:
    process.jumps.status, process.flow = BAD_RATE, integers(process.rates.starts)[group]


@native
def hand_back(process: Any, step: Any, is_filled: bool) -> float:
    """Leave the states for the solver's next step, if there is a solver, and give the time reached."""
    jumps = process.jumps
    if process.waits.is_full:
        jumps.status = FULL
    elif process.until_pause <= 0 and not jumps.status:
        jumps.status = PAUSED
    if jumps.routine:
        x, new = doubles(process.x), row(step, NEXT)
        if not is_filled:
            fill_continuous(process.record, step, process.t, x)
        for i in range(process.size):
            new[i] = x[i]
    return float(process.t)
