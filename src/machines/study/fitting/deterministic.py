"""Maximum likelihood for a deterministic model, with intervals from the curvature of the likelihood."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas
from scipy import stats

from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.study.fitting.bootstrap import bootstrap
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.maximum import LikelihoodSearch, LocalMaximum
from machines.study.fitting.profile import curvature_remarks, profile
from machines.study.fitting.result import Fit, fitted_values
from machines.study.fitting.uncertainty import Uncertainty, assess


@dataclass(frozen=True, eq=False)
class DeterministicEstimator:
    """The `Estimator` for a model whose only randomness is in its observations.

    Attributes:
        calibration: The model and its data.
        maximum: The best of the local maxima.
        uncertainty: What the curvature there says.
        rtol: The solver's relative tolerance in the search.
    """

    calibration: Calibration
    maximum: LocalMaximum
    uncertainty: Uncertainty
    rtol: float
    _samples_by_count: dict[int, Array] = field(default_factory=dict)

    @property
    def values(self) -> Array:
        return self.maximum.values

    def samples(self, count: int) -> Array:
        if count not in self._samples_by_count:
            self._samples_by_count[count] = bootstrap(self.calibration, self.maximum, self.uncertainty, count)
        return self._samples_by_count[count]

    def profile(self, unknown: int) -> pandas.Series:
        return profile(LikelihoodSearch(self.calibration, self.rtol), self.maximum, self.uncertainty, unknown)

    def overdispersion(self, label: str) -> float:
        labels = [series.label for series in self.calibration.data.series]
        return self.uncertainty.scatters[labels.index(label)].factor


def fit_deterministic(calibration: Calibration, starts: int, seed: int, rtol: float) -> Fit:
    """The arguments are those of `fit`."""
    search = LikelihoodSearch(calibration, rtol)
    maximum = search.maxima(starts, seed)[0]
    uncertainty = assess(search, maximum)
    if remarks := uncertainty.remarks + curvature_remarks(search, maximum, uncertainty):
        warnings.warn("\n".join(remarks), stacklevel=callers_level())
    return _as_fit(DeterministicEstimator(calibration, maximum, uncertainty, rtol))


def _as_fit(estimator: DeterministicEstimator) -> Fit:
    calibration, maximum = estimator.calibration, estimator.maximum
    values = maximum.values
    intervals, covariance = _wald_intervals(estimator)
    first, *others = calibration.data.series
    if not others and first.observed.loss == "least_squares" and first.observed.noise is None:
        loss = np.sum((maximum.means - first.y) ** 2)
    else:
        loss = maximum.likelihood.minus_log_densities(maximum.means, maximum.x).sum()
    return Fit(
        **fitted_values(calibration, values, maximum.means),
        intervals=intervals,
        loss=float(loss),
        covariance=pandas.DataFrame(covariance, list(intervals), list(intervals)),
        loglik=float(calibration.data.log_densities(maximum.means, values).sum()),
        _estimator=estimator,
    )


def _wald_intervals(estimator: DeterministicEstimator) -> tuple[dict[str, tuple[float, float]], Array]:
    """The intervals and the covariance of the values. A series' own noise is among them if it has a prior."""
    maximum, half_widths = estimator.maximum, estimator.uncertainty.half_widths
    cube, z = maximum.cube, maximum.z
    with np.errstate(all="ignore"):
        lows, highs = cube.values(np.array([z - half_widths, z + half_widths])).tolist()
    intervals = dict(zip(estimator.calibration.unknowns.names, zip(lows, highs, strict=True), strict=True))
    covariance = estimator.uncertainty.covariance * np.outer(cube.dx_dz(z), cube.dx_dz(z))
    covariance[np.isinf(half_widths), np.isinf(half_widths)] = np.inf

    for series in estimator.calibration.data.series:
        if prior := series.observed.noise_prior:
            noise = maximum.likelihood.noises[series.label]
            log_error = maximum.likelihood.log_noise_error(series, maximum.means)
            factor = math.exp(min(stats.norm.ppf(0.975) * log_error, 700))
            intervals[series.noise_name] = max(noise / factor, prior.low), min(noise * factor, prior.high)
            covariance = np.pad(covariance, (0, 1))
            covariance[-1, -1] = (noise * log_error) ** 2
    return intervals, covariance
