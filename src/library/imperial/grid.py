"""The cells that people are sorted into. Every array has the axes (age, biting class, protection)."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from library.ages import YEAR, age_edges, stable_shares
from wiring import cached_property

AGES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80)
_BAND_EDGES = (2, 5, 10)
_MOTHERS_AGE = 20 * YEAR
# Ages such as 0.1 + 0.2 are not exact, yet are meant to meet a band's edge, or to tie.
_DIGITS = 9
# The weights of NumPy's quadrature overflow not far above this.
_MOST_CLASSES = 100


@dataclass(frozen=True)
class Cells:
    """Age groups by their lower edges in years, and classes of people who are bitten more or less."""

    years: tuple[float, ...]
    classes: int

    @classmethod
    def of(cls, ages: Any, classes: Any) -> Self:
        years = tuple(age_edges("ages", ages).round(_DIGITS).tolist())
        if missing := [edge for edge in _BAND_EDGES if edge not in years]:
            raise ValueError(
                f"ages must have edges at 2, 5 and 10 years, for the outputs by age band, but lacks "
                f"{' and '.join(map(str, missing))}."
            )
        if (
            isinstance(classes, bool)
            or not isinstance(classes, Integral)
            or not 1 <= int(classes) <= _MOST_CLASSES
        ):
            raise ValueError(
                f"biting_classes must be a whole number from 1 to {_MOST_CLASSES}, not {classes!r}."
            )
        return cls(years, int(classes))

    @cached_property
    def lower(self) -> Any:
        """Each group's first day of age."""
        return YEAR * np.array(self.years)[:, None, None]

    @cached_property
    def upper(self) -> Any:
        """Its last. The open group is given its lower edge, which is then its typical age."""
        return np.concatenate([self.lower[1:], self.lower[-1:]])

    @cached_property
    def middle(self) -> Any:
        return (self.lower + self.upper) / 2

    @cached_property
    def ageing(self) -> Any:
        return np.concatenate([1 / np.diff(self.lower, axis=0), np.zeros((1, 1, 1))])

    @cached_property
    def mothers(self) -> int:
        """The group whose immunity newborns inherit: the nearest to 20 years, and the younger in a tie."""
        return int(np.abs(self.middle.ravel() - _MOTHERS_AGE).round(_DIGITS - 3).argmin())

    @cached_property
    def nodes(self) -> Any:
        """Gauss-Hermite nodes for the standard normal that log biting follows."""
        return np.polynomial.hermite_e.hermegauss(self.classes)[0][None, :, None]

    @cached_property
    def weights(self) -> Any:
        weights = np.polynomial.hermite_e.hermegauss(self.classes)[1]
        return (weights / weights.sum())[None, :, None]

    def band(self, low: float, high: float) -> slice:
        return slice(self.years.index(low), self.years.index(high))

    def shares(self, turnover: float) -> Any:
        """The stable share of all people in each age group and biting class."""
        return stable_shares(self.ageing.ravel(), turnover)[:, None, None] * self.weights


def by_age(values: Any) -> Any:
    """The sum over each age group's cells."""
    return values.reshape(len(values), -1).sum(axis=1)
