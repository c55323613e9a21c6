"""Three forecasts that need no model. A model is worth running only if it beats the best of them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from library.districts.counts import periods_a_year
from library.districts.predictive import QUANTILE_LEVELS
from library.signatures import Array

# The name of each baseline in a table, and in a sentence.
BASELINES = {
    "monthly_means": "the monthly means",
    "scaled_means": "the monthly means scaled to the last year",
    "last_count": "the last count times the seasonal ratio",
}
# A baseline's interval comes from its errors at no more than this many earlier origins.
_MOST_ORIGINS = 100


def baseline_forecasts(counts: pd.Series, periods: pd.PeriodIndex) -> dict[str, pd.DataFrame]:
    """For each baseline, `predicted` and a column for each quantile, in the periods that follow the counts.

    The quantiles take log(1 + count) to be normal, with the error that the baseline had as far ahead when it
    was tried within the counts.
    """
    values = counts.to_numpy()
    months = _calendar_months(pd.PeriodIndex(counts.index).append(periods))
    a_year = periods_a_year(counts)
    predictions = _predictions(values, months, a_year)
    spreads = _past_errors(values, months, a_year, len(periods))
    forecasts = {}
    for name, predicted, spread in zip(BASELINES, predictions, spreads, strict=True):
        logs = np.log1p(predicted)[:, None] + np.outer(spread, special.ndtri(QUANTILE_LEVELS))
        forecasts[name] = pd.DataFrame(np.maximum(np.expm1(logs), 0), periods, list(QUANTILE_LEVELS))
        forecasts[name]["predicted"] = predicted
    return forecasts


def monthly_means(counts: pd.Series, periods: pd.PeriodIndex) -> pd.Series:
    """For each period, the mean count of those whose middles lie in the same calendar month."""
    means = _mean_of_each_month(counts.to_numpy(), _calendar_months(pd.PeriodIndex(counts.index)))
    return pd.Series(means[_calendar_months(periods)], periods)


def _calendar_months(periods: pd.PeriodIndex) -> NDArray[np.intp]:
    """The month of each period's middle, from 0 to 11."""
    middles = periods.start_time + (periods.end_time - periods.start_time) / 2
    return np.asarray(middles.month - 1)


def _mean_of_each_month(counts: Array, months: NDArray[np.intp]) -> Array:
    """Twelve means. A month without a count gets the mean of all."""
    is_seen = ~np.isnan(counts)
    totals = np.bincount(months[is_seen], counts[is_seen], minlength=12)
    sizes = np.bincount(months[is_seen], minlength=12)
    return np.where(sizes > 0, totals / np.maximum(sizes, 1), counts[is_seen].mean())


def _predictions(counts: Array, months: NDArray[np.intp], a_year: int) -> Array:
    """A row for each baseline. `months` are those of the counts, and then those of the periods to predict."""
    usual = _mean_of_each_month(counts, months[: len(counts)])[months]
    seen = np.flatnonzero(~np.isnan(counts))
    last_year = seen[seen > seen[-1] - a_year]

    def level(positions: NDArray[np.intp]) -> float:
        """The counts at these positions, as a multiple of what is usual there."""
        return float(counts[positions].sum() / usual[positions].sum()) if usual[positions].any() else 1.0

    return np.outer([1, level(last_year), level(seen[-1:])], usual[len(counts) :])


def _past_errors(counts: Array, months: NDArray[np.intp], a_year: int, horizon: int) -> Array:
    """For each baseline and each number of periods ahead, the root mean square error in log(1 + count)."""
    origins = np.unique(np.linspace(min(a_year, len(counts) - 1), len(counts) - 1, _MOST_ORIGINS).astype(int))
    squares = np.zeros((len(BASELINES), horizon))
    sizes = np.zeros(horizon)
    for origin in origins:
        later = counts[origin : origin + horizon]
        predicted = _predictions(counts[:origin], months[: origin + len(later)], a_year)
        squares[:, : len(later)] += np.nan_to_num(np.log1p(predicted) - np.log1p(later)) ** 2
        sizes[: len(later)] += ~np.isnan(later)
    # Further ahead than could be tried, or where few trials were lucky, the error stays as large as it was.
    return np.sqrt(np.maximum.accumulate(squares / np.maximum(sizes, 1), axis=1))
