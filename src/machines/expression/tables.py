"""Piecewise polynomials: one form for users' tables, and for the past of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.int64]

# What a table does beyond its ends.
ERROR, HOLD, REPEAT, EXTEND = range(4)
# What is asked of it. PIECE is a number that rises at every knot, and AHEAD the way to the next.
VALUE, SLOPE, PIECE, AHEAD = range(4)
# Rounding in t − lag must not put a time outside a table.
SLACK = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """From `knots[i]` on, a column is the sum over k of `coefs[i, k, column] * (x - knots[i]) ** k`."""

    knots: Array
    coefs: Array
    outside: int
    name: str = ""
    day_zero: Any = None

    @classmethod
    def through(cls, times: Array, values: Array, kind: str, outside: int, *label: Any) -> Table:
        terms = [values] if kind == "step" else [values, np.append(np.diff(values) / np.diff(times), 0.0)]
        return cls(times, np.stack(terms, axis=1)[:, :, None], outside, *label)

    def __call__(self, x: Any, column: Any = 0) -> Any:
        x, first, last = np.asarray(x, dtype=float), self.knots[0], self.knots[-1]
        if self.outside == REPEAT:
            x = first + (x - first) % (last - first)
        elif self.outside == ERROR and not self.covers(x):
            raise ValueError(self.complaint(np.min(x), np.max(x)))
        x = np.clip(x, first, last)
        piece = np.searchsorted(self.knots, x, side="right") - 1
        offset = (x - self.knots[piece]).reshape(x.shape + (1,) * isinstance(column, slice))
        value = self.coefs[piece, -1, column]
        for power in range(self.coefs.shape[1] - 2, -1, -1):
            value = value * offset + self.coefs[piece, power, column]
        return value

    def covers(self, x: Any) -> bool:
        first, last = self.knots[0], self.knots[-1]
        slack = SLACK * max(abs(first), abs(last))
        return bool(self.outside != ERROR or not np.any((x < first - slack) | (x > last + slack)))

    def complaint(self, low: float, high: float, name: str = "") -> str:
        """Says which part of the range from low to high is missing."""
        first, last = self.knots[0], self.knots[-1]
        gaps = [(low, min(high, first))] * int(low < first) + [(max(low, last), high)] * int(high > last)
        title = " ".join(filter(None, (self.name, name))) or "given"
        return (
            f"the table {title} covers {self._range(first, last)}, "
            f"but is needed for {' and '.join(self._range(*gap) for gap in gaps)}. "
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
    """The data of a `table` node. A table given by name is supplied when a run starts."""

    table: Table | str
    column: int = 0
    asked: int = VALUE
