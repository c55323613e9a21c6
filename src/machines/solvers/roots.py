"""Root finding along a step's polynomial: first the events' conditions, then the switches on states.

The routine gives the root functions, then how often each one's discontinuity propagates. A function's `SIDE`
is its sign, or 0 from when it fires until it is further from zero than `DEAD`.
"""

import math
from ctypes import Structure
from typing import Any

from machines.native.functions import doubles, native
from machines.native.view import fields
from machines.solvers.step import EPSILON, ERROR, NEXT, SPARE, Y, before_stop, call, row, state_at

# The rows of `values`, each with room for the routine's results.
SIDE, NEW_SIDE, DEAD, DIRECTION, CROSSED, LEFT, MIDDLE, RIGHT, FIRST, LAST, NUDGED, ROWS = range(12)
# Not the middle, where a wave's two halves would cancel.
_INSIDE = 0.382
# A switch that keeps cutting steps short is left to the error control once, so that time passes.
_MOST_EARLY = 3


class Roots(Structure):
    """Of the `count` functions, the first `conditions` are events', and the rest are switches on the states.

    The search moves by `stride`. A switch is expected before `switch_by`, and one has come `early` in so many
    steps running. `search`, `doubt` and `after_jump` are the addresses that `attach_search` gives.
    """

    _fields_ = fields("routine search doubt after_jump count conditions values early", "stride switch_by")


@native
def values(roots: Any, which: int) -> Any:
    return doubles(roots.values + 16 * which * roots.count)


@native
def _read(roots: Any, step: Any, t: float, which: int) -> None:
    state_at(step, t, row(step, SPARE))
    call(step, roots.routine, before_stop(step, t), row(step, SPARE), values(roots, which))


@native
def _crossings(roots: Any, which: int, count: int) -> int:
    """Mark in `CROSSED` those of the first functions that have crossed the way that counts, or turned NaN."""
    g, side, direction = values(roots, which), values(roots, NEW_SIDE), values(roots, DIRECTION)
    crossed, total = values(roots, CROSSED), 0
    for j in range(roots.count):
        has_crossed = g[j] * side[j] <= 0 and direction[j] != side[j]
        found = j < count and side[j] != 0 and (has_crossed or (g[j] != g[j] and j < roots.conditions))
        crossed[j], total = found, total + found
    return total


@native
def _take_sides(roots: Any, which: int) -> None:
    g, side, dead = values(roots, which), values(roots, NEW_SIDE), values(roots, DEAD)
    for j in range(roots.count):
        if abs(g[j]) > (0.0 if side[j] else dead[j]):
            side[j] = math.copysign(1.0, g[j])
        if 0 < abs(g[j]) < 1e-280:
            side[j] = 0.0  # It is about to underflow, which is no crossing.


@native
def _copy(roots: Any, source: int, target: int) -> None:
    old, new = values(roots, source), values(roots, target)
    for j in range(roots.count):
        new[j] = old[j]


@native
def _bend(roots: Any) -> float:
    """How far the functions are from straight, where 1 is as far as could hide a pair of crossings."""
    left, middle, right, worst = values(roots, LEFT), values(roots, MIDDLE), values(roots, RIGHT), 0.0
    for j in range(roots.count):
        a, m, b = left[j], middle[j], right[j]
        clear = min(abs(a), abs(m), abs(b)) if a * b > 0 and a * m > 0 else 0.0
        bend = abs(m - a - _INSIDE * (b - a)) / max(0.2 * clear, 0.03 * abs(b - a), 1e-300)
        if bend > worst:
            worst = bend
    return worst


@native
def _locate(roots: Any, step: Any, low: float, high: float, count: int) -> float:
    """The first time at which a function has crossed."""
    for _ in range(80):
        middle = low + (high - low) / 2
        if not low < middle < high:
            break
        _read(roots, step, middle, MIDDLE)
        low, high = (low, middle) if _crossings(roots, MIDDLE, count) else (middle, high)
    _read(roots, step, high, MIDDLE)
    _crossings(roots, MIDDLE, count)
    return high


@native
def first_crossing(roots: Any, step: Any, budget: Any, end: float) -> float:
    """March along the step in strides that follow every function's curve. Infinity if none crosses."""
    count, a, h = roots.conditions if roots.early >= _MOST_EARLY else roots.count, step.t, end - step.t
    shortest = max(1e-9 * h, 8 * EPSILON * abs(end))
    roots.stride = min(roots.stride, h / 2) if roots.stride else h / 1000
    _copy(roots, SIDE, NEW_SIDE)
    _read(roots, step, a, LEFT)
    # A march too long to be interrupted ends the step where it has got to.
    while a < end and (budget.spent < budget.allowance + 200 or a == step.t):
        budget.spent += 1
        b = min(a + max(roots.stride, shortest), end)
        m = a + _INSIDE * (b - a)
        _read(roots, step, m, MIDDLE)
        _read(roots, step, b, RIGHT)
        bend = _bend(roots)
        if bend > 1 and roots.stride > shortest:
            roots.stride = min(roots.stride, b - a) / 3
            continue
        if bend > 1:
            shortest *= 2  # A jump, or rounding noise, is straight at no scale.
        elif bend < 0.25:
            roots.stride = 2 * max(roots.stride, shortest)
        for low, high, which in ((a, m, MIDDLE), (m, b, RIGHT)):
            if _crossings(roots, which, count):
                return _locate(roots, step, low, high, count)
            _take_sides(roots, which)
        a = b
        _copy(roots, RIGHT, LEFT)
    _crossings(roots, LEFT, 0)
    return a if a < end else math.inf


@native
def switch_crossed(roots: Any) -> bool:
    crossed, found = values(roots, CROSSED), False
    for j in range(roots.conditions, roots.count):
        found |= crossed[j] != 0
    return found


@native
def is_doubtful(roots: Any, step: Any, end: float) -> bool:
    """Whether a condition may have crossed only by the step's error, as one that decays below atol does."""
    first, last, nudged, doubtful = values(roots, FIRST), values(roots, LAST), values(roots, NUDGED), False
    _read(roots, step, step.t, FIRST)
    _read(roots, step, end, LAST)
    for i in range(step.size):
        row(step, SPARE)[i] = row(step, NEXT)[i] + row(step, ERROR)[i]
    call(step, roots.routine, before_stop(step, end), row(step, SPARE), nudged)
    for j in range(roots.conditions):
        size = max(abs(first[j]), abs(last[j]))
        doubtful |= values(roots, CROSSED)[j] != 0 and 1e-3 * size < abs(nudged[j] - last[j]) < math.inf
    return doubtful


@native
def settle_sides(roots: Any, breakpoints: Any, located: bool) -> bool:
    """Keep what the march found, and say whether an event fired."""
    crossed, g, side, fired = values(roots, CROSSED), values(roots, MIDDLE), values(roots, NEW_SIDE), False
    for j in range(roots.count):
        if crossed[j] and j < roots.conditions:
            # What is left of a located function is rounding, and a bounce back through it is no crossing.
            is_rounding = located and abs(g[j]) < 1e-3 * abs(values(roots, RIGHT)[j] - values(roots, LEFT)[j])
            side[j], values(roots, DEAD)[j], fired = 0.0, 2 * abs(g[j]) if is_rounding else 0.0, True
            roots.stride = 0.0
        elif crossed[j]:
            breakpoints.pending = max(breakpoints.pending, min(int(g[roots.count + j]), breakpoints.most))
    _copy(roots, NEW_SIDE, SIDE)
    return fired


@native
def jumped_across(roots: Any, step: Any, breakpoints: Any) -> bool:
    """Take sides after a jump, and say whether it carried an event's condition across zero."""
    call(step, roots.routine, step.t, row(step, Y), values(roots, MIDDLE))
    _copy(roots, SIDE, NEW_SIDE)
    _crossings(roots, MIDDLE, roots.conditions)
    _take_sides(roots, MIDDLE)
    return settle_sides(roots, breakpoints, False)
