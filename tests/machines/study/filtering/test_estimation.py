"""Iterated filtering and particle MCMC, against the master equation of a small SIS and of Poisson births."""

import os
import pickle
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas
import pytest
from pytest import approx
from scipy import optimize, stats
from scipy.linalg import expm

from machines import ContinuousMachine, Flow, Observed, compare, fit, infer
from machines.study.filtering.mcap import adjusted_profile

PEOPLE = 20
CASES = np.arange(PEOPLE + 1)
SEEN = pandas.Series([2, 5, 9, 6, np.nan, 11, 7, 9, 5, 10], range(1, 11))
RANGES = {"beta": (0.5, 8)}
EXACT = {"particles": 100, "method": "exact"}
# Chains that are short enough for a test have few effective draws.
short_chains = pytest.mark.filterwarnings("ignore:there are few effective", "ignore:the chains disagree")


def sis_flows(u, x, p, t):
    infections = p.beta * p.contact * u.S * u.I / PEOPLE
    return {"infected": Flow("S", "I", infections), "recovered": Flow("I", "S", u.I)}


SIS = ContinuousMachine(
    states={"S": PEOPLE - 3, "I": 3}, params={"beta": 1.0, "contact": 1.0}, flows=sis_flows
)


def seen(reporting=0.7):
    return [Observed(SEEN, "I", "poisson", reporting=reporting)]


def daily_transitions(beta):
    rates = np.diag((beta * CASES * (PEOPLE - CASES) / PEOPLE)[:-1], -1) + np.diag(CASES[1:], 1)
    return expm(rates - np.diag(rates.sum(axis=0)))


def forward(beta, reporting=0.7):
    """The forward algorithm: the log-likelihood of each day, and the filtering distribution on each."""
    step = daily_transitions(beta)
    probabilities, terms, filtered = 1.0 * (CASES == 3), [], []
    for y in SEEN:
        probabilities = step @ probabilities * (1 if np.isnan(y) else stats.poisson.pmf(y, reporting * CASES))
        terms.append(np.log(probabilities.sum()))
        probabilities = probabilities / probabilities.sum()
        filtered.append(probabilities)
    return np.array(terms), np.array(filtered)


def loglik(beta, reporting=0.7):
    return forward(beta, reporting)[0].sum()


def highest(function, bounds):
    return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds).fun


BETAS = np.linspace(0.5, 8, 76)
PRIOR = stats.lognorm(0.5, scale=2)


@pytest.fixture(scope="module")
def exact_posterior():
    weights = np.exp([loglik(beta) for beta in BETAS]) * PRIOR.pdf(BETAS)
    return weights / weights.sum()


@pytest.fixture(scope="module")
def posterior():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "there are few effective|the chains disagree")
        return infer(SIS, seen(), {"beta": PRIOR}, draws=500, warmup=100, chains=2, starts=1, **EXACT)


@pytest.fixture(scope="module")
def fitted():
    return fit(SIS, seen(reporting=(0.1, 1)), free=RANGES, starts=2, particles=200, method="exact")


@pytest.mark.slow
def test_iterated_filtering_reaches_the_exact_maximum(fitted):
    at_estimate = loglik(fitted.params["beta"], fitted.params["reporting"])
    best = optimize.minimize(lambda x: -loglik(*x), [3, 0.6], bounds=[(0.5, 8), (0.1, 1)])
    assert at_estimate > -best.fun - 0.2
    assert fitted.loglik == approx(at_estimate, abs=0.2) and 0 < fitted.se < 0.1
    assert fitted.aic == approx(4 - 2 * fitted.loglik) and fitted.loss == -fitted.loglik
    assert fitted.machine.params["beta"] == fitted.params["beta"]
    means = fitted.params["reporting"] * forward(*fitted.params.values())[1] @ CASES
    assert fitted.predicted.to_numpy() == approx(means[SEEN.notna()], rel=0.05)


@pytest.mark.slow
def test_the_interval_of_a_fit_is_that_of_the_exact_profile(fitted):
    assert "profiled when" in repr(fitted) and "profiled when" in repr(fitted.intervals)
    assert list(fitted.intervals) == ["beta", "reporting"] and fitted.covariance.empty

    def exact(beta):
        return highest(lambda reporting: loglik(beta, reporting), (0.1, 1))

    profile = fitted.profile("beta")
    top = highest(exact, (0.5, 8))
    near_top = profile[profile > top - 3]
    assert near_top.to_numpy() == approx([exact(beta) for beta in near_top.index], abs=0.6)
    low, high = fitted.intervals["beta"]
    assert (low, high) == profile.attrs["interval"] and f"({low:.4g} to " in repr(fitted)
    assert top - exact(low) == approx(1.92, abs=0.6)
    assert high == 8 if top - exact(8) < 1.5 else top - exact(high) == approx(1.92, abs=0.6)


@pytest.mark.slow
def test_a_fit_forecasts_plots_and_pickles(fitted):
    forecast = fitted.forecast([11, 12])
    assert (forecast.low < 5).all() and (forecast.high > 10).all()
    betas = fitted.derived(lambda machine: machine.params["beta"])
    assert betas == approx(fitted.sample()["beta"].to_numpy())
    assert np.quantile(betas, 0.05) < fitted.params["beta"] < np.quantile(betas, 0.95)
    labels = [ax.get_ylabel() for ax in fitted.plot().figure.axes]
    assert labels == ["I", "log-likelihood", "beta", "reporting"]
    assert pickle.loads(cloudpickle.dumps(fitted)).forecast([11, 12]).equals(forecast)


def test_a_quadratic_profile_has_the_usual_interval_and_noise_widens_it():
    x = np.linspace(-3, 3, 18)
    clean = adjusted_profile(x, -(x**2) / 2)
    assert [clean.low, clean.high, clean.cutoff] == approx([-1.96, 1.96, 1.9207], abs=0.01)
    random = np.random.default_rng(0)
    assert adjusted_profile(x, -(x**2) / 2 + random.normal(0, 1, 18)).cutoff > 1.95
    rising = adjusted_profile(x, x)
    assert rising.low == approx(3 - 1.92, abs=0.01) and rising.high == np.inf


@pytest.mark.slow
def test_an_initial_value_and_a_noise_are_estimated_and_a_prior_is_a_penalty():
    """Nothing happens to N, so the data are a normal sample, whose mean has a normal prior."""
    still = ContinuousMachine(states={"N": 20, "M": 0}, flows=lambda u, x, p, t: {"in": Flow(None, "M", 1)})
    y = pandas.Series([480, 530, 455, 510, 570, 495, 440, 520], range(1, 9))
    found = fit(still, y, "N", {"N": stats.norm(400, 40)}, particles=300, dt=1, starts=2)

    def cost(x):
        # The penalty is the prior's density on the scale of the search, which for a count is logarithmic.
        return -stats.norm.logpdf(y, *x).sum() - stats.norm.logpdf(x[0], 400, 40) - np.log(x[0])

    best = optimize.minimize(cost, [500, 40])
    assert cost([found.params["N"], found.noise["N"]]) < best.fun + 0.2
    assert found.aic == approx(4 - 2 * found.loglik)


@pytest.mark.slow
def test_particle_mcmc_has_the_exact_posterior(posterior, exact_posterior):
    mean = exact_posterior @ BETAS
    sd = np.sqrt(exact_posterior @ (BETAS - mean) ** 2)
    summary = posterior.summary().loc["beta"]
    assert summary.ess > 200 and summary.r_hat < 1.03
    assert summary["mean"] == approx(mean, abs=4 * sd / np.sqrt(200))
    assert summary.sd == approx(sd, rel=0.2)


@pytest.mark.slow
def test_a_noisy_filter_still_gives_the_exact_posterior_of_two_unknowns():
    """Births are Poisson, and so are reports of them. Five particles make the likelihood noisy."""
    births = ContinuousMachine(
        states={"N": 0}, params={"rate": 3.0}, flows=lambda u, x, p, t: {"born": Flow(None, "N", p.rate)}
    )
    y = np.array([3, 7, 2])
    reports = Observed(pandas.Series(y, pandas.interval_range(0, 3)), "born", "poisson", reporting=(0.2, 1))
    found = infer(births, reports, {"rate": (1, 20)}, particles=5, dt=1, draws=2000, chains=2, starts=1)

    rates, shares, born = np.linspace(1.05, 19.95, 190), np.linspace(0.205, 0.995, 80), np.arange(70)
    of_births = stats.poisson.pmf(born, rates[:, None])
    weights = np.prod([of_births @ stats.poisson.pmf(k, np.outer(born, shares)) for k in y], axis=0)
    weights /= weights.sum()
    for name, grid, marginal in (("rate", rates, weights.sum(1)), ("reporting", shares, weights.sum(0))):
        draws = found.draws[name].to_numpy()
        ends = np.interp([0.1, 0.5, 0.9], np.cumsum(marginal) - marginal / 2, grid)
        assert [np.mean(draws < end) for end in ends] == approx([0.1, 0.5, 0.9], abs=0.06)


@pytest.mark.slow
def test_a_forecast_starts_from_the_filtered_particles(posterior, exact_posterior):
    def ends(probabilities):
        return np.searchsorted(np.cumsum(probabilities), [0.5, 0.025, 0.975])

    last = np.array([forward(beta)[1][-1] for beta in BETAS])
    ahead = exact_posterior @ [daily_transitions(beta) @ p for beta, p in zip(BETAS, last, strict=True)]
    reports = stats.poisson.pmf(np.arange(40)[:, None], 0.7 * CASES) @ ahead
    forecast = posterior.forecast([11]).loc[11]
    assert forecast.predicted == approx(0.7 * ends(ahead)[0], abs=0.71)
    assert [forecast.low, forecast.high] == approx(ends(reports)[1:], abs=1)

    # Without contact the cases only recover, and each is still ill after a day with probability 1/e.
    survivors = stats.binom.pmf(CASES[:, None], CASES, np.exp(-1)) @ (exact_posterior @ last)
    stopped = posterior.forecast([11], "S", machine=SIS.with_params({"contact": 0})).loc[11]
    assert stopped.to_numpy() == approx(ends(survivors[::-1]), abs=1)


@pytest.mark.slow
def test_a_forecast_within_the_data_is_given_all_of_them(posterior, exact_posterior):
    def smoothed_on_day_2(beta):
        later = np.ones(PEOPLE + 1)
        for y in SEEN[:1:-1]:
            later = (
                later * (1 if np.isnan(y) else stats.poisson.pmf(y, 0.7 * CASES)) @ daily_transitions(beta)
            )
        both = forward(beta)[1][1] * later
        return both / both.sum()

    susceptible = (exact_posterior @ [smoothed_on_day_2(beta) for beta in BETAS])[::-1]
    expected = np.searchsorted(np.cumsum(susceptible), [0.5, 0.025, 0.975])
    assert posterior.forecast([2, 12], "S").loc[2].to_numpy() == approx(expected, abs=1)

    # A total over a period that straddles the last observation follows one path throughout.
    period = pandas.IntervalIndex.from_tuples([(8.5, 12)])
    recoveries = posterior.forecast(period, "recovered").predicted.item()
    assert recoveries == approx(3.5 * posterior.forecast([9, 10, 11], "I").predicted.mean() / 0.7, rel=0.15)


@pytest.mark.slow
def test_another_machine_must_take_over_after_the_data_with_the_same_states(posterior):
    with pytest.raises(ValueError, match="takes over the filtered particles at the last observation"):
        posterior.forecast([9, 11], machine=SIS)
    wider = ContinuousMachine(states={"S": 17, "I": 3, "R": 0}, params=dict(SIS.params), flows=sis_flows)
    with pytest.raises(ValueError, match="must have the same states"):
        posterior.forecast([11], machine=wider)


@pytest.mark.slow
def test_a_posterior_is_plotted_compared_and_given_to_arviz(posterior, exact_posterior):
    assert [ax.get_xlabel() for ax in posterior.plot().axes] == ["time", "beta", "draw", "draw"]
    scenarios = {"as it is": SIS, "no contact": SIS.with_params({"contact": 0})}
    table = compare(scenarios, (0, 10), "infected", given=posterior).loc["no contact"]
    assert table.total == 0 and 0 < table.low < table.averted < table.high

    pytest.importorskip("arviz")
    terms = posterior.to_arviz()["log_likelihood"]["observed"]
    assert terms["t"].values.tolist() == SEEN.dropna().index.tolist()
    expected = exact_posterior @ [forward(beta)[0][SEEN.notna()] for beta in BETAS]
    assert terms.mean(["chain", "draw"]).values == approx(expected, abs=0.08)
    assert terms.sum("observation").values == approx(posterior.statistics["loglik"].values)


@pytest.mark.slow
@short_chains
@pytest.mark.filterwarnings("ignore:the data are fitted about as well")
def test_a_seed_gives_the_same_result_on_threads_and_on_dask(monkeypatch):
    def draws(**options):
        found = infer(SIS, seen(), RANGES, draws=25, warmup=25, chains=2, starts=2, **EXACT, **options)
        return found.draws["beta"].values.tolist()

    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = draws()
    assert draws(seed=1) != alone
    with ThreadPoolExecutor(3) as executor:
        assert draws(executor=executor) == alone
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, dashboard_address=None, set_as_default=False
    ) as client:
        assert draws(executor=client) == alone


@short_chains
def test_too_few_particles_give_a_warning():
    sharp = [Observed(SEEN, "I", noise=0.3)]
    with pytest.warns(UserWarning, match=r"too noisy with 5 particles.*Try particles=\d+"):
        infer(SIS, sharp, RANGES, particles=5, dt=0.5, starts=1, chains=1, warmup=0, draws=4)


@pytest.mark.slow
def test_an_estimate_at_the_end_of_its_range_gives_a_warning():
    with pytest.warns(UserWarning, match="beta is at an end of its range"):
        fit(SIS, seen(), free={"beta": (0.2, 0.8)}, starts=1, **EXACT)


def test_data_that_no_values_explain_are_named():
    with pytest.raises(ValueError, match=r"no search found.*the observation 2 of I at 1 is impossible"):
        fit(SIS.with_params({"contact": 0}), seen(), free={"I": (0, 0.4)}, particles=5, dt=1, starts=1)


@pytest.mark.parametrize("estimate", [fit, infer])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particles": 0, "dt": 1}, "particles must be a whole number"),
        ({"particles": 1, "dt": 1}, "particles=1 is too few"),
        ({"particles": 10}, "so give dt"),
        ({"particles": 10, "dt": 0.3}, "cannot reach the observation of I at 1"),
        ({"particles": 10, "method": "euler"}, "there is no method 'euler'"),
        ({"particles": 10, "dt": 1, "starts": 0}, "starts must be a whole number"),
        ({"particles": 10, "dt": 1, "seed": -1}, "seed must be a whole number"),
        ({"particles": 10, "dt": 1, "executor": 4}, "executor must be"),
        ({"method": "exact", "dt": 1}, "takes no method.* dt.*give particles"),
    ],
)
def test_bad_options_are_named(estimate, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(SIS, seen(), free=RANGES, **options)


def test_options_of_the_deterministic_methods_and_a_model_without_flows_are_refused():
    with pytest.raises(TypeError, match="rtol is for a deterministic fit"):
        fit(SIS, seen(), free=RANGES, rtol=1e-3, **EXACT)
    with pytest.raises(TypeError, match="acceptance is for the no-U-turn sampler"):
        infer(SIS, seen(), RANGES, acceptance=0.3, **EXACT)
    smooth = ContinuousMachine(states={"I": 3}, params={"beta": 1}, dynamics=lambda u, x, p, t: [p.beta])
    with pytest.raises(ValueError, match="flows"):
        fit(smooth, seen(), free=RANGES, **EXACT)


@pytest.mark.slow
@short_chains
def test_ctrl_c_stops_the_chains_and_their_threads():
    infer(SIS, seen(), RANGES, draws=4, warmup=0, chains=1, starts=1, **EXACT)  # This compiles all.
    before = set(threading.enumerate())
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        infer(SIS, seen(), RANGES, warmup=10**5, starts=1, **EXACT)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.slow
@short_chains
def test_an_initial_value_and_a_noise_that_is_left_out_have_the_exact_posterior():
    """N never changes. With its flat prior, and a log-uniform one on the noise, it has Student's t."""
    still = ContinuousMachine(states={"N": 400, "M": 0}, flows=lambda u, x, p, t: {"in": Flow(None, "M", 1)})
    y = pandas.Series([480, 530, 455, 510, 570, 495, 440, 520], range(1, 9))
    options = {"particles": 20, "dt": 1, "starts": 1, "chains": 1, "warmup": 200, "draws": 800}
    found = infer(still, Observed(y, "N"), {"N": (100, 900)}, **options)
    quartiles = stats.t(7, y.mean(), y.sem()).ppf([0.25, 0.5, 0.75])
    assert np.quantile(found.draws["N"], [0.25, 0.5, 0.75]) == approx(quartiles, abs=5)
    assert found.params["noise.N"] == approx(y.std() * np.sqrt(7 / stats.chi2.median(7)), rel=0.12)
