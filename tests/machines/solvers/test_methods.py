"""The methods against exact answers and against SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from machines import ContinuousMachine, DelayMachine, Series, solve

# x = exp(sin t) / (1 + t), which is nonlinear and reads the time.
KNOWN = ContinuousMachine(
    states={"x": 1.0}, dynamics=lambda u, x, p, t: [u.x * np.cos(t) - u.x**2 * np.exp(-np.sin(t))]
)
LOGISTIC = ContinuousMachine(states={"x": 0.1}, dynamics=lambda u, x, p, t: [u.x * (1 - u.x) * np.cos(t)])
# x = cos t.
LAGGED = DelayMachine(
    states={"x": 1.0}, history=lambda p, t: [np.cos(t)], dynamics=lambda u, x, h, p, t: [-h(t - np.pi / 2).x]
)
ADAPTIVE = ["auto", "RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"]


def logistic(t):
    return 1 / (1 + 9 * np.exp(-np.sin(t)))


def robertson(t, y):
    a, b, c = y
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]


def machine_of(field, start):
    return ContinuousMachine(states={"y": np.array(start)}, dynamics=lambda u, x, p, t: field(t, u.y))


@pytest.mark.parametrize(
    ("method", "dt", "order"),
    [("euler", 0.02, 1), ("rk4", 0.2, 4), ("RK23", 0.1, 3), ("RK45", 0.2, 5), ("DOP853", 1.0, 8)],
)
def test_each_explicit_method_converges_at_its_order(method, dt, order):
    # With tolerances this loose, dt alone sets the step.
    times, steps = np.linspace(0, 12, 200), dt / np.array([1, 2, 4])
    runs = [solve(LOGISTIC, (0, 12), method=method, dt=h, rtol=0.9, atol=9, t_eval=times) for h in steps]
    errors = [abs(run["x"] - logistic(times)).max() for run in runs]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, rel=0.1)


@pytest.mark.parametrize(("method", "dt", "order"), [("euler", 0.02, 1), ("rk4", 0.2, 4), ("RK45", 0.4, 5)])
def test_the_order_holds_with_a_lag(method, dt, order):
    times, steps = np.linspace(0, 12, 200), dt / np.array([1, 2, 4, 8])
    runs = [solve(LAGGED, (0, 12), method=method, dt=h, rtol=0.9, atol=9, t_eval=times) for h in steps]
    errors = [abs(run["x"] - np.cos(times)).max() for run in runs]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, rel=0.15)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_the_error_follows_the_tolerance_between_the_steps_too(method, rtol):
    times = np.linspace(0, 10, 333)
    solution = solve(KNOWN, (0, 10), method=method, rtol=rtol, atol=rtol / 100, t_eval=times)
    assert solution["x"] == pytest.approx(np.exp(np.sin(times)) / (1 + times), rel=100 * rtol)
    assert solution.stats["method"] == method.replace("auto", "RK45")


def test_euler_is_the_loop_that_one_would_write():
    def rate(x, t):
        return np.exp(-((t - 0.437) ** 2)) - x * x + (1.0 if t >= 0.5 else 0.0)

    expected = [1.0]
    for k in range(100):
        expected.append(expected[-1] + 0.01 * rate(expected[-1], k / 100))
    machine = ContinuousMachine(states={"x": 1.0}, dynamics=lambda u, x, p, t: [rate(u.x, t)])
    solution = solve(machine, (0, 1), method="euler", dt=0.01)
    assert solution["x"] == pytest.approx(expected, rel=1e-12)
    assert solution.t == pytest.approx(np.linspace(0, 1, 101))


@pytest.mark.parametrize("seed", range(12))
def test_a_random_system_agrees_with_dop853(seed):
    random = np.random.default_rng(seed)
    n = 1 + seed
    a, b = random.normal(size=(2, n, n)) / math.sqrt(n)
    pace, start = random.uniform(0.1, 3, (2, n))

    def field(t, y):
        return a @ np.tanh(y) - 0.3 * y + np.sin(pace * t) - 0.1 * y**3 + 0.2 * y * (b @ np.cos(y))

    times = np.linspace(0, 10, 57)
    expected = solve_ivp(field, (0, 10), start, "DOP853", times, rtol=1e-12, atol=1e-13).y
    machine = machine_of(field, start)
    assert solve(machine, (0, 10), t_eval=times).y == pytest.approx(expected, abs=3e-5)
    assert solve(machine, (0, 10), t_eval=times, rtol=1e-10, atol=1e-12).y == pytest.approx(
        expected, abs=3e-9
    )


def test_robertson_s_kinetics_are_handed_over():
    solution = solve(machine_of(robertson, [1, 0, 0]), (0, 40))
    assert solution.y[:, -1] == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=2e-5)
    assert solution.stats["method"] == "RK45+Rodas5P"
    assert solution.stats["steps"] < 500


def test_a_stiff_run_may_be_very_long():
    options = {"t_eval": np.geomspace(1, 1e9, 10), "rtol": 1e-8, "atol": 1e-14}
    expected = solve_ivp(robertson, (0, 1e9), [1, 0, 0], "LSODA", **options).y
    assert solve(machine_of(robertson, [1, 0, 0]), (0, 1e9), **options).y == pytest.approx(expected, rel=1e-5)


def test_a_large_stiff_model_gets_a_sparse_method():
    n = 300
    spread = 1e4 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    start = np.random.default_rng(0).uniform(size=n)
    solution = solve(machine_of(lambda t, y: spread @ y, start), (0, 2))
    assert solution.y[:, -1] == pytest.approx(expm(2 * spread) @ start, rel=1e-4)
    assert solution.stats["method"] == "RK45+Rodas5P"


@pytest.mark.parametrize("method", ["auto", "Radau"])
def test_a_total_that_every_state_reads_does_not_fill_the_matrix(method):
    # Mixing is fast and keeps the mean, which decays slowly.
    machine = machine_of(lambda t, y: 1e5 * (sum(y) / 500 - y) - 0.01 * y, np.linspace(0, 2, 500))
    solution = solve(machine, (0, 365), method=method)
    assert solution.y[:, -1] == pytest.approx(np.full(500, math.exp(-3.65)), rel=2e-5)
    assert solution.stats["steps"] < 500
    assert len(solution._problem.system.jacobian[0]) < 500 * 40


def test_a_stiff_model_still_stops_for_its_switches():
    machine = ContinuousMachine(
        inputs=["v"], states={"x": 0.0, "sum": 0.0}, dynamics=lambda u, x, p, t: [1e7 * (x.v - u.x), u.x]
    )
    pulse = Series([0, 200, 200.5, 365], [1, 9, 1, 1], kind="step")
    solution = solve(machine, (0, 365), inputs={"v": pulse})
    assert solution["sum"][-1] == pytest.approx(365 + 4, rel=1e-6)
    assert solution.stats["steps"] < 5000


def test_a_run_comes_back_from_scipy_when_that_gains_nothing():
    # The spring keeps every method's steps short, so the fast decay beside it is no reason to go implicit.
    machine = machine_of(lambda t, y: [y[1], -y[0], -30 * y[2]], [1, 0, 1])
    solution = solve(machine, (0, 3000), t_eval=[3000], rtol=1e-7)
    assert solution.y[0] == pytest.approx(math.cos(3000), abs=1e-3)
    assert solution.stats["evaluations"] > 5.5 * solution.stats["steps"]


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
    assert solution.stats["steps"] < 30_000


def test_each_state_may_have_its_own_absolute_tolerance():
    machine = machine_of(lambda t, y: [0.0, -y[1]], [1, 1e-20])
    assert solve(machine, (0, 20), atol=[1e-9, 1e-40]).y[1, -1] * 1e20 == pytest.approx(
        math.exp(-20), 1e-4, 0
    )
    assert solve(machine, (0, 20), atol=0).y[1, -1] * 1e20 == pytest.approx(math.exp(-20), 1e-4, 0)


def test_a_stiffness_that_lsoda_overlooks_goes_on_to_bdf():
    machine = ContinuousMachine(
        states={"a": 0, "b": 1}, dynamics=lambda u, x, p, t: [1e3 * (u.b - u.a), 1e-6 * (2 - u.a * u.b)]
    )
    solution = solve(machine, (0, 4915.2), t_eval=[4915.2], rtol=1e-9, atol=1e-13)
    assert solution.stats["steps"] < 100_000
    slow = np.sqrt(2) * np.tanh(np.sqrt(2) * 4915.2e-6 + np.arctanh(1 / np.sqrt(2)))
    assert solution["b"][0] == pytest.approx(slow, 1e-7)
