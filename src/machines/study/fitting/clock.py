"""From the index of a pandas Series to a machine's time."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas

from machines.api.inputs import close
from machines.api.machine import Machine
from machines.expression.tables import Array, Table

_DAY = pandas.Timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    """Dates count in days from `day_zero`. Runs start at the time `begin`."""

    day_zero: Any
    begin: float

    @classmethod
    def of(cls, machine: Machine, indexes: list[pandas.Index], start: Any, burn_in: Any) -> "Clock":
        """Day 0 is `start`, or that of the machine's tables, or else the first date."""
        if not (isinstance(burn_in, Real) and 0 <= float(burn_in) < math.inf):
            raise ValueError(f"burn_in must be a number of days, at least 0, not {burn_in!r}.")
        firsts = [_ends(index)[0] for index in indexes if len(index)]
        dates = [first.min() for first in firsts if isinstance(first, pandas.DatetimeIndex)]
        if isinstance(start, Real) and not isinstance(start, bool) and math.isfinite(start):
            if dates:
                raise TypeError(
                    f'the data have dates, so start is a date, such as "2015-01-01", not {start}.'
                )
            return cls(day_zero(machine, None), float(start) - float(burn_in))
        zero = day_zero(machine, start)
        return cls(min(dates, default=None) if zero is None else zero, 0 - float(burn_in))

    def times(self, index: pandas.Index) -> tuple[Array, Array | None]:
        """The time of each label; or for periods and intervals, the times of their ends and their starts."""
        ends = _ends(index)
        if isinstance(ends[0], pandas.DatetimeIndex):
            if self.day_zero is None:
                raise TypeError("the data had no dates, so the index must hold numbers too.")
            ends = [end - self.day_zero for end in ends]
        ends = [end / _DAY if isinstance(end, pandas.TimedeltaIndex) else end for end in ends]
        is_numeric = pandas.api.types.is_numeric_dtype(ends[0])
        if not is_numeric or not all(np.isfinite(end.to_numpy(dtype=float)).all() for end in ends):
            raise TypeError(
                "the index of the data must hold days, dates, periods or intervals, not "
                f"{index[:3].tolist()}."
            )
        *since, until = (end.to_numpy(dtype=float) for end in ends)
        return until, since[0] if since else None


def day_zero(machine: Machine, start: Any) -> Any:
    """The date of day 0: as given, or as the machine's tables have it. They must agree."""
    body = close(machine.model, None).body
    tables = {body.graph.nodes[node][2].table for node in body.graph.find(body.rates, "table")}
    dates = {
        pandas.Timestamp(table.day_zero)
        for table in tables
        if isinstance(table, Table) and table.day_zero is not None
    }
    if start is None:
        return min(dates, default=None)
    if not (isinstance(start, str | np.datetime64) or hasattr(start, "year")):
        raise TypeError(
            f'start is the date of day 0, such as "2015-01-01", or the time when runs start, not {start!r}.'
        )
    date = pandas.Timestamp(getattr(start, "start_time", start)).tz_localize(None)
    if others := dates - {date}:
        raise ValueError(
            f"start is {date.date()}, but day 0 of the machine's table is {min(others).date()}. "
            "Give the table the same start, or leave start out."
        )
    return date


def _ends(index: pandas.Index) -> list[pandas.Index]:
    ends = [index]
    if isinstance(index, pandas.PeriodIndex):
        ends = [index.start_time, (index + 1).start_time]
    elif isinstance(index, pandas.IntervalIndex):
        ends = [index.left, index.right + _DAY if _names_last_days(index) else index.right]
    return [end.tz_localize(None) if isinstance(end, pandas.DatetimeIndex) else end for end in ends]


def _names_last_days(index: pandas.IntervalIndex) -> bool:
    """Whether it is like 1 to 31 January, 1 to 28 February: whole dates, both included, and none shared."""
    return (
        index.closed == "both"
        and isinstance(index.left, pandas.DatetimeIndex)
        and index.left.is_normalized
        and index.right.is_normalized
        and not index.is_overlapping
    )


def plain_index(index: pandas.Index) -> pandas.Index:
    """The index of the kind that its labels are, if they come as categories (from `cut`) or as objects."""
    if index.dtype != object and not isinstance(index, pandas.CategoricalIndex):
        return index
    plain = pandas.Index(index.tolist(), name=index.name, tupleize_cols=False)
    return pandas.DatetimeIndex(plain) if plain.inferred_type == "date" else plain
