import pytest

from wiring import Diagram, Port, PortType, WiringError
from wiring.filling import fill

People, Bites = PortType("people"), PortType("bites")


@pytest.fixture
def series():
    diagram = Diagram(["x"], ["y"])
    diagram.add_box("a", ["x"], ["y"])
    diagram.add_box("b", ["x"], ["y"])
    diagram.add_wires([("x", "a.x"), ("a.y", "b.x", 2), ("x", "b.x", 3), ("b.y", "y")])
    return diagram


def by_name(mapping):
    return {str(end): value for end, value in mapping.items()}


def test_wires_are_gathered_at_the_port_where_they_meet(series):
    meeting = by_name(fill(series.netlist, {}).wires)["b.x"]
    assert [(str(wire.source), wire.weight) for wire in meeting] == [("a.y", 2), ("x", 3)]


def test_the_fillers_types_reach_the_outer_ports_but_not_the_diagram_itself(series):
    filled = fill(series.netlist, {"b": Diagram({"x": Bites}, {"y": People})})
    assert (filled.inputs, filled.outputs) == ({"x": Port(Bites)}, {"y": Port(People)})
    fill(series.netlist, {"b": Diagram({"x": People}, {"y": Bites})})


def test_fillers_whose_types_clash_across_an_untyped_wire_are_refused(series):
    with pytest.raises(WiringError, match=r"a\.y \(people\) to b\.x \(bites\)"):
        fill(series.netlist, {"a": Diagram(["x"], {"y": People}), "b": Diagram({"x": Bites}, ["y"])})


def test_a_filler_must_have_its_boxs_types():
    diagram = Diagram()
    diagram.add_box("host", {"eir": Bites})
    with pytest.raises(WiringError, match=r"host\.eir has the type \(bites\).*\(people\)"):
        fill(diagram.netlist, {"host": Diagram({"eir": People})})


def test_a_filler_must_have_its_boxs_ports(series):
    with pytest.raises(WiringError, match=r"lacks the output a\.y. Its outputs are: z"):
        fill(series.netlist, {"a": Diagram(["x"], ["z"])})


def test_a_filler_for_no_box_is_refused(series):
    with pytest.raises(WiringError, match="no box 'c'"):
        fill(series.netlist, {"c": Diagram()})


def test_an_open_input_takes_the_boxs_default_then_the_fillers_or_is_listed():
    diagram = Diagram()
    diagram.add_box("a", {"p": Port(default=0), "q": None, "r": None})
    filler = Diagram({"p": Port(default=5), "q": Port(default=6), "r": None, "s": Port(default=7), "t": None})
    filled = fill(diagram.netlist, {"a": filler})
    assert by_name(filled.constants) == {"a.p": 0, "a.q": 6, "a.s": 7}
    assert list(map(str, filled.unwired)) == ["a.r", "a.t"]


def test_a_wire_takes_the_place_of_a_default(series):
    assert not fill(series.netlist, {"a": Diagram({"x": Port(default=1)}, ["y"])}).constants
