"""One run: Python sets the compiled loop going, and sees to whatever makes it come back."""

from __future__ import annotations

import math
from ctypes import addressof
from dataclasses import replace
from typing import Any

import numpy as np

from machines.compile.view import address
from machines.compile.workspace import OPERATIONS_AT_A_TIME, Workspace
from machines.expression.tables import ERROR, Table
from machines.integrate import faults
from machines.integrate.events import Events
from machines.integrate.loop import course as c
from machines.integrate.loop.advance import advance
from machines.integrate.output import Recorder
from machines.integrate.past import LEAD_IN, TAPE
from machines.integrate.problem import OURS, Problem
from machines.integrate.survey import Lags, survey
from machines.integrate.switches import BREAKS
from machines.integrate.tableau import DORMAND_PRINCE, FIXED_STEP
from machines.integrate.tape import ROOMY, Tape, memory_size

_NO_LAGS = Lags(math.inf, 0.0, 0)


class Run:
    def __init__(self, problem: Problem, recorder: Recorder | None) -> None:
        system = self.system = problem.system
        self.problem, self._recorder, self.tape = problem, recorder, Tape.of_steps(system.size)
        self.rows = np.zeros((c.ROWS, system.size))
        self.y = self.rows[c.Y]
        self.y[: len(problem.start)] = problem.start
        self.tables: dict[str, Any] = dict(problem.tables)
        self.breaks = (
            Tape.of_breaks(problem.heritage.breaks if problem.heritage else None) if system.delayed else None
        )
        if self.breaks:
            self.tape.end_with(0, problem.span[0], self.y)
            self.tables |= {TAPE: self.tape.view, BREAKS: self.breaks.view}
        if system.lead_in:
            self.tables[LEAD_IN] = self._lead_in()
        self.workspace = Workspace(system.program, problem.values, self.tables)
        self.lags = survey(self) if system.lags or system.timed_tables else _NO_LAGS
        self.course = self._course()
        self.events = Events(self) if problem.events else None
        self.methods = {problem.stepping.method.replace("auto", "RK45"): None}
        self.negative: list[tuple[float, int]] = []
        self.has_forgotten = False
        self._checked = (0, problem.span[0])
        self.course_at, self._advance = addressof(self.course), advance().call

    def _course(self) -> c.Course:
        problem, system, workspace = self.problem, self.system, self.workspace
        method, rtol, atol, _ = problem.stepping
        routines, tableau = workspace.program.addresses, FIXED_STEP.get(method, DORMAND_PRINCE)
        course = c.Course(
            *(routines["field"], routines.get("clock", 0), routines.get("watch", 0)),
            *(workspace.memory_at, workspace.context_at, system.size, system.own, system.guards),
            *(len(system.margins), len(system.conditions), address(self.rows)),
        )
        course.tape, course.capacity = self.tape.view.at, len(self.tape.knots)
        course.tableau, course.stages = address(tableau.numbers), tableau.stages
        course.fixed, course.external = method in FIXED_STEP, method not in OURS
        course.may_hand_over, course.fresh = method == "auto", True
        course.t = course.start = course.stop = problem.span[0]
        course.until, course.longest, course.rtol = problem.span[1], problem.longest_step, rtol
        course.heeded = system.guards - course.fixed * system.landmarks
        # SciPy does not iterate on a step, so the lags should not reach far into it.
        span = problem.span[1] - problem.span[0]
        course.longest_offered = min(course.longest, max(self.lags.shortest, span / 1e4))
        course.dearness = 4 if workspace.program.calls else 200 if system.size <= 20 else 50
        course.stiffness = min(2.5, 20 * rtol**0.2)
        self.rows[c.ATOL] = max(np.min(atol),1e-300)
        if np.ndim(atol):
            self.rows[c.ATOL, : system.own] = atol[: system.own]
        if len(system.nonnegative):
            self.rows[c.NONNEGATIVE][system.nonnegative], course.checks_sign = 1.0, True
            self.rows[c.PEAK] = self.y
        if system.guards or system.margins:
            self._readings = np.zeros(4 * system.guards)
            self.margins = np.zeros((c.MARGIN_ROWS, 2 * len(system.margins)))
            course.readings, course.margins = address(self._readings), address(self.margins)
        if self.breaks:
            course.delayed, course.breaks, course.break_capacity = (
                True,
                self.breaks.view.at,
                len(self.breaks.knots),
            )
            course.most_echoes, course.echoes = self.lags.echoes, self.lags.echoes + 1
        return course

    def _lead_in(self) -> Table:
        """The integrals over the time before the start, by a run of their own."""
        problem, system = self.problem, self.system
        assert system.lead_in
        start, program = problem.span[0], system.program_for("lead times", lambda: system.lead_times)
        times = Workspace(program, problem.values, {LEAD_IN: self.tape.view, **self.tables})(
            "values", start, self.y
        )
        reach = (start - np.nanmin(times, initial=start)) * (1 if system.lags == system.fixed_lags else 2)
        zeros = np.zeros(system.lead_in.given)
        method, _, atol, _ = problem.stepping
        inner = Problem(
            system.lead_in,
            np.concatenate([problem.values, [start - reach] * 2, zeros]),
            problem.tables,
            zeros,
            (start - reach, start),
            problem.stepping._replace(method=method if method in FIXED_STEP else "RK45", atol=np.min(atol)),
        )
        run = Run(inner, None)
        try:
            run.go()
        except faults.Fault as fault:
            raise ValueError(f"the past before the start cannot be integrated: {fault}") from None
        return replace(run.tape.table(ERROR), name="of integrals before the start")

    def go(self) -> None:
        """Run to the end, or raise `Fault`. Either way the tape and the recorder hold what was done."""
        try:
            while True:
                status = self.step_on()
                if status in (c.STIFF, c.YOUR_TURN):
                    from machines.integrate.handover import hand_over

                    status = hand_over(self)
                if status == c.STUCK:
                    raise faults.why_stuck(self)
                if status in (c.REACHED, c.FIRED) and not (
                    self.events and self.events.fire(status == c.FIRED)
                ):
                    break
        except faults.Fault:
            self._finish()
            raise
        self._finish()

    def step_on(self) -> int:
        """Call the loop until it needs more than housekeeping."""
        course = self.course
        while True:
            status: int = self._advance(self.course_at)
            if status == c.PAUSED:
                course.budget = 1 + OPERATIONS_AT_A_TIME // (
                    7 * self.system.program.cost + 60 * course.size + 500
                )
                self._check_progress()
            elif status == c.FULL:
                self._check_progress()
                self._make_room()
            elif status == c.NEGATIVE:
                self.negative += faults.went_negative(self)
            elif status == c.RAISED:
                self.workspace.raise_any()
            else:
                return status

    def _check_progress(self) -> None:
        course, (steps, t) = self.course, self._checked
        if course.steps - steps >= 400 and not course.fixed:
            self._checked = (course.steps, course.t)
            faults.check_pace(self, (course.t - t) / (course.steps - steps))

    def _make_room(self) -> None:
        course, tape, breaks = self.course, self.tape, self.breaks
        if breaks and breaks.view.count >= course.break_capacity:
            course.break_capacity *= 2
            breaks.resize(course.break_capacity, 1, 0, breaks.view.count)
        if course.pieces + 2 <= course.capacity:
            return
        first, knots = 0, tape.knots[: course.pieces + 1]
        if self._recorder and self._recorder.is_selective and 2 * tape.coefs.nbytes > ROOMY:
            first = max(0, int(knots.searchsorted(course.t - 1.01 * self.lags.longest)) - 2)
        if first:
            self._record(False)
            self.has_forgotten = True
        elif tape.coefs.nbytes > ROOMY:
            course.dearness = min(course.dearness, 20)  # Many cheap steps now cost memory too.
        if first < course.capacity // 2:
            course.capacity *= 2
            if 3 * tape.coefs.nbytes > memory_size():
                raise faults.Fault(
                    course.t, f"its {course.steps:,} steps fill the memory. Give t_eval or keep."
                )
        tape.resize(course.capacity, tape.view.powers, first, course.pieces + 1)
        course.pieces -= first

    def _record(self, is_last: bool) -> None:
        if self._recorder:
            knots = self.tape.knots[: self.course.pieces + 1]
            self._recorder.read(self.tape.view, knots, self.problem.values, self.tables, is_last)

    def _finish(self) -> None:
        self.tape.end_with(self.course.pieces, self.course.t, self.y)
        self._record(True)
