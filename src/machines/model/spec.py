"""All of a machine but its numbers. Machines that differ only in numbers share one, and its compiled code."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from machines.expression.lags import LAGS
from machines.expression.tables import Array
from machines.model.event import Event
from machines.model.junctions import glued
from machines.model.names import Layout
from machines.model.parameter import ParameterSpace
from machines.model.strata import Strata
from machines.model.system import OpenSystem
from wiring import Diagram, Filled, Ports, cached_property

# What boxes say of the start of their shared states, by box and position: a number, or None for no number.
Stated: TypeAlias = Mapping[tuple[str, int], float | None]


@dataclass(eq=False)
class Primitive:
    """One box's equations. `typical` holds initial states and parameters at which to try its functions."""

    inputs: Ports
    outputs: Ports
    states: Layout
    params: ParameterSpace
    initial: Mapping[str, Callable[..., Any]]
    dynamics: Callable[..., Any] | None
    readout: Callable[..., Any] | None
    history: Callable[..., Any] | None
    flows: Callable[..., Any] | None
    events: tuple[Event, ...]
    infected: tuple[int, ...]
    nonnegative: tuple[int, ...]
    delayed: bool
    typical: tuple[Array, Array]
    learnt: dict[int, Any] = field(default_factory=dict)
    systems: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    @cached_property
    def computed(self) -> frozenset[int]:
        """The states whose initial values are functions of the parameters."""
        return frozenset(i for name in self.initial for i in self.states.select(name).index.ravel().tolist())

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "learnt": {}, "systems": {}}


@dataclass(eq=False)
class GraphBox:
    """A box given by its graph alone, as one read from a file is.

    The signals of `system` are its outputs, and then those in `inner`, which can be read but not wired.
    """

    inputs: Ports
    outputs: Ports
    states: Layout
    params: ParameterSpace
    system: OpenSystem
    infected: tuple[int, ...] = ()
    nonnegative: tuple[int, ...] = ()
    inner: tuple[str, ...] = ()
    systems: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.outputs, *self.inner)

    @cached_property
    def delayed(self) -> bool:
        return bool(self.system.graph.find(self.system.roots, *LAGS))

    @cached_property
    def computed(self) -> frozenset[int]:
        return frozenset(i for i, node in enumerate(self.system.initial) if node is not None)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "system": replace(self.system), "systems": {}}


class Place(NamedTuple):
    """A box in a composite, with the index maps from its states and parameters to the composite's."""

    name: str
    part: ModelSpec
    states: Sequence[int]
    params: Sequence[int]


@dataclass(eq=False)
class Composite:
    """A diagram, and what fills each box. Its states and parameters are theirs, in box order.

    With `strata`, the boxes are the levels of one population, and the moves' rates are its last parameters.
    """

    diagram: Diagram
    parts: Mapping[str, ModelSpec]
    filled: Filled
    stated: Stated = field(default_factory=dict)
    strata: Strata | None = None
    systems: dict[Hashable, Any] = field(default_factory=dict)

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
    def depth(self) -> int:
        """How many diagrams lie one inside another, this one included."""
        return 1 + max((part.depth for part in self.parts.values() if isinstance(part, Composite)), default=0)

    @cached_property
    def _glued(self) -> tuple[Layout, Sequence[int]]:
        return glued({name: part.states for name, part in self.parts.items()}, self.diagram.netlist)

    @cached_property
    def states(self) -> Layout:
        return self._glued[0].in_levels(frozenset(self.parts if self.strata else ()))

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
        found = {states[k] for _, part, states, _ in self.places for k in part.computed} - set(self.meetings)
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
        return tuple(sorted({states[i] for _, part, states, _ in self.places for i in part.infected}))

    @cached_property
    def nonnegative(self) -> tuple[int, ...]:
        return tuple(sorted({states[i] for _, part, states, _ in self.places for i in part.nonnegative}))

    @cached_property
    def places(self) -> tuple[Place, ...]:
        places, state, param = [], 0, 0
        for name, part in self.parts.items():
            states = self._glued[1][state : (state := state + part.states.size)]
            places.append(Place(name, part, states, range(param, param := param + part.params.layout.size)))
        return tuple(places)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"systems": {}}


ModelSpec = Primitive | GraphBox | Composite


def boxes_of_states(spec: ModelSpec) -> Any:
    """For each state, a number that it shares with the other states of its innermost box."""
    boxes = [path.rpartition(".")[0] for path in spec.states.paths]
    numbers = {box: i for i, box in enumerate(dict.fromkeys(boxes))}
    return np.repeat(np.array([numbers[box] for box in boxes], dtype=int), np.diff(spec.states.starts))
