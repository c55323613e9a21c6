"""`load`: the boxes are rebuilt as graphs, and put in their diagrams by `oapply` as any others are."""

import datetime
import math
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from machines.api.machine import Machine
from machines.api.oapply import composed
from machines.api.product import levels_model
from machines.compose.inline import system_of
from machines.exchange.boxes import machine_of_box
from machines.exchange.saved import records
from machines.exchange.saved.equations import BoxReader
from machines.exchange.saved.limits import MOST_BYTES, check_size
from machines.exchange.saved.notes import restore_notes
from machines.exchange.saved.text import decoded
from machines.exchange.saved.vocabulary import (
    distinct,
    meaning_of,
    ports_of,
    position_of,
    signal_of,
    table_of,
    type_of,
)
from machines.expression.tables import Array, Table
from machines.model.model import Model
from machines.model.names import Layout
from machines.model.spec import GraphBox, LevelsBox
from machines.model.stages import totals_layout
from machines.model.strata import Move, Strata
from wiring import Box, Diagram, Netlist, Port, check_name, collector_paused, listing, make_box


def load(path: str | PathLike[str]) -> Machine:
    """The machine that `save` wrote. No text in the file is run as code.

    A file that is truncated, edited, of a newer format or past the limits of size and depth is refused with
    a `ValueError` that gives the cause.
    """
    source = Path(path).expanduser()
    with source.open("rb") as opened:
        data = opened.read(MOST_BYTES + 1)
    with _within(f"cannot load {source}:"), collector_paused():
        return _machine_of(decoded(data))


def _machine_of(file: records.SavedFile) -> Machine:
    check_size(file)
    machine = _Loader(file).whole()
    if file.notes:
        restore_notes(machine, file.notes, _machine_of)
    return machine


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Put a place in the file before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place} {error}") from None


class _EmptyComposite(NamedTuple):
    """A composite's diagram and strata, before its boxes are filled and given their numbers."""

    record: records.SavedComposite
    diagram: Diagram
    strata: Strata | None


class _Loader:
    """Builds the machine of a file. Each kind of box is read once, and each use of it gets its own numbers.

    Attributes:
        _kinds: The file's boxes and diagrams, in its order.
        _unused: For "parameter" and "state", the values by path that no box has taken yet.
    """

    def __init__(self, file: records.SavedFile) -> None:
        tables = [table_of(record) for record in file.tables]
        self._unused: dict[str, dict[str, records.Number | tuple[records.Number | None, ...] | None]] = {
            "parameter": dict(file.parameters),
            "state": dict(file.initial),
        }
        self._kinds: list[GraphBox | _EmptyComposite] = []
        for number, record in enumerate(file.machines):
            with _within(f"in machines[{number}],"):
                self._kinds.append(
                    self._box(record, tables)
                    if isinstance(record, records.SavedBox)
                    else _empty_composite(record)
                )

    def _box(self, record: records.SavedBox, tables: Sequence[Table]) -> GraphBox:
        box = replace(BoxReader(record, tables).box(), day_zero=_date(record.day_zero))
        if record.before_junctions is None:
            return box
        written = self._kinds[record.before_junctions] if record.before_junctions < len(self._kinds) else None
        if not (
            isinstance(written, GraphBox)
            and written.before_junctions is None
            and _outline(written) == _outline(box)
        ):
            raise ValueError("before_junctions must be an earlier box that differs only in its stages.")
        return replace(box, before_junctions=written)

    def whole(self) -> Machine:
        machine = self._machine(len(self._kinds) - 1, "")
        for what, left in self._unused.items():
            if left:
                raise ValueError(f"it has a value for {listing(left, 4)}, but the model has no such {what}.")
        return machine

    def _machine(self, number: int, path: str) -> Machine:
        kind = self._kinds[number]
        if isinstance(kind, GraphBox):
            values = self._take(path, kind.params.layout)
            if not np.isnan(values).any():  # SBML allows NaN, though no bounds do.
                with _within(f"in {path[:-1] or 'the model'},"):
                    kind.params.check(values)
            return machine_of_box(kind, values, self._take(path, kind.states))
        record, diagram, strata = kind
        parts = {slot.name: self._machine(slot.machine, f"{path}{slot.name}.").model for slot in record.boxes}
        rates = self._take(path, strata.params.layout).tolist() if strata else ()
        with _within(f"in machines[{number}],"):
            if record.strata and record.strata.product:
                last = record.boxes[-1].name
                parts[last] = _levels_model(record.strata.product, diagram.netlist.boxes[last], parts)
            defaults = {name: signal_of(value) for name, value in record.defaults.items()}
            whole = composed(diagram, parts, strata, rates).with_inputs(defaults)
            day_zero = _date(record.day_zero)
            return whole.with_day_zero(day_zero) if day_zero else whole

    def _take(self, path: str, layout: Layout) -> Array:
        """Remove the values of one box's parameters or states from those unused, and return them in a row."""
        left, flat = self._unused[layout.what], list[records.Number | None]()
        for name, shape in zip(layout.paths, layout.shapes, strict=True):
            if path + name not in left:
                raise ValueError(f"it has no value for the {layout.what} {path}{name}.")
            value = left.pop(path + name)
            numbers = value if isinstance(value, tuple) else (value,)
            if isinstance(value, tuple) != bool(shape) or len(numbers) != math.prod(shape):
                wanted = f"a list of {math.prod(shape)} numbers" if shape else "one number"
                raise ValueError(f"the value of the {layout.what} {path}{name} must be {wanted}.")
            flat += numbers
        return np.array([math.nan if number is None else float(number) for number in flat])


def _outline(box: GraphBox) -> tuple[object, ...]:
    """The names and shapes in a box that stay the same when its states are divided into stages."""
    layouts = (totals_layout(box.states), box.params.layout, box.system.inputs)
    return box.signals, box.system.shapes, [(layout.paths, layout.shapes) for layout in layouts]


def _levels_model(record: records.SavedProduct, box: Box, parts: Mapping[str, Model]) -> Model:
    """What fills the last box, if its machine gives the levels. The box's ports may have been renamed."""
    *levels, second = parts.values()
    spec = second.spec
    if len(levels) != spec.states.size or len({level.spec.states.labels for level in levels}) != 1:
        raise ValueError(f"each state of {box.name} needs a level, and all levels need the same states.")
    if (len(box.inputs), len(box.outputs)) != (len(spec.inputs), len(spec.outputs)):
        raise ValueError(f"the box {box.name} must list every port of the machine that fills it.")
    flows = system_of(spec).flow_names

    def state(element: records.SavedElement) -> int:
        return position_of(levels[0].spec.states, element.name, element.index)

    moved = tuple(sorted(set(map(state, record.moved))))
    factors = {
        (position_of(flows, each.flow.name, each.flow.index), state(each.state)): each.value
        for each in record.factors
    }
    starts = {state(each.state): each.value for each in record.undivided_start}
    model = levels_model(Machine.holding(second), moved, factors, starts)
    assert isinstance(model.spec, LevelsBox)
    return replace(model, spec=replace(model.spec, inputs=dict(box.inputs), outputs=dict(box.outputs)))


def _date(text: str | None) -> datetime.date | None:
    try:
        return None if text is None else datetime.date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"its day_zero, {text}, is not a date.") from None


def _empty_composite(record: records.SavedComposite) -> _EmptyComposite:
    diagram = Diagram(ports_of(record.inputs), ports_of(record.outputs))
    # A box that was opened leaves dotted names, constants and types, which a diagram's methods do not add.
    netlist = diagram.netlist
    for slot in record.boxes:
        for part in slot.name.split("."):
            check_name(part, "a box")
        netlist.add(make_box(slot.name, ports_of(slot.inputs), ports_of(slot.outputs), slot.shared))
    for is_source, types in ((True, record.source_types), (False, record.target_types)):
        for end, kind in types.items():
            netlist.types.known[netlist.end(end, is_source)] = type_of(kind)
    for wire in record.wires:
        diagram.add_wire(wire.source, wire.target, wire.weight)
    for end, value in record.constants.items():
        netlist.constants[netlist.end(end, False)] = Port(default=signal_of(value)).default
    known = set(netlist.shared)
    for junction in record.junctions:
        if unknown := [end for end in junction.ends if end not in known]:
            raise ValueError(f"the junction {junction.name} joins {unknown[0]}, which no box shares.")
        netlist.join(junction.name, junction.ends)
        known.add(junction.name)
    return _EmptyComposite(record, diagram, _strata(record.strata, netlist) if record.strata else None)


def _strata(record: records.SavedStrata, netlist: Netlist) -> Strata:
    moved = [level for move in record.moves for level in (move.source, move.target)]
    _check_known([*record.shares, *moved, *filter(None, [record.born])], netlist.boxes, "level")
    _check_known([*record.ratios, *record.ratios.values()], netlist.outputs, "output")
    _check_known([*record.matrices, *record.divided], netlist.inputs, "input")
    for port, rows in record.matrices.items():
        if rows.keys() != netlist.boxes.keys() or len(set(map(len, rows.values()))) != 1:
            raise ValueError(f"the matrix for {port} needs a row for each level, all of one length.")
    if None in record.shares.values() and not record.product:
        raise ValueError("a share may be null only in a product.")
    if record.product:
        _check_product(record, netlist)
    else:
        _check_wires_of_levels(netlist)
    moves = tuple(Move(move.source, move.target, meaning_of(move.rate)) for move in record.moves)
    if distinct((move.name for move in moves), "move") != [move.rate.name for move in record.moves]:
        raise ValueError("the rate of a move must be called source_to_target.")
    shares = {level: math.nan if share is None else share for level, share in record.shares.items()}
    return Strata(shares, moves, record.born, record.ratios, record.matrices, record.divided)


def _check_product(record: records.SavedStrata, netlist: Netlist) -> None:
    """If a machine gives the levels, each box is wired only to the diagram's ports of the same names."""
    boxes = netlist.boxes
    wires = sorted((str(source), str(target)) for source, target, _ in netlist.wires)
    needed = [(port, f"{name}.{port}") for name, box in boxes.items() for port in box.inputs]
    needed += [(f"{name}.{port}", port) for name, box in boxes.items() for port in box.outputs]
    if len(boxes) < 2 or netlist.junctions or record.moves or record.matrices or wires != sorted(needed):
        raise ValueError(
            "a product needs levels, no junctions, moves or matrices, and one wire between each port of a "
            "box and the diagram's port of its name."
        )
    if list(boxes)[-1] in (record.born, *record.shares):
        raise ValueError("the last box of a product is no level, so it has no share and no births.")


def _check_wires_of_levels(netlist: Netlist) -> None:
    wires = {(str(source), str(target)) for source, target, _ in netlist.wires}
    outer = sum(not (source.box and target.box) for source, target, _ in netlist.wires)
    needed = {(port, f"{level}.{port}") for port in netlist.inputs for level in netlist.boxes}
    needed |= {(f"{level}.{port}", port) for port in netlist.outputs for level in netlist.boxes}
    if not netlist.boxes or netlist.junctions or not needed <= wires or outer != len(needed):
        raise ValueError("strata need levels, no junctions, and one wire between each level and each port.")


def _check_known(names: list[str], known: Container[str], what: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"its strata name the {what} {unknown[0]}, which the diagram lacks.")
