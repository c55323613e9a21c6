"""Many copies of a few kinds of box, written once: in a folded graph, a node stands for an array.

Besides the usual operations, which act on each copy, a folded graph has two that read other copies:

- `mix(a)`: for each box, the sum over its `Wires` of the weight times a at the wire's source;
- `outer(a)`: inside a `mix`, a at the wire's target. It is how a box's lag reaches the sources of its inputs.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from machines.expression.graph import MIX, OUTER, Graph, Node
from machines.expression.tables import Array, Index

# What a node has one value for: () is one number, (kind,) each box of a kind, (wires, kind) each of these
# wires from that kind, and so on along paths of wires. A node's arguments have endings of its domain.
Domain: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Wires:
    """A sparse matrix between two kinds of box. Those into box i lie from `starts[i]` to `starts[i + 1]`."""

    source: int
    target: int
    starts: Index
    sources: Index
    weights: Array


class Run(NamedTuple):
    """`count` things that lie side by side in each copy, from its entry in `firsts` on."""

    domain: Domain
    count: int  # type: ignore[assignment]
    firsts: Index


class Numbering:
    """Where each of a folded system's states, or parameters, lies in the whole. Any more are single."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self.runs = tuple(runs)
        self._starts = [0, *accumulate(run.count for run in self.runs)]
        self.count, self.size = self._starts[-1], sum(run.count * len(run.firsts) for run in self.runs)

    def size_of(self, count: int) -> int:
        """How many the first `count` stand for. They include all the runs."""
        return self.size + count - self.count

    def find(self, number: int) -> tuple[Domain, Index]:
        if number >= self.count:
            return (), np.array([self.size_of(number)])
        k = bisect_right(self._starts, number) - 1
        return self.runs[k].domain, self.runs[k].firsts + (number - self._starts[k])

    def followed_by(self, runs: Iterable[Run]) -> Numbering:
        """With more runs, whose `firsts` count from the end of these."""
        return Numbering([*self.runs, *(run._replace(firsts=run.firsts + self.size) for run in runs)])


class Paths(NamedTuple):
    """The elements of a domain that ends in wires: the element that each leads into, and its last wire."""

    starts: Index
    targets: Index
    wires: Index


@dataclass(frozen=True, eq=False)
class Copies:
    """How many boxes each kind has. With no kinds, every node is one number.

    `numberings` has one for "state", one for "param", and one for the columns of each table of the past.
    """

    sizes: Sequence[int] = ()
    numberings: Mapping[str, Numbering] = field(default_factory=dict)
    _paths: dict[Domain, Paths] = field(default_factory=dict)

    def numbering(self, name: str) -> Numbering:
        return self.numberings.get(name) or _SINGLE

    def count(self, domain: Domain) -> int:
        return len(self.paths(domain).wires) if len(domain) > 1 else self.sizes[domain[0]] if domain else 1

    def paths(self, domain: Domain) -> Paths:
        if domain not in self._paths:
            wires = domain[-2]
            boxes = self.within(into(domain), (wires.target,))
            counts = np.diff(wires.starts)[boxes]
            starts = np.append(0, np.cumsum(counts))
            targets = np.repeat(np.arange(len(boxes)), counts)
            last = (wires.starts[boxes] - starts[:-1])[targets] + np.arange(len(targets))
            self._paths[domain] = Paths(starts, targets, last)
        return self._paths[domain]

    def within(self, domain: Domain, ending: Domain) -> Index:
        """For each element of a domain, the element of its ending that it reads."""
        if domain == ending or not ending:
            return np.arange(self.count(domain)) * bool(ending)
        wires, (_, targets, last) = domain[-2], self.paths(domain)
        if len(ending) == 1:
            return np.asarray(wires.sources[last])
        above = self.within(into(domain), into(ending))[targets]
        boxes = self.within(into(domain), (wires.target,))[targets]
        return np.asarray(self.paths(ending).starts[above] + last - wires.starts[boxes])

    def numbers_of(self, node: Node) -> tuple[Domain, Index] | None:
        """For a leaf, or a reading of the past, the states, parameters or columns that it stands for."""
        op, _, data = node
        if op == "recall":
            return self.numbering(data.table).find(data.column)
        return self.numbering(op).find(data) if op in ("state", "param", "input") else None

    def domain_of(self, node: Node, domains: Mapping[int, Domain] | Sequence[Domain]) -> Domain:
        """A node's domain, from those of its arguments."""
        if not self.sizes:
            return ()
        op, args, data = node
        own = self.numbers_of(node)
        domain = max([own[0] if own else (), *(domains[arg] for arg in args)], key=len)
        if op == MIX:
            return (*domain[:-2], data.target)
        return along(domain, data) if op == OUTER and domain else domain

    def domain_in(self, graph: Graph, root: int) -> Domain:
        domains: dict[int, Domain] = {}
        for node in graph.reach([root]):
            domains[node] = self.domain_of(graph.nodes[node], domains)
        return domains[root]


_SINGLE = Numbering()


def into(domain: Domain) -> Domain:
    """The domain that the last wires of this one lead into."""
    return (*domain[:-2], domain[-2].target)


def along(domain: Domain, wires: Wires) -> Domain:
    """The domain of these wires into another."""
    return (*domain[:-1], wires, wires.source)
