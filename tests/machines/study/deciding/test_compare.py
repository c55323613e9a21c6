"""Scenarios side by side."""

import numpy as np
import pandas
import pytest
from pytest import approx

from machines import ContinuousMachine, Flow, compare, fit


def flows(u, x, p, t):
    return {"ill": Flow(None, "cases", p.rate * (1 - p.cover * (t >= 20)))}


@pytest.fixture(scope="module")
def scenarios():
    model = ContinuousMachine(states={"cases": 0}, params={"rate": 5, "cover": 0}, flows=flows)
    return {
        "nothing": model,
        "half": model.with_params({"cover": 0.5}),
        "all": model.with_params({"cover": 1}),
    }


@pytest.mark.parametrize("observe", ["ill", "cases"])
def test_a_flow_is_totalled_and_a_state_read_at_the_end(scenarios, observe):
    table = compare(scenarios, (10, 40), observe)
    assert (list(table.index), list(table)) == (list(scenarios), ["total", "averted"])
    assert table.to_numpy() == approx(np.array([[150, 0], [100, 50], [50, 100]]))


def test_machines_with_a_day_zero_take_dates(scenarios):
    dated = {name: machine.with_day_zero("2020-01-01") for name, machine in scenarios.items()}
    table = compare(dated, ("2020-01-11", "2020-02-10"), "ill")
    assert table["total"].tolist() == approx([150, 100, 50])


def test_a_fit_gives_its_values_its_start_and_a_band_draw_by_draw(scenarios):
    days = pandas.period_range("2020-01-01", periods=20, freq="D")
    data = pandas.Series(np.random.default_rng(0).poisson(50, 20), days)
    fitted = fit(scenarios["nothing"], data, "ill", {"rate": (1, 500)}, loss="poisson", reporting=0.5)
    rate, sd = 2 * data.mean(), 2 * np.sqrt(data.mean() / 20)
    table = compare(scenarios, (10, 40), "ill", given=fitted)
    assert table["total"].to_numpy() == approx(rate * np.array([30, 20, 10]), rel=1e-4)
    assert table.loc["nothing"].tolist()[1:] == [0, 0, 0]
    assert table.loc["all", ["low", "high"]].to_numpy() / 20 == approx(
        [rate - 1.96 * sd, rate + 1.96 * sd], abs=0.4 * sd
    )
    assert compare(scenarios, ("2020-01-11", "2020-02-10"), "ill", given=fitted).equals(table)
    assert compare(scenarios, (10, 40), "cases", given=fitted)["total"].iloc[0] == approx(40 * rate, rel=1e-4)
    with pytest.raises(ValueError, match="before the fitted runs do"):
        compare(scenarios, (-1, 40), "ill", given=fitted)


def test_bad_input_is_named(scenarios):
    with pytest.raises(ValueError, match=r"in the scenario 'nothing'.*'il'"):
        compare(scenarios, (0, 1), "il")
    with pytest.raises(TypeError, match="the scenario 'nets'"):
        compare({"nets": {"cover": 1}}, (0, 1), "ill")
    with pytest.raises(TypeError, match="scenarios must map"):
        compare(list(scenarios.values()), (0, 1), "ill")
    with pytest.raises(TypeError, match="given must be"):
        compare(scenarios, (0, 1), "ill", given={"rate": 1})
    wild = ContinuousMachine(states={"cases": 1}, dynamics=lambda u, *_: [u.cases**2])
    with pytest.raises(ValueError, match=r"in the scenario 'wild'.*cases"):
        compare(scenarios | {"wild": wild}, (0, 2), "cases")
