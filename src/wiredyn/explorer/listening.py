"""Hearing the warnings of a run, so that they go to the page and not to the terminal.

`warnings.catch_warnings` will not do, since it would take the warnings of a notebook's own thread too.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextmanager
def warnings_diverted() -> Iterator[None]:
    """While this lasts, `warnings_heard` works. All other warnings are shown as before."""
    show_as_before = warnings.showwarning

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if (heard := _heard.get()) is not None:
            heard.append(str(message))
        else:
            show_as_before(message, category, filename, lineno, file, line)

    warnings.showwarning = show
    try:
        yield
    finally:
        if warnings.showwarning is show:
            warnings.showwarning = show_as_before


@contextmanager
def warnings_heard(heard: list[str]) -> Iterator[None]:
    """Add to this list the warnings that the present thread gives."""
    token = _heard.set(heard)
    try:
        yield
    finally:
        _heard.reset(token)
