"""A machine in the terms that SBML has: rates, initial values, delays, and events with triggers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from machines.api.field import Interpreter
from machines.api.machine import Machine
from machines.exchange.sbml.cohorts import as_delays
from machines.expression.graph import NOW, TIME, Graph
from machines.expression.jumps import branches_in_time
from machines.expression.lags import LAGS, lag_of, push_down, shift
from machines.expression.tables import Array
from machines.expression.tracer import Tracer, node_of, where
from machines.model.system import OpenSystem, Trigger
from wiring import listing


class Firing(NamedTuple):
    """One SBML event to write.

    Attributes:
        name: Its name in the file.
        trigger: The node of the condition on which it fires.
        effect: The node of the new value of each leaf that it sets.
        may_fire_at_start: Whether it fires if the condition is already true at time 0.
        role: "switch" or "side" for an event that only does bookkeeping, as in `Note`.
        is_simultaneous: Whether its values are computed before other events of the same instant act.
        can_lapse: Whether it is dropped if such an event makes its condition false again.
    """

    name: str
    trigger: int
    effect: dict[int, int]
    may_fire_at_start: bool = False
    role: str = ""
    is_simultaneous: bool = False
    can_lapse: bool = False


class Extra(NamedTuple):
    """A variable that the machine does not have. Without a rate, only events change it."""

    name: str
    initial: int
    rate: int | None = None
    role: str = "state"


class Lowered:
    """A machine without fixed delays, integrals over the past or switches in time, which SBML lacks.

    Attributes:
        graph: The graph that holds all the nodes.
        system: The rewritten system.
        declared: The flows as they were declared, with their delays.
        extras: The variables that the rewriting added, by their `state` leaves, after the machine's own.
        firings: The events.
    """

    def __init__(self, machine: Machine, closed: OpenSystem, values: Array, start: Array) -> None:
        self._values, self._start = values, start
        closed = closed.editable()
        self.graph: Graph = closed.graph
        self.extras: dict[int, Extra] = {}
        self.firings: list[Firing] = []
        self._body, self._names = closed, machine.state_names
        self.declared = closed.flows
        if closed.has_waits:
            closed = as_delays(
                closed, self._names, lambda name, first, rate: self._extra(Extra(name, first, rate, "cohort"))
            )
        roots = [*closed.roots, *(each.rate for each in self.extras.values() if each.rate is not None)]
        waiting = dict(self.extras)
        pushed = push_down(self.graph, roots)
        new = self.graph.rewrite(pushed, self._without_integrals, LAGS)
        lowered = {a: new[b] for a, b in zip(roots, pushed, strict=True)}
        body = self.system = closed.mapped(lowered)
        self.extras |= {leaf: e._replace(rate=lowered[e.rate]) for leaf, e in waiting.items() if e.rate}
        # As in a run, conditions go before times when both fall at one instant.
        triggers = sorted(body.triggers, key=lambda trigger: trigger.condition is None)
        conditions = [each.condition for each in triggers if each.condition is not None]
        for trigger in triggers:
            self._add_event(trigger)
        integrands = [extra.rate for extra in self.extras.values() if extra.rate is not None]
        for branch in branches_in_time(self.graph, self.graph.reach([*body.rates, *integrands, *conditions])):
            self._track("the branch of a switch in time", branch, "switch")

    def _extra(self, extra: Extra) -> int:
        leaf = self.graph.node("state", (), len(self._names) + len(self.extras))
        self.extras[leaf] = extra
        return leaf

    def _without_integrals(self, index: int, op: str, args: tuple[int, ...], data: object) -> int:
        """A lagged state becomes SBML's delay, and an integral over a lag one more state."""
        graph, (inner, then) = self.graph, args
        lag = lag_of(graph, then)
        if op == "past":
            delayed, history = graph.node("past", (inner, lag)), self._history(graph.nodes[inner][2])
            if history is None:
                return delayed
            before = Tracer(graph, graph.substitute([history], {NOW: then})[0])
            return node_of(graph, where(Tracer(graph, then) < 0, before, Tracer(graph, delayed)))
        original, originally_then = graph.nodes[index][1]
        states = [graph.nodes[leaf][2] for leaf in graph.find([original], "state")]
        if graph.varies[lag]:
            names = listing(self._names[i] for i in states) if states else "a function of t"
            raise ValueError(f"SBML cannot express h.integral of {names} over a lag that varies.")
        leaving = shift(graph, original, originally_then)
        leaving = graph.rewrite([leaving], self._without_integrals, LAGS)[leaving]
        was_steady = not graph.varies[inner] & TIME and all(self._history(i) is None for i in states)
        initial = graph.apply("multiply", (inner, lag)) if was_steady else graph.const(self._at_start(index))
        return self._extra(
            Extra("an integral over a lag", initial, graph.apply("subtract", (inner, leaving)))
        )

    def _history(self, state: int) -> int | None:
        return self._body.history[state] if state < len(self._names) else None

    def _at_start(self, node: int) -> float:
        """SBML has no integrals, so one over a past that varied is given as a number."""
        evaluate = Interpreter(replace(self._body, graph=self.graph), self._values, {})
        sources = list(zip(self._body.history, self._start, strict=True))

        def history(s: float) -> list[float]:
            return [
                value if given is None else evaluate([given], s, self._start, None)[0]
                for given, value in sources
            ]

        return evaluate([node], 0.0, self._start, history)[0]

    def _sign(self, node: int) -> int:
        return node_of(self.graph, np.sign(Tracer(self.graph, node)))

    def _track(self, name: str, node: int, role: str) -> int:
        """A variable that an event keeps equal to a whole number. A simulator must stop at each change."""
        leaf = self._extra(Extra(name, node, role=role))
        differs = node_of(self.graph, Tracer(self.graph, node) != Tracer(self.graph, leaf))
        self.firings.append(Firing(f"{name} changes", differs, {leaf: node}, role=role))
        return leaf

    def _add_event(self, trigger: Trigger) -> None:
        graph, event = self.graph, trigger.event
        name = f"an event of {trigger.box}" if trigger.box else "an event"
        if event.terminal:
            raise ValueError(f"SBML cannot express {name} that is terminal, as a model cannot end its run.")
        effect = {graph.node("state", (), i): node for i, node in trigger.effect.items()}
        if trigger.condition is None:
            if trigger.schedule:
                raise ValueError(f"SBML cannot express the times of {name}, as its at= cannot be traced.")
            fixed = () if callable(event.at) else event.at
            for time in [*trigger.times, *(graph.const(time) for time in fixed if time >= 0)]:
                due = Tracer(graph, time)
                is_due = where(due >= 0, due <= Tracer(graph, NOW), 0)
                self.firings.append(Firing(name, node_of(graph, is_due), effect, True))
            return
        g, sign = Tracer(graph, trigger.condition), self._sign(trigger.condition)
        side = Tracer(graph, self._track("the side of a condition", sign, "side"))
        # An effect that carries its own condition back over zero is no crossing, so it moves the side too.
        effect[side.node] = graph.substitute([sign], effect)[0]
        rises, falls = (side < 0) & (g >= 0), (side > 0) & (g <= 0)
        crossed = {1: rises, -1: falls, 0: rises | falls}[event.direction or int(trigger.is_truth)]
        firing = Firing(name, node_of(graph, crossed), effect)
        self.firings.append(
            firing._replace(is_simultaneous=trigger.is_simultaneous, can_lapse=trigger.can_lapse)
        )
