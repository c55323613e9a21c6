"""Interpolation. Points that are plain numbers make a `Table`, and traced ones a binary tree of `where`."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from machines.expression.graph import Untraceable
from machines.expression.scalars import Scalar, Traced, apply, where
from machines.expression.tables import ERROR, HOLD, REPEAT, SLACK, Reading, Table


def look_up(table: Table, x: Scalar) -> Scalar:
    """The value of a table at a plain or a traced x."""
    return apply("table", x, data=Reading(table)) if isinstance(x, Traced) else np.float64(table(x))


def is_traced(*sequences: Iterable[object]) -> bool:
    return any(isinstance(number, Traced) for sequence in sequences for number in sequence)


def interpolate(
    x: Scalar,
    knots: Sequence[Scalar],
    values: Sequence[Scalar],
    kind: str = "linear",
    outside: int = HOLD,
    name: str = "",
) -> Scalar:
    """The value at one x. `kind`, `outside` and `name` are as for a `Table`.

    If traced knots turn out not to increase, or not to cover an x that they must, the value is NaN, and a
    `require` node in it holds the message.
    """
    if len(knots) != len(values) or not len(knots):
        raise ValueError(f"interpolation needs one value for each point, not {len(values)} for {len(knots)}.")
    title = f"the table {name}" if name else "a table"
    if not is_traced(knots) and np.any(np.diff(np.array(knots, dtype=float)) < 0):
        raise Untraceable(f"the times of {title} do not increase")
    if not is_traced(knots, values):
        return look_up(_table(_packed(knots), _packed(values), kind, outside, name), x)
    first = knots[0]
    last = knots[-1]
    # This is 0 while all is well.
    checks = _require([a <= b for a, b in pairwise(knots)], f"the times of {title} do not increase")
    if outside == REPEAT:
        x = first + (x - first) % (last - first)
    elif outside == ERROR and is_traced(knots):
        slack = SLACK * apply("maximum", apply("absolute", first), apply("absolute", last))
        advice = 'Extend it, or say what lies beyond it with outside="hold" or outside="repeat"'
        checks += _require(
            [first - slack <= x, x <= last + slack], f"{title} is read beyond its ends. {advice}"
        )
    elif outside == ERROR:
        # A table of zeros over the same range is checked before the run, as any other is.
        checks += look_up(_table(_packed([first, last]), _packed([0, 0]), "step", ERROR, name), x)

    def among(low: int, high: int) -> Scalar:
        """The value, given that x is at or after the knot `low`, and before the knot `high`."""
        if (middle := (low + high) // 2) > low:
            return where(x < knots[middle], among(low, middle), among(middle, high))
        if low < 0 or high == len(knots) or kind == "step":
            return values[max(low, 0)]
        slope = apply("divide", values[high] - values[low], knots[high] - knots[low])
        return values[low] + slope * (x - knots[low])

    return among(-1, len(knots)) + checks


def _require(conditions: Sequence[Scalar], otherwise: str) -> Scalar:
    """0 if all the conditions hold, and otherwise NaN."""
    all_hold: Scalar = 1
    for condition in conditions:
        all_hold = where(all_hold, condition, 0)
    return apply("require", all_hold, data=otherwise)


def _packed(numbers: Sequence[Scalar]) -> bytes:
    return np.array(numbers, dtype=float).tobytes()


@lru_cache(maxsize=32)
def _table(knots: bytes, values: bytes, kind: str, outside: int, name: str) -> Table:
    """Each path through a function must meet the same table, or its comparisons would all be new."""
    return Table.through(np.frombuffer(knots).copy(), np.frombuffer(values), kind, outside, name)
