"""A folded graph as loops over its copies. One turn computes, in registers, all it can for four boxes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from machines.compile.instructions import OUTSIDE, SIGNATURE, Writer
from machines.compile.memory import Indices, Memory
from machines.expression.graph import MIX, OUTER
from machines.expression.tables import Index, Table
from machines.native.view import INDICES, TABLES
from machines.replicas.copies import Domain, along
from machines.replicas.turns import LANES, Turn, sliced, turns
from machines.replicas.unfolded_graph import Unfolded

# Where every box has the same number of wires, up to this many, their sum needs no loop.
_LONGEST_UNROLLED = 16
_BEYOND_THE_CACHE = 1000  # Copies.


class _Kernel(NamedTuple):
    name: str
    turns: int


class CopyLoops:
    """Writes routines for the nodes of an unfolded graph, each of which computes those of all the copies.

    What only parameters decide is computed by one more routine, `prepare`, and laid in the order of its use.
    """

    def __init__(self, writer: Writer, graph: Unfolded, memory: Memory, indices: Indices) -> None:
        self._writer, self._graph, self._memory, self._indices = writer, graph, memory, indices
        self._nodes, self._domains, self._copies = graph.folded.nodes, graph.domains, graph.copies
        self._slots: dict[Any, int] = {}
        self._fixed: set[int] = set()
        self._masks: dict[int, int] = {}
        self.tables: dict[Table | str, int] = {}
        self.cost, self._is_preparing = 0, False

    def write(self, title: str, roots: Sequence[int]) -> None:
        origins = self._graph.origins(roots)
        assert origins
        owners, elements = origins
        varies, wanted = self._graph.folded.varies, np.unique(owners[owners >= 0]).tolist()
        needed = self._graph.folded.sweep(wanted, varies)
        read = (self._behind(node) for node in needed if not varies[node])
        self._fixed.update(node for node in read if self._nodes[node][0] != "const")
        self._fixed.update(node for node in wanted if not varies[node])
        # A node whose elements are each one result goes straight there. Any other is stored, then copied.
        direct: dict[int, Index] = {}
        for node in (node for node in wanted if varies[node]):
            places = np.flatnonzero(owners == node)
            places = places[np.argsort(elements[places])]
            if np.array_equal(elements[places], np.arange(self._copies.count(self._domains[node]))):
                direct[node] = places
        stored = [node for node in wanted if node not in direct]
        kernels = self._kernels([node for node in needed if varies[node]], stored, direct)
        with self._function(f"@{title}({SIGNATURE})"):
            self._run(kernels)
            rest, slots = (
                np.flatnonzero(~np.isin(owners, list(direct))),
                np.zeros(len(self._nodes), dtype=int),
            )
            slots[stored] = [self._slot(node) for node in stored]
            sources = np.where(owners >= 0, slots[owners] + elements, self._leaves(elements, owners < 0))[
                rest
            ]
            with self._writer.loop("0", str(len(rest))) as (i,):
                turn = Turn(self._writer, self._indices, i)
                turn.store(turn.load("%v", sources), "%out", rest)

    def write_prepare(self, title: str) -> None:
        cost, self._is_preparing = self.cost, True
        kernels = self._kernels(self._graph.folded.reach(self._fixed), list(self._fixed), {})
        with self._function(f"@{title}({SIGNATURE})"):
            self._run(kernels)
            for node, mask in self._masks.items():
                self._write_mask(node, mask)
        self.cost = cost

    def _write_mask(self, node: int, mask: int) -> None:
        """All ones if the copies differ in a fixed value. If not, reading just the first spares the cache."""
        writer, count = self._writer, self._copies.count(self._domains[node])
        base, at = writer.place("%v", self._slot(node)), writer.place("%v", mask)
        first = writer.load(base, 0, "i64")
        writer.write(f"store i64 0, ptr {at}")
        with (
            writer.loop("1", str(count)) as (i,),
            writer.when(writer.value(f"icmp ne i64 {writer.load(base, i, 'i64')}, {first}")),
        ):
            writer.write(f"store i64 -1, ptr {at}")

    def _run(self, kernels: list[_Kernel]) -> None:
        for name, count in kernels:
            self._writer.write(f"call void {name}({SIGNATURE}, i64 0, i64 {count})")

    def _leaves(self, ids: Index, is_leaf: Any) -> Any:
        """Where in memory these lie, if they are states or parameters."""
        first_state, first_param = self._graph.leaf_starts[:2]
        is_state = is_leaf & (ids < first_param)
        size = int(ids[is_state].max(initial=first_state - 1)) + 1 - first_state
        place = self._memory.reserve(size)
        self._writer.copy(self._writer.place("%v", place), "%y", str(8 * size))
        return np.where(is_state, place + ids - first_state, ids - first_param)

    def _behind(self, node: int) -> int:
        """An `outer` has no values of its own."""
        op, args, _ = self._nodes[node]
        return self._behind(args[0]) if op == OUTER else node

    def _slot(self, node: int) -> int:
        if node not in self._slots:
            self._slots[node] = self._memory.reserve(self._copies.count(self._domains[node]))
        return self._slots[node]

    def _kernels(self, order: list[int], stored: list[int], direct: dict[int, Index]) -> list[_Kernel]:
        """Each node goes into the last loop that it can, so that few must be kept for a later one."""
        nodes, domains = self._nodes, self._domains
        early, kept = dict.fromkeys(order, 0), set(stored)
        for node in reversed(order):
            for arg in early.keys() & nodes[node][1]:
                is_apart = nodes[node][0] in (MIX, OUTER) or domains[arg] != domains[node]
                early[arg] = max(early[arg], early[node] + is_apart)
        loops: dict[tuple[int, Domain], list[int]] = {}
        for node in order:
            if nodes[node][0] != OUTER and (nodes[node][1] or node in kept or node in direct):
                loops.setdefault((early[node], domains[node]), []).append(node)
        loop_of = {node: key for key, members in loops.items() for node in members}
        for node in order:
            kept.update(arg for arg in nodes[node][1] if loop_of.get(arg) != loop_of.get(node))
        in_order = sorted(loops.items(), key=lambda loop: -loop[0][0])
        return [self._kernel(domain, members, kept, direct) for (_, domain), members in in_order]

    def _kernel(
        self, domain: Domain, members: list[int], kept: set[int], direct: dict[int, Index]
    ) -> _Kernel:
        count, nodes = self._copies.count(domain), self._nodes
        # A table notes where it was last read, so only one lane at a time may read it.
        is_arithmetic = all(nodes[node][0] not in OUTSIDE for node in members)
        is_wide = is_arithmetic and count >= LANES and not self._is_preparing
        writer = self._writer.with_lanes(LANES if is_wide else 1)
        name, values = f"@kernel{len(writer.lines)}", dict[int, str]()
        loop = turns(writer, self._indices, count, "%first", "%end")
        with self._function(f"{name}({SIGNATURE}, i64 %first, i64 %end)"), loop as (row, turn):
            for node in members:
                if nodes[node][0] != MIX:
                    values[node] = self._value(node, domain, turn, values)
                elif node not in values:
                    alike = [each for each in members if nodes[each][::2] == nodes[node][::2]]
                    values |= zip(alike, self._mixes(alike, row, writer), strict=True)
                if node in kept:
                    turn.store(values[node], "%v", self._slot(node) + np.arange(count))
                if node in direct:
                    turn.store(values[node], "%out", direct[node])
        self.cost += len(members) * count
        return _Kernel(name, -(-count // writer.lanes))

    def _value(self, node: int, domain: Domain, turn: Turn, values: dict[int, str]) -> str:
        writer, (op, args, data) = turn.writer, self._nodes[node]
        if not args:
            return self._read(node, self._copies.within(domain, domain), turn)
        for arg in args:
            if arg not in values:
                values[arg] = self._read(arg, self._copies.within(domain, self._domains[arg]), turn)
        operands = [values[arg] for arg in args]
        if op not in ("table", "recall"):
            return writer.operation(op, operands, data)
        own, columns = self._copies.placement_of(self._nodes[node]) or ((), np.array([data.column]))
        (number,) = turn.numbers(columns[self._copies.within(domain, own)])
        column = writer.value(f"sitofp i64 {number} to double")
        table = writer.number(TABLES + self.tables.setdefault(data.table, len(self.tables)))
        return writer.operation(op, [*operands, table, column], data.asked)

    def _read(self, node: int, elements: Index, turn: Turn) -> str:
        """The turn's share of these elements of a node that no operation of this loop computes."""
        writer, (op, args, data) = turn.writer, self._nodes[node]
        if op == OUTER:
            return self._read(args[0], self._copies.paths(self._domains[node]).targets[elements], turn)
        if op == "const":
            return writer.number(data)
        if op == "time":
            return writer.joined(["%t"] * writer.lanes)
        if op == "state" or (op == "param" and self._is_preparing):
            places = self._copies.numbering(op).find(data)[1][elements]
            return turn.load("%y" if op == "state" else "%v", places)
        base = writer.place("%v", self._slot(node), "double")
        is_long = node in self._fixed and not self._is_preparing and len(elements) >= _BEYOND_THE_CACHE
        if is_long and np.array_equal(elements, np.arange(self._copies.count(self._domains[node]))):
            if node not in self._masks:
                self._masks[node] = self._memory.reserve(1)
            return turn.load_or_first(base, writer.load("%v", self._masks[node], "i64"))
        return turn.load(base, elements)

    def _mixes(self, mixes: list[int], row: str, writer: Writer) -> list[str]:
        """Sums over the same wires, which share their weights and their loop."""
        wires, terms = self._nodes[mixes[0]][2], [self._nodes[node][1][0] for node in mixes]
        domain, zero = along(self._domains[mixes[0]], wires), writer.number(0)
        starts, _, last = self._copies.paths(domain)
        firsts, entries = sliced(starts, writer.lanes)
        if (key := (domain, writer.lanes)) not in self._slots:
            self._slots[key] = self._memory.holding(np.where(entries < 0, 0, wires.weights[last[entries]]))
        self.cost += 2 * len(last) * len(mixes)
        weights, is_padded = self._slots[key] + np.arange(len(entries)), entries.min(initial=0) < 0
        elements = [self._copies.within(domain, self._domains[term])[entries] for term in terms]

        def added(k: str, *totals: str) -> list[str]:
            turn = Turn(writer, self._indices, writer.value(f"mul i64 {k}, {writer.lanes}"))
            weight = turn.load("%v", weights)
            values = [self._read(term, each, turn) for term, each in zip(terms, elements, strict=True)]
            if is_padded:  # A lane whose row has ended may have read a NaN.
                is_wire = writer.truth(weight)
                values = [writer.select(is_wire, value, zero) for value in values]
            return [writer.fused(weight, *pair) for pair in zip(values, totals, strict=True)]

        own, totals, counts = Turn(self._writer, self._indices, row), [zero] * len(mixes), np.diff(firsts)
        (first,) = own.numbers(firsts[:-1])
        if counts.min() == counts.max() <= _LONGEST_UNROLLED:
            for k in range(counts[0]):
                totals = added(writer.value(f"add i64 {first}, {k}"), *totals)
            return totals
        with writer.loop(first, *own.numbers(firsts[1:]), *totals) as carried:
            carried[1:] = added(*carried)
        return carried[1:]

    @contextmanager
    def _function(self, head: str) -> Iterator[None]:
        self._writer.write(f"define void {head} {{")
        self._writer.write(f"%indices = load ptr, ptr {self._writer.place('%ctx', INDICES, 'ptr')}")
        yield
        self._writer.write("ret void", "}")
