"""From a system whose nodes stand for arrays to the ordinary system that it means."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from machines.expression.matrices import has_products
from machines.expression.tables import Index
from machines.model.flow import Transition
from machines.model.names import Layout, Shape
from machines.model.system import OpenSystem, Trigger
from machines.replicas.copies import Copies, Domain, Numbering
from machines.replicas.unfolded_graph import UnfoldedGraph
from wiring import cached_property

_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class FoldedSystem:
    """A system whose nodes may stand for arrays: for matrix products, or for the copies of a kind of box.

    Attributes:
        system: The system of the small diagram, or the one with matrix products.
        copies: What its nodes stand for. The remaining attributes matter only if there are copies.
        signals: Where its outputs lie among those of the whole.
        flows: The same for its flows.
        shapes: The shapes of the whole's outputs.
        flow_names: The names of the whole's flows, if it has any.
        labels: The labels of the folded system's own states.
        boxes: For each kind, the names of its boxes.
    """

    system: OpenSystem
    copies: Copies = field(default_factory=Copies)
    signals: Numbering = field(default_factory=Numbering)
    flows: Numbering = field(default_factory=Numbering)
    shapes: Sequence[Shape] = ()
    flow_names: Layout | None = None
    labels: Sequence[str] = ()
    boxes: Sequence[Sequence[str]] = ()

    def stages(self) -> list[int]:
        """The states of the whole system that an `after=` flow leaves."""
        if not self.copies.sizes:
            return self.system.stages
        states = self.copies.numbering("state")
        return sorted(i for stage in self.system.stages for i in states.find(stage).positions.tolist())


def folded_form(system: OpenSystem) -> FoldedSystem | None:
    """What the system is the unfolding of, if anything."""
    return system.folded if isinstance(system.folded, FoldedSystem) else None


def plain(system: OpenSystem) -> OpenSystem:
    """The system as the rest of the engine must see it, with a node for each row of a matrix product."""
    return unfolded(FoldedSystem(system)) if has_products(system.graph) else system


def with_products(system: OpenSystem) -> OpenSystem:
    """The reverse of `plain`. States and parameters have the same positions in both."""
    folded = folded_form(system)
    return system if folded is None or folded.copies.sizes else folded.system


def edited(system: OpenSystem, change: Callable[[OpenSystem], OpenSystem], by_position: bool) -> OpenSystem:
    """The changed system, still folded if it can be.

    A change `by_position` refers to states or parameters by their places in the whole, and so cannot be made
    to all the copies at once.
    """
    folded = folded_form(system)
    if folded is None or (by_position and folded.copies.sizes):
        return change(system)
    changed = change(replace(folded.system, checks=system.checks))
    return unfolded(replace(folded, system=changed))


def unfolded(folded: FoldedSystem, more: Iterable[int] = ()) -> OpenSystem:
    """The ordinary system. Its graph also has the nodes that the folded nodes in `more` stand for."""
    system = folded.system
    copies = folded.copies
    state_count = copies.numbering("state").size_of(len(system.rates))
    parameter_count = copies.numbering("param").size_of(system.parameters)
    roots = [*system.roots, *system.starts, *(node for node, _ in system.fed), *more]
    graph = UnfoldedGraph(system.graph, roots, copies, (state_count, parameter_count, system.inputs.size))
    whole = _with_every_copy(folded, graph) if copies.sizes else _renumbered(system, graph)
    fed = [(int(graph.ids(node)[0]), name) for node, name in system.fed]
    whole = replace(whole, graph=graph, parameters=parameter_count, fed=fed)
    return whole.standing_for(replace(folded, system=replace(system, checks={})))


def _renumbered(system: OpenSystem, graph: UnfoldedGraph) -> OpenSystem:
    """Without copies, each of the system's roots becomes one node."""
    new = {node: int(graph.ids(node)[0]) for node in {*system.roots, *system.starts}}
    initial = [node and new[node] for node in system.initial]
    history = [node and new[node] for node in system.history]
    return replace(system.mapped(new), initial=initial, history=history)


def _with_every_copy(folded: FoldedSystem, graph: UnfoldedGraph) -> OpenSystem:
    system = folded.system
    states = folded.copies.numbering("state")

    def nodes_if_any(node: int | None, domain: Domain) -> Index | None:
        return None if node is None else graph.ids(node, domain)

    return replace(
        system,
        rates=spread(states, system.rates, graph.ids),
        initial=spread(states, system.initial, nodes_if_any),
        history=spread(states, system.history, nodes_if_any),
        drift=spread(states, system.drift, graph.ids),
        signals=spread(folded.signals, system.signals, graph.ids),
        shapes=folded.shapes,
        triggers=[_for_all_copies(graph, trigger) for trigger in system.triggers],
        flows=_FlowsOnDemand(graph, folded.flows, system.flows),
        flow_names=folded.flow_names or system.flow_names,
    )


def spread(
    numbering: Numbering,
    items: Sequence[_Item],
    copies_of: Callable[[_Item, Domain], Index | NDArray[np.object_] | None],
) -> list[Any]:
    """A list that has the copies of each item in their places in the whole."""
    placements = [numbering.find(k) for k in range(len(items))]
    whole = np.empty(sum(len(placement.positions) for placement in placements), dtype=object)
    for item, (domain, positions) in zip(items, placements, strict=True):
        whole[positions] = copies_of(item, domain)
    return list(whole.tolist())


def _for_all_copies(graph: UnfoldedGraph, trigger: Trigger) -> Trigger:
    """One scheduled event that acts on all the copies, at the times of each."""
    assert trigger.condition is None
    effect: dict[int, int] = {}
    for state, node in trigger.effect.items():
        domain, positions = graph.copies.numbering("state").find(state)
        effect.update(zip(positions.tolist(), graph.ids(node, domain).tolist(), strict=True))
    times = [copy for node in trigger.times for copy in graph.ids(node).tolist()]
    return replace(trigger, effect=effect, times=times)


@dataclass
class _FlowsOnDemand(Sequence[Transition]):
    """The flows of every copy. An ordinary run reads none of them, so they are made when first read."""

    graph: UnfoldedGraph
    numbering: Numbering
    folded: Sequence[Transition]

    @cached_property
    def _made(self) -> list[Transition]:
        return spread(self.numbering, self.folded, self._copies_of)

    def _copies_of(self, flow: Transition, domain: Domain) -> NDArray[np.object_]:
        numbering = self.graph.copies.numbering("state")
        nodes = {node: self.graph.ids(node, domain).tolist() for node in flow.nodes}
        states = {i: numbering.find(i).positions.tolist() for i, _ in flow.source + flow.target}
        copies = np.empty(self.graph.copies.count(domain), dtype=object)
        for k in range(len(copies)):
            new_nodes = {node: ids[k] for node, ids in nodes.items()}
            new_states = {state: positions[k] for state, positions in states.items()}
            copies[k] = flow.moved(new_nodes, new_states)
        return copies

    def __len__(self) -> int:
        return sum(len(self.numbering.find(k).positions) for k in range(len(self.folded)))

    @overload
    def __getitem__(self, index: int) -> Transition: ...
    @overload
    def __getitem__(self, index: slice) -> list[Transition]: ...
    def __getitem__(self, index: int | slice) -> Transition | list[Transition]:
        return self._made[index]

    def __iter__(self) -> Iterator[Transition]:
        return iter(self._made)
