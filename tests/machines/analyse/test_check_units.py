"""Dimensional analysis: each usual slip is found once, and sound models give nothing."""

import numpy as np
import pytest

from machines import (
    ContinuousMachine,
    DelayMachine,
    Flow,
    Parameter,
    State,
    check_units,
    save,
    stratify,
    wire,
)
from wiredyn.command import main
from wiring import PortType


def sir(infected=None, recovered=None, recovery="1/day", state_unit="people", **more):
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", (infected or (lambda u, p: p.beta * u.S * u.I / p.N))(u, p)),
            "recovered": Flow("I", None, (recovered or (lambda u, p: p.gamma * u.I))(u, p)),
        }

    return ContinuousMachine(
        states={"S": State(990, unit=state_unit), "I": State(10, unit=state_unit)},
        params={
            "beta": Parameter(0.3, unit="per day"),
            "gamma": Parameter(0.1, unit=recovery),
            "N": Parameter(1000, unit="people"),
            "free": 1.0,
        },
        flows=flows,
        **more,
    )


@pytest.mark.parametrize(
    "machine",
    [
        sir(),
        sir(state_unit=None),
        sir(recovery=None),
        sir(recovery="1/year", recovered=lambda u, p: p.gamma / 365 * u.I),
        sir(recovered=lambda u, p: p.free * u.I**2),
        sir(recovered=lambda u, p: p.gamma * np.sqrt(u.I * p.N) * np.exp(-u.I / p.N) * (u.I > 1)),
        sir(outputs={"infected": PortType("cases", "cases/d")}),
        stratify(sir(), ["a", "b"], moves={("a", "b"): Parameter(0.1, unit="1/day")}),
        ContinuousMachine(states={"x": 1}, dynamics=lambda u, x, p, t: [np.sin(t) - u.x]),
    ],
)
def test_sound_models_give_nothing(machine):
    assert check_units(machine) == []


@pytest.mark.parametrize(
    ("machine", "finding"),
    [
        (
            sir(infected=lambda u, p: p.beta * u.S * u.I, outputs=["infected"]),
            "The flow infected is in people^2/day, but a flow of S should be in people/day.",
        ),
        (
            sir(recovered=lambda u, p: p.gamma),
            "The flow recovered is in 1/day, but a flow of I should be in people/day.",
        ),
        (
            sir(recovery="1/year"),
            "The flow recovered is in people/year, but a flow of I should be in people/day.",
        ),
        (sir(recovery="1/year", state_unit=None), "The flow recovered is in people/year, but"),
        (
            sir(recovered=lambda u, p: (p.gamma + u.I) * u.I),
            "The flow recovered adds or subtracts a term in 1/day and one in people.",
        ),
        (sir(recovered=lambda u, p: p.gamma * u.I * np.exp(p.gamma)), "takes exp of a value in 1/day"),
        (
            sir(outputs={"I": PortType("prevalence", "1")}),
            "The output I is in people, but its port carries 1 (a pure number).",
        ),
        (
            sir(dynamics=lambda u, x, p, t: {"I": p.gamma}),
            "The rate of I is in 1/day, but should be in people/day.",
        ),
        (
            stratify(sir(), ["a", "b"], moves={("a", "b"): Parameter(1, unit="1/year")}),
            "move a_to_b is in 1/year",
        ),
        (stratify(sir(recovery="1/year"), ["a", "b", "c"]), "The flow a.recovered is in people/year"),
    ],
)
def test_each_slip_is_found_once(machine, finding):
    (found,) = check_units(machine)
    assert finding in found


def test_the_unit_of_time_is_an_argument():
    (found,) = check_units(sir(recovery="1/yr"), time_unit="year")
    assert found.startswith("The flow infected is in people/day")
    with pytest.raises(ValueError, match="time_unit must be a unit of time"):
        check_units(sir(), time_unit="metre")


@pytest.mark.parametrize("divides", [True, False])
def test_units_are_inferred_along_untyped_wires_and_all_counts_are_one_dimension(divides):
    mosquitoes = ContinuousMachine(
        inputs=["I"],
        states={"X": State(5000, unit="mosquitoes"), "Z": 0},
        params={"a": Parameter(0.3, unit="1/day"), "N": Parameter(1000, unit="humans")},
        flows=lambda u, x, p, t: {"bitten": Flow("X", "Z", p.a * u.X * x.I / (p.N if divides else 1))},
    )
    nested = wire({"mosquitoes": mosquitoes}, inputs=["I"])
    found = check_units(wire({"vector": nested, "people": sir(outputs=["I"])}))
    assert [each.split(" is in ")[0] for each in found] == ["The flow vector.mosquitoes.bitten"] * (
        not divides
    )


@pytest.mark.parametrize(("unit", "count"), [("days", 0), ("week", 1)])
def test_delays_are_times(unit, count):
    shared = {"states": {"E": State(1, unit="people")}, "params": {"lag": Parameter(2, unit=unit)}}
    waiting = ContinuousMachine(flows=lambda u, x, p, t: {"on": Flow("E", None, after=p.lag)}, **shared)
    lagged = DelayMachine(dynamics=lambda u, x, h, p, t: [-h.integral(t - p.lag).E / p.lag**2], **shared)
    assert len(check_units(waiting)) == len(check_units(lagged)) == count


@pytest.mark.slow
def test_the_command_show_prints_the_findings(tmp_path, capsys):
    save(sir(recovery="1/year"), tmp_path / "model.json")
    main(["show", str(tmp_path / "model.json")])
    assert "Units\n  The flow recovered is in people/year" in capsys.readouterr().out


@pytest.mark.parametrize(("unit", "count"), [("day", 0), ("week", 1)])
def test_erlang_stages_and_a_stratifying_machine_are_checked_as_written(unit, count):
    shared = {
        "states": {"A": State(1, unit="people"), "B": State(0, unit="people")},
        "params": {"wait": Parameter(2, unit=unit)},
    }
    staged = ContinuousMachine(
        flows=lambda u, x, p, t: {"on": Flow("A", "B", after=p.wait, stages=3)}, **shared
    )
    assert check_units(staged) == ["The flow on has a delay in week, which should be in day."] * count
    levels = ContinuousMachine(flows=lambda u, x, p, t: {"on": Flow("A", "B", u.A / p.wait)}, **shared)
    found = check_units(stratify(sir(), levels))
    assert [each.split(",")[0] for each in found] == ["The flow levels.on is in people/week"] * count
