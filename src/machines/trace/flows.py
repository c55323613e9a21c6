"""A box's `flows` function: its answer read as plain results, and those results as transitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from machines.expression.graph import Graph
from machines.model.errors import BadFunction, ChangingAnswer
from machines.model.flow import Flow, Members, Transition
from machines.model.names import Layout, Shape
from machines.trace.function_spec import Ask, FunctionSpec, Point
from wiring import check_name, listing, suggestion


class Route(NamedTuple):
    """All of a flow but its numbers. Its ends have an entry for each element."""

    shape: Shape
    sources: list[Members]
    targets: list[Members]
    waits: bool
    keeps_wait: bool
    has_noise: bool


class Routes(Layout):
    """The results of `flows`: for each element of each flow, its rate or wait, speed, size and noise."""

    def __init__(self, routes: Mapping[str, Route]) -> None:
        super().__init__("flow", routes, [(*route.shape, 4) for route in routes.values()])
        self.routes = dict(routes)

    @property
    def names(self) -> Layout:
        return Layout("flow", self.paths, [route.shape for route in self.routes.values()])

    def transitions(self, graph: Graph, nodes: Sequence[int]) -> list[Transition]:
        ends = [
            (source, target, route)
            for route in self.routes.values()
            for source, target in zip(route.sources, route.targets, strict=True)
        ]
        numbers = zip(nodes[::4], nodes[1::4], nodes[2::4], nodes[3::4], strict=True)
        return [
            Transition.waiting(graph, source[0][0], target, amount, speed, size)
            if route.waits
            else Transition(
                source,
                target,
                amount,
                size,
                keeps_wait=route.keeps_wait,
                noise=noise if route.has_noise else None,
            )
            for (source, target, route), (amount, speed, size, noise) in zip(ends, numbers, strict=True)
        ]


@dataclass
class FlowsSpec(FunctionSpec):
    """The job of a `flows` function. Its first answer fixes the routes."""

    def call(self, point: Point, ask: Ask) -> list[Any]:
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
        flat: list[Any] = []
        for name, route in known.items():
            flow = flows[name]
            given = (("after", flow.after) if route.waits else ("rate", flow.rate), ("speed", flow.speed))
            columns = [
                self._numbers(f"the {what} of {name}", value, route.shape)
                for what, value in (
                    *given,
                    ("size", flow.size),
                    ("noise", flow.noise if route.has_noise else 0),
                )
            ]
            flat += [number for element in zip(*columns, strict=True) for number in element]
        return flat


def _checked(answer: Any) -> Mapping[str, Flow]:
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


def _route(name: str, flow: Flow, states: Layout) -> Route:
    ends = [_end(name, end, states) for end in (flow.source, flow.target)]
    shapes = {label: index.shape for end in ends for label, index, _ in end}
    if len(set(shapes.values())) > 1:
        described = listing(f"{label} of shape {shape}" for label, shape in shapes.items())
        raise BadFunction(
            f"the flow {name} joins states whose shapes differ: {described}. It goes element by element; "
            'name part of an array as ("S", 0) or ("S", slice(1, None)).'
        )
    if flow.after is not None and [count for _, _, count in ends[0]] != [1]:
        raise BadFunction(
            f"the flow {name} has after=, so its source must be the one state that they wait in."
        )
    shape = next(iter(shapes.values()), np.shape(flow.rate))
    sources, targets = (
        list(zip(*([(i, count) for i in index.ravel().tolist()] for _, index, count in end), strict=True))
        or [()] * prod(shape)
        for end in ends
    )
    return Route(
        shape, sources, targets, flow.after is not None, bool(flow.keeps_wait), flow.noise is not None
    )


def _end(name: str, end: Any, states: Layout) -> list[tuple[str, Any, int]]:
    """For each state at one end of a flow: what to call it, its positions, and how many members move."""
    found = []
    for part, count in () if end is None else end.items() if isinstance(end, Mapping) else [(end, 1)]:
        state, *index = part if isinstance(part, tuple) and len(part) == 2 else (part,)
        if not isinstance(state, str):
            raise BadFunction(
                f"an end of the flow {name} must be a state's name in quotes, (name, index), a dict of "
                "names to whole numbers, or None."
            )
        if not states.knows(state):
            raise BadFunction(
                f"the flow {name} names {state!r}, which is not a state. {suggestion(state, states.paths)}"
            )
        if not (isinstance(count, Real) and float(count) >= 1 and float(count).is_integer()):
            raise BadFunction(f"the flow {name} must move a whole number of {state}, above 0, not {count!r}.")
        positions = np.asarray(states.select(state).index[0])
        try:
            positions = np.asarray(positions[index[0]]) if index else positions
        except (IndexError, TypeError):
            raise BadFunction(
                f"the flow {name} names the part {index[0]!r} of {state}, whose shape is {positions.shape}."
            ) from None
        found.append((f"{state}[{index[0]}]" if index else state, positions, int(float(count))))
    return found
