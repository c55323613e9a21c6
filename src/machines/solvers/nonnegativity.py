"""Noticing that a nonnegative state has gone below zero."""

from typing import Any

from machines.compile.lookup import polynomial, view_at
from machines.compile.native import native
from machines.solvers.access import open_piece, row
from machines.solvers.course import ATOL, NONNEGATIVE, PEAK, Y


@native
def is_negative(run: Any, length: float) -> bool:
    """Whether any was further below zero than the tolerances explain, in the last step, of this length.

    Such a state is marked with −1, and a time at which it was takes the place of its peak.
    """
    y, peak, atol, flags = row(run, Y), row(run, PEAK), row(run, ATOL), row(run, NONNEGATIVE)
    first, slope, found = open_piece(run, 0), open_piece(run, 1), False
    if length > 0:
        powers = view_at(run.tape).powers
        first, slope = open_piece(run, -powers), open_piece(run, 1 - powers)
    for i in range(run.own):
        peak[i] = max(peak[i], y[i])
        # A dip within the step lies above the tangent at its start.
        if flags[i] > 0 and min(y[i], first[i] + length * slope[i]) < 0:
            floor = -100 * atol[i] - 10 * run.rtol * peak[i]
            for k in range(32 if length > 0 else 1):
                back = length * k / 32
                if (polynomial(view_at(run.tape), run.pieces - 1, i, length - back) if k else y[i]) < floor:
                    flags[i], peak[i], found = -1.0, run.t - back, True
                    break
    return found
