"""What a run takes over from the `Solution` that it continues."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from machines.api.solution import Solution
from machines.expression.tables import ERROR, Array
from machines.integrate.history import History, event_key, order_within
from machines.integrate.integrator import Integrator
from machines.integrate.output import Recorder
from machines.integrate.system import CompiledSystem
from machines.model.event import Event
from machines.model.names import Layout
from machines.transform.switches import BREAKPOINTS


def history_until(earlier: Solution, states: Layout, until: float, needs_past: bool) -> tuple[History, Array]:
    """The past of the run that continues it, and the states from which that starts."""
    earlier = _with_steps_until(earlier, until, needs_past)
    problem, dense, (start, end) = earlier._problem, earlier._dense, earlier._span
    if not replace(dense, outside=ERROR).covers(until):
        raise ValueError(
            f"the Solution given as history holds t = {start:g} to {end:g}, "
            f"so a run cannot continue it from {until:g}."
        )
    order = order_within(problem.system.spec.states, states)
    own = (start, problem.system.spec.params.layout.labels, problem.values)
    past = problem.history or History(start, problem.start, settings=(own,))
    return past.extended(dense, earlier._tables[BREAKPOINTS], until, order), dense(until, slice(None))[order]


def _with_steps_until(earlier: Solution, until: float, needs_past: bool) -> Solution:
    """If it forgot those that are needed, they are taken again. A run with lags keeps as many as it reads."""
    problem, (start, end) = earlier._problem, earlier._span
    lacks_past = needs_past and not problem.system.delayed
    if earlier._is_whole or not (start <= until < end or (until == end and lacks_past)):
        return earlier
    earlier._check_outside(earlier._outside)
    recorder = Recorder(problem.system, None if lacks_past else np.array([until]), None)
    run = Integrator(replace(problem, span=(start, until)), recorder)
    run.go()
    return Solution(run, recorder)


def fired_at(earlier: Solution, t: float, system: CompiledSystem, events: Sequence[Event]) -> frozenset[int]:
    """Which of the new run's events it has fired at that time."""
    own = zip(earlier._problem.system.triggers, earlier._problem.events, earlier.event_times, strict=False)
    fired = [event_key(trigger.box, event) for trigger, event, times in own if t in times]
    return frozenset(i for i, e in enumerate(events) if event_key(system.triggers[i].box, e) in fired)
