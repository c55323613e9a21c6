"""Numbers, ports, meanings and tables: each to its record, and back."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from machines.exchange.saved import records
from machines.expression.tables import ERROR, HOLD, REPEAT, Table
from machines.model.names import Layout, Shape
from machines.model.parameter import Meaning, Parameter
from wiring import Port, Ports, PortType, check_name

_OUTSIDE: dict[Any, int] = {"error": ERROR, "hold": HOLD, "repeat": REPEAT}


def number_record(value: Any) -> Any:
    """JSON has no infinity and no NaN, so those are text. A sequence gives a tuple, and None stays."""
    if isinstance(value, tuple | list):
        return tuple(map(number_record, value))
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))


def number_of(record: Any) -> Any:
    return (
        tuple(map(float, record)) if isinstance(record, tuple) else None if record is None else float(record)
    )


def text_record(text: Any) -> str | None:
    return None if text is None else str(text)


def type_record(kind: PortType | None) -> Any:
    return kind and records.PortType(str(kind.name), text_record(kind.unit), kind.size and int(kind.size))


def type_of(record: records.PortType | None) -> Any:
    return record and PortType(record.name, record.unit, record.size)


def port_records(ports: Ports) -> tuple[records.Port, ...]:
    return tuple(
        records.Port(str(name), type_record(port.type), number_record(port.default))
        for name, port in ports.items()
    )


def ports_of(listed: Sequence[records.Port | records.Output]) -> dict[str, Port]:
    names = distinct((check_name(each.name, "a port") for each in listed), "port")
    return {
        name: Port(type_of(each.type), number_of(each.default))
        for name, each in zip(names, listed, strict=True)
    }


def parameter_record(name: str, shape: Shape, meaning: Meaning) -> records.Parameter:
    symbol, unit, doc = map(text_record, meaning[:3])
    return records.Parameter(str(name), shape, symbol, unit, doc, *number_record(meaning.bounds))


def meaning_of(record: records.Parameter) -> Meaning:
    bounds = float(record.low), float(record.high)
    return Meaning.of(
        record.name, Parameter(0, symbol=record.symbol, unit=record.unit, doc=record.doc, bounds=bounds)
    )


def table_record(table: Table) -> records.Table:
    outside = next(word for word, code in _OUTSIDE.items() if code == table.outside)
    return records.Table(
        tuple(table.knots.tolist()),
        number_record(table.coefs[:, 0, 0].tolist()),
        "step" if table.coefs.shape[1] == 1 else "linear",
        outside,
        str(table.name),
        text_record(table.day_zero),
    )


def table_of(record: records.Table) -> Table:
    times, values = np.array(record.times), np.array(number_of(record.values))
    with np.errstate(all="ignore"):
        if len(times) != len(values) or (np.diff(times) < 0).any():
            raise ValueError("a table needs times that do not decrease, and one value for each.")
        if record.outside == "repeat" and times[0] == times[-1]:
            raise ValueError("a table needs two times to repeat.")
        day = record.day_zero and np.datetime64(record.day_zero, "D")
        return Table.through(times, values, record.kind, _OUTSIDE[record.outside], record.name, day)


def distinct(names: Iterable[str], what: str) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        if name in found:
            raise ValueError(f"the {what} {name} is there twice.")
        found[name] = None
    return list(found)


def layout_of(what: str, listed: Sequence[Any]) -> Layout:
    """From records that have a name and a shape."""
    return Layout(what, distinct((each.name for each in listed), what), [each.shape for each in listed])
