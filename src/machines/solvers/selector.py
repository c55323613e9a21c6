"""The choice of a method for each step, which is what `method="auto"` does during a run.

There are three candidates:

- the plain explicit method, for as long as accuracy limits its steps;
- a stabilized explicit method, whose steps cost more but can be longer, where stability limits them a little;
- an implicit method, where the model is very stiff.

The stiffness of a step is h·|λ|, λ being the Jacobian's largest eigenvalue. It is compared with the explicit
method's stability bound, as in Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.2.
As in Petzold's LSODA, the test is made in both directions. One odd step should decide nothing, so each step
only casts a vote: a count rises when the step speaks for a change of method, and falls when it does not.

The loop calls `select_stepper` before each attempt, and one of the three `after_` functions afterwards.
"""

import math
from ctypes import Structure

from machines.native.functions import call_entry, kernel, native
from machines.native.records import Address, record
from machines.solvers.controller import Controller, suspects_jump
from machines.solvers.step import Step
from machines.solvers.stepper import Stepper, stepper_at

# The votes that it takes at first to try the stabilized method, and to go to or from the implicit one.
STABILIZED_VOTES = 2
_IMPLICIT_VOTES = 15
# A stable step cannot show that λ has fallen, so the limit on stabilized steps rises by this factor.
_LIMIT_GROWTH = 1.005
# The stabilized method is given up once it has lost the time of this many of its steps. What it has gained
# before counts against that, up to the same amount.
_MOST_GAIN = 2.0
# Each stop may start a fast transient, which takes an implicit method about this many steps.
_TRANSIENT_STEPS = 20


@record
class StabilizedChoice(Structure):
    """What decides between the plain and the stabilized method.

    Near the end of a long stability interval, a step that is a few percent longer has many times the error,
    which a step size controller handles badly. So the stabilized method's steps keep under a limit.

    Attributes:
        stepper: The stabilized method.
        plain_bound: The stiffness above which stability is taken to limit the plain method.
        bound: The stiffness that the stabilized method can bear.
        cost: How many plain steps take as long as one stabilized step.
        break_even: The share of `limit` at which the two methods are equally quick.
        limit: The longest stabilized step, whose stiffness is `bound` by the λ last seen.
        gain: The time that the stabilized method has saved since it was chosen, counted in its own steps.
        votes: The votes for choosing it.
        votes_needed: How many that takes. Each try that gains nothing doubles them.
        steps: How many steps it has taken.
    """

    stepper: Address
    plain_bound: float
    bound: float
    cost: float
    break_even: float
    limit: float
    gain: float
    votes: int
    votes_needed: int
    steps: int


@record
class ImplicitChoice(Structure):
    """What decides between the explicit methods and the implicit one.

    Attributes:
        is_allowed: Whether the implicit method may be chosen at all.
        stepper: The implicit method, or 0 until Python has compiled the model's Jacobian.
        needs_jacobian: Set when the method is wanted and has no Jacobian yet.
        bound: The stiffness above which a plain step is stiff.
        explicit_reach: The stiffness that the explicit methods last covered in the time of one plain step.
        cost: How many plain steps take as long as one implicit step.
        setup_cost: How many take as long as compiling the Jacobian.
        end: The end of the run.
        votes: The votes for going over to the other kind of method.
        steps: How many steps the implicit method has taken.
    """

    is_allowed: bool
    stepper: Address
    needs_jacobian: bool
    bound: float
    explicit_reach: float
    cost: float
    setup_cost: float
    end: float
    votes: int
    steps: int


@record
class Selector(Structure):
    """Which method takes the steps.

    Attributes:
        current: The `Stepper` of the next step, or 0 if Python takes the steps with SciPy.
        plain: The plain explicit method, or 0 if the user chose the method, which then never changes.
        stabilized: The choice between the two explicit methods.
        implicit: The choice between those and the implicit method.
    """

    current: Address
    plain: Address
    stabilized: StabilizedChoice
    implicit: ImplicitChoice


@kernel
def select_stepper(selector: Selector, control: Controller, step: Step) -> Stepper:
    """The method for the next attempt. A stabilized step is not worth its cost just before a stop."""
    stabilized = selector.stabilized
    is_near_stop = step.stop - step.t < stabilized.break_even * stabilized.limit
    if selector.current == stabilized.stepper and is_near_stop:
        _leave_stabilized(selector, control)
    return stepper_at(selector.current)


@native
def after_acceptance(selector: Selector, control: Controller, step: Step, end: float, number: int) -> None:
    """Vote on the method, after the step with this number has passed its error test."""
    stepper, stabilized, implicit = stepper_at(selector.current), selector.stabilized, selector.implicit
    h = end - step.t
    implicit.steps += stepper.is_implicit
    if not selector.plain:
        return
    if stepper.is_implicit:
        stiffness = call_entry(stepper.stiffness, stepper, step, end)
        # Steps near a suspected jump are short for another reason than accuracy.
        if not suspects_jump(control, step) and _elects_explicit(implicit, stiffness):
            _switch_kind(selector)
        return
    if selector.current == stabilized.stepper:
        # The stiff part of the solution has died away, so λ is known only from the limit.
        stiffness = stabilized.bound * h / (stabilized.limit * stabilized.cost)
        _review_stabilized(selector, control, h)
        h /= stabilized.cost
    elif implicit.votes or stabilized.votes or number % 2:
        stiffness = call_entry(stepper.stiffness, stepper, step, end)
        _review_plain(selector, control, h, stiffness, min(step.stop - end, control.longest))
    else:
        return  # While there is no sign of stiffness, it is enough to look at every other step.
    if implicit.is_allowed and _elects_implicit(implicit, step, h, stiffness, control.longest):
        _switch_kind(selector)


@kernel
def after_rejection(selector: Selector, control: Controller, step: Step, end: float) -> bool:
    """Whether a stabilized attempt failed by being unstable. If so, its limit and the step come down."""
    stepper, stabilized = stepper_at(selector.current), selector.stabilized
    if selector.current != stabilized.stepper:
        return False
    stable_share = stabilized.bound / call_entry(stepper.stiffness, stepper, step, end)
    if not stable_share < 0.95:
        return False
    stabilized.limit = (end - step.t) * max(stable_share, 0.2)
    control.h = stabilized.limit
    return True


@kernel
def after_failure(selector: Selector, control: Controller) -> bool:
    """Whether another method takes over, after even the shortest step has failed.

    A huge slope, as of √y near 0, can throw an implicit stage out of the domain of the rates.
    """
    is_implicit = stepper_at(selector.current).is_implicit
    if not (is_implicit and selector.implicit.is_allowed and math.isnan(control.error)):
        return False
    _switch_kind(selector)
    return True


@kernel
def _review_plain(selector: Selector, control: Controller, h: float, stiffness: float, room: float) -> None:
    """Go over to the stabilized method if that is elected. The next step can be no longer than `room`."""
    stabilized = selector.stabilized
    limit = h * stabilized.bound / stiffness
    would_gain = stiffness > stabilized.plain_bound and room > 1.5 * stabilized.break_even * limit
    stabilized.votes = _counted(stabilized.votes, would_gain)
    if stabilized.votes >= stabilized.votes_needed:
        stabilized.votes = 0
        stabilized.votes_needed *= 2
        stabilized.gain = 0.0
        stabilized.limit = limit
        control.h = stabilized.break_even * limit
        selector.current = stabilized.stepper


@kernel
def _review_stabilized(selector: Selector, control: Controller, h: float) -> None:
    """Go back to the plain method if stabilized steps have been too short to pay."""
    stabilized = selector.stabilized
    stabilized.steps += 1
    stabilized.gain = min(stabilized.gain + h / (stabilized.break_even * stabilized.limit) - 1, _MOST_GAIN)
    if stabilized.gain == _MOST_GAIN:
        stabilized.votes_needed = STABILIZED_VOTES
    stabilized.limit *= _LIMIT_GROWTH
    control.h = min(control.h, stabilized.limit)
    if not stabilized.gain > -_MOST_GAIN:
        _leave_stabilized(selector, control)


@native
def _leave_stabilized(selector: Selector, control: Controller) -> None:
    stabilized = selector.stabilized
    control.h = min(control.h, stabilized.limit * stabilized.plain_bound / stabilized.bound)
    selector.current = selector.plain


@kernel
def _elects_implicit(
    implicit: ImplicitChoice, step: Step, h: float, stiffness: float, longest: float
) -> bool:
    """Count the vote of an explicit step, whose h and stiffness are those of one plain step's time."""
    room = min(step.stop - step.t, longest * _TRANSIENT_STEPS / 2)
    outlasts_transient = room > _TRANSIENT_STEPS * implicit.cost * h
    repays_setup = implicit.stepper != 0 or implicit.end - step.t > implicit.setup_cost * h
    implicit.explicit_reach = max(implicit.bound, stiffness)
    would_gain = stiffness > implicit.bound and outlasts_transient and repays_setup
    implicit.votes = _counted(implicit.votes, would_gain)
    # Waiting for as long as a wrong switch would take means that wrong switches at most double the time.
    return implicit.votes >= _IMPLICIT_VOTES * implicit.cost


@kernel
def _elects_explicit(implicit: ImplicitChoice, stiffness: float) -> bool:
    """Count the vote of an implicit step: would explicit steps have covered it in half the time?"""
    # The stabilized method is a rival only for steps that the plain one could not take.
    reach = implicit.explicit_reach if stiffness > 2 * implicit.bound else implicit.bound
    implicit.votes = _counted(implicit.votes, stiffness / reach < implicit.cost / 2)
    return implicit.votes >= _IMPLICIT_VOTES


@native
def _counted(votes: int, is_in_favour: bool) -> int:
    return votes + 1 if is_in_favour else max(votes - 1, 0)


@native
def _switch_kind(selector: Selector) -> None:
    """Go from an explicit method to the implicit one, or back."""
    implicit = selector.implicit
    if implicit.stepper:
        implicit.votes = 0
        selector.current = selector.plain if selector.current == implicit.stepper else implicit.stepper
    else:
        implicit.needs_jacobian = True
