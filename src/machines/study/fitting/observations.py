"""A pandas Series as values at days, or as totals between days."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from machines.expression.tables import Array

_DAY = pandas.Timedelta(days=1)


@dataclass(frozen=True)
class Observations:
    """`series` is the data without its gaps. With `since`, each is a total from then `until` a day."""

    series: pandas.Series
    until: Array
    since: Array | None

    @classmethod
    def of(cls, data: Any, day_zero: Any) -> "Observations":
        """Dates count from `day_zero`, or else from the first of them."""
        if not isinstance(data, pandas.Series):
            hint = " Choose one of its columns." if isinstance(data, pandas.DataFrame) else ""
            raise TypeError(
                f"data must be a pandas Series, by day or by period, not a {type(data).__name__}.{hint}"
            )
        try:
            series = data.astype(float).set_axis(_plain(data.index))
        except (TypeError, ValueError) as error:
            raise ValueError(f"the data must be numbers: {error}.") from None
        index, kept = series.index, series.notna().to_numpy()
        for label in index[np.isinf(series.to_numpy())][:1]:
            raise ValueError(f"the data must be finite, but at {label} it is {series[label]}.")
        ends = [index]
        if isinstance(index, pandas.PeriodIndex):
            ends = [index.start_time, (index + 1).start_time]
        elif isinstance(index, pandas.IntervalIndex):
            ends = [index.left, index.right + _DAY if _names_last_days(index) else index.right]
        if isinstance(ends[0], pandas.DatetimeIndex):
            ends = [end.tz_localize(None) for end in ends]
            zero = ends[0].min() if day_zero is None else day_zero
            ends = [end - zero for end in ends]
        ends = [end / _DAY if isinstance(end, pandas.TimedeltaIndex) else end for end in ends]
        if not pandas.api.types.is_numeric_dtype(ends[0]) or any(end.hasnans for end in ends):
            raise TypeError(
                "the index of the data must hold days, dates, periods or intervals, not "
                f"{index[:3].tolist()}."
            )
        *since, until = (end.to_numpy(dtype=float)[kept] for end in ends)
        return cls(series[kept], until, since[0] if since else None)

    @property
    def first(self) -> float:
        return float((self.until if self.since is None else self.since).min())


def _names_last_days(index: pandas.IntervalIndex) -> bool:
    """Whether it is like 1 to 31 January, 1 to 28 February: whole dates, both included, and none shared."""
    return (
        index.closed == "both"
        and isinstance(index.left, pandas.DatetimeIndex)
        and index.left.is_normalized
        and index.right.is_normalized
        and not index.is_overlapping
    )


def _plain(index: pandas.Index) -> pandas.Index:
    """The index of the kind that its labels are, if they come as categories (from `cut`) or as objects."""
    if index.dtype != object and not isinstance(index, pandas.CategoricalIndex):
        return index
    plain = pandas.Index(index.tolist(), name=index.name, tupleize_cols=False)
    return pandas.DatetimeIndex(plain) if plain.inferred_type == "date" else plain
