"""Setting numbers by names that may overlap."""

import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from machines.expression.tables import Array
from machines.model.names import Selection
from wiring import listing

_PACKAGE = str(Path(__file__).parents[1])


def assign(flat: Array, chosen: list[tuple[str, Selection, Any]], present: Array | None = None) -> None:
    """Write each name's value. Where two names reach one number, the narrower wins.

    A name that is left with nothing to set gets a warning. But if the narrower ones only repeat the `present`
    values, as in `{**machine.params, "k": 2}`, it wins over them.
    """
    ordered = sorted(chosen, key=lambda each: -each[1].index.size)
    for _, selection, value in ordered:
        selection.write(flat, value)
    if len(ordered) < 2 or ordered[0][1].index.size == ordered[-1][1].index.size:
        return
    narrowest = np.zeros(len(flat), dtype=int)
    for _, selection, _ in ordered:
        narrowest[selection.index] = selection.index.size
    for name, selection, value in reversed(ordered):
        index = selection.index
        if index.size == 1 or (narrowest[index] == index.size).any():
            continue
        written = flat[index]
        selection.write(flat, value)
        is_change = not np.array_equal(flat[index], written)
        if is_change and (present is None or not np.array_equal(written, present[index])):
            flat[index] = written
            warnings.warn(
                f"the value given for {name!r} is not used, because narrower names set all of "
                f"{listing(selection.paths, 4)}. Leave those out, or change them instead.",
                stacklevel=callers_level(),
            )


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package, from wherever in it a warning is given."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next((level for level, file in enumerate(files, 1) if not file.startswith(_PACKAGE)), 1)
