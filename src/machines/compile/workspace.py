"""A program with its numbers. Each run has its own, so threads can share a machine."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from ctypes import CFUNCTYPE, c_int64, c_void_p

import numpy as np

from machines.compile.instructions import Writer
from machines.compile.program import Program
from machines.expression.tables import Array, Table
from machines.native.jit import Code, once
from machines.native.records import Address
from machines.native.view import (
    CALLBACK,
    INDICES,
    LOOKUP,
    READ_ROW,
    TABLES,
    UNANSWERED,
    View,
    address,
)

_Callback = CFUNCTYPE(None, c_int64)
# Compiled code cannot be interrupted, so it is given about this many operations at a time.
OPERATIONS_AT_A_TIME = 20_000_000


class Workspace:
    """A program with one run's parameters and tables. `workspace("field", t, y)` runs a routine.

    Attributes:
        program: The program.
        memory: The floats that its routines work in, which lie at `memory_at`.
        context: The words that `native/view.py` lists, which lie at `context_at`.
    """

    def __init__(self, program: Program, values: Array, tables: Mapping[str, Table | View]) -> None:
        """`values` are the parameters, and `tables` has those that the program knows by name."""
        self.program = program
        self.memory = program.initial_memory.copy()
        self.memory[: program.parameters] = values
        self.memory_at = address(self.memory)
        self.context = (c_int64 * (TABLES + len(program.tables)))()
        self.context_at = ctypes.addressof(self.context)
        self._fixed_at = self.memory_at + 8 * program.first_fixed
        self._python = _PythonCalls(program, self.memory, self.context) if program.calls else None
        if len(program.indices):
            self.context[INDICES] = address(program.indices)
        if program.tables:
            self._attach([tables[table] if isinstance(table, str) else table for table in program.tables])
        if "prepare" in program.addresses:
            self.run("prepare", 0.0, 0, self._fixed_at)
            self.raise_any()

    def _attach(self, tables: list[Table | View]) -> None:
        from machines.compile.lookup import look_up, read_row  # Numba takes long to import.

        self._views = [table if isinstance(table, View) else View.of(table) for table in tables]
        self.context[LOOKUP] = look_up().address
        self.context[READ_ROW] = read_row().address if self.program.reads_rows else 0
        self.context[TABLES:] = [view.at for view in self._views]

    def run(self, name: str, t: float, y_at: Address, out_at: Address) -> None:
        """Run a routine on arrays that are given by address. The caller must then call `raise_any`."""
        self.program.functions[name](t, y_at, self.memory_at, out_at, self.context_at)

    def __call__(self, name: str, t: float, y: Array, lenient: bool = False) -> Array:
        """A routine's results. If `lenient`, a Python function's numerical error gives NaN, as in NumPy."""
        out = np.empty(self.program.sizes[name])
        if len(out):
            y = np.ascontiguousarray(y, dtype=float)
            self.run(name, t, address(y), address(out))
            self.raise_any(lenient)
        return out

    def rows(
        self, name: str, t: float | Array, y: Array, values: Array | None = None, lenient: bool = False
    ) -> Array:
        """The routine on each row of `y`, at the time of that row, and with its row of `values` if given."""
        program, count = self.program, len(y)
        out = np.empty((count, program.sizes[name]))
        times = np.full(count, t, dtype=float)
        y = np.ascontiguousarray(y, dtype=float)
        values = np.empty((count, 0)) if values is None else np.ascontiguousarray(values, dtype=float)
        prepare = program.addresses.get("prepare", 0) if values.size else 0
        shared = prepare, program.addresses[name], self.memory_at, self._fixed_at, self.context_at
        chunk = 1 + OPERATIONS_AT_A_TIME // (program.cost + 10)
        _, run_rows = _row_loop()
        for start in range(0, count if out.size else 0, chunk):
            parts = [array[start : start + chunk] for array in (times, y, values, out)]
            with_strides = [word for part in parts for word in (address(part), part[0].nbytes)]
            run_rows(len(parts[0]), *shared, *with_strides)
            self.raise_any(lenient)
        return out

    def raise_any(self, lenient: bool = False) -> None:
        """Raise what a Python function raised while compiled code was calling it."""
        python = self._python
        if python and (self.context[UNANSWERED] or (python.error and not lenient)):
            error = python.error
            python.error = None
            self.context[UNANSWERED] = 0
            # A call that went unanswered without an error was cut short by an interrupt.
            raise error or KeyboardInterrupt


class _PythonCalls:
    """Answers the calls of compiled code, through which an exception cannot travel.

    Compiled code raises the context's count UNANSWERED before each call, and an answer lowers it again. A
    numerical error counts as the answer NaN.

    Attributes:
        error: What a function last raised.
    """

    def __init__(self, program: Program, memory: Array, context: ctypes.Array[c_int64]) -> None:
        self._calls = program.calls
        self._memory = memory
        self._context = context
        self.error: BaseException | None = None
        self._entry = _Callback(self._answer)
        context[CALLBACK] = ctypes.cast(self._entry, c_void_p).value or 0

    def _answer(self, place: int) -> None:
        if self._context[UNANSWERED] > 1:
            return  # An earlier call has failed, and its error must be kept.
        (function, lag), count = self._calls[place]
        results = self._memory[place + count :][: function.results.size if lag is None else 1]
        try:
            results[:] = function(lag, self._memory[place : place + count].copy())
        except BaseException as error:
            self.error = error
            results[:] = np.nan
            if not _is_numerical(error):
                return
        self._context[UNANSWERED] -= 1


def _is_numerical(error: BaseException) -> bool:
    """Whether `math` raised it where NumPy gives NaN or infinity. A trial step may stray that far."""
    domain = isinstance(error, ValueError) and str(error).startswith(("math domain", "expected a "))
    return domain or isinstance(error, OverflowError | ZeroDivisionError)


@once
def _row_loop() -> tuple[Code, Callable[..., None]]:
    """The compiled loop of `Workspace.rows`, and its code, which must be kept.

    For each row it copies the values into memory, runs `prepare` unless that is 0, and runs the routine f.
    """
    writer = Writer()
    arrays = ("times", "y", "values", "out")
    strided = ", ".join(f"ptr %{name}, i64 %{name}.step" for name in arrays)
    writer.write(
        f"define void @rows(i64 %count, ptr %prepare, ptr %f, ptr %v, ptr %fixed, ptr %ctx, {strided}) {{"
    )
    writer.write("start:", "br label %row", "row:", "%i = phi i64 [0, %start], [%next, %run]")
    time, y, values, out = (
        writer.place(f"%{a}", writer.value(f"mul i64 %i, %{a}.step"), "i8") for a in arrays
    )
    writer.copy("%v", values, "%values.step")
    writer.write("%ready = icmp eq ptr %prepare, null", "br i1 %ready, label %run, label %first", "first:")
    writer.write(
        "call void %prepare(double 0.0, ptr null, ptr %v, ptr %fixed, ptr %ctx)", "br label %run", "run:"
    )
    writer.write(f"call void %f(double {writer.load(time, 0)}, ptr {y}, ptr %v, ptr {out}, ptr %ctx)")
    writer.write("%next = add i64 %i, 1", "%more = icmp slt i64 %next, %count")
    writer.write("br i1 %more, label %row, label %end", "end:", "ret void", "}")
    code = Code(writer.text())
    return code, CFUNCTYPE(None, *[c_int64] * 14)(code.address("rows"))
