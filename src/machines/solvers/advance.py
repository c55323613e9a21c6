"""The solver's loop. It steps until something needs Python: an event, more room, a fault, or an interrupt.

Each turn of the loop:

1. restarts if the rates may have jumped, which finds the next stop (`_restart`);
2. selects a method and plans where the step ends (`select_stepper`, `_plan_step`);
3. attempts the step, looks for roots along it, and judges it (`_try_step`);
4. moves to its end or to its first root (`_accept`), or tries again with a shorter one.
"""

import math

from machines.compile.lookup import view_at
from machines.native.functions import call_entry, doubles, entry, inlined, integers, kernel, native
from machines.native.records import Address
from machines.native.view import UNANSWERED
from machines.solvers import state as statuses
from machines.solvers.controller import (
    JUMP_PENALTY,
    Controller,
    accepts,
    first_step,
    is_last_try,
    shorten,
    shortest_step,
    step_end,
    suspects_jump,
)
from machines.solvers.lags import (
    Breakpoints,
    LagLengths,
    attempt_with_overlap,
    is_full,
    longest_resolving_step,
    note_breakpoint,
)
from machines.solvers.nonnegativity import went_negative
from machines.solvers.roots import Budget, Roots, count_early_crossings, settle_sides, switch_crossed
from machines.solvers.selector import after_acceptance, after_failure, after_rejection, select_stepper
from machines.solvers.state import IntegratorState, Jumps, jumps_at
from machines.solvers.step import EPSILON, NEXT, RATE, Step, Y, call, copy, row, state_at, write_tangent
from machines.solvers.stepper import Stepper, stepper_at, write_piece
from machines.solvers.stops import Stops, next_stop, propagations_since, step_for_decays
from machines.solvers.underflow import has_returned

# The verdicts on an attempt.
_ACCEPTED = 0
_INACCURATE = 1  # It failed its error test.
_SPOILT = 2  # It holds a root that calls for a shorter step, which has been chosen.
_FAILED = 3  # It failed its error test, and can be no shorter.

# In place of the time of a step's first root: there is none, or none was looked for.
_NO_ROOT = math.inf
_NOT_SEARCHED = -math.inf

# A switch that spoilt a step is expected within this multiple of the distance at which that step put it.
_SWITCH_MARGIN = 1.3
# The next step covers this share of the way there, and its polynomial is extrapolated over the rest.
_APPROACH = 0.65
# The polynomial of an attempt with a larger error is useless even for a guess at where a switch lies.
_HOPELESS_ERROR = 1e12


def _advance(run: IntegratorState) -> int:
    """Go on with the run, and return the status that says why it came back."""
    status = statuses.GOING if math.isnan(run.offered) else _take_offered_step(run)
    while status == statuses.GOING:
        status = _turn(run)
        if integers(run.step.context)[UNANSWERED]:
            return statuses.RAISED
    return status


advance = entry(
    _advance, notice="wiredyn: compiling the solver. This takes some seconds, and only happens once."
)


@inlined
def _turn(run: IntegratorState) -> int:
    """See to all that is due before a step, and then take one."""
    step, roots, budget = run.step, run.roots, run.budget
    if step.piece + 2 > run.capacity or is_full(run.breakpoints):
        return statuses.FULL
    if run.underflow.count and has_returned(run.underflow, step, run.steps == 0):
        return statuses.RETURNED
    if run.restarts:
        write_tangent(step)
        if run.watches_signs and went_negative(step, 0.0):
            return statuses.NEGATIVE
        if roots.count and call_entry(roots.after_jump, roots, step, run.breakpoints):
            return statuses.FIRED
        if step.t >= run.stops.until:
            return statuses.REACHED
        _restart(step, run.control, run.stops, run.breakpoints)
        run.restarts = False
        roots.switch_by = -math.inf
    budget.spent += 1
    if budget.spent > budget.allowance:
        budget.spent = 0
        return statuses.PAUSED
    if step.stop - step.t <= max(8 * EPSILON * abs(step.t), 1e-60):
        # Two switches that are a rounding error apart leave no room for a step.
        write_tangent(step)
        state_at(step, step.t, row(step, NEXT))
        return _accept(run, run.selector.current, step.stop, _NOT_SEARCHED)
    if run.selector.implicit.needs_jacobian:
        return statuses.STIFF
    return _take_step(run) if run.selector.current else statuses.NEEDS_STEP


@kernel
def _restart(step: Step, control: Controller, stops: Stops, breakpoints: Breakpoints) -> None:
    """Begin a stretch on which the rates are smooth, as far as the switches in time can tell."""
    propagations = min(propagations_since(stops, step, step.t), breakpoints.most)
    note_breakpoint(breakpoints, step.t, max(breakpoints.pending, propagations))
    breakpoints.pending = 0
    step.stop = next_stop(stops, step)
    if stops.decay_count:
        control.longest = step_for_decays(stops, step)
    call(step, step.field, step.t, row(step, Y), row(step, RATE))
    step.evaluations += 1
    write_tangent(step)
    if control.h == 0:
        control.h = first_step(step, stops.until - step.t)


@kernel
def _take_step(run: IntegratorState) -> int:
    """Make one attempt, and act on the verdict."""
    step, control, selector = run.step, run.control, run.selector
    stepper = select_stepper(selector, control, step)
    method = selector.current
    end, reach = _plan_step(stepper, step, control, run.lags, run.roots.switch_by)
    verdict, root = _try_step(stepper, step, control, run.roots, run.budget, end, reach)
    if verdict == _ACCEPTED:
        after_acceptance(selector, control, step, end, run.steps)
        run.underflow.tightens_atol |= stepper_at(selector.current).is_implicit
        return _accept(run, method, end, root)
    if verdict == _FAILED:
        return statuses.GOING if after_failure(selector, control) else statuses.STUCK
    if verdict == _INACCURATE and not after_rejection(selector, control, step, end):
        shorten(control, step, stepper.order, end)
    control.rejected += 1
    write_tangent(step)
    return statuses.GOING


@kernel
def _plan_step(
    stepper: Stepper, step: Step, control: Controller, lags: LagLengths, switch_by: float
) -> tuple[float, float]:
    """Where the step ends, and how far its polynomial is to be searched for roots."""
    if stepper.is_implicit and lags.count:
        control.h = min(control.h, longest_resolving_step(lags, step))
    end = step_end(control, step)
    # A stage beyond a switch spoils the step, so it ends short of one that is expected.
    approach = step.t + _APPROACH * (switch_by - step.t)
    return (approach, switch_by) if step.t < approach < end else (end, end)


@kernel
def _try_step(
    stepper: Stepper, step: Step, control: Controller, roots: Roots, budget: Budget, end: float, reach: float
) -> tuple[int, float]:
    """Attempt the step, and return the verdict and the time of the first root."""
    control.error = attempt_with_overlap(stepper, step, end)
    if suspects_jump(control, step):
        control.error *= JUMP_PENALTY
    cannot_retry = is_last_try(control, step)
    may_hold_switch = roots.count > roots.conditions and control.error < _HOPELESS_ERROR
    root = _NO_ROOT
    if control.error <= 1 or cannot_retry or may_hold_switch:
        write_piece(stepper, step, end)
        if roots.count:
            root = _first_root(roots, step, budget, end, reach, control.error)
        if root <= end and _is_spoilt(roots, step, control, end, root):
            return _SPOILT, root
    if accepts(control, step, stepper.order, end - step.t):
        return _ACCEPTED, root
    return (_FAILED if cannot_retry else _INACCURATE), root


@kernel
def _first_root(roots: Roots, step: Step, budget: Budget, end: float, reach: float, error: float) -> float:
    """The first root in the step, or as far towards `reach` as its polynomial can be trusted."""
    # At a distance d·h beyond the step, its polynomial is wrong by about 200·d² times its error.
    trusted = end + (end - step.t) / math.sqrt(200 * error) if error <= 1 else end
    reach = min(reach, trusted)
    root = call_entry(roots.search, roots, step, budget, reach)
    if root == _NO_ROOT and reach > end:
        # The step will stop at its end, so the signs that the search leaves must be those of that time.
        root = call_entry(roots.search, roots, step, budget, end)
        if reach >= roots.switch_by:
            roots.switch_by = -math.inf
    return root


@kernel
def _is_spoilt(roots: Roots, step: Step, control: Controller, end: float, root: float) -> bool:
    """Whether a step that holds a root must be taken again, shorter. If so, this says how much shorter."""
    h = end - step.t
    to_root = root - step.t
    shortest = shortest_step(step)
    may_halve = roots.conditions > 0 and control.error <= 1 and not control.is_fixed and h > 1e6 * shortest
    if may_halve and call_entry(roots.is_within_error, roots, step, end):
        control.h = h / 2
        return True
    is_switch = switch_crossed(roots)
    if is_switch and not suspects_jump(control, step):
        control.error *= JUMP_PENALTY
    if control.error <= 1:
        is_spoilt = _hides_pulse(roots, step, root)
    else:
        # A switch at the very start of a failed step is left to the error control.
        is_spoilt = is_switch and control.error > 1 and to_root > max(1e-3 * h, 100 * shortest)
    if is_spoilt:
        roots.switch_by = min(end, step.t + _SWITCH_MARGIN * to_root)
    return is_spoilt


@native
def _hides_pulse(roots: Roots, step: Step, root: float) -> bool:
    """Whether the polynomial is wrong before the root, although the step has passed its error test.

    The error test knows only the stages. If a pulse lies between the start and a switch, and all the stages
    that count lie beyond that switch, the estimated error is 0 and the polynomial has missed the pulse.
    """
    if roots.count == roots.conditions or root - step.t <= 100 * shortest_step(step):
        return False
    return not call_entry(roots.defect, step, root) <= 1


@kernel
def _take_offered_step(run: IntegratorState) -> int:
    """Accept the step that SciPy has taken, or ask for a shorter one."""
    step, roots = run.step, run.roots
    end = run.offered
    run.offered = math.nan
    root = call_entry(roots.search, roots, step, run.budget, end) if roots.count else _NO_ROOT
    if root <= end and _hides_pulse(roots, step, root):
        run.control.h = (root - step.t) / 2
        run.control.rejected += 1
        return statuses.REFUSED_STEP
    return _accept(run, 0, end, root)


@native
def _accept(run: IntegratorState, method: Address, end: float, root: float) -> int:
    """Move to the end of a step that this method took, or to a root or a stochastic jump within it."""
    step, roots = run.step, run.roots
    start = step.t
    restarts = math.isfinite(root)
    reached = root if restarts else end
    if restarts:
        state_at(step, root, row(step, NEXT))
    if run.jumps:
        limit = reached
        reached = _let_jumps_happen(jumps_at(run.jumps), step, run.breakpoints, limit)
        restarts |= jumps_at(run.jumps).has_cut or reached < limit
        root = root if reached == limit else _NOT_SEARCHED
    has_fired = False
    if roots.count and root != _NOT_SEARCHED:
        has_fired = settle_sides(roots, run.breakpoints, True)
        count_early_crossings(roots, root - start, end - start)
    _move_to(step, method, reached)
    run.steps += 1
    run.restarts = restarts or reached >= step.stop
    # A lag that reaches into the next step first reads this one's polynomial, extrapolated. If this step was
    # much the shorter, the tangent is the better guess.
    if run.breakpoints.table and method and reached - start < 0.05 * run.control.h:
        write_tangent(step)
    if has_fired:
        return statuses.FIRED
    if run.jumps and jumps_at(run.jumps).status:
        return statuses.PAUSED
    is_negative = run.watches_signs and went_negative(step, reached - start)
    return statuses.NEGATIVE if is_negative else statuses.GOING


@kernel
def _let_jumps_happen(jumps: Jumps, step: Step, breakpoints: Breakpoints, limit: float) -> float:
    """The time up to which the step holds. A jump that changes the rates is a discontinuity for the lags."""
    reached = call_entry(jumps.routine, jumps, step, limit)
    if jumps.has_cut:
        breakpoints.pending = max(breakpoints.pending, 1)
    return reached


@kernel
def _move_to(step: Step, method: Address, t: float) -> None:
    """Close the step's piece at t, and make the row NEXT the start of the next step."""
    copy(step, row(step, Y), row(step, NEXT))
    if method:
        copy(step, row(step, RATE), row(step, stepper_at(method).end_rate))
    step.t = t
    step.piece += 1
    dense = view_at(step.dense)
    doubles(dense.knots)[step.piece] = t
    dense.count = step.piece
