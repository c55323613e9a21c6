"""Switching surfaces: where a system's rates jump, and the value of a node on either side of one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from machines.expression.autodiff import Tangents
from machines.expression.graph import NOW, ONE, ZERO, Graph
from machines.expression.operations import JUMPS
from machines.expression.tables import REPEAT, Table
from machines.expression.tracer import Tracer, node_of, where
from machines.transform.switches import branch_of, root_function

# The two sides of a surface are this far apart: in time, as a share of 1 + |t|, and as a share of the level.
# Both are well above the rounding that is left at a root, and well below any tolerance.
_INSTANT, _ROUNDING = 1e-9, 1e-13


@dataclass(eq=False)
class Surface:
    """Its `members` jump together when `level` passes a threshold; `condition` then changes sign.

    `members` maps each node to the position of the argument that carries it across. `cause` is set where
    the jump is the lagged reading of an event, whose own time may move.
    """

    level: int
    condition: int
    members: dict[int, int] = field(default_factory=dict)
    cause: Any = None


def find_surfaces(graph: Graph, roots: Sequence[int], lagged: Mapping[int, tuple[Any, int]]) -> list[Surface]:
    """Inner ones first. `lagged` gives each reading of a state that events set its cause and condition."""
    found: dict[Any, Surface] = {}
    for node in graph.reach(roots):
        op, args, data = graph.nodes[node]
        if not graph.varies[node] or not (node in lagged or _jumps(op, data)):
            continue
        key: Any
        position, cause = 0, None
        if node in lagged:
            cause, condition = lagged[node]
            key, level = ("lagged", condition), args[0]
        elif op in ("less", "less_equal"):
            # `t < s` and `t >= s` are one switch.
            ordered = tuple(sorted(args))
            key, level, position = ("sign", ordered), graph.apply("subtract", ordered), args.index(ordered[0])
        else:
            key = ("branch", branch_of(graph, node))
            level = graph.apply("divide", args) if len(args) == 2 else args[0]
        if key not in found:
            if cause is None:
                # A switch on the unused side of a `where` may be NaN, which a condition may not.
                root = Tracer(graph, root_function(graph, branch_of(graph, node)))
                condition = node_of(
                    graph, where(Tracer(graph, graph.node("equal", (root.node,) * 2)), root, -1)
                )
            found[key] = Surface(level, condition, cause=cause)
        found[key].members[node] = position
    return list(found.values())


def _jumps(op: str, data: Any) -> bool:
    if op != "table":
        return op in JUMPS and op != "equal"
    table = data.table
    # A table that repeats may jump where it starts again, and one that is given by name may be of any kind.
    return not isinstance(table, Table) or table.coefs.shape[1] == 1 or table.outside == REPEAT


class Sides:
    """Reads nodes just before or just after surfaces. `in_time` gives derivatives along the solution."""

    def __init__(self, graph: Graph, surfaces: Iterable[Surface], in_time: Tangents) -> None:
        self._graph, self._in_time = graph, in_time
        self._surface_of = {node: surface for surface in surfaces for node in surface.members}
        self._steps: dict[Surface, Tracer] = {}

    def speed(self, node: int) -> int:
        return self._in_time(node).get(0, ZERO)

    def instant(self, speed: int) -> Any:
        """How far something with this speed moves between the two sides."""
        return Tracer(self._graph, speed) * (_INSTANT * (1 + abs(Tracer(self._graph, NOW))))

    def step(self, surface: Surface) -> Tracer:
        """The change in a member's argument that takes it from the surface to just after it."""
        if surface not in self._steps:
            graph, speed = self._graph, self.speed(surface.level)
            first, position = next(iter(surface.members.items()))
            op, args, _ = graph.nodes[first]
            if op in ("less", "less_equal"):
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

    def read(self, roots: Sequence[int], sides: Mapping[Surface, Any]) -> list[int]:
        """The nodes, with each of these surfaces so many steps behind (or, if negative, ahead)."""
        graph = self._graph

        def rule(node: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
            surface = self._surface_of.get(node)
            if surface is None or surface not in sides:
                return None
            k = surface.members[node]
            moved = node_of(graph, Tracer(graph, args[k]) + sides[surface] * self.step(surface))
            return graph.apply(op, (*args[:k], moved, *args[k + 1 :]), data)

        new = graph.rewrite(roots, rule)
        return [new[root] for root in roots]

    def within(self, roots: Sequence[int]) -> list[set[Surface]]:
        """For each node, the surfaces at which it can jump."""
        nodes, found = self._graph.nodes, dict[int, set[Surface]]()
        for node in self._graph.reach(roots) if self._surface_of else ():
            parts = [found[arg] for arg in nodes[node][1] if arg in found]
            if node in self._surface_of:
                parts.append({self._surface_of[node]})
            if parts:
                found[node] = parts[0] if len(parts) == 1 else set().union(*parts)
        return [found.get(root, set()) for root in roots]

    def is_crossed(self, surface: Surface) -> Any:
        """Whether the surface lies between its two sides now."""
        graph, first = self._graph, next(iter(surface.members))
        if surface.cause is None:
            sides = (branch_of(graph, self.read([first], {surface: side})[0]) for side in (-1, 1))
        else:
            then = Tracer(graph, surface.level)
            moved = (node_of(graph, then + side * self.step(surface)) for side in (-1, 1))
            sides = (graph.substitute([surface.condition], {surface.level: each})[0] for each in moved)
        before, after = (Tracer(graph, node) for node in sides)
        return before != after
