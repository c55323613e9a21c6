"""The likelihood of all the data at once, for given expected values, with each series' noise."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from machines.expression.tables import Array
from machines.study.fitting.calibration import Stream
from machines.study.fitting.observations import Observed

_DISPERSIONS = (1e-2, 1e6)
# A standard deviation is at least this share of the data's size, which is about the solver's error.
_LEAST_SD = 1e-9


@dataclass(frozen=True)
class Likelihood:
    """`noises` has a number for each stream. Expected values may come as a row, or as many rows."""

    streams: Sequence[Stream]
    data: Array
    noises: tuple[float, ...]

    @classmethod
    def of(cls, streams: Sequence[Stream], data: Array) -> "Likelihood":
        """An unknown noise starts as large as the data, so that the series weigh about the same."""
        noises = [
            (_DISPERSIONS[1] if stream.loss.noise == "k" else size_of(stream.observed))
            if stream.noise_is_unknown
            else float(stream.observed.noise or 1)
            for stream in streams
        ]
        return cls(streams, data, tuple(noises))

    def _parts(self, expected: Array) -> Iterator[tuple[Stream, Array, Array, float]]:
        for stream, noise in zip(self.streams, self.noises, strict=True):
            yield stream, self.data[stream.rows], expected[..., stream.rows], noise

    def residuals(self, expected: Array) -> Array:
        parts = [s.loss.residuals(y, m, noise, s.trials) for s, y, m, noise in self._parts(expected)]
        return np.concatenate(parts, axis=-1)

    def spread(self, expected: Array) -> Array:
        return np.concatenate(
            [s.loss.standard_deviation(m, noise, s.trials) for s, _, m, noise in self._parts(expected)]
        )

    def residual_slopes(self, expected: Array) -> Array:
        """Each residual's derivative by its own expected value."""
        step = 1e-6 * np.where(expected == 0, self.spread(expected), abs(expected))
        above, below = self.residuals(np.array([expected + step, expected - step]))
        is_plain = np.concatenate(
            [np.full(len(s.data), s.observed.loss == "least_squares") for s in self.streams]
        )
        return np.where(is_plain, 1 / self.spread(expected), (above - below) / (2 * step))

    def minus_log(self, expected: Array) -> float:
        return -sum(
            float(np.sum(s.loss.log_kernel(y, m, noise, s.trials) + s.loss.log_constant(y, s.trials)))
            for s, y, m, noise in self._parts(expected)
        )

    def cost(self, expected: Array) -> float:
        """Minus the logarithm of the likelihood and of the noises' priors, but for a constant."""
        return sum(noise_cost(*part) for part in self._parts(expected))

    def tuned(self, expected: Array) -> "Likelihood":
        """With the likeliest noises for these expected values."""
        noises = [
            _likeliest(s, y, m) if s.noise_is_unknown else old for s, y, m, old in self._parts(expected)
        ]
        return replace(self, noises=tuple(noises))


def size_of(observed: Observed) -> float:
    """A standard deviation as large as the data."""
    values = observed.data.to_numpy()[observed.is_seen]
    if observed.loss == "lognormal" or not values.any():
        return 1.0
    return float(np.sqrt(np.mean(values**2)))


def noise_cost(stream: Stream, y: Array, m: Array, noise: float) -> float:
    cost, prior = -np.sum(stream.loss.log_kernel(y, m, noise, stream.trials)), stream.observed.noise_prior
    return float(
        cost + (prior.residual(prior.coordinate(noise))[0] ** 2 / 2 if prior and prior.distribution else 0)
    )


def _likeliest(stream: Stream, y: Array, m: Array) -> float:
    prior, is_sd = stream.observed.noise_prior, stream.loss.noise == "sd"
    if prior and prior.distribution:
        ends = np.clip(prior.residual.knots[[0, -1]], prior.residual.mode - 30, prior.residual.mode + 30)
        if np.isfinite(prior.high - prior.low) or prior.low > 0:
            ends = np.clip(ends, -30, 30)  # Further out, the value rounds to an end.
        return _least(stream, y, m, prior.value, ends)
    low, high = (_LEAST_SD * size_of(stream.observed), math.inf) if is_sd else _DISPERSIONS
    if prior:
        low, high = prior.low or min(low, prior.high / 2), prior.high
    if is_sd:
        return float(np.clip(np.sqrt(np.mean(stream.loss.residuals(y, m, 1.0, None) ** 2)), low, high))
    return _least(stream, y, m, np.exp, np.log([low, high]))


def _least(stream: Stream, y: Array, m: Array, value: Any, ends: Array) -> float:
    best = optimize.minimize_scalar(lambda w: noise_cost(stream, y, m, value(w)), bounds=ends)
    return float(value(best.x))
