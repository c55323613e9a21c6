"""The step being taken: all of a run that a stepper sees."""

from ctypes import Structure
from typing import Any

import numpy as np

from machines.compile.lookup import view_at
from machines.compile.vectors import copy_row, horner
from machines.native.functions import call_routine, doubles, native, record_at
from machines.native.simd import larger, largest, load, size_of, spread, total
from machines.native.view import fields

EPSILON = float(np.finfo(float).eps)

# The rows, each with a number for each state. The first are the monitors'. The states and their rates at the
# start are Y and RATE, and those after RATE are the stepper's own. Others may write over SPARE.
FLAGS, TROUGHS, ASKED_ATOL, ATOL, PEAKS, Y, NEXT, ERROR, STAGE, SPARE, ZEROS, RATE = range(12)


class Step(Structure):
    """It starts at `t`, and the rates are smooth up to `stop`. Its polynomial is the dense output's `piece`.

    `field` is the model's routine, which works in `memory` and `context`. States after the first `own` are
    running integrals. `matrix` is where an implicit method finds its `NewtonMatrix`.
    """

    _fields_ = (
        *fields(
            "field reads_time memory context size own rows dense piece matrix evaluations", "t stop rtol"
        ),
    )


step_at = record_at(Step)


@native
def row(step: Any, which: int) -> Any:
    return doubles(step.rows + 8 * which * step.size)


@native
def copy(step: Any, target: Any, source: Any) -> None:
    copy_row(target, source, step.size)


@native
def call(step: Any, routine: int, t: float, y: Any, out: Any) -> None:
    call_routine(routine, t, y, step.memory, out, step.context)


@native
def below(t: float) -> float:
    return float(np.nextafter(t, -np.inf))


@native
def before_stop(step: Any, t: float) -> float:
    """A step that ends at a switch must see only the side that it comes from."""
    return t if t < step.stop else below(step.stop)


@native
def rates(step: Any, t: float, y: Any, out: Any) -> None:
    step.evaluations += 1
    call(step, step.field, before_stop(step, t), y, out)


@native
def error_norm(step: Any, error: Any, h: float) -> float:
    """The largest error over its tolerance; NaN if any number is not finite."""
    y, new, atol = row(step, Y), row(step, NEXT), row(step, ATOL)
    worst, poison, rtol, own = 0.0, 0.0, step.rtol, step.own
    # Where a rate sets in at a kink, the rounding of time leaves no relative accuracy in the first moments.
    least, first = 0.0, 0
    if h < 1e-8 * abs(step.t):
        for i in range(step.size):
            least = max(least, 1e-15 * abs(y[i]))
    elif own >= 4:
        worst, first = _norm_by_fours(error, y, new, atol, rtol, own), own
        poison = 0.0 if worst == worst else worst
    for i in range(first, step.size):
        # A running integral is only read as a difference, so its size says nothing of the accuracy needed.
        # But an increment that is lost in rounding cannot be asked for.
        size = max(abs(y[i]), abs(new[i])) if i < own else abs(new[i] - y[i]) + 1e-16 / rtol * abs(y[i])
        worst = max(worst, abs(error[i]) / ((atol[i] if atol[i] > 1e-90 else atol[i] + least) + rtol * size))
        poison += 0.0 * (error[i] + new[i])
    return worst + poison


@native
def _norm_by_fours(error: Any, y: Any, new: Any, atol: Any, rtol: float, n: int) -> float:
    worst = poison = zero = spread(0.0)
    for start in range(0, n, 4):
        i = min(start, n - 4)
        tolerance = load(atol, i) + spread(rtol) * larger(size_of(load(y, i)), size_of(load(new, i)))
        worst = larger(size_of(load(error, i)) / tolerance, worst)
        poison = poison + zero * (load(error, i) + load(new, i))
    return largest(worst) + total(poison)


@native
def coefficients(step: Any, power: int) -> Any:
    """Each state's coefficient of (t − step.t) to this power, in the step's polynomial."""
    dense = view_at(step.dense)
    return doubles(dense.coefs + 8 * (step.piece * dense.powers + power) * step.size)


@native
def begin_piece(step: Any, written: int) -> None:
    """Open the step's piece with its start, and with zeros after the powers that are yet to be `written`."""
    dense, piece = view_at(step.dense), coefficients(step, 0)
    doubles(dense.knots)[step.piece], dense.count = step.t, step.piece + 1
    copy(step, piece, row(step, Y))
    for i in range((1 + written) * step.size, dense.powers * step.size):
        piece[i] = 0.0


@native
def write_tangent(step: Any) -> None:
    """The polynomial until there is a better one."""
    begin_piece(step, 1)
    copy(step, coefficients(step, 1), row(step, RATE))


@native
def state_at(step: Any, t: float, out: Any) -> None:
    """The states within the step."""
    horner(out, t - step.t, coefficients(step, 0), step.size, view_at(step.dense).powers, step.size)
