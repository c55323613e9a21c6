"""The step that is being taken, which is all that a method sees of a run.

A step works in rows, each of which has one number for each state. Once it is accepted, it leaves a polynomial
in t − step.t for each state. That is one piece of the dense output.
"""

from ctypes import Structure

import numpy as np

from machines.compile.lookup import view_at
from machines.compile.vectors import horner
from machines.native.functions import call_routine, doubles, doubles_from, native
from machines.native.records import Address, Doubles, record

EPSILON = float(np.finfo(float).eps)

SIGN_FLAGS = 0  # Which states are watched for going negative. See `nonnegativity.py`.
PEAKS = 1  # The largest value of each so far.
MINIMA = 2  # The smallest size of each infected state so far. See `underflow.py`.
ASKED_ATOL = 3  # The absolute tolerances that the user gave.
ATOL = 4  # The absolute tolerances in force, which may be tighter.
Y = 5  # The states at the start of the step.
NEXT = 6  # The states at its end.
ERROR = 7  # The estimated error of NEXT.
STAGE = 8  # The states at which a stage takes its rates.
SPARE = 9  # Scratch space, which any function may overwrite.
SPARE_RATE = 10  # The same, for the rates at SPARE.
ZEROS = 11
RATE = 12  # The rates at the start of the step. The rows after it are the method's own.

# A step is very short if it is less than this share of |t|, so that the rounding of t affects its error.
_VERY_SHORT = 1e-8
# An absolute tolerance below this asks for relative accuracy alone.
NO_ATOL = 1e-90


@record
class Step(Structure):
    """One step of a run, and the model that it steps.

    Attributes:
        t: The time at which the step starts.
        stop: The next time at which a step must end, because the rates may jump there.
        rtol: The relative tolerance.
        size: The number of states.
        own: How many of them are the model's own. The rest are running integrals.
        rows: The rows that are listed at the top of this module.
        dense: The `View` of the dense output.
        piece: Which piece of the dense output this step's polynomial is.
        field: The model's routine for the rates.
        memory: The memory that the model's routines work in.
        context: Their context, through which they reach tables and Python.
        reads_time: Whether the rates depend on time. Only an implicit method asks.
        matrix: The `NewtonMatrix` of an implicit method.
        evaluations: How often the rates have been computed.
    """

    t: float
    stop: float
    rtol: float
    size: int
    own: int
    rows: Address
    dense: Address
    piece: int
    field: Address
    memory: Address
    context: Address
    reads_time: bool
    matrix: Address
    evaluations: int


@native
def row(step: Step, which: int) -> Doubles:
    return doubles_from(step.rows, which * step.size)


@native
def copy(step: Step, target: Doubles, source: Doubles) -> None:
    for i in range(step.size):
        target[i] = source[i]


@native
def call(step: Step, routine: Address, t: float, y: Doubles, out: Doubles) -> None:
    """Run one of the model's routines."""
    call_routine(routine, t, y, step.memory, out, step.context)


@native
def below(t: float) -> float:
    """The float just before t."""
    return float(np.nextafter(t, -np.inf))


@native
def before_stop(step: Step, t: float) -> float:
    """The time at which to read the model. A step that ends at a switch must see only its own side of it."""
    return t if t < step.stop else below(step.stop)


@native
def rates(step: Step, t: float, y: Doubles, out: Doubles) -> None:
    step.evaluations += 1
    call(step, step.field, before_stop(step, t), y, out)


@native
def error_norm(step: Step, error: Doubles, h: float) -> float:
    """The largest of the states' errors, each divided by its tolerance. It is NaN if any is not finite."""
    y, new, atol = row(step, Y), row(step, NEXT), row(step, ATOL)
    rtol, own = step.rtol, step.own
    # Where a rate sets in at a kink, the rounding of time leaves no relative accuracy in the first moments.
    least_atol = 0.0
    if h < _VERY_SHORT * abs(step.t):
        for i in range(step.size):
            least_atol = max(least_atol, 1e-15 * abs(y[i]))
    worst = 0.0
    for i in range(step.size):
        if i < own:
            relative = rtol * max(abs(y[i]), abs(new[i]))
        else:
            # A running integral is only read as a difference, so it is the increment that must be accurate,
            # as far as rounding allows.
            relative = rtol * abs(new[i] - y[i]) + 1e-16 * abs(y[i])
        tolerance = relative + (atol[i] if atol[i] > NO_ATOL else atol[i] + least_atol)
        if not abs(error[i] + new[i]) < np.inf:
            return np.nan
        worst = max(worst, abs(error[i]) / tolerance)
    return worst


@native
def coefficients(step: Step, power: int) -> Doubles:
    """Each state's coefficient of (t − step.t) to this power, in the step's polynomial."""
    dense = view_at(step.dense)
    return doubles_from(dense.coefs, (step.piece * dense.powers + power) * step.size)


@native
def begin_piece(step: Step, degree: int) -> None:
    """Start the step's polynomial. The caller has yet to write the powers from 1 to `degree`."""
    dense, piece = view_at(step.dense), coefficients(step, 0)
    doubles(dense.knots)[step.piece] = step.t
    dense.count = step.piece + 1
    copy(step, piece, row(step, Y))
    for i in range((1 + degree) * step.size, dense.powers * step.size):
        piece[i] = 0.0


@native
def write_tangent(step: Step) -> None:
    """Let the tangent at the start stand for the step's polynomial, until there is a better one."""
    begin_piece(step, 1)
    copy(step, coefficients(step, 1), row(step, RATE))


@native
def state_at(step: Step, t: float, out: Doubles) -> None:
    """The states at a time within the step, from its polynomial."""
    horner(out, t - step.t, coefficients(step, 0), step.size, view_at(step.dense).powers, step.size)
