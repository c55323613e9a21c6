"""Wald confidence intervals, from the curvature of the log-likelihood at its maximum.

The work is done in the search's unit cube. The Jacobian J is such that JᵀJ is the information matrix there,
and its singular values show which combinations of the unknowns are not identifiable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from machines.expression.tables import Array, Mask
from machines.study.fitting.maximum import LikelihoodSearch, LocalMaximum
from machines.study.fitting.series import DataSeries
from wiring import listing

# An unknown has no effect if its whole range moves the means by less than this share of their size.
_NO_EFFECT = 1e-6
# A combination that moves the means by less than this share of what its parts do is not identifiable.
_FLAT = 1e-3
# An unknown takes part in such a combination if it has this much of its direction.
_PART_OF_FLAT = 0.05
# Poisson counts are overdispersed if chance would scatter them so widely this seldom.
_OVERDISPERSION_LEVEL = 0.01
# A maximum is on a bound, or next to runs that fail, if they are this near in the cube.
_NEAR = 1e-4
# With many unknowns, runs that fail are first sought along so many random directions.
_PROBES = 8


class Scatter(NamedTuple):
    """How widely a series' residuals scatter.

    Attributes:
        factor: Their variance, as a multiple of what the loss and its fitted noise give.
        freedom: The degrees of freedom of that estimate, which are infinite if it is taken as known.
    """

    factor: float
    freedom: float


class Linearisation(NamedTuple):
    """The data's part of the curvature at one point.

    Attributes:
        jacobian: J for the data alone. For a sum of squares, it has a row for each observation.
        precisions: One over the standard deviation of each observation, or the like for a user's loss.
    """

    jacobian: Array
    precisions: Array


@dataclass(frozen=True)
class Uncertainty:
    """How well the data determine the position of a maximum.

    Attributes:
        jacobian: J, with the data's rows and then the priors'.
        inverse_information: The inverse of JᵀJ, over the combinations that are identifiable.
        covariance: The same, but with each series weighed by its scatter.
        half_widths: Half the width of each 95% interval. It is infinite for what is not determined.
        scatters: The scatter of each series.
        is_regular: Whether the maximum lies inside the ranges, with every unknown identifiable.
        remarks: What the user must be warned of.
    """

    jacobian: Array
    inverse_information: Array
    covariance: Array
    half_widths: Array
    scatters: list[Scatter]
    is_regular: bool
    remarks: list[str]


class _Identifiability(NamedTuple):
    """The singular value decomposition of J, split into what the data determine and what they do not.

    Attributes:
        left: The left singular vectors of the identifiable combinations.
        root: A square root of the inverse information. `root @ left.T` is the pseudoinverse of J.
        flat_directions: A row for each combination that is not identifiable.
        is_confounded: Which unknowns take part in one.
    """

    left: Array
    root: Array
    flat_directions: Array
    is_confounded: Mask


def linearise(search: LikelihoodSearch, maximum: LocalMaximum, z: Array) -> Linearisation:
    """At the position z, which is at the maximum or next to it."""
    cube, likelihood = maximum.cube, maximum.likelihood
    means, by_values = search.means_and_jacobian(cube, z)
    if likelihood.is_sum_of_squares:
        precisions = 1 / likelihood.standard_deviations(maximum.means)
        return Linearisation(by_values * cube.dx_dz(z) * precisions[:, None], precisions)

    information = np.zeros((len(z), len(z)))
    curvatures = []
    for series, scatter in zip(likelihood.data.series, _pooled_scatters(maximum), strict=True):
        own, curvature = likelihood.information(series, means, by_values, cube.values(z))
        information += own / scatter.factor
        curvatures.append(curvature)
    # The matrix is scaled to a unit diagonal, lest rounding hide its small eigenvalues.
    scales = np.sqrt(abs(np.diag(information)))
    divisors = np.where(scales > 0, scales, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(divisors, divisors))
    root = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * eigenvectors.T * scales
    return Linearisation(root * cube.dx_dz(z), np.sqrt(abs(np.concatenate(curvatures))))


def assess(search: LikelihoodSearch, maximum: LocalMaximum) -> Uncertainty:
    cube, z = maximum.cube, maximum.z
    of_data, precisions = linearise(search, maximum, z)
    effects = np.linalg.norm(of_data, axis=0)
    has_no_effect = cube.is_range & (effects <= _NO_EFFECT * np.linalg.norm(maximum.means * precisions))
    jacobian = np.vstack([np.where(has_no_effect, 0, of_data), cube.prior_jacobian(z)])
    parts = _identifiability(jacobian, len(of_data), has_no_effect)
    inverse_information = parts.root @ parts.root.T
    if maximum.likelihood.is_sum_of_squares:
        covariance, half_widths, scatters = _least_squares_errors(maximum, parts)
    else:
        covariance, scatters = inverse_information, _pooled_scatters(maximum)
        half_widths = stats.norm.ppf(0.975) * np.sqrt(np.diag(covariance))

    is_beside_failures = _is_beside_failures(search, maximum)
    is_unidentified = parts.is_confounded | has_no_effect
    half_widths[is_unidentified | is_beside_failures] = np.inf
    is_on_bound = cube.is_range & ~is_unidentified & (np.minimum(z, 1 - z) < _NEAR)

    names = np.array(search.calibration.unknowns.names)
    remarks = [
        *_failure_remarks(search, maximum, names[is_beside_failures].tolist()),
        *_identifiability_remarks(maximum, names.tolist(), parts, has_no_effect),
        *_range_remarks(maximum, names.tolist(), is_on_bound, half_widths),
        *_noise_remarks(maximum, scatters),
    ]
    if not maximum.is_optimum:
        remarks.append("the search ended before it had converged. Narrow the ranges, or free fewer names.")
    is_regular = maximum.is_optimum and not (is_unidentified | is_beside_failures | is_on_bound).any()
    return Uncertainty(jacobian, inverse_information, covariance, half_widths, scatters, is_regular, remarks)


def _identifiability(jacobian: Array, data_rows: int, has_no_effect: Mask) -> _Identifiability:
    lengths = np.where(has_no_effect, np.inf, np.linalg.norm(jacobian, axis=0))
    scaled = jacobian / lengths
    left, singular_values, right = np.linalg.svd(scaled, full_matrices=False)
    # A prior holds what the data leave free, however much more precise the data are.
    held_by_priors = np.linalg.norm(scaled[data_rows:] @ right.T, axis=0)
    is_flat = (singular_values < _FLAT) & (held_by_priors <= 0.1 * singular_values + 1e-14)
    return _Identifiability(
        left=left[:, ~is_flat],
        root=right[~is_flat].T / singular_values[~is_flat] / lengths[:, None],
        flat_directions=right[is_flat] / lengths,
        is_confounded=(np.linalg.norm(right[is_flat], axis=0) > _PART_OF_FLAT) & ~has_no_effect,
    )


def _is_beside_failures(search: LikelihoodSearch, maximum: LocalMaximum) -> Mask:
    """For each unknown, whether the run fails after a tiny change in it."""

    def fails_along(directions: Array) -> Mask:
        nearby = np.clip(maximum.z + _NEAR * np.vstack([directions, -directions]), *maximum.cube.bounds)
        fails = ~np.isfinite(search.means(maximum.cube.values(nearby))).all(axis=1)
        return np.asarray(fails.reshape(2, -1).any(axis=0))

    count = len(maximum.z)
    # An edge that one unknown's step would cross is nearly sure to be crossed by some step along all at once.
    diagonals = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, count))
    if count > 2 * _PROBES and not fails_along(diagonals).any():
        return np.zeros(count, dtype=bool)
    return fails_along(np.eye(count))


def _least_squares_errors(
    maximum: LocalMaximum, parts: _Identifiability
) -> tuple[Array, Array, list[Scatter]]:
    """The covariance, the half widths by Student's t, and the scatter of each series."""
    all_series = maximum.likelihood.data.series
    pseudoinverse = parts.root @ parts.left.T
    leverages = np.sum(parts.left**2, axis=1)
    scatters = [_scatter(maximum, series, float(leverages[series.rows].sum())) for series in all_series]

    # The variance of each residual: as the model has it, and as a sandwich estimate does.
    residuals = maximum.likelihood.residuals(maximum.means)
    modelled = np.ones(len(leverages))
    robust = np.ones(len(leverages))
    for series, scatter in zip(all_series, scatters, strict=True):
        rows = series.rows
        modelled[rows] = robust[rows] = scatter.factor
        if series.observed.loss == "least_squares" and series.observed.noise is None:
            # Noise that grows with the signal fools the usual formula, but not a sandwich estimate.
            robust[rows] = residuals[rows] ** 2 / (1 - np.minimum(leverages[rows], 0.99))
    covariance = (pseudoinverse * modelled) @ pseudoinverse.T
    variances = np.maximum(np.diag(covariance), pseudoinverse**2 @ robust)

    # Satterthwaite's degrees of freedom, for a sum of variances that were estimated apart.
    contributions = np.array([pseudoinverse[:, each.rows] ** 2 @ modelled[each.rows] for each in all_series])
    freedoms = np.array([[max(scatter.freedom, 1e-3)] for scatter in scatters])
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(contributions / np.diag(covariance))
        freedom = 1 / np.sum(shares**2 / freedoms, axis=0)
    half_widths = stats.t.ppf(0.975, np.clip(freedom, 1, 1e9)) * np.sqrt(variances)
    return covariance, np.where(freedom < 0.5, np.inf, half_widths), scatters


def _pooled_scatters(maximum: LocalMaximum) -> list[Scatter]:
    """Without leverages, each series is taken to spend degrees of freedom in proportion to its length."""
    spent = len(maximum.z) / len(maximum.means)
    return [_scatter(maximum, series, spent * len(series.y)) for series in maximum.likelihood.data.series]


def _scatter(maximum: LocalMaximum, series: DataSeries, spent: float) -> Scatter:
    """`spent` is the number of degrees of freedom that fitting the unknowns takes from this series."""
    count = len(series.y)
    freedom = count - spent
    means = maximum.means[series.rows]
    prior = series.observed.noise_prior
    if series.has_own_unknown_noise and (prior is None or prior.is_range):
        squares = float(count)
        if series.noise_kind == "sd" and prior is None and maximum.likelihood.is_sum_of_squares:
            residuals = series.loss.residuals(series.y, means, series.noise.at(maximum.values), series.trials)
            squares = float(residuals @ residuals)
        return Scatter(squares / max(freedom, 0.5), freedom)
    if series.observed.loss == "poisson" and freedom > 0.5:
        pearson = (series.y - means) / series.loss.standard_deviation(means, np.ones(1), series.trials)
        if stats.chi2.sf(pearson @ pearson, freedom) < _OVERDISPERSION_LEVEL:
            return Scatter(float(pearson @ pearson) / freedom, freedom)
    return Scatter(1.0, math.inf)


def _failure_remarks(search: LikelihoodSearch, maximum: LocalMaximum, beside: Sequence[str]) -> list[str]:
    impossible = search.calibration.why_impossible(maximum.means, maximum.values)
    remarks = [impossible] if impossible else []
    if beside:
        why = search.predictor.last_error or "what is observed is not finite."
        remarks.append(
            f"the search ended next to values of {listing(beside)} at which the run fails, so a "
            f"better fit may lie beyond them: {why}"
        )
    return remarks


def _identifiability_remarks(
    maximum: LocalMaximum, names: Sequence[str], parts: _Identifiability, has_no_effect: Mask
) -> list[str]:
    remarks = []
    if has_no_effect.any():
        idle = listing(names[k] for k in np.flatnonzero(has_no_effect).tolist())
        remarks.append(f"the data say nothing of {idle}: it does not change what is observed.")
    if parts.is_confounded.any():
        *others, last = (names[k] for k in np.flatnonzero(parts.is_confounded).tolist())
        with np.errstate(all="ignore"):
            relative = parts.flat_directions * maximum.cube.dx_dz(maximum.z) / maximum.x
            combination = _identifiable_combination(relative[:, parts.is_confounded])
        remarks.append(
            f"the data cannot tell {', '.join(others)} and {last} apart: only {combination} is determined. "
            "Fix one of them with params=."
        )
    return remarks


def _identifiable_combination(directions: Array) -> str:
    """In words. Each direction has relative changes in the confounded unknowns that change no mean."""
    count = directions.shape[1]
    if count == 2:
        for first, second in directions:
            if np.isfinite(first + second) and np.isclose(abs(first), abs(second), rtol=0.02, atol=0):
                return "their product" if first * second < 0 else "their ratio"
    keeps_product = np.all(abs(directions.sum(axis=1)) < 0.01 * abs(directions).sum(axis=1))
    if count > 2 and keeps_product and len(directions) == count - 1:
        return "their product"
    return "a combination of them"


def _range_remarks(
    maximum: LocalMaximum, names: Sequence[str], is_on_bound: Mask, half_widths: Array
) -> list[str]:
    cube = maximum.cube
    remarks = [
        _on_bound(names[k], *(("lower", cube.low[k]) if maximum.z[k] < 0.5 else ("upper", cube.high[k])))
        for k in np.flatnonzero(is_on_bound).tolist()
    ]
    is_loose = cube.is_range & (half_widths > 1) & (half_widths < np.inf)
    if loose := [names[k] for k in np.flatnonzero(is_loose).tolist()]:
        remarks.append(f"the data barely determine {listing(loose)}: the interval is the whole range.")
    return remarks


def _noise_remarks(maximum: LocalMaximum, scatters: Sequence[Scatter]) -> list[str]:
    remarks = []
    for series, scatter in zip(maximum.likelihood.data.series, scatters, strict=True):
        prior = series.observed.noise_prior
        if len(scatters) > 1 and series.has_own_unknown_noise and not prior and scatter.freedom < 1:
            remarks.append(
                f"{series.label} has too few observations to show its own noise, so it was fitted exactly "
                "and outweighs the rest. Give its Observed a noise."
            )
        if prior and prior.is_range:
            for side, end in (("lower", prior.low), ("upper", prior.high)):
                if math.isclose(maximum.likelihood.noises[series.label], end, rel_tol=1e-3):
                    remarks.append(_on_bound(series.noise_name, side, end))
    return remarks


def _on_bound(name: str, side: str, end: float) -> str:
    return f"{name} ends on its {side} bound, {end:g}. Widen its range, or fix it."
