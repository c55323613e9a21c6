"""Rounding states to whole individuals so that totals are kept."""

from collections.abc import Callable

import numpy as np

from machines.expression.tables import Array, Index
from wiring import cached_property


class Rounding:
    """States that flows join form a population, and its running total is rounded, state by state.

    So each state changes by less than one individual, a whole one does not change, and neither does a whole
    total: (3.4, 3.3, 3.3) becomes (3, 4, 3).
    """

    def __init__(self, members: Array, joined: tuple[Index, Index]) -> None:
        """`members` has how many individuals one unit of each state is, or 0 if it is not to be rounded.

        `joined` has two arrays of states, which a flow joins pair by pair.
        """
        self._members = members
        self._joined = joined

    def nearest(self, states: Array) -> Array:
        """The states, or each row of them, with running totals rounded to the nearest individual."""
        return self._rounded(states, lambda populations: np.full(populations, 0.5))

    def at_random(self, states: Array, uniforms: Callable[[int], Array]) -> Array:
        """The same, rounded up or down so that the mean is right. `uniforms(n)` draws n random numbers."""
        return self._rounded(states, uniforms)

    def parts_of_one(self, states: Array) -> Index:
        """The states that hold a part of a population of one individual, and so were meant as shares."""
        counts = states * self._members[: len(states)]
        parts = np.flatnonzero((counts > 1e-9) & (counts < 1 - 1e-9))
        if not len(parts):
            return parts
        totals = np.bincount(self._population[: len(counts)], counts)
        return np.asarray(parts[totals[self._population[parts]] < 1 + 1e-6])

    @cached_property
    def _population(self) -> Index:
        """For each state, the number of its population."""
        from scipy.sparse import coo_array, csgraph

        size = len(self._members)
        links = coo_array((np.ones(len(self._joined[0])), self._joined), shape=(size, size))
        return np.asarray(csgraph.connected_components(links, directed=False)[1])

    def _rounded(self, states: Array, offsets: Callable[[int], Array]) -> Array:
        """A population's running total is rounded down after its offset has been added."""
        counts = states * self._members
        whole = np.rint(counts)
        is_whole = np.all(abs(counts - whole) <= 1e-12 * np.maximum(abs(counts), 1e3), axis=-1, keepdims=True)
        if not is_whole.all():
            floors = np.floor(counts + 1e-9)
            fractions = np.maximum(counts - floors, 0)
            whole = np.where(is_whole, whole, floors + self._rounded_fractions(fractions, offsets))
        return np.asarray(np.divide(whole, self._members, out=states.copy(), where=self._members > 0))

    def _rounded_fractions(self, fractions: Array, offsets: Callable[[int], Array]) -> Array:
        """1 for each state whose fraction takes its population's running total past a whole number."""
        order = np.argsort(self._population, kind="stable")
        population = self._population[order]
        fractions = fractions[..., order]
        running = np.cumsum(fractions, axis=-1)
        of_earlier_populations = (running - fractions)[..., np.searchsorted(population, population)]
        after = running - of_earlier_populations + offsets(population[-1] + 1)[population]
        rounded = np.empty_like(fractions)
        rounded[..., order] = np.floor(after + 1e-7) - np.floor(after - fractions + 1e-7)
        return rounded
