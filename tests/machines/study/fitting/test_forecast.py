import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

from machines import ContinuousMachine, Observed, fit, oapply, pfilter
from wiring import Diagram

DAYS = np.arange(0.0, 12)


def line(**params):
    return ContinuousMachine(
        states={"x": 0}, params={"a": 1, "b": 1} | params, dynamics=lambda u, x, p, t: [p.a * p.b]
    )


def test_a_straight_line_has_the_textbook_covariance_and_prediction_interval():
    data = pd.Series(5 + 2 * DAYS + np.random.default_rng(0).normal(0, 1, 12), DAYS)
    found = fit(line(), data, "x", {"a": (-50, 50), "x": (-99, 99)})
    best, covariance = optimize.curve_fit(lambda t, a, x: a * t + x, DAYS, data)
    assert found.covariance.to_numpy() == approx(covariance, 1e-4)
    later = np.array([[6.0, 1], [40, 1]])
    noise = np.sum((data - np.polyval(best, DAYS)) ** 2) / 10
    half = stats.t.ppf(0.975, 10) * np.sqrt(noise + np.diag(later @ covariance @ later.T))
    band = pickle.loads(cloudpickle.dumps(found)).forecast(later[:, 0])
    assert band["predicted"].to_numpy() == approx(later @ best)
    assert (band["high"] - band["low"]).to_numpy() == approx(2 * half, 0.12)


def test_the_burn_in_the_share_and_the_calendar_are_those_of_the_fit():
    months = pd.period_range("2020-01", periods=9, freq="M")
    edges = 40 + np.cumsum([0, *months.days_in_month])
    exact = pd.Series(0.2 * np.diff(1.5 * edges**2), months)
    found = fit(line(), exact[:6], "x", {"a": (0.1, 9)}, loss="poisson", burn_in=40, reporting=0.2)
    band = found.forecast(months[6:])
    assert band["predicted"].to_numpy() == approx(exact[6:].to_numpy(), 1e-5)
    # The doubt about the slope adds the variance μ²/Σy to that of the count.
    half = 1.96 * np.sqrt(exact[6:] + exact[6:] ** 2 / exact[:6].sum())
    assert (band["high"] - band["low"]).to_numpy() == approx(2 * half.to_numpy(), 0.08)
    with pytest.raises(ValueError, match="before the run does"):
        found.forecast(months - 12)


def test_a_band_stays_narrow_along_a_curved_ridge():
    data = pd.Series(2 * DAYS + np.random.default_rng(1).normal(0, 0.1, 12), DAYS)
    with pytest.warns(UserWarning, match="only their product"):
        found = fit(line(), [Observed(data, "x", noise=0.1)], free={"a": (-1, 4), "b": (-1, 4)})
    draws = found.sample()
    assert draws["a"].std() > 0.3
    band, half = found.forecast([100]), 1.96 * 0.1 * np.sqrt(1 + 100**2 / (DAYS @ DAYS))
    assert (band["high"] - band["low"]).item() == approx(2 * half, 0.25)
    assert np.isinf(found.covariance.loc["a", "a"])


def test_a_forecast_warns_that_it_ignores_a_change_to_an_estimated_parameter():
    model = line()
    found = fit(model, pd.Series(6 * DAYS, DAYS), "x", {"a": (0.1, 9)})
    for machine in (model, found.machine):
        with pytest.warns(UserWarning, match="a was estimated, so the forecast uses its estimate"):
            ignored = found.forecast([10], machine=machine.with_params({"a": 3}))
        assert ignored["predicted"].item() == approx(60)
        halved = found.forecast([10], machine=machine.with_params({"b": 0.5}))
        assert halved["predicted"].item() == approx(30)


def test_a_bare_series_in_place_of_observed_is_named_and_not_printed():
    with pytest.raises(TypeError, match=r"must be a list such as .*, not a Series\.$"):
        pfilter(line(), pd.Series(DAYS), dt=1)


def test_another_wiring_takes_the_fitted_and_the_fixed_values():
    def wired(**boxes):
        diagram = Diagram()
        for name in boxes:
            diagram.add_box(name)
        return oapply(diagram, boxes)

    found = fit(wired(one=line()), pd.Series(6 * DAYS, DAYS), "one.x", {"a": (0.1, 9)}, params={"one.b": 2})
    both = wired(one=line(), two=line(a=7))
    assert found.forecast([10], machine=both)["predicted"].item() == approx(60)
    assert found.forecast([10], "two.x", both).iloc[0].tolist() == approx([70, 70, 70])
    assert found.forecast([10], machine=wired(one=line(b=5)))["predicted"].item() == approx(150)
    assert found.forecast([10], machine=found.machine.with_params({"b": 1}))["predicted"].item() == approx(30)
    with pytest.raises(ValueError, match="cannot take the fitted value of a"):
        found.forecast([10], machine=ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [1]))
    with pytest.raises(TypeError, match="no dates"):
        found.forecast(["2020-01-01"])


def test_a_survey_is_forecast_for_its_trials():
    surveys = Observed(pd.Series([1e5, 2e5], [1.0, 2]), "x", "binomial", trials=1e6)
    band = fit(line(), [surveys], free={"a": (0.01, 0.4)}).forecast([3], trials=200)
    assert band.iloc[0].tolist() == approx([60, *stats.binom.interval(0.95, 200, 0.3)], abs=1)
