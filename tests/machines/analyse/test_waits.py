"""Equilibria, stability and R0 of boxes with `after=` and `speed=`."""

import numpy as np
import pytest
import sympy
from pytest import approx
from scipy.optimize import brentq, newton

from machines import (
    ContinuousMachine,
    Flow,
    continuation,
    equilibrium,
    infection,
    next_generation,
    r0,
    r0_formula,
    solve,
    sweep,
)


def box(flows, states, infected=(), **params):
    return ContinuousMachine(states=states, params=params, flows=flows, infected=infected)


def fixed_period(back="S", season=0.0):
    def flows(u, x, p, t):
        beta = p.beta * (1 + season * np.cos(2 * np.pi * t / 365)) if season else p.beta
        return {
            "infected": Flow("S", "I", infection(beta * u.S * u.I)),
            "recovered": Flow("I", back, after=p.days),
            "replaced": Flow("I", "S", p.death * u.I),
        }

    return box(flows, {"S": 0.99, "I": 0.01, "R": 0}, ["I"], beta=0.3, days=10, death=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("death", [0, 0.05])
def test_a_fixed_infectious_period(death):
    machine, params = fixed_period(), {"death": death}
    number = 0.3 * (-np.expm1(-10 * death) / death if death else 10)
    assert [r0(machine, params), r0(machine, params, t=5), r0(machine, params, period=30)] == approx(
        [number] * 3
    )
    rest = equilibrium(machine, params)
    assert (rest["S"], rest["I"], rest.stable) == (approx(1 / number), approx(1 - 1 / number), True)
    assert rest["recovered"] == approx(rest["infected"] * np.exp(-10 * death))
    assert r0(machine, params, at=rest) == approx(1)
    assert next_generation(machine, params).V[0] == approx([0.3 / number])
    assert float(r0_formula(machine).subs({"beta": 0.3, "days": 10, "death": death or 1e-9})) == approx(
        number
    )
    # Infections grow at the rate λ where 1 = β·∫exp(−(λ + m)·s) ds over the period.
    growth = brentq(lambda x: -0.3 * np.expm1(-10 * x) / x - 1, 0.01, 1) - death
    assert equilibrium(machine, params, disease_free=True).eigenvalues[0] == approx(growth)
    dying_out = equilibrium(machine, params | {"beta": 0.05})
    assert (dict(dying_out), dying_out.stable) == (approx({"S": 1, "I": 0, "R": 0}), True)
    growth = brentq(lambda x: -0.05 * np.expm1(-10 * x) / x - 1, -1, -0.01) - death
    assert dying_out.eigenvalues[0] == approx(growth)


@pytest.mark.parametrize("days", [7, 10])
def test_a_closed_epidemic_ends_where_its_run_does(days):
    machine = fixed_period("R")
    for beta in np.linspace(0.15, 0.33, 10):
        # Those infectious at the start have half of their period left, on average.
        left = brentq(lambda s, b=beta: np.log(s / 0.99) + b * days * (0.99 - s + 0.005), 0.01, 0.98)
        rest = equilibrium(machine, {"beta": beta, "days": days})
        assert (rest["S"], rest.stable) == (approx(left, rel=1e-5), True)
        # The zero of a line of equilibria is repeated here, and none of it is left among the roots.
        growth = brentq(lambda x, b=beta * left: -b * np.expm1(-days * x) / x - 1, -1, -1e-4)
        assert rest.eigenvalues[0] == approx(growth, rel=1e-3)


@pytest.mark.slow
def test_waits_can_be_swept():
    machine = fixed_period()
    assert sweep(r0, machine, over={"days": [2, 20]}).values == approx([0.6, 6])
    assert sweep(equilibrium, machine, over={"days": [2, 20]})["S"].values == approx([1, 1 / 6])


def immunity():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(0.3 * u.S * u.I)),
            "recovered": Flow("I", "R", 0.1 * u.I),
            "waned": Flow("R", "S", after=p.days),
        }

    return box(flows, {"S": 0.5, "I": 0.1, "R": 0.4}, ["I"], days=20)


@pytest.mark.slow
def test_immunity_of_a_fixed_length_ends_and_can_make_cycles():
    machine = immunity()
    assert r0(machine) == approx(3)
    assert r0(machine, period=50) == approx(3)
    assert equilibrium(machine)["I"] == approx(2 / 9)

    def root(days):
        force = 0.3 * (2 / 3) / (1 + 0.1 * days)
        return newton(lambda x: x + force * (1 - 0.1 * np.expm1(-x * days) / x), 4j / days)

    tipping = continuation(machine, "days", (10, 80)).points
    assert (list(tipping["kind"]), list(tipping["value"])) == (
        ["hopf"],
        approx([brentq(lambda days: root(days).real, 30, 80)]),
    )
    with pytest.raises(ValueError, match="in a cycle"):
        equilibrium(machine, {"days": 200})


def test_a_speed_that_depends_on_the_state_counts_in_stability():
    def flows(u, x, p, t):
        return {
            "laid": Flow(None, "L", 1.0),
            "lost": Flow("L", None, 0.05 * (1 + u.A) * u.L),
            "emerged": Flow("L", "A", after=10, speed=1 / (0.2 + u.A)),
            "died": Flow("A", None, 0.3 * u.A),
        }

    machine = box(flows, {"L": 5, "A": 1})
    rest = equilibrium(machine)
    adults = brentq(lambda a: np.exp(-0.5 * (1 + a) * (0.2 + a)) - 0.3 * a, 0, 3)
    assert rest["A"] == approx(adults)
    # Late in a run, a small disturbance is a damped wave with the rightmost root.
    start = {"L": rest["L"], "A": 1.001 * adults}
    run = solve(machine, (0, 150), start, t_eval=np.arange(110, 150), rtol=1e-11, atol=1e-13)["A"] - adults
    weights = np.linalg.lstsq(np.column_stack([run[1:-1], run[:-2]]), run[2:])[0]
    observed = np.log(np.roots([1, *-weights]).astype(complex))
    assert abs(observed - rest.eigenvalues[0]).min() < 2e-3


def radius_of_renewal(kernel, longest, step):
    """The spectral radius of i ↦ ∫ kernel(t, s)·i(t − s) ds over a year, by Simpson's rule."""
    times, ages = np.arange(0, 365, step), np.arange(0, longest + step / 2, step)
    weights = step / 3 * np.r_[1, np.resize([4, 2], len(ages) - 2), 1] * kernel(times[:, None], ages)
    matrix, rows = np.zeros((len(times),) * 2), np.arange(len(times))[:, None]
    np.add.at(matrix, (rows, (rows - np.arange(len(ages))) % len(times)), weights)
    return abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.slow
@pytest.mark.parametrize(("season", "death"), [(0.3, 0), (0.9, 0), (0.9, 0.05)])
def test_a_seasonal_threshold_with_a_fixed_period(season, death):
    def kernel(t, s):
        return 0.3 * (1 + season * np.cos(2 * np.pi * t / 365)) * np.exp(-death * s)

    found = r0(fixed_period(season=season), {"death": death}, period=365)
    assert found == approx(radius_of_renewal(kernel, 10, 1), rel=2e-5)


@pytest.mark.slow
def test_a_seasonal_threshold_with_degree_days():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "E", infection(p.beta * u.S * u.I)),
            "onset": Flow("E", "I", after=10, speed=np.maximum(0, 0.7 + np.cos(2 * np.pi * t / 365))),
            "lost": Flow("E", "S", 0.02 * u.E),
            "recovered": Flow("I", "S", 0.05 * u.I),
        }

    machine = box(flows, {"S": 1, "E": 0, "I": 1e-12}, ["E", "I"], beta=0.1)
    assert [r0(machine, t=0), r0(machine, t=365 / 4)] == approx(2 * np.exp(-0.2 / np.array([1.7, 0.7])))
    critical = {"beta": 0.1 / r0(machine, period=365)}
    run = solve(machine, (0, 2190), params=critical, t_eval=[1825, 2190], rtol=1e-9, atol=1e-30)
    assert run["I"][1] == approx(run["I"][0], rel=1e-4)


def test_the_formula_keeps_survival_over_a_wait():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "E", infection(p.beta * u.S * u.I)),
            "onset": Flow("E", "I", after=p.n),
            "lost": Flow("E", "S", p.mu * u.E),
            "recovered": Flow("I", "S", p.gamma * u.I),
        }

    for mu in (0, 0.01):
        formula = r0_formula(box(flows, {"S": 1, "E": 0, "I": 0}, ["E", "I"], beta=1, n=5, mu=mu, gamma=0.1))
        assert str(sympy.factor(formula)) == str(formula) == "beta*exp(-mu*n)/gamma"
