"""A folded graph as loops over its copies. One turn computes, in registers, all that it can for one box."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from machines.compile.cores import KERNEL, WORTH_SHARING
from machines.compile.instructions import OUTSIDE, SIGNATURE, Writer
from machines.compile.memory import Indices, Memory
from machines.compile.view import INDICES, SHARE, TABLES
from machines.expression.copies import Domain, Index, along
from machines.expression.graph import MIX, OUTER
from machines.expression.tables import Table
from machines.expression.unfolded import Unfolded

# Where every box has the same number of wires, up to this many, their sum needs no loop.
_LONGEST_UNROLLED = 16


class _Kernel(NamedTuple):
    name: str
    turns: int
    cost: int
    can_be_shared: bool


class CopyLoops:
    """Writes routines for the nodes of an unfolded graph, each of which computes those of all the copies.

    What only parameters decide is computed by one more routine, `prepare`, and laid in the order of its use.
    """

    def __init__(self, writer: Writer, graph: Unfolded, memory: Memory, indices: Indices) -> None:
        self._writer, self._graph, self._memory, self._indices = writer, graph, memory, indices
        self._nodes, self._domains, self._copies = graph.folded.nodes, graph.domains, graph.copies
        self._slots: dict[Any, int] = {}
        self._fixed: set[int] = set()
        self.tables: dict[Table | str, int] = {}
        self.cost, self.is_shared, self._is_preparing = 0, False, False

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
                self._writer.store(self._writer.load("%v", self._at(sources, i)), "%out", self._at(rest, i))

    def write_prepare(self, title: str) -> None:
        cost, self._is_preparing = self.cost, True
        kernels = self._kernels(self._graph.folded.reach(self._fixed), list(self._fixed), {})
        with self._function(f"@{title}({SIGNATURE})"):
            self._run(kernels)
        self.cost = cost

    def _run(self, kernels: list[_Kernel]) -> None:
        writer = self._writer
        # Short loops are shared along with long ones, so that each core reads what it wrote itself.
        is_worth_it = sum(kernel.cost for kernel in kernels if kernel.can_be_shared) >= WORTH_SHARING
        for name, turns, cost, can_be_shared in kernels:
            is_shared = is_worth_it and can_be_shared and cost >= WORTH_SHARING / 10
            arguments = f"{SIGNATURE}, i64 0, i64 {turns}"
            share = writer.load("%ctx", SHARE, "ptr") if is_shared else "null"
            with writer.when(writer.value(f"icmp ne ptr {share}, null")):
                writer.write(f"call void {share}(ptr {name}, {arguments})")
            with writer.when(writer.value(f"icmp eq ptr {share}, null")):
                writer.write(f"call void {name}({arguments})")
            self.is_shared |= is_shared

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
        writer, turns, before = self._writer, self._copies.count(domain), self.cost
        name, values = f"@kernel{len(writer.lines)}", dict[int, str]()
        with self._function(f"{name}({KERNEL})"), writer.loop("%first", "%end") as (i,):
            for node in members:
                values[node] = self._value(node, domain, i, values)
                if node in kept:
                    writer.store(values[node], writer.place("%v", self._slot(node)), i)
                if node in direct:
                    writer.store(values[node], "%out", self._at(direct[node], i))
        self.cost += len(members) * turns
        # A table notes where it was last read, so only one thread may read it.
        is_arithmetic = all(self._nodes[node][0] not in OUTSIDE for node in members)
        return _Kernel(name, turns, self.cost - before, is_arithmetic)

    def _value(self, node: int, domain: Domain, i: str, values: dict[int, str]) -> str:
        writer, (op, args, data) = self._writer, self._nodes[node]
        if op == MIX:
            return self._mix(node, i)
        if not args:
            return self._read(node, self._copies.within(domain, domain), i)
        for arg in args:
            if arg not in values:
                values[arg] = self._read(arg, self._copies.within(domain, self._domains[arg]), i)
        operands = [values[arg] for arg in args]
        if op not in ("table", "recall"):
            return writer.operation(op, operands, data)
        own, columns = self._copies.numbers_of(self._nodes[node]) or ((), np.array([data.column]))
        column = writer.value(
            f"sitofp i64 {self._at(columns[self._copies.within(domain, own)], i)} to double"
        )
        table = writer.number(TABLES + self.tables.setdefault(data.table, len(self.tables)))
        return writer.operation(op, [*operands, table, column], data.asked)

    def _read(self, node: int, elements: Index, i: str) -> str:
        """The i-th of these elements of a node that no operation of this loop computes."""
        writer, (op, args, data) = self._writer, self._nodes[node]
        if op == OUTER:
            return self._read(args[0], self._copies.paths(self._domains[node]).targets[elements], i)
        if op in ("const", "time"):
            return writer.number(data) if op == "const" else "%t"
        if op == "state" or (op == "param" and self._is_preparing):
            places = self._copies.numbering(op).find(data)[1][elements]
            return writer.load("%y" if op == "state" else "%v", self._at(places, i))
        return writer.load(writer.place("%v", self._slot(node)), self._at(elements, i))

    def _mix(self, node: int, i: str) -> str:
        writer, (_, (term,), wires) = self._writer, self._nodes[node]
        domain = along(self._domains[node], wires)
        starts, _, last = self._copies.paths(domain)
        if wires not in self._slots:
            self._slots[wires] = self._memory.holding(wires.weights)
        self.cost += 2 * len(last)

        def added(k: str, total: str) -> str:
            weight = writer.load(writer.place("%v", self._slots[wires]), self._at(last, k))
            value = self._read(term, elements, k)
            return writer.fused(weight, value, total)

        elements, counts = self._copies.within(domain, self._domains[term]), np.unique(np.diff(starts))
        first, total = self._at(starts[:-1], i), writer.number(0)
        if len(counts) == 1 and counts[0] <= _LONGEST_UNROLLED:
            for k in range(counts[0]):
                total = added(writer.value(f"add i64 {first}, {k}"), total)
            return total
        with writer.loop(first, self._at(starts[1:], i), total) as turn:
            turn[1] = added(*turn)
        return turn[1]

    def _at(self, numbers: Index, i: str) -> str:
        """numbers[i]. Those that rise evenly need no table."""
        writer, step = self._writer, int(numbers[1] - numbers[0]) if len(numbers) > 1 else 0
        if np.all(np.diff(numbers) == step):
            return writer.value(f"add i64 {writer.value(f'mul i64 {i}, {step}')}, {numbers[:1].sum()}")
        first, kind = self._indices.compact(numbers)
        return writer.value(
            f"zext {kind} {writer.load(writer.place('%indices', first, 'i32'), i, kind)} to i64"
        )

    @contextmanager
    def _function(self, head: str) -> Iterator[None]:
        self._writer.write(f"define void {head} {{")
        self._writer.write(f"%indices = load ptr, ptr {self._writer.place('%ctx', INDICES, 'ptr')}")
        yield
        self._writer.write("ret void", "}")
