"""Work out from the spacing of dates which period each row covers."""

import numpy as np
import pandas as pd

from .columns import Column, Table
from .source import row_name

_WEEKDAYS = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]


def is_subdaily(column: Column) -> bool:
    moments = column.when.unique()
    return bool(len(moments) >= 1.5 * moments.normalize().nunique())


def periods(table: Table, column: Column) -> pd.PeriodIndex:
    """The period of each cell, each of which may occur only once."""
    when = column.when.normalize()
    unit = _spacing(table, column, when) if table.unit == "D" else table.unit
    if unit == "W":
        last = when[0].weekday() - (table.unit == "W" or not table.ending)
        unit = f"W-{_WEEKDAYS[last]}"
    found = when.to_period(unit)
    refuse_duplicates(table, column, found)
    if unit == "M":
        _refuse_fiscal_years(table, column, found)
    return found


def _refuse_fiscal_years(table: Table, column: Column, months: pd.PeriodIndex) -> None:
    """A year from July to June that is labelled 2020 throughout would put half its months a year out."""
    steps = np.diff(months.asi8)
    wraps = (steps == -11) & (months.month[1:] == 1)
    if wraps.any() and np.isin(steps, [1, 13, -11]).all():
        raise table.source.error(
            "January follows December of the same year, as in a fiscal year. Give each month its calendar "
            "year, or sort the rows if they have it.",
            column.cells.index[wraps.argmax() + 1],
        )


def refuse_duplicates(table: Table, column: Column, dates: pd.Index) -> None:
    again = dates.duplicated() & dates.notna()
    if again.any():
        at = again.argmax()
        first = column.cells.index[(dates == dates[at]).argmax()]
        raise table.source.error(
            f"duplicate date: {dates[at]} is also in {row_name(first)}. Keep one row for each date, by "
            "removing the other or by combining them.",
            column.cells.index[at],
        )


def _spacing(table: Table, column: Column, when: pd.DatetimeIndex) -> str:
    days = when.unique().sort_values()
    steps = np.diff(days.to_numpy()) // np.timedelta64(1, "D")
    if not len(steps):
        return "D"
    usual = np.bincount(steps).argmax()
    if usual < 7 and steps.min() == 1:
        return "D"
    if steps.min() == 7 and not (steps % 7).any():
        return "W"
    months = np.diff(days.year * 12 + days.month)
    if steps.min() >= 28 and (np.ptp(days.day) <= 3 or days.is_month_end.all()):
        return "Y" if not (months % 12).any() else "Q" if not (months % 3).any() else "M"
    if 28 <= usual <= 31 and months.all() and (steps % 7).any():
        return "M"
    odd = steps % 7 > 0 if usual == 7 else (months == 0) if usual >= 28 else steps == usual
    at = int(odd.argmax()) + 1
    raise table.source.error(
        f"{days[at]:%Y-%m-%d} comes {steps[at - 1]} days after {days[at - 1]:%Y-%m-%d}, so the rows are not "
        "daily, weekly, monthly, quarterly or yearly. Correct the date, or give a row for every period.",
        column.cells.index[(when == days[at]).argmax()],
    )
