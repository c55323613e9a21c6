"""Tracing a box's `flows` function.

The tracer takes a function's answer as a flat list of numbers. So a dict of `Flow`s is split in two: the
routes, which say where each flow goes and never change, and the numbers of each flow's elements, which are
traced. The two are then put together again as transitions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.tables import Index
from machines.expression.tracer import Tracer
from machines.model.errors import BadFunction, ChangingAnswer
from machines.model.flow import Amount, Flow, FlowEnd, Members, StatePart, Transition
from machines.model.names import AxisLabels, Description, Layout, Shape
from machines.model.values import Whole
from machines.trace.function_spec import Ask, FunctionSpec, Point
from wiring import check_name, listing, suggestion

# The numbers that are traced for each element of a flow: its rate (or delay, or `each`), its speed (or
# share), its size and its noise.
_NUMBERS_EACH = 4
# With more stages than this, the wait's standard deviation is under 1% of its mean, and a fixed one serves.
_MOST_STAGES = 10_000


class Route(NamedTuple):
    """All of a flow but its numbers.

    Attributes:
        shape: The shape of the flow, which is that of the states that it joins.
        sources: For each element, the states that it takes from.
        targets: For each element, the states that it adds to.
        waits: Whether it has a delay (`after=`) in place of a rate.
        stages: The number of stages of that delay, or 0 if it is fixed.
        follows: Whether it has `each=` in place of a rate.
        keeps_wait: Whether those who move keep the time that they have spent in a fixed delay.
        has_noise: Whether its rate has gamma white noise.
        labels: The labels of its elements, taken from a state that it joins.
    """

    shape: Shape
    sources: list[Members]
    targets: list[Members]
    waits: bool
    stages: int
    follows: bool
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
        for name, route in self.routes.items():
            for source, target in zip(route.sources, route.targets, strict=True):
                first = _NUMBERS_EACH * len(transitions)
                numbers = nodes[first : first + _NUMBERS_EACH]
                transitions.append(_transition(graph, name, route, source, target, numbers))
        return transitions


def _transition(
    graph: Graph, name: str, route: Route, source: Members, target: Members, numbers: Sequence[int]
) -> Transition:
    amount, factor, size, noise = numbers
    if route.waits:
        state = source[0][0]
        wait = Transition.waiting(graph, state, target, amount, factor, size)
        return (
            wait.as_stage(graph, name, state, target, 1)
            if route.stages == 1
            else wait._replace(stages=route.stages)
        )
    flow = Transition(source, target, amount, size, keeps_wait=route.keeps_wait)
    if route.follows:
        rate = graph.apply("multiply", (_checked_share(graph, name, factor), amount))
        return flow._replace(rate=rate, each=amount, share=factor)
    return flow._replace(noise=noise) if route.has_noise else flow


def _checked_share(graph: Graph, name: str, share: int) -> int:
    """The share itself. One that is not a plain number stops a run in which it is no probability."""
    complaint = f"the share of the flow {name} must be from 0 to 1"
    if share in graph.constants:
        if not 0 <= graph.constants[share] <= 1:
            raise BadFunction(f"{complaint}, not {graph.constants[share]:g}. It is a probability.")
        return share
    bounds = graph.apply("less_equal", (ZERO, share)), graph.apply("less_equal", (share, ONE))
    requirement = graph.apply("require", (graph.apply("multiply", bounds),), complaint)
    return graph.apply("add", (share, requirement))


def erlang_waits(answer: object, states: Layout) -> dict[int, int]:
    """From one answer of `flows`: for each state that must be divided, its entry and its number of stages."""
    counts: dict[int, int] = {}
    for name, flow in answer.items() if isinstance(answer, Mapping) else ():
        if not isinstance(flow, Flow) or flow.stages is None:
            continue
        _check_arguments(name, flow)
        route = _route(name, flow, states)
        for source in route.sources[:1] if route.stages > 1 else ():
            entry = states.entry_at(source[0][0])
            if counts.setdefault(entry, route.stages) != route.stages:
                raise BadFunction(
                    f"the flow {name} has stages={route.stages}, but another flow divides "
                    f"{states.paths[entry]} into {counts[entry]}. A state has one number of stages."
                )
    return counts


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
        if route.follows:
            given = {"each": flow.each, "share": flow.share}
        else:
            given = {"after": flow.after} if route.waits else {"rate": flow.rate}
            given["speed"] = flow.speed
        given |= {"size": flow.size, "noise": flow.noise if route.has_noise else 0}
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
        _check_arguments(name, flow)
    return answer


def _check_arguments(name: str, flow: Flow) -> None:
    """A flow has one of a rate, `after` and `each`, and only the other arguments that go with that."""
    kinds = {"a rate": flow.rate, "after=": flow.after, "each=": flow.each}
    given = [kind for kind, value in kinds.items() if value is not None]
    if len(given) != 1:
        each = "" if flow.each is None else " With each=, it has neither."
        raise BadFunction(f"the flow {name} needs either a rate or after=, and not both.{each}")
    options = {
        "a speed": (not _is_one(flow.speed), "after="),
        "stages": (flow.stages is not None, "after="),
        "keeps_wait": (flow.keeps_wait, "a rate"),
        "noise": (flow.noise is not None, "a rate"),
        "a share": (not _is_one(flow.share), "each="),
    }
    for option, (is_given, kind) in options.items():
        if is_given and kind != given[0]:
            raise BadFunction(f"the flow {name} has {option}, which goes with {kind}, not with {given[0]}.")
    if flow.stages is not None:
        _check_stages(name, flow.stages)


def _is_one(amount: Amount) -> bool:
    return isinstance(amount, Real) and amount == 1


def _check_stages(name: str, stages: object) -> None:
    if isinstance(stages, Tracer | Whole):
        raise BadFunction(
            f"the stages of the flow {name} set how many states there are, so they cannot come from a "
            "parameter, a state or an input. Give a plain whole number, such as stages=4."
        )
    is_whole = isinstance(stages, Integral) or (isinstance(stages, float) and stages.is_integer())
    if isinstance(stages, bool) or not (is_whole and isinstance(stages, Real) and float(stages) >= 1):
        raise BadFunction(f"the stages of the flow {name} must be a whole number from 1, not {stages!r}.")
    if float(stages) > _MOST_STAGES:
        raise BadFunction(
            f"the flow {name} has {stages:,} stages, and the most is {_MOST_STAGES:,}. "
            "Leave out stages= for a fixed wait."
        )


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
    shapes = {state.name: state.positions.shape for state in source + target if state.positions.ndim}
    if len(set(shapes.values())) > 1:
        described = listing(f"{label} of shape {shape}" for label, shape in shapes.items())
        raise BadFunction(
            f"the flow {name} joins states whose shapes differ: {described}. It goes element by element; "
            'name part of an array as ("S", 0) or ("S", slice(1, None)).'
        )
    _check_labels(name, source + target)
    if flow.after is not None and [state.members for state in source] != [1]:
        raise BadFunction(
            f"the flow {name} has after=, so its source must be the one state that they wait in."
        )
    if flow.after is not None and shapes and not source[0].positions.ndim:
        raise BadFunction(
            f"the flow {name} has after=, and leads from the one state {source[0].name} to an array, but a "
            "state has one wait. Make the source an array too."
        )
    amount = flow.rate if flow.each is None else flow.each
    shape = next(iter(shapes.values()), () if source + target else np.shape(amount))
    return Route(
        shape,
        _by_element(source, shape),
        _by_element(target, shape),
        waits=flow.after is not None,
        stages=int(flow.stages or 0),
        follows=flow.each is not None,
        keeps_wait=bool(flow.keeps_wait),
        has_noise=flow.noise is not None,
        labels=next((state.labels for state in source + target if state.labels), ()),
    )


def _check_labels(flow: str, ends: Sequence[_EndState]) -> None:
    """Refuse arrays in which one label has different positions, since a flow goes by position."""
    for first, second in combinations([end for end in ends if end.labels], 2):
        for ours, theirs in zip(first.labels, second.labels, strict=True):
            if any(label in theirs and label != facing for label, facing in zip(ours, theirs, strict=True)):
                raise BadFunction(
                    f"the flow {flow} goes element by element, but {first.name} has the labels {list(ours)} "
                    f"and {second.name} has {list(theirs)}. Put them in the same order, or write a flow for "
                    f"each element, with ends such as '{first.name}[{ours[0]}]'."
                )


def _by_element(end: Sequence[_EndState], shape: Shape) -> list[Members]:
    """For each element of a flow, the states that it moves at this end. A number is in all of them."""
    if not end:
        return [()] * prod(shape)
    columns = [
        [(i, state.members) for i in np.broadcast_to(state.positions, shape).ravel().tolist()]
        for state in end
    ]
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
        return _EndState(f"{state}[{index}]", np.asarray(positions[index]), int(float(count)), ())
    except (IndexError, TypeError):
        raise BadFunction(
            f"the flow {flow} names the part {index!r} of {state}, whose shape is {positions.shape}."
        ) from None
