"""From differential equations to a map in discrete time, u ← u + dt·f(u), and back.

A map is held as a system without rates, and an event, called a tick, that sets the states at every step.
"""

from dataclasses import replace

from machines.expression.graph import ZERO
from machines.model.system import NO_FLOWS, OpenSystem, Trigger
from machines.model.ticks import Tick, ticks_of, without_ticks


def forward_euler(system: OpenSystem, dt: float) -> OpenSystem:
    """The rates become a tick. Flows move nothing any longer, and can still be read, after the outputs."""
    if system.has_waits or system.graph.find(system.rates, "integral"):
        raise ValueError(
            "discretize cannot take after= or h.integral, which need continuous time. "
            'To step such a machine, solve it with method="euler" and dt.'
        )
    graph = system.graph.copy()
    effect = {
        i: graph.apply("add", (graph.node("state", (), i), graph.apply("multiply", (graph.const(dt), rate))))
        for i, rate in enumerate(system.rates)
        if rate != ZERO
    }
    return replace(
        system,
        graph=graph,
        rates=[ZERO] * len(system.rates),
        triggers=[*system.triggers, Trigger(Tick(step=dt, is_forward=True), "", None, effect)],
        signals=system.readings,
        shapes=[*system.shapes, *system.flow_names.shapes],
        flows=(),
        flow_names=NO_FLOWS,
        drift=(),
    )


def as_rates(system: OpenSystem) -> OpenSystem:
    """u′ = (next − u)/step in place of each tick. This system rests where the ticks would change nothing."""
    graph = system.graph.copy()
    rates = list(system.rates)
    drift = list(system.drift)
    for trigger, tick in ticks_of(system):
        for i, node in trigger.effect.items():
            increment = graph.apply("subtract", (node, graph.node("state", (), i)))
            rate = graph.apply("divide", (increment, graph.const(tick.step)))
            for each in (rates, drift) if drift else (rates,):
                each[i] = graph.apply("add", (each[i], rate))
    return replace(system, graph=graph, rates=rates, drift=drift, triggers=without_ticks(system.triggers))
