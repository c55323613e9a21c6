"""Operations as LLVM instructions, on one number or on several lanes at once."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from machines.expression.graph import PRODUCT, NodeData
from machines.expression.operations import OPERATIONS
from machines.native.jit import vector_function
from machines.native.view import CALLBACK, LOOKUP, READ_ROW, UNANSWERED

# Every routine is `void f(t, states, memory, results, context)`.
SIGNATURE = "double %t, ptr %y, ptr %v, ptr %out, ptr %ctx"
# The operations that reach beyond a routine, to a table, to Python or to BLAS.
OUTSIDE = frozenset({"table", "recall", "recall_row", "call", "pick", PRODUCT})


class Writer:
    """Collects the text of an LLVM module. A method that computes a value returns that value's name.

    Attributes:
        lanes: How many numbers each value holds.
        real: The LLVM type of such a value.
        flag: The LLVM type of a comparison of two.
        lines: The lines so far.
    """

    def __init__(self, lanes: int = 1) -> None:
        self.lanes = lanes
        self.real, self.flag = (self.wide(kind) for kind in ("double", "i1"))
        self.lines: list[str] = []
        self._declared: dict[str, None] = {}
        # For each value that is 1 or 0, the comparison that it came from.
        self._flags: dict[str, str] = {}

    def with_lanes(self, lanes: int) -> "Writer":
        """A writer of the same module, for values with another number of lanes."""
        other = Writer(lanes)
        other.lines = self.lines
        other._declared = self._declared
        return other

    def text(self) -> str:
        return "\n".join([*self._declared, *self.lines])

    def wide(self, kind: str) -> str:
        """The type that has one of this kind in each lane."""
        return kind if self.lanes == 1 else f"<{self.lanes} x {kind}>"

    def write(self, *lines: str) -> None:
        self.lines += lines

    def value(self, instruction: str) -> str:
        """Write an instruction, and name its result."""
        name = f"%n{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def number(self, x: float) -> str:
        """A constant, in every lane."""
        bits = "0x" + struct.pack(">d", x).hex()
        return bits if self.lanes == 1 else f"splat (double {bits})"

    def place(self, base: str, index: object, kind: str = "") -> str:
        """The address of base[index], in an array of this kind, or else of `real` values."""
        return self.value(f"getelementptr {kind or self.real}, ptr {base}, i64 {index}")

    def load(self, base: str, index: object, kind: str = "") -> str:
        align = "" if kind else ", align 8"
        return self.value(f"load {kind or self.real}, ptr {self.place(base, index, kind)}{align}")

    def store(self, value: str, base: str, index: object) -> None:
        self.write(f"store {self.real} {value}, ptr {self.place(base, index)}, align 8")

    def joined(self, parts: Sequence[str]) -> str:
        """One number for each lane, as one value."""
        if self.lanes == 1:
            return parts[0]
        whole = "poison"
        for lane, part in enumerate(parts):
            whole = self.value(f"insertelement {self.real} {whole}, double {part}, i32 {lane}")
        return whole

    def copy(self, to: str, source: str, size: str) -> None:
        """Copy `size` bytes."""
        self._declared["declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)"] = None
        self.write(f"call void @llvm.memcpy.p0.p0.i64(ptr {to}, ptr {source}, i64 {size}, i1 false)")

    @contextmanager
    def loop(self, first: str, end: str, *carried: str) -> Iterator[list[str]]:
        """What is written meanwhile runs for each i from `first` to before `end`.

        The loop may carry values, such as running sums, which start as `carried`. It yields a list of i and
        those values, in which the body replaces each by its next. After the loop, the list has their last.
        """
        n = len(self.lines)
        names = [f"%i{n}", *(f"%c{n}.{k}" for k in range(len(carried)))]
        self.write(
            f"br label %before{n}", f"before{n}:", f"br label %test{n}", f"test{n}:", *[""] * len(names)
        )
        phis = len(self.lines) - len(names)  # The lines left empty, until the next values are known.
        values = names.copy()
        self.write(f"br i1 {self.value(f'icmp slt i64 %i{n}, {end}')}, label %body{n}, label %after{n}")
        self.write(f"body{n}:")
        yield values
        values[0] = self.value(f"add i64 %i{n}, 1")
        self.write(f"br label %again{n}", f"again{n}:", f"br label %test{n}", f"after{n}:")
        for k, (name, start, new) in enumerate(zip(names, (first, *carried), values, strict=True)):
            kind = self.real if k else "i64"
            self.lines[phis + k] = f"{name} = phi {kind} [{start}, %before{n}], [{new}, %again{n}]"
        values[:] = names

    @contextmanager
    def when(self, flag: str) -> Iterator[None]:
        """What is written meanwhile runs only if the flag is true."""
        n = len(self.lines)
        self.write(f"br i1 {flag}, label %then{n}, label %either{n}", f"then{n}:")
        yield
        if not self.lines[-1].startswith(("ret ", "br ")):
            self.write(f"br label %either{n}")
        self.write(f"either{n}:")

    def fused(self, a: str, b: str, c: str) -> str:
        """a·b + c, in one instruction where the processor has one."""
        return self._intrinsic("llvm.fmuladd", (a, b, c))

    def select(self, flag: str, yes: str, no: str) -> str:
        return self.value(f"select {self.flag} {flag}, {self.real} {yes}, {self.real} {no}")

    def compare(self, test: str, a: str, b: str) -> str:
        return self.value(f"fcmp {test} {self.real} {a}, {b}")

    def truth(self, a: str) -> str:
        """The flag that says whether a value is not zero."""
        return self._flags.get(a) or self.compare("une", a, self.number(0))

    def operation(self, op: str, args: Sequence[str], data: NodeData = None) -> str:
        """One node, as the table of operations says, or else by the method `_op_` with its name."""
        if op in ("table", "recall"):
            return self._each_lane(lambda *lane: self._look_up(data, *lane), args)
        if op == PRODUCT:
            return self._product(*data, *args)
        llvm = OPERATIONS[op].llvm if op in OPERATIONS else None
        if llvm is None:
            return str(getattr(self, f"_op_{op}")(*args))
        if llvm.startswith("@llvm."):
            return self._intrinsic(llvm[1:], args)
        if self.lanes > 1 and (whole := vector_function(llvm[1:], self.lanes)):
            return self._call(whole, self.real, args)
        if llvm.startswith("@"):
            return self._each_lane(lambda *lane: self._call(llvm[1:], "double", lane), args)
        name = self.value(f"{llvm} {self.real} {', '.join(args)}")
        if llvm.startswith("fcmp"):
            flag = name
            name = self.select(flag, self.number(1), self.number(0))
            self._flags[name] = flag
        return name

    def _intrinsic(self, name: str, args: Sequence[str]) -> str:
        return self._call(name + (".f64" if self.lanes == 1 else f".v{self.lanes}f64"), self.real, args)

    def _call(self, function: str, kind: str, args: Sequence[str]) -> str:
        kinds = ", ".join([kind] * len(args))
        self._declared[f"declare {kind} @{function}({kinds}) nounwind readnone"] = None
        return self.value(f"call {kind} @{function}({', '.join(f'{kind} {arg}' for arg in args)})")

    def _each_lane(self, scalar: Callable[..., str], args: Sequence[str]) -> str:
        """Apply to each lane in turn something that takes only single numbers."""
        if self.lanes == 1:
            return scalar(*args)
        return self.joined(
            [
                scalar(*(self.value(f"extractelement {self.real} {arg}, i32 {lane}") for arg in args))
                for lane in range(self.lanes)
            ]
        )

    def _integer(self, a: str) -> str:
        return self.value(f"fptosi double {a} to i64")

    def _look_up(self, asked: int, x: str, table: str, column: str) -> str:
        lookup, view = self.load("%ctx", LOOKUP, "ptr"), self.load("%ctx", self._integer(table), "ptr")
        return self.value(
            f"call double {lookup}(ptr {view}, double {x}, i64 {self._integer(column)}, i64 {asked})"
        )

    def _op_recall_row(self, x: str, table: str, first: str, width: str, place: str) -> str:
        """Put a table's columns at x in memory, where `pick` finds them."""
        read, view = self.load("%ctx", READ_ROW, "ptr"), self.load("%ctx", self._integer(table), "ptr")
        span = f"i64 {self._integer(first)}, i64 {self._integer(width)}"
        out = self._integer(place)
        return self.value(f"call double {read}(ptr {view}, double {x}, {span}, ptr {self.place('%v', out)})")

    def _op_infection(self, a: str) -> str:
        return a

    def _op_require(self, condition: str) -> str:
        return self._op_where(condition, self.number(0), self.number(math.nan))

    def _op_where(self, condition: str, yes: str, no: str) -> str:
        return self.select(self.truth(condition), yes, no)

    def _op_dot(self, *pairs: str) -> str:
        total = self.operation("multiply", pairs[:2])
        for k in range(2, len(pairs), 2):
            total = self.operation("add", (total, self.operation("multiply", pairs[k : k + 2])))
        return total

    def _c_remainder(self, a: str, b: str) -> tuple[str, str]:
        """C's remainder has the sign of a, and Python's that of b. The flag says where they differ."""
        rest, zero = self.value(f"frem {self.real} {a}, {b}"), self.number(0)
        signed = self.select(self.compare("olt", b, zero), self.operation("negative", [rest]), rest)
        return rest, self.compare("olt", signed, zero)

    def _op_remainder(self, a: str, b: str) -> str:
        rest, differs = self._c_remainder(a, b)
        return self.select(differs, self.operation("add", (rest, b)), rest)

    def _op_floor_divide(self, a: str, b: str) -> str:
        rest, differs = self._c_remainder(a, b)
        whole = self.operation("rint", [self.operation("divide", (self.operation("subtract", (a, rest)), b))])
        whole = self.select(differs, self.operation("subtract", (whole, self.number(1))), whole)
        return self.select(self.truth(b), whole, self.operation("divide", (a, b)))

    def _op_call(self, place: str, *args: str) -> str:
        """Call Python, with the arguments in memory. See `_PythonCalls` in `workspace.py`."""
        start = self._integer(place)
        first, count = self.place("%v", start), self.place("%ctx", UNANSWERED, "i64")
        for k, arg in enumerate(args):
            self.store(arg, first, k)
        before = self.value(f"load i64, ptr {count}")
        self.write(f"store i64 {self.value(f'add i64 {before}, 1')}, ptr {count}")
        self.write(f"call void {self.load('%ctx', CALLBACK, 'ptr')}(i64 {start})")
        return place

    def _product(
        self, first: int, rows: int, columns: int, is_transposed: bool, place: str, *args: str
    ) -> str:
        """The matrix from `first` on, times the vector at `place`. The result follows the vector."""
        from machines.native.blas import BLAS_INTEGER, DGEMV  # SciPy's BLAS takes long to import.

        vector = self.place("%v", self._integer(place))
        for k, arg in enumerate(args):
            self.store(arg, vector, k)
        # BLAS reads a matrix column by column, and takes every argument by its address.
        how, m, n = ("N", rows, columns) if is_transposed else ("T", columns, rows)
        letter = self._constant("i8", ord(how))
        m_at, n_at, step = (self._constant(BLAS_INTEGER, k) for k in (m, n, 1))
        one, zero = (self._constant("double", self.number(x)) for x in (1, 0))
        matrix, result = self.place("%v", first), self.place(vector, columns)
        operands = (letter, m_at, n_at, one, matrix, m_at, vector, step, zero, result, step)
        self.write(
            f"call void inttoptr (i64 {DGEMV} to ptr)({', '.join(f'ptr {each}' for each in operands)})"
        )
        return place

    def _constant(self, kind: str, value: object) -> str:
        """The address of a constant."""
        self._declared[f"@{kind}.{value} = internal constant {kind} {value}"] = None
        return f"@{kind}.{value}"

    def _op_pick(self, call: str, place: str) -> str:
        return self.load("%v", self._integer(place))
