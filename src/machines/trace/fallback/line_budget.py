"""Giving up on a call that does not return, as a `while` loop may not at a made-up point."""

import dis
import sys
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

# Where code lies that is not the user's: here, among the installed packages, and in Python's own library.
PACKAGES = (
    str(Path(__file__).parents[2]),
    str(Path(np.__file__).parents[1]),
    str(Path(dis.__file__).parent),
)


class BudgetExceeded(BaseException):
    """A call has run too long. This is not an `Exception`, because the function itself might catch that."""


class LineBudget:
    """Within `with`, raises `BudgetExceeded` after `most` lines of the user's code. `lines` counts them."""

    def __init__(self, most: float) -> None:
        self.most = most
        self.lines = 0

    def __enter__(self) -> None:
        self.lines = 0
        self._previous = sys.gettrace()
        sys.settrace(self._count)

    def __exit__(self, *_: object) -> None:
        sys.settrace(self._previous)

    def _count(self, frame: FrameType, event: str, _: object) -> Any:
        """The hook for `sys.settrace`, which returns itself to go on being called in a frame."""
        if event == "call" and frame.f_code.co_filename.startswith(PACKAGES):
            return None
        self.lines += 1
        if self.lines > self.most:
            raise BudgetExceeded
        return self._count
