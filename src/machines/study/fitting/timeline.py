"""From the index of a pandas Series to a machine's time."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas

from machines.api.dates import declared_day_zero
from machines.api.machine import Machine
from machines.expression.tables import Array

# The `start` of a fit: the date of day 0, or the time at which runs start.
DateOrTime: TypeAlias = str | datetime.date | np.datetime64 | pandas.Period | float

_DAY = pandas.Timedelta(days=1)


@dataclass(frozen=True)
class Timeline:
    """How the labels of data map to a machine's time, and when its runs start.

    Attributes:
        day_zero: The date from which days are counted, or None if there are no dates.
        begin: The time at which each run starts. A burn-in makes it earlier.
    """

    day_zero: pandas.Timestamp | None
    begin: float

    @classmethod
    def of(
        cls, machine: Machine, indexes: Sequence[pandas.Index], start: DateOrTime | None, burn_in: float
    ) -> "Timeline":
        """Day 0 is `start`, or else the machine's own, or else the first date of the data."""
        if not (isinstance(burn_in, Real) and 0 <= burn_in < math.inf):
            raise ValueError(f"burn_in must be a number of days, at least 0, not {burn_in!r}.")
        beginnings = [_edges(index)[0] for index in indexes if len(index)]
        first_dates = [each.min() for each in beginnings if isinstance(each, pandas.DatetimeIndex)]
        if isinstance(start, Real) and not isinstance(start, bool) and math.isfinite(start):
            if first_dates:
                raise TypeError(
                    f'the data have dates, so start is a date, such as "2015-01-01", not {start}.'
                )
            return cls(day_zero(machine, None), float(start) - float(burn_in))
        zero = day_zero(machine, start)
        return cls(min(first_dates, default=None) if zero is None else zero, 0 - float(burn_in))

    def times(self, index: pandas.Index) -> tuple[Array, Array | None]:
        """The time of each label and None; or for periods and intervals, their ends and their starts."""
        edges = _edges(index)
        if isinstance(edges[0], pandas.DatetimeIndex):
            if self.day_zero is None:
                raise TypeError("the data had no dates, so the index must hold numbers too.")
            edges = [edge - self.day_zero for edge in edges]
        edges = [edge / _DAY if isinstance(edge, pandas.TimedeltaIndex) else edge for edge in edges]
        is_numeric = pandas.api.types.is_numeric_dtype(edges[0])
        if not is_numeric or not all(np.isfinite(edge.to_numpy(dtype=float)).all() for edge in edges):
            raise TypeError(
                "the index of the data must hold days, dates, periods or intervals, not "
                f"{index[:3].tolist()}."
            )
        *since, until = (edge.to_numpy(dtype=float) for edge in edges)
        return until, since[0] if since else None


def day_zero(machine: Machine, start: DateOrTime | None) -> pandas.Timestamp | None:
    """The date of day 0: as given, or as the machine has it. The two must agree."""
    own = machine.day_zero
    if start is None:
        return None if own is None else pandas.Timestamp(own)
    if not (isinstance(start, str | np.datetime64) or hasattr(start, "year")):
        raise TypeError(
            f'start is the date of day 0, such as "2015-01-01", or the time when runs start, not {start!r}.'
        )
    date = pandas.Timestamp(getattr(start, "start_time", start)).tz_localize(None)
    if own is None or pandas.Timestamp(own) == date:
        return date
    if declared_day_zero(machine.model.spec):
        raise ValueError(f"start is {date.date()}, but day 0 of the machine is {own}. Leave start out.")
    raise ValueError(
        f"start is {date.date()}, but day 0 of the machine's table is {own}. "
        "Give the table the same start, or leave start out."
    )


def _edges(index: pandas.Index) -> list[pandas.Index]:
    """The starts and the ends of periods or intervals, or else only the index itself, without time zones."""
    edges = [index]
    if isinstance(index, pandas.PeriodIndex):
        edges = [index.start_time, (index + 1).start_time]
    elif isinstance(index, pandas.IntervalIndex):
        edges = [index.left, index.right + _DAY if _names_last_days(index) else index.right]
    return [edge.tz_localize(None) if isinstance(edge, pandas.DatetimeIndex) else edge for edge in edges]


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
    """An index of categories (as from `pandas.cut`) or of objects, as one of the type of its labels."""
    if index.dtype != object and not isinstance(index, pandas.CategoricalIndex):
        return index
    plain = pandas.Index(index.tolist(), name=index.name, tupleize_cols=False)
    return pandas.DatetimeIndex(plain) if plain.inferred_type == "date" else plain
