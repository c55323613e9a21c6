"""The specification of a machine: all of it but the values of its parameters and initial states.

Machines that differ only in those numbers share one specification, and with it their compiled code. There are
three kinds: a `Primitive` has a user's functions, a `GraphBox` has a graph, and a `Composite` has a diagram.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from machines.expression.lags import LAGS
from machines.expression.tables import Array, Index
from machines.model.event import Event
from machines.model.junctions import glued
from machines.model.names import Layout, Shape
from machines.model.parameter import ParameterSpace
from machines.model.stages import totals_layout
from machines.model.strata import Strata
from machines.model.system import OpenSystem
from wiring import Diagram, Filled, Ports, cached_property, fill

# What boxes say of the start of their shared states, by box and position: a number, or None for no number.
Stated: TypeAlias = Mapping[tuple[str, int], float | None]
# A specification's systems, by the shapes of the inputs. None stands for the shapes that its ports declare.
Systems: TypeAlias = dict[tuple[Shape, ...] | None, OpenSystem]
UserFunction: TypeAlias = Callable[..., object]
# For each untraced function, by its id: how many times it reads the past, and which of `h`'s kinds it reads.
LagsSeen: TypeAlias = dict[int, tuple[int, list[tuple[str, str]]]]


@dataclass(eq=False)
class Primitive:
    """One box's equations, as the functions that a user wrote.

    Attributes:
        inputs: The input ports.
        outputs: The output ports.
        states: The names and shapes of the states.
        params: The names, shapes and meanings of the parameters.
        initial: The initial values that are functions of the parameters, by state.
        dynamics: The function that gives the rates, if there is one.
        readout: The function that gives the outputs, if there is one.
        history: The function that gives the states before the start, if there is one.
        flows: The function that gives the flows, if there is one.
        events: The box's own events.
        infected: The positions of the infected states.
        nonnegative: The positions of the states that may not fall below 0.
        delayed: Whether the functions take `h`, the past.
        typical: Initial states and parameters at which to try the functions.
        written_ports: After `with_ports`, the inputs' and outputs' names as the functions still use them.
        erlang_waits: The entries of the states that its own flows divide into stages.
        learnt: What runs have shown of how untraced functions read the past.
        systems: The systems traced so far.
        day_zero: The date of the time 0, if `with_day_zero` has given it one.
    """

    inputs: Ports
    outputs: Ports
    states: Layout
    params: ParameterSpace
    initial: Mapping[str, UserFunction]
    dynamics: UserFunction | None
    readout: UserFunction | None
    history: UserFunction | None
    flows: UserFunction | None
    events: tuple[Event, ...]
    infected: tuple[int, ...]
    nonnegative: tuple[int, ...]
    delayed: bool
    typical: tuple[Array, Array]
    written_ports: tuple[tuple[str, ...], tuple[str, ...]] | None = None
    erlang_waits: frozenset[int] = frozenset()
    learnt: LagsSeen = field(default_factory=dict)
    systems: Systems = field(default_factory=dict)
    day_zero: datetime.date | None = None

    @cached_property
    def written_states(self) -> Layout:
        """The states as the functions know them: one that is divided into stages is its total."""
        return totals_layout(self.states)

    @property
    def written_inputs(self) -> tuple[str, ...]:
        """The inputs' names, as the functions know them."""
        return self.written_ports[0] if self.written_ports else tuple(self.inputs)

    @property
    def written_outputs(self) -> tuple[str, ...]:
        """The outputs' names, as the functions know them."""
        return self.written_ports[1] if self.written_ports else tuple(self.outputs)

    @property
    def arguments(self) -> str:
        """A letter for each argument of its functions."""
        return "uxhpt" if self.delayed else "uxpt"

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of all the outputs that can be read."""
        return tuple(self.outputs)

    @cached_property
    def computed(self) -> frozenset[int]:
        """The states whose initial values are functions of the parameters."""
        return frozenset(i for name in self.initial for i in self.states.select(name).index.ravel().tolist())

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "learnt": {}, "systems": {}}


@dataclass(eq=False)
class GraphBox:
    """A box given by its graph alone, as one read from a file is.

    Attributes:
        system: The equations. Its signals are the outputs, and then those in `inner`.
        inner: The names of signals that can be read but not wired.
        written_signals: The signals' names before any `with_ports`, if they may differ from the present ones.
        before_junctions: If a junction has divided some of its states into stages, the box as it was before.

    The other attributes are those of a `Primitive`.
    """

    inputs: Ports
    outputs: Ports
    states: Layout
    params: ParameterSpace
    system: OpenSystem
    infected: tuple[int, ...] = ()
    nonnegative: tuple[int, ...] = ()
    inner: tuple[str, ...] = ()
    systems: Systems = field(default_factory=dict)
    day_zero: datetime.date | None = None
    written_signals: tuple[str, ...] = ()
    before_junctions: GraphBox | None = None

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.outputs, *self.inner)

    @property
    def written_outputs(self) -> tuple[str, ...]:
        """The signals' first names. Of several flows with one rate, a signal counts the one of that name."""
        return self.written_signals or self.signals

    @cached_property
    def delayed(self) -> bool:
        return bool(self.system.graph.find(self.system.roots, *LAGS))

    @cached_property
    def computed(self) -> frozenset[int]:
        return frozenset(i for i, node in enumerate(self.system.initial) if node is not None)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "system": replace(self.system), "systems": {}}


@dataclass(eq=False, kw_only=True)
class LevelsBox(GraphBox):
    """In a machine that is stratified by another, the last box, which stands for that other machine.

    It has that machine's ports and parameters, but no states, as those have become the levels. Its own system
    gives only the shapes of its signals: `compose.product` writes the equations of the whole.

    Attributes:
        machine: The machine whose flows move individuals between the levels.
        start: Its initial values, with None for those that are functions of its parameters.
        moved: The positions of the first machine's states that hold individuals, and so change level.
        factors: By the position of one of its flows and of a compartment of the first machine, what
            multiplies the rate of that move, if not 1.
        undivided_start: If the levels' shares depend on parameters, the first machine's initial values that
            are numbers, by position. A run divides them when it starts.
    """

    machine: ModelSpec
    start: tuple[float | None, ...]
    moved: tuple[int, ...]
    factors: Mapping[tuple[int, int], float]
    undivided_start: Mapping[int, float]

    @cached_property
    def delayed(self) -> bool:
        return self.machine.delayed


class Place(NamedTuple):
    """A box in a composite.

    Attributes:
        name: The box's name.
        part: What fills it.
        states: The position in the composite of each of its states.
        params: The position in the composite of each of its parameters.
    """

    name: str
    part: ModelSpec
    states: Sequence[int]
    params: Sequence[int]


@dataclass(eq=False)
class Composite:
    """A diagram, and what fills each box. Its states and parameters are theirs, in box order.

    Attributes:
        diagram: The diagram.
        parts: What fills each box.
        filled: What reaches each port.
        stated: What the boxes say of the initial values of shared states, where they do not simply agree.
        strata: Set if the boxes are the levels of one population. Its parameters come last.
        systems: The systems composed so far.
        day_zero: The date of the time 0, if `with_day_zero` has given the whole one.
    """

    diagram: Diagram
    parts: Mapping[str, ModelSpec]
    filled: Filled
    stated: Stated = field(default_factory=dict)
    strata: Strata | None = None
    systems: Systems = field(default_factory=dict)
    day_zero: datetime.date | None = None

    @property
    def inputs(self) -> Ports:
        return self.filled.inputs

    @property
    def outputs(self) -> Ports:
        return self.filled.outputs

    @cached_property
    def delayed(self) -> bool:
        return any(part.delayed for part in self.parts.values())

    @cached_property
    def dated_parts(self) -> tuple[str, ...]:
        """The boxes that were given a day 0, or that hold one that was."""
        return tuple(
            name
            for name, part in self.parts.items()
            if part.day_zero or (isinstance(part, Composite) and part.dated_parts)
        )

    @cached_property
    def depth(self) -> int:
        """How many diagrams lie one inside another, this one included."""
        return 1 + max((part.depth for part in self.parts.values() if isinstance(part, Composite)), default=0)

    @cached_property
    def levels_box(self) -> LevelsBox | None:
        """What stands for the second machine, if this is one machine stratified by another."""
        last = next(reversed(list(self.parts.values()))) if self.strata else None
        return last if isinstance(last, LevelsBox) else None

    @property
    def levels(self) -> tuple[str, ...]:
        """The boxes that are levels of one population."""
        names = tuple(self.parts) if self.strata else ()
        return names[:-1] if self.levels_box else names

    @cached_property
    def _glued(self) -> tuple[Layout, Sequence[int]]:
        return glued({name: part.states for name, part in self.parts.items()}, self.diagram.netlist)

    @cached_property
    def states(self) -> Layout:
        return self._glued[0].in_levels(frozenset(self.levels))

    @cached_property
    def meetings(self) -> dict[int, list[tuple[str, int]]]:
        """For each state that is several boxes' states at once, those boxes and its position in each."""
        members: dict[int, list[tuple[str, int]]] = {}
        for name, _, states, _ in self.places if self.diagram.junctions else ():
            for k, i in enumerate(states):
                members.setdefault(i, []).append((name, k))
        return {i: found for i, found in members.items() if len(found) > 1}

    @cached_property
    def computed(self) -> frozenset[int]:
        """The states whose initial values are worked out from the parameters when a run starts."""
        found = {states[k] for _, part, states, _ in self.places for k in part.computed} - set(self.meetings)
        if self.levels_box:
            found.update(
                place.states[k] for place in self.places[:-1] for k in self.levels_box.undivided_start
            )
        for i, members in self.meetings.items():
            stated = (
                (self.stated[box, k], self.parts[box], k) for box, k in members if (box, k) in self.stated
            )
            if any(number is not None or k in part.computed for number, part, k in stated):
                found.add(i)
        return frozenset(found)

    @cached_property
    def params(self) -> ParameterSpace:
        spaces = [(f"{name}.", part.params) for name, part in self.parts.items()]
        spaces += [("", self.strata.params)] if self.strata else []
        layouts = [(prefix, space.layout) for prefix, space in spaces]
        meanings = tuple(meaning for _, space in spaces for meaning in space.meanings)
        return ParameterSpace(Layout.joined("parameter", layouts), meanings)

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """The paths of its own outputs, then of every output inside it."""
        inner = (f"{name}.{signal}" for name, part in self.parts.items() for signal in part.signals)
        return (*self.outputs, *inner)

    @cached_property
    def infected(self) -> tuple[int, ...]:
        found = {states[i] for _, part, states, _ in self.places for i in part.infected}
        if self.levels_box:
            found.update(
                self.places[k].states[i]
                for k in self.levels_box.machine.infected
                for i in self.levels_box.moved
            )
        return tuple(sorted(found))

    @cached_property
    def nonnegative(self) -> tuple[int, ...]:
        return tuple(sorted({states[i] for _, part, states, _ in self.places for i in part.nonnegative}))

    @cached_property
    def places(self) -> tuple[Place, ...]:
        """The boxes, each with the index maps of its states and parameters."""
        places = []
        state = 0
        param = 0
        for name, part in self.parts.items():
            states = self._glued[1][state : state + part.states.size]
            params = range(param, param + part.params.layout.size)
            places.append(Place(name, part, states, params))
            state += len(states)
            param += len(params)
        return tuple(places)

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"systems": {}}


ModelSpec = Primitive | GraphBox | Composite


def fill_with(diagram: Diagram, parts: Mapping[str, ModelSpec]) -> Filled:
    """What reaches each port of a diagram that has these parts in its boxes."""
    passes = {name: part.filled.passes for name, part in parts.items() if isinstance(part, Composite)}
    return fill(diagram.netlist, parts, passes)


def boxes_of_states(spec: ModelSpec) -> Index:
    """For each state, a number that it shares with the other states of its innermost box."""
    boxes = [path.rpartition(".")[0] for path in spec.states.paths]
    numbers = {box: i for i, box in enumerate(dict.fromkeys(boxes))}
    return np.repeat(np.array([numbers[box] for box in boxes], dtype=int), np.diff(spec.states.starts))
