"""What boxes that share a state must settle between them: its start, its history, and its discrete steps."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from machines.expression.graph import Graph
from machines.model.spec import Composite, Place
from machines.model.starts import AGREEMENT
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import ticks_of
from wiring import WiringError

# A box, its own system, and the node that each of that system's nodes has become in the composite's graph.
CopiedBox = tuple[Place, OpenSystem, Mapping[int, int]]


def shared_start(
    graph: Graph, composite: Composite, state: int, boxes: Mapping[str, CopiedBox]
) -> tuple[int | None, int | None]:
    """The nodes of the initial value and of the history on which the boxes at a junction agree."""
    initials = []
    histories = []
    for box, k in composite.meetings[state]:
        _, body, new = boxes[box]
        number, initial, history = composite.stated.get((box, k)), body.initial[k], body.history[k]
        if number is not None:
            initials.append(graph.const(number))
        elif initial is not None and (box, k) in composite.stated:
            initials.append(new[initial])
        if history is not None:
            histories.append(new[history])
    history = _agreed(graph, histories)
    if history is not None and math.isnan(graph.constants.get(history, 0.0)):
        raise WiringError(
            f"the boxes that share {composite.states.labels[state]} give it different histories. "
            "Give history= to only one of them."
        )
    return _agreed(graph, initials), history


def _agreed(graph: Graph, nodes: Sequence[int]) -> int | None:
    """The nodes' common value, or NaN where they differ, which a run then refuses."""
    if not nodes:
        return None
    value, *others = dict.fromkeys(nodes)
    for other in others:
        gap = graph.apply("absolute", (graph.apply("subtract", (value, other)),))
        allowed = graph.apply("multiply", (graph.const(AGREEMENT), graph.apply("absolute", (value,))))
        is_close = graph.apply("less_equal", (gap, allowed))
        value = graph.apply("where", (is_close, value, graph.const(math.nan)))
    return value


def joined_ticks(graph: Graph, boxes: Iterable[CopiedBox]) -> list[Trigger]:
    """One event for all the discrete boxes that have the same step, so that a step of the whole is one call.

    Where several boxes set one state, their increments add.
    """
    joined: dict[tuple[float, bool], Trigger] = {}
    for place, body, new in boxes:
        for trigger, tick in ticks_of(body):
            first = replace(trigger, effect={}).moved(new, place.states, place.name)
            effect = joined.setdefault((tick.step, tick.is_forward), first).effect
            for k, node in trigger.effect.items():
                state, value = place.states[k], new[node]
                if state in effect:
                    increment = graph.apply("subtract", (value, graph.node("state", (), state)))
                    value = graph.apply("add", (effect[state], increment))
                effect[state] = value
    return list(joined.values())
