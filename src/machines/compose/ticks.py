"""The ticks of boxes that keep the same time become one, so that a step of the whole is one call."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from machines.expression.graph import Graph
from machines.model.system import OpenSystem, Trigger
from machines.model.ticks import ticks_of


def joined_ticks(
    graph: Graph, boxes: Iterable[tuple[str, OpenSystem, Mapping[int, int], Sequence[int]]]
) -> list[Trigger]:
    """Each box comes with its system, what its nodes have become, and its index map of states."""
    joined: dict[tuple[float, bool], Trigger] = {}
    for name, body, new, states in boxes:
        for trigger, tick in ticks_of(body):
            first = replace(trigger, effect={}).moved(new, states, name)
            effect = joined.setdefault((tick.step, tick.is_forward), first).effect
            for k, node in trigger.effect.items():
                i, value = states[k], new[node]
                if i in effect:
                    increment = graph.apply("subtract", (value, graph.node("state", (), i)))
                    value = graph.apply("add", (effect[i], increment))
                effect[i] = value
    return list(joined.values())
