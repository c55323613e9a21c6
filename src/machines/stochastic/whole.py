"""Rounding states to whole individuals so that totals are kept."""

from typing import Any

import numpy as np

from machines.expression.tables import Array
from wiring import cached_property


class Rounding:
    """`members` has how many individuals one unit of each state is, or 0 for one that is not rounded.

    States that flows join form a population. Its running total is rounded, state by state, so each state
    changes by less than one individual, a whole one does not change, and neither does a whole total.
    """

    def __init__(self, members: Array, sources: Any, targets: Any) -> None:
        self._members, self._links = members, (sources, targets)

    def __call__(self, y: Array, offset: Any) -> Array:
        """A running total is rounded up where its fraction reaches 1 − `offset()`."""
        counts = y * self._members
        if np.all(abs(counts - np.rint(counts)) <= 1e-12 * np.maximum(abs(counts), 1e3)):
            whole = np.rint(counts)
        else:
            whole = np.floor(counts + 1e-9)
            whole += self._carried(np.maximum(counts - whole, 0), offset)
        return np.divide(whole, self._members, out=y.copy(), where=self._members > 0)

    def shares_in(self, y: Array) -> Any:
        """The states that hold a part of a population of one individual."""
        counts = y[: len(self._members)] * self._members[: len(y)]
        parts = np.flatnonzero((counts > 1e-9) & (counts < 1 - 1e-9))
        if not len(parts):
            return parts
        totals = np.bincount(self._populations[: len(counts)], counts)
        return parts[totals[self._populations[parts]] < 1 + 1e-6]

    @cached_property
    def _populations(self) -> Any:
        from scipy.sparse import coo_array, csgraph

        joined = coo_array((np.ones(len(self._links[0])), self._links), shape=(len(self._members),) * 2)
        return csgraph.connected_components(joined, directed=False)[1]

    def _carried(self, fractions: Array, offset: Any) -> Array:
        order = np.argsort(self._populations, kind="stable")
        populations, running = self._populations[order], np.cumsum(fractions[order])
        before = np.append(0, running)[np.searchsorted(populations, populations)]
        after = (
            running - before + np.broadcast_to(offset(populations[-1] + 1), populations[-1] + 1)[populations]
        )
        carried = np.empty(len(order))
        carried[order] = np.floor(after + 1e-7) - np.floor(after - fractions[order] + 1e-7)
        return carried
