"""Replacing `past` and `integral` by readings of tables, which is how delay equations are solved.

A state at the time s is read from the run's own dense output if s is after the start, and from its history
if not. An integral from s to now is a difference Z(t) − Z(s), where Z is a new state whose rate is the
integrand. If the integrand varied before the start, Z is found there by a short run of its own, the lead-in.
"""

import math
from dataclasses import dataclass, field, replace

from machines.expression.graph import NOW, Graph, NodeData
from machines.expression.lags import INITIAL, JUST_BEFORE, LAGS, ORIGIN, lag_of, push_down, steady
from machines.expression.tables import Reading
from machines.expression.tracer import Tracer, apply, maximum, minimum, where
from machines.model.system import OpenSystem
from machines.transform.findings import NodeMap, Nodes, SideSystem, StateCount
from machines.transform.parameter_vector import ParameterVector
from machines.transform.states import add_states

# The tables that a run supplies. No input can have these names, since they hold a dot.
DENSE_OUTPUT = "the.dense-output"  # The states since the start.
EARLIER = "the.earlier"  # The states in the runs that this one continues.
SETTINGS = "the.settings"  # The parameters that have changed since those runs, as steps in time.
LEAD_IN = "the.lead-in"  # The running integrals before the start.
# A lag below this is negative by more than rounding, and so asks for the future.
_NEGATIVE_LAG = -1e-9
# Just before the start is this far before it, relative to its time: a few units of rounding.
_INSTANT = 1e-15
_OF_THE_START = (ORIGIN, INITIAL, JUST_BEFORE)


@dataclass(frozen=True)
class Restart:
    """A run continues an earlier one. `changed` has the positions of the parameters that differed then."""

    changed: tuple[int, ...]


@dataclass(frozen=True)
class Delays:
    """What a run must know of a system's lags.

    Attributes:
        lags: The length of each lag.
        futures: For each reading whose lag could turn negative, the time that it reads.
        lead_in: The system whose states are the running integrals before the start, if one is needed.
        lead_times: The times at which those integrals are read.
        past: How many states have a value from before the start in the `ParameterVector`.
    """

    lags: Nodes = field(default_factory=list)
    futures: NodeMap = field(default_factory=dict)
    lead_in: SideSystem = None
    lead_times: Nodes = field(default_factory=list)
    past: StateCount = 0


def lower_delays(system: OpenSystem, restart: Restart | None, hidden: int = 0) -> tuple[OpenSystem, Delays]:
    """The system with tables in place of its past, and with a state for each running integral.

    The system must be editable. Its last `hidden` states have a history, and so need no value from before
    the start.
    """
    graph = system.graph
    vector = ParameterVector(system.parameters, is_delayed=True, past_count=len(system.rates) - hidden)
    lowering = _DelayLowering(system, vector, restart)
    lowered = system.mapped(lowering.lowered(system.roots, has_waits=bool(hidden)))
    lowered = replace(add_states(lowered, lowering.integrands), parameters=vector.size)
    lead_in = None
    if lowering.lead_in:
        lead_in = add_states(OpenSystem(graph, system.inputs, vector.size, fed=system.fed), lowering.lead_in)
    lags = list(dict.fromkeys(lag_of(graph, then) for then in lowering.times))
    return lowered, Delays(lags, lowering.futures, lead_in, lowering.lead_times, vector.past_count)


class _DelayLowering:
    """Rewrites the nodes of a system, adding to its graph, and notes what it meets.

    Attributes:
        integrands: The rates of the new states, which are the running integrals.
        lead_in: The integrands that varied before the start, as they were then.
        lead_times: The times at which the integrals of those are read.
        times: Every time at which the past is read, in the order met.
        futures: As in `Delays`.
    """

    def __init__(self, system: OpenSystem, vector: ParameterVector, restart: Restart | None) -> None:
        graph = self._graph = system.graph
        self.integrands: list[int] = []
        self.lead_in: list[int] = []
        self.lead_times: list[int] = []
        self.times: dict[int, None] = {}
        self.futures: dict[int, int] = {}

        def parameters(part: slice) -> list[Tracer]:
            return [Tracer(graph, graph.node("param", (), i)) for i in vector.positions(part)]

        (self._start,) = parameters(vector.start_time)
        (self._origin,) = parameters(vector.origin)
        self._past_values = parameters(vector.past)
        self._is_restart = restart is not None
        self._state_count = len(system.rates)
        # For each integrand, the state that is its running integral, and the integrand before the start.
        self._integrals: dict[int, tuple[int, int]] = {}
        # For each parameter that has changed, its value as a function of time.
        self._settings = {
            graph.node("param", (), i): graph.node("table", (NOW,), Reading(SETTINGS, column))
            for column, i in enumerate(restart.changed if restart else ())
        }
        self._history = system.history
        if restart:
            self._history = [node and self._with_settings(node) for node in system.history]

    def lowered(self, roots: list[int], has_waits: bool) -> dict[int, int]:
        """For each root, the node that computes it without `past` or `integral`."""
        graph = self._graph
        sources = self._with_settings_in_the_past(roots) if self._is_restart else roots
        # Only the outermost of these nodes go through each step, so that all above them is rebuilt once.
        special = {*LAGS, *_OF_THE_START} if has_waits else set(LAGS)
        outside = graph.reach(sources, lambda node: () if node[0] in special else node[1])
        outermost = [node for node in outside if graph.nodes[node][0] in special]
        pushed = push_down(graph, self._with_start(outermost) if has_waits else outermost)
        lowered = graph.rewrite(pushed, self._lower, LAGS)
        replacements = {old: lowered[node] for old, node in zip(outermost, pushed, strict=True)}
        new = graph.rewrite(sources, lambda node, *_: replacements[node], special, closed=special)
        return {root: new[node] for root, node in zip(roots, sources, strict=True)}

    def _with_settings(self, node: int) -> int:
        """The node, reading each changed parameter as a function of time."""
        return self._graph.substitute([node], self._settings)[0]

    def _with_settings_in_the_past(self, roots: list[int]) -> list[int]:
        """What a box put out before the start, it computed with the parameters of that time."""

        def rule(node: int, op: str, args: tuple[int, ...], data: NodeData) -> int:
            value, then = args
            return self._graph.apply(op, (self._with_settings(value), then))

        new = self._graph.rewrite(roots, rule, LAGS)
        return [new[root] for root in roots]

    def _with_start(self, roots: list[int]) -> list[int]:
        """The roots, with parameters in place of the leaves that refer to the start of the first run."""
        graph = self._graph
        instant_before = self._origin - _INSTANT * maximum(abs(self._origin), 1)

        def rule(node: int, op: str, args: tuple[int, ...], data: NodeData) -> int:
            if op == ORIGIN:
                return self._origin.node
            if op == INITIAL:
                return self._past_values[int(data)].node
            (value,) = push_down(graph, self._with_start([self._with_settings(data)]))
            integrals = graph.find([value], "integral")
            at_rest = dict(zip(integrals, steady(graph, integrals, {}), strict=True))
            (value,) = graph.substitute([value], at_rest)
            in_time = self._before_start(value, of_first_run=True)
            return graph.substitute([in_time], {NOW: instant_before.node})[0]

        new = graph.rewrite(roots, rule, _OF_THE_START)
        return [new[root] for root in roots]

    def _lower(self, node: int, op: str, args: tuple[int, ...], data: NodeData) -> int:
        """The rule for the `past` of a state, or for an `integral`."""
        graph = self._graph
        value = args[0]
        then = Tracer(graph, args[1])
        self.times[then.node] = None
        if op == "past":
            state = graph.nodes[value][2]
            return self._recalled(state, then, self._earlier(state, then))
        if value not in self._integrals:
            before = self._before_start(graph.nodes[node][1][0])
            self._integrals[value] = self._state_count + len(self.integrands), before
            self.integrands.append(value)
        state, before = self._integrals[value]
        recalled = self._recalled(state, then, self._integral_from_start(before, then))
        return graph.apply("subtract", (graph.node("state", (), state), recalled))

    def _recalled(self, state: int, then: Tracer, before_start: Tracer) -> int:
        """A state at an earlier time, given what it is if that time lies before the start."""
        graph = self._graph
        lag = Tracer(graph, lag_of(graph, then.node))
        present = Tracer(graph, graph.node("state", (), state))
        is_now = apply("less_equal", lag, 0)
        is_before_start = apply("less", then, self._start)
        stored = _read(graph, DENSE_OUTPUT, state, then)
        value = where(is_now, present, where(is_before_start, before_start, stored))
        if graph.varies[lag.node]:
            value = where(lag < _NEGATIVE_LAG, math.nan, value)
            self.futures[value.node] = then.node
        return value.node

    def _earlier(self, state: int, then: Tracer, of_first_run: bool = False) -> Tracer:
        """A state at a time before the start of this run, or with `of_first_run`, of the first."""
        graph = self._graph
        history = self._history[state]
        if history is None:
            value = self._past_values[state]
        else:
            # Both sides of a `where` are computed, and a history is not to be asked about later times.
            clipped = minimum(then, self._origin)
            value = Tracer(graph, graph.substitute([history], {NOW: clipped.node})[0])
        if self._is_restart and not of_first_run:
            return where(then < self._origin, value, _read(graph, EARLIER, state, then))
        return value

    def _before_start(self, root: int, of_first_run: bool = False) -> int:
        """An expression as it was before the start, when it was a function of time alone."""
        graph = self._graph

        def rule(node: int, op: str, args: tuple[int, ...], data: NodeData) -> int:
            if op == "state":
                return self._earlier(data, Tracer(graph, NOW), of_first_run).node
            leaf = graph.nodes[node][1][0]
            return self._earlier(graph.nodes[leaf][2], Tracer(graph, args[1]), of_first_run).node

        return push_down(graph, [graph.rewrite([root], rule, ("state", "past"))[root]])[0]

    def _integral_from_start(self, integrand: int, then: Tracer) -> Tracer:
        """The integral from the start back to an earlier time."""
        graph = self._graph
        if not graph.varies[integrand]:
            return (then - self._start) * Tracer(graph, integrand)
        if integrand not in self.lead_in:
            self.lead_in.append(integrand)
        self.lead_times.append(then.node)
        column = self.lead_in.index(integrand)
        return _read(graph, LEAD_IN, column, then) - _read(graph, LEAD_IN, column, self._start)


def _read(graph: Graph, table: str, column: int, then: Tracer) -> Tracer:
    return Tracer(graph, graph.node("recall", (then.node,), Reading(table, column)))
