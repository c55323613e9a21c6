"""The Monte Carlo adjusted profile (MCAP): a confidence interval from a noisy profile likelihood.

One unknown is held at each of many values, and iterated filtering maximises over the others. The points are
smoothed by local quadratic regression. The interval is where the smooth profile lies within a cutoff of its
maximum, and the cutoff is raised above 1.92 to allow for the Monte Carlo error in the place of that maximum.
See Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals for dynamic systems".

All this is done on the scale of the unit cube, which is logarithmic for a positive range.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas
from scipy import stats

from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.study.filtering.iterated import (
    COLDEST,
    FilteringSearch,
    ParameterSwarm,
    Perturbation,
    cooling,
    iterate,
    passes_to_maximise,
)
from machines.study.filtering.likelihood import FilterPool
from machines.study.search.unknowns import UnitCube

_CHI_SQUARED = float(stats.chi2.ppf(0.95, 1))
# Each local regression takes this share of the points, as in the paper.
_SPAN = 0.75
_GRID_POINTS = 18
_FEWEST_POINTS = 8
# Each point starts near its maximum, so its search is shorter and cooler than that of the fit.
_SCHEDULE = cooling(Perturbation(relative_variance=0.8, least_sd=0.03), 20)
# The grid ends where the profile has fallen by about this much, which is sought in at most so many trials.
_DROP_AT_END = 4.5
_ACCEPTED_DROPS = (3.2, 8.0)
_MOST_TRIALS = 6
# If noise has ended the grid too early, it is extended by so many points, at most so many times.
_EXTENSION_POINTS = 4
_MOST_EXTENSIONS = 3
# A point that is this near the end of its range, in the cube, is at that end.
_NO_ROOM = 1e-3
# A point that lies lower than this would only bend the regression away from the top.
_DEEPEST_DROP = 15.0
# A profile that passes the fit's log-likelihood by this much, besides its noise, has found a better maximum.
_BETTER = 1.0

# About how many passes through the data a profile takes.
PROFILE_PASSES = passes_to_maximise(_GRID_POINTS + _MOST_TRIALS, len(_SCHEDULE))


class AdjustedProfile(NamedTuple):
    """What the smoothing of a profile gives.

    Attributes:
        low: The lower end of the 95% confidence interval, or −∞ if it lies beyond the first point.
        high: Its upper end, or ∞ if it lies beyond the last point.
        highest: The maximum of the smooth profile.
        cutoff: How far below that maximum the interval ends.
    """

    low: float
    high: float
    highest: float
    cutoff: float


def profile(pool: FilterPool, best: FilteringSearch, unknown: int) -> pandas.Series:
    """The profile log-likelihood by value, with the 95% confidence interval in `attrs["interval"]`."""
    likelihood = pool.likelihood
    name = likelihood.unknowns.names[unknown]
    ends = _grid_ends(pool, best, unknown)
    grid = np.linspace(ends[0].position[unknown], ends[1].position[unknown], _GRID_POINTS)
    # Each search starts on the line from the fit to an end, which follows a ridge.
    known = np.array([ends[0].position, best.position, ends[1].position])
    starts = np.column_stack([np.interp(grid, known[:, unknown], column) for column in known.T])
    points = _constrained_maxima(pool, list(starts), unknown)
    adjusted = _smoothed(points, unknown, name)
    for _ in range(_MOST_EXTENSIONS):
        if not (further := _starts_beyond(points, adjusted, unknown, likelihood.cube)):
            break
        points += _constrained_maxima(pool, further, unknown)
        points.sort(key=lambda point: point.position[unknown])
        adjusted = _smoothed(points, unknown, name)

    heights = np.array([point.objective for point in points])
    if adjusted.highest > best.objective + _BETTER + 2 * best.score.se:
        warnings.warn(
            f"the fit is not the maximum: near {name} = {points[heights.argmax()].values[unknown]:.4g} the "
            f"log-likelihood is higher by {adjusted.highest - best.objective:.2g}. Fit again with more "
            "particles or more starts.",
            stacklevel=callers_level(),
        )

    # An interval that still passes the outermost point ends with the range.
    at_ends = np.tile(best.position, (2, 1))
    at_ends[:, unknown] = adjusted.low, adjusted.high
    values = pandas.Index([point.values[unknown] for point in points], name=name)
    series = pandas.Series(heights, values, name="loglik")
    series.attrs["interval"] = tuple(likelihood.cube.values(at_ends)[:, unknown].tolist())
    return series


def _smoothed(points: Sequence[FilteringSearch], unknown: int, name: str) -> AdjustedProfile:
    """The adjusted profile of the points near the top. Its interval ends before any that lie far below."""
    x = np.array([point.position[unknown] for point in points])
    heights = np.array([point.objective for point in points])
    is_used = heights > heights.max() - _DEEPEST_DROP
    if is_used.sum() < _FEWEST_POINTS:
        raise ValueError(
            f"{name} has no confidence interval, since its profile is too rough to smooth: only "
            f"{is_used.sum()} of {len(x)} points lie near the top. Fit again with more particles."
        )
    adjusted = adjusted_profile(x[is_used], heights[is_used])
    below = x[x < x[is_used][0]].max(initial=-math.inf)
    above = x[x > x[is_used][-1]].min(initial=math.inf)
    return adjusted._replace(low=max(adjusted.low, below), high=min(adjusted.high, above))


def _starts_beyond(
    points: Sequence[FilteringSearch], adjusted: AdjustedProfile, unknown: int, cube: UnitCube
) -> list[Array]:
    """Where to add points, on each side where the interval passes the outermost and the range goes on."""
    first, last = points[0].position, points[-1].position
    reach = (last[unknown] - first[unknown]) / 2
    starts = []
    for outermost, end in ((first, adjusted.low), (last, adjusted.high)):
        here = outermost[unknown]
        there = np.clip(here + math.copysign(reach, end), *(bound[unknown] for bound in cube.bounds))
        if math.isinf(end) and abs(there - here) > _NO_ROOM:
            for x in np.linspace(here, there, _EXTENSION_POINTS + 1)[1:]:
                starts.append(np.where(np.arange(len(outermost)) == unknown, x, outermost))
    return starts


def _constrained_maxima(pool: FilterPool, starts: Sequence[Array], held: int) -> list[FilteringSearch]:
    swarms = [ParameterSwarm.at(start, pool.likelihood.particles, held) for start in starts]
    has_others = len(pool.likelihood.unknowns.priors) > 1
    return iterate(pool, swarms, _SCHEDULE if has_others else [COLDEST])


def _grid_ends(pool: FilterPool, best: FilteringSearch, unknown: int) -> list[FilteringSearch]:
    """A point of the profile on each side of the fit, where it has fallen far enough or the range ends."""
    bounds = [bound[unknown] for bound in pool.likelihood.cube.bounds]
    centre = best.position[unknown]
    rough_error = math.sqrt(best.swarm.rough_covariance[unknown, unknown])
    steps = np.array([-1.0, 1.0]) * math.sqrt(2 * _DROP_AT_END) * rough_error
    ends = [best, best]
    open_sides = [0, 1]
    for _ in range(_MOST_TRIALS):
        starts = [ends[side].position.copy() for side in open_sides]
        for side, start in zip(open_sides, starts, strict=True):
            start[unknown] = np.clip(centre + steps[side], *bounds)
        for side, start, point in zip(
            list(open_sides), starts, _constrained_maxima(pool, starts, unknown), strict=True
        ):
            ends[side] = point
            drop = best.objective - point.objective
            is_far_enough = drop >= _ACCEPTED_DROPS[0] or start[unknown] == bounds[side]
            if is_far_enough and drop <= _ACCEPTED_DROPS[1]:
                open_sides.remove(side)
            # A quadratic falls with the square of the distance. Noise limits how far that can be trusted.
            factor = math.sqrt(_DROP_AT_END / np.clip(drop, _DROP_AT_END / 9, _DROP_AT_END * 9))
            steps[side] = (start[unknown] - centre) * factor
        if not open_sides:
            break
    return ends


def adjusted_profile(x: Array, heights: Array) -> AdjustedProfile:
    """Smooth the points of a profile, which are in order, and find its 95% confidence interval."""
    fine = np.linspace(x[0], x[-1], 1000)
    smooth = np.array([_local_quadratic(x, heights, centre)[0][0] for centre in fine])
    top = int(smooth.argmax())

    # Near its top the profile is c + b·x − a·x², whose maximum lies at b/2a.
    (_, b, minus_a), covariance, scatter = _local_quadratic(x, heights, fine[top])
    a = -minus_a
    if a > 0 and 0 < top < len(fine) - 1:
        gradient = np.array([0, 1 / (2 * a), b / (2 * a**2)])
        monte_carlo_variance = gradient @ covariance @ gradient
        cutoff = _CHI_SQUARED * (a * monte_carlo_variance + 1 / 2)
    else:
        # The top is flat or on a bound, where the paper's formula fails. The points' scatter is allowed for.
        cutoff = _CHI_SQUARED / 2 + 2 * scatter

    inside = np.flatnonzero(smooth > smooth[top] - cutoff)
    low = -math.inf if inside[0] == 0 else float(fine[inside[0]])
    high = math.inf if inside[-1] == len(fine) - 1 else float(fine[inside[-1]])
    return AdjustedProfile(low, high, float(smooth[top]), float(cutoff))


def _local_quadratic(x: Array, y: Array, centre: float) -> tuple[Array, Array, float]:
    """A quadratic in x − centre, by least squares with tricube weights on the nearest points (loess).

    It returns the three coefficients from the constant up, their covariance, and the residuals' scatter.
    """
    distances = abs(x - centre)
    reach = np.sort(distances)[int(_SPAN * len(x))]
    weights = np.maximum(1 - (distances / reach) ** 3, 0) ** 3
    design = np.vander(x - centre, 3, increasing=True)
    inverse = np.linalg.inv(design.T * weights @ design)
    coefficients = inverse @ (design.T * weights) @ y
    variance = weights @ (y - design @ coefficients) ** 2 / (np.count_nonzero(weights) - 3)
    return coefficients, variance * inverse, math.sqrt(variance)
