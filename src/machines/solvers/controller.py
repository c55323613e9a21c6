"""Step size control: whether a step is accepted, and how long the next one is.

It is the PI controller of Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.2.
"""

import math
from ctypes import Structure

import numpy as np

from machines.native.functions import kernel, native
from machines.native.records import record
from machines.solvers.step import ATOL, EPSILON, NEXT, RATE, Step, Y, row

# The error estimate assumes smooth rates, and can be this many times too small across a jump.
JUMP_PENALTY = 100.0

# At order 5, the next step is _SAFETY · error^−_GAIN · (the error before)^_MEMORY times as long as this one.
_SAFETY = 0.9
_GAIN = 0.17
_MEMORY = 0.04
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 10.0
# Errors are taken to be at least this large: now, and when they are remembered.
_LEAST_ERROR = 1e-10
_LEAST_LOG_ERROR = math.log(1e-4)
# No step is short enough for a large jump that nothing announced, so this many of the shortest steps may
# fail their error test and still be accepted, if their error is below `_LARGEST_FORCED_ERROR`.
_MOST_FORCED = 8
_LARGEST_FORCED_ERROR = 1e6


@record
class Controller(Structure):
    """The state of step size control. Errors are multiples of the tolerance.

    Attributes:
        h: The length wanted for the next step, or 0 before the first.
        longest: The longest step that is allowed.
        is_fixed: Whether steps are fixed. They then end at `start` plus the multiples of `longest`.
        start: The start of the run.
        error: The error of the latest attempt.
        log_error: The logarithm of the error of the last accepted step.
        jump_error: An attempt whose error is above this may have met a jump in the rates.
        jump_until: The end of such an attempt. Until then, errors count `JUMP_PENALTY` times.
        forced: How many steps in a row were accepted only because they could be no shorter.
        rejected: How many attempts were rejected.
    """

    h: float
    longest: float
    is_fixed: bool
    start: float
    error: float
    log_error: float
    jump_error: float
    jump_until: float
    forced: int
    rejected: int


@native
def shortest_step(step: Step) -> float:
    """A shorter step would be lost in the rounding of t."""
    return max(16 * EPSILON * abs(step.t), 1e-60)


@kernel
def first_step(step: Step, span: float) -> float:
    """A hundredth of the time in which the states would change by their own size, or of the span."""
    y, rate, atol = row(step, Y), row(step, RATE), row(step, ATOL)
    size = 1.0
    speed = 0.0
    for i in range(step.size):
        tolerance = atol[i] + step.rtol * abs(y[i])
        if tolerance > 1e-200:
            size = max(size, abs(y[i]) / tolerance)
            speed = max(speed, abs(rate[i]) / tolerance)
    return max(min(0.01 * size / speed, 0.01 * span), 1e-12 * span, 1e-13 * abs(step.t))


@native
def wanted_step(control: Controller) -> float:
    return min(control.h, control.longest)


@native
def is_last_try(control: Controller, step: Step) -> bool:
    """Whether the step cannot be tried again with a shorter length."""
    return control.is_fixed or wanted_step(control) <= shortest_step(step)


@native
def suspects_jump(control: Controller, step: Step) -> bool:
    return step.t < control.jump_until


@native
def step_end(control: Controller, step: Step) -> float:
    """Where the next step ends. It stretches a little if that takes it to the stop."""
    if control.is_fixed:
        h = control.longest
        stretch = 1e-6
        end = control.start + h * (np.floor((step.t - control.start) / h + stretch) + 1)
    else:
        h = max(wanted_step(control), shortest_step(step))
        stretch = 1e-2
        end = step.t + h
    return float(step.stop if end + stretch * h >= step.stop else end)


@native
def accepts(control: Controller, step: Step, order: int, h: float) -> bool:
    """Whether the latest attempt, of length h, stands. If it does, the next step's length is chosen."""
    error, wanted = control.error, wanted_step(control)
    if error <= 1 or (control.is_fixed and not math.isnan(error)):
        if h >= 1000 * shortest_step(step):
            control.forced = 0
    elif _may_force(control, step):
        control.forced += 1
    else:
        return False
    control.h = h * _growth(control, order)
    if h < 0.99 * wanted:
        # A step that a stop cut short says nothing against the length that was wanted.
        control.h = max(control.h, wanted)
    return True


@native
def shorten(control: Controller, step: Step, order: int, end: float) -> None:
    """Choose the length to try after the attempt that ended at `end` has failed its error test."""
    error = control.error
    if error > control.jump_error and not suspects_jump(control, step):
        control.jump_until = end
    factor = _LEAST_FACTOR if math.isnan(error) else max(_LEAST_FACTOR, _SAFETY * error ** (-1 / order))
    control.h = (end - step.t) * factor


@kernel
def _growth(control: Controller, order: int) -> float:
    """How many times as long as the accepted step the next one may be."""
    log_error = math.log(max(control.error, _LEAST_ERROR))
    exponent = (_MEMORY * control.log_error - _GAIN * log_error) * (5 / max(order, 1))
    control.log_error = max(log_error, _LEAST_LOG_ERROR)
    return min(_MOST_FACTOR, max(_LEAST_FACTOR, _SAFETY * math.exp(exponent)))


@kernel
def _may_force(control: Controller, step: Step) -> bool:
    """Whether a failed step is too short to matter. Across a jump it can be; across a pole, never."""
    is_shortest = wanted_step(control) <= shortest_step(step)
    if not (is_shortest and control.error < _LARGEST_FORCED_ERROR and control.forced < _MOST_FORCED):
        return False
    y, new = row(step, Y), row(step, NEXT)
    moves = False
    for i in range(step.size):
        moves |= abs(new[i] - y[i]) > 1e-6 * (1 + abs(y[i]))
    return not moves
