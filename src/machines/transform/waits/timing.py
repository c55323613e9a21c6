"""The entry time τ(t): when those who leave a stage at the time t entered it.

At a constant speed, τ is t minus the delay. If the speed varies, as development does with temperature, τ is
where the integral of the speed stood one delay back, which makes it a state-dependent delay.
"""

from typing import NamedTuple

import numpy as np

from machines.expression.graph import NOW, ZERO
from machines.expression.lags import JUST_BEFORE, ORIGIN
from machines.expression.tracer import Scalar, Tracer, apply, maximum, minimum, where
from machines.transform.states import NewStates
from machines.transform.waits.forms import are_equal, durations
from machines.transform.waits.stages import Stage

# Where the speed at entry nears 0, the entry time moves at most this much faster than time does.
_FASTEST = 1e3
# This many halvings find the end of a standstill to rounding.
_BISECTIONS = 48
# The clock has moved on once it has gained this share of the delay.
_CLOCK_HAS_MOVED = 1e-10
# Errors of integration are made to decay at this rate, in units of one over the delay.
CORRECTION_RATE = 2.0


class Standstill(NamedTuple):
    """What happens to those who entered while the speed was 0. They are all due at the same instant.

    Attributes:
        is_due: True from that instant on.
        resumed: The time at which the speed rose above 0 again. The entry time must jump to it.
        effect: The new values of the hidden states, by position, that make it jump.
    """

    is_due: Tracer
    resumed: Tracer
    effect: dict[int, int]


class Timing(NamedTuple):
    """The entry time of a stage. The initial cohort is those who were in the stage when the run started.

    Attributes:
        then: The entry time τ.
        then_rate: Its derivative dτ/dt.
        progress: The share of the delay that passes in one unit of time.
        wait: The length of the delay at the speed of the start.
        is_initial_cohort: Whether those who are leaving now belong to the initial cohort.
        initial_age: If so, how long they had been in the stage at the start.
        relative_speed: The speed now, over the speed at the start.
        standstill: None if the speed is constant.
    """

    then: Tracer
    then_rate: Scalar
    progress: Tracer
    wait: Tracer
    is_initial_cohort: Tracer
    initial_age: Tracer
    relative_speed: Scalar
    standstill: Standstill | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether the speed is constant."""
        return self.standstill is None


def past(value: Tracer, then: Tracer) -> Tracer:
    """A value as it was at an earlier time."""
    return apply("past", value, then)


def just_before(value: Tracer) -> Tracer:
    """A value as it was an instant before the start."""
    graph = value.graph
    return value if value.node in graph.constants else Tracer(graph, graph.node(JUST_BEFORE, (), value.node))


def timing_of(stage: Stage, new: NewStates) -> Timing:
    """The timing of a stage. Any states that it needs, and what it requires of a run, are added to `new`."""
    graph = new.graph
    name = stage.names[0]
    origin = Tracer(graph, graph.node(ORIGIN))
    waits = durations(graph, stage)
    for flow, flow_name in zip(stage.flows, stage.names, strict=True):
        after = Tracer(graph, flow.after or ZERO)
        least = after if graph.varies[flow.speed] else minimum(after, Tracer(graph, flow.speed))
        new.require(least >= 0, f"the flow {flow_name} has a negative wait or speed.")
    if any(graph.varies[flow.speed] for flow in stage.flows):
        if len(waits) > 1:
            raise ValueError(
                f"those who wait for the flow {name} move between levels, so its speed may not vary. "
                "Use a chain of states with rates instead."
            )
        return _at_varying_speed(stage, new, origin, waits[0])
    new.require(
        are_equal(waits),
        f"those who wait for the flow {name} move between levels or patches, so the wait must be the same "
        "in all. Give all one value, such as one incubation, or use a chain of states with rates instead.",
    )
    wait = waits[0]
    then = Tracer(graph, NOW) - wait
    return Timing(
        then=then,
        then_rate=1,
        progress=1 / where(wait > 0, wait, 1),
        wait=wait,
        is_initial_cohort=then < origin,
        initial_age=origin - then,
        relative_speed=1,
    )


def _at_varying_speed(stage: Stage, new: NewStates, origin: Tracer, wait: Tracer) -> Timing:
    """A clock C has the rate `speed`, and C(t) − C(τ) = after. So dτ/dt = speed(t) / speed(τ)."""
    graph = new.graph
    flow = stage.flows[0]
    label = stage.labels[0]
    now = Tracer(graph, NOW)
    after = Tracer(graph, flow.after or ZERO)
    speed = Tracer(graph, flow.speed)
    new.require(after > 0, f"the flow {stage.names[0]} has a speed that varies, so it needs after= above 0.")
    clock = new.add(f"the clock of {label} (whose speed may not be negative)")
    lag = new.add(f"the time waited in {label}")
    # Hidden states begin at 0, so τ begins before the start. It rests there until the initial cohort is gone.
    then = now - lag - 1
    is_initial_cohort = then < origin
    clock_then = past(clock, then)
    speed_then = past(speed, then)
    # The relative error in C(t) − C(τ) = after. It is negative while the initial cohort is leaving.
    excess = (clock - clock_then) / after - 1
    correction = maximum(1 + CORRECTION_RATE * excess, 0)
    then_rate = speed * correction / maximum(speed_then, speed / _FASTEST + 1e-300)
    new.set_rate(clock, where(speed >= 0, speed, np.nan))
    new.set_rate(lag, 1 - where(is_initial_cohort, 0, then_rate))

    resumed = _when_clock_moved(clock, maximum(then, origin), _CLOCK_HAS_MOVED * after)
    # After the initial cohort `excess` hovers about 0, where a comparison with it would chatter.
    is_due = where(is_initial_cohort, excess, -speed_then) >= 0
    initial_speed = just_before(speed)
    return Timing(
        then=then,
        then_rate=then_rate,
        progress=speed / after,
        wait=just_before(wait),
        is_initial_cohort=is_initial_cohort,
        initial_age=where(initial_speed > 0, maximum(-excess, 0) * after / initial_speed, 0),
        relative_speed=where(initial_speed > 0, speed / initial_speed, 0),
        standstill=Standstill(is_due, resumed, {new.position(lag): (now - resumed - 1).node}),
    )


def _when_clock_moved(clock: Tracer, since: Tracer, by: Tracer) -> Tracer:
    """The first time after `since` at which the clock had gained this much, by bisection up to now."""
    low = since
    high = Tracer(clock.graph, NOW)
    level = past(clock, since) + by
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = past(clock, middle) > level
        low = where(is_beyond, low, middle)
        high = where(is_beyond, middle, high)
    return high
