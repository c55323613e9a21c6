"""A closed system made ready to solve, and its compiled routines."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.graph import TIME, Graph
from machines.expression.tables import Array
from machines.model.event import Event
from machines.model.names import Layout
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.model.variables import Direction
from machines.replicas.passes import unfolded_passes
from machines.replicas.program import compile_program
from machines.replicas.unfolding import folded_form
from machines.solvers.linear.storage import Storage, storage_for
from machines.transform.delays import Continuation
from machines.transform.extinction import can_die_out
from machines.transform.jacobian import newton_matrix
from machines.transform.parameter_vector import ParameterVector
from machines.transform.passes import JumpPass, Passed, conditions_of, run_passes
from machines.transform.sensitivities import Seeds
from machines.transform.waits.cohorts import Totals
from wiring import cached_property, collector_paused

_KEPT = 64
# With fewer time switches, searching for each stop costs less than compiling their forecasts.
_MANY_SWITCHES = 32


class CompiledSystem:
    """The first `own` states are the machine's; those that the passes add follow them.

    `powers` has the number of coefficients of each table that is given by name. The integral of the
    k-th of `totals` is the state `self.totals[k]`. With a `jump_pass`, it is the system between jumps.
    """

    def __init__(
        self,
        spec: ModelSpec,
        system: OpenSystem,
        powers: Mapping[str, int],
        continuation: Continuation | None = None,
        is_lead_in: bool = False,
        wrt: Sequence[Direction] | Seeds = (),
        totals: Totals = (),
        jump_pass: JumpPass | None = None,
    ) -> None:
        self.spec, self.delayed = spec, spec.delayed or (system.has_waits and not jump_pass)
        self.own, self.own_triggers = 0 if is_lead_in else len(system.rates), len(system.triggers)
        # Its checks hold modules and files, which do not pickle.
        system = replace(system, checks={}).standing_for(system.folded)
        self._source = system, powers, continuation
        # The states to follow through troughs: the infected, or if none is listed, all that behave like them.
        infected = spec.infected or can_die_out(system.graph, system.rates)
        self.infected = np.array(infected if self.own else (), dtype=int)
        with collector_paused():
            passes = self._after_passes(wrt, totals, jump_pass)
        constants = system.parameters
        system, self.hidden, self.delays, self.sensitivities, switches, pulses = passes
        self.vector = ParameterVector(
            constants, self.delayed, self.delays.past, len(self.sensitivities.directions)
        )
        last = self.own + len(self.hidden.labels)
        self.totals = range(last - len(totals), last)

        self.graph, self.rates, self.size = system.graph, system.rates, len(system.rates)
        self.parameters, self.fed, self.triggers = system.parameters, system.fed, system.triggers
        self._passed = system
        self.callbacks = list(dict.fromkeys(system.callbacks))
        self.is_random = any(callback.is_random for callback in system.callbacks)

        self.lags, lead_in = self.delays.lags, self.delays.lead_in
        self.fixed_lags = [lag for lag in self.lags if not self.graph.varies[lag]]
        seeds, lead_in = self.sensitivities.seeds, lead_in and replace(lead_in, parameters=self.parameters)
        self.lead_in = CompiledSystem(spec, lead_in, powers, is_lead_in=True, wrt=seeds) if lead_in else None

        # The last `landmarks` of the time switches mark no switch, only where a pulse could be.
        landmarks = {node: more for node, more in pulses.landmarks.items() if node not in switches.timed}
        timed = switches.timed | landmarks
        self.switches, self.forced = replace(switches, timed=timed), pulses.possible
        self.time_switches, self.landmarks, self.paces = len(timed), len(landmarks), pulses.paces
        self.conditions = [i for i, trigger in enumerate(self.triggers) if trigger.condition is not None]
        self.root_functions = [*conditions_of(system), *switches.roots]
        self.timed_tables = switches.timed_tables

        self._programs: dict[Hashable, Program] = {}
        self._totalled: dict[Totals, CompiledSystem] = {}
        self.blanks: dict[Hashable, Any] = {}

    def _after_passes(
        self, wrt: Sequence[Direction] | Seeds, totals: Totals, jump_pass: JumpPass | None
    ) -> Passed:
        """The passes run on the folded system, unless the run asks something of single copies or entries."""
        system, powers, continuation = self._source
        folded, labels = folded_form(system), self.spec.states.labels
        if folded and not (continuation or wrt or jump_pass or (totals and folded.copies.sizes)):
            passed = run_passes(folded.system, folded.labels or labels, self.delayed, powers, totals=totals)
            if whole := unfolded_passes(folded, passed):
                return whole
        return run_passes(system, labels, self.delayed, powers, continuation, wrt, totals, jump_pass)

    def with_totals(self, totals: Totals) -> CompiledSystem:
        """The same system with these totals, and with no sensitivities."""
        if len(self._totalled) > _KEPT:
            self._totalled.clear()
        if (system := self._totalled.get(totals)) is None:
            system = self._totalled[totals] = CompiledSystem(self.spec, *self._source, totals=totals)
        return system

    def events_after(self, first: Sequence[Event]) -> tuple[Event, ...]:
        """An event for each trigger: these for the first ones, and then the triggers' own.

        Runs whose events differ only in their times share a system, so each run brings those itself.
        """
        return (*first, *[trigger.event for trigger in self.triggers[len(first) :]])

    def check_requirements(self, values: Array, tables: Mapping[str, Any]) -> None:
        needs = self.hidden.requirements
        program = self.program_for("requirements", lambda: list(needs))
        holds = Workspace(program, values, tables)("values", 0.0, np.zeros(self.size))
        if not holds.all():
            raise ValueError(list(needs.values())[int(np.argmin(holds))])

    def _routines(self) -> dict[str, Sequence[int]]:
        timed, roots, conditions = self.switches.timed, self.root_functions, len(self.conditions)
        routines = {
            "time switches": [*timed, *timed.values()],
            "forecasts": self.switches.forecasts if len(timed) >= _MANY_SWITCHES else [],
            "paces": self.paces,
            "root functions": [*roots, *roots[:conditions], *self.switches.roots.values()],
            "preflight": [*self.fixed_lags, *(self.graph.nodes[node][1][0] for node in self.timed_tables)],
            **{f"effect {i}": list(trigger.effect.values()) for i, trigger in enumerate(self.triggers)},
        }
        return {"field": self.rates} | {name: nodes for name, nodes in routines.items() if nodes}

    @cached_property
    def program(self) -> Program:
        # Threads may both get here, and must go on with the same code.
        program: Program = vars(self).setdefault(
            "program", compile_program(self.graph, self._routines(), self.parameters)
        )
        return program

    def program_for(self, key: Hashable, nodes: Callable[[], Sequence[int]]) -> Program:
        """A program whose one routine, "values", computes more nodes of the graph."""
        program = self._programs.get(key)
        if program is None:
            if len(self._programs) > _KEPT:
                self._programs.clear()
            program = self._programs[key] = compile_program(self.graph, {"values": nodes()}, self.parameters)
        return program

    @cached_property
    def jacobian(self) -> tuple[Any, Any, Program]:
        """Rows, columns, and a program for the entries and for the lengths of the lags."""
        graph: Graph = self.graph.copy()
        with collector_paused():
            rows, columns, nodes = newton_matrix(graph, self.rates)
        routines = {"values": nodes, "lags": self.lags} if self.lags else {"values": nodes}
        return rows, columns, Program(graph, routines, self.parameters)

    @cached_property
    def reads_time(self) -> bool:
        return any(self.graph.varies[rate] & TIME for rate in self.rates)

    @cached_property
    def storage(self) -> Storage | None:
        """How an implicit method keeps its matrix."""
        return storage_for(*self.jacobian[:2], self.size)

    @property
    def signals(self) -> list[int]:
        return self._passed.readings

    @cached_property
    def outputs(self) -> Layout:
        # A lead-in has the machine's structure but none of its outputs.
        return self._passed.reading_names(self.spec.signals if self._passed.shapes else ())

    @cached_property
    def nonnegative(self) -> Any:
        return np.array(self.spec.nonnegative if self.own else (), dtype=int)

    def is_present(self, outputs: Any) -> bool:
        """Whether these outputs read nothing of the past."""
        return not (self.delayed and self.graph.find([self.signals[i] for i in outputs.tolist()], "recall"))

    def label(self, state: int) -> str:
        size, width = self.sensitivities.states, self.sensitivities.seeds.width
        if size <= state < size * (1 + width):
            return f"the sensitivity of {self.label(state % size)}"
        labels = (*self.spec.states.labels[: self.own], *self.hidden.labels)
        return labels[state] if state < len(labels) else "an integral over a lag"

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("program", "jacobian", "storage")
        kept = {name: part for name, part in vars(self).items() if name not in compiled}
        return kept | {"_programs": {}, "_totalled": {}, "blanks": {}}
