"""Samples from the sampling distribution of a fit, for prediction intervals and comparisons.

Each sample is where the maximum would move if the data and the priors had other errors: Bardsley, Solonen,
Haario and Laine, "Randomize-then-optimize". The first move is linear, which gives the normal distribution of
the Wald intervals. Where the data determine a curved combination, more moves bring the sample back onto it.
"""

import math

import numpy as np

from machines.expression.tables import Array
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.maximum import LocalMaximum
from machines.study.fitting.prediction import INTERVAL_RTOL
from machines.study.fitting.uncertainty import Uncertainty

# So many are tried for each sample, in search of those that lie within the ranges.
_TRIES_FOR_A_SAMPLE = 10
# At least so many are made, since the test for outliers compares them with each other.
_FEWEST_SAMPLES = 50
_MOST_MOVES = 6
# A sample is moved no more if its residuals are off by less than this share of their usual size.
_CLOSE = 0.3
# One that lies this many times further from the fit than the linear model's farthest samples is an outlier.
_OUTLIER = 1.5


def bootstrap(calibration: Calibration, maximum: LocalMaximum, uncertainty: Uncertainty, count: int) -> Array:
    """A row of all the unknowns for each sample. The same fit always gives the same samples."""
    random = np.random.default_rng(0)
    cube = maximum.cube
    wanted = max(count, _FEWEST_SAMPLES)
    # A range counts as a prior with the variance of a uniform distribution, to hold what nothing else does.
    jacobian = np.vstack([uncertainty.jacobian, math.sqrt(12) * np.eye(len(maximum.z))[cube.is_range]])
    pseudoinverse = np.linalg.pinv(jacobian, rcond=1e-13)
    errors = random.standard_normal((_TRIES_FOR_A_SAMPLE * wanted, len(jacobian)))
    noises = _draw_noises(random, maximum, uncertainty, errors)

    z = maximum.z + errors @ pseudoinverse.T
    beyond_ranges = np.sum((z - np.clip(z, *cube.bounds)) ** 2, axis=1)
    chosen = np.argsort(beyond_ranges, kind="stable")[:wanted]
    z = np.clip(z[chosen], *cube.bounds)
    if maximum.likelihood.is_sum_of_squares:
        z, distances = _moved_onto_the_curve(calibration, maximum, jacobian, pseudoinverse, z)
    else:
        distances = _likelihood_distances(calibration, maximum, jacobian, z)
    # An outlier would decide the ends of an interval, so other samples stand in for it.
    is_outlier = distances > max(_OUTLIER, np.quantile([*distances[np.isfinite(distances)], 0], 0.25))
    kept = np.resize(np.flatnonzero(~is_outlier), count)
    return np.hstack([cube.values(z[kept]), noises[chosen[kept]]])


def _draw_noises(
    random: np.random.Generator, maximum: LocalMaximum, uncertainty: Uncertainty, errors: Array
) -> Array:
    """A row of the series' own noises for each row of `errors`, which it scales in place to match them."""
    likelihood = maximum.likelihood
    count = len(errors)
    columns = [np.empty((count, 0))]
    for series, scatter in zip(likelihood.data.series, uncertainty.scatters, strict=True):
        freedom = min(max(scatter.freedom, 1), 1e9)
        variances = scatter.factor * freedom / random.chisquare(freedom, count)
        if likelihood.is_sum_of_squares:
            errors[:, series.rows] *= np.sqrt(variances)[:, None]
        if not series.has_own_unknown_noise:
            continue
        noise, prior = likelihood.noises[series.label], series.observed.noise_prior
        if series.noise_kind == "sd" and not prior:
            columns.append(noise * np.sqrt(variances))
        else:
            log_error = min(likelihood.log_noise_error(series, maximum.means), 1.0)
            drawn = noise * np.exp(log_error * random.standard_normal(count))
            columns.append(np.clip(drawn, prior.low, prior.high) if prior else drawn)
    return np.column_stack(columns)


def _moved_onto_the_curve(
    calibration: Calibration, maximum: LocalMaximum, jacobian: Array, pseudoinverse: Array, z: Array
) -> tuple[Array, Array]:
    """Positions whose residuals are nearer to those of the linear model, and how far from the fit each is.

    That distance is 1 for the linear model's farthest samples, and NaN for a run that fails.
    """
    cube = maximum.cube
    observations = len(maximum.means)
    predictor = calibration.predictor(INTERVAL_RTOL)

    def residuals_at(z: Array) -> Array:
        with np.errstate(all="ignore"):
            means = calibration.means(predictor, cube.values(z))
            of_data = maximum.likelihood.residuals(means, about=maximum.means)
        of_priors = (z - maximum.z) @ jacobian[observations:].T
        return np.hstack([np.where(np.isinf(of_data), np.nan, of_data), of_priors])

    def reducible(shortfalls: Array) -> Array:
        """The length of the part of each shortfall that a move could remove."""
        return np.asarray(np.linalg.norm(shortfalls @ pseudoinverse.T @ jacobian.T, axis=1))

    targets = (z - maximum.z) @ jacobian.T
    sizes = np.linalg.norm(targets[:, :observations], axis=1)
    reached = residuals_at(z)
    step_lengths = np.ones((len(z), 1))
    for _ in range(_MOST_MOVES):
        errors = reducible(targets - reached)
        off = np.flatnonzero(errors > _CLOSE * max(np.median(sizes), 0.5))
        if not len(off):
            break
        moved = np.clip(z[off] + step_lengths[off] * (targets - reached)[off] @ pseudoinverse.T, *cube.bounds)
        tried = residuals_at(moved)
        is_better = reducible(targets[off] - tried) < errors[off]
        z[off[is_better]] = moved[is_better]
        reached[off[is_better]] = tried[is_better]
        step_lengths[off[~is_better]] /= 2
    return z, np.linalg.norm(reached[:, :observations], axis=1) / max(np.quantile(sizes, 0.99), 1)


def _likelihood_distances(
    calibration: Calibration, maximum: LocalMaximum, jacobian: Array, z: Array
) -> Array:
    """The same distances where there are no residuals, from how far the log-likelihood has fallen."""
    likelihood = maximum.likelihood
    x = maximum.cube.values(z)
    with np.errstate(all="ignore"):
        means = calibration.means(calibration.predictor(INTERVAL_RTOL), x)
        falls = likelihood.cost(means, x) - likelihood.cost(maximum.means, maximum.x)
    # A sample that the loss rules out is an outlier. One whose run fails is kept, for the forecast to report.
    falls[np.isnan(falls)] = np.inf
    falls[~np.isfinite(means).all(axis=1)] = np.nan
    sizes = np.linalg.norm((z - maximum.z) @ jacobian.T, axis=1)
    return np.asarray(np.sqrt(2 * np.maximum(falls, 0)) / max(np.quantile(sizes, 0.99), 1))
