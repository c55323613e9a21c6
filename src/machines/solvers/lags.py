"""What a run with lags needs: breakpoints, and steps that read their own polynomial.

See Bellen and Zennaro, "Numerical Methods for Delay Differential Equations".
"""

import math
from ctypes import Structure
from typing import Any

from machines.compile.lookup import find_piece, view_at
from machines.native.functions import call_entry, call_routine, doubles, kernel, native
from machines.native.view import fields
from machines.solvers.step import EPSILON, NEXT, SPARE, Y, copy, error_norm, row
from machines.solvers.stepper import write_piece

_MOST_PASSES = 10
# An overlapping step has settled when a pass changes it by this share of the tolerance.
_SETTLED = 0.02
# An implicit step reads at most this many of the past's steps through each lag.
_MOST_PIECES = 16


class Breakpoints(Structure):
    """A `table`, if there are lags, of the times of discontinuities and how often each has yet to propagate.

    One at the start of the next step will propagate `pending` times, and a switch's at `most` so many.
    """

    _fields_ = fields("table capacity pending most", "")


class LagLengths(Structure):
    """`routine` works in `memory` and `context`, and puts the `count` lags in `lengths`."""

    _fields_ = fields("routine memory context count lengths", "")


@native
def longest_resolving_step(lags: Any, step: Any) -> float:
    """Nothing else keeps an implicit step from leaping over an outbreak that comes back through a lag."""
    dense, lengths, longest = view_at(step.dense), doubles(lags.lengths), math.inf
    call_routine(lags.routine, step.t, row(step, Y), lags.memory, lengths, lags.context)
    for k in range(lags.count):
        then = step.t - lengths[k]
        piece = find_piece(dense, then) + _MOST_PIECES
        if piece < step.piece:
            longest = min(longest, doubles(dense.knots)[piece] - then)
    return longest


@native
def note_breakpoint(breakpoints: Any, t: float, propagations: int) -> None:
    """Record a jump in the states or in a derivative. Each lag will stop where it reaches this time."""
    if breakpoints.table and propagations > 0:
        table = view_at(breakpoints.table)
        times, further, last = doubles(table.knots), doubles(table.coefs), table.count - 1
        # Two lags reach the sum of their lengths twice, a rounding error apart.
        if t - times[last] > 64 * EPSILON * abs(t):
            table.count, last = table.count + 1, last + 1
        elif propagations - 1 < further[last]:
            return
        times[last], further[last] = t, propagations - 1


@kernel
def attempt_with_overlap(stepper: Any, step: Any, end: float) -> float:
    """A lag shorter than the step reads the step itself: repeat it on its own polynomial until it settles."""
    dense, h = view_at(step.dense), end - step.t
    dense.furthest = -math.inf
    error = call_entry(stepper.attempt, stepper, step, end)
    change, new, spare = 0.0, row(step, NEXT), row(step, SPARE)
    for _ in range(_MOST_PASSES if dense.furthest > step.t + 1e-9 * h else 0):
        write_piece(stepper, step, end)
        copy(step, spare, new)
        error = call_entry(stepper.attempt, stepper, step, end)
        for i in range(step.size):
            spare[i] -= new[i]
        last, change = change, error_norm(step, spare, h)
        if not change > _SETTLED or change > last > 0:
            break
    return max(error, 10.0) if change > _SETTLED and stepper.order and error == error else error
