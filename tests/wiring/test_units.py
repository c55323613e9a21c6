"""Units on wires, against conversions done by hand."""

import math
import subprocess
import sys

import pytest

from machines import ContinuousMachine, DelayMachine, load, oapply, save, solve, stratify, wire
from wiring import Diagram, Port, PortType, UnitInName, WiringError, conversion

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def kind(unit, size=None):
    return PortType("k", unit, size)


def source(value, unit, size=None):
    return ContinuousMachine(
        outputs={"k": kind(unit, size)}, params={"k": value}, readout=lambda u, x, p, t: [p.k]
    )


def sink(unit, default=None):
    """Its rate is whatever arrives."""
    port = Port(None if unit == "untyped" else kind(unit), default)
    return ContinuousMachine(inputs={"k": port}, states={"x": 0}, dynamics=lambda u, x, p, t: [x.k])


def arriving(machine, **inputs):
    return machine.vector_field(inputs=inputs)(0, machine.initial_state()).tolist()


@pytest.mark.parametrize(
    ("value", "given", "wanted", "expected"),
    [
        (36.5, "1/year", "1/day", 0.1),
        (2, "1/d", "per day", 2),
        (2, "day^-1", "/day", 2),
        (1, "1/hour", "day⁻¹", 24),
        (1, "month", "days", 365 / 12),
        (20, "°C", "°F", 68),
        (68, "degF", "K", 293.15),
        (300, "K", "°C", 26.85),
        (10, "°C day", "°F day", 18),
        (7, "people/week", "people per day", 1),
        (365, "cases per 1,000 people per year", "cases/people/day", 0.001),
        (365, "cases per person-year", "cases/person/day", 1),
        (5, "%", "1", 0.05),
        (5, "percent", "dimensionless", 0.05),
        (365, "$/year", "$/day", 1),
        (3, "mg/L", "ng/mL", 3000),
    ],
)
def test_a_wire_converts(value, given, wanted, expected):
    assert arriving(wire({"a": source(value, given), "b": sink(wanted)})) == pytest.approx(
        [expected], rel=1e-12
    )


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ("1/day", "kg"),
        ("people/day", "mosquitoes/day"),
        ("people/day", "1/day"),
        ("$/day", "€/day"),
        ("delta_degC", "°C"),
        ("dB", "1"),
        ("9**9**9**9", "1"),
        ("(((", "1/0"),
    ],
)
def test_units_that_cannot_convert_are_refused_by_name(given, wanted):
    assert conversion(given, wanted) is None
    with pytest.raises(WiringError, match=r"(?s)cannot wire a\.k .* to b\.k .*cannot be converted"):
        wire({"a": source(1, given), "b": sink(wanted)})


def test_pint_is_not_imported_while_units_are_the_same_text():
    script = (
        "import sys, wiring as w; d = w.Diagram({'x': w.PortType('k', '1/day')}, {'y': w.PortType('k')});"
        "d.add_wire('x', 'y'); w.fill(d.netlist, {}); assert 'pint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_delayed_input_a_vector_and_a_junction_all_get_converted_signals():
    lagged = DelayMachine(
        inputs={"k": kind("1/day")},
        states={"x": 1},
        dynamics=lambda u, x, h, p, t: [-h.inputs(t - 1).k * u.x],
    )
    model = wire({"a": source(36.5, "1/year"), "b": lagged, "c": lagged}, junctions={"x": ["b.x", "c.x"]})
    assert solve(model, (0, 5), **TIGHT)["x"][-1] == pytest.approx(math.exp(-1))
    pair = ContinuousMachine(
        inputs={"k": kind("°F", 2)}, states={"x": [0, 0]}, dynamics=lambda u, x, p, t: [x.k]
    )
    assert arriving(wire({"a": source([0, 100], "°C", 2), "b": pair})) == pytest.approx([32, 212])


def test_outer_ports_convert_and_their_defaults_are_in_their_own_unit():
    model = wire({"b": sink("°F")}, inputs={"k": Port(kind("°C"), 100)})
    assert arriving(model) == arriving(wire({"m": model})) == pytest.approx([212])
    assert arriving(model, k=0) == pytest.approx([32])
    assert solve(wire({"a": source(1, "1/day")}, outputs={"k": kind("1/week")}), (0, 1))["k"][
        0
    ] == pytest.approx(7)


@pytest.mark.parametrize("unit", [None, "untyped"])
def test_a_port_without_a_unit_takes_that_of_what_feeds_it(unit):
    model = wire(
        {"a": source(36.5, "1/year"), "b": sink("1/day"), "c": sink(unit)}, outputs={"k": kind(None)}
    )
    assert arriving(model) == pytest.approx([0.1, 36.5])
    assert model.outputs["k"].type == kind("1/year")
    with pytest.raises(WiringError, match=r"c\.k has no unit of its own, .* a\.k \(in 1/year\) and to b\.k"):
        wire(
            {"a": source(1, "1/year"), "b": source(1, "1/day"), "c": sink(unit)},
            [("a.k", "c.k"), ("b.k", "c.k")],
        )
    with pytest.raises(WiringError, match="k has no unit of its own"):
        wire({"a": sink("1/year"), "b": sink("1/day")}, inputs=["k"])


def test_a_unit_passes_through_diagrams_that_are_only_wires():
    through = wire({}, [("x", "y")], inputs=["x"], outputs=["y"])
    twice = wire(
        {"p": through, "q": through},
        [("p.y", "q.x"), ("x", "p.x"), ("q.y", "y")],
        inputs=["x"],
        outputs=["y"],
    )
    inner = wire({"t": twice, "b": sink("1/day")}, [("k", "t.x"), ("t.y", "b.k")], inputs=["k"])
    assert arriving(wire({"a": source(36.5, "1/year"), "m": inner})) == pytest.approx([0.1])
    boxes = {"a": source(36.5, "1/year"), "t": twice, "b": sink("1/day")}
    assert arriving(wire(boxes, [("a.k", "t.x"), ("t.y", "b.k")])) == pytest.approx([0.1])


def test_a_machine_may_have_another_unit_than_its_box():
    diagram = Diagram()
    diagram.add_box("a", outputs={"k": kind("1/year")})
    diagram.add_box("b", inputs=["k"])
    diagram.add_box("c", inputs={"k": Port(kind("1/week"), 14)})
    diagram.add_wire("a.k", "b.k")
    assert arriving(oapply(diagram, [source(1, "1/day"), sink("untyped"), sink("1/day")])) == pytest.approx(
        [365, 2]
    )
    assert arriving(oapply(diagram, [source(1, "1/day"), sink("1/week"), sink(None)])) == pytest.approx(
        [7, 14]
    )
    with pytest.raises(WiringError, match="levels of a stratified machine must have the same units"):
        stratify(sink("1/day"), ["a", "b"]).replace(a=sink("1/year"))


def test_many_copies_of_a_box_are_converted_too():
    boxes = {"a": source(10, "°C")} | {f"b{i}": sink("°F") for i in range(120)}
    assert arriving(wire(boxes)) == pytest.approx([50] * 120)


def test_autowire_prefers_an_equal_type_and_converts_in_place_of_a_default():
    boxes = {"a": source(36.5, "1/year"), "b": sink("1/day", default=9)}
    assert arriving(wire(boxes)) == pytest.approx([0.1])
    assert arriving(wire(boxes | {"c": source(2, "1/day")})) == [2]
    with pytest.warns(UserWarning, match=r"b\.k \(k, 1/day\) is left open.* a\.k \(k, kg\)"):
        assert arriving(wire(boxes | {"a": source(1, "kg")})) == [9]


@pytest.mark.parametrize("again", [("a.k", "b.k"), ("a.k", "b.k", 1.0)])
def test_adding_a_wire_that_autowire_made_gets_a_warning(again):
    diagram = wire({"a": source(1, "1/day"), "b": sink("1/day")}).diagram
    with pytest.warns(UserWarning, match=r"autowire has already wired a\.k to b\.k"):
        diagram.add_wires([again])


def test_a_weight_on_a_wire_that_converts_gets_a_warning():
    with pytest.warns(UserWarning, match=r"a\.k to b\.k converts from °C to °F, and also has the weight 0.5"):
        model = wire({"a": source(100, "°C"), "b": sink("°F")}, [("a.k", "b.k", 0.5)])
    assert arriving(model) == pytest.approx([106])
    assert arriving(wire({"a": source(4, "1/d"), "b": sink("1/day")}, [("a.k", "b.k", 0.5)])) == [2]


def test_the_picture_shows_the_conversion_even_if_only_the_machines_know_the_units():
    diagram = Diagram()
    diagram.add_box("a", outputs=["k"])
    diagram.add_box("b", inputs=["k"])
    diagram.autowire()
    model = oapply(diagram, [source(1, "1/hour"), wire({"c": sink("1/day")}, inputs=["k"])])
    assert "1/hour → 1/day (×24)" in model._repr_svg_()


def test_a_saved_file_converts_alike(tmp_path):
    inner = wire({"c": sink("untyped")}, inputs={"k": kind("°F")}).diagram
    outer = wire({"a": source(10, "°C"), "b": sink("°F")}).diagram
    save(oapply(outer.substitute({"b": inner}), [source(10, "°C"), sink("untyped")]), tmp_path / "m.json")
    assert arriving(load(tmp_path / "m.json")) == pytest.approx([50])
    implied = source(7, None).with_ports({"k": ("k", UnitInName("k", "1/week"))})
    save(wire({"a": implied, "b": sink("1/day")}), tmp_path / "m.json")
    assert arriving(load(tmp_path / "m.json")) == pytest.approx([1])


def test_a_huge_size_is_refused_at_once():
    with pytest.raises(WiringError, match="size of 'k' is 1,000,000,000, but a wire carries at most"):
        kind(None, 10**9)
