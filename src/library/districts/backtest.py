"""Forecasts from past origins: which origins, and how the forecasts are scored."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from library.districts import counts
from library.districts.counts import When
from library.districts.predictive import QUANTILE_LEVELS

# How many origins there are, or the last date that is fitted at each.
Origins: TypeAlias = When | Iterable[When]

# A whole number from here on is a year, and not a number of origins.
_FIRST_YEAR = 1000


def origins_of(backtest: Origins, fitted: pd.Series, horizon: int) -> list[pd.Period]:
    """The last period that is fitted at each origin, the earliest first.

    A number of origins are `horizon` periods apart, so that their forecasts cover the latest counts once.
    """
    last = fitted.index[-1]
    if isinstance(backtest, int | np.integer) and backtest < _FIRST_YEAR:
        if backtest < 1:
            raise ValueError(f"backtest must be a number of origins, at least 1, or dates, not {backtest}.")
        return [last - horizon * back for back in range(int(backtest), 0, -1)]
    dates = list(backtest) if isinstance(backtest, Iterable) and not isinstance(backtest, str) else [backtest]
    if not dates:
        raise ValueError("backtest must be a number of origins, or dates, but it is empty.")
    ends = [counts.period_meant("an origin of the backtest", date, last).end_time for date in dates]
    return sorted({end.to_period(last.freq) for end in ends})


def why_untestable(all_counts: pd.Series, origin: pd.Period, horizon: int) -> str:
    """Why no forecast from this origin can be made and scored, or "" if one can."""
    before = all_counts.loc[:origin]
    if not counts.is_enough(before):
        lack = f"{before.count()} counts" if before.any() or not before.count() else "no case"
        return (
            f"too little data before the origin {origin}: {lack}. A season needs at least "
            f"{counts.LEAST_COUNTS}, over at least {counts.LEAST_DAYS // 30} months. "
            "Give fewer or later origins."
        )
    if not all_counts.loc[origin + 1 : origin + horizon].count():
        return (
            f"there is no count in the {horizon} periods after the origin {origin}. Give an earlier origin."
        )
    return ""


def scores(forecast: pd.DataFrame, observed: pd.Series) -> dict[str, float]:
    """The means of the absolute error, the weighted interval score, and the coverage of the 95% interval.

    The weighted interval score is that of Bracher, Ray, Gneiting and Reich, "Evaluating epidemic forecasts in
    an interval format". With its usual weights, it is twice the mean pinball loss of the quantiles.

    Args:
        forecast: `predicted`, and a column for each of the `QUANTILE_LEVELS`, by period.
        observed: The counts. Periods without one are left out.
    """
    observed = observed.reindex(forecast.index).dropna()
    forecast = forecast.loc[observed.index]
    levels = np.array(QUANTILE_LEVELS)
    errors = observed.to_numpy()[:, None] - forecast[list(QUANTILE_LEVELS)].to_numpy()
    pinball = np.maximum(levels * errors, (levels - 1) * errors)
    return {
        "counts": len(observed),
        "mae": abs(forecast["predicted"] - observed).mean(),
        "wis": 2 * pinball.mean(),
        "coverage": observed.between(forecast[0.025], forecast[0.975]).mean(),
    }


def mean_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Each method's scores over all the rows of a backtest, in which every count weighs the same."""
    weighted = table.drop(columns="counts").mul(table["counts"], axis=0)
    totals = weighted.groupby(level="method", sort=False).sum()
    return totals.div(table["counts"].groupby(level="method", sort=False).sum(), axis=0)
