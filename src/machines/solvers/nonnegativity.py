"""A monitor that notices when a nonnegative state has gone below zero."""

from ctypes import Structure
from typing import Any

from machines.compile.lookup import polynomial, view_at
from machines.compile.native import doubles, native
from machines.compile.view import fields
from machines.solvers.step import Y, coefficients, row


class Nonnegativity(Structure):
    """For each of the first `count` states: a flag that is 1 if it is watched, its peak, and its `atol`."""

    _fields_ = fields("count flags peaks atol", "")


@native
def is_negative(monitor: Any, step: Any, length: float) -> bool:
    """Whether any was further below zero than the tolerances explain, in the last step, of this length.

    Such a state's flag turns to −1, and a time at which it was takes the place of its peak.
    """
    y, peak, atol, flags = row(step, Y), doubles(monitor.peaks), doubles(monitor.atol), doubles(monitor.flags)
    dense, found = view_at(step.dense), False
    behind = dense.powers if length > 0 else 0
    first, slope = coefficients(step, -behind), coefficients(step, 1 - behind)
    for i in range(monitor.count):
        peak[i] = max(peak[i], y[i])
        # A dip within the step lies above the tangent at its start.
        if flags[i] > 0 and min(y[i], first[i] + length * slope[i]) < 0:
            floor = -100 * atol[i] - 10 * step.rtol * peak[i]
            for k in range(32 if length > 0 else 1):
                back = length * k / 32
                if (polynomial(dense, step.piece - 1, i, length - back) if k else y[i]) < floor:
                    flags[i], peak[i], found = -1.0, step.t - back, True
                    break
    return found
