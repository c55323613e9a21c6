"""A large graph as loops, so that the time to compile does not grow with the number of boxes.

The graph is cut into small trees. Trees of one shape share a kernel, which loops over them and finds their
leaves through a table of indices. Ten thousand villages, or the cells of an array state, are a few shapes,
and their kernels compute four or eight trees at a turn.
"""

from collections.abc import Sequence
from itertools import chain, count
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from machines.compile.forest import MOST_ARGUMENTS, Forest, Shape
from machines.compile.instructions import OUTSIDE, SIGNATURE, Writer
from machines.compile.memory import Indices, Memory
from machines.expression.graph import Node
from machines.native.jit import vector_width
from machines.native.view import INDICES

_KERNEL = "ptr %to, i64 %count, ptr %index, ptr %packed, ptr %v, ptr %ctx"
# How a leaf is read: each lane at its own index, all lanes from one index on, from the packed numbers, or
# once for the whole loop.
_APART, _ADJACENT, _PACKED, _SAME = range(4)
# A shape, how each of its leaves is read, and the trees computed at once. The first kernel only copies.
_Kernel: TypeAlias = tuple[int, tuple[int, ...], int]
_COPY = 0
# Fewer trees than this are not worth packing or lanes.
_MANY, _FEWEST_LANES = 32, 4


class _Loop(NamedTuple):
    """A kernel's number, how many turns it takes, and where its results and its leaves lie."""

    kernel: int
    turns: int
    to: int
    table: int
    packed: int = 0


class Roller:
    """Writes routines that share their kernels and one table of indices.

    Leaves that are fixed for a run are packed: copied beforehand into the order in which a loop reads them.
    """

    def __init__(self, writer: Writer, nodes: Sequence[Node], memory: Memory, indices: Indices) -> None:
        self._writer, self._nodes, self._memory = writer, nodes, memory
        self._shapes: dict[Shape, int] = {(): 0}
        self._kernels: dict[_Kernel, int] = {}
        self._table = indices.add
        self.packing: list[_Loop] = []

    def write(
        self, title: str, order: Sequence[int], roots: Sequence[int], leaves: Sequence[int], packs: bool
    ) -> None:
        memory, nodes, loops = self._memory, self._nodes, []
        slot, time, states = memory.places(nodes, leaves)
        is_fixed = np.zeros(len(nodes), dtype=bool)
        is_fixed[leaves] = packs & (slot[leaves] < time)
        self._kernel((0, (_ADJACENT,), 1))
        for shape, trees, reads in Forest(nodes, order, roots, self._shapes).groups():
            op, operands, data = nodes[trees[0]]
            if op == "pick":
                slot[trees] = [nodes[place][2] for place in reads[:, 1].tolist()]
                continue
            if len(operands) > MOST_ARGUMENTS:
                # LLVM takes minutes over thousands of stores in a row, so a loop puts the arguments in place.
                for place, *args in reads.tolist():
                    table = self._table(memory.locate(nodes, slot, np.array(args)))
                    loops.append(_Loop(_COPY, len(args), int(nodes[place][2]), table))
                shape, reads = self._shapes.setdefault((op, data, 0), len(self._shapes)), reads[:, :1]
            loops.append(self._loop(shape, reads, slot, is_fixed))
            slot[trees] = loops[-1].to + np.arange(len(trees))
        results = self._table(memory.locate(nodes, slot, np.array(roots, dtype=int)))
        self._write_driver(title, self._table([time, states, len(roots), results, *chain(*loops), -1]))

    def write_packing(self, title: str, after: str | None) -> None:
        """A routine that calls another, which computes the fixed values, and then packs them."""
        header = self._table([self._memory.reserve(1), 0, 0, 0, *chain(*self.packing), -1])
        self._write_driver(title, header, after)

    def _loop(self, shape: int, reads: Any, slot: Any, is_fixed: Any) -> _Loop:
        """The loop over the trees that have these rows of leaves. Its last turn may have lanes to spare."""
        memory, is_many = self._memory, len(reads) >= _MANY
        is_wide = is_many and _is_arithmetic(list(self._shapes), shape)
        lanes = max(_FEWEST_LANES, vector_width()) if is_wide else 1
        places = memory.locate(self._nodes, slot, reads.ravel()).reshape(reads.shape)
        is_same = (places == places[0]).all(axis=0) & is_many
        is_packed, spare = is_fixed[reads].all(axis=0) & is_many & ~is_same, -len(reads) % lanes
        # By turn, leaf and lane. Spare lanes that are adjacent read on, at most into this loop's results.
        turns = np.pad(places, ((0, spare), (0, 0)), "edge").reshape(-1, lanes, len(is_packed)).swapaxes(1, 2)
        steps = np.diff(places, axis=0)[np.arange(1, len(places)) % lanes > 0]
        kinds = np.where(is_packed, _PACKED, np.where((steps == 1).all(axis=0), _ADJACENT, _APART))
        kinds[is_same] = _SAME
        is_indexed = (kinds[:, None] == _APART) | ((kinds[:, None] == _ADJACENT) & (np.arange(lanes) == 0))
        copied = turns[:, is_packed].ravel()
        pack, to = memory.reserve(len(copied)), memory.reserve(len(turns) * lanes)
        if len(copied):
            self.packing.append(_Loop(_COPY, len(copied), pack, self._table(copied)))
        kernel = self._kernel((shape, tuple(kinds.tolist()), lanes))
        table = self._table(np.r_[places[0, is_same], turns[:, is_indexed].ravel()])
        return _Loop(kernel, len(turns), to, table, pack)

    def _kernel(self, kernel: _Kernel) -> int:
        if kernel not in self._kernels:
            self._write_kernel(len(self._kernels), *kernel)
        return self._kernels.setdefault(kernel, len(self._kernels))

    def _write_kernel(self, title: int, shape: int, leaves: tuple[int, ...], lanes: int) -> None:
        """to[i] = the shape, in each lane, on the next packed numbers and those at the next indices."""
        writer, shapes = self._writer.with_lanes(lanes), list(self._shapes)
        kinds, packs, indices = iter(leaves), count(), count()

        def tree(number: int) -> str:
            if number:
                op, data, *parts = shapes[number]
                return writer.operation(op, [tree(part) for part in parts], data)
            kind = next(kinds)
            if kind == _SAME:
                return same.pop(0)
            if kind == _PACKED:
                return writer.load("%pack", next(packs))
            if kind == _ADJACENT:
                return writer.load(writer.place("%v", self._index("%row", next(indices)), "double"), 0)
            places = [self._index("%row", next(indices)) for _ in range(lanes)]
            return writer.joined([writer.load("%v", place, "double") for place in places])

        writer.write(f"define internal void @kernel{title}({_KERNEL}) {{", "start:")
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
        return self._writer.value(f"sext i32 {self._writer.load(row, position, 'i32')} to i64")

    def _write_driver(self, title: str, header: int, after: str | None = None) -> None:
        """Copy the time and the states into memory, run the loops in turn, and gather the results."""
        writer, total = self._writer, len(self._kernels)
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
        kernel, table = writer.load(f"@{title}.kernels", number, "ptr"), writer.place(indices, table, "i32")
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


def _is_arithmetic(shapes: Sequence[Shape], shape: int) -> bool:
    """If so, a spare lane may compute it from any numbers."""
    op, _, *parts = shapes[shape]
    return op not in OUTSIDE and all(_is_arithmetic(shapes, part) for part in parts if part)
