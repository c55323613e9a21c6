"""What the solver's loop needs from Numba: pointers, calls through them, and a cache that may fail."""

import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from ctypes import CFUNCTYPE, c_double, c_int64
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from machines.compile.jit import once

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_WORDS = {"i": (types.int64, c_int64), "d": (types.float64, c_double)}
_SOURCES = (
    "compile/lookup.py",
    "compile/native.py",
    "compile/view.py",
    "expression/tables.py",
    "solvers/**/*.py",
    "integrate/ensemble/driver.py",
)
_lock = threading.Lock()


def native(function: _F) -> _F:
    """A function that only compiled code calls."""
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    # Numba would compile it again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return cast(_F, dispatcher)


def inlined(function: _F) -> _F:
    """The same, for one with a single caller. Each level of calls compiles all that lies below it again."""
    return cast(_F, numba.njit(inline="always", **_OPTIONS)(function))


def _pointer_to(kind: Any) -> Callable[[int], Any]:
    def typed(context: Any, address: Any) -> Any:
        return kind(types.int64), lambda c, builder, _, args: builder.inttoptr(
            args[0], c.get_value_type(kind)
        )

    return cast(Callable[[int], Any], intrinsic(typed))


doubles = _pointer_to(types.CPointer(types.float64))
integers = _pointer_to(types.CPointer(types.int64))


def record_at(spec: Any) -> Callable[[int], Any]:
    """A function that reads an address as this ctypes spec."""
    return _pointer_to(numba.from_dtype(np.dtype(spec)))


def _call(context: Any, routine: Any, t: Any, y: Any, memory: Any, out: Any, ctx: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(routine, t, y, memory, out, ctx), generate


call_routine: Callable[..., None] = intrinsic(_call)


def _weigher(lanes: int) -> Callable[..., None]:
    def typed(context: Any, out: Any, base: Any, scale: Any, rows: Any, step: Any, w: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            (out, base, scale, rows, step, w, at), kind = args, ir.VectorType(ir.DoubleType(), lanes)

            def place(pointer: Any) -> Any:
                return builder.bitcast(builder.gep(pointer, [at]), kind.as_pointer())

            def times(number: Any, vector: Any) -> Any:
                first = builder.insert_element(kind(None), number, ir.IntType(32)(0))
                each = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))
                return builder.fmul(each, vector, flags=["contract"])

            total = None
            for j in range(w.type.count):
                term = times(builder.extract_value(w, j), builder.load(place(rows), align=8))
                total = builder.fadd(total, term, flags=["contract"]) if j else term
                rows = builder.gep(rows, [step])
            total = builder.fadd(builder.load(place(base), align=8), times(scale, total), flags=["contract"])
            builder.store(total, place(out), align=8)

        return types.void(out, base, types.float64, rows, types.int64, w, types.int64), generate

    return cast(Callable[..., None], intrinsic(typed))


_weigh_one, _weigh_four = _weigher(1), _weigher(4)


@native
def weigh(out: Any, base: Any, scale: float, rows: Any, step: int, weights: Any, n: int) -> None:
    """out[i] = base[i] + scale · Σ weights[j]·rows[j·step + i] for i < n, where out overlaps nothing else.

    Rows are mostly short, and a loop that LLVM vectorises would spend its time checking for overlaps.
    """
    if n < 4:
        for i in range(n):
            _weigh_one(out, base, scale, rows, step, weights, i)
    else:
        for i in range(0, n, 4):
            _weigh_four(out, base, scale, rows, step, weights, i if i + 4 < n else n - 4)


class Entry(NamedTuple):
    """A compiled function. `call` runs it without the GIL."""

    address: int
    call: Callable[..., Any]
    owner: Any


def entry(function: Callable[..., Any], signature: str, notice: str = "") -> Callable[[], Entry]:
    """Compile on first use, or load from Numba's cache. The signature is the result, then arguments."""
    (result, *args), c_types = zip(*(_WORDS[letter] for letter in signature), strict=True)

    @once
    def load() -> Entry:
        # Numba looks only at the entry's own file, so the name carries a digest of all that it calls.
        function.__qualname__ = f"{function.__name__}_{_digest():08x}"
        with _lock, event.install_listener("numba:run_pass", _Notice(notice)):
            owner = _cached(function, result(*args))
        return Entry(owner.address, CFUNCTYPE(*c_types)(owner.address), owner)

    return load


def _cached(function: Callable[..., Any], signature: Any) -> Any:
    with suppress(Exception):
        return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
    with suppress(Exception):  # A damaged cache is emptied, and so written again.
        FunctionCache(function).flush()
        return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
    return numba.cfunc(signature, **_OPTIONS)(function)  # It has no place, or cannot be written.


@cache
def _digest() -> int:
    found = {pattern: sorted(Path(__file__).parents[1].glob(pattern)) for pattern in _SOURCES}
    if moved := [pattern for pattern, files in found.items() if not files]:
        raise FileNotFoundError(f"no source matches {moved}, so stale machine code could be loaded.")
    files = [file for files in found.values() for file in files]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


class _Notice(event.Listener):  # type: ignore[misc]
    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        if self._text and sys.stderr:
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: Any) -> None:
        pass
