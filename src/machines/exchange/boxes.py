"""A machine from a graph that was read from a file, and not traced from functions."""

from dataclasses import dataclass, replace
from typing import NoReturn

from machines.api.discrete import DiscreteMachine
from machines.api.machine import Machine
from machines.api.primitives import ContinuousMachine, DelayMachine
from machines.expression.graph import Graph
from machines.expression.tables import Array
from machines.model.event import Event
from machines.model.model import Model
from machines.model.names import Description, Shape
from machines.model.spec import GraphBox
from machines.model.state import State, description_of
from machines.model.system import OpenSystem
from machines.model.ticks import ticks_of


@dataclass(frozen=True)
class InGraph:
    """A placeholder for an event's function, where a file gives only the function's formulas.

    `number` makes the events of one box differ from each other.
    """

    number: int

    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError("an event that was read from a file has formulas, and no function to call.")


def event_on_condition(number: int, direction: int, terminal: bool = False) -> Event:
    return Event(when=InGraph(number), effect=InGraph(number), direction=direction, terminal=terminal)


def event_at_times(number: int, times: tuple[float, ...] | None, terminal: bool = False) -> Event:
    """With None for `times`, they are formulas of the parameters."""
    return Event(at=InGraph(number) if times is None else times, effect=InGraph(number), terminal=terminal)


def checked_description(what: str, name: str, shape: Shape, description: Description) -> Description:
    """A file's description of a state or a flow, if its labels and stages fit the shape."""
    if description.is_total and (not shape or shape[-1] < 2):
        raise ValueError(f"the {what} {name} is said to have stages, but has no last axis of 2 or more.")
    if description.labels and tuple(map(len, description.labels)) != shape:
        raise ValueError(f"the labels of the {what} {name} do not fit its shape, {list(shape)}.")
    if description.labels and what == "state":
        # A file's labels follow the same rules as a user's.
        description_of(name, State(None, labels=description.labels), shape)
    return description


def pruned(system: OpenSystem) -> OpenSystem:
    """The system in a graph of its own, without the nodes that reading needed on the way."""
    graph, new = Graph(), dict[int, int]()
    graph.inline(system.graph, system.order, new)
    initial, history = (
        [None if node is None else new[node] for node in nodes] for nodes in (system.initial, system.history)
    )
    return replace(system.mapped(new), graph=graph, initial=initial, history=history)


def machine_of_box(box: GraphBox, values: Array, start: Array) -> Machine:
    kind: type[Machine] = DelayMachine if box.delayed else ContinuousMachine
    return (DiscreteMachine if ticks_of(box.system) else kind).holding(Model(box, values, start))
