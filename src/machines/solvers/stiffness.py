"""Stiffness switching: an explicit method where accuracy limits the step, and an implicit one elsewhere.

The test compares h·|λ| with the explicit method's stability bound, as in Hairer and Wanner, "Solving Ordinary
Differential Equations II", section IV.2, and as in Petzold's LSODA it is made in both directions.
"""

from ctypes import Structure
from typing import Any

from machines.native.functions import kernel
from machines.native.view import fields

# The test must hold this many times more than it fails, so that one odd step decides nothing.
_VOTES = 15
# Each stop may start a fast transient, which takes an implicit method about this many steps.
_TRANSIENT = 20


class Switching(Structure):
    """`implicit` is that stepper, or 0 until it has its Jacobian.

    An explicit step is stiff if h·|λ| is above `bound`, and `cost` plain ones take as long as an implicit
    one. In the time of a plain one, the explicit methods last `reached` so much h·|λ|. The Jacobian is worth
    making if more than `worth` steps remain before the run's `end`.
    """

    _fields_ = fields("is_on implicit votes", "bound reached cost worth end")


@kernel
def should_turn_implicit(switching: Any, step: Any, h: float, stiffness: float, longest: float) -> bool:
    """Judge an explicit step that has passed its error test. Its h and h·|λ| are for a plain step's time."""
    room = min(step.stop - step.t, longest * _TRANSIENT / 2) / (switching.cost * h)
    is_worth_it = room > _TRANSIENT and (switching.implicit or switching.end - step.t > switching.worth * h)
    switching.reached = max(switching.bound, stiffness)
    # Waiting for as long as a wrong switch would take means that wrong switches at most double the time.
    return _elects(switching, is_worth_it and stiffness > switching.bound, _VOTES * switching.cost)


@kernel
def should_turn_explicit(switching: Any, stiffness: float) -> bool:
    # The stabilized method is a rival only for steps that the plain one could not take.
    rival = switching.reached if stiffness > 2 * switching.bound else switching.bound
    return _elects(switching, stiffness / rival < switching.cost / 2, _VOTES)


@kernel
def _elects(switching: Any, vote: bool, needed: float) -> bool:
    switching.votes = switching.votes + 1 if vote else max(switching.votes - 1, 0)
    return bool(switching.votes >= needed)
