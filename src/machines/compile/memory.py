"""The one array of numbers that a program works in: parameters first, then what is computed from them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from machines.expression.graph import Node
from machines.expression.tables import Array


class Memory:
    """`slots` says where the value of a node lies. A parameter lies at its own number."""

    def __init__(self, parameters: int) -> None:
        self.size = parameters
        self.slots: dict[int, int] = {}
        self._numbers: list[tuple[int, Any]] = []

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def holding(self, numbers: Any) -> int:
        """A place that has these numbers from the start."""
        first = self.reserve(len(numbers))
        self._numbers.append((first, numbers))
        return first

    def places(self, nodes: Sequence[Node], leaves: Sequence[int]) -> tuple[Any, int, int]:
        """Each leaf's slot by node, the time's slot, and how many states follow it. Numbers have none yet."""
        kinds: dict[str, list[int]] = defaultdict(list)
        for leaf in leaves:
            kinds[nodes[leaf][0]].append(leaf)
        params, states = (np.array([nodes[i][2] for i in kinds[op]], dtype=int) for op in ("param", "state"))
        count = int(states.max(initial=-1)) + 1
        time, slot = self.reserve(1 + count), np.full(len(nodes), -1)
        slot[kinds.pop("time", [])] = time
        slot[kinds.pop("param")], slot[kinds.pop("state")] = params, time + 1 + states
        kinds.pop("const", None)
        for computed in kinds.values():
            slot[computed] = [self.slots[leaf] for leaf in computed]
        return slot, time, count

    def locate(self, nodes: Sequence[Node], slot: Any, reads: Any) -> Any:
        """The slots of these nodes. Numbers get theirs now, so that they lie in the order of their use."""
        numbers = reads[slot[reads] < 0]
        if len(numbers):
            numbers = numbers[np.sort(np.unique(numbers, return_index=True)[1])]
            slot[numbers] = self.holding([nodes[i][2] for i in numbers.tolist()]) + np.arange(len(numbers))
        return slot[reads]

    def blank(self) -> Array:
        memory = np.zeros(self.size + 1)
        for first, numbers in self._numbers:
            memory[first : first + len(numbers)] = numbers
        return memory


class Indices:
    """The one array of whole numbers through which a program's loops find what they read."""

    def __init__(self) -> None:
        self._parts: list[Any] = []
        self._size = 0
        self._known: dict[bytes, int] = {}

    def add(self, numbers: Any) -> int:
        self._parts.append(numbers)
        self._size += len(numbers)
        return self._size - len(numbers)

    def compact(self, numbers: Any) -> tuple[int, str]:
        """A table's place and type. To spare the cache, equal tables are one, and small numbers are short."""
        is_short = numbers.max() < 2**16
        if (key := numbers.tobytes()) not in self._known:
            pairs = np.resize(numbers, -(-len(numbers) // 2) * 2).astype(np.uint16)
            self._known[key] = self.add(pairs.view(np.int32) if is_short else numbers)
        return self._known[key], "i16" if is_short else "i32"

    def array(self) -> Any:
        return np.concatenate([np.zeros(0), *self._parts], dtype=np.int32, casting="unsafe")
