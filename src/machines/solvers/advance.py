"""Step until something needs Python: an event, a full tape, stiffness, a fault, or a chance to interrupt."""

import math
from typing import Any

import numpy as np

from machines.compile.lookup import view_at
from machines.compile.native import doubles, entry, inlined, integers, native
from machines.compile.view import UNANSWERED
from machines.solvers import course as c
from machines.solvers.access import EPSILON, call, copy, course_at, row, state_at
from machines.solvers.nonnegativity import is_negative
from machines.solvers.roots import (
    first_crossing,
    is_doubtful,
    jumped_across,
    settle_sides,
    switch_crossed,
)
from machines.solvers.stages import (
    attempt,
    barely_moves,
    first_step,
    forget_attempt,
    looks_stiff,
    write_piece,
)
from machines.solvers.stops import echoes_since, find_stop, note_break
from machines.solvers.underflow import has_returned

# The error estimate assumes smooth rates, and can be this many times too hopeful across a jump.
_CAUTION = 100.0
_OCTAVE, _BIAS = 2.0**52, 1023.0


def _advance(at: int) -> int:
    run, status = course_at(at), c.GOING
    if run.offered:
        run.offered = 0
        status = _accept(
            run, run.offered_end, first_crossing(run, run.offered_end) if run.watched else math.inf
        )
    while status == c.GOING:
        status = _turn(run)
        if integers(run.context)[UNANSWERED]:
            return c.RAISED
    return status


advance = entry(
    _advance, "ii", "wiredyn: compiling the solver. This takes some seconds, and only happens once."
)


@inlined
def _turn(run: Any) -> int:
    if run.pieces + 2 > run.capacity or (run.delayed and view_at(run.breaks).count >= run.break_capacity):
        return c.FULL
    if run.checks_troughs and has_returned(run):
        return c.RETURNED
    if run.fresh:
        write_piece(run, 0.0)
        if run.checks_sign and is_negative(run, 0.0):
            return c.NEGATIVE
        if run.watched and jumped_across(run):
            return c.FIRED
        if run.t >= run.until:
            return c.REACHED
        _set_out(run)
    run.spent += 1
    if run.spent > run.allowance:
        run.spent = 0
        return c.PAUSED
    if run.stop - run.t <= max(8 * EPSILON * abs(run.t), 1e-60):
        # Two switches a rounding error apart leave no room for a step.
        write_piece(run, 0.0)
        state_at(run, run.t, row(run, c.NEXT))
        return _accept(run, run.stop, -math.inf)
    return c.YOUR_TURN if run.external else _step(run)


@inlined
def _set_out(run: Any) -> None:
    """Begin a stretch on which the rates are smooth, as far as the clock knows."""
    note_break(run, max(run.echoes, min(echoes_since(run, run.t), run.most_echoes)))
    find_stop(run)
    call(run, run.field, run.t, row(run, c.Y), row(run, c.K))
    forget_attempt(run)
    run.evaluations += 1
    run.fresh, run.echoes, run.switch_by = 0, 0, -math.inf
    if run.h == 0:
        run.h = first_step(run)


@inlined
def _step(run: Any) -> int:
    t, wanted, shortest = run.t, min(run.h, run.longest), max(16 * EPSILON * abs(run.t), 1e-60)
    end, reach = _aim(run, max(wanted, shortest))
    h, crossing, is_wary = end - t, math.inf, t < run.wary_until
    error = run.error = attempt(run, end) * (_CAUTION if is_wary else 1.0)
    if error <= 1 or (error < 1e12 and run.watched > run.conditions) or wanted <= shortest or run.fixed:
        write_piece(run, h)
        if run.watched:
            # At a distance d·h beyond the step, its polynomial is wrong by about 200·d² times its error.
            reach = min(reach, end + h / math.sqrt(200 * error)) if error <= 1 else end
            crossing = first_crossing(run, reach)
            if crossing == math.inf and reach > end:
                crossing = first_crossing(run, end)
                run.switch_by = run.switch_by if reach < run.switch_by else -math.inf
            may_doubt = crossing <= end and run.conditions and error <= 1 and not run.fixed
            if may_doubt and h > 1e6 * shortest and is_doubtful(run, end):
                return _reject(run, h / 2)
            if crossing <= end and switch_crossed(run):
                error *= 1.0 if is_wary else _CAUTION
                if error > 1 and crossing - t > max(1e-3 * h, 100 * shortest):
                    run.switch_by = min(end, t + 1.3 * (crossing - t))
                    return _reject(run, run.h)
    # No step is short enough for a large jump that nothing announced, so a few of the shortest may fail.
    forced = wanted <= shortest and error < 1e6 and run.forced < 8 and barely_moves(run)
    if error <= 1 or forced or (run.fixed and error == error):
        run.forced = run.forced + 1 if error > 1 else run.forced if h < 1000 * shortest else 0
        stiff = run.may_hand_over and _is_stiff(run, h)
        # A step that a stop cut short says nothing against the length that was wanted.
        run.h = max(h * _growth(run, error), wanted if h < 0.99 * wanted else 0.0)
        status = _accept(run, end, crossing)
        return c.STIFF if stiff and status == c.GOING and not run.fresh else status
    if run.fixed or wanted <= shortest:
        return c.STUCK
    if error > run.alarm and not is_wary:
        run.wary_until = end
    return _reject(run, h * (max(0.2, 0.9 * error**-0.2) if error == error else 0.2))


@native
def _aim(run: Any, h: float) -> tuple[float, float]:
    """Where the step ends, and how far its polynomial may be followed to a crossing.

    A stage beyond a switch spoils the step. So it ends short of one, and its polynomial goes the rest.
    """
    t, end, slack = run.t, run.t + h, 1e-2
    if run.fixed:
        h, slack = run.longest, 1e-6
        end = run.start + h * (np.floor((t - run.start) / h + slack) + 1)
    elif t < t + 0.65 * (run.switch_by - t) < end:
        return t + 0.65 * (run.switch_by - t), run.switch_by
    if end + slack * h >= run.stop:
        end = run.stop
    return end, end


@native
def _reject(run: Any, h: float) -> int:
    run.h, run.rejected = h, run.rejected + 1
    forget_attempt(run)
    return c.GOING


@native
def _growth(run: Any, error: float) -> float:
    """0.9·error^−0.17·(the last error)^0.04, from 0.2 to 10. A float's bits are nearly its logarithm."""
    log_error = np.float64(max(error, 1e-10)).view(np.int64) / _OCTAVE - _BIAS
    log_growth = min(3.3, max(-2.3, 0.04 * run.log_error - 0.17 * log_error - 0.22))
    run.log_error = max(log_error, -13.0)
    return float(np.int64((log_growth + _BIAS) * _OCTAVE).view(np.float64))


@native
def _is_stiff(run: Any, h: float) -> bool:
    """Steps here are far cheaper than SciPy's, so it only pays to hand over for a long way."""
    if run.stiff < 0:
        run.stiff += 1
    elif run.stop - run.t > 25 * run.dearness * h and run.longest_offered > 0.5 * run.dearness * h:
        run.stiff = run.stiff + 2 if looks_stiff(run, h) else max(run.stiff - 1, 0)
    return bool(run.stiff >= 30)


@native
def _accept(run: Any, end: float, crossing: float) -> int:
    """Move to the end of the step, or to a crossing within it. A crossing of −∞ says that none was sought."""
    new, fired = row(run, c.NEXT), False
    found = abs(crossing) < math.inf
    if run.watched and crossing > -math.inf:
        fired = settle_sides(run, True)
        # A switch that keeps cutting steps short is left to the error control once, so that time passes.
        run.hasty = run.hasty + 1 if crossing - run.t < 0.01 * (end - run.t) and switch_crossed(run) else 0
        run.blind = run.hasty >= 3
    if found:
        state_at(run, crossing, new)
        end = crossing
    copy(run, row(run, c.Y), new)
    if not run.external:
        copy(run, row(run, c.K), row(run, c.K + run.stages - 1))
    tape, length = view_at(run.tape), end - run.t
    run.t, run.pieces, run.steps = end, run.pieces + 1, run.steps + 1
    run.fresh = found or end >= run.stop
    # Lags that reach into the next step first read this one's polynomial, continued.
    doubles(tape.knots)[run.pieces], tape.count = end, run.pieces
    if run.delayed and not run.external and length < 0.05 * run.h:
        write_piece(run, 0.0)
    return c.FIRED if fired else c.NEGATIVE if run.checks_sign and is_negative(run, length) else c.GOING
