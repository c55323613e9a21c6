"""Tracing a box's `flows` function.

The tracer takes a function's answer as a flat list of numbers. So a dict of `Flow`s is split in two: the
routes, which say where each flow goes and never change, and the numbers of each flow's elements, which are
traced. The two are then put together again as transitions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import NamedTuple

import numpy as np

from machines.expression.graph import Graph
from machines.expression.tables import Index
from machines.model.errors import BadFunction, ChangingAnswer
from machines.model.flow import Amount, Flow, FlowEnd, Members, StatePart, Transition
from machines.model.names import AxisLabels, Description, Layout, Shape
from machines.trace.function_spec import Ask, FunctionSpec, Point
from wiring import check_name, listing, suggestion

# The numbers that are traced for each element of a flow: its rate or delay, speed, size and noise.
_NUMBERS_EACH = 4


class Route(NamedTuple):
    """All of a flow but its numbers.

    Attributes:
        shape: The shape of the flow, which is that of the states that it joins.
        sources: For each element, the states that it takes from.
        targets: For each element, the states that it adds to.
        waits: Whether it has a fixed delay (`after=`) in place of a rate.
        keeps_wait: Whether those who move keep the time that they have spent in a fixed delay.
        has_noise: Whether its rate has gamma white noise.
        labels: The labels of its elements, taken from a state that it joins.
    """

    shape: Shape
    sources: list[Members]
    targets: list[Members]
    waits: bool
    keeps_wait: bool
    has_noise: bool
    labels: AxisLabels


class Routes(Layout):
    """The layout of the numbers that `flows` gives, with the `routes` by the flows' names."""

    def __init__(self, routes: Mapping[str, Route]) -> None:
        super().__init__("flow", routes, [(*route.shape, _NUMBERS_EACH) for route in routes.values()])
        self.routes = dict(routes)

    @property
    def names(self) -> Layout:
        """The layout of the flows themselves, with one number for each element."""
        routes = self.routes.values()
        descriptions = [Description(labels=route.labels) for route in routes]
        return Layout("flow", self.paths, [route.shape for route in routes], descriptions=descriptions)

    def transitions(self, graph: Graph, nodes: Sequence[int]) -> list[Transition]:
        """A transition for each element of each flow, given the nodes of the traced numbers."""
        transitions: list[Transition] = []
        for route in self.routes.values():
            for source, target in zip(route.sources, route.targets, strict=True):
                first = _NUMBERS_EACH * len(transitions)
                amount, speed, size, noise = nodes[first : first + _NUMBERS_EACH]
                if route.waits:
                    transition = Transition.waiting(graph, source[0][0], target, amount, speed, size)
                else:
                    transition = Transition(
                        source,
                        target,
                        amount,
                        size,
                        keeps_wait=route.keeps_wait,
                        noise=noise if route.has_noise else None,
                    )
                transitions.append(transition)
        return transitions


@dataclass
class FlowsSpec(FunctionSpec):
    """How a `flows` function is called and read. Its first answer fixes the routes."""

    def call(self, point: Point, ask: Ask) -> list[Amount]:
        flows = _checked(self.answer(point, ask))
        routes = {name: _route(name, flow, self.scope.state) for name, flow in flows.items()}
        if not isinstance(self.results, Routes):
            self.results = Routes(routes)
        known = self.results.routes
        if routes != known:
            raise ChangingAnswer(
                f"the flow {listing(name for name in known | routes if known.get(name) != routes.get(name))} "
                "is not the same in every call of flows. Always return it, with the same ends, and switch "
                "its rate to 0 instead."
            )
        return [number for name in known for number in self._flow_numbers(name, flows[name], known[name])]

    def _flow_numbers(self, name: str, flow: Flow, route: Route) -> list[Amount]:
        """The numbers of one flow, element by element."""
        given = {"after": flow.after} if route.waits else {"rate": flow.rate}
        given |= {"speed": flow.speed, "size": flow.size, "noise": flow.noise if route.has_noise else 0}
        columns = [self.numbers_of(f"the {what} of {name}", given[what], route.shape) for what in given]
        return [number for element in zip(*columns, strict=True) for number in element]


def _checked(answer: object) -> Mapping[str, Flow]:
    """The answer of `flows`, if it is a dict of flows whose arguments go together."""
    if not isinstance(answer, Mapping):
        raise BadFunction(
            'flows must return a dict that names each Flow, such as {"recovered": Flow("I", "R", rate)}, '
            f"not {type(answer).__name__}."
        )
    for name, flow in answer.items():
        check_name(name, "a flow")
        if not isinstance(flow, Flow):
            raise BadFunction(f"the flow {name} must be a Flow(source, target, rate), not {flow!r}.")
        if (flow.rate is None) == (flow.after is None):
            raise BadFunction(f"the flow {name} needs either a rate or after=, and not both.")
        if flow.after is None and not (isinstance(flow.speed, Real) and flow.speed == 1):
            raise BadFunction(f"the flow {name} has a speed, which goes with after=, not with a rate.")
        if flow.after is not None and flow.keeps_wait:
            raise BadFunction(f"the flow {name} has keeps_wait, which goes with a rate, not with after=.")
        if flow.after is not None and flow.noise is not None:
            raise BadFunction(f"the flow {name} has noise, which goes with a rate, not with after=.")
    return answer


class _EndState(NamedTuple):
    """One of the states at an end of a flow.

    Attributes:
        name: What a message calls it.
        positions: Where its numbers lie among the box's states.
        members: How many of its members one event moves.
        labels: The labels of its elements, if it is a whole array that has them.
    """

    name: str
    positions: Index
    members: int
    labels: AxisLabels


def _route(name: str, flow: Flow, states: Layout) -> Route:
    source = _end(name, flow.source, states)
    target = _end(name, flow.target, states)
    shapes = {state.name: state.positions.shape for state in source + target}
    if len(set(shapes.values())) > 1:
        described = listing(f"{label} of shape {shape}" for label, shape in shapes.items())
        raise BadFunction(
            f"the flow {name} joins states whose shapes differ: {described}. It goes element by element; "
            'name part of an array as ("S", 0) or ("S", slice(1, None)).'
        )
    if flow.after is not None and [state.members for state in source] != [1]:
        raise BadFunction(
            f"the flow {name} has after=, so its source must be the one state that they wait in."
        )
    shape = next(iter(shapes.values()), np.shape(flow.rate))
    return Route(
        shape,
        _by_element(source, shape),
        _by_element(target, shape),
        waits=flow.after is not None,
        keeps_wait=bool(flow.keeps_wait),
        has_noise=flow.noise is not None,
        labels=next((state.labels for state in source + target if state.labels), ()),
    )


def _by_element(end: Sequence[_EndState], shape: Shape) -> list[Members]:
    """For each element of a flow, the states that it moves at this end."""
    if not end:
        return [()] * prod(shape)
    columns = [[(i, state.members) for i in state.positions.ravel().tolist()] for state in end]
    return list(zip(*columns, strict=True))


def _end(flow: str, end: FlowEnd, states: Layout) -> list[_EndState]:
    """The states at one end of a flow, which is None, one state, or a dict of states to whole numbers."""
    if end is None:
        return []
    parts = end.items() if isinstance(end, Mapping) else [(end, 1)]
    return [_end_state(flow, part, count, states) for part, count in parts]


def _end_state(flow: str, part: StatePart, count: float, states: Layout) -> _EndState:
    state, index = part if isinstance(part, tuple) and len(part) == 2 else (part, ...)
    if not isinstance(state, str):
        raise BadFunction(
            f"an end of the flow {flow} must be a state's name in quotes, (name, index), a dict of "
            "names to whole numbers, or None."
        )
    if isinstance(index, str) and states.knows(f"{state}[{index}]"):
        state, index = f"{state}[{index}]", ...
    if not states.knows(state):
        known = states.labels if "[" in state else states.paths
        raise BadFunction(
            f"the flow {flow} names {state!r}, which is not a state. {suggestion(state, known)}"
        )
    if not (isinstance(count, Real) and float(count) >= 1 and float(count).is_integer()):
        raise BadFunction(f"the flow {flow} must move a whole number of {state}, above 0, not {count!r}.")
    selection = states.select(state)
    positions = np.asarray(selection.index[0])
    if index is ...:
        labels = states.descriptions[selection.entries[0]].labels if selection.shape else ()
        return _EndState(state, positions, int(float(count)), labels)
    try:
        return _EndState(f"{state}[{index}]", np.asarray(positions[index]), int(float(count)), ())  # type: ignore[index]
    except (IndexError, TypeError):
        raise BadFunction(
            f"the flow {flow} names the part {index!r} of {state}, whose shape is {positions.shape}."
        ) from None
