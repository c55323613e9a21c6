"""The stages of a system: the states that an `after=` flow leaves, with what enters and what else leaves.

A stage E obeys E' = F − ΩE − maturing(E). Where members move between levels, E is a vector over them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

from machines.expression.factors import Factors
from machines.expression.graph import ZERO, Graph
from machines.expression.tracer import Tracer
from machines.model.flow import Transition, weighted_sum
from machines.model.system import OpenSystem, Trigger
from machines.transform.waits.matrices import Matrix
from wiring import listing

# Survival is a dense matrix over the levels, and its exponential costs their number cubed.
_MOST_LEVELS = 64
EVENT_RULE = "An event may multiply such a state by a factor, or add to it, as in 0.5 * u.E or u.E + 1."
# A weighted sum, as pairs of a whole number and a node.
_Terms: TypeAlias = list[tuple[int, int]]


@dataclass(frozen=True)
class Stage:
    """One stage, or several between which members move as they wait. Each list has an entry for each level.

    Attributes:
        states: The positions of the states.
        labels: Their labels.
        names: The names of the flows that leave them after the delay.
        flows: Those flows.
        entering: The terms of the inflow F, each a number of members and the node of a rate.
        exits: The matrix Ω of the rates per member of all other ways out, and of moves between levels.
    """

    states: list[int]
    labels: list[str]
    names: list[str]
    flows: list[Transition]
    entering: list[_Terms]
    exits: Matrix

    def inflows(self, graph: Graph, outflows: dict[int, int]) -> list[Tracer]:
        """F, with the `outflows` of earlier stages in place of their `maturing`."""
        written = ([(count, outflows.get(rate, rate)) for count, rate in terms] for terms in self.entering)
        return [Tracer(graph, weighted_sum(graph, terms)) for terms in written]


def waiting_flows(system: OpenSystem, labels: Sequence[str]) -> dict[int, int]:
    """For each stage's state, the position of its `after=` flow. `labels` name the states."""
    graph = system.graph
    found: dict[int, int] = {}
    for k, flow in enumerate(system.flows):
        if flow.after is None:
            continue
        state = flow.source[0][0]
        names = system.flow_names.labels
        if state in found:
            raise ValueError(
                f"the flows {names[found[state]]} and {names[k]} both leave {labels[state]} after a wait, "
                "but a state has one wait. Split those who enter between two states."
            )
        if graph.varies[flow.after]:
            raise ValueError(
                f"the wait of the flow {names[k]} changes during a run, but after= may depend only on "
                "parameters. For a wait of n that varies, write after=1, speed=1 / n."
            )
        if system.drift[state] != ZERO:
            raise ValueError(
                f"dynamics changes {labels[state]}, in which the flow {names[k]} waits, so nobody knows "
                "who enters or leaves. Write that change as flows."
            )
        found[state] = k
    return found


def is_move(flow: Transition, stages: dict[int, int]) -> bool:
    """Whether it carries members from one stage to another with the time that they have waited."""
    return flow.keeps_wait and all(
        len(end) == 1 and end[0][0] in stages for end in (flow.source, flow.target)
    )


def _touching(system: OpenSystem, stages: dict[int, int]) -> list[tuple[int, Transition]]:
    """The flows that leave or enter a stage, with their positions."""
    ends = ((k, state) for k, flow in enumerate(system.flows) for state, _ in flow.source + flow.target)
    return [(k, system.flows[k]) for k in dict.fromkeys(k for k, state in ends if state in stages)]


def rates_per_member(system: OpenSystem, labels: Sequence[str]) -> dict[tuple[int, int], int]:
    """By flow and stage, the rate at which each member of the stage is taken by a flow without a wait."""
    graph = system.graph
    stages = waiting_flows(system, labels)
    taken = [
        (k, state)
        for k, flow in _touching(system, stages)
        if flow.after is None
        for state, count in flow.change.items()
        if count < 0 and state in stages
    ]
    leaves = {state: graph.node("state", (), state) for state in stages}
    factors = Factors(graph, [system.flows[k].rate for k, _ in taken], leaves.values())
    rates = {}
    for k, state in taken:
        if (rate := factors.without(system.flows[k].rate, leaves[state])) is None:
            name = system.flow_names.labels[k]
            label = labels[state]
            raise ValueError(
                f"the flow {name} leaves {label}, whose members wait, so its rate must be {label} times a "
                "factor, in a function that can be traced. Otherwise nobody knows which of them it takes."
            )
        rates[k, state] = rate
    return rates


def _entries_and_exits(
    system: OpenSystem, labels: Sequence[str], waits: dict[int, int]
) -> tuple[dict[int, _Terms], dict[int, dict[int, _Terms]]]:
    """By state, the terms of its inflow F, and those of each entry in its row of Ω."""
    per_member = rates_per_member(system, labels)
    entering: dict[int, _Terms] = {state: [] for state in waits}
    exits: dict[int, dict[int, _Terms]] = {state: {state: []} for state in waits}
    for k, flow in _touching(system, waits):
        for state, count in flow.change.items():
            if (k, state) in per_member:
                exits[state][state].append((-count, per_member[k, state]))
            elif state in waits and count > 0 and is_move(flow, waits):
                source = flow.source[0][0]
                exits[state].setdefault(source, []).append((-1, per_member[k, source]))
            elif state in waits and count > 0:
                entering[state].append((count, flow.rate))
    return entering, exits


def stages_of(system: OpenSystem, labels: Sequence[str]) -> list[Stage]:
    """The stages of an editable system. Each comes after those that feed it by a flow with a delay."""
    graph = system.graph
    waits = waiting_flows(system, labels)
    entering, exits = _entries_and_exits(system, labels, waits)
    stages = []
    for states in _connected(exits):
        if len(states) > _MOST_LEVELS:
            raise ValueError(
                f"members of {listing(labels[i] for i in states[:3])} move among {len(states)} levels or "
                f"patches while they wait, and the most is {_MOST_LEVELS}. Use a chain of states with rates "
                "instead."
            )
        level = {state: i for i, state in enumerate(states)}
        stage = Stage(
            states,
            [labels[i] for i in states],
            [system.flow_names.labels[waits[i]] for i in states],
            [system.flows[waits[i]] for i in states],
            [entering[i] for i in states],
            [{level[j]: weighted_sum(graph, terms) for j, terms in exits[i].items()} for i in states],
        )
        stages.append(stage)
    return _in_order(stages)


def _connected(exits: dict[int, dict[int, _Terms]]) -> list[list[int]]:
    """The groups of states between which members move, each in order."""
    group = {state: [state] for state in exits}
    for state, row in exits.items():
        for other in [other for other in row if group[other] is not group[state]]:
            joined = sorted({*group[state], *group[other]})
            group |= dict.fromkeys(joined, joined)
    return [members for state, members in group.items() if state == members[0]]


def _in_order(stages: list[Stage]) -> list[Stage]:
    """The stages in topological order."""
    place = {state: i for i, stage in enumerate(stages) for state in stage.states}
    feeders: dict[int, set[int]] = {i: set() for i in range(len(stages))}
    for i, stage in enumerate(stages):
        for state, _ in (end for flow in stage.flows for end in flow.target if end[0] in place):
            feeders[place[state]].add(i)
    try:
        return [stages[i] for i in TopologicalSorter(feeders).static_order()]
    except CycleError as error:
        raise ValueError(
            f"the flows {listing(stages[i].names[0] for i in error.args[1][1:])} make a circle of fixed "
            "waits. Give one of them a rate."
        ) from None


def scaled_and_added(
    factors: Factors, trigger: Trigger, members: Tracer, label: str
) -> tuple[Tracer, Tracer]:
    """The factor a and the addition b, where an event makes a stage E into a·E + b."""
    graph = members.graph
    scale, added = factors.affine(trigger.effect[graph.nodes[members.node][2]], members.node)
    if scale == ZERO and members.node in graph.reach([added]):
        what = f"an event of {trigger.box}" if trigger.box else "an event"
        raise ValueError(f"{what} sets {label}, whose members wait. {EVENT_RULE}")
    return Tracer(graph, scale), Tracer(graph, added)


def written_out(system: OpenSystem, outflows: dict[int, int]) -> OpenSystem:
    """The editable system with these nodes in place of the stages' `maturing`. Its flows have only rates."""
    new = system.graph.rewrite(system.roots, lambda node, *_: outflows.get(node))
    system = system.mapped(new)
    return replace(system, flows=[f if f.after is None else f._replace(after=None) for f in system.flows])


def varies(graph: Graph, matrix: Matrix) -> bool:
    """Whether any entry changes during a run."""
    return any(graph.varies[entry] for row in matrix for entry in row.values())
