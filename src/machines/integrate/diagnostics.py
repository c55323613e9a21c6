"""What went wrong in a run, in the model's own names."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from machines.compile.workspace import Workspace
from machines.expression.autodiff import operands
from machines.expression.tables import Array
from machines.integrate.system import CompiledSystem
from machines.replicas.program import compile_program
from wiring import listing

_SIGNS = {"add": "+", "subtract": "−", "multiply": "×", "divide": "/", "power": "**", "remainder": "%"}


class IntegrationError(Exception):
    def __init__(self, t: float, cause: str) -> None:
        super().__init__(f"at t = {t:.7g}, {cause}")
        self.t = t


def names_in(system: CompiledSystem, node: int, op: str) -> str:
    """The states or the parameters that a node is computed from."""
    graph, spec = system.graph, system.spec
    labels = spec.states.labels[: system.own] if op == "state" else spec.params.layout.labels
    found = [i for leaf in graph.find([node], op) if (i := graph.nodes[leaf][2]) < len(labels)]
    return listing((labels[i] for i in found), 4) if found else ""


def table_complaint(
    system: CompiledSystem, tables: Mapping[str, Any], node: int, low: float, high: float
) -> str:
    graph = system.graph
    given = graph.nodes[node][2].table
    table = tables.get(given, given)
    if isinstance(given, str):
        return str(table.complaint(low, high, "" if "." in given else f"for the input {given}"))
    readers = {
        i for i in graph.find([*system.signals, *system.rates], "table") if graph.nodes[i][2].table is given
    }
    # Other boxes may read the same table within its range, and are not to blame.
    readers = {node} if node in readers else readers
    # The nearest reader has the fewest nodes between it and the table.
    named = [*zip(system.signals, system.outputs.labels, strict=False)][::-1]
    named += [(rate, f"the rate of {system.label(i)}") for i, rate in enumerate(system.rates[: system.own])]
    reaches = ((graph.reach([root]), name) for root, name in named if root >= min(readers, default=0))
    _, reader = min(((len(r), name) for r, name in reaches if readers.intersection(r)), default=(0, ""))
    return str(table.complaint(low, high, reader and f"behind {reader}"))


def why_not_finite(
    system: CompiledSystem, values: Array, tables: Mapping[str, Any], root: int, t: float, y: Array
) -> str:
    """Follow a value that is NaN or infinite down to the operation that made it so."""
    graph = system.graph
    order = graph.reach([root])
    workspace = Workspace(compile_program(graph, {"values": order}, system.parameters), values, tables)
    value = dict(zip(order, workspace("values", t, y).tolist(), strict=True))
    names = dict(zip(system.signals, system.outputs.labels, strict=False))
    names |= {node: f"the input {name}" for node, name in system.fed}
    node, place = root, ""
    while True:
        op, args, data = graph.nodes[node]
        place, args = f" in {names[node]}" if node in names else place, operands(graph, node)
        if node in system.delays.futures and value[args[0]]:
            then = value.get(system.delays.futures[node], math.nan)
            return f"a lag looks into the future{place}, to t = {then:.7g}."
        taken = [args[1 if value[args[0]] else 2]] if op == "where" else args
        bad = [arg for arg in taken if not math.isfinite(value[arg])]
        if not bad:
            break
        node = bad[0]
    numbers = [f"{value[arg]:.3g}" for arg in args]
    if op in ("table", "recall") and hasattr(tables.get(data.table, data.table), "complaint"):
        return table_complaint(system, tables, node, value[args[0]], value[args[0]])
    if op == "require":
        return f"{data}{place and f' (it is needed{place})'}."
    if op == "pick":
        return f"{graph.nodes[graph.nodes[node][1][0]][2].callback.spec.title} returned {value[node]}{place}."
    if not args:
        return f"it uses the number {value[node]}{place}."
    formula = f" {_SIGNS[op]} ".join(numbers) if op in _SIGNS else f"{op}({', '.join(numbers)})"
    source = f", computed from {states}" if (states := names_in(system, node, "state")) else ""
    return f"it comes from {formula}{place}{source}."
