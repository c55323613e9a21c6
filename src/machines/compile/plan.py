"""What each routine of a program computes, and where in memory its results lie."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import countOf, itemgetter
from typing import NamedTuple, Protocol

from machines.compile.instructions import OUTSIDE
from machines.compile.memory import Memory
from machines.expression.graph import PRODUCT, ROW, Graph, Node
from machines.expression.tables import VALUE, Array, Table
from machines.native.view import TABLES

# Fewer readings of the past at one time than this are as quick one by one. A gap of more columns than this
# between two readings ends a row.
_FEWEST_IN_A_ROW = 16


class PythonCall(NamedTuple):
    """A call of a function that could not be traced.

    Attributes:
        question: The data of its node: the function, and which of its lags is asked for, if any.
        arguments: How many numbers it is given.
    """

    question: tuple["PythonFunction", int | None]
    arguments: int


class PythonFunction(Protocol):
    """What compiled code needs of a function that stays in Python."""

    @property
    def results(self) -> "_Sized": ...

    def __call__(self, lag: int | None, arguments: Array, /) -> Array: ...


class _Sized(Protocol):
    @property
    def size(self) -> int: ...


class RoutineNodes(NamedTuple):
    """The nodes of one routine.

    Attributes:
        roots: Its results.
        order: The nodes that it computes, each after its arguments.
        leaves: The nodes that it loads: time, states, parameters, numbers, and values computed beforehand.
    """

    roots: list[int]
    order: list[int]
    leaves: list[int]


class ProgramPlan:
    """The routines of a program, with one more, "prepare", for all that the parameters alone decide.

    Attributes:
        nodes: The graph's nodes. Those that reach outside the routine have been given, as further arguments,
            their table's number or their place in memory. So one loop can serve many of them.
        routines: The nodes of each routine.
        memory: The layout of the program's memory.
        fixed: The place in memory of each value that "prepare" computes.
        first_fixed: The first of those places.
        tables: The number of each table that is read.
        calls: Each call of Python, by the place in memory of its arguments.
        product_cost: The work of the matrix products, in operations.
        rows: For each `recall` that is read as a part of a row, the node that reads that row.
    """

    def __init__(self, graph: Graph, routines: Mapping[str, Sequence[int]], parameters: int) -> None:
        self._graph = graph
        self._places: dict[int, int] = {}
        self.nodes = list(graph.nodes)
        self.memory = Memory(parameters)
        self.tables: dict[Table | str, int] = {}
        self.calls: dict[int, PythonCall] = {}
        self.product_cost = 0
        self.rows: dict[int, int] = {}
        self._read_in_rows([root for roots in routines.values() for root in roots])
        self.routines = {name: self._routine(roots, loads_fixed=True) for name, roots in routines.items()}
        fixed = sorted(
            {leaf for each in self.routines.values() for leaf in each.leaves if self.nodes[leaf][1]}
        )
        if fixed:
            self.routines = {"prepare": self._routine(fixed, loads_fixed=False), **self.routines}
        self.first_fixed = self.memory.reserve(len(fixed))
        self.fixed = dict(zip(fixed, range(self.first_fixed, self.memory.size), strict=True))

    def _routine(self, roots: Sequence[int], loads_fixed: bool) -> RoutineNodes:
        """If it `loads_fixed`, a node that does not vary during a run is a leaf."""
        nodes, varies = self._graph.nodes, self._graph.varies
        order: list[int] = []
        leaves: list[int] = []
        for node in self._graph.sweep(roots, varies if loads_fixed else None):
            is_computed = nodes[node][1] and (varies[node] or not loads_fixed)
            (order if is_computed else leaves).append(node)
        for node in [node for node in order if nodes[node][0] in OUTSIDE or nodes[node][0] == ROW]:
            if self.nodes[node] == nodes[node]:
                self.nodes[node] = self._linked(node)
            leaves += [arg for arg in self.nodes[node][1] if arg >= len(nodes)]
        routine = RoutineNodes(list(roots), order, leaves)
        return self._with_rows(routine) if self.rows else routine

    def _linked(self, node: int) -> Node:
        """A node that reaches outside the routine, with its table or its place in memory as arguments."""
        nodes = self._graph.nodes
        op, args, data = nodes[node]
        if op == "call":
            return op, (self._number(self._place(node)), *args), None
        if op == "pick":
            results = self._place(args[0]) + len(nodes[args[0]][1])
            return op, (args[0], self._number(results + data.result)), None
        if op == PRODUCT:
            first = self.memory.holding(data.weights) if data.numbers else nodes[args[0]][2]
            self.product_cost += data.rows * data.columns // 4  # BLAS takes about four numbers at a time.
            matrix = first, data.rows, data.columns, data.is_transposed
            return op, (self._number(self._place(node)), *args[1:]), matrix
        if op == ROW:
            results = self._place(args[0]) + nodes[args[0]][2].columns
            return "pick", (args[0], self._number(results + data)), None
        return op, (*args, self._number(self._table_word(data.table)), self._number(data.column)), data.asked

    def _place(self, node: int) -> int:
        """Where a call of Python or a matrix product has its arguments in memory. Its results follow them."""
        if node not in self._places:
            op, args, data = self._graph.nodes[node]
            if op == PRODUCT:
                self._places[node] = self.memory.reserve(data.columns + data.rows)
            else:
                self._places[node] = self.memory.reserve(len(args) + max(1, data.callback.results.size))
                self.calls[self._places[node]] = PythonCall(data, len(args))
        return self._places[node]

    def _table_word(self, table: Table | str) -> int:
        """The word of the context that holds a table's address."""
        return TABLES + self.tables.setdefault(table, len(self.tables))

    def _number(self, value: int) -> int:
        """A new node for a constant."""
        self.nodes.append(("const", (), float(value)))
        return len(self.nodes) - 1

    def _read_in_rows(self, roots: Sequence[int]) -> None:
        """Read many states at one time in the past as one row of their table, with a single search."""
        graph = self._graph
        if countOf(map(itemgetter(0), graph.nodes), "recall") < _FEWEST_IN_A_ROW:
            return
        for then, table, recalls in _recalled_rows(graph.nodes, graph.find(roots, "recall")):
            columns = range(min(recalls), max(recalls) + 1)
            place = self.memory.reserve(len(columns))
            numbers = map(self._number, (self._table_word(table), columns.start, len(columns), place))
            self.nodes.append(("recall_row", (then, *numbers), None))
            row = len(self.nodes) - 1
            for column, node in recalls.items():
                self.rows[node] = row
                self.nodes[node] = "pick", (row, self._number(place + column - columns.start)), None

    def _with_rows(self, routine: RoutineNodes) -> RoutineNodes:
        """The routine with each row computed just before the first node that picks from it."""
        pairs = ((self.rows.get(node, node), node) for node in routine.order)
        order = list(dict.fromkeys(node for pair in pairs for node in pair))
        rows = {node for node in order if node >= len(self._graph.nodes)}
        leaves = [leaf for leaf in routine.leaves if leaf not in rows]
        leaves += [arg for row in rows for arg in self.nodes[row][1][1:]]
        return RoutineNodes(routine.roots, order, leaves)


def _recalled_rows(
    nodes: Sequence[Node], recalls: Iterable[int]
) -> Iterator[tuple[int, Table | str, dict[int, int]]]:
    """For each row: the node of its time, its table, and its `recall` nodes by their columns, which rise."""
    together: dict[tuple[int, Table | str], dict[int, int]] = defaultdict(dict)
    for node in recalls:
        _, (then,), reading = nodes[node]
        if reading.asked == VALUE:
            together[then, reading.table][reading.column] = node
    for (then, table), by_column in together.items():
        columns = sorted(by_column)
        gaps = [i for i in range(1, len(columns)) if columns[i] - columns[i - 1] > _FEWEST_IN_A_ROW]
        for start, end in pairwise([0, *gaps, len(columns)]):
            if end - start >= _FEWEST_IN_A_ROW:
                yield then, table, {column: by_column[column] for column in columns[start:end]}
