"""The built-in distributions of an observation y about the model's value m. Each is one row of `LOSSES`.

`noise` is a standard deviation, or the negative binomial's k. For the binomial, n is the number of trials
and m the expected number of positives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from machines.expression.tables import Array, Mask

# A count's mean is taken to be at least this, so that a search can leave a place where it is 0.
_LEAST_MEAN = 1e-12
_LEAST_MEDIAN = 1e-300
# NumPy refuses a Poisson mean near the largest integer. From here on, a count's scatter is negligible.
_LARGEST_POISSON_MEAN = 1e15
_LOG_ROOT_TAU = math.log(math.tau) / 2


@dataclass(frozen=True)
class Loss:
    """One distribution of an observation.

    Attributes:
        residuals: The deviance residuals, from (y, m, noise, n). Half of the sum of their squares is minus
            the log-likelihood, but for terms without m.
        standard_deviation: That of y about m, from (m, noise, n).
        log_kernel: The terms of the log density that depend on m or on the noise, from (y, m, noise, n). It
            uses only operations that can be traced.
        log_constant: The other terms, from (y, n).
        sample: Random observations, from (generator, m, noise, n).
        needs: What the data must be, in words.
        allows: Which data are so, from (y, n).
        forbids: Where m makes y impossible, from (y, m, n).
        noise: Whether the noise is a standard deviation or a k. None if the distribution has no noise.
        noise_for_length: From (noise, r), the noise of a total over a period that is r times as long, if
            separate periods are independent.
    """

    residuals: Callable[[Array, Array, Array, Array], Array]
    standard_deviation: Callable[[Array, Array, Array], Array]
    log_kernel: Callable[[Array, Array, Array, Array], Array]
    log_constant: Callable[[Array, Array], Array]
    sample: Callable[[np.random.Generator, Array, Array, Array], NDArray[np.number]]
    needs: str = ""
    allows: Callable[[Array, Array], Mask] = lambda y, n: np.full(len(y), True)
    forbids: Callable[[Array, Array, Array], Mask] = lambda y, m, n: m != m
    noise: Literal["sd", "k"] | None = None
    noise_for_length: Callable[[Array, float], Array] = lambda noise, r: noise


def _mean(m: Array) -> Array:
    return np.maximum(m, _LEAST_MEAN)


def _median(m: Array) -> Array:
    return np.maximum(m, _LEAST_MEDIAN)


def _half_deviance(y: Array, mean: Array) -> Array:
    """y·log(y/mean) − (y − mean). A series takes over where the two are so close that digits would cancel."""
    with np.errstate(all="ignore"):
        gap = (mean - y) / y
        series = gap**2 * (1 / 2 - gap / 3 + gap**2 / 4)
        positive = y * np.where(abs(gap) < 1e-3, series, gap - np.log(mean / y))
    return np.where(y > 0, positive, mean)


def _signed_root(y: Array, m: Array, half_deviance: Array) -> Array:
    return np.asarray(np.sign(m - y) * np.sqrt(2 * np.maximum(half_deviance, 0)))


def _is_positive_without_mean(y: Array, m: Array, n: Array) -> Mask:
    return (y > 0) & (m <= 0)


def _poisson(random: np.random.Generator, mean: Array) -> Array:
    counts = random.poisson(np.minimum(mean, _LARGEST_POISSON_MEAN))
    return np.where(mean < _LARGEST_POISSON_MEAN, counts, mean)


def _quasi_poisson(random: np.random.Generator, m: Array, overdispersion: Array, n: Array) -> Array:
    """Counts whose variance is `overdispersion` times their mean."""
    excess = np.maximum(overdispersion - 1, 1e-12)
    return _poisson(random, random.gamma(_mean(m) / excess, excess))


LOSSES = {
    "least_squares": Loss(
        residuals=lambda y, m, sd, n: (m - y) / sd,
        standard_deviation=lambda m, sd, n: sd + 0 * m,
        log_kernel=lambda y, m, sd, n: -(((m - y) / sd) ** 2) / 2 - np.log(sd),
        log_constant=lambda y, n: 0 * y - _LOG_ROOT_TAU,
        sample=lambda random, m, sd, n: random.normal(m, sd),
        noise="sd",
        noise_for_length=lambda sd, r: sd * math.sqrt(r),
    ),
    "lognormal": Loss(
        residuals=lambda y, m, sd, n: (np.log(_median(m)) - np.log(y)) / sd,
        standard_deviation=lambda m, sd, n: sd * _median(m),
        log_kernel=lambda y, m, sd, n: -((np.log(_median(m) / y) / sd) ** 2) / 2 - np.log(sd),
        log_constant=lambda y, n: -np.log(y) - _LOG_ROOT_TAU,
        sample=lambda random, m, sd, n: np.maximum(m, 0) * random.lognormal(0 * m, sd),
        needs="is for values above zero",
        allows=lambda y, n: y > 0,
        forbids=_is_positive_without_mean,
        noise="sd",
        # The squared coefficient of variation, exp(sd²) − 1, falls in proportion to the length.
        noise_for_length=lambda sd, r: np.sqrt(np.log1p(np.expm1(sd**2) / r)),
    ),
    # Only its samples take a noise: the overdispersion that a fit found in the counts, or else 1.
    "poisson": Loss(
        residuals=lambda y, m, _, n: _signed_root(y, _mean(m), _half_deviance(y, _mean(m))),
        standard_deviation=lambda m, _, n: np.sqrt(_mean(m)),
        log_kernel=lambda y, m, _, n: y * np.log(_mean(m)) - _mean(m),
        log_constant=lambda y, n: -gammaln(y + 1),
        sample=_quasi_poisson,
        needs="is for counts",
        allows=lambda y, n: y >= 0,
        forbids=_is_positive_without_mean,
    ),
    "negative_binomial": Loss(
        residuals=lambda y, m, k, n: _signed_root(
            y, _mean(m), _half_deviance(y, _mean(m)) - _half_deviance(y + k, _mean(m) + k)
        ),
        standard_deviation=lambda m, k, n: np.sqrt(_mean(m) + _mean(m) ** 2 / k),
        log_kernel=lambda y, m, k, n: (
            gammaln(y + k) - gammaln(k) + y * np.log(_mean(m) / k) - (y + k) * np.log1p(_mean(m) / k)
        ),
        log_constant=lambda y, n: -gammaln(y + 1),
        sample=lambda random, m, k, n: _poisson(random, random.gamma(k, _mean(m) / k)),
        needs="is for counts",
        allows=lambda y, n: y >= 0,
        forbids=_is_positive_without_mean,
        noise="k",
        noise_for_length=lambda k, r: k * r,
    ),
    "binomial": Loss(
        residuals=lambda y, m, _, n: _signed_root(
            y, m, _half_deviance(y, _mean(m)) + _half_deviance(n - y, _mean(n - m))
        ),
        standard_deviation=lambda m, _, n: np.sqrt(_mean(m) * _mean(n - m) / n),
        log_kernel=lambda y, m, _, n: y * np.log(_mean(m) / n) + (n - y) * np.log(_mean(n - m) / n),
        log_constant=lambda y, n: gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1),
        sample=lambda random, m, _, n: random.binomial(np.rint(n).astype(int), np.clip(m / n, 0, 1)),
        needs="is for counts of positives, from 0 up to the trials",
        allows=lambda y, n: (y >= 0) & (y <= n),
        # A share may pass 1 by a thousandth, which leaves room for the solver's error.
        forbids=lambda y, m, n: (
            _is_positive_without_mean(y, m, n) | _is_positive_without_mean(n - y, n - m, n) | (m > 1.001 * n)
        ),
    ),
}
