"""Where an expression jumps or turns a corner as time passes."""

from collections.abc import Iterable

from machines.expression.graph import TIME, Graph
from machines.expression.operations import COMPARISONS, STAIRCASES
from machines.expression.tables import PIECE, REPEAT
from machines.expression.tracer import Tracer, node_of


def branches_in_time(graph: Graph, nodes: Iterable[int]) -> list[int]:
    """Whole numbers, which depend on time alone, and change wherever one of these nodes switches."""
    found = []
    for node in [node for node in nodes if graph.varies[node] == TIME]:
        op, args, data = graph.nodes[node]
        if op in COMPARISONS or op in STAIRCASES:
            found.append(node)
        elif op == "remainder":
            found.append(graph.apply("floor_divide", args))
        elif op == "table":
            found.append(graph.node(op, args, data._replace(asked=PIECE)))
            if data.table.outside == REPEAT:
                first, last = map(float, data.table.knots[[0, -1]])
                found.append(node_of(graph, (Tracer(graph, args[0]) - first) // (last - first)))
    return list(dict.fromkeys(found))
