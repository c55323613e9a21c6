"""A large graph as cells that can be computed one at a time, so that a jump updates only what reads it.

A cell is a small tree of nodes. Cells of one shape share a kernel, which finds its leaves in one array of
numbers: the states, the constants of the run, and then the cells. This is the dependency graph of Gibson and
Bruck, "Efficient exact stochastic simulation of chemical systems with many species and many channels".
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import chain, count
from typing import NamedTuple, TypeAlias

import numpy as np

from machines.compile.instructions import SIGNATURE, Writer
from machines.expression.graph import Graph
from machines.expression.tables import Index
from machines.native.jit import compiled

# A tree with this many leaves becomes a cell. Larger cells would be computed more often, and share less code.
_MOST_LEAVES = 16

# The shape of a tree: an operation and its arguments' shapes, or None for a leaf.
_TreeShape: TypeAlias = "tuple[str, tuple[_TreeShape, ...]] | None"


class _CellTree(NamedTuple):
    """A tree of nodes: its shape, and the nodes at its leaves from left to right."""

    shape: _TreeShape
    leaves: list[int]


class DependencyGraph:
    """The cells that compute some nodes, the `roots`, of a system with `size` states. The roots come first.

    Attributes:
        constants: The nodes whose values follow the states in the array of numbers.
        first: The place of cell 0 in that array.
        kernels: For each cell, the address of the code that computes it.
        leaves: The places of all the cells' leaves.
        leaf_starts: For each cell, where its own begin in `leaves`.
        levels: For each cell, its level. It reads only cells of lower levels.
        readers: The cells that read each number, number after number.
        reader_starts: For each number, where its own begin in `readers`.
    """

    def __init__(self, graph: Graph, roots: Sequence[int], size: int) -> None:
        of_roots, inner = _cut_into_trees(graph, roots)
        cells = [*of_roots, *inner.values()]
        read = dict.fromkeys(leaf for cell in cells for leaf in cell.leaves)
        self.constants = [node for node in read if not graph.varies[node]]
        self.first = size + len(self.constants)

        places = {node: graph.nodes[node][2] for node in read if graph.nodes[node][0] == "state"}
        places |= dict(zip(self.constants, count(size)))
        places |= dict(zip(inner, count(self.first + len(roots))))
        leaves = [[places[leaf] for leaf in cell.leaves] for cell in cells]
        self.leaves, self.leaf_starts = _flattened(leaves)
        self.levels, readers = _levels_and_readers(leaves, len(roots), self.first)
        self.readers, self.reader_starts = _flattened(readers)

        titles = {shape: f"cell{k}" for k, shape in enumerate(dict.fromkeys(cell.shape for cell in cells))}
        writer = Writer()
        for shape, title in titles.items():
            _write_kernel(writer, title, shape)
        self._code = compiled(writer.text())
        addresses = {shape: self._code.address(title) for shape, title in titles.items()}
        self.kernels = np.array([addresses[cell.shape] for cell in cells], dtype=np.int64)


def _cut_into_trees(graph: Graph, roots: Sequence[int]) -> tuple[list[_CellTree], dict[int, _CellTree]]:
    """A tree for each root; and by node, one for each that is used twice or has grown too large."""
    nodes = graph.nodes
    inner = [
        node for node in graph.reach(roots, lambda node: node[1]) if graph.varies[node] and nodes[node][1]
    ]
    uses = Counter(chain(roots, *(nodes[node][1] for node in inner)))
    growing: dict[int, _CellTree] = {}
    finished: dict[int, _CellTree] = {}

    def taken(node: int) -> _CellTree:
        return growing.pop(node, _CellTree(None, [node]))

    for node in inner:
        op, args, _ = nodes[node]
        parts = [taken(arg) for arg in args]
        shape = op, tuple(part.shape for part in parts)
        tree = _CellTree(shape, [leaf for part in parts for leaf in part.leaves])
        (growing if uses[node] == 1 and len(tree.leaves) < _MOST_LEAVES else finished)[node] = tree
    return [taken(root) for root in roots], finished


def _levels_and_readers(leaves: list[list[int]], roots: int, first: int) -> tuple[Index, list[list[int]]]:
    levels = [0] * len(leaves)
    readers: list[list[int]] = [[] for _ in range(first + len(leaves))]
    # The inner cells are in the order of the graph, and the roots may read any of them.
    for cell in (*range(roots, len(leaves)), *range(roots)):
        for place in set(leaves[cell]):
            readers[place].append(cell)
            if place >= first:
                levels[cell] = max(levels[cell], levels[place - first] + 1)
    return np.array(levels, dtype=np.int64), readers


def _flattened(lists: list[list[int]]) -> tuple[Index, Index]:
    """The lists end to end, and where each begins."""
    return np.fromiter(chain(*lists), np.int64), np.cumsum([0, *map(len, lists)], dtype=np.int64)


def _write_kernel(writer: Writer, title: str, shape: _TreeShape) -> None:
    """A routine that is given the places of its leaves as its states, and the numbers as its memory."""
    leaves = count()

    def value_of(shape: _TreeShape) -> str:
        if shape is None:
            return writer.load("%v", writer.load("%y", next(leaves), "i64"))
        op, parts = shape
        return writer.operation(op, [value_of(part) for part in parts])

    writer.write(f"define void @{title}({SIGNATURE}) {{")
    writer.store(value_of(shape), "%out", 0)
    writer.write("ret void", "}")
