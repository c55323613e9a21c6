"""Two ways to be rid of `past`: push it down to the states, or let the lags count as zero."""

from collections.abc import Mapping, Sequence
from typing import Any

from machines.expression.graph import MIX, NOW, OUTER, TIME, ZERO, Graph

LAGS = ("past", "integral")
# Leaves that are fixed for a run and all that continue it: the time at which it began, a state's initial
# value (by position), and the value of an expression (by node) an instant before.
ORIGIN, INITIAL, JUST_BEFORE = "origin", "initial", "just before"


def push_down(graph: Graph, roots: Sequence[int]) -> list[int]:
    """The same values, with `past` on nothing but states and inputs.

    An integral of something fixed becomes a product.
    """

    def lower(index: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        if op == "integral" and not graph.varies[args[0]]:
            return _span_times(graph, *args)
        return shift(graph, args[0], args[1]) if op == "past" else None

    new = graph.rewrite(roots, lower, LAGS)
    return [new[root] for root in roots]


def shift(graph: Graph, root: int, then: int, *outside: int) -> int:
    """An expression, whose own `past` is already pushed down, as it was at another time.

    Inside the sums over wires of a folded graph, `outside` has that time as it is seen outside each.
    """

    def move(index: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        if op == "time":
            return then
        if op in ("state", "input"):
            return graph.apply("past", (index, then))
        if op in (MIX, OUTER):
            times = (_across(graph, then, data), then, *outside) if op == MIX else outside
            (inner,) = graph.nodes[index][1]
            return graph.apply(op, (shift(graph, inner, *times),), data) if graph.varies[inner] else index
        if op not in ("past", "integral"):
            return None
        inner = graph.nodes[index][1][0]
        moved = graph.apply(op, (inner, args[1]))
        return moved if op == "past" else graph.apply("subtract", (moved, graph.apply(op, (inner, then))))

    return graph.rewrite([root], move, closed=(MIX, OUTER))[root]


def _across(graph: Graph, then: int, wires: Any) -> int:
    """A time as the sources of wires see it. t − n keeps its form, by which the lag is known to be fixed."""
    op, args, _ = graph.nodes[then]
    if op in ("add", "subtract") and graph.varies[then] == TIME:
        return graph.apply(op, tuple([_across(graph, arg, wires) for arg in args]))
    return graph.apply(OUTER, (then,), wires)


def steady(graph: Graph, roots: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
    """The values if the past had been like the present: lags vanish, and survival over a lag stays."""

    def settle(index: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        return args[0] if op == "past" else _span_times(graph, *args) if op == "integral" else None

    new = graph.rewrite(roots, settle, LAGS)
    settled = [new[root] for root in roots]
    return graph.substitute(settled, replacements) if replacements else settled


def lag_of(graph: Graph, then: int) -> int:
    return graph.apply("subtract", (NOW, then))


def _span_times(graph: Graph, value: int, then: int) -> int:
    return ZERO if value == ZERO else graph.apply("multiply", (value, lag_of(graph, then)))
