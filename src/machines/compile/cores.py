"""How many threads may work at once."""

import os


def cores() -> int:
    """How many threads may work at once. `NUMBA_NUM_THREADS` limits them, as it does Numba's own."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return min(usable, max(1, int(limit))) if limit.isdigit() else usable
