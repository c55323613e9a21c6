"""Piecewise polynomials, which are the one form of both a user's time series and the past of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Arrays of real numbers, of positions, and of truth values.
Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

# What a table does beyond its ends: refuse, keep its end value, start again, or extrapolate.
ERROR, HOLD, REPEAT, EXTEND = range(4)
# What can be asked of a table at x: its value, its slope, a whole number that rises at every knot, the
# distance to the next knot, and the distance to the nearest.
VALUE, SLOPE, PIECE, AHEAD, DISTANCE = range(5)
# A relative tolerance at the ends, because rounding in t − lag must not put a time outside a table.
SLACK = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """One or more functions of x, called columns, each of which is a polynomial between knots.

    Attributes:
        knots: The increasing values of x at which the pieces begin.
        coefs: From `knots[i]` on, a column is the sum over k of `coefs[i, k, column] * (x - knots[i]) ** k`.
        outside: What the table does beyond its ends: `ERROR`, `HOLD`, `REPEAT` or `EXTEND`.
        name: What error messages call it.
        day_zero: The date at x = 0, if x counts days of a calendar.
    """

    knots: Array
    coefs: Array
    outside: int
    name: str = ""
    day_zero: np.datetime64 | None = None

    @classmethod
    def through(
        cls,
        times: Array,
        values: Array,
        kind: str,
        outside: int,
        name: str = "",
        day_zero: np.datetime64 | None = None,
    ) -> Table:
        """The table of one column through these points. `kind` is "step" or "linear"."""
        terms = [values]
        if kind != "step":
            slopes = np.diff(values) / np.diff(times)
            terms.append(np.append(slopes, 0.0))
        return cls(times, np.stack(terms, axis=1)[:, :, None], outside, name, day_zero)

    def __call__(self, x: ArrayLike, column: int | slice = 0) -> Array:
        """The values at x, by Horner's rule. A slice of columns adds a last axis."""
        points = np.asarray(x, dtype=float)
        first, last = self.knots[[0, -1]]
        if self.outside == REPEAT:
            points = first + (points - first) % (last - first)
        elif self.outside == ERROR and not self.covers(points):
            raise ValueError(self.complaint(np.min(points), np.max(points)))
        points = np.clip(points, first, last)
        piece = np.searchsorted(self.knots, points, side="right") - 1
        offset = points - self.knots[piece]
        if isinstance(column, slice):
            offset = offset[..., None]
        value: Array = self.coefs[piece, -1, column]
        for power in range(self.coefs.shape[1] - 2, -1, -1):
            value = value * offset + self.coefs[piece, power, column]
        return value

    def covers(self, x: float | Array) -> bool:
        """Whether the table can be read at every x."""
        first, last = self.knots[0], self.knots[-1]
        slack = SLACK * max(abs(first), abs(last))
        return bool(self.outside != ERROR or not np.any((x < first - slack) | (x > last + slack)))

    def complaint(self, low: float, high: float, name: str = "") -> str:
        """The error message that says which parts of the range from `low` to `high` are missing."""
        first, last = self.knots[0], self.knots[-1]
        gaps = []
        if low < first:
            gaps.append(self._range(low, min(high, first)))
        if high > last:
            gaps.append(self._range(max(low, last), high))
        title = " ".join(filter(None, (self.name, name))) or "given"
        return (
            f"the table {title} covers {self._range(first, last)}, but is needed for {' and '.join(gaps)}. "
            'Extend it, or say what lies beyond it with outside="hold" or outside="repeat".'
        )

    def _range(self, low: float, high: float) -> str:
        ends = (low,) if low == high else (low, high)
        text = "t = " + " to ".join(f"{end:.10g}" for end in ends)
        if self.day_zero is None or not np.isfinite(ends).all():
            return text
        dates = self.day_zero + np.floor(ends).astype("timedelta64[D]")
        return f"{text} ({' to '.join(map(str, dates))})"


class Reading(NamedTuple):
    """The data of a `table` or `recall` node.

    Attributes:
        table: The table, or the name under which one is supplied when a run starts.
        column: Which of its columns is read.
        asked: `VALUE`, `SLOPE`, `PIECE`, `AHEAD` or `DISTANCE`.
    """

    table: Table | str
    column: int = 0
    asked: int = VALUE
