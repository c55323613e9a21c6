"""One Runge-Kutta step: its stages, its error and its polynomial."""

import math
from typing import Any

from machines.compile.lookup import view_at
from machines.compile.native import doubles, inlined, native, weigh
from machines.solvers.access import before_stop, call, copy, open_piece, row
from machines.solvers.course import ATOL, NEXT, SPARE, STAGE, ZEROS, K, Y
from machines.solvers.tableau import DEGREE, DENSE, ERRORS, TIMES, WIDTH

_MOST_PASSES = 10


@native
def _combine(run: Any, out: Any, base: Any, weights: int, scale: float) -> None:
    """out = base + scale · Σ w[j]·k[j], w being a row of the tableau."""
    w, k, n = doubles(run.tableau + 8 * WIDTH * weights), row(run, K), run.size
    if weights <= 3:
        weigh(out, base, scale, k, n, (w[0], w[1], w[2]), n)
    else:
        weigh(out, base, scale, k, n, (w[0], w[1], w[2], w[3], w[4], w[5], w[6]), n)


@native
def _run_stages(run: Any, end: float) -> None:
    h, times = end - run.t, doubles(run.tableau + 8 * WIDTH * TIMES)
    for stage in range(1, run.stages):
        point = row(run, NEXT if stage == run.stages - 1 else STAGE)
        _combine(run, point, row(run, Y), stage, h)
        t = end if times[stage] == 1 else run.t + times[stage] * h
        call(run, run.field, before_stop(run, t), point, row(run, K + stage))
    run.evaluations += run.stages - 1


@native
def _in_tolerances(run: Any, error: Any, h: float) -> float:
    """The largest error over its tolerance; NaN if any number is not finite."""
    y, new, atol = row(run, Y), row(run, NEXT), row(run, ATOL)
    worst, poison, rtol, own = 0.0, 0.0, run.rtol, run.own
    # Where a rate sets in at a kink, the rounding of time leaves no relative accuracy in the first moments.
    least = 0.0
    for i in range(run.size if h < 1e-8 * abs(run.t) else 0):
        least = max(least, 1e-15 * abs(y[i]))
    for i in range(run.size):
        # A running integral is only read as a difference, so its size says nothing of the accuracy needed.
        # But an increment that is lost in rounding cannot be asked for.
        size = max(abs(y[i]), abs(new[i])) if i < own else abs(new[i] - y[i]) + 1e-16 / rtol * abs(y[i])
        worst = max(worst, abs(error[i]) / ((atol[i] if atol[i] > 1e-90 else atol[i] + least) + rtol * size))
        poison += 0.0 * (error[i] + new[i])
    return worst + poison


@native
def write_piece(run: Any, h: float) -> None:
    """Put the step's polynomial on the tape; with h = 0, only the line that the first stage gives."""
    tape, n = view_at(run.tape), run.size
    doubles(tape.knots)[run.pieces], tape.count = run.t, run.pieces + 1
    copy(run, open_piece(run, 0), row(run, Y))
    copy(run, open_piece(run, 1), row(run, K))
    piece, written, scale, per_step = open_piece(run, 0), 2, 1.0, 1 / h
    while h > 0 and written <= DEGREE:
        scale *= per_step
        _combine(run, open_piece(run, written), row(run, ZEROS), DENSE + written - 1, scale)
        written += 1
    for i in range(written * n, tape.powers * n):
        piece[i] = 0.0


@native
def attempt(run: Any, end: float) -> float:
    """Compute the step to `end`, and return its error in tolerances."""
    tape, h, n = view_at(run.tape), end - run.t, run.size
    tape.furthest = -math.inf
    _run_stages(run, end)
    # A lag shorter than the step reads the step itself: repeat it on its own polynomial until that settles.
    change, new, spare = 0.0, row(run, NEXT), row(run, SPARE)
    for _ in range(_MOST_PASSES if tape.furthest > run.t + 1e-9 * h else 0):
        write_piece(run, h)
        copy(run, spare, new)
        _run_stages(run, end)
        for i in range(n):
            spare[i] -= new[i]
        last, change = change, _in_tolerances(run, spare, h)
        if not change > 0.02 or change > last > 0:
            break
    _combine(run, spare, row(run, ZEROS), ERRORS, h)
    error = _in_tolerances(run, spare, h)
    return max(error, 10.0) if change > 0.02 and not run.fixed and error == error else error


@native
def other_end(run: Any, h: float, out: Any) -> None:
    """The end of the step, moved by its estimated error."""
    _combine(run, out, row(run, NEXT), ERRORS, h)


@native
def forget_attempt(run: Any) -> None:
    """A NaN must not outlive its step, and a stage's weight of zero would not remove it."""
    k = row(run, K + 1)
    for i in range((WIDTH - 1) * run.size):
        k[i] = 0.0
    write_piece(run, 0.0)


@native
def looks_stiff(run: Any, h: float) -> bool:
    """Whether stability limits the step. The last two stages share a time, so they give h·λ."""
    near, new, rate, last = row(run, STAGE), row(run, NEXT), row(run, K + 5), row(run, K + 6)
    atol, rise, reach = row(run, ATOL), 0.0, 0.0
    for i in range(run.size):
        # In tolerances, since the stiff state may be tiny beside the others.
        tolerance = atol[i] + run.rtol * max(abs(new[i]), abs(near[i]))
        rise += ((last[i] - rate[i]) / tolerance) ** 2
        reach += ((new[i] - near[i]) / tolerance) ** 2
    return bool(h * h * rise > run.stiffness**2 * reach)


@native
def barely_moves(run: Any) -> bool:
    """Whether the step is too short to matter. Across a jump in a rate it can be; across a pole, never."""
    y, new, moves = row(run, Y), row(run, NEXT), False
    for i in range(run.size):
        moves |= abs(new[i] - y[i]) > 1e-6 * (1 + abs(y[i]))
    return not moves


@inlined
def first_step(run: Any) -> float:
    """A hundredth of the time in which the states would change by their own size."""
    y, k, atol = row(run, Y), row(run, K), row(run, ATOL)
    size = speed = 0.0
    for i in range(run.size):
        tolerance = atol[i] + run.rtol * abs(y[i])
        if tolerance > 1e-200:
            size, speed = max(size, abs(y[i]) / tolerance), max(speed, abs(k[i]) / tolerance)
    span = run.until - run.t
    return max(min(0.01 * max(size, 1.0) / speed, 0.01 * span), 1e-12 * span, 1e-13 * abs(run.t))
