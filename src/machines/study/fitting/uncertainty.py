"""How well the data fix the fitted values, from the curvature of the loss at its lowest point."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from machines.expression.tables import Array
from machines.study.fitting.calibration import Stream
from machines.study.fitting.likelihood import noise_cost
from machines.study.fitting.search import Best, Search
from wiring import listing

_STEP, _PROBES = 1e-4, 8
# A combination that moves the predictions by less than this share of what its parts do is not determined.
_FLAT = 1e-3
# Poisson counts scatter too much if chance would scatter them so this seldom.
_SELDOM = 0.01


@dataclass(frozen=True)
class Scatter:
    """A stream's residuals have `factor` times the variance that its loss and its fitted noise give them.

    That is an estimate with `freedom` degrees of freedom, which are infinite if it is taken as known.
    """

    factor: float
    freedom: float


@dataclass(frozen=True)
class Uncertainty:
    """In the cube: the residuals' `slopes` (the data's, then the priors'), and the places' covariance.

    `half` is half the width of each 95% interval; it is infinite for a value that is not determined.
    """

    slopes: Array
    covariance: Array
    half: Array
    scatters: list[Scatter]
    remarks: list[str]


def assess(search: Search, best: Best) -> Uncertainty:
    cube, z, names = best.cube, best.z, np.array(search.calibration.names)
    spread = best.likelihood.spread(best.expected)
    by_data = search.with_slopes(cube, z)[1] / spread[:, None]
    is_idle = np.linalg.norm(by_data, axis=0) <= 1e-6 * np.linalg.norm(best.expected / spread)
    is_idle &= cube.is_range
    slopes = np.vstack([np.where(is_idle, 0, by_data), cube.score_matrix(z)])
    lengths = np.where(is_idle, np.inf, np.linalg.norm(slopes, axis=0))
    left, sizes, right = np.linalg.svd(slopes / lengths, full_matrices=False)
    # A prior holds what the data leave free, however much more precise the data are.
    by_priors = np.linalg.norm((slopes / lengths)[len(spread) :] @ right.T, axis=0)
    is_flat = (sizes < _FLAT) & (by_priors <= 0.1 * sizes + 1e-14)
    left, inverse = left[:, ~is_flat], right[~is_flat].T / sizes[~is_flat] / lengths[:, None]
    is_tied = (np.linalg.norm(right[is_flat], axis=0) > 0.05) & ~is_idle
    covariance, half, scatters = _sampling_errors(best, left, inverse)
    is_stuck = _beside_failures(search, best)
    half[is_tied | is_idle | is_stuck] = np.inf

    remarks = list(filter(None, [search.calibration.impossible(best.expected)]))
    if is_stuck.any():
        why = search.predictor.last_error or "what is observed is not finite."
        remarks.append(
            f"the search ended next to values of {listing(names[is_stuck])} at which the run fails, so a "
            f"better fit may lie beyond them: {why}"
        )
    if is_idle.any():
        remarks.append(
            f"the data say nothing of {listing(names[is_idle])}: it does not change what is observed."
        )
    if is_tied.any():
        with np.errstate(all="ignore"):
            relative = right[is_flat][:, is_tied] * (cube.stretch(z) / cube.values(z) / lengths)[is_tied]
        remarks.append(_tie(names[is_tied].tolist(), relative))
    for k in np.flatnonzero(cube.is_range & ~is_tied & ~is_idle & (np.minimum(z, 1 - z) < 1e-4)):
        side, end = ("lower", cube.low[k]) if z[k] < 0.5 else ("upper", cube.high[k])
        remarks.append(f"{names[k]} ends on its {side} bound, {end:g}. Widen its range, or fix it.")
    if (is_loose := cube.is_range & (half > 1) & (half < np.inf)).any():
        remarks.append(
            f"the data barely determine {listing(names[is_loose])}: the interval is the whole range."
        )
    remarks += _noise_remarks(best, scatters)
    if not best.converged:
        remarks.append("the search ended before it had converged. Narrow the ranges, or free fewer names.")
    return Uncertainty(slopes, covariance, half, scatters, remarks)


def _beside_failures(search: Search, best: Best) -> Any:
    def fails(directions: Array) -> Array:
        z = best.z + _STEP * np.vstack([directions, -directions])
        nearby = search.expected(best.cube.values(np.clip(z, *best.cube.bounds)))
        return np.asarray((~np.isfinite(nearby).all(axis=1)).reshape(2, -1).any(axis=0))

    count = len(best.z)
    # An edge that one side's step would cross is nearly sure to be crossed by some step along all at once.
    if (
        count > 2 * _PROBES
        and not fails(np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, count))).any()
    ):
        return np.zeros(count, dtype=bool)
    return fails(np.eye(count))


def _sampling_errors(best: Best, left: Array, inverse: Array) -> tuple[Array, Array, list[Scatter]]:
    """`inverse @ left.T` carries errors in the residuals to the places."""
    likelihood, gain, leverage = best.likelihood, inverse @ left.T, np.sum(left**2, axis=1)
    errors = (likelihood.data - best.expected) / likelihood.spread(best.expected)
    scatters, plain, uneven = [], np.ones(len(left)), np.ones(len(left))
    for stream in likelihood.streams:
        rows, is_plain = stream.rows, stream.observed.loss == "least_squares"
        residuals = likelihood.residuals(best.expected) if stream.loss.noise == "sd" else errors
        scatters.append(scatter := _scatter(stream, residuals[rows], float(leverage[rows].sum())))
        plain[rows] = uneven[rows] = scatter.factor
        if is_plain and stream.observed.noise is None:
            # Noise that grows with the signal fools the usual formula, but not a sandwich estimate.
            uneven[rows] = errors[rows] ** 2 / (1 - np.minimum(leverage[rows], 0.99))
    covariance = (gain * plain) @ gain.T
    variance = np.maximum(np.diag(covariance), gain**2 @ uneven)
    # Satterthwaite's degrees of freedom, for a sum of variances that were estimated apart.
    parts = np.array([gain[:, s.rows] ** 2 @ plain[s.rows] for s in likelihood.streams])
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(parts / np.diag(covariance))
        freedom = 1 / np.sum(shares**2 / np.array([[max(each.freedom, 1e-3)] for each in scatters]), axis=0)
    half = stats.t.ppf(0.975, np.clip(freedom, 1, 1e9)) * np.sqrt(variance)
    return covariance, np.where(freedom < 0.5, np.inf, half), scatters


def _scatter(stream: Stream, residuals: Array, fitted: float) -> Scatter:
    """`fitted` is how many of the unknowns this stream's data are spent on."""
    count, squares = len(residuals), float(residuals @ residuals)
    freedom, prior = count - fitted, stream.observed.noise_prior
    if stream.noise_is_unknown and not (prior and prior.distribution):
        is_free = stream.loss.noise == "sd" and not prior
        return Scatter((squares if is_free else count) / max(freedom, 0.5), freedom)
    if stream.observed.loss == "poisson" and freedom > 0.5 and stats.chi2.sf(squares, freedom) < _SELDOM:
        return Scatter(squares / freedom, freedom)
    return Scatter(1.0, math.inf)


def noise_error(stream: Stream, best: Best, noise: float) -> float:
    """The standard error of the noise's logarithm, which is independent of the other unknowns."""
    y, m, step = stream.data.to_numpy(), best.expected[stream.rows], 0.01
    below, at, above = (noise_cost(stream, y, m, noise * math.exp(by)) for by in (-step, 0, step))
    curvature = (below - 2 * at + above) / step**2
    return 1 / math.sqrt(curvature) if curvature > 0 else math.inf


def _noise_remarks(best: Best, scatters: list[Scatter]) -> list[str]:
    remarks, streams = [], best.likelihood.streams
    for stream, noise, scatter in zip(streams, best.likelihood.noises, scatters, strict=True):
        prior = stream.observed.noise_prior
        if len(streams) > 1 and stream.noise_is_unknown and not prior and scatter.freedom < 1:
            remarks.append(
                f"{stream.label} has too few observations to show its own noise, so it was fitted exactly "
                "and outweighs the rest. Give its Observed a noise."
            )
        ends = (("lower", prior.low), ("upper", prior.high)) if prior and not prior.distribution else ()
        remarks += [
            f"{stream.noise_name} ends on its {side} bound, {end:g}. Widen its range, or fix it."
            for side, end in ends
            if math.isclose(noise, end, rel_tol=1e-3)
        ]
    return remarks


def _tie(names: list[str], directions: Array) -> str:
    """`directions` are the relative changes in these values that change no prediction."""
    what = "a combination of them"
    for direction in directions if len(names) == 2 else ():
        if np.isfinite(direction).all() and np.isclose(
            abs(direction[0]), abs(direction[1]), rtol=0.02, atol=0
        ):
            what = "their product" if direction[0] * direction[1] < 0 else "their ratio"
    if len(names) > 2 and np.all(abs(directions.sum(axis=1)) < 0.01 * abs(directions).sum(axis=1)):
        what = "their product" if len(directions) == len(names) - 1 else what
    return (
        f"the data cannot tell {', '.join(names[:-1])} and {names[-1]} apart: only {what} is determined. "
        "Fix one of them with params=."
    )
