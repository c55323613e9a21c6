"""The one array of numbers that a program works in: parameters first, then what is computed from them."""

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
        self._constants: dict[int, float] = {}

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def places(self, nodes: Sequence[Node], leaves: Sequence[int]) -> tuple[Any, int, int]:
        """Give every leaf a slot. Returns them by node, the time's slot, and how many states follow it."""
        states = 1 + max((nodes[leaf][2] for leaf in leaves if nodes[leaf][0] == "state"), default=-1)
        time = self.reserve(1 + states)
        found = []
        for leaf in leaves:
            op, _, data = nodes[leaf]
            if op == "const" and leaf not in self.slots:
                self.slots[leaf] = self.reserve(1)
                self._constants[self.slots[leaf]] = data
            found.append(
                time if op == "time" else time + 1 + data if op == "state" else self.slots.get(leaf, data)
            )
        slot = np.zeros(len(nodes), dtype=int)
        slot[list(leaves)] = found
        return slot, time, states

    def blank(self) -> Array:
        memory = np.zeros(self.size + 1)
        memory[list(self._constants)] = list(self._constants.values())
        return memory
