"""Errors and warnings about what a user gave: above all, a function of the wrong form."""

import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class BadFunction(ValueError):
    """A user's function has the wrong arguments, or returns the wrong things."""


class ChangingAnswer(BadFunction):
    """A function returns different flows or outputs from one call to the next.

    Other failures of tracing fall back on calling the function in Python, which would not help here.
    """


def check_signature(function: Callable[..., object], title: str, arguments: str) -> None:
    """Refuse a function that cannot be called with these arguments.

    Args:
        function: The user's function.
        title: What a message calls it, such as "dynamics".
        arguments: One letter for each argument, such as "uxpt".
    """
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        misplaced = "h" in signature.parameters and arguments == "uxpt"
        hint = " Only the functions of a DelayMachine take h." if misplaced else ""
        raise BadFunction(
            f"{title} must take ({', '.join(arguments)}), but takes {signature}.{hint}"
        ) from None


def callers_level() -> int:
    """The `stacklevel` that makes a warning point at the first line outside this package."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next((level for level, file in enumerate(files, 1) if not file.startswith(_PACKAGE)), 1)
