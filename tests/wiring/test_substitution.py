import pickle
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wiring import Diagram, Port, PortType, WiringError
from wiring.filling import fill

People, Bites = PortType("people"), PortType("bites")
laws = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def build(boxes, wires, inputs=("x",), outputs=("y",)):
    diagram = Diagram(inputs, outputs)
    for name in boxes:
        diagram.add_box(name, ["x"], ["y"])
    diagram.add_wires(wires)
    return diagram


def around(name):
    return build([name], [("x", f"{name}.x"), (f"{name}.y", "y")])


def meaning(diagram):
    """The coefficient of each source, and of the constant 1, in each target."""
    filled, total = fill(diagram.netlist, {}), Counter()
    for source, target, weight in diagram.wires:
        total[str(source), str(target)] += weight
    total.update({(1, str(target)): value for target, value in filled.constants.items()})
    return {pair: weight for pair, weight in total.items() if weight}


@st.composite
def diagrams(draw, through=True):
    """Two boxes, small whole weights so that sums are exact, and a default wherever a wire may be missing."""
    ports = st.builds(lambda n: Port(default=n), st.integers(0, 3))
    diagram = Diagram({"x": draw(ports)}, {"y": draw(ports)})
    for name in "ab":
        diagram.add_box(name, {"x": draw(ports)}, ["y"])
    pairs = [
        (s, t) for s in ("x", "a.y", "b.y") for t in ("y", "a.x", "b.x") if through or (s, t) != ("x", "y")
    ]
    for source, target in draw(st.lists(st.sampled_from(pairs), max_size=7)):
        diagram.add_wire(source, target, draw(st.integers(-2, 3)))
    return diagram


def test_a_series_pair_opened_in_a_parallel_pair_is_wired_by_hand_the_same():
    parallel = build("pq", [("x", "p.x", 2), ("x", "q.x"), ("p.y", "y", 3), ("q.y", "y")])
    series = build("ab", [("x", "a.x", 5), ("a.y", "b.x"), ("b.y", "y", 7)])
    before = parallel.copy()
    opened = parallel.substitute({"p": series})
    assert list(opened.boxes) == ["p.a", "p.b", "q"]
    assert meaning(opened) == {
        ("x", "p.a.x"): 10,
        ("p.a.y", "p.b.x"): 1,
        ("p.b.y", "y"): 21,
        ("x", "q.x"): 1,
        ("q.y", "y"): 1,
    }
    assert parallel == before


@pytest.mark.slow
@laws
@given(diagrams(), diagrams(through=False), diagrams(through=False))
def test_substitution_is_associative(outer, middle, inner):
    inside_first = outer.substitute({"a": middle.substitute({"b": inner})})
    outside_first = outer.substitute({"a": middle}).substitute({"a.b": inner})
    assert list(inside_first.boxes) == list(outside_first.boxes) == ["a.a", "a.b.a", "a.b.b", "b"]
    assert meaning(inside_first) == meaning(outside_first)


@pytest.mark.slow
@laws
@given(diagrams(), diagrams(through=False), diagrams(through=False))
def test_boxes_may_be_opened_together_or_in_either_order(outer, a, b):
    together = meaning(outer.substitute({"a": a, "b": b}))
    assert meaning(outer.substitute({"a": a}).substitute({"b": b})) == together
    assert meaning(outer.substitute({"b": b}).substitute({"a": a})) == together


@laws
@given(diagrams())
def test_wrapping_a_box_changes_only_its_name(diagram):
    wrapped = meaning(diagram.substitute({"a": around("core")}))
    unwrapped = {
        tuple(end if end == 1 else end.replace(".core", "") for end in k): w for k, w in wrapped.items()
    }
    assert unwrapped == meaning(diagram)
    assert diagram.substitute({}) == diagram


def test_a_long_chain_of_boxes_that_are_only_wires_becomes_one_wire():
    names = [f"w{i}" for i in range(1200)]
    ends = zip(["x", *(f"{n}.y" for n in names)], [*(f"{n}.x" for n in names), "y"], strict=True)
    assert build(names, ends).substitute(dict.fromkeys(names, build([], [("x", "y")]))) == build(
        [], [("x", "y")]
    )


def test_a_loop_of_wires_alone_is_refused_with_its_ports():
    outer = build("a", [("a.y", "a.x"), ("a.y", "y")])
    with pytest.raises(WiringError, match=r"wires alone: a\.y, a\.x"):
        outer.substitute({"a": build([], [("x", "y")])})


def test_a_default_flows_through_an_opened_wall_and_survives_pickling():
    inner = build("bc", [("x", "b.x", 3), ("c.y", "b.x"), ("x", "c.x")], inputs={"x": Port(default=2)})
    opened = pickle.loads(pickle.dumps(build("a", []).substitute({"a": inner})))
    assert meaning(opened) == {(1, "a.b.x"): 6, ("a.c.y", "a.b.x"): 1, (1, "a.c.x"): 2}


def test_vector_defaults_add_entry_by_entry_and_must_be_of_one_length():
    def opened(second):
        ports = {"x": Port(default=[1, 2]), "z": Port(default=second)}
        return build("a", []).substitute({"a": build("b", [("x", "b.x", 10), ("z", "b.x")], inputs=ports)})

    assert list(fill(opened([3, 4]).netlist, {}).constants.values()) == [(13, 24)]
    with pytest.raises(WiringError, match=r"a\.b\.x"):
        opened([3, 4, 5])


def test_an_open_input_stays_open_inside():
    opened = build("a", [("a.y", "y")]).substitute({"a": around("b")})
    assert list(map(str, fill(opened.netlist, {}).unwired)) == ["a.b.x"]


def test_an_open_input_is_not_hidden_behind_another_wire():
    with pytest.raises(WiringError, match=r"a\.b\.x is fed through a port"):
        build("a", []).substitute({"a": build("b", [("x", "b.x"), ("b.y", "b.x")])})


def test_the_type_of_an_opened_wall_stays_on_the_ports_inside():
    outer = Diagram(["x"])
    outer.add_box("a", {"x": Bites}, {"y": People})
    outer.add_wire("x", "a.x")
    opened = outer.substitute({"a": around("b")})
    with pytest.raises(WiringError, match="cannot wire"):
        opened.add_wire("a.b.y", "a.b.x")
    with pytest.raises(WiringError, match=r"a\.b\.y has the type \(people\)"):
        fill(opened.netlist, {"a.b": Diagram(["x"], {"y": Bites})})


def test_a_type_inferred_inside_must_agree_with_the_wall():
    outer, inner = Diagram(), Diagram(["x"])
    outer.add_box("a", {"x": Bites})
    inner.add_box("b", {"x": People})
    inner.add_wire("x", "b.x")
    with pytest.raises(WiringError, match=r"a\.x has the type \(bites\) outside"):
        outer.substitute({"a": inner})


def test_the_name_of_an_opened_box_stays_taken():
    with pytest.raises(WiringError, match="already"):
        around("a").substitute({"a": around("b")}).add_box("a")


@pytest.mark.parametrize("given", [{"z": Diagram()}, {"a": "b"}, {"a": Diagram()}, [Diagram()]])
def test_only_a_fitting_diagram_can_open_a_known_box(given):
    with pytest.raises(WiringError):
        around("a").substitute(given)
