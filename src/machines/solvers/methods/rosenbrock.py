"""Rosenbrock methods, which solve a linear system for each stage where other implicit methods iterate.

With W = I/(γh) − J, stage s is the solution u[s] of

    W·u[s] = f(t + α[s]·h, y + Σ a[s, j]·u[j]) + Σ c[s, j]·u[j]/h + g[s]·h·∂f/∂t.

The step ends at y + Σ b[j]·u[j], the last stage is its error, and y + Σ θ^(p+1)·Σ d[p, j]·u[j] is the state
at t + θ·h. See Hairer and Wanner, "Solving Ordinary Differential Equations II", sections IV.7 and VI.4.
"""

import math
from collections.abc import Sequence

import numpy as np

from machines.native.functions import inlined
from machines.solvers.linear.matrix import diagonal_entry, factor, find_jacobian, matrix_at, solve
from machines.solvers.step import ATOL, ERROR, NEXT, RATE, STAGE, Step, Y, copy, error_norm, rates, row
from machines.solvers.stepper import (
    Family,
    Method,
    Stepper,
    Tableau,
    Weights,
    combine,
    stage_time,
    time_share,
    write_powers,
)

# The stepper's own rows.
END_RATE = RATE + 1  # The rates at the step's end.
TIME_SLOPE = RATE + 2  # ∂f/∂t.
RIGHT = RATE + 3  # The right side of a linear system.
INNER_RATE = RATE + 4  # The rates where the polynomial is tested.
DAMPING = RATE + 5  # The size of W's diagonal.
EIGENVECTOR = RATE + 6  # The vector of the power method, which is kept from step to step.
U = RATE + 7  # The stages, from here on.
# The tableau has the rows of a, with the times α, and then those of c, with the numbers g. After them come b,
# the weights of the polynomial and of its slope where it is tested, and the rows of d.
END, INNER, INNER_SLOPE, DENSE = range(4)
# The error that is reported if W is singular, so that a shorter step is tried.
_SINGULAR_ERROR = 1e10
# Where the polynomial is tested: not the middle, where its error may change sign.
_THETA = 0.6
# ∂f/∂t is a difference over this share of the step, which serves tables, lags and Python functions alike.
_NUDGE = 1e-3
# A step's estimates assume that W holds throughout. It does not if a diagonal entry falls by this factor.
_MOST_FALL = 10.0


def rosenbrock(
    name: str,
    *,
    gamma: float,
    a: Sequence[Weights],
    c: Sequence[Weights],
    b: Weights,
    d: Sequence[Weights],
    order: int,
) -> Method:
    """A method from its coefficients, named as at the top of this module. `a` and `c` start with stage 1."""
    stages = len(b)
    powers = np.arange(1, len(d) + 1)
    square_a, square_c = (
        np.array([np.zeros(stages), *(np.pad(row, (0, stages - len(row))) for row in rows)])
        for rows in (a, c)
    )
    g = np.linalg.solve(np.eye(stages) / gamma - square_c, np.ones(stages))
    inner = [_THETA**powers @ np.array(d), powers * _THETA ** (powers - 1) @ np.array(d)]
    tableau = Tableau.of([(), *a, (), *c, b, *inner, *d], [*(square_a @ g).round(12), *g])
    return Method(name, _FAMILY, tableau, stages, END_RATE, U + stages, len(d), order, is_implicit=True)


def _attempt(stepper: Stepper, step: Step, end: float) -> float:
    matrix, stages = matrix_at(step.matrix), stepper.stages
    y, new, u = row(step, Y), row(step, NEXT), row(step, U)
    point, right, slope = row(step, STAGE), row(step, RIGHT), row(step, TIME_SLOPE)
    h = end - step.t
    gamma = time_share(stepper, stages)  # The first of the numbers g.
    shift = 1 / (gamma * h)
    find_jacobian(matrix, step, step.t, y)
    if not factor(matrix, shift):
        return _SINGULAR_ERROR
    if step.reads_time:
        _find_time_slope(step, h)
    for stage in range(stages):
        rate = row(step, END_RATE if stage else RATE)
        if stage:
            combine(stepper, step, point, y, 1.0, stage, u)
            rates(step, stage_time(stepper, step, stage, end), point, rate)
            combine(stepper, step, right, rate, 1 / h, stages + stage, u)
        else:
            copy(step, right, rate)
        for i in range(step.size if step.reads_time else 0):
            right[i] += time_share(stepper, stages + stage) * h * slope[i]
        solve(matrix, right, row(step, U + stage))
    combine(stepper, step, new, y, 1.0, 2 * stages + END, u)
    rates(step, end, new, row(step, END_RATE))
    _find_error(stepper, step, end, shift)
    return error_norm(step, row(step, ERROR), h)


@inlined
def _find_time_slope(step: Step, h: float) -> None:
    """∂f/∂t, from the parabola through the rates at three times."""
    now, slope, far = row(step, RATE), row(step, TIME_SLOPE), row(step, RIGHT)
    nudge = (step.t + max(_NUDGE * h, 4e-16 * abs(step.t))) - step.t
    rates(step, step.t + nudge, row(step, Y), slope)
    rates(step, step.t + 2 * nudge, row(step, Y), far)
    for i in range(step.size):
        slope[i] = (4 * (slope[i] - now[i]) - (far[i] - now[i])) / (2 * nudge)


@inlined
def _find_error(stepper: Stepper, step: Step, end: float, shift: float) -> None:
    """For each state the larger of the errors at the step's end and within it.

    A stiff state can be right at the end of a step that is far too long for its polynomial. The defect r says
    by how much the polynomial misses the equation, and W⁻¹·r is about the error that this makes.
    """
    matrix, u = matrix_at(step.matrix), row(step, U)
    h = end - step.t
    rows = 2 * stepper.stages
    defect, error, last = row(step, RIGHT), row(step, ERROR), row(step, U + stepper.stages - 1)
    damping, end_rate = row(step, DAMPING), row(step, END_RATE)
    combine(stepper, step, row(step, STAGE), row(step, Y), 1.0, rows + INNER, u)
    rates(step, step.t + _THETA * h, row(step, STAGE), row(step, INNER_RATE))
    combine(stepper, step, defect, row(step, INNER_RATE), -1 / h, rows + INNER_SLOPE, u)
    solve(matrix, defect, error)
    for i in range(step.size):
        damping[i] = abs(shift - diagonal_entry(matrix, i))
    find_jacobian(matrix, step, end, row(step, NEXT))
    for i in range(step.size):
        # W would hold a state still that has ceased to be stiff, and hide the error of doing so.
        if damping[i] > _MOST_FALL * (shift + abs(diagonal_entry(matrix, i))):
            mean_rate = (row(step, NEXT)[i] - row(step, Y)[i]) / h
            error[i] = max(abs(defect[i]), abs(end_rate[i] - mean_rate)) / shift
        if abs(last[i]) > abs(error[i]):
            error[i] = last[i]
        if not math.isfinite(end_rate[i]):
            error[i] = math.nan


def _interpolate(stepper: Stepper, step: Step, end: float) -> float:
    write_powers(stepper, step, 1, end - step.t, 2 * stepper.stages + DENSE, row(step, U))
    return 0.0


def _stiffness(stepper: Stepper, step: Step, end: float) -> float:
    """h·|λ| by one more round of the power method, with the states measured in tolerances."""
    new, vector, point, moved = row(step, NEXT), row(step, EIGENVECTOR), row(step, STAGE), row(step, RIGHT)
    tolerance = row(step, DAMPING)
    length = 0.0
    growth = 0.0
    for i in range(step.size):
        tolerance[i] = row(step, ATOL)[i] + step.rtol * abs(new[i])
        # The step's error stirs in any direction that has been lost.
        vector[i] = (vector[i] if abs(vector[i]) <= 1 else 0.0) + 0.01 * row(step, ERROR)[i] / tolerance[i]
        length = max(length, abs(vector[i]))
    for i in range(step.size):
        point[i] = new[i] + vector[i] * tolerance[i] / length
    rates(step, end, point if length > 0 else new, moved)
    for i in range(step.size):
        vector[i] = (moved[i] - row(step, END_RATE)[i]) / tolerance[i]
        growth = max(growth, math.inf if math.isnan(vector[i]) else abs(vector[i]))
    for i in range(step.size):
        vector[i] /= growth
    return (end - step.t) * growth


_FAMILY = Family.of(
    _attempt,
    _interpolate,
    _stiffness,
    notice="wiredyn: compiling the solver for stiff models. This only happens once.",
)
