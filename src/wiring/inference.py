"""An untyped port takes the type of what it meets."""

from collections.abc import Iterable

from wiring.parts import End, Wire
from wiring.ports import PortType


class Types:
    """The types of a diagram's ports. Untyped ports that are wired together get theirs at the same time."""

    def __init__(self) -> None:
        self.known: dict[End, PortType] = {}
        self._untyped_neighbours: dict[End, list[End]] = {}

    def copy(self) -> "Types":
        twin = Types()
        twin.known = dict(self.known)
        twin._untyped_neighbours = {end: list(others) for end, others in self._untyped_neighbours.items()}
        return twin

    def rewind(self, count: int, wires: Iterable[Wire]) -> None:
        """Go back to when `count` ports had a type and these were all the wires."""
        while len(self.known) > count:
            self.known.popitem()
        self._untyped_neighbours = {}
        for source, target, _ in wires:
            self.join(source, target)

    def join(self, source: End, target: End) -> bool:
        """Give both ends one type. False, with nothing changed, if they have two."""
        ours, theirs = self.known.get(source), self.known.get(target)
        if ours and theirs:
            return ours is theirs or ours == theirs
        if ours:
            self.assign(target, ours)
        elif theirs:
            self.assign(source, theirs)
        else:
            for end, other in ((source, target), (target, source)):
                self._untyped_neighbours.setdefault(end, []).append(other)
        return True

    def assign(self, end: End, port_type: PortType) -> None:
        waiting = [end]
        while waiting:
            end = waiting.pop()
            self.known[end] = port_type
            waiting += self._untyped_neighbours.pop(end, ())
