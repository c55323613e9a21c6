"""A monitor that notices when a state has gone further below zero than the tolerances can explain.

The row SIGN_FLAGS is 1 for each state that is watched. When one is found below zero, its flag turns to −1,
and a time at which it was negative takes the place of its peak in the row PEAKS.
"""

from machines.compile.lookup import polynomial, view_at
from machines.native.functions import native
from machines.solvers.step import ASKED_ATOL, PEAKS, SIGN_FLAGS, Step, Y, coefficients, row

# The solver's own error may take a state so many times atol below zero, plus so many times rtol of its peak.
_ATOLS = 100
_RTOLS = 10
# A step in which a state may have dipped is looked at in this many places.
_SAMPLES = 32


@native
def went_negative(step: Step, length: float) -> bool:
    """Whether any state did so in the step of this length that has just ended, or now if the length is 0."""
    y, peaks, flags = row(step, Y), row(step, PEAKS), row(step, SIGN_FLAGS)
    last_piece = -view_at(step.dense).powers if length > 0 else 0
    start, slope = coefficients(step, last_piece), coefficients(step, last_piece + 1)
    any_suspect = False
    for i in range(step.own):
        peaks[i] = max(peaks[i], y[i])
        any_suspect |= (flags[i] > 0) & _may_have_dipped(start[i], slope[i], y[i], length)
    any_negative = False
    for i in range(step.own if any_suspect else 0):
        if flags[i] > 0 and _may_have_dipped(start[i], slope[i], y[i], length):
            any_negative |= _mark_if_negative(step, i, length)
    return any_negative


@native
def _may_have_dipped(start: float, slope: float, end: float, length: float) -> bool:
    """A dip within a step curves upwards, and so lies above the tangent at the step's start."""
    return (end < 0) | (start + length * slope < 0)


@native
def _mark_if_negative(step: Step, i: int, length: float) -> bool:
    floor = -_ATOLS * row(step, ASKED_ATOL)[i] - _RTOLS * step.rtol * row(step, PEAKS)[i]
    for k in range(_SAMPLES if length > 0 else 1):
        back = length * k / _SAMPLES
        value = polynomial(view_at(step.dense), step.piece - 1, i, length - back) if k else row(step, Y)[i]
        if value < floor:
            row(step, SIGN_FLAGS)[i] = -1.0
            row(step, PEAKS)[i] = step.t - back
            return True
    return False
