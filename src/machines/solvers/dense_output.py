"""The polynomials of a run's steps: its dense output, and the past that its lags read."""

import math

import numpy as np

from machines.expression.tables import ERROR, EXTEND, Array, Table
from machines.native.view import View, address

# Beyond this many bytes, a run that was told what to keep forgets the steps that no lag can reach.
ROOMY = 32 * 2**20
_NO_BREAKPOINTS = Table(np.array([-1e300]), np.zeros((1, 1, 1)), EXTEND)


class DenseOutput:
    """A table that grows. Compiled code writes it through `view`."""

    def __init__(self, capacity: int, powers: int, columns: int) -> None:
        self.knots, self.coefs = np.empty(capacity), np.empty((capacity, powers, columns))
        self.view = View(address(self.knots), address(self.coefs), 1, powers, columns, EXTEND, 0, -math.inf)

    @classmethod
    def of_steps(cls, size: int, powers: int) -> "DenseOutput":
        return cls(512 if size < 1000 else 6 + 2**21 // (powers * size), powers, size)

    @classmethod
    def of_breakpoints(cls, earlier: Table | None) -> "DenseOutput":
        """A step table of how many more times each discontinuity will propagate."""
        earlier = earlier or _NO_BREAKPOINTS
        count = len(earlier.knots)
        table = cls(count + 64, 1, 1)
        table.knots[:count], table.coefs[:count], table.view.count = earlier.knots, earlier.coefs, count
        return table

    def resize(self, capacity: int, powers: int, first: int, end: int) -> None:
        """Keep the pieces from `first` up to `end`."""
        knots, coefs = self.knots[first:end], self.coefs[first:end]
        if (capacity, powers) != self.coefs.shape[:2]:
            self.knots, self.coefs = np.empty(capacity), np.empty((capacity, powers, coefs.shape[2]))
            self.view.knots, self.view.coefs, self.view.powers = (
                address(self.knots),
                address(self.coefs),
                powers,
            )
            self.coefs[: len(knots), coefs.shape[1] :] = 0
        self.knots[: len(knots)], self.coefs[: len(knots), : coefs.shape[1]] = knots, coefs
        self.view.count -= first

    def end_with(self, piece: int, t: float, y: Array) -> None:
        self.knots[piece], self.view.count = t, piece + 1
        coefs = self.coefs[piece]
        coefs.fill(0.0)
        coefs[0] = y

    def table(self, outside: int = ERROR) -> Table:
        count = self.view.count
        return Table(self.knots[:count], self.coefs[:count], outside, "of the earlier run")
