"""Whether a user's function takes the arguments that it will be given."""

import inspect
from collections.abc import Callable
from typing import Any


class BadFunction(ValueError):
    """A function has the wrong arguments, or returns the wrong things."""


class ChangingAnswer(BadFunction):
    """What must be the same on every path through a function is not, so calling it in Python is no cure."""


def check_signature(function: Callable[..., Any], title: str, arguments: str) -> None:
    """`arguments` has a letter for each argument."""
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
