"""Switching surfaces: where a system's rates jump, and the value of a node on either side of one."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from machines.expression.autodiff import NEGLIGIBLE, Tangents
from machines.expression.graph import NOW, ONE, STATE, TIME, ZERO, Graph, NodeData
from machines.expression.operations import INEQUALITIES, JUMPS
from machines.expression.tables import REPEAT, Table
from machines.expression.tracer import Scalar, Tracer, apply, node_of, where
from machines.transform.switches import SWITCHING, branch_of, root_function

# The two sides of a surface are this far apart: in time, as a share of 1 + |t|, and as a share of the level.
# Both are well above the rounding that is left at a root, and well below any tolerance.
_INSTANT = 1e-9
_ROUNDING = 1e-13
# A large, slow state moves by at least this share in an instant, or rounding would leave it where it is.
_LAST_DIGITS = 1e-15
# A level has jumped if its two sides are further apart than it moves in this many instants.
_JUMP = 1e3


@dataclass(frozen=True)
class EventRecord:
    """The positions of some states that note the latest of a group of events.

    Attributes:
        sign: A state whose sign flips at each of them.
        time: The time of the latest.
        shifts: The derivatives of that time, one for each direction.
    """

    sign: int
    time: int
    shifts: range


@dataclass(eq=False)
class Surface:
    """A switching surface: some nodes jump together when an expression passes a threshold.

    Attributes:
        level: That expression.
        condition: A node whose sign changes at the surface.
        members: The nodes that jump, each with the position of the argument that carries it across.
        cause: If the jump is an event seen one lag later, the record of that event, whose time may move.
        is_piecewise: Whether the level has switches or kinks of its own. It may then stop, start or jump
            right at the threshold, so its speed there does not tell its two sides.
    """

    level: int
    condition: int
    members: dict[int, int] = field(default_factory=dict)
    cause: EventRecord | None = None
    is_piecewise: bool = False


def find_surfaces(
    graph: Graph, roots: Sequence[int], rates: Sequence[int], lagged: Mapping[int, tuple[EventRecord, int]]
) -> list[Surface]:
    """The surfaces at which the roots can jump, inner ones first.

    `rates` are those of the states. `lagged` has the readings of the past of states that events set, each
    with its cause and its condition.
    """
    found: dict[Hashable, Surface] = {}
    for node in graph.reach(roots):
        op, args, data = graph.nodes[node]
        if not graph.varies[node]:
            continue
        if node in lagged:
            cause, condition = lagged[node]
            surface = found.setdefault(("lagged", condition), Surface(args[0], condition, cause=cause))
            surface.members[node] = 0
        elif _jumps(op, data):
            key, level, position = _crossing(graph, node)
            if key not in found:
                found[key] = Surface(
                    level, _condition(graph, node), is_piecewise=is_piecewise(graph, level, rates)
                )
            found[key].members[node] = position
    return list(found.values())


def _crossing(graph: Graph, node: int) -> tuple[Hashable, int, int]:
    """For a node that jumps: a key for its surface, the level, and which argument carries it across."""
    op, args, _ = graph.nodes[node]
    if op in INEQUALITIES:
        # `t < s` and `t >= s` are one switch.
        ordered = tuple(sorted(args))
        return ("sign", ordered), graph.apply("subtract", ordered), args.index(ordered[0])
    branch = branch_of(graph, node)
    return ("branch", branch), graph.apply("divide", args) if len(args) == 2 else args[0], 0


def _condition(graph: Graph, node: int) -> int:
    """A switch on the unused side of a `where` may be NaN, which an event's condition may not."""
    root = root_function(graph, branch_of(graph, node))
    is_number = Tracer(graph, graph.node("equal", (root, root)))
    return where(is_number, Tracer(graph, root), -1).node


def is_piecewise(graph: Graph, level: int, rates: Sequence[int]) -> bool:
    """Whether a level has switches or kinks of its own, and can be followed for an instant either way.

    A remainder does not count, since it keeps its speed and takes the level along to either side. A state
    can be followed only if its rate does not jump.
    """
    nodes = graph.nodes
    varies = graph.varies
    inner = [node for node in graph.find([level], *(SWITCHING - {"remainder"})) if varies[node]]
    if varies[level] == TIME:
        return bool(inner)
    if not any(varies[node] & STATE and nodes[node][2] != NEGLIGIBLE for node in inner):
        return False
    own_rates = [rates[nodes[leaf][2]] for leaf in graph.find([level], "state")]
    can_jump = any(varies[node] and _jumps(nodes[node][0], nodes[node][2]) for node in graph.reach(own_rates))
    return not can_jump and not graph.find([level, *own_rates], "recall")


def _jumps(op: str, data: NodeData) -> bool:
    if op != "table":
        return op in JUMPS and op != "equal"
    table = data.table
    # A table that repeats may jump where it starts again, and one that is given by name may be of any kind.
    return not isinstance(table, Table) or table.coefs.shape[1] == 1 or table.outside == REPEAT


class Sides:
    """Reads nodes just before or just after surfaces. `in_time` gives derivatives along the solution."""

    def __init__(self, graph: Graph, surfaces: Iterable[Surface], in_time: Tangents) -> None:
        self._graph = graph
        self._in_time = in_time
        self._surface_of = {node: surface for surface in surfaces for node in surface.members}
        self._steps: dict[Surface, Tracer] = {}

    def speed(self, node: int) -> int:
        """The derivative of a node in time, along the solution."""
        return self._in_time(node).get(0, ZERO)

    def instant(self, speed: int) -> Tracer:
        """How far something with this speed moves between the two sides."""
        return Tracer(self._graph, speed) * (_INSTANT * (1 + abs(Tracer(self._graph, NOW))))

    def in_an_instant(self, roots: Sequence[int], side: int) -> list[Tracer]:
        """The roots as they are along the solution an instant later (`side` is 1) or earlier (−1)."""
        graph = self._graph
        then = {NOW: (Tracer(graph, NOW) + side * self.instant(ONE)).node}
        for leaf in graph.find(roots, "state"):
            state = Tracer(graph, leaf)
            step = side * self.instant(self.speed(leaf))
            then[leaf] = node_of(graph, state + step + np.sign(step) * _LAST_DIGITS * abs(state))
        return [Tracer(graph, node) for node in graph.substitute(roots, then)]

    def while_moving(self, level: int, roots: Sequence[int]) -> list[int]:
        """The roots just before a piecewise level arrives, or just after it leaves if it stood still."""
        (speed,) = self.in_an_instant([self.speed(level)], -1)
        pairs = zip(self.in_an_instant(roots, -1), self.in_an_instant(roots, 1), strict=True)
        return [where(speed == 0, after, before).node for before, after in pairs]

    def step(self, surface: Surface) -> Tracer:
        """The change in a member's argument that takes it from the surface to just after it."""
        if surface not in self._steps:
            graph = self._graph
            speed = self.speed(surface.level)
            first, position = next(iter(surface.members.items()))
            op, args, _ = graph.nodes[first]
            if op in INEQUALITIES:
                # The level may stand still on one side, as a stock does that has run out.
                below = {node: ONE if k == 0 else ZERO for node, k in surface.members.items()}
                above = {node: ZERO if k == 0 else ONE for node, k in surface.members.items()}
                speeds = (graph.substitute([speed], side)[0] for side in (below, above))
                speed = graph.apply("add", tuple(speeds))
            step = self.instant(speed)
            if op in ("remainder", "floor_divide"):
                step = step * Tracer(graph, args[1])
            least = _ROUNDING * abs(Tracer(graph, args[position]))
            self._steps[surface] = Tracer(graph, node_of(graph, step + np.sign(step) * least))
        return self._steps[surface]

    def read(self, roots: Sequence[int], sides: Mapping[Surface, Scalar]) -> list[int]:
        """The roots as they are when each of these surfaces has been passed by so many of its `step`.

        So 1 is just after a surface, and −1 just before it.
        """
        graph = self._graph

        def rule(node: int, op: str, args: tuple[int, ...], data: NodeData) -> int | None:
            surface = self._surface_of.get(node)
            if surface is None or surface not in sides:
                return None
            if surface.is_piecewise:
                return self._read_piecewise(node, args, sides[surface])
            k = surface.members[node]
            moved = node_of(graph, Tracer(graph, args[k]) + sides[surface] * self.step(surface))
            return graph.apply(op, (*args[:k], moved, *args[k + 1 :]), data)

        new = graph.rewrite(roots, rule)
        return [new[root] for root in roots]

    def _read_piecewise(self, member: int, args: Sequence[int], side: Scalar) -> int:
        """A member of a piecewise surface, which has its value of either an instant ago or an instant ahead.

        If the level jumps, the switch inside it sets the time, and so the member goes to the side on which
        that switch has put its arguments `args`. Otherwise it goes to the given side of its own surface.
        """
        graph = self._graph
        level = self._surface_of[member].level
        roots = [member, level, self.speed(level), *graph.nodes[member][1]]
        before, level_before, speed_before, *args_before = self.in_an_instant(roots, -1)
        after, level_after, speed_after, *args_after = self.in_an_instant(roots, 1)
        drift = self.instant((abs(speed_before) + abs(speed_after)).node)
        rounding = _ROUNDING * abs(args_before[0])
        has_jumped = abs(level_after - level_before) > _JUMP * drift + rounding
        from_before, from_after = (
            sum(abs(Tracer(graph, arg) - other) for arg, other in zip(args, others, strict=True))
            for others in (args_before, args_after)
        )
        is_after = where(has_jumped, from_after < from_before, side > 0)
        return where(is_after, after, before).node

    def within(self, roots: Sequence[int]) -> list[set[Surface]]:
        """For each node, the surfaces at which it can jump."""
        nodes = self._graph.nodes
        found: dict[int, set[Surface]] = {}
        for node in self._graph.reach(roots) if self._surface_of else ():
            parts = [found[arg] for arg in nodes[node][1] if arg in found]
            if node in self._surface_of:
                parts.append({self._surface_of[node]})
            if parts:
                found[node] = parts[0] if len(parts) == 1 else set().union(*parts)
        return [found.get(root, set()) for root in roots]

    def is_crossed(self, surface: Surface) -> Tracer:
        """Whether the surface lies between its two sides now."""
        graph = self._graph
        first = next(iter(surface.members))
        if surface.is_piecewise:
            sides = (self.in_an_instant([branch_of(graph, first)], side)[0].node for side in (-1, 1))
        elif surface.cause is None:
            sides = (branch_of(graph, self.read([first], {surface: side})[0]) for side in (-1, 1))
        else:
            then = Tracer(graph, surface.level)
            moved = (node_of(graph, then + side * self.step(surface)) for side in (-1, 1))
            sides = (graph.substitute([surface.condition], {surface.level: each})[0] for each in moved)
        before, after = (Tracer(graph, node) for node in sides)
        return where(apply("equal", before, after), 0, 1)
