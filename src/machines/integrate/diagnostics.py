"""What went wrong in a run, in the model's own names."""

from __future__ import annotations

import math
from collections.abc import Mapping

from machines.compile.workspace import Workspace
from machines.expression.autodiff import operands
from machines.expression.tables import Array, Table
from machines.integrate.system import CompiledSystem
from machines.native.view import View
from machines.replicas.program import compile_program
from wiring import listing

_SIGNS = {"add": "+", "subtract": "−", "multiply": "×", "divide": "/", "power": "**", "remainder": "%"}


class IntegrationError(Exception):
    """A run cannot go on beyond the time `t`. The public functions turn it into their own errors."""

    def __init__(self, t: float, cause: str) -> None:
        super().__init__(f"at t = {t:.7g}, {cause}")
        self.t = t


def names_in(system: CompiledSystem, node: int, op: str) -> str:
    """The names of the states (op "state") or the parameters ("param") that a node is computed from."""
    graph, spec = system.graph, system.spec
    labels = spec.states.labels[: system.own] if op == "state" else spec.params.layout.labels
    found = [i for leaf in graph.find([node], op) if (i := graph.nodes[leaf][2]) < len(labels)]
    return listing((labels[i] for i in found), 4) if found else ""


def table_complaint(
    system: CompiledSystem, tables: Mapping[str, Table | View], node: int, low: float, high: float
) -> str:
    """The message for a node that needs its table from `low` to `high`. It names the table's reader."""
    given = system.graph.nodes[node][2].table
    table = tables.get(given, given)
    assert isinstance(table, Table)
    if isinstance(given, str):
        return table.complaint(low, high, "" if "." in given else f"for the input {given}")
    reader = _nearest_reader(system, node, given)
    return table.complaint(low, high, f"behind {reader}" if reader else "")


def _nearest_reader(system: CompiledSystem, node: int, table: Table) -> str:
    """The name of the output or the rate that needs this reading of a table and the fewest other nodes."""
    graph = system.graph
    all_readings = graph.find([*system.signals, *system.rates], "table")
    readings = {each for each in all_readings if graph.nodes[each][2].table is table}
    # Other boxes may read the same table within its range, and are not to blame.
    readings = {node} if node in readings else readings
    named = [*zip(system.signals, system.outputs.labels, strict=False)]
    named += [(rate, f"the rate of {system.label(i)}") for i, rate in enumerate(system.rates[: system.own])]
    first = min(readings, default=0)
    needs = ((graph.reach([root]), name) for root, name in named if root >= first)
    readers = [(len(needed), name) for needed, name in needs if not readings.isdisjoint(needed)]
    return min(readers)[1] if readers else ""


def why_not_finite(
    system: CompiledSystem, values: Array, tables: Mapping[str, Table | View], root: int, t: float, y: Array
) -> str:
    """Follow a value that is NaN or infinite down to the operation that made it so."""
    graph = system.graph
    order = graph.reach([root])
    workspace = Workspace(compile_program(graph, {"values": order}, system.parameters), values, tables)
    value = dict(zip(order, workspace("values", t, y).tolist(), strict=True))
    names = dict(zip(system.signals, system.outputs.labels, strict=False))
    names |= {node: f"the input {name}" for node, name in system.fed}
    node = root
    place = ""
    while True:
        if node in names:
            place = f" in {names[node]}"
        args = operands(graph, node)
        if node in system.delays.futures and value[args[0]]:
            then = value.get(system.delays.futures[node], math.nan)
            return f"a lag looks into the future{place}, to t = {then:.7g}."
        used = [args[1 if value[args[0]] else 2]] if graph.nodes[node][0] == "where" else args
        not_finite = [arg for arg in used if not math.isfinite(value[arg])]
        if not not_finite:
            return _origin(system, tables, node, value, place)
        node = not_finite[0]


def _origin(
    system: CompiledSystem,
    tables: Mapping[str, Table | View],
    node: int,
    value: Mapping[int, float],
    place: str,
) -> str:
    """The sentence for a node whose arguments are finite, and whose value is not."""
    graph = system.graph
    op, _, data = graph.nodes[node]
    args = operands(graph, node)
    if op in ("table", "recall") and isinstance(tables.get(data.table, data.table), Table):
        return table_complaint(system, tables, node, value[args[0]], value[args[0]])
    if op == "require":
        return f"{data}{place and f' (it is needed{place})'}."
    if op == "pick":
        call = graph.nodes[node][1][0]
        return f"{graph.nodes[call][2].callback.spec.title} returned {value[node]}{place}."
    if not args:
        return f"it uses the number {value[node]}{place}."
    numbers = [f"{value[arg]:.3g}" for arg in args]
    formula = f" {_SIGNS[op]} ".join(numbers) if op in _SIGNS else f"{op}({', '.join(numbers)})"
    source = f", computed from {states}" if (states := names_in(system, node, "state")) else ""
    return f"it comes from {formula}{place}{source}."
