"""Stiff models, against exact answers and against SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from machines import ContinuousMachine, DelayMachine, Event, Series, solve, sweep
from machines.api.problem import build_problem
from machines.integrate.integrator import Integrator
from machines.integrate.problem import SolverOptions

FAST = ContinuousMachine(
    states={"fast": 0.0, "slow": 1.0},
    params={"k": 0.1},
    dynamics=lambda u, x, p, t: [1e8 * (u.slow - u.fast), -p.k * u.fast],
)


def machine_of(field, start):
    return ContinuousMachine(states={"y": np.array(start)}, dynamics=lambda u, x, p, t: field(t, u.y))


def run_of(machine, end, rtol=1e-6):
    run = Integrator(build_problem(machine, (0.0, end), SolverOptions("auto", rtol, 1e-9, None)), None)
    run.go()
    return run


def robertson(t, y):
    a, b, c = y
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]


def test_the_oregonator_takes_few_steps():
    def field(t, y):
        a, b, c = y
        return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]

    solution = solve(machine_of(field, [1, 2, 3]), (0, 360))
    assert solution.y[:, -1] == pytest.approx([1.00081487, 1228.17852, 132.055494], rel=1e-5)
    assert solution.stats["steps"] < 2000


def test_a_very_fast_decay_is_no_chatter():
    solution = solve(machine_of(lambda t, y: -1e6 * y, [1.0]), (0, 3650))
    assert solution(1e-6)["y"] == pytest.approx(1 / math.e, rel=1e-5)
    assert abs(solution.y[0, -1]) < 1e-20
    assert solution.stats["steps"] < 1000


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_a_state_that_follows_its_forcing_is_right_between_the_steps(rtol):
    # Prothero and Robinson's problem. The ends of steps of any length would be right.
    machine = machine_of(lambda t, y: 1e9 * (2 + np.sin(t) - y) + np.cos(t), [2.0])
    times = np.linspace(0, 50, 999)
    solution = solve(machine, (0, 50), t_eval=times, rtol=rtol, atol=0)
    assert solution.y[0] == pytest.approx(2 + np.sin(times), rel=5 * rtol)


def test_a_state_moves_again_when_its_stiffness_ends():
    def field(t, y):
        return [1e-2 - 1e14 * np.exp(-t) * (y[0] - 1)]

    # It is 1 + 0.01·exp(k)·E₁(k), where k is the rate of return.
    expected = 1 + 0.01 * (200 - math.log(1e14) - np.euler_gamma)
    assert solve(machine_of(field, [1.0]), (0, 200)).y[0, -1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("method", "start"), [("Rodas5P", 1e-20), ("auto", 1e-20), ("auto", 1e-40)])
def test_a_root_s_huge_slope_at_zero_does_not_hold_a_state_there(method, start):
    machine = machine_of(lambda t, y: [(t > 10) * (1 - np.sqrt(y[0])), 1e7 * (np.cos(t) - y[1])], [start, 0])
    solution = solve(machine, (0, 11), method=method)
    root = math.sqrt(solution.y[0, -1])
    assert "Rodas5P" in solution.stats["method"]
    assert -2 * (root + math.log(1 - root)) == pytest.approx(1, rel=1e-4)


def test_a_run_turns_explicit_again_when_it_is_no_longer_stiff():
    machine = machine_of(lambda t, y: [y[1], -y[0], (1e6 if t < 10 else 1) * (y[0] - y[2])], [1, 0, 0])
    run = run_of(machine, 1000.0)
    assert 0 < run.state.selector.implicit.steps < run.state.steps / 10
    assert run.y[2] == pytest.approx((math.cos(1000) + math.sin(1000)) / 2, abs=1e-3)


def test_events_are_located_on_implicit_steps():
    refill = Event(when=lambda u, x, p, t: u.fast - 0.5, effect=lambda u, x, p, t: {"slow": 1}, direction=-1)
    solution = solve(FAST, (0, 100), events=refill)
    assert solution.event_times[0] == pytest.approx(10 * math.log(2) * np.arange(1, 15), rel=1e-5)
    assert solution.stats["steps"] < 2000


def test_sensitivities_are_found_on_implicit_steps():
    solution = solve(FAST, (0, 30), wrt=["k"], t_eval=[10, 30])
    assert solution.sensitivity("fast", "k") == pytest.approx([-10 / math.e, -30 / math.e**3], rel=1e-5)
    assert solution.stats["steps"] < 500


def test_a_sweep_of_a_stiff_model():
    rates = np.linspace(0.01, 0.3, 20)
    found = sweep(solve, FAST, (0, 10), over={"k": rates}, t_eval=[10])
    assert found["fast"].values.ravel() == pytest.approx(np.exp(-10 * rates), rel=1e-5)


def test_a_lag_that_depends_on_a_state_is_in_the_jacobian():
    # x = 2 + sin t, and so the lag is 1.
    def rates(u, x, h, p, t):
        return [1e5 * (h(t - 1 - 0.5 * (u.x - 2 - np.sin(t))).y - (t - 1)) + np.cos(t), 1]

    machine = DelayMachine(states={"x": 2, "y": 0}, history=lambda p, t: [2 + np.sin(t), t], dynamics=rates)
    solution = solve(machine, (0, 20))
    assert solution["x"] == pytest.approx(2 + np.sin(solution.t), rel=1e-5)
    assert solution.stats["steps"] < 1000


@pytest.mark.filterwarnings("ignore:.*Python")
@pytest.mark.parametrize(("size", "method"), [(2, "RK45+RK45S+Rodas5P"), (60, "RK45+RK45S+BDF")])
def test_a_function_that_stays_in_python_may_be_stiff(size, method):
    def field(t, y):
        return [float(each) for each in 1e6 * (y.mean() - y) - y]

    solution = solve(machine_of(field, np.linspace(0, 2, size)), (0, 1))
    assert solution.y[:, -1] == pytest.approx(np.full(size, 1 / math.e), rel=2e-5)
    assert solution.stats["method"] == method


@pytest.mark.parametrize(("size", "links"), [(7, 3), (40, 30), (150, 2)])
def test_a_random_network_agrees_with_the_matrix_exponential(size, links):
    random = np.random.default_rng(size)
    moves = np.zeros((size, size))
    for column in moves.T:
        column[random.choice(size, links)] = 10 ** random.uniform(-2, 5, links)
    moves -= np.diag(moves.sum(axis=0))
    start = random.uniform(size=size)
    solution = solve(machine_of(lambda t, y: moves @ y, start), (0, 5), method="Rodas5P")
    assert solution.y[:, -1] == pytest.approx(expm(5 * moves) @ start, rel=1e-5, abs=1e-8)
    assert solution.stats["steps"] < 600
    assert (solution.reader.system.storage.stored < size**2) == (size == 150)


def test_robertson_s_kinetics_switch_to_the_implicit_method():
    solution = solve(machine_of(robertson, [1, 0, 0]), (0, 40))
    assert solution.y[:, -1] == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=2e-5)
    assert solution.stats["method"] == "RK45+RK45S+Rodas5P"
    assert solution.stats["steps"] < 500


def test_a_stiff_run_may_be_very_long():
    options = {"t_eval": np.geomspace(1, 1e9, 10), "rtol": 1e-8, "atol": 1e-14}
    expected = solve_ivp(robertson, (0, 1e9), [1, 0, 0], "LSODA", **options).y
    assert solve(machine_of(robertson, [1, 0, 0]), (0, 1e9), **options).y == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_large_stiff_model_gets_a_sparse_method():
    n = 300
    spread = 1e4 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    start = np.random.default_rng(0).uniform(size=n)
    solution = solve(machine_of(lambda t, y: spread @ y, start), (0, 2))
    assert solution.y[:, -1] == pytest.approx(expm(2 * spread) @ start, rel=1e-4)
    assert solution.stats["method"] == "RK45+RK45S+Rodas5P"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "Radau"])
def test_a_total_that_every_state_reads_does_not_fill_the_matrix(method):
    # Mixing is fast and keeps the mean, which decays slowly.
    machine = machine_of(lambda t, y: 1e5 * (sum(y) / 500 - y) - 0.01 * y, np.linspace(0, 2, 500))
    solution = solve(machine, (0, 365), method=method)
    assert solution.y[:, -1] == pytest.approx(np.full(500, math.exp(-3.65)), rel=2e-5)
    assert solution.stats["steps"] < 500
    assert len(solution.reader.system.jacobian[0]) < 500 * 40


def test_a_stiff_model_still_stops_for_its_switches():
    machine = ContinuousMachine(
        inputs=["v"], states={"x": 0.0, "sum": 0.0}, dynamics=lambda u, x, p, t: [1e7 * (x.v - u.x), u.x]
    )
    pulse = Series([0, 200, 200.5, 365], [1, 9, 1, 1], kind="step")
    solution = solve(machine, (0, 365), inputs={"v": pulse})
    assert solution["sum"][-1] == pytest.approx(365 + 4, rel=1e-6)
    assert solution.stats["steps"] < 5000


def test_a_run_stays_explicit_when_the_implicit_method_gains_nothing():
    # The spring keeps every method's steps short, so the fast decay beside it is no reason to go implicit.
    machine = machine_of(lambda t, y: [y[1], -y[0], -30 * y[2]], [1, 0, 1])
    solution = solve(machine, (0, 3000), t_eval=[3000], rtol=1e-7)
    assert solution.y[0] == pytest.approx(math.cos(3000), abs=1e-3)
    assert run_of(machine, 3000, rtol=1e-7).state.selector.implicit.steps < solution.stats["steps"] / 10


@pytest.mark.parametrize("lag", [1e-5, 1e-3, 0.3])
def test_a_stiff_model_may_have_a_lag_shorter_than_its_steps(lag):
    machine = DelayMachine(
        states={"x": 1.0, "y": 1.0},
        history=lambda p, t: [np.cos(t), np.cos(t)],
        dynamics=lambda u, x, h, p, t: [
            1e6 * (u.y - u.x) - np.sin(t),
            np.cos(t - lag) - h(t - lag).x - np.sin(t),
        ],
    )
    solution = solve(machine, (0, 20), t_eval=np.arange(21))
    assert solution["y"] == pytest.approx(np.cos(solution.t), abs=3e-5)
    assert solution.stats["steps"] < 3000


def test_a_stiffness_that_lsoda_overlooks_is_noticed():
    machine = ContinuousMachine(
        states={"a": 0, "b": 1}, dynamics=lambda u, x, p, t: [1e3 * (u.b - u.a), 1e-6 * (2 - u.a * u.b)]
    )
    solution = solve(machine, (0, 4915.2), t_eval=[4915.2], rtol=1e-9, atol=1e-13)
    assert solution.stats["steps"] < 2000
    slow = np.sqrt(2) * np.tanh(np.sqrt(2) * 4915.2e-6 + np.arctanh(1 / np.sqrt(2)))
    assert solution["b"][0] == pytest.approx(slow, 1e-7)
