"""The layout of the two arrays that a program works in: one of floats, and one of indices."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from machines.expression.graph import Node
from machines.expression.tables import Array, Index


class Memory:
    """The floats: first the parameters, and then whatever is reserved. A place in them is called a slot.

    Attributes:
        size: How many slots there are so far.
        slots: The slot of each node that is computed before the run. A parameter's slot is its own number.
    """

    def __init__(self, parameters: int) -> None:
        self.size = parameters
        self.slots: dict[int, int] = {}
        self._numbers: list[tuple[int, Sequence[float] | Array]] = []

    def reserve(self, count: int) -> int:
        """The first of this many new slots."""
        self.size += count
        return self.size - count

    def holding(self, numbers: Sequence[float] | Array) -> int:
        """The first of some new slots that have these numbers from the start."""
        first = self.reserve(len(numbers))
        self._numbers.append((first, numbers))
        return first

    def places(self, nodes: Sequence[Node], leaves: Sequence[int]) -> tuple[Index, int, int]:
        """Give slots to the leaves of a routine that is written as loops.

        Returns:
            The slot of each node, or −1 if it has none yet, as constants do; the slot of the time; and the
            number of states, whose slots follow that.
        """
        by_kind: dict[str, list[int]] = defaultdict(list)
        for leaf in leaves:
            by_kind[nodes[leaf][0]].append(leaf)
        params, states = (np.array([nodes[i][2] for i in by_kind[op]], int) for op in ("param", "state"))
        state_count = int(states.max(initial=-1)) + 1
        time = self.reserve(1 + state_count)
        slots = np.full(len(nodes), -1)
        slots[by_kind.pop("time", [])] = time
        slots[by_kind.pop("param")] = params
        slots[by_kind.pop("state")] = time + 1 + states
        by_kind.pop("const", None)
        for computed in by_kind.values():
            slots[computed] = [self.slots[leaf] for leaf in computed]
        return slots, time, state_count

    def locate(self, nodes: Sequence[Node], slots: Index, reads: Index) -> Index:
        """The slots of the nodes that are read. Constants get theirs now, and so lie in the order of use."""
        constants = reads[slots[reads] < 0]
        if len(constants):
            constants = constants[np.sort(np.unique(constants, return_index=True)[1])]
            first = self.holding([nodes[i][2] for i in constants.tolist()])
            slots[constants] = first + np.arange(len(constants))
        return slots[reads]

    def initial(self) -> Array:
        """The memory as it is before the parameters are put in."""
        memory = np.zeros(self.size + 1)
        for first, numbers in self._numbers:
            memory[first : first + len(numbers)] = numbers
        return memory


class Indices:
    """The whole numbers through which a program's loops find what they read, as tables in one array."""

    def __init__(self) -> None:
        self._parts: list[ArrayLike] = []
        self._size = 0
        self._known: dict[bytes, int] = {}

    def add(self, numbers: Sequence[int] | NDArray[np.integer]) -> int:
        """The place of a new table."""
        self._parts.append(numbers)
        self._size += len(numbers)
        return self._size - len(numbers)

    def compact(self, numbers: Index) -> tuple[int, str]:
        """A table's place and LLVM type. To save cache, equal tables are one, and small numbers short."""
        is_short = numbers.max() < 2**16
        if (key := numbers.tobytes()) not in self._known:
            in_pairs = np.resize(numbers, len(numbers) + len(numbers) % 2).astype(np.uint16)
            self._known[key] = self.add(in_pairs.view(np.int32) if is_short else numbers)
        return self._known[key], "i16" if is_short else "i32"

    def array(self) -> NDArray[np.int32]:
        return np.concatenate([np.zeros(0), *self._parts], dtype=np.int32, casting="unsafe")
