"""A method's coefficients as compiled code reads them: rows of weights for its stages."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from machines.compile.vectors import short_sum, weighted_sum
from machines.native.functions import doubles, integers, kernel, native
from machines.solvers.step import RATE, ZEROS, Y, coefficients, row

# A row holds its time, how many weights it has, how many zeros follow the first, and the weights.
_TIME, _COUNT, _GAP, _WEIGHTS = range(4)
_WIDTH = _WEIGHTS + 16
_HUGE = 1e250


class Tableau(NamedTuple):
    """Rows of weights. The first rows have `times`, which are shares of the step."""

    rows: Sequence[Sequence[float]]
    times: Sequence[float]

    @classmethod
    def of(cls, rows: Sequence[Any], times: Sequence[float]) -> "Tableau":
        return cls([[float(weight) for weight in each] for each in rows], [float(time) for time in times])

    def packed(self) -> Any:
        numbers = np.zeros((len(self.rows), _WIDTH))
        numbers[: len(self.times), _TIME] = self.times
        for k, weights in enumerate(self.rows):
            numbers[k, _WEIGHTS:][: len(weights)] = weights
            gap = next((j for j, weight in enumerate(weights[1:]) if weight), 0)
            numbers.view(np.int64)[k, [_COUNT, _GAP]] = len(weights), gap
        return numbers


@native
def time_share(stepper: Any, index: int) -> float:
    return float(doubles(stepper.tableau + 8 * _WIDTH * index)[_TIME])


@native
def weight_count(stepper: Any, index: int) -> int:
    return int(integers(stepper.tableau + 8 * _WIDTH * index)[_COUNT])


@native
def stage_time(stepper: Any, step: Any, stage: int, end: float) -> float:
    share = time_share(stepper, stage)
    return end if share == 1 else step.t + share * (end - step.t)


@kernel
def combine(stepper: Any, step: Any, out: Any, base: Any, scale: float, index: int, stages: Any) -> None:
    """out = base + scale · Σ w[j]·stages[j], w being a row of the tableau."""
    at = stepper.tableau + 8 * _WIDTH * index
    gap, count, n = integers(at)[_GAP], integers(at)[_COUNT], step.size
    weighted_sum(out, base, scale, stages, n, doubles(at + 8 * _WEIGHTS), gap, count, n)


@kernel
def stage_point(stepper: Any, step: Any, out: Any, h: float, stage: int) -> None:
    """The states at which an explicit stage takes its rates."""
    at, y, k = stepper.tableau + 8 * _WIDTH * stage, row(step, Y), row(step, RATE)
    if 4 <= step.size <= 12 and stage > 1:
        short_sum(out, y, h, k, doubles(at + 8 * _WEIGHTS), integers(at)[_GAP], stage, step.size)
    else:
        combine(stepper, step, out, y, h, stage, k)


@native
def write_powers(stepper: Any, step: Any, first: int, h: float, index: int, stages: Any) -> None:
    """The polynomial from the power `first` on, by successive rows of the tableau. Each has one more 1/h."""
    scale, per_step = 1.0, 1 / h
    for power in range(first, stepper.degree + 1):
        scale *= per_step
        # In the very shortest steps the high powers would overflow, and are far too small to matter.
        factor = scale if scale < _HUGE else 0.0
        combine(stepper, step, coefficients(step, power), row(step, ZEROS), factor, index, stages)
        index += 1
