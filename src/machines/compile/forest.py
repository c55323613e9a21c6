"""A large graph cut into small trees, sorted by their shape. NumPy does this a layer of nodes at a time."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from machines.expression.graph import PRODUCT, Node

# A shape is (operation, data, the number of each argument's shape). Shape 0 is a leaf.
Shape: TypeAlias = tuple[Any, ...]
_LARGEST_TREE = 16
# Only a call of Python or a matrix product has more. They are stored, for a loop to hand over.
MOST_ARGUMENTS = 64


class Forest:
    """A node that is used once grows into its user's tree. Any other is the root of a tree, and is stored.

    New shapes are numbered in `shapes`.
    """

    def __init__(
        self, nodes: Sequence[Node], order: Sequence[int], roots: Sequence[int], shapes: dict[Shape, int]
    ) -> None:
        inner, picked = np.array(order, dtype=int), [nodes[node] for node in order]
        kinds: dict[tuple[str, Any, int], int] = {}
        self._kind, self._first, self._count, self._shape, self._level, self._size = np.zeros(
            (6, len(nodes)), dtype=np.int32
        )
        self._kind[inner] = [kinds.setdefault((op, data, len(args)), len(kinds)) for op, args, data in picked]
        self._kinds, self._shapes = list(kinds), shapes
        counts = np.array([count for _, _, count in kinds], dtype=int)[self._kind[inner]]
        self._count[inner], self._first[inner] = counts, np.cumsum(counts) - counts
        self._args = np.fromiter(chain.from_iterable([node[1] for node in picked]), int, counts.sum())
        uses = np.bincount(self._args, minlength=len(nodes))
        self._grows = np.zeros(len(nodes), dtype=bool)
        self._may_grow = uses == 1
        self._may_grow[list(roots)] = False
        # What a row, a call or a product has put in memory is read from there, like a leaf.
        is_stored = np.array(
            [op in ("pick", "recall_row", "call", PRODUCT) for op, _, _ in kinds], dtype=bool
        )
        self._may_grow[inner[is_stored[self._kind[inner]]]] = False
        # The terms of a long sum are many and alike, so they are quicker in a loop of their own.
        self._may_grow[self._args[np.repeat(counts >= _LARGEST_TREE, counts)]] = False
        for layer in reversed(list(self._layers(inner, uses))):
            for same in _alike(self._kind[layer, None]):
                self._join(layer[same])
        self._roots = inner[~self._grows[inner]]

    def _layers(self, inner: Any, uses: Any) -> Iterator[Any]:
        """The nodes that nothing uses, then those that only they use, and so on."""
        layer = inner[uses[inner] == 0]
        while len(layer):
            yield layer
            counts = self._count[layer]
            starts = np.repeat(self._first[layer] - np.cumsum(counts) + counts, counts)
            args = self._args[starts + np.arange(len(starts))]
            args = args[self._count[args] > 0]
            np.subtract.at(uses, args, 1)
            ready = np.sort(args[uses[args] == 0])
            layer = ready[np.diff(ready, prepend=-1) > 0]

    def _join(self, nodes: Any) -> None:
        """Find the shape and the level of nodes of one kind, from those of their arguments."""
        op, data, count = self._kinds[self._kind[nodes[0]]]
        args = self._args[self._first[nodes, None] + np.arange(count)]
        grown = self._grows[args]
        parts, size = self._shape[args] * grown, 1 + (self._size[args] * grown).sum(axis=1)
        for same in _alike(parts):
            shape = (op, data, *parts[same[0]].tolist())
            self._shape[nodes[same]] = self._shapes.setdefault(shape, len(self._shapes))
        # Sums vary in length from place to place, and would multiply the shapes around them.
        grows = self._may_grow[nodes] & (size < _LARGEST_TREE) & (count < 4)
        self._grows[nodes], self._size[nodes] = grows, size
        self._level[nodes] = self._level[args].max(axis=1) + ~grows

    def groups(self) -> Iterator[tuple[int, Any, Any]]:
        """A shape, the roots of its trees, and a row of leaves for each. A group reads only earlier ones."""
        roots, shapes = self._roots, list(self._shapes)

        def leaves(shape: int, nodes: Any) -> list[Any]:
            if shape == 0:
                return [nodes]
            first, parts = self._first[nodes], enumerate(shapes[shape][2:])
            return [column for k, part in parts for column in leaves(part, self._args[first + k])]

        for same in _alike(np.stack([self._level[roots], self._shape[roots]], axis=1)):
            shape = int(self._shape[roots[same[0]]])
            yield shape, roots[same], np.stack(leaves(shape, roots[same]), axis=1)


def _alike(rows: Any) -> list[Any]:
    """The positions of each distinct row, by rising rows."""
    if (rows == rows[:1]).all():
        return [np.arange(len(rows))] if len(rows) else []
    order = np.lexsort(rows.T[::-1])
    return np.split(order, 1 + np.flatnonzero(np.diff(rows[order], axis=0).any(axis=1)))
