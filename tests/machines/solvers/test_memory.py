"""The memory guard asks each system in that system's way."""

import ctypes
import sys
from types import SimpleNamespace

import pytest

from machines.solvers import memory

GIB = 2**30


class MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX, as Microsoft documents it."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def test_this_computer_says_how_much_it_has():
    assert GIB / 4 < memory.memory_size() <= memory.physical_memory() < 2**16 * GIB


def test_windows_is_asked_for_its_memory_status(monkeypatch):
    def fill(buffer):
        status = MemoryStatus.from_buffer(buffer)
        if status.dwLength == ctypes.sizeof(status):
            status.dwMemoryLoad, status.ullTotalPhys = 40, 8 * GIB

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "windll", windows, raising=False)
        patch.setattr(sys, "platform", "win32")
        size = memory.physical_memory()
    assert size == 8 * GIB


def test_macos_is_asked_for_hw_memsize(monkeypatch):
    out = ctypes.POINTER(ctypes.c_uint64)

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, out, out, ctypes.c_void_p, ctypes.c_size_t)
    def sysctlbyname(name, value, length, new_value, new_length):
        value[0] = 24 * GIB if (name, length[0], new_value) == (b"hw.memsize", 8, None) else 0
        return 0

    with monkeypatch.context() as patch:
        patch.setattr(ctypes, "CDLL", lambda name: SimpleNamespace(sysctlbyname=sysctlbyname))
        patch.setattr(sys, "platform", "darwin")
        size = memory.physical_memory()
    assert size == 24 * GIB


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"the table would take 8,000,000 GB, .* of memory\. Ask for less\."):
        memory.check_fits(1e15, "the table", "Ask for less.")
