"""A district's counts: which of them are fitted, and whether they can be."""

import math
from datetime import date
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from library.districts.visitors import YEAR

# A year, a month or a day.
When: TypeAlias = str | int | date | pd.Period

# A season can be told from a trend only once some of it has come round again.
LEAST_DAYS = 540
LEAST_COUNTS = 12
_MOST_YEARS_AHEAD = 10


def chosen(cases: object, since: object, until: object) -> pd.Series:
    """Every period from the first count to the last, within the dates."""
    if not (isinstance(cases, pd.Series) and isinstance(cases.index, pd.PeriodIndex)):
        raise TypeError("cases must be a Series by period. For a file or another table, use read_cases.")
    if cases.index.has_duplicates:
        raise ValueError(f"the cases have {cases.index[cases.index.duplicated()][0]} twice.")
    counts = cases.astype(float).dropna().sort_index()
    if counts.empty:
        raise ValueError("there are no counts.")
    periods = pd.PeriodIndex(counts.index)
    whole = f"{periods[0]} to {periods[-1]}"
    first = period_meant("since", since, periods[0]).start_time
    last = period_meant("until", until, periods[-1]).end_time
    # A date inside a period stands for that period, so that 2002-12-01 means December.
    counts = counts[(periods.end_time >= first) & (periods.start_time <= last)]
    if counts.empty:
        raise ValueError(
            f"there are no counts from {first:%Y-%m-%d} to {last:%Y-%m-%d}: they run from {whole}."
        )
    return counts.reindex(pd.period_range(counts.index[0], counts.index[-1]))


def period_meant(keyword: str, given: object, default: pd.Period) -> pd.Period:
    """The year, month or day that is meant."""
    if given is None or isinstance(given, pd.Period):
        return given or default
    text = str(given).removesuffix(" 00:00:00")
    try:
        # Only with the year first is a date the same for everyone.
        if text[:4].isdecimal():
            return pd.Period(text)
    except ValueError:
        pass
    raise ValueError(f"{keyword} must be a date such as 2020, 2020-06 or 2020-06-30, not {given!r}.")


def is_enough(counts: pd.Series) -> bool:
    seen = counts.dropna()
    return len(seen) >= LEAST_COUNTS and days_of(seen) >= LEAST_DAYS and bool(seen.any())


def days_of(counts: pd.Series) -> int:
    return int(((counts.index[-1] + 1).start_time - counts.index[0].start_time).days)


def check(counts: pd.Series, population: float, reporting: float) -> None:
    if not (isinstance(population, Real) and 1 <= float(population) < math.inf):
        raise ValueError(f"population must be a number of people, at least 1, not {population!r}.")
    if not (isinstance(reporting, Real) and 0 < float(reporting) <= 1):
        raise ValueError(f"reporting must be a share, above 0 and at most 1, not {reporting!r}.")
    if counts.min() < 0:
        raise ValueError(f"the count of {counts.idxmin()} is negative: {counts.min():g}.")
    if counts.max() > float(population) * float(reporting):
        share = "" if reporting == 1 else f"{reporting:g} of "
        raise ValueError(
            f"{counts.idxmax()} has {counts.max():,.0f} cases, more than {share}the population of "
            f"{population:,.0f}."
        )
    if not counts.dropna().any():
        raise ValueError(f"there is no case from {counts.index[0]} to {counts.index[-1]}, so nothing to fit.")
    if not is_enough(counts):
        raise ValueError(
            f"too little data: {counts.count()} counts from {counts.index[0]} to {counts.index[-1]}. "
            f"A season needs at least {LEAST_COUNTS}, over at least {LEAST_DAYS // 30} months."
        )


def periods_a_year(counts: pd.Series) -> int:
    return max(1, round(YEAR * len(counts) / days_of(counts)))


def periods_ahead(counts: pd.Series, ahead: int | None) -> pd.PeriodIndex:
    a_year = periods_a_year(counts)
    ahead = a_year if ahead is None else ahead
    most = _MOST_YEARS_AHEAD * a_year
    if not (isinstance(ahead, int | np.integer) and 0 <= ahead <= most):
        raise ValueError(f"ahead must be a whole number of periods from 0 to {most}, not {ahead!r}.")
    return pd.period_range(counts.index[-1] + 1, periods=int(ahead))


def check_weather(days: pd.DatetimeIndex, counts: pd.Series, ahead: pd.PeriodIndex) -> str:
    """Refuse weather that misses all the counts. Returns a warning of the periods that it misses, or ""."""
    first = days[0]
    last = days[-1]
    extent = f"the weather runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    fitted = pd.PeriodIndex(counts.index)
    if last < fitted[0].start_time or first > fitted[-1].end_time:
        raise ValueError(
            f"the dates do not overlap: {extent}, and the cases from {fitted[0]} to {fitted[-1]}."
        )
    missed = [
        f"{count} of the {len(periods)} {which}"
        for which, periods in (("fitted periods", fitted), ("periods ahead", ahead))
        if (count := np.sum((periods.start_time < first) | (periods.end_time.normalize() > last)))
    ]
    return f"{extent}. For {' and '.join(missed)}, each calendar month's mean is used." if missed else ""
