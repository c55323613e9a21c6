"""The stabilized method, and the choice of it, against exact answers."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm

from machines import ContinuousMachine, Series, solve
from machines.solvers.methods import DORMAND_PRINCE, STABILIZED
from machines.solvers.methods.explicit import DENSE, ERRORS

STAGES = STABILIZED.stages
ROWS = np.array([np.pad(row, (0, STAGES - len(row))) for row in STABILIZED.tableau.rows])


def machine_of(field, start):
    return ContinuousMachine(states={"y": np.array(start)}, dynamics=lambda u, x, p, t: field(t, u.y))


def stages(z):
    """Those of one step on y' = λy from 1, for z = h·λ."""
    return np.linalg.solve(np.eye(STAGES) - z * ROWS[:STAGES], np.ones(STAGES))


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[3] / "tools" / "derive_rk45s.py")))


def test_the_script_has_the_known_trees_and_the_known_numbers_of_dormand_and_prince(script):
    assert [len(script.trees(order)) for order in range(1, 7)] == [1, 1, 2, 4, 9, 20]
    a = np.array([np.pad(row, (0, 7 - len(row))) for row in DORMAND_PRINCE.tableau.rows[:7]])
    rows, targets, _ = script.conditions(a, 5)
    assert rows @ a[-1] == pytest.approx(targets, abs=1e-14)
    assert script.error_constant(a) == pytest.approx(3.99e-4, rel=1e-3)


def test_it_meets_the_order_conditions(script):
    a = ROWS[:STAGES]
    rows, targets, orders = script.conditions(a, 5)
    assert a.sum(axis=1) == pytest.approx(STABILIZED.tableau.times, abs=1e-13)
    assert rows @ a[-1] == pytest.approx(targets, abs=1e-13)
    estimate = rows @ ROWS[STAGES + ERRORS]
    assert abs(estimate[orders < 5]).max() < 1e-13 < 1e-5 < abs(estimate).max()
    for power, weights in enumerate(ROWS[STAGES + DENSE :], start=1):
        expected = np.where(orders == power, targets, 0)
        assert (rows @ weights)[orders < 5] == pytest.approx(expected[orders < 5], abs=1e-12)
    assert script.error_constant(a) < 3.99e-4


def test_the_script_reproduces_its_coefficients(script):
    a, error, bump = script.derive()
    stored = np.vstack([ROWS[:STAGES], ROWS[STAGES + ERRORS], ROWS[-1]])
    assert np.vstack([a, error, bump]) == pytest.approx(stored, abs=1e-9)


def test_it_is_stable_along_its_interval_and_in_an_ellipse():
    angles = np.linspace(0.25, np.pi, 300)
    points = [
        *-np.linspace(0.25, STABILIZED.stability, 300),
        *(11 * (np.cos(angles) - 1) + 4j * np.sin(angles)),
    ]
    assert max(abs(stages(z)[-1]) for z in points) < 1


def test_its_estimate_is_nowhere_far_below_its_error():
    for z in -np.linspace(0.2, 1.5 * STABILIZED.stability, 300):
        rates, shares = z * stages(z), np.linspace(0, 1, 21)
        within = 1 + sum(shares ** (p + 1) * (row @ rates) for p, row in enumerate(ROWS[STAGES + DENSE :]))
        assert abs(within - np.exp(z * shares)).max() < 3 * abs(ROWS[STAGES + ERRORS] @ rates)


def test_a_jump_anywhere_in_a_step_shows_in_its_estimate():
    times = np.array(STABILIZED.tableau.times)
    for share in np.linspace(0.001, 0.999, 500):
        rates = times > share
        assert abs(ROWS[STAGES - 1] @ rates - (1 - share)) < 100 * abs(ROWS[STAGES + ERRORS] @ rates)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_a_fast_state_behind_a_slow_one_takes_half_the_work(rtol):
    machine, times = machine_of(lambda t, y: [-0.002 * y[0], y[0] - y[1]], [1, 0]), np.linspace(0, 900, 999)
    auto, plain = (solve(machine, (0, 900), method=m, rtol=rtol, t_eval=times) for m in ("auto", "RK45"))
    exact = (np.exp(-0.002 * times) - np.exp(-times)) / 0.998
    assert auto.y[1] == pytest.approx(exact, rel=3 * rtol, abs=1e-8)
    assert auto.stats["method"].endswith("+RK45S")
    assert auto.stats["evaluations"] < plain.stats["evaluations"] / 2


@pytest.mark.slow
def test_one_fast_state_is_noticed_among_thousands_of_slow_ones():
    rates = np.r_[4.0, np.linspace(0.001, 0.02, 3000)]
    solution = solve(machine_of(lambda t, y: -rates * (y - 1), 2 + 0 * rates), (0, 400), rtol=1e-6)
    assert solution.y == pytest.approx(1 + np.exp(-np.outer(rates, solution.t)), rel=3e-6)
    assert solution.stats["steps"] < 150


@pytest.mark.parametrize("seed", range(8))
def test_it_costs_little_whatever_the_fast_eigenvalues_are(seed):
    random = np.random.default_rng(seed)
    matrix = np.diag(random.uniform(0, 3, 5), -1) + random.normal(size=(6, 6)) * random.uniform(0, 1)
    matrix -= np.eye(6) * (np.linalg.eigvals(matrix).real.max() + 0.01)
    machine, times = machine_of(lambda t, y: matrix @ y + 1, np.ones(6)), np.linspace(0, 300, 31)
    auto, plain = (solve(machine, (0, 300), method=m, t_eval=times) for m in ("auto", "RK45"))
    rest = -np.linalg.solve(matrix, np.ones(6))
    exact = np.array([rest + expm(matrix * t) @ (1 - rest) for t in times]).T
    assert auto.y == pytest.approx(exact, abs=3e-5 * abs(exact).max())
    assert auto.stats["evaluations"] < 1.1 * plain.stats["evaluations"]


def test_it_is_not_used_between_stops_that_are_too_close():
    machine = ContinuousMachine(
        inputs=["v"], states={"x": 0.0}, dynamics=lambda u, x, p, t: [5 * (x.v - u.x)]
    )
    daily = Series(np.arange(301), 1 + 1e-7 * np.arange(301), kind="step")
    assert solve(machine, (0, 300), inputs={"v": daily}).stats["method"] == "RK45"


def test_steps_follow_a_rate_that_rises_and_falls():
    def field(t, y):
        return -(3 + 2 * np.sin(t / 40)) * (y - 2 - t / 1e4) + 1e-4

    solution = solve(machine_of(field, [2.0]), (0, 500))
    assert solution.y[0] == pytest.approx(2 + solution.t / 1e4, rel=3e-6)
    assert solution.stats["rejected"] < solution.stats["steps"] / 3
