"""Refusing at once what could not fit in memory."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path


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
def _installed() -> float:
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 64 * 2**30
    try:
        return min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return size


def check_fits(numbers: float, what: str, advice: str) -> None:
    if 8 * numbers > (size := memory_size()):
        raise ValueError(
            f"{what} would take {_gigabytes(8 * numbers)} GB, and there are {_gigabytes(size)} GB "
            f"of memory. {advice}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f}" if size >= 1e10 else f"{size / 1e9:.2g}"
