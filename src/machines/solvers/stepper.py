"""The contract between the solver's loop and a method, and how a method's coefficients are stored.

A stepper is three compiled functions of (stepper, step, end), for the step from `step.t` to `end`:

- `attempt` fills the rows NEXT and ERROR, and the row `end_rate` with the rates at NEXT. It returns the error
  as a multiple of the tolerance, or NaN if the step failed. It changes neither Y nor RATE.
- `interpolate` writes the coefficients of the powers 1 to `degree` of the attempt's polynomial.
- `stiffness` returns h·|λ| for the attempt, λ being the Jacobian's largest eigenvalue.

It knows nothing of step sizes, stops, events or lags.
"""

from collections.abc import Callable, Iterable, Sequence
from ctypes import Structure, addressof
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from machines.compile.vectors import weighted_sum
from machines.expression.tables import Array
from machines.native.functions import (
    Entry,
    call_entry,
    doubles,
    doubles_from,
    entry,
    integers,
    kernel,
    native,
    record_at,
)
from machines.native.records import Address, Doubles, record
from machines.native.view import address
from machines.solvers.step import ZEROS, Step, begin_piece, coefficients, row

# One row of a method's coefficients, with a weight for each stage.
Weights: TypeAlias = Sequence[float] | Array

_MOST_STAGES = 16
# In the very shortest steps, a high power of 1/h would overflow. Such a term is far too small to matter.
_LARGEST_SCALE = 1e250


@record
class Stepper(Structure):
    """A `Method` as compiled code sees it.

    Attributes:
        attempt, interpolate, stiffness: The three functions.
        weights: The rows of the `Tableau`, each padded to `_MOST_STAGES` numbers.
        counts: How many weights each row has.
        gaps: How many of them, straight after the first, are zero.
        times: The times of the `Tableau`.
        stages, end_rate, degree, order, is_implicit: As in `Method`.
    """

    attempt: Address
    interpolate: Address
    stiffness: Address
    weights: Address
    counts: Address
    gaps: Address
    times: Address
    stages: int
    end_rate: int
    degree: int
    order: int
    is_implicit: bool


stepper_at = record_at(Stepper)


class Tableau(NamedTuple):
    """A method's coefficients. Each family says what its rows mean.

    Attributes:
        rows: Weights for sums of the stages.
        times: A number for each of the first rows, such as the time of its stage as a share of the step.
    """

    rows: Sequence[Sequence[float]]
    times: Sequence[float]

    @classmethod
    def of(cls, rows: Iterable[Weights], times: Weights) -> "Tableau":
        return cls([[float(weight) for weight in each] for each in rows], [float(time) for time in times])


class Family(NamedTuple):
    """The three functions, which serve every tableau of one kind. Each is compiled when first needed."""

    attempt: Callable[[], Entry[float]]
    interpolate: Callable[[], Entry[float]]
    stiffness: Callable[[], Entry[float]]

    @classmethod
    def of(cls, *functions: Callable[[Stepper, Step, float], float], notice: str = "") -> "Family":
        first, *rest = functions
        return cls(entry(first, notice=notice), *map(entry, rest))


@dataclass(frozen=True, eq=False)
class Method:
    """A method that `solve` can be asked for.

    Attributes:
        name: What `solve` calls it.
        family: Its compiled functions.
        tableau: Its coefficients.
        stages: The number of its stages.
        end_rate: The row of the step in which it leaves the rates at the step's end.
        rows: How many rows of the step it works in.
        degree: The degree of its dense output.
        order: Its estimated error goes as h to this power. 0 means no estimate, and so fixed steps.
        stability: An explicit method is stable for h·λ from 0 down to about minus this.
        is_implicit: Whether it needs the Jacobian.
    """

    name: str
    family: Family
    tableau: Tableau
    stages: int
    end_rate: int
    rows: int
    degree: int
    order: int
    stability: float = 0.0
    is_implicit: bool = False
    # The `Stepper`, once it is made, and the arrays that it points to.
    _made: list[tuple[Stepper, object]] = field(default_factory=list)

    def stepper(self) -> Address:
        """The address of its `Stepper`, which is good for the life of the process."""
        if not self._made:
            rows, times = self.tableau
            arrays = (
                np.array([np.pad(np.array(each, float), (0, _MOST_STAGES - len(each))) for each in rows]),
                np.array([len(each) for each in rows], np.int64),
                np.array([_leading_zeros(each[1:]) for each in rows], np.int64),
                np.array(times),
            )
            functions = (function().address for function in self.family)
            numbers = (self.stages, self.end_rate, self.degree, self.order, self.is_implicit)
            self._made.append((Stepper(*functions, *map(address, arrays), *numbers), arrays))
        return addressof(self._made[0][0])


def _leading_zeros(weights: Sequence[float]) -> int:
    return next((j for j, weight in enumerate(weights) if weight), len(weights))


@native
def time_share(stepper: Stepper, index: int) -> float:
    return doubles(stepper.times)[index]


@native
def weight_count(stepper: Stepper, index: int) -> int:
    return integers(stepper.counts)[index]


@native
def stage_time(stepper: Stepper, step: Step, stage: int, end: float) -> float:
    share = time_share(stepper, stage)
    return end if share == 1 else step.t + share * (end - step.t)


@kernel
def combine(
    stepper: Stepper, step: Step, out: Doubles, base: Doubles, scale: float, index: int, stages: Doubles
) -> None:
    """out = base + scale · Σ w[j]·stages[j], w being the row of the tableau with this index."""
    weights = doubles_from(stepper.weights, index * _MOST_STAGES)
    gap = integers(stepper.gaps)[index]
    weighted_sum(out, base, scale, stages, step.size, weights, gap, weight_count(stepper, index), step.size)


@native
def write_powers(stepper: Stepper, step: Step, first: int, h: float, index: int, stages: Doubles) -> None:
    """Write the polynomial from the power `first` on, from the tableau's rows from `index` on.

    The first of these sums is divided by h, the second by h², and so on.
    """
    scale = 1.0
    for power in range(first, stepper.degree + 1):
        scale /= h
        factor = scale if scale < _LARGEST_SCALE else 0.0
        out = coefficients(step, power)
        combine(stepper, step, out, row(step, ZEROS), factor, index + power - first, stages)


@native
def write_piece(stepper: Stepper, step: Step, end: float) -> None:
    """Put the attempt's polynomial in the dense output."""
    begin_piece(step, stepper.degree)
    call_entry(stepper.interpolate, stepper, step, end)
