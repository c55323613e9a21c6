"""When those who leave a stage now entered it: a fixed time ago, or where a clock stood one wait back."""

from typing import Any, NamedTuple

import numpy as np

from machines.expression.graph import NOW
from machines.expression.lags import JUST_BEFORE, ORIGIN
from machines.expression.tracer import Tracer, apply, where
from machines.transform.states import NewStates
from machines.transform.waits.forms import are_equal, durations
from machines.transform.waits.stages import Stage

# Where the speed at entry nears 0, the entry time moves at most this much faster than time does.
_FASTEST = 1e3
_BISECTIONS = 48
# Errors of integration are pulled back at this rate, in units of one over the wait.
PULL = 2.0


class Timing(NamedTuple):
    """`then` is the entry time, and `pace` its rate of change. `progress` is the share of a wait passed in
    a unit of time, and `wait` is its length at the speed of the start.

    While `is_first`, those who were there at the start are leaving: the cohort that was then `age` old,
    at `haste` times the pace of the start. `standstill` comes true when all who entered at a speed of 0
    are due: the `skip` of hidden states then moves the entry time past them, to `resumed`.
    """

    then: Tracer
    pace: Any
    progress: Tracer
    wait: Tracer
    is_first: Tracer
    age: Tracer
    haste: Any
    standstill: Tracer | None = None
    resumed: Tracer | None = None
    skip: dict[int, int] | None = None

    @property
    def is_fixed(self) -> bool:
        return self.standstill is None


def past(value: Tracer, then: Tracer) -> Any:
    return apply("past", value, then)


def just_before(value: Tracer) -> Tracer:
    """Its value an instant before the start."""
    graph = value.graph
    return value if value.node in graph.constants else Tracer(graph, graph.node(JUST_BEFORE, (), value.node))


def timing_of(stage: Stage, new: NewStates) -> Timing:
    graph, name = new.graph, stage.names[0]
    now, origin, waits = Tracer(graph, NOW), Tracer(graph, graph.node(ORIGIN)), durations(graph, stage)
    for flow, own in zip(stage.flows, stage.names, strict=True):
        after, speed = Tracer(graph, flow.after or 0), Tracer(graph, flow.speed)
        least = after if graph.varies[flow.speed] else np.minimum(after, speed)
        new.require(least >= 0, f"the flow {own} has a negative wait or speed.")
    if any(graph.varies[flow.speed] for flow in stage.flows):
        if len(waits) > 1:
            raise ValueError(
                f"those who wait for the flow {name} move between levels, so its speed may not vary. "
                "Use a chain of states with rates instead."
            )
        return _by_clock(stage, new, origin, waits[0])
    new.require(
        are_equal(waits),
        f"those who wait for the flow {name} move between levels or patches, so the wait must be the same "
        "in all. Give all one value, such as one incubation, or use a chain of states with rates instead.",
    )
    wait, then = waits[0], now - waits[0]
    return Timing(then, 1, 1 / where(wait > 0, wait, 1), wait, then < origin, origin - then, 1)


def _by_clock(stage: Stage, new: NewStates, origin: Tracer, wait: Tracer) -> Timing:
    """The clock C has the rate `speed`, and C(now) − C(then) = after. So then' = speed(now)/speed(then)."""
    graph, flow, label = new.graph, stage.flows[0], stage.labels[0]
    now, after, speed = Tracer(graph, NOW), Tracer(graph, flow.after or 0), Tracer(graph, flow.speed)
    new.require(after > 0, f"the flow {stage.names[0]} has a speed that varies, so it needs after= above 0.")
    clock = new.add(f"the clock of {label} (whose speed may not be negative)")
    lag = new.add(f"the time waited in {label}")
    # The entry time rests before the start until the first cohort has left.
    then = now - lag - 1
    is_first, clock_then, speed_then = then < origin, past(clock, then), past(speed, then)
    behind = (clock - clock_then) / after - 1
    pace = speed * np.maximum(1 + PULL * behind, 0) / np.maximum(speed_then, speed / _FASTEST + 1e-300)
    new.set_rate(clock, where(speed >= 0, speed, np.nan))
    new.set_rate(lag, 1 - where(is_first, 0, pace))

    low, high = np.maximum(then, origin), now
    level = past(clock, low) + 1e-10 * after
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_beyond = past(clock, middle) > level
        low, high = where(is_beyond, low, middle), where(is_beyond, middle, high)
    first_speed = just_before(speed)
    return Timing(
        then,
        pace,
        speed / after,
        just_before(wait),
        is_first,
        where(first_speed > 0, np.maximum(-behind, 0) * after / first_speed, 0),
        where(first_speed > 0, speed / first_speed, 0),
        # Later `behind` hovers about 0, where a comparison with it would chatter.
        where(is_first, behind, -speed_then) >= 0,
        high,
        {new.position(lag): (now - high - 1).node},
    )
