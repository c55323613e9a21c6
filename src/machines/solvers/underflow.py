"""Noticing an infection that comes back from too near zero.

Below `atol` a state is not followed, and may even change sign. That does no harm while it fades, but when it
returns is decided by just how low it went.
"""

from typing import Any

from machines.compile.native import native
from machines.solvers.access import row
from machines.solvers.course import ATOL, TROUGH, Y

# A trough counts if it is below DEEP·atol. A state is back when it is RISE times both its trough and atol.
DEEP, RISE = 1e3, 100.0
# The `atol` of the infected states when the run is then done again.
CLOSE = 1e-300


@native
def has_returned(run: Any) -> bool:
    """`TROUGH` has a state's least size since it was first large or given; until then 0, or −1 for never.

    `faint` is set once any has come near `atol`.
    """
    y, trough, atol = row(run, Y), row(run, TROUGH), row(run, ATOL)
    found, lost, largest = False, False, 0.0
    for i in range(run.own):
        size = abs(y[i])
        if trough[i] > 0:
            trough[i] = min(trough[i], size + CLOSE)
            run.faint |= size < 10 * atol[i]
            is_back = trough[i] < DEEP * atol[i] and size > RISE * max(trough[i], atol[i])
            found, lost = found or (is_back and atol[i] > CLOSE), lost or is_back
            largest = max(largest, size)
        elif trough[i] == 0 and (size > DEEP * atol[i] or run.steps == 0):
            trough[i] = size
    # At the very end of the floats, nothing is lost if the infection lived on elsewhere or was brought in.
    return found or (lost and largest < 1e-200)
