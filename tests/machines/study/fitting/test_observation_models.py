"""Fits with a user's loss, shared parameters, reporting delays, tables, and periods of other lengths."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats
from scipy.special import gammaln

from machines import ContinuousMachine, DiscreteMachine, Flow, Observed, discretize, fit, oapply
from wiring import Diagram

DAYS = np.arange(0.0, 30)
DECAY = ContinuousMachine(
    states={"x": 150, "z": 100},
    params={"k": 0.3, "size": 2, "rho": 0.5},
    flows=lambda u, x, p, t: {"out": Flow("x", None, p.k * u.x), "other": Flow("z", None, 2 * p.k * u.z)},
)
FREE = {"k": (0.001, 2), "x": (1, 1000)}
COUNTS = pd.Series(stats.nbinom.rvs(8, 8 / (8 + 200 * np.exp(-0.1 * DAYS)), random_state=1), DAYS)


def least(cost, guess):
    options = {"xatol": 1e-9, "fatol": 1e-10, "maxfev": 9999, "maxiter": 9999}
    best = optimize.minimize(lambda w: cost(*np.exp(w)), np.log(guess), method="Nelder-Mead", options=options)
    return np.exp(best.x), best.fun


def negative_binomial(y, mean, p):
    k = p.size
    return gammaln(k) + gammaln(y + 1) - gammaln(y + k) + k * np.log1p(mean / k) + y * np.log1p(k / mean)


@pytest.mark.slow
def test_a_users_negative_binomial_is_the_built_in_one():
    own = fit(DECAY, COUNTS, "x", {**FREE, "size": (0.1, 1000)}, loss=negative_binomial)
    built_in = fit(DECAY, [Observed(COUNTS, "x", "negative_binomial", noise=(0.1, 1000))], FREE)
    assert list(own.params.values()) == approx(list(built_in.params.values()), 1e-3)
    assert (own.loglik, own.aic, own.loss) == approx((built_in.loglik, built_in.aic, built_in.loss))
    assert own.intervals["k"] == approx(built_in.intervals["k"], 0.02)
    assert own.intervals["size"] == approx(built_in.intervals["noise.x"], 0.02)
    assert own.profile("size").attrs["interval"] == approx(
        built_in.profile("noise.x").attrs["interval"], 1e-3
    )
    assert own.forecast([0, 9, 40]).to_numpy() == approx(built_in.forecast([0, 9, 40]).to_numpy(), 0.08, 1)


def test_a_loss_with_a_kink_finds_the_median_and_its_standard_error():
    level = ContinuousMachine(states={"x": 1}, dynamics=lambda u, x, p, t: [0])
    data = pd.Series(stats.laplace.rvs(5, 2, 101, random_state=0), np.arange(101.0))
    found = fit(level, data, "x", {"x": (-50, 50)}, loss=lambda y, mean, p: abs(y - mean) / 2 + np.log(4))
    assert found.params["x"] == approx(data.median(), abs=1e-4)
    assert found.covariance.iloc[0, 0] == approx(4 / 101, 0.02)
    band = found.forecast([3]).iloc[0]
    assert [band["low"], band["high"]] == approx(stats.laplace.interval(0.95, data.median(), 2), abs=0.15)


def test_a_loss_that_is_no_density_gives_an_interval_for_the_mean_and_says_so():
    found = fit(DECAY, COUNTS, "x", FREE, loss=lambda y, mean, p: mean - y * np.log(mean))
    assert found.params == approx(fit(DECAY, COUNTS, "x", FREE, loss="poisson").params, 1e-4)
    with pytest.warns(UserWarning, match="low and high are for the mean"):
        band = found.forecast([0])
    assert band.iloc[0, 1:].tolist() == approx(found.intervals["x"], 0.02)


def test_a_loss_that_is_never_finite_is_placed():
    with pytest.raises(ValueError, match=r"not finite for x at 0\.0.*<lambda> loss"):
        fit(DECAY, COUNTS, "x", FREE, loss=lambda y, mean, p: np.log(-mean))


@pytest.mark.slow
def test_two_series_share_their_reporting_and_their_dispersion():
    means = 0.4 * 100 * np.exp(-0.2 * DAYS)
    second = pd.Series(stats.nbinom.rvs(8, 8 / (8 + means), random_state=2), DAYS)

    def cost(k, x, rho, size):
        means = rho * np.array([x * np.exp(-k * DAYS), 100 * np.exp(-2 * k * DAYS)])
        return -stats.nbinom.logpmf([COUNTS, second], size, size / (size + means)).sum()

    pairs = (COUNTS, "x"), (second, "z")
    series = [Observed(*pair, "negative_binomial", reporting="rho", noise="size") for pair in pairs]
    found = fit(DECAY, series, {**FREE, "rho": (0.01, 1), "size": (0.1, 1000)})
    best, lowest = least(cost, [0.1, 500, 0.4, 8])
    assert list(found.params.values()) == approx(best, 1e-3)
    assert (found.loglik, found.aic) == approx((-lowest, 8 + 2 * lowest))
    assert found.noise == approx({"x": best[3], "z": best[3]}, 1e-3)
    with pytest.raises(ValueError, match="rho is the reporting or the noise of a series"):
        fit(DECAY, series, {"rho": (0.1, 2)})


def test_a_shared_reporting_alone_is_fitted_and_a_fixed_one_follows_another_machine():
    exact = pd.Series(0.2 * 150 * np.exp(-0.3 * DAYS), DAYS)
    assert fit(DECAY, exact, "x", {"rho": (0, 1)}, reporting="rho").params == approx({"rho": 0.2})
    found = fit(DECAY, exact, "x", {"x": (1, 999)}, reporting="rho")
    better = found.machine.with_params({"rho": 1})
    assert found.forecast([0], machine=better)["predicted"].item() == approx(60)


def delayed_outflow(delay, time):
    """The total that has been reported by this time, if 200 members leave at the rate 0.1."""
    if isinstance(delay.dist, stats.rv_discrete):
        lags = np.arange(time + 1)
        return delay.pmf(lags) @ (200 * -np.expm1(-0.1 * (time - lags)))
    return integrate.quad(lambda s: 20 * np.exp(-0.1 * s) * delay.cdf(time - s), 0, time)[0]


@pytest.mark.parametrize("delay", [stats.gamma(4, scale=1.5), stats.gamma(0.5, scale=6), stats.poisson(4)])
def test_delayed_reports_are_the_convolution(delay):
    edges = np.arange(0, 71, 7)
    reported = 0.5 * np.diff([delayed_outflow(delay, time) for time in edges])
    weeks = pd.IntervalIndex.from_breaks(edges)
    found = fit(DECAY, [Observed(pd.Series(reported, weeks)[:7], "out", reporting=0.5, delay=delay)], FREE)
    assert found.params == approx({"k": 0.1, "x": 200}, 2e-4)
    assert found.forecast(weeks[7:])["predicted"].to_numpy() == approx(reported[7:], 1e-3)


def test_a_delayed_rate_at_single_times_is_the_convolution():
    rates = pd.Series(20 * 0.5 / 0.4 * (np.exp(-0.1 * DAYS) - np.exp(-0.5 * DAYS)), DAYS)
    found = fit(DECAY, [Observed(rates, "out", delay=stats.expon(scale=2))], FREE)
    assert found.params == approx({"k": 0.1, "x": 200}, 1e-4)


@pytest.mark.slow
def test_a_table_is_fitted_column_by_column_and_drawn_as_a_grid():
    rates = {"north": 0.05, "south": 0.1, "east": 0.2, "west": 0.3}
    diagram = Diagram()
    for name in rates:
        diagram.add_box(name)
    places = oapply(diagram, dict.fromkeys(rates, DECAY))
    table = pd.DataFrame({name: 150 * np.exp(-k * DAYS) for name, k in reversed(rates.items())}, DAYS)
    found = fit(places, table, "*.x", {f"{name}.k": (0.01, 1) for name in rates}, loss="poisson", starts=1)
    assert list(found.params.values()) == approx(list(rates.values()), 1e-5)
    panels = found.plot()
    assert [ax.get_title() for ax in panels] == list(found.data) == [f"{name}.x" for name in table]
    assert panels[0].get_gridspec().get_geometry() == (2, 2)
    plt.close(panels[0].figure)
    with pytest.raises(ValueError, match=r"'nord\.x'"):
        fit(places, table.rename(columns={"north": "nord"}), "*.x", {"north.k": (0.01, 1)})


STEADY = ContinuousMachine(
    states={"n": 0}, params={"a": 5}, flows=lambda u, x, p, t: {"new": Flow(None, "n", p.a)}
)
WEEKS = pd.IntervalIndex.from_breaks(7.0 * np.arange(157))


@pytest.mark.parametrize("weeks", [52, 2.5, 1 / 7])
@pytest.mark.parametrize("loss", ["negative_binomial", "least_squares"])
def test_the_noise_of_a_forecast_is_that_of_its_own_periods(loss, weeks):
    counts = pd.Series(stats.nbinom.rvs(5, 5 / 75, size=156, random_state=0), WEEKS)
    found = fit(STEADY, [Observed(counts, "new", loss, noise=5)], {"a": (1, 99)}, starts=1)
    band = found.forecast(pd.IntervalIndex.from_breaks([1092, 1092 + 7 * weeks])).iloc[0]
    mean = weeks * counts.mean()
    # The error of the estimated mean adds weeks/156 to the variance of independent weeks.
    variance = (mean + mean**2 / (5 * weeks) if loss == "negative_binomial" else 25 * weeks) * (
        1 + weeks / 156
    )
    law = stats.norm(mean, variance**0.5)
    if loss == "negative_binomial":
        law = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    assert band.tolist() == approx([mean, *law.interval(0.95)], abs=0.2 * variance**0.5)
    with pytest.warns(UserWarning, match="fitted to totals over periods, but this forecast is of values"):
        found.forecast([1100])


@pytest.mark.filterwarnings("ignore:the log-likelihood is far from quadratic")  # The wrong fit is a poor one.
def test_a_map_that_is_integrated_over_its_steps_is_warned_of():
    weekly = DiscreteMachine(
        states={"cases": 10},
        params={"r": 1},
        outputs=["seen", "daily"],
        dynamics=lambda u, x, p, t: [p.r * u.cases],
        readout=lambda u, x, p, t: {"seen": 0.99 * u.cases, "daily": u.cases / 7},
        step=7,
    )
    counts = pd.Series(10 * 1.2 ** np.arange(10), WEEKS[:10])
    for name in ("cases", "seen"):
        with pytest.warns(UserWarning, match=f"{name} was integrated over 7 days"):
            fit(weekly, counts, name, {"r": (0.5, 2)}, starts=1)
    assert fit(weekly, counts, "daily", {"r": (0.5, 2)}, starts=1).params == approx({"r": 1.2})
    by_time = counts.set_axis(WEEKS[:10].left)
    assert fit(weekly, by_time, "cases", {"r": (0.5, 2)}, starts=1).params == approx({"r": 1.2})
    euler = discretize(DECAY, 0.5)
    halves = pd.Series(150 * 0.95 ** np.arange(10) / 2, pd.IntervalIndex.from_breaks(np.arange(11) / 2))
    assert fit(euler, halves, "x", {"k": (0.01, 1)}, starts=1).params == approx({"k": 0.1})
