"""Stiffness switching: an explicit method where accuracy limits the step, and an implicit one elsewhere.

The test compares h·|λ| with the explicit method's stability bound, as in Hairer and Wanner, "Solving Ordinary
Differential Equations II", section IV.2, and as in Petzold's LSODA it is made in both directions.
"""

from ctypes import Structure
from typing import Any

from machines.compile.native import call_entry, native
from machines.compile.view import fields

# The test must hold this many times more than it fails, so that one odd step decides nothing.
_VOTES = 15
# Each stop may start a fast transient, which takes an implicit method about this many steps.
_TRANSIENT = 20


class Switching(Structure):
    """`other` is the stepper that is not in use, or 0 until the implicit one has its Jacobian.

    An explicit step is stiff if h·|λ| is above `bound`, and `cost` of them take as long as an implicit one.
    The Jacobian is worth making if more than `worth` steps remain before the run's `end`.
    """

    _fields_ = fields("is_on other votes", "bound cost worth end")


@native
def should_switch(switching: Any, stepper: Any, step: Any, end: float, longest: float) -> bool:
    """Judge the step that has just passed its error test."""
    h = end - step.t
    room = min(step.stop - step.t, longest * _TRANSIENT / 2) / (switching.cost * h)
    if stepper.is_implicit:
        gain = call_entry(stepper.stiffness, stepper, step, end) / switching.bound
        vote, needed = gain < switching.cost / 2, float(_VOTES)
    elif room > _TRANSIENT and (switching.other or switching.end - step.t > switching.worth * h):
        # Waiting for as long as a wrong switch would take means that wrong switches at most double the time.
        vote = call_entry(stepper.stiffness, stepper, step, end) > switching.bound
        needed = _VOTES * switching.cost
    else:
        return False
    switching.votes = switching.votes + 1 if vote else max(switching.votes - 1, 0)
    return bool(switching.votes >= needed)
