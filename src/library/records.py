"""From a table of weather by date to series by day number."""

from collections.abc import Iterable
from datetime import date
from numbers import Number, Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from library.ages import YEAR
from machines import Series

DateLike: TypeAlias = str | date | np.datetime64 | pd.Period

_LIMITS = {"temperature": (-90, 60, "°C"), "rainfall": (0, 2000, "mm a day")}


def weather_series(
    table: pd.DataFrame, start: DateLike | None, rain_window: int, outside: Literal["error", "hold", "repeat"]
) -> tuple[Series, Series, float]:
    """The temperature, the rainfall averaged over the window, and the usual rainfall."""
    if not (isinstance(rain_window, Real) and float(rain_window) >= 1 and float(rain_window).is_integer()):
        raise ValueError(f"rain_window must be a whole number of days from 1, not {rain_window!r}.")
    daily = by_day(table, _LIMITS)
    day_zero = daily.index[0] if start is None else date_of(start)
    times = (daily.index[0] - day_zero).days + np.arange(len(daily) + 1)

    def series(name: str, values: np.ndarray) -> Series:
        # The solver stops at each time of a series, so keep only the changes and the end of the last day.
        kept = np.r_[True, np.diff(values) != 0, True]
        values = np.r_[values, values[-1]]
        return Series(times[kept], values[kept], "step", outside, name=name, day_zero=day_zero.date())

    fallen = daily["rainfall"].to_numpy()
    # Whole years, where there are any, so that no season counts more than another.
    usual = float(fallen[: len(fallen) // YEAR * YEAR or None].mean())
    rain = _trailing_mean(fallen, int(float(rain_window)), outside == "repeat")
    return series("temperature", daily["temperature"].to_numpy()), series("rainfall", rain), usual


def _trailing_mean(values: np.ndarray, window: int, is_cycle: bool) -> np.ndarray:
    """Near the start, the window wraps round a cycle and is cut short otherwise."""
    earlier = np.take(values, np.arange(1 - window, 0), mode="wrap") if is_cycle else values[:0]
    means = pd.Series(np.r_[earlier, values]).rolling(window, min_periods=1).mean()
    return np.asarray(means.clip(lower=0))[len(earlier) :]


def date_of(start: DateLike) -> pd.Timestamp:
    """The day that the user means, at midnight and without a time zone."""
    try:
        day = start.start_time if isinstance(start, pd.Period) else pd.Timestamp(start)
    except (TypeError, ValueError):
        day = pd.NaT
    if isinstance(start, Number) or day is pd.NaT:
        raise ValueError(f'start must be a date, such as "2020-01-01", not {start!r}.')
    return day.tz_localize(None).normalize()


def by_day(table: pd.DataFrame, needed: Iterable[str] = ()) -> pd.DataFrame:
    """A row for each day, with every value checked. It has the `needed` columns, or else at least one."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"table must be a DataFrame by date, not a {type(table).__name__}. "
            "For a file, use read_weather(path)."
        )
    names = list(needed) or [name for name in _LIMITS if name in table.columns] or list(_LIMITS)
    if missing := [name for name in names if list(table.columns).count(name) != 1]:
        raise ValueError(f"the table needs one column called {missing[0]!r}, but has {list(table.columns)}.")
    if table.empty:
        raise ValueError("the table has no rows.")
    table = table[names].set_axis(_periods(table)).sort_index()
    periods = table.index
    for i in np.flatnonzero(np.diff(periods.asi8) != 1)[:1]:
        if periods[i] == periods[i + 1]:
            raise ValueError(f"the table has {periods[i]} twice. Give one row for each day or month.")
        raise ValueError(
            f"the table jumps from {periods[i]} to {periods[i + 1]}. Give a row for each day or each month; "
            "read_weather fills short gaps."
        )
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    for name in names:
        low, high, unit = _LIMITS[name]
        for i in np.flatnonzero(~numbers[name].between(low, high))[:1]:
            raise ValueError(
                f"{name} must be from {low} to {high} {unit}, but is {table[name].iloc[i]} at {periods[i]}."
            )
    days = pd.date_range(periods[0].start_time, periods[-1].end_time.normalize())
    return numbers.loc[days.to_period(periods.freq)].set_axis(days)


def _periods(table: pd.DataFrame) -> pd.PeriodIndex:
    """The rows as days, or as months if they are a month apart."""
    index = pd.Index(table["date"]) if "date" in table.columns else table.index
    if isinstance(index, pd.PeriodIndex):
        if index.freqstr not in ("D", "M"):
            raise ValueError(f"the table's periods must be days or months, not {index.freqstr!r}.")
        return index
    # Pandas would take a number for a year, or for nanoseconds.
    texts = [None] * len(index) if pd.api.types.is_numeric_dtype(index) else index
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise ValueError(f"the table's index must hold dates, not {index.tolist()[dates.isna().argmax()]!r}.")
    days = dates.tz_localize(None).to_period("D")
    is_monthly = len(days) > 1 and np.diff(np.sort(days.asi8)).min() >= 28
    return days.asfreq("M") if is_monthly else days
