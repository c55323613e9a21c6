"""A model with an exact solution, for the explorer's tests."""

import math

import numpy as np
import pytest

import wiredyn as wd


class Logistic:
    """I' = bI(1 - I) - gI + imported, which without imports is logistic."""

    @staticmethod
    def machine(**more):
        return wd.ContinuousMachine(
            inputs={"imported": wd.Port(default=0.0)},
            states={"I": 0.1},
            params={"b": wd.Parameter(0.3, unit="1/day", doc="Contacts.", bounds=(0, 2)), "g": 0.1, **more},
            outputs=["incidence"],
            dynamics=lambda u, x, p, t: [wd.infection(p.b * u.I * (1 - u.I)) - p.g * u.I + x.imported],
            readout=lambda u, x, p, t: [p.b * u.I * (1 - u.I)],
            infected=["I"],
        )

    @staticmethod
    def infected(b, t, g=0.1):
        level = 1 - g / b
        return level / (1 + (level / 0.1 - 1) * np.exp(-(b - g) * t))

    def cases(self, b, end=100, g=0.1):
        infected_time = math.log(1 + 0.1 / (1 - g / b) * math.expm1((b - g) * end)) / b
        return self.infected(b, end) - 0.1 + g * infected_time


@pytest.fixture
def sis():
    return Logistic()
