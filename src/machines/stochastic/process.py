"""From flows to a jump process, and the system that holds between its jumps.

That system has the rates that `dynamics` gives, and hidden states: the integral of each factor that changes
between jumps, and a clock for each wait whose speed varies. Together they are a piecewise deterministic
process (Davis, "Piecewise-deterministic Markov processes").
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from machines.expression.graph import ONE, ZERO
from machines.expression.lags import steady
from machines.expression.tracer import Tracer, where
from machines.model.flow import Transition, weighted_sum
from machines.model.system import OpenSystem
from machines.stochastic.factoring import changing_between_jumps, split
from machines.transform.states import Hidden, NewStates
from machines.transform.waits.factors import Factors
from machines.transform.waits.stages import is_move, rates_per_member, scaled_and_added, waiting_flows


class Wait(NamedTuple):
    """A stage's state and flow, and the node of the rate at which its members leave otherwise.

    `clock` is the hidden state that runs at its speed, and `added` the one that counts whom events put in.
    Each is −1 if none is needed.
    """

    state: int
    flow: int
    exit: int
    clock: int
    added: int


@dataclass
class JumpProcess(Hidden):
    """`order` has the positions in `flows` of those with a rate, group by group; `weights` go with them.

    Group k begins at `starts[k]`. The first groups have the nodes `factors`, which hold still between jumps,
    and the rest have hidden states `integrals`. `continuous` are the machine's states that `dynamics` moves.
    """

    flows: Sequence[Transition] = ()
    names: Sequence[str] = ()
    order: list[int] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    factors: list[int] = field(default_factory=list)
    integrals: list[int] = field(default_factory=list)
    continuous: list[int] = field(default_factory=list)
    waits: list[Wait] = field(default_factory=list)
    moves: list[int] = field(default_factory=list)


def between_jumps(system: OpenSystem, labels: Sequence[str]) -> tuple[OpenSystem, JumpProcess]:
    """`labels` are the states'."""
    _check(system)
    system = replace(system.editable(), rates=system.drift)
    system = replace(system, triggers=[replace(each, effect=dict(each.effect)) for each in system.triggers])
    graph, flows, names = system.graph, system.flows, system.flow_names.labels
    new = NewStates(system)
    process = JumpProcess(flows=flows, names=names)
    new.hidden, process.continuous = process, [i for i, rate in enumerate(system.drift) if rate != ZERO]

    rated, continuous = [k for k, flow in enumerate(flows) if flow.after is None], set(process.continuous)
    weights, factors = split(graph, [_propensity(system, flows[k]) for k in rated], continuous)
    groups: dict[int, list[int]] = {ONE: []}
    for place, factor in enumerate(factors):
        groups.setdefault(factor, []).append(place)
    moving = changing_between_jumps(graph, list(groups), continuous)
    for factor in sorted(groups, key=lambda factor: factor in moving):
        if factor in moving:
            label = f"the number moved by the flow {names[rated[groups[factor][0]]]}"
            process.integrals.append(new.position(new.add(label, Tracer(graph, factor))))
        else:
            process.factors.append(factor)
        process.starts.append(len(process.order))
        process.order += [rated[place] for place in groups[factor]]
        process.weights += [weights[place] for place in groups[factor]]
    process.starts.append(len(process.order))
    _add_waits(system, labels, new, process)

    # A wait has no rate in a random run.
    flows = [f if f.after is None else f._replace(rate=graph.const(math.nan), after=None) for f in flows]
    return replace(new.system(), flows=flows), process


def _check(system: OpenSystem) -> None:
    for name, flow in zip(system.flow_names.labels, system.flows, strict=True):
        if flow.is_net:
            raise ValueError(
                f"the reaction {name} is reversible, and its rate is forward minus backward. A stochastic "
                "simulation needs each direction's own rate. In the SBML file, split it into two reactions, "
                'or set reversible="false" if it only goes forward.'
            )
    if not system.flows:
        raise ValueError(
            "this machine has no flows, so nothing in it can happen by chance. Rates do not say who goes "
            'where: give a box flows=, such as {"recovered": Flow("I", "R", p.recovery * u.I)}.'
        )
    for callback in system.callbacks:
        raise ValueError(f"a random run needs every function traced, but {callback.complaint}")
    for flow, name in zip(system.flows, system.flow_names.labels, strict=True):
        if system.graph.varies[flow.size]:
            raise ValueError(
                f"the size of the flow {name} changes during a run. It may read only parameters."
            )


def _propensity(system: OpenSystem, flow: Transition) -> int:
    """Individuals in a unit of time."""
    return system.graph.apply("divide", (flow.rate, flow.size))


def _add_waits(system: OpenSystem, labels: Sequence[str], new: NewStates, process: JumpProcess) -> None:
    graph, flows, stages = system.graph, system.flows, waiting_flows(system, labels)
    if not stages:
        return
    process.moves = [k for k, flow in enumerate(flows) if is_move(flow, stages)]
    exits: dict[int, list[tuple[int, int]]] = {state: [] for state in stages}
    for (k, state), rate in rates_per_member(system, labels).items():
        if not is_move(flows[k], stages):
            exits[state].append((-flows[k].change[state], rate))
    added = _count_additions(system, labels, new, stages)
    rates = steady(graph, [weighted_sum(graph, terms) for terms in exits.values()], {})
    for (state, k), rate in zip(stages.items(), rates, strict=True):
        speed, clock = Tracer(graph, flows[k].speed), -1
        if graph.varies[speed.node]:
            label = f"the clock of {labels[state]} (whose speed may not be negative)"
            clock = new.position(new.add(label, where(speed >= 0, speed, np.nan)))
        process.waits.append(Wait(state, k, rate, clock, added.get(state, -1)))


def _count_additions(
    system: OpenSystem, labels: Sequence[str], new: NewStates, stages: dict[int, int]
) -> dict[int, int]:
    """By stage, a state that follows the members whom events add. They start new waits."""
    graph, added = system.graph, dict[int, Tracer]()
    changes = [(trigger, state) for trigger in system.triggers for state in trigger.effect if state in stages]
    effects = [trigger.effect[state] for trigger, state in changes]
    factors = Factors(graph, effects, [new.state(state).node for _, state in changes])
    for trigger, state in changes:
        scale, more = scaled_and_added(factors, trigger, new.state(state), labels[state])
        if state not in added:
            added[state] = new.add(f"those whom events put in {labels[state]}")
        trigger.effect[new.position(added[state])] = (scale * added[state] + more).node
    return {state: new.position(counter) for state, counter in added.items()}
