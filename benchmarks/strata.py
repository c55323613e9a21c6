"""What flows and strata cost."""

from itertools import pairwise

import numpy as np

import wiredyn
from benchmarks.measure import in_new_process, race, versus, within
from wiredyn import ContinuousMachine, Flow, environments, stratify, vectors

SEIR = {
    "states": {"S": 990, "E": 0, "I": 10, "R": 0},
    "params": {"beta": 0.5, "sigma": 0.2, "gamma": 0.1, "mu": 0.001},
}
# Another model goes first, so that importing and loading the solver are not counted.
FIRST_USE = """
peak = lambda: next(int(s.split()[1]) for s in open("/proc/self/status") if s.startswith("VmHWM"))
from benchmarks.measure import timed
from benchmarks.strata import *
small = stratified(2, 2)
wiredyn.solve(small, (0, 365)), wiredyn.r0(small)
before, made = peak(), []
result["solved"] = timed(lambda: made.append(stratified({ages}, {classes})) or solved(made[0]))
result["memory"] = peak() - before
result["r0"] = timed(lambda: wiredyn.r0(made[0])) if {ages} * {classes} <= 100 else 0
"""


def seir_flows(u, x, p, t):
    return {
        "born": Flow(None, "S", p.mu * 1000),
        "infected": Flow("S", "E", p.beta * u.S * u.I / 1000),
        "onset": Flow("E", "I", p.sigma * u.E),
        "recovered": Flow("I", "R", p.gamma * u.I),
        **{f"died_{name}": Flow(name, None, p.mu * u[name]) for name in "SEIR"},
    }


def seir_rates(u, x, p, t):
    infected, onset, recovered = p.beta * u.S * u.I / 1000, p.sigma * u.E, p.gamma * u.I
    return [
        p.mu * 1000 - infected - p.mu * u.S,
        infected - onset - p.mu * u.E,
        onset - recovered - p.mu * u.I,
        recovered - p.mu * u.R,
    ]


def people(u, x, p, t):
    alive = u.S + u.E + u.I + u.R
    return {"infectious": u.I, "population": alive, "prevalence": u.I / alive}


def host_flows(u, x, p, t):
    return seir_flows(u, x, p, t) | {
        "born": Flow(None, "S", p.mu * (u.S + u.E + u.I + u.R)),
        "infected": Flow("S", "E", wiredyn.infection(p.beta * x.eir * u.S)),
    }


def stratified(ages, classes):
    host = ContinuousMachine(
        **SEIR,
        inputs=["eir"],
        outputs=["infectious", "population", "prevalence"],
        flows=host_flows,
        readout=people,
        infected=["E", "I"],
    )
    names, biting = [f"age{k}" for k in range(ages)], np.linspace(0.2, 1.8, classes)
    aged = stratify(
        host,
        names,
        shares=np.full(ages, 1 / ages),
        params={"gamma": np.linspace(0.05, 0.2, ages)},
        moves=dict.fromkeys(pairwise(names), 1 / (4 * 365)),
        born=names[0],
    )
    uneven = stratify(
        aged,
        [f"class{k}" for k in range(classes)],
        shares=np.full(classes, 1 / classes),
        weights={"eir": biting, "infectious": biting},
    )
    return wiredyn.assemble(host=uneven, vector=vectors.si(), environment=environments.constant())


def solved(model):
    return wiredyn.solve(model, (0, 365), t_eval=np.linspace(0, 365, 13))


def rows():
    flows, rates = ContinuousMachine(**SEIR, flows=seir_flows), ContinuousMachine(**SEIR, dynamics=seir_rates)
    runs = [
        lambda box=box: wiredyn.solve(box, (0, 3650), rtol=1e-10, t_eval=[3650]).y for box in (flows, rates)
    ]
    np.testing.assert_allclose(runs[0](), runs[1](), 1e-7)
    mine, theirs = race(*runs)
    yield versus("An SEIR model written as flows, 10 years", mine, "the same as rates", theirs, 0.95)

    usual, large, larger = (
        in_new_process(FIRST_USE.format(ages=ages, classes=classes))
        for ages, classes in ((20, 5), (100, 10), (1000, 10))
    )
    yield within("A host in 20 ages by 5 biting classes: building and the first solve", usual["solved"], 1)
    yield within("Its first `r0`", usual["r0"], 1)
    yield within("From 1,000 to 10,000 levels: growth in time", larger["solved"] / large["solved"], 13, "×")
    yield within("The same: growth in the model's memory", larger["memory"] / large["memory"], 13, "×")
