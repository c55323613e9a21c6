"""Where a graph's values jump or bend, and how the solver can find those places."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from machines.expression.autodiff import jacobian
from machines.expression.graph import MIX, NOW, OUTER, STATE, TIME, ZERO, Graph
from machines.expression.operations import COMPARISONS, JUMPS, STAIRCASES
from machines.expression.tables import AHEAD, ERROR, PIECE, Reading
from machines.expression.tracer import Tracer, node_of, where
from machines.transform.findings import NodeMap, Nodes, WorkingNotes

# How a node changes between the stops.
STILL, STRAIGHT, CURVED = range(3)
_KINKS = frozenset({"minimum", "maximum", "absolute"})
SWITCHING = _KINKS | JUMPS | {"table"}
_LINEAR = _KINKS | {"add", "subtract", "negative", "infection", MIX, OUTER}
# A discontinuity comes back after each lag, one derivative smoother.
# The first few would cost a step its order.
JUMP_PROPAGATIONS, KINK_PROPAGATIONS = 4, 2
BREAKPOINTS = "the.breakpoints"
_PIECE = Reading(BREAKPOINTS, asked=PIECE)


@dataclass
class Switches:
    """`timed` switches change only with time, and are found ahead; `roots` are found along each step.

    Each maps to a node that says how often its discontinuity propagates along the lags. `kinds` says how
    each node that depends on time changes between the stops.
    """

    timed: NodeMap = field(default_factory=dict)
    roots: NodeMap = field(default_factory=dict)
    kinds: WorkingNotes[dict[int, int]] = field(default_factory=lambda: {NOW: STRAIGHT})
    # The tables read at a time that is known ahead, whichever way each `where` goes.
    timed_tables: Nodes = field(default_factory=list)
    # When timed switches will change, if those inside them stand still.
    forecasts: Nodes = field(default_factory=list)


def find_switches(graph: Graph, roots: Sequence[int], powers: Mapping[str, int]) -> Switches:
    """`powers` has the number of coefficients of each table that is given by name."""
    found, nodes, varies = Switches(), graph.nodes, graph.varies
    jump, kink = graph.const(JUMP_PROPAGATIONS), graph.const(KINK_PROPAGATIONS)
    kinds = found.kinds

    def kind(node: int) -> int:
        return kinds.get(node, CURVED if varies[node] else STILL)

    for node in [n for n in graph.reach(roots) if varies[n] & TIME or nodes[n][0] in SWITCHING]:
        op, args, data = nodes[node]
        if node == NOW or not varies[node]:
            continue
        changes = list(map(kind, args))
        moving = max(changes) if changes else STRAIGHT
        if op == "recall":
            if moving:
                switch, more = (
                    graph.node("table", args, reading) for reading in (_PIECE, Reading(BREAKPOINTS))
                )
                if moving == STRAIGHT:
                    found.timed[switch] = more
                else:
                    found.roots[node_of(graph, _alternating(Tracer(graph, switch)))] = more
            continue
        is_step = op == "table" and (powers.get(data.table) or data.table.coefs.shape[1]) == 1
        kinds[node] = _kind(op, changes, is_step)
        if op not in SWITCHING or not moving:
            continue
        jumps = is_step or op in JUMPS
        if kinds[node] < CURVED:
            found.timed[branch_of(graph, node)] = jump if jumps else kink
            if op == "table" and getattr(data.table, "outside", ERROR) == ERROR:
                found.timed_tables.append(node)
        elif op != "equal" and (jumps or not varies[node] & STATE):
            found.roots[root_function(graph, branch_of(graph, node))] = jump if jumps else kink
    return found


def forecasts_of(graph: Graph, timed: Iterable[int]) -> list[int]:
    """For each comparison, staircase or table, the time at which its line reaches the next threshold."""
    lines = {}
    for node in timed:
        op, args, _ = graph.nodes[node]
        if op in COMPARISONS:
            lines[node] = graph.apply("subtract", args)
        elif op in ("floor", "floor_divide", "table"):
            lines[node] = graph.apply("divide", args) if op == "floor_divide" else args[0]
    found = []
    for (node, line), row in zip(lines.items(), jacobian(graph, list(lines.values()), [NOW]), strict=True):
        (op, args, data), slope = graph.nodes[node], Tracer(graph, row.get(0, ZERO))
        if op == "table":
            way = Tracer(graph, graph.node(op, args, data._replace(asked=AHEAD)))
        else:
            way = (0 if op in COMPARISONS else Tracer(graph, node) + (slope > 0)) - Tracer(graph, line)
        found.append(node_of(graph, Tracer(graph, NOW) + way / slope))
    return found


def _kind(op: str, args: list[int], is_step: bool) -> int:
    most = max(args)
    if most != STRAIGHT:
        return most
    if op in ("divide", "remainder", "floor_divide") and args[1]:
        return CURVED
    if op in COMPARISONS or op in STAIRCASES or is_step:
        return STILL
    if op in ("multiply", "dot"):
        return max(map(sum, zip(args[::2], args[1::2], strict=True)))
    return STRAIGHT if op in _LINEAR or op in ("divide", "remainder", "table", "where") else CURVED


def branch_of(graph: Graph, node: int) -> int:
    """A whole number that says which branch a node is on."""
    op, args, data = graph.nodes[node]
    if op == "table":
        return graph.node(op, args, data._replace(column=0, asked=PIECE))
    if op == "remainder":
        return graph.apply("floor_divide", args)
    if op in _KINKS:
        return graph.apply("less", (*args, graph.const(0))[:2])
    return node


def root_function(graph: Graph, branch: int) -> int:
    """A number that changes sign with a branch, is never zero, and nears zero towards the switch."""
    op, args, _ = graph.nodes[branch]
    whole, terms = Tracer(graph, branch), [Tracer(graph, arg) for arg in args]
    if op in COMPARISONS:
        size = abs(terms[1] - terms[0]) + 1e-150
        return node_of(graph, where(whole, size, -size))
    if op not in STAIRCASES:
        return node_of(graph, _alternating(whole))
    part = terms[0] / (terms[1] if op == "floor_divide" else 1) - whole + (0.5 if op == "rint" else 0)
    return node_of(graph, _parity(whole) * (np.maximum(part * (1 - part), 0) + 1e-150))


def _alternating(piece: Tracer) -> Any:
    """Its sign changes at each knot of a table, and its size shows that two were passed at once."""
    return (-3.0) ** (piece % 32)


def _parity(whole: Tracer) -> Any:
    return 1 - 2 * (whole % 2)
