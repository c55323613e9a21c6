"""`optimize` with a burn-in, a fit, and limits on peaks."""

import numpy as np
import pandas
import pytest
from pytest import approx
from scipy.optimize import brentq

from machines import ContinuousMachine, Flow, fit, optimize, solve


def sir(u, x, p, t):
    return {
        "infected": Flow("S", "I", 0.9 * (1 - p.distancing) * u.S * u.I),
        "recovered": Flow("I", None, 0.3 * u.I),
    }


@pytest.fixture(scope="module")
def epidemic():
    return ContinuousMachine(
        states={"S": 0.99, "I": 0.01},
        params={"distancing": 0},
        outputs=["effort"],
        flows=sir,
        readout=lambda u, x, p, t: {"effort": p.distancing},
    )


def test_a_peak_is_held_between_the_times_of_the_grid(epidemic):
    def peak(distancing):
        threshold = 0.3 / (0.9 * (1 - distancing))
        return 1 - threshold * (1 + np.log(0.99 / threshold))

    best = optimize(epidemic, (0, 700), "effort", {"distancing": (0, 0.6)}, peaks={"I": 0.2})
    assert best.params["distancing"] == approx(brentq(lambda d: peak(d) - 0.2, 0, 0.6), rel=1e-4)
    assert best.peaks == approx({"I": 0.2}, rel=2e-5)
    assert best.plot().figure.axes[1].get_ylabel() == "I"


def test_a_peak_that_cannot_be_met_is_named_once(epidemic):
    with pytest.raises(ValueError, match=r"nearest is the peak of I = 0\.2\d+ \(limit 0\.05\), at"):
        optimize(epidemic, (0, 100), "effort", {"distancing": (0, 0.1)}, peaks={"I": 0.05})


def tank(u, x, p, t):
    return {"filled": Flow(None, "x", p.inflow), "drained": Flow("x", None, x.drain * u.x)}


@pytest.fixture(scope="module")
def filling():
    return ContinuousMachine(inputs=["drain"], states={"x": 0}, params={"inflow": 2}, flows=tank)


@pytest.mark.parametrize(("default", "at_start"), [(None, 20), (0.1, 20 * (1 - np.exp(-1)))])
def test_an_input_is_idle_during_the_burn_in(filling, default, at_start):
    machine = filling if default is None else filling.with_inputs({"drain": default})
    best = optimize(machine, (0, 2), "x", {"drain": (0, 0.5)}, pieces=2, burn_in=10, limits={"filled": 5})
    expected = 4 + (at_start - 4) * np.exp(-1)
    assert best.totals == approx({"x": expected, "filled": 4})
    assert best.solution["x"][[0, -1]] == approx([at_start, expected])
    assert best.solution.total("filled")[-1] == approx(4)
    assert solve(machine, (-10, 2), inputs=best.inputs)["x"][-1] == approx(expected, rel=1e-5)
    assert best.inputs["drain"].values == approx([0.5, 0.5])


def test_a_fit_gives_its_values_and_its_start(filling):
    machine = filling.with_inputs({"drain": 0})
    fitted = fit(machine, pandas.Series([3.0, 6, 9, 12], [1, 2, 3, 4]), "x", {"inflow": (1, 10)}, start=0)
    best = optimize(machine, (4, 6), "x", {"drain": (0, 0.5)}, given=fitted)
    assert best.value == approx(6 + (12 - 6) * np.exp(-1), rel=1e-5)
    with pytest.raises(ValueError, match="give the burn_in to the fit"):
        optimize(machine, (4, 6), "x", {"drain": (0, 0.5)}, given=fitted, burn_in=10)
