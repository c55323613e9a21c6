"""What a run takes over from the `Solution` that it continues."""

from collections.abc import Hashable, Sequence

import numpy as np

from machines.api.dates import day_zero_of
from machines.api.reading import RunReader
from machines.api.solution import Solution
from machines.expression.tables import Array
from machines.integrate.history import History, Setting, order_within
from machines.integrate.system import CompiledSystem
from machines.integrate.trajectory import Trajectory
from machines.model.event import Event
from machines.model.spec import ModelSpec
from machines.transform.switches import BREAKPOINTS


def history_until(
    earlier: Solution, spec: ModelSpec, until: float, needs_past: bool
) -> tuple[History, Array]:
    """The past of a run of `spec` that continues an earlier one at a time, and the states at that time."""
    _check_same_calendar(spec, earlier.spec)
    trajectory = _with_steps_until(earlier.reader, until, needs_past)
    problem, dense = trajectory.problem, trajectory.dense
    start, end = trajectory.span
    if not dense.covers(until):
        raise ValueError(
            f"the Solution given as history holds t = {start:g} to {end:g}, "
            f"so a run cannot continue it from {until:g}."
        )
    order = order_within(earlier.spec.states, spec.states)
    setting = Setting(start, earlier.spec.params.layout.labels, problem.values)
    past = problem.history or History(start, problem.start, settings=(setting,))
    reached = dense(until, slice(None))[order]
    return past.extended(dense, trajectory.tables.get(BREAKPOINTS), until, order), reached


def _check_same_calendar(spec: ModelSpec, earlier: ModelSpec) -> None:
    own, other = day_zero_of(spec), day_zero_of(earlier)
    if own and other and own != other:
        raise ValueError(
            f"day 0 is {own} for the machine, but {other} for the Solution given as history, so their times "
            "mean different dates. Give both the same day 0, or start from its last states with u0= instead."
        )


def _with_steps_until(earlier: RunReader, until: float, needs_past: bool) -> Trajectory:
    """The earlier run, repeated up to that time if it has forgotten steps that the new one needs.

    A run with lags keeps as many steps as it reads, but a run without any may have kept only its last.
    """
    trajectory = earlier.trajectory
    start, end = trajectory.span
    lacks_past = needs_past and not earlier.system.delayed
    needs_steps = start <= until < end or (until == end and lacks_past)
    if trajectory.has_all_steps or not needs_steps:
        return trajectory
    # A run that is given no output times keeps all its steps.
    times = None if lacks_past else np.array([until])
    return earlier.repeated(times, None, until).trajectory


def fired_at(earlier: Solution, t: float, system: CompiledSystem, events: Sequence[Event]) -> list[int]:
    """The positions of the new run's events that the earlier run has already fired at that time."""
    problem = earlier.reader.trajectory.problem
    old = zip(problem.system.triggers, problem.events, earlier.event_times, strict=False)
    fired = [_identity(trigger.box, event) for trigger, event, times in old if t in times]
    return [i for i, event in enumerate(events) if _identity(system.triggers[i].box, event) in fired]


def _identity(box: str, event: Event) -> Hashable:
    """It is the same for an event that is written out again for the next run."""
    return box, getattr(event.effect, "__code__", event.effect)
