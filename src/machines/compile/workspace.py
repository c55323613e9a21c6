"""A program with its numbers. Each run has its own, so threads can share a machine."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from ctypes import CFUNCTYPE, c_double, c_int64, c_void_p
from functools import lru_cache
from typing import Any

import numpy as np

from machines.compile.instructions import Writer
from machines.compile.program import Program
from machines.expression.tables import Array, Table
from machines.native.jit import Code, once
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

_routine = lru_cache(maxsize=1024)(CFUNCTYPE(None, c_double, c_void_p, c_void_p, c_void_p, c_void_p))
_Callback = CFUNCTYPE(None, c_int64)
# Compiled code cannot be interrupted, so it is given about this many operations at a time.
OPERATIONS_AT_A_TIME = 20_000_000


class Workspace:
    """`workspace("field", t, y)` runs a routine. Tables that the program knows by name come in `tables`."""

    def __init__(self, program: Program, values: Array, tables: Mapping[str, Table | View]) -> None:
        self.program, self.memory = program, program.blank.copy()
        self.memory[: program.parameters] = values
        self.context = (c_int64 * (TABLES + len(program.tables)))()
        self.memory_at, self.context_at = address(self.memory), ctypes.addressof(self.context)
        self._python = _Python(program, self.memory, self.context) if program.calls else None
        if len(program.indices):
            self.context[INDICES] = address(program.indices)
        if program.tables:
            from machines.compile.lookup import look_up, read_row

            given = [tables[table] if isinstance(table, str) else table for table in program.tables]
            self._views = [table if isinstance(table, View) else View.of(table) for table in given]
            self.context[LOOKUP] = look_up().address
            self.context[READ_ROW] = read_row().address if program.reads_rows else 0
            self.context[TABLES:] = [view.at for view in self._views]
        if "prepare" in program.addresses:
            self.run("prepare", 0.0, 0, self.memory_at + 8 * program.first_fixed)
            self.raise_any()

    def run(self, name: str, t: float, y_at: int, out_at: int) -> None:
        _routine(self.program.addresses[name])(t, y_at, self.memory_at, out_at, self.context_at)

    def __call__(self, name: str, t: float, y: Array, lenient: bool = False) -> Array:
        """If `lenient`, a Python function that fails on these numbers gives NaN, as compiled code would."""
        out = np.empty(self.program.sizes[name])
        if len(out):
            y = np.ascontiguousarray(y, dtype=float)
            self.run(name, t, address(y), address(out))
            self.raise_any(lenient)
        return out

    def rows(self, name: str, t: Any, y: Array, values: Array | None = None, lenient: bool = False) -> Array:
        """The routine on each row of `y`, at the time of that row, and with its row of `values` if given."""
        program, count = self.program, len(y)
        out = np.empty((count, program.sizes[name]))
        times, y = np.full(count, t, dtype=float), np.ascontiguousarray(y, dtype=float)
        values = np.empty((count, 0)) if values is None else np.ascontiguousarray(values, dtype=float)
        prepare = program.addresses.get("prepare", 0) if values.size else 0
        fixed, chunk = (
            self.memory_at + 8 * program.first_fixed,
            1 + OPERATIONS_AT_A_TIME // (program.cost + 10),
        )
        for start in range(0, count if out.size else 0, chunk):
            parts = [array[start : start + chunk] for array in (times, y, values, out)]
            _driver()[1](
                *(len(parts[0]), prepare, program.addresses[name], self.memory_at, fixed, self.context_at),
                *(word for part in parts for word in (address(part), part[0].nbytes)),
            )
            self.raise_any(lenient)
        return out

    def raise_any(self, lenient: bool = False) -> None:
        """Raise what a Python function raised while compiled code was calling it."""
        python = self._python
        if python and (self.context[UNANSWERED] or (python.error and not lenient)):
            error, python.error, self.context[UNANSWERED] = python.error, None, 0
            raise error or KeyboardInterrupt


class _Python:
    """Answers the calls of compiled code, through which an exception cannot travel."""

    def __init__(self, program: Program, memory: Array, context: Any) -> None:
        self._calls, self._memory, self._context = program.calls, memory, context
        self.error: BaseException | None = None
        self._entry = _Callback(self._answer)
        context[CALLBACK] = ctypes.cast(self._entry, c_void_p).value

    def _answer(self, place: int) -> None:
        if self._context[UNANSWERED] > 1:
            return
        (callback, slot), count = self._calls[place]
        results = self._memory[place + count :][: callback.results.size if slot is None else 1]
        try:
            results[:] = callback(slot, self._memory[place : place + count].copy())
        except BaseException as error:
            self.error, results[:] = error, np.nan
            if not _is_numerical(error):
                return
        self._context[UNANSWERED] -= 1


def _is_numerical(error: BaseException) -> bool:
    """Whether `math` raised it where NumPy gives NaN or infinity. A trial step may stray that far."""
    domain = isinstance(error, ValueError) and str(error).startswith(("math domain", "expected a "))
    return domain or isinstance(error, OverflowError | ZeroDivisionError)


@once
def _driver() -> tuple[Code, Callable[..., None]]:
    """The loop of `Workspace.rows`."""
    writer, arrays = Writer(), ("times", "y", "values", "out")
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
