"""A progress bar that appears only if the work takes a while, and only where someone can watch it."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_SECONDS_BEFORE_SHOWING = 2


def progress(total: int, unit: str) -> tqdm:
    """A bar that counts to `total`. Use it in a `with` block, and call its `update` as work is done."""
    from tqdm import tqdm

    # Giving `disable` at all would override the environment variable TQDM_DISABLE.
    hidden = {} if _is_watched() else {"disable": True}
    return tqdm(total=total, unit=unit, delay=_SECONDS_BEFORE_SHOWING, leave=False, **hidden)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, rather than a file or a pipe."""
    stream = sys.stderr
    is_notebook = any(kind.__module__.startswith("ipykernel.") for kind in type(stream).__mro__)
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())
