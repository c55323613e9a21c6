"""Boxes as a user would write them, with nothing from the library."""

import numpy as np
import pytest

from machines import ContinuousMachine, DelayMachine, infection, oapply
from wiring import Diagram


@pytest.fixture(scope="session")
def sir():
    def dynamics(u, x, p, t):
        new = infection(p.beta * u.S * u.I / 1000)
        return [-new, new - p.gamma * u.I, p.gamma * u.I]

    return ContinuousMachine(
        states={"S": 999, "I": 1, "R": 0},
        params={"beta": 0.3, "gamma": 0.1},
        dynamics=dynamics,
        infected=["I"],
    )


@pytest.fixture(scope="session")
def sis():
    def dynamics(u, x, p, t):
        new = infection(p.beta * u.S * u.I / (u.S + u.I))
        return [p.gamma * u.I - new, new - p.gamma * u.I]

    return ContinuousMachine(
        states={"S": 990, "I": 10}, params={"beta": 0.3, "gamma": 0.1}, dynamics=dynamics, infected=["I"]
    )


@pytest.fixture(scope="session")
def with_people():
    """Wires a box of mosquitoes to the people of the Ross-Macdonald model."""
    diagram = Diagram()
    diagram.add_box("host", ["z"], ["x"])
    diagram.add_box("vector", ["x"], ["z"])
    diagram.autowire()
    host = ContinuousMachine(
        inputs=["z"],
        states={"X": 0.1},
        outputs=["x"],
        params={"m": 2, "a": 0.3, "b": 0.5, "r": 0.01},
        dynamics=lambda u, x, p, t: [infection(p.m * p.a * p.b * x.z * (1 - u.X)) - p.r * u.X],
        infected=["X"],
    )

    def wire(kind, dynamics):
        vector = kind(
            inputs=["x"],
            states={"Y": 0.05, "Z": 0.01},
            outputs=["z"],
            params={"a": 0.3, "c": 0.5, "g": 0.1, "n": 10},
            dynamics=dynamics,
            readout=lambda u, *_: [u.Z],
            infected=["Y", "Z"],
        )
        return oapply(diagram, {"host": host, "vector": vector})

    return wire


@pytest.fixture(scope="session")
def delayed(with_people):
    def dynamics(u, x, h, p, t):
        def bites(u, x):
            return infection(p.a * p.c * x.x * (1 - u.Y - u.Z))

        matured = bites(h(t - p.n), h.inputs(t - p.n)) * np.exp(-p.g * p.n)
        return [bites(u, x) - matured - p.g * u.Y, matured - p.g * u.Z]

    return with_people(DelayMachine, dynamics)
