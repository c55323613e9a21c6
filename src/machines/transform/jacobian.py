"""The matrix of an implicit method's Newton iteration.

A total that every village reads would fill a large model's Jacobian. So each node z that reads many states
becomes an unknown of its own. With y' = f(y, z) and 0 = g(y, z) − z, the Jacobian of f and g − z with
respect to y and z stays sparse.
"""

from collections.abc import Sequence

from machines.expression.autodiff import entries, jacobian
from machines.expression.graph import ONE, Graph, NodeData
from machines.expression.tables import Index

# Up to this many states, the matrix is the plain Jacobian.
LARGEST_DENSE = 200
# A node that reads at least this many unknowns becomes one itself.
_MANY_UNKNOWNS = 40


def newton_matrix(graph: Graph, rates: Sequence[int]) -> tuple[Index, Index, list[int]]:
    """The row, the column and the node of each entry. The totals are numbered after the states.

    The stored past counts as given, but the time at which it is read may depend on the states.
    """
    unknowns = graph.leaves("state", len(rates))
    totals: list[int] = []
    unknowns_read = {leaf: {leaf} for leaf in unknowns}

    def cut_at_totals(node: int, op: str, args: tuple[int, ...], data: NodeData) -> int | None:
        parts = [unknowns_read[arg] for arg in graph.nodes[node][1] if arg in unknowns_read]
        if not parts:
            return None
        unknowns_read[node] = parts[0] if len(parts) == 1 else parts[0].union(*parts[1:])
        if len(unknowns_read[node]) < _MANY_UNKNOWNS or op == "call":
            return None
        unknowns_read[node] = {node}
        totals.append(graph.apply(op, args, data))
        # The same value in a node of its own, at which the derivatives of its readers stop.
        unknowns.append(graph.node("multiply", (totals[-1], ONE)))
        return unknowns[-1]

    if len(rates) > LARGEST_DENSE:
        new = graph.rewrite(rates, cut_at_totals)
        rates = [new[rate] for rate in rates]
    rows = jacobian(graph, [*rates, *totals], unknowns)
    for j in range(len(rates), len(rows)):
        rows[j] = rows[j] | {j: graph.const(-1)}
    return entries(rows)
