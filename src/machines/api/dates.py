"""Calendar dates. A machine's time is in days, and its day 0 says which date the time 0 is.

A machine gets its day 0 from `with_day_zero`, from a box inside it that has one, or from a table that it
reads, such as one of weather. All of these must agree.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from machines.compose.inline import system_of
from machines.expression.tables import Array, Table
from machines.model.names import unused_name
from machines.model.spec import Composite, ModelSpec
from machines.model.system import OpenSystem

if TYPE_CHECKING:
    import pandas

# A pandas `Timestamp` is a `datetime.date`, and a `DatetimeIndex` is an array.
Date: TypeAlias = str | datetime.date | np.datetime64
Time: TypeAlias = float | Date
Times: TypeAlias = Time | Sequence[Time] | ArrayLike

_DAY = np.timedelta64(1, "D")
_MICROSECONDS_IN_A_DAY = 86_400_000_000
# Text that is meant as a date has a year in it, and is no plain number unless it is only a year.
_DATE_TEXT = re.compile(r"\d{4}|(?![-+.\de]+$).*\d{4}.*|\d{4}[-.]\d\d?[-.].*|\d{4}-\d\d?", re.IGNORECASE)
# 01/02/2027 is in January to some readers and in February to others.
_AMBIGUOUS_TEXT = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")


def day_zero_of(spec: ModelSpec, inputs: Iterable[Table] = ()) -> datetime.date | None:
    """The date of the time 0, if the machine has one. `inputs` are more tables, which must agree with it."""
    tables = [*_tables_of(spec), *inputs]
    sources: dict[datetime.date, str] = {}
    for box, date in _declared(spec):
        sources.setdefault(date, f"the box {box}" if box else "the machine")
    for table in tables:
        if table.day_zero is not None:
            date = datetime.date.fromisoformat(str(table.day_zero))
            sources.setdefault(date, f"the table {table.name}" if table.name else "a table")
    if len(sources) > 1:
        (first, one), (second, other), *_ = sources.items()
        raise ValueError(
            f"day 0 is {first} for {one}, but {second} for {other}. A machine has only one calendar, so give "
            "both the same date. A weather table takes it as start=."
        )
    return next(iter(sources), None)


def check_day_zero(spec: ModelSpec, inputs: Iterable[Table] = ()) -> None:
    """If the machine or a box in it has been given a day 0, refuse any other box or table that disagrees."""
    if spec.day_zero or (isinstance(spec, Composite) and spec.dated_parts):
        day_zero_of(spec, inputs)


def declared_day_zero(spec: ModelSpec) -> datetime.date | None:
    """The day 0 that the machine or a box in it was given, leaving aside its tables."""
    return next((date for _, date in _declared(spec)), None)


def _declared(spec: ModelSpec, path: str = "") -> Iterator[tuple[str, datetime.date]]:
    """The path and the date of each box that was given a day 0. The machine itself has an empty path."""
    if spec.day_zero is not None:
        yield path, spec.day_zero
    if isinstance(spec, Composite):
        for name in spec.dated_parts:
            yield from _declared(spec.parts[name], f"{path}.{name}" if path else name)


def _tables_of(spec: ModelSpec) -> list[Table]:
    # An input without a type may be a vector, whose size is known only once a run has fed it.
    shapes = None if None in spec.systems else next(iter(spec.systems), None)
    try:
        system = system_of(spec, shapes)
    except (TypeError, IndexError):
        if all(port.type for port in spec.inputs.values()):
            raise
        return []
    return system.remember("dated tables", lambda: _dated_tables(system))


def _dated_tables(system: OpenSystem) -> list[Table]:
    graph = system.graph
    tables = dict.fromkeys(graph.nodes[node][2].table for node in graph.find(system.roots, "table"))
    return [table for table in tables if isinstance(table, Table) and table.day_zero is not None]


def checked_day_zero(date: Date) -> datetime.date:
    if not _is_date(date):
        raise TypeError(f'day 0 must be a date, such as "2027-01-01", not {date!r}.')
    instant = _instant(date, "day 0")
    day = instant.astype("datetime64[D]")
    if day != instant:
        raise ValueError(f'day 0 must be a date without a time of day, such as "{day}", not {date!r}.')
    return datetime.date.fromisoformat(str(day))


def has_dates(times: object) -> bool:
    """Whether this is a date, or a list or an array with a date in it."""
    if times is None or isinstance(times, (float, int)):
        return False
    if isinstance(times, (list, tuple)):
        return any(map(has_dates, times))
    dtype = getattr(times, "dtype", None)
    if dtype is None:
        return _is_date(times)
    if dtype.kind in "OUT":
        return any(map(_is_date, np.asarray(times, dtype=object).flat))
    return bool(dtype.kind == "M")


def as_days(spec: ModelSpec, times: Times, what: str) -> ArrayLike:
    """A time or an array of times, with each date replaced by its days since the machine's day 0.

    Anything that holds no date comes back as it is, for the caller to check. `what` names it in errors.
    """
    if not has_dates(times):
        return times  # type: ignore[return-value]
    day_zero = day_zero_of(spec)
    if day_zero is None:
        raise ValueError(
            f"{what} has a date, but the machine has no day 0 to count days from. Give it one, as in "
            'machine.with_day_zero("2027-01-01"), or give the time in days.'
        )
    origin = np.datetime64(day_zero)
    dtype = getattr(times, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "M" and not np.isnat(np.asarray(times)).any():
        days = (np.asarray(times).astype("datetime64[us]") - origin) / _DAY
    else:
        given = np.asarray(times) if isinstance(times, np.ndarray) else np.array(times, dtype=object)
        days = np.reshape([_days_since(origin, each, what) for each in given.flat], given.shape)
    return days if days.ndim else float(days)


def as_dates(spec: ModelSpec, days: Array) -> NDArray[np.datetime64]:
    """The dates, with their times of day, of some times of a machine that has a day 0."""
    elapsed = np.rint(days * _MICROSECONDS_IN_A_DAY).astype("timedelta64[us]")
    return np.asarray(np.datetime64(day_zero_of(spec), "us") + elapsed)


def time_index(spec: ModelSpec, days: Array, is_dated: bool, taken: Sequence[str] = ()) -> pandas.Index:
    """The index of a table of results, called "date" or "t" unless a column has `taken` that name."""
    import pandas

    if is_dated:
        return pandas.DatetimeIndex(as_dates(spec, days), name=unused_name("date", taken))
    return pandas.Index(days, name=unused_name("t", taken))


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(_DATE_TEXT.fullmatch(value.strip()) or _AMBIGUOUS_TEXT.match(value.strip()))
    # A pandas `Period` stands for its first instant.
    return isinstance(value, datetime.date | np.datetime64) or hasattr(type(value), "start_time")


def _days_since(origin: np.datetime64, time: object, what: str) -> float:
    if _is_date(time):
        return float((_instant(time, what) - origin) / _DAY)
    if isinstance(time, float | int | np.floating | np.integer):
        return float(time)
    raise ValueError(f'{what} has {time!r}, which is neither a number nor a date such as "2027-01-31".')


def _instant(date: object, what: str) -> np.datetime64:
    """A date as a local time: any time zone is dropped."""
    import pandas

    if isinstance(date, str):
        date = str(date).strip()  # pandas refuses NumPy's own kind of text.
        if _AMBIGUOUS_TEXT.match(date):
            raise ValueError(
                f'{what} has {date!r}, whose day and month are unclear. Write it as "YYYY-MM-DD".'
            )
    try:
        stamp = pandas.Timestamp(getattr(date, "start_time", date))
    except ValueError:
        stamp = pandas.NaT
    if stamp is pandas.NaT:
        raise ValueError(f'{what} has {date!r}, which is not a date. Write it as "YYYY-MM-DD".')
    return np.datetime64(stamp.tz_localize(None).to_datetime64(), "us")
