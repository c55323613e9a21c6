"""The cells that people are sorted into. Every array has the axes (age, biting class, protection)."""

from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from library.ages import YEAR, age_edges
from library.signatures import Array
from wiring import cached_property

# The outputs for ages 2 to 10, and for those under 5, need age groups that end at these ages.
_BAND_EDGES = (2, 5, 10)
_MOTHERS_AGE = 20 * YEAR
# Ages such as 0.1 + 0.2 are not exact, yet are meant to meet a band's edge, or to tie.
_DIGITS = 9
# The weights of NumPy's quadrature overflow not far above this.
_MOST_CLASSES = 100


@dataclass(frozen=True)
class PeopleGrid:
    """Age groups, and classes of people who are bitten more or less. Its arrays broadcast over the cells.

    Attributes:
        years: The age groups' lower edges in years.
        classes: The number of biting classes.
    """

    years: tuple[float, ...]
    classes: int

    @classmethod
    def of(cls, ages: ArrayLike, classes: object) -> Self:
        """The grid for a user's `ages` and `biting_classes`, which are checked."""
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
    def lower(self) -> Array:
        """The age in days at which each group begins."""
        return np.array([YEAR * edge for edge in self.years])[:, None, None]

    @cached_property
    def upper(self) -> Array:
        """The age at which it ends. The open group is given its lower edge, which is then its typical age."""
        return np.concatenate([self.lower[1:], self.lower[-1:]])

    @cached_property
    def middle(self) -> Array:
        """Each group's typical age in days."""
        return (self.lower + self.upper) / 2

    @cached_property
    def ageing(self) -> Array:
        """The daily rate at which people leave each group for the next."""
        return np.concatenate([1 / np.diff(self.lower, axis=0), np.zeros((1, 1, 1))])

    @cached_property
    def mothers(self) -> int:
        """The group whose immunity newborns inherit: the nearest to 20 years, and the younger in a tie."""
        return int(np.abs(self.middle.ravel() - _MOTHERS_AGE).round(_DIGITS - 3).argmin())

    @cached_property
    def nodes(self) -> Array:
        """Each biting class's Gauss-Hermite node, for the standard normal that log biting follows."""
        return np.polynomial.hermite_e.hermegauss(self.classes)[0][None, :, None]

    @cached_property
    def weights(self) -> Array:
        """Each biting class's share of the people."""
        weights: Array = np.polynomial.hermite_e.hermegauss(self.classes)[1]
        return weights[None, :, None] / float(weights.sum())

    def band(self, low: float, high: float) -> slice:
        """The age groups between two edges."""
        return slice(self.years.index(low), self.years.index(high))


def by_age(values: Array) -> Array:
    """The sum over each age group's cells."""
    sums: Array = values.reshape(len(values), -1).sum(axis=1)
    return sums
