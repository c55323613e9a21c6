"""Turning `past` and `integral` into readings of the run's own dense output, or of what came before it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from machines.expression.graph import NOW, Graph
from machines.expression.lags import INITIAL, JUST_BEFORE, LAGS, ORIGIN, lag_of, push_down, steady
from machines.expression.tables import Reading
from machines.expression.tracer import Tracer, apply, node_of, where
from machines.model.system import OpenSystem
from machines.transform.parameter_vector import ParameterVector
from machines.transform.states import add_states

# Tables that a run supplies. No input can have these names, since they hold a dot.
DENSE_OUTPUT, EARLIER, SETTINGS, LEAD_IN = "the.dense-output", "the.earlier", "the.settings", "the.lead-in"


@dataclass(frozen=True)
class Continuation:
    """A run goes on from an earlier one, in which the parameters at these positions were different."""

    changed: tuple[int, ...]


@dataclass(frozen=True)
class Delays:
    """What a run must know of a system's lags, as nodes.

    `futures` maps each reading whose lag could turn negative to the time that it reads. The states of
    `lead_in` are the integrals over the time before the start, which are read as far back as `lead_times`.
    """

    lags: list[int] = field(default_factory=list)
    futures: dict[int, int] = field(default_factory=dict)
    lead_in: OpenSystem | None = None
    lead_times: list[int] = field(default_factory=list)
    # How many states have a value from before the start in the `ParameterVector`.
    past: int = 0


def lower_delays(
    system: OpenSystem, continuation: Continuation | None, hidden: int = 0
) -> tuple[OpenSystem, Delays]:
    """An editable system, with tables in place of its past and a state for each running integral.

    Its last `hidden` states have a history, and need no value from before the start.
    """
    lowering, graph = _Lowering(system, continuation, hidden), system.graph
    past = len(system.rates) - hidden
    system = replace(add_states(lowering.system, lowering.integrands), parameters=lowering.parameters)
    empty = OpenSystem(graph, system.inputs, system.parameters, fed=system.fed)
    lags = list(dict.fromkeys(lag_of(graph, then) for then in lowering.times))
    lead_in = add_states(empty, lowering.lead_in) if lowering.lead_in else None
    return system, Delays(lags, lowering.futures, lead_in, lowering.lead_times, past)


class _Lowering:
    """Rewrites a system, whose graph it adds to.

    The `ParameterVector` gains the parts that delays need. Each integrand gets a state, its running integral.
    """

    def __init__(self, system: OpenSystem, continuation: Continuation | None, hidden: int) -> None:
        graph = self.graph = system.graph
        self._continues, self._size = continuation is not None, len(system.rates)
        vector = ParameterVector(system.parameters, is_delayed=True, past_count=self._size - hidden)
        (self._start,), (self._origin,), self._before = (
            [Tracer(graph, graph.node("param", (), i)) for i in vector.positions(part)]
            for part in (vector.start_time, vector.origin, vector.past)
        )
        self.parameters = vector.size
        self.integrands: list[int] = []
        # The integrands that varied before the start, as they were then, and how far back each is read.
        self.lead_in: list[int] = []
        self.lead_times: list[int] = []
        self.times: dict[int, None] = {}
        self.futures: dict[int, int] = {}
        self._integrals: dict[int, tuple[int, int]] = {}
        self._history = system.history
        self._old: dict[int, int] = {}
        roots = system.roots
        settled = self._with_old_settings(roots, continuation.changed) if continuation else roots
        # Only the outermost of these go through each stage, so that all above them is rebuilt just once.
        special = {*LAGS, ORIGIN, INITIAL, JUST_BEFORE} if hidden else set(LAGS)
        outer = graph.reach(settled, lambda node: () if node[0] in special else node[1])
        tops = [node for node in outer if graph.nodes[node][0] in special]
        pushed = push_down(graph, self._with_start(tops) if hidden else tops)
        lowered = graph.rewrite(pushed, self._lower, LAGS)
        known = {top: lowered[node] for top, node in zip(tops, pushed, strict=True)}
        new = graph.rewrite(settled, lambda node, *_: known[node], special, closed=special)
        self.system = system.mapped({root: new[node] for root, node in zip(roots, settled, strict=True)})

    def _with_old_settings(self, roots: list[int], changed: tuple[int, ...]) -> list[int]:
        """What a source put out before the start, it computed with the parameters of that time."""
        graph = self.graph
        old = self._old = {
            graph.node("param", (), i): graph.node("table", (NOW,), Reading(SETTINGS, column))
            for column, i in enumerate(changed)
        }
        self._history = [node and graph.substitute([node], old)[0] for node in self._history]

        def rule(_: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
            if op not in ("past", "integral"):
                return None
            return graph.apply(op, (graph.substitute(args[:1], old)[0], args[1]))

        new = graph.rewrite(roots, rule)
        return [new[root] for root in roots]

    def _with_start(self, roots: list[int]) -> list[int]:
        """With parameters in place of the leaves that speak of the start."""
        graph, origin = self.graph, self._origin
        instant = origin - 1e-15 * np.maximum(abs(origin), 1)

        def rule(_: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
            if op != JUST_BEFORE:
                return origin.node if op == ORIGIN else self._before[data].node
            (value,) = push_down(graph, self._with_start(graph.substitute([data], self._old)))
            spans = graph.find([value], "integral")
            value = graph.substitute([value], dict(zip(spans, steady(graph, spans, {}), strict=True)))[0]
            return graph.substitute([self._before_start(value, is_first=True)], {NOW: instant.node})[0]

        new = graph.rewrite(roots, rule, (ORIGIN, INITIAL, JUST_BEFORE))
        return [new[root] for root in roots]

    def _lower(self, index: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        if op not in ("past", "integral"):
            return None
        graph, then = self.graph, Tracer(self.graph, args[1])
        self.times[then.node] = None
        if op == "past":
            state = graph.nodes[args[0]][2]
            return self._recalled(state, then, self._earlier(state, then))
        if args[0] not in self._integrals:
            before = self._before_start(graph.nodes[index][1][0])
            self._integrals[args[0]] = self._size + len(self.integrands), before
            self.integrands.append(args[0])
        state, before = self._integrals[args[0]]
        recalled = self._recalled(state, then, self._integral_from_start(before, then))
        return graph.apply("subtract", (graph.node("state", (), state), recalled))

    def _recalled(self, state: int, then: Tracer, before: Any) -> int:
        graph = self.graph
        lag, now = Tracer(graph, lag_of(graph, then.node)), Tracer(graph, graph.node("state", (), state))
        is_now, is_before = apply("less_equal", lag, 0), apply("less", then, self._start)
        value = where(is_now, now, where(is_before, before, _read(graph, DENSE_OUTPUT, state, then)))
        if graph.varies[lag.node]:
            value = where(lag < -1e-9, math.nan, value)
            self.futures[node_of(graph, value)] = then.node
        return node_of(graph, value)

    def _earlier(self, state: int, then: Tracer, is_first: bool = False) -> Any:
        """A state at a time before the start; with `is_first`, before that of the first run."""
        graph, history = self.graph, self._history[state]
        if history is None:
            value = self._before[state]
        else:
            # Both sides of a `where` are computed, and a history is not to be asked about later times.
            before = graph.apply("minimum", (then.node, self._origin.node))
            value = Tracer(graph, graph.substitute([history], {NOW: before})[0])
        return (
            where(then < self._origin, value, _read(graph, EARLIER, state, then))
            if self._continues and not is_first
            else value
        )

    def _before_start(self, root: int, is_first: bool = False) -> int:
        """An expression as a function of time alone."""
        graph = self.graph

        def rule(index: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
            if op == "past":
                state = graph.nodes[graph.nodes[index][1][0]][2]
                return node_of(graph, self._earlier(state, Tracer(graph, args[1]), is_first))
            return (
                node_of(graph, self._earlier(data, Tracer(graph, NOW), is_first)) if op == "state" else None
            )

        return push_down(graph, [graph.rewrite([root], rule)[root]])[0]

    def _integral_from_start(self, integrand: int, then: Tracer) -> Any:
        graph = self.graph
        if not graph.varies[integrand]:
            return (then - self._start) * Tracer(graph, integrand)
        if integrand not in self.lead_in:
            self.lead_in.append(integrand)
        self.lead_times.append(then.node)
        column = self.lead_in.index(integrand)
        return _read(graph, LEAD_IN, column, then) - _read(graph, LEAD_IN, column, self._start)


def _read(graph: Graph, table: str, column: int, then: Tracer) -> Tracer:
    return Tracer(graph, graph.node("recall", (then.node,), Reading(table, column)))
