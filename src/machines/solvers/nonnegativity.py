"""A monitor that notices when a nonnegative state has gone below zero.

A state's flag is 1 if it is watched, and its peak is its largest value so far.
"""

from typing import Any

from machines.compile.lookup import polynomial, view_at
from machines.native.functions import kernel, native
from machines.native.simd import larger, largest, load, smaller, spread, store
from machines.solvers.step import ASKED_ATOL, FLAGS, PEAKS, Y, coefficients, row


@native
def is_negative(step: Any, length: float) -> bool:
    """Whether any was further below zero than the tolerances explain, in the last step, of this length.

    Such a state's flag turns to −1, and a time at which it was takes the place of its peak.
    """
    y, peak, atol, flags = row(step, Y), row(step, PEAKS), row(step, ASKED_ATOL), row(step, FLAGS)
    dense, found = view_at(step.dense), False
    behind = dense.powers if length > 0 else 0
    first, slope = coefficients(step, -behind), coefficients(step, 1 - behind)
    if step.own >= 4 and are_clear(step, y, first, slope, length):
        return False
    for i in range(step.own):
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


@kernel
def are_clear(step: Any, y: Any, first: Any, slope: Any, length: float) -> bool:
    """The usual case, four states at a time: no watched state or its tangent is below zero."""
    peak, depth = row(step, PEAKS), spread(0.0)
    for start in range(0, step.own, 4):
        i = min(start, step.own - 4)
        store(peak, i, larger(load(y, i), load(peak, i)))
        lowest = smaller(load(first, i) + spread(length) * load(slope, i), load(y, i))
        depth = larger(spread(0.0) - lowest * load(row(step, FLAGS), i), depth)
    return largest(depth) <= 0
