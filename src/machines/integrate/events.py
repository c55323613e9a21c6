"""Firing a run's events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.graph import TIME
from machines.expression.tables import Array
from machines.integrate.diagnostics import IntegrationError, names_in
from machines.integrate.run import Run
from machines.integrate.ticks import clocks_of
from machines.model.ticks import Tick
from machines.solvers.roots import CROSSED, DEAD_BAND, DIRECTION, MIDDLE, SIDE

# This many times are worth compiling.
_MANY = 500


def _times_of(run: Run, i: int) -> Sequence[float]:
    problem, system = run.problem, run.system
    given, trigger = problem.events[i].at, system.triggers[i]
    if not callable(given):
        return given or ()
    if len(trigger.times) < _MANY:
        return trigger.at(system.graph, problem.values)
    workspace = Workspace(system.program_for(("times", i), lambda: trigger.times), problem.values, run.tables)
    return trigger.at_values(workspace("values", problem.span[0], run.y).tolist())


class Events:
    """`times[i]` lists when event i fired. Events at one instant fire in order, conditions before times."""

    def __init__(self, run: Run, asked: Sequence[float] | Array = ()) -> None:
        problem, system = run.problem, run.system
        self._system, self._state, self._workspace, self._y = system, run.state, run.workspace, run.y
        self._events, (start, self._end) = problem.events, problem.span
        self.times: list[list[float]] = [[] for _ in problem.events]
        self._longest_gaps = [0.0] * len(problem.events)
        self._due = sorted(
            (
                (time, i)
                for i in range(len(problem.events))
                for time in _times_of(run, i)
                if start <= time <= self._end and not (time == start and i in problem.spent)
            ),
            reverse=True,
        )
        self._clocks = clocks_of(run, asked)
        self._set_stop()
        if system.conditions:
            self._values = run.root_values[:, : len(system.conditions)]
            directions = [
                problem.events[i].direction or system.triggers[i].is_truth for i in system.conditions
            ]
            run.root_values[DIRECTION, : len(directions)] = directions
            self._arm_at_start(start, problem.spent)
            for j in [j for j, i in enumerate(system.conditions) if i in problem.spent]:
                # The earlier run left it a rounding error past zero, and coming back is no crossing.
                left = abs(run.workspace("root functions", start, run.y, lenient=True)[j])
                run.root_values[DEAD_BAND, j] = 2 * left if left < 1e-9 else 0.0

    def _arm_at_start(self, start: float, spent: frozenset[int]) -> None:
        """A condition that the clock brings about at the very start fires there, as `at=` does.

        The clock ran before the start, so such a condition takes its side from an instant earlier.
        """
        system = self._system
        varies = [system.graph.varies[node] for node in system.root_functions[: len(system.conditions)]]
        timed = [j for j, i in enumerate(system.conditions) if varies[j] & TIME and i not in spent]
        if not timed:
            return
        instant = 4 * math.ulp(max(abs(start), 1.0))
        before, now = (
            self._workspace("root functions", t, self._y, lenient=True) for t in (start - instant, start)
        )
        for j in timed:
            # One that also reads a state must have turned from false to true, and not merely be zero.
            if before[j] * now[j] <= 0 and (varies[j] == TIME or abs(before[j] - now[j]) >= 1):
                self._values[SIDE, j] = np.sign(before[j])

    def fire(self, on_condition: bool) -> bool:
        """Fire what is due now, and say whether the run goes on."""
        t, due = self._state.step.t, self._due
        is_due = (bool(due) and due[-1][0] <= t) or any(clock.next <= t for clock in self._clocks)
        firing = self._crossing(on_condition) if self._system.conditions and (on_condition or is_due) else []
        while due and due[-1][0] <= t:
            firing.append(due.pop()[1])
        stepped = bool(self._clocks) and self._step(t)
        before = self._y.copy()
        for i in firing:
            trigger = self._system.triggers[i]
            if trigger.can_lapse and self._has_lapsed(i, before):
                continue
            self.times[i].append(t)
            self._apply(i, before if trigger.is_simultaneous else self._y, t)
            if self._events[i].when:
                self._check_gaps(i)
        goes_on = bool(stepped or firing) and not any(self._events[i].terminal for i in firing)
        if goes_on and len(self._clocks) == 1:
            self._clocks[0].run_ahead(due[-1][0] if due else self._end)
        self._set_stop()
        return goes_on

    def _step(self, t: float) -> bool:
        """Fire the ticks. Each reads the states from before them all, and what they add to one is summed."""
        due = [clock for clock in self._clocks if clock.next <= t]
        before = self._y.copy()
        for clock in due:
            added = self._y - before
            self._apply(clock.event, before, clock.read_at)
            self._y[clock.states] += added[clock.states]
            clock.position += 1
        return bool(due)

    def _set_stop(self) -> None:
        times = [self._due[-1][0] if self._due else self._end, *(clock.next for clock in self._clocks)]
        self._state.stops.until = min(times)

    def _crossing(self, any_crossed: bool) -> list[int]:
        """The conditions that have crossed, and those a rounding error short, which an effect could undo."""
        t, y, values, conditions = self._state.step.t, self._y, self._values, self._system.conditions
        crossed = (values[CROSSED] != 0) & any_crossed
        for j in np.flatnonzero(crossed & np.isnan(values[MIDDLE]))[:1]:
            states = names_in(self._system, self._system.root_functions[j], "state")
            raise IntegrationError(
                t, f"the condition of {self._name(conditions[j])} is NaN. It reads {states or 't'}."
            )
        if not crossed.all():
            instant = 256 * math.ulp(max(abs(t), t - self._state.control.start))
            rates = self._workspace("field", math.nextafter(t, -math.inf), y, lenient=True)
            ahead = self._workspace("root functions", t + instant, y + instant * rates, lenient=True)[
                : len(crossed)
            ]
            side = values[SIDE]
            about_to = ~crossed & (side != 0) & (side != values[DIRECTION]) & (np.sign(ahead) * side <= 0)
            if about_to.any():
                now = self._workspace("root functions", t, y, lenient=True)[: len(crossed)]
                about_to &= abs(now) < 1e-6 * (1 + abs(y).max(initial=0))
                side[about_to], values[DEAD_BAND, about_to] = 0, 2 * abs(now[about_to])
            crossed |= about_to
        return [conditions[j] for j in np.flatnonzero(crossed)]

    def _has_lapsed(self, i: int, before: Array) -> bool:
        """Whether the effects of this instant have taken the event's condition back below zero."""
        j, t = self._system.conditions.index(i), self._state.step.t
        then, now = (self._workspace("root functions", t, y, lenient=True)[j] for y in (before, self._y))
        return bool(now < min(then, 0))

    def _apply(self, i: int, y: Array, read_at: float) -> None:
        t, states = self._state.step.t, list(self._system.triggers[i].effect)
        if states:
            new = self._workspace(f"effect {i}", read_at, y)
            for k in np.flatnonzero(~np.isfinite(new))[:1]:
                plain = f"set {self._system.label(states[k])} to {new[k]}."
                complaint = self._system.hidden.complaints.get(states[k], plain)
                raise IntegrationError(t, f"{self._name(i)} {complaint}")
            breakpoints = self._state.breakpoints
            self._y[states], breakpoints.pending = new, breakpoints.most + 1

    def _check_gaps(self, i: int) -> None:
        times = self.times[i]
        if len(times) < 2:
            return
        gaps = [later - time for time, later in pairwise(times[-5:])]
        longest = self._longest_gaps[i] = max(self._longest_gaps[i], gaps[-1])
        closing_in = len(gaps) == 4 and gaps[0] > gaps[1] > gaps[2] > gaps[3] and gaps[3] < 1e-6 * longest
        if closing_in or (len(times) > 1000 and times[-1] - times[-1000] < 1e-6 * (self._end - times[-1])):
            condition = self._system.triggers[i].condition
            assert condition is not None
            raise IntegrationError(
                times[-1],
                f"{self._name(i)}, on {names_in(self._system, condition, 'state') or 't'}, fires ever faster "
                f"({len(times)} times, the last {gaps[-1]:.2g} apart). It chatters: its effect leaves its "
                "condition about to cross again. Let it move away from the threshold, or end the run.",
            )

    def _name(self, i: int) -> str:
        box = self._system.triggers[i].box
        if isinstance(self._events[i], Tick):
            return "a step"
        return f"an event of {box}" if box else f"event {i}"
