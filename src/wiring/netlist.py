"""What a diagram holds, and the checks on each thing that is added to it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from math import isfinite, nan
from operator import itemgetter
from typing import Any, NoReturn

from wiring.errors import WiringError, check_name, listing, suggestion
from wiring.inference import Types, conversion_between, fits
from wiring.parts import Box, End, Junction, Wire
from wiring.ports import Port, Ports, PortType, Signal
from wiring.units import SAME_UNIT, Conversion

# `float` would accept some of these.
_NOT_WEIGHTS = (str, bytes, complex)
# Makes a named tuple without the Python call that its class adds, which matters for a million wires.
_new = tuple.__new__


class Netlist:
    """The contents of a `Diagram`.

    Attributes:
        outer: The diagram's own ports, as a box without a name.
        boxes: The boxes by name.
        wires: The wires, in the order of adding.
        junctions: The junctions, in the order of adding.
        constants: The defaults that reach a target from a port of a box that `substitute` has opened.
        types: The ports' types, both declared and inferred.
        sources: The ends at which a wire can start, by their dotted names.
        targets: The ends at which a wire can stop, by their dotted names.
        shared: For the dotted name of each shared state, its box and its name there.
        autowired: The two ends of each wire that `autowire` made.
    """

    def __init__(self, outer: Box) -> None:
        self.outer = outer
        self.boxes: dict[str, Box] = {}
        self.wires: list[Wire] = []
        self.junctions: list[Junction] = []
        self.constants: dict[End, Signal] = {}
        self.types = Types()
        self.sources: dict[str, End] = {}
        self.targets: dict[str, End] = {}
        self.shared: dict[str, tuple[str, str]] = {}
        self.autowired: set[tuple[End, End]] = set()
        self._opened: set[str] = set()
        self._junction_of: dict[str, str] = {}
        self._junction_names: set[str] = set()
        self.register(outer)

    @property
    def inputs(self) -> Ports:
        return self.outer.inputs

    @property
    def outputs(self) -> Ports:
        return self.outer.outputs

    def copy(self) -> Netlist:
        twin = Netlist.__new__(Netlist)
        twin.__dict__ = {k: v if k == "outer" else v.copy() for k, v in self.__dict__.items()}
        return twin

    def rearranged(self, outer: Box, boxes: Iterable[Box], moved: Mapping[End, End]) -> Netlist:
        """The same wires and junctions among other boxes. `moved` gives the ends that have new places."""
        result = Netlist(outer)
        for box in boxes:
            result.add(box)
        for name, ends in self.junctions:
            result.join(name, ends)
        for end, port_type in self.types.known.items():
            place = moved.get(end, end)
            if end not in self.types.inferred and result.port(place).type == self.port(end).type:
                result.types.known[place] = port_type if end not in moved else result.type(place) or port_type
        for source, target, weight in self.wires:
            result.connect(moved.get(source, source), moved.get(target, target), weight)
        result.constants = {moved.get(end, end): constant for end, constant in self.constants.items()}
        return result

    def add(self, box: Box) -> None:
        if box.name in self.boxes or box.name in self._opened:
            raise WiringError(f"there is already a box called {box.name!r}. Give each box its own name.")
        self.boxes[box.name] = box
        if "." in box.name:
            self._opened.add(box.name.partition(".")[0])
        self.register(box)

    def register(self, box: Box) -> None:
        """Enter a box's ports and shared states in the tables that find them by name."""
        prefix = f"{box.name}." if box.name else ""
        known = self.types.known
        for end, port in ends_of(box):
            (self.sources if end.is_source else self.targets)[prefix + end.port] = end
            if port.type:
                known[end] = port.type
        for state in box.shared:
            self.shared[prefix + state] = box.name, state

    def port(self, end: End) -> Port:
        """The port at an end, as its box declares it."""
        box = self.boxes[end.box] if end.box else self.outer
        return (box.outputs if end.is_source == bool(end.box) else box.inputs)[end.port]

    def type(self, end: End) -> PortType | None:
        """The type of an end, whether declared or inferred."""
        return self.types.known.get(end)

    def open_targets(self) -> list[End]:
        """The targets that no wire or constant reaches."""
        fed = {wire.target for wire in self.wires} | self.constants.keys()
        return [end for end in self.targets.values() if end not in fed]

    def conversions(self) -> dict[Wire, Conversion]:
        """The wires whose ends now have different units, each with its conversion."""
        known = self.types.known
        found = {
            wire: conversion_between(known.get(wire.source), known.get(wire.target)) for wire in self.wires
        }
        return {wire: change for wire, change in found.items() if change != SAME_UNIT}

    def namesakes(self) -> Iterator[tuple[End, list[End], list[End]]]:
        """For each open target, the other boxes' sources of its name: those that fit best, and all of them.

        Sources of an equal type, or of none, fit best. Failing those, sources whose units convert do.
        """
        by_name: dict[str, list[End]] = {}
        for source in self.sources.values():
            by_name.setdefault(source.port, []).append(source)
        known = self.types.known
        for target in self.open_targets():
            wanted = known.get(target)
            sources = [source for source in by_name.get(target.port, ()) if source.box != target.box]
            if wanted is None:
                yield target, sources, sources
                continue
            equal = [source for source in sources if known.get(source, wanted) == wanted]
            yield target, equal or [source for source in sources if fits(known[source], wanted)], sources

    def end(self, text: str, is_source: bool) -> End:
        """The source or the target that a user's text names."""
        ends = self.sources if is_source else self.targets
        if not isinstance(text, str):
            raise WiringError(f"the end of a wire is 'box.port' or a port of the diagram, not {text!r}.")
        if text not in ends:
            self._refuse_end(text, is_source)
        return ends[text]

    def _refuse_end(self, text: str, is_source: bool) -> NoReturn:
        ends, others = (self.sources, self.targets) if is_source else (self.targets, self.sources)
        if text in self.boxes and text not in others:
            ports = listing(name for name, end in ends.items() if end.box == text)
            side = "outputs" if is_source else "inputs"
            raise WiringError(f"{text} is a box, and a wire joins ports. Its {side} are: {ports}.")
        box = text.rpartition(".")[0]
        if box and box not in self.boxes:
            raise WiringError(f"there is no box {box!r} (in {text!r}). {suggestion(box, self.boxes)}")
        if text in others:
            raise WiringError(
                f"a wire cannot {'start' if is_source else 'end'} at {text}. Wires run from a box's output "
                "or the diagram's input, to a box's input or the diagram's output."
            )
        side = "output" if is_source == bool(box) else "input"
        near = suggestion(text, [name for name, end in ends.items() if not box or end.box == box])
        raise WiringError(f"{box or 'the diagram'} has no {side} for {text!r}. {near}")

    def connect(self, source: End, target: End, weight: float) -> None:
        """Add a wire, if its weight is a number and the types of its ends fit."""
        try:
            number = nan if isinstance(weight, _NOT_WEIGHTS) else float(weight)
        except (TypeError, ValueError, OverflowError):
            number = nan
        if not isfinite(number):
            raise WiringError(
                f"the weight from {source} to {target} must be a finite number, not {weight!r}. "
                "For a factor that is a parameter or that changes, multiply inside a box."
            )
        if not self.types.join(source, target):
            raise self.mismatch(source, target)
        self.wires.append(Wire(source, target, number))

    def mismatch(self, source: End, target: End) -> WiringError:
        """The error for a wire between two types that do not fit."""
        found, wanted = self.types.known[source], self.types.known[target]
        fitting = (end for end in self.sources.values() if self.type(end) == wanted)
        message = f"cannot wire {source} ({found}) to {target} ({wanted}).\n"
        message += f"  Outputs of that type: {listing(fitting)}"
        if (found.name, found.size) == (wanted.name, wanted.size):
            message += f"\n  The unit {found.unit} cannot be converted to {wanted.unit}."
        return WiringError(message)

    def connect_plain(self, wires: list[Any]) -> bool:
        """Add many weighted wires at once, if none needs a type inferred or a fault explained.

        It is `connect` without a Python loop, for networks. If it returns False, it has added nothing.
        """
        if self.autowired or not set(map(type, wires)) <= {tuple, list} or set(map(len, wires)) != {3}:
            return False
        try:
            sources = list(map(self.sources.__getitem__, map(itemgetter(0), wires)))
            targets = list(map(self.targets.__getitem__, map(itemgetter(1), wires)))
            ours, theirs = (list(map(self.types.known.__getitem__, ends)) for ends in (sources, targets))
        except (KeyError, TypeError):
            return False
        weights = list(map(itemgetter(2), wires))
        if ours != theirs or not all(issubclass(kind, float) for kind in set(map(type, weights))):
            return False
        if is_plain := all(map(isfinite, weights)):
            rows = zip(sources, targets, map(float, weights), strict=True)
            self.wires += map(_new, repeat(Wire), rows)
        return is_plain

    def check(self, junction: Junction) -> None:
        """Refuse a junction whose ends are not free shared states, or whose name is taken."""
        name, ends = junction
        for end in ends:
            if end not in self.shared and end not in self._junction_names:
                raise WiringError(f"the junction {name} cannot join {end}: {self._why_not_shared(end)}")
            if end in self._junction_of:
                raise WiringError(
                    f"{end} is already at the junction {self._junction_of[end]}. "
                    "List all the states that are one in a single add_junction."
                )
        if name in ends:
            return
        if isinstance(name, str) and "." in name:
            raise WiringError(
                f"a junction is called after one of its ends ({listing(ends)}) or has a name without a dot, "
                f"not {name!r}."
            )
        if check_name(name, "a junction") in self._junction_names:
            raise WiringError(
                f"there is already a junction called {name!r}. List all its states in a single add_junction."
            )

    def join(self, name: str, ends: Sequence[str]) -> None:
        """Add a junction that is known to be sound."""
        self.junctions.append(Junction(name, tuple(dict.fromkeys(ends))))
        self._junction_of |= dict.fromkeys(ends, name)
        self._junction_names.add(name)

    def _why_not_shared(self, end: str) -> str:
        if end in self.boxes:
            return f"it is a box. The states that it shares are: {listing(self.boxes[end].shared)}."
        box = next((box for box in self.boxes if end.startswith(f"{box}.")), None)
        if box is None:
            return f"an end is 'box.state'. {suggestion(end, self.shared)}"
        return (
            f"the states that {box} shares are: {listing(self.boxes[box].shared)}. "
            f"Expose it with add_box({box!r}, ..., shared=[{end.removeprefix(f'{box}.')!r}])."
        )


def ends_of(box: Box) -> Iterator[tuple[End, Port]]:
    """Every port of a box. Seen from inside, the diagram's own inputs are sources."""
    inner = bool(box.name)
    for name, port in box.inputs.items():
        yield _new(End, (box.name, name, not inner)), port
    for name, port in box.outputs.items():
        yield _new(End, (box.name, name, inner)), port
