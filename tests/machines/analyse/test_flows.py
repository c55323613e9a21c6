"""Equilibria and R0 of boxes that are written as flows."""

import numpy as np
import pytest
from pytest import approx

from machines import ContinuousMachine, Flow, equilibrium, infection, r0, r0_formula


def box(flows, states, infected, **params):
    return ContinuousMachine(states=states, params=params, flows=flows, infected=infected)


def test_what_is_shed_is_declared_and_needs_no_guess():
    def flows(u, x, p, t):
        return {
            "infected": Flow("T", "I", infection(1e-2 * u.T * u.V)),
            "died": Flow("I", None, u.I),
            "shed": Flow(None, "V", 0.54 * u.I),
            "cleared": Flow("V", None, 0.5 * u.V),
        }

    machine = box(flows, {"T": 990, "I": 10, "V": 250}, ["I", "V"])
    assert r0(machine) == approx(10.8)
    assert dict(equilibrium(machine, disease_free=True)) == {"T": 1000, "I": 0, "V": 0}


@pytest.mark.parametrize("lasts", [True, False])
def test_imported_infection_is_no_part_of_r0(lasts):
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(p.beta * u.S * u.I)),
            "imported": Flow(
                "S", "I", infection(p.arrivals * (1 if lasts else u.S * (t < 50)), imported=True)
            ),
            "recovered": Flow("I", "S", 0.1 * u.I),
        }

    machine = box(flows, {"S": 1, "I": 0}, ["I"], beta=0.05, arrivals=0.001)
    assert [r0(machine), r0(machine, period=10), r0(machine, at={"S": 0.5, "I": 0.5})] == approx(
        [0.5, 0.5, 0.25]
    )
    assert str(r0_formula(machine)) == "10*beta"
    free = equilibrium(machine, disease_free=True)
    assert (free["I"], free["imported"], free.stable) == (0, 0, True)
    assert equilibrium(machine)["recovered"] == approx(
        0.1 * np.roots([-0.05, -0.05, 0.001]).max() if lasts else 0
    )
