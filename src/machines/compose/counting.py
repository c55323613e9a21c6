"""Following individuals along wires: which flows an output counts, and which flows happen with which others.

A wire carries a rate, which does not say whose rate it is. So this walks the diagrams themselves, from an
input back along its wires to the outputs that feed it, until it comes to flows. Only unweighted wires carry
individuals, and those that divide an input among the levels of a stratified machine.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from machines.compose.inline import system_of
from machines.compose.shapes import input_shapes, vector_ports
from machines.model.flow_sums import FlowSums, Summand
from machines.model.names import Layout, Shape
from machines.model.spec import Composite, LevelsBox, ModelSpec
from wiring import End, cached_property

# Shares that were typed to three decimals may add up to this much more than 1.
_ROUNDING = 2e-3


class Division(NamedTuple):
    """An input of a stratified machine. Each event that reaches it goes to one level at most.

    Attributes:
        box: The path of the machine.
        port: The input.
        shares: The probability of each level, if it is fixed.
        members: Otherwise the positions of each level's compartments, whose sizes give the probabilities.
    """

    box: str
    port: str
    shares: tuple[float, ...] = ()
    members: tuple[tuple[int, ...], ...] = ()


class Feed(NamedTuple):
    """The events of one flow, as they reach a port.

    Attributes:
        flow: The flow's position in the whole machine.
        levels: Each division on their way, in order, with the level that they must go to.
    """

    flow: int
    levels: tuple[tuple[Division, int], ...] = ()


# All the events that a signal counts, or None if it is no count of events.
Feeds: TypeAlias = list[Feed] | None


def flows_in_signal(spec: ModelSpec, inputs: tuple[Shape, ...], position: int) -> list[int] | None:
    """The positions of the flows that one number among a machine's signals is the sum of, if it is one.

    `inputs` are the shapes of the machine's inputs.
    """
    feeds = _whole(spec, inputs).signal(position)
    if not feeds or any(feed.levels for feed in feeds):
        return None
    return [feed.flow for feed in feeds]


def feeds_of_followers(spec: ModelSpec, inputs: tuple[Shape, ...]) -> dict[int, Feeds]:
    """For each flow that has `each=`, by its position, the events with which it happens."""
    return _whole(spec, inputs).followers()


def _whole(spec: ModelSpec, inputs: tuple[Shape, ...]) -> _NestedBox:
    states = range(spec.states.size)
    return system_of(spec, inputs).remember("counting", lambda: _NestedBox(spec, inputs, None, "", 0, states))


def _joined(terms: Iterable[Feeds]) -> Feeds:
    joined: list[Feed] = []
    for feeds in terms:
        if feeds is None:
            return None
        joined += feeds
    return joined


def _located(layout: Layout, position: int) -> tuple[int, int]:
    """The entry that holds a position, and the position within it."""
    entry = layout.entry_at(position)
    return entry, position - layout.starts[entry]


class _NestedBox:
    """One box of a machine, at any depth, with its place in the whole.

    Attributes:
        spec: What fills it. For the box that stands for a machine that gives levels, it is that machine.
        system: Its own system.
        parent: The box whose diagram holds it, or None for the whole.
        name: Its name there.
        first_flow: The position in the whole of its first flow.
        states: The position in the whole of each of its states.
        width: How many flows of the whole each of its flows has become.
    """

    def __init__(
        self,
        spec: ModelSpec,
        inputs: tuple[Shape, ...],
        parent: _NestedBox | None,
        name: str,
        first_flow: int,
        states: Sequence[int],
    ) -> None:
        self._gives_levels = isinstance(spec, LevelsBox)
        self._ports = spec.inputs, spec.outputs
        self.width = len(spec.moved) if isinstance(spec, LevelsBox) else 1
        self.spec = spec.machine if isinstance(spec, LevelsBox) else spec
        self.system = system_of(self.spec, inputs)
        self.parent = parent
        self.name = name
        self.first_flow = first_flow
        self.states = states

    @property
    def path(self) -> str:
        return f"{self.parent.path}{self.name}." if self.parent else ""

    @cached_property
    def _outputs(self) -> Layout:
        names = self._ports[1]
        return Layout("output", names, self.system.shapes[: len(names)])

    @cached_property
    def _boxes(self) -> dict[str, _NestedBox]:
        """The boxes of its diagram. Their flows lie one after another."""
        if self._gives_levels or not isinstance(self.spec, Composite):
            return {}
        vectors = vector_ports(self.spec, self.system.inputs.shapes)
        boxes = {}
        first_flow = self.first_flow
        for name, part, states, _ in self.spec.places:
            inputs = input_shapes(name, part, vectors)
            boxes[name] = _NestedBox(part, inputs, self, name, first_flow, [self.states[i] for i in states])
            first_flow += len(boxes[name].system.flows)
        return boxes

    @cached_property
    def _sums(self) -> FlowSums:
        names = getattr(self.spec, "written_outputs", self.spec.signals)
        return self.system.remember("flow sums", lambda: FlowSums(self.system, names))

    def followers(self) -> dict[int, Feeds]:
        """What `feeds_of_followers` gives, for the flows inside this box."""
        if self._boxes:
            return {flow: feeds for box in self._boxes.values() for flow, feeds in box.followers().items()}
        flows = enumerate(self.system.flows, self.first_flow)
        return {k: self._feeds(self._sums.of_each(flow.each)) for k, flow in flows if flow.each is not None}

    def signal(self, position: int) -> Feeds:
        """What one number among its signals counts. Its own outputs come first, and then its boxes'."""
        if position >= self._outputs.size and self._gives_levels:
            return None
        if not self._boxes:
            return self._feeds(self._sums.of_signal(position))
        if position < self._outputs.size:
            entry, element = _located(self._outputs, position)
            return self._reaching(End("", self._outputs.paths[entry], False), element)
        position -= self._outputs.size
        *others, last = self._boxes.values()
        for box in others:
            if position < len(box.system.signals):
                return box.signal(position)
            position -= len(box.system.signals)
        return last.signal(position)

    def output(self, port: str, element: int) -> Feeds:
        """What one number of an output counts."""
        return self.signal(self._outputs.span(self._outputs.entries[port])[element])

    def _feeds(self, summands: Sequence[Summand] | None) -> Feeds:
        if summands is None:
            return None
        return _joined(self._input(k) if is_input else self._flow(k) for k, is_input in summands)

    def _flow(self, position: int) -> Feeds:
        first = self.first_flow + position * self.width
        return [Feed(flow) for flow in range(first, first + self.width)]

    def _input(self, position: int) -> Feeds:
        entry, element = _located(self.system.inputs, position)
        return self._fed(list(self._ports[0])[entry], element)

    def _fed(self, port: str, element: int) -> Feeds:
        """What reaches one number of an input. Nothing is known of an input of the whole."""
        return self.parent._reaching(End(self.name, port, False), element) if self.parent else None

    def _reaching(self, target: End, element: int) -> Feeds:
        """What the wires of its diagram bring to one number of a port."""
        assert isinstance(self.spec, Composite)
        filled, strata = self.spec.filled, self.spec.strata
        constant = filled.constants.get(target, 0.0)
        if constant[element] if isinstance(constant, tuple) else constant:
            return None
        if strata and target.port in (strata.matrices if target.box else strata.ratios):
            return None
        terms = []
        for source, _, weight in filled.wires.get(target, ()):
            if weight == 0:
                continue
            if source.box:
                terms.append(self._boxes[source.box].output(source.port, element) if weight == 1 else None)
            else:
                terms.append(self._passed_on(source.port, element, target.box, weight))
        return _joined(terms)

    def _passed_on(self, port: str, element: int, box: str, weight: float) -> Feeds:
        """What a wire from one of its own inputs brings to a box."""
        assert isinstance(self.spec, Composite)
        feeds = self._fed(port, element)
        levels = self.spec.levels
        division = self._division(port) if box in levels else None
        if feeds is None or division is None:
            return feeds if weight == 1 else None
        step = division, levels.index(box)
        return [Feed(feed.flow, (*feed.levels, step)) for feed in feeds]

    def _division(self, port: str) -> Division | None:
        """How an input is shared out among the levels. It is None if each gets all, or more than a share."""
        spec = self.spec
        assert isinstance(spec, Composite)
        wires = (wire for level in spec.levels for wire in spec.filled.wires[End(level, port, False)])
        weights = tuple(wire.weight for wire in wires if not wire.source.box)
        if spec.levels_box and set(weights) == {1}:
            levels = [self._boxes[level].states for level in spec.levels]
            members = tuple(tuple(states[i] for i in spec.levels_box.moved) for states in levels)
            return Division(self.path, port, members=members)
        if spec.levels_box or min(weights) < 0 or sum(weights) > 1 + _ROUNDING:
            return None
        return Division(self.path, port, shares=weights)
