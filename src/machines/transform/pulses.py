"""Where a smooth function of time could hide a pulse from a long step.

Sums and products of straight lines and sine waves hide nothing: they vary everywhere, so a step's error shows
them. Any other function of time is called sharp here, and the solver takes two precautions for it.

- It keeps its steps short. If time enters the sharp functions only through exponential decays, they change
  no faster than those do, and the rates of the decays say how short.
- It ends a step wherever a line inside a sharp function is zero, as in exp(−((t − 200) / w)²), and wherever a
  wave inside it turns, as in cos(ωt)ⁿ. That is nearly always where the peak is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from machines.expression.autodiff import jacobian
from machines.expression.graph import NOW, TIME, ZERO, Graph, Node
from machines.expression.operations import STAIRCASES, Form, operations_of
from machines.expression.tracer import Tracer, log, node_of, where
from machines.transform.findings import NodeMap, Nodes, Unchanged
from machines.transform.switches import CURVED, KINK_PROPAGATIONS, STILL, STRAIGHT, SWITCHING

_SUMS = operations_of(Form.SUM)
_GATHERED = operations_of(Form.GATHERED)
_NEVER_SHARP = _SUMS | _GATHERED | operations_of(Form.LINEAR, Form.PRODUCTS, Form.SELECTION)
# A wave turns where its phase over π, plus this, is a whole number.
_WAVES = {"cos": 0.0, "sin": 0.5}
# Each extra stop costs every state a few steps, so a model with one in each village goes without.
MOST_EXTRA_STOPS = 200
# The decays that a node reads are followed to see when they are in use, unless there are more than this.
_MOST_FOLLOWED_DECAYS = 64


@dataclass
class Pulses:
    """What the solver must do so as not to step over a smooth pulse.

    Attributes:
        possible: Whether any function of time is sharp.
        extra_stops: Timed switches, as in `Switches`, that change where a peak could be.
        decay_rates: If all the sharp functions are functions of decays, the rates of those. They are constant
            between stops.
    """

    possible: Unchanged[bool]
    extra_stops: NodeMap
    decay_rates: Nodes = field(default_factory=list)

    def __post_init__(self) -> None:
        # Unfolding a model with many copies of a box multiplies them.
        if len(self.extra_stops) > MOST_EXTRA_STOPS:
            self.extra_stops = {}


class _TimeFunctions(NamedTuple):
    """The nodes that change with time between stops, and the sine waves and sharp functions among them."""

    moving: set[int]
    waves: set[int]
    sharp: list[int]


def find_pulses(graph: Graph, roots: Sequence[int], rates: Sequence[int], kinds: Mapping[int, int]) -> Pulses:
    """`kinds` is that of `Switches`. A state whose rate is constant is a clock, and counts as time."""
    clocks = {
        graph.node("state", (), i) for i, rate in enumerate(rates) if rate != ZERO and not graph.varies[rate]
    }
    if not clocks and not any(graph.varies[root] & TIME for root in roots):
        return Pulses(False, {})
    functions = _time_functions(graph, roots, clocks, kinds)
    extra_stops = dict.fromkeys(_peak_switches(graph, functions, kinds), graph.const(KINK_PROPAGATIONS))
    return Pulses(bool(functions.sharp), extra_stops, _decay_rates(graph, roots, functions, kinds))


def _time_functions(
    graph: Graph, roots: Sequence[int], clocks: set[int], kinds: Mapping[int, int]
) -> _TimeFunctions:
    moving, waves, sharp = found = _TimeFunctions({NOW, *clocks}, set(), [])
    for node in graph.reach(roots):
        op, args, _ = graph.nodes[node]
        if op == "recall" or moving.isdisjoint(args[1:] if op == "where" else args):
            continue
        kind = kinds.get(node, CURVED)
        is_scaling = op == "divide" and args[1] not in moving
        if op in _WAVES and kinds.get(args[0]) == STRAIGHT:
            waves.add(node)
        elif kind == CURVED and op not in _NEVER_SHARP and not is_scaling:
            sharp.append(node)
        if kind != STILL and op not in STAIRCASES:
            moving.add(node)
    return found


def _peak_switches(graph: Graph, functions: _TimeFunctions, kinds: Mapping[int, int]) -> list[int]:
    """Whole numbers that change where a line inside a sharp function is zero, or a wave inside it turns."""
    nodes = graph.nodes

    def moving_arguments(node: Node) -> list[int]:
        op, args, _ = node
        return [] if op in _WAVES else [arg for arg in args if arg in functions.moving]

    inside = graph.reach(functions.sharp, moving_arguments)
    lines = [node for node in inside if kinds.get(node) == STRAIGHT and nodes[node][0] in _SUMS]
    # A switch is found by its root function, and dividing by a wave makes no peak unless the wave nears zero.
    peaked = [node for node in functions.sharp if nodes[node][0] not in SWITCHING | {"divide"}]
    waves = functions.waves.intersection(graph.reach(peaked))
    if len(lines) + len(waves) > MOST_EXTRA_STOPS:
        return []
    switches = [graph.apply("less", (line, ZERO)) for line in lines]
    for wave in sorted(waves):
        op, (phase,), _ = nodes[wave]
        half_periods = Tracer(graph, phase) / math.pi + _WAVES[op]
        switches.append(graph.apply("floor", (node_of(graph, half_periods),)))
    return switches


def _decay_rates(
    graph: Graph, roots: Sequence[int], functions: _TimeFunctions, kinds: Mapping[int, int]
) -> list[int]:
    """The rates of the decays, exp(line), if time enters the sharp functions in no other way."""

    def is_decay(node: Node) -> bool:
        op, args, _ = node
        is_exponential = op in ("exp", "exp2") or (op == "power" and not graph.varies[args[0]])
        return is_exponential and kinds.get(args[-1]) == STRAIGHT

    def outside_decays(node: Node) -> set[int]:
        return set() if is_decay(node) else functions.moving.intersection(node[1])

    read = graph.reach(functions.sharp, outside_decays)
    reads_a_clock = any(not graph.nodes[node][1] for node in read)
    if not functions.sharp or reads_a_clock:
        return []
    decays = [node for node in read if is_decay(graph.nodes[node])]
    slopes = jacobian(graph, [graph.nodes[node][1][-1] for node in decays], [NOW])
    decay_rates: dict[int, set[int]] = {}
    for node, slope in zip(decays, slopes, strict=True):
        op, args, _ = graph.nodes[node]
        log_base = log(Tracer(graph, args[0])) if op == "power" else 1
        decay_rates[node] = {node_of(graph, abs(log_base * Tracer(graph, slope.get(0, ZERO))))}
    return _while_in_use(graph, roots, decay_rates, kinds)


def _while_in_use(
    graph: Graph, roots: Sequence[int], decay_rates: dict[int, set[int]], kinds: Mapping[int, int]
) -> list[int]:
    """The decays' rates, but 0 for as long as a timed switch has them on the unused side of a `where`.

    `decay_rates` maps each decay to its rate. It is extended to each node that reads decays.
    """
    always = set[int]()
    for node in graph.reach(roots):
        op, args, _ = graph.nodes[node]
        if decay_rates.keys().isdisjoint(args):
            continue
        of_arguments = [decay_rates.get(arg, set()) for arg in args]
        if op == "where" and kinds.get(args[0]) == STILL:
            yes, no = (_largest(graph, side) for side in of_arguments[1:])
            decay_rates[node] = {node_of(graph, where(Tracer(graph, args[0]), yes, no))}
        elif op in _GATHERED or sum(map(len, of_arguments)) > _MOST_FOLLOWED_DECAYS:
            always.update(*of_arguments)
        else:
            decay_rates[node] = set().union(*of_arguments)
    return sorted(always.union(*(decay_rates.get(root, ()) for root in roots)))


def _largest(graph: Graph, nodes: set[int]) -> Tracer:
    return Tracer(graph, reduce(lambda a, b: graph.apply("maximum", (a, b)), sorted(nodes) or [ZERO]))
