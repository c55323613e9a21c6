"""Arguments in the wrong order, and ^ for a power."""

import math

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, Flow, solve


def final(kind=ContinuousMachine, **functions):
    return solve(kind(states={"I": 1.0}, params={"k": 2.0}, **functions), (0, 1), rtol=1e-9)["I"][-1]


@pytest.mark.parametrize(
    "functions",
    [
        {"dynamics": lambda t, u, x, p: [-p.k * u.I]},
        {"dynamics": lambda t, u, x, p: np.sin(t)},
        {"dynamics": lambda x, u, p, t: [-p.k * u.I]},
        {"dynamics": lambda u, p, x, t: [-p.k * u.I]},
        {"dynamics": lambda time, y, inputs, params: [-params.k * y.I]},
        {"flows": lambda u, t, p, x: {"recovery": Flow("I", None, t * u.I)}},
    ],
)
def test_arguments_in_the_wrong_order(functions):
    with pytest.raises(ValueError, match=r"given in the order \(u, x, p, t\): states, inputs, parameters"):
        final(**functions)


def test_a_history_in_the_wrong_place():
    with pytest.raises(ValueError, match=r"takes \(u, h, x, p, t\), but .* \(u, x, h, p, t\)"):
        final(DelayMachine, dynamics=lambda u, h, x, p, t: [-h(t - 1).I])


def test_other_names_that_are_used_rightly_are_allowed():
    assert final(dynamics=lambda x, u, p, t: [-p.k * x.I]) == pytest.approx(math.exp(-2))
    assert final(dynamics=lambda t, u, x, p: [3.0]) == pytest.approx(4)


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda u, x, p, t: [-(u.I ^ 2)],
        lambda u, x, p, t: [2 ^ p.k],
        lambda u, x, p, t: [u.I * 10 ^ -3],
        lambda u, x, p, t: [u.I * (0.5 ^ 2)],
        lambda u, x, p, t: np.array([u.I]) ^ 2,
        lambda u, x, p, t: [float(u.I) ^ 2],
        lambda u, x, p, t: [(u.I + 1) ^ 2 if abs(u.I * u.I - 7) < 1e-3 else 0],
    ],
)
def test_a_caret_for_a_power(dynamics):
    with pytest.raises(TypeError, match=r"(?s)uses \^.*Write \*\* instead.*test_mistakes.py, line"):
        final(dynamics=dynamics)


def test_a_caret_between_conditions_is_an_exclusive_or():
    assert final(dynamics=lambda u, x, p, t: [1.0 * ((t > 0.25) ^ (t > 0.5))]) == pytest.approx(1.25)
