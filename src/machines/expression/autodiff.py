"""Derivatives of a graph, as more nodes of the same graph."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from machines.expression.graph import MIX, ONE, OUTER, ZERO, Graph
from machines.expression.operations import OPERATIONS
from machines.expression.tables import SLOPE, VALUE
from machines.expression.tracer import Tracer, node_of, where

Row: TypeAlias = dict[Any, int]
Weights: TypeAlias = Callable[[int, list[int]], Iterable[tuple[int, int]]]


def operands(graph: Graph, node: int) -> tuple[int, ...]:
    """A node's arguments. A result of a Python call counts as a function of the call's arguments."""
    op, args, _ = graph.nodes[node]
    return graph.nodes[args[0]][1] if op == "pick" else args


def with_operand(graph: Graph, node: int, args: Sequence[int]) -> int:
    """The same operation on other operands."""
    op, old, data = graph.nodes[node]
    if op == "pick":
        return graph.node(op, (graph.node("call", tuple(args), graph.nodes[old[0]][2]),), data)
    return graph.apply(op, tuple(args), data)


def partial(graph: Graph, node: int, k: int) -> int:
    """The derivative of a node by its k-th operand."""
    op, _, data = graph.nodes[node]
    args = operands(graph, node)
    if op == "dot":
        return args[k ^ 1]
    if op == "recall":
        return ZERO
    if op == "table":
        return graph.node(op, args, data._replace(asked=SLOPE)) if data.asked == VALUE else ZERO
    y, terms = Tracer(graph, node), [Tracer(graph, arg) for arg in args]
    if op == "pick":
        # A one-sided difference of second order, because a function may refuse a negative count.
        step = np.maximum(abs(terms[k]) * 1e-5, where(abs(terms[k]) < 1e-100, 1e-7, 1e-9))
        near, far = (
            Tracer(graph, with_operand(graph, node, (*args[:k], (terms[k] + n * step).node, *args[k + 1 :])))
            for n in (1, 2)
        )
        return node_of(graph, (4 * (near - y) - (far - y)) / (2 * step))
    partials = OPERATIONS[op].partials
    return ZERO if partials is None else node_of(graph, partials(y, *terms)[k])


def propagate(graph: Graph, roots: Sequence[int], seeds: Mapping[int, Row], weights: Weights) -> list[Row]:
    """Carry sparse rows from the seeds to the roots: a node's row is a weighted sum of its operands' rows.

    `weights(node, positions)` gives `(position, weight)` for the operands that have a row.
    """
    rows: dict[int, Row] = dict(seeds)
    nodes = graph.nodes
    for node in graph.reach(roots):
        op, args, data = nodes[node]
        if not args or node in seeds or op == "call":
            continue
        args = operands(graph, node)
        positions = [k for k, arg in enumerate(args) if arg in rows]
        if not positions:
            continue
        if op == "where":
            # Selecting, not multiplying by 0, keeps a NaN on the unused side out of the result.
            yes, no = rows.get(args[1], {}), rows.get(args[2], {})
            row = {key: graph.apply(op, (args[0], yes.get(key, ZERO), no.get(key, ZERO))) for key in yes | no}
        elif op in ("past", "integral"):
            row = {key: graph.apply(op, (entry, args[1])) for key, entry in rows.get(args[0], {}).items()}
        elif op in (MIX, OUTER):
            row = {key: graph.apply(op, (entry,), data) for key, entry in rows[args[0]].items()}
        else:
            pairs: dict[Hashable, list[int]] = {}
            for k, weight in weights(node, positions):
                for key, entry in rows[args[k]].items():
                    pairs.setdefault(key, []).extend((weight, entry))
            row = {key: graph.dot(products) for key, products in pairs.items()}
        if row := {key: entry for key, entry in row.items() if entry != ZERO}:
            rows[node] = row
    return [rows.get(root, {}) for root in roots]


def derivatives(graph: Graph, roots: Sequence[int], seeds: Mapping[int, Row]) -> list[Row]:
    return propagate(graph, roots, seeds, lambda node, ks: [(k, partial(graph, node, k)) for k in ks])


def jacobian(graph: Graph, roots: Sequence[int], variables: Sequence[int]) -> list[Row]:
    """For each root, its derivatives that are not zero, by the variable's position."""
    return derivatives(graph, roots, {variable: {j: ONE} for j, variable in enumerate(variables)})


def entries(rows: Sequence[Row]) -> tuple[Any, Any, list[int]]:
    """Sparse rows as row numbers, column numbers and nodes."""
    where_, columns = [i for i, row in enumerate(rows) for _ in row], [j for row in rows for j in row]
    return (
        np.array(where_, dtype=int),
        np.array(columns, dtype=int),
        [e for row in rows for e in row.values()],
    )
