"""Running a user's Python file, and finding the line of it that an error came from."""

import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_tb

# The file runs under this name and not "__main__", so that its own main block stays out of the way.
_MODULE_NAME = "__wiredyn_model__"


def run_script(path: Path) -> dict[str, object]:
    """All that the file defines."""
    if not path.is_file():
        raise ValueError(f"there is no file {path}.")
    # As when Python runs the file, it may import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    with exit_as_error(path):
        return runpy.run_path(str(path), run_name=_MODULE_NAME)


@contextmanager
def exit_as_error(path: Path) -> Iterator[None]:
    """A call of `sys.exit` in the user's file would otherwise end the command without a word."""
    try:
        yield
    except SystemExit:
        raise ValueError(f"{path} exited while it was being read.") from None


def describe_error(error: Exception) -> str:
    """The error's message, after the last line of a user's file that led to it, if there is one."""
    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == _MODULE_NAME
    ]
    kind = type(error).__name__
    if places:
        return f"{places[-1]}: {kind}: {error}"
    return str(error) or kind
