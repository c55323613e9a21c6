"""A closed system made ready to solve, and its compiled routines."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.graph import STATE, TIME, Graph
from machines.expression.tables import Array, Index, Table
from machines.model.event import Event
from machines.model.flow import Transition
from machines.model.names import Layout
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.model.variables import Direction
from machines.native.view import View
from machines.replicas.passes import unfolded_passes
from machines.replicas.program import compile_program
from machines.replicas.unfolding import folded_form
from machines.solvers.linear.storage import Storage, storage_for
from machines.transform.delays import Restart
from machines.transform.extinction import can_die_out
from machines.transform.jacobian import newton_matrix
from machines.transform.parameter_vector import ParameterVector
from machines.transform.passes import JumpPass, LoweredSystem, conditions_of, run_passes
from machines.transform.sensitivities import Seeds
from machines.transform.waits.cohorts import Totals
from wiring import cached_property, collector_paused

# How many extra programs, and how many variants with totals, a system holds on to.
_KEPT = 64
# With fewer time switches, searching for each stop costs less than compiling their forecasts.
_MANY_SWITCHES = 32


class CompiledSystem:
    """A system after the passes of `transform`, with machine code that is compiled when it is first needed.

    Its states are the machine's own, then the hidden ones for fixed delays and totals, then the integrals
    over lags. With sensitivities, a block of the derivatives of all those follows for each direction.

    Attributes:
        spec: The names of the machine's states, parameters and outputs.
        graph: The nodes that all the other attributes refer to.
        rates: The node of each state's rate.
        size: The number of states.
        own: How many of the states are the machine's.
        hidden: What the passes say of the hidden states.
        totals: The position of the state that holds each total that was asked for.
        infected: The states that could fade almost to zero and come back, which the solver must notice.
        parameters: The length of the parameter vector.
        vector: The layout of the parameter vector.
        fed: The node that has taken the place of each outer input, with the input's name.
        triggers: The events: the run's, the boxes', and then those that the passes add.
        own_triggers: How many of the triggers come before those that the passes add.
        conditions: The positions of the triggers that fire on a condition.
        callbacks: The functions that stay in Python.
        is_random: Whether any of those draws random numbers.
        delayed: Whether the system reads its past.
        delays: What the passes say of the lags.
        lags: The node of each lag's length.
        fixed_lags: Those of the lags that are constant during a run.
        lead_in: The system that integrates over the time before the start, if a distributed lag needs that.
        sensitivities: The directions of differentiation, and the sizes of their blocks.
        switches: Where the rates jump or bend.
        time_switches: How many of the switches depend on time alone, and so are found ahead.
        root_functions: The nodes whose zeros are sought along each step: conditions, then other switches.
        state_switches: The positions among those of the switches that depend on the states.
        state_kinks: The positions of such switches at which the rates only bend, and do not jump.
        timed_tables: The readings of tables at times that are known ahead.
        extra_stops: How many of the time switches, the last, only mark where a smooth pulse could peak.
        decay_rates: The rates of the decays in time that limit the steps.
        forced: Whether a smooth function of time could hide a pulse from a long step.
    """

    def __init__(
        self,
        spec: ModelSpec,
        system: OpenSystem,
        powers: Mapping[str, int],
        restart: Restart | None = None,
        is_lead_in: bool = False,
        wrt: Sequence[Direction] | Seeds = (),
        totals: Totals = (),
        jump_pass: JumpPass | None = None,
    ) -> None:
        """Run the passes on a system that has no open inputs.

        Args:
            spec: The machine's names.
            system: Its equations.
            powers: The number of coefficients of each table that is given by name.
            restart: What differs from the earlier run, if the lags reach into one.
            is_lead_in: Whether this is another system's `lead_in`, and so has none of the machine's states.
            wrt: The directions of differentiation.
            totals: For each integral to add as a state, the positions of the states and outputs that it sums.
            jump_pass: For stochastic simulation, the pass that gives the system between jumps.
        """
        self.spec = spec
        self.delayed = spec.delayed or (system.has_waits and not jump_pass)
        self.own = 0 if is_lead_in else len(system.rates)
        self.own_triggers = len(system.triggers)
        # Its checks hold modules and files, which do not pickle.
        system = replace(system, checks={}).standing_for(system.folded)
        self._source = system, powers, restart
        # If the machine lists no infected states, all that behave like them are watched.
        infected = spec.infected or can_die_out(system.graph, system.rates)
        self.infected = np.array(infected if self.own else (), dtype=int)
        constants = system.parameters
        with collector_paused():
            passes = self._after_passes(wrt, totals, jump_pass)
        system, self.hidden, self.delays, self.sensitivities, switches, pulses = passes

        self._lowered = system
        self.graph = system.graph
        self.rates = system.rates
        self.size = len(system.rates)
        hidden_end = self.own + len(self.hidden.labels)
        self.totals = range(hidden_end - len(totals), hidden_end)
        self.parameters = system.parameters
        directions = len(self.sensitivities.directions)
        self.vector = ParameterVector(constants, self.delayed, self.delays.past, directions)
        self.fed = system.fed
        self.triggers = system.triggers
        self._events = tuple(trigger.event for trigger in system.triggers)
        self.callbacks = list(dict.fromkeys(system.callbacks))
        self.is_random = any(callback.is_random for callback in system.callbacks)

        self.lags = self.delays.lags
        self.fixed_lags = [lag for lag in self.lags if not self.graph.varies[lag]]
        self.lead_in: CompiledSystem | None = None
        if self.delays.lead_in:
            before = replace(self.delays.lead_in, parameters=self.parameters)
            self.lead_in = CompiledSystem(spec, before, powers, is_lead_in=True, wrt=self.sensitivities.seeds)

        # The last `extra_stops` of the time switches mark no switch, only where a smooth pulse could peak.
        extra_stops = {node: more for node, more in pulses.extra_stops.items() if node not in switches.timed}
        only_kinks = switches.state_kinks.keys() - switches.roots.keys()
        switches = replace(
            switches, timed=switches.timed | extra_stops, roots=switches.state_kinks | switches.roots
        )
        self.switches = switches
        self.time_switches = len(switches.timed)
        self.extra_stops = len(extra_stops)
        self.forced = pulses.possible
        self.decay_rates = pulses.decay_rates
        self.conditions = [i for i, trigger in enumerate(self.triggers) if trigger.condition is not None]
        self.root_functions = [*conditions_of(system), *switches.roots]
        placed = list(enumerate(switches.roots, len(self.conditions)))
        self.state_switches = np.array([i for i, node in placed if self.graph.varies[node] & STATE], int)
        self.state_kinks = np.array([i for i, node in placed if node in only_kinks], int)
        self.timed_tables = switches.timed_tables

        self._programs: dict[Hashable, Program] = {}
        self._totalled: dict[Totals, CompiledSystem] = {}
        # What later stages derive from this system, such as the code of its stochastic jumps.
        self.derived: dict[Hashable, Any] = {}

    def _after_passes(
        self, wrt: Sequence[Direction] | Seeds, totals: Totals, jump_pass: JumpPass | None
    ) -> LoweredSystem:
        """The passes run on the folded system, unless the run asks something of single copies or entries."""
        system, powers, restart = self._source
        folded, labels = folded_form(system), self.spec.states.labels
        if folded and not (restart or wrt or jump_pass or (totals and folded.copies.sizes)):
            passed = run_passes(folded.system, folded.labels or labels, self.delayed, powers, totals=totals)
            if whole := unfolded_passes(folded, passed):
                return whole
        return run_passes(system, labels, self.delayed, powers, restart, wrt, totals, jump_pass)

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
        return (*first, *self._events[len(first) :])

    def check_requirements(self, values: Array, tables: Mapping[str, Table | View]) -> None:
        """Refuse parameter values that the hidden states cannot work with, such as a negative delay."""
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
            "decay rates": self.decay_rates,
            "root functions": [*roots, *roots[:conditions], *self.switches.roots.values()],
            "preflight": [*self.fixed_lags, *(self.graph.nodes[node][1][0] for node in self.timed_tables)],
            **{f"effect {i}": list(trigger.effect.values()) for i, trigger in enumerate(self.triggers)},
        }
        return {"field": self.rates} | {name: nodes for name, nodes in routines.items() if nodes}

    @cached_property
    def program(self) -> Program:
        """The routines that the solver calls."""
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
    def jacobian(self) -> tuple[Index, Index, Program]:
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
        """The nodes of the outputs, and then of the flows."""
        return self._lowered.readings

    @cached_property
    def outputs(self) -> Layout:
        """The names of the `signals`."""
        # A lead-in has the machine's structure but none of its outputs.
        source = self._source[0]
        return source.reading_names(self.spec.signals if source.shapes else ())

    @cached_property
    def nonnegative(self) -> Index:
        """The positions of the states that must not go negative."""
        return np.array(self.spec.nonnegative if self.own else (), dtype=int)

    @property
    def flows(self) -> Sequence[Transition]:
        """Their rates are the last of the `signals`."""
        return self._lowered.flows

    @cached_property
    def watched_signs(self) -> Index:
        """The states that are watched for going negative: the nonnegative ones, and all that flows change."""
        source = self._source[0]
        pairs = zip(source.rates[: self.own], source.drift, strict=False)
        with_flows = [i for i, (rate, drift) in enumerate(pairs) if rate != drift]
        return np.union1d(self.nonnegative, with_flows).astype(np.int64)

    def is_present(self, outputs: Index) -> bool:
        """Whether these outputs read nothing of the past."""
        return not (self.delayed and self.graph.find([self.signals[i] for i in outputs.tolist()], "recall"))

    def label(self, state: int) -> str:
        """What to call a state in a message."""
        size, width = self.sensitivities.states, self.sensitivities.seeds.width
        if size <= state < size * (1 + width):
            return f"the sensitivity of {self.label(state % size)}"
        labels = (*self.spec.states.labels[: self.own], *self.hidden.labels)
        return labels[state] if state < len(labels) else "an integral over a lag"

    def __getstate__(self) -> dict[str, object]:
        """Machine code does not pickle, and is compiled again when it is needed."""
        compiled = ("program", "jacobian", "storage")
        kept = {name: part for name, part in vars(self).items() if name not in compiled}
        return kept | {"_programs": {}, "_totalled": {}, "derived": {}}
