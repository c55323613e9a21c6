"""Age groups, and the stable age structure of people who all die at one rate."""

from dataclasses import dataclass
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from library.interfaces import port
from library.keywords import numbers
from library.signatures import Array, Numeric
from wiring import Port, PortType, UnitInName

YEAR = 365
# The age grid in years, and the daily death rate, that the authors of the Imperial College model use.
IMPERIAL_AGES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80)
IMPERIAL_DEATH_RATE = 0.0001304631
# An edge beyond any human age is a sign of days or months, given for years.
OLDEST = 150
# A port type's name lists this many edges. More would crowd a picture's legend, so they get a checksum.
_MOST_LISTED = 6


@dataclass(frozen=True)
class AgeGroups:
    """The age groups of a host, as the measures that are aimed at some ages need to know them.

    The people of a group are taken to be spread evenly over its ages. The last group has no upper edge, and
    its numbers fall exponentially with age, at the death rate.

    Attributes:
        edges: The groups' lower edges in years.
        death_rate: The daily rate at which everyone dies.
    """

    edges: tuple[float, ...]
    death_rate: float

    @property
    def lower(self) -> Array:
        """The age in days at which each group begins."""
        return np.array([YEAR * edge for edge in self.edges], dtype=float)

    def share_younger_than(self, age: Numeric) -> Array:
        """For each group, the share of its people who are younger than this many days."""
        lower = self.lower
        closed = np.clip((age - lower[:-1]) / np.diff(lower), 0, 1)
        open_ended = 1 - np.exp(-self.death_rate * np.maximum(age - lower[-1:], 0))
        return np.concatenate([closed, open_ended])

    def share_turning(self, age: Numeric) -> Array:
        """For each group, the share of its people who reach this age, in days, in one day.

        An age that is an edge counts in the younger group, so it gives the model's own flow across that edge.
        """
        lower = self.lower
        is_beyond = np.where(age > np.r_[-1, lower[1:]], 1.0, 0.0)
        closed = (is_beyond[:-1] - is_beyond[1:]) / np.diff(lower)
        surviving = np.exp(-self.death_rate * np.maximum(age - lower[-1:], 0))
        return np.concatenate([closed, is_beyond[-1:] * self.death_rate * surviving])

    def host_inputs(self) -> dict[str, Port]:
        """The inputs through which measures act on a host by age. Their defaults have no effect."""
        factor = self._by_age("factor on the force of infection", "1", additive=False)
        clearance = self._by_age("rate of clearance", "1/day", additive=False)
        return {
            "infection_factor_by_age": port(
                factor, "w", "What multiplies the force of infection, by age.", 1
            ),
            "clearance_by_age": port(
                clearance, r"\xi", "The rate at which infections are cleared, by age.", 0
            ),
        }

    def host_outputs(self) -> dict[str, Port]:
        """The output from which those measures count their doses."""
        people = self._by_age("people", "people", additive=True)
        return {"population_by_age": port(people, "H_a", "The number of people in each age group.")}

    def _by_age(self, carried: str, unit: str, additive: bool) -> PortType:
        # With the edges in the type's name, a box that was made for other age groups cannot be wired in.
        edges = ", ".join(f"{edge:g}" for edge in self.edges)
        if len(self.edges) > _MOST_LISTED:
            edges = f"0 to {self.edges[-1]:g}, grid {crc32(edges.encode()):08x}"
        return UnitInName(f"{carried} by age ({edges})", unit, len(self.edges), additive=additive)


def age_edges(name: str, given: ArrayLike) -> Array:
    """The groups' lower edges in years, checked. `name` is the keyword that they were given as."""
    edges = numbers(name, given)
    if (disorder := np.flatnonzero(np.diff(edges) <= 0)).size:
        before, after = edges[disorder[0] : disorder[0] + 2]
        raise ValueError(f"{name} must be ages in increasing order, but {after:g} comes after {before:g}.")
    if edges[0] != 0:
        raise ValueError(f"{name} are the groups' lower edges, so they must start at 0, not {edges[0]:g}.")
    if edges[-1] > OLDEST:
        raise ValueError(f"{name} are ages in years, so they cannot reach {edges[-1]:g}.")
    return edges


def stable_shares(ageing: Array, death: Numeric) -> Array:
    """Each group's share of the people, given the rates at which they age out of each and die."""
    entering = np.r_[death, ageing[:-1]]
    return np.cumprod(entering / (ageing + death))
