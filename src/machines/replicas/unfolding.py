"""From a system whose nodes stand for arrays to the plain one that it means."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from machines.expression.matrices import has_products
from machines.model.flow import Members, Transition
from machines.model.names import Layout, Shape
from machines.model.system import OpenSystem, Trigger
from machines.replicas.copies import Copies, Domain, Numbering
from machines.replicas.unfolded_graph import Unfolded
from wiring import cached_property


@dataclass(frozen=True, eq=False)
class Folded:
    """A system whose nodes may stand for arrays: for matrix products, or for the `copies` of a kind of box.

    With copies, the rest says where their outputs and flows lie in the whole, and what things are called.
    """

    system: OpenSystem
    copies: Copies = field(default_factory=Copies)
    signals: Numbering = field(default_factory=Numbering)
    flows: Numbering = field(default_factory=Numbering)
    shapes: Sequence[Shape] = ()
    flow_names: Layout | None = None
    # The labels of the folded system's states, and the names of each kind's boxes.
    labels: Sequence[str] = ()
    boxes: Sequence[Sequence[str]] = ()

    def stages(self) -> list[int]:
        """The states of the whole system that an `after=` flow leaves."""
        if not self.copies.sizes:
            return self.system.stages
        states = self.copies.numbering("state")
        return sorted(i for stage in self.system.stages for i in states.find(stage)[1].tolist())


def folded_form(system: OpenSystem) -> Folded | None:
    """What the system is the unfolding of, if anything."""
    return system.folded if isinstance(system.folded, Folded) else None


def plain(system: OpenSystem) -> OpenSystem:
    """The system as others may see it: with a node for each number, if it has matrix products."""
    return unfolded(Folded(system)) if has_products(system.graph) else system


def with_products(system: OpenSystem) -> OpenSystem:
    """The reverse of `plain`. States and parameters have the same positions in both."""
    folded = folded_form(system)
    return system if folded is None or folded.copies.sizes else folded.system


def edited(system: OpenSystem, change: Callable[[OpenSystem], OpenSystem], by_position: bool) -> OpenSystem:
    """The changed system, still folded if it can be. A change `by_position` tells one copy from another."""
    folded = folded_form(system)
    if folded is None or (by_position and folded.copies.sizes):
        return change(system)
    return unfolded(replace(folded, system=change(replace(folded.system, checks=system.checks))))


def unfolded(folded: Folded, more: Iterable[int] = ()) -> OpenSystem:
    """The plain system. Its graph also has the nodes that `more` stand for."""
    system, copies = folded.system, folded.copies
    states, parameters = copies.numbering("state"), copies.numbering("param").size_of(system.parameters)
    roots = [*system.roots, *system.starts, *(node for node, _ in system.fed), *more]
    leaves = states.size_of(len(system.rates)), parameters, system.inputs.size
    graph = Unfolded(system.graph, roots, copies, leaves)
    whole = _every_copy(folded, graph) if copies.sizes else _renumbered(system, graph)
    fed = [(int(graph.ids(node)[0]), name) for node, name in system.fed]
    whole = replace(whole, graph=graph, parameters=parameters, fed=fed)
    return whole.standing_for(replace(folded, system=replace(system, checks={})))


def _renumbered(system: OpenSystem, graph: Unfolded) -> OpenSystem:
    new = {node: int(graph.ids(node)[0]) for node in {*system.roots, *system.starts}}
    initial, history = ([node and new[node] for node in nodes] for nodes in (system.initial, system.history))
    return replace(system.mapped(new), initial=initial, history=history)


def _every_copy(folded: Folded, graph: Unfolded) -> OpenSystem:
    system, states = folded.system, folded.copies.numbering("state")

    def nodes(node: int | None, domain: Domain) -> Any:
        return None if node is None else graph.ids(node, domain)

    return replace(
        system,
        rates=spread(states, system.rates, nodes),
        initial=spread(states, system.initial, nodes),
        history=spread(states, system.history, nodes),
        drift=spread(states, system.drift, nodes),
        signals=spread(folded.signals, system.signals, nodes),
        shapes=folded.shapes,
        triggers=[_for_all(graph, trigger) for trigger in system.triggers],
        flows=_Flows(graph, folded.flows, system.flows),
        flow_names=folded.flow_names or system.flow_names,
    )


def spread(numbering: Numbering, things: Sequence[Any], copied: Callable[[Any, Domain], Any]) -> list[Any]:
    """The copies of each thing, in their places."""
    whole = np.empty(sum(len(numbering.find(k)[1]) for k in range(len(things))), dtype=object)
    for k, thing in enumerate(things):
        domain, places = numbering.find(k)
        whole[places] = copied(thing, domain)
    found: list[Any] = whole.tolist()
    return found


@dataclass
class _Flows(Sequence[Transition]):
    """Those of every copy. A plain run reads none, so they are made when first read."""

    graph: Unfolded
    numbering: Numbering
    folded: Sequence[Transition]

    @cached_property
    def _made(self) -> list[Transition]:
        return spread(self.numbering, self.folded, partial(_flows, self.graph))

    def __len__(self) -> int:
        return sum(len(self.numbering.find(k)[1]) for k in range(len(self.folded)))

    def __getitem__(self, index: Any) -> Any:
        return self._made[index]

    def __iter__(self) -> Iterator[Transition]:
        return iter(self._made)


def _flows(graph: Unfolded, flow: Transition, domain: Domain) -> Any:
    count = graph.copies.count(domain)

    def end(members: Members) -> Iterator[Members]:
        states = graph.copies.numbering("state")
        each = [zip(states.find(i)[1].tolist(), repeat(number)) for i, number in members]
        return zip(*each, strict=True) if members else repeat((), count)

    numbers = (flow.rate, flow.size, flow.after, flow.speed, flow.noise)
    *columns, noise = [repeat(None) if node is None else graph.ids(node, domain).tolist() for node in numbers]
    made = map(
        Transition,
        end(flow.source),
        end(flow.target),
        *columns,
        repeat(flow.keeps_wait),
        noise,
        repeat(flow.is_net),
    )
    return np.fromiter(made, object, count)


def _for_all(graph: Unfolded, trigger: Trigger) -> Trigger:
    """One event for all the copies, at the times of each."""
    effect: dict[int, int] = {}
    for state, node in trigger.effect.items():
        domain, states = graph.copies.numbering("state").find(state)
        effect.update(zip(states.tolist(), graph.ids(node, domain).tolist(), strict=True))
    assert trigger.condition is None
    times = [each for node in trigger.times for each in graph.ids(node).tolist()]
    return replace(trigger, effect=effect, times=times)
