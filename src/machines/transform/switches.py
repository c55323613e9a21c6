"""Switches: the places where a model's rates jump or have a kink, and how the solver can find them.

There are two kinds. A timed switch lies on a straight line in time, as `t % 365 < 30` and the knots of a
table of time do, so it can be found ahead of the steps (`solvers/stops.py`). Any other lies on a curve in
time or on the states. It gets a root function, which is followed along each step (`solvers/roots.py`).
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from machines.expression.autodiff import jacobian
from machines.expression.graph import NOW, STATE, TIME, ZERO, Graph, Node
from machines.expression.operations import COMPARISONS, JUMPS, STAIRCASES, Form, operations_of
from machines.expression.tables import AHEAD, DISTANCE, ERROR, PIECE, Reading
from machines.expression.tracer import Tracer, maximum, node_of, where
from machines.transform.findings import NodeMap, Nodes, WorkingNotes

# How a node changes with time between two stops: not at all, along a straight line, or in any other way.
STILL, STRAIGHT, CURVED = range(3)
_KINKS = operations_of(Form.EXTREME, Form.MAGNITUDE)
SWITCHING = _KINKS | JUMPS | {"table"}
# Between stops, these operations make a straight line of straight lines.
_KEEP_STRAIGHT = _KINKS | operations_of(Form.SUM, Form.LINEAR, Form.GATHERED, Form.SELECTION) | {"table"}
_PRODUCTS = operations_of(Form.PRODUCTS)
_DIVISIONS = frozenset({"divide", "remainder", "floor_divide"})

# A discontinuity comes back after each lag, one derivative smoother. So many of those returns would cost a
# step its order, and are therefore stops.
JUMP_PROPAGATIONS = 4
KINK_PROPAGATIONS = 2
# The name of the run's table of discontinuities.
BREAKPOINTS = "the.breakpoints"
# Each crossing of a kink ends a step for all the states, so a model with one in each village goes without.
MOST_STATE_KINKS = 200
# Added to a root function's size, so that it is never zero.
_TINY = 1e-150
# A table's root function has another size in each of so many pieces in a row. On the states the sizes must
# differ less, since the solver compares the noise in one piece with the values in the next.
_SIZES = 32
_SIZES_ON_STATES = 6


@dataclass
class Switches:
    """The switches of a system. Each maps to a node that says how often its discontinuity propagates.

    Attributes:
        timed: Whole numbers that change at the timed switches.
        roots: The root functions of all other jumps, and of kinks on curves in time.
        kinds: `STILL`, `STRAIGHT` or `CURVED` for each node that depends on time.
        timed_tables: The readings of tables whose range of times can be checked before the run.
        forecasts: The times at which timed switches will change, if those inside them stand still.
        state_kinks: The root functions of kinks on the states, unless there are too many.
    """

    timed: NodeMap = field(default_factory=dict)
    roots: NodeMap = field(default_factory=dict)
    kinds: WorkingNotes[dict[int, int]] = field(default_factory=lambda: {NOW: STRAIGHT})
    timed_tables: Nodes = field(default_factory=list)
    forecasts: Nodes = field(default_factory=list)
    state_kinks: NodeMap = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Unfolding a model with many copies of a box multiplies them.
        if len(self.state_kinks) > MOST_STATE_KINKS:
            self.state_kinks = {}


def find_switches(graph: Graph, roots: Sequence[int], powers: Mapping[str, int]) -> Switches:
    """The switches that these nodes need, but for kinks on the states.

    `powers` has the number of coefficients in a piece of each table that is given by name.
    """
    found, nodes, varies = Switches(), graph.nodes, graph.varies
    for node in [n for n in graph.reach(roots) if varies[n] & TIME or nodes[n][0] in SWITCHING]:
        op, args, _ = nodes[node]
        if node == NOW or not varies[node]:
            continue
        kinds = [found.kinds.get(arg, CURVED if varies[arg] else STILL) for arg in args]
        most_varied = max(kinds, default=STRAIGHT)
        if op == "recall":
            _add_lag(found, graph, args, most_varied)
            continue
        is_step_table = _is_step_table(nodes[node], powers)
        found.kinds[node] = _kind(op, kinds, is_step_table)
        if op in SWITCHING and most_varied != STILL:
            _add_switch(found, graph, node, is_jump=is_step_table or op in JUMPS)
    return found


def _add_lag(found: Switches, graph: Graph, args: tuple[int, ...], kind: int) -> None:
    """A reading of the past switches when the time that it reads passes a discontinuity."""
    if kind == STILL:
        return
    piece = graph.node("table", args, Reading(BREAKPOINTS, asked=PIECE))
    propagations = graph.node("table", args, Reading(BREAKPOINTS))
    if kind == STRAIGHT:
        found.timed[piece] = propagations
    else:
        found.roots[root_function(graph, piece)] = propagations


def _add_switch(found: Switches, graph: Graph, node: int, is_jump: bool) -> None:
    op, _, data = graph.nodes[node]
    propagations = graph.const(JUMP_PROPAGATIONS if is_jump else KINK_PROPAGATIONS)
    if found.kinds[node] != CURVED:
        found.timed[branch_of(graph, node)] = propagations
        if op == "table" and getattr(data.table, "outside", ERROR) == ERROR:
            found.timed_tables.append(node)
    elif op != "equal" and (is_jump or not graph.varies[node] & STATE):
        found.roots[_searchable_root(graph, node)] = propagations


def find_state_kinks(graph: Graph, rates: Sequence[int], own: int) -> dict[int, int]:
    """The root functions of each `min`, `max`, `abs` and table that reads the first `own` states.

    The error control copes with one kink, but two within a step can hide a pulse from it. Kinks on later
    states are left out: the passes put them there, to guard against rounding. So are those that cannot be
    crossed within a step, because their states change only by events or stochastic jumps.
    """
    nodes = graph.nodes
    order = graph.reach(rates)
    kinks = [
        n for n in order if graph.varies[n] & STATE and (nodes[n][0] in _KINKS or nodes[n][0] == "table")
    ]
    if not kinks:
        return {}
    states = {node: nodes[node][2] for node in order if nodes[node][0] == "state"}
    moving = [NOW, *(node for node, i in states.items() if i < own and rates[i] != ZERO)]
    added = [node for node, i in states.items() if i >= own]
    followed = set(graph.dependents(kinks, moving)).difference(graph.dependents(kinks, added))
    branches = {branch_of(graph, node): node for node in kinks if node in followed}
    if len(branches) > MOST_STATE_KINKS:
        return {}
    return {_searchable_root(graph, node): graph.const(KINK_PROPAGATIONS) for node in branches.values()}


def _is_step_table(node: Node, powers: Mapping[str, int]) -> bool:
    op, _, data = node
    return op == "table" and (powers.get(data.table) or data.table.coefs.shape[1]) == 1


def _kind(op: str, args: list[int], is_step_table: bool) -> int:
    """How a node changes between the stops, from how its arguments do."""
    if max(args) != STRAIGHT:
        return max(args)
    if op in _DIVISIONS and args[1] != STILL:
        return CURVED
    if op in COMPARISONS or op in STAIRCASES or is_step_table:
        return STILL
    if op in _PRODUCTS:
        # The kinds count like the degrees of polynomials.
        return max(left + right for left, right in zip(args[::2], args[1::2], strict=True))
    return STRAIGHT if op in _KEEP_STRAIGHT or op in _DIVISIONS else CURVED


def forecasts_of(graph: Graph, timed: Iterable[int]) -> list[int]:
    """For each comparison, staircase or table, the time at which its line reaches the next threshold."""
    lines = {}
    for node in timed:
        op, args, _ = graph.nodes[node]
        if op in COMPARISONS:
            lines[node] = graph.apply("subtract", args)
        elif op == "floor_divide":
            lines[node] = graph.apply("divide", args)
        elif op in ("floor", "table"):
            lines[node] = args[0]
    slopes = jacobian(graph, list(lines.values()), [NOW])
    forecasts = []
    for (node, line), by_time in zip(lines.items(), slopes, strict=True):
        op, args, data = graph.nodes[node]
        slope = Tracer(graph, by_time.get(0, ZERO))
        if op == "table":
            distance = Tracer(graph, graph.node(op, args, data._replace(asked=AHEAD)))
        else:
            threshold = 0 if op in COMPARISONS else Tracer(graph, node) + (slope > 0)
            distance = threshold - Tracer(graph, line)
        forecasts.append(node_of(graph, Tracer(graph, NOW) + distance / slope))
    return forecasts


def branch_of(graph: Graph, node: int) -> int:
    """A whole number that says which branch a switching node is on."""
    op, args, data = graph.nodes[node]
    if op == "table":
        return graph.node(op, args, data._replace(column=0, asked=PIECE))
    if op == "remainder":
        return graph.apply("floor_divide", args)
    if op in _KINKS:
        return graph.apply("less", (*args, graph.const(0))[:2])
    return node


def root_function(graph: Graph, branch: int, sizes: int = _SIZES) -> int:
    """A number that changes sign whenever a branch changes, and is never zero.

    For a comparison or a staircase, it nears zero towards the switch. For a table, its size goes through a
    cycle of so many `sizes`.
    """
    op, args, _ = graph.nodes[branch]
    whole = Tracer(graph, branch)
    terms = [Tracer(graph, arg) for arg in args]
    if op in COMPARISONS:
        size = abs(terms[1] - terms[0]) + _TINY
        return node_of(graph, where(whole, size, -size))
    if op in STAIRCASES:
        fraction = terms[0] / (terms[1] if op == "floor_divide" else 1) - whole + (0.5 if op == "rint" else 0)
        sign = 1 - 2 * (whole % 2)
        return node_of(graph, sign * (maximum(fraction * (1 - fraction), 0) + _TINY))
    # The size changes at each knot of a table too, which shows if two were passed at once.
    return node_of(graph, (-3.0) ** (whole % sizes))


def _searchable_root(graph: Graph, node: int) -> int:
    """The root function of a switching node, made to near zero towards the knots of a table too.

    Without that, the search could not foresee a short excursion across a knot and back.
    """
    sizes = _SIZES_ON_STATES if graph.varies[node] & STATE else _SIZES
    root = root_function(graph, branch_of(graph, node), sizes)
    op, args, data = graph.nodes[node]
    if op != "table":
        return root
    distance = Tracer(graph, graph.node(op, args, data._replace(column=0, asked=DISTANCE)))
    return node_of(graph, Tracer(graph, root) * (distance + _TINY))
