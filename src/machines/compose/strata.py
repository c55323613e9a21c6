"""From levels that stand side by side to one population: shares, moves, births and pooled means."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from math import prod
from typing import NamedTuple

from machines.compose.pooling import Mean, Scaling
from machines.expression.graph import ONE, ZERO, Graph
from machines.model.descriptions import by_element
from machines.model.flow import Transition, net_rates
from machines.model.names import Description, Layout, Shape
from machines.model.spec import Composite, ModelSpec, Place
from machines.model.strata import Strata, populations
from machines.model.system import OpenSystem
from wiring import End, Port, WiringError


class Level(NamedTuple):
    """One level of a stratified machine.

    Attributes:
        place: Its box, with the index maps of its states and parameters.
        body: Its own system.
        new: For each node of that system, the node that it has become in the composite's graph.
    """

    place: Place
    body: OpenSystem
    new: Mapping[int, int]


def as_one_population(system: OpenSystem, composite: Composite, levels: Sequence[Level]) -> OpenSystem:
    """The composed system, with what its `strata` add. The new nodes go into the same graph."""
    strata = composite.strata
    assert strata is not None
    system = replace(
        system,
        signals=_pooled(system, composite, strata, levels),
        initial=_shared_out(system.graph, system.initial, strata, levels),
        history=_shared_out(system.graph, system.history, strata, levels),
    )
    if not strata.moves and strata.born is None:
        return system
    by_name = {level.place.name: level for level in levels}
    flows = system.flows if strata.born is None else born_into(by_name[strata.born], levels, system.flows)
    names, moves = _moves(system, strata, by_name)
    flows = [*flows, *moves]
    flow_names = Layout.joined("flow", [("", system.flow_names), ("", names)])
    return replace(
        system, rates=net_rates(system.graph, system.drift, flows), flows=flows, flow_names=flow_names
    )


def outputs_of(part: ModelSpec, body: OpenSystem) -> dict[str, Sequence[int]]:
    """The nodes of each of a machine's own outputs."""
    ends = list(accumulate(map(prod, body.shapes[: len(part.outputs)]), initial=0))
    return {name: body.signals[ends[k] : ends[k + 1]] for k, name in enumerate(part.outputs)}


def scaling_of(part: ModelSpec, body: OpenSystem, divided: Collection[str]) -> Scaling:
    """How a machine's formulas grow with the number of individuals, if the `divided` inputs grow with it."""
    inputs = frozenset(
        k for entry, port in enumerate(part.inputs) if port in divided for k in body.inputs.span(entry)
    )
    counts = populations(part.params.layout)
    return body.remember(("scaling", inputs), lambda: Scaling(body.graph, body.roots, counts, inputs))


def divided_input(graph: Graph, port: Port, weight: int, fed: int) -> int:
    """A level's part of an input that is a count. A default that stands for "not wired" is not divided."""
    part = graph.apply("multiply", (weight, fed))
    if not (isinstance(port.default, float) and port.default < 0):
        return part
    is_unwired = graph.apply("equal", (fed, graph.const(port.default)))
    return graph.apply("where", (is_unwired, fed, part))


def _pooled(system: OpenSystem, composite: Composite, strata: Strata, levels: Sequence[Level]) -> list[int]:
    """The system's signals, with each output that is a mean pooled over the levels.

    The wires have summed every output. A mean becomes Σ factor·total / Σ factor·weight instead, where the
    factors are the weights of those wires.
    """
    graph = system.graph
    signals = list(system.signals)
    position = 0
    for port, nodes in outputs_of(composite, system).items():
        factors = {wire.source.box: wire.weight for wire in composite.filled.wires[End("", port, False)]}
        for k in range(len(nodes)):
            parts = [_total_and_weight(graph, level, port, k, strata) for level in levels]
            if all(parts):
                scaled = [graph.const(factors[level.place.name]) for level in levels]
                total, weight = (
                    graph.dot([node for pair in zip(scaled, column, strict=True) for node in pair])
                    for column in zip(*parts, strict=True)
                )
                signals[position + k] = graph.apply("divide", (total, weight))
            elif any(parts):
                raise WiringError(
                    f"the output {port} is a mean in some levels and a count in others. "
                    f"Name the output that weights it, with ratios={{{port!r}: ...}}."
                )
        position += len(nodes)
    return signals


def _total_and_weight(graph: Graph, level: Level, port: str, k: int, strata: Strata) -> tuple[int, ...]:
    """One level's part in the numerator and the denominator of a mean; nothing for a count."""
    outputs = outputs_of(level.place.part, level.body)
    output = outputs[port][k]
    by = strata.ratios.get(port)
    if by is None:
        means = scaling_of(level.place.part, level.body, strata.divided).means(output)
    elif len(outputs[by]) in (1, len(outputs[port])):
        means = [Mean(outputs[by][k % len(outputs[by])])]
    else:
        raise WiringError(f"the output {by} cannot weight {port}, as their sizes differ.")
    if len(means) > 1:
        raise WiringError(
            f"the output {port} is a mean with several denominators, so the levels' values cannot be added. "
            f"Name the output that weights it, with ratios={{{port!r}: ...}}."
        )
    if not means:
        return ()
    weight = level.new[means[0].weight]
    if means[0].total is not None:
        return level.new[means[0].total], weight
    # The mean of an empty level may be NaN.
    is_empty = graph.apply("equal", (weight, ZERO))
    total = graph.apply("multiply", (level.new[output], weight))
    return graph.apply("where", (is_empty, ZERO, total)), weight


def _shared_out(
    graph: Graph, nodes: Sequence[int | None], strata: Strata, levels: Sequence[Level]
) -> list[int | None]:
    """Each level's part of the initial values, or histories, that are functions of the parameters.

    A level's `population` is already its share of the whole, so f becomes share · f(population / share).
    For a state that is a mean, it becomes f(population / share).
    """
    scaled = list(nodes)
    for level in levels:
        name, part, states, params = level.place
        if name not in strata.shares:
            continue
        share = graph.const(strata.shares[name])
        computed = {state: node for state in states if (node := nodes[state]) is not None}
        own_populations = (graph.node("param", (), params[k]) for k in populations(part.params.layout))
        to_whole = {node: graph.apply("divide", (node, share)) for node in own_populations}
        of_whole = graph.substitute(list(computed.values()), to_whole)
        undivided = {states[k] for k in mean_states(part, level.body)}
        for state, node in zip(computed, of_whole, strict=True):
            scaled[state] = node if state in undivided else graph.apply("multiply", (share, node))
    return scaled


def born_into(first: Level, levels: Sequence[Level], flows: Sequence[Transition]) -> list[Transition]:
    """The flows, with every birth sent to the same compartment of the level `first`."""
    twin: dict[int, int] = {}
    for level in levels:
        check_alike(level, first)
        twin |= dict(zip(level.place.states, first.place.states, strict=True))
    return [
        flow if flow.source else flow._replace(target=tuple((twin[i], count) for i, count in flow.target))
        for flow in flows
    ]


def _moves(
    system: OpenSystem, strata: Strata, levels: Mapping[str, Level]
) -> tuple[Layout, list[Transition]]:
    """For each move and compartment, the flow `child_to_adult.S` at the move's rate for each member."""
    graph = system.graph
    shapes: dict[str, Shape] = {}
    descriptions = []
    flows = []
    for position, move in enumerate(strata.moves, system.parameters - len(strata.moves)):
        source, target = levels[move.source], levels[move.target]
        check_alike(source, target)
        rate = graph.node("param", (), position)
        layout = source.place.part.states
        sizes = compartments(source.body)
        for entry, path in enumerate(layout.paths):
            if sizes.keys().isdisjoint(layout.span(entry)):
                continue
            shapes[f"{move.name}.{path}"] = layout.shapes[entry]
            descriptions.append(Description(labels=layout.descriptions[entry].labels))
            for k in layout.span(entry):
                left, entered = source.place.states[k], target.place.states[k]
                total = graph.apply("multiply", (rate, graph.node("state", (), left)))
                size = source.new.get(sizes.get(k, ONE), ONE)
                flows.append(Transition(((left, 1),), ((entered, 1),), total, size, keeps_wait=True))
    return Layout("flow", shapes, shapes.values(), descriptions=descriptions), flows


def compartments(body: OpenSystem) -> dict[int, int]:
    """The states that hold individuals: all but those that only `dynamics` moves.

    Each comes with the node of its flows' `size`, the amount of it that one individual is.
    """

    def find() -> dict[int, int]:
        idle = {i: ONE for i, drift in enumerate(body.drift) if drift == ZERO}
        return idle | {i: flow.size for flow in body.flows for i, _ in (*flow.source, *flow.target)}

    return body.remember("compartments", find)


def mean_states(part: ModelSpec, body: OpenSystem) -> list[int]:
    """The states that are no counts, such as a mean immunity, and so are not divided by `shares`.

    They are those of a machine with flows that only `dynamics` moves, and whose declared unit is "1".
    """
    if not body.flows:
        return []
    counts = compartments(body)
    return [i for i, each in enumerate(by_element(part.states)) if each.unit == "1" and i not in counts]


def check_alike(one: Level, other: Level) -> None:
    """Individuals can pass only between levels that have flows, and the same states."""
    for level in (one, other):
        if not level.body.flows:
            raise WiringError(
                "moves and born need to know which states are compartments, but the box in "
                f"{level.place.name} has no flows. Write it with flows= in place of dynamics=."
            )
    if one.place.part.states.labels != other.place.part.states.labels:
        raise WiringError(
            f"nobody can go from {one.place.name} to {other.place.name}, as their states are not the same."
        )
