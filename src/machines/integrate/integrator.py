"""One run: Python sets the compiled loop going, and sees to whatever makes it come back."""

from __future__ import annotations

import math
from collections.abc import Iterable
from ctypes import addressof
from dataclasses import replace
from typing import Any

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.tables import ERROR, Table
from machines.integrate import diagnostics
from machines.integrate.automatic import has_cheap_jacobian, implicit_cost
from machines.integrate.events import Events
from machines.integrate.interrupts import check_interrupt
from machines.integrate.output import Recorder
from machines.integrate.preflight import Lags, check_step_count, preflight
from machines.integrate.problem import Problem
from machines.integrate.run import Run
from machines.integrate.stall import Progress, checked_progress
from machines.integrate.stuck import check_sliding, why_stuck
from machines.native.view import UNANSWERED, address
from machines.solvers import state as s
from machines.solvers.advance import advance
from machines.solvers.dense_output import ROOMY
from machines.solvers.lags import LagLengths
from machines.solvers.memory import memory_size
from machines.solvers.methods import FIXED_STEP, RODAS5P, STABILIZED
from machines.solvers.step import ASKED_ATOL, TROUGHS
from machines.solvers.underflow import CLOSE
from machines.transform.delays import LEAD_IN


class Integrator(Run):
    """`negative` lists the states that went negative, and `underflow` says if an infection was lost."""

    events: Events | None = None
    lags = Lags(math.inf, 0.0, 0)
    has_forgotten = False
    underflow = ""
    _progress: Progress | None = None
    _jacobian: Workspace | None = None

    def __init__(self, problem: Problem, recorder: Recorder | None) -> None:
        self._recorder = recorder
        self._begin(problem)

    def _begin(self, problem: Problem) -> None:
        system = problem.system
        if problem.options.dt:
            check_step_count(problem)
        super().__init__(problem)
        self.negative: list[tuple[float, int]] = []
        if system.lead_in:
            self.tables[LEAD_IN] = self._lead_in()
        self.open_workspace()
        if system.lags or system.timed_tables:
            self.lags, breakpoints = preflight(self), self.state.breakpoints
            breakpoints.most, breakpoints.pending = self.lags.propagations, self.lags.propagations + 1
        if problem.events:
            self.events = Events(self, self._recorder.asked if self._recorder else ())
        if problem.options.method == RODAS5P.name:
            if not self._add_jacobian():
                raise ValueError("this model's Jacobian has factors that would fill the memory.")
            self.state.underflow.follows = True

    def _lead_in(self) -> Table:
        """The integrals over the time before the start, by a run of their own."""
        problem, system = self.problem, self.system
        assert system.lead_in
        start, program = problem.span[0], system.program_for("lead times", lambda: system.delays.lead_times)
        times = Workspace(program, problem.values, {LEAD_IN: self.dense.view, **self.tables})(
            "values", start, self.y
        )
        reach = (start - np.nanmin(times, initial=start)) * (1 if system.lags == system.fixed_lags else 2)
        zeros = np.zeros(system.lead_in.delays.past)
        method, _, atol, _ = problem.options
        inner = Problem(
            system.lead_in,
            system.lead_in.vector.filled(problem.values, start - reach),
            problem.tables,
            zeros,
            (start - reach, start),
            problem.options._replace(method=method if method in FIXED_STEP else "RK45", atol=np.min(atol)),
            tuple(trigger.event for trigger in system.lead_in.triggers),
        )
        run = Integrator(inner, None)
        try:
            run.go()
        except diagnostics.IntegrationError as fault:
            raise ValueError(f"the past before the start cannot be integrated: {fault}") from None
        return replace(run.dense.table(ERROR), name="of integrals before the start")

    def go(self) -> None:
        """Run to the end, or raise `IntegrationError`. Either way the recorder holds what was done."""
        try:
            while self.goes_on(self._advance()):
                pass
        except diagnostics.IntegrationError:
            self._finish()
            raise
        self._finish()

    def goes_on(self, status: int) -> bool:
        if status == s.YOUR_TURN:
            from machines.integrate.scipy_steps import step_with_scipy

            status = step_with_scipy(self, self.lags.shortest, self._advance)
        if status == s.STIFF:
            self._prepare_for_stiffness()
        elif status == s.RETURNED:
            self._follow_infection_closely()
        elif status == s.STUCK:
            raise why_stuck(self)
        elif status != s.GOING:
            return bool(self.events and self.events.fire(status == s.FIRED))
        return True

    def _prepare_for_stiffness(self) -> None:
        """The loop has found the model stiff. From now on it can switch by itself."""
        state = self.state
        check_sliding(self, state.control.h)
        if not has_cheap_jacobian(self.system):
            self.methods["BDF"], state.stepper = None, 0
        elif self._add_jacobian():
            state.switching.implicit = RODAS5P.stepper()
        else:
            state.switching.is_on = False

    def _add_jacobian(self) -> bool:
        """Give the step its Newton matrix, if there is the memory for it."""
        system, state = self.system, self.state
        if (storage := system.storage) is None:
            return False
        jacobian = self._jacobian = Workspace(system.jacobian[2], self.problem.values, self.tables)
        addresses, places = jacobian.program.addresses, (jacobian.memory_at, jacobian.context_at)
        self._storage, self._matrix = storage, storage.matrix(addresses["values"], *places)
        if system.lags:
            self._lengths = np.empty(len(system.lags))
            state.lags = LagLengths(addresses["lags"], *places, len(system.lags), address(self._lengths))
        self.step.matrix, self.step.reads_time = addressof(self._matrix[0]), system.reads_time
        cost = implicit_cost(system, storage.cost)
        state.switching.cost, state.budget.allowance = cost, 1 + int(state.budget.allowance / cost)
        return True

    def _follow_infection_closely(self) -> None:
        """Start again with only the infected's relative error controlled; or note that it already is."""
        atol = self.rows[ASKED_ATOL].copy()
        if np.all(atol[self.system.infected] <= CLOSE):
            troughs = self.rows[TROUGHS]
            state = self.system.label(int(np.argmin(np.where(troughs > 0, troughs, np.inf))))
            self.state.underflow.count = 0
            self.underflow = (
                f"{state} fell below what a float can hold, and by t = {self.step.t:.6g} is growing again, "
                "so it returns too early. In truth it would have died out: add a small rate of imported "
                "infection."
            )
            return
        atol[self.system.infected] = CLOSE
        self.has_forgotten, self._progress = False, None
        if self._recorder:
            self._recorder.rewind()
        self._begin(replace(self.problem, options=self.problem.options._replace(atol=atol)))

    def _advance(self) -> int:
        """Call the loop until it needs more than housekeeping."""
        while True:
            check_interrupt()
            status: int = advance().call(self.state_at)
            if status in (s.PAUSED, s.FULL):
                self.check_progress()
                self._make_room()
            elif status == s.NEGATIVE:
                self.negative += diagnostics.went_negative(self)
            elif status == s.RAISED:
                if self._jacobian and self._jacobian.context[UNANSWERED]:
                    self._jacobian.raise_any()
                self.workspace.raise_any()
            else:
                return status

    def check_progress(self) -> None:
        self._progress = checked_progress(self, self._progress or Progress(self.problem.span[0]))

    def _make_room(self) -> None:
        state, step, dense, table = self.state, self.step, self.dense, self.breakpoints
        if table and table.view.count >= state.breakpoints.capacity:
            state.breakpoints.capacity *= 2
            table.resize(state.breakpoints.capacity, 1, 0, table.view.count)
        if step.piece + 2 <= state.capacity:
            return
        first, knots = 0, dense.knots[: step.piece + 1]
        is_selective = self._recorder is not None and self._recorder.is_selective
        if is_selective and 2 * dense.coefs.nbytes > ROOMY:
            first = max(0, int(knots.searchsorted(step.t - 1.01 * self.lags.longest)) - 2)
        if first:
            self._record(False)
            self.has_forgotten = True
        if first < state.capacity // 2:
            # Room that is never written costs nothing, while each move copies all the steps.
            memory = memory_size() if dense.coefs.nbytes > ROOMY / 8 else math.inf
            state.capacity *= 2 if is_selective or 32 * dense.coefs.nbytes > memory else 4
            if 3 * dense.coefs.nbytes > memory:
                raise diagnostics.IntegrationError(
                    step.t, f"its {state.steps:,} steps fill the memory. Give t_eval or keep."
                )
        dense.resize(state.capacity, dense.view.powers, first, step.piece + 1)
        step.piece -= first

    def _record(self, is_last: bool) -> None:
        if self._recorder:
            self._recorder.read(self.dense, self.step.piece, self.problem.values, self.tables, is_last)

    def _finish(self) -> None:
        step = self.step
        if self.events or step.t < self.problem.span[1]:  # Otherwise the loop has written the last state.
            self.dense.end_with(step.piece, step.t, self.y)
        self._record(True)


def stats_of(methods: Iterable[str], state: s.IntegratorState) -> dict[str, Any]:
    first, *others = methods
    if state.stabilizing.steps:
        others.insert(0, STABILIZED.name)
    if state.implicit_steps and first != RODAS5P.name:
        others.append(RODAS5P.name)
    return {
        "method": "+".join([first, *others]),
        "steps": state.steps,
        "rejected": state.control.rejected,
        "evaluations": state.step.evaluations,
    }
