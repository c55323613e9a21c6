"""Keeping the collector of cycles out of the way while a large model is built or the solver compiled."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_MANY_OBJECTS = 50_000
_is_paused = False


@contextmanager
def collector_paused() -> Iterator[None]:
    """Looking for cycles among a million new tuples that have none doubles the time to make them."""
    global _is_paused
    was_on = gc.isenabled()
    _is_paused |= was_on
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                # This puts them straight into the oldest generation, where two searches would have left them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
            _is_paused = False


def _resume_in_child() -> None:
    global _is_paused
    if _is_paused:
        gc.enable()
        _is_paused = False


if sys.platform != "win32":
    # The thread that would have ended the pause does not exist in a forked child.
    os.register_at_fork(after_in_child=_resume_in_child)
