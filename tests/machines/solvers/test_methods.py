"""The methods against exact answers and against SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from machines import ContinuousMachine, DelayMachine, solve

# x = exp(sin t) / (1 + t), which is nonlinear and reads the time.
KNOWN = ContinuousMachine(
    states={"x": 1.0}, dynamics=lambda u, x, p, t: [u.x * np.cos(t) - u.x**2 * np.exp(-np.sin(t))]
)
LOGISTIC = ContinuousMachine(states={"x": 0.1}, dynamics=lambda u, x, p, t: [u.x * (1 - u.x) * np.cos(t)])
# x = cos t.
LAGGED = DelayMachine(
    states={"x": 1.0}, history=lambda p, t: [np.cos(t)], dynamics=lambda u, x, h, p, t: [-h(t - np.pi / 2).x]
)
ADAPTIVE = ["auto", "RK23", "RK45", "Tsit5", "DOP853", "RK45S", "Rodas5P", "Radau", "BDF", "LSODA"]


def logistic(t):
    return 1 / (1 + 9 * np.exp(-np.sin(t)))


def machine_of(field, start):
    return ContinuousMachine(states={"y": np.array(start)}, dynamics=lambda u, x, p, t: field(t, u.y))


@pytest.mark.parametrize(
    ("method", "dt", "order"),
    [
        ("euler", 0.02, 1),
        ("rk4", 0.2, 4),
        ("RK23", 0.1, 3),
        ("RK45", 0.2, 5),
        ("Tsit5", 0.2, 5),
        ("DOP853", 1.0, 8),
        ("RK45S", 0.4, 5),
        ("Rodas5P", 0.2, 5),
    ],
)
def test_each_method_converges_at_its_order(method, dt, order):
    # With tolerances this loose, dt alone sets the step.
    times, steps = np.linspace(0, 12, 200), dt / np.array([1, 2, 4])
    runs = [solve(LOGISTIC, (0, 12), method=method, dt=h, rtol=0.9, atol=9, t_eval=times) for h in steps]
    errors = [abs(run["x"] - logistic(times)).max() for run in runs]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, rel=0.1)


@pytest.mark.parametrize(
    ("method", "dt", "order"),
    [
        ("euler", 0.02, 1),
        ("rk4", 0.2, 4),
        ("RK45", 0.4, 5),
        ("Tsit5", 0.4, 5),
        ("DOP853", 1.5, 8),
        ("RK45S", 0.4, 5),
        ("Rodas5P", 0.4, 5),
    ],
)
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


@pytest.mark.parametrize(("rtol", "method"), [(1e-5, "RK45"), (1e-8, "DOP853")])
def test_auto_takes_the_high_order_for_a_smooth_model_at_a_tight_tolerance(rtol, method):
    solution = solve(LOGISTIC, (0, 10), rtol=rtol, atol=rtol / 100)
    assert solution["x"] == pytest.approx(logistic(solution.t), rel=100 * rtol)
    assert solution.stats["method"] == method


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


def test_each_state_may_have_its_own_absolute_tolerance():
    machine = machine_of(lambda t, y: [0.0, -y[1]], [1, 1e-20])
    assert solve(machine, (0, 20), atol=[1e-9, 1e-40]).y[1, -1] * 1e20 == pytest.approx(
        math.exp(-20), 1e-4, 0
    )
    assert solve(machine, (0, 20), atol=0).y[1, -1] * 1e20 == pytest.approx(math.exp(-20), 1e-4, 0)


def test_dense_output_is_accurate_where_stability_limits_the_step():
    # SciPy's DOP853 is a hundred times further out, between steps whose ends are right.
    machine = machine_of(lambda t, y: [-0.01 * y[0], 0.5 * (y[0] - y[1])], [1, 0])
    times = np.linspace(0, 700, 3000)
    solution = solve(machine, (0, 700), method="DOP853", rtol=1e-7, t_eval=times)
    exact = (np.exp(-0.01 * times) - np.exp(-0.5 * times)) / 0.98
    assert solution.y[1] == pytest.approx(exact, rel=3e-7, abs=3e-9)


def test_auto_keeps_to_the_fifth_order_where_a_lag_would_cut_long_steps_short():
    assert solve(LAGGED, (0, 12), rtol=1e-10).stats["method"] == "RK45"


@pytest.mark.parametrize("method", ["RK45", "RK45S", "DOP853", "Rodas5P"])
def test_long_rows_are_summed_rightly(method):
    rates, times = np.linspace(0.1, 2, 6243), np.linspace(0, 3, 11)
    machine = machine_of(lambda t, y: -rates * y, np.ones(len(rates)))
    solution = solve(machine, (0, 3), method=method, t_eval=times, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(solution.y, np.exp(-np.outer(rates, times)), 1e-6)
