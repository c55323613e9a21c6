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
        self._numbers: dict[int, list[float]] = {}

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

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
            first = self.reserve(len(numbers))
            slot[numbers] = np.arange(first, self.size)
            self._numbers[first] = [nodes[i][2] for i in numbers.tolist()]
        return slot[reads]

    def blank(self) -> Array:
        memory = np.zeros(self.size + 1)
        for first, numbers in self._numbers.items():
            memory[first : first + len(numbers)] = numbers
        return memory
