"""Each bound on a distribution is one that a right simulator fails once in ten thousand seeds, or less."""

from math import exp

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from machines import ContinuousMachine, DelayMachine, Event, Flow, Series, simulate, solve, stratify, to_sbml


def box(states, flows, **more):
    return ContinuousMachine(states=states, flows=lambda u, x, p, t: flows(u, t), **more)


def steps(machine, end, dt, runs=2000, **more):
    return simulate(machine, (0, end), method="binomial", dt=dt, runs=runs, seed=1, **more)


def follows(sample, law):
    """A chi-squared test on up to forty classes of about equal probability."""
    edges = np.unique(law.ppf(np.linspace(0.005, 0.995, 39)))
    edges = edges[law.sf(edges) > 1e-9]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(sample)
    return (
        stats.chisquare(np.bincount(np.searchsorted(edges, sample), None, len(expected)), expected)[1] > 1e-4
    )


def adding(state, at, count):
    return Event(at=at, effect=lambda u, x, p, t: {state: u[state] + count})


@pytest.mark.parametrize("members", [7, 60, 300, 5000, 10**7])
def test_one_step_is_multinomial_and_nobody_moves_twice(members):
    def flows(u, t):
        return {
            "a": Flow("X", "A", 0.9 * u.X),
            "b": Flow("X", "B", 0.3 * u.X),
            "on": Flow("A", "B", 50 * u.A),
            "born": Flow(None, "C", 0.2 * members),
        }

    runs = steps(box({"X": members, "A": 0, "B": 0, "C": 0}, flows), 0.5, 0.5, runs=40_000, t_eval=[0.5])
    leaving = 1 - exp(-0.6)
    assert follows(runs["X"][:, 0], stats.binom(members, 1 - leaving))
    assert follows(runs["A"][:, 0], stats.binom(members, 0.75 * leaving))
    assert follows(runs["B"][:, 0], stats.binom(members, 0.25 * leaving))
    assert follows(runs["C"][:, 0], stats.poisson(0.1 * members))


def test_rates_are_those_at_the_start_of_each_step():
    table = Series([0, 1], [0, 100])
    machine = box(
        {"A": 0, "B": 0},
        lambda u, t: {"a": Flow(None, "A", table(t)), "b": Flow(None, "B", 500 if 0.3 < t <= 0.7 else 0)},
    )
    runs = steps(machine, 1, 0.1, t_eval=[0.4, 1])
    assert follows(runs["A"][:, 1], stats.poisson(45))
    assert not runs["B"][:, 0].any()
    assert follows(runs["B"][:, 1], stats.poisson(200))


@pytest.mark.parametrize("sigma", [0.2, 0.5, 1.5])
def test_births_with_gamma_noise_are_negative_binomial(sigma):
    machine = box({"N": 0}, lambda u, t: {"born": Flow(None, "N", 400, noise=sigma)})
    runs = steps(machine, 1, 0.25, runs=40_000, t_eval=[1])
    assert follows(runs["N"][:, 0], stats.nbinom(1 / sigma**2, 1 / (1 + 400 * sigma**2)))
    assert solve(machine, (0, 1))["N"][-1] == approx(400)


@pytest.mark.parametrize("levels", [2, 300])
def test_noise_on_deaths_goes_through_strata_and_is_drawn_for_each_level(levels):
    machine = ContinuousMachine(
        states={"N": 10**9},
        params={"sigma": 0.7},
        flows=lambda u, x, p, t: {"died": Flow("N", None, u.N, noise=p.sigma)},
    )
    runs = steps(stratify(machine, [f"level{k}" for k in range(levels)]), 1, 0.5, runs=1000, t_eval=[1])
    first, second = (-np.log(runs[f"level{k}.N"][:, 0] / 1e9) for k in range(2))
    assert stats.kstest(second, stats.gamma(1 / 0.49, scale=0.49).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.13


def test_noise_is_refused_by_name_wherever_it_would_be_lost(tmp_path):
    machine = box({"N": 0}, lambda u, t: {"born": Flow(None, "N", 4, noise=0.1)})
    for method in ("exact", "leap"):
        with pytest.raises(ValueError, match=r'flow born has noise=.*method="binomial"'):
            simulate(machine, (0, 1), method=method)
    with pytest.raises(ValueError, match="flow a has noise, which goes with a rate"):
        solve(box({"N": 1}, lambda u, t: {"a": Flow("N", None, after=1, noise=0.1)}), (0, 1))
    pytest.importorskip("libsbml")
    with pytest.raises(ValueError, match="noise= of the flow born"):
        to_sbml(machine, tmp_path / "model.xml")


def stage(start=0, inflow=0.0, death=0.0, after=10, speed=lambda t: 1):
    def flows(u, t):
        return {
            "entered": Flow(None, "E", inflow),
            "died": Flow("E", None, death * u.E),
            "onset": Flow("E", "I", after=after, speed=speed(t)),
        }

    return box({"E": start, "I": 0}, flows)


@pytest.mark.parametrize(("after", "whole"), [(1.0, 10), (0.96, 10), (1.04, 10), (1.06, 11), (0.07, 1)])
def test_a_wait_is_the_nearest_whole_number_of_steps(after, whole):
    runs = steps(stage(after=after), 2, 0.1, runs=1, events=adding("E", 0.3, 9), t_eval=np.arange(21) / 10)
    assert runs["I"][0].tolist() == [0] * (3 + whole) + [9] * (18 - whole)


def test_a_wait_of_no_steps_is_passed_through():
    runs = steps(stage(inflow=30, after=0.01), 2, 1, t_eval=[1, 2])
    assert not runs["E"].any()
    assert follows(runs["I"][:, 1], stats.poisson(60))


@pytest.mark.slow
def test_those_who_survive_a_wait_are_poisson():
    runs = steps(stage(inflow=200, death=0.1), 20, 0.5, t_eval=[10, 10.5, 20])
    assert not runs["I"][:, 0].any()
    assert follows(runs["I"][:, 1], stats.poisson(100 * exp(-1)))
    assert follows(runs["I"][:, 2], stats.poisson(2000 * exp(-1)))


@pytest.mark.slow
def test_deaths_fall_on_the_cohorts_of_a_wait_independently():
    runs = steps(stage(death=0.7, after=3), 4, 1, runs=4000, events=adding("E", [0, 1], 400), t_eval=[3, 4])
    first, second = np.diff(runs["I"], prepend=0).T
    assert follows(first, stats.binom(400, exp(-2.1)))
    assert follows(second, stats.binom(400, exp(-2.1)))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.065


@pytest.mark.slow
@pytest.mark.parametrize("members", [5, 300])
def test_those_there_at_the_start_are_spread_over_the_wait(members):
    runs = steps(stage(members, death=0.1), 10, 1, t_eval=[4, 10])
    ages = np.exp(-0.1 * np.arange(10))
    assert follows(runs["I"][:, 0], stats.binom(members, 4 * exp(-1) / ages.sum()))
    assert not runs["E"][:, 1].any()


def test_a_wait_runs_at_its_speed():
    machine = stage(after=4, speed=lambda t: 1 if t < 2 else 0 if t < 5 else 2)
    runs = steps(machine, 7, 0.5, runs=1, events=adding("E", 0, 9), t_eval=[5.5, 6])
    assert runs["I"].tolist() == [[0, 9]]


def test_a_move_keeps_the_time_waited():
    both = stratify(stage(), ["a", "b"], moves={("a", "b"): 0.1})
    runs = steps(both, 12, 1, runs=500, events=adding("a.E", [0, 2], 50), t_eval=[9, 10, 11, 12])
    assert runs["I"].tolist() == [[0, 50, 50, 100]] * 500
    assert follows(runs["a.I"][:, 1], stats.binom(50, exp(-1)))


def test_continuous_states_follow_their_equations_between_steps():
    machine = box(
        {"N": 1, "W": 0.0},
        lambda u, t: {"died": Flow("N", None, 0.5 * u.N)},
        dynamics=lambda u, x, p, t: {"N": 0, "W": u.N - u.W},
    )
    runs = steps(machine, 3, 1, runs=200, t_eval=[0, 1, 2, 3])
    lives = runs["N"][:, :3].sum(axis=1)
    assert set(lives) == {1, 2, 3}
    assert runs["W"][:, 3] == approx((1 - np.exp(-lives)) * np.exp(lives - 3), rel=1e-5)
    assert runs.total("N")[:, 3] == approx(lives)


@pytest.mark.slow
def test_a_rate_may_read_the_past():
    machine = DelayMachine(
        states={"A": 0, "B": 0},
        flows=lambda u, x, h, p, t: {"a": Flow(None, "A", 0), "b": Flow(None, "B", h(t - 1.5).A)},
    )
    runs = steps(machine, 5, 1, runs=300, events=adding("A", 1, 20), t_eval=[3, 5])
    assert not runs["B"][:, 0].any()
    assert follows(runs["B"][:, 1], stats.poisson(40))


@pytest.mark.slow
def test_a_condition_fires_at_the_step_that_meets_it():
    gone = Event(when=lambda u, x, p, t: u.N < 1, terminal=True)
    runs = steps(box({"N": 1}, lambda u, t: {"died": Flow("N", None, u.N)}), 50, 0.25, runs=1000, events=gone)
    assert follows(np.rint(4 * runs.ends), stats.geom(1 - exp(-0.25)))


def test_the_default_times_are_ends_of_steps_and_the_last_step_is_shortened():
    runs = steps(box({"N": 0}, lambda u, t: {"born": Flow(None, "N", 100)}), 1, 0.3)
    assert runs.t == approx([0, 0.3, 0.6, 0.9, 1])
    assert follows(runs["N"][:, -1], stats.poisson(100))


@pytest.mark.parametrize(
    ("flow", "options", "message"),
    [
        (lambda u, t: Flow(None, "N", 1), {"dt": None}, "give dt"),
        (lambda u, t: Flow(None, "N", 1), {"t_eval": [1.5]}, r"cannot reach a time in t_eval: t = 1\.5"),
        (lambda u, t: Flow(None, "N", 1), {"dt": 1e-10}, "1e\\+11 steps"),
        (lambda u, t: Flow(None, "N", 2.5 - t), {}, r"at t = 3, the rate of the flow a is -0\.5"),
        (lambda u, t: Flow(None, "N", 1, noise=-1), {}, "the noise of the flow a must be"),
        (lambda u, t: Flow("N", None, 500), {}, "a takes from N"),
        (lambda u, t: Flow("N", None, after=50, speed=1.5 - t), {}, "at t = 2, the speed of the flow a"),
        (lambda u, t: Flow(None, "N", SHORT_TABLE(t)), {}, "at t = 5, .*table"),
    ],
)
def test_what_cannot_be_stepped_is_refused(flow, options, message):
    machine = box({"N": 3}, lambda u, t: {"a": flow(u, t)})
    with pytest.raises(ValueError, match=message):
        simulate(machine, (0, 10), **{"method": "binomial", "dt": 1} | options)


SHORT_TABLE = Series([0, 4], [1, 1])
