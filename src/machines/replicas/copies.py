"""How many copies each node of a folded graph stands for, and where each lies in the whole model.

A folded graph describes one box of each kind, and each of its nodes stands for an array. The usual
operations act on each copy separately. Two more read other copies:

- `mix(a)` gives each box the sum, over the `Wires` into it, of the weight times a at the wire's source.
  It is the product of a sparse matrix and a vector.
- `outer(a)`, inside a `mix`, is a at the wire's target. It is how a box's lag reaches the sources of its
  inputs.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from machines.expression.graph import MIX, OUTER, Graph, Node
from machines.expression.tables import Array, Index

# The index set of a node's array, as a tuple of any number of `Wires` and then the number of a kind.
#
#     ()                     one number for the whole model
#     (kind,)                one for each box of that kind
#     (wires, kind)          one for each of these wires, whose sources are of that kind
#     (first, second, kind)  one for each path that goes back along one of `first` and then one of `second`
#
# The domain of each argument of a node is a suffix of the node's own, so that it can be broadcast.
Domain: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Wires:
    """The wires from one port of a kind of box to another, as a matrix in compressed sparse row form.

    Attributes:
        source: The kind of box that they leave.
        target: The kind of box that they enter.
        starts: The wires into the i-th box are those from `starts[i]` to `starts[i + 1]`.
        sources: For each wire, which box of its kind it leaves.
        weights: The weight of each wire.
    """

    source: int
    target: int
    starts: Index
    sources: Index
    weights: Array


@dataclass(frozen=True)
class Block:
    """Some states, parameters or outputs that lie side by side in each copy.

    Attributes:
        domain: The copies that have them.
        count: How many each copy has.
        firsts: For each copy, the position of its first in the whole model.
    """

    domain: Domain
    count: int
    firsts: Index


class Placement(NamedTuple):
    """The copies that one folded state, parameter or output has, and the position of each in the whole."""

    domain: Domain
    positions: Index


class Numbering:
    """Where the states, parameters or outputs of a folded system lie among those of the whole.

    They are numbered block by block. Any that come after the blocks have one copy each, and come last.

    Attributes:
        blocks: The blocks, in order.
        count: How many the blocks hold in the folded system.
        size: How many they hold in the whole.
    """

    def __init__(self, blocks: Iterable[Block] = ()) -> None:
        self.blocks = tuple(blocks)
        self._starts = [0, *accumulate(block.count for block in self.blocks)]
        self.count = self._starts[-1]
        self.size = sum(block.count * len(block.firsts) for block in self.blocks)

    def size_of(self, count: int) -> int:
        """How many of the whole the first `count` stand for. These must include all the blocks."""
        return self.size + count - self.count

    def find(self, number: int) -> Placement:
        if number >= self.count:
            return Placement((), np.array([self.size_of(number)]))
        k = bisect_right(self._starts, number) - 1
        block = self.blocks[k]
        return Placement(block.domain, block.firsts + (number - self._starts[k]))

    def followed_by(self, blocks: Iterable[Block]) -> Numbering:
        """The numbering with more blocks, whose `firsts` count from the end of the present ones."""
        shifted = (replace(block, firsts=block.firsts + self.size) for block in blocks)
        return Numbering([*self.blocks, *shifted])


_NO_BLOCKS = Numbering()


class Paths(NamedTuple):
    """The elements of a domain that has wires. Each extends an element of the domain `into` by one wire.

    Attributes:
        starts: Those that extend the i-th element lie from `starts[i]` to `starts[i + 1]`.
        targets: For each, the element that it extends.
        wires: For each, which wire it adds.
    """

    starts: Index
    targets: Index
    wires: Index


@dataclass(frozen=True, eq=False)
class Copies:
    """What a folded graph stands for.

    Attributes:
        sizes: How many boxes each kind has. If there are no kinds, every node is one number.
        numberings: One for "state", one for "param", and one for the columns of each table of the past.
    """

    sizes: Sequence[int] = ()
    numberings: Mapping[str, Numbering] = field(default_factory=dict)
    _paths: dict[Domain, Paths] = field(default_factory=dict)

    def numbering(self, name: str) -> Numbering:
        return self.numberings.get(name) or _NO_BLOCKS

    def count(self, domain: Domain) -> int:
        """How many elements a domain has."""
        if len(domain) > 1:
            return len(self.paths(domain).wires)
        return int(self.sizes[domain[0]]) if domain else 1

    def paths(self, domain: Domain) -> Paths:
        """The elements of a domain that has wires."""
        if domain not in self._paths:
            wires = domain[-2]
            boxes = self.within(into(domain), (wires.target,))
            wires_per_box = np.diff(wires.starts)[boxes]
            starts = np.append(0, np.cumsum(wires_per_box))
            targets = np.repeat(np.arange(len(boxes)), wires_per_box)
            added_wires = (wires.starts[boxes] - starts[:-1])[targets] + np.arange(len(targets))
            self._paths[domain] = Paths(starts, targets, added_wires)
        return self._paths[domain]

    def within(self, domain: Domain, suffix: Domain) -> Index:
        """Broadcasting: for each element of a domain, the element of its suffix that it reads."""
        if domain == suffix:
            return np.arange(self.count(domain))
        if not suffix:
            return np.zeros(self.count(domain), dtype=np.int64)
        wires = domain[-2]
        paths = self.paths(domain)
        if len(suffix) == 1:
            return np.asarray(wires.sources[paths.wires])
        # Find where the path without its last wire is in the suffix, and add which wire of its box that is.
        shortened = self.within(into(domain), into(suffix))[paths.targets]
        boxes = self.within(into(domain), (wires.target,))[paths.targets]
        return np.asarray(self.paths(suffix).starts[shortened] + paths.wires - wires.starts[boxes])

    def placement_of(self, node: Node) -> Placement | None:
        """The states, parameters or columns that a leaf, or a reading of the past, stands for."""
        op, _, data = node
        if op == "recall":
            return self.numbering(data.table).find(data.column)
        return self.numbering(op).find(data) if op in ("state", "param", "input") else None

    def domain_of(self, node: Node, domains: Mapping[int, Domain] | Sequence[Domain]) -> Domain:
        """A node's domain, given those of its arguments."""
        if not self.sizes:
            return ()
        op, args, data = node
        placement = self.placement_of(node)
        own = placement.domain if placement else ()
        domain = max([own, *(domains[arg] for arg in args)], key=len)
        if op == MIX:
            return (*domain[:-2], data.target)
        return along(domain, data) if op == OUTER and domain else domain

    def domain_in(self, graph: Graph, root: int) -> Domain:
        """The domain of one node of a folded graph."""
        domains: dict[int, Domain] = {}
        for node in graph.reach([root]):
            domains[node] = self.domain_of(graph.nodes[node], domains)
        return domains[root]


def into(domain: Domain) -> Domain:
    """The domain without its last wires, which ends at the boxes that they lead into."""
    return (*domain[:-2], domain[-2].target)


def along(domain: Domain, wires: Wires) -> Domain:
    """The domain extended back along these wires. It is the reverse of `into`."""
    return (*domain[:-1], wires, wires.source)
