"""From the record of a box to its graph, with every reference in it checked."""

from collections.abc import Sequence
from math import prod
from typing import TypeVar

from machines.exchange.boxes import event_at_times, event_on_condition
from machines.exchange.saved import records
from machines.exchange.saved.vocabulary import Shaped, layout_of, meaning_of, ports_of, position_of
from machines.expression.graph import NOW, ONE, TIME, ZERO, Graph
from machines.expression.lags import LAGS
from machines.expression.tables import Reading, Table
from machines.model.flow import MATURING, Members, Transition
from machines.model.infection import IMPORTED
from machines.model.parameter import ParameterSpace
from machines.model.spec import GraphBox
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import Tick, checked_step

_Item = TypeVar("_Item")


class BoxReader:
    """Rebuilds one saved box. A file refers to formulas by row, and `_nodes` has the node of each row."""

    def __init__(self, record: records.SavedBox, tables: Sequence[Table]) -> None:
        self._record, self._tables, self._graph = record, tables, Graph()
        self._layouts = {
            "state": layout_of("state", record.states, record.levels),
            "input": layout_of("input", record.inputs),
            "parameter": layout_of("parameter", record.parameters),
        }
        self._nodes: list[int] = []

    def box(self) -> GraphBox:
        record, layouts = self._record, self._layouts
        for number, formula in enumerate(record.formulas):
            try:
                self._nodes.append(self._formula(formula))
            except ValueError as error:
                raise ValueError(f"at formulas[{number}], {error}") from None
        _check_shapes([*record.inputs, *record.outputs])
        outputs = sorted(record.outputs, key=lambda output: not output.port)
        dynamics, initial, history = (self._by_state(role) for role in ("dynamics", "initial", "history"))
        self._check_reads(initial, 0, "an initial value may read only parameters.")
        self._check_reads(history, TIME, "a history may read only parameters and the time.")
        signals = [
            self._node(row)
            for each in outputs
            for row in _one_for_each_element(each, each.formulas, "formulas")
        ]
        system = OpenSystem(
            self._graph,
            layouts["input"],
            layouts["parameter"].size,
            rates=[ZERO if node is None else node for node in dynamics],
            initial=initial,
            history=history,
            signals=signals,
            shapes=layout_of("output", outputs).shapes,
            triggers=[self._trigger(number, event) for number, event in enumerate(record.events)],
        )
        flows = [
            self._transition(f.name, each)
            for f in record.flows
            for each in _one_for_each_element(f, f.elements, "elements")
        ]
        self._check_maturing(system, flows)
        return GraphBox(
            ports_of(record.inputs),
            ports_of([output for output in outputs if output.port]),
            layouts["state"],
            ParameterSpace(layouts["parameter"], tuple(map(meaning_of, record.parameters))),
            system.with_flows(layout_of("flow", record.flows, record.levels), flows),
            infected=self._marked("infected"),
            nonnegative=self._marked("nonnegative"),
            inner=tuple(output.name for output in outputs if not output.port),
            written_signals=tuple(output.renamed_from or output.name for output in outputs),
        )

    def _node(self, row: int) -> int:
        if row >= len(self._nodes):
            raise ValueError(f"there is no earlier formula {row}.")
        return self._nodes[row]

    def _position(self, what: str, name: str | None, index: int) -> int:
        """The position, among all the box's states, inputs or parameters, of one element of one of them."""
        return position_of(self._layouts[what], name, index)

    def _formula(self, formula: records.SavedFormula) -> int:
        graph, op, args = self._graph, formula.op, tuple([self._node(row) for row in formula.of])
        arity = records.ARITY[op]
        if len(args) % 2 if arity is None else len(args) != arity:
            raise ValueError(f"{op} cannot take {len(args)} formulas.")
        if (formula.value is None) == (op == "number"):
            raise ValueError("a number has a value, and nothing else has one.")
        if formula.value is not None:
            return graph.const(float(formula.value))
        if op in self._layouts:
            return graph.node(
                "param" if op == "parameter" else op, (), self._position(op, formula.name, formula.index)
            )
        if op == "table":
            if formula.index >= len(self._tables):
                raise ValueError(f"there is no table {formula.index}.")
            return graph.apply(op, args, Reading(self._tables[formula.index]))
        if op == "imported_infection":
            return graph.apply("infection", args, IMPORTED)
        if op == "require":
            return graph.apply(op, args, formula.name or "a requirement of the model is not met")
        return NOW if op == "time" else graph.apply(op, args)

    def _by_state(self, role: str) -> list[int | None]:
        """The node of "dynamics", "initial" or "history" for each element of each state, or None."""
        nodes: list[int | None] = []
        for state in self._record.states:
            rows = _one_for_each_element(state, getattr(state, role) or (None,) * prod(state.shape), role)
            nodes += [None if row is None else self._node(row) for row in rows]
        return nodes

    def _marked(self, role: str) -> tuple[int, ...]:
        """The positions of the states that are "infected", or "nonnegative"."""
        states = self._record.states
        return tuple(
            sorted({self._position("state", each.name, k) for each in states for k in getattr(each, role)})
        )

    def _check_reads(self, nodes: Sequence[int | None], allowed: int, otherwise: str) -> None:
        """Refuse nodes that read the past, or vary other than as the bit mask `allowed` says."""
        graph, roots = self._graph, [node for node in nodes if node is not None]
        if any(graph.varies[node] & ~allowed for node in roots) or graph.find(roots, *LAGS):
            raise ValueError(otherwise)

    def _check_maturing(self, system: OpenSystem, flows: Sequence[Transition]) -> None:
        """Only an output may read the rate of a fixed delay's flow, and that flow must exist."""
        graph = self._graph
        delayed = {flow.rate for flow in flows if flow.after is not None}
        inside = [*system.rates, *(flow.rate for flow in flows if flow.after is None)]
        if graph.find(inside, MATURING) or not delayed.issuperset(graph.find(self._nodes, MATURING)):
            raise ValueError("maturing must be of a state that a flow with after leaves, and in an output.")

    def _members(self, members: Sequence[records.SavedMember]) -> Members:
        return tuple((self._position("state", each.state, each.index), each.count) for each in members)

    def _transition(self, name: str, record: records.SavedTransfer) -> Transition:
        source, target = self._members(record.source), self._members(record.target)
        speed, size, share = (
            ONE if row is None else self._node(row) for row in (record.speed, record.size, record.share)
        )
        noise, each = (None if row is None else self._node(row) for row in (record.noise, record.each))
        if [record.after, noise, each].count(None) < 2:
            raise ValueError(f"the flow {name} may have only one of after, noise and each.")
        if record.share is not None and (each is None or not 0 <= self._graph.constants.get(share, 1) <= 1):
            raise ValueError(f"the share of the flow {name} goes with each, and is from 0 to 1.")
        if record.rate is not None and record.after is None and record.speed is None:
            flow = Transition(source, target, self._node(record.rate), size, keeps_wait=record.keeps_wait)
            return flow._replace(is_net=record.net, noise=noise, each=each, share=share)
        if record.after is None or record.rate is not None or [count for _, count in source] != [1]:
            raise ValueError(
                f"the flow {name} needs either a rate, or a wait in the one state that is its source."
            )
        return Transition.waiting(self._graph, source[0][0], target, self._node(record.after), speed, size)

    def _trigger(self, number: int, record: records.SavedEvent) -> Trigger:
        if [record.at, record.times, record.when, record.step].count(None) != 3:
            raise ValueError(f"events[{number}] needs one of at, times, when and step.")
        if record.when is None and (record.direction or record.can_lapse or record.comparison):
            raise ValueError(
                f"events[{number}] has a direction, comparison or can_lapse, which go with when."
            )
        times = [self._node(row) for row in record.times or ()]
        self._check_reads(times, 0, f"the times of events[{number}] may read only parameters.")
        effect = {
            self._position("state", each.state, each.index): self._node(each.formula)
            for each in record.effect
        }
        if record.step is not None:
            step = checked_step(record.step, f"the step of events[{number}]")
            return Trigger(Tick(step=step, is_forward=record.forward), "", None, effect)
        if record.when is None:
            event, condition = event_at_times(number, record.at, record.terminal), None
        else:
            event, condition = (
                event_on_condition(number, record.direction, record.terminal),
                self._node(record.when),
            )
        return Trigger(
            event,
            "",
            condition,
            effect,
            times=times,
            is_simultaneous=record.simultaneous,
            can_lapse=record.can_lapse,
            is_truth=record.comparison is not None,
            is_strict=record.comparison == "strict",
        )


def _one_for_each_element(owner: Shaped, items: Sequence[_Item], what: str) -> Sequence[_Item]:
    """The items, if there is one for each number of their owner."""
    if len(items) != prod(owner.shape):
        raise ValueError(
            f"{owner.name} has the shape {list(owner.shape)}, but {len(items)} entries in {what}."
        )
    return items


def _check_shapes(ports: Sequence[records.SavedInput | records.SavedOutput]) -> None:
    for port in ports:
        if port.type and port.shape != ((port.type.size,) if port.type.size else ()):
            raise ValueError(
                f"the port {port.name} has the shape {list(port.shape)}, which its type does not."
            )
