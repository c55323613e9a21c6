"""Explicit Runge-Kutta methods.

Stage s is the rate k[s] at t + c[s]·h and y + h·Σ a[s, j]·k[j]. One stage is at the end of the step, and is
the next step's first; any after it serve only the dense output. The error is h·Σ e[j]·k[j], and within the
step y + h·Σ θ^(p+1)·Σ d[p, j]·k[j] is the state at t + θ·h.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from machines.native.simd import larger, load, size_of, spread, total
from machines.solvers.step import (
    ATOL,
    ERROR,
    NEXT,
    RATE,
    STAGE,
    ZEROS,
    coefficients,
    copy,
    error_norm,
    rates,
    row,
    step_at,
)
from machines.solvers.stepper import Family, Method, stepper_at
from machines.solvers.tableau import Tableau, combine, stage_point, stage_time, weight_count, write_powers

# The tableau's rows after those of a.
ERRORS, CRUDE_ERRORS, DENSE_ERRORS, DENSE = range(4)


def explicit(
    name: str,
    *,
    a: Sequence[Any],
    c: Sequence[float],
    d: Sequence[Any],
    e: Sequence[float] = (),
    crude: Sequence[float] = (),
    within: Sequence[float] = (),
    order: int = 0,
    stability: float = 0.0,
    dense_stages: int = 0,
) -> Method:
    """`a` starts with stage 1. `crude` weighs an estimate of lower order, which sharpens that of `e`.

    `within` weighs an estimate of the dense output's error, where that can be far above the step's.
    """
    stages = len(c)
    # The last stage's weight in the error carries its NaN there, even if it is 0.
    tableau = Tableau.of([(), *a, np.pad(e, (0, stages - len(e))), crude, within, *d], c)
    end_rate = RATE + stages - 1 - dense_stages
    return Method(name, _FAMILY, tableau, stages, end_rate, RATE + stages, len(d), order, stability)


def quartic(b: Sequence[float], bump: Any) -> list[Any]:
    """Dense output that is the cubic through both ends and their slopes, plus `bump` times θ²(1 − θ)²."""
    (first, last), whole, extra = np.eye(len(bump))[[0, -1]], np.append(b, 0), np.asarray(bump)
    return [first, 3 * whole - 2 * first - last + extra, first + last - 2 * whole - 2 * extra, extra]


def _attempt(method_at: int, at: int, end: float) -> float:
    stepper, step = stepper_at(method_at), step_at(at)
    h, k, error, last = end - step.t, row(step, RATE), row(step, ERROR), stepper.end_rate - RATE
    for stage in range(1, stepper.stages):
        point = row(step, STAGE if stage < last else NEXT if stage == last else ERROR)
        stage_point(stepper, step, point, h, stage)
        rates(step, stage_time(stepper, step, stage, end), point, row(step, RATE + stage))
    within = crude = size = 0.0
    # The row ERROR is left with the estimate that comes last.
    for kind in range(DENSE_ERRORS, ERRORS - 1, -1):
        within, crude, size = crude, size, 0.0
        if weight_count(stepper, stepper.stages + kind):
            combine(stepper, step, error, row(step, ZEROS), h, stepper.stages + kind, k)
            size = error_norm(step, error, h)
    if crude > 0 and size < 1e100:
        size *= size / math.sqrt(size * size + crude * crude)
    return within if within > size else size


def _interpolate(method_at: int, at: int, end: float) -> float:
    stepper, step = stepper_at(method_at), step_at(at)
    copy(step, coefficients(step, 1), row(step, RATE))
    write_powers(stepper, step, 2, end - step.t, stepper.stages + DENSE + 1, row(step, RATE))
    return 0.0


def _stiffness(method_at: int, at: int, end: float) -> float:
    """The step's last two stages share a time, so the change in rates over that in states is about λ."""
    stepper, step = stepper_at(method_at), step_at(at)
    near, new, atol, error = row(step, STAGE), row(step, NEXT), row(step, ATOL), row(step, ERROR)
    rate, last = row(step, stepper.end_rate - 1), row(step, stepper.end_rate)
    rises = reaches = spread(0.0)
    for i in range(0, step.size - 3, 4):
        # In tolerances, since the stiff state may be tiny beside the others.
        tolerance = load(atol, i) + spread(step.rtol) * larger(size_of(load(new, i)), size_of(load(near, i)))
        weight = spread(1.0) / tolerance
        # The states that hold the step back count most, or thousands of slow ones would hide a fast one.
        weight = weight * (size_of(load(error, i)) * weight)
        up, along = (load(last, i) - load(rate, i)) * weight, (load(new, i) - load(near, i)) * weight
        rises, reaches = rises + up * up, reaches + along * along
    rise, reach = total(rises), total(reaches)
    for i in range(step.size - step.size % 4, step.size):
        share = 1 / (atol[i] + step.rtol * max(abs(new[i]), abs(near[i])))
        share *= abs(error[i]) * share
        rise += ((last[i] - rate[i]) * share) ** 2
        reach += ((new[i] - near[i]) * share) ** 2
    return float((end - step.t) * math.sqrt(rise / reach))


_FAMILY = Family.of(_attempt, _interpolate, _stiffness)
