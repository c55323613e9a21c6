"""The filter against likelihoods that are known exactly. Each tolerance is about four standard errors."""

import os
import pickle
import signal
import threading

import numpy as np
import pandas
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import gammaln

from machines import ContinuousMachine, DelayMachine, Event, Flow, Observed, Series, pfilter
from machines.study.filtering.particle_filter import ParticleFilter, systematic_resampling
from machines.study.filtering.pfilter import log_mean_exp
from machines.study.fitting.series import ObservedData
from machines.study.variables import variables

METHODS = pytest.mark.parametrize(("method", "dt"), [("exact", None), ("leap", None), ("binomial", 0.25)])
# King and Ionides, "Simulation-based Inference for Epidemiological Dynamics".
CONSETT = [0, 0, 2, 0, 3, 0, 1, 0, 2, 4, 2, 4, 7, 34, 35, 22, 18, 75, 43, 47, 44, 63, 49, 17, 19, 16, 1, 2]
CONSETT += [0, 1, 1, 1, 1, 1, 4, 1, 0, 1, 0, 0, 0, 0]
PEOPLE = 12
CASES = np.arange(PEOPLE + 1)
SEEN = pandas.Series([3, 4, np.nan, 7, 2, 5], index=[1, 2, 3, 4, 5, 6])


def by_period(counts, first=0):
    return pandas.Series(counts, pandas.interval_range(first, periods=len(counts)))


def sis_flows(u, x, p, t):
    return {"infected": Flow("S", "I", p.beta * u.S * u.I / PEOPLE), "recovered": Flow("I", "S", u.I)}


def sis(flows=sis_flows, **more):
    return ContinuousMachine(states={"S": PEOPLE - 2, "I": 2}, params={"beta": 2.0}, flows=flows, **more)


def generator(beta=2.0):
    """The master equation of the SIS is dP/dt = generator·P, where P is by the number of cases."""
    rates = np.diag((beta * CASES * (PEOPLE - CASES) / PEOPLE)[:-1], -1) + np.diag(CASES[1:], 1)
    return rates - np.diag(rates.sum(axis=0))


def forward(propagate, first=2):
    """The forward algorithm for SEEN: each log-likelihood term, and the last filtering distribution."""
    probabilities, terms = 1.0 * (first == CASES), []
    for t, y in SEEN.items():
        probabilities = propagate(probabilities, t)
        probabilities = probabilities * (1 if np.isnan(y) else stats.poisson.pmf(y, 0.8 * CASES))
        terms.append(np.log(probabilities.sum()))
        probabilities /= probabilities.sum()
    return np.array(terms), probabilities


def seen(data=SEEN):
    return Observed(data, "I", "poisson", reporting=0.8)


def births(rate=4.0):
    return ContinuousMachine(states={"N": 0}, flows=lambda u, x, p, t: {"born": Flow(None, "N", rate)})


def poisson_of_poisson(rate, *reports):
    """The log-likelihood of counts that are each Poisson about the same Poisson numbers."""
    n = np.arange(60)[:, None]
    return np.log(stats.poisson.pmf(n.T, rate) @ np.prod([stats.poisson.pmf(y, n) for y in reports], 0)).sum()


@pytest.mark.slow
def test_measles_in_consett_has_its_published_likelihood():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", 3.629251 * u.S * u.I / 38_000),
            "recovered": Flow("I", None, 2 * u.I),
        }

    machine = ContinuousMachine(states={"S": round(38_000 * 0.6125641), "I": 1}, flows=flows)
    reports = Observed(by_period(CONSETT), "recovered", "negative_binomial", reporting=0.0556942, noise=10)
    filtered = pfilter(machine, reports, dt=1 / 7, particles=20_000, replicates=3)
    assert filtered.loglik == approx(-104.31, abs=0.1)
    assert filtered.terms.sum() == approx(filtered.loglik)
    assert 0 < filtered.se < 0.1


@pytest.mark.slow
def test_the_exact_method_agrees_with_the_master_equation():
    terms, last = forward(lambda p, t: expm(generator()) @ p)
    filtered = pfilter(sis(), seen(), method="exact", particles=40_000)
    assert filtered.terms.to_numpy() == approx(terms, abs=0.025)
    assert filtered.terms.index.equals(SEEN.index) and filtered.ess[3] == 40_000 and np.isnan(filtered.se)

    states = filtered.states
    assert states.t.tolist() == [1, 2, 3, 4, 5, 6]
    assert np.bincount(states["I"][:, -1].astype(int), minlength=13) / 40_000 == approx(last, abs=0.015)
    assert np.array_equal(states.total("infected") - states.total("recovered"), states["I"] - 2)

    ahead = expm(2 * generator()) @ last
    reports = np.cumsum(stats.poisson.pmf(np.arange(30)[:, None], 0.8 * CASES) @ ahead)
    forecast = filtered.forecast([7, 8]).loc[8]
    assert forecast.predicted == approx(0.8 * np.searchsorted(np.cumsum(ahead), 0.5))
    assert [forecast.low, forecast.high] == approx(np.searchsorted(reports, [0.025, 0.975]), abs=1)


@pytest.mark.slow
def test_tau_leaping_comes_close_to_the_master_equation():
    terms, _ = forward(lambda p, t: expm(generator()) @ p)
    assert pfilter(sis(), seen(), method="leap", particles=5000).loglik == approx(terms.sum(), abs=0.15)


def test_binomial_steps_agree_with_their_markov_chain():
    step = np.zeros((13, 13))
    for i in CASES:
        infections = stats.binom.pmf(np.arange(PEOPLE - i + 1), PEOPLE - i, 1 - np.exp(-i / PEOPLE))
        step[:, i] = np.convolve(infections, stats.binom.pmf(np.arange(i + 1), i, np.exp(-0.5)))
    terms, _ = forward(lambda p, t: step @ step @ p)
    assert pfilter(sis(), seen(), dt=0.5, particles=40_000).terms.to_numpy() == approx(terms, abs=0.025)


@pytest.mark.slow
def test_a_table_and_an_event_agree_with_the_master_equation():
    weather = Series([0, 2, 4, 6], [3, 1, 4, 2])
    cure = Event(at=2, effect=lambda u, x, p, t: {"I": np.floor(u.I / 2), "S": PEOPLE - np.floor(u.I / 2)})

    def flows(u, x, p, t):
        return sis_flows(u, x, p, t) | {"infected": Flow("S", "I", weather(t) * u.S * u.I / PEOPLE)}

    def propagate(p, t):
        p = solve_ivp(lambda s, p: generator(weather(s)) @ p, (t - 1, t), p, rtol=1e-8, atol=1e-11).y[:, -1]
        return np.bincount(CASES // 2, p, 13) if t == 2 else p

    filtered = pfilter(sis(flows, events=[cure]), seen(), method="exact", particles=2500)
    assert filtered.loglik == approx(forward(propagate)[0].sum(), abs=0.25)


@pytest.mark.slow
@METHODS
def test_those_who_wait_are_resampled_with_their_particle(method, dt):
    """The same people are seen as they enter and, two days later, as they leave."""

    def flows(u, x, p, t):
        return {"entered": Flow(None, "E", 4), "left": Flow("E", None, after=2)}

    entered, left = [9, 1, 6], [10, 0, 7]
    data = [
        Observed(by_period(entered), "entered", "poisson"),
        Observed(by_period(left, 2), "left", "poisson"),
    ]
    machine = ContinuousMachine(states={"E": 0}, flows=flows)
    filtered = pfilter(machine, data, method=method, dt=dt, particles=10_000)
    assert filtered.loglik == approx(poisson_of_poisson(4, entered, left), abs=0.15)
    assert filtered.terms.index.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.slow
def test_a_lag_reads_the_past_of_a_resampled_particle():
    machine = DelayMachine(
        states={"N": 0},
        outputs=["earlier"],
        flows=lambda u, x, h, p, t: {"born": Flow(None, "N", 4)},
        readout=lambda u, x, h, p, t: [h(t - 1).N - h(t - 2).N],
    )
    now, later = [8, 1], [9, 1]
    data = [
        Observed(by_period(now), "born", "poisson"),
        Observed(pandas.Series(later, [2, 3]), "earlier", "poisson"),
    ]
    filtered = pfilter(machine, data, method="exact", particles=2000)
    assert filtered.loglik == approx(poisson_of_poisson(4, now, later), abs=0.3)


@pytest.mark.slow
def test_a_continuous_state_tells_when_a_shedder_died():
    machine = ContinuousMachine(
        states={"N": 1, "W": 0.0},
        flows=lambda u, x, p, t: {"died": Flow("N", None, 0.5 * u.N)},
        dynamics=lambda u, x, p, t: {"N": 0, "W": u.N - u.W},
    )
    times, water = np.array([1, 2, 3]), [0.6, 0.5, 0.2]

    def joint(death):
        lived = np.minimum(death, times)
        levels = (1 - np.exp(-lived)) * np.exp(lived - times)
        return 0.5 * np.exp(-death / 2) * stats.norm.pdf(water, levels, 0.2).prod()

    filtered = pfilter(machine, Observed(pandas.Series(water, times), "W", noise=0.2), method="exact")
    assert filtered.loglik == approx(np.log(quad(joint, 0, 60, points=times)[0]), abs=0.12)


def test_noise_a_users_loss_and_a_named_share_give_the_mixed_likelihood():
    machine = ContinuousMachine(
        states={"N": 0},
        params={"share": 0.1, "sigma": 0.5},
        flows=lambda u, x, p, t: {"born": Flow(None, "N", 10, noise=p.sigma)},
    )
    counts = [2, 9, 4]
    data = Observed(
        by_period(counts), "born", lambda y, m, p: m - y * np.log(m) + gammaln(y + 1), reporting="share"
    )
    n = np.arange(200)
    exact = np.log(
        stats.poisson.pmf(np.array(counts)[:, None], n / 2) @ stats.nbinom.pmf(n, 4, 1 / 3.5)
    ).sum()
    filtered = pfilter(machine, data, params={"share": 0.5}, dt=0.5, particles=30_000)
    assert filtered.loglik == approx(exact, abs=0.06)


def test_periods_may_overlap_and_leave_gaps_and_a_state_is_integrated():
    machine = ContinuousMachine(
        states={"K": 3, "N": 0}, flows=lambda u, x, p, t: {"born": Flow(None, "N", 4)}
    )
    periods = pandas.IntervalIndex.from_tuples([(1, 3), (1, 3), (4, 6)])
    data = [
        Observed(pandas.Series([12, 11, 5], periods), "born", "poisson"),
        Observed(pandas.Series([10], pandas.IntervalIndex.from_tuples([(2, 5)])), "K", "poisson"),
    ]
    exact = poisson_of_poisson(8, [12], [11]) + poisson_of_poisson(8, [5]) + stats.poisson.logpmf(10, 9)
    assert pfilter(machine, data, dt=1, particles=20_000).loglik == approx(exact, abs=0.05)


def test_dated_weeks_are_filtered_after_a_burn_in_and_forecast():
    weeks = pandas.period_range("2020-01-06", periods=5, freq="W")
    data = Observed(pandas.Series([5, 9, 7], weeks[:3]), "born", "poisson")
    filtered = pfilter(births(1.0), data, burn_in=100, dt=1, particles=5000)
    assert filtered.loglik == approx(poisson_of_poisson(7, [5, 9, 7]), abs=0.06)
    assert filtered.ess.index.equals(weeks[:3])
    assert filtered.forecast(weeks[3:]).predicted.tolist() == [7, 7]
    assert filtered.forecast(pandas.to_datetime(["2020-02-03"]), "N").predicted.item() == approx(128, abs=2)
    with pytest.raises(ValueError, match="before the last observation"):
        filtered.forecast(weeks[2:])
    figure = filtered.plot()
    assert figure.axes[1].lines[0].get_ydata() == approx(filtered.ess.to_numpy())


@pytest.mark.slow
@METHODS
def test_a_seed_gives_the_same_result_on_any_number_of_threads(method, dt, monkeypatch):
    def filtered(threads, seed=3):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        return pfilter(sis(), seen(), method=method, dt=dt, particles=3001, seed=seed)

    one = filtered(1)
    two = pickle.loads(pickle.dumps(filtered(2)))
    assert one.loglik == two.loglik != filtered(2, seed=4).loglik
    assert np.array_equal(one.states["I"], two.states["I"])


@pytest.mark.slow
def test_each_particle_may_have_its_own_parameters_and_initial_values():
    """With half of the particles at each of two settings, the likelihood is the mean of the two."""
    machine = sis()
    varied = variables(machine, ["beta", "initial.I", "initial.S"])
    data = ObservedData.of(machine, seen(), varied=varied)
    run = ParticleFilter(machine, data, "exact", None, varied).run
    settings = np.array([[1.2, 6, 6], [3.0, 1, 11]])
    likelihoods = [
        np.exp(forward(lambda p, t, b=b: expm(generator(b)) @ p, i)[0].sum()) for b, i, _ in settings
    ]

    mixed = run(30_000, 1, np.tile(settings, (15_000, 1)))
    assert mixed.loglik == approx(np.log(np.mean(likelihoods)), abs=0.06)
    assert np.mean(mixed.unknowns[:, 0] == 3) == approx(likelihoods[1] / sum(likelihoods), abs=0.03)
    assert run(30_000, 1, settings[1]).loglik == approx(np.log(likelihoods[1]), abs=0.06)

    changed = run(30_000, 1, np.tile([2.0, 2, 10], (30_000, 1)), perturb=lambda table, n: table + 0.5)
    terms, _ = forward(lambda p, t: expm(generator(1.5 + t / 2)) @ p)
    assert changed.loglik == approx(terms.sum(), abs=0.06)


def test_replicates_are_averaged_as_likelihoods_with_a_jackknife_error():
    logliks = np.array([-1001.0, -1000.0, -1003.0])
    left_out = [np.log(np.exp(np.delete(logliks, k) + 1000).mean()) for k in range(3)]
    expected = np.log(np.exp(logliks + 1000).mean()) - 1000, np.sqrt(2 * np.var(left_out))
    assert log_mean_exp(logliks) == approx(expected)


@pytest.mark.parametrize("uniform", [0.0, 0.4, np.nextafter(1, 0)])
def test_resampling_gives_each_its_share_and_never_takes_a_weight_of_zero(uniform):
    weights = np.array([0, 0.3, 0, 1.7, 0.01, 3.0, 0])
    children = np.bincount(systematic_resampling(weights, uniform), minlength=7)
    assert children.sum() == 7 and not children[weights == 0].any()
    assert np.all(abs(children - 7 * weights / weights.sum()) < 1)


def test_an_observation_that_no_particle_can_explain_is_named():
    data = Observed(by_period([0, 0, 4]), "born", "poisson")
    with pytest.raises(ValueError, match=r"observation 4 of born at \(2, 3\] is impossible.*more particles"):
        pfilter(births(0.0), data, dt=1)


def test_a_collapse_of_the_effective_sample_size_is_warned_of():
    data = Observed(pandas.Series([100, 300.0], [1, 2]), "N", noise=3)
    with pytest.warns(
        UserWarning, match="effective sample size collapsed at 1 of 2 observation times: at 2,"
    ):
        pfilter(births(100.0), data, dt=1)


def test_particles_that_fail_have_no_weight():
    machine = ContinuousMachine(states={"N": 3}, flows=lambda u, x, p, t: {"taken": Flow("N", None, 3.0)})
    data = Observed(pandas.Series([1.0], [1]), "N", noise=1)
    with pytest.warns(UserWarning, match="particles failed.*flow taken takes from N"):
        filtered = pfilter(machine, data, method="exact")
    taken = np.arange(4)
    assert filtered.loglik == approx(np.log(stats.poisson.pmf(taken, 3) @ stats.norm.pdf(2 - taken)), abs=0.1)


def waiting():
    return ContinuousMachine(states={"E": 5}, flows=lambda u, x, p, t: {"I": Flow("E", None, after=2)})


def noisy():
    return sis(lambda u, x, p, t: {"infected": Flow("S", "I", u.S, noise=0.1)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("machine", "observed", "options", "message"),
    [
        (sis, seen, {"dt": None}, "give dt"),
        (sis, seen, {"dt": 0.3}, "steps of dt=0.3 from t = 0 cannot reach the observation of I at 1"),
        (sis, lambda: seen(by_period([1], 0.5)), {"dt": 1.5}, "cannot reach the start of the period"),
        (sis, seen, {"particles": 0}, "particles must be a whole number of at least 1"),
        (sis, seen, {"particles": 10**12}, "particles would take"),
        (sis, seen, {"replicates": 0.5}, "replicates must be"),
        (sis, seen, {"method": "euler"}, "no method 'euler'"),
        (sis, lambda: Observed(SEEN, "I", "negative_binomial"), {}, "needs a value for noise.I"),
        (sis, lambda: Observed(SEEN, "I", "poisson", reporting=(0, 1)), {}, "needs a value for reporting"),
        (sis, lambda: Observed(SEEN, "I", "poisson", delay=stats.expon()), {}, "has delay="),
        (noisy, seen, {"method": "exact", "dt": None}, "flow infected has noise="),
        (waiting, seen, {}, "index the data by periods"),
        (lambda: ContinuousMachine(states={"I": 1}, dynamics=lambda u, x, p, t: [0]), seen, {}, "no flows"),
    ],
)
def test_what_cannot_be_filtered_is_refused(machine, observed, options, message):
    with pytest.raises(ValueError, match=message):
        pfilter(machine(), observed(), **{"dt": 1} | options)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_stops_the_filter_and_its_threads():
    pfilter(births(), Observed(SEEN, "N", noise=50), dt=1, particles=2)  # This compiles all that is needed.
    endless = Observed(pandas.Series([1.0], [1e8]), "N", noise=1)
    before = set(threading.enumerate())
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        pfilter(births(), endless, start=0, dt=1)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@METHODS
def test_an_output_that_is_a_sum_of_flows_is_counted_and_not_integrated(method, dt):
    machine = ContinuousMachine(
        states={"K": 1, "N": 0},
        outputs=["incidence"],
        flows=lambda u, x, p, t: {"born": Flow(None, "N", 3 * u.K), "came": Flow(None, "N", u.K**2)},
        readout=lambda u, x, p, t: {"incidence": 3 * u.K + u.K**2},
    )
    filtered = pfilter(machine, Observed(by_period([9, 0]), "incidence", "poisson"), method=method, dt=dt)
    assert filtered.loglik == approx(poisson_of_poisson(4, [9, 0]), abs=0.25)
