"""What a run with lags needs: breakpoints, and steps that read their own polynomial.

A discontinuity comes back after each lag, one derivative smoother. The times at which that happens are called
breakpoints. See Bellen and Zennaro, "Numerical Methods for Delay Differential Equations".
"""

import math
from ctypes import Structure

from machines.compile.lookup import find_piece, view_at
from machines.native.functions import call_entry, call_routine, doubles, kernel, native
from machines.native.records import Address, record
from machines.solvers.step import EPSILON, NEXT, SPARE, Step, Y, copy, error_norm, row
from machines.solvers.stepper import Stepper, write_piece

# A step that reads itself is repeated until that changes it by less than this share of the tolerance, but at
# most so many times. If it has not converged by then, it is given this error, and so is rejected.
_CONVERGED = 0.02
_MOST_ITERATIONS = 10
_UNCONVERGED_ERROR = 10.0
# An implicit step reads at most this many of the past's steps through each lag.
_MOST_PIECES = 16


@record
class Breakpoints(Structure):
    """The discontinuities so far. Each lag stops the solver when it reaches one.

    Attributes:
        table: The `View` of a table of their times, and of how often each has yet to propagate. It is 0 in a
            run without lags.
        capacity: How many the table has room for.
        pending: How often the discontinuity at the start of the next step will propagate.
        most: The most propagations that are followed for a switch.
    """

    table: Address
    capacity: int
    pending: int
    most: int


@record
class LagLengths(Structure):
    """How an implicit method finds the present lengths of the lags.

    Attributes:
        routine, memory, context: The routine that computes them, and what it works in.
        count: How many lags there are.
        lengths: Room for the routine's results.
    """

    routine: Address
    memory: Address
    context: Address
    count: int
    lengths: Address


@kernel
def is_full(breakpoints: Breakpoints) -> bool:
    return breakpoints.table != 0 and view_at(breakpoints.table).count >= breakpoints.capacity


@native
def note_breakpoint(breakpoints: Breakpoints, t: float, propagations: int) -> None:
    """Record a jump at t, in the states or in one of their derivatives."""
    if not breakpoints.table or propagations <= 0:
        return
    table = view_at(breakpoints.table)
    times, remaining = doubles(table.knots), doubles(table.coefs)
    last = table.count - 1
    # Two lags reach the sum of their lengths twice, a rounding error apart. That is one breakpoint.
    if t - times[last] > 64 * EPSILON * abs(t):
        table.count += 1
        last += 1
    elif propagations - 1 < remaining[last]:
        return
    times[last] = t
    remaining[last] = propagations - 1


@native
def longest_resolving_step(lags: LagLengths, step: Step) -> float:
    """Nothing else keeps an implicit step from leaping over an outbreak that comes back through a lag."""
    dense, lengths = view_at(step.dense), doubles(lags.lengths)
    call_routine(lags.routine, step.t, row(step, Y), lags.memory, lengths, lags.context)
    longest = math.inf
    for k in range(lags.count):
        then = step.t - lengths[k]
        piece = find_piece(dense, then) + _MOST_PIECES
        if piece < step.piece:
            longest = min(longest, doubles(dense.knots)[piece] - then)
    return longest


@kernel
def attempt_with_overlap(stepper: Stepper, step: Step, end: float) -> float:
    """Attempt a step, and return its error.

    A lag that is shorter than the step reads the step itself. The attempt is then repeated on its own
    polynomial, which is a fixed-point iteration.
    """
    dense, new, previous = view_at(step.dense), row(step, NEXT), row(step, SPARE)
    h = end - step.t
    dense.furthest = -math.inf
    error = call_entry(stepper.attempt, stepper, step, end)
    if not dense.furthest > step.t + 1e-9 * h:
        return error
    change = 0.0
    for _ in range(_MOST_ITERATIONS):
        write_piece(stepper, step, end)
        copy(step, previous, new)
        error = call_entry(stepper.attempt, stepper, step, end)
        for i in range(step.size):
            previous[i] -= new[i]
        last_change = change
        change = error_norm(step, previous, h)
        if not change > _CONVERGED or change > last_change > 0:
            break
    has_failed = change > _CONVERGED and stepper.order > 0 and not math.isnan(error)
    return max(error, _UNCONVERGED_ERROR) if has_failed else error
