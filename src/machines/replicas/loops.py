"""Compiling a folded graph as loops over its copies.

Nodes that have the same domain share a loop, in which their values stay in registers. A node that another
loop reads is stored in the workspace. These functions write LLVM's text, in which `%y` points to the states,
`%v` to the workspace, which begins with the parameters, and `%out` to the results.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from machines.compile.instructions import OUTSIDE, SIGNATURE, Writer
from machines.compile.memory import Indices, Memory
from machines.expression.graph import MIX, OUTER
from machines.expression.tables import Index, Table
from machines.native.view import INDICES, TABLES
from machines.replicas.copies import Domain, along
from machines.replicas.turns import LANES, Turn, sliced, turns
from machines.replicas.unfolded_graph import Origins, UnfoldedGraph

# Where every box has the same number of wires, up to this many, their sum is written out without a loop.
_LONGEST_UNROLLED = 16
# With this many copies, a loop waits for memory more than for arithmetic.
_COPIES_BEYOND_THE_CACHE = 1000


class CopyLoops:
    """Writes the routines of one program. Call `write` for each, and then `write_prepare`.

    Attributes:
        tables: The number that each table has been given.
        cost: About how many operations the routines take, without `prepare`.
    """

    def __init__(self, writer: Writer, graph: UnfoldedGraph, memory: Memory, indices: Indices) -> None:
        self.tables: dict[Table | str, int] = {}
        self.cost = 0
        self._writer = writer
        self._graph = graph
        self._memory = memory
        self._indices = indices
        self._nodes = graph.folded.nodes
        self._domains = graph.domains
        self._copies = graph.copies
        # Places in the workspace: of a node's values, of a matrix's weights, and of a fixed node's mask.
        self._slots: dict[int, int] = {}
        self._weight_slots: dict[tuple[Domain, int], int] = {}
        self._mask_slots: dict[int, int] = {}
        # The nodes that only parameters decide, which `prepare` computes once for a run.
        self._fixed: set[int] = set()
        self._is_preparing = False

    def write(self, title: str, roots: Sequence[int]) -> None:
        """Write a routine whose results are these nodes of the unfolded graph."""
        origins = self._graph.origins(roots)
        assert origins
        varies = self._graph.folded.varies
        wanted = np.unique(origins.owners[origins.owners >= 0]).tolist()
        needed = self._graph.folded.sweep(wanted, varies)
        fixed_arguments = (self._behind_outer(node) for node in needed if not varies[node])
        self._fixed.update(node for node in fixed_arguments if node not in self._graph.folded.constants)
        self._fixed.update(node for node in wanted if not varies[node])
        direct = self._direct_results([node for node in wanted if varies[node]], origins)
        stored = [node for node in wanted if node not in direct]
        loops = self._write_loops([node for node in needed if varies[node]], stored, direct)
        with self._function(f"@{title}"):
            self._call(loops)
            self._copy_other_results(origins, stored, direct)

    def write_prepare(self, title: str) -> None:
        """Write the routine that computes what only parameters decide."""
        cost = self.cost
        self._is_preparing = True
        loops = self._write_loops(self._graph.folded.reach(self._fixed), list(self._fixed), {})
        with self._function(f"@{title}"):
            self._call(loops)
            for node, slot in self._mask_slots.items():
                self._write_mask(node, slot)
        self.cost = cost

    # Results.

    def _direct_results(self, nodes: list[int], origins: Origins) -> dict[int, Index]:
        """The nodes whose elements are each exactly one result, with the places of those results."""
        direct = {}
        for node in nodes:
            places = np.flatnonzero(origins.owners == node)
            places = places[np.argsort(origins.elements[places])]
            if np.array_equal(origins.elements[places], np.arange(self._count(node))):
                direct[node] = places
        return direct

    def _copy_other_results(self, origins: Origins, stored: list[int], direct: dict[int, Index]) -> None:
        """Write a loop that copies from the workspace the results that no loop has put in their places."""
        owners, elements = origins
        slots = np.zeros(len(self._nodes), dtype=int)
        slots[stored] = [self._slot(node) for node in stored]
        # A result may be a state itself, so the states that it could be are copied to the workspace too.
        first_state, first_parameter = self._graph.leaf_starts[:2]
        is_state = (owners < 0) & (elements < first_parameter)
        state_count = int(elements[is_state].max(initial=first_state - 1)) + 1 - first_state
        states_slot = self._memory.reserve(state_count)
        self._writer.copy(self._writer.place("%v", states_slot), "%y", str(8 * state_count))
        sources = np.select(
            [owners >= 0, is_state],
            [slots[owners] + elements, states_slot + elements - first_state],
            default=elements - first_parameter,
        )
        places = np.flatnonzero(~np.isin(owners, list(direct)))
        with self._writer.loop("0", str(len(places))) as (i,):
            turn = Turn(self._writer, self._indices, i)
            turn.store(turn.load("%v", sources[places]), "%out", places)

    # Loops.

    def _write_loops(self, order: list[int], stored: list[int], direct: dict[int, Index]) -> list[str]:
        """Write the loops that compute these nodes, each as a function, and return their names in order.

        Each node goes into the last loop that it can, so that few must be stored for a later one.
        """
        nodes = self._nodes
        domains = self._domains
        loops_after = dict.fromkeys(order, 0)
        for node in reversed(order):
            op, args, _ = nodes[node]
            for arg in loops_after.keys() & args:
                needs_all_copies = op in (MIX, OUTER) or domains[arg] != domains[node]
                loops_after[arg] = max(loops_after[arg], loops_after[node] + needs_all_copies)
        kept = set(stored)
        loops: dict[tuple[int, Domain], list[int]] = {}
        for node in order:
            op, args, _ = nodes[node]
            if op != OUTER and (args or node in kept or node in direct):
                loops.setdefault((loops_after[node], domains[node]), []).append(node)
        loop_of = {node: key for key, members in loops.items() for node in members}
        for node in order:
            kept.update(arg for arg in nodes[node][1] if loop_of.get(arg) != loop_of.get(node))
        earliest_first = sorted(loops, key=lambda key: -key[0])
        return [self._write_loop(key[1], loops[key], kept, direct) for key in earliest_first]

    def _write_loop(
        self, domain: Domain, members: list[int], kept: set[int], direct: dict[int, Index]
    ) -> str:
        nodes = self._nodes
        count = self._copies.count(domain)
        # A table notes where it was last read, so only one lane at a time may read it.
        is_arithmetic = all(nodes[node][0] not in OUTSIDE for node in members)
        is_wide = is_arithmetic and count >= LANES and not self._is_preparing
        writer = self._writer.with_lanes(LANES if is_wide else 1)
        name = f"@loop{len(writer.lines)}"
        values: dict[int, str] = {}
        with self._function(name), turns(writer, self._indices, count) as (row, turn):
            for node in members:
                op, _, wires = nodes[node]
                if op != MIX:
                    values[node] = self._value(node, domain, turn, values)
                elif node not in values:
                    alike = [each for each in members if nodes[each][0] == MIX and nodes[each][2] is wires]
                    values |= zip(alike, self._sums_over_wires(alike, row, writer), strict=True)
                if node in kept:
                    turn.store(values[node], "%v", self._slot(node) + np.arange(count))
                if node in direct:
                    turn.store(values[node], "%out", direct[node])
        self.cost += len(members) * count
        return name

    def _value(self, node: int, domain: Domain, turn: Turn, values: dict[int, str]) -> str:
        """Compute a node for the copies of one turn. `values` has what the turn has computed or read."""
        writer = turn.writer
        op, args, data = self._nodes[node]
        if not args:
            return self._read(node, np.arange(self._copies.count(domain)), turn)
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
        """Load the turn's share of these elements of a node that this loop does not compute."""
        writer = turn.writer
        op, args, data = self._nodes[node]
        if op == OUTER:
            return self._read(args[0], self._copies.paths(self._domains[node]).targets[elements], turn)
        if op == "const":
            return writer.number(data)
        if op == "time":
            return writer.joined(["%t"] * writer.lanes)
        if op == "state" or (op == "param" and self._is_preparing):
            places = self._copies.numbering(op).find(data).positions[elements]
            return turn.load("%y" if op == "state" else "%v", places)
        base = writer.place("%v", self._slot(node), "double")
        is_long = node in self._fixed and not self._is_preparing and len(elements) >= _COPIES_BEYOND_THE_CACHE
        if is_long and np.array_equal(elements, np.arange(self._count(node))):
            if node not in self._mask_slots:
                self._mask_slots[node] = self._memory.reserve(1)
            return turn.load_or_first(base, writer.load("%v", self._mask_slots[node], "i64"))
        return turn.load(base, elements)

    def _sums_over_wires(self, mixes: list[int], row: str, writer: Writer) -> list[str]:
        """Compute `mix` nodes over the same wires, which share their weights and their inner loop."""
        wires = self._nodes[mixes[0]][2]
        terms = [self._nodes[node][1][0] for node in mixes]
        domain = along(self._domains[mixes[0]], wires)
        paths = self._copies.paths(domain)
        first_slices, entries = sliced(paths.starts, writer.lanes)
        if (domain, writer.lanes) not in self._weight_slots:
            weights = np.where(entries < 0, 0, wires.weights[paths.wires[entries]])
            self._weight_slots[domain, writer.lanes] = self._memory.holding(weights)
        weight_places = self._weight_slots[domain, writer.lanes] + np.arange(len(entries))
        elements = [self._copies.within(domain, self._domains[term])[entries] for term in terms]
        is_padded = entries.min(initial=0) < 0
        zero = writer.number(0)
        self.cost += 2 * len(paths.wires) * len(mixes)

        def with_slice_added(k: str, *totals: str) -> list[str]:
            turn = Turn(writer, self._indices, writer.value(f"mul i64 {k}, {writer.lanes}"))
            weight = turn.load("%v", weight_places)
            values = [self._read(term, each, turn) for term, each in zip(terms, elements, strict=True)]
            if is_padded:
                # A lane whose row has ended may have read a NaN, which its weight of 0 would not cancel.
                is_wire = writer.truth(weight)
                values = [writer.select(is_wire, value, zero) for value in values]
            return [writer.fused(weight, value, total) for value, total in zip(values, totals, strict=True)]

        by_row = Turn(self._writer, self._indices, row)
        (first,) = by_row.numbers(first_slices[:-1])
        totals = [zero] * len(mixes)
        slice_counts = np.diff(first_slices)
        if slice_counts.min() == slice_counts.max() <= _LONGEST_UNROLLED:
            for k in range(slice_counts[0]):
                totals = with_slice_added(writer.value(f"add i64 {first}, {k}"), *totals)
            return totals
        (end,) = by_row.numbers(first_slices[1:])
        with writer.loop(first, end, *totals) as carried:
            carried[1:] = with_slice_added(*carried)
        return carried[1:]

    def _write_mask(self, node: int, slot: int) -> None:
        """Set a fixed node's mask to all ones if its copies differ, and otherwise to zero.

        Most parameters are the same in every copy. Reading only the first of those spares the cache.
        """
        writer = self._writer
        base = writer.place("%v", self._slot(node))
        mask = writer.place("%v", slot)
        first = writer.load(base, 0, "i64")
        writer.write(f"store i64 0, ptr {mask}")
        with writer.loop("1", str(self._count(node))) as (i,):
            differs = writer.value(f"icmp ne i64 {writer.load(base, i, 'i64')}, {first}")
            with writer.when(differs):
                writer.write(f"store i64 -1, ptr {mask}")

    def _count(self, node: int) -> int:
        return self._copies.count(self._domains[node])

    def _slot(self, node: int) -> int:
        """Where a node's values lie in the workspace."""
        if node not in self._slots:
            self._slots[node] = self._memory.reserve(self._count(node))
        return self._slots[node]

    def _behind_outer(self, node: int) -> int:
        """The node whose values this one shows. An `outer` has none of its own."""
        op, args, _ = self._nodes[node]
        return self._behind_outer(args[0]) if op == OUTER else node

    def _call(self, functions: list[str]) -> None:
        for name in functions:
            self._writer.write(f"call void {name}({SIGNATURE})")

    @contextmanager
    def _function(self, name: str) -> Iterator[None]:
        self._writer.write(f"define void {name}({SIGNATURE}) {{")
        self._writer.write(f"%indices = load ptr, ptr {self._writer.place('%ctx', INDICES, 'ptr')}")
        yield
        self._writer.write("ret void", "}")
