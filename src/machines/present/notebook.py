"""What a notebook shows. Every name and line of doc is escaped."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from itertools import islice

from machines.expression.tables import Array
from machines.model.model import Model
from machines.model.parameter import Parameters
from machines.model.spec import Composite
from machines.model.system import OpenSystem
from machines.present.picture import opened

_MOST_ROWS = 40


def _text(value: object) -> str:
    """Any value as HTML. A dollar gets an element of its own, so that it cannot open a formula."""
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return escape(text).replace("$", "<span>$</span>")


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], count: int) -> str:
    """An HTML table of the first rows, of which there are `count` in all."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align: left">{_text(cell)}</{tag}>' for cell in cells)
            + "</tr>"
        )

    body = "".join(line("td", row) for row in islice(rows, _MOST_ROWS))
    more = line("td", [f"and {count - _MOST_ROWS:,} more"]) if count > _MOST_ROWS else ""
    return (
        f'<table class="tex2jax_ignore mathjax_ignore">{line("th", header)}{body}{more}</table>'
        if count
        else ""
    )


def machine_html(model: Model, system: Callable[[], OpenSystem]) -> str:
    """A machine's diagram, ports, parameters and equations. `system` traces it, only if that is needed."""
    spec = model.spec
    space, names, values = spec.params, spec.states.labels, Parameters(spec.params, model.values)
    picture = opened(spec)._repr_svg_() if isinstance(spec, Composite) else ""
    sides = (("input", spec.inputs), ("output", spec.outputs))
    ports: list[tuple[object, ...]]
    ports = [(name, side, port.type, port.default) for side, each in sides for name, port in each.items()]
    port_docs = [port.doc for _, each in sides for port in each.values()]
    port_columns = ["port", "", "type", "default"]
    if any(port_docs):
        ports = [(*row, doc) for row, doc in zip(ports, port_docs, strict=True)]
        port_columns.append("")
    described = zip(spec.states.paths, spec.states.descriptions, strict=True)
    states = [(path, each.unit, each.doc) for path, each in described if each.unit or each.doc]
    params = (
        (path, values[path], meaning.unit, meaning.doc)
        for path, meaning in zip(space.layout.paths, space.meanings, strict=True)
    )
    return "".join(
        [
            picture[picture.find("<svg") :],
            _table(port_columns, ports, len(ports)),
            _table(["state", "unit", ""], states, len(states)),
            _table(["parameter", "value", "unit", ""], params, len(space.meanings)),
            _equations(model, system) if 0 < len(names) <= _MOST_ROWS else f"<p>{len(names):,} states</p>",
        ]
    )


def _equations(model: Model, system: Callable[[], OpenSystem]) -> str:
    from machines.present.equations import equations_of

    try:
        return f"<div>{escape(equations_of(model, system())._repr_latex_(), quote=False)}</div>"
    except Exception as error:  # Showing a machine must not fail because running it would.
        return f"<p>No equations: {_text(error)}</p>"


def solution_html(times: Array, labels: Sequence[str], rows: Array, stats: Mapping[str, object]) -> str:
    head = f"<p>Solution at {len(times):,} times, by {_text(stats['method'])} in {stats['steps']:,} steps</p>"
    if not len(times):
        return head
    summary = (
        (label, row[0], row[-1], row.min(), row.max()) for label, row in zip(labels, rows, strict=True)
    )
    return head + _table(
        ["", f"t = {times[0]:g}", f"t = {times[-1]:g}", "least", "most"], summary, len(labels)
    )


def fit_html(observed: str, count: int, loss: float, rows: Sequence[Sequence[object]]) -> str:
    """`rows` have each fitted name, its value and the ends of its interval."""
    head = f"<p>Fit of {_text(observed)} to {count:,} observations, with loss {loss:.6g}</p>"
    return head + _table(["", "value", "95% from", "to"], rows, len(rows))
