"""One initial value, or one history, from those of all the boxes that share a state."""

import math
from collections.abc import Sequence

from machines.expression.graph import Graph
from machines.model.starts import AGREEMENT


def agreed(graph: Graph, nodes: Sequence[int]) -> int | None:
    """The nodes' common value, or NaN where they differ, which a run then refuses."""
    if not nodes:
        return None
    value, *others = dict.fromkeys(nodes)
    for other in others:
        gap = graph.apply("absolute", (graph.apply("subtract", (value, other)),))
        allowed = graph.apply("multiply", (graph.const(AGREEMENT), graph.apply("absolute", (value,))))
        value = graph.apply(
            "where", (graph.apply("less_equal", (gap, allowed)), value, graph.const(math.nan))
        )
    return value
