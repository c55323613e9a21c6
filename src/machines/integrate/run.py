"""Setting up a run: the compiled loop's records, and the arrays that they point to."""

from __future__ import annotations

import math
from ctypes import addressof
from typing import NamedTuple

import numpy as np

from machines.compile.workspace import OPERATIONS_AT_A_TIME, Workspace
from machines.expression.tables import Array, Table
from machines.integrate.automatic import allow_switching, explicit_method, set_stiffness_bound, step_cost
from machines.integrate.problem import Problem
from machines.integrate.system import CompiledSystem
from machines.native.view import View, address
from machines.solvers import roots
from machines.solvers.dense_output import FEWEST_POWERS, DenseOutput
from machines.solvers.methods import DORMAND_PRINCE, FIXED_STEP, METHODS, RODAS5P, STABILIZED
from machines.solvers.methods.external import SCIPY_POWERS
from machines.solvers.state import IntegratorState
from machines.solvers.step import ASKED_ATOL, ATOL, MINIMA, RATE, SIGN_FLAGS, Y
from machines.solvers.stepper import Method
from machines.solvers.underflow import CLOSE
from machines.transform.delays import DENSE_OUTPUT
from machines.transform.switches import BREAKPOINTS

# An attempt whose error is this many times the tolerance may have met a jump that nothing announced. A Python
# function announces none of its jumps, so there any failed attempt may have.
_JUMP_ERROR = 30.0


class _Prototype(NamedTuple):
    """What all runs of one system with one method begin with. Each run fills in a copy.

    Attributes:
        state: The loop's records, but for the run's times, tolerances and arrays.
        rows: The step's rows, in which the states that the monitors watch are marked.
        powers: The number of coefficients of each step's polynomial.
    """

    state: IntegratorState
    rows: Array
    powers: int


def _prototype(system: CompiledSystem, method: Method | None, is_auto: bool) -> _Prototype:
    """The `method` is the first, or None for one of SciPy's. It is made once, and kept with the system."""
    key = ("prototype", method, is_auto)
    prototype: _Prototype | None = system.derived.get(key)
    if prototype is None:
        prototype = system.derived[key] = _new_prototype(system, method, is_auto)
    return prototype


def _new_prototype(system: CompiledSystem, method: Method | None, is_auto: bool) -> _Prototype:
    is_fixed = method is not None and method.name in FIXED_STEP
    if not (system.size or is_fixed):
        method = DORMAND_PRINCE  # Without states only time passes, and there is no Jacobian.
    state = IntegratorState(restarts=True, offered=math.nan)
    state.step.size = system.size
    state.step.own = system.own
    state.step.field = system.program.addresses["field"]
    state.control.is_fixed = is_fixed
    state.control.jump_error = 1.0 if system.program.calls else _JUMP_ERROR
    state.control.jump_until = -math.inf
    state.budget.allowance = 1 + OPERATIONS_AT_A_TIME // step_cost(system)

    row_count = RATE + 1
    powers = SCIPY_POWERS
    if method:
        row_count = method.rows
        powers = max(FEWEST_POWERS, method.degree + 1)
        state.selector.current = method.stepper()
    if method and is_auto:
        row_count = max(row_count, STABILIZED.rows, RODAS5P.rows)
        allow_switching(state.selector, method, system.program)

    rows = np.zeros((row_count, system.size))
    state.watches_signs = len(system.watched_signs) > 0
    rows[SIGN_FLAGS][system.watched_signs] = 1.0
    rows[MINIMA] = -1.0
    if len(system.infected) and not is_fixed:
        state.underflow.count = system.own
        rows[MINIMA][system.infected] = 0.0
    return _Prototype(state, rows, powers)


class Run:
    """A run as far as it has got.

    Attributes:
        problem: What is being integrated.
        system: Its system.
        state: The records that the compiled loop works on, which lie at the address `state_at`.
        step: The `Step` among them.
        rows: The step's rows.
        y: The row of the present states.
        methods: The names of the methods that Python has chosen, in order, as the keys of a dict.
        dense: The polynomials of the steps.
        breakpoints: The table of discontinuities, if the system has lags.
        root_values: The rows of `Roots.values`, if the system has root functions.
        tables: The tables that the system reads by name.
        workspace: The system's routines with this run's numbers, once `open_workspace` has been called.
    """

    breakpoints: DenseOutput | None = None
    workspace: Workspace

    def __init__(self, problem: Problem) -> None:
        system = problem.system
        self.problem = problem
        self.system = system
        self.tables: dict[str, Table | View] = {**problem.tables}
        options = problem.options
        is_auto = options.method == "auto"
        method = explicit_method(system, options) if is_auto else METHODS.get(options.method)
        self.methods = {method.name if method else options.method: None}
        prototype = _prototype(system, method, is_auto)
        self.state = IntegratorState.from_buffer_copy(prototype.state)
        self.state_at = addressof(self.state)
        self.step = self.state.step
        self.rows = prototype.rows.copy()
        self._set_up_step(prototype.powers)
        self._set_up_control()
        if method and is_auto:
            set_stiffness_bound(self.state.selector.implicit, method, problem)
        if system.time_switches or system.decay_rates:
            self._set_up_stops(options.method in FIXED_STEP)
        if system.root_functions:
            self._set_up_roots()
        if system.delayed:
            self._set_up_past()

    def _set_up_step(self, powers: int) -> None:
        problem, step = self.problem, self.step
        self.y: Array = self.rows[Y]
        self.y[: len(problem.start)] = problem.start
        self.dense = DenseOutput.of_steps(self.system.size, powers)
        self.state.capacity = len(self.dense.knots)
        step.t = step.stop = problem.span[0]
        step.rows = address(self.rows)
        step.dense = self.dense.view.at

    def _set_up_control(self) -> None:
        problem, control = self.problem, self.state.control
        control.start, self.state.stops.until = problem.span
        control.longest = problem.longest_step
        self.step.rtol = problem.options.rtol
        atol, both_rows = problem.options.atol, self.rows[ASKED_ATOL : ATOL + 1]
        if isinstance(atol, np.ndarray):
            # The states that the passes added get the smallest of the tolerances.
            both_rows.fill(max(atol.min(initial=math.inf), CLOSE))
            both_rows[:, : len(atol)] = np.maximum(atol, CLOSE)
        else:
            both_rows.fill(max(atol, CLOSE))

    def _set_up_stops(self, is_fixed: bool) -> None:
        system, stops = self.system, self.state.stops
        addresses = system.program.addresses
        self._readings = np.zeros(4 * system.time_switches + len(system.decay_rates))
        stops.readings = address(self._readings)
        stops.routine = addresses.get("time switches", 0)
        stops.count = system.time_switches
        stops.forecast_routine = addresses.get("forecasts", 0)
        stops.forecast_count = system.program.sizes.get("forecasts", 0)
        # Fixed steps are split at true switches, but take no precautions against smooth pulses.
        stops.active = system.time_switches - (system.extra_stops if is_fixed else 0)
        stops.decay_routine = addresses.get("decay rates", 0)
        stops.decay_count = 0 if is_fixed else len(system.decay_rates)
        stops.fine_step = self.problem.longest_step
        stops.coarse_step = self.problem.hundredth

    def _set_up_roots(self) -> None:
        system, record = self.system, self.state.roots
        record.routine = system.program.addresses["root functions"]
        record.count = len(system.root_functions)
        record.conditions = len(system.conditions)
        self.root_values = np.zeros((roots.ROWS, 2 * record.count))
        self.root_values[roots.READS_STATES, system.state_switches] = 1.0
        record.has_kinks = len(system.state_kinks) > 0
        self.root_values[roots.IS_KINK, system.state_kinks] = 1.0
        record.values = address(self.root_values)
        roots.attach_search(record)

    def _set_up_past(self) -> None:
        """Let the lags read the dense output, and take over what an earlier run left."""
        problem, system, history = self.problem, self.system, self.problem.history
        start = problem.span[0]
        self.breakpoints = DenseOutput.of_breakpoints(history.breakpoints if history else None)
        self.state.breakpoints.table = self.breakpoints.view.at
        self.state.breakpoints.capacity = len(self.breakpoints.knots)
        if system.hidden.requirements:
            system.check_requirements(problem.values, problem.tables)
        if history and history.dense and history.hidden:
            self.y[system.own :][: len(history.hidden)] = history.dense(start, slice(system.own, None))
        self.dense.end_with(0, start, self.y)
        self.tables[DENSE_OUTPUT] = self.dense.view
        self.tables[BREAKPOINTS] = self.breakpoints.view

    @property
    def given_tables(self) -> dict[str, Table]:
        """The tables that the run only reads, and does not write."""
        return {name: table for name, table in self.tables.items() if isinstance(table, Table)}

    def open_workspace(self) -> None:
        """Give the system's routines this run's numbers and tables. `tables` must be complete by now."""
        self.workspace = Workspace(self.system.program, self.problem.values, self.tables)
        self.step.memory = self.workspace.memory_at
        self.step.context = self.workspace.context_at

    def rates(self, t: float, y: Array) -> Array:
        return self.workspace("field", t, y, lenient=True)

    def root_functions(self, t: float, y: Array) -> Array:
        return self.workspace("root functions", t, y, lenient=True)
