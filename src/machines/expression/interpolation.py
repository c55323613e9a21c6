"""Reading between points. Plain points make a table, and traced ones make a tree of choices."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from machines.expression.graph import Untraceable
from machines.expression.scalars import Traced, apply, where
from machines.expression.tables import ERROR, HOLD, REPEAT, SLACK, Reading, Table


def look_up(table: Table, x: Any) -> Any:
    return apply("table", x, data=Reading(table)) if isinstance(x, Traced) else table(x)


def is_traced(*sequences: Any) -> bool:
    return any(isinstance(number, Traced) for sequence in sequences for number in sequence)


def interpolate(
    x: Any,
    knots: Sequence[Any],
    values: Sequence[Any],
    kind: str = "linear",
    outside: int = HOLD,
    name: str = "",
) -> Any:
    """The value at one x. Knots out of order, or an x outside them that is an error, give NaN and say so."""
    if len(knots) != len(values) or not len(knots):
        raise ValueError(f"interpolation needs one value for each point, not {len(values)} for {len(knots)}.")
    title = f"the table {name}" if name else "a table"
    if not is_traced(knots) and np.any(np.diff(knots) < 0):
        raise Untraceable(f"the times of {title} do not increase")
    if not is_traced(knots, values):
        return look_up(_table(_packed(knots), _packed(values), kind, outside, name), x)
    first, last = knots[0], knots[-1]
    checks = _require([a <= b for a, b in pairwise(knots)], f"the times of {title} do not increase")
    if outside == REPEAT:
        x = first + (x - first) % (last - first)
    elif outside == ERROR and is_traced(knots):
        slack = SLACK * np.maximum(abs(first), abs(last))
        advice = 'Extend it, or say what lies beyond it with outside="hold" or outside="repeat"'
        checks += _require(
            [first - slack <= x, x <= last + slack], f"{title} is read beyond its ends. {advice}"
        )
    elif outside == ERROR:
        # A table of zeros over the same range is checked before the run, as any other is.
        checks += look_up(_table(_packed([first, last]), _packed([0, 0]), "step", ERROR, name), x)

    def among(low: int, high: int) -> Any:
        """Given that x lies from knot `low` to before knot `high`."""
        if (middle := (low + high) // 2) > low:
            return where(x < knots[middle], among(low, middle), among(middle, high))
        if low < 0 or high == len(knots) or kind == "step":
            return values[max(low, 0)]
        slope = apply("divide", values[high] - values[low], knots[high] - knots[low])
        return values[low] + slope * (x - knots[low])

    return among(-1, len(knots)) + checks


def _require(conditions: Sequence[Any], otherwise: str) -> Any:
    return apply("require", reduce(lambda a, b: where(a, b, 0), conditions, 1), data=otherwise)


def _packed(numbers: Any) -> bytes:
    return np.array(numbers, dtype=float).tobytes()


@lru_cache(maxsize=32)
def _table(knots: bytes, values: bytes, kind: str, outside: int, name: str) -> Table:
    """Each path through a function must meet the same table, or its comparisons would all be new."""
    return Table.through(np.frombuffer(knots).copy(), np.frombuffer(values), kind, outside, name)
