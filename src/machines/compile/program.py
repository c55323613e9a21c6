"""Routines compiled from a graph. Parameters and tables are data: changing them compiles nothing."""

from collections.abc import Mapping, Sequence
from operator import countOf, itemgetter
from typing import Any

from machines.compile.forest import MOST_ARGUMENTS
from machines.compile.fused import write_fused
from machines.compile.instructions import OUTSIDE, Writer
from machines.compile.memory import Indices, Memory
from machines.compile.rolled import Roller
from machines.compile.rows import FEWEST, rows_of
from machines.expression.graph import PRODUCT, ROW, Graph
from machines.expression.tables import Table
from machines.native.jit import compiled
from machines.native.view import TABLES
from wiring import collector_paused

LARGEST_FUSED = 1500
_LONG_CODE = 800  # Lines, which take some 50 ms to optimise.
_LONG_PREPARATION = 200  # Nodes.


class Plan:
    """What each routine computes. `prepare` computes, once for a run, all that only parameters decide."""

    def __init__(self, graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int) -> None:
        self.nodes, self.memory, self.parameters = list(graph.nodes), Memory(parameters), parameters
        self.tables: dict[Table | str, int] = {}
        # For each call of Python, by its place in memory: what is called, and with how many numbers.
        self.calls: dict[int, tuple[Any, int]] = {}
        self._places: dict[int, int] = {}
        # The work of the matrix products, in other nodes' worth.
        self.products = 0
        # For each `recall` that is read as part of a row, the node of that row.
        self.rows: dict[int, int] = {}
        self._read_in_rows(graph, [root for roots in routines.values() for root in roots])
        self.routines = {name: self._split(graph, roots, True) for name, roots in routines.items()}
        fixed = sorted(
            {leaf for _, _, leaves in self.routines.values() for leaf in leaves if self.nodes[leaf][1]}
        )
        if fixed:
            self.routines = {"prepare": self._split(graph, fixed, False), **self.routines}
        self.first_fixed = self.memory.reserve(len(fixed))
        self.fixed = dict(zip(fixed, range(self.first_fixed, self.memory.size), strict=True))

    def _split(
        self, graph: Graph, roots: Sequence[int], hoist: bool
    ) -> tuple[list[int], list[int], list[int]]:
        """The roots, the nodes to compute in order, and the nodes to load."""
        nodes, varies = graph.nodes, graph.varies
        inner, leaves = list[int](), list[int]()
        for node in graph.sweep(roots, varies if hoist else None):
            (inner if (varies[node] or not hoist) and nodes[node][1] else leaves).append(node)
        for node in [node for node in inner if nodes[node][0] in OUTSIDE or nodes[node][0] == ROW]:
            leaves += self._link(graph, node)
        if self.rows:
            # A row comes just before the first reading of it.
            inner = list(dict.fromkeys(each for node in inner for each in (self.rows.get(node, node), node)))
            rows = {node for node in inner if node >= len(nodes)}
            leaves = [leaf for leaf in leaves if leaf not in rows]
            leaves += [arg for row in rows for arg in self.nodes[row][1][1:]]
        return list(roots), inner, leaves

    def _read_in_rows(self, graph: Graph, roots: Sequence[int]) -> None:
        if countOf(map(itemgetter(0), graph.nodes), "recall") < FEWEST:
            return
        for then, table, recalls in rows_of(graph.nodes, graph.find(roots, "recall")):
            columns = range(min(recalls), max(recalls) + 1)
            place, number = self.memory.reserve(len(columns)), self.tables.setdefault(table, len(self.tables))
            numbers = map(self._number, (TABLES + number, columns.start, len(columns), place))
            self.nodes.append(("recall_row", (then, *numbers), None))
            self.rows |= dict.fromkeys(recalls.values(), len(self.nodes) - 1)
            for column, node in recalls.items():
                at = self._number(place + column - columns.start)
                self.nodes[node] = "pick", (self.rows[node], at), None

    def _link(self, graph: Graph, node: int) -> list[int]:
        """Turn a table, a column or a place into one more argument, so that one kernel serves them all."""
        op, args, data = graph.nodes[node]
        if self.nodes[node] == graph.nodes[node]:
            if op == "call":
                self.nodes[node] = op, (self._number(self._place(graph, node)), *args), None
            elif op == PRODUCT:
                first = self.memory.holding(data.weights) if data.numbers else graph.nodes[args[0]][2]
                matrix = first, data.rows, data.columns, data.is_transposed
                self.nodes[node] = op, (self._number(self._place(graph, node)), *args[1:]), matrix
                self.products += data.rows * data.columns // 4
            elif op == ROW:
                results = self._place(graph, args[0]) + graph.nodes[args[0]][2].columns
                self.nodes[node] = "pick", (args[0], self._number(results + data)), None
            elif op == "pick":
                results = self._place(graph, args[0]) + len(graph.nodes[args[0]][1])
                self.nodes[node] = op, (args[0], self._number(results + data.result)), None
            else:
                table = TABLES + self.tables.setdefault(data.table, len(self.tables))
                self.nodes[node] = op, (*args, self._number(table), self._number(data.column)), data.asked
        return [arg for arg in self.nodes[node][1] if arg >= len(graph.nodes)]

    def _place(self, graph: Graph, call: int) -> int:
        if call not in self._places:
            op, args, data = graph.nodes[call]
            if op == PRODUCT:
                return self._places.setdefault(call, self.memory.reserve(data.columns + data.rows))
            place = self._places[call] = self.memory.reserve(len(args) + max(1, data.callback.results.size))
            self.calls[place] = data, len(args)
        return self._places[call]

    def _number(self, value: int) -> int:
        self.nodes.append(("const", (), float(value)))
        return len(self.nodes) - 1


class Program:
    """Machine code for each routine, a routine being a list of nodes. A `Workspace` runs it."""

    def __init__(
        self, graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int, is_hot: bool = True
    ) -> None:
        """One that `is_hot` runs many thousands of times, and so repays a longer compilation."""
        self._largest_fused = LARGEST_FUSED if is_hot else LARGEST_FUSED // 4
        self.parameters, self.sizes = parameters, {name: len(roots) for name, roots in routines.items()}
        self.calls: dict[int, tuple[Any, int]] = {}
        self.first_fixed, self.reads_rows, writer, indices = 0, False, Writer(), Indices()
        with collector_paused():
            titles = self.write_routines(writer, indices, graph, routines)
        text, self.indices = writer.text(), indices.array()
        self._code = compiled(text) if is_hot or text.count("\n") < _LONG_CODE else compiled(text, 0)
        self.addresses = {name: self._code.address(title) for name, title in titles.items()}

    def write_routines(
        self, writer: Writer, indices: Indices, graph: Graph, routines: Mapping[str, Sequence[int]]
    ) -> dict[str, str]:
        """Write a function for each routine, and return their names. `replicas` writes loops instead."""
        plan = Plan(graph, routines, self.parameters)
        roller = Roller(writer, plan.nodes, plan.memory, indices)
        titles = {name: f"routine{i}" for i, name in enumerate(plan.routines)}
        for name, (roots, order, leaves) in plan.routines.items():
            is_small = len(order) + len(leaves) + len(roots) <= self._largest_fused
            if is_small and all(len(plan.nodes[node][1]) <= MOST_ARGUMENTS for node in order):
                slots = {} if name == "prepare" else plan.fixed
                # Optimising a long routine takes far longer than running it once in each run.
                is_optimised = name != "prepare" or len(order) < _LONG_PREPARATION
                write_fused(writer, titles[name], plan.nodes, order, roots, slots, is_optimised)
            else:
                plan.memory.slots |= plan.fixed
                roller.write(titles[name], order, roots, leaves, packs=name != "prepare")
        if roller.packing:
            roller.write_packing("packing", after=titles.get("prepare"))
            titles["prepare"] = "packing"
        self.cost = sum(len(order) for name, (_, order, _) in plan.routines.items() if name != "prepare")
        self.cost += plan.products
        self.blank, self.first_fixed = plan.memory.blank(), plan.first_fixed
        self.tables, self.calls = tuple(plan.tables), plan.calls
        self.reads_rows = bool(plan.rows)
        return titles
