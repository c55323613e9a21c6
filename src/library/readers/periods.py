"""Work out which period each row covers: from the spacing of the dates, or from what the file says."""

import re

import numpy as np
import pandas as pd

from .columns import Column, DatedTable
from .source import row_name
from .spellings import Conventions, stamp
from .vocabulary import END, PARTS, START, says, words

_WEEKDAYS = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
_SPANS = range(5, 17)  # From pentads to half-months. Rows that are closer are daily ones with gaps.
_SLACK = 3  # Days by which a span may differ from the usual: February's last dekad has 8.

# From the shortest up: the words for each kind of period, and the days from its first date to its last, or
# to the first date of the next.
_KINDS = {
    # A row of one day may be the stub of a week at the end of a year, so only the word tells.
    "days": ("day|daily", range(0)),
    "weeks": (rf"{PARTS['week']}|weekly|semanal|hebdomadaire", range(6, 8)),
    "months": (rf"{PARTS['month']}|monthly|mens(ual|al|uel)", range(27, 32)),
    "quarters": (rf"{PARTS['quarter']}|quarterly|trimestr\w+", range(89, 93)),
    "years": (rf"{PARTS['year']}|yearly|ann?ual|annuel", range(363, 367)),
}


def stated_periods(names: list[str], cells: pd.DataFrame, dates: list[str], timed: set[int]) -> np.ndarray:
    """For each row, the kind of period that its end date or a column of words gives it, or else "".

    `dates` are the rows' dates as text, and `timed` the columns that are about time.
    """
    starts, ends = (
        next((cells[i].tolist() for i in sorted(timed) if says(names[i], side)), dates)
        for side in (START, END)
    )
    by_dates = _kinds_by_dates(starts, ends)
    for i in cells:
        # A patient's age may be given in years or in months too.
        if any(map(_kind_named, set(cells[i].iloc[:20]))) and not says(names[i], "age|edad|idade"):
            by_words = cells[i].map({cell: _kind_named(cell) for cell in cells[i].unique()}).to_numpy()
            if 2 * (by_words != "").sum() > len(by_words):
                return np.where(by_words != "", by_words, by_dates)
    return by_dates


def _kinds_by_dates(starts: list[str], ends: list[str]) -> np.ndarray:
    """Unless nearly all rows span a calendar period, the dates are of something else, such as stays."""
    if starts != ends:
        pairs = list(zip(starts, ends, strict=True))
        for conventions in (Conventions(day_first=True), Conventions(day_first=False)):
            kind_of = {pair: _kind_between(*pair, conventions) for pair in set(pairs)}
            if sum(map(bool, kind_of.values())) > 0.8 * len(kind_of):
                return np.array([kind_of[pair] for pair in pairs], dtype=object)
    return np.full(len(starts), "", dtype=object)


def _kind_named(cell: str) -> str:
    return next((kind for kind, (names, _) in _KINDS.items() if re.fullmatch(names, words(cell))), "")


def _kind_between(start: str, end: str, conventions: Conventions) -> str:
    first, last = stamp(start, conventions), stamp(end, conventions)
    if not first or not last:
        return ""
    days = (last[1] - first[1]).days
    if first[0] == last[0] == "M":
        # From January to March is three months, and from January to January one.
        days += 29
    return next((kind for kind, (_, lengths) in _KINDS.items() if days in lengths), "")


def of_one_kind(table: DatedTable, column: Column) -> tuple[DatedTable, Column]:
    """Where a series mixes periods, such as years and months, keep the shortest kind with several rows."""
    kinds = table.row_periods[column.rows]
    present = [kind for kind in _KINDS if (kinds == kind).any()]
    if len(present) < 2:
        return table, column
    wanted = next((kind for kind in present if (kinds == kind).sum() > 1), present[0])
    dropped = (kinds != wanted) & (kinds != "")
    others = " or ".join(kind for kind in present if kind != wanted)
    table.source.remarks.append(
        f"Only the {wanted} were read. Left out the rows that are {others}: {dropped.sum()}, "
        f"the first of them {row_name(column.cells.index[dropped.argmax()])}."
    )
    return table.part(~np.isin(table.labels[0].rows, column.rows[dropped])), column.part(~dropped)


def is_subdaily(column: Column) -> bool:
    """Whether days usually have several readings."""
    moments = column.when.unique()
    return bool(len(moments) >= 1.5 * moments.normalize().nunique())


def periods(table: DatedTable, column: Column) -> pd.PeriodIndex:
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


def spans(table: DatedTable, column: Column) -> pd.DataFrame | None:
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


def _refuse_fiscal_years(table: DatedTable, column: Column, months: pd.PeriodIndex) -> None:
    """A year from July to June that is labelled 2020 throughout would put half its months a year out."""
    steps = np.diff(months.asi8)
    wraps = (steps == -11) & (months.month[1:] == 1)
    if wraps.any() and np.isin(steps, [1, 13, -11]).all():
        raise table.source.error(
            "January follows December of the same year, as in a fiscal year. Give each month its calendar "
            "year, or sort the rows if they have it.",
            column.cells.index[wraps.argmax() + 1],
        )


def refuse_duplicates(table: DatedTable, column: Column, dates: pd.Index, remedy: str = "") -> None:
    again = dates.duplicated() & dates.notna()
    if again.any():
        at = again.argmax()
        first = column.cells.index[(dates == dates[at]).argmax()]
        raise table.source.error(
            f"duplicate date: {dates[at]} is also in {row_name(first)}. Keep one row for each date, by "
            f"removing the other or by combining them{remedy}.",
            column.cells.index[at],
        )


def _spacing(table: DatedTable, column: Column, when: pd.DatetimeIndex) -> str:
    """The period of rows that are dated by a day: "D", "W", "M", "Q" or "Y". Any other spacing is refused."""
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
