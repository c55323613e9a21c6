"""Where a smooth function of time could hide a pulse from a long step.

Sums and products of lines and sine waves hide nothing: they vary everywhere, so a step's error shows them.
Any other function of time is sharp. Its peak is nearly always where a line inside it is zero, as in
exp(−((t − 200) / w)²), or where a wave inside it turns, as in cos(ωt)ⁿ. Those times are landmarks.
Where time enters them only through decays, exp(line), they can change no faster than those do.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from machines.expression.autodiff import jacobian
from machines.expression.graph import MIX, NOW, OUTER, TIME, ZERO, Graph, Node
from machines.expression.operations import STAIRCASES
from machines.expression.tracer import Tracer, node_of, where
from machines.transform.findings import NodeMap, Nodes, Unchanged
from machines.transform.switches import CURVED, KINK_PROPAGATIONS, STILL, STRAIGHT, SWITCHING

_GENTLE = frozenset({"add", "subtract", "negative", "multiply", "dot", "where", "infection", MIX, OUTER})
_WAVES = {"cos": 0.0, "sin": 0.5}
# Each landmark costs every state a few steps, so a model with one in each village goes without.
MOST_LANDMARKS = 200
# A node that reads more decays than this hands them on no further, and they always count.
_MOST_PACES = 64


@dataclass
class Pulses:
    """Whether anything is sharp, and time switches that change at the landmarks, as in `Switches`.

    If all that is sharp is a function of decays, `paces` has their rates, which stand still between stops.
    """

    possible: Unchanged[bool]
    landmarks: NodeMap
    paces: Nodes = field(default_factory=list)

    def __post_init__(self) -> None:
        # Unfolding a model with many copies of a box multiplies them.
        if len(self.landmarks) > MOST_LANDMARKS:
            self.landmarks = {}


def find_pulses(graph: Graph, roots: Sequence[int], rates: Sequence[int], kinds: Mapping[int, int]) -> Pulses:
    """`kinds` says how nodes change between the stops. A state with a fixed rate is a clock too."""
    clocks = {
        graph.node("state", (), i) for i, rate in enumerate(rates) if rate != ZERO and not graph.varies[rate]
    }
    if not clocks and not any(graph.varies[root] & TIME for root in roots):
        return Pulses(False, {})
    moving, waves, sharp = {NOW, *clocks}, set[int](), list[int]()
    for node in graph.reach(roots):
        op, args, _ = graph.nodes[node]
        if op == "recall" or moving.isdisjoint(args[op == "where" :]):
            continue
        kind = kinds.get(node, CURVED)
        if op in _WAVES and kinds.get(args[0]) == STRAIGHT:
            waves.add(node)
        elif kind == CURVED and op not in _GENTLE and not (op == "divide" and args[1] not in moving):
            sharp.append(node)
        if kind != STILL and op not in STAIRCASES:
            moving.add(node)

    # A switch is found by its root function, and dividing by a wave makes no peak unless the wave nears zero.
    peaked = [node for node in sharp if graph.nodes[node][0] not in SWITCHING]
    inside = graph.reach(sharp, lambda n: () if n[0] in _WAVES else [arg for arg in n[1] if arg in moving])
    lines = [n for n in inside if kinds.get(n) == STRAIGHT and graph.nodes[n][0] in ("add", "subtract")]
    turning = waves.intersection(graph.reach(n for n in peaked if graph.nodes[n][0] != "divide"))
    paces = _paces(graph, roots, sharp, moving, kinds)
    if len(lines) + len(turning) > MOST_LANDMARKS:
        return Pulses(True, {}, paces)
    landmarks = [graph.apply("less", (line, ZERO)) for line in lines]
    for op, (phase,), _ in (graph.nodes[wave] for wave in sorted(turning)):
        landmarks.append(graph.apply("floor", (node_of(graph, Tracer(graph, phase) / math.pi + _WAVES[op]),)))
    return Pulses(bool(sharp), dict.fromkeys(landmarks, graph.const(KINK_PROPAGATIONS)), paces)


def _paces(
    graph: Graph, roots: Sequence[int], sharp: Sequence[int], moving: set[int], kinds: Mapping[int, int]
) -> list[int]:
    def is_decay(node: Node) -> bool:
        op, args, _ = node
        is_power = op in ("exp", "exp2") or (op == "power" and not graph.varies[args[0]])
        return is_power and kinds.get(args[-1]) == STRAIGHT

    read = graph.reach(sharp, lambda node: () if is_decay(node) else moving.intersection(node[1]))
    if not sharp or any(not graph.nodes[node][1] for node in read):
        return []
    decays = [node for node in read if is_decay(graph.nodes[node])]
    paces: dict[int, set[int]] = {}
    slopes = jacobian(graph, [graph.nodes[node][1][-1] for node in decays], [NOW])
    for node, slope in zip(decays, slopes, strict=True):
        op, args, _ = graph.nodes[node]
        base = np.log(Tracer(graph, args[0])) if op == "power" else 1
        paces[node] = {node_of(graph, abs(base * Tracer(graph, slope.get(0, ZERO))))}
    return _while_read(graph, roots, paces, kinds)


def _while_read(
    graph: Graph, roots: Sequence[int], paces: dict[int, set[int]], kinds: Mapping[int, int]
) -> list[int]:
    """The decays' paces, but 0 for as long as a time switch has them on the unused side of a `where`."""
    found = set[int]()
    for node in graph.reach(roots):
        op, args, _ = graph.nodes[node]
        if paces.keys().isdisjoint(args):
            continue
        below = [paces.get(arg, set()) for arg in args]
        if op == "where" and kinds.get(args[0]) == STILL:
            yes, no = (_largest(graph, side) for side in below[1:])
            paces[node] = {node_of(graph, where(Tracer(graph, args[0]), yes, no))}
        elif op in (MIX, OUTER) or sum(map(len, below)) > _MOST_PACES:
            found.update(*below)
        else:
            paces[node] = set().union(*below)
    return sorted(found.union(*(paces.get(root, ()) for root in roots)))


def _largest(graph: Graph, nodes: set[int]) -> Tracer:
    return Tracer(graph, reduce(lambda a, b: graph.apply("maximum", (a, b)), sorted(nodes) or [ZERO]))
