"""The types and units that ports take from one another.

A port without a type takes that of whatever it is wired to, as soon as the wire is added. Units are settled
later, when all the wires are known: a port without a unit takes that of what feeds it. A wire converts only
between two units that are certain, so the order in which wires are added never changes a number.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from wiring.errors import WiringError
from wiring.parts import End, Wire
from wiring.ports import PortType
from wiring.units import SAME_UNIT, Conversion, conversion


def fits(source: PortType, target: PortType) -> bool:
    """Whether a wire can join ports of these types."""
    if source.name != target.name or source.size != target.size:
        return False
    return conversion(source.unit, target.unit) is not None


def conversion_between(source: PortType | None, target: PortType | None) -> Conversion:
    """What a wire does to a number between ports of two types that fit."""
    if source is None or target is None:
        return SAME_UNIT
    return conversion(source.unit, target.unit) or SAME_UNIT


def has_mixed_units(types: Iterable[PortType]) -> bool:
    """Whether any type's name comes with two units, or with and without one. Mostly none does."""
    units = {(each.name, each.unit) for each in types}
    return len(units) > len({name for name, _ in units})


class Types:
    """The types of a diagram's ports.

    Attributes:
        known: The type of each port that has one.
        inferred: The ports that have taken theirs from a neighbour.
    """

    def __init__(self) -> None:
        self.known: dict[End, PortType] = {}
        self.inferred: set[End] = set()
        # Untyped ports that are wired together all get a type when one of them does.
        self._untyped_neighbours: dict[End, list[End]] = {}

    def copy(self) -> "Types":
        twin = Types()
        twin.known = dict(self.known)
        twin.inferred = set(self.inferred)
        twin._untyped_neighbours = {end: list(others) for end, others in self._untyped_neighbours.items()}
        return twin

    def rewind(self, count: int, wires: Iterable[Wire]) -> None:
        """Go back to when `count` ports had a type and these were all the wires."""
        while len(self.known) > count:
            self.inferred.discard(self.known.popitem()[0])
        self._untyped_neighbours = {}
        for source, target, _ in wires:
            self.join(source, target)

    def join(self, source: End, target: End) -> bool:
        """Note a wire, passing a type to an end without one. False, with nothing changed, if they clash."""
        ours, theirs = self.known.get(source), self.known.get(target)
        if ours and theirs:
            return ours is theirs or fits(ours, theirs)
        if ours:
            self._infer(target, ours)
        elif theirs:
            self._infer(source, theirs)
        else:
            for end, other in ((source, target), (target, source)):
                self._untyped_neighbours.setdefault(end, []).append(other)
        return True

    def declare(self, end: End, port_type: PortType) -> None:
        """Give a port a type as if its box had declared it. Its untyped neighbours take that type too."""
        self._infer(end, port_type)
        self.inferred.remove(end)

    def _infer(self, end: End, port_type: PortType) -> None:
        waiting = [end]
        while waiting:
            end = waiting.pop()
            self.known[end] = port_type
            self.inferred.add(end)
            waiting += self._untyped_neighbours.pop(end, ())

    def has_own_unit(self, end: End) -> bool:
        """Whether a port's unit is declared, and not taken from a neighbour."""
        return end in self.known and bool(self.known[end].unit) and end not in self.inferred

    def with_units(
        self, wires: Iterable[Wire], passes: Collection[tuple[End, End]] = ()
    ) -> dict[End, PortType]:
        """The type of each port, once those without a unit of their own have taken their neighbours'.

        `passes` are pairs of an input and an output of one box that passes the signal straight on.
        """
        links = [*((source, target) for source, target, _ in wires), *passes]
        neighbours: dict[End, list[End]] = {}
        feeders: dict[End, list[End]] = {}
        for source, target in links:
            feeders.setdefault(target, []).append(source)
            neighbours.setdefault(source, []).append(target)
            neighbours.setdefault(target, []).append(source)
        found = dict(self.known)
        for group in self._groups_without_units(neighbours):
            deciding = self._deciding(group, feeders, neighbours)
            if not deciding:
                continue
            given = self._agreed_type(group, deciding)
            for end in group:
                own = self.known.get(end, given)
                if own.name == given.name:
                    found[end] = given if own.additive is None else replace(given, additive=own.additive)
        return found

    def _groups_without_units(self, neighbours: Mapping[End, Sequence[End]]) -> Iterator[list[End]]:
        """The connected groups of ports without units of their own. The ports of a group share one unit."""
        seen: set[End] = set()
        for first in neighbours:
            if first in seen or self.has_own_unit(first):
                continue
            seen.add(first)
            group = [first]
            for end in group:
                for other in neighbours[end]:
                    if other not in seen and not self.has_own_unit(other):
                        seen.add(other)
                        group.append(other)
            yield group

    def _deciding(
        self,
        group: Sequence[End],
        feeders: Mapping[End, Sequence[End]],
        neighbours: Mapping[End, Sequence[End]],
    ) -> list[End]:
        """The ports that give a group its unit: those that feed it.

        If a signal begins inside the group, its unit is known only by where it goes, so then all count.
        """
        links = feeders if all(end in feeders for end in group) else neighbours
        return [other for end in group for other in links[end] if self.has_own_unit(other)]

    def _agreed_type(self, group: Sequence[End], deciding: Sequence[End]) -> PortType:
        first = self.known[deciding[0]]
        for end in deciding:
            other = self.known[end]
            if other.name == first.name and conversion(first.unit, other.unit) != SAME_UNIT:
                raise WiringError(
                    f"{group[0]} has no unit of its own, and is wired both to {deciding[0]} "
                    f"(in {first.unit}) and to {end} (in {other.unit}). Give it one, as in "
                    f"PortType({first.name!r}, {first.unit!r}), and the wires will convert."
                )
        return first
