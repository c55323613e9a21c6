"""Between two explicit methods: a plain one, and a stabilized one whose steps cost more but can be longer.

A step near the end of a long stability interval is a cliff for the controller, since a few percent more
multiplies the error many times. So the stabilized method keeps under a ceiling, which follows from λ.
"""

from ctypes import Structure
from typing import Any

from machines.native.functions import call_entry, kernel, native
from machines.native.view import fields

PATIENCE = 2
# The ceiling rises by this much at each step, in case λ has fallen, which a stable step cannot show.
_CREEP = 1.005
# The stabilized method may lose this many of its steps' time, and can save as much against a later loss.
_CREDIT = 2.0


class Stabilizing(Structure):
    """`plain` and `stabilized` are steppers, and the latter has taken so many `steps`.

    Stability holds the plain one back if h·|λ| is above `bound`, in `patience` more steps than it is not. The
    stabilized one's `ceiling` is where h·|λ| is `reach`. Its step takes the time of `cost` plain ones, so at
    the share `even` of the ceiling the two are as quick.
    """

    _fields_ = fields("plain stabilized steps votes patience", "bound reach cost even ceiling credit")


@kernel
def after_plain(choice: Any, control: Any, h: float, stiffness: float, room: float) -> int:
    """The stepper for the next step, which can be no longer than `room`."""
    ceiling = h * choice.reach / stiffness
    vote = stiffness > choice.bound and room > 1.5 * choice.even * ceiling
    choice.votes = choice.votes + 1 if vote else max(choice.votes - 1, 0)
    if choice.votes < choice.patience:
        return int(choice.plain)
    # Each try that gains nothing makes the next one wait twice as long.
    choice.votes, choice.patience, choice.credit = 0, 2 * choice.patience, 0.0
    choice.ceiling, control.h = ceiling, choice.even * ceiling
    return int(choice.stabilized)


@kernel
def after_stabilized(choice: Any, control: Any, h: float) -> int:
    even = choice.even * choice.ceiling
    choice.steps, choice.credit = choice.steps + 1, min(choice.credit + h / even - 1, _CREDIT)
    if choice.credit == _CREDIT:
        choice.patience = PATIENCE
    choice.ceiling *= _CREEP
    control.h = min(control.h, choice.ceiling)
    return int(choice.stabilized) if choice.credit > -_CREDIT else back_to_plain(choice, control)


@native
def back_to_plain(choice: Any, control: Any) -> int:
    control.h = min(control.h, choice.ceiling * choice.bound / choice.reach)
    return int(choice.plain)


@kernel
def was_unstable(choice: Any, stepper: Any, step: Any, end: float) -> bool:
    """Whether that is why the stabilized attempt failed. If so, the ceiling comes down."""
    share = choice.reach / call_entry(stepper.stiffness, stepper, step, end)
    if share < 0.95:
        choice.ceiling = (end - step.t) * max(share, 0.2)
    return bool(share < 0.95)
