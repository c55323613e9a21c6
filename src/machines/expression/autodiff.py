"""Forward-mode automatic differentiation. A derivative is more nodes of the same graph.

Several directions are followed at once, and sparsely: a node's `Row` holds its derivative along each
direction in which it changes. Jacobians, sensitivities and derivatives in time differ only in their seeds,
which are the rows of the variables.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.operations import FORMS, OPERATIONS, Form
from machines.expression.tables import SLOPE, VALUE, Index
from machines.expression.tracer import Tracer, node_of, where

# The nodes of the derivatives that are not zero, by direction. The caller chooses what names a direction.
Row: TypeAlias = dict[Any, int]
# The data of a `minimum` that only absorbs rounding errors. It counts as constant, because its kinks would
# make the sensitivities jump at every step.
NEGLIGIBLE = "negligible"
# The step of a finite difference: this share of the argument, but no less than the least step. An argument
# that is practically 0 gives no scale, and gets a step of its own.
_RELATIVE_STEP = 1e-5
_LEAST_STEP = 1e-9
_STEP_AT_ZERO = 1e-7
_PRACTICALLY_ZERO = 1e-100


def operands(graph: Graph, node: int) -> tuple[int, ...]:
    """A node's arguments. A result of a Python call counts as a function of the call's arguments."""
    op, args, _ = graph.nodes[node]
    return graph.nodes[args[0]][1] if op == "pick" else args


def with_operand(graph: Graph, node: int, args: Sequence[int]) -> int:
    """The same operation on other operands."""
    op, old_args, data = graph.nodes[node]
    if op == "pick":
        call = graph.node("call", tuple(args), graph.nodes[old_args[0]][2])
        return graph.node(op, (call,), data)
    return graph.apply(op, tuple(args), data)


def partial(graph: Graph, node: int, k: int) -> int:
    """The partial derivative of a node with respect to its k-th operand."""
    op, args, data = graph.nodes[node]
    if FORMS.get(op) is Form.PRODUCTS:
        other_factor = k + 1 if k % 2 == 0 else k - 1
        return args[other_factor]
    if op in ("table", "recall"):
        return graph.node(op, args, data._replace(asked=SLOPE)) if data.asked == VALUE else ZERO
    if op == "pick":
        return _finite_difference(graph, node, k)
    partials = OPERATIONS[op].partials
    if partials is None or data == NEGLIGIBLE:
        return ZERO
    arguments = [Tracer(graph, arg) for arg in args]
    return node_of(graph, partials(Tracer(graph, node), *arguments)[k])


def _finite_difference(graph: Graph, node: int, k: int) -> int:
    """A difference of second order. It is one-sided, because a function may refuse a negative count."""
    args = operands(graph, node)
    x = Tracer(graph, args[k])
    y = Tracer(graph, node)
    step = np.maximum(abs(x) * _RELATIVE_STEP, where(abs(x) < _PRACTICALLY_ZERO, _STEP_AT_ZERO, _LEAST_STEP))
    near, far = (
        Tracer(graph, with_operand(graph, node, (*args[:k], (x + steps * step).node, *args[k + 1 :])))
        for steps in (1, 2)
    )
    return node_of(graph, (4 * (near - y) - (far - y)) / (2 * step))


class Tangents:
    """The derivatives of a graph's nodes along some directions. Each is made once, when first asked for.

    Args:
        graph: The graph, to which the derivatives are added.
        seeds: The rows of the variables. Any node may be one, and its arguments are then ignored.
        stored: For a `recall`, the derivatives of the stored past itself, with the time of reading held.
        finite: Whether 0·∞ is taken as 0 in the chain rule, as √max(x, 0) needs. That suits sensitivities,
            which must be integrated. It does not suit a Jacobian, in which an infinite slope is the answer.
    """

    def __init__(
        self,
        graph: Graph,
        seeds: Mapping[int, Row],
        stored: Callable[[int], Row] | None = None,
        finite: bool = False,
    ) -> None:
        self._graph = graph
        self._stored = stored
        self._finite = finite
        # Only the rows that are not empty are kept.
        self._rows = dict(seeds)
        self._visited = set(seeds)
        self._is_first_use = True

    def __call__(self, node: int) -> Row:
        return self.of([node])[0]

    def of(self, roots: Iterable[int]) -> list[Row]:
        """The row of each root."""
        roots = list(roots)
        for node in self._unvisited(roots):
            if row := {direction: entry for direction, entry in self._row(node).items() if entry != ZERO}:
                self._rows[node] = row
        return [self._rows.get(root, {}) for root in roots]

    def _unvisited(self, roots: Sequence[int]) -> list[int]:
        """The nodes whose rows are still to be made, arguments first. They then count as visited."""
        visited = self._visited
        if self._is_first_use:
            needed = self._graph.reach(roots)
        else:
            needed = self._graph.reach(roots, lambda node: [arg for arg in node[1] if arg not in visited])
        self._is_first_use = False
        nodes = self._graph.nodes
        found = [node for node in needed if node not in visited and nodes[node][1]]
        visited.update(found)
        return found

    def _row(self, node: int) -> Row:
        graph = self._graph
        rows = self._rows
        op, args, data = graph.nodes[node]
        if op == "recall" and self._stored:
            return self._sum(self._stored(node), self._chain_rule(node))
        # A call has no value of its own. Its results are the `pick` nodes.
        if op == "call" or rows.keys().isdisjoint(operands(graph, node)):
            return {}
        form = FORMS.get(op)
        if form is Form.SELECTION:
            # Selecting, and not multiplying by 0, keeps a NaN on the unused side out of the result.
            yes, no = (rows.get(branch, {}) for branch in args[1:])
            return {
                key: graph.apply(op, (args[0], yes.get(key, ZERO), no.get(key, ZERO))) for key in yes | no
            }
        if form in (Form.DELAYED, Form.GATHERED):
            # These are linear operators, so they commute with differentiation.
            inner = rows.get(args[0], {})
            return {key: graph.apply(op, (entry, *args[1:]), data) for key, entry in inner.items()}
        return self._chain_rule(node)

    def _chain_rule(self, node: int) -> Row:
        """The sum, over the operands, of the partial derivative times the operand's row."""
        graph = self._graph
        factors: dict[Hashable, list[int]] = {}
        for k, operand in enumerate(operands(graph, node)):
            row = self._rows.get(operand)
            if not row or (slope := partial(graph, node, k)) == ZERO:
                continue
            for direction, change in row.items():
                pair = self._finite_factors(node, slope, change) if self._finite else (slope, change)
                factors.setdefault(direction, []).extend(pair)
        return {direction: graph.dot(pairs) for direction, pairs in factors.items()}

    def _finite_factors(self, node: int, slope: int, change: int) -> tuple[int, int]:
        """An infinite slope times no change is no change, and so is no slope times an infinite change."""
        operation = OPERATIONS.get(self._graph.nodes[node][0])
        if operation and operation.form is Form.POWER:
            return self._zero_where(slope, math.inf, otherwise=slope), change
        if operation and operation.levels_off:
            return slope, self._zero_where(slope, 0.0, otherwise=change)
        return slope, change

    def _zero_where(self, node: int, value: float, otherwise: int) -> int:
        graph = self._graph
        return graph.apply("where", (graph.apply("equal", (node, graph.const(value))), ZERO, otherwise))

    def _sum(self, a: Row, b: Row) -> Row:
        return {key: self._graph.apply("add", (a.get(key, ZERO), b.get(key, ZERO))) for key in a | b}


def derivatives(graph: Graph, roots: Sequence[int], seeds: Mapping[int, Row]) -> list[Row]:
    """The row of each root, given the rows of the variables."""
    return Tangents(graph, seeds).of(roots)


def jacobian(graph: Graph, roots: Sequence[int], variables: Sequence[int]) -> list[Row]:
    """For each root, its derivatives that are not zero, by the variable's position."""
    return derivatives(graph, roots, {variable: {j: ONE} for j, variable in enumerate(variables)})


def entries(rows: Sequence[Row]) -> tuple[Index, Index, list[int]]:
    """A sparse matrix in coordinate form: the row number, the column number and the node of each entry."""
    row_numbers = np.array([i for i, row in enumerate(rows) for _ in row], dtype=int)
    column_numbers = np.array([j for row in rows for j in row], dtype=int)
    return row_numbers, column_numbers, [entry for row in rows for entry in row.values()]
