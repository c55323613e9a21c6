"""Expressions, held as one list of nodes in which equal subexpressions are shared.

A node is known by its index in the list. Its arguments always come before it, so every pass over a graph is
a loop and never a recursion. Unlike SymPy, a graph keeps the order of a user's arithmetic, and it builds a
million nodes in about a second. `operations` lists the kinds of node.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import compress
from operator import add, mul, sub, truediv
from typing import Any, TypeAlias

import numpy as np

from machines.expression.operations import OPERATIONS

# What a node holds besides its arguments. Its type depends on the operation: a constant has its value, a
# state, input or parameter has its position, a table has a `Reading`, and most nodes have None.
NodeData: TypeAlias = Any
# The name of the operation, the indices of the arguments, and the data.
Node: TypeAlias = tuple[str, tuple[int, ...], NodeData]
# For `Graph.rewrite`: from a node's index, operation, new arguments and data, the node to put in its place.
Rule: TypeAlias = Callable[[int, str, tuple[int, ...], NodeData], int | None]

# Flags for what a node can change with. A node with none of them is fixed for a whole run.
TIME, STATE, INPUT = 1, 2, 4
_OWN_FLAGS = {"time": TIME, "state": STATE, "input": INPUT, "integral": TIME, "recall": STATE}
# The first three nodes of every graph: the constants 0 and 1, and the time.
ZERO, ONE, NOW = 0, 1, 2
# The most arguments that one `dot` has.
LONGEST_DOT = 16
# With more roots than this, one pass over the whole graph is quicker than a search from the roots.
_MANY_ROOTS = 100
_ARITHMETIC = {"add": add, "subtract": sub, "multiply": mul, "divide": truediv}
# The operations whose nodes stand for arrays: see `machines.replicas.copies` and `matrices`.
MIX, OUTER, PRODUCT, ROW = "mix", "outer", "product", "row"


class Untraceable(TypeError):
    """A function asked a tracer for something that only a plain number has."""


class Graph:
    """A growing list of nodes. Asking twice for the same expression gives the same index.

    Attributes:
        nodes: The operation, the arguments and the data of each node.
        varies: For each node, the flags `TIME`, `STATE` and `INPUT` of what it can change with.
        constants: The value of each node that is a constant.
        is_eager: Whether a comparison of tracers is answered at once with True or False. Only a graph
            that explores a function's branches can do that.
        has_matrices: None, unless large matrices are to be kept whole. Then, whether any has been met.
    """

    is_eager = False
    has_matrices: bool | None = None
    _last_reach: tuple[set[int], list[int]] = (set(), [])

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.varies: list[int] = []
        self.constants: dict[int, float] = {}
        self._ids: dict[Node, int] = {}
        self.const(0.0)
        self.const(1.0)
        self.node("time")

    def copy(self) -> Graph:
        """A plain graph with the same nodes at the same indices, to which others can be added."""
        twin = Graph.__new__(Graph)
        twin.nodes = self.nodes.copy()
        twin.varies = self.varies.copy()
        twin.constants = self.constants.copy()
        twin._ids = self._ids.copy()
        return twin

    def node(self, op: str, args: tuple[int, ...] = (), data: NodeData = None) -> int:
        """The node as given, with no simplification."""
        key = (op, args, data)
        count = len(self.nodes)
        index = self._ids.setdefault(key, count)
        if index == count:
            varies = self.varies
            flags = _OWN_FLAGS.get(op, 0)
            for arg in args:
                flags |= varies[arg]
            self.nodes.append(key)
            varies.append(flags)
        return index

    def const(self, value: float) -> int:
        """The node of a number."""
        # No NaN equals another, so all are replaced by one object, which a dict finds by its identity.
        value = float(value) if value == value else math.nan
        index = self.node("const", (), value)
        self.constants.setdefault(index, value)
        return index

    def leaves(self, op: str, count: int, first: int = 0) -> list[int]:
        """The nodes of `count` states, inputs or parameters, from the position `first` on."""
        keys = [(op, (), i) for i in range(first, first + count)]
        start = len(self.nodes)
        if not self._ids.keys().isdisjoint(keys):
            return [self.node(*key) for key in keys]
        found = list(range(start, start + count))
        self._ids.update(zip(keys, found, strict=True))
        self.nodes += keys
        self.varies.extend([_OWN_FLAGS.get(op, 0)] * count)
        return found

    def apply(self, op: str, args: tuple[int, ...], data: NodeData = None) -> int:
        """The node, simplified: constants are computed, and x + 0, x·1 and the like become x."""
        constants = self.constants
        if op in _ARITHMETIC:
            # A shortcut for most of a large model's nodes, in which nothing can be simplified.
            a, b = args
            if a > NOW and b > NOW and a != b and (a not in constants or b not in constants):
                return self.node(op, args, data)
        elif op == "dot":
            return self.dot(args)
        if op in _IDENTITIES and (simpler := _IDENTITIES[op](self, *args)) is not None:
            return simpler
        # A constant force of infection must keep its mark.
        foldable = op in OPERATIONS and (op != "infection" or args[0] == ZERO)
        if foldable and args[0] in constants and all(arg in constants for arg in args):
            with np.errstate(all="ignore"):
                return self.const(OPERATIONS[op].value(*(constants[arg] for arg in args)))
        return self.node(op, args, data)

    def dot(self, pairs: Sequence[int]) -> int:
        """The sum of `pairs[0] * pairs[1]`, `pairs[2] * pairs[3]` and so on."""
        if ZERO in pairs:
            pairs = [
                arg for pair in zip(pairs[::2], pairs[1::2], strict=True) if ZERO not in pair for arg in pair
            ]
        if len(pairs) <= 2:
            return self.apply("multiply", tuple(pairs)) if pairs else ZERO
        if len(pairs) > LONGEST_DOT:
            # Long sums become trees of short ones, which can share a kernel.
            parts = [self.dot(pairs[i : i + LONGEST_DOT]) for i in range(0, len(pairs), LONGEST_DOT)]
            return self.dot([arg for part in parts for arg in (ONE, part)])
        if pairs[-1] in self.constants and all(arg in self.constants for arg in pairs):
            return self.const(OPERATIONS["dot"].value(*(self.constants[arg] for arg in pairs)))
        return self.node("dot", tuple(pairs))

    def reach(self, roots: Iterable[int], follow: Callable[[Node], Iterable[int]] | None = None) -> list[int]:
        """The nodes that the roots need, arguments first. `follow` may name fewer arguments of a node."""
        nodes = self.nodes
        seen = set(roots)
        if follow is None and len(seen) > _MANY_ROOTS:
            # One pass after another asks for the same roots, and what a node needs never changes.
            if (last := self._last_reach)[0] != seen:
                last = self._last_reach = seen, self.sweep(seen)
            return last[1].copy()
        frontier = seen
        while frontier:
            frontier = {arg for i in frontier for arg in (follow(nodes[i]) if follow else nodes[i][1])} - seen
            seen |= frontier
        return sorted(seen)

    def sweep(self, roots: Iterable[int], opened: Sequence[int] | None = None) -> list[int]:
        """The same as `reach`, in one backward pass over the whole graph.

        If `opened` is given, the arguments of a node are followed only where its entry is not 0.
        """
        nodes = self.nodes
        needed = bytearray(len(nodes))
        for root in roots:
            needed[root] = 1
        # The marks are read one by one, on the way down, so those just made are seen.
        for i in compress(range(len(needed) - 1, -1, -1), reversed(needed)):
            if opened is None or opened[i]:
                for arg in nodes[i][1]:
                    needed[arg] = 1
        found: list[int] = np.flatnonzero(np.frombuffer(needed, dtype=bool)).tolist()
        return found

    def find(self, roots: Iterable[int], *ops: str) -> list[int]:
        """The nodes of these operations that the roots need."""
        return [index for index in self.reach(roots) if self.nodes[index][0] in ops]

    def dependents(self, roots: Iterable[int], sources: Iterable[int]) -> set[int]:
        """The sources, and those nodes that the roots need which read one of them, however indirectly."""
        found = set(sources)
        for node in self.reach(roots) if found else ():
            if not found.isdisjoint(self.nodes[node][1]):
                found.add(node)
        return found

    def exponent(self, power: int) -> float | None:
        """The exponent of a node of the form `POWER`, or None if it is not a constant."""
        op, args, _ = self.nodes[power]
        return 0.5 if op == "sqrt" else self.constants.get(args[1])

    def rewrite(
        self,
        roots: Iterable[int],
        rule: Rule,
        only: Container[str] | None = None,
        closed: Container[str] = (),
    ) -> dict[int, int]:
        """Rebuild the roots from the leaves up, and return the new index of every node that they need.

        Args:
            roots: The nodes to rebuild. The old nodes stay in the graph.
            rule: It is shown each node with its arguments already rebuilt. It returns the node to put in
                its place, or None to keep the operation.
            only: If given, the rule is shown only these operations.
            closed: Operations whose arguments are left as they are. The rule must answer for them.
        """
        order = self.reach(roots, (lambda node: () if node[0] in closed else node[1]) if closed else None)
        nodes = self.nodes
        changed: set[int] = set()
        new = dict(zip(order, order, strict=True))
        renamed = new.__getitem__
        for index in order:
            op, old, data = nodes[index]
            args = old if changed.isdisjoint(old) or op in closed else tuple(map(renamed, old))
            result = rule(index, op, args, data) if only is None or op in only else None
            if result is None and args is not old:
                result = self.apply(op, args, data)
            if result is not None and result != index:
                new[index] = result
                changed.add(index)
        return new

    def substitute(self, roots: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        """The roots, rebuilt with some nodes replaced by others."""
        new = self.rewrite(roots, lambda index, *_: replacements.get(index))
        return [new[root] for root in roots]

    def inline(self, source: Graph, order: Iterable[int], new: dict[int, int]) -> None:
        """Copy the nodes in `order` from another graph into this one.

        `new` maps indices there to indices here. What it already holds is substituted, and the rest is added.
        """
        nodes = source.nodes
        renamed = new.__getitem__
        for index in order:
            if index in new:
                continue
            op, args, data = nodes[index]
            if args:
                new[index] = self.apply(op, tuple(map(renamed, args)), data)
            else:
                new[index] = self.const(data) if op == "const" else self.node(op, args, data)

    def evaluate(
        self,
        roots: Sequence[int],
        special: Callable[[Node, Mapping[int, Any]], Any],
        order: Iterable[int] = (),
    ) -> list[float]:
        """The roots' values, in plain Python. `special` gives those of nodes that are not arithmetic."""
        nodes = self.nodes
        # Most values are numbers, but that of a call or of a matrix product is an array.
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for index in order or self.reach(roots):
                op, args, data = node = nodes[index]
                # Python's own arithmetic is quicker than NumPy's, but it would raise on dividing by 0.
                if op in _ARITHMETIC and (b := values[args[1]]):
                    values[index] = _ARITHMETIC[op](values[args[0]], b)
                elif op in OPERATIONS:
                    values[index] = float(OPERATIONS[op].value(*[values[arg] for arg in args]))
                elif op == ROW:
                    values[index] = float(values[args[0]][data])
                else:
                    values[index] = data if op == "const" else special(node, values)
        return [values[root] for root in roots]

    def decide(self, condition: int) -> bool:
        """Answer `if condition:` for a tracer. Only a graph that explores a function's branches can."""
        raise Untraceable("it needs a plain number")

    def plain(self, node: int, use: str) -> float:
        """Answer a request for a tracer's plain value. `use` is "float", "int" or "hash"."""
        raise Untraceable("it needs a plain number")


# The simplifications of `Graph.apply`. Each returns the simpler node, or None if there is none.


def _subtract(graph: Graph, a: int, b: int) -> int | None:
    if b == ZERO:
        return a
    if a == b:
        return ZERO
    # t − (t − n) is n exactly: this is how a lag is found to be constant.
    op, args, _ = graph.nodes[b]
    if a == NOW and op in ("subtract", "add") and not graph.varies[args[1]] and graph.varies[b] == TIME:
        lag = graph.apply("subtract", (NOW, args[0]))
        if not graph.varies[lag]:
            return graph.apply("add" if op == "subtract" else "subtract", (lag, args[1]))
    return graph.apply("negative", (b,)) if a == ZERO else None


def _add(graph: Graph, a: int, b: int) -> int | None:
    # n + t is written t + n, the form that `_subtract` knows.
    if b == NOW and not graph.varies[a]:
        return graph.node("add", (b, a)) if a != ZERO else b
    return a if b == ZERO else b if a == ZERO else None


def _multiply(graph: Graph, a: int, b: int) -> int | None:
    if ZERO in (a, b):
        return ZERO
    return a if b == ONE else b if a == ONE else None


def _power(graph: Graph, base: int, exponent: int) -> int | None:
    power = graph.constants.get(exponent)
    if power in (2, 3, 4):
        half = graph.apply("power", (base, graph.const(power // 2)))
        square = graph.apply("multiply", (half, half))
        return graph.apply("multiply", (square, base)) if power == 3 else square
    return ONE if power == 0 else base if power == 1 else None


def _where(graph: Graph, condition: int, yes: int, no: int) -> int | None:
    if condition in graph.constants:
        return yes if graph.constants[condition] else no
    return yes if yes == no else None


_IDENTITIES: dict[str, Callable[..., int | None]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "divide": lambda _, a, b: a if b == ONE or (a == ZERO and b != ZERO) else None,
    "power": _power,
    "where": _where,
    "past": lambda graph, e, s: e if s == NOW or e in graph.constants else None,
    MIX: lambda _, a: ZERO if a == ZERO else None,
    OUTER: lambda graph, a: a if a == NOW or a in graph.constants else None,
    "integral": lambda _, e, s: ZERO if s == NOW or e == ZERO else None,
}
