"""A large graph cut into small trees, which are sorted by their shape.

A node that is used only once is merged into its user's tree. Any other is the root of a tree, and its value
is stored in memory, where other trees read it as a leaf. NumPy does the work, a layer of nodes at a time.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from machines.expression.graph import PRODUCT, Node, NodeData
from machines.expression.tables import Index, Mask

_LARGEST_TREE = 16
# Only a call of Python or a matrix product has more arguments. They are stored, for a loop to hand over.
MOST_ARGUMENTS = 64
# Sums vary in length from place to place, and would multiply the shapes around them. So a node with this many
# arguments is always a root.
_MANY_ARGUMENTS = 4
# These put their results in memory themselves, from where they are read like leaves.
_STORED = ("pick", "recall_row", "call", PRODUCT)


class TreeShape(NamedTuple):
    """The operation and data of a tree's root, and the number of each argument's shape."""

    op: str
    data: NodeData
    arguments: tuple[int, ...]


# It is the shape with the number 0.
LEAF = TreeShape("", None, ())


class Forest:
    """The trees of one routine, which computes the nodes in `order` and returns the `roots`.

    `shapes` numbers the shapes that are known so far, and new ones are added to it.
    """

    def __init__(
        self, nodes: Sequence[Node], order: Sequence[int], roots: Sequence[int], shapes: dict[TreeShape, int]
    ) -> None:
        self._shapes = shapes
        computed = np.array(order, dtype=int)
        # Each of these has an entry for every node. A kind is an operation, its data and its arity.
        self._kind = np.zeros(len(nodes), np.int32)
        self._arity = np.zeros_like(self._kind)
        self._first_argument = np.zeros_like(self._kind)  # Its place in `_arguments`.
        self._shape = np.zeros_like(self._kind)
        self._size = np.zeros_like(self._kind)  # The number of nodes in its tree.
        self._level = np.zeros_like(self._kind)  # The length of the longest chain of trees that it needs.
        self._is_merged = np.zeros(len(nodes), dtype=bool)

        picked = [nodes[node] for node in order]
        kinds: dict[tuple[str, NodeData, int], int] = {}
        self._kind[computed] = [
            kinds.setdefault((op, data, len(args)), len(kinds)) for op, args, data in picked
        ]
        self._kinds = list(kinds)
        arities = np.array([arity for _, _, arity in kinds], dtype=int)[self._kind[computed]]
        self._arity[computed] = arities
        self._first_argument[computed] = np.cumsum(arities) - arities
        self._arguments = np.fromiter(chain.from_iterable([node[1] for node in picked]), int, arities.sum())

        uses = np.bincount(self._arguments, minlength=len(nodes))
        self._may_merge = self._mergeable(computed, roots, uses)
        for layer in reversed(list(self._layers(computed, uses))):
            for same in _alike(self._kind[layer, None]):
                self._find_shapes(layer[same])
        self._roots = computed[~self._is_merged[computed]]

    def _mergeable(self, computed: Index, roots: Sequence[int], uses: Index) -> Mask:
        may_merge: Mask = uses == 1
        may_merge[list(roots)] = False
        is_stored = np.array([op in _STORED for op, _, _ in self._kinds], dtype=bool)
        may_merge[computed[is_stored[self._kind[computed]]]] = False
        # The terms of a long sum are many and alike, so they are quicker in a loop of their own.
        arities = self._arity[computed]
        may_merge[self._arguments[np.repeat(arities >= _LARGEST_TREE, arities)]] = False
        return may_merge

    def _layers(self, computed: Index, uses: Index) -> Iterator[Index]:
        """The nodes that nothing uses, then those that only they use, and so on. It counts `uses` down."""
        layer = computed[uses[computed] == 0]
        while len(layer):
            yield layer
            arities = self._arity[layer]
            starts = np.repeat(self._first_argument[layer] - np.cumsum(arities) + arities, arities)
            args = self._arguments[starts + np.arange(len(starts))]
            args = args[self._arity[args] > 0]
            np.subtract.at(uses, args, 1)
            ready = np.sort(args[uses[args] == 0])
            layer = ready[np.diff(ready, prepend=-1) > 0]

    def _find_shapes(self, nodes: Index) -> None:
        """Find the shape, size and level of nodes of one kind, from those of their arguments."""
        op, data, arity = self._kinds[self._kind[nodes[0]]]
        args = self._arguments[self._first_argument[nodes, None] + np.arange(arity)]
        argument_shapes = self._shape[args] * self._is_merged[args]
        for same in _alike(argument_shapes):
            shape = TreeShape(op, data, tuple(argument_shapes[same[0]].tolist()))
            self._shape[nodes[same]] = self._shapes.setdefault(shape, len(self._shapes))
        size = 1 + (self._size[args] * self._is_merged[args]).sum(axis=1)
        is_merged = self._may_merge[nodes] & (size < _LARGEST_TREE) & (arity < _MANY_ARGUMENTS)
        self._size[nodes] = size
        self._is_merged[nodes] = is_merged
        self._level[nodes] = self._level[args].max(axis=1) + ~is_merged

    def groups(self) -> Iterator[tuple[int, Index, Index]]:
        """A shape, the roots of its trees, and a row of leaves for each. A group reads only earlier ones."""
        roots, shapes = self._roots, list(self._shapes)

        def leaves(shape: int, nodes: Index) -> list[Index]:
            if shape == 0:
                return [nodes]
            first = self._first_argument[nodes]
            parts = enumerate(shapes[shape].arguments)
            return [column for k, part in parts for column in leaves(part, self._arguments[first + k])]

        for same in _alike(np.stack([self._level[roots], self._shape[roots]], axis=1)):
            shape = int(self._shape[roots[same[0]]])
            yield shape, roots[same], np.stack(leaves(shape, roots[same]), axis=1)


def _alike(rows: NDArray[np.integer]) -> list[Index]:
    """For each distinct row, in rising order, the positions at which it occurs."""
    if (rows == rows[:1]).all():
        return [np.arange(len(rows))] if len(rows) else []
    order = np.lexsort(rows.T[::-1])
    return np.split(order, 1 + np.flatnonzero(np.diff(rows[order], axis=0).any(axis=1)))
