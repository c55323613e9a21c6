"""The polynomials of a run's steps: its dense output, and the past that its lags read."""

import math

import numpy as np

from machines.expression.tables import ERROR, EXTEND, Array, Table
from machines.native.view import View, address

# Beyond this many bytes, a run that was told what to keep forgets the steps that no lag can reach.
ROOMY = 32 * 2**20
# A piece has at least this many coefficients, which is what the methods of order 5 need.
FEWEST_POWERS = 5
_NO_BREAKPOINTS = Table(np.array([-1e300]), np.zeros((1, 1, 1)), EXTEND)


class DenseOutput:
    """A table that grows.

    Attributes:
        knots: Where each piece begins, with room for more.
        coefs: The coefficients by piece, power and column, with room for more.
        view: The record through which compiled code writes them. Its `count` says how many are in use.
    """

    def __init__(self, capacity: int, powers: int, columns: int) -> None:
        self.knots = np.empty(capacity)
        self.coefs = np.empty((capacity, powers, columns))
        self.view = View(address(self.knots), address(self.coefs), 1, powers, columns, EXTEND, 0, -math.inf)

    @classmethod
    def of_steps(cls, size: int, powers: int) -> "DenseOutput":
        """Room for the first steps of a model with this many states: 512 of them, or about 16 MB."""
        return cls(512 if size < 1000 else 6 + 2**21 // (powers * size), powers, size)

    @classmethod
    def of_breakpoints(cls, earlier: Table | None) -> "DenseOutput":
        """A step table of how many more times each discontinuity will propagate."""
        earlier = earlier or _NO_BREAKPOINTS
        count = len(earlier.knots)
        table = cls(count + 64, 1, 1)
        table.knots[:count] = earlier.knots
        table.coefs[:count] = earlier.coefs
        table.view.count = count
        return table

    def resize(self, capacity: int, powers: int, first: int, end: int) -> None:
        """Make room for so many pieces of so many powers, and keep the pieces from `first` up to `end`."""
        knots, coefs = self.knots[first:end], self.coefs[first:end]
        kept, old_powers, columns = coefs.shape
        if (capacity, powers) != self.coefs.shape[:2]:
            self.knots = np.empty(capacity)
            self.coefs = np.empty((capacity, powers, columns))
            self.coefs[:kept, old_powers:] = 0
            self.view.knots = address(self.knots)
            self.view.coefs = address(self.coefs)
            self.view.powers = powers
        self.knots[:kept] = knots
        self.coefs[:kept, :old_powers] = coefs
        self.view.count -= first

    def end_with(self, piece: int, t: float, y: Array) -> None:
        """Make this piece the last, and let it be the constant y from t on."""
        self.knots[piece] = t
        self.coefs[piece] = 0.0
        self.coefs[piece, 0] = y
        self.view.count = piece + 1

    def table(self, outside: int = ERROR) -> Table:
        """The pieces that are in use, without copying them."""
        count = self.view.count
        return Table(self.knots[:count], self.coefs[:count], outside, "of the earlier run")
