"""A folded graph seen as a plain one, with a node for each number. Nodes are made only when they are read.

So the compiler can keep arrays as loops, while derivatives, formulas and files need to know only scalars.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, repeat
from typing import Any

import numpy as np

from machines.expression.graph import (
    INPUT,
    LONGEST_DOT,
    MIX,
    NOW,
    ONE,
    OUTER,
    PRODUCT,
    ROW,
    STATE,
    ZERO,
    Graph,
    Node,
)
from machines.expression.tables import Index
from machines.replicas.copies import Copies, Domain, along
from wiring import cached_property

_LEAVES = {"state": STATE, "param": 0, "input": INPUT}
_TERMS = LONGEST_DOT // 2


class Unfolded(Graph):
    """What `roots` need of a folded graph. `ids(root)` are the nodes that one of them stands for.

    After 0, 1 and the time come all the states, parameters and inputs, as many as `leaves` says. Then each
    node of `folded` has a block, which ends with its values. Before those, a sum has its weights and parts.
    """

    def __init__(self, graph: Graph, roots: Iterable[int], copies: Copies, leaves: Sequence[int]) -> None:
        self.copies, self.folded = copies, Graph()
        self.domains: list[Domain] = [()] * len(self.folded.nodes)
        self._kept: dict[int, int] = {}
        for index in graph.reach(roots):
            op, args, data = graph.nodes[index]
            self._kept[index] = self._keep(op, tuple([self._kept[arg] for arg in args]), data)
        self.leaf_starts = np.cumsum([NOW + 1, *leaves]).tolist()
        self._sizes = [self._block_size(node) for node in range(len(self.folded.nodes))]
        self._ends = np.cumsum([self.leaf_starts[-1], *self._sizes])[1:].tolist()
        self.nodes = _OnDemand(self, self._ends[-1])  # type: ignore[assignment]

    def _keep(self, op: str, args: tuple[int, ...], data: Any) -> int:
        """Add a node to `folded`. What reads only the targets of wires is computed once for each target."""
        nodes, domains = self.folded.nodes, self.domains
        if op == "const":
            index = self.folded.const(data)
        elif not self.copies.sizes:
            index = self.folded.node(op, args, data)
        elif op == OUTER and not domains[args[0]]:
            return args[0]
        else:
            wires = {nodes[arg][2] if nodes[arg][0] == OUTER else None for arg in args if domains[arg]}
            if len(wires) == 1 and None not in wires and op not in (MIX, OUTER, "recall"):
                inner = tuple([nodes[arg][1][0] if domains[arg] else arg for arg in args])
                return self._keep(OUTER, (self._keep(op, inner, data),), *wires)
            index = self.folded.node(op, args, data)
        if index == len(domains):
            domains.append(self.copies.domain_of(nodes[index], domains))
        return index

    def _count(self, node: int) -> int:
        op, _, data = self.folded.nodes[node]
        return int(data.rows) if op == PRODUCT else self.copies.count(self.domains[node])

    def _block_size(self, node: int) -> int:
        op, _, data = self.folded.nodes[node]
        if node <= NOW or op in _LEAVES or op in (OUTER, ROW):
            return 0
        if op not in (MIX, PRODUCT):
            return self._count(node)
        starts = self._starts(node)
        return len(data.weights) + sum(len(level) - 1 for level in _levels(starts))

    def _starts(self, node: int) -> Index:
        """Where the terms of each of a node's sums begin."""
        op, _, data = self.folded.nodes[node]
        return self.copies.paths(along(self.domains[node], data)).starts if op == MIX else data.starts

    def ids(self, root: int, domain: Domain | None = None) -> Index:
        """The nodes that a root stands for; with `domain`, one for each of its elements."""
        return self._read(self._kept[root], domain)

    def domain(self, root: int) -> Domain:
        return self.domains[self._kept[root]]

    def _read(self, node: int, domain: Domain | None = None) -> Index:
        op, args, data = self.folded.nodes[node]
        own = self.domains[node]
        if node <= NOW:
            ids = np.array([node])
        elif op in _LEAVES:
            ids = self.leaf_starts[list(_LEAVES).index(op)] + self.copies.numbering(op).find(data)[1]
        elif op == OUTER:
            ids = self._read(args[0])[self.copies.paths(own).targets]
        elif op == ROW:
            ids = np.array([self._ends[args[0]] - self._count(args[0]) + data])
        else:
            ids = np.arange(self._ends[node] - self._count(node), self._ends[node])
        return ids if domain in (None, own) else ids[self.copies.within(domain, own)]

    def origins(self, nodes: Sequence[int]) -> tuple[Index, Index] | None:
        """For each node, which of `folded` it is an element of, and which element. A leaf has −1 and itself.

        None if one is only a part of a sum, or has been added since.
        """
        ids, ends = np.array(nodes, dtype=np.int64), np.array(self._ends)
        if len(ids) and ids.max() >= ends[-1]:
            return None
        owners, is_leaf = np.searchsorted(ends, ids, side="right"), ids < self.leaf_starts[-1]
        counts = np.array([self._count(node) for node in range(len(ends))])
        elements = np.where(is_leaf, ids, ids - (ends - counts)[owners])
        owners = np.where(is_leaf, np.where(ids <= NOW, ids, -1), owners)
        return None if np.any(elements < 0) else (owners, np.where(ids <= NOW, 0, elements))

    def refolded(self, routines: Mapping[str, Sequence[int]]) -> tuple[Graph, dict[str, list[int]]]:
        """Where there are no copies, but only products: the same routines as nodes of a folded graph."""
        graph, found = self.folded.copy(), {}

        def node(owner: int, element: int) -> int:
            if owner < 0:
                return graph.node(*self.leaf(element))
            return graph.node(ROW, (owner,), element) if graph.nodes[owner][0] == PRODUCT else owner

        for name, roots in routines.items():
            origins = self.origins(roots)
            assert origins
            found[name] = list(map(node, *(each.tolist() for each in origins)))
        return graph, found

    def leaf(self, index: int) -> Node:
        if index <= NOW:
            return self.folded.nodes[index]
        kind = bisect_right(self.leaf_starts, index) - 1
        return list(_LEAVES)[kind], (), index - self.leaf_starts[kind]

    def leaf_block(self) -> list[Node]:
        nodes = self.folded.nodes[: NOW + 1]
        for op, (start, end) in zip(_LEAVES, pairwise(self.leaf_starts), strict=True):
            nodes += zip(repeat(op), repeat(()), range(end - start))
        return nodes

    def block(self, index: int) -> tuple[int, list[Node]]:
        """The block that holds a node: where it begins, and its nodes."""
        node = bisect_right(self._ends, index)
        (op, args, data), domain = self.folded.nodes[node], self.domains[node]
        first, each = self._ends[node] - self._sizes[node], repeat(data, self._sizes[node])
        if op in (MIX, PRODUCT):
            return first, self._sums(node, first)
        if op == "recall":
            own, columns = self.copies.numbering(data.table).find(data.column)
            each = [data._replace(column=k) for k in columns[self.copies.within(domain, own)].tolist()]  # type: ignore[assignment]
        rows = zip(*[self._read(arg, domain).tolist() for arg in args], strict=True) if args else repeat(())
        return first, list(zip(repeat(op), rows, each))

    def _sums(self, node: int, first: int) -> list[Node]:
        """Weights, then short sums of their products with the terms, then sums of those, to one a row."""
        op, args, data = self.folded.nodes[node]
        nodes: list[Node] = list(zip(repeat("const"), repeat(()), data.weights.tolist()))
        if op == MIX:
            wires = along(self.domains[node], data)
            factors, terms = first + self.copies.paths(wires).wires, self._read(args[0], wires)
        else:
            anchor, *vector = (int(self._read(arg)[0]) for arg in args)
            places, columns = data.entries()
            factors, terms = (first if data.numbers else anchor) + places, np.array(vector)[columns]
        for level in _levels(self._starts(node)):
            pairs, start = np.column_stack([factors, terms]).ravel().tolist(), first + len(nodes)
            spans = pairwise((2 * level).tolist())
            nodes += [("dot", tuple(pairs[a:b]) or (ZERO, ZERO), None) for a, b in spans]
            terms = np.arange(start, first + len(nodes))
            factors = np.full(len(terms), ONE)
        return nodes

    @cached_property
    def varies(self) -> bytearray:  # type: ignore[override]
        flags, sizes = [*self.folded.varies[: NOW + 1], *_LEAVES.values()], [1] * (NOW + 1)
        sizes += np.diff(self.leaf_starts).tolist()
        for (op, _, data), flag, size in zip(self.folded.nodes, self.folded.varies, self._sizes, strict=True):
            weights = len(data.weights) if op in (MIX, PRODUCT) else 0
            flags += 0, flag
            sizes += weights, size - weights
        return bytearray(np.repeat(np.array(flags, dtype=np.uint8), sizes))

    @cached_property
    def constants(self) -> dict[int, float]:  # type: ignore[override]
        found = {int(self._read(node)[0]): value for node, value in self.folded.constants.items()}
        for (op, _, data), end, size in zip(self.folded.nodes, self._ends, self._sizes, strict=True):
            if op in (MIX, PRODUCT):
                found.update(enumerate(data.weights.tolist(), end - size))
        return found

    @cached_property
    def _ids(self) -> dict[Node, int]:  # type: ignore[override]
        """Asking for a node by its content unfolds them all. Of equal weights, the first is found."""
        nodes = self.nodes = list(self.nodes)
        return dict(zip(reversed(nodes), range(len(nodes) - 1, -1, -1), strict=True))

    def copy(self) -> Graph:
        _ = self._ids
        return super().copy()


class _OnDemand(Sequence[Node]):
    def __init__(self, graph: Unfolded, size: int) -> None:
        self._graph, self._size = graph, size

    @cached_property
    def _made(self) -> list[Any]:
        return [None] * self._size

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        if (node := self._made[index]) is None:
            index = int(index) % self._size
            if index < self._graph.leaf_starts[-1]:
                return self._graph.leaf(index)
            first, block = self._graph.block(index)
            self._made[first : first + len(block)] = block
            return block[index - first]
        return node

    def __iter__(self) -> Iterator[Node]:
        nodes = self._graph.leaf_block()
        while len(nodes) < self._size:
            nodes += self._graph.block(len(nodes))[1]
        return iter(nodes)


def _levels(starts: Index) -> Iterator[Index]:
    """Rows of terms, cut into short sums again and again. Each level says where its sums begin."""
    while True:
        parts = np.maximum(-(-np.diff(starts) // _TERMS), 1)
        firsts = np.append(0, np.cumsum(parts))
        cuts = np.repeat(starts[:-1] - _TERMS * firsts[:-1], parts) + _TERMS * np.arange(firsts[-1])
        yield np.append(cuts, starts[-1])
        if firsts[-1] == len(parts):
            return
        starts = firsts
