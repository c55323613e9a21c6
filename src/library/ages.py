"""Age groups, and the stable age structure of people who all die at one rate."""

from typing import Any

import numpy as np

from library.keywords import numbers

YEAR = 365
# An edge beyond any human age is a sign of days or months, given for years.
_OLDEST = 150


def age_edges(name: str, given: Any) -> Any:
    """The groups' lower edges in years. The last group is open."""
    edges = numbers(name, given)
    if (disorder := np.flatnonzero(np.diff(edges) <= 0)).size:
        before, after = edges[disorder[0] : disorder[0] + 2]
        raise ValueError(f"{name} must be ages in increasing order, but {after:g} comes after {before:g}.")
    if edges[0] != 0:
        raise ValueError(f"{name} are the groups' lower edges, so they must start at 0, not {edges[0]:g}.")
    if edges[-1] > _OLDEST:
        raise ValueError(f"{name} are ages in years, so they cannot reach {edges[-1]:g}.")
    return edges


def stable_shares(ageing: Any, death: float) -> Any:
    """Each group's share of the people, given the rates at which they age out of each and die."""
    entering = np.r_[death, ageing[:-1]]
    return np.cumprod(entering / (ageing + death))
