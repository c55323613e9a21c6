"""Sharing a long loop among the cores. A loop lasts microseconds, so Python must stay out of it.

The caller posts a part of the loop in each helper's mailbox, does the first part, and then takes back any
that has not been begun. So it never waits for a helper that is asleep, busy or lost in a fork.
"""

import ctypes
import os
import sys
import threading
from ctypes import CFUNCTYPE, PYFUNCTYPE, c_int64, c_void_p
from typing import Any

from machines.compile.instructions import SIGNATURE, Writer
from machines.native.jit import Code, once

# A kernel is a routine with two more arguments, the turns at which it begins and ends.
KERNEL = f"{SIGNATURE}, i64 %first, i64 %end"
# With fewer operations than this, handing out the parts takes as long as doing them.
WORTH_SHARING = 150_000
# Such loops soon wait for memory rather than for cores.
_MOST_THREADS = 4
# A thread that waits looks so often, and then offers its core, which the other thread may be sharing. After
# so many rounds of that, about a millisecond, a helper sleeps.
_LOOKS, _PATIENCE = 4000, 500
_EMPTY, _POSTED, _BEGUN = range(3)
# A mailbox fills a line of the cache: its state, then these. The first says whether all are in use.
_ASLEEP, _LOCK, _JOB, _WORDS = 1, 2, 3, 16
_ARGUMENTS = ["ptr %kernel", *KERNEL.split(", ")]


def cores() -> int:
    """How many threads may work at once. `NUMBA_NUM_THREADS` limits them, as it does Numba's own."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return min(usable, max(1, int(limit))) if limit.isdigit() else usable


def sharer() -> int:
    """The address of `share(kernel, *its arguments)`, or 0. Runs on other threads already fill the cores."""
    if threading.current_thread() is not threading.main_thread() or cores() < 2:
        return 0
    return _helpers()[1]


@once
def _helpers() -> tuple[Code, int]:
    threads, writer = min(cores(), _MOST_THREADS), Writer()
    writer.write(f"@mail = internal global [{threads * _WORDS} x i64] zeroinitializer, align 128")
    _write_share(writer, threads)
    _write_help(writer)
    code = Code(writer.text())
    help_ = CFUNCTYPE(None, c_int64, c_void_p)(code.address("help"))
    # Python's own locks work on every system, and need no GIL.
    new_lock = PYFUNCTYPE(c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
    for k in range(1, threads):
        threading.Thread(target=help_, args=(k, new_lock()), name="wiredyn loops", daemon=True).start()
    return code, code.address("share")


def _write_share(writer: Writer, threads: int) -> None:
    def run(first: str, end: str) -> None:
        writer.write(f"call void %kernel({SIGNATURE}, i64 {first}, i64 {end})")

    writer.write(f"define void @share({', '.join(_ARGUMENTS)}) {{")
    with writer.when(_changed(writer, "@mail", _EMPTY, _BEGUN)):
        cuts = [
            writer.value(f"sdiv i64 {writer.value(f'mul i64 %end, {k}')}, {threads}") for k in range(threads)
        ]
        parts = [
            (writer.place("@mail", k * _WORDS, "i64"), *[*cuts, "%end"][k : k + 2]) for k in range(1, threads)
        ]
        for box, first, end in parts:
            for k, argument in enumerate([*_ARGUMENTS[:-2], f"i64 {first}", f"i64 {end}"], _JOB):
                writer.write(f"store {argument}, ptr {writer.place(box, k, 'i64')}")
            _set(writer, box, _POSTED)
            with writer.when(_changed(writer, writer.place(box, _ASLEEP, "i64"), 1, 0)):
                writer.write(
                    f"call void {_python('PyThread_release_lock')}(ptr {writer.load(box, _LOCK, 'ptr')})"
                )
        run("0", cuts[1])
        for k, (box, first, end) in enumerate(parts):
            with writer.when(_changed(writer, box, _POSTED, _EMPTY)):
                run(first, end)
            writer.write(f"br label %wait{k}", f"wait{k}:")
            with writer.loop("0", str(_LOOKS)), writer.when(_is(writer, box, _EMPTY)):
                writer.write(f"br label %done{k}")
            writer.write(_give_way(), f"br label %wait{k}", f"done{k}:")
        _set(writer, "@mail", _EMPTY)
        writer.write("ret void")
    run("%first", "%end")
    writer.write("ret void", "}")


def _write_help(writer: Writer) -> None:
    sleep = f"call i32 {_python('PyThread_acquire_lock')}(ptr %lock, i32 1)"
    writer.write("define void @help(i64 %k, ptr %lock) {")
    box = writer.place("@mail", writer.value(f"mul i64 %k, {_WORDS}"), "i64")
    writer.write(f"store ptr %lock, ptr {writer.place(box, _LOCK, 'i64')}", sleep, "br label %look", "look:")
    with writer.loop("0", str(_PATIENCE)):
        with (
            writer.loop("0", str(_LOOKS)),
            writer.when(_is(writer, box, _POSTED)),
            writer.when(_changed(writer, box, _POSTED, _BEGUN)),
        ):
            kinds = [argument.split()[0] for argument in _ARGUMENTS]
            kernel, *arguments = (writer.load(box, k, kind) for k, kind in enumerate(kinds, _JOB))
            typed = ", ".join(map(" ".join, zip(kinds[1:], arguments, strict=True)))
            writer.write(f"call void {kernel}({typed})")
            _set(writer, box, _EMPTY)
            writer.write("br label %look")
        writer.write(_give_way())
    _set(writer, writer.place(box, _ASLEEP, "i64"), 1)
    writer.write(sleep, "br label %look", "}")


def _is(writer: Writer, word: str, value: int) -> str:
    return writer.value(
        f"icmp eq i64 {writer.value(f'load atomic i64, ptr {word} acquire, align 8')}, {value}"
    )


def _set(writer: Writer, word: str, value: int) -> None:
    writer.write(f"store atomic i64 {value}, ptr {word} release, align 8")


def _changed(writer: Writer, word: str, old: int, new: int) -> str:
    """Whether this thread is the one that changed the word from old to new."""
    outcome = writer.value(f"cmpxchg ptr {word}, i64 {old}, i64 {new} acq_rel acquire")
    return writer.value(f"extractvalue {{i64, i1}} {outcome}, 1")


def _give_way() -> str:
    if sys.platform == "win32":
        return f"call i32 {_pointer(ctypes.windll.kernel32.SwitchToThread)}()"
    return f"call i32 {_pointer(ctypes.CDLL(None).sched_yield)}()"


def _python(name: str) -> str:
    return _pointer(getattr(ctypes.pythonapi, name))


def _pointer(function: Any) -> str:
    return f"inttoptr (i64 {ctypes.cast(function, c_void_p).value} to ptr)"
