import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from library import interventions, models
from machines import ContinuousMachine, DelayMachine, solve, sweep
from machines.compose.inline import system_of
from machines.transform.extinction import can_die_out


def two_strains(depth):
    """B's logarithm falls by `depth` and comes back, while A stays."""
    return ContinuousMachine(
        states={"A": 1, "B": 1},
        params={"depth": depth},
        dynamics=lambda u, x, p, t: [0, p.depth * (t - 500) / 125_000 * u.B],
        infected=["A", "B"],
    )


@pytest.mark.parametrize("method", ["auto", "LSODA", "DOP853"])
@pytest.mark.parametrize("depth", [16, 40, 600])
def test_an_infection_comes_back_from_far_below_atol_at_the_right_time(depth, method):
    solution = solve(two_strains(depth), (0, 1000), t_eval=[0, 500, 1000], method=method)
    assert np.log(solution["B"]) == approx([0, -depth, 0], abs=5e-3)


def test_so_it_does_in_a_sweep():
    found = sweep(solve, two_strains(1), (0, 1000), over={"depth": [1, 16, 40, 200]}, t_eval=[1000])
    assert found["B"].values == approx(1, 1e-3)


def test_a_tiny_seed_grows_at_the_right_rate_through_a_lag():
    rate = 0.1
    machine = DelayMachine(
        states={"I": 1e-20},
        dynamics=lambda u, x, h, p, t: [rate * np.exp(5 * rate) * h(t - 5).I],
        history=lambda p, t: [1e-20 * np.exp(rate * t)],
        infected=["I"],
    )
    assert solve(machine, (0, 460))["I"][-1] == approx(1e-20 * np.exp(46), 1e-3)


def test_a_century_of_epidemics_agrees_with_a_solution_in_logarithms():
    model, times = models.seir_si(), np.linspace(0, 36_500, 2000)
    field, early = model.vector_field(), solve(model, (0, 1), rtol=1e-12, atol=1e-14).y[:, -1]
    logs = solve_ivp(
        lambda t, z: field(t, np.exp(z)) / np.exp(z),
        (1, times[-1]),
        np.log(early),
        "LSODA",
        times[1:],
        rtol=1e-11,
        atol=1e-11,
    )
    peer = np.exp(logs.y[model.state_names.index("host.I")])
    assert peer.min() < 1e-12
    assert solve(model, (0, times[-1]), t_eval=times[1:])["host.I"] == approx(peer, 2e-3)


def test_a_stiff_model_does_not_lose_its_infection_in_a_trough():
    machine = ContinuousMachine(
        states={"fast": 0, "B": 1},
        dynamics=lambda u, x, p, t: [1e4 * (1 - u.fast), 40 * (t - 500) / 125_000 * u.B],
        infected=["B"],
    )
    solution = solve(machine, (0, 1000))
    assert "Rodas5P" in solution.stats["method"]
    assert solution["B"][-1] == approx(1, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.3, 0.4])
def test_the_infected_need_not_be_listed(beta):
    mu = 1 / (70 * 365)

    def dynamics(u, x, p, t):
        new = beta * u.S * u.I / (u.S + u.I + u.R)
        return [mu * (u.I + u.R) - new, new - (0.2 + mu) * u.I, 0.2 * u.I - mu * u.R]

    def in_logs(t, y):
        return [mu * (1 - y[0]) - beta * y[0] * np.exp(y[1]), beta * y[0] - 0.2 - mu]

    peer = solve_ivp(
        in_logs, (0, 73_000), [0.999, np.log(0.001)], "DOP853", rtol=1e-11, atol=1e-11, max_step=20
    )
    S, I, _ = solve(
        ContinuousMachine(states={"S": 0.999, "I": 0.001, "R": 0}, dynamics=dynamics), (0, 73_000)
    ).y
    assert [S[-1], np.log(I[-1])] == approx(peer.y[:, -1], 2e-3)


@pytest.mark.parametrize(
    ("rates", "followed"),
    [
        (lambda x, y: [1 - x - x * y, (x - 2) * y], [1]),
        (lambda x, y: [0.3 * (1 - x) * y - x, x / (1 + y) - y], [0, 1]),
        (lambda x, y: [y, -x], []),
        (lambda x, y: [-x - 2 * y, x], []),
        (lambda x, y: [-np.sqrt(x), 1], []),
    ],
)
def test_only_states_that_behave_like_the_infected_are_followed(rates, followed):
    body = system_of(ContinuousMachine(states={"x": 1, "y": 1}, dynamics=lambda u, *_: rates(*u)).model.spec)
    assert can_die_out(body.graph, body.rates) == followed


def test_a_trough_deeper_than_the_floats_gets_a_warning_but_an_import_does_not():
    with pytest.warns(UserWarning, match="B fell below what a float can hold"):
        solve(two_strains(800), (0, 1000), u0={"A": 0})
    imported = ContinuousMachine(
        states={"I": 1}, dynamics=lambda u, x, p, t: [(t > 900) - u.I], infected=["I"]
    )
    assert solve(imported, (0, 901))["I"][-1] == approx(1 - np.exp(-1), 1e-5)


def test_relative_control_passes_the_moment_at_which_a_rate_sets_in():
    def dynamics(u, x, p, t):
        return [np.maximum(np.sin(t - 2.3) * (t > 1), 0), u.a, u.b]

    chain = ContinuousMachine(states={"a": 0, "b": 0, "c": 0}, dynamics=dynamics)
    assert solve(chain, (0, 3.3), atol=0, rtol=1e-9)["c"][-1] == approx(np.cos(1) - 0.5, 1e-7)


def test_a_stiff_state_is_noticed_however_tiny_it_is():
    model = models.seir_si_climate([interventions.fumigation(per_day=3000, start=100, stop=900)])
    solution = solve(model, (0, 1500), atol=1e-300)
    assert solution.stats["steps"] < 200_000
    assert solution(500.0)["vector.S"] < 0.1


def test_an_infected_state_that_dies_out_at_a_stiff_rate_is_let_go_and_the_others_are_not():
    machine = ContinuousMachine(
        states={"fast": 1, "slow": 1},
        dynamics=lambda u, x, p, t: [1e5 * (max(np.sin(t), 0) * u.slow - u.fast), (t - 20) / 5 * u.slow],
        infected=["fast", "slow"],
    )
    solution = solve(machine, (0, 40), t_eval=[40])
    assert solution["slow"] == approx([1], 1e-3)
    assert solution.stats["steps"] < 100_000


def test_an_infection_that_only_fades_is_not_followed_for_ever():
    fading = ContinuousMachine(states={"I": 1}, dynamics=lambda u, *_: [-u.I], infected=["I"])
    assert solve(fading, (0, 200)).stats["steps"] < 200
