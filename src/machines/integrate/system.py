"""A closed body made ready to solve: no past but tables, every switch known, all of it compiled."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from machines.compile.program import Program
from machines.expression.graph import Graph, Node
from machines.expression.lags import lag_of
from machines.model.names import Layout
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.transform.delays import SETTINGS, Continuation, Lowering
from machines.transform.extinction import can_die_out
from machines.transform.jacobian import newton_matrix
from machines.transform.pulses import find_pulses
from machines.transform.states import add_states
from machines.transform.switches import KINK_ECHOES, find_switches
from wiring.collector import collector_paused

_KEPT = 64


class CompiledSystem:
    """The first `own` states are the machine's; running integrals follow them.

    `powers` has the number of coefficients of each table that is given by name.
    """

    def __init__(
        self,
        spec: ModelSpec,
        body: OpenSystem,
        powers: Mapping[str, int],
        continuation: Continuation | None = None,
        is_lead_in: bool = False,
    ) -> None:
        self.spec, self.own = spec, 0 if is_lead_in else len(body.rates)
        self.given = len(body.rates)
        self.callbacks = list(dict.fromkeys(body.callbacks))
        self.is_random = any(callback.is_random for callback in body.callbacks)
        self._programs: dict[Hashable, Program] = {}
        self.blanks: dict[Hashable, Any] = {}
        self.lead_in: CompiledSystem | None = None
        self.lead_times: list[int] = []
        self.futures: dict[int, int] = {}
        self.lags: list[int] = []
        self.delayed, powers = spec.delayed, {**powers, SETTINGS: 1}
        # The states to follow through troughs: the infected, or if none is listed, all that behave like them.
        infected = spec.infected or can_die_out(body.graph, body.rates)
        self.infected = np.array(infected if self.own else (), dtype=int)
        with collector_paused():
            body = body.editable()
            body = self._lowered(body, powers, continuation) if self.delayed else body
            self.graph, self.rates, self.parameters, self.fed = (
                body.graph,
                body.rates,
                body.parameters,
                body.fed,
            )
            self.triggers, self.signals, self._shapes = body.triggers, body.signals, body.shapes
            self.size = len(self.rates)
            self.conditions = [i for i, trigger in enumerate(self.triggers) if trigger.condition is not None]
            conditions = [trigger.condition for trigger in self.triggers if trigger.condition is not None]
            switches = find_switches(self.graph, [*self.rates, *conditions], powers)
            pulses = find_pulses(self.graph, [*self.rates, *conditions], self.rates, switches.kinds)
        landmarks = [node for node in pulses.landmarks if node not in switches.guards]
        guards = switches.guards | dict.fromkeys(landmarks, self.graph.const(KINK_ECHOES))
        # The last `landmarks` of the guards mark no switch, only where a pulse could be.
        self.forced, self.guards, self.landmarks = pulses.possible, len(guards), len(landmarks)
        self.margins = [*conditions, *switches.margins]
        self.switches = replace(switches, guards=guards)
        self.fixed_lags = [lag for lag in self.lags if not self.graph.varies[lag]]
        self.timed_tables = switches.timed_tables
        if self.timed_tables:
            certain = set(self.graph.reach([*self.rates, *conditions], _whatever_the_branch))
            self.timed_tables = [node for node in self.timed_tables if node in certain]
        routines = {
            "clock": [*guards, *guards.values()],
            "watch": [*self.margins, *conditions, *switches.margins.values()],
            "survey": [*self.fixed_lags, *(self.graph.nodes[node][1][0] for node in self.timed_tables)],
            **{f"effect {i}": list(trigger.effect.values()) for i, trigger in enumerate(self.triggers)},
        }
        self._routines = {"field": self.rates} | {name: nodes for name, nodes in routines.items() if nodes}

    def _lowered(
        self, body: OpenSystem, powers: Mapping[str, int], continuation: Continuation | None
    ) -> OpenSystem:
        lowering = Lowering(body, continuation)
        body = replace(add_states(lowering.body, lowering.integrands), parameters=lowering.parameters)
        self.lags = list(dict.fromkeys(lag_of(body.graph, then) for then in lowering.times))
        self.futures, self.lead_times = lowering.futures, lowering.lead_times
        if lowering.lead_in:
            empty = OpenSystem(body.graph, body.inputs, body.parameters, fed=body.fed)
            lead_in = add_states(empty, lowering.lead_in)
            self.lead_in = CompiledSystem(self.spec, lead_in, powers, is_lead_in=True)
        return body

    @cached_property
    def program(self) -> Program:
        # Threads may both get here, and must go on with the same code.
        program: Program = vars(self).setdefault(
            "program", Program(self.graph, self._routines, self.parameters)
        )
        return program

    def program_for(self, key: Hashable, nodes: Callable[[], Sequence[int]]) -> Program:
        """A program whose one routine, "values", computes more nodes of the graph."""
        program = self._programs.get(key)
        if program is None:
            if len(self._programs) > _KEPT:
                self._programs.clear()
            program = self._programs[key] = Program(self.graph, {"values": nodes()}, self.parameters)
        return program

    @cached_property
    def jacobian(self) -> tuple[Any, Any, Program]:
        """Rows, columns, and a program for the entries."""
        graph: Graph = self.graph.copy()
        with collector_paused():
            rows, columns, nodes = newton_matrix(graph, self.rates)
        return rows, columns, Program(graph, {"values": nodes}, self.parameters)

    @cached_property
    def outputs(self) -> Layout:
        # A lead-in has the machine's structure but none of its outputs.
        return Layout("output", self.spec.signals if self._shapes else (), self._shapes)

    @cached_property
    def nonnegative(self) -> Any:
        return np.array(self.spec.nonnegative if self.own else (), dtype=int)

    def is_present(self, outputs: Any) -> bool:
        """Whether these outputs read nothing of the past."""
        return not (self.delayed and self.graph.find([self.signals[i] for i in outputs.tolist()], "recall"))

    def label(self, state: int) -> str:
        return self.spec.states.labels[state] if state < self.own else "an integral over a lag"

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: part for name, part in vars(self).items() if name not in ("program", "jacobian")}
        return kept | {"_programs": {}, "blanks": {}}


def _whatever_the_branch(node: Node) -> Sequence[int]:
    op, args, _ = node
    return args[:1] if op == "where" else args
