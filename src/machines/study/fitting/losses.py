"""Each loss as residuals whose squares add up to it, so that one optimiser serves all three."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from machines.expression.tables import Array

LOSSES = ("least_squares", "poisson", "negative_binomial")
_LEAST_MEAN = 1e-12
_DISPERSIONS = (1e-2, 1e6)


@dataclass(frozen=True)
class Loss:
    """Counts have the variance μ + μ²/dispersion, which is Poisson's if the dispersion is infinite."""

    name: str
    data: Array
    dispersion: float = math.inf

    @property
    def counts(self) -> bool:
        return self.name != "least_squares"

    def residuals(self, predicted: Array) -> Array:
        """For counts, the signed roots of the deviance."""
        y, k = self.data, self.dispersion
        if not self.counts:
            return predicted - y
        mean = np.maximum(predicted, _LEAST_MEAN)
        half = _divergence(y, mean) - (0 if k == math.inf else _divergence(y + k, mean + k))
        return np.asarray(np.sign(mean - y) * np.sqrt(2 * np.maximum(half, 0)))

    def variance(self, predicted: Array) -> Array:
        mean = np.maximum(predicted, _LEAST_MEAN)
        return mean + mean**2 / self.dispersion if self.counts else np.ones(len(mean))

    def value(self, predicted: Array) -> float:
        """The sum of squares, or minus the log-likelihood."""
        y, k, mean = self.data, self.dispersion, np.maximum(predicted, _LEAST_MEAN)
        if not self.counts:
            return float(np.sum((predicted - y) ** 2))
        if k == math.inf:
            return float(np.sum(mean - special.xlogy(y, mean) + special.gammaln(y + 1)))
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        return float(np.sum(k * np.log1p(mean / k) - special.xlogy(y, mean / (mean + k)) - ways))

    def tuned(self, predicted: Array) -> "Loss":
        """With the likeliest dispersion for these means, if it has one to choose."""
        if self.name != "negative_binomial":
            return self
        best = optimize.minimize_scalar(
            lambda log: replace(self, dispersion=math.exp(log)).value(predicted), bounds=np.log(_DISPERSIONS)
        )
        return replace(self, dispersion=math.exp(best.x))


def _divergence(y: Array, mean: Array) -> Any:
    """y·log(y/mean) − (y − mean), without losing its digits where the two are close."""
    with np.errstate(all="ignore"):
        gap = (mean - y) / y
        near = y * np.where(abs(gap) < 1e-3, gap**2 * (1 / 2 - gap / 3 + gap**2 / 4), gap - np.log(mean / y))
    return np.where(y > 0, near, mean)
