"""A monitor that notices an infection coming back from too near zero.

Below `atol` a state is not followed, and may even change sign. That does no harm while it fades, but when it
returns is decided by just how low it went.
"""

from ctypes import Structure
from typing import Any

from machines.native.functions import kernel, native
from machines.native.simd import larger, largest, load, size_of, smaller, spread, store
from machines.native.view import fields
from machines.solvers.step import ASKED_ATOL, ATOL, TROUGHS, Y, row

# A trough counts if it is below DEEP·atol. A state is back when it is RISE times both its trough and atol.
DEEP, RISE = 1e3, 100.0
# The `atol` of the infected states when the run is then done again.
CLOSE = 1e-300
# The relative error at which a state below `atol` is still seen to return.
_ROUGH = 1e-3


class Underflow(Structure):
    """It watches the first `count` states.

    A trough is the least size since the state was first large or given; until then 0, or −1 for never.
    `is_faint` is set once any has come near `atol`. A long implicit step would damp such a state even as it
    starts to grow again, so a run that has taken one `follows` them roughly all the way down.
    """

    _fields_ = fields("count is_faint follows", "")


@native
def has_returned(monitor: Any, step: Any, is_start: bool) -> bool:
    y, trough, atol = row(step, Y), row(step, TROUGHS), row(step, ASKED_ATOL)
    if monitor.count >= 4 and not monitor.follows and _are_shallow(y, trough, atol, monitor.count):
        return False
    found, lost, top = False, False, 0.0
    for i in range(monitor.count):
        size = abs(y[i])
        if trough[i] > 0:
            trough[i] = min(trough[i], size + CLOSE)
            monitor.is_faint |= size < 10 * atol[i]
            is_back = trough[i] < DEEP * atol[i] and size > RISE * max(trough[i], atol[i])
            found, lost = found or (is_back and atol[i] > CLOSE), lost or is_back
            top = max(top, size)
            if monitor.follows:
                row(step, ATOL)[i] = min(atol[i], _ROUGH * size + CLOSE)
        elif trough[i] == 0 and (size > DEEP * atol[i] or is_start):
            trough[i] = size
    # At the very end of the floats, nothing is lost if the infection lived on elsewhere or was brought in.
    return found or (lost and top < 1e-200)


@kernel
def _are_shallow(y: Any, trough: Any, atol: Any, n: int) -> bool:
    """The usual case, four states at a time: every trough has begun, and none is deep."""
    depth = spread(-1.0)
    for start in range(0, n, 4):
        i = min(start, n - 4)
        lowest = smaller(size_of(load(y, i)) + spread(CLOSE), load(trough, i))
        store(trough, i, lowest)
        depth = larger(spread(DEEP) * load(atol, i) - size_of(lowest), depth)
    return largest(depth) < 0
