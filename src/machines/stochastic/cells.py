"""A large graph as cells that can be computed one at a time, so that a jump updates only what reads it.

A cell is a small tree of nodes. Cells of one shape share a kernel, which finds its leaves in one array of
numbers: the states, what is fixed for the run, and then the cells. This is the dependency graph of Gibson
and Bruck, "Efficient exact stochastic simulation of chemical systems with many species and many channels".
"""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, count
from typing import Any

import numpy as np

from machines.compile.instructions import SIGNATURE, Writer
from machines.expression.graph import Graph
from machines.native.jit import compiled

_LARGEST = 16
# A shape is None for a leaf, or an operation and its arguments' shapes.
_Shape = tuple[Any, ...] | None


class Cells:
    """The first cells are the `roots`, in order. The numbers begin with `size` states and the nodes `fixed`.

    Cell c is number `first + c`. It is computed by `kernels[c]` from the numbers listed in `leaves`, from
    `leaf_starts[c]` on, after all cells of a lower `levels[c]`. Number i is read by the cells in `readers`,
    from `reader_starts[i]` on.
    """

    def __init__(self, graph: Graph, roots: Sequence[int], size: int) -> None:
        nodes, varies = graph.nodes, graph.varies
        inner = [n for n in graph.reach(roots, lambda node: node[1]) if varies[n] and nodes[n][1]]
        uses = Counter(chain(roots, *(nodes[node][1] for node in inner)))
        trees: dict[int, tuple[_Shape, list[int]]] = {}
        stored: dict[int, tuple[_Shape, list[int]]] = {}
        for node in inner:
            op, args, _ = nodes[node]
            parts = [trees.pop(arg, (None, [arg])) for arg in args]
            tree = (op, *(shape for shape, _ in parts)), [leaf for _, leaves in parts for leaf in leaves]
            (trees if uses[node] == 1 and len(tree[1]) < _LARGEST else stored)[node] = tree
        cells = [*(trees.pop(root, (None, [root])) for root in roots), *stored.values()]

        read = dict.fromkeys(leaf for _, leaves in cells for leaf in leaves)
        self.fixed = [node for node in read if not varies[node]]
        self.first = size + len(self.fixed)
        places = {node: nodes[node][2] for node in read if nodes[node][0] == "state"}
        places |= dict(zip(self.fixed, count(size))) | dict(zip(stored, count(self.first + len(roots))))
        rows = [[places[leaf] for leaf in leaves] for _, leaves in cells]
        self.leaves = np.fromiter(chain(*rows), np.int64)
        self.leaf_starts = np.cumsum([0, *map(len, rows)])
        self._link(rows, len(roots))

        shapes = {shape: None for shape, _ in cells}
        writer = Writer()
        for number, shape in enumerate(shapes):
            _write_kernel(writer, f"cell{number}", shape)
        self._code = compiled(writer.text())
        addresses = {shape: self._code.address(f"cell{number}") for number, shape in enumerate(shapes)}
        self.kernels = np.array([addresses[shape] for shape, _ in cells], dtype=np.int64)

    def _link(self, rows: list[list[int]], roots: int) -> None:
        levels, readers = [0] * len(rows), [list[int]() for _ in range(self.first + len(rows))]
        for cell in (*range(roots, len(rows)), *range(roots)):
            for place in set(rows[cell]):
                readers[place].append(cell)
                if place >= self.first:
                    levels[cell] = max(levels[cell], levels[place - self.first] + 1)
        self.levels = np.array(levels, dtype=np.int64)
        self.readers = np.fromiter(chain(*readers), np.int64)
        self.reader_starts = np.cumsum([0, *map(len, readers)])


def _write_kernel(writer: Writer, title: str, shape: _Shape) -> None:
    """A routine whose "states" are the places of its leaves."""
    leaves = count()

    def tree(shape: _Shape) -> str:
        if shape is None:
            return writer.load("%v", writer.load("%y", next(leaves), "i64"))
        return writer.operation(shape[0], [tree(part) for part in shape[1:]])

    writer.write(f"define void @{title}({SIGNATURE}) {{")
    writer.store(tree(shape), "%out", 0)
    writer.write("ret void", "}")
