"""Work out from the spacing of dates which period each row covers."""

import numpy as np
import pandas as pd

from .columns import Column, Table
from .source import row_name

_WEEKDAYS = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
_SPANS = range(5, 17)  # From pentads to half-months. Rows that are closer are daily ones with gaps.
_SLACK = 3  # Days by which a span may differ from the usual: February's last dekad has 8.


def is_subdaily(column: Column) -> bool:
    moments = column.when.unique()
    return bool(len(moments) >= 1.5 * moments.normalize().nunique())


def periods(table: Table, column: Column) -> pd.PeriodIndex:
    """The period of each cell."""
    when = column.when.normalize()
    unit = _spacing(table, column, when) if table.unit == "D" else table.unit
    if unit == "W":
        last = when[0].weekday() - (table.unit == "W" or not table.ending)
        unit = f"W-{_WEEKDAYS[last]}"
        if table.unit == "D" and len(set(when.day_of_week)) > 1:
            table.source.remarks.append(
                "The weeks start afresh each 1 January. Each was put in the week that has most of its days."
            )
            when += pd.Timedelta(days=-3 if table.ending else 3)
    found = when.to_period(unit)
    if unit == "M":
        _refuse_fiscal_years(table, column, found)
    return found


def spans(table: Table, column: Column) -> pd.DataFrame | None:
    """The `start` and `days` of rows that each stand for several days, such as five, ten or a ragged week."""
    when = column.when.normalize()
    days = when.unique().sort_values()
    steps = _steps(days)
    if table.unit != "D" or len(steps) < 2 or not (steps % 7).any():
        return None
    usual = int(np.bincount(steps).argmax())
    # The last span of a year takes what days are left.
    ragged = (steps < usual - _SLACK) & (np.diff(days.year) == 0)
    if usual not in _SPANS or ragged.any() or 2 * (abs(steps - usual) <= 1).sum() <= len(steps):
        return None
    refuse_duplicates(table, column, when)
    steps = np.where(steps <= usual + _SLACK, steps, usual)
    lengths = pd.Series([usual, *steps] if table.ending else [*steps, usual], days)[when].to_numpy()
    starts = when - pd.to_timedelta(lengths - 1, "D") if table.ending else when
    return pd.DataFrame({"start": starts, "days": lengths})


def _steps(days: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(np.diff(days.to_numpy()) // np.timedelta64(1, "D"))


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


def refuse_duplicates(table: Table, column: Column, dates: pd.Index, remedy: str = "") -> None:
    again = dates.duplicated() & dates.notna()
    if again.any():
        at = again.argmax()
        first = column.cells.index[(dates == dates[at]).argmax()]
        raise table.source.error(
            f"duplicate date: {dates[at]} is also in {row_name(first)}. Keep one row for each date, by "
            f"removing the other or by combining them{remedy}.",
            column.cells.index[at],
        )


def _spacing(table: Table, column: Column, when: pd.DatetimeIndex) -> str:
    days = when.unique().sort_values()
    steps = _steps(days)
    if not len(steps):
        return "D"
    usual = np.bincount(steps).argmax()
    if usual < 7 and steps.min() == 1:
        return "D"
    if steps.min() == 7 and not (steps % 7).any():
        return "W"
    restarts = (days.day_of_year[1:] == 1) & (steps > 7) & (steps < 7 + _SLACK)
    if usual == 7 and ((steps % 7 == 0) | restarts).all():
        return "W"
    months = np.diff(days.year * 12 + days.month)
    if steps.min() >= 28 and (np.ptp(days.day) <= 3 or days.is_month_end.all()):
        return "Y" if not (months % 12).any() else "Q" if not (months % 3).any() else "M"
    if 28 <= usual <= 31 and months.all() and (steps % 7).any():
        return "M"
    if table.source.combine == "count":
        return "D"
    odd = steps % 7 > 0 if usual == 7 else (months == 0) if usual >= 28 else steps == usual
    at = int(odd.argmax()) + 1
    raise table.source.error(
        f"{days[at]:%Y-%m-%d} comes {steps[at - 1]} days after {days[at - 1]:%Y-%m-%d}, so the rows are not "
        "daily, weekly, monthly, quarterly or yearly. Correct the date, or give a row for every period.",
        column.cells.index[(when == days[at]).argmax()],
    )
