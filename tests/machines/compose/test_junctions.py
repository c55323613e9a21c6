"""Shared states: exact cases, and the laws on random nested diagrams."""

import pickle
from itertools import pairwise
from random import Random
from typing import NamedTuple

import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from wiredyn import (
    ContinuousMachine,
    DelayMachine,
    Diagram,
    Event,
    Flow,
    Port,
    WiringError,
    infection,
    oapply,
    r0,
    solve,
)


def decay(start, name="S"):
    return ContinuousMachine(states={name: start}, params={"n": 5.0}, dynamics=lambda u, x, p, t: [-u[name]])


def sharing(*machines, name="S", state="S"):
    diagram = Diagram()
    for box in "abc"[: len(machines)]:
        diagram.add_box(box, shared=[state])
    diagram.add_junction(name, [f"{box}.{state}" for box in diagram.boxes])
    return oapply(diagram, machines)


def field(machine):
    return machine.vector_field()(0, machine.initial_state()).tolist()


def test_two_states_of_one_box_become_one():
    diagram = Diagram()
    diagram.add_box("box", shared=["a", "b"])
    diagram.add_junction("u", ["box.a", "box.b", "box.a"])
    box = ContinuousMachine(states={"a": 5, "b": 5}, dynamics=lambda u, x, p, t: [u.a**2, 2 * u.a - u.b])
    assert field(oapply(diagram, box)) == [30]


def test_rates_add():
    box = ContinuousMachine(states={"S": 7}, dynamics=lambda u, x, p, t: [1 - u.S**2])
    assert field(sharing(box, box, box)) == [-144]


def test_delays_read_the_shared_past():
    box = DelayMachine(states={"S": 10}, dynamics=lambda u, x, h, p, t: [-h(t - 1).S / 2])
    assert solve(sharing(box, box), (0, 1.5))([0.5, 1.5])["S"] == pytest.approx([5, -3.75])


def test_three_boxes_on_two_junctions_are_lotka_and_volterra():
    diagram = Diagram()
    for name, shared in {"growth": "r", "predation": "rf", "death": "f"}.items():
        diagram.add_box(name, shared=list(shared))
    diagram.add_junction("rabbits", ["growth.r", "predation.r"])
    diagram.add_junction("foxes", ["predation.f", "death.f"])
    boxes = [
        ContinuousMachine(states={"r": 10}, dynamics=lambda u, x, p, t: [0.3 * u.r]),
        ContinuousMachine(
            states={"r": None, "f": None},
            flows=lambda u, x, p, t: {"eaten": Flow("r", "f", 0.015 * u.r * u.f)},
        ),
        ContinuousMachine(states={"f": 100}, dynamics=lambda u, x, p, t: [-0.7 * u.f]),
    ]
    model = oapply(diagram, boxes)

    def rates(t, y):
        return [0.3 * y[0] - 0.015 * y[0] * y[1], 0.015 * y[0] * y[1] - 0.7 * y[1]]

    assert model.state_names == ("rabbits", "foxes")
    exact = solve_ivp(rates, (0, 30), [10, 100], rtol=1e-10, atol=1e-12).y[:, -1]
    assert solve(pickle.loads(pickle.dumps(model)), (0, 30)).y[:, -1] == pytest.approx(exact, rel=1e-4)


def test_old_paths_find_the_state_and_a_pattern_counts_it_once():
    model = sharing(decay([1, 2]), decay([None, None]), name="X")
    run = solve(model, (0, 1), {"b.S": [3, 4]}, keep=["a.S"])
    assert run["a.S"][:, 0].tolist() == run["X"][:, 0].tolist() == [3, 4]
    assert run["b.S[1]"][0] == 4
    assert run["*.S"].shape[:2] == (1, 2)


def test_a_junction_named_after_an_end_keeps_its_place():
    pair = ContinuousMachine(states={"S": 1, "I": 2}, dynamics=lambda u, x, p, t: [0, 0])
    assert sharing(pair, pair, name="b.S").state_names == ("a.I", "b.S", "b.I")
    assert sharing(pair, pair).state_names == ("S", "a.I", "b.I")


def test_events_act_on_the_shared_state():
    dose = Event(at=1, effect=lambda u, x, p, t: {"S": u.S + 1})
    dosed = ContinuousMachine(states={"S": None}, dynamics=lambda u, x, p, t: [0], events=[dose])
    double = Event(at=1.5, effect=lambda u, x, p, t: {"b.S": 2 * u["a.S"]})
    assert solve(sharing(decay(0), dosed), (0, 2), events=[double])["S"][-1] == pytest.approx(
        2 / np.e, rel=1e-5
    )


@pytest.mark.parametrize("first", [1, lambda p: p.n], ids=["number", "function"])
def test_initial_values_that_disagree_are_refused_until_settled(first):
    model = sharing(sharing(decay(first), decay(None)), decay(2))
    for verb in (lambda: solve(model, (0, 1)), model.initial_state):
        with pytest.raises(ValueError, match=r"share S disagree.*b\.S = 2.*u0=\{'S'"):
            verb()
    assert solve(model, (0, 1), {"S": 3})["S"][0] == 3
    assert model.replace(b=decay(None)).initial_state() == [1 if first == 1 else 5]


def test_agreement_is_judged_with_the_run_s_parameters():
    model = sharing(decay(lambda p: p.n), decay(lambda p: 10 - p.n), decay(5))
    assert model.initial_state() == [5]
    with pytest.raises(ValueError, match="disagree"):
        solve(model, (0, 1), params={"a.n": 6})


def test_a_box_that_gave_none_still_does_after_a_replacement():
    assert sharing(decay(1), decay(None)).replace(a=decay(4)).initial_state() == [4]


def test_some_box_must_give_a_start():
    model = sharing(decay(None), decay(None))
    with pytest.raises(ValueError, match="no box gives S an initial value"):
        solve(model, (0, 1))
    assert sharing(model, decay(3)).initial_state() == [3]


def test_infection_and_recovery_in_separate_boxes_have_the_usual_r0():
    def box(flow, states):
        return ContinuousMachine(states=states, flows=lambda u, x, p, t: {"f": flow(u)}, infected=["I"])

    diagram = Diagram()
    diagram.add_box("spread", shared=["I"])
    diagram.add_box("cure", shared=["I"])
    diagram.add_junction("I", ["spread.I", "cure.I"])
    spread = box(lambda u: Flow("S", "I", infection(0.3 * u.S * u.I / 1000)), {"S": 1000, "I": 0})
    cure = box(lambda u: Flow("I", "R", 0.1 * u.I), {"I": None, "R": 0})
    assert r0(oapply(diagram, [spread, cure])) == pytest.approx(3)


def test_what_cannot_be_joined_is_refused_by_name():
    with pytest.raises(WiringError, match=r"junction S joins states of different shapes: a\.S has \(2,\)"):
        sharing(decay([1, 2]), decay(1))
    with pytest.raises(WiringError, match="b shares 'S', but what fills it has no such state"):
        sharing(decay(1), decay(1, "I"))
    one, two = (
        DelayMachine(states={"S": 1}, dynamics=lambda u, x, h, p, t: [0], history=lambda p, t, k=k: [k])
        for k in (1, 2)
    )
    with pytest.raises(WiringError, match="different histories"):
        sharing(one, two)


def test_linked_cells_diffuse_also_through_a_wall():
    def row(names, outer=()):
        diagram = Diagram(outer, outer)
        for name in names:
            diagram.add_box(name, ["side"], ["side"])
        diagram.add_link(*(f"{name}.side" for name in names), *outer)
        return diagram

    cell = ContinuousMachine(
        inputs=["side"], states={"u": 1}, outputs=["side"], dynamics=lambda u, x, p, t: [x.side - u.u]
    )
    model = oapply(row("ab"), [oapply(row("c", ["side"]), cell), cell.with_states({"u": 3})])
    assert field(model) == [2, -2]


class Net(NamedTuple):
    """Every box has the input x and the output y, and shares p and q. A leaf is its rate constant."""

    boxes: dict
    wires: list
    junctions: list


def random_net(random, depth=2):
    boxes = {
        f"box{i}": random_net(random, depth - 1)
        if depth and random.random() < 0.4
        else random.uniform(0.5, 2)
        for i in range(random.randint(2, 4))
    }
    outputs = [f"{name}.y" for name in boxes]
    wires = [(random.choice(["x", *outputs]), f"{name}.x", random.uniform(-1, 1)) for name in boxes]
    ends = random.sample([f"{name}.{state}" for name in boxes for state in "pq"], 2 * len(boxes))
    cuts = [0, *sorted(random.sample(range(1, len(ends) + 1), 3))]
    groups = [ends[a:b] for a, b in pairwise(cuts)]
    names = ["p", "q", random.choice(groups[2])]
    return Net(boxes, [*wires, (random.choice(outputs), "y", 1.0)], list(zip(names, groups, strict=True)))


def leaf_rates(p, q, x, k):
    return [x - k * p * q, k * p - q**2]


def leaf(k):
    return ContinuousMachine(
        inputs=["x"],
        states={"p": None, "q": None},
        outputs=["y"],
        params={"k": k},
        dynamics=lambda u, x, p, t: leaf_rates(u.p, u.q, x.x, p.k),
        readout=lambda u, x, p, t: [u.p - 2 * u.q],
    )


def diagram_of(net):
    diagram = Diagram(["x"], ["y"])
    for name in net.boxes:
        diagram.add_box(name, ["x"], ["y"], shared=["p", "q"])
    diagram.add_wires(net.wires)
    for junction in net.junctions:
        diagram.add_junction(*junction)
    return diagram


def nested(net):
    if not isinstance(net, Net):
        return leaf(net)
    return oapply(diagram_of(net), {name: nested(box) for name, box in net.boxes.items()})


def flattened(net):
    return diagram_of(net).substitute({k: flattened(v) for k, v in net.boxes.items() if isinstance(v, Net)})


def walk(net, prefix=""):
    yield prefix, net
    for name, box in net.boxes.items() if isinstance(net, Net) else ():
        yield from walk(box, f"{prefix}{name}.")


def check(machine, net):
    """Against plain Python, in which the states are the connected sets of paths."""
    boxes, joined = dict(walk(net)), networkx.Graph()
    leaves = {path: k for path, k in boxes.items() if not isinstance(k, Net)}
    joined.add_nodes_from(path + state for path in leaves for state in "pq")
    for path in boxes.keys() - leaves.keys():
        joined.add_edges_from(
            (path + name, path + end) for name, ends in boxes[path].junctions for end in ends
        )
    sets = sorted(map(sorted, networkx.connected_components(joined)))
    u = {path: 0.3 + 0.1 * i for i, paths in enumerate(sets) for path in paths}

    def signal(port):
        path = port[:-1]
        if port == "x":
            return 0.7
        if port.endswith("y") and path in leaves:
            return u[path + "p"] - 2 * u[path + "q"]
        around = path if port.endswith("y") else path[: -len("box0.")]
        return sum(w * signal(around + a) for a, b, w in boxes[around].wires if around + b == port)

    parts = {
        path + state: rate
        for path, k in leaves.items()
        for state, rate in zip(
            "pq", leaf_rates(u[path + "p"], u[path + "q"], signal(path + "x"), k), strict=True
        )
    }
    expected = {path: sum(parts.get(each, 0) for each in paths) for paths in sets for path in paths}
    assert len(machine.state_names) == len(sets)
    rates = machine.vector_field(inputs={"x": 0.7})(0, machine.with_states(u).initial_state())
    assert rates == pytest.approx([expected[name] for name in machine.state_names])


seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)


@pytest.mark.slow
@seeded
@given(st.integers(0, 2**32))
def test_nesting_equals_flattening(seed):
    net = random_net(Random(seed))
    deep = nested(net)
    flat = oapply(flattened(net), {path[:-1]: leaf(k) for path, k in walk(net) if not isinstance(k, Net)})
    assert flat.state_names == deep.state_names
    check(deep, net)
    check(flat, net)


@pytest.mark.slow
@seeded
@given(st.integers(0, 2**32))
def test_the_order_of_boxes_junctions_and_ends_changes_nothing(seed):
    random = Random(seed)

    def mixed(items):
        return random.sample(list(items), len(items))

    def shuffled(net):
        if not isinstance(net, Net):
            return net
        junctions = mixed([(name, mixed(ends)) for name, ends in net.junctions])
        return Net(
            {name: shuffled(net.boxes[name]) for name in mixed(net.boxes)}, mixed(net.wires), junctions
        )

    net = random_net(random)
    check(nested(shuffled(net)), net)


@pytest.mark.slow
@seeded
@given(st.integers(0, 2**32))
def test_links_obey_the_laws_and_give_a_graphs_adjacency(seed):
    """Some cells lie inside a wall, each behind a port of its own. Links are added in any order."""
    random, count = Random(seed), 5
    links = [(*random.sample(range(count), 2), random.uniform(0.5, 2)) for _ in range(6)]
    inside = random.sample(range(count), 3)
    cell = ContinuousMachine(
        inputs={"side": Port(default=0)},
        states={"u": 0},
        outputs=["side"],
        dynamics=lambda u, x, p, t: [x.side],
    )
    doors = [f"door{k}" for k in inside]
    wall, outer = Diagram(dict.fromkeys(doors, Port(default=0)), doors), Diagram()
    outer.add_box("wall", wall.inputs, doors)
    for k in random.sample(range(count), count):
        (wall if k in inside else outer).add_box(f"cell{k}", cell.inputs, ["side"])
    for k in inside:
        wall.add_link(f"door{k}", f"cell{k}.side")
    neighbours = np.zeros((count, count))
    for a, b, weight in links:
        outer.add_link(*(f"wall.door{k}" if k in inside else f"cell{k}.side" for k in (a, b)), weight)
        neighbours[[a, b], [b, a]] += weight
    u = np.arange(1.0, count + 1)
    deep = oapply(outer, {**dict.fromkeys(outer.boxes, cell), "wall": oapply(wall, cell)})
    for machine in (deep, oapply(outer.substitute({"wall": wall}), cell)):
        order = [int(name[-3]) for name in machine.state_names]
        assert machine.vector_field()(0, u[order]) == pytest.approx((neighbours @ u)[order])
