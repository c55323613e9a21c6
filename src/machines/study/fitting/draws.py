"""Values that are about as plausible as a fit's own, for bands and comparisons.

Each draw is where the fit would move if the data and the priors had other errors: Bardsley, Solonen, Haario
and Laine, "Randomize-then-optimize". The first move is linear, which gives the normal distribution of the
covariance. Where the data fix a curved combination, more moves bring the draw back onto that curve.
"""

import math
from dataclasses import replace

import numpy as np

from machines.expression.tables import Array
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.search import Best
from machines.study.fitting.uncertainty import Uncertainty, noise_error

# So many are tried for each draw, in search of those that lie within the ranges.
_TRIES, _FEWEST, _MOVES = 10, 50, 6
# A draw is left alone if its residuals are off by less than this share of their own usual size.
_CLOSE, _FAR = 0.3, 1.5
# The bands are made from quantiles, which need no more digits than this.
BAND_RTOL = 1e-6


def plausible(
    calibration: Calibration, best: Best, uncertainty: Uncertainty, count: int
) -> tuple[Array, Array]:
    """A row of unknowns for each draw, and a row of noises. The same fit always gives the same draws."""
    random, cube, streams = np.random.default_rng(0), best.cube, calibration.streams
    tries = _TRIES * max(count, _FEWEST)
    # A range counts as a prior with a uniform distribution's variance, which holds what nothing else does.
    slopes = np.vstack([uncertainty.slopes, math.sqrt(12) * np.eye(len(best.z))[cube.is_range]])
    gain, errors = np.linalg.pinv(slopes, rcond=1e-13), random.standard_normal((tries, len(slopes)))
    noises = np.tile(best.likelihood.noises, (tries, 1))
    for j, (stream, scatter) in enumerate(zip(streams, uncertainty.scatters, strict=True)):
        freedom, prior = min(max(scatter.freedom, 1), 1e9), stream.observed.noise_prior
        variance = scatter.factor * freedom / random.chisquare(freedom, tries)
        errors[:, stream.rows] *= np.sqrt(variance)[:, None]
        if stream.observed.loss == "poisson":
            noises[:, j] = scatter.factor
        elif stream.noise_is_unknown and stream.loss.noise == "sd" and not prior:
            noises[:, j] *= np.sqrt(variance)
        elif stream.noise_is_unknown:
            error = min(noise_error(stream, best, noises[0, j]), 1.0)
            noises[:, j] *= np.exp(error * random.standard_normal(tries))
            noises[:, j] = np.clip(noises[:, j], prior.low, prior.high) if prior else noises[:, j]

    z = best.z + errors @ gain.T
    beyond = np.sum((z - np.clip(z, *cube.bounds)) ** 2, axis=1)
    within = np.argsort(beyond, kind="stable")[: max(count, _FEWEST)]
    z, excess = _corrected(calibration, best, slopes, gain, np.clip(z[within], *cube.bounds))
    # A draw that still lies far off the data would decide a band's ends, so others stand in for it.
    kept = np.resize(np.flatnonzero(~(excess > max(_FAR, np.nanquantile([*excess, 0], 0.25)))), count)
    return cube.values(z[kept]), noises[within[kept]]


def _corrected(
    calibration: Calibration, best: Best, slopes: Array, gain: Array, z: Array
) -> tuple[Array, Array]:
    """Places whose residuals are nearer to those of the linear model, and how far from the fit each then is.

    That distance is 1 for the linear model's farthest draws, and NaN for a run that fails.
    """
    cube, data, predictor = best.cube, len(best.expected), calibration.predictor(BAND_RTOL)
    wanted, about_fit = (z - best.z) @ slopes.T, replace(best.likelihood, data=best.expected)

    def residuals(z: Array) -> Array:
        with np.errstate(all="ignore"):
            of_data = about_fit.residuals(calibration.expected(predictor, cube.values(z)))
        return np.hstack([np.where(np.isinf(of_data), np.nan, of_data), (z - best.z) @ slopes[data:].T])

    def error(reached: Array, wanted: Array) -> Array:
        return np.asarray(np.linalg.norm((wanted - reached) @ gain.T @ slopes.T, axis=1))

    sizes = np.linalg.norm(wanted[:, :data], axis=1)
    reached, lengths = residuals(z), np.ones((len(z), 1))
    for _ in range(_MOVES):
        errors = error(reached, wanted)
        if not len(off := np.flatnonzero(errors > _CLOSE * max(np.median(sizes), 0.5))):
            break
        moved = np.clip(z[off] + lengths[off] * (wanted - reached)[off] @ gain.T, *cube.bounds)
        new = residuals(moved)
        is_better = error(new, wanted[off]) < errors[off]
        z[off[is_better]], reached[off[is_better]] = moved[is_better], new[is_better]
        lengths[off[~is_better]] /= 2
    return z, np.linalg.norm(reached[:, :data], axis=1) / max(np.quantile(sizes, 0.99), 1)
