"""Multistart: a local search from each of several points, since any one may end in a local minimum."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
from scipy import stats

from machines.expression.tables import Array
from machines.present.progress import progress

_MOST_STARTS = 100_000


class SearchEnd(Protocol):
    """Where a local search ended."""

    @property
    def cost(self) -> float:
        """What was minimised."""

    @property
    def is_optimum(self) -> bool:
        """Whether the search converged there, so that another which comes close need not go on."""


Start = TypeVar("Start")
End = TypeVar("End", bound=SearchEnd)


class ReachedKnownMinimum(Exception):
    """A local search raises this to stop early. `index` says which of the known minima it is heading for."""

    def __init__(self, index: int) -> None:
        self.index = index


def check_starts(starts: int) -> None:
    if not (isinstance(starts, int | np.integer) and starts >= 1):
        raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}.")
    if starts > _MOST_STARTS:
        raise ValueError(f"starts={starts} would never finish. Ask for at most {_MOST_STARTS}.")


def multistart(starts: Sequence[Start], descend: Callable[[Start, Sequence[End]], End | None]) -> list[End]:
    """Where the search from each start ends, the lowest first.

    `descend(start, known)` is the local search. It is given the minima that are known so far, and returns
    None if it cannot begin.
    """
    ends: list[End] = []
    known: list[End] = []
    with progress(len(starts), "start") as bar:
        for start in starts:
            try:
                end = descend(start, known)
            except ReachedKnownMinimum as reached:
                ends.append(known[reached.index])
            else:
                if end is not None:
                    ends.append(end)
                    if end.is_optimum:
                        known.append(end)
            bar.update()
    return sorted(ends, key=lambda end: (np.isnan(end.cost), end.cost))


def latin_hypercube(count: int, dimensions: int, seed: int) -> Array:
    """Points in the unit cube, a row for each, that are spread evenly along every side."""
    return np.asarray(stats.qmc.LatinHypercube(dimensions, rng=seed).random(count))
