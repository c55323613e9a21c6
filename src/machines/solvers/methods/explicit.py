"""Explicit Runge-Kutta methods.

Stage s is the rate k[s] at t + c[s]·h and y + h·Σ a[s, j]·k[j]. One stage is at the end of the step, and is
the next step's first; any after it serve only the dense output. The error is h·Σ e[j]·k[j], and within the
step y + h·Σ θ^(p+1)·Σ d[p, j]·k[j] is the state at t + θ·h.
"""

import math
from collections.abc import Sequence

import numpy as np

from machines.expression.tables import Array
from machines.native.functions import native
from machines.solvers.step import (
    ATOL,
    ERROR,
    NEXT,
    RATE,
    STAGE,
    ZEROS,
    Step,
    Y,
    coefficients,
    copy,
    error_norm,
    rates,
    row,
)
from machines.solvers.stepper import (
    Family,
    Method,
    Stepper,
    Tableau,
    Weights,
    combine,
    stage_time,
    weight_count,
    write_powers,
)

# The tableau has the rows of a, and after them these: the three estimates of the error, and the rows of d.
ERRORS, CRUDE_ERRORS, DENSE_ERRORS, DENSE = range(4)


def explicit(
    name: str,
    *,
    a: Sequence[Weights],
    c: Weights,
    d: Sequence[Weights],
    e: Weights = (),
    crude: Weights = (),
    within: Weights = (),
    order: int = 0,
    stability: float = 0.0,
    dense_stages: int = 0,
) -> Method:
    """An explicit method from its coefficients, which are named as at the top of this module.

    Args:
        name: What `solve` calls it.
        a: The weights of each stage from stage 1 on.
        c: The times of all the stages.
        d: The weights of each power of the dense output.
        e: The weights of the error. A method without them takes fixed steps.
        crude: The weights of an estimate of lower order, which sharpens that of `e`, as in DOP853.
        within: The weights of the dense output's error, if that can be far above the step's.
        order: As in `Method`.
        stability: As in `Method`.
        dense_stages: How many of the last stages serve only the dense output.
    """
    stages = len(c)
    # The last stages get a weight in the error, even if it is 0, so that a NaN in any of them shows there.
    tableau = Tableau.of([(), *a, np.pad(e, (0, stages - len(e))), crude, within, *d], c)
    end_rate = RATE + stages - 1 - dense_stages
    return Method(name, _FAMILY, tableau, stages, end_rate, RATE + stages, len(d), order, stability)


def quartic(b: Weights, bump: Weights) -> list[Array]:
    """Dense output that is the cubic through both ends and their slopes, plus `bump` times θ²(1 − θ)²."""
    first, last = np.eye(len(bump))[[0, -1]]
    whole, extra = np.append(b, 0), np.asarray(bump)
    return [first, 3 * whole - 2 * first - last + extra, first + last - 2 * whole - 2 * extra, extra]


def _attempt(stepper: Stepper, step: Step, end: float) -> float:
    h = end - step.t
    last = stepper.end_rate - RATE
    for stage in range(1, stepper.stages):
        # `_stiffness` reads the last two points, so the stages of the dense output borrow the row ERROR.
        point = row(step, STAGE if stage < last else NEXT if stage == last else ERROR)
        combine(stepper, step, point, row(step, Y), h, stage, row(step, RATE))
        rates(step, stage_time(stepper, step, stage, end), point, row(step, RATE + stage))
    # The main estimate comes last, so that it is left in the row ERROR.
    within = _estimate(stepper, step, h, DENSE_ERRORS)
    crude = _estimate(stepper, step, h, CRUDE_ERRORS)
    error = _estimate(stepper, step, h, ERRORS)
    if crude > 0 and error < 1e100:
        error *= error / math.sqrt(error * error + crude * crude)
    return within if within > error else error


@native
def _estimate(stepper: Stepper, step: Step, h: float, kind: int) -> float:
    """The norm of one of the estimates of the error, or 0 if the method does not have it."""
    index = stepper.stages + kind
    if not weight_count(stepper, index):
        return 0.0
    combine(stepper, step, row(step, ERROR), row(step, ZEROS), h, index, row(step, RATE))
    return error_norm(step, row(step, ERROR), h)


def _interpolate(stepper: Stepper, step: Step, end: float) -> float:
    copy(step, coefficients(step, 1), row(step, RATE))
    write_powers(stepper, step, 2, end - step.t, stepper.stages + DENSE + 1, row(step, RATE))
    return 0.0


def _stiffness(stepper: Stepper, step: Step, end: float) -> float:
    """The step's last two stages share a time, so the change in rates over that in states is about λ."""
    near, new, atol, error = row(step, STAGE), row(step, NEXT), row(step, ATOL), row(step, ERROR)
    near_rate, new_rate = row(step, stepper.end_rate - 1), row(step, stepper.end_rate)
    rate_change = 0.0
    state_change = 0.0
    for i in range(step.size):
        # Changes are counted in tolerances, since the stiff state may be tiny beside the others. The states
        # with the largest errors count most, or thousands of slow ones would hide a fast one.
        per_tolerance = 1 / (atol[i] + step.rtol * max(abs(new[i]), abs(near[i])))
        weight = per_tolerance * (abs(error[i]) * per_tolerance)
        rate_change += ((new_rate[i] - near_rate[i]) * weight) ** 2
        state_change += ((new[i] - near[i]) * weight) ** 2
    return (end - step.t) * math.sqrt(rate_change / state_change)


_FAMILY = Family.of(_attempt, _interpolate, _stiffness)
