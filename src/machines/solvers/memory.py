"""Refusing at once what could not fit in memory."""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

# What is assumed if the system will not say.
_UNKNOWN_MEMORY = 16 * 2**30
# Where Linux keeps a container's limit, in the second and the first version of control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_fits(numbers: float, what: str, advice: str) -> None:
    """Raise `ValueError` if so many floats would not fit. `what` names them, and `advice` says what to do."""
    if 8 * numbers > (size := memory_size()):
        raise ValueError(
            f"{what} would take {_gigabytes(8 * numbers)} GB, and there are {_gigabytes(size)} GB "
            f"of memory. {advice}"
        )


def memory_size() -> float:
    """The bytes that this process can hope to have."""
    if sys.platform == "win32":
        return _installed()
    import resource

    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    if cap == resource.RLIM_INFINITY:
        return _installed()
    with suppress(OSError):  # Under `ulimit -v`, the libraries have taken their share already.
        cap -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return min(_installed(), max(cap, 0))


@cache
def _installed() -> int:
    """The computer's physical memory, or its container's limit if that is less."""
    size = physical_memory() or _UNKNOWN_MEMORY
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # There is no such file, or it says "max".
            size = min(size, int(Path(path).read_text()))
    return size


def physical_memory() -> int:
    """The bytes of physical memory, or 0 if the system will not say."""
    if sys.platform == "win32":
        # Windows's MEMORYSTATUSEX is eight 64-bit words. The first starts with its length, and the second is
        # ullTotalPhys.
        status = (ctypes.c_uint64 * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    if sys.platform == "darwin":
        size = ctypes.c_uint64()
        length = ctypes.c_size_t(ctypes.sizeof(size))
        ask = ctypes.CDLL(None).sysctlbyname
        ask(b"hw.memsize", ctypes.byref(size), ctypes.byref(length), None, ctypes.c_size_t(0))
        return size.value
    try:
        return max(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0)
    except (AttributeError, ValueError, OSError):
        return 0


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f}" if size >= 1e10 else f"{size / 1e9:.2g}"
