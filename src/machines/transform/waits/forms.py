"""Two forms of a fixed delay that add no state, for analysis: at steady state, and as a delay equation."""

from collections.abc import Sequence

import numpy as np

from machines.expression.graph import NOW, ZERO, Graph
from machines.expression.tracer import Scalar, Tracer, apply, exp, maximum, where
from machines.model.system import OpenSystem
from machines.transform.waits.matrices import solved, survival, times
from machines.transform.waits.stages import Stage, stages_of, varies, written_out

# A speed of 0 makes a wait this many times as long, and no wait at rest is shorter than its inverse.
_NEVER = 1e12


def durations(graph: Graph, stage: Stage) -> list[Tracer]:
    """How long the wait lasts in each level, if its speed stays as it is."""
    return [
        Tracer(graph, flow.after or ZERO) / maximum(Tracer(graph, flow.speed), 1 / _NEVER)
        for flow in stage.flows
    ]


def are_equal(waits: Sequence[Tracer]) -> Scalar:
    """Whether the delays of a stage's levels are the same, but for rounding."""
    first, *others = waits
    return sum(abs(wait - first) for wait in others) <= 1e-12 * first if others else True


def steady_waits(system: OpenSystem, labels: Sequence[str]) -> OpenSystem:
    """Each stage's outflow as if a steady inflow had filled it: U·G⁻¹·E, or E·m/(exp(m·wait) − 1).

    The time spent in the stage and the share that gets through are exact, so equilibria and R0 are too.
    U and G are as `survival` gives them, m is the rate of the other exits, and `labels` name the states.
    """
    if not system.has_waits:
        return system
    system = system.editable()
    graph = system.graph
    outflows: dict[int, int] = {}
    for stage in stages_of(system, labels):
        waits = durations(graph, stage)
        wait = where(are_equal(waits), maximum(waits[0], 1 / _NEVER), np.nan)
        left, spent = survival(graph, stage.exits, wait)
        members = [Tracer(graph, graph.node("state", (), i)) for i in stage.states]
        for flow, outflow in zip(stage.flows, times(graph, left, solved(graph, spent, members)), strict=True):
            outflows[flow.rate] = outflow.node
    return written_out(system, outflows)


def lagged_waits(system: OpenSystem, labels: Sequence[str], near_rest: bool = False) -> OpenSystem:
    """Each stage's outflow as its inflow one wait ago, times survival since then.

    It holds once the first cohort has left. The stage's own equation gains the false root −m, since
    nothing in this form ties the stage to the integral of its inflow. With `near_rest` the speed may vary,
    and the form is then right to first order about an equilibrium.
    """
    if not system.has_waits:
        return system
    system = system.editable()
    graph = system.graph
    outflows: dict[int, int] = {}
    for stage in stages_of(system, labels):
        name = stage.names[0]
        has_one_level = len(stage.states) == 1
        speed_varies = any(graph.varies[flow.speed] for flow in stage.flows)
        if speed_varies and not (near_rest and has_one_level):
            raise ValueError(f"the speed of the flow {name} varies, so its wait is not a fixed lag.")
        if varies(graph, stage.exits) and not has_one_level:
            raise ValueError(
                f"those who wait for the flow {name} move between levels and leave at rates that vary, "
                "so their survival is not a formula."
            )
        waits = durations(graph, stage)
        then = Tracer(graph, NOW) - where(are_equal(waits), waits[0], np.nan)
        left = survival(graph, stage.exits, waits[0])[0]
        if varies(graph, stage.exits):
            left = [{0: exp(-apply("integral", Tracer(graph, stage.exits[0][0]), then)).node}]
        entered = [apply("past", inflow, then) for inflow in stage.inflows(graph, outflows)]
        if speed_varies:
            entered = [entered[0] * _factor_for_speed(graph, stage, then)]
        for flow, outflow in zip(stage.flows, times(graph, left, entered), strict=True):
            outflows[flow.rate] = outflow.node
    return written_out(system, outflows)


def _factor_for_speed(graph: Graph, stage: Stage, then: Tracer) -> Tracer:
    """How a varying speed changes the outflow, to first order.

    A stage that has become faster lets out more, and they escape the other exits for the time that they gain.
    """
    flow = stage.flows[0]
    speed = Tracer(graph, flow.speed)
    exit_rate = Tracer(graph, stage.exits[0][0])
    time_gained = (apply("integral", speed, then) - Tracer(graph, flow.after or ZERO)) / speed
    return speed / apply("past", speed, then) * exp(exit_rate * time_gained)
