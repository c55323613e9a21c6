"""The coordinates of a search. A range is a side of the unit cube, on a logarithmic scale where it can be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from machines.expression.tables import Array
from machines.study.search.priors import Prior
from wiring import cached_property

# Along an unknown that has a distribution, the cube spans this many of its standard deviations.
SPAN = 4


@dataclass(frozen=True)
class Cube:
    """A range that `is_log` measures log(x + shift). A side with a distribution goes on beyond the cube."""

    priors: Sequence[Prior]
    shift: Array

    @classmethod
    def around(cls, priors: Sequence[Prior], guess: Array) -> "Cube":
        """A range from zero may span many decades, so it is even only up to the size of the guess."""
        cube = cls(priors, np.zeros(len(priors)))
        return replace(cube, shift=np.where(cube.is_from_zero & (guess > 0), np.minimum(guess, cube.high), 0))

    def zoomed(self, x: Array) -> "Cube":
        """The cube for values that may lie decades below the even part of a range from zero."""
        return replace(
            self, shift=np.where(self.is_from_zero & (x > 0) & (x < self.even / 10), x, self.shift)
        )

    @cached_property
    def is_range(self) -> Any:
        return np.array([prior.distribution is None for prior in self.priors])

    @cached_property
    def _laws(self) -> list[tuple[int, Prior]]:
        return [(k, prior) for k, prior in enumerate(self.priors) if prior.distribution is not None]

    @cached_property
    def _ends(self) -> Array:
        """Of a range, or of a distribution's coordinate."""
        ends = np.array([(prior.low, prior.high) for prior in self.priors])
        for k, prior in self._laws:
            mode = prior.residual.mode
            ends[k] = mode + np.array([-SPAN, SPAN]) / 2 / prior.residual.steepness
        return ends.T

    @property
    def low(self) -> Array:
        return np.asarray(self._ends[0])

    @property
    def high(self) -> Array:
        return np.asarray(self._ends[1])

    @property
    def is_from_zero(self) -> Any:
        return self.is_range & (self.low == 0)

    @property
    def even(self) -> Array:
        return np.where(self.shift > 0, self.shift, self.high)

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.where(self.is_range, 0, -np.inf), np.where(self.is_range, 1, np.inf)

    @cached_property
    def is_log(self) -> Any:
        return self.is_range & (self.low + self.shift > 0)

    @cached_property
    def _scaled_ends(self) -> tuple[Array, Array]:
        """Where each side begins, and its length."""
        return self._scaled(self.low), self._scaled(self.high) - self._scaled(self.low)

    def _scaled(self, x: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, x + self.shift, 1.0)), x)

    def _coordinates(self, z: Array) -> Array:
        first, sides = self._scaled_ends
        return first + z * sides

    def values(self, z: Array) -> Array:
        w = self._coordinates(z)
        inside = np.where(self.is_log, np.exp(np.where(self.is_log, np.minimum(w, 709), 0.0)) - self.shift, w)
        x = np.where(z <= 0, self.low, np.where(z >= 1, self.high, np.clip(inside, self.low, self.high)))
        for k, prior in self._laws:
            x[..., k] = prior.value(w[..., k])
        return x

    def stretch(self, z: Array) -> Array:
        """The change in each value for a change in its place."""
        w, stretch = self._coordinates(z), np.where(self.is_log, self.values(z) + self.shift, 1.0)
        for k, prior in self._laws:
            stretch[k] = np.exp(min(prior.log_jacobian(w[k]), 700))
        return stretch * self._scaled_ends[1]

    def place(self, x: Array) -> Array:
        """NaN for a value that a distribution rules out."""
        w = self._scaled(np.clip(x, self.low, self.high))
        for k, prior in self._laws:
            w[..., k] = prior.coordinate(x[..., k])
        first, sides = self._scaled_ends
        return np.where(np.isfinite(w), (w - first) / sides, np.nan)

    def scores(self, z: Array) -> tuple[Array, Array]:
        """The distributions' residuals, and their slopes along their own sides."""
        w, (scores, slopes) = self._coordinates(z), np.zeros((2, *z.shape[:-1], len(self._laws)))
        for j, (k, prior) in enumerate(self._laws):
            scores[..., j], slopes[..., j] = prior.residual(w[..., k])
        return scores, slopes * self._scaled_ends[1][~self.is_range]

    def score_matrix(self, z: Array) -> Array:
        """The derivatives of the distributions' residuals by the places."""
        return np.asarray(np.eye(len(z))[~self.is_range] * self.scores(z)[1][:, None])
