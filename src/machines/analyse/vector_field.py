"""A machine without inputs, prepared for analysis.

Every analysis works on rows, with one row for each set of parameter values. So a single `r0` and a sweep of
it run the same code.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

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
from machines.expression.tables import Array, Index, Mask
from machines.integrate.system import CompiledSystem
from machines.model.spec import ModelSpec, boxes_of_states
from machines.model.starts import why_no_start
from machines.model.system import OpenSystem
from machines.model.ticks import check_continuous
from machines.transform.waits.forms import steady_waits
from wiring import cached_property, collector_paused

_T = TypeVar("_T")
# One time for all rows, or a time for each.
Times: TypeAlias = float | Array
# Initial values as a user gives them: by name, in order, or not at all.
GivenStates: TypeAlias = Mapping[str, Any] | Sequence[float] | Array | None
GivenParameters: TypeAlias = Mapping[str, Any] | None

# An infection too small to change any number, yet enough to put `if I > 0` on the side that an outbreak sees.
TRACE = 1e-150


class CompiledFunction:
    """Compiled nodes. `function(t, y, values)` evaluates them for each row of states and parameters."""

    def __init__(self, graph: Graph, nodes: Sequence[int], parameters: int) -> None:
        self._program = Program(graph, {"values": nodes}, parameters, is_hot=False)

    def __call__(self, t: Times, y: Array, values: Array) -> Array:
        if not len(y):
            return np.empty((0, self._program.sizes["values"]))
        workspace = Workspace(self._program, values[0], {})
        return workspace.rows("values", t, y, values if len(values) > 1 else None, lenient=True)


class MatrixFunction:
    """A compiled sparse matrix of nodes, such as a Jacobian. It is called as a `CompiledFunction` is."""

    def __init__(self, graph: Graph, rows: Sequence[Row], parameters: int) -> None:
        self.size = len(rows)
        self.rows, self.columns, self.nodes = entries(rows)
        self._function = CompiledFunction(graph, self.nodes, parameters)

    def __call__(self, t: Times, y: Array, values: Array) -> Matrices:
        return Matrices(self.size, self.rows, self.columns, self._function(t, y, values))


class VectorField:
    """The right-hand side of a model's equations, and what the analyses derive from it.

    Attributes:
        spec: The model's names and marks.
        declared: The system as its boxes wrote it.
        system: The same with each fixed delay in steady state, where members leave at their mean rate.
        graph: The graph that holds `nodes`.
        nodes: The rate of each state if the past had been like the present, as it is at an equilibrium.
        size: The number of states.
        parameters: The length of a row of parameter values.
        labels: The name of each state.
        infected: The positions of the infected states.
    """

    def __init__(self, spec: ModelSpec, system: OpenSystem, infected: Sequence[int] | None = None) -> None:
        self.spec = spec
        self.declared = system
        self.system = steady_waits(system, spec.states.labels)
        self.graph = self.system.graph.copy()
        self.nodes = steady(self.graph, self.system.rates, {}) if spec.delayed else self.system.rates
        self.size = len(self.system.rates)
        self.parameters = system.parameters
        self.labels = spec.states.labels
        self.infected: Index = np.array(spec.infected if infected is None else infected, dtype=int)
        self._derived: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """The result of `make`, which is computed only once for each key."""
        if key not in self._derived:
            with collector_paused():
                self._derived[key] = make()
        found: _T = self._derived[key]
        return found

    @cached_property
    def rates(self) -> CompiledFunction:
        return CompiledFunction(self.graph, self.nodes, self.parameters)

    @cached_property
    def flow_rates(self) -> CompiledFunction:
        graph = self.graph.copy()
        return CompiledFunction(
            graph, steady(graph, [flow.rate for flow in self.system.flows], {}), self.parameters
        )

    @cached_property
    def _slopes(self) -> tuple[Graph, list[Row]]:
        graph = self.graph.copy()
        with collector_paused():
            return graph, jacobian(graph, self.nodes, graph.leaves("state", self.size))

    @cached_property
    def jacobian(self) -> MatrixFunction:
        return MatrixFunction(*self._slopes, self.parameters)

    def finite_jacobian(self, t: Times, y: Array, values: Array) -> Matrices:
        """The Jacobian as a small infection sees it, with 0 for each entry that is not finite."""
        slopes = self.jacobian(t, self.with_trace_infection(y), values)
        slopes.values[~np.isfinite(slopes.values)] = 0.0
        return slopes

    def parameters_in_slope(self, i: int, j: int) -> set[int]:
        """The parameters that one entry of the Jacobian reads."""
        graph, rows = self._slopes
        return set(graph.find([rows[i].get(j, ZERO)], "param"))

    def changes(self) -> list[tuple[int, int]]:
        """Each state with each node that can make it other than zero: its rate, and what events set it to."""
        effects = [pair for trigger in self.system.triggers for pair in trigger.effect.items()]
        return [*enumerate(self.system.rates), *effects]

    @cached_property
    def is_linear(self) -> bool:
        """Whether the rates are linear in the states, with no lag, event or switch."""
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
        """Whether members leave an infected state after a fixed delay."""
        return bool(np.isin(self.declared.stages, self.infected).any())

    @cached_property
    def compiled(self) -> CompiledSystem:
        """The declared system, ready to be solved."""
        return CompiledSystem(self.spec, self.declared, {})

    @cached_property
    def moving(self) -> Index:
        """The states whose rates are not plainly zero."""
        return np.flatnonzero(np.array(self.system.rates, dtype=int) != ZERO)

    @property
    def eigenvalue_noise(self) -> float:
        """The share of the fastest rate below which an eigenvalue cannot be told from zero."""
        return 1e-7 if self.system.callbacks else 1e-11

    def counters(self, slopes: Matrices) -> Mask:
        """For each row, the states that only count: nothing but another counter depends on them."""
        matters = np.ones((len(slopes.values), slopes.size), dtype=bool)
        while True:
            used = (slopes.values != 0) & matters[:, slopes.rows]
            feeds = Matrices(slopes.size, slopes.rows, slopes.columns, used.astype(float)).column_sums() > 0
            if (feeds == matters).all():
                return ~matters
            matters = feeds

    def with_trace_infection(self, y: Array) -> Array:
        """The states, with a trace of infection wherever there is none."""
        y = y.copy()
        y[:, self.infected] = np.where(y[:, self.infected] == 0, TRACE, y[:, self.infected])
        return y

    def state_scales(self, y: Array) -> Array:
        """For each state, the largest in its box, or 1: a scale that is not zero where the state is."""
        boxes = boxes_of_states(self.spec)
        largest = np.zeros((len(y), boxes.max(initial=0) + 1))
        np.maximum.at(largest.T, boxes, abs(y).T)
        return np.where(largest > 0, largest, 1.0)[:, boxes]

    def generic_states(self, start: Array) -> Array:
        """States of about the size of `start`, at which no term is zero by coincidence."""
        spread = np.random.default_rng(0).uniform(0.2, 0.4, self.size)
        return (abs(start) + 0.1) * spread


@dataclass
class ParameterBatch:
    """The rows of an analysis. A row that fails keeps its error, and the others go on.

    Attributes:
        values: The parameter values, with the shape (rows, parameters).
        start: The initial states, with the shape (rows, states).
        errors: The error of each row that has failed.
        notes: The text of a warning, for each row that needs one.
    """

    values: Array
    start: Array
    errors: dict[int, Exception] = field(default_factory=dict)
    notes: dict[int, str] = field(default_factory=dict)

    @property
    def alive(self) -> Mask:
        """Which rows have not failed."""
        alive = np.ones(len(self.values), dtype=bool)
        alive[list(self.errors)] = False
        return alive

    def refuse(self, which: Mask | np.bool_, reason: Callable[[int], str]) -> None:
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
    machine: Machine, params: GivenParameters, u0: GivenStates = None
) -> tuple[VectorField, ParameterBatch]:
    """A machine's vector field, and its one row."""
    check_machine(machine, "what is analysed")
    values = machine.model.spec.params.updated(machine.model.values, params)
    field, rows = study_rows(machine, values[None], machine.model.started(u0)[None])
    rows.raise_any()
    return field, rows


def study_rows(machine: Machine, values: Array, start: Array) -> tuple[VectorField, ParameterBatch]:
    """A machine's vector field, and these rows. Outer inputs take their defaults."""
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
