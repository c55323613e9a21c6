"""The contract between the solver's loop and a method.

A stepper is three compiled functions of (stepper, step, end), for the step from `step.t` to `end`:

- `attempt` fills the rows NEXT and ERROR, and the row `end_rate` with the rates at NEXT. It returns the error
  in tolerances, which is NaN if the step failed. It changes neither Y nor RATE.
- `interpolate` writes the coefficients of the powers 1 to `degree` of the attempt's polynomial.
- `stiffness` returns h·|λ| for the attempt, λ being the Jacobian's largest eigenvalue.

It knows nothing of step sizes, stops, events or lags.
"""

from collections.abc import Callable
from ctypes import Structure, addressof
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from machines.native.functions import Entry, call_entry, entry, native, record_at
from machines.native.view import address, fields
from machines.solvers.step import begin_piece
from machines.solvers.tableau import Tableau


class Stepper(Structure):
    """A `Method` as compiled code sees it."""

    _fields_ = fields("attempt interpolate stiffness tableau stages end_rate degree is_implicit", "order")


stepper_at = record_at(Stepper)


class Family(NamedTuple):
    """The three functions, which serve every tableau of one kind. Each is compiled when first needed."""

    attempt: Callable[[], Entry]
    interpolate: Callable[[], Entry]
    stiffness: Callable[[], Entry]

    @classmethod
    def of(cls, *functions: Callable[[int, int, float], float], notice: str = "") -> "Family":
        first, *rest = functions
        return cls(entry(first, "diid", notice), *(entry(function, "diid") for function in rest))


@dataclass(frozen=True, eq=False)
class Method:
    """Its estimated error goes as h to the power `order`; a method of order 0 has none, and fixed steps.

    It works in the first `rows` of a step. An explicit method is stable for h·λ down to about −`stability`.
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
    _made: list[tuple[Stepper, Any]] = field(default_factory=list)

    def stepper(self) -> int:
        """Its address, which is good for the life of the process."""
        if not self._made:
            tableau, functions = self.tableau.packed(), (function().address for function in self.family)
            numbers = (self.stages, self.end_rate, self.degree, self.is_implicit, self.order)
            self._made.append((Stepper(*functions, address(tableau), *numbers), tableau))
        return addressof(self._made[0][0])


@native
def write_piece(stepper: Any, step: Any, end: float) -> None:
    """Put the attempt's polynomial in the dense output."""
    begin_piece(step, stepper.degree)
    call_entry(stepper.interpolate, stepper, step, end)
