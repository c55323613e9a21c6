"""Several series, more losses, priors, and the clock, against optima that SciPy finds from the formulas."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

from machines import ContinuousMachine, Event, Flow, Observed, Parameter, fit, solve

DECAY = ContinuousMachine(
    states={"x": 200},
    params={"k": Parameter(1, bounds=(0, None)), "idle": 1},
    outputs=["share"],
    dynamics=lambda u, x, p, t: [-p.k * u.x],
    readout=lambda u, x, p, t: {"share": u.x / 1000},
)
DAYS = np.arange(0.0, 30)
CURVE = pd.Series(200 * np.exp(-0.1 * DAYS), DAYS)
FREE = {"k": (0.001, 2), "x": (1, 1000)}


def least(cost, guess):
    options = {"xatol": 1e-9, "fatol": 1e-10, "maxfev": 9999, "maxiter": 9999}
    best = optimize.minimize(lambda w: cost(*np.exp(w)), np.log(guess), method="Nelder-Mead", options=options)
    return np.exp(best.x), best.fun


@pytest.mark.slow
def test_counts_and_surveys_together():
    random, edges = np.random.default_rng(0), np.arange(0, 31, 2.0)
    totals = 0.3 * -np.diff(2000 * np.exp(-0.1 * edges))
    cases = pd.Series(random.negative_binomial(9, 9 / (9 + totals)), pd.IntervalIndex.from_breaks(edges))
    tested, when = np.array([400, 250, 900]), np.array([1.0, 11, 21])
    positive = pd.Series(random.binomial(tested, 0.2 * np.exp(-0.1 * when)), when)

    def cost(k, x, share, size):
        mean = share * -np.diff(x / k * np.exp(-k * edges))
        of_cases = stats.nbinom.logpmf(cases, size, size / (size + mean))
        return -of_cases.sum() - stats.binom.logpmf(positive, tested, x / 1000 * np.exp(-k * when)).sum()

    series = [
        Observed(cases, "x", "negative_binomial", reporting=(0.01, 1), noise=(0.1, 1000)),
        Observed(positive, "share", "binomial", trials=tested),
    ]
    found, (best, lowest) = fit(DECAY, series, free=FREE), least(cost, [0.1, 200, 0.3, 9])
    assert found.params == approx(dict(zip(["k", "x", "reporting", "noise.x"], best, strict=True)), 1e-3)
    assert found.loss == approx(lowest, 1e-7)
    assert found.predicted["share"].to_numpy() == approx(
        tested * best[1] / 1000 * np.exp(-best[0] * when), 1e-3
    )
    assert list(found.covariance) == list(found.params)
    assert [ax.get_ylabel() for ax in found.plot()] == ["x (total in each period)", "share (share positive)"]


def test_each_series_gets_its_own_noise():
    random = np.random.default_rng(1)
    exact, rough = CURVE * random.lognormal(0, 0.2, 30), CURVE / 1000 + random.normal(0, 0.004, 30)

    def cost(k, x, first, second):
        mean = x * np.exp(-k * DAYS)
        of_x = stats.lognorm.logpdf(exact, first, scale=mean)
        return -of_x.sum() - stats.norm.logpdf(rough, mean / 1000, second).sum()

    found = fit(DECAY, [Observed(exact, "x", "lognormal"), Observed(rough, "share")], free=FREE)
    best, lowest = least(cost, [0.1, 200, 0.2, 0.004])
    assert [*found.params.values(), *found.noise.values()] == approx(best, 1e-3)
    assert found.loss == approx(lowest, 1e-6)


def test_a_survey_over_a_period_sees_the_mean():
    years = pd.IntervalIndex.from_breaks([0, 10, 20])
    positive = pd.Series(1e6 * -np.diff(0.2 * np.exp(-0.1 * np.array([0, 10, 20]))), years)
    found = fit(DECAY, [Observed(positive, "share", "binomial", trials=1e6)], free=FREE)
    assert found.params == approx({"k": 0.1, "x": 200}, 1e-5)


def test_a_normal_prior_gives_the_conjugate_answer_and_holds_what_the_data_do_not():
    data, shape = CURVE + np.random.default_rng(2).normal(0, 20, 30), np.exp(-0.1 * DAYS)
    free = {"x": stats.norm(150, 10), "idle": stats.lognorm(0.5, scale=3)}
    found = fit(DECAY, [Observed(data, "x", noise=20)], free=free, params={"k": 0.1})
    precision = shape @ shape / 20**2 + 1 / 10**2
    assert found.params == approx({"x": (shape @ data / 20**2 + 150 / 10**2) / precision, "idle": 3}, 1e-4)
    assert found.covariance.loc["x", "x"] == approx(1 / precision, 1e-4)
    assert found.intervals["idle"] == approx(free["idle"].interval(0.95), 1e-3)


def test_a_series_that_is_fitted_exactly_is_named():
    series = [Observed(CURVE + np.sin(DAYS), "x"), Observed(pd.Series([0.1], [7.0]), "share")]
    with pytest.warns(UserWarning, match="share has too few observations to show its own noise"):
        fit(DECAY, series, free=FREE)


def test_years_as_numbers_need_a_start():
    data = pd.Series(200 * np.exp(-0.5 * np.arange(21)), np.arange(1990, 2011))
    assert fit(DECAY, data, "x", {"k": (0.001, 2)}, start=1990).params == approx({"k": 0.5})
    with pytest.warns(UserWarning) as told:
        fit(DECAY, data, "x", {"k": (0.0001, 2)}, starts=1)
    assert "give start=1990" in str(told[0].message)
    with pytest.raises(TypeError, match="the data have dates"):
        fit(DECAY, data.set_axis(pd.period_range("1990", periods=21, freq="Y")), "x", FREE, start=1990)


@pytest.mark.parametrize("people", [1e6, 1.4e9])
@pytest.mark.parametrize("more", [{}, {"g": (0, 2)}])
def test_a_range_from_zero_is_searched_through_all_its_decades(people, more):
    epidemic = ContinuousMachine(
        states={"S": people, "I": 10},
        params={"b": 0.001, "g": 0.2},
        dynamics=lambda u, x, p, t: [-p.b * u.S * u.I, p.b * u.S * u.I - p.g * u.I],
    )
    truth, days = 0.62 / people, 3 * DAYS
    data = pd.Series(solve(epidemic, (0, 90), params={"b": truth}, t_eval=days, rtol=1e-10)["I"], days)
    found = fit(epidemic, data, "I", {"b": (0, 0.1), **more}, starts=2)
    assert found.params["b"] == approx(truth, rel=1e-5, abs=0)


def test_an_array_in_free_is_warned_of_with_the_spelling_that_works():
    pair = ContinuousMachine(
        states={"x": [1, 2]}, params={"k": [1, 1]}, dynamics=lambda u, x, p, t: [-p.k * u.x]
    )
    data = pd.Series(np.exp(-0.1 * DAYS) + 2 * np.exp(-0.9 * DAYS), DAYS)
    with pytest.warns(UserWarning, match=r'k is an array.*\{f"k\[\{i\}\]": \.\.\. for i in range\(2\)\}'):
        fit(pair, data, "x", {"k": (0.01, 2)})
    each = fit(pair, data, "x", {f"k[{i}]": (0.01, 2) for i in range(2)})
    assert each.params == approx({"k[0]": 0.1, "k[1]": 0.9}, 1e-5)


@pytest.mark.slow
def test_a_fixed_wait_and_the_day_of_an_event_are_found_from_totals_of_a_flow():
    machine = ContinuousMachine(
        states={"E": 20, "I": 0},
        params={"wait": 7, "day": 11},
        flows=lambda u, x, p, t: {
            "in": Flow(None, "E", 1 + np.sin(t / 3)),
            "died": Flow("E", None, 0.1 * u.E),
            "onset": Flow("E", "I", after=p.wait),
        },
        events=[Event(at=lambda p: p.day, effect=lambda u, x, p, t: {"E": u.E / 2})],
    )
    truth, edges = {"wait": 6.4, "day": 10.3}, np.arange(0, 31, 2.0)
    run = solve(machine, (0, 30), {"E": 30}, truth, t_eval=edges, rtol=1e-9)
    data = pd.Series(np.diff(run.total("onset")), pd.IntervalIndex.from_breaks(edges))
    found = fit(machine, data, "onset", {"wait": (6, 12), "day": (5, 15), "E": (1, 99)}, starts=1)
    assert found.params == approx({**truth, "E": 30}, 1e-4)


def test_a_function_that_stays_in_python_is_fitted_by_differences():
    opaque = ContinuousMachine(
        states={"x": 200}, params={"k": 1}, dynamics=lambda u, x, p, t: [-p.k * float(u.x)]
    )
    with pytest.warns(UserWarning):
        assert fit(opaque, CURVE, "x", {"k": (0.01, 2)}, starts=1).params == approx({"k": 0.1}, 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "lognormal", "data": CURVE * (DAYS != 4)}, r"above zero, but the data of x at 4\.0 is 0"),
        ({"loss": "binomial", "trials": 150}, r"at 0\.0 is 200, of 150 trials"),
        ({"loss": "binomial", "trials": 150, "data": CURVE / 1000}, "look like shares"),
        ({"loss": "binomial", "trials": [1, 2]}, "one for each of the 30"),
        ({"loss": "binomial", "trials": CURVE[:9] + 1}, r"at 9\.0, but the trials there are nan"),
        ({"loss": "binomial"}, "trials, the numbers tested"),
        ({"trials": 500}, "trials, the numbers tested"),
        ({"loss": "poisson", "noise": 2}, "no noise to set"),
        ({"noise": 0}, r"noise\.x must be above 0"),
        ({"noise": stats.norm(-9, 1)}, r"noise\.x has no mass within its bounds"),
        ({"reporting": stats.uniform(2, 1)}, "reporting has no mass"),
        ({"noise": stats.halfnorm}, "needs its numbers"),
        ({"noise": stats.poisson(3)}, "must be continuous"),
        ({"noise": stats.norm(1, -1)}, "not one distribution"),
    ],
)
def test_a_bad_series_is_refused_with_the_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Observed(**{"data": CURVE, "observe": "x", **change})


def test_bad_calls_are_refused():
    with pytest.raises(ValueError, match="prior of k has no mass within its bounds, 0 to inf"):
        fit(DECAY, CURVE, "x", {"k": stats.norm(-5, 0.1)})
    with pytest.raises(TypeError, match="each Observed has its own"):
        fit(DECAY, [Observed(CURVE, "x")], free=FREE, loss="poisson")
