"""What the solver's loop needs from Numba: pointers, calls through them, and a cache that may fail."""

import inspect
import re
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from ctypes import CFUNCTYPE, c_double, c_int64, c_void_p
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from machines.native.jit import once
from wiring import collector_paused

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
# "p" passes one of Python's own integers as a pointer, which ctypes converts faster than an integer.
_WORDS = {"i": (types.int64, c_int64), "p": (types.int64, c_void_p), "d": (types.float64, c_double)}
_IMPORT = re.compile(rb"^from ([\w.]+) import \(?\s*(\w+)", re.MULTILINE)
_lock = threading.Lock()


def native(function: _F, **options: bool) -> _F:
    """A function that only compiled code calls."""
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    # Numba would compile it again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return cast(_F, dispatcher)


def kernel(function: _F) -> _F:
    """The same, for one so often called that LLVM is to write it out in each caller."""
    return native(function, forceinline=True)


def inlined(function: _F) -> _F:
    """The same, written out by Numba, which saves compiling a level of calls. Nested deep, it costs more."""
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


def _call_with(context: Any, function: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        words = _as_words(builder, cgutils.unpack_tuple(builder, args[1]))
        kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)

    return types.void(function, arguments), generate


# Calls the function at an address with a tuple of arguments, and drops any result.
call_with: Callable[..., None] = intrinsic(_call_with)


def _address_of(context: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda c, builder, _, args: _as_words(builder, args)[0]


address_of: Callable[[Any], int] = intrinsic(_address_of)


def _as_words(builder: Any, args: Any) -> list[Any]:
    return [builder.ptrtoint(a, ir.IntType(64)) if isinstance(a.type, ir.PointerType) else a for a in args]


def _call_entry(context: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = _as_words(builder, args[1:])
        kind = ir.FunctionType(ir.DoubleType(), [word.type for word in words])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)

    return types.float64(function, first, second, third), generate


# Calls the `Entry` at an address, which takes three arguments and returns a float. Records go by address.
call_entry: Callable[..., float] = intrinsic(_call_entry)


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
        function.__qualname__ = f"{function.__name__}_{_digest(function.__module__):08x}"
        with _lock, collector_paused(), event.install_listener("numba:run_pass", _Notice(notice)):
            owner = _cached(function, result(*args))
        return Entry(owner.address, CFUNCTYPE(*c_types)(owner.address), owner)

    return load


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Numba loads its whole compiler before it looks in a cache, a third of a short script's time."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        if (found := self._load_overload(signature, context)) is None:
            raise LookupError
        return found


def _cached(function: Callable[..., Any], signature: Any) -> Any:
    with suppress(Exception):  # It is not cached yet, or this Numba does things differently.
        loaded: Any = CFunc(function, (signature.args, signature.return_type), {}, _OPTIONS)
        loaded._cache = _QuickCache(function)
        loaded.compile()
        return loaded
    with suppress(Exception):
        return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
    with suppress(Exception):  # A damaged cache is emptied, and so written again.
        FunctionCache(function).flush()
        return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
    return numba.cfunc(signature, **_OPTIONS)(function)  # It has no place, or cannot be written.


def _digest(module: str) -> int:
    """Of a module's source, and of all in its package that it imports, however indirectly."""
    package, waiting, sources = module.partition(".")[0], [module], dict[str, bytes]()
    while waiting:
        name = waiting.pop()
        if name not in sources and name in sys.modules and name.partition(".")[0] == package:
            sources[name] = Path(inspect.getfile(sys.modules[name])).read_bytes()
            for origin, first in _IMPORT.findall(sources[name]):
                waiting += [origin.decode(), f"{origin.decode()}.{first.decode()}"]
    return zlib.crc32(b"".join(sources.values()))


class _Notice(event.Listener):  # type: ignore[misc]
    def __init__(self, text: str) -> None:
        self._text = text

    def on_start(self, _: Any) -> None:
        if self._text and sys.stderr:
            print(self._text, file=sys.stderr, flush=True)
        self._text = ""

    def on_end(self, _: Any) -> None:
        pass
