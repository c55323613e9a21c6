import pickle

import pytest

from wiring import Diagram, PortType, WiringError


@pytest.fixture
def pair():
    diagram = Diagram()
    diagram.add_box("a", ["east"], ["east", "y"], shared=["S", "I"])
    diagram.add_box("b", ["west"], ["west"], shared=["S"])
    return diagram


def test_a_link_is_a_wire_each_way(pair):
    pair.add_link("a.east", "b.west")
    assert [(str(a), str(b)) for a, b, _ in pair.wires] == [("a.east", "b.west"), ("b.west", "a.east")]
    with pytest.raises(WiringError, match=r"a\.y must be both an input and an output"):
        pair.add_link("a.y", "b.west")


def test_a_link_that_fits_only_one_way_adds_nothing():
    diagram = Diagram()
    diagram.add_box("a", {"e": PortType("heat")}, {"e": PortType("water")})
    diagram.add_box("b", {"w": PortType("water")}, {"w": PortType("water")})
    with pytest.raises(WiringError, match=r"cannot wire b\.w"):
        diagram.add_link("a.e", "b.w")
    assert not diagram.wires


def test_junctions_count_in_equality_but_the_order_of_their_ends_does_not(pair):
    other, plain = pair.copy(), pair.copy()
    pair.add_junction("S", ["a.S", "b.S"])
    other.add_junction("S", ["b.S", "a.S", "b.S"])
    assert pair == other == pickle.loads(pickle.dumps(pair))
    assert pair != plain
    assert pair.to_networkx().in_degree(("junction", "S")) == 2


@pytest.mark.parametrize(
    ("name", "ends", "message"),
    [
        ("R", ["b.R"], r"b shares are: S\. Expose it with add_box\('b', \.\.\., shared=\['R'\]\)"),
        ("R", ["c.S"], "Did you mean"),
        ("R", ["a"], "it is a box"),
        ("R", "a.I", "are a list"),
        ("R", [], "are a list"),
        ("R", ["a.I", "b.S"], r"b\.S is already at the junction S"),
        ("S", ["a.I"], "already a junction called 'S'"),
        ("b.I", ["a.I"], "called after one of its ends"),
    ],
)
def test_a_bad_junction_is_refused_and_changes_nothing(pair, name, ends, message):
    pair.add_junction("S", ["a.S", "b.S"])
    before = pair.copy()
    with pytest.raises(WiringError, match=message):
        pair.add_junction(name, ends)
    assert pair == before


def test_an_opened_box_brings_its_junctions(pair):
    pair.add_junction("S", ["a.S", "b.S"])
    outer = Diagram()
    outer.add_box("in", shared=["S", "I"])
    outer.add_box("c", shared=["S", "I"])
    outer.add_junction("all", ["in.S", "c.S"])
    outer.add_junction("in.I", ["in.I", "c.I"])
    assert outer.substitute({"in": pair}).junctions == (
        ("in.S", ("in.a.S", "in.b.S")),
        ("all", ("in.S", "c.S")),
        ("in.a.I", ("in.a.I", "c.I")),
    )
    with pytest.raises(WiringError, match="shares 'S', but the diagram put in it has no such junction"):
        outer.substitute({"in": Diagram()})
