"""An event's condition as a number that crosses zero, which is what the solver can find."""

from collections.abc import Sequence

from machines.expression.graph import NOW, ONE, TIME, ZERO, Graph, Node, NodeData
from machines.expression.operations import COMPARISONS, FORMS, INEQUALITIES, JUMPS, Form
from machines.expression.tracer import Tracer, node_of

# An equality in time is made to hold for this long, relative to the time, so that root finding can see it.
_INSTANT = 1e-12
# The arithmetic with which people write "and" and "or".
_AND_OR = ("multiply", "minimum", "add", "maximum")


def crossing_of(graph: Graph, condition: int) -> tuple[int, bool]:
    """The node of that number, and whether the condition was a truth value and not already a number."""
    condition = _noticeable(graph, condition)
    return (_margin(graph, condition), True) if _is_truth(graph, condition) else (condition, False)


def _noticeable(graph: Graph, condition: int) -> int:
    """An equality holds for an instant that no step would land on, so the solver is given more to find."""
    op, args, _ = graph.nodes[condition]
    if op == "equal" and not (graph.varies[condition] == TIME and graph.find(args, *JUMPS, "table")):
        # The difference crosses zero there. That of `t % 30 == 10` would also jump across it.
        return graph.apply("subtract", args)

    def widen(node: int, op: str, args: tuple[int, ...], data: NodeData) -> int | None:
        if graph.varies[node] != TIME:
            return None
        moving, goal = (Tracer(graph, arg) for arg in sorted(args, key=lambda arg: not graph.varies[arg]))
        width = _INSTANT * (1 + abs(Tracer(graph, NOW)) + abs(goal))
        return node_of(graph, (goal <= moving) & (moving <= goal + width))

    return graph.rewrite([condition], widen, only=("equal",))[condition]


def _is_truth(graph: Graph, condition: int) -> bool:
    """Whether a condition is made only of truth values, as `(t > 5) * (u.I < 1)` is.

    Taken as a number, such a condition would rest on zero and never cross it.
    """

    def parts(node: Node) -> Sequence[int]:
        op, args, _ = node
        if FORMS.get(op) is Form.SELECTION:
            return args[1:]
        is_negation = op == "subtract" and args[0] == ONE
        return args if is_negation or op in _AND_OR else ()

    def is_plain_truth(node: int) -> bool:
        op, args, _ = graph.nodes[node]
        if op == "pick":
            return bool(graph.nodes[args[0]][2].callback.is_truth)
        return op in COMPARISONS or node in (ZERO, ONE)

    return all(parts(graph.nodes[node]) or is_plain_truth(node) for node in graph.reach([condition], parts))


def _margin(graph: Graph, truth: int) -> int:
    """A number that is above zero just when a condition holds."""
    op, args, _ = graph.nodes[truth]
    if op in INEQUALITIES:
        return graph.apply("subtract", args[::-1])
    return graph.apply("subtract", (truth, graph.const(0.5)))
