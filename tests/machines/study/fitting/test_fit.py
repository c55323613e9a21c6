import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import library
from library import environments, hosts, models, vectors
from machines import ContinuousMachine, DelayMachine, Series, fit, solve

DECAY = ContinuousMachine(
    states={"x": 50}, params={"k": 1, "idle": 1}, dynamics=lambda u, x, p, t: [-p.k * u.x]
)
DAYS = np.arange(0.0, 30)


def decayed(days=DAYS):
    return pd.Series(200 * np.exp(-0.1 * days), days)


def totals(edges):
    return -np.diff(2000 * np.exp(-0.01 * np.asarray(edges, dtype=float)))


def test_least_squares_agrees_with_curve_fit():
    data = decayed() + np.random.default_rng(0).normal(0, 3, 30)
    found = fit(DECAY, data, "x", {"k": (0.001, 2), "x": (1, 1000)})
    best, covariance = optimize.curve_fit(lambda t, k, x: x * np.exp(-k * t), DAYS, data, [0.1, 200])
    assert list(found.params.values()) == approx(best, 1e-5)
    assert found.loss == approx(np.sum((best[1] * np.exp(-best[0] * DAYS) - data) ** 2), 1e-6)
    low, high = found.intervals["k"]
    assert 0.99 < (high - low) / (2 * stats.t.ppf(0.975, 28) * covariance[0, 0] ** 0.5) < 1.4
    assert solve(found.machine, (0, 29))["x"][-1] == approx(best[1] * np.exp(-29 * best[0]), 1e-4)


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_a_loss_for_counts_is_minus_the_greatest_log_likelihood(loss):
    data = pd.Series(stats.nbinom.rvs(8, 8 / (8 + decayed()), random_state=1), DAYS)

    def minus_log_likelihood(logs):
        k, x, size = np.exp(logs)
        mean = x * np.exp(-k * DAYS)
        law = stats.poisson(mean) if loss == "poisson" else stats.nbinom(size, size / (size + mean))
        return -law.logpmf(data).sum()

    best = optimize.minimize(minus_log_likelihood, np.log([0.1, 200, 8]), method="Nelder-Mead", tol=1e-8)
    found = fit(DECAY, data, "x", {"k": (0.001, 2), "x": (1, 1000)}, loss=loss)
    assert found.loss == approx(best.fun, 1e-7)
    assert list(found.params.values()) == approx(np.exp(best.x[:2]), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["least_squares", "poisson", "negative_binomial"])
def test_intervals_cover_the_truth_about_95_times_in_100(loss):
    mean, covered = decayed(), []
    for seed in range(80):
        random = np.random.default_rng(seed)
        noisy = {
            "least_squares": random.normal(mean, 4),
            "poisson": random.poisson(mean),
            "negative_binomial": random.negative_binomial(15, 15 / (15 + mean)),
        }[loss]
        found = fit(DECAY, pd.Series(noisy, DAYS), "x", {"k": (0.01, 1), "x": (9, 999)}, loss=loss, starts=1)
        covered += [
            found.intervals[n][0] < true < found.intervals[n][1] for n, true in (("k", 0.1), ("x", 200))
        ]
    assert 0.9 <= np.mean(covered) < 0.995


def test_a_lag_is_recovered_from_noisy_data():
    model, truth = models.ross_macdonald_delay(), {"incubation": 13.0, "biting_rate": 0.42}
    days = np.arange(1.0, 120, 2)
    clean = solve(model, (0, 120), params=truth, t_eval=days)["Z"]
    data = pd.Series(clean + np.random.default_rng(0).normal(0, 5e-4, len(days)), days)
    found = fit(model, data, "Z", {"incubation": (3, 25), "biting_rate": (0.1, 1)})
    assert found.params == approx(truth, 0.05)
    assert all(found.intervals[name][0] < truth[name] < found.intervals[name][1] for name in truth)


def test_totals_are_over_real_calendar_months_from_the_start():
    months = pd.period_range("2020-01", periods=6, freq="M")
    data = pd.Series(totals(np.cumsum([7, 31, 29, 31, 30, 31, 30])), months)
    data.iloc[2] = np.nan
    found = fit(DECAY, data, "x", {"k": (0.001, 1), "x": (1, 99)}, start="2019-12-25")
    assert found.params == approx({"k": 0.01, "x": 20}, 1e-6)
    assert found.predicted.to_numpy() == approx(data.dropna().to_numpy(), 1e-6)


def test_a_burn_in_comes_before_day_zero_and_a_share_is_reported():
    edges = np.array([0, 10, 15, 60, 100])
    data = pd.Series(0.1 * totals(edges + 40), pd.IntervalIndex.from_breaks(edges))
    found = fit(DECAY, data, "x", {"k": (0.001, 1)}, burn_in=40, reporting=(0.001, 1))
    assert found.params == approx({"k": 0.01, "reporting": 0.1 * 20 / 50}, 1e-6)
    assert fit(DECAY, data, "x", {"k": (0.001, 1)}, burn_in=40, reporting=0.04).params == approx({"k": 0.01})


@pytest.mark.slow
def test_day_zero_is_that_of_the_weather():
    dates = pd.date_range("2019-06-10", "2021-12-31")
    wave = np.sin(np.arange(len(dates)) / 58)
    table = pd.DataFrame({"temperature": 25 + 5 * wave, "rainfall": 3.0}, dates)
    environment = environments.thermal(environments.observed(table))
    model = library.assemble(host=hosts.sis(recovery=0.03), vector=vectors.si(), environment=environment)
    months = pd.period_range("2020-01", "2021-11", freq="M")
    edges = np.array([(month.start_time - dates[0]).days for month in (*months, months[-1] + 1)])
    fine = solve(model, (0, edges[-1]), t_eval=np.arange(0.05, edges[-1], 0.1))["host.incidence"]
    data = pd.Series(np.add.reduceat(fine, 10 * edges[:-1]) / 10, months)
    assert fit(model, data, "host.incidence", {"recovery": (0.01, 0.1)}, starts=2).params == approx(
        {"recovery": 0.03}, 1e-4
    )
    with pytest.raises(ValueError, match=r"2020-01-01.*2019-06-10"):
        fit(model, data, "host.incidence", {"recovery": (0.01, 0.1)}, start="2020-01-01")
    with pytest.raises(ValueError, match="2019-06-10"):
        fit(model, data, "host.incidence", {"recovery": (0.01, 0.1)}, burn_in=30)


def test_only_the_product_of_m_and_b_is_determined():
    model, days = models.ross_macdonald(), np.arange(10.0, 700, 20)
    data = pd.Series(solve(model, (0, 700), t_eval=days)["host.I"], days)
    data += np.random.default_rng(0).normal(0, 0.002, len(days))
    free = {"vector.population": (0.05, 5), "susceptibility": (0.05, 1), "recovery": (0.001, 0.1)}
    with pytest.warns(UserWarning, match=r"vector.population and susceptibility apart: only their product"):
        found = fit(model, data, "host.I", free)
    assert found.params["vector.population"] * found.params["susceptibility"] == approx(0.275, 0.05)
    assert found.intervals["susceptibility"] == (0.05, 1)


def test_a_value_on_a_bound_and_one_that_does_nothing_are_named():
    with pytest.warns(UserWarning, match=r"(?s)nothing of idle.*k ends on its lower bound, 0\.2"):
        fit(DECAY, decayed(), "x", {"k": (0.2, 2), "idle": (0, 1), "x": (1, 999)})


def test_runs_that_blow_up_do_not_end_the_search():
    machine = ContinuousMachine(states={"x": 1}, params={"k": 5}, dynamics=lambda u, x, p, t: [p.k * u.x**2])
    assert fit(machine, pd.Series(1 / (1 - 0.03 * DAYS), DAYS), "x", {"k": (0, 1)}).params == approx(
        {"k": 0.03}
    )


def test_the_same_seed_gives_the_same_fit_and_it_can_be_drawn():
    data = decayed() + np.sin(DAYS)
    first, second = (fit(DECAY, data, "x", {"k": (0.01, 2), "x": (1, 999)}, seed=3) for _ in range(2))
    assert first.params == second.params
    ax = first.plot()
    points, line = ax.get_lines()
    assert points.get_ydata() == approx(data.to_numpy())
    assert line.get_ydata() == approx(decayed().to_numpy(), 0.02)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": decayed().to_frame()}, "Choose one of its columns"),
        ({"data": decayed() * np.nan}, "0 observations"),
        ({"data": decayed().iloc[:0]}, "0 observations"),
        ({"data": pd.Series([1, 2], ["a", "b"])}, "index of the data"),
        ({"data": decayed(DAYS - 5)}, "day -5, before the run"),
        ({"data": -decayed(), "loss": "poisson"}, "for counts"),
        ({"observe": "y"}, "no state or output 'y'"),
        ({"free": {"kk": (0, 1)}}, "'kk'.*k"),
        ({"free": {"k": (1, 0)}}, "range of k"),
        ({"free": {}}, "at least one"),
        ({"loss": "l2"}, "least_squares"),
        ({"reporting": 80}, "at most 1"),
        ({"burn_in": -1}, "burn_in"),
    ],
)
def test_bad_input_is_refused_with_the_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(DECAY, **{"data": decayed(), "observe": "x", "free": {"k": (0, 1)}, **change})


def test_an_index_of_objects_or_categories_counts_as_its_labels_do():
    dates = pd.date_range("2020-01-01", periods=30)
    for index in (dates.date, pd.Index(DAYS, dtype=object)):
        assert fit(DECAY, decayed().set_axis(index), "x", {"k": (0, 2), "x": (1, 999)}).params["k"] == approx(
            0.1
        )
    bins = pd.CategoricalIndex(pd.cut(DAYS[1:], DAYS))
    assert fit(DECAY, pd.Series(totals(DAYS), bins), "x", {"k": (0, 2), "x": (1, 99)}).params["k"] == approx(
        0.01
    )


def test_tiny_states_are_fitted_as_well_as_large_ones():
    found = fit(DECAY.with_states({"x": 2e-10}), 1e-12 * decayed(), "x", {"k": (0.01, 2)})
    assert found.params["k"] == approx(0.1)


def test_a_range_from_zero_may_be_far_wider_than_the_value():
    epidemic = ContinuousMachine(
        states={"S": 1e6, "I": 10},
        params={"b": 1e-7, "g": 0.2},
        dynamics=lambda u, x, p, t: [-p.b * u.S * u.I, p.b * u.S * u.I - p.g * u.I],
    )
    truth, days = {"b": 4e-7, "g": 0.1}, 3 * DAYS
    data = pd.Series(solve(epidemic, (0, 90), params=truth, t_eval=days, rtol=1e-9)["I"], days)
    assert fit(epidemic, data, "I", {"b": (0, 1e-3), "g": (0, 1)}).params == approx(truth, 1e-5)


@pytest.mark.slow
def test_a_search_that_failing_runs_hold_back_says_so():
    rain = Series([-3, 40], [-3, 40], name="rain")
    lagged = DelayMachine(states={"x": 0}, params={"n": 1}, dynamics=lambda u, x, h, p, t: [rain(t - p.n)])
    with pytest.warns(UserWarning, match="values of n at which the run fails.*rain") as told:
        found = fit(lagged, pd.Series(DAYS**2 / 2 - 5 * DAYS, DAYS), "x", {"n": (1, 10)})
    assert "say nothing" not in str(told[0].message)
    assert (found.params["n"], found.intervals["n"]) == (approx(3, 1e-3), (1, 10))


@pytest.mark.parametrize("length", [6, 7])
def test_intervals_closed_at_both_dates_cover_each_day_once(length):
    first = pd.date_range("2021-05-01", periods=6, freq="7D")
    weeks = pd.IntervalIndex.from_arrays(first, first + pd.Timedelta(days=length), closed="both")
    found = fit(DECAY, pd.Series(totals(7 * np.arange(7)), weeks), "x", {"k": (0.001, 2), "x": (1, 1000)})
    assert found.params == approx({"k": 0.01, "x": 20}, 1e-5)
