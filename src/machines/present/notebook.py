"""What a notebook shows. Every name and line of doc is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice
from typing import TYPE_CHECKING, Any

from machines.define.machine import CompositeMachine, Machine

if TYPE_CHECKING:
    from machines.analyse.fitting.fit import Fit
    from machines.integrate.solution import Solution

_MOST_ROWS = 40


def _text(value: Any) -> str:
    """A dollar in its own element cannot open a formula."""
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return escape(text).replace("$", "<span>$</span>")


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]], count: int) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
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


def machine_html(machine: Machine) -> str:
    structure = machine._structure
    space, names = structure.params, machine.state_names
    picture = machine._repr_svg_() if isinstance(machine, CompositeMachine) else ""
    sides = (("input", machine.inputs), ("output", machine.outputs))
    ports = [(name, side, port.type, port.default) for side, each in sides for name, port in each.items()]
    params = (
        (path, machine.params[path], meaning.unit, meaning.doc)
        for path, meaning in zip(space.layout.paths, space.meanings, strict=True)
    )
    return "".join(
        [
            picture[picture.find("<svg") :],
            _table(["port", "", "type", "default"], ports, len(ports)),
            _table(["parameter", "value", "unit", ""], params, len(space.meanings)),
            _equations(machine) if 0 < len(names) <= _MOST_ROWS else f"<p>{len(names):,} states</p>",
        ]
    )


def _equations(machine: Machine) -> str:
    from machines.present.equations import equations

    try:
        return f"<div>{escape(equations(machine)._repr_latex_(), quote=False)}</div>"
    except Exception as error:  # Showing a machine must not fail because running it would.
        return f"<p>No equations: {_text(error)}</p>"


def solution_html(solution: Solution) -> str:
    labels, rows = solution._table(None)
    stats, times = solution.stats, solution.t
    head = f"<p>Solution at {len(times):,} times, by {_text(stats['method'])} in {stats['steps']:,} steps</p>"
    if not len(times):
        return head
    summary = (
        (label, row[0], row[-1], row.min(), row.max()) for label, row in zip(labels, rows, strict=True)
    )
    return head + _table(
        ["", f"t = {times[0]:g}", f"t = {times[-1]:g}", "least", "most"], summary, len(labels)
    )


def fit_html(fit: Fit) -> str:
    observed = _text(fit.predicted.name)
    head = f"<p>Fit of {observed} to {len(fit.data):,} observations, with loss {fit.loss:.6g}</p>"
    rows = ((name, value, *fit.intervals[name]) for name, value in fit.params.items())
    return head + _table(["", "value", "95% from", "to"], rows, len(fit.params))
