"""Rewriting expressions that read the past.

A run needs `past` only of states, so `push_down` turns past(a·b) into past(a)·past(b), and so on. A steady
state needs no `past` at all, so `steady` removes it.
"""

from collections.abc import Mapping, Sequence

from machines.expression.graph import MIX, NOW, OUTER, TIME, ZERO, Graph, NodeData
from machines.expression.operations import FORMS, Form

LAGS = ("past", "integral")
# Leaves that are fixed for a run and for all those that continue it.
ORIGIN = "origin"  # The time at which it began.
INITIAL = "initial"  # The initial value of the state whose position is the data.
JUST_BEFORE = "just before"  # The value, an instant before, of the node that is the data.


def push_down(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The same values, with `past` on nothing but states and inputs.

    An integral of something fixed becomes a product.
    """

    def lower(index: int, op: str, args: tuple[int, ...], data: NodeData) -> int | None:
        if op == "integral" and not graph.varies[args[0]]:
            return _span_times(graph, *args)
        return shift(graph, args[0], args[1]) if op == "past" else None

    new = graph.rewrite(roots, lower, LAGS)
    return [new[root] for root in roots]


def shift(graph: Graph, root: int, then: int, *outside: int) -> int:
    """An expression, whose own `past` is already pushed down, as it was at another time.

    In a folded graph, each box may have its own time. Inside a `mix`, `then` is therefore carried across
    the wires, and `outside` keeps it as it was before each `mix` that has been entered, innermost first.
    """

    def move(index: int, op: str, args: tuple[int, ...], data: NodeData) -> int | None:
        if op == "time":
            return then
        if op in ("state", "input"):
            return graph.apply("past", (index, then))
        if op in (MIX, OUTER):
            times = (_across(graph, then, data), then, *outside) if op == MIX else outside
            (inner,) = graph.nodes[index][1]
            return graph.apply(op, (shift(graph, inner, *times),), data) if graph.varies[inner] else index
        if op not in LAGS:
            return None
        # The argument stays as it is, and only the times move. An integral now also ends earlier.
        inner = graph.nodes[index][1][0]
        moved = graph.apply(op, (inner, args[1]))
        return moved if op == "past" else graph.apply("subtract", (moved, graph.apply(op, (inner, then))))

    return graph.rewrite([root], move, closed=(MIX, OUTER))[root]


def _across(graph: Graph, then: int, wires: NodeData) -> int:
    """A time as the sources of wires see it. t − n keeps its form, by which the lag is known to be fixed."""
    op, args, _ = graph.nodes[then]
    if FORMS.get(op) is Form.SUM and graph.varies[then] == TIME:
        return graph.apply(op, tuple([_across(graph, arg, wires) for arg in args]))
    return graph.apply(OUTER, (then,), wires)


def steady(graph: Graph, roots: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
    """The values if the past had been like the present: lags vanish, and survival over a lag stays."""

    def settle(index: int, op: str, args: tuple[int, ...], data: NodeData) -> int | None:
        return args[0] if op == "past" else _span_times(graph, *args)

    new = graph.rewrite(roots, settle, LAGS)
    settled = [new[root] for root in roots]
    return graph.substitute(settled, replacements) if replacements else settled


def lag_of(graph: Graph, then: int) -> int:
    """How long ago a time is."""
    return graph.apply("subtract", (NOW, then))


def _span_times(graph: Graph, value: int, then: int) -> int:
    """The integral of a constant value from a time until now."""
    return ZERO if value == ZERO else graph.apply("multiply", (value, lag_of(graph, then)))
