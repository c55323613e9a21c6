"""What it costs to stratify a host."""

from itertools import pairwise

import numpy as np

import wiredyn
from benchmarks.measure import in_new_process, within
from wiredyn import ContinuousMachine, Flow, environments, stratify, vectors

SEIR = {
    "states": {"S": 990, "E": 0, "I": 10, "R": 0},
    "params": {"beta": 0.5, "sigma": 0.2, "gamma": 0.1, "mu": 0.001},
}
# Another model goes first, so that importing and loading the solver are not counted.
FIRST_USE = """
from benchmarks.measure import timed
from benchmarks.strata import *
solved(stratified(2, 2))
result["solved"] = timed(lambda: solved(stratified(20, 5)))
result["by a machine"] = timed(lambda: solved(by_machine(10)))
"""


def seir_flows(u, x, p, t):
    return {
        "born": Flow(None, "S", p.mu * 1000),
        "infected": Flow("S", "E", p.beta * u.S * u.I / 1000),
        "onset": Flow("E", "I", p.sigma * u.E),
        "recovered": Flow("I", "R", p.gamma * u.I),
        **{f"died_{name}": Flow(name, None, p.mu * u[name]) for name in "SEIR"},
    }


def people(u, x, p, t):
    alive = u.S + u.E + u.I + u.R
    return {"infectious": u.I, "population": alive, "prevalence": u.I / alive}


def host_flows(u, x, p, t):
    return seir_flows(u, x, p, t) | {
        "born": Flow(None, "S", p.mu * (u.S + u.E + u.I + u.R)),
        "infected": Flow("S", "E", wiredyn.infection(p.beta * x.eir * u.S)),
    }


def seir_host():
    return ContinuousMachine(
        **SEIR,
        inputs=["eir"],
        outputs=["infectious", "population", "prevalence"],
        flows=host_flows,
        readout=people,
        infected=["E", "I"],
    )


def by_machine(levels):
    """The host with a vaccine whose protection wanes through all but the first of these levels."""
    names = [f"V{k}" for k in range(levels)]

    def flows(u, x, p, t):
        waning = zip(names[1:], [*names[2:], names[0]], strict=True)
        return {
            "vaccinated": Flow(names[0], names[1], p.uptake * u[names[0]]),
            **{f"waned_{source}": Flow(source, target, p.waning * u[source]) for source, target in waning},
        }

    states = dict.fromkeys(names, 0) | {names[0]: 1}
    vaccine = ContinuousMachine(states=states, params={"uptake": 0.01, "waning": 0.02}, flows=flows)
    betas = [0.5, *np.linspace(0.05, 0.45, levels - 1)]
    host = stratify(seir_host(), vaccine, params={"beta": betas}, born=names[0])
    return wiredyn.assemble(host=host, vector=vectors.si(), environment=environments.constant())


def stratified(ages, classes):
    host = seir_host()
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
    first = in_new_process(FIRST_USE)
    yield within("A host in 20 ages by 5 biting classes: building and the first solve", first["solved"], 1)
    yield within("A host of 4 compartments by a machine of 10: the same", first["by a machine"], 1)
