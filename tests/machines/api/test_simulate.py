"""Each bound on a distribution is one that a right simulator fails once in ten thousand seeds, or less."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from math import exp, sqrt

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from machines import (
    ContinuousMachine,
    DelayMachine,
    DiscreteMachine,
    Event,
    Flow,
    Series,
    infection,
    load,
    save,
    simulate,
    solve,
    stratify,
    wire,
)

BOTH = pytest.mark.parametrize("method", ["exact", "leap"])


def box(states, flows, **more):
    return ContinuousMachine(states=states, flows=lambda u, x, p, t: flows(u, t), **more)


def sir(people=10_000, cases=10, **recovery):
    def flows(u, t):
        return {
            "infected": Flow("S", "I", infection(0.3 * u.S * u.I / people)),
            "recovered": Flow("I", "R", **(recovery or {"rate": 0.1 * u.I})),
        }

    return box({"S": people - cases, "I": cases, "R": 0}, flows, infected=["I"])


def births(rate, **more):
    return box({"N": 0}, lambda u, t: {"born": Flow(None, "N", rate(t))}, **more)


def follows(sample, law):
    """A chi-squared test on up to twelve classes of about equal chance."""
    edges = np.unique(law.ppf(np.linspace(0.02, 0.98, 11)))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(sample)
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    possible = expected > 1e-9
    return not seen[~possible].any() and stats.chisquare(seen[possible], expected[possible]).pvalue > 1e-4


def near_share(flags, chance):
    return abs(np.mean(flags) - chance) < 4 * sqrt(chance * (1 - chance) / len(flags))


def adding(state, at, count=1):
    return Event(at=at, effect=lambda u, x, p, t: {state: u[state] + count})


@pytest.mark.slow
@BOTH
def test_large_outbreaks_have_the_exact_mean_and_spread(method):
    runs = simulate(sir(), (0, 400), runs=1000, seed=1, method=method, t_eval=[0, 30, 400])
    sizes = runs["R"][:, -1]
    assert sizes[sizes > 1000].mean() == approx(9404.79, abs=4 * 35.7 / sqrt(1000))
    assert sizes[sizes > 1000].std() == approx(35.70, rel=0.09)
    assert np.all(runs["S"] + runs["I"] + runs["R"] == 10_000)
    assert np.array_equal(runs.total("infected"), 9990 - runs["S"])


@pytest.mark.slow
def test_one_case_fizzles_as_often_as_theory_says():
    assert near_share(simulate(sir(cases=1), (0, 400), runs=3000, seed=2)["R"][:, -1] < 1000, 0.333408)


@pytest.mark.slow
def test_a_fixed_infectious_period_makes_outbreaks_likelier():
    runs = simulate(sir(1000, 0, after=10), (0, 400), runs=1500, seed=3, events=adding("I", 0))
    assert near_share(runs["R"][:, -1] > 100, 0.940480)


@pytest.mark.slow
def test_lifetimes_are_exponential_far_into_the_tail():
    one = box({"N": 1}, lambda u, t: {"died": Flow("N", None, u.N)})
    times = np.array([0.05, 0.3, 1, 2, 4, 6, 7.7, 9])
    alive = simulate(one, (0, 9), runs=400_000, seed=3, t_eval=times, keep=["N"])["N"]
    assert all(near_share(flags, exp(-t)) for t, flags in zip(times, alive.T, strict=True))


def test_the_output_times_change_no_run():
    few, many = (simulate(sir(500), (0, 60), runs=20, seed=4, t_eval=np.linspace(0, 60, n)) for n in (2, 601))
    assert np.array_equal(few["R"][:, -1], many["R"][:, -1])


def test_a_table_has_a_row_for_each_run_and_time():
    runs = simulate(sir(500), (0, 60), runs=3, seed=4, t_eval=[30, 60])
    table = runs.to_pandas(["I", "infected"])
    assert table.index.names == ["run", "t"]
    assert table.loc[2, 30].tolist() == [runs["I"][2, 0], 490 - runs["S"][2, 0]]


def test_a_tables_axes_give_way_to_states_of_their_names():
    machine = box({"run": 1, "t_": 0}, lambda u, t: {"moved": Flow("run", "t_", u.run)})
    assert simulate(machine, (0, 1)).to_pandas().index.names == ["run_", "t"]


def test_shares_without_a_size_are_warned_of():
    shares = box({"S": 0.4, "I": 0.6}, lambda u, t: {"recovered": Flow("I", "S", u.I)})
    with pytest.warns(UserWarning, match="S is part of a population of only one individual"):
        simulate(shares, (0, 1))


def test_an_output_may_read_the_past():
    machine = DelayMachine(
        states={"N": 0},
        outputs=["before"],
        flows=lambda u, x, h, p, t: {"born": Flow(None, "N", 5)},
        readout=lambda u, x, h, p, t: [h(t - 1).N],
    )
    runs = simulate(machine, (0, 3), runs=5, seed=0, t_eval=[2, 3])
    assert runs["before"][:, 1] == approx(runs["N"][:, 0])


def test_a_small_epidemic_follows_its_master_equation():
    rates = np.zeros((11, 11))
    for n in range(1, 11):
        rates[n - 1, n], rates[min(n + 1, 10), n] = n, 0.2 * n * (10 - n)
    chances = expm(2 * (rates - np.diag(rates.sum(axis=0))))[:, 2]
    sis = box({"S": 8, "I": 2}, lambda u, t: {"a": Flow("S", "I", 0.2 * u.S * u.I), "b": Flow("I", "S", u.I)})
    runs = simulate(sis, (0, 2), runs=20_000, seed=4, t_eval=[2])
    assert follows(runs["I"][:, 0], stats.rv_discrete(values=(range(11), chances / chances.sum())))


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (lambda t: 5 if 200 <= t < 201 else 0, 5),
        (lambda t: 3 * np.exp(-(((t - 200) / 0.5) ** 2)), 1.5 * sqrt(np.pi)),
        (lambda t: 0.2 + 0.2 * np.sin(t / 40), 73 + 8 * (1 - np.cos(365 / 40))),
        (Series([0, 100, 101, 102, 365], [0, 0, 7, 0, 0]).__call__, 7),
    ],
    ids=["pulse", "smooth pulse", "season", "table"],
)
def test_births_at_a_rate_that_changes_are_poisson(rate, mean, method):
    runs = simulate(births(rate), (0, 365), runs=800, seed=5, method=method, t_eval=[365])
    assert follows(runs["N"][:, 0], stats.poisson(mean))


@BOTH
def test_competing_flows_share_out_a_state_through_the_seasons(method):
    def flows(u, t):
        return {"a": Flow("X", "A", (1 + np.sin(3 * t)) * u.X), "b": Flow("X", "B", u.X if t > 0.5 else 0)}

    def left(t):
        return exp(-t - (1 - np.cos(3 * t)) / 3 - max(t - 0.5, 0))

    runs = simulate(box({"X": 500, "A": 0, "B": 0}, flows), (0, 2), runs=1000, seed=6, method=method)
    assert follows(runs["X"][:, -1], stats.binom(500, left(2)))
    assert follows(runs["B"][:, -1], stats.binom(500, quad(left, 0.5, 2)[0]))


@pytest.mark.slow
def test_one_long_leap_overdraws_nothing():
    def flows(u, t):
        return {
            "a": Flow("X", "A", 30 * u.X),
            "b": Flow("X", "B", 10 * u.X),
            "pair": Flow({"A": 2}, "B", u.A**2),
        }

    machine = box({"X": 101, "A": 0, "B": 0}, flows)
    runs = simulate(machine, (0, 10), runs=500, seed=7, method="leap", dt=5, t_eval=[5, 10])
    assert min(runs[name].min() for name in "XAB") >= 0
    assert np.all(runs["X"] + runs["A"] + runs["B"] + runs.total("pair") == 101)
    assert follows(runs.total("a")[:, 0], stats.binom(101, 0.75))


@pytest.mark.parametrize("recovery", [{}, {"after": 10}])
def test_leaps_follow_the_equations_in_a_billion_people(recovery):
    machine, times = sir(1e9, 1e6, **recovery), [10, 25, 40, 100]
    runs = simulate(machine, (0, 100), runs=4, seed=8, method="leap", t_eval=times)
    assert runs["R"].mean(axis=0) == approx(solve(machine, (0, 100), t_eval=times)["R"], rel=5e-3)


def stage(start=0, inflow=20.0, death=0.1, **wait):
    def flows(u, t):
        speed = wait.get("speed", lambda t: 1)(t)
        return {
            "entered": Flow(None, "E", inflow),
            "died": Flow("E", None, death * u.E),
            "onset": Flow("E", "I", after=wait.get("after", 10), speed=speed),
        }

    return box({"E": start, "I": 0}, flows)


@BOTH
def test_a_wait_is_fixed_and_its_survivors_are_poisson(method):
    runs = simulate(stage(), (0, 20), runs=1000, seed=9, method=method, t_eval=[9.9, 20])
    assert not runs["I"][:, 0].any()
    assert follows(runs["I"][:, 1], stats.poisson(200 * exp(-1)))
    assert follows(runs["E"][:, 1], stats.poisson(200 * (1 - exp(-1))))


@BOTH
def test_those_there_at_the_start_are_spread_over_the_wait(method):
    runs = simulate(stage(300, inflow=0), (0, 10), runs=1000, seed=10, method=method, t_eval=[4, 10])
    assert follows(runs["I"][:, 0], stats.binom(300, 0.4 * exp(-1) / (1 - exp(-1))))
    assert not runs["E"][:, 1].any()


@BOTH
def test_a_wait_runs_at_its_speed_and_stands_still_at_none(method):
    machine = stage(death=0, after=2, speed=lambda t: 0 if 5 <= t < 8 else 1 if t < 5 else 2)
    runs = simulate(machine, (0, 10), runs=500, seed=11, method=method, t_eval=[1.9, 8, 8.9, 9.1])
    assert not runs["I"][:, 0].any()
    for column, mean in enumerate([3, 4.8, 8.1], 1):
        assert follows(runs["I"][:, column], stats.poisson(20 * mean))


@BOTH
def test_events_start_new_waits_and_thin_old_ones(method):
    events = [adding("E", [1, 3], 100), Event(at=2, effect=lambda u, x, p, t: {"E": 0.25 * u.E})]
    machine = stage(inflow=0, death=0)
    runs = simulate(machine, (0, 14), runs=3, seed=0, method=method, events=events, t_eval=[10.9, 11.1, 13.1])
    assert runs["I"].tolist() == [[0, 25, 125]] * 3


@pytest.mark.slow
@BOTH
def test_a_move_keeps_the_time_waited(method):
    both = stratify(stage(inflow=0, death=0), ["a", "b"], moves={("a", "b"): 0.1})
    events, times = adding("a.E", 0, 50), [9.8, 10.2]
    runs = simulate(both, (0, 11), runs=500, seed=12, method=method, events=events, t_eval=times)
    assert runs["I"].tolist() == [[0, 50]] * 500
    assert follows(runs["a.I"][:, 1], stats.binom(50, exp(-1)))


@pytest.mark.slow
def test_continuous_states_follow_their_equations_between_jumps():
    """Shot noise: W' = N − W, and each of N dies at the rate 1. Its variance is a sum over their lives."""
    machine = box(
        {"N": 20, "W": 0.0, "C": 0},
        lambda u, t: {"died": Flow("N", None, u.N), "caught": Flow(None, "C", 3 * u.W)},
        dynamics=lambda u, x, p, t: {"N": 0, "W": u.N - u.W, "C": 0},
    )
    runs = simulate(machine, (0, 2), runs=2000, seed=13, t_eval=[2])
    square = quad(lambda s: exp(-s) * (exp(s - 2) - exp(-2)) ** 2, 0, 2)[0] + exp(-2) * (1 - exp(-2)) ** 2
    variance = 20 * (square - (2 * exp(-2)) ** 2)
    assert runs["W"].mean() == approx(40 * exp(-2), abs=4 * sqrt(variance / 2000))
    assert runs["W"].var() == approx(variance, rel=0.13)
    # Given W, the catch is Poisson about three times its integral.
    surplus = runs["C"] - 3 * runs.total("W")
    assert surplus.mean() == approx(0, abs=4 * sqrt(36 / 2000))
    assert surplus.var() == approx(60 * (1 - 3 * exp(-2)), rel=0.13)


def test_a_lag_reads_the_counts_that_were():
    machine = DelayMachine(
        states={"N": 0, "Y": 0.0},
        flows=lambda u, x, h, p, t: {"born": Flow(None, "N", 2.0)},
        dynamics=lambda u, x, h, p, t: {"N": 0, "Y": h(t - 1).N},
    )
    runs = simulate(machine, (0, 4), runs=20, seed=14, t_eval=[3, 4])
    assert runs["Y"][:, 1] == approx(runs.total("N")[:, 0], rel=1e-6)
    assert runs["Y"][:, 1].std() > 1


@pytest.mark.slow
def test_a_condition_on_a_count_fires_at_the_jump_that_meets_it():
    stop = Event(when=lambda u, x, p, t: u.N >= 5, terminal=True)
    runs = simulate(births(lambda t: 2.0), (0, 100), runs=1000, seed=15, events=stop)
    assert np.all(runs["N"][:, -1] == 5)
    assert stats.kstest(runs.ends, stats.gamma(5, scale=0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize("start", [1, 3])
@pytest.mark.parametrize(
    "when", [lambda u: u.N < 1, lambda u: u.N <= 0, lambda u: 1 - u.N > 0, lambda u: u.N == 0]
)
def test_a_count_on_the_threshold_meets_only_a_condition_that_includes_it(when, start):
    gone = Event(when=lambda u, x, p, t: when(u), terminal=True)
    machine = box({"N": start}, lambda u, t: {"died": Flow("N", None, u.N)})
    runs = simulate(machine, (0, 50), runs=200, seed=15, events=gone)
    assert not runs["N"][:, -1].any()
    assert stats.kstest(runs.ends, lambda t: stats.expon.cdf(t) ** start).pvalue > 1e-4


def test_a_saved_condition_stays_strict(tmp_path):
    gone = Event(when=lambda u, x, p, t: u.N < 1, terminal=True)
    save(box({"N": 3}, lambda u, t: {"died": Flow("N", None, u.N)}, events=[gone]), tmp_path / "model.json")
    runs = simulate(load(tmp_path / "model.json"), (0, 50), runs=5, seed=1)
    assert not runs["N"][:, -1].any() and runs.ends.max() < 50


@pytest.mark.slow
def test_an_event_that_leaves_fractions_is_rounded_without_bias_and_keeps_the_total():
    cure = Event(at=0, effect=lambda u, x, p, t: {"I": 0.3 * u.I, "R": u.R + 0.7 * u.I})
    runs = simulate(sir(100, 1), (0, 1), runs=1000, seed=16, events=cure, t_eval=[0])
    assert near_share(runs["I"][:, 0], 0.3)
    assert np.all(runs["I"] + runs["R"] == 1)


def test_initial_values_are_rounded_so_that_totals_are_kept():
    runs = simulate(sir(), (0, 1), {"S": 333.4, "I": 333.3, "R": 333.3}, t_eval=[0])
    assert sorted(runs[name].item() for name in "SIR") == [333, 333, 334]
    with pytest.warns(UserWarning, match="rounded to none"):
        simulate(sir(), (0, 1), {"S": 0.99, "I": 0.01})


@BOTH
def test_a_box_of_shares_moves_one_size_at_a_time(method):
    def flows(u, t):
        return {"lost": Flow("A", "B", u.A, size=1 / 70)}

    runs = simulate(
        box({"A": 1.0, "B": 0.0}, flows), (0, 40), runs=1000, seed=17, method=method, t_eval=[1, 40]
    )
    assert follows(np.rint(70 * runs["A"][:, 0]), stats.binom(70, exp(-1)))
    assert not runs["A"][:, 1].any() and np.all(runs["B"][:, 1] == 1)
    assert runs.total("lost") == approx(runs["B"])


@pytest.mark.slow
@pytest.mark.parametrize("season", [lambda t: 1, lambda t: 1 + np.cos(t)], ids=["steady", "seasonal"])
def test_many_flows_with_one_force_of_infection_act_as_one_population(season):
    def flows(u, t):
        force = 2 * season(t) * np.sum(u.I) / np.sum(u.S + u.I)
        return {"infected": Flow("S", "I", force * u.S), "recovered": Flow("I", "S", u.I)}

    def master(t, chances):
        up, down = 2 * season(t) * cases * (200 - cases) / 200 * chances, cases * chances
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    cases, first = np.arange(201), np.arange(200) < 5
    chances = np.maximum(solve_ivp(master, (0, 2), 1.0 * (cases == 5), rtol=1e-8, atol=1e-12).y[:, -1], 0)
    runs = simulate(box({"S": 1.0 * ~first, "I": 1.0 * first}, flows), (0, 2), runs=1500, seed=18, t_eval=[2])
    assert runs["I"].shape == (1500, 200, 1)
    assert follows(runs["I"].sum(axis=1)[:, 0], stats.rv_discrete(values=(cases, chances / chances.sum())))


def test_walkers_along_a_long_chain_are_poisson():
    def flows(u, t):
        return {"step": Flow(("X", slice(-1)), ("X", slice(1, None)), 4 * u.X[:-1])}

    runs = simulate(box({"X": 2000 * np.eye(500)[0]}, flows), (0, 10), seed=19, t_eval=[10])
    assert follows(np.repeat(np.arange(500), runs["X"][0, :, 0].astype(int)), stats.poisson(40))


@pytest.mark.slow
@BOTH
def test_a_seed_gives_the_same_runs_however_they_are_shared(method):
    def runs(count, seed=5, **more):
        machine = sir(300, 3, after=10)
        return simulate(
            machine, (0, 50), runs=count, seed=seed, method=method, events=adding("I", 9, 0.5), **more
        )

    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(runs(40)["I"][:7], runs(7, executor=pool, keep=["I"])["I"])
    assert not np.array_equal(runs(7)["I"], runs(7, seed=6)["I"])
    assert len(np.unique(runs(40)["I"], axis=0)) > 30


@pytest.mark.slow
def test_a_cluster_gives_the_same_runs():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(**options) as client:
        far = simulate(sir(200), (0, 50), runs=9, seed=1, executor=client)
    assert np.array_equal(far["I"], simulate(sir(200), (0, 50), runs=9, seed=1)["I"])


@pytest.mark.slow
def test_an_ensemble_reads_outputs_rates_and_totals():
    readout = {"outputs": ["cost"], "readout": lambda u, x, p, t: {"cost": u.N if 200 <= t < 201 else 0}}
    machine = box({"N": 7, "M": 50}, lambda u, t: {"died": Flow("M", None, 0.01 * u.M)}, **readout)
    runs = pickle.loads(pickle.dumps(simulate(machine, (0, 365), runs=4, t_eval=[0, 200.5, 365])))
    assert runs["cost"].tolist() == [[0, 7, 0]] * 4
    assert runs.total("cost") == approx(np.tile([0, 3.5, 7], (4, 1)))
    assert runs["died"] == approx(0.01 * runs["M"])
    table = runs.to_xarray()
    assert table["M"].dims == ("run", "t") and np.array_equal(table["died.total"], 50 - runs["M"])


def test_keep_stores_only_what_is_named():
    runs = simulate(sir(100), (0, 9), runs=3, keep=["I", "infected"])
    assert list(runs.to_xarray()) == ["I", "infected.total"] and "S" not in runs
    with pytest.raises(KeyError, match="'S' was not kept"):
        runs["S"]


def test_the_plot_has_the_median_and_single_runs():
    runs = simulate(sir(100), (0, 50), runs=30, seed=1)
    ax = runs.plot("I")
    assert ax.lines[0].get_ydata() == approx(np.median(runs["I"], axis=0))
    assert ax.lines[1].get_ydata() == approx(runs["I"][0]) and len(ax.collections) == 1


def test_a_failed_run_loses_no_other():
    machine = box({"N": 3}, lambda u, t: {"taken": Flow("N", None, 3.0)})
    with pytest.warns(UserWarning, match=r"runs failed(.|\n)*at t = .*flow taken takes from N"):
        runs = simulate(machine, (0, 1), runs=1000, seed=1)
    failed = np.isnan(runs["N"]).any(axis=1)
    assert list(np.flatnonzero(failed)) == sorted(runs.errors)
    assert near_share(failed, stats.poisson(3).sf(3))


@BOTH
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda u, t: 2.5 - u.N, r"at t = \d.*flow born is -"),
        (lambda u, t: 1 - t / 10, r"at t = 10(\.0\d*)?, .*flow born"),
        (lambda u, t: u.N / u.N, "at t = 0, .*flow born is nan"),
        (lambda u, t: np.sqrt(5 - t), "at t = 5, .*flow born"),
    ],
)
def test_a_rate_that_is_no_rate_is_named_with_its_time(rate, message, method):
    with pytest.raises(ValueError, match=message):
        simulate(box({"N": 0}, lambda u, t: {"born": Flow(None, "N", rate(u, t))}), (0, 50), method=method)


@pytest.mark.parametrize(
    ("machine", "options", "message"),
    [
        (lambda: ContinuousMachine(states={"x": 1}, dynamics=lambda u, x, p, t: {"x": -u.x}), {}, "no flows"),
        (lambda: births(lambda t: 1e12), {"runs": 4}, 'about 1e\\+13 events.*method="leap"'),
        (
            lambda: box({"N": 1}, lambda u, t: {"a": Flow("N", None, 9.0)}),
            {"method": "leap"},
            "a takes from N",
        ),
        (lambda: box({"N": 1}, lambda u, t: {"a": Flow("N", None, u.N, size=0)}), {}, "size of the flow a"),
        (sir, {"runs": 0}, "runs must be"),
        (sir, {"dt": 1}, "dt goes with"),
        (sir, {"method": "tau"}, "no method 'tau'"),
        (sir, {"seed": -1}, "seed must be"),
        (sir, {"u0": {"R": -4}}, "R counts individuals"),
    ],
)
def test_what_cannot_run_is_refused(machine, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(machine(), (0, 10), **options)


@pytest.mark.parametrize("mean", [0.5, 9, 11, 300, 1e13])
def test_one_leap_draws_poisson_and_binomial_counts(mean):
    start = round(2.5 * mean) + 1
    machine = box(
        {"A": 0, "B": start}, lambda u, t: {"a": Flow(None, "A", mean), "b": Flow("B", None, u.B / 2)}
    )
    runs = simulate(machine, (0, 1), runs=30_000, seed=20, method="leap", dt=1, t_eval=[1])
    laws = stats.poisson(mean), stats.binom(start, exp(-0.5))
    for name, law in zip("AB", laws, strict=True):
        assert follows(runs[name][:, 0], law if mean < 1e9 else stats.norm(law.mean(), law.std()))


@BOTH
def test_each_run_may_have_its_own_initial_values(method):
    cases = np.arange(40)
    runs = simulate(sir(100, after=3), (0, 9), {"S": 0, "I": cases}, runs=40, method=method, t_eval=[0, 9])
    assert np.array_equal(runs["I"][:, 0], cases) and np.array_equal(runs["R"][:, 1], cases)
    rows = [[3.4, 3.3, 3.3], [1, 2, 3]]
    runs = simulate(sir(), (0, 1), rows, runs=2, method=method, t_eval=[0])
    assert np.hstack([runs[name] for name in "SIR"]).tolist() == [[3, 4, 3], [1, 2, 3]]


def test_initial_values_of_a_states_own_shape_are_for_every_run():
    machine = box({"N": np.zeros(2)}, lambda u, t: {"died": Flow("N", None, u.N)})
    for given, expected in [([1, 2], [[1, 2], [1, 2]]), ([[1, 2], [3, 4]], [[1, 2], [3, 4]])]:
        assert simulate(machine, (0, 1), {"N": given}, runs=2, t_eval=[0])["N"][..., 0].tolist() == expected
    with pytest.raises(ValueError, match="N"):
        simulate(machine, (0, 1), {"N": np.ones((3, 2))}, runs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "message"),
    [("leap", r"about \de\+12 leaps.*most often is (there|back)"), ("exact", r"about 4e\+14 events")],
)
def test_a_fast_exchange_that_could_not_finish_is_refused(method, message):
    def flows(u, t):
        return {"there": Flow("A", "B", 1e9 * u.A), "back": Flow("B", "A", 1e9 * u.B)}

    with pytest.raises(ValueError, match=message):
        simulate(box({"A": 1000, "B": 0}, flows), (0, 365), method=method)


def test_more_waits_than_memory_holds_are_refused():
    for options in [{"u0": {"E": 1e13}}, {"events": adding("E", 1, 1e13)}]:
        with pytest.raises(ValueError, match=r'the waits of so many individuals.*method="leap"'):
            simulate(stage(), (0, 20), **options)


@pytest.mark.slow
def test_a_discrete_box_steps_between_the_jumps():
    counter = DiscreteMachine(states={"k": 0}, outputs=["k"], dynamics=lambda u, x, p, t: {"k": u.k + 1})
    people = ContinuousMachine(
        states={"N": 0}, inputs=["k"], flows=lambda u, x, p, t: {"born": Flow(None, "N", x.k)}
    )
    runs = simulate(wire({"counter": counter, "people": people}), (0, 10), runs=300, seed=1, t_eval=[10])
    assert follows(runs["N"][:, 0], stats.poisson(45))


def test_a_simulation_over_dates_is_tabulated_by_date():
    runs = simulate(sir(100).with_day_zero("2027-01-01"), ("2027-01-11", "2027-01-21"), t_eval=["2027-01-15"])
    assert runs.t.tolist() == [14]
    assert str(runs.to_pandas().index.get_level_values("date")[0].date()) == "2027-01-15"
