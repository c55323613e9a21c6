"""Locks and cached attributes that a forked process can inherit safely.

A child process has only the thread that forked it. A lock that another thread held at that instant would
stay locked in the child for ever, and `multiprocessing` forks by default on Linux. So every lock here is
one of two kinds:

- A `ForkSafeLock` is replaced by a free one in the child. It suits work that the child can begin again.
- A lock given to `hold_during_fork` guards the state of a native library, which must not be copied half
  changed. A fork waits until no other thread holds it.

A fork also waits for the imports that wiredyn makes on first use, because Python locks each module while
it is being imported.
"""

import functools
import os
import sys
import threading
import time
import traceback
from types import FrameType
from typing import TYPE_CHECKING, Protocol, TypeVar
from weakref import WeakSet

# The first compilation of the solver can take a minute. After this many seconds a fork goes ahead anyway.
_LONGEST_WAIT = 120.0
_SECONDS_BETWEEN_TRIES = 0.001
_OUR_PACKAGES = ("wiredyn", "library", "machines", "wiring")

if TYPE_CHECKING:
    cached_property = functools.cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """Python's own, without the lock that it has in 3.11.

        Threads that ask at once may each compute the value, but all of them get the first that was stored.
        """

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class Lock(Protocol):
    """What `hold_during_fork` needs of a lock."""

    def acquire(self, blocking: bool = ...) -> bool: ...

    def release(self) -> None: ...


_L = TypeVar("_L", bound=Lock)


class ForkSafeLock:
    """A reentrant lock for a `with` statement. In a forked child it is free, unless the child holds it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _renewed_locks.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def free_if_abandoned(self) -> None:
        """In a new child, replace the lock if it is held by a thread that was left behind."""
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock = threading.RLock()


_renewed_locks: WeakSet[ForkSafeLock] = WeakSet()
_awaited_locks: list[Lock] = []
# The locks that each thread has taken for the fork that it is making.
_taken_by_thread: dict[int, list[Lock]] = {}


def hold_during_fork(lock: _L) -> _L:
    """Make every fork wait until no other thread holds this lock. No user's code may run under it."""
    _awaited_locks.append(lock)
    return lock


def _is_importing_for_us(innermost: FrameType) -> bool:
    """Whether a thread is importing one of our modules, or a library that our code asked for."""
    is_inside_import = False
    for frame, _ in traceback.walk_stack(innermost):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _OUR_PACKAGES and (is_inside_import or frame.f_code.co_name == "<module>"):
            return True
        is_inside_import |= frame.f_code.co_filename.startswith("<frozen importlib")
    return False


def _take_all_or_none() -> bool:
    """Take every awaited lock, if all are free and no import is under way.

    Never waiting for one lock while holding another means that their order does not matter.
    """
    me = threading.get_ident()
    wanted = list(_awaited_locks)
    _taken_by_thread[me] = [lock for lock in wanted if lock.acquire(blocking=False)]
    others = (frame for thread, frame in sys._current_frames().items() if thread != me)
    if len(_taken_by_thread[me]) == len(wanted) and not any(map(_is_importing_for_us, others)):
        return True
    _release_taken()
    return False


def _release_taken() -> None:
    for lock in _taken_by_thread.pop(threading.get_ident(), ()):
        lock.release()


def _before_fork() -> None:
    deadline = time.monotonic() + _LONGEST_WAIT
    while not _take_all_or_none() and time.monotonic() < deadline:
        time.sleep(_SECONDS_BETWEEN_TRIES)


def _in_child() -> None:
    _release_taken()
    for lock in _renewed_locks:
        lock.free_if_abandoned()


if sys.platform != "win32":
    # These take locks of their own before a fork, which a thread that we wait for may need. Handlers run in
    # the reverse order of their registration, so importing them first makes ours run before theirs.
    import concurrent.futures.thread  # noqa: F401
    import logging  # noqa: F401

    os.register_at_fork(before=_before_fork, after_in_parent=_release_taken, after_in_child=_in_child)
