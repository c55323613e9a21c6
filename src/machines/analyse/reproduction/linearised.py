"""The equations of a small infection in a disease-free model, with its lags, waits and events."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from machines.analyse.marks import unmarked
from machines.analyse.reproduction.generation import Generation
from machines.analyse.subsystem import disease_free_subsystem, zeroed
from machines.analyse.vector_field import TRACE, VectorField
from machines.expression.autodiff import derivatives, jacobian
from machines.expression.graph import ZERO, Graph
from machines.expression.tables import Mask
from machines.expression.tracer import Tracer, node_of
from machines.integrate.system import CompiledSystem
from machines.model.event import Event
from machines.model.system import OpenSystem, Trigger
from machines.transform.states import NewStates
from machines.transform.waits.stages import stages_of

# A run ends when the logarithm of its infection is this far from 0, well before the numbers run out.
LOG_RANGE = 200.0
# This many make a wait right to about 1e-8, unless infection swings within a third of it.
_MOMENTS = 16
_SHORTEST_WAIT = 1e-6

_Linear = Callable[[Sequence[int]], list[int]]


def linearised(field: VectorField, generation: Generation, counted: Mask) -> CompiledSystem:
    """The disease-free model, with the infected states' equations to first order in those states.

    It has one more parameter, which multiplies the marked terms of the `counted` infected states.
    """
    healthy = disease_free_subsystem(field, False).declared
    infected = field.infected.tolist()
    system = replace(healthy.editable(), parameters=field.parameters + 1)
    graph = system.graph
    whole = replace(field.declared, graph=graph)
    linear = _linear_part(whole, infected)
    factor = Tracer(graph, graph.node("param", (), field.parameters))

    def gains(states: Sequence[int], nodes: Sequence[int]) -> list[int]:
        """The linear part of what each node adds to its state."""
        scaled = set(field.infected[counted].tolist())
        pairs = (
            (Tracer(graph, a), Tracer(graph, b)) for a, b in zip(nodes, unmarked(graph, nodes), strict=True)
        )
        return linear(
            [
                node_of(graph, rest + factor * (rate - rest) if i in scaled else rate)
                for i, (rate, rest) in zip(states, pairs, strict=True)
            ]
        )

    new = dict(zip(infected, gains(infected, [whole.rates[i] for i in infected]), strict=True))
    system = replace(system, rates=[new.get(i, rate) for i, rate in enumerate(healthy.rates)])
    triggers = []
    for own, kept in zip(whole.triggers, healthy.triggers, strict=True):
        effect = {i: linear([node])[0] for i, node in own.effect.items() if i in new}
        triggers.append(replace(kept, effect=kept.effect | effect))
    size = sum(
        abs(Tracer(graph, graph.node("state", (), infected[j]))) for j in np.unique(generation.F.columns)
    )
    root_function = node_of(graph, np.log(size) ** 2 - LOG_RANGE**2)
    triggers.append(Trigger(Event(when=float, terminal=True), "", root_function, {}))
    system = replace(system, triggers=triggers)
    if field.has_infected_stage:
        system = _with_infected_stages(system, whole, field, gains)
    return CompiledSystem(field.spec, system, {})


def _linear_part(system: OpenSystem, infected: Sequence[int]) -> _Linear:
    """Nodes to first order in the infected states, and in the outflows of those that wait."""
    graph: Graph = system.graph
    small = [graph.node("state", (), i) for i in infected]
    small += [flow.rate for flow in system.flows if flow.after is not None and flow.source[0][0] in infected]
    # The direction of the derivative is kept apart from the point at which it is taken, until the end.
    directions = dict(zip(small, graph.leaves("state", len(small), len(system.rates)), strict=True))
    seeds = {node: {0: direction} for node, direction in directions.items()}
    ends = dict.fromkeys(small, graph.const(TRACE)) | {
        direction: node for node, direction in directions.items()
    }
    return lambda nodes: graph.substitute(
        [row.get(0, ZERO) for row in derivatives(graph, nodes, seeds)], ends
    )


def _with_infected_stages(
    system: OpenSystem,
    whole: OpenSystem,
    field: VectorField,
    gains: Callable[[Sequence[int], Sequence[int]], list[int]],
) -> OpenSystem:
    """Each infected stage as Legendre moments mₖ of its members over their progress a, from 0 to 1.

    A run's own form of a wait is a difference of running totals, in which a dry season's trough is lost to
    rounding. With the inflow F, the rate of progress c = speed/after and the exits Ω, the density e(a) gives

        mₖ' = Pₖ(0)·F + c·∫e·Pₖ' da − c·e(1) − Ω·mₖ,     where e = Σ (2k + 1)·mₖ·Pₖ.
    """
    graph = system.graph
    infected = field.infected.tolist()
    new = NewStates(system)
    outflows: dict[int, int] = {}
    triggers = [replace(each, effect=dict(each.effect)) for each in system.triggers]

    def healthy(node: int | None) -> Tracer:
        return Tracer(graph, zeroed(graph, [node or ZERO], infected)[0])

    for stage in (each for each in stages_of(whole, field.labels) if each.states[0] in infected):
        moments = [[new.state(i), *(new.add("a moment") for _ in range(1, _MOMENTS))] for i in stage.states]
        inflows = gains(stage.states, [each.node for each in stage.inflows(graph, {})])
        for m, flow, inflow, exits in zip(moments, stage.flows, inflows, stage.exits, strict=True):
            progress = healthy(flow.speed) / np.maximum(healthy(flow.after), _SHORTEST_WAIT)
            terms = [(2 * k + 1) * progress * m[k] for k in range(_MOMENTS)]
            outflows[flow.rate] = node_of(graph, outflow := sum(terms))
            losses = [(healthy(rate), moments[level]) for level, rate in exits.items()]
            for k in range(1, _MOMENTS):
                moved = (-1) ** k * Tracer(graph, inflow) + 2 * sum(terms[k - 1 :: -2]) - outflow
                new.set_rate(m[k], moved - sum(rate * other[k] for rate, other in losses))
            for effect in (each.effect for each in triggers if new.position(m[0]) in each.effect):
                # An event scales the members, or adds some at the beginning.
                node = effect[new.position(m[0])]
                scale = Tracer(graph, jacobian(graph, [node], [m[0].node])[0].get(0, ZERO))
                added = Tracer(graph, zeroed(graph, [node], [new.position(m[0])])[0])
                effect |= {
                    new.position(m[k]): node_of(graph, scale * m[k] + (-1) ** k * added)
                    for k in range(1, _MOMENTS)
                }
    system = replace(new.system(), triggers=triggers)
    return system.mapped(graph.rewrite(system.roots, lambda node, *_: outflows.get(node)))
