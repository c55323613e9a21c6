"""The solver's loop. It steps until something needs Python: an event, more room, a fault, or an interrupt."""

import math
from typing import Any

from machines.compile.lookup import view_at
from machines.native.functions import call_entry, doubles, entry, inlined, integers, kernel, native
from machines.native.view import UNANSWERED
from machines.solvers import state as s
from machines.solvers.controller import CAUTION, accepts, first_step, shorter_step, shortest_step, step_end
from machines.solvers.lags import attempt_with_overlap, longest_resolving_step, note_breakpoint
from machines.solvers.nonnegativity import is_negative
from machines.solvers.roots import settle_sides, switch_crossed
from machines.solvers.stabilizing import after_plain, after_stabilized, back_to_plain, was_unstable
from machines.solvers.state import jumps_at, run_at
from machines.solvers.step import EPSILON, NEXT, RATE, Y, call, copy, row, state_at, write_tangent
from machines.solvers.stepper import stepper_at, write_piece
from machines.solvers.stiffness import should_turn_explicit, should_turn_implicit
from machines.solvers.stops import next_stop, propagations_since, step_for_decays
from machines.solvers.underflow import has_returned

# A step covers this share of the way to a switch on the states, and its polynomial goes the rest.
_APPROACH = 0.65


def _advance(at: int) -> int:
    run, status = run_at(at), s.GOING
    if run.offered == run.offered:
        end, run.offered = run.offered, math.nan
        crossing = call_entry(run.roots.search, run, 0, end) if run.roots.count else math.inf
        status = _accept(run, end, crossing, True)
    while status == s.GOING:
        status = _turn(run)
        if integers(run.step.context)[UNANSWERED]:
            return s.RAISED
    return status


advance = entry(
    _advance, "ip", "wiredyn: compiling the solver. This takes some seconds, and only happens once."
)


@inlined
def _turn(run: Any) -> int:
    step, breakpoints, budget = run.step, run.breakpoints, run.budget
    if step.piece + 2 > run.capacity:
        return s.FULL
    if breakpoints.table and view_at(breakpoints.table).count >= breakpoints.capacity:
        return s.FULL
    if run.underflow.count and has_returned(run.underflow, step, run.steps == 0):
        return s.RETURNED
    if run.restarts:
        write_tangent(step)
        if run.watches_signs and is_negative(step, 0.0):
            return s.NEGATIVE
        if run.roots.count and call_entry(run.roots.after_jump, run, 0, step.t):
            return s.FIRED
        if step.t >= run.stops.until:
            return s.REACHED
        _restart(run)
    budget.spent += 1
    if budget.spent > budget.allowance:
        budget.spent = 0
        return s.PAUSED
    if step.stop - step.t <= max(8 * EPSILON * abs(step.t), 1e-60):
        # Two switches a rounding error apart leave no room for a step.
        write_tangent(step)
        state_at(step, step.t, row(step, NEXT))
        return _accept(run, step.stop, -math.inf, True)
    return _step(run) if run.stepper else s.YOUR_TURN


@inlined
def _restart(run: Any) -> None:
    """Begin a stretch on which the rates are smooth, as far as the time switches know."""
    step, breakpoints = run.step, run.breakpoints
    switched = min(propagations_since(run.stops, step, step.t), breakpoints.most)
    note_breakpoint(breakpoints, step.t, max(breakpoints.pending, switched))
    step.stop = next_stop(run.stops, step)
    if run.stops.decays:
        run.control.longest = step_for_decays(run.stops, step)
    call(step, step.field, step.t, row(step, Y), row(step, RATE))
    write_tangent(step)
    step.evaluations += 1
    run.restarts, breakpoints.pending, run.roots.switch_by = 0, 0, -math.inf
    if run.control.h == 0:
        run.control.h = first_step(step, run.stops.until - step.t)


@kernel
def _step(run: Any) -> int:
    step, control, roots, choice = run.step, run.control, run.roots, run.stabilizing
    if run.stepper == choice.stabilized and step.stop - step.t < choice.even * choice.ceiling:
        run.stepper = back_to_plain(choice, control)
    stepper = stepper_at(run.stepper)
    if stepper.is_implicit and run.lags.count:
        control.h = min(control.h, longest_resolving_step(run.lags, step))
    t, wanted, shortest = step.t, min(control.h, control.longest), shortest_step(step)
    end = reach = step_end(control, step, max(wanted, shortest))
    # A stage beyond a switch spoils the step, so it ends short of one that is expected.
    if not control.is_fixed and t < t + _APPROACH * (roots.switch_by - t) < t + max(wanted, shortest):
        end, reach = t + _APPROACH * (roots.switch_by - t), roots.switch_by
    h, crossing, is_wary = end - t, math.inf, t < control.wary_until
    error = control.error = attempt_with_overlap(stepper, step, end) * (CAUTION if is_wary else 1.0)
    is_last_try = wanted <= shortest or control.is_fixed != 0
    is_written = error <= 1 or (error < 1e12 and roots.count > roots.conditions) or is_last_try
    if is_written:
        write_piece(stepper, step, end)
        if roots.count:
            crossing = _crossing(run, end, reach, error)
            may_doubt = crossing <= end and roots.conditions and error <= 1 and not control.is_fixed
            if may_doubt and h > 1e6 * shortest and call_entry(roots.doubt, run, 0, end):
                return _reject(run, h / 2)
            if crossing <= end and switch_crossed(roots):
                error *= 1.0 if is_wary else CAUTION
                if error > 1 and crossing - t > max(1e-3 * h, 100 * shortest):
                    roots.switch_by = min(end, t + 1.3 * (crossing - t))
                    return _reject(run, control.h)
    if not accepts(control, step, stepper.order, h, error):
        if not is_last_try:
            if run.stepper == choice.stabilized and was_unstable(choice, stepper, step, end):
                return _reject(run, choice.ceiling)
            return _reject(run, shorter_step(control, step, stepper.order, end, error))
        # A huge slope, as of √y near 0, can throw an implicit stage out of the rates' domain.
        return _switch(run) if error != error and stepper.is_implicit and run.switching.is_on else s.STUCK
    following, switches = _judge(run, stepper, end) if choice.plain else (run.stepper, False)
    run.implicit_steps += stepper.is_implicit
    status = _accept(run, end, crossing, is_written)
    run.stepper = following
    return _switch(run) if switches and status == s.GOING else status


@kernel
def _judge(run: Any, stepper: Any, end: float) -> tuple[int, bool]:
    """The stepper to follow a good step, and whether to go from explicit to implicit or back instead."""
    step, control, switching, choice = run.step, run.control, run.switching, run.stabilizing
    h, following = end - step.t, run.stepper
    if run.stepper == choice.stabilized:
        # Its stiff part has died away, so λ is known only from the ceiling.
        h, stiffness = h / choice.cost, choice.reach * h / (choice.cost * choice.ceiling)
        following = after_stabilized(choice, control, end - step.t)
    elif stepper.is_implicit or switching.votes or choice.votes or run.steps % 2:
        stiffness = call_entry(stepper.stiffness, stepper, step, end)
        if stepper.is_implicit:
            # Wary steps are short for another reason.
            return following, step.t >= control.wary_until and should_turn_explicit(switching, stiffness)
        following = after_plain(choice, control, h, stiffness, min(step.stop - end, control.longest))
    else:
        return following, False
    is_stiff = switching.is_on != 0 and should_turn_implicit(switching, step, h, stiffness, control.longest)
    return following, is_stiff


@inlined
def _crossing(run: Any, end: float, reach: float, error: float) -> float:
    """The first root in the step, or as far towards `reach` as its polynomial can be trusted."""
    step, roots = run.step, run.roots
    # At a distance d·h beyond the step, its polynomial is wrong by about 200·d² times its error.
    reach = min(reach, end + (end - step.t) / math.sqrt(200 * error)) if error <= 1 else end
    crossing = call_entry(roots.search, run, 0, reach)
    if crossing == math.inf and reach > end:
        crossing = call_entry(roots.search, run, 0, end)
        roots.switch_by = roots.switch_by if reach < roots.switch_by else -math.inf
    return crossing


@inlined
def _switch(run: Any) -> int:
    switching = run.switching
    if not switching.implicit:
        return s.STIFF
    switching.votes, run.underflow.follows = 0, True
    run.stepper = run.stabilizing.plain if run.stepper == switching.implicit else switching.implicit
    return s.GOING


@native
def _reject(run: Any, h: float) -> int:
    run.control.h, run.control.rejected = h, run.control.rejected + 1
    write_tangent(run.step)
    return s.GOING


@native
def _accept(run: Any, end: float, crossing: float, is_written: bool) -> int:
    """Move to the end of the step, or to a crossing within it. A crossing of −∞ says that none was sought."""
    step, roots = run.step, run.roots
    new, fired, found = row(step, NEXT), False, abs(crossing) < math.inf
    reached, has_cut = crossing if found else end, False
    if found:
        state_at(step, crossing, new)
    if run.jumps:
        jumps, limit = jumps_at(run.jumps), reached
        reached = call_entry(jumps.routine, jumps, step, limit)
        has_cut, crossing = jumps.has_cut or reached < limit, crossing if reached == limit else -math.inf
        run.breakpoints.pending = max(run.breakpoints.pending, jumps.has_cut)
    if roots.count and crossing > -math.inf:
        fired = settle_sides(roots, run.breakpoints, True)
        is_early = crossing - step.t < 0.01 * (end - step.t) and switch_crossed(roots)
        roots.early = roots.early + 1 if is_early else 0
    copy(step, row(step, Y), new)
    if run.stepper:
        copy(step, row(step, RATE), row(step, stepper_at(run.stepper).end_rate))
    dense, length = view_at(step.dense), reached - step.t
    step.t, step.piece, run.steps = reached, step.piece + is_written, run.steps + 1
    run.restarts = found or has_cut or reached >= step.stop
    # Lags that reach into the next step first read this one's polynomial, continued.
    doubles(dense.knots)[step.piece], dense.count = reached, step.piece
    if run.breakpoints.table and run.stepper and length < 0.05 * run.control.h:
        write_tangent(step)
    if fired:
        return s.FIRED
    if run.jumps and jumps_at(run.jumps).status:
        return s.PAUSED
    return s.NEGATIVE if is_written and run.watches_signs and is_negative(step, length) else s.GOING
