"""The log-likelihood, AIC, profiles and derived quantities of a fit, against SciPy and exact answers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

from machines import ContinuousMachine, Fit, Observed, fit

DAYS = np.arange(0.0, 12)
LINE = ContinuousMachine(states={"x": 0}, params={"a": 1, "b": 1}, dynamics=lambda u, x, p, t: [p.a * p.b])
ROUGH = pd.Series(5 + 2 * DAYS + np.random.default_rng(0).normal(0, 1, 12), DAYS)
HALF_CHI_SQUARE = stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def regression():
    return fit(LINE, ROUGH, "x", {"a": (-50, 50), "x": (-99, 99)})


def test_a_regression_has_the_normal_log_likelihood_and_its_noise_counts_in_the_aic(regression):
    errors = ROUGH - np.polyval(np.polyfit(DAYS, ROUGH, 1), DAYS)
    assert regression.loglik == approx(stats.norm.logpdf(errors, 0, errors.std(ddof=0)).sum())
    assert regression.aic == approx(6 - 2 * regression.loglik)


def test_a_prior_is_not_in_the_log_likelihood():
    found = fit(LINE, [Observed(ROUGH.round(), "x", "poisson")], free={"a": stats.norm(1, 0.1), "x": (1, 99)})
    assert found.loglik == approx(stats.poisson.logpmf(ROUGH.round(), found.predicted).sum())
    assert found.aic == approx(4 - 2 * found.loglik)


def test_the_profile_of_a_slope_is_the_textbook_one(regression):
    line = stats.linregress(DAYS, ROUGH)
    profile = regression.profile("a")
    t = (profile.index - line.slope) / line.stderr
    assert profile.to_numpy() == approx(regression.loglik - 6 * np.log1p(t**2 / 10), abs=1e-5)
    half = line.stderr * np.sqrt(10 * np.expm1(HALF_CHI_SQUARE / 6))
    assert profile.attrs["interval"] == approx((line.slope - half, line.slope + half), 1e-5)
    assert profile.index.is_monotonic_increasing and len(profile) > 12


def test_a_noise_has_a_profile(regression):
    def fall(ratio):
        return 12 * np.log(ratio) + 6 / ratio**2 - 6 - HALF_CHI_SQUARE

    ends = regression.noise["x"] * np.array([optimize.brentq(fall, 0.1, 1), optimize.brentq(fall, 1, 9)])
    assert regression.profile("noise.x").attrs["interval"] == approx(ends, 1e-4)
    with pytest.raises(ValueError, match="'b' was not fitted"):
        regression.profile("b")


def test_a_flat_profile_ends_with_the_range_or_where_the_partner_meets_its_bound():
    with pytest.warns(UserWarning, match="only their product"):
        found = fit(LINE, [Observed(2 * pd.Series(DAYS, DAYS), "x", noise=1)], {"a": (0.1, 9), "b": (0.1, 4)})
    least_product = 2 - stats.norm.ppf(0.975) / np.sqrt(DAYS @ DAYS)
    assert found.profile("a").attrs["interval"] == approx((least_product / 4, 9), 1e-4)


def test_the_only_unknown_has_a_profile_that_may_end_on_its_bound():
    level = ContinuousMachine(states={"x": 1}, dynamics=lambda u, x, p, t: [0])
    with pytest.warns(UserWarning, match="lower bound"):
        found = fit(level, pd.Series(0.0, DAYS), "x", {"x": (0, 9)}, loss="poisson")
    assert found.profile("x").attrs["interval"] == approx((0, HALF_CHI_SQUARE / 12), abs=1e-4)


@pytest.mark.slow
def test_a_curvature_that_misleads_points_to_the_profile():
    def seir(u, x, p, t):
        infections = p.beta * u.S * u.I / 763
        return [-infections, infections - p.sigma * u.E, p.sigma * u.E - p.gamma * u.I]

    school = ContinuousMachine(
        states={"S": 762, "E": 0, "I": 1}, params={"beta": 2, "sigma": 2, "gamma": 0.5}, dynamics=seir
    )
    in_bed = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], range(1, 15))
    free = {"sigma": (0.1, 20), "gamma": (0.05, 5)}
    with pytest.warns(UserWarning, match=r'beta, sigma, so the curvature.*profile\("beta"\)'):
        found = fit(school, in_bed, "I", {"beta": (0.5, 10), **free}, loss="negative_binomial")
    for end in found.profile("beta").attrs["interval"]:
        assert found.intervals["beta"][0] < end < found.intervals["beta"][1]
        held = fit(school, in_bed, "I", free, params={"beta": end}, loss="negative_binomial")
        assert found.loglik - held.loglik == approx(HALF_CHI_SQUARE, abs=2e-3)


def test_a_derived_quantity_follows_the_samples(regression):
    samples = regression.sample()
    derived = regression.derived(lambda machine: machine.params["a"] * DAYS[:2] + machine.initial_state())
    assert derived == approx(np.column_stack([samples["x"], samples["x"] + samples["a"]]))
    with pytest.raises(TypeError, match="a function of the machine"):
        regression.derived("r0")
    with pytest.raises(ValueError, match="must give numbers"):
        regression.derived(lambda machine: machine.params)


def test_a_fit_can_be_constructed_from_its_values_printed_and_drawn():
    predicted = (ROUGH + 1).rename("x")
    made = Fit({"a": 2.0}, {"a": (1.0, 3.0)}, LINE, 4.5, ROUGH, predicted, None)
    assert repr(made) == "<Fit with loss 4.5: a = 2 (1 to 3)>"
    assert "Fit of x to 12 observations" in made._repr_html_()
    ax = made.plot()
    assert (ax.get_ylabel(), ax.get_lines()[1].get_ydata()) == ("x", approx(predicted.to_numpy()))
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="constructed from its values"):
        made.forecast([1])
