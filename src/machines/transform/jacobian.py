"""The matrix of an implicit method's Newton iteration.

A total that every village reads would fill a large model's Jacobian. So each node z that reads many states
is an unknown of its own: with y' = f(y, z) and 0 = g(y, z) − z, the matrix of f and g − z stays sparse.
"""

from collections.abc import Sequence
from typing import Any

from machines.expression.autodiff import entries, partial, propagate
from machines.expression.graph import ONE, Graph
from machines.expression.tables import SLOPE, VALUE

# Up to this many states, the matrix is the plain Jacobian.
LARGEST_DENSE = 200
_MANY = 40


def newton_matrix(graph: Graph, rates: Sequence[int]) -> tuple[Any, Any, list[int]]:
    """Rows, columns and nodes; the totals follow the states. The past is given, but a lag may vary."""
    unknowns, totals = graph.leaves("state", len(rates)), list[int]()
    reads = {leaf: {leaf} for leaf in unknowns}

    def cut(index: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        parts = [reads[arg] for arg in graph.nodes[index][1] if arg in reads]
        if not parts:
            return None
        reads[index] = parts[0] if len(parts) == 1 else parts[0].union(*parts[1:])
        if len(reads[index]) < _MANY or op == "call":
            return None
        reads[index] = {index}
        totals.append(graph.apply(op, args, data))
        # The same value in a node of its own, at which the derivatives of its readers stop.
        unknowns.append(graph.node("multiply", (totals[-1], ONE)))
        return unknowns[-1]

    def weights(node: int, positions: list[int]) -> list[tuple[int, int]]:
        op, args, data = graph.nodes[node]
        if op == "recall" and data.asked == VALUE:
            return [(0, graph.node(op, args, data._replace(asked=SLOPE)))]
        return [(k, partial(graph, node, k)) for k in positions]

    if len(rates) > LARGEST_DENSE:
        new = graph.rewrite(rates, cut)
        rates = [new[rate] for rate in rates]
    rows = propagate(graph, [*rates, *totals], {node: {j: ONE} for j, node in enumerate(unknowns)}, weights)
    less_itself = [row | {j: graph.const(-1)} for j, row in enumerate(rows[len(rates) :], len(rates))]
    return entries([*rows[: len(rates)], *less_itself])
