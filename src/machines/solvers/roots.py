"""Finding where a margin crosses zero: first the events' conditions, then the switches on states.

The `watch` routine gives the margins, then how often each one's switch echoes. A margin's `SIDE` is its sign,
or 0 from when it fires until it is further from zero than `DEAD`.
"""

import math
from typing import Any

from machines.compile.native import doubles, native
from machines.solvers.access import EPSILON, before_stop, call, row, state_at
from machines.solvers.course import (
    CROSSED,
    DEAD,
    DIRECTION,
    FIRST,
    LAST,
    LEFT,
    MIDDLE,
    NEW_SIDE,
    NUDGED,
    RIGHT,
    SIDE,
    SPARE,
    Y,
)
from machines.solvers.stages import other_end

# Not the middle, where a wave's two halves would cancel.
_INSIDE = 0.382


@native
def margins(run: Any, which: int) -> Any:
    return doubles(run.margins + 16 * which * run.watched)


@native
def _read(run: Any, t: float, which: int) -> None:
    state_at(run, t, row(run, SPARE))
    call(run, run.watch, before_stop(run, t), row(run, SPARE), margins(run, which))


@native
def _crossings(run: Any, which: int, count: int) -> int:
    """Mark in `CROSSED` those of the first margins that have crossed the way that counts, or turned NaN."""
    g, side, direction = margins(run, which), margins(run, NEW_SIDE), margins(run, DIRECTION)
    crossed, total = margins(run, CROSSED), 0
    for j in range(run.watched):
        has_crossed = g[j] * side[j] <= 0 and direction[j] != side[j]
        found = j < count and side[j] != 0 and (has_crossed or (g[j] != g[j] and j < run.conditions))
        crossed[j], total = found, total + found
    return total


@native
def _take_sides(run: Any, which: int) -> None:
    g, side, dead = margins(run, which), margins(run, NEW_SIDE), margins(run, DEAD)
    for j in range(run.watched):
        if abs(g[j]) > (0.0 if side[j] else dead[j]):
            side[j] = math.copysign(1.0, g[j])
        if 0 < abs(g[j]) < 1e-280:
            side[j] = 0.0  # It is about to underflow, which is no crossing.


@native
def _copy(run: Any, source: int, target: int) -> None:
    old, new = margins(run, source), margins(run, target)
    for j in range(run.watched):
        new[j] = old[j]


@native
def _bend(run: Any) -> float:
    """How far the margins are from straight, where 1 is as far as could hide a pair of crossings."""
    left, middle, right, worst = margins(run, LEFT), margins(run, MIDDLE), margins(run, RIGHT), 0.0
    for j in range(run.watched):
        a, m, b = left[j], middle[j], right[j]
        clear = min(abs(a), abs(m), abs(b)) if a * b > 0 and a * m > 0 else 0.0
        bend = abs(m - a - _INSIDE * (b - a)) / max(0.2 * clear, 0.03 * abs(b - a), 1e-300)
        if bend > worst:
            worst = bend
    return worst


@native
def _locate(run: Any, low: float, high: float, count: int) -> float:
    """The first time at which a margin has crossed."""
    for _ in range(80):
        middle = low + (high - low) / 2
        if not low < middle < high:
            break
        _read(run, middle, MIDDLE)
        low, high = (low, middle) if _crossings(run, MIDDLE, count) else (middle, high)
    _read(run, high, MIDDLE)
    _crossings(run, MIDDLE, count)
    return high


@native
def first_crossing(run: Any, end: float) -> float:
    """March along the step in strides that follow every margin's curve. Infinity if none crosses."""
    count, a, h = run.conditions if run.blind or run.fixed else run.watched, run.t, end - run.t
    shortest = max(1e-9 * h, 8 * EPSILON * abs(end))
    run.stride = min(run.stride, h / 2) if run.stride else h / 1000
    _copy(run, SIDE, NEW_SIDE)
    _read(run, a, LEFT)
    # A march too long to be interrupted ends the step where it has got to.
    while a < end and (run.spent < run.allowance + 200 or a == run.t):
        run.spent += 1
        b = min(a + max(run.stride, shortest), end)
        m = a + _INSIDE * (b - a)
        _read(run, m, MIDDLE)
        _read(run, b, RIGHT)
        bend = _bend(run)
        if bend > 1 and run.stride > shortest:
            run.stride = min(run.stride, b - a) / 3
            continue
        if bend > 1:
            shortest *= 2  # A jump, or rounding noise, is straight at no scale.
        elif bend < 0.25:
            run.stride = 2 * max(run.stride, shortest)
        for low, high, which in ((a, m, MIDDLE), (m, b, RIGHT)):
            if _crossings(run, which, count):
                return _locate(run, low, high, count)
            _take_sides(run, which)
        a = b
        _copy(run, RIGHT, LEFT)
    _crossings(run, LEFT, 0)
    return a if a < end else math.inf


@native
def switch_crossed(run: Any) -> bool:
    crossed, found = margins(run, CROSSED), False
    for j in range(run.conditions, run.watched):
        found |= crossed[j] != 0
    return found


@native
def is_doubtful(run: Any, end: float) -> bool:
    """Whether a condition may have crossed only by the step's error, as one that decays below atol does."""
    first, last, nudged, doubtful = margins(run, FIRST), margins(run, LAST), margins(run, NUDGED), False
    _read(run, run.t, FIRST)
    _read(run, end, LAST)
    other_end(run, end - run.t, row(run, SPARE))
    call(run, run.watch, before_stop(run, end), row(run, SPARE), nudged)
    for j in range(run.conditions):
        size = max(abs(first[j]), abs(last[j]))
        doubtful |= margins(run, CROSSED)[j] != 0 and 1e-3 * size < abs(nudged[j] - last[j]) < math.inf
    return doubtful


@native
def settle_sides(run: Any, located: bool) -> bool:
    """Keep what the march found, and say whether an event fired."""
    crossed, g, side, fired = margins(run, CROSSED), margins(run, MIDDLE), margins(run, NEW_SIDE), False
    for j in range(run.watched):
        if crossed[j] and j < run.conditions:
            # What is left of a located margin is rounding, and a bounce back through it is no crossing.
            is_rounding = located and abs(g[j]) < 1e-3 * abs(margins(run, RIGHT)[j] - margins(run, LEFT)[j])
            side[j], margins(run, DEAD)[j], fired = 0.0, 2 * abs(g[j]) if is_rounding else 0.0, True
            run.stride = 0.0
        elif crossed[j]:
            run.echoes = max(run.echoes, min(int(g[run.watched + j]), run.most_echoes))
    _copy(run, NEW_SIDE, SIDE)
    return fired


@native
def jumped_across(run: Any) -> bool:
    """Take sides after a jump, and say whether it carried an event's condition across zero."""
    call(run, run.watch, run.t, row(run, Y), margins(run, MIDDLE))
    _copy(run, SIDE, NEW_SIDE)
    _crossings(run, MIDDLE, run.conditions)
    _take_sides(run, MIDDLE)
    return settle_sides(run, False)
