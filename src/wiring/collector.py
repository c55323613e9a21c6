"""Keeping the collector of cycles out of the way while a large model is built or the solver compiled."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY_OBJECTS = 50_000


@contextmanager
def collector_paused() -> Iterator[None]:
    """Looking for cycles among a million new tuples that have none doubles the time to make them."""
    was_on = gc.isenabled()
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
