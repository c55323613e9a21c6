"""Unfolding what the passes of a run gave for a folded system, so that it holds for every copy.

The passes themselves know nothing of copies. Their records are unfolded field by field, according to the
types in `transform.findings`, so nothing here names the fields of a pass that only reports on nodes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import cache
from typing import TYPE_CHECKING, TypeVar, get_type_hints

import numpy as np

from machines.model.system import OpenSystem
from machines.replicas.copies import Block, Copies, Domain, Numbering
from machines.replicas.unfolded_graph import UnfoldedGraph
from machines.replicas.unfolding import FoldedSystem, spread, unfolded
from machines.transform.delays import DENSE_OUTPUT, LEAD_IN
from machines.transform.findings import Holds
from machines.transform.parameter_vector import ParameterVector
from machines.transform.passes import LoweredSystem, conditions_of
from machines.transform.sensitivities import without_sensitivities
from machines.transform.states import add_states

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_Record = TypeVar("_Record", bound="DataclassInstance")


def unfolded_passes(folded: FoldedSystem, lowered: LoweredSystem) -> LoweredSystem | None:
    """What the passes would give for the whole system, from what they gave for the folded one.

    It is None if they gave each copy an event on a condition of its own, which a loop cannot hold.
    The passes must have been run without sensitivities.
    """
    if folded.copies.sizes and conditions_of(lowered.system):
        return None
    copies = _with_added_states(folded, lowered) if folded.copies.sizes else folded.copies
    records = lowered._asdict()
    del records["system"], records["sensitivities"]
    nodes = [node for record in records.values() for node in _nodes_in(record)]
    system = unfolded(replace(folded, system=lowered.system, copies=copies), nodes)
    unfolder = _Unfolder(folded, system)
    findings = {name: unfolder.record(record) for name, record in records.items()}
    return LoweredSystem(system=system, sensitivities=without_sensitivities(system), **findings)


@cache
def _declarations(kind: "type[DataclassInstance]") -> dict[str, Holds]:
    """What each field of a record holds."""
    hints = get_type_hints(kind, include_extras=True)
    declared: dict[str, Holds] = {}
    for field in fields(kind):
        if not hasattr(hints[field.name], "__metadata__"):
            raise TypeError(f"{kind.__name__}.{field.name} needs one of the types in transform/findings.py.")
        (declared[field.name],) = hints[field.name].__metadata__
    return declared


def _nodes_in(record: "DataclassInstance") -> Iterator[int]:
    for name, holds in _declarations(type(record)).items():
        value = getattr(record, name)
        if holds in (Holds.NODES, Holds.NODE_MAP, Holds.NODE_MESSAGES):
            yield from value
        if holds is Holds.NODE_MAP:
            yield from value.values()
        if holds is Holds.SIDE_SYSTEM and value:
            yield from value.rates


class _Unfolder:
    """Repeats a pass's findings for every copy. `system` is the unfolded result of the passes."""

    def __init__(self, folded: FoldedSystem, system: OpenSystem) -> None:
        assert isinstance(system.graph, UnfoldedGraph)
        self._folded = folded
        self._system = system
        self._graph = system.graph

    def record(self, record: _Record) -> _Record:
        unfold: dict[Holds, Callable[..., object]] = {
            Holds.NODES: self._nodes,
            Holds.NODE_MAP: self._node_map,
            Holds.NODE_MESSAGES: self._node_messages,
            Holds.STATE_COUNT: self._state_count,
            Holds.ADDED_STATE_LABELS: self._added_state_labels,
            Holds.SIDE_SYSTEM: self._side_system,
            Holds.UNCHANGED: lambda value: value,
        }
        values = {
            name: unfold[holds](getattr(record, name))
            for name, holds in _declarations(type(record)).items()
            if holds is not Holds.WORKING_NOTES
        }
        return type(record)(**values)

    def _nodes(self, nodes: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(copy for node in nodes for copy in self._graph.ids(node).tolist()))

    def _node_map(self, nodes: Mapping[int, int]) -> dict[int, int]:
        graph = self._graph
        found: dict[int, int] = {}
        for key, value in nodes.items():
            domain = max(graph.domain(key), graph.domain(value), key=len)
            found.update(zip(graph.ids(key, domain).tolist(), graph.ids(value, domain).tolist(), strict=True))
        return found

    def _node_messages(self, messages: Mapping[int, str]) -> dict[int, str]:
        found: dict[int, str] = {}
        for node, message in messages.items():
            copies = self._graph.ids(node).tolist()
            found.update(zip(copies, self._for_each_box(message, self._graph.domain(node)), strict=True))
        return found

    def _state_count(self, count: int) -> int:
        return self._folded.copies.numbering("state").size_of(count) if count else 0

    def _added_state_labels(self, labels: Sequence[str]) -> list[str]:
        states = self._graph.copies.numbering("state")
        first_added = self._folded.copies.numbering("state").count
        found: list[str] = []
        for state, label in enumerate(labels, first_added):
            found += self._for_each_box(label, states.find(state).domain)
        return found

    def _side_system(self, side: OpenSystem | None) -> OpenSystem | None:
        if side is None:
            return None
        system = self._system
        empty = OpenSystem(self._graph, system.inputs, system.parameters, fed=system.fed)
        return add_states(empty, spread(self._graph.copies.numbering(LEAD_IN), side.rates, self._graph.ids))

    def _for_each_box(self, text: str, domain: Domain) -> list[str]:
        """A text that names the first box of a kind, as it would be said of each."""
        if not domain:
            return [text]
        names = self._folded.boxes[domain[-1]]
        return [text.replace(f" {names[0]}.", f" {name}.") for name in names]


def _with_added_states(folded: FoldedSystem, lowered: LoweredSystem) -> Copies:
    """The copies, with places in the whole for the states and parameters that the passes added."""
    copies = folded.copies
    own_states = copies.numbering("state")
    parameters = copies.numbering("param")
    if lowered.delays.past:
        # The outer inputs and the two times are single. The past has a value for each copy of each state.
        vector = ParameterVector.after_delays(lowered.system.parameters, lowered.delays.past, 0)
        singles = Block((), vector.past.start - parameters.count, np.array([0]))
        parameters = parameters.followed_by([singles]).followed_by(own_states.blocks)
    numberings = {"param": parameters, "state": own_states, DENSE_OUTPUT: own_states, LEAD_IN: Numbering()}
    extended = replace(copies, numberings=numberings)

    def add_state(numbering: str, domain: Domain) -> None:
        block = Block(domain, 1, np.arange(copies.count(domain)))
        numberings[numbering] = numberings[numbering].followed_by([block])
        numberings[DENSE_OUTPUT] = numberings["state"]

    # A state that serves a wait has as many copies as the state in which its members wait.
    for stage in lowered.hidden.stages:
        add_state("state", own_states.find(stage).domain)
    # Any other has as many as its rate, which may read the states that were added before it.
    graph = lowered.system.graph
    for rate in lowered.delays.lead_in.rates if lowered.delays.lead_in else ():
        add_state(LEAD_IN, extended.domain_in(graph, rate))
    for rate in lowered.system.rates[numberings["state"].count :]:
        add_state("state", extended.domain_in(graph, rate))
    return extended
