"""From LLVM text to machine code for this processor."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from types import ModuleType
from typing import TypeVar

from wiring import ForkSafeLock, hold_during_fork

_T = TypeVar("_T")
_lock = hold_during_fork(threading.Lock())


def once(make: Callable[[], _T]) -> Callable[[], _T]:
    """Make something on first use, and only once, even if several threads ask at the same time.

    Under `functools.cache` two threads could each make one. If it owns machine code, the code of one would
    then be freed while it was in use.
    """
    lock = ForkSafeLock()
    made: list[_T] = []

    @wraps(make)
    def get() -> _T:
        if not made:
            with lock:
                if not made:
                    made.append(make())
        return made[0]

    return get


def llvmlite_lock() -> "threading.Lock | None":
    """llvmlite's private lock around LLVM, or None if this version keeps it elsewhere.

    Without it, all still works but a fork at the very moment when another thread is freeing code.
    """
    from llvmlite.binding import ffi

    return getattr(getattr(ffi.lib, "_lock", None), "_lock", None)


@once
def _llvm() -> ModuleType:
    """llvmlite's binding, made ready on first use."""
    import llvmlite.binding as llvm

    # llvmlite also takes its own lock when it frees code, which can happen in any thread.
    if lock := llvmlite_lock():
        hold_during_fork(lock)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    binding: ModuleType = llvm
    return binding


@cache
def _features() -> str:
    """The processor's features, in LLVM's form, such as "+avx,+avx2,-avx512f"."""
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def vector_width() -> int:
    """How many doubles the processor's widest registers hold."""
    features = _features().split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@once
def _vector_library() -> ctypes.CDLL | None:
    """glibc's functions of whole vectors, which are several times as fast as one lane at a time."""
    try:
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    except OSError:
        return None


@cache
def vector_function(function: str, lanes: int) -> str | None:
    """The name of `exp` or `log` on this many lanes, in the x86 vector ABI, if this computer has it."""
    letter, feature = {4: ("d", "+avx2"), 8: ("e", "+avx512dq")}.get(lanes, ("", "none"))
    name = f"_ZGV{letter}N{lanes}v_{function}"
    is_offered = function in ("exp", "log") and feature in _features().split(",")
    return name if is_offered and getattr(_vector_library(), name, None) else None


class Code:
    """A compiled module. Its addresses are good for as long as it lives."""

    def __init__(self, text: str, level: int = 2) -> None:
        """`level` is how hard LLVM optimises, from 0 to 3."""
        with _lock:
            llvm = _llvm()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(llvm.get_host_cpu_name(), _features(), opt=level, jit=True)
            module = llvm.parse_assembly(text)
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _lock:
            return int(self._engine.get_function_address(name))


# Whoever keeps an address must keep its `Code` too, since this cache may drop it.
compiled = lru_cache(maxsize=256)(Code)
