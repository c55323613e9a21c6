"""The laws of composition when every port has its own unit of temperature, against plain Python.

Temperatures are the hard case: a conversion has an offset, so it does not commute with weights or sums.
"""

from random import Random
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from machines import ContinuousMachine, State, oapply, wire
from wiring import Diagram, Port, PortType

pytestmark = pytest.mark.filterwarnings("ignore:the wire .* also has the weight")
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32)
# A number x in each unit is scale · x + zero kelvins.
KELVINS = {"K": (1, 0), "°C": (1, 273.15), "°F": (5 / 9, 459.67 * 5 / 9), "degR": (5 / 9, 0)}
DEFAULT = 12.0


class Box(NamedTuple):
    """It has an input x and an output y. With no `boxes`, it has u' = x − u and y = u."""

    x_unit: str
    y_unit: str
    u: float
    boxes: dict
    wires: list


def random_box(random, depth=2):
    boxes = {
        f"b{i}": random_box(random, random.randrange(depth)) for i in range(depth and random.randint(1, 3))
    }
    sources = ["x"]
    wires = []
    for target in [*(f"{name}.x" for name in boxes), "y"] if boxes else ():
        count = random.choice([0, 1, 1, 2]) or target == "y"
        wires += [
            (random.choice(sources), target, random.choice([1.0, 1.0, 0.5, -2.0])) for _ in range(count)
        ]
        sources.append(target.replace(".x", ".y"))
    return Box(*random.choices(list(KELVINS), k=2), random.uniform(0, 40), boxes, wires)


def plain(box, x, path=""):
    """The box's output, and the rate of each state by its path."""
    if not box.boxes:
        return box.u, {f"{path}u[only]": x - box.u}
    signals = {"x": (x, box.x_unit)}

    def arriving(target, unit):
        terms = []
        for (value, given_unit), weight in ((signals[a], w) for a, b, w in box.wires if b == target):
            kelvins = KELVINS[given_unit][0] * value + KELVINS[given_unit][1]
            terms.append(weight * (kelvins - KELVINS[unit][1]) / KELVINS[unit][0])
        return sum(terms) if terms else DEFAULT

    rates = {}
    for name, inner in box.boxes.items():
        y, more = plain(inner, arriving(f"{name}.x", inner.x_unit), f"{path}{name}.")
        signals[f"{name}.y"] = y, inner.y_unit
        rates |= more
    return arriving("y", box.y_unit), rates


def ports(box):
    return {
        "inputs": {"x": Port(PortType("T", box.x_unit), DEFAULT)},
        "outputs": {"y": PortType("T", box.y_unit)},
    }


def leaf(box):
    return ContinuousMachine(
        states={"u": State([box.u], labels=["only"])},
        dynamics=lambda u, x, p, t: [x.x - u.u],
        readout=lambda u, x, p, t: [u.u[0]],
        **ports(box),
    )


def diagram_of(box):
    diagram = Diagram(**ports(box))
    for name, inner in box.boxes.items():
        diagram.add_box(name, **ports(inner))
    diagram.add_wires(box.wires)
    return diagram


def nested(box):
    if not box.boxes:
        return leaf(box)
    return oapply(diagram_of(box), {name: nested(inner) for name, inner in box.boxes.items()})


def substituted(box):
    """One flat diagram, and its machines by path."""
    inner = {name: substituted(each) for name, each in box.boxes.items() if each.boxes}
    machines = {name: leaf(each) for name, each in box.boxes.items() if name not in inner}
    machines |= {f"{name}.{path}": m for name, (_, found) in inner.items() for path, m in found.items()}
    return diagram_of(box).substitute({name: flat for name, (flat, _) in inner.items()}), machines


def wired(box, random):
    """By `wire`, in another order, with every input renamed after its box so that none is autowired."""
    if not box.boxes:
        return leaf(box)
    names = random.sample(list(box.boxes), len(box.boxes))
    boxes = {name: wired(box.boxes[name], random).with_ports({"x": f"to_{name}"}) for name in names}
    wires = [(a, b.replace(".x", f".to_{b[:2]}"), w) for a, b, w in random.sample(box.wires, len(box.wires))]
    return wire(boxes, wires, **ports(box))


def rates_of(machine):
    field = machine.vector_field(inputs={"x": 21})
    return dict(zip(machine.state_names, field(0, machine.initial_state()), strict=True))


@pytest.mark.slow
@seeded
@given(seeds)
def test_nesting_and_substituting_both_convert_wire_by_wire(seed):
    box = random_box(Random(seed), depth=3)
    expected = pytest.approx(plain(box, 21)[1], rel=1e-9, abs=1e-8)
    assert rates_of(nested(box)) == expected
    assert rates_of(oapply(*substituted(box))) == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the input x feeds no box")
@seeded
@given(seeds)
def test_wire_renaming_and_order_change_nothing(seed):
    box = random_box(Random(seed), depth=3)
    assert rates_of(wired(box, Random(seed))) == pytest.approx(plain(box, 21)[1], rel=1e-9, abs=1e-8)
