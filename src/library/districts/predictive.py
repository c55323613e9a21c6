"""The distribution of a district's counts, from which its intervals, quantiles and trajectories come."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from library.signatures import Array

# The levels that forecast hubs ask for: the median, and the ends of eleven central intervals.
QUANTILE_LEVELS = (0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99)
# With so many trajectories, the ends of a 95% interval are good to about a twentieth of a standard deviation.
_TRAJECTORIES = 4000


@dataclass(frozen=True, eq=False)
class CountDistribution:
    """Negative binomial counts, around expected counts that are themselves uncertain.

    Attributes:
        periods: The periods that are predicted.
        predicted: The expected count in each, at the fitted values.
        expected: Equally likely trajectories of the expected counts, with a row for each.
        dispersion: k, for which a count with the mean μ has the variance μ + μ²/k.
    """

    periods: pd.PeriodIndex
    predicted: Array
    expected: Array
    dispersion: float

    @classmethod
    def lognormal(
        cls, periods: pd.PeriodIndex, predicted: Array, slopes: Array, dispersion: float, most: float
    ) -> CountDistribution:
        """Expected counts of predicted·exp(z @ slopes), for standard normal z, but no more than `most`."""
        z = np.random.default_rng(0).standard_normal((len(slopes), _TRAJECTORIES)).T
        with np.errstate(over="ignore"):
            return cls(periods, predicted, np.minimum(predicted * np.exp(z @ slopes), most), dispersion)

    def samples(self, count: int, seed: int) -> Array:
        """Whole trajectories of counts, with a row for each."""
        random = np.random.default_rng(seed)
        means = self.expected[np.resize(random.permutation(len(self.expected)), count)]
        if np.isfinite(self.dispersion):
            means = means * random.gamma(self.dispersion, 1 / self.dispersion, means.shape)
        return np.asarray(random.poisson(means), dtype=float)

    def quantiles(self, levels: Sequence[float] = QUANTILE_LEVELS) -> pd.DataFrame:
        """A row for each period, and a column for each level."""
        found = np.quantile(self.samples(_TRAJECTORIES, seed=0), levels, axis=0, method="inverted_cdf")
        return pd.DataFrame(found.T, self.periods, list(levels))

    def table(self) -> pd.DataFrame:
        """`predicted`, and the 95% prediction interval from `low` to `high`."""
        low, high = self.quantiles([0.025, 0.975]).to_numpy().T
        return pd.DataFrame({"predicted": self.predicted, "low": low, "high": high}, self.periods)
