"""A method's coefficients as compiled code reads them: rows of weights for its stages."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from machines.compile.native import doubles, integers, native
from machines.compile.vectors import weighted_sum
from machines.expression.tables import Array
from machines.solvers.step import ZEROS, coefficients, row

# A row holds its time as a share of the step, how many weights it has, and the weights.
TIME, COUNT, WEIGHTS = range(3)
_WIDTH = WEIGHTS + 16
_HUGE = 1e250


def packed(rows: Iterable[Sequence[float] | Array], times: Sequence[float]) -> Array:
    numbers = np.array([[0, len(each), *each, *[0] * (_WIDTH - WEIGHTS - len(each))] for each in rows], float)
    numbers[: len(times), TIME] = times
    numbers.view(np.int64)[:, COUNT] = numbers[:, COUNT].astype(np.int64)
    return numbers


def unpacked(tableau: Array, index: int) -> tuple[float, list[float]]:
    """A row's time and weights."""
    return tableau.item(index, TIME), tableau[index, WEIGHTS:][
        : tableau.view(np.int64)[index, COUNT]
    ].tolist()


@native
def time_share(stepper: Any, index: int) -> float:
    return float(doubles(stepper.tableau + 8 * _WIDTH * index)[TIME])


@native
def stage_time(stepper: Any, step: Any, stage: int, end: float) -> float:
    share = time_share(stepper, stage)
    return end if share == 1 else step.t + share * (end - step.t)


@native
def combine(stepper: Any, step: Any, out: Any, base: Any, scale: float, weights: int, stages: Any) -> None:
    """out = base + scale · Σ w[j]·stages[j], w being a row of the tableau."""
    at = stepper.tableau + 8 * _WIDTH * weights
    count, n = integers(at)[COUNT], step.size
    weighted_sum(out, base, scale, stages, n, doubles(at + 8 * WEIGHTS), count, n)


@native
def write_powers(
    stepper: Any, step: Any, first: int, scale: float, h: float, weights: int, stages: Any
) -> None:
    """The polynomial from the power `first` on, by successive rows of the tableau. Each has one more 1/h."""
    per_step = 1 / h
    for power in range(first, stepper.degree + 1):
        scale *= per_step
        # In the very shortest steps the high powers would overflow, and are far too small to matter.
        factor = scale if scale < _HUGE else 0.0
        combine(stepper, step, coefficients(step, power), row(step, ZEROS), factor, weights, stages)
        weights += 1


@native
def weight_count(stepper: Any, weights: int) -> int:
    return int(integers(stepper.tableau + 8 * _WIDTH * weights)[COUNT])
