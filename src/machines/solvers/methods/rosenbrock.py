"""Rosenbrock methods, which solve a linear system for each stage where other implicit methods iterate.

With W = I/(γh) − J, stage s is the solution u[s] of

    W·u[s] = f(t + α[s]·h, y + Σ a[s, j]·u[j]) + Σ c[s, j]·u[j]/h + g[s]·h·∂f/∂t.

The step ends at y + Σ b[j]·u[j], the last stage is its error, and y + Σ θ^(p+1)·Σ d[p, j]·u[j] is the state
at t + θ·h. See Hairer and Wanner, "Solving Ordinary Differential Equations II", sections IV.7 and VI.4.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from machines.native.functions import inlined
from machines.solvers.linear.matrix import factor, find_jacobian, matrix_at, self_slope, solve
from machines.solvers.step import ATOL, ERROR, NEXT, RATE, STAGE, Y, copy, error_norm, rates, row, step_at
from machines.solvers.stepper import Family, Method, stepper_at
from machines.solvers.tableau import Tableau, combine, stage_time, time_share, write_powers

# The stepper's own rows. The stages are the last.
END_RATE, TIME_SLOPE, RIGHT, INNER_RATE, DAMPING, EIGENVECTOR, U = range(RATE + 1, RATE + 8)
# The tableau's rows after those of a and c. The time of a row of c is g.
END, INNER, INNER_SLOPE, DENSE = range(4)
# Where the polynomial is tested: not the middle, where its error may change sign.
_THETA = 0.6
# ∂f/∂t is a difference over this share of the step, which serves tables, lags and Python functions alike.
_NUDGE = 1e-3
# A step's estimates assume that W holds throughout. It does not if a diagonal entry falls by this factor.
_MOST_FALL = 10.0


def rosenbrock(
    name: str, *, gamma: float, a: Sequence[Any], c: Sequence[Any], b: Any, d: Sequence[Any], order: int
) -> Method:
    """`a` and `c` start with stage 1."""
    stages, powers = len(b), np.arange(1, len(d) + 1)
    square_a, square_c = (
        np.array([np.zeros(stages), *(np.pad(row, (0, stages - len(row))) for row in rows)])
        for rows in (a, c)
    )
    g = np.linalg.solve(np.eye(stages) / gamma - square_c, np.ones(stages))
    inner = [_THETA**powers @ d, powers * _THETA ** (powers - 1) @ d]
    tableau = Tableau.of([(), *a, (), *c, b, *inner, *d], [*(square_a @ g).round(12), *g])
    return Method(name, _FAMILY, tableau, stages, END_RATE, U + stages, len(d), order, is_implicit=True)


def _attempt(method_at: int, at: int, end: float) -> float:
    stepper, step = stepper_at(method_at), step_at(at)
    matrix, stages, h = matrix_at(step.matrix), stepper.stages, end - step.t
    y, new, u, point, right = row(step, Y), row(step, NEXT), row(step, U), row(step, STAGE), row(step, RIGHT)
    shift, slope = 1 / (time_share(stepper, stages) * h), row(step, TIME_SLOPE)
    find_jacobian(matrix, step, step.t, y)
    if not factor(matrix, shift):
        return 1e10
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
def _find_time_slope(step: Any, h: float) -> None:
    """From the parabola through the rates at three times."""
    now, slope, far = row(step, RATE), row(step, TIME_SLOPE), row(step, RIGHT)
    nudge = (step.t + max(_NUDGE * h, 4e-16 * abs(step.t))) - step.t
    rates(step, step.t + nudge, row(step, Y), slope)
    rates(step, step.t + 2 * nudge, row(step, Y), far)
    for i in range(step.size):
        slope[i] = (4 * (slope[i] - now[i]) - (far[i] - now[i])) / (2 * nudge)


@inlined
def _find_error(stepper: Any, step: Any, end: float, shift: float) -> None:
    """For each state the larger of the errors at the step's end and within it.

    A stiff state can be right at the end of a step that is far too long for its polynomial. The defect r says
    by how much the polynomial misses the equation, and W⁻¹·r is about the error that this makes.
    """
    matrix, h, u, rows = matrix_at(step.matrix), end - step.t, row(step, U), 2 * stepper.stages
    defect, error, last = row(step, RIGHT), row(step, ERROR), row(step, U + stepper.stages - 1)
    damping, end_rate = row(step, DAMPING), row(step, END_RATE)
    combine(stepper, step, row(step, STAGE), row(step, Y), 1.0, rows + INNER, u)
    rates(step, step.t + _THETA * h, row(step, STAGE), row(step, INNER_RATE))
    combine(stepper, step, defect, row(step, INNER_RATE), -1 / h, rows + INNER_SLOPE, u)
    solve(matrix, defect, error)
    for i in range(step.size):
        damping[i] = abs(shift - self_slope(matrix, i))
    find_jacobian(matrix, step, end, row(step, NEXT))
    for i in range(step.size):
        # W would hold a state still that has ceased to be stiff, and hide the error of doing so.
        if damping[i] > _MOST_FALL * (shift + abs(self_slope(matrix, i))):
            mean_rate = (row(step, NEXT)[i] - row(step, Y)[i]) / h
            error[i] = max(abs(defect[i]), abs(end_rate[i] - mean_rate)) / shift
        error[i] = (last[i] if abs(last[i]) > abs(error[i]) else error[i]) + 0.0 * end_rate[i]


def _interpolate(method_at: int, at: int, end: float) -> float:
    stepper, step = stepper_at(method_at), step_at(at)
    write_powers(stepper, step, 1, end - step.t, 2 * stepper.stages + DENSE, row(step, U))
    return 0.0


def _stiffness(method_at: int, at: int, end: float) -> float:
    """One more round of the power method, on a vector that is kept from step to step, in tolerances."""
    step = step_at(at)
    new, vector, point, moved = row(step, NEXT), row(step, EIGENVECTOR), row(step, STAGE), row(step, RIGHT)
    tolerance, length, growth = row(step, DAMPING), 0.0, 0.0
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
        growth = max(growth, abs(vector[i]) if vector[i] == vector[i] else math.inf)
    for i in range(step.size):
        vector[i] /= growth
    return float((end - step.t) * growth)


_FAMILY = Family.of(
    _attempt,
    _interpolate,
    _stiffness,
    notice="wiredyn: compiling the solver for stiff models. This only happens once.",
)
