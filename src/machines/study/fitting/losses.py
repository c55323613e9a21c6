"""How an observation y scatters about the model's value m. Each loss is one row of `LOSSES`.

`noise` is a standard deviation, or the negative binomial's k. With `trials`, m is the expected number of
positives. `log_likelihood` and `constant` add up to the logarithm of y's density. The first is written in
operations that can be traced, so that a sampler gets its derivatives from the graph.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from machines.expression.tables import Array

# A count's mean is taken to be at least this, so that a search can leave a place where it is 0.
LEAST_MEAN = 1e-12
_LEAST_MEDIAN = 1e-300
_LOG_ROOT_TAU = math.log(math.tau) / 2


@dataclass(frozen=True)
class Loss:
    """Each function takes some of `(y, m, noise, trials)`, in that order."""

    # Half of the sum of their squares is minus the log-likelihood, but for terms without m.
    residuals: Callable[[Any, Any, Any, Any], Any]
    # The standard deviation of y about m, which for small differences is the residuals' unit.
    spread: Callable[[Any, Any, Any], Any]
    log_likelihood: Callable[[Any, Any, Any, Any], Any]
    constant: Callable[[Any, Any], Any]
    draw: Callable[[np.random.Generator, Any, Any, Any], Any]
    # What the data must be, in words and as a test.
    needs: str = ""
    allows: Callable[[Any, Any], Any] = lambda y, trials: np.full(len(y), True)
    # Whether m makes y impossible.
    forbids: Callable[[Any, Any, Any], Any] = lambda y, m, trials: m != m
    noise: str | None = None


def _mean(m: Any) -> Any:
    return np.maximum(m, LEAST_MEAN)


def _median(m: Any) -> Any:
    return np.maximum(m, _LEAST_MEDIAN)


def _divergence(y: Any, mean: Any) -> Any:
    """y·log(y/mean) − (y − mean), without losing its digits where the two are close."""
    with np.errstate(all="ignore"):
        gap = (mean - y) / y
        near = y * np.where(abs(gap) < 1e-3, gap**2 * (1 / 2 - gap / 3 + gap**2 / 4), gap - np.log(mean / y))
    return np.where(y > 0, near, mean)


def _deviance_root(y: Any, m: Any, half: Any) -> Any:
    return np.sign(m - y) * np.sqrt(2 * np.maximum(half, 0))


def _lacks_mean(y: Any, m: Any, trials: Any) -> Any:
    return (y > 0) & (m <= 0)


def _overdispersed(random: np.random.Generator, m: Array, scatter: Any, trials: Any) -> Any:
    """Counts with `scatter` times Poisson's variance."""
    excess = np.maximum(scatter - 1, 1e-12)
    return _poisson(random, random.gamma(_mean(m) / excess, excess))


def _poisson(random: np.random.Generator, mean: Any) -> Any:
    # NumPy refuses a mean near the largest integer, about which a count's scatter is negligible.
    return np.where(mean < 1e15, random.poisson(np.minimum(mean, 1e15)), mean)


_COUNTS = {"needs": "is for counts", "allows": lambda y, trials: y >= 0, "forbids": _lacks_mean}

LOSSES = {
    "least_squares": Loss(
        residuals=lambda y, m, sd, n: (m - y) / sd,
        spread=lambda m, sd, n: sd + 0 * m,
        log_likelihood=lambda y, m, sd, n: -(((m - y) / sd) ** 2) / 2 - np.log(sd),
        constant=lambda y, n: 0 * y - _LOG_ROOT_TAU,
        draw=lambda random, m, sd, n: random.normal(m, sd),
        noise="sd",
    ),
    "lognormal": Loss(
        residuals=lambda y, m, sd, n: (np.log(_median(m)) - np.log(y)) / sd,
        spread=lambda m, sd, n: sd * _median(m),
        log_likelihood=lambda y, m, sd, n: -((np.log(_median(m) / y) / sd) ** 2) / 2 - np.log(sd),
        constant=lambda y, n: -np.log(y) - _LOG_ROOT_TAU,
        draw=lambda random, m, sd, n: np.maximum(m, 0) * random.lognormal(0 * m, sd),
        needs="is for values above zero",
        allows=lambda y, trials: y > 0,
        forbids=_lacks_mean,
        noise="sd",
    ),
    # Its noise is no parameter: it is 1, unless a fit finds that the counts scatter that many times too much.
    "poisson": Loss(
        residuals=lambda y, m, _, n: _deviance_root(y, _mean(m), _divergence(y, _mean(m))),
        spread=lambda m, _, n: np.sqrt(_mean(m)),
        log_likelihood=lambda y, m, _, n: y * np.log(_mean(m)) - _mean(m),
        constant=lambda y, n: -gammaln(y + 1),
        draw=_overdispersed,
        **_COUNTS,  # type: ignore[arg-type]
    ),
    "negative_binomial": Loss(
        residuals=lambda y, m, k, n: _deviance_root(
            y, _mean(m), _divergence(y, _mean(m)) - _divergence(y + k, _mean(m) + k)
        ),
        spread=lambda m, k, n: np.sqrt(_mean(m) + _mean(m) ** 2 / k),
        log_likelihood=lambda y, m, k, n: (
            gammaln(y + k) - gammaln(k) + y * np.log(_mean(m) / k) - (y + k) * np.log1p(_mean(m) / k)
        ),
        constant=lambda y, n: -gammaln(y + 1),
        draw=lambda random, m, k, n: _poisson(random, random.gamma(k, _mean(m) / k)),
        noise="k",
        **_COUNTS,  # type: ignore[arg-type]
    ),
    "binomial": Loss(
        residuals=lambda y, m, _, n: _deviance_root(
            y, m, _divergence(y, _mean(m)) + _divergence(n - y, _mean(n - m))
        ),
        spread=lambda m, _, n: np.sqrt(_mean(m) * _mean(n - m) / n),
        log_likelihood=lambda y, m, _, n: y * np.log(_mean(m) / n) + (n - y) * np.log(_mean(n - m) / n),
        constant=lambda y, n: gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1),
        draw=lambda random, m, _, n: random.binomial(np.rint(n).astype(int), np.clip(m / n, 0, 1)),
        needs="is for counts of positives, from 0 up to the trials",
        allows=lambda y, n: (y >= 0) & (y <= n),
        forbids=lambda y, m, n: _lacks_mean(y, m, n) | _lacks_mean(n - y, n - m, n) | (m > 1.001 * n),
    ),
}
