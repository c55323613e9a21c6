"""A small machine of each kind, with exact values at t = 2.

version_1/ and version_2/ hold each as it was first saved. Those files are never written again.
"""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from machines import (
    ContinuousMachine,
    DelayMachine,
    DiscreteMachine,
    Event,
    Flow,
    Parameter,
    Series,
    State,
    discretize,
    infection,
    oapply,
    stratify,
    wire,
)
from wiring import Diagram, Port, PortType, UnitInName

WATER = PortType("water", "litres")
E = math.e


def tank():
    return ContinuousMachine(
        inputs={"inflow": Port(WATER, 0.0)},
        states={"level": lambda p: 2 * p.half},
        outputs={"level": WATER},
        params={"leak": Parameter(0.5, symbol="k", unit="1/day", doc="Leaks.", bounds=(0, 9)), "half": 0.5},
        dynamics=lambda u, x, p, t: [x.inflow - p.leak * u.level],
        nonnegative=["level"],
    )


def flows():
    def moves(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(p.beta * u.S)),
            "imported": Flow(None, ("I", 1), infection(2, imported=True), size=0.1),
            "paired": Flow(None, {"P": 2}, 1),
        }

    states = {"S": [1, 2], "I": [0, 0], "P": 0}
    return ContinuousMachine(
        states=states,
        params={"beta": [0.5, 1]},
        flows=moves,
        dynamics=lambda u, x, p, t: {"P": 1},
        infected=["I"],
    )


def waits():
    def moves(u, x, p, t):
        return {
            "laid": Flow(None, "E", 1),
            "hatched": Flow("E", "A", after=p.degree_days, speed=2),
            "carried": Flow("E", "F", 0.5 * u.E, keeps_wait=True),
            "hatched_there": Flow("F", "A", after=p.degree_days, speed=2),
        }

    return ContinuousMachine(states={"E": 0, "F": 0, "A": 0}, params={"degree_days": 3}, flows=moves)


def delays():
    return DelayMachine(
        states={"x": 1, "y": 0},
        params={"lag": 2},
        dynamics=lambda u, x, h, p, t: [-h(t - p.lag).x, 1],
        outputs=["area"],
        readout=lambda u, x, h, p, t: [h.integral(t - 1).y],
        history=lambda p, t: {"x": 1 + t},
    )


def events():
    happenings = [
        Event(at=[0.25, 0.5], effect=lambda u, x, p, t: {"a": u.a + 1}),
        Event(at=lambda p: [p.day], effect=lambda u, x, p, t: {"a": 10 * u.a}),
        Event(when=lambda u, x, p, t: u.x > 0.8, effect=lambda u, x, p, t: {"x": 0}),
        Event(when=lambda u, x, p, t: 3 - t, direction=-1, terminal=True),
    ]
    return ContinuousMachine(
        states={"x": 0, "a": 0}, params={"day": 1}, dynamics=lambda u, x, p, t: [1, 0], events=happenings
    )


def tables():
    line = Series([0, 4], [0, 8], name="rain", day_zero="2020-01-01")
    steps = Series([0, 0.5, 1], [1, 3, 1], "step", "repeat")
    return ContinuousMachine(
        states={"a": 0, "b": 0, "c": 0},
        params={"knots": [0, 4], "values": [0, 4]},
        dynamics=lambda u, x, p, t: [line(t), steps(t), Series(p.knots, p.values)(t)],
    )


def operations(a, b):
    of_one = (
        "negative absolute sqrt exp expm1 log log1p sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh"
    )
    of_two = (
        "add subtract multiply divide power arctan2 minimum maximum floor_divide remainder less less_equal"
    )
    return [
        *(getattr(np, name)(a) for name in f"{of_one} arctanh floor rint".split()),
        *(getattr(special, name)(a) for name in ("erf", "erfc", "gamma", "gammaln")),
        *(getattr(np, name)(b, a) for name in f"{of_two} equal".split()),
        *(
            np.arccosh(b),
            np.where(a < b, a, b),
            np.minimum(a, np.inf),
        ),
    ]


def formulas():
    return ContinuousMachine(
        outputs=["y", "z"],
        params={"v": [1, 2, 3]},
        readout=lambda u, x, p, t: [operations(0.35 * t, 1.25 * t), p.v @ p.v],
    )


def loop(weight=-0.5):
    diagram = Diagram(inputs=["top_up"], outputs=["level"])
    diagram.add_box("tank", inputs=["inflow"], outputs=["level"])
    diagram.add_wires(
        [("tank.level", "tank.inflow", weight), ("top_up", "tank.inflow"), ("tank.level", "level")]
    )
    return diagram


def nested():
    outer = Diagram(inputs=["rain"])
    for name in "ab":
        outer.add_box(name, inputs=["top_up"], outputs=["level"])
        outer.add_wire("rain", f"{name}.top_up")
    return oapply(outer, oapply(loop(), tank())).with_inputs({"rain": 1}).with_states({"b.level": 2})


def opened():
    outer = Diagram(outputs=["level"])
    outer.add_box("a", inputs={"top_up": Port(WATER, 3)}, outputs={"level": WATER})
    outer.add_wire("a.level", "level")
    return oapply(outer.substitute({"a": loop()}), tank())


def vectors():
    inner = Diagram(inputs=["v"])
    inner.add_box("sum", inputs=["v"])
    inner.add_wire("v", "sum.v")
    adder = ContinuousMachine(inputs=["v"], states={"s": 0}, dynamics=lambda u, x, p, t: [x.v[0] + x.v[1]])
    outer = Diagram()
    outer.add_box("source", outputs=["v"])
    outer.add_box("inner", inputs=["v"])
    outer.autowire()
    source = ContinuousMachine(outputs=["v"], readout=lambda u, x, p, t: [[t, 2]])
    return oapply(outer, [source, oapply(inner, adder)])


def junctions():
    diagram, boxes = Diagram(), []
    for name, start in (("a", 4), ("b", None)):
        diagram.add_box(name, shared=["S"])
        boxes.append(
            ContinuousMachine(states={"S": start}, flows=lambda u, x, p, t: {"out": Flow("S", None, u.S / 4)})
        )
    diagram.add_junction("S", ["a.S", "b.S"])
    return oapply(diagram, boxes)


def strata():
    people = ContinuousMachine(
        inputs={"births": Port(default=0.5)},
        states={"N": lambda p: p.population},
        outputs=["count", "mean"],
        params={"population": 8, "mark": 1},
        flows=lambda u, x, p, t: {"born": Flow(None, "N", x.births)},
        readout=lambda u, x, p, t: [u.N, p.mark],
    )
    return stratify(
        people,
        ["young", "old"],
        params={"mark": [0, 1]},
        shares=[0.25, 0.75],
        weights={"births": [[0.5, 0.5], [1, 0]]},
        moves={("young", "old"): 1},
        born="young",
        ratios={"mean": "count"},
    )


def discrete():
    return DiscreteMachine(states={"x": 1}, dynamics=lambda u, x, p, t: [2 * u.x], step=0.75)


def euler():
    return discretize(ContinuousMachine(states={"x": 0}, dynamics=lambda u, x, p, t: [t]), 0.5)


def strains():
    """Described states and ports, labels, a flow from a number to an array, a renamed port and a day 0."""
    people = UnitInName("people", "people", additive=True)
    machine = ContinuousMachine(
        inputs={"force": Port(PortType("force", "1/day", additive=False), 0.5, symbol="f", doc="The force.")},
        states={
            "S": State(8, unit="people", symbol="S_h", doc="Susceptible <people> & others."),
            "I": State([0, 0], unit="people", labels=["wild", "resistant"]),
        },
        outputs={"S": Port(people, symbol="H", doc="Still at risk.", role="main")},
        params={"mix": Parameter([0.75, 0.25], role="fixed")},
        flows=lambda u, x, p, t: {"infected": Flow("S", "I", x.force * p.mix * u.S)},
    )
    return machine.with_ports({"S": "at_risk"}).with_day_zero("2027-03-01")


def converted():
    source = ContinuousMachine(
        outputs={"k": UnitInName("weekly rate", "1/week"), "heat": PortType("heat", "°C")},
        readout=lambda u, x, p, t: [7, 10],
    )
    sink = ContinuousMachine(
        inputs={"k": PortType("weekly rate", "1/day"), "heat": PortType("heat", "°F")},
        states={"a": 0, "b": 0},
        dynamics=lambda u, x, p, t: [x.k, x.heat],
    )
    return wire({"source": source, "sink": sink})


def incubation(stages=2):
    return ContinuousMachine(
        states={"E": 100, "I": 0},
        outputs=["onsets"],
        params={"latency": 2},
        flows=lambda u, x, p, t: {"onsets": Flow("E", "I", after=p.latency, stages=stages)},
    )


def erlang():
    """The box of deaths was written for one compartment, and gets its stages at the junction."""
    deaths = ContinuousMachine(
        states={"E": None}, flows=lambda u, x, p, t: {"died": Flow("E", None, u.E / 2)}
    )
    return wire({"people": incubation(), "deaths": deaths}, junctions={"E": ["people.E", "deaths.E"]})


def reported():
    clinic = ContinuousMachine(
        inputs=["onsets"],
        states={"C": 0},
        params={"reporting": 0.5},
        flows=lambda u, x, p, t: {"seen": Flow(None, "C", each=x.onsets, share=p.reporting)},
    )
    return wire({"people": incubation(), "clinic": clinic})


def product():
    """The levels' shares follow a parameter, and the dead are not vaccinated."""
    people = ContinuousMachine(
        states={"S": 80, "D": 0},
        params={"mortality": 0.5},
        flows=lambda u, x, p, t: {"died": Flow("S", "D", p.mortality * u.S)},
    )
    status = ContinuousMachine(
        inputs={"rate": Port(default=1.0)},
        states={"U": lambda p: 1 - p.covered, "V": lambda p: p.covered},
        params={"covered": 0.25},
        flows=lambda u, x, p, t: {"vaccinated": Flow("U", "V", x.rate * u.U)},
    )
    return stratify(people, status, factors={"vaccinated": {"D": 0}}).with_ports({"rate": "campaign"})


def divided():
    births = PortType("births", "people/day", additive=True)
    people = ContinuousMachine(
        inputs={"births": Port(births, 4)},
        states={"N": 0},
        flows=lambda u, x, p, t: {"born": Flow(None, "N", x.births)},
    )
    return stratify(people, ["north", "south"], shares=[0.25, 0.75])


def noisy():
    return ContinuousMachine(
        states={"N": 0},
        params={"sigma": 0.5},
        flows=lambda u, x, p, t: {"born": Flow(None, "N", 50, noise=p.sigma)},
    )


def onsets():
    """Its output is the rate at which a fixed delay ends."""
    return ContinuousMachine(
        states={"E": 0, "I": 0},
        outputs=["onset"],
        flows=lambda u, x, p, t: {"entered": Flow(None, "E", t), "onset": Flow("E", "I", after=0.5)},
    )


KINDS = {
    discrete: {"x": 4},
    euler: {"x": 1.5},
    tank: {"level": 1 / E},
    flows: {"S": [1 / E, 2 / E**2], "I": [1 - 1 / E, 6 - 2 / E**2], "P": 6, "imported": 2},
    waits: {"A": 0.5, "E": 2 - 2 / E**0.75},
    delays: {"x": 1, "area": 1.5},
    events: {"x": 0.4, "a": 20},
    tables: {"a": 4, "b": 4, "c": 2},
    formulas: {"y": operations(0.7, 2.5), "z": 14},
    nested: {"a.level": 1, "b.level": 1 + E**-2},
    opened: {"level": 3 - 2 / E**2},
    vectors: {"s": 6},
    junctions: {"S": 4 / E, "b.S": 4 / E},
    strata: {"young.N": 1 + E**-2, "N": 10, "mean": (9 - E**-2) / 10},
}


KINDS_OF_VERSION_2 = {
    strains: {"at_risk": 8 / E, "I[resistant]": 2 - 2 / E, "infected[wild]": 3 / E},
    converted: {"a": 2, "b": 100},
    erlang: {"E": 200 / E**3, "died": 100 / E**3, "onsets": 150 / E**3},
    reported: {"C": 50 - 100 / E**2},
    product: {"U.S": 60 / E**3, "S": 80 / E, "U.D": 20 - 20 / E**3},
    divided: {"north.N": 2, "N": 8},
    noisy: {"N": 100},
    onsets: {"onset": 1.5, "I": 1.125},
}


@pytest.fixture(params=[*KINDS, *KINDS_OF_VERSION_2], ids=lambda make: make.__name__)
def kind(request):
    """What makes the machine, its exact values, and its file."""
    make = request.param
    folder = "version_1" if make in KINDS else "version_2"
    return make, (KINDS | KINDS_OF_VERSION_2)[make], Path(__file__).parent / folder / f"{make.__name__}.json"
