"""A folded graph seen as an ordinary one, with a node for each number. Nodes are made when they are read.

So the compiler can keep arrays as loops, while derivatives, formulas and files need to know only scalars.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, repeat
from typing import NamedTuple, overload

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
    NodeData,
)
from machines.expression.tables import Index
from machines.replicas.copies import Copies, Domain, along
from wiring import cached_property

# The kinds of leaf, in their order, with what each varies with.
_LEAF_FLAGS = {"state": STATE, "param": 0, "input": INPUT}
_LEAF_KINDS = list(_LEAF_FLAGS)
# The products of a matrix and a vector. Unfolded, each is its weights and then a tree of short sums.
_MATRIX_PRODUCTS = (MIX, PRODUCT)
_TERMS_IN_A_SUM = LONGEST_DOT // 2


class Origins(NamedTuple):
    """Where some nodes of an unfolded graph come from.

    Attributes:
        owners: For each, the folded node of which it is an element, or −1 if it is a state, input or param.
        elements: Which element it is. For an owner of −1, the node itself.
    """

    owners: Index
    elements: Index


class UnfoldedGraph(Graph):
    """The ordinary graph that a folded one stands for. `ids` gives the nodes that a folded node becomes.

    After 0, 1 and the time come all the states, parameters and inputs. Then each node of `folded` has a
    block of consecutive nodes, which ends with its values. So an index can be worked out by arithmetic,
    without making any node.

    Args:
        graph: The folded graph.
        roots: Only what these nodes of it need is kept.
        copies: What it stands for.
        leaves: How many states, parameters and inputs the whole has.

    Attributes:
        folded: The part of the folded graph that is kept, with new indices.
        domains: The domain of each of its nodes.
        leaf_starts: The indices at which the states, the parameters, the inputs and the blocks begin.
    """

    def __init__(self, graph: Graph, roots: Iterable[int], copies: Copies, leaves: Sequence[int]) -> None:
        self.copies = copies
        self.folded = Graph()
        self.domains: list[Domain] = [()] * len(self.folded.nodes)
        self._kept: dict[int, int] = {}
        for index in graph.reach(roots):
            op, args, data = graph.nodes[index]
            self._kept[index] = self._keep(op, tuple([self._kept[arg] for arg in args]), data)
        self.leaf_starts: list[int] = np.cumsum([NOW + 1, *leaves]).tolist()
        self._sizes = [self._block_size(node) for node in range(len(self.folded.nodes))]
        self._ends: list[int] = (self.leaf_starts[-1] + np.cumsum(self._sizes)).tolist()
        self.nodes = _NodesOnDemand(self, self._ends[-1])  # type: ignore[assignment]

    def ids(self, root: int, domain: Domain | None = None) -> Index:
        """The nodes that a root stands for. With `domain`, they are broadcast to its elements."""
        return self._ids_of(self._kept[root], domain)

    def domain(self, root: int) -> Domain:
        return self.domains[self._kept[root]]

    def origins(self, nodes: Sequence[int]) -> Origins | None:
        """The reverse of `ids`. It is None if a node is only a part of a sum, or has been added since."""
        ids = np.array(nodes, dtype=np.int64)
        ends = np.array(self._ends)
        if len(ids) and ids.max() >= ends[-1]:
            return None
        first_values = ends - np.array([self._count(node) for node in range(len(ends))])
        owners = np.searchsorted(ends, ids, side="right")
        elements = ids - first_values[owners]
        # 0, 1 and the time are nodes of both graphs. The other leaves have no block.
        is_common = ids <= NOW
        is_leaf = ids < self.leaf_starts[-1]
        owners = np.select([is_common, is_leaf], [ids, -1], owners)
        elements = np.select([is_common, is_leaf], [0, ids], elements)
        return None if np.any(elements < 0) else Origins(owners, elements)

    def refolded(self, routines: Mapping[str, Sequence[int]]) -> tuple[Graph, dict[str, list[int]]]:
        """For a graph that has matrix products but no copies, the same routines in a folded graph."""
        graph = self.folded.copy()

        def folded_node(owner: int, element: int) -> int:
            if owner < 0:
                return graph.node(*self.leaf(element))
            return graph.node(ROW, (owner,), element) if graph.nodes[owner][0] == PRODUCT else owner

        found = {}
        for name, roots in routines.items():
            origins = self.origins(roots)
            assert origins
            found[name] = list(map(folded_node, origins.owners.tolist(), origins.elements.tolist()))
        return graph, found

    # The layout of the blocks.

    def _keep(self, op: str, args: tuple[int, ...], data: NodeData) -> int:
        """Add a node to `folded`, and return its index there."""
        nodes = self.folded.nodes
        domains = self.domains
        if op == OUTER and not domains[args[0]]:
            return args[0]
        wires = {nodes[arg][2] if nodes[arg][0] == OUTER else None for arg in args if domains[arg]}
        if len(wires) == 1 and None not in wires and op not in (MIX, OUTER, "recall"):
            # It reads only the targets of some wires, so it is computed for each target, not for each wire.
            inner = tuple([nodes[arg][1][0] if domains[arg] else arg for arg in args])
            return self._keep(OUTER, (self._keep(op, inner, data),), *wires)
        index = self.folded.const(data) if op == "const" else self.folded.node(op, args, data)
        if index == len(domains):
            domains.append(self.copies.domain_of(nodes[index], domains))
        return index

    def _count(self, node: int) -> int:
        """How many values a folded node has."""
        op, _, data = self.folded.nodes[node]
        return int(data.rows) if op == PRODUCT else self.copies.count(self.domains[node])

    def _block_size(self, node: int) -> int:
        op, _, data = self.folded.nodes[node]
        if node <= NOW or op in (*_LEAF_KINDS, OUTER, ROW):
            return 0  # Its values are nodes that lie elsewhere.
        if op in _MATRIX_PRODUCTS:
            return len(data.weights) + sum(len(level) - 1 for level in _tree_of_sums(self._row_starts(node)))
        return self._count(node)

    def _row_starts(self, product: int) -> Index:
        """Where the terms of each row of a matrix product begin."""
        op, _, data = self.folded.nodes[product]
        return self.copies.paths(along(self.domains[product], data)).starts if op == MIX else data.starts

    def _ids_of(self, node: int, domain: Domain | None = None) -> Index:
        op, args, data = self.folded.nodes[node]
        own = self.domains[node]
        if node <= NOW:
            ids = np.array([node])
        elif op in _LEAF_KINDS:
            ids = self.leaf_starts[_LEAF_KINDS.index(op)] + self.copies.numbering(op).find(data).positions
        elif op == OUTER:
            ids = self._ids_of(args[0])[self.copies.paths(own).targets]
        elif op == ROW:
            ids = np.array([self._ends[args[0]] - self._count(args[0]) + data])
        else:
            ids = np.arange(self._ends[node] - self._count(node), self._ends[node])
        return ids if domain is None or domain == own else ids[self.copies.within(domain, own)]

    # Making the nodes.

    def leaf(self, index: int) -> Node:
        """One of the nodes before the blocks."""
        if index <= NOW:
            return self.folded.nodes[index]
        kind = bisect_right(self.leaf_starts, index) - 1
        return _LEAF_KINDS[kind], (), index - self.leaf_starts[kind]

    def all_leaves(self) -> list[Node]:
        nodes = self.folded.nodes[: NOW + 1]
        for op, (start, end) in zip(_LEAF_KINDS, pairwise(self.leaf_starts), strict=True):
            nodes += zip(repeat(op), repeat(()), range(end - start))
        return nodes

    def block(self, index: int) -> tuple[int, list[Node]]:
        """The block that holds a node: the index at which it begins, and its nodes."""
        node = bisect_right(self._ends, index)
        op, args, data = self.folded.nodes[node]
        domain = self.domains[node]
        first = self._ends[node] - self._sizes[node]
        if op in _MATRIX_PRODUCTS:
            return first, self._block_of_sums(node, first)
        each_data: Iterable[NodeData] = repeat(data, self._sizes[node])
        if op == "recall":
            own, columns = self.copies.numbering(data.table).find(data.column)
            each_data = [data._replace(column=k) for k in columns[self.copies.within(domain, own)].tolist()]
        arguments = [self._ids_of(arg, domain).tolist() for arg in args]
        each_args = zip(*arguments, strict=True) if args else repeat(())
        return first, list(zip(repeat(op), each_args, each_data))

    def _block_of_sums(self, product: int, first: int) -> list[Node]:
        """The weights, then short sums of weights times terms, then sums of those, until a row has one."""
        op, args, data = self.folded.nodes[product]
        nodes: list[Node] = list(zip(repeat("const"), repeat(()), data.weights.tolist()))
        if op == MIX:
            wires = along(self.domains[product], data)
            factors = first + self.copies.paths(wires).wires
            terms = self._ids_of(args[0], wires)
        else:
            anchor, *vector = (int(self._ids_of(arg)[0]) for arg in args)
            places, columns = data.entries()
            factors = (first if data.numbers else anchor) + places
            terms = np.array(vector)[columns]
        for level in _tree_of_sums(self._row_starts(product)):
            pairs = np.column_stack([factors, terms]).ravel().tolist()
            level_start = first + len(nodes)
            spans = pairwise((2 * level).tolist())
            nodes += [("dot", tuple(pairs[a:b]) or (ZERO, ZERO), None) for a, b in spans]
            terms = np.arange(level_start, first + len(nodes))
            factors = np.full(len(terms), ONE)
        return nodes

    # The rest of a `Graph`, each part made when it is first asked for.

    @cached_property
    def varies(self) -> bytearray:  # type: ignore[override]
        flags = [*self.folded.varies[: NOW + 1], *_LEAF_FLAGS.values()]
        counts = [1] * (NOW + 1) + np.diff(self.leaf_starts).tolist()
        for (op, _, data), flag, size in zip(self.folded.nodes, self.folded.varies, self._sizes, strict=True):
            weights = len(data.weights) if op in _MATRIX_PRODUCTS else 0
            flags += [0, flag]
            counts += [weights, size - weights]
        return bytearray(np.repeat(np.array(flags, dtype=np.uint8), counts))

    @cached_property
    def constants(self) -> dict[int, float]:  # type: ignore[override]
        found = {int(self._ids_of(node)[0]): value for node, value in self.folded.constants.items()}
        for (op, _, data), end, size in zip(self.folded.nodes, self._ends, self._sizes, strict=True):
            if op in _MATRIX_PRODUCTS:
                found.update(enumerate(data.weights.tolist(), end - size))
        return found

    @cached_property
    def _ids(self) -> dict[Node, int]:  # type: ignore[override]
        """Asking for a node by its content makes them all. Of equal weights, the first is found."""
        nodes = self.nodes = list(self.nodes)
        return dict(zip(reversed(nodes), range(len(nodes) - 1, -1, -1), strict=True))

    def copy(self) -> Graph:
        _ = self._ids  # This turns `nodes` into a real list.
        return super().copy()


class _NodesOnDemand(Sequence[Node]):
    """The nodes of an unfolded graph. Reading one makes its whole block."""

    def __init__(self, graph: UnfoldedGraph, size: int) -> None:
        self._graph = graph
        self._size = size

    @cached_property
    def _made(self) -> list[Node | None]:
        return [None] * self._size

    def __len__(self) -> int:
        return self._size

    @overload
    def __getitem__(self, index: int) -> Node: ...
    @overload
    def __getitem__(self, index: slice) -> list[Node]: ...
    def __getitem__(self, index: int | slice) -> Node | list[Node]:
        if isinstance(index, slice):
            return list(self)[index]
        if (node := self._made[index]) is not None:
            return node
        index = int(index) % self._size
        if index < self._graph.leaf_starts[-1]:
            return self._graph.leaf(index)
        first, block = self._graph.block(index)
        self._made[first : first + len(block)] = block
        return block[index - first]

    def __iter__(self) -> Iterator[Node]:
        nodes = self._graph.all_leaves()
        while len(nodes) < self._size:
            nodes += self._graph.block(len(nodes))[1]
        return iter(nodes)


def _tree_of_sums(row_starts: Index) -> Iterator[Index]:
    """Cut rows of terms into short sums, and the rows of those sums again, until each row has one.

    For each level of the tree, it gives where its sums begin among the terms of the level before.
    """
    while True:
        # Rounded up, and an empty row still has its sum of nothing.
        sums_in_row = np.maximum((np.diff(row_starts) + _TERMS_IN_A_SUM - 1) // _TERMS_IN_A_SUM, 1)
        first_sums = np.append(0, np.cumsum(sums_in_row))
        place_in_row = np.arange(first_sums[-1]) - np.repeat(first_sums[:-1], sums_in_row)
        sum_starts = np.repeat(row_starts[:-1], sums_in_row) + _TERMS_IN_A_SUM * place_in_row
        yield np.append(sum_starts, row_starts[-1])
        if first_sums[-1] == len(sums_in_row):
            return
        row_starts = first_sums
