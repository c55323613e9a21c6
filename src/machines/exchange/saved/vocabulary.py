"""Convert numbers, ports, parameters and tables to their records (`x_record`), and back (`x_of`)."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from machines.exchange.boxes import checked_description
from machines.exchange.saved import records
from machines.expression.tables import ERROR, HOLD, REPEAT, Table
from machines.model.names import UNDESCRIBED, Description, Layout, Shape
from machines.model.parameter import Meaning, Parameter
from wiring import Port, Ports, PortType, UnitInName, check_name

# The records that have a name and a shape.
Shaped: TypeAlias = (
    records.SavedState | records.SavedInput | records.SavedOutput | records.SavedParameter | records.SavedFlow
)

_OUTSIDE: dict[Literal["error", "hold", "repeat"], int] = {"error": ERROR, "hold": HOLD, "repeat": REPEAT}


def number_record(value: float) -> records.Number:
    """JSON has no infinity and no NaN, so those are written as text."""
    if math.isfinite(value):
        return float(value)
    return "nan" if math.isnan(value) else "inf" if value > 0 else "-inf"


def signal_record(value: float | Sequence[float]) -> records.Numbers:
    return tuple(map(number_record, value)) if isinstance(value, Sequence) else number_record(value)


def signal_of(record: records.Numbers) -> float | tuple[float, ...]:
    return tuple(map(float, record)) if isinstance(record, tuple) else float(record)


def text_record(text: object) -> str | None:
    return None if text is None else str(text)


def type_record(kind: PortType) -> records.SavedPortType:
    return records.SavedPortType(
        str(kind.name),
        text_record(kind.written_unit),
        kind.size and int(kind.size),
        implied_unit=text_record(kind.unit) if isinstance(kind, UnitInName) else None,
        additive=None if kind.additive is None else bool(kind.additive),
    )


def type_of(record: records.SavedPortType) -> PortType:
    if record.implied_unit is None:
        return PortType(record.name, record.unit, record.size, additive=record.additive)
    if record.unit is not None:
        raise ValueError(f"the type {record.name} has both a unit and an implied_unit.")
    return UnitInName(record.name, record.implied_unit, record.size, additive=record.additive)


def port_records(ports: Ports) -> tuple[records.SavedPort, ...]:
    return tuple(_port_record(name, port) for name, port in ports.items())


def _port_record(name: str, port: Port) -> records.SavedPort:
    kind = type_record(port.type) if port.type else None
    default = None if port.default is None else signal_record(port.default)
    return records.SavedPort(
        str(name), kind, default, text_record(port.symbol), text_record(port.doc), port.role
    )


def _port_of(record: records.SavedPort | records.SavedOutput) -> Port:
    kind = type_of(record.type) if record.type else None
    default = None if record.default is None else signal_of(record.default)
    return Port(kind, default, symbol=record.symbol, doc=record.doc, role=record.role)


def ports_of(listed: Sequence[records.SavedPort | records.SavedOutput]) -> dict[str, Port]:
    names = distinct((check_name(each.name, "a port") for each in listed), "port")
    return {name: _port_of(each) for name, each in zip(names, listed, strict=True)}


def parameter_record(name: str, shape: Shape, meaning: Meaning) -> records.SavedParameter:
    symbol, unit, doc = map(text_record, meaning[:3])
    low, high = map(number_record, meaning.bounds)
    return records.SavedParameter(str(name), shape, symbol, unit, doc, low, high, meaning.role)


def meaning_of(record: records.SavedParameter) -> Meaning:
    bounds = float(record.low), float(record.high)
    return Meaning.of(
        record.name,
        Parameter(0, symbol=record.symbol, unit=record.unit, doc=record.doc, bounds=bounds, role=record.role),
    )


def table_record(table: Table) -> records.SavedTable:
    outside = next(word for word, code in _OUTSIDE.items() if code == table.outside)
    return records.SavedTable(
        tuple(table.knots.tolist()),
        tuple(map(number_record, table.coefs[:, 0, 0].tolist())),
        "step" if table.coefs.shape[1] == 1 else "linear",
        outside,
        str(table.name),
        text_record(table.day_zero),
    )


def table_of(record: records.SavedTable) -> Table:
    times, values = np.array(record.times), np.array(signal_of(record.values))
    with np.errstate(all="ignore"):
        if len(times) != len(values) or (np.diff(times) < 0).any():
            raise ValueError("a table needs times that do not decrease, and one value for each.")
        if record.outside == "repeat" and times[0] == times[-1]:
            raise ValueError("a table needs two times to repeat.")
        day = np.datetime64(record.day_zero, "D") if record.day_zero else None
        return Table.through(times, values, record.kind, _OUTSIDE[record.outside], record.name, day)


def distinct(names: Iterable[str], what: str) -> list[str]:
    """The names as a list, if none is repeated."""
    found: dict[str, None] = {}
    for name in names:
        if name in found:
            raise ValueError(f"the {what} {name} is there twice.")
        found[name] = None
    return list(found)


def layout_of(what: str, listed: Sequence[Shaped], levels: Iterable[str] = ()) -> Layout:
    names = distinct((each.name for each in listed), what)
    shapes = [each.shape for each in listed]
    descriptions = [checked_description(what, each.name, each.shape, _description(each)) for each in listed]
    return Layout(what, names, shapes, levels=frozenset(levels), descriptions=descriptions)


def _description(record: Shaped) -> Description:
    if isinstance(record, records.SavedState):
        return Description(record.symbol, record.unit, record.doc, record.labels, record.staged)
    if isinstance(record, records.SavedFlow):
        return Description(labels=record.labels, is_total=record.staged)
    return UNDESCRIBED


def element_record(layout: Layout, position: int) -> records.SavedElement:
    """The name and the index of the number at this position of a layout."""
    entry = bisect_right(layout.starts, position) - 1
    return records.SavedElement(str(layout.paths[entry]), position - layout.starts[entry])


def position_of(layout: Layout, name: str | None, index: int) -> int:
    """The position, among all of a layout's numbers, of one element of one name."""
    entry = layout.entries.get(name or "")
    if entry is None or index >= len(layout.span(entry)):
        with_index = f" with the index {index}" if index else ""
        raise ValueError(f"there is no {layout.what} {name!r}{with_index}.")
    return layout.starts[entry] + index
