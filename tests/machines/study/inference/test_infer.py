import _thread
import pickle
import sys
import threading
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from machines import ContinuousMachine, DelayMachine, Observed, Parameter, Series, infer, solve
from machines.batch import parallel
from machines.study.inference import chains

SIR = ContinuousMachine(
    states={"S": 762, "I": 1},
    params={"beta": Parameter(2, bounds=(0, None)), "gamma": Parameter(0.4, bounds=(0, None))},
    dynamics=lambda u, x, p, t: [-p.beta * u.S * u.I / 763, p.beta * u.S * u.I / 763 - p.gamma * u.I],
)
IN_BED = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], range(1, 15))
SCHOOL = Observed(IN_BED, "I", "negative_binomial", noise=stats.invgamma(1, scale=5))
PRIORS = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5)}
SHORT = {"chains": 1, "draws": 500, "warmup": 100, "starts": 1}

LINE = ContinuousMachine(states={"x": 0}, params={"a": 1, "b": 1}, dynamics=lambda u, x, p, t: [p.a])
DAYS = np.arange(1.0, 13)
ROUGH = pd.Series(5 + 2 * DAYS + np.random.default_rng(0).normal(0, 1, 12), DAYS)


@pytest.fixture(scope="module")
def school():
    return infer(SIR, [SCHOOL], PRIORS, draws=4000)


def assert_agrees(posterior, name, mean, sd):
    """Within four of the sampler's own standard errors."""
    found = posterior.summary().loc[name]
    assert found["mean"] == approx(mean, abs=4 * sd / found["ess"] ** 0.5)
    assert found["sd"] == approx(sd, rel=5 / found["ess"] ** 0.5)


@pytest.mark.slow
def test_the_boarding_school_agrees_with_quadrature(school):
    assert_agrees(school, "beta", 1.73493, 0.05285)
    assert_agrees(school, "gamma", 0.54197, 0.04537)
    assert dict(school.draws.sizes) == {"chain": 4, "draw": 4000}
    assert list(school.draws) == ["beta", "gamma", "noise.I"]
    assert school.summary()["ess"].min() > 5000


@pytest.mark.slow
def test_a_posterior_is_drawn_pickled_and_given_to_either_arviz(school, monkeypatch):
    assert [ax.get_xlabel() for ax in school.plot().axes] == ["time", "beta", "gamma", "noise.I"]
    assert pickle.loads(cloudpickle.dumps(school)).params == school.params
    monkeypatch.setitem(sys.modules, "arviz", SimpleNamespace(__version__="1.0.0"))
    assert school.to_arviz()["posterior"]["beta"].equals(school.draws["beta"])
    monkeypatch.setitem(sys.modules, "arviz", SimpleNamespace(__version__="0.22.0", InferenceData=dict))
    assert school.to_arviz()["sample_stats"]["diverging"].dtype == bool


@pytest.mark.slow
def test_arviz_gets_each_observations_log_likelihood(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", SimpleNamespace(__version__="1.0.0"))
    series = [Observed(ROUGH, "x"), Observed(pd.Series([9, 30], [2, 11]), "x", "poisson")]
    posterior = infer(LINE, series, {"a": (0, 9), "x": (0, 99)}, starts=1)
    a, x, sd = (posterior.draws[name].to_numpy()[..., None] for name in ("a", "x", "noise.x"))
    expected = [stats.norm.logpdf(ROUGH, x + a * DAYS, sd), stats.poisson.logpmf([9, 30], x + a * [2, 11])]
    found = posterior.to_arviz()["log_likelihood"]["observed"]
    assert found.to_numpy() == approx(np.concatenate(expected, axis=2))
    assert found["series"].to_numpy().tolist() == ["x"] * 12 + ["x.2"] * 2
    assert posterior.derived(lambda machine: 2 * machine.params["a"]) == approx(2 * a.ravel())
    assert list(posterior.summary()) == ["mean", "sd", "ess", "r_hat", "ess_tail"]


@pytest.mark.slow
def test_a_users_loss_a_delay_and_shared_parameters_agree_with_quadrature():
    machine = ContinuousMachine(
        states={"x": 0}, params={"a": 2, "rho": 0.5, "sd": 1}, dynamics=lambda u, x, p, t: [p.a]
    )

    def laplace(y, mean, p):
        return abs(y - mean) / p.sd + np.log(2 * p.sd)

    series = [
        Observed(ROUGH / 2, "x", reporting="rho", noise="sd"),
        Observed(ROUGH / 2, "x", laplace, reporting="rho", delay=stats.expon(scale=2)),
    ]
    grids = np.meshgrid(np.linspace(0.4, 1, 200), np.linspace(0.8, 4, 200))
    rho, sd = (grid.reshape(-1, 1) for grid in grids)
    delayed = 2 * (DAYS + 2 * np.expm1(-DAYS / 2))
    both = stats.norm.logpdf(ROUGH / 2, rho * 2 * DAYS, sd) + stats.laplace.logpdf(
        ROUGH / 2, rho * delayed, sd
    )
    weights = np.exp(both.sum(axis=1))
    posterior = infer(machine, series, {"rho": (0.4, 1), "sd": (0.8, 4)}, starts=1)
    for name, grid in {"rho": rho.ravel(), "sd": sd.ravel()}.items():
        mean = np.average(grid, weights=weights)
        assert_agrees(posterior, name, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_any_number_of_threads(monkeypatch):
    first = infer(SIR, SCHOOL, PRIORS, seed=5, starts=1)
    monkeypatch.setattr(parallel, "cores", lambda: 1)
    assert infer(SIR, SCHOOL, PRIORS, seed=5, starts=1).draws.equals(first.draws)
    assert not infer(SIR, SCHOOL, PRIORS, seed=6, starts=1).draws.equals(first.draws)


@pytest.mark.slow
def test_a_straight_line_with_unknown_noise_has_students_posterior_and_forecast():
    posterior = infer(LINE, [Observed(ROUGH, "x")], {"a": (-99, 99), "x": (-99, 99)}, draws=3000)
    design, later = np.column_stack([DAYS, np.ones(12)]), np.array([30.0, 1])
    best, (squares,), *_ = np.linalg.lstsq(design, ROUGH)
    scale = squares / 10 * np.linalg.inv(design.T @ design)
    for k, name in enumerate("ax"):
        assert_agrees(posterior, name, best[k], np.sqrt(scale[k, k] * 10 / 8))
    half = stats.t.ppf(0.975, 10) * np.sqrt(squares / 10 + later @ scale @ later)
    expected = later @ best + np.array([0, -half, half])
    assert posterior.forecast([30]).iloc[0].to_numpy() == approx(expected, abs=0.15 * half)


@pytest.mark.parametrize(
    "prior",
    [stats.beta(0.6, 3), stats.lognorm(1), stats.laplace(2, 3), stats.weibull_max(2), stats.triang(0.3)],
)
def test_what_the_data_say_nothing_of_follows_its_prior(prior):
    free = {"a": (0, 9), "b": prior}
    posterior = infer(LINE, [Observed(2 * ROUGH, "x", noise=9)], free, starts=1, acceptance=0.95)
    assert stats.kstest(posterior.draws["b"][:, ::5].values.ravel(), prior.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_totals_shares_and_surveys_together_agree_with_quadrature():
    machine = ContinuousMachine(
        states={"x": 200},
        params={"k": 0.2},
        outputs=["share"],
        dynamics=lambda u, x, p, t: [-p.k * u.x],
        readout=lambda u, x, p, t: {"share": u.x * p.k**2 / 10},
    )
    edges, counts = np.arange(0, 21, 5), [85, 41, 35, 14]
    series = [
        Observed(pd.Series(counts, pd.IntervalIndex.from_breaks(edges)), "x", "poisson", reporting=(0, 1)),
        Observed(pd.Series([9, 4], [2, 12]), "share", "binomial", trials=[50, 60]),
        Observed(pd.Series([150, 40], [3, 15]), "x", "lognormal", noise=0.5),
    ]
    k, share = (
        x.reshape(-1, 1) for x in np.meshgrid(np.linspace(0.02, 0.2, 200), np.linspace(0.03, 0.25, 200))
    )
    weights = np.exp(
        stats.poisson.logpmf(counts, -share * np.diff(200 / k * np.exp(-k * edges))).sum(axis=1)
        + stats.binom.logpmf([9, 4], [50, 60], 20 * k**2 * np.exp(-k * [2, 12])).sum(axis=1)
        + stats.lognorm.logpdf([150, 40], 0.5, scale=200 * np.exp(-k * [3, 15])).sum(axis=1)
    )
    posterior = infer(machine, series, {"k": (0.02, 0.2)})
    for name, grid in {"k": k.ravel(), "reporting": share.ravel()}.items():
        mean = np.average(grid, weights=weights)
        assert_agrees(posterior, name, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.slow
def test_a_lag_agrees_with_quadrature():
    machine = DelayMachine(
        states={"x": 1.0}, params={"tau": 1.5}, dynamics=lambda u, x, h, p, t: {"x": -h(t - p.tau).x}
    )
    # For a lag from 1 to 2, x(2) = (2 − τ)²/2 − 1.
    lags = np.linspace(1, 2, 2001)
    weights = stats.norm.pdf(-0.8, (2 - lags) ** 2 / 2 - 1, 0.04)
    posterior = infer(machine, Observed(pd.Series([-0.8], [2]), "x", noise=0.04), {"tau": (1, 2)}, **SHORT)
    mean = np.average(lags, weights=weights)
    assert_agrees(posterior, "tau", mean, np.average((lags - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the chains disagree")  # By chance, in a few of so many short chains.
def test_95_percent_intervals_cover_the_truth_95_times_in_100():
    random, covered = np.random.default_rng(0), []
    priors = {"beta": stats.lognorm(0.15, scale=1.8), "gamma": stats.lognorm(0.2, scale=0.5)}
    for seed in range(60):
        truth = {name: prior.rvs(random_state=random) for name, prior in priors.items()}
        mean = solve(SIR, (0, 14), params=truth, t_eval=IN_BED.index)["I"]
        counts = pd.Series(random.negative_binomial(8, 8 / (8 + mean)), IN_BED.index)
        found = infer(SIR, Observed(counts, "I", "negative_binomial", noise=8), priors, seed=seed, **SHORT)
        covered += [low < truth[name] < high for name, (low, high) in found.intervals.items()]
    assert 0.89 <= np.mean(covered) < 1


@pytest.mark.slow
def test_a_run_that_fails_rejects_a_proposal_and_is_told_of():
    rain = Series([-3, 40], [-3, 40], name="rain")
    lagged = DelayMachine(states={"x": 0}, params={"n": 2}, dynamics=lambda u, x, h, p, t: [rain(t - p.n)])
    with pytest.warns(UserWarning, match="cut short where a run fails.*rain"):
        found = infer(lagged, Observed(pd.Series([-2.3], [1]), "x", noise=0.3), {"n": (0, 9)}, **SHORT)
    expected = stats.truncnorm(-np.inf, 0.2 / 0.3, 2.8, 0.3)
    assert_agrees(found, "n", expected.mean(), expected.std())


def test_a_likelihood_that_is_not_finite_is_placed():
    counts = pd.Series([1, 0, 0, 0], [4.0, 5, 6, 7])
    with pytest.warns(UserWarning, match=r"not finite for x at 4\.0: the data is 1 and the model gives -"):
        infer(LINE, Observed(counts, "x", "poisson"), {"a": stats.norm(0, 1)}, starts=1)
    with pytest.raises(ValueError, match=r"no posterior.*x at 0\.0: the data is 1 and the model gives 0"):
        infer(LINE, Observed(counts.set_axis([0.0, 1, 2, 3]), "x", "poisson"), {"a": (0, 9)})


@pytest.mark.slow
def test_divergences_disagreement_few_draws_and_other_modes_are_told_of():
    with pytest.warns(UserWarning, match=r"diverged.*Try acceptance=0\.82"):
        infer(SIR, SCHOOL, PRIORS, acceptance=0.1, starts=1)
    with pytest.warns(UserWarning, match=r"few effective draws of beta.*draws="):
        infer(SIR, SCHOOL, PRIORS, draws=30, starts=1)
    ridge = ContinuousMachine(
        states={"x": 0}, params={"a": 1, "b": 1}, dynamics=lambda u, x, p, t: [p.a * p.b]
    )
    with pytest.warns(UserWarning, match="(?s)thin, curved ridge.*chains disagree about a"):
        infer(
            ridge,
            Observed(ROUGH, "x", noise=0.01),
            dict.fromkeys("ab", stats.norm(0, 9)),
            draws=20,
            warmup=20,
            acceptance=0.99,  # Short steps, so that trajectories reach their limit whatever the rounding.
            starts=1,
        )
    square = ContinuousMachine(states={"x": 5}, params={"a": 1}, dynamics=lambda u, x, p, t: [p.a**2])
    with pytest.warns(UserWarning, match=r"about as well with a = -?1\.4"):
        infer(square, Observed(ROUGH, "x"), {"a": (-3, 3)})


def test_ctrl_c_stops_the_chains(monkeypatch):
    run, running = chains.Sampler.run, []

    def interrupted(self, *args):
        running.append(threading.current_thread())
        if len(running) == 1:
            _thread.interrupt_main()
        return run(self, *args)

    monkeypatch.setattr(chains.Sampler, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        infer(SIR, SCHOOL, PRIORS, warmup=10**8, starts=1)
    for thread in running:
        thread.join(20)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"free": {"beta": stats.norm(-9, 1)}}, "prior of beta has no mass within its bounds"),
        ({"free": {"beta": (-1, 1)}}, "beta = -1"),
        ({"free": {"betta": (0, 1)}}, "'betta'.*beta"),
        ({"free": {"beta": 2}}, "range of beta"),
        ({"observed": [Observed(IN_BED, "ill")]}, "no state or output 'ill'"),
        ({"observed": IN_BED}, r"list such as \[Observed"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**11}, "draws=100000000000 would not fit in memory"),
        ({"draws": 10**8, "chains": 100}, "would not fit in memory"),
        ({"warmup": 10**11}, "warmup=100000000000 would not fit in memory"),
        ({"starts": 10**11}, "would never finish"),
        ({"chains": 1.5}, "chains must be"),
        ({"acceptance": 1}, "acceptance must"),
    ],
)
def test_bad_input_is_refused_with_the_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        infer(SIR, **{"observed": [SCHOOL], "free": PRIORS, **change})
