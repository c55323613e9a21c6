"""The baselines and the scores, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from library import fit_district
from library.districts.backtest import origins_of, scores
from library.districts.baselines import baseline_forecasts
from library.districts.predictive import QUANTILE_LEVELS
from library.districts.report import verdict

SEASON = np.array([40, 25, 20, 20, 25, 45, 110, 240, 310, 250, 150, 75.0])
NEXT_YEAR = pd.period_range("2023-01", periods=12, freq="M")


def years(*levels):
    counts = np.outer(levels, SEASON).ravel()
    return pd.Series(counts, pd.period_range("2020-01", periods=len(counts), freq="M"))


def test_the_three_baselines():
    counts = years(1, 2, 6)
    counts.iloc[-1] = 9 * SEASON[-1]
    means = SEASON * np.r_[[3] * 11, 4]
    found = baseline_forecasts(counts, NEXT_YEAR)
    assert found["monthly_means"]["predicted"].to_numpy() == approx(means)
    assert found["scaled_means"]["predicted"].to_numpy() == approx(means * counts[-12:].sum() / means.sum())
    assert found["last_count"]["predicted"].to_numpy() == approx(means * 9 / 4)


def test_a_baseline_that_was_never_wrong_has_no_spread_and_gaps_and_zeros_do_not_stop_it():
    counts = years(1, 1, 1).mask(lambda counts: counts == 75, 0)
    counts.iloc[[14, 33]] = np.nan
    for forecast in baseline_forecasts(counts, NEXT_YEAR).values():
        assert forecast.to_numpy() == approx(np.tile(np.r_[SEASON[:11], 0], (24, 1)).T)


@pytest.mark.parametrize("count", [3, 52, 400])
def test_the_weighted_interval_score_is_that_of_bracher_and_others(count):
    quantiles = {level: 100 * level**2 for level in QUANTILE_LEVELS}
    total = abs(count - quantiles[0.5]) / 2
    for lower, upper in zip(QUANTILE_LEVELS[:11], QUANTILE_LEVELS[:11:-1], strict=True):
        alpha = 2 * lower
        miss = max(quantiles[lower] - count, 0, count - quantiles[upper])
        total += alpha / 2 * (quantiles[upper] - quantiles[lower] + 2 / alpha * miss)
    forecast = pd.DataFrame(quantiles | {"predicted": 30}, NEXT_YEAR)
    expected = {"counts": 1, "mae": abs(count - 30), "wis": total / 11.5, "coverage": int(count < 95)}
    assert scores(forecast, pd.Series([count], NEXT_YEAR[:1])) == approx(expected)


@pytest.mark.parametrize("asked", [2, [2022, "2021-12-05"], ["2021", "2022-12", "2022"]])
def test_origins_are_counted_back_or_dated(asked):
    assert list(map(str, origins_of(asked, years(1, 1, 1, 1), 12))) == ["2021-12", "2022-12"]


def test_beating_only_the_monthly_means_is_no_win():
    errors = pd.Series({"model": 50, "monthly_means": 90, "scaled_means": 10, "last_count": 20})
    assert "added nothing to the monthly means scaled to the last year" in verdict(errors)
    assert "luck" in verdict(errors.replace(50, 9.9))
    assert "beat" in verdict(errors.replace(50, 5)) and "luck" not in verdict(errors.replace(50, 5))


@pytest.mark.parametrize(
    ("backtest", "message"),
    [
        (3, "too little data before the origin 2020-12: 12 counts"),
        (["2010"], "too little data before the origin 2010-12: 0 counts"),
        (2023, "no count in the 12 periods after the origin 2023-12"),
        (0, "at least 1"),
        (["soon"], "must be a date"),
    ],
)
def test_an_origin_that_cannot_be_tested_is_refused(backtest, message):
    with pytest.raises(ValueError, match=message):
        fit_district(years(1, 1, 1, 1), population=1e5, backtest=backtest)


@pytest.mark.slow
def test_a_backtest_scores_the_forecast_that_could_have_been_made_at_the_time():
    cases = years(1, 1.3, 2)
    rain = np.random.default_rng(0).uniform(0, 9, 36)
    weather = pd.DataFrame({"rainfall": rain}, cases.index.to_timestamp())
    with pytest.warns(UserWarning, match="each calendar month's mean"):
        found = fit_district(cases, weather, population=1e5, backtest=1)
        then = fit_district(cases[:24], weather[:24], population=1e5, test=False)
    row = found.backtest.loc[cases.index[23]]
    assert row.loc["model", "mae"] == approx(abs(then.table["predicted"] - cases)[24:36].mean())
    assert row.loc["monthly_means", "mae"] == approx(0.85 * SEASON.mean())
    assert row.loc["scaled_means", "mae"] == approx(0.7 * SEASON.mean())
    assert "weighted interval score" in str(found) and "carriers" not in str(found)
