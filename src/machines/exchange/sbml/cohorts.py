"""A fixed wait as SBML can say it: those who leave now entered one wait ago, and have survived since."""

from collections.abc import Callable, Sequence

import numpy as np

from machines.expression.graph import NOW, ZERO
from machines.expression.tracer import Tracer, apply, node_of, where
from machines.model.system import OpenSystem
from machines.transform.waits.forms import are_equal, durations
from machines.transform.waits.matrices import solved, survival, times
from machines.transform.waits.stages import Stage, stages_of, varies, written_out

# A switch at time 0 has not yet happened then.
_JUST_BEFORE = -1e-100


def as_delays(
    system: OpenSystem, labels: Sequence[str], add_variable: Callable[[str, int, int], int]
) -> OpenSystem:
    """The editable system without waits. `add_variable(name, initial, rate)` gives a new state's leaf.

    Before time 0, the inflow is the steady one that would have filled each stage to its initial value.
    """
    graph, outflows = system.graph, dict[int, int]()

    def as_at_start(name: str, node: int) -> Tracer:
        before = graph.substitute([node], {NOW: graph.const(_JUST_BEFORE)})[0]
        return Tracer(graph, add_variable(name, before, ZERO) if graph.varies[before] else before)

    for stage in stages_of(system, labels):
        _check(system, stage)
        name, waits = stage.names[0], durations(graph, stage)
        wait = where(are_equal(waits), waits[0], np.nan)
        then, exits = Tracer(graph, NOW) - wait, stage.exits
        if varies(graph, exits):
            first = as_at_start(f"the first rate of leaving before {name}", exits[0][0])
            hazard = Tracer(graph, add_variable(f"the hazard of leaving before {name}", ZERO, exits[0][0]))
            # Survival is exp(−∫ rate), and `hazard` is that integral since time 0.
            hazard_at_entry = where(then < 0, first * then, apply("past", hazard, then))
            surviving = [{0: node_of(graph, np.exp(hazard_at_entry - hazard))}]
            time_spent = survival(graph, [{0: first.node}], wait)[1]
        else:
            surviving, time_spent = survival(graph, exits, wait)
        members = [
            as_at_start(f"the first {label}", graph.node("state", (), i))
            for i, label in zip(stage.states, stage.labels, strict=True)
        ]
        inflows = zip(solved(graph, time_spent, members), stage.inflows(graph, outflows), strict=True)
        entered = [where(then < 0, steady, apply("past", inflow, then)) for steady, inflow in inflows]
        for flow, outflow in zip(stage.flows, times(graph, surviving, entered), strict=True):
            outflows[flow.rate] = outflow.node
    return written_out(system, outflows)


def _check(system: OpenSystem, stage: Stage) -> None:
    graph, fault = system.graph, ""
    if any(graph.varies[flow.speed] for flow in stage.flows):
        fault = "its speed varies"
    elif varies(graph, stage.exits) and len(stage.states) > 1:
        fault = "those who wait move between levels and leave at rates that vary"
    elif any(state in trigger.effect for trigger in system.triggers for state in stage.states):
        fault = f"an event changes {stage.labels[0]}"
    if fault:
        raise ValueError(f"SBML cannot express the wait of the flow {stage.names[0]}, as {fault}.")
