"""A run as far as it has got: the compiled loop's state, and the arrays that the state points to."""

from __future__ import annotations

from ctypes import addressof
from typing import Any

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.tables import Array
from machines.integrate.blank import blank_for
from machines.integrate.problem import Problem
from machines.native.view import address
from machines.solvers import roots
from machines.solvers.dense_output import DenseOutput
from machines.solvers.state import IntegratorState
from machines.solvers.step import PEAKS, Y
from machines.transform.delays import DENSE_OUTPUT
from machines.transform.switches import BREAKPOINTS


class Run:
    """`rows` are the step's, and `y` the states now. `methods` names what ran, and `tables` what it reads."""

    breakpoints: DenseOutput | None = None
    workspace: Workspace

    def __init__(self, problem: Problem) -> None:
        system, blank = problem.system, blank_for(problem)
        self.problem, self.system = problem, system
        self.methods = {blank.method: None}
        state = self.state = IntegratorState.from_buffer_copy(blank.state)
        step = self.step = state.step
        self.state_at = addressof(state)

        rows = self.rows = np.zeros((blank.rows, system.size))
        rows[:PEAKS], step.rows = blank.first_rows, address(rows)
        self.y: Array = rows[Y]
        self.y[: len(problem.start)] = problem.start

        dense = self.dense = DenseOutput.of_steps(system.size, blank.powers)
        step.dense, state.capacity = dense.view.at, len(dense.knots)
        self.tables: dict[str, Any] = problem.tables
        if system.time_switches or system.paces:
            self._readings = np.zeros(4 * system.time_switches + len(system.paces))
            state.stops.readings = address(self._readings)
        if system.root_functions:
            self.root_values = np.zeros((roots.ROWS, 2 * len(system.root_functions)))
            state.roots.values = address(self.root_values)
        if system.delayed:
            self._open_past()

    def _open_past(self) -> None:
        history, record = self.problem.history, self.state.breakpoints
        table = self.breakpoints = DenseOutput.of_breakpoints(history.breakpoints if history else None)
        record.table, record.capacity = table.view.at, len(table.knots)
        system, start = self.system, self.problem.span[0]
        if system.hidden.requirements:
            system.check_requirements(self.problem.values, self.tables)
        if history and history.dense and history.hidden:
            self.y[system.own :][: len(history.hidden)] = history.dense(start, slice(system.own, None))
        self.dense.end_with(0, start, self.y)
        self.tables = {**self.tables, DENSE_OUTPUT: self.dense.view, BREAKPOINTS: table.view}

    def open_workspace(self) -> None:
        """Once `tables` is complete."""
        workspace = self.workspace = Workspace(self.system.program, self.problem.values, self.tables)
        self.step.memory, self.step.context = workspace.memory_at, workspace.context_at

    def rates(self, t: float, y: Array) -> Array:
        return self.workspace("field", t, y, lenient=True)

    def root_functions(self, t: float, y: Array) -> Array:
        return self.workspace("root functions", t, y, lenient=True)
