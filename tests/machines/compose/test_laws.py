"""The laws of composition, on random nested diagrams that are also evaluated in plain Python."""

import math
from functools import reduce
from random import Random
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from machines import ContinuousMachine, oapply, solve
from machines.compile import program
from wiring import Diagram, Port, WiringError

seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)
# Every box has these ports. In a leaf, the output y reads no input and z reads only a.
INPUTS, OUTPUTS = {"a": Port(default=0.25), "b": Port(default=0.0)}, ["y", "z"]
RATES = [
    lambda u, a, b, k, t, f: a - k * u + b,
    lambda u, a, b, k, t, f: f.sin(a * t) - u * b / (1 + k * k),
    lambda u, a, b, k, t, f: max(a, u) * k if b > 0.1 else f.exp(-u * u),
    lambda u, a, b, k, t, f: (a + 0.137) % k + abs(b) ** 1.5 - u,
]


class Leaf(NamedTuple):
    kind: int
    k: float
    u: float


class Net(NamedTuple):
    boxes: dict
    wires: list


class Loop(Exception):
    pass


def random_net(random, depth=2, loops=False):
    boxes = {
        f"box{i}": random_net(random, depth - 1, loops)
        if depth and random.random() < 0.3
        else Leaf(random.randrange(len(RATES)), random.uniform(0.5, 2), random.uniform(-1, 1))
        for i in range(random.randint(1, 4))
    }
    names = list(boxes)
    free = [f"{name}.y" for name in names]
    every = ["a", *free, *(f"{name}.z" for name in names)]
    sources = {"y": free, "z": every}
    for i, name in enumerate(names):
        sources[f"{name}.a"] = every if loops else ["a", *free, *(f"{box}.z" for box in names[:i])]
        sources[f"{name}.b"] = ["b", *every]
    wires = [
        (random.choice(choices), target, random.choice([1.0, 1.0, -0.5, 0.3]))
        for target, choices in sources.items()
        for _ in range(random.choice([0, 1, 1, 2, 3, 11]) or target in OUTPUTS)
    ]
    return Net(boxes, wires)


nets = st.integers(0, 2**32).map(lambda seed: random_net(Random(seed)))


def plain_rates(net, t, inputs):
    """The rate of every state by its path, following each wire back to its source."""
    known = {}

    def part(path):
        return part(path[:-1]).boxes[path[-1]] if path else net

    def signal(path, port):
        if (path, port) not in known:
            known[path, port] = None
            known[path, port] = computed(path, port)
        if known[path, port] is None:
            raise Loop
        return known[path, port]

    def computed(path, port):
        box = part(path)
        if port in INPUTS:
            return wired(path[:-1], f"{path[-1]}.{port}") if path else inputs[port]
        if isinstance(box, Net):
            return wired(path, port)
        return box.k * box.u if port == "y" else math.tanh(signal(path, "a")) + box.u

    def wired(path, target):
        terms = [
            weight * signal((*path, *source.split(".")[:-1]), source[-1])
            for source, end, weight in part(path).wires
            if end == target
        ]
        return sum(terms) if terms else INPUTS[target[-1]].default

    def rates(path):
        box = part(path)
        if isinstance(box, Net):
            return {state: rate for name in box.boxes for state, rate in rates((*path, name)).items()}
        rate = RATES[box.kind](box.u, signal(path, "a"), signal(path, "b"), box.k, t, math)
        return {".".join((*path, "u")): rate}

    return rates(())


def diagram_of(net):
    diagram = Diagram(INPUTS, OUTPUTS)
    for name in net.boxes:
        diagram.add_box(name, INPUTS, OUTPUTS)
    diagram.add_wires(net.wires)
    return diagram


def nested(box):
    if isinstance(box, Net):
        return oapply(diagram_of(box), {name: nested(inner) for name, inner in box.boxes.items()})
    rate = RATES[box.kind]
    return ContinuousMachine(
        inputs=INPUTS,
        states={"u": box.u},
        outputs=OUTPUTS,
        params={"k": box.k},
        dynamics=lambda u, x, p, t: [rate(u.u, x.a, x.b, p.k, t, np)],
        readout=lambda u, x, p, t: [p.k * u.u, np.tanh(x.a) + u.u],
    )


def substituted(net):
    """One flat diagram, and its machines by path."""
    inner = {name: substituted(box) for name, box in net.boxes.items() if isinstance(box, Net)}
    machines = {name: nested(box) for name, box in net.boxes.items() if name not in inner}
    machines |= {f"{name}.{path}": m for name, (_, found) in inner.items() for path, m in found.items()}
    return diagram_of(net).substitute({name: flat for name, (flat, _) in inner.items()}), machines


def rates_of(machine):
    field = machine.vector_field(inputs={"a": 0.7, "b": -0.4})
    return dict(zip(machine.state_names, field(1.3, machine.initial_state()), strict=True))


def expected(net):
    return pytest.approx(plain_rates(net, 1.3, {"a": 0.7, "b": -0.4}), rel=1e-9, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("largest_fused", [10**9, 0], ids=["fused", "rolled"])
@seeded
@given(net=nets)
def test_the_compiled_field_equals_a_plain_python_evaluation(largest_fused, net):
    with mock.patch.object(program, "LARGEST_FUSED", largest_fused):
        assert rates_of(nested(net)) == expected(net)


@pytest.mark.slow
@seeded
@given(nets)
def test_nesting_equals_substituting(net):
    assume(any(isinstance(box, Net) for box in net.boxes.values()))
    flat, deep = oapply(*substituted(net)), nested(net)
    assert flat.state_names == deep.state_names
    assert dict(flat.params) == dict(deep.params)
    assert rates_of(flat) == expected(net)


@pytest.mark.slow
@seeded
@given(nets, st.integers(0, 1000))
def test_a_box_that_is_only_wires_changes_nothing(net, choice):
    wires = list(net.wires)
    source, target, weight = wires.pop(choice % len(wires))
    wires += [(source, "through.b", weight), ("through.y", target, 1.0)]
    through = Net({}, [("b", "y", 1.0), ("a", "z", 1.0)])
    assert rates_of(nested(Net({**net.boxes, "through": through}, wires))) == expected(net)


@pytest.mark.slow
@seeded
@given(nets, st.integers(0, 1000))
def test_the_order_of_boxes_and_wires_changes_nothing(net, seed):
    def shuffled(box, mix=Random(seed).sample):  # noqa: B008
        if isinstance(box, Leaf):
            return box
        names = mix(list(box.boxes), len(box.boxes))
        return Net({name: shuffled(box.boxes[name]) for name in names}, mix(box.wires, len(box.wires)))

    assert rates_of(nested(shuffled(net))) == expected(net)


@pytest.mark.slow
@seeded
@given(st.integers(0, 2**32))
def test_a_diagram_is_refused_just_when_a_signal_needs_itself(seed):
    net = random_net(Random(seed), depth=1, loops=True)
    try:
        rates = expected(net)
    except Loop:
        with pytest.raises(WiringError, match="algebraic loop"):
            nested(net)
    else:
        assert rates_of(nested(net)) == rates


def test_deep_nesting_works_until_it_is_refused():
    wrapper = Diagram(outputs=["y"])
    wrapper.add_box("inner", outputs=["y"])
    wrapper.add_wire("inner.y", "y")
    machine = ContinuousMachine(states={"u": 1.0}, outputs=["y"], dynamics=lambda u, x, p, t: [-u.u])
    for _ in range(200):
        machine = oapply(wrapper, machine)
    assert solve(machine, (0, 1))["y"][-1] == pytest.approx(math.exp(-1), rel=1e-5)
    with pytest.raises(WiringError, match="nested more than 240 deep"):
        reduce(lambda inner, _: oapply(wrapper, inner), range(100), machine)
