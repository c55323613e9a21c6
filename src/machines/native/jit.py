"""From LLVM text to machine code for this processor."""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, wraps
from typing import Any, TypeVar

from wiring import ForkSafeLock, hold_during_fork

_T = TypeVar("_T")
_lock = hold_during_fork(threading.Lock())


def once(make: Callable[[], _T]) -> Callable[[], _T]:
    """For what owns machine code. Under `functools.cache` two threads each make one, and one is freed."""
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


@once
def _llvm() -> Any:
    import llvmlite.binding as llvm

    # llvmlite also takes its own lock when it frees code, which can happen in any thread.
    with suppress(AttributeError):
        hold_during_fork(llvm.ffi.lib._lock._lock)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def vector_width() -> int:
    """How many doubles the processor's widest registers hold."""
    features = _features().split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@once
def _vector_library() -> Any:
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
