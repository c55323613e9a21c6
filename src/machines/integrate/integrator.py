"""One run: Python sets the compiled loop going, and sees to whatever makes it come back."""

from __future__ import annotations

import math
from ctypes import addressof
from dataclasses import replace
from typing import Any

import numpy as np

from machines.compile.view import address
from machines.compile.workspace import Workspace
from machines.expression.tables import ERROR, Table
from machines.integrate import diagnostics
from machines.integrate.blank import blank_course
from machines.integrate.events import Events
from machines.integrate.output import Recorder
from machines.integrate.preflight import Lags, survey
from machines.integrate.problem import Problem
from machines.integrate.stall import Pace, checked_pace
from machines.solvers import course as c
from machines.solvers.advance import advance
from machines.solvers.dense_output import ROOMY, DenseOutput, memory_size
from machines.solvers.tableau import FIXED_STEP
from machines.solvers.underflow import CLOSE
from machines.transform.delays import DENSE_OUTPUT, LEAD_IN
from machines.transform.switches import BREAKPOINTS


class Integrator:
    """`y` is the states now, `methods` those that have run, and `negative` the states gone negative."""

    breakpoints: DenseOutput | None = None
    events: Events | None = None
    lags = Lags(math.inf, 0.0, 0)
    has_forgotten = False
    underflow = ""
    _pace: Pace | None = None

    def __init__(self, problem: Problem, recorder: Recorder | None) -> None:
        self._recorder = recorder
        self._begin(problem)

    def _begin(self, problem: Problem) -> None:
        system, (start, end), method = problem.system, problem.span, problem.options.method
        self.problem, self.system = problem, system
        self.methods = {"RK45" if method == "auto" else method: None}
        self.negative: list[tuple[float, int]] = []
        course, self.rows = blank_course(system, problem.options)
        self.course, self.course_at, self.y = course, addressof(course), self.rows[c.Y]
        self.y[: len(problem.start)] = problem.start
        self.dense = DenseOutput.of_steps(system.size)
        self.tables: dict[str, Any] = problem.tables
        if system.delayed:
            self._open_past()
        workspace = self.workspace = Workspace(system.program, problem.values, self.tables)
        if system.lags or system.timed_tables:
            self.lags = survey(self)
            course.most_echoes, course.echoes = self.lags.echoes, self.lags.echoes + 1
        course.memory, course.context = workspace.memory_at, workspace.context_at
        course.rows, course.tape, course.capacity = (
            address(self.rows),
            self.dense.view.at,
            len(self.dense.knots),
        )
        course.t = course.start = course.stop = start
        course.until, course.longest = end, problem.longest_step
        # SciPy does not iterate on a step, so the lags should not reach far into it.
        course.longest_offered = min(course.longest, max(self.lags.shortest, (end - start) / 1e4))
        if system.time_switches or system.root_functions:
            self._readings = np.zeros(4 * system.time_switches)
            self.margins = np.zeros((c.MARGIN_ROWS, 2 * len(system.root_functions)))
            course.readings, course.margins = address(self._readings), address(self.margins)
        if problem.events:
            self.events = Events(self)

    def _open_past(self) -> None:
        history, course = self.problem.history, self.course
        breaks = self.breakpoints = DenseOutput.of_breaks(history.breakpoints if history else None)
        course.breaks, course.break_capacity = breaks.view.at, len(breaks.knots)
        system, start = self.system, self.problem.span[0]
        if system.hidden.requirements:
            system.check_requirements(self.problem.values, self.tables)
        if history and history.dense and history.hidden:
            self.y[system.own :][: len(history.hidden)] = history.dense(start, slice(system.own, None))
        self.dense.end_with(0, start, self.y)
        self.tables = {**self.tables, DENSE_OUTPUT: self.dense.view, BREAKPOINTS: breaks.view}
        if self.system.lead_in:
            self.tables[LEAD_IN] = self._lead_in()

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
            np.concatenate([problem.values, [start - reach] * 2, zeros]),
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
        """Run to the end, or raise `Fault`. Either way the tape and the recorder hold what was done."""
        try:
            while self._goes_on(self.step_on()):
                pass
        except diagnostics.IntegrationError:
            self._finish()
            raise
        self._finish()

    def stats(self) -> dict[str, Any]:
        course = self.course
        return {
            "method": "+".join(self.methods),
            "steps": course.steps,
            "rejected": course.rejected,
            "evaluations": course.evaluations,
        }

    def _goes_on(self, status: int) -> bool:
        if status in (c.STIFF, c.YOUR_TURN):
            from machines.integrate.handover import hand_over

            status = hand_over(self)
        if status == c.RETURNED:
            self._follow_infection_closely()
            return True
        if status == c.STUCK:
            raise diagnostics.why_stuck(self)
        return status == c.GOING or bool(self.events and self.events.fire(status == c.FIRED))

    def _follow_infection_closely(self) -> None:
        """Start again with only the infected's relative error controlled; or note that it already is."""
        atol = self.rows[c.ATOL].copy()
        if np.all(atol[self.system.infected] <= CLOSE):
            troughs = self.rows[c.TROUGH]
            state = self.system.label(int(np.argmin(np.where(troughs > 0, troughs, np.inf))))
            self.course.checks_troughs = False
            self.underflow = (
                f"{state} fell below what a float can hold, and by t = {self.course.t:.6g} is growing again, "
                "so it returns too early. In truth it would have died out: add a small rate of imported "
                "infection."
            )
            return
        atol[self.system.infected] = CLOSE
        self.has_forgotten, self._pace = False, None
        if self._recorder:
            self._recorder.rewind()
        self._begin(replace(self.problem, options=self.problem.options._replace(atol=atol)))

    def step_on(self) -> int:
        """Call the loop until it needs more than housekeeping."""
        while True:
            status: int = advance().call(self.course_at)
            if status in (c.PAUSED, c.FULL):
                self._pace = checked_pace(self, self._pace or Pace(self.course.start))
                self._make_room()
            elif status == c.NEGATIVE:
                self.negative += diagnostics.went_negative(self)
            elif status == c.RAISED:
                self.workspace.raise_any()
            else:
                return status

    def _make_room(self) -> None:
        course, tape, breaks = self.course, self.dense, self.breakpoints
        if breaks and breaks.view.count >= course.break_capacity:
            course.break_capacity *= 2
            breaks.resize(course.break_capacity, 1, 0, breaks.view.count)
        if course.pieces + 2 <= course.capacity:
            return
        first, knots = 0, tape.knots[: course.pieces + 1]
        is_selective = self._recorder is not None and self._recorder.is_selective
        if is_selective and 2 * tape.coefs.nbytes > ROOMY:
            first = max(0, int(knots.searchsorted(course.t - 1.01 * self.lags.longest)) - 2)
        if first:
            self._record(False)
            self.has_forgotten = True
        elif tape.coefs.nbytes > 8 * ROOMY:
            course.dearness = min(course.dearness, 20)  # Many cheap steps now cost memory too.
        if first < course.capacity // 2:
            # Room that is never written costs nothing, while each move copies all the steps.
            course.capacity *= 2 if is_selective or 32 * tape.coefs.nbytes > memory_size() else 4
            if 3 * tape.coefs.nbytes > memory_size():
                raise diagnostics.IntegrationError(
                    course.t, f"its {course.steps:,} steps fill the memory. Give t_eval or keep."
                )
        tape.resize(course.capacity, tape.view.powers, first, course.pieces + 1)
        course.pieces -= first

    def _record(self, is_last: bool) -> None:
        if self._recorder:
            self._recorder.read(self.dense, self.course.pieces, self.problem.values, self.tables, is_last)

    def _finish(self) -> None:
        course = self.course
        if self.events or course.t < course.until:  # Otherwise the loop has written the last state.
            self.dense.end_with(course.pieces, course.t, self.y)
        self._record(True)
