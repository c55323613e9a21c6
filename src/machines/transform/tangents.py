"""Forward derivatives along several directions at once, through a system whose past is already tables."""

import math
from collections.abc import Callable, Iterable, Mapping

from machines.expression.autodiff import Row, partial
from machines.expression.graph import ZERO, Graph
from machines.expression.tables import SLOPE

# An infinite slope times no change is no change, as in √max(x, 0); so is no slope times an infinite change.
_STEEP_AT_ZERO = frozenset({"sqrt", "power"})
_LEVEL_AT_INFINITY = frozenset({"exp", "tanh", "minimum", "maximum"})
# The data of a `minimum` that is only rounding. Its kinks would be jumps in the sensitivities, at every step.
NEGLIGIBLE = "negligible"


class Tangents:
    """`tangents(node)` maps each direction in which the node changes to its derivative there.

    `seeds` has those of the leaves. `stored(node)` gives those of a `recall` at a fixed time of reading.
    """

    def __init__(
        self, graph: Graph, seeds: Mapping[int, Row], stored: Callable[[int], Row] = lambda node: {}
    ) -> None:
        self._graph, self._rows, self._stored = graph, dict(seeds), stored

    def __call__(self, node: int) -> Row:
        return self.of([node])[0]

    def of(self, roots: Iterable[int]) -> list[Row]:
        roots, rows, nodes = list(roots), self._rows, self._graph.nodes
        needed, frontier = set[int](), set(roots) - rows.keys()
        while frontier:
            needed |= frontier
            frontier = {arg for node in frontier for arg in nodes[node][1] if arg not in rows} - needed
        for node in sorted(needed):
            rows[node] = {key: entry for key, entry in self._row(node).items() if entry != ZERO}
        return [rows[root] for root in roots]

    def _row(self, node: int) -> Row:
        graph, rows = self._graph, self._rows
        op, args, data = graph.nodes[node]
        if op == "minimum" and data == NEGLIGIBLE:
            return {}
        if op == "where":
            # Selecting, not multiplying by 0, keeps a NaN on the unused side out of the result.
            yes, no = rows[args[1]], rows[args[2]]
            return {
                key: graph.apply(op, (args[0], yes.get(key, ZERO), no.get(key, ZERO))) for key in yes | no
            }
        if op == "recall":
            slope, row = graph.node(op, args, data._replace(asked=SLOPE)), self._stored(node)
            moved = {key: graph.apply("multiply", (slope, entry)) for key, entry in rows[args[0]].items()}
            return {
                key: graph.apply("add", (row.get(key, ZERO), moved.get(key, ZERO))) for key in row | moved
            }
        pairs: dict[int, list[int]] = {}
        for k, arg in enumerate(args):
            weight = partial(graph, node, k) if rows[arg] else ZERO
            if weight == ZERO:
                continue
            for key, entry in rows[arg].items():
                pairs.setdefault(key, []).extend(self._factors(op, weight, entry))
        return {key: graph.dot(products) for key, products in pairs.items()}

    def _factors(self, op: str, weight: int, entry: int) -> tuple[int, int]:
        if op in _STEEP_AT_ZERO:
            return self._zero_where(weight, math.inf, weight), entry
        if op in _LEVEL_AT_INFINITY:
            return weight, self._zero_where(weight, 0.0, entry)
        return weight, entry

    def _zero_where(self, node: int, value: float, otherwise: int) -> int:
        graph = self._graph
        return graph.apply("where", (graph.apply("equal", (node, graph.const(value))), ZERO, otherwise))
