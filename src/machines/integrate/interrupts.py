"""Ctrl-C reaches only the main thread. Runs on other threads learn of it from an event."""

import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import TypeVar

_T = TypeVar("_T")
_stopped: ContextVar[threading.Event | None] = ContextVar("stopped", default=None)


def until(stopped: threading.Event, work: Callable[..., _T], *args: object) -> _T:
    """Call `work` with these arguments. Once the event is set, any run in it raises `KeyboardInterrupt`."""

    def watched() -> _T:
        _stopped.set(stopped)
        check_interrupt()
        return work(*args)

    return copy_context().run(watched)


def check_interrupt() -> None:
    """Raise `KeyboardInterrupt` if this is within `until`, and its event is set."""
    stopped = _stopped.get()
    if stopped and stopped.is_set():
        raise KeyboardInterrupt
