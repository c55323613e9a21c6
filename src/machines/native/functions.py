"""Writing compiled functions with Numba.

Compiled code here is like C: it allocates nothing, and works on records and on pointers into arrays that
Python owns. That is what lets it run without the GIL, call a model by its address, and be cached on disk.

- `native`, `kernel` and `inlined` mark functions that only compiled code calls.
- `entry` makes a function that Python can call, or that compiled code can call by address with `call_entry`.
- `doubles`, `integers` and `record_at` read an address as a pointer or as a record.
- `call_routine` calls a routine of a model's `Program`.
"""

import inspect
import re
import sys
import threading
import zlib
from collections.abc import Callable, Sequence
from ctypes import CFUNCTYPE, Structure, c_double, c_int64, c_void_p
from pathlib import Path
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic

from machines.native.jit import once
from machines.native.numba_internals import NO_RUNTIME, NO_WRAPPERS, CFunction, cached_cfunc, ignore_literals
from machines.native.records import Address, Doubles, Integers, RecordT
from wiring import collector_paused, hold_during_fork

_FunctionT = TypeVar("_FunctionT", bound=Callable[..., object])
_ResultT = TypeVar("_ResultT", int, float)
# What an intrinsic gives Numba: its signature, and the function that writes its instructions.
_Typed: TypeAlias = tuple[object, Callable[..., object]]

# Dividing by zero gives infinity, as in NumPy, and a·b + c may be one instruction.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}, **NO_RUNTIME}
_NUMBA_TYPES: dict[type, types.Type] = {
    int: types.int64,
    float: types.float64,
    Doubles: types.CPointer(types.float64),
    Integers: types.CPointer(types.int64),
}
# Python passes anything else by its address.
_C_TYPES: dict[type, type] = {int: c_int64, float: c_double}
_IMPORT = re.compile(rb"^from ([\w.]+) import \(?\s*(\w+)", re.MULTILINE)
_lock = hold_during_fork(threading.Lock())


def native(function: _FunctionT, **options: bool) -> _FunctionT:
    """Mark a function that only compiled code calls."""
    dispatcher = numba.njit(**NO_WRAPPERS, **_OPTIONS, **options)(function)
    ignore_literals(dispatcher)
    return cast(_FunctionT, dispatcher)


def kernel(function: _FunctionT) -> _FunctionT:
    """Like `native`, for a function that is called so often that LLVM should inline it in each caller."""
    return native(function, forceinline=True)


def inlined(function: _FunctionT) -> _FunctionT:
    """Like `native`, but inlined by Numba. That compiles sooner if there is one caller and little nesting."""
    return cast(_FunctionT, numba.njit(inline="always", **_OPTIONS)(function))


def _numba_type(annotation: type) -> types.Type:
    if issubclass(annotation, Structure):
        return numba.from_dtype(np.dtype(annotation))
    return _NUMBA_TYPES[annotation]


def _reader(annotation: type) -> Callable[[Address], object]:
    """A function for compiled code that reads an address as a pointer or a record."""
    kind = _numba_type(annotation)

    def typed(context: object, address: object) -> _Typed:
        return kind(types.int64), lambda c, builder, _, args: builder.inttoptr(
            args[0], c.get_value_type(kind)
        )

    return cast(Callable[[Address], object], intrinsic(typed))


doubles = cast(Callable[[Address], Doubles], _reader(Doubles))
integers = cast(Callable[[Address], Integers], _reader(Integers))


def record_at(cls: type[RecordT]) -> Callable[[Address], RecordT]:
    """A function for compiled code that reads an address as this kind of record."""
    return cast(Callable[[Address], RecordT], _reader(cls))


@kernel
def doubles_from(address: Address, first: int) -> Doubles:
    """The floats at an address from the one with the index `first` on, like `array[first:]`."""
    return doubles(address + 8 * first)


@kernel
def integers_from(address: Address, first: int) -> Integers:
    """The integers at an address from the one with the index `first` on, like `array[first:]`."""
    return integers(address + 8 * first)


def _caller(result: types.Type, llvm_result: ir.Type) -> object:
    """A function for compiled code that calls an address with any arguments, and has this result."""

    def write(context: object, builder: ir.IRBuilder, signature: object, args: Sequence[ir.Value]) -> object:
        function, packed = args
        arguments = [builder.extract_value(packed, k) for k in range(len(packed.type))]
        kind = ir.FunctionType(llvm_result, [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(function, kind.as_pointer()), arguments)

    def write_void(*given: ir.Value) -> None:
        write(*given)

    def typed(context: object, function: object, *arguments: object) -> _Typed:
        signature = result(types.int64, types.StarArgTuple.from_types(arguments))
        return signature, write_void if result is types.void else write

    return intrinsic(typed)


# call_routine(address, t, states, memory, results, context) runs a routine of a `Program`.
call_routine = cast(Callable[..., None], _caller(types.void, ir.VoidType()))
# call_entry(address, *arguments) runs an `Entry` that returns a float.
call_entry = cast(Callable[..., float], _caller(types.float64, ir.DoubleType()))


class Entry(NamedTuple, Generic[_ResultT]):
    """A compiled function that can be called from outside.

    Attributes:
        address: Where its machine code lies, for `call_entry`.
        call: Runs it from Python, without the GIL. Records and arrays are given by their addresses.
        owner: Keeps the machine code alive.
    """

    address: Address
    call: Callable[..., _ResultT]
    owner: CFunction


def entry(function: Callable[..., _ResultT], *, notice: str = "") -> Callable[[], Entry[_ResultT]]:
    """A function that gives the `Entry`, which is compiled on first use or loaded from Numba's cache.

    The arguments must be annotated as `int`, `float`, `Address`, `Doubles`, `Integers` or a record, and the
    result as `int` or `float`. The `notice` is printed if the user has to wait for the compiler.
    """

    @once
    def load() -> Entry[_ResultT]:
        # Numba looks only at the entry's own file, so the name carries a digest of all that it calls.
        function.__qualname__ = f"{function.__name__}_{_digest(function.__module__):08x}"
        hints: dict[str, type] = inspect.get_annotations(function, eval_str=True)
        kinds: list[type] = [hints.pop("return"), *hints.values()]
        signature = _numba_type(kinds[0])(*map(_numba_type, kinds[1:]))
        with _lock, collector_paused(), event.install_listener("numba:run_pass", _Notice(notice)):
            owner = cached_cfunc(function, signature, _OPTIONS)
        c_types = [_C_TYPES.get(kind, c_void_p) for kind in kinds]
        return Entry(owner.address, CFUNCTYPE(*c_types)(owner.address), owner)

    return load


def _digest(module: str) -> int:
    """A checksum of a module's source, and of all in its package that it imports, however indirectly."""
    package = module.partition(".")[0]
    waiting = [module]
    sources: dict[str, bytes] = {}
    while waiting:
        name = waiting.pop()
        if name not in sources and name in sys.modules and name.partition(".")[0] == package:
            sources[name] = Path(inspect.getfile(sys.modules[name])).read_bytes()
            for origin, first in _IMPORT.findall(sources[name]):
                waiting += [origin.decode(), f"{origin.decode()}.{first.decode()}"]
    return zlib.crc32(b"".join(sources.values()))


class _Notice(event.Listener):  # type: ignore[misc]
    """Prints a text once, when Numba begins to compile."""

    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: object) -> None:
        if self._text and sys.stderr:
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: object) -> None:
        pass
