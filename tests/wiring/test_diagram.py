import copy
import pickle
import subprocess
import sys

import pytest

from wiring import Diagram, PortType, WiringError

People, Bites = PortType("people"), PortType("bites")


@pytest.fixture
def diagram():
    diagram = Diagram(inputs=["visitors"], outputs=["cases"])
    diagram.add_box("host", {"eir": Bites}, {"infectious": People})
    diagram.add_box("bloodmeal", {"infectious": People}, {"eir": Bites})
    diagram.add_box("relay", ["x"], ["x"])
    return diagram


def wires(diagram):
    return [(str(source), str(target), weight) for source, target, weight in diagram.wires]


def test_boxes_and_wires_are_kept_in_order_with_their_weights(diagram):
    diagram.add_wires([("relay.x", "relay.x", -2), ["visitors", "cases"]])
    assert list(diagram.boxes) == ["host", "bloodmeal", "relay"]
    assert wires(diagram) == [("relay.x", "relay.x", -2.0), ("visitors", "cases", 1.0)]


@pytest.mark.parametrize(("name", "message"), [("host", "already"), ("a.b", "Try 'a_b'"), ("", "empty")])
def test_a_bad_box_name_is_refused(diagram, name, message):
    with pytest.raises(WiringError, match=message):
        diagram.add_box(name)


def test_a_wire_between_two_types_shows_both_ends_and_the_outputs_that_fit(diagram):
    with pytest.raises(WiringError) as error:
        diagram.add_wire("host.infectious", "host.eir")
    assert str(error.value) == (
        "cannot wire host.infectious (people) to host.eir (bites).\n  Outputs of that type: bloodmeal.eir"
    )


@pytest.mark.parametrize(
    ("wire", "message"),
    [
        (("hots.infectious", "cases"), "no box 'hots'.*Did you mean host"),
        (("host.infectous", "cases"), "host has no output.*Did you mean host.infectious"),
        (("relay.x", "case"), "the diagram has no output.*Did you mean cases"),
        (("host", "bloodmeal"), "host is a box.*outputs are: host.infectious"),
        (("relay.x", "host"), "host is a box.*inputs are: host.eir"),
        (("relay.x", "cases", "coupling"), "multiply inside a box"),
        (("host.eir", "cases"), "cannot start at host.eir"),
        (("relay.x", "visitors"), "cannot end at visitors"),
        ((("relay", "x"), "cases"), "'box.port'"),
        (("host.infectious", "host.eir"), "cannot wire"),
        *[
            (("host.infectious", "cases", weight), "finite number")
            for weight in ("2", b"x", None, 1j, 10**400, float("inf"), float("nan"), [1, 2])
        ],
    ],
)
def test_a_refused_wire_says_why_and_leaves_the_diagram_as_it_was(diagram, wire, message):
    before = diagram.copy()
    with pytest.raises(WiringError, match=message):
        diagram.add_wire(*wire)
    assert diagram == before
    diagram.add_wire("bloodmeal.eir", "cases")


def test_a_type_spreads_through_untyped_ports_that_were_wired_earlier(diagram):
    diagram.add_wires([("visitors", "relay.x"), ("visitors", "cases"), ("host.infectious", "relay.x")])
    with pytest.raises(WiringError, match=r"cases \(people\)"):
        diagram.add_wire("bloodmeal.eir", "cases")


@pytest.mark.parametrize("bad", [("host.infectious", "host.eir"), "ab", ("relay.x",)])
def test_refused_wires_leave_neither_wires_nor_inferred_types_behind(diagram, bad):
    diagram.add_wire("visitors", "cases")
    with pytest.raises(WiringError):
        diagram.add_wires([("relay.x", "cases"), ("host.infectious", "cases"), bad])
    assert wires(diagram) == [("visitors", "cases", 1.0)]
    diagram.add_wires([("bloodmeal.eir", "cases"), ("relay.x", "bloodmeal.infectious")])
    with pytest.raises(WiringError, match=r"visitors \(bites\)"):
        diagram.add_wire("visitors", "bloodmeal.infectious")


@pytest.mark.parametrize("given", [("visitors", "cases"), {"visitors": "cases"}])
def test_wires_that_are_not_in_a_list_of_pairs_are_shown_one(diagram, given):
    with pytest.raises(WiringError, match="add_wires takes a list"):
        diagram.add_wires(given)


def test_autowire_joins_ports_of_one_name_but_no_box_to_itself(diagram):
    diagram.autowire()
    diagram.autowire()
    assert wires(diagram) == [
        ("bloodmeal.eir", "host.eir", 1.0),
        ("host.infectious", "bloodmeal.infectious", 1.0),
    ]


def test_autowire_tells_outputs_of_one_name_apart_by_type(diagram):
    diagram.add_box("vector", outputs={"infectious": PortType("mosquitoes")})
    diagram.autowire()
    assert ("host.infectious", "bloodmeal.infectious", 1.0) in wires(diagram)


def test_autowire_uses_the_diagrams_own_ports():
    diagram = Diagram(["x"], ["x"])
    diagram.add_box("gain", ["x"], ["x"])
    diagram.autowire()
    assert set(wires(diagram)) == {("x", "gain.x", 1.0), ("gain.x", "x", 1.0)}


def test_an_ambiguous_autowire_names_the_candidates_and_adds_nothing(diagram):
    diagram.add_box("tourists", outputs={"infectious": People})
    with pytest.raises(WiringError, match=r"host\.infectious, tourists\.infectious"):
        diagram.autowire()
    assert not diagram.wires


def test_an_autowire_that_would_give_one_port_two_types_adds_nothing():
    diagram = Diagram(["x"])
    diagram.add_box("a", {"x": People})
    diagram.add_box("b", {"x": Bites})
    with pytest.raises(WiringError, match="cannot wire"):
        diagram.autowire()
    assert not diagram.wires
    diagram.add_wire("x", "b.x")


@pytest.mark.parametrize(
    "clone", [Diagram.copy, copy.copy, copy.deepcopy, lambda diagram: pickle.loads(pickle.dumps(diagram))]
)
def test_a_copy_is_equal_and_can_be_changed_on_its_own(diagram, clone):
    diagram.add_wire("visitors", "cases")
    twin = clone(diagram)
    assert twin == diagram
    twin.add_box("extra")
    twin.add_wires([("relay.x", "cases"), ("host.infectious", "cases")])
    assert twin != diagram
    assert "extra" not in diagram.boxes
    diagram.add_wires([("bloodmeal.eir", "cases"), ("relay.x", "bloodmeal.infectious")])


def test_equality_ignores_the_order_of_wires_but_not_their_number(diagram):
    twin, pair = diagram.copy(), [("visitors", "cases"), ("relay.x", "cases")]
    diagram.add_wires(pair)
    twin.add_wires(pair[::-1])
    assert twin == diagram
    twin.add_wire(*pair[0])
    assert twin != diagram


def test_networkx_gets_a_node_for_each_box_and_an_edge_for_each_wire(diagram):
    diagram.add_wire("host.infectious", "cases", 0.5)
    graph = diagram.to_networkx()
    assert set(graph) == {"host", "bloodmeal", "relay", ("input", "visitors"), ("output", "cases")}
    data = {"source": "infectious", "target": "cases", "weight": 0.5, "type": People}
    assert list(graph.edges(data=True)) == [("host", ("output", "cases"), data)]


def test_the_repr_counts_boxes_and_wires(diagram):
    diagram.add_wire("visitors", "cases")
    assert repr(diagram) == "<Diagram of 3 boxes (host, bloodmeal, relay), 1 wire>"


def test_importing_the_package_loads_nothing_heavy():
    heavy = "{'graphviz', 'pygraphviz', 'networkx', 'numpy'}"
    script = f"import sys, wiring, wiring.drawing; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


GOOD = ("host.infectious", "bloodmeal.infectious", 0.5)


def test_weighted_wires_are_added_in_order(diagram):
    given = [GOOD, ("bloodmeal.eir", "host.eir", -2.0), GOOD]
    diagram.add_wires(iter(given))
    assert wires(diagram) == given


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (("host.infectious", "host.eir", 1.0), "cannot wire"),
        (("bloodmeal.eir", "host.eir", float("nan")), "finite number"),
        (("bloodmeal.eir", "host.eir", "1"), "finite number"),
        (("bloodmeal.eir", "host.air", 1.0), "has no input"),
        (([], "host.eir", 1.0), "the end of a wire"),
    ],
)
def test_one_bad_weighted_wire_among_good_ones_is_named_and_none_is_added(diagram, bad, cause):
    with pytest.raises(WiringError, match=cause):
        diagram.add_wires([GOOD, bad, GOOD])
    assert not diagram.wires
