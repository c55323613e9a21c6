"""The search, in a unit cube: each side is a range, on a logarithmic scale where it can be."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from machines.expression.tables import Array
from machines.present.progress import progress
from machines.study.fitting.losses import Loss

_STEP, _NEAR = 1e-6, 5e-3
_DRAWS_FOR_A_START = 8


@dataclass(frozen=True)
class Cube:
    """A side that `is_log` measures log(x + shift)."""

    low: Array
    high: Array
    shift: Array

    @classmethod
    def around(cls, guess: Array, low: Array, high: Array) -> "Cube":
        """A range from zero may span many decades, so it is even only up to the size of the guess."""
        return cls(low, high, np.where((low == 0) & (guess > 0), np.minimum(guess, high), 0.0))

    @property
    def is_log(self) -> Any:
        return self.low + self.shift > 0

    @property
    def sides(self) -> Array:
        return self._scaled(self.high) - self._scaled(self.low)

    def _scaled(self, x: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, x + self.shift, 1.0)), x)

    def values(self, z: Array) -> Array:
        scaled = self._scaled(self.low) + z * self.sides
        inside = np.where(self.is_log, np.exp(np.where(self.is_log, scaled, 0.0)) - self.shift, scaled)
        return np.where(z <= 0, self.low, np.where(z >= 1, self.high, np.clip(inside, self.low, self.high)))

    def stretch(self, z: Array) -> Array:
        """The change in each value for a change in its place."""
        return self.sides * np.where(self.is_log, self.values(z) + self.shift, 1.0)

    def place(self, x: Array) -> Array:
        return (self._scaled(np.clip(x, self.low, self.high)) - self._scaled(self.low)) / self.sides


@dataclass(frozen=True)
class Best:
    z: Array
    loss: Loss
    predicted: Array
    converged: bool


def search(
    predict: Callable[[Array], Array], loss: Loss, guess: Array, starts: int, seed: int
) -> Best | None:
    """The best of several descents: from the guess, and from the best points of a Latin hypercube."""
    draws = stats.qmc.LatinHypercube(len(guess), rng=seed).random(starts * _DRAWS_FOR_A_START)
    points = np.vstack([np.clip(np.nan_to_num(guess, nan=0.5), 0.01, 0.99), draws])
    with np.errstate(all="ignore"):
        costs = np.sum(loss.residuals(predict(points)) ** 2, axis=1)
    ranked = [0, *(1 + np.argsort(costs[1:]))]
    chosen, found = [i for i in ranked if np.isfinite(costs[i])][:starts], list[Best]()
    with progress(len(chosen), "start") as bar:
        for i in chosen:
            with suppress(_Known):
                found.append(_descend(predict, loss, points[i], found))
            bar.update()
    return min(found, key=lambda best: best.loss.value(best.predicted), default=None)


class _Known(Exception):
    """A descent is about to end where another has."""


def _descend(predict: Callable[[Array], Array], loss: Loss, z: Array, found: list[Best]) -> Best:
    """A dispersion and the means are fitted in turn. They are nearly independent, so few turns are needed."""

    @lru_cache(maxsize=2)
    def around(point: tuple[float, ...]) -> tuple[Array, Array]:
        """Predictions there and a step along each side. In lanes they cost little more than one run."""
        steps = np.where(np.array(point) + _STEP > 1, -_STEP, _STEP)
        return predict(point + np.vstack([0 * steps, np.diag(steps)])), steps

    def predicted(z: Array) -> Array:
        return np.asarray(around(tuple(z))[0][0])

    def jacobian(z: Array) -> Array:
        rows, steps = around(tuple(z))
        for best in found:
            is_near = best.converged and abs(z - best.z).max() < _NEAR
            if is_near and best.loss.value(rows[0]) >= best.loss.value(best.predicted):
                raise _Known
        residuals = loss.residuals(rows)
        return np.asarray(np.nan_to_num((residuals[1:] - residuals[0]).T / steps, posinf=0.0, neginf=0.0))

    for _ in range(20):
        loss = loss.tuned(predicted(z))
        scale = 1.0 if loss.counts else float(np.sqrt(np.mean(loss.data**2))) or 1.0
        with np.errstate(all="ignore"):
            result = optimize.least_squares(
                lambda z, loss=loss, scale=scale: loss.residuals(predicted(z)) / scale,
                z,
                lambda z, scale=scale: jacobian(z) / scale,
                bounds=(0, 1),
                gtol=1e-12,
            )
        z, tuned = result.x, loss.tuned(predicted(result.x))
        if loss.value(predicted(z)) - tuned.value(predicted(z)) < 1e-6:
            break
    return Best(z, tuned, predicted(z), result.status > 0)
