"""One run: Python sets the compiled loop going, and sees to whatever makes it come back."""

from __future__ import annotations

import math
from collections.abc import Iterable
from ctypes import addressof
from dataclasses import replace

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.tables import ERROR, Table
from machines.integrate.automatic import has_cheap_jacobian, implicit_cost
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.events import Events
from machines.integrate.interrupts import check_interrupt
from machines.integrate.negative import NegativeStates
from machines.integrate.output import Recorder
from machines.integrate.preflight import Lags, check_step_count, preflight
from machines.integrate.problem import Problem
from machines.integrate.run import Run
from machines.integrate.stuck import ProgressMonitor, check_sliding, why_stuck
from machines.native.view import UNANSWERED, address
from machines.solvers import state as statuses
from machines.solvers.advance import advance
from machines.solvers.dense_output import ROOMY
from machines.solvers.lags import LagLengths
from machines.solvers.memory import memory_size
from machines.solvers.methods import FIXED_STEP, RODAS5P, STABILIZED
from machines.solvers.state import IntegratorState
from machines.solvers.step import ASKED_ATOL, MINIMA
from machines.solvers.underflow import CLOSE
from machines.transform.delays import LEAD_IN


class Integrator(Run):
    """A run that can `go`. Its recorder, if it has one, is given the output.

    Attributes:
        events: The firing of its events, if it has any.
        lags: What is known of its lags before it starts.
        has_forgotten: Whether early steps have been dropped from the dense output, to save memory.
        negative: For each state that went negative and should not have, the time and the state's position.
        negative_cause: A sentence that names the flows which made them so, or an empty text.
        underflow: A warning that an infection fell below the range of floats, or an empty text.
    """

    events: Events | None = None
    lags = Lags(math.inf, 0.0, 0)
    underflow = ""
    _jacobian: Workspace | None = None

    def __init__(self, problem: Problem, recorder: Recorder | None) -> None:
        self._recorder = recorder
        self._begin(problem)

    def _begin(self, problem: Problem) -> None:
        system = problem.system
        if problem.options.dt:
            check_step_count(problem)
        super().__init__(problem)
        self.has_forgotten = False
        self._negative_states = NegativeStates()
        self._progress: ProgressMonitor | None = None
        if system.lead_in and LEAD_IN not in self.tables:
            self.tables[LEAD_IN] = self._lead_in()
        self.open_workspace()
        if system.lags or system.timed_tables:
            self.lags = preflight(self)
            self.state.breakpoints.most = self.lags.propagations
            self.state.breakpoints.pending = self.lags.propagations + 1
        if problem.events:
            self.events = Events(self, self._recorder.asked if self._recorder else ())
        if problem.options.method == RODAS5P.name and system.size:
            if not self._add_jacobian():
                raise ValueError("this model's Jacobian has factors that would fill the memory.")
            self.state.underflow.tightens_atol = True

    @property
    def negative(self) -> list[tuple[float, int]]:
        return self._negative_states.found

    @property
    def negative_cause(self) -> str:
        return self._negative_states.cause

    def _lead_in(self) -> Table:
        """The integrals over the time before the start that `h.integral` reads, by a run of their own."""
        problem, system = self.problem, self.system
        assert system.lead_in
        start = problem.span[0]
        program = system.program_for("lead times", lambda: system.delays.lead_times)
        workspace = Workspace(program, problem.values, {LEAD_IN: self.dense.view, **self.tables})
        reach = start - np.nanmin(workspace("values", start, self.y), initial=start)
        if system.lags != system.fixed_lags:
            reach *= 2  # A lag that varies may come to reach further back than it does now.
        options = problem.options
        method = options.method if options.method in FIXED_STEP else "RK45"
        before_start = Problem(
            system.lead_in,
            system.lead_in.vector.filled(problem.values, start - reach),
            problem.tables,
            np.zeros(system.lead_in.delays.past),
            (start - reach, start),
            options._replace(method=method, atol=np.min(options.atol)),
            tuple(trigger.event for trigger in system.lead_in.triggers),
        )
        run = Integrator(before_start, None)
        try:
            run.go()
        except IntegrationError as fault:
            raise ValueError(f"the past before the start cannot be integrated: {fault}") from None
        return replace(run.dense.table(ERROR), name="of integrals before the start")

    def go(self) -> None:
        """Run to the end, or raise `IntegrationError`. Either way the recorder holds what was done."""
        try:
            while self.goes_on(self._advance()):
                pass
        except IntegrationError:
            self._finish()
            raise
        self._finish()

    def _advance(self) -> int:
        """Call the loop until it needs more than housekeeping, and return its status."""
        while True:
            check_interrupt()
            status = advance().call(self.state_at)
            if status in (statuses.PAUSED, statuses.FULL):
                self.check_progress()
                self._make_room()
            elif status == statuses.NEGATIVE:
                self._negative_states.examine(self)
            elif status == statuses.RAISED:
                if self._jacobian and self._jacobian.context[UNANSWERED]:
                    self._jacobian.raise_any()
                self.workspace.raise_any()
            else:
                return status

    def goes_on(self, status: int) -> bool:
        """Do what the loop's status asks for, and say whether the run goes on."""
        if status == statuses.NEEDS_STEP:
            from machines.integrate.scipy_steps import step_with_scipy  # SciPy takes long to import.

            status = step_with_scipy(self, self.lags.shortest, self._advance)
        if status in (statuses.REACHED, statuses.FIRED):
            return bool(self.events and self.events.fire(status == statuses.FIRED))
        if status == statuses.STUCK:
            raise why_stuck(self)
        if status == statuses.STIFF:
            self._prepare_for_stiffness()
        elif status == statuses.RETURNED:
            self._follow_infection_closely()
        return True

    def check_progress(self) -> None:
        """Raise `IntegrationError` if the run would never reach its end."""
        self._progress = self._progress or ProgressMonitor(self.problem.span[0])
        self._progress.check(self)

    def _prepare_for_stiffness(self) -> None:
        """The loop has found the model stiff. From now on it can switch methods by itself."""
        selector = self.state.selector
        selector.implicit.needs_jacobian = False
        check_sliding(self, self.state.control.h)
        if not has_cheap_jacobian(self.system):
            self.methods["BDF"] = None
            selector.current = 0
        elif self._add_jacobian():
            selector.implicit.stepper = RODAS5P.stepper()
        else:
            selector.implicit.is_allowed = False

    def _add_jacobian(self) -> bool:
        """Give the step its Newton matrix, and say whether there was the memory for it."""
        system, state = self.system, self.state
        if (storage := system.storage) is None:
            return False
        self._jacobian = Workspace(system.jacobian[2], self.problem.values, self.tables)
        routines = self._jacobian.program.addresses
        places = self._jacobian.memory_at, self._jacobian.context_at
        self._matrix = storage.matrix(routines["values"], *places)
        self.step.matrix = addressof(self._matrix.record)
        self.step.reads_time = system.reads_time
        if system.lags:
            self._lengths = np.empty(len(system.lags))
            state.lags = LagLengths(routines["lags"], *places, len(system.lags), address(self._lengths))
        cost = implicit_cost(system, storage.cost)
        state.selector.implicit.cost = cost
        state.budget.allowance = 1 + int(state.budget.allowance / cost)
        return True

    def _follow_infection_closely(self) -> None:
        """Start again with only the relative error of the infected controlled, or warn if it already is."""
        atol = self.rows[ASKED_ATOL].copy()
        if np.all(atol[self.system.infected] <= CLOSE):
            minima = self.rows[MINIMA]
            lowest = self.system.label(int(np.argmin(np.where(minima > 0, minima, np.inf))))
            self.state.underflow.count = 0
            self.underflow = (
                f"{lowest} fell below what a float can hold, and by t = {self.step.t:.6g} is growing again, "
                "so it returns too early. In truth it would have died out: add a small rate of imported "
                "infection."
            )
            return
        atol[self.system.infected] = CLOSE
        if self._recorder:
            self._recorder.rewind()
        self._begin(replace(self.problem, options=self.problem.options._replace(atol=atol)))

    def _make_room(self) -> None:
        """Enlarge whichever of the two tables is full, or forget steps that are no longer needed."""
        state, step, dense = self.state, self.step, self.dense
        if self.breakpoints and self.breakpoints.view.count >= state.breakpoints.capacity:
            state.breakpoints.capacity *= 2
            self.breakpoints.resize(state.breakpoints.capacity, 1, 0, self.breakpoints.view.count)
        if step.piece + 2 <= state.capacity:
            return
        first_kept = self._first_needed_piece()
        if first_kept:
            self._record(is_last=False)
            self.has_forgotten = True
        if first_kept < state.capacity // 2:
            state.capacity *= self._growth_factor()
        dense.resize(state.capacity, dense.view.powers, first_kept, step.piece + 1)
        step.piece -= first_kept

    def _is_selective(self) -> bool:
        return self._recorder is not None and self._recorder.is_selective

    def _first_needed_piece(self) -> int:
        """A large run that was told what to keep needs only the steps that its lags can reach."""
        if not (self._is_selective() and 2 * self.dense.coefs.nbytes > ROOMY):
            return 0
        knots = self.dense.knots[: self.step.piece + 1]
        return max(0, int(knots.searchsorted(self.step.t - 1.01 * self.lags.longest)) - 2)

    def _growth_factor(self) -> int:
        """Room that is never written costs nothing, while each move copies all the steps."""
        size = self.dense.coefs.nbytes
        memory = memory_size() if size > ROOMY / 8 else math.inf
        if 3 * size > memory:
            raise IntegrationError(
                self.step.t, f"its {self.state.steps:,} steps fill the memory. Give t_eval or keep."
            )
        return 2 if self._is_selective() or 32 * size > memory else 4

    def _record(self, is_last: bool) -> None:
        if self._recorder:
            self._recorder.read(self.dense, self.step.piece, self.problem.values, self.tables, is_last)

    def _finish(self) -> None:
        step = self.step
        if self.events or step.t < self.problem.span[1]:  # Otherwise the loop has written the last state.
            self.dense.end_with(step.piece, step.t, self.y)
        self._record(is_last=True)


def stats_of(methods: Iterable[str], state: IntegratorState) -> dict[str, str | int]:
    """A run's `Solution.stats`: the methods that took its steps, and how much work they did."""
    first, *others = methods
    if state.selector.stabilized.steps:
        others.insert(0, STABILIZED.name)
    if state.selector.implicit.steps and first != RODAS5P.name:
        others.append(RODAS5P.name)
    return {
        "method": "+".join([first, *others]),
        "steps": state.steps,
        "rejected": state.control.rejected,
        "evaluations": state.step.evaluations,
    }
