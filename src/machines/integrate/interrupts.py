"""Ctrl-C reaches only the main thread. Runs on other threads learn of it from an event."""

import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

_T = TypeVar("_T")
_stopped: ContextVar[threading.Event | None] = ContextVar("stopped", default=None)


def until(stopped: threading.Event, work: Callable[..., _T], *args: Any) -> _T:
    """Do the work. Once the event is set, any run within it raises `KeyboardInterrupt`."""

    def watched() -> _T:
        _stopped.set(stopped)
        check_interrupt()
        return work(*args)

    return copy_context().run(watched)


def check_interrupt() -> None:
    stopped = _stopped.get()
    if stopped and stopped.is_set():
        raise KeyboardInterrupt
