"""Catlab's JSON for directed wiring diagrams: tables whose rows refer to each other, counted from 1."""

import json
from collections.abc import Container
from itertools import count
from pathlib import Path
from typing import TypeAlias, TypeVar

from wiring.errors import WiringError, listing
from wiring.files import replace_file
from wiring.netlist import Netlist, ends_of
from wiring.parts import End, make_box
from wiring.ports import PortType

# For each table of ports: how its columns begin, whether it belongs to a box, and whether wires leave it.
_PORTS = {
    "InPort": ("in_port", True, False),
    "OutPort": ("out_port", True, True),
    "OuterInPort": ("outer_in_port", False, True),
    "OuterOutPort": ("outer_out_port", False, False),
}
# For each table of wires: how its columns begin, and the tables of its sources and targets.
_WIRES = {
    "Wire": ("", "OutPort", "InPort"),
    "InWire": ("in_", "OuterInPort", "InPort"),
    "OutWire": ("out_", "OutPort", "OuterOutPort"),
    "PassWire": ("pass_", "OuterInPort", "OuterOutPort"),
}
# A row's cells are whatever the file holds, and each is checked where it is read.
_Row: TypeAlias = dict[str, object]
_Tables: TypeAlias = dict[str, list[_Row]]
_Entry = TypeVar("_Entry")


def read_netlist(file: Path) -> Netlist:
    try:
        return _netlist(_tables(json.loads(file.read_bytes())))
    except (ValueError, RecursionError) as error:
        raise WiringError(f"cannot read {str(file)!r} as a Catlab wiring diagram: {error}") from None


def _tables(content: object) -> _Tables:
    """Check that parsed JSON has the tables of a directed diagram, and put their rows in order."""
    known = ("Box", *_PORTS, *_WIRES)
    if not isinstance(content, dict) or "Box" not in content:
        raise WiringError(f"it must be a JSON object with the tables {listing(known)}.")
    if others := [name for name, rows in content.items() if name not in known and rows]:
        raise WiringError(f"only directed diagrams are read, and they have no table {listing(others)}.")
    tables = {name: content.get(name, []) for name in known}
    for name, rows in tables.items():
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            raise WiringError(f"{name} must be a list of rows, each a JSON object.")
        ids = [row.get("_id", place) for place, row in enumerate(rows, 1)]
        if not all(isinstance(i, int) for i in ids) or sorted(ids) != list(range(1, len(rows) + 1)):
            raise WiringError(f"the _id of the rows of {name} must count from 1 to {len(rows)}.")
        tables[name] = [row for _, row in sorted(zip(ids, rows, strict=True))]
    return tables


def _netlist(tables: _Tables) -> Netlist:
    """Build the diagram. Catlab's ports have no names, so each is named after its type."""
    ports: dict[str, tuple[dict[str, str], dict[str, str]]] = {"": ({}, {})}
    for row in tables["Box"]:
        ports[_unique(_text(row.get("value")) or "box", ports)] = {}, {}
    boxes = list(ports)[1:]
    ends: dict[str, list[tuple[End, str]]] = {table: [] for table in _PORTS}
    for table, (column, is_inner, is_source) in _PORTS.items():
        for row in tables[table]:
            box = _row_of(boxes, row, f"{column}_box", "Box") if is_inner else ""
            side, kind = ports[box][is_source == is_inner], _text(row.get(f"{column}_type"))
            name = _unique(kind or "port", side)
            side[name] = kind
            ends[table].append((End(box, name, is_source), kind))
    wires = [
        (
            _row_of(ends[sources], row, f"{column}src", sources),
            _row_of(ends[targets], row, f"{column}tgt", targets),
            row.get(f"{column}wire_value"),
        )
        for table, (column, sources, targets) in _WIRES.items()
        for row in tables[table]
    ]
    # AlgebraicDynamics.jl uses the types as mere labels, and wires unlike ones together.
    is_typed = all(source[1] == target[1] for source, target, _ in wires)

    def typed(side: dict[str, str]) -> dict[str, PortType | None]:
        return {name: PortType(kind) if is_typed and kind else None for name, kind in side.items()}

    outer, *inner = (make_box(name, typed(ins), typed(outs)) for name, (ins, outs) in ports.items())
    netlist = Netlist(outer)
    for each in inner:
        netlist.add(each)
    for (source, _), (target, _), value in wires:
        netlist.connect(source, target, value if isinstance(value, int | float) else 1.0)
    return netlist


def _text(value: object) -> str:
    return "" if value is None else str(value)


def _unique(text: str, taken: Container[str]) -> str:
    """A name that can be part of a path: `x`, then `x_2`, `x_3` and so on."""
    name = "_" if text == "*" else text.replace(".", "_")
    return name if name not in taken else next(f"{name}_{k}" for k in count(2) if f"{name}_{k}" not in taken)


def _row_of(rows: list[_Entry], row: _Row, column: str, table: str) -> _Entry:
    """Follow the reference in one cell to the row of `table` that it names."""
    number = row.get(column)
    if type(number) is not int or not 1 <= number <= len(rows):
        raise WiringError(f"{column} is {number!r}, but must be a row of {table}, from 1 to {len(rows)}.")
    return rows[number - 1]


def write_netlist(netlist: Netlist, file: Path) -> None:
    if netlist.junctions:
        raise WiringError(
            f"Catlab's directed diagrams have no junctions, so {listing(j.name for j in netlist.junctions)} "
            "would be lost. To keep a whole model, use save."
        )
    tables: _Tables = {table: [] for table in ("Box", *_PORTS, *_WIRES)}
    tables["Box"] = [{"value": name, "box_type": "Box{Symbol}"} for name in netlist.boxes]
    port_tables = {tuple(kind): (table, column) for table, (column, *kind) in _PORTS.items()}
    rows: dict[End, tuple[str, int]] = {}
    for number, box in enumerate([netlist.outer, *netlist.boxes.values()]):
        for end, _ in ends_of(box):
            table, column = port_tables[bool(end.box), end.is_source]
            owner, kind = {f"{column}_box": number} if end.box else {}, netlist.type(end)
            tables[table].append({**owner, f"{column}_type": kind.name if kind else end.port})
            rows[end] = table, len(tables[table])
    wire_tables = {tuple(kind): (table, column) for table, (column, *kind) in _WIRES.items()}
    for source, target, weight in netlist.wires:
        table, column = wire_tables[rows[source][0], rows[target][0]]
        cells = {
            "src": rows[source][1],
            "tgt": rows[target][1],
            "wire_value": None if weight == 1 else weight,
        }
        tables[table].append({column + name: cell for name, cell in cells.items()})
    replace_file(file, json.dumps(tables).encode())
