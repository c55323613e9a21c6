"""A closed machine prepared for analysis. All of it works on rows: one for each set of parameter values."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from machines.analyse.matrices import Matrices
from machines.api.field import initial_states
from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import Row, entries, jacobian
from machines.expression.graph import STATE, ZERO, Graph
from machines.expression.lags import LAGS, steady
from machines.expression.tables import Array
from machines.integrate.system import CompiledSystem
from machines.model.spec import ModelSpec, boxes_of_states
from machines.model.starts import why_no_start
from machines.model.system import OpenSystem
from machines.model.ticks import check_continuous
from machines.transform.waits.forms import steady_waits
from wiring import cached_property, collector_paused

_T = TypeVar("_T")
# An infection too small to change any number, yet enough to put `if I > 0` on the side that an outbreak sees.
TRACE = 1e-150


class Function:
    """Nodes, compiled: `function(t, y, values)` has results for each row of states and parameters."""

    def __init__(self, graph: Graph, nodes: Sequence[int], parameters: int) -> None:
        self._program = Program(graph, {"values": nodes}, parameters, is_hot=False)

    def __call__(self, t: Any, y: Array, values: Array) -> Array:
        if not len(y):
            return np.empty((0, self._program.sizes["values"]))
        workspace = Workspace(self._program, values[0], {})
        return workspace.rows("values", t, y, values if len(values) > 1 else None, lenient=True)


class MatrixFunction:
    """Sparse rows of nodes, compiled."""

    def __init__(self, graph: Graph, rows: Sequence[Row], parameters: int) -> None:
        self.size = len(rows)
        self.rows, self.columns, self.nodes = entries(rows)
        self._function = Function(graph, self.nodes, parameters)

    def __call__(self, t: Any, y: Array, values: Array) -> Matrices:
        return Matrices(self.size, self.rows, self.columns, self._function(t, y, values))


class VectorField:
    """`nodes` are the rates if the past had been like the present, which is all that an equilibrium sees.

    `system` is the `declared` one with each fixed wait at rest: members leave it at their mean rate.
    """

    def __init__(self, spec: ModelSpec, system: OpenSystem, infected: Sequence[int] | None = None) -> None:
        self.spec, self.declared, self.parameters = spec, system, system.parameters
        self.system = system = steady_waits(system, spec.states.labels)
        self.graph, self.size = system.graph.copy(), len(system.rates)
        self.nodes = steady(self.graph, system.rates, {}) if spec.delayed else system.rates
        self.labels = spec.states.labels
        self.infected = np.array(spec.infected if infected is None else infected, dtype=int)
        self._derived: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._derived:
            with collector_paused():
                self._derived[key] = make()
        found: _T = self._derived[key]
        return found

    @cached_property
    def rates(self) -> Function:
        return Function(self.graph, self.nodes, self.parameters)

    @cached_property
    def flow_rates(self) -> Function:
        graph = self.graph.copy()
        return Function(graph, steady(graph, [flow.rate for flow in self.system.flows], {}), self.parameters)

    @cached_property
    def _slopes(self) -> tuple[Graph, list[Row]]:
        graph = self.graph.copy()
        with collector_paused():
            return graph, jacobian(graph, self.nodes, graph.leaves("state", self.size))

    @cached_property
    def jacobian(self) -> MatrixFunction:
        return MatrixFunction(*self._slopes, self.parameters)

    def parameters_in_slope(self, i: int, j: int) -> set[int]:
        """The parameters that one entry of the Jacobian reads."""
        graph, rows = self._slopes
        return set(graph.find([rows[i].get(j, ZERO)], "param"))

    def gains(self) -> list[tuple[int, int]]:
        """Each state with each node that can make it other than zero: its rate, and what events set it to."""
        effects = [pair for trigger in self.system.triggers for pair in trigger.effect.items()]
        return [*enumerate(self.system.rates), *effects]

    @cached_property
    def is_linear(self) -> bool:
        graph, rows = self._slopes
        curved = any(graph.varies[node] & STATE for row in rows for node in row.values())
        return not (curved or self.has_lags or self.system.triggers or self.compiled.root_functions)

    @cached_property
    def has_lags(self) -> bool:
        """Whether a rate reads the past, as a fixed wait does too."""
        system = self.system
        return self.declared.has_waits or (self.spec.delayed and bool(system.graph.find(system.rates, *LAGS)))

    @cached_property
    def has_infected_stage(self) -> bool:
        return bool(np.isin(self.declared.stages, self.infected).any())

    @cached_property
    def compiled(self) -> CompiledSystem:
        return CompiledSystem(self.spec, self.declared, {})

    @cached_property
    def moving(self) -> Any:
        """The states whose rates are not plainly zero."""
        return np.flatnonzero(np.array(self.system.rates, dtype=int) != ZERO)

    @property
    def noise(self) -> float:
        """The share of the fastest rate below which an eigenvalue cannot be told from zero."""
        return 1e-7 if self.system.callbacks else 1e-11

    def counters(self, slopes: Matrices) -> Any:
        """For each row, the states that nothing depends on but other such states."""
        matters = np.ones((len(slopes.values), slopes.size), dtype=bool)
        while True:
            used = (slopes.values != 0) & matters[:, slopes.rows]
            feeds = Matrices(slopes.size, slopes.rows, slopes.columns, used.astype(float)).column_sums() > 0
            if (feeds == matters).all():
                return ~matters
            matters = feeds

    def nudged(self, y: Array) -> Array:
        """The states, with a trace of infection wherever there is none."""
        y = y.copy()
        y[:, self.infected] = np.where(y[:, self.infected] == 0, TRACE, y[:, self.infected])
        return y

    def sizes(self, y: Array) -> Array:
        """For each state, the largest in its box, or 1: a scale that is not zero where the state is."""
        boxes = boxes_of_states(self.spec)
        largest = np.zeros((len(y), boxes.max(initial=0) + 1))
        np.maximum.at(largest.T, boxes, abs(y).T)
        return np.where(largest > 0, largest, 1.0)[:, boxes]

    def generic(self, start: Array) -> Array:
        """States of the usual size at which no term vanishes by chance."""
        spread = np.random.default_rng(0).uniform(0.2, 0.4, self.size)
        return (abs(start) + 0.1) * spread


@dataclass
class ParameterBatch:
    """Parameter values and initial states, with the reason for each row that has failed, and any remarks."""

    values: Array
    start: Array
    errors: dict[int, Exception] = field(default_factory=dict)
    notes: dict[int, str] = field(default_factory=dict)

    @property
    def alive(self) -> Any:
        alive = np.ones(len(self.values), dtype=bool)
        alive[list(self.errors)] = False
        return alive

    def refuse(self, which: Any, reason: Callable[[int], str]) -> None:
        """Fail the rows that a mask marks, unless they have failed already."""
        for i in np.flatnonzero(which).tolist():
            if i not in self.errors:
                self.errors[i] = ValueError(reason(i))

    def note(self, i: int, remark: str) -> None:
        self.notes[i] = f"{self.notes.get(i, '')} {remark}".lstrip()

    def raise_any(self) -> None:
        for error in self.errors.values():
            raise error

    def report(self) -> None:
        """Raise the first error, or else warn the caller of a public function of each remark."""
        self.raise_any()
        for note in dict.fromkeys(self.notes.values()):
            warnings.warn(note, stacklevel=3)


def study(
    machine: Machine, params: Mapping[str, Any] | None, u0: Any = None
) -> tuple[VectorField, ParameterBatch]:
    """A machine's vector field, and its one row."""
    check_machine(machine, "what is analysed")
    values = machine.model.spec.params.updated(machine.model.values, params)
    field, rows = study_rows(machine, values[None], machine.model.started(u0)[None])
    rows.raise_any()
    return field, rows


def study_rows(machine: Machine, values: Array, start: Array) -> tuple[VectorField, ParameterBatch]:
    """Outer inputs take their defaults."""
    closed = close(machine.model, None)
    check_continuous(closed.body, "this analysis")
    field = closed.body.remember("field", lambda: VectorField(machine.model.spec, closed.body))
    return field, rows_of(
        machine, closed.body, np.hstack([values, np.tile(closed.numbers, (len(values), 1))]), start
    )


def rows_of(machine: Machine, system: OpenSystem, values: Array, start: Array) -> ParameterBatch:
    """Rows with their initial values computed. Those with a value that is not allowed have failed."""
    space = machine.model.spec.params
    rows = ParameterBatch(values, initial_states(system, values, start))
    for i in np.flatnonzero(~space.allows(values[:, : space.layout.size]).all(axis=1)).tolist():
        try:
            space.check(values[i, : space.layout.size])
        except ValueError as error:
            rows.errors[i] = error
    bad = ~np.isfinite(rows.start)
    rows.refuse(bad.any(axis=1), lambda i: why_no_start(machine.model.spec, rows.start[i]))
    return rows
