"""From flows to a jump process, and the system that holds between its jumps.

That system has the rates that `dynamics` gives, and hidden states that serve the sampler. Together they are a
piecewise deterministic process (Davis, "Piecewise-deterministic Markov processes"). The two functions
`between_jumps` and `between_steps` are passes, which `build_problem` takes in a `JumpPassFor`.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from machines.compose.counting import feeds_of_followers
from machines.compose.shapes import declared_inputs
from machines.expression.factors import Factors
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.lags import LAGS, steady
from machines.expression.tracer import Tracer, where
from machines.model.flow import MATURING, Transition, weighted_sum
from machines.model.names import Shape
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem, Trigger
from machines.stochastic.factoring import changing_between_jumps, weights_and_factors
from machines.stochastic.following import Draw, draws_of
from machines.transform.states import HiddenStates, NewStates
from machines.transform.waits.stages import is_move, rates_per_member, scaled_and_added, waiting_flows

# This changes the sign of 0 and of no other number that a model has.
_NUDGE = 1e-200


class Wait(NamedTuple):
    """A fixed wait.

    Attributes:
        state: The stage in which the members wait.
        flow: The position of the flow by which they leave it.
        exit_rate: The node of the rate at which each member leaves by other flows.
        clock: The hidden state that integrates the wait's speed, or −1 if none is needed.
        added: The hidden state that counts those whom events put in, or −1 if none is needed.
    """

    state: int
    flow: int
    exit_rate: int
    clock: int
    added: int


@dataclass
class JumpProcess(HiddenStates):
    """The jumps of a system. The flows with a rate are in groups, and those of a group share a factor.

    Euler-multinomial steps need no factoring. They have one group, and no weights or factors.

    Attributes:
        flows: The system's flows, as they were before the pass.
        names: Their names.
        order: The positions of the flows that have a rate, group by group.
        starts: Where each group begins in `order`, and where the last one ends.
        weights: For each flow in `order`, the node by which its group's factor is multiplied.
        factors: The factor of each of the first groups, which is constant between jumps.
        integrals: For each of the other groups, the hidden state that is the integral of its factor.
        continuous: The machine's states that `dynamics` moves.
        waits: The fixed waits.
        moves: The positions of the flows that take members from stage to stage with the time waited.
        input_shapes: The shapes of the machine's inputs.
        followers: The positions of the flows that happen with the events of others. Their propensity is 0.
        draws: The draws that decide when they do, by the position of the flow that leads.
        independent: The positions of the flows that have `each=`, but are fed something else than flows.
        without_rate: The positions among the outputs and flows of those that read the end of a fixed wait.
    """

    flows: Sequence[Transition] = ()
    names: Sequence[str] = ()
    order: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)
    factors: list[int] = field(default_factory=list)
    integrals: list[int] = field(default_factory=list)
    continuous: list[int] = field(default_factory=list)
    waits: list[Wait] = field(default_factory=list)
    moves: list[int] = field(default_factory=list)
    input_shapes: tuple[Shape, ...] = ()
    followers: frozenset[int] = frozenset()
    draws: list[Draw] = field(default_factory=list)
    independent: list[int] = field(default_factory=list)
    without_rate: list[int] = field(default_factory=list)


# A pass that is given the machine's specification, its system and the labels of its states.
MachinePass: TypeAlias = Callable[[ModelSpec, OpenSystem, Sequence[str]], tuple[OpenSystem, JumpProcess]]


@dataclass(frozen=True)
class JumpPassFor:
    """A pass for one machine, whose diagrams say which flows follow which. Equal ones share compiled code."""

    run: MachinePass
    spec: ModelSpec = field(compare=False)

    def __call__(self, system: OpenSystem, labels: Sequence[str]) -> tuple[OpenSystem, JumpProcess]:
        return self.run(self.spec, system, labels)


def between_jumps(
    spec: ModelSpec, system: OpenSystem, labels: Sequence[str]
) -> tuple[OpenSystem, JumpProcess]:
    """For Gillespie's algorithm and tau-leaping, where the solver integrates all that varies between jumps.

    `labels` are the states'. The flow of a wait is given the rate NaN, since it has none.
    """
    system, new, process = _without_flows_in_rates(spec, system)
    for name, flow in zip(process.names, process.flows, strict=True):
        if flow.noise is not None:
            raise ValueError(
                f'the flow {name} has noise=, which needs fixed steps. Use method="binomial" with dt.'
            )
    _add_groups(system, new, process)
    _add_waits(system, labels, new, process, has_clocks=True)
    no_rate = system.graph.const(math.nan)
    flows = [flow if flow.after is None else flow._replace(rate=no_rate, after=None) for flow in system.flows]
    return replace(new.system(), flows=flows), process


def between_steps(
    spec: ModelSpec, system: OpenSystem, labels: Sequence[str]
) -> tuple[OpenSystem, JumpProcess]:
    """For Euler-multinomial steps, which read each rate only at the start of a step.

    The flow of a wait is given, as its rate, the share of the wait that passes in a unit of time.
    """
    system, new, process = _without_flows_in_rates(spec, system)
    graph = system.graph
    process.order = [k for k, flow in enumerate(system.flows) if flow.after is None]
    process.starts = [0, len(process.order)]
    _add_waits(system, labels, new, process, has_clocks=False)
    flows = []
    for name, flow in zip(process.names, process.flows, strict=True):
        if flow.noise is not None and graph.find([flow.noise], *LAGS):
            raise ValueError(f"the noise of the flow {name} reads the past. It may read only the present.")
        if flow.after is not None:
            speed = Tracer(graph, flow.speed)
            progress = where(speed == 0, 0.0, speed / Tracer(graph, flow.after))
            flow = flow._replace(rate=progress.node, after=None)
        flows.append(flow)
    return replace(new.system(), flows=flows), process


def _without_flows_in_rates(spec: ModelSpec, system: OpenSystem) -> tuple[OpenSystem, NewStates, JumpProcess]:
    """An editable system whose rates are those of `dynamics` alone, and where to put its hidden states."""
    _check(system)
    system = system.editable()
    continuous = [i for i, rate in enumerate(system.drift) if rate != ZERO]
    triggers = [_for_counts(system.graph, trigger, set(continuous)) for trigger in system.triggers]
    system = replace(system, rates=system.drift, triggers=triggers)
    process = JumpProcess(flows=system.flows, names=system.flow_names.labels, continuous=continuous)
    process.input_shapes = _input_shapes(spec, system)
    if any(flow.each is not None for flow in system.flows):
        _add_followers(spec, system, process)
    if system.has_waits:
        system = _without_rates_of_waits(system, process)
    new = NewStates(system)
    new.hidden = process
    return system, new, process


def _input_shapes(spec: ModelSpec, system: OpenSystem) -> tuple[Shape, ...]:
    """The shapes of what a run feeds the machine's inputs."""
    lengths = Counter(name for _, name in system.fed)
    declared = zip(spec.inputs, declared_inputs(spec), strict=True)
    return tuple((lengths[name],) if lengths[name] > 1 else shape for name, shape in declared)


def _add_followers(spec: ModelSpec, system: OpenSystem, process: JumpProcess) -> None:
    found = feeds_of_followers(spec, process.input_shapes)
    feeds = {flow: own for flow, own in found.items() if own is not None}
    for flow in feeds:
        if system.graph.find([system.flows[flow].share], *LAGS, MATURING):
            name = process.names[flow]
            raise ValueError(f"the share of the flow {name} reads the past. It may read only the present.")
    process.followers = frozenset(feeds)
    process.draws = draws_of(system.graph, system.flows, feeds)
    process.independent = [flow for flow in found if flow not in feeds]


def _without_rates_of_waits(system: OpenSystem, process: JumpProcess) -> OpenSystem:
    """Individuals end a fixed wait at set times and at no rate, so whatever reads that rate becomes NaN."""
    graph = system.graph
    waits = {
        flow.rate: name
        for name, flow in zip(process.names, system.flows, strict=True)
        if flow.after is not None
    }
    readers = graph.dependents(system.roots, waits)
    process.without_rate = [k for k, node in enumerate(system.readings) if node in readers]
    needed = {"dynamics": system.drift, "an event": [node for each in system.triggers for node in each.nodes]}
    for k, (name, flow) in enumerate(zip(process.names, system.flows, strict=True)):
        if k not in process.followers:
            needed[f"the flow {name}"] = flow.nodes if flow.after is None else flow.nodes[1:]
    for reader, nodes in needed.items():
        if not readers.isdisjoint(nodes):
            raise ValueError(
                f"{reader} reads the rate of {waits[graph.find(nodes, MATURING)[0]]}, which ends a fixed "
                "wait and has no rate in a stochastic run. Wire it, unweighted, to a flow with each=, or "
                "give the wait stages=."
            )
    no_rate = graph.const(math.nan)
    signals = [no_rate if node in readers else node for node in system.signals]
    flows = [
        flow._replace(rate=no_rate, each=None) if k in process.followers and flow.rate in readers else flow
        for k, flow in enumerate(system.flows)
    ]
    return replace(system, signals=signals, flows=flows)


def _for_counts(graph: Graph, trigger: Trigger, continuous: set[int]) -> Trigger:
    """A copy of an event, whose comparison of counts is true or false on the threshold itself.

    The solver fires an event when its condition reaches 0. A continuous state only passes through there, but
    a count rests on it, and `u.I < 1` must not fire while one case is left.
    """
    condition = trigger.condition
    if (trigger.is_truth or trigger.is_strict) and condition is not None:
        is_of_counts = not changing_between_jumps(graph, [condition], continuous)
        if is_of_counts:
            condition = (Tracer(graph, condition) + (-_NUDGE if trigger.is_strict else _NUDGE)).node
    return replace(trigger, condition=condition, effect=dict(trigger.effect))


def _check(system: OpenSystem) -> None:
    if not system.flows:
        raise ValueError(
            "this machine has no flows, so nothing in it can happen by chance. Rates do not say who goes "
            'where: give a box flows=, such as {"recovered": Flow("I", "R", p.recovery * u.I)}.'
        )
    if system.callbacks:
        raise ValueError(f"a random run needs every function traced, but {system.callbacks[0].complaint}")
    for name, flow in zip(system.flow_names.labels, system.flows, strict=True):
        if flow.is_net:
            raise ValueError(
                f"the reaction {name} is reversible, and its rate is forward minus backward. A stochastic "
                "simulation needs each direction's own rate. In the SBML file, split it into two reactions, "
                'or set reversible="false" if it only goes forward.'
            )
        if system.graph.varies[flow.size]:
            raise ValueError(
                f"the size of the flow {name} changes during a run. It may read only parameters."
            )


def _add_groups(system: OpenSystem, new: NewStates, process: JumpProcess) -> None:
    """Group the flows that have a rate by their factor. The first group has the factor 1."""
    graph = system.graph
    continuous = set(process.continuous)
    rated = {k: flow for k, flow in enumerate(system.flows) if flow.after is None}
    propensities = [
        ZERO if k in process.followers else graph.apply("divide", (flow.rate, flow.size))
        for k, flow in rated.items()
    ]
    weights, factors = weights_and_factors(graph, propensities, continuous)
    groups: dict[int, dict[int, int]] = {ONE: {}}
    for k, weight, factor in zip(rated, weights, factors, strict=True):
        groups.setdefault(factor, {})[k] = weight

    changing = changing_between_jumps(graph, list(groups), continuous)
    for factor in sorted(groups, key=lambda factor: factor in changing):
        group = groups[factor]
        if factor in changing:
            label = f"the number moved by the flow {process.names[min(group)]}"
            process.integrals.append(new.position(new.add(label, Tracer(graph, factor))))
        else:
            process.factors.append(factor)
        process.starts.append(len(process.order))
        process.order += group.keys()
        process.weights += group.values()
    process.starts.append(len(process.order))


def _add_waits(
    system: OpenSystem, labels: Sequence[str], new: NewStates, process: JumpProcess, has_clocks: bool
) -> None:
    graph = system.graph
    flows = system.flows
    stages = waiting_flows(system, labels)
    if not stages:
        return
    process.moves = [k for k, flow in enumerate(flows) if is_move(flow, stages)]
    exits: dict[int, list[tuple[int, int]]] = {state: [] for state in stages}
    for (k, state), rate in rates_per_member(system, labels).items():
        if not is_move(flows[k], stages):
            exits[state].append((-flows[k].change[state], rate))
    added = _count_additions(system, labels, new, stages)
    exit_rates = steady(graph, [weighted_sum(graph, terms) for terms in exits.values()], {})
    for (state, k), exit_rate in zip(stages.items(), exit_rates, strict=True):
        speed = Tracer(graph, flows[k].speed)
        clock = -1
        if has_clocks and graph.varies[speed.node]:
            label = f"the clock of {labels[state]} (whose speed may not be negative)"
            clock = new.position(new.add(label, where(speed >= 0, speed, math.nan)))
        process.waits.append(Wait(state, k, exit_rate, clock, added.get(state, -1)))


def _count_additions(
    system: OpenSystem, labels: Sequence[str], new: NewStates, stages: dict[int, int]
) -> dict[int, int]:
    """For each stage that an event changes, a hidden state with those whom it adds. They start new waits."""
    changes = [(trigger, state) for trigger in system.triggers for state in trigger.effect if state in stages]
    effects = [trigger.effect[state] for trigger, state in changes]
    factors = Factors(system.graph, effects, [new.state(state).node for _, state in changes])
    added: dict[int, Tracer] = {}
    for trigger, state in changes:
        scale, more = scaled_and_added(factors, trigger, new.state(state), labels[state])
        if state not in added:
            added[state] = new.add(f"those whom events put in {labels[state]}")
        trigger.effect[new.position(added[state])] = (scale * added[state] + more).node
    return {state: new.position(counter) for state, counter in added.items()}
