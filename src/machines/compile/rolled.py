"""A large graph as loops, so that the time to compile does not grow with the number of boxes.

The graph is cut into small trees. Trees of one shape share a kernel, which loops over them and finds their
leaves through a table of indices. Ten thousand villages, or the cells of an array state, are a few shapes,
and their kernels compute four or eight trees at a turn.
"""

from collections.abc import Sequence
from itertools import chain, count
from typing import NamedTuple

import numpy as np

from machines.compile.forest import LEAF, MOST_ARGUMENTS, Forest, TreeShape
from machines.compile.instructions import OUTSIDE, SIGNATURE, Writer
from machines.compile.memory import Indices, Memory
from machines.expression.graph import Node
from machines.expression.tables import Index, Mask
from machines.native.jit import vector_width
from machines.native.view import INDICES

_KERNEL_ARGUMENTS = "ptr %to, i64 %count, ptr %index, ptr %packed, ptr %v, ptr %ctx"
# How a kernel reads a leaf.
_APART = 0  # Each lane has an index of its own.
_ADJACENT = 1  # The lanes read successive slots, from one index on.
_PACKED = 2  # The values are fixed for a run, and were copied beforehand into the order of their use.
_SAME = 3  # All the trees read one slot, which is loaded before the loop.
# The number of the first kernel, which only copies.
_COPY = 0
# Fewer trees than this are not worth packing or lanes.
_MANY_TREES = 32
_FEWEST_LANES = 4


class _TreeKernel(NamedTuple):
    """A function that loops over trees: their shape, how each leaf is read, and how many it takes at once."""

    shape: int
    leaves: tuple[int, ...]
    lanes: int


class _Loop(NamedTuple):
    """One call of a kernel. These numbers lie among the indices, where the routine reads them in turn.

    Attributes:
        kernel: The kernel's number.
        turns: How many times it goes round.
        to: The slot of its first result.
        table: Where the slots of its leaves lie among the indices.
        packed: The slot of its first packed value.
    """

    kernel: int
    turns: int
    to: int
    table: int
    packed: int = 0


class Roller:
    """Writes routines as lists of loops. They share their kernels and one array of indices.

    Attributes:
        packing: The loops that pack the fixed values, which must run once before the routines do.
    """

    def __init__(self, writer: Writer, nodes: Sequence[Node], memory: Memory, indices: Indices) -> None:
        self._writer = writer
        self._nodes = nodes
        self._memory = memory
        self._indices = indices
        self._shapes = {LEAF: 0}
        self._kernels: dict[_TreeKernel, int] = {}
        self.packing: list[_Loop] = []

    def write(
        self, title: str, order: Sequence[int], roots: Sequence[int], leaves: Sequence[int], packs: bool
    ) -> None:
        """Write a routine. If it `packs`, it may read leaves that are fixed for a run from packed copies."""
        memory, nodes = self._memory, self._nodes
        slots, time, states = memory.places(nodes, leaves)
        is_fixed = np.zeros(len(nodes), dtype=bool)
        is_fixed[leaves] = packs & (slots[leaves] < time)
        self._kernel(_TreeKernel(0, (_ADJACENT,), 1))  # So the kernel that copies comes first.
        loops = []
        for shape, trees, reads in Forest(nodes, order, roots, self._shapes).groups():
            op, operands, data = nodes[trees[0]]
            if op == "pick":
                slots[trees] = [nodes[place][2] for place in reads[:, 1].tolist()]
                continue
            if len(operands) > MOST_ARGUMENTS:
                # LLVM takes minutes over thousands of stores in a row, so a loop puts the arguments in place.
                for place, *args in reads.tolist():
                    table = self._indices.add(memory.locate(nodes, slots, np.array(args)))
                    loops.append(_Loop(_COPY, len(args), int(nodes[place][2]), table))
                shape = self._shapes.setdefault(TreeShape(op, data, (0,)), len(self._shapes))
                reads = reads[:, :1]
            loops.append(self._loop(shape, reads, slots, is_fixed))
            slots[trees] = loops[-1].to + np.arange(len(trees))
        results = self._indices.add(memory.locate(nodes, slots, np.array(roots, dtype=int)))
        self._write_driver(title, self._indices.add([time, states, len(roots), results, *chain(*loops), -1]))

    def write_packing(self, title: str, after: str | None) -> None:
        """Write a routine that calls another, which computes the fixed values, and then packs them."""
        header = self._indices.add([self._memory.reserve(1), 0, 0, 0, *chain(*self.packing), -1])
        self._write_driver(title, header, after)

    def _loop(self, shape: int, reads: Index, slots: Index, is_fixed: Mask) -> _Loop:
        """The loop over the trees that have these rows of leaves. Its last turn may have lanes to spare."""
        memory = self._memory
        trees, leaves = reads.shape
        is_wide = trees >= _MANY_TREES and _is_arithmetic(list(self._shapes), shape)
        lanes = max(_FEWEST_LANES, vector_width()) if is_wide else 1
        places = memory.locate(self._nodes, slots, reads.ravel()).reshape(reads.shape)
        ways = _ways_to_read(places, is_fixed[reads], lanes)
        # The slots by turn, leaf and lane. Spare lanes that are adjacent read on, at most into the results.
        padded = np.pad(places, ((0, -trees % lanes), (0, 0)), "edge")
        turns = padded.reshape(-1, lanes, leaves).swapaxes(1, 2)
        to_pack = turns[:, ways == _PACKED].ravel()
        packed = memory.reserve(len(to_pack))
        to = memory.reserve(len(turns) * lanes)
        if len(to_pack):
            self.packing.append(_Loop(_COPY, len(to_pack), packed, self._indices.add(to_pack)))
        kernel = self._kernel(_TreeKernel(shape, tuple(ways.tolist()), lanes))
        is_indexed = (ways[:, None] == _APART) | ((ways[:, None] == _ADJACENT) & (np.arange(lanes) == 0))
        table = self._indices.add(np.concatenate([places[0, ways == _SAME], turns[:, is_indexed].ravel()]))
        return _Loop(kernel, len(turns), to, table, packed)

    def _kernel(self, kernel: _TreeKernel) -> int:
        """The number of a kernel, which is written if it is new."""
        if kernel not in self._kernels:
            self._write_kernel(len(self._kernels), *kernel)
        return self._kernels.setdefault(kernel, len(self._kernels))

    def _write_kernel(self, title: int, shape: int, leaves: tuple[int, ...], lanes: int) -> None:
        """Write the loop that sets to[i] to the tree of the next packed values and the next indices."""
        writer = self._writer.with_lanes(lanes)
        shapes = list(self._shapes)
        ways = iter(leaves)
        # These count the packed values and the indices that one turn reads.
        packs, indices = count(), count()

        def tree(number: int) -> str:
            if number:
                op, data, parts = shapes[number]
                return writer.operation(op, [tree(part) for part in parts], data)
            way = next(ways)
            if way == _SAME:
                return same.pop(0)
            if way == _PACKED:
                return writer.load("%pack", next(packs))
            if way == _ADJACENT:
                return writer.load(writer.place("%v", self._index("%row", next(indices)), "double"), 0)
            places = [self._index("%row", next(indices)) for _ in range(lanes)]
            return writer.joined([writer.load("%v", place, "double") for place in places])

        writer.write(f"define internal void @kernel{title}({_KERNEL_ARGUMENTS}) {{", "start:")
        once = [writer.load("%v", self._index("%index", k), "double") for k in range(leaves.count(_SAME))]
        same = [writer.joined([number] * lanes) for number in once]
        first = writer.place("%index", len(once), "i32")
        writer.write("br label %loop", "loop:", "%i = phi i64 [0, %start], [%next, %loop]")
        writer.write(f"%row = phi ptr [{first}, %start], [%next.row, %loop]")
        writer.write("%pack = phi ptr [%packed, %start], [%next.pack, %loop]")
        writer.store(tree(shape), "%to", "%i")
        writer.write(f"%next.row = getelementptr i32, ptr %row, i64 {next(indices)}")
        writer.write(f"%next.pack = getelementptr {writer.real}, ptr %pack, i64 {next(packs)}")
        writer.write("%next = add i64 %i, 1", "%more = icmp slt i64 %next, %count")
        writer.write("br i1 %more, label %loop, label %end", "end:", "ret void", "}")

    def _index(self, row: str, position: int) -> str:
        """Load one of the indices, as a 64-bit integer."""
        return self._writer.value(f"sext i32 {self._writer.load(row, position, 'i32')} to i64")

    def _write_driver(self, title: str, header: int, after: str | None = None) -> None:
        """Write a routine that copies the time and the states into memory, runs loops, and gathers results.

        From `header` on, the indices have: the slot of the time, the number of states, the number of results,
        where the results' slots are listed, the numbers of each `_Loop`, and −1.
        """
        writer = self._writer
        total = len(self._kernels)
        kernels = ", ".join(f"ptr @kernel{number}" for number in range(total))
        writer.write(f"@{title}.kernels = internal constant [{total} x ptr] [{kernels}]")
        writer.write(f"define void @{title}({SIGNATURE}) {{", "start:")
        if after:
            writer.write(f"call void @{after}({SIGNATURE})")
        indices = writer.load("%ctx", INDICES, "ptr")
        head = writer.place(indices, header, "i32")
        time, states, results, gather = (self._index(head, k) for k in range(4))
        writer.store("%t", "%v", time)
        writer.copy(writer.place(writer.place("%v", time), 1), "%y", writer.value(f"mul i64 {states}, 8"))
        first = writer.place(head, 4, "i32")
        writer.write("br label %next", "next:", f"%row = phi ptr [{first}, %start], [%on, %run]")
        number = self._index("%row", 0)
        writer.write(f"%done = icmp slt i64 {number}, 0", "br i1 %done, label %end, label %run", "run:")
        turns, to, table, packed = (self._index("%row", k) for k in (1, 2, 3, 4))
        kernel = writer.load(f"@{title}.kernels", number, "ptr")
        table = writer.place(indices, table, "i32")
        self._run(kernel, writer.place("%v", to), turns, table, writer.place("%v", packed))
        writer.write(f"%on = getelementptr i32, ptr %row, i64 {len(_Loop._fields)}", "br label %next", "end:")
        writer.write(
            f"%any = icmp sgt i64 {results}, 0", "br i1 %any, label %gather, label %leave", "gather:"
        )
        self._run(f"@kernel{_COPY}", "%out", results, writer.place(indices, gather, "i32"), "null")
        writer.write("br label %leave", "leave:", "ret void", "}")

    def _run(self, kernel: str, to: str, turns: str, table: str, packed: str) -> None:
        self._writer.write(
            f"call void {kernel}(ptr {to}, i64 {turns}, ptr {table}, ptr {packed}, ptr %v, ptr %ctx)"
        )


def _ways_to_read(places: Index, is_fixed: Mask, lanes: int) -> Index:
    """How each leaf is best read, given for each tree its slot and whether it is fixed for a run."""
    steps_within_turns = np.diff(places, axis=0)[np.arange(1, len(places)) % lanes > 0]
    ways = np.where((steps_within_turns == 1).all(axis=0), _ADJACENT, _APART)
    if len(places) >= _MANY_TREES:
        ways[is_fixed.all(axis=0)] = _PACKED
        ways[(places == places[0]).all(axis=0)] = _SAME
    return ways


def _is_arithmetic(shapes: Sequence[TreeShape], shape: int) -> bool:
    """Whether a shape reaches nothing outside the routine, so that a spare lane may compute it harmlessly."""
    op, _, parts = shapes[shape]
    return op not in OUTSIDE and all(_is_arithmetic(shapes, part) for part in parts if part)
