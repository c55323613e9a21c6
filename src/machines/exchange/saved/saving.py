"""`save`: each distinct box and diagram once, and then the numbers of every use of them by path."""

import math
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal, TypeVar

import msgspec
import numpy as np

from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.compose.shapes import declared_inputs, input_shapes, vector_ports
from machines.compose.shared_stages import before_junctions
from machines.exchange.saved import records
from machines.exchange.saved.limits import check_size
from machines.exchange.saved.notes import notes_record
from machines.exchange.saved.text import encoded
from machines.exchange.saved.vocabulary import (
    element_record,
    number_record,
    parameter_record,
    port_records,
    signal_record,
    table_record,
    text_record,
    type_record,
)
from machines.expression.graph import ONE, ZERO
from machines.expression.tables import Array, Table
from machines.model.flow import Members, Transition
from machines.model.infection import IMPORTED
from machines.model.names import Layout, Shape
from machines.model.spec import Composite, GraphBox, LevelsBox, ModelSpec, Primitive
from machines.model.starts import parted_start
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import Tick
from wiring import End, Netlist, Types, collector_paused, ends_of, replace_file

_Item = TypeVar("_Item")


def save(machine: Machine, path: str | PathLike[str]) -> None:
    """Write the machine to one JSON file, which `load` opens in this and every later release.

    The file holds the diagram, each box's equations, flows, events and tables, and the present parameters
    and initial values. A function that cannot be traced is refused by its line. If saving fails, an existing
    file is left as it was.
    """
    check_machine(machine, "what save writes")
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save to {target}: it is a folder or a device, not a file.")
    try:
        with collector_paused():
            text = encoded(_file_of(machine))
    except ValueError as error:
        raise ValueError(f"cannot save to {target}: {error}") from None
    replace_file(target, text)


def _file_of(machine: Machine) -> records.SavedFile:
    model = machine.model
    contents = _Contents()
    contents.machine(model.spec, declared_inputs(model.spec), "")
    contents.add_numbers(model.spec, model.values, model.start, "")
    file = contents.file(notes_record(machine, _file_of))
    check_size(file)
    return file


class _Contents:
    """Collects the records of a file while a machine's boxes are walked.

    Attributes:
        _machines: The record of each distinct box and diagram, parts before wholes.
        _numbers: The position in `_machines` of each spec, for each set of input shapes that it is fed.
        _boxes: The position of each box's record, so that boxes with equal equations share one.
        _tables: The position of each table in the file.
        _parameters: Every parameter's value, by path.
        _initial: Every state's initial value, by path. None stands for one that is a formula.
    """

    def __init__(self) -> None:
        self._numbers: dict[tuple[ModelSpec, tuple[Shape, ...]], int] = {}
        self._machines: list[records.SavedBox | records.SavedComposite] = []
        self._boxes: dict[records.SavedBox, int] = {}
        self._tables: dict[Table, int] = {}
        self._parameters: dict[str, records.Numbers] = {}
        self._initial: dict[str, float | tuple[float | None, ...] | None] = {}

    def file(self, notes: records.SavedNotes | None) -> records.SavedFile:
        tables = tuple(map(table_record, self._tables))
        machines = tuple(self._machines)
        return records.SavedFile("wiredyn", 2, self._parameters, self._initial, machines, tables, notes=notes)

    def machine(self, spec: ModelSpec, shapes: tuple[Shape, ...], path: str) -> int:
        """Add a machine that is fed inputs of these shapes, unless it is there, and return its position."""
        if isinstance(spec, LevelsBox):
            spec = spec.machine
        if (spec, shapes) not in self._numbers:
            record: records.SavedBox | records.SavedComposite
            if isinstance(spec, Composite):
                record = self._composite(spec, shapes, path)
                number = len(self._machines)
            else:
                record = self._box(spec, shapes, path)
                number = self._boxes.setdefault(record, len(self._machines))
            if number == len(self._machines):
                self._machines.append(record)
            self._numbers[spec, shapes] = number
        return self._numbers[spec, shapes]

    def _box(self, spec: Primitive | GraphBox, shapes: tuple[Shape, ...], path: str) -> records.SavedBox:
        record = _BoxWriter(spec, _traced(spec, shapes, path), self._tables).record()
        written = before_junctions(spec)
        if written is spec:
            return record
        return msgspec.structs.replace(record, before_junctions=self.machine(written, shapes, path))

    def _composite(self, spec: Composite, shapes: tuple[Shape, ...], path: str) -> records.SavedComposite:
        netlist, vectors, slots = spec.diagram.netlist, vector_ports(spec, shapes), []
        for name, part in spec.parts.items():
            box = netlist.boxes[name]
            number = self.machine(part, input_shapes(name, part, vectors), f"{path}{name}.")
            ports = port_records(box.inputs), port_records(box.outputs)
            slots.append(records.SavedSlot(str(name), number, *ports, tuple(map(str, box.shared))))
        left = {
            (end.is_source, str(end)): type_record(netlist.types.known[end]) for end in _left_types(netlist)
        }
        defaults = {
            str(name): signal_record(port.default)
            for name, port in spec.inputs.items()
            if port.default is not None and port.default != netlist.inputs[name].default
        }
        return records.SavedComposite(
            port_records(netlist.inputs),
            port_records(netlist.outputs),
            tuple(slots),
            tuple(
                records.SavedWire(str(source), str(target), weight)
                for source, target, weight in netlist.wires
            ),
            tuple(
                records.SavedJunction(str(name), tuple(map(str, ends))) for name, ends in netlist.junctions
            ),
            {str(end): signal_record(value) for end, value in netlist.constants.items()},
            {end: kind for (is_source, end), kind in left.items() if is_source},
            {end: kind for (is_source, end), kind in left.items() if not is_source},
            defaults,
            _strata_record(spec),
            text_record(spec.day_zero),
        )

    def add_numbers(self, spec: ModelSpec, values: Array, start: Array, path: str) -> None:
        if isinstance(spec, LevelsBox):
            start = np.array(spec.start, dtype=float)
            spec = spec.machine
        if not isinstance(spec, Composite):
            _add_by_path(self._parameters, path, spec.params.layout, list(map(number_record, values)))
            _add_by_path(
                self._initial, path, spec.states, [None if math.isnan(x) else x for x in start.tolist()]
            )
            return
        starts = parted_start(spec, start)
        for name, part, _, params in spec.places:
            self.add_numbers(part, values[list(params)], starts[name], f"{path}{name}.")
        if spec.strata:
            rates = values[len(values) - len(spec.strata.moves) :]
            _add_by_path(self._parameters, path, spec.strata.params.layout, list(map(number_record, rates)))


def _entries(layout: Layout, flat: Sequence[_Item]) -> Iterator[tuple[str, Shape, tuple[_Item, ...]]]:
    """Each name of a layout, with its shape and its share of the items."""
    for name, shape, start, end in zip(
        layout.paths, layout.shapes, layout.starts, layout.starts[1:], strict=False
    ):
        yield str(name), tuple(map(int, shape)), tuple(flat[start:end])


def _add_by_path(
    found: dict[str, _Item | tuple[_Item, ...]], path: str, layout: Layout, flat: Sequence[_Item]
) -> None:
    for name, shape, numbers in _entries(layout, flat):
        if path + name in found:
            raise ValueError(f"two {layout.what}s have the path {path}{name}. Rename a box.")
        found[path + name] = numbers if shape else numbers[0]


def _left_types(netlist: Netlist) -> list[End]:
    """The ports with a type or a unit that they do not declare: opening a box has left those behind."""
    types = Types()
    for box in (netlist.outer, *netlist.boxes.values()):
        types.known |= {end: port.type for end, port in ends_of(box) if port.type}
    units_left = {
        end for end in netlist.types.known if netlist.types.has_own_unit(end) and not types.has_own_unit(end)
    }
    for source, target, _ in netlist.wires:
        types.join(source, target)
    return [end for end in netlist.types.known if end not in types.known or end in units_left]


def _strata_record(composite: Composite) -> records.SavedStrata | None:
    strata = composite.strata
    if strata is None:
        return None
    shares = {level: None if math.isnan(share) else share for level, share in strata.shares.items()}
    moves = (
        records.SavedMove(m.source, m.target, parameter_record(m.name, (), m.meaning)) for m in strata.moves
    )
    matrices = {port: dict(rows) for port, rows in strata.matrices.items()}
    return records.SavedStrata(
        shares,
        tuple(moves),
        strata.born,
        dict(strata.ratios),
        matrices,
        strata.divided,
        _product_record(composite),
    )


def _product_record(composite: Composite) -> records.SavedProduct | None:
    box = composite.levels_box
    if box is None:
        return None
    states = composite.places[0].part.states
    flows = system_of(box.machine).flow_names
    factors = (
        records.SavedFactor(element_record(flows, k), element_record(states, i), factor)
        for (k, i), factor in box.factors.items()
    )
    starts = (
        records.SavedStart(element_record(states, i), value) for i, value in box.undivided_start.items()
    )
    return records.SavedProduct(
        tuple(element_record(states, i) for i in box.moved), tuple(factors), tuple(starts)
    )


def _traced(spec: ModelSpec, shapes: tuple[Shape, ...], path: str) -> OpenSystem:
    """The box's system, if all of it is formulas."""
    box = f"the box {path[:-1]}" if path else "the machine"
    try:
        system = system_of(spec, shapes)
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{box} fails with inputs of the shapes {shapes} ({error}). "
            "If an outer input is a vector, give its port a type with a size."
        ) from None
    nodes = system.graph.nodes
    if calls := [nodes[i][2].callback for i in system.order if nodes[i][0] == "call"]:
        raise ValueError(f"a file holds equations and no Python code, but in {box}, {calls[0].complaint}")
    for trigger in system.triggers:
        if trigger.schedule:
            code = getattr(trigger.event.at, "__code__", None)
            place = f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(trigger.event.at)
            raise ValueError(
                f"a file holds equations and no Python code, but in {box}, an event's at cannot be traced "
                f"({place}). Return a list of times whose length does not depend on the parameters."
            )
    return system


class _BoxWriter:
    """Writes the record of one box.

    Attributes:
        _places: For "state", "input" and "param", the name and the index within it of each element.
        _drift: The part of each state's rate that no flow gives, or None.
        _order: The nodes to write, each after those that it reads.
        _row: The row of each of those nodes in the list of formulas.
    """

    def __init__(self, spec: Primitive | GraphBox, system: OpenSystem, tables: dict[Table, int]) -> None:
        self._spec, self._system, self._tables = spec, system, tables
        layouts = {"state": spec.states, "input": system.inputs, "param": spec.params.layout}
        self._places = {
            op: [
                (name, k)
                for name, _, cells in _entries(layout, range(layout.size))
                for k in range(len(cells))
            ]
            for op, layout in layouts.items()
        }
        # The sums of the flows, and the outflow of a wait, follow from the flows and are not written.
        self._drift = [
            None if node == ZERO else node for node in (system.drift if system.flows else system.rates)
        ]
        flows = (node for flow in system.flows for node in _flow_nodes(flow))
        triggers = (node for trigger in system.triggers for node in trigger.nodes)
        roots = (*self._drift, *system.initial, *system.history, *system.signals, *flows, *triggers)
        self._order = system.graph.reach(node for node in roots if node is not None)
        self._row = {node: k for k, node in enumerate(self._order)}

    def record(self) -> records.SavedBox:
        spec, system, layout = self._spec, self._system, self._spec.params.layout
        inputs = zip(port_records(spec.inputs), system.inputs.shapes, strict=True)
        parameters = zip(_entries(layout, range(layout.size)), spec.params.meanings, strict=True)
        return records.SavedBox(
            tuple(
                records.SavedInput(shape=tuple(map(int, shape)), **msgspec.structs.asdict(port))
                for port, shape in inputs
            ),
            tuple(self._outputs()),
            tuple(parameter_record(name, shape, meaning) for (name, shape, _), meaning in parameters),
            tuple(self._states()),
            tuple(self._flows()),
            tuple(map(self._event, system.triggers)),
            tuple(map(self._formula, self._order)),
            text_record(spec.day_zero),
            tuple(sorted(spec.states.levels)),
        )

    def _rows(self, nodes: Sequence[int]) -> tuple[int, ...]:
        return tuple([self._row[node] for node in nodes])

    def _optional_rows(self, nodes: Sequence[int | None]) -> tuple[int | None, ...]:
        return tuple([None if node is None else self._row[node] for node in nodes])

    def _formula(self, node: int) -> records.SavedFormula:
        op, args, data = self._system.graph.nodes[node]
        if op == "const":
            return records.SavedFormula("number", value=number_record(data))
        if op in self._places:
            name, index = self._places[op][data]
            return records.SavedFormula("parameter" if op == "param" else op, name=name, index=index)
        if op == "table":
            return records.SavedFormula(
                op, self._rows(args), index=self._tables.setdefault(data.table, len(self._tables))
            )
        if op not in records.ARITY:
            raise ValueError(f"the format has no operation {op}.")
        op = "imported_infection" if (op, data) == ("infection", IMPORTED) else op
        return records.SavedFormula(op, self._rows(args), name=data if op == "require" else None)

    def _outputs(self) -> Iterator[records.SavedOutput]:
        ports = {port.name: port for port in port_records(self._spec.outputs)}
        layout = Layout("output", self._spec.signals, self._system.shapes)
        entries = _entries(layout, self._system.signals)
        for (name, shape, nodes), written in zip(entries, self._spec.written_outputs, strict=True):
            port = ports.get(name, records.SavedPort(name))
            yield records.SavedOutput(
                formulas=self._rows(nodes),
                shape=shape,
                port=name in ports,
                renamed_from=None if written == name else str(written),
                **msgspec.structs.asdict(port),
            )

    def _flows(self) -> Iterator[records.SavedFlow]:
        names = self._system.flow_names
        entries = _entries(names, [*map(self._transfer, self._system.flows)])
        for (name, shape, elements), described in zip(entries, names.descriptions, strict=True):
            yield records.SavedFlow(name, elements, shape, described.labels, described.is_total)

    def _states(self) -> Iterator[records.SavedState]:
        spec, system = self._spec, self._system
        marks = set(spec.infected), set(spec.nonnegative)
        entries = _entries(spec.states, range(spec.states.size))
        for (name, shape, cells), described in zip(entries, spec.states.descriptions, strict=True):
            columns = ([nodes[i] for i in cells] for nodes in (self._drift, system.initial, system.history))
            dynamics, initial, history = (
                () if set(nodes) <= {None} else self._optional_rows(nodes) for nodes in columns
            )
            infected, nonnegative = (tuple(k for k, i in enumerate(cells) if i in marked) for marked in marks)
            yield records.SavedState(
                name,
                shape,
                dynamics,
                initial,
                history,
                infected,
                nonnegative,
                symbol=text_record(described.symbol),
                unit=text_record(described.unit),
                doc=text_record(described.doc),
                labels=described.labels,
                staged=described.is_total,
            )

    def _members(self, members: Members) -> tuple[records.SavedMember, ...]:
        return tuple(records.SavedMember(*self._places["state"][i], count) for i, count in members)

    def _transfer(self, flow: Transition) -> records.SavedTransfer:
        rate, after, speed, size, noise, each, share = self._optional_rows(_flow_nodes(flow))
        ends = self._members(flow.source), self._members(flow.target)
        return records.SavedTransfer(
            *ends, rate, after, speed, size, flow.keeps_wait, flow.is_net, noise, each, share
        )

    def _event(self, trigger: Trigger) -> records.SavedEvent:
        event, places = trigger.event, self._places["state"]
        sign = event.direction or trigger.is_truth
        direction: Literal[-1, 0, 1] = 1 if sign > 0 else -1 if sign < 0 else 0
        effect = tuple(
            records.SavedAssignment(places[i][0], self._row[n], places[i][1])
            for i, n in trigger.effect.items()
        )
        if isinstance(event, Tick):
            return records.SavedEvent(effect, step=event.step, forward=event.is_forward)
        return records.SavedEvent(
            effect,
            at=None if callable(event.at) else event.at,
            times=self._rows(trigger.times) if callable(event.at) else None,
            when=None if trigger.condition is None else self._row[trigger.condition],
            direction=direction,
            terminal=bool(event.terminal),
            simultaneous=trigger.is_simultaneous,
            can_lapse=trigger.can_lapse,
            comparison=("strict" if trigger.is_strict else "inclusive") if trigger.is_truth else None,
        )


def _flow_nodes(flow: Transition) -> tuple[int | None, ...]:
    """Its rate, delay, speed, size, noise, each and share. Those that it lacks, or that are 1, are None."""
    speed, size, share = (None if node == ONE else node for node in (flow.speed, flow.size, flow.share))
    return flow.rate if flow.after is None else None, flow.after, speed, size, flow.noise, flow.each, share
