"""The step controller: how long the next step is, given the errors of those before.

It is the PI controller of Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.2.
"""

from ctypes import Structure
from typing import Any

import numpy as np

from machines.native.functions import kernel, native
from machines.native.view import fields
from machines.solvers.step import ATOL, EPSILON, NEXT, RATE, Y, row

# The error estimate assumes smooth rates, and can be this many times too hopeful across a jump.
CAUTION = 100.0
# No step is short enough for a large jump that nothing announced, so this many of the shortest may fail.
_MOST_FORCED = 8
_OCTAVE, _BIAS = 2.0**52, 1023.0


class Controller(Structure):
    """`h` is the step wanted next. Fixed steps are `longest` apart, counting from `start`.

    A step that fails by more than `alarm` may hold a jump, so the controller is wary until that step's end.
    """

    _fields_ = fields("is_fixed forced rejected", "h start longest error log_error alarm wary_until")


@native
def shortest_step(step: Any) -> float:
    shortest: float = max(16 * EPSILON * abs(step.t), 1e-60)
    return shortest


@kernel
def first_step(step: Any, span: float) -> float:
    """A hundredth of the time in which the states would change by their own size."""
    y, rate, atol = row(step, Y), row(step, RATE), row(step, ATOL)
    size = speed = 0.0
    for i in range(step.size):
        tolerance = atol[i] + step.rtol * abs(y[i])
        if tolerance > 1e-200:
            size, speed = max(size, abs(y[i]) / tolerance), max(speed, abs(rate[i]) / tolerance)
    return max(min(0.01 * max(size, 1.0) / speed, 0.01 * span), 1e-12 * span, 1e-13 * abs(step.t))


@native
def step_end(control: Any, step: Any, h: float) -> float:
    """Where a step of about this length ends. It stretches a little to reach the stop."""
    end, slack = step.t + h, 1e-2
    if control.is_fixed:
        h, slack = control.longest, 1e-6
        end = control.start + h * (np.floor((step.t - control.start) / h + slack) + 1)
    return float(step.stop if end + slack * h >= step.stop else end)


@native
def accepts(control: Any, step: Any, order: float, h: float, error: float) -> bool:
    """Whether an attempt of length h stands. If it does, the next step is chosen."""
    wanted, shortest = min(control.h, control.longest), shortest_step(step)
    if not (error <= 1 or (control.is_fixed and error == error)):
        if not (wanted <= shortest and error < 1e6 and control.forced < _MOST_FORCED and _barely_moves(step)):
            return False
        control.forced += 1
    elif h >= 1000 * shortest:
        control.forced = 0
    # A step that a stop cut short says nothing against the length that was wanted.
    control.h = max(h * _growth(control, order, error), wanted if h < 0.99 * wanted else 0.0)
    return True


@native
def shorter_step(control: Any, step: Any, order: float, end: float, error: float) -> float:
    """The step to try after the attempt to `end` has failed."""
    if error > control.alarm and not step.t < control.wary_until:
        control.wary_until = end
    return float((end - step.t) * (max(0.2, 0.9 * error ** (-1 / order)) if error == error else 0.2))


@kernel
def _growth(control: Any, order: float, error: float) -> float:
    """At order 5, about 0.9·error^−0.17·(the last error)^0.04, from 0.2 to 10.

    A float's bits are nearly its logarithm.
    """
    log_error = np.float64(max(error, 1e-10)).view(np.int64) / _OCTAVE - _BIAS
    gain = 5 / max(order, 1.0)
    log_growth = min(3.3, max(-2.3, (0.04 * gain) * control.log_error - (0.17 * gain) * log_error - 0.22))
    control.log_error = max(log_error, -13.0)
    return float(np.int64((log_growth + _BIAS) * _OCTAVE).view(np.float64))


@kernel
def _barely_moves(step: Any) -> bool:
    """Whether the step is too short to matter. Across a jump in a rate it can be; across a pole, never."""
    y, new, moves = row(step, Y), row(step, NEXT), False
    for i in range(step.size):
        moves |= abs(new[i] - y[i]) > 1e-6 * (1 + abs(y[i]))
    return not moves
