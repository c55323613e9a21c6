"""A large graph as loops, so that the time to compile does not grow with the number of boxes.

The graph is cut into small trees. Trees of one shape share a kernel, which loops over them and finds their
leaves through a table of indices. Ten thousand villages, or the cells of an array state, are a few shapes.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, count
from typing import Any

import numpy as np

from machines.compile.forest import Forest, Shape
from machines.compile.instructions import SIGNATURE, Writer
from machines.compile.memory import Memory
from machines.compile.view import INDICES
from machines.expression.graph import Node

_KERNEL = "ptr %to, i64 %count, ptr %index, ptr %v, ptr %ctx"


class Roller:
    """Writes routines that share their kernels and one table of indices."""

    def __init__(self, writer: Writer, nodes: Sequence[Node], memory: Memory) -> None:
        self._writer, self._nodes, self._memory = writer, nodes, memory
        self._shapes: dict[Shape, int] = {(): 0}
        self._kernels: set[int] = set()
        self._tables: list[Any] = []
        self._filled = 0

    def indices(self) -> Any:
        return np.concatenate([np.zeros(0), *self._tables], dtype=np.int32, casting="unsafe")

    def write(self, title: str, order: Sequence[int], roots: Sequence[int], leaves: Sequence[int]) -> None:
        slot, time, states = self._memory.places(self._nodes, leaves)
        plan = []
        for shape, trees, reads in Forest(self._nodes, order, roots, self._shapes).groups():
            table = self._table(self._memory.locate(self._nodes, slot, reads))
            first = self._memory.reserve(len(trees))
            slot[trees] = np.arange(first, first + len(trees))
            plan.append((shape, first, len(trees), table))
        shapes = sorted({0, *(row[0] for row in plan)})
        for shape in sorted(set(shapes) - self._kernels):
            self._write_kernel(shape)
        results = self._table(self._memory.locate(self._nodes, slot, np.array(roots, dtype=int)))
        rows = [(shapes.index(shape), *rest) for shape, *rest in plan]
        header = self._table([time, states, len(roots), results, *chain(*rows), -1])
        self._write_driver(title, shapes, header)

    def _table(self, numbers: Any) -> int:
        self._tables.append(numbers)
        self._filled += len(numbers)
        return self._filled - len(numbers)

    def _write_kernel(self, shape: int) -> None:
        """to[i] = the shape, on v[index[i * leaves]], v[index[i * leaves + 1]] and so on."""
        self._kernels.add(shape)
        writer, shapes = self._writer, list(self._shapes)

        def tree(number: int, position: Iterator[int]) -> str:
            if number == 0:
                return writer.load("%v", self._index("%row", next(position)))
            op, data, *parts = shapes[number]
            return writer.operation(op, [tree(part, position) for part in parts], data)

        writer.write(
            f"define internal void @kernel{shape}({_KERNEL}) {{", "start:", "br label %loop", "loop:"
        )
        writer.write(
            "%i = phi i64 [0, %start], [%next, %loop]", "%row = phi ptr [%index, %start], [%on, %loop]"
        )
        leaves = count()
        writer.store(tree(shape, leaves), "%to", "%i")
        writer.write(f"%on = getelementptr i32, ptr %row, i64 {next(leaves)}", "%next = add i64 %i, 1")
        writer.write("%more = icmp slt i64 %next, %count", "br i1 %more, label %loop, label %end")
        writer.write("end:", "ret void", "}")

    def _index(self, row: str, position: int) -> str:
        return self._writer.value(f"sext i32 {self._writer.load(row, position, 'i32')} to i64")

    def _write_driver(self, title: str, shapes: Sequence[int], header: int) -> None:
        """Copy the time and the states into memory, run the plan row by row, and gather the results."""
        writer = self._writer
        kernels = ", ".join(f"ptr @kernel{shape}" for shape in shapes)
        writer.write(f"@{title}.kernels = internal constant [{len(shapes)} x ptr] [{kernels}]")
        writer.write(f"define void @{title}({SIGNATURE}) {{", "start:")
        indices = writer.load("%ctx", INDICES, "ptr")
        head = writer.place(indices, header, "i32")
        time, states, results, gather = (self._index(head, k) for k in range(4))
        writer.store("%t", "%v", time)
        copy, size = writer.place(writer.place("%v", time), 1), writer.value(f"mul i64 {states}, 8")
        writer.copy(copy, "%y", size)
        first = writer.place(head, 4, "i32")
        writer.write("br label %next", "next:", f"%row = phi ptr [{first}, %start], [%on, %run]")
        number = self._index("%row", 0)
        writer.write(f"%done = icmp slt i64 {number}, 0", "br i1 %done, label %end, label %run", "run:")
        to, trees, table = (self._index("%row", k) for k in (1, 2, 3))
        kernel = writer.load(f"@{title}.kernels", number, "ptr")
        self._run(kernel, writer.place("%v", to), trees, writer.place(indices, table, "i32"))
        writer.write("%on = getelementptr i32, ptr %row, i64 4", "br label %next", "end:")
        self._run("@kernel0", "%out", results, writer.place(indices, gather, "i32"))
        writer.write("ret void", "}")

    def _run(self, kernel: str, to: str, trees: str, table: str) -> None:
        self._writer.write(f"call void {kernel}(ptr {to}, i64 {trees}, ptr {table}, ptr %v, ptr %ctx)")
