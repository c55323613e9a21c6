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
    """Not an `Exception`, which the loop itself might catch."""


class LineBudget:
    """Within `with`, raises `BudgetExceeded` after `most` lines of the user's code. `lines` counts them."""

    def __init__(self, most: float) -> None:
        self.most, self.lines = most, 0

    def __enter__(self) -> None:
        self.lines, self._previous = 0, sys.gettrace()
        sys.settrace(self._count)

    def __exit__(self, *_: object) -> None:
        sys.settrace(self._previous)

    def _count(self, frame: FrameType, event: str, _: Any) -> Any:
        if event == "call" and frame.f_code.co_filename.startswith(PACKAGES):
            return None
        self.lines += 1
        if self.lines > self.most:
            raise BudgetExceeded
        return self._count
