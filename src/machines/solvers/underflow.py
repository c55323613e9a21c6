"""A monitor that notices an infection coming back from too near zero.

Below `atol` a state is not followed accurately, and may even change sign. That does no harm while it fades,
but the time at which it returns is decided by just how low it went.

The row MINIMA has each infected state's smallest size since it was first large, or since the start if it was
not zero then. It is 0 until that time, and −1 for a state that is not watched.
"""

from ctypes import Structure

from machines.native.functions import native
from machines.native.records import record
from machines.solvers.step import ASKED_ATOL, ATOL, MINIMA, Step, Y, row

# A minimum is too low if it is below DEEP·atol. A state is back when it is RISE times both that and atol.
DEEP = 1e3
RISE = 100.0
# The `atol` of the infected states when the run is then done again, which is about where floats end.
CLOSE = 1e-300
# The relative error at which a state below `atol` is still seen to return.
_ROUGH_RTOL = 1e-3


@record
class Underflow(Structure):
    """The state of the monitor.

    Attributes:
        count: It looks at this many states, which come first. 0 turns it off.
        is_near_atol: Set once any infected state has come near `atol`.
        tightens_atol: Whether `atol` shrinks with an infected state, so as to follow it roughly all the way
            down. An implicit method needs that: its long steps would damp the state as it starts to grow.
    """

    count: int
    is_near_atol: bool
    tightens_atol: bool


@native
def has_returned(monitor: Underflow, step: Step, is_start: bool) -> bool:
    """Update the minima, and say whether an infected state is back from one that was too low."""
    y, minima, atol = row(step, Y), row(step, MINIMA), row(step, ASKED_ATOL)
    any_too_low = False
    for i in range(monitor.count):
        size = abs(y[i])
        begins = (minima[i] == 0) & ((size > DEEP * atol[i]) | is_start)
        minima[i] = size if begins else min(minima[i], size + CLOSE)
        any_too_low |= (minima[i] > 0) & (minima[i] < DEEP * atol[i])
    return any_too_low and _is_back_from_low(monitor, step)


@native
def _is_back_from_low(monitor: Underflow, step: Step) -> bool:
    y, minima, atol = row(step, Y), row(step, MINIMA), row(step, ASKED_ATOL)
    has_underflowed = False
    largest = 0.0
    for i in range(monitor.count):
        if minima[i] <= 0:
            continue
        size = abs(y[i])
        largest = max(largest, size)
        monitor.is_near_atol |= size < 10 * atol[i]
        if monitor.tightens_atol:
            row(step, ATOL)[i] = min(atol[i], _ROUGH_RTOL * size + CLOSE)
        if minima[i] < DEEP * atol[i] and size > RISE * max(minima[i], atol[i]):
            if atol[i] > CLOSE:
                return True
            has_underflowed = True
    # At the very end of the floats, nothing is lost if the infection lived on elsewhere or was brought in.
    return has_underflowed and largest < 1e-200
