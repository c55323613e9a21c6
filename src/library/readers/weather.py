"""From a table to temperature and rain for every day or month."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from .columns import Column, DatedTable
from .naming import Choice, at_place, choose
from .noaa import noaa_units, without_flagged
from .periods import is_subdaily, of_one_kind, periods, refuse_duplicates, spans
from .quantities import (
    celsius,
    is_rain,
    is_temperature,
    millimetres,
    rain_column,
    temperature_columns,
)
from .reshaping import spread
from .source import Source
from .table import Wanted, read_tables
from .vocabulary import bare

# For each kind of weather, whether a column's name is that of it.
NAMES_WEATHER = {"temperature": is_temperature, "rainfall": is_rain}
_WETTEST_DAY = 2000  # mm; the record is 1,825.
_WETTEST_MONTH = 10_000  # mm; the record is 9,300.
_LEAST_COVER = 0.75  # The share of a day's readings that is enough to stand for it.


def weather(source: Source, max_gap: float) -> pd.DataFrame:
    """The temperature and rain of a file, for every day or month from its first to its last."""
    check_max_gap(source, max_gap)
    return weather_in(source, _tables(source), max_gap)


def check_max_gap(source: Source, max_gap: float) -> None:
    if not isinstance(max_gap, Real) or not max_gap >= 0:
        raise source.error(f"max_gap must be a number of days, 0 or more, not {max_gap!r}.")


def weather_in(source: Source, tables: dict[str, DatedTable], max_gap: float) -> pd.DataFrame:
    """The weather in the table that is given for "temperature", for "rainfall", or for each."""
    choices = _choices(tables)
    found = {}
    fahrenheit = False
    if "temperature" in choices:
        assumed = noaa_units(tables["temperature"])
        found["temperature"], fahrenheit = _temperature(choices["temperature"], assumed)
    if "rainfall" in choices:
        found["rainfall"] = _rainfall(choices["rainfall"], noaa_units(tables["rainfall"]), fahrenheit)
    if len({series.index.freq for series in found.values()}) > 1:
        raise source.error(
            "temperature and rain are given for different periods. Give both by day or by month."
        )
    frame = pd.DataFrame(found).dropna(how="all").sort_index()
    frame = frame.reindex(pd.period_range(frame.index[0], frame.index[-1]))
    frame = pd.DataFrame({name: _fill(source, frame[name], max_gap) for name in frame})
    if frame.index.freqstr.startswith("W"):
        source.remarks.append("The rows are weekly: each day has its week's temperature and share of rain.")
        frame = frame.loc[frame.index.repeat(7)].set_axis(
            pd.period_range(frame.index[0].start_time, periods=7 * len(frame), freq="D")
        )
    frame = frame.set_axis(frame.index.to_timestamp().rename("date"))
    # Read again without this, a month's rain would be taken for its total.
    frame.attrs["units"] = {"rainfall": "mm/day"}
    return frame


def _tables(source: Source) -> dict[str, DatedTable]:
    """The table for each keyword. Usually one holds both temperature and rain, and it is prepared once."""
    tables = read_tables(
        source, *(wanted_column(source, keyword, NAMES_WEATHER[keyword]) for keyword in source.named)
    )
    distinct = {id(table): table for table in tables}
    ready = {key: spread(without_flagged(table)) for key, table in distinct.items()}
    return {keyword: ready[id(table)] for keyword, table in zip(source.named, tables, strict=True)}


def _choices(tables: dict[str, DatedTable]) -> dict[str, Choice]:
    """What each keyword names. A place that is named for one holds for the other too."""
    choices = {keyword: choose(table, keyword) for keyword, table in tables.items()}
    place = next((choice.place for choice in choices.values() if choice.place), "")
    for keyword, choice in choices.items():
        if place and not choice.place and not choice.column:
            choices[keyword] = Choice(at_place(choice.table, place) or choice.table, place=place)
    return choices


def wanted_column(source: Source, keyword: str, usual: Callable[[str], bool]) -> Wanted:
    name = source.named[keyword]
    return usual if name is None or not bare(name) else lambda label: bare(label) == bare(name)


def _temperature(choice: Choice, assumed: dict[str, str]) -> tuple[pd.Series, bool]:
    """Mean temperature by period, and whether the file gave it in °F."""
    table, units = choice.table, []
    mean, extremes = (choice.column, []) if choice.column else temperature_columns(table)

    def read(column: Column) -> pd.Series:
        _, column = of_one_kind(table, column)
        values, unit = celsius(table, column, assumed, mean.name if mean else choice.place)
        units.append(unit and unit.name)
        return _by_period(table, column, values)

    series = read(mean) if mean else None
    if extremes and (series is None or series.isna().any()):
        low, high = map(read, extremes)
        midpoint = (low + high) / 2
        how = f"the midpoint of {extremes[0].name!r} and {extremes[1].name!r}"
        if series is None:
            table.source.remarks.append(f"There is no mean temperature, so {how} is used.")
            series = midpoint
        elif count := (filled := series.combine_first(midpoint)).count() - series.count():
            table.source.remarks.append(f"Filled {_values(count, 'temperature')} with {how}.")
            series = filled
    return _not_empty(table, series, mean or extremes[0], "temperature"), "°F" in units


def _rainfall(choice: Choice, assumed: dict[str, str], fahrenheit: bool) -> pd.Series:
    """Rain in mm a day, by period."""
    table, column = of_one_kind(choice.table, choice.column or rain_column(choice.table))
    values, unit = millimetres(table, column, assumed)
    per = unit.days if unit else None
    if is_subdaily(column):
        daily = values / per if per else values / _step(column.when[~np.isnan(values)])
        table.refuse(column, values > _WETTEST_DAY, "is more rain than has ever fallen in a day. Correct it")
    else:
        lengths = _days_in_rows(table, column)
        daily = values / (per or lengths)
        flood = daily * lengths > np.where(lengths > 1, _WETTEST_MONTH, _WETTEST_DAY)
        table.refuse(column, flood, "is more rain than has ever fallen. Correct it, or its unit")
    if not unit and (suspected := _suspected_unit(table, column, values, fahrenheit)):
        table.source.remarks.append(
            f"{column.name!r} has no unit, and was read as totals in mm, though they are small. If it is in "
            f"{suspected}, pass rainfall='{column.name} ({suspected})'."
        )
    return _not_empty(table, _by_period(table, column, daily, adds=not per), column, "rainfall")


def _suspected_unit(table: DatedTable, column: Column, values: np.ndarray, fahrenheit: bool) -> str:
    """The unit that would explain why rain without one is so slight. Empty if it is not."""
    most = np.nanmax(values, initial=0)
    # No gauge reads less than 0.05 mm.
    if 0 < most < (0.5 if (values > 0).sum() > 5 else 0.05) and not fahrenheit:
        return "m"
    if fahrenheit and most <= 30:
        return "inches"
    longer = not is_subdaily(column) and most <= 30 and _days_in_rows(table, column)[0] > 1
    return "mm/day" if longer else ""


def _not_empty(table: DatedTable, series: pd.Series, column: Column, keyword: str) -> pd.Series:
    if not series.count():
        raise table.source.error(
            f"{column.name!r} has no values, or too few for any one day. Name another column with {keyword}=."
        )
    return series


def _by_period(table: DatedTable, column: Column, values: np.ndarray, adds: bool = False) -> pd.Series:
    """Values by day, week or month. Finer ones are averaged over each day that has enough of them.

    `adds` says that the readings are amounts, so that a day with extra readings has more in all.
    """
    when = column.when
    if not is_subdaily(column):
        if (rows := spans(table, column)) is not None:
            table.source.remarks.append(
                f"Each row was taken to cover the {rows['days'].mode()[0]} or so days that its date "
                f"{'ends' if table.ending else 'begins'}: each day has its temperature and share of rain."
            )
            days = rows.loc[rows.index.repeat(rows["days"])]
            dates = pd.PeriodIndex(days["start"], freq="D") + days.groupby(level=0).cumcount().to_numpy()
            return pd.Series(values[days.index], dates)
        index = periods(table, column)
        refuse_duplicates(table, column, index)
        if index.freqstr[0] not in "DWM":
            raise table.source.error(
                "the rows are quarters or years, which hide the seasons. Give days or months."
            )
        return pd.Series(values, index)
    # An hour comes twice on the Sunday night when clocks go back.
    turned_back = (when.day_of_week == 6) & (when.hour <= 3) & when.month.isin([3, 4, 10, 11])
    refuse_duplicates(table, column, when.where(~turned_back))
    by_day = pd.Series(values, when.to_period("D")).groupby(level=0)
    cover = by_day.count() * _step(when[~np.isnan(values)])
    if partial := ((cover >= _LEAST_COVER) & (cover < 0.999)).sum():
        table.source.remarks.append(
            f"{column.name!r} lacks some readings on {partial} of the days; filled with the day's mean."
        )
    if sparse := ((cover > 0) & (cover < _LEAST_COVER)).sum():
        table.source.remarks.append(
            f"{column.name!r} has too few readings on {sparse} of the days to use them."
        )
    return (by_day.mean() * (cover.clip(lower=1) if adds else 1)).where(cover >= _LEAST_COVER)


def _step(when: pd.DatetimeIndex) -> float:
    """The share of a day that one reading stands for."""
    if len(when) < 2:
        return 1.0
    days = when.normalize()
    usual = days.value_counts().mode().max()
    steps = pd.Series(when.unique().sort_values()).diff().dropna() / pd.Timedelta(days=1)
    # Readings at fixed but uneven hours, such as 7, 14 and 21, are complete if every day has as many.
    return float(1 / usual if days.nunique() > 2 or steps.empty else min(1, steps.mode().min()))


def _days_in_rows(table: DatedTable, column: Column) -> np.ndarray:
    rows = spans(table, column)
    return _lengths(periods(table, column)) if rows is None else np.asarray(rows["days"])


def _lengths(index: pd.PeriodIndex) -> np.ndarray:
    return np.asarray(index.asfreq("D", "end").asi8 - index.asfreq("D", "start").asi8 + 1)


def _values(count: int, name: str) -> str:
    return f"{count} missing {name} value{'s' * int(count != 1)}"


def _fill(source: Source, series: pd.Series, max_gap: float) -> pd.Series:
    """Fill the missing periods of one series, and say how. A gap of over `max_gap` days is refused."""
    missing = series.isna().to_numpy()
    if not missing.any():
        return series
    starts, stops = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    elapsed = np.concatenate([[0], _lengths(series.index).cumsum()])
    gaps = elapsed[stops] - elapsed[starts]
    worst, longest = gaps.argmax(), gaps.max()
    if longest > max_gap:
        first, last = series.index[starts[worst]].start_time, series.index[stops[worst] - 1].end_time
        raise source.error(
            f"{series.name} is missing for {longest} days, from {first:%Y-%m-%d} to {last:%Y-%m-%d}, "
            f"more than max_gap={max_gap}. Supply the values, cut the file short, or pass max_gap={longest}."
        )
    filled = series.interpolate(limit_direction="both")
    how = "linear interpolation"
    if missing[0] or missing[-1]:
        how += ", or the nearest value at either end"
    if series.name == "rainfall":
        # One day's rain says little of the next, and a line drawn from a storm would invent a flood.
        usual = series.groupby(series.index.month).transform("mean")
        filled, gapless = series.fillna(usual).fillna(filled), usual[missing].notna()
        means = "the mean of the same calendar month"
        how = means if gapless.all() else f"{means} or, without one, {how}" if gapless.any() else how
    source.remarks.append(
        f"Filled {_values(missing.sum(), str(series.name))} by {how} (longest gap: {longest} "
        f"day{'s' * int(longest != 1)})."
    )
    return filled
