"""Firing a run's events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from machines.compile.workspace import Workspace
from machines.expression.graph import TIME
from machines.expression.tables import Array, Mask
from machines.integrate.diagnostics import IntegrationError, names_in
from machines.integrate.run import Run
from machines.integrate.ticks import clocks_of
from machines.model.ticks import Tick
from machines.solvers.roots import CROSSED, DEAD_BAND, DIRECTION, MIDDLE, SIDE

# If the parameters give an event this many times, it is quicker to compile their formulas.
_MANY_TIMES = 500
# An event chatters if the gaps between its firings shrink to this share of their longest, or if a thousand
# firings take less than this share of the time that is left.
_CHATTER = 1e-6


def _times_of(run: Run, i: int) -> Sequence[float]:
    """The times at which event i is due. An event on a condition has none."""
    problem, system = run.problem, run.system
    given, trigger = problem.events[i].at, system.triggers[i]
    if not callable(given):
        return given or ()
    if len(trigger.times) < _MANY_TIMES:
        return trigger.at(system.graph, problem.values)
    workspace = Workspace(system.program_for(("times", i), lambda: trigger.times), problem.values, run.tables)
    return trigger.at_values(workspace("values", problem.span[0], run.y).tolist())


class Events:
    """The events of one run. Those at one instant fire in their order, conditions before times.

    Attributes:
        times: For each event, the times at which it has fired.
    """

    def __init__(self, run: Run, asked: Sequence[float] | Array = ()) -> None:
        """`asked` are the run's output times."""
        problem, system = run.problem, run.system
        start, self._end = problem.span
        self._system = system
        self._state = run.state
        self._workspace = run.workspace
        self._y = run.y
        self._events = problem.events
        self.times: list[list[float]] = [[] for _ in problem.events]
        self._longest_gaps = [0.0] * len(problem.events)
        # The time and the position of each timed event that is yet to fire, with the next one last.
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
            # The rows of `Roots.values`, for the conditions alone.
            self._values = run.root_values[:, : len(system.conditions)]
            self._values[DIRECTION] = [
                problem.events[i].direction or system.triggers[i].is_truth for i in system.conditions
            ]
            self._arm_at_start(start, problem.spent)
            for j in [j for j, i in enumerate(system.conditions) if i in problem.spent]:
                # The earlier run left it a rounding error past zero, and coming back is no crossing.
                rest = abs(self._conditions(start, run.y)[j])
                self._values[DEAD_BAND, j] = 2 * rest if rest < 1e-9 else 0.0

    def _conditions(self, t: float, y: Array) -> Array:
        return self._workspace("root functions", t, y, lenient=True)[: len(self._system.conditions)]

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
        before = self._conditions(start - instant, self._y)
        now = self._conditions(start, self._y)
        for j in timed:
            # One that also reads a state must have turned from false to true, and not merely be zero.
            if before[j] * now[j] <= 0 and (varies[j] == TIME or abs(before[j] - now[j]) >= 1):
                self._values[SIDE, j] = np.sign(before[j])

    def fire(self, on_condition: bool) -> bool:
        """Fire what is due now, and say whether the run goes on. `on_condition` says that one has crossed."""
        t = self._state.step.t
        firing = self._take_due(t, on_condition)
        has_stepped = bool(self._clocks) and self._step(t)
        before = self._y.copy()
        for i in firing:
            self._fire_one(i, t, before)
        goes_on = bool(has_stepped or firing) and not any(self._events[i].terminal for i in firing)
        if goes_on and len(self._clocks) == 1:
            self._clocks[0].run_ahead(self._next_due())
        self._set_stop()
        return goes_on

    def _take_due(self, t: float, on_condition: bool) -> list[int]:
        """The events that fire now, but for the steps of discrete boxes."""
        timed = []
        while self._due and self._due[-1][0] <= t:
            timed.append(self._due.pop()[1])
        is_instant = on_condition or timed or any(clock.next <= t for clock in self._clocks)
        return [*self._crossing(on_condition), *timed] if self._system.conditions and is_instant else timed

    def _fire_one(self, i: int, t: float, before: Array) -> None:
        """`before` are the states before any event of this instant."""
        trigger = self._system.triggers[i]
        if trigger.can_lapse and self._has_lapsed(i, before):
            return
        self.times[i].append(t)
        self._apply(i, before if trigger.is_simultaneous else self._y, t)
        if self._events[i].when:
            self._check_gaps(i)

    def _step(self, t: float) -> bool:
        """Step the discrete boxes that are due. All read the states from before, and their changes add up."""
        due = [clock for clock in self._clocks if clock.next <= t]
        before = self._y.copy()
        for clock in due:
            added = self._y - before
            self._apply(clock.event, before, clock.read_at)
            self._y[clock.states] += added[clock.states]
            clock.position += 1
        return bool(due)

    def _next_due(self) -> float:
        """The time of the next timed event, or else the end of the run."""
        return self._due[-1][0] if self._due else self._end

    def _set_stop(self) -> None:
        self._state.stops.until = min([self._next_due(), *(clock.next for clock in self._clocks)])

    def _crossing(self, any_crossed: bool) -> list[int]:
        """The events whose conditions have crossed, or are about to."""
        conditions = self._system.conditions
        crossed = (self._values[CROSSED] != 0) & any_crossed
        for j in np.flatnonzero(crossed & np.isnan(self._values[MIDDLE]))[:1]:
            states = names_in(self._system, self._system.root_functions[j], "state")
            raise IntegrationError(
                self._state.step.t,
                f"the condition of {self._name(conditions[j])} is NaN. It reads {states or 't'}.",
            )
        if not crossed.all():
            crossed |= self._about_to_cross(~crossed)
        return [conditions[j] for j in np.flatnonzero(crossed)]

    def _about_to_cross(self, candidates: Mask) -> Mask:
        """The conditions that are a rounding error short of crossing, which are marked as having fired.

        They belong to this instant, and the effect of another event could otherwise take them back.
        """
        t, y, side = self._state.step.t, self._y, self._values[SIDE]
        instant = 256 * math.ulp(max(abs(t), t - self._state.control.start))
        rates = self._workspace("field", math.nextafter(t, -math.inf), y, lenient=True)
        ahead = self._conditions(t + instant, y + instant * rates)
        is_armed = candidates & (side != 0) & (side != self._values[DIRECTION])
        about_to: Mask = is_armed & (np.sign(ahead) * side <= 0)
        if about_to.any():
            distance = abs(self._conditions(t, y))
            about_to &= distance < 1e-6 * (1 + abs(y).max(initial=0))
            side[about_to] = 0
            self._values[DEAD_BAND, about_to] = 2 * distance[about_to]
        return about_to

    def _has_lapsed(self, i: int, before: Array) -> bool:
        """Whether the effects of this instant have taken the event's condition back below zero."""
        j, t = self._system.conditions.index(i), self._state.step.t
        then, now = (self._conditions(t, y)[j] for y in (before, self._y))
        return bool(now < min(then, 0))

    def _apply(self, i: int, y: Array, read_at: float) -> None:
        """Set the states to the effect of event i, computed from the states y at the time `read_at`."""
        t, states = self._state.step.t, list(self._system.triggers[i].effect)
        if states:
            new = self._workspace(f"effect {i}", read_at, y)
            for k in np.flatnonzero(~np.isfinite(new))[:1]:
                plain = f"set {self._system.label(states[k])} to {new[k]}."
                complaint = self._system.hidden.complaints.get(states[k], plain)
                raise IntegrationError(t, f"{self._name(i)} {complaint}")
            breakpoints = self._state.breakpoints
            self._y[states] = new
            # A jump in a state propagates once more than a jump in a rate.
            breakpoints.pending = breakpoints.most + 1

    def _check_gaps(self, i: int) -> None:
        """Raise if event i fires ever faster."""
        times = self.times[i]
        if len(times) < 2:
            return
        gaps = [later - time for time, later in pairwise(times[-5:])]
        longest = self._longest_gaps[i] = max(self._longest_gaps[i], gaps[-1])
        closing_in = len(gaps) == 4 and gaps[0] > gaps[1] > gaps[2] > gaps[3] and gaps[3] < _CHATTER * longest
        is_crawling = len(times) > 1000 and times[-1] - times[-1000] < _CHATTER * (self._end - times[-1])
        if closing_in or is_crawling:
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
