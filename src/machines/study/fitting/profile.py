"""Profile likelihood: one unknown is held at each of many values, and the others are fitted again.

A *deviation* here is the root of the likelihood ratio statistic, √(2·(highest − profile log-likelihood)).
Where the log-likelihood is quadratic, it is the number of standard errors from the estimate. The 95%
confidence interval is where it stays below 1.96.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas
from scipy import optimize, stats

from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.study.fitting.likelihood import noise_range
from machines.study.fitting.maximum import LikelihoodSearch, LocalMaximum, StartingPoint
from machines.study.fitting.uncertainty import Uncertainty
from wiring import listing

_CRITICAL_DEVIATION = float(stats.norm.ppf(0.975))
# A profile is followed out to this deviation, in steps of about this much, and for at most so many steps.
_LAST_DEVIATION = 2.8
_DEVIATION_STEP = 0.35
_MOST_STEPS = 60
# The longest step, in the cube. For a noise, whose coordinate is its logarithm, it is ten times as long.
_LONGEST_STEP = 0.1
# A point whose log-likelihood is this much above the fit's shows that the fit is only a local maximum.
_BETTER = 0.01
# The curvature misleads if, at an end of its interval, the profile's deviation is off by this factor.
_MISLEADING = 2.0
# That check fits the model again at no more than so many ends.
_MOST_CHECKS = 4
# If the noise is below this share of the means, the solver's error would decide that check.
_LEAST_NOISE = 1e-5


def profile(
    search: LikelihoodSearch, maximum: LocalMaximum, uncertainty: Uncertainty, unknown: int
) -> pandas.Series:
    """The profile log-likelihood by value, with the 95% confidence interval in `attrs["interval"]`."""
    name = search.calibration.names[unknown]
    path = _ProfilePath(search, maximum, uncertainty, unknown)
    interval = path.interval_end(-1), path.interval_end(+1)
    by_value = {float(point.values[unknown]): -point.cost for point in path.points.values()}
    series = pandas.Series(by_value, name="loglik").sort_index().rename_axis(name)
    series.attrs["interval"] = interval
    if series.max() > _BETTER - maximum.cost:
        warnings.warn(
            f"the fit is only a local maximum: with {name} = {series.idxmax():.6g} the log-likelihood is "
            f"higher by {series.max() + maximum.cost:.3g}. Fit again with more starts, or from that value.",
            stacklevel=callers_level(),
        )
    return series


class _ProfilePath:
    """The constrained maxima along one unknown. Each search starts from the nearest one that is known.

    The unknown's coordinate is its position in the cube; or for a series' own noise, its logarithm.

    Attributes:
        points: The maxima that have been found, by coordinate.
    """

    def __init__(
        self, search: LikelihoodSearch, maximum: LocalMaximum, uncertainty: Uncertainty, unknown: int
    ) -> None:
        self._search = search
        self._maximum = maximum
        self._unknown = unknown
        self._noise_label: str | None = None
        if unknown < len(maximum.z):
            self._centre = float(maximum.z[unknown])
            self._ends = {-1: maximum.cube.bounds[0][unknown], +1: maximum.cube.bounds[1][unknown]}
            self._longest_step = _LONGEST_STEP
            error = uncertainty.half_widths[unknown] / _CRITICAL_DEVIATION
        else:
            series = maximum.likelihood.data.with_unknown_noise[unknown - len(maximum.z)]
            self._noise_label = series.label
            self._centre = math.log(maximum.values[unknown])
            self._ends = dict(zip((-1, +1), np.log(noise_range(series)), strict=True))
            self._longest_step = 10 * _LONGEST_STEP
            error = maximum.likelihood.log_noise_error(series, maximum.means)
        self._first_step = float(np.clip(_DEVIATION_STEP * error, 1e-12, self._longest_step))
        self.points = {self._centre: maximum}

    def interval_end(self, direction: int) -> float:
        """Follow the profile to one side. If it never falls far enough, the end is that of the range."""
        here, deviation, step = self._centre, 0.0, self._first_step
        crossing = None
        for _ in range(_MOST_STEPS):
            if here == self._ends[direction] or deviation > _LAST_DEVIATION:
                break
            there = float(np.clip(here + direction * step, self._ends[-1], self._ends[+1]))
            reached = self._deviation(there)
            rise = reached - deviation
            if rise > 3 * _DEVIATION_STEP and step > self._first_step / 100:
                # After so long a step the search may have lost the ridge, so its end is not kept.
                self.points.pop(there, None)
                step /= 3
                continue
            if crossing is None and reached > _CRITICAL_DEVIATION:
                crossing = self._crossing(here, there)
            here, deviation = there, reached
            step = min(step * _DEVIATION_STEP / max(rise, _DEVIATION_STEP / 2), self._longest_step)
        return self._value(self._ends[direction] if crossing is None else crossing)

    def _crossing(self, inside: float, outside: float) -> float:
        def excess(coordinate: float) -> float:
            return min(self._deviation(coordinate), 10.0) - _CRITICAL_DEVIATION

        return float(optimize.brentq(excess, inside, outside, xtol=1e-4 * abs(outside - inside)))

    def _value(self, coordinate: float) -> float:
        if self._noise_label is not None:
            return math.exp(coordinate)
        return float(self._maximum.cube.values(self._moved(self._maximum.z, coordinate))[self._unknown])

    def _moved(self, z: Array, coordinate: float) -> Array:
        return np.where(np.arange(len(z)) == self._unknown, coordinate, z)

    def _deviation(self, coordinate: float) -> float:
        """It is infinite where the run fails."""
        point = self.points.get(coordinate) or self._fitted(coordinate)
        if point is None:
            return math.inf
        self.points[coordinate] = point
        return math.sqrt(2 * max(point.cost - self._maximum.cost, 0))

    def _fitted(self, coordinate: float) -> LocalMaximum | None:
        nearest = self.points[min(self.points, key=lambda known: abs(known - coordinate))]
        start = StartingPoint(nearest.cube, self._moved(nearest.z, coordinate))
        if self._noise_label is None:
            return self._search.constrained(start, nearest.likelihood, [self._unknown], [])
        noises = {**nearest.likelihood.noises, self._noise_label: math.exp(coordinate)}
        return self._search.constrained(
            start, replace(nearest.likelihood, noises=noises), [], [self._noise_label]
        )


def curvature_remarks(search: LikelihoodSearch, maximum: LocalMaximum, uncertainty: Uncertainty) -> list[str]:
    """A warning if, at the ends of the Wald intervals, the profile is far from the quadratic that made them.

    One run at each end, with the other unknowns where the quadratic puts them, clears most fits. Only where
    that run disagrees are the other unknowns fitted again. The noises are held throughout.
    """
    if not uncertainty.is_regular or _is_exact(maximum):
        return []
    ends = _wald_ends(maximum, uncertainty)
    if not ends:
        return []
    cube, likelihood = maximum.cube, maximum.likelihood
    unknowns, positions, expected = (np.array(column) for column in zip(*ends, strict=True))
    with np.errstate(all="ignore"):
        x = cube.values(positions)
        costs = likelihood.cost(search.means(x), x) + np.sum(cube.prior_residuals(positions) ** 2, axis=1) / 2
        ratios = np.sqrt(2 * np.maximum(costs - maximum.cost, 0)) / expected

    # Fitting again can only lower a deviation, so one that is too low already needs no more work.
    misled = set(unknowns[ratios < 1 / _MISLEADING].tolist())
    too_high = [i for i in np.argsort(-ratios) if _MISLEADING < ratios[i] < np.inf]
    for i in too_high[:_MOST_CHECKS]:
        k = int(unknowns[i])
        point = search.constrained(StartingPoint(cube, positions[i]), likelihood, [k], likelihood.noises)
        ratio = math.sqrt(2 * max(point.cost - maximum.cost, 0)) / expected[i] if point else 1
        if not 1 / _MISLEADING < ratio < _MISLEADING:
            misled.add(k)
    names = [search.calibration.names[k] for k in sorted(misled)]
    if not names:
        return []
    return [
        f"the log-likelihood is far from quadratic in {listing(names)}, so the curvature at the best fit "
        f'gives misleading intervals. Use the profile likelihood, as in .profile("{names[0]}")'
        '.attrs["interval"], or use infer.'
    ]


def _is_exact(maximum: LocalMaximum) -> bool:
    errors = maximum.means - maximum.likelihood.data.y
    return bool(np.linalg.norm(errors) < _LEAST_NOISE * np.linalg.norm(maximum.means))


def _wald_ends(maximum: LocalMaximum, uncertainty: Uncertainty) -> list[tuple[int, Array, float]]:
    """For each end of each range's interval: the unknown, the position, and the quadratic's deviation."""
    z, inverse = maximum.z, uncertainty.inverse_information
    ends = []
    for k in np.flatnonzero(maximum.cube.is_range & np.isfinite(uncertainty.half_widths)).tolist():
        for direction in (-1, +1):
            step = np.clip(z[k] + direction * uncertainty.half_widths[k], 0, 1) - z[k]
            deviation = abs(step) / math.sqrt(inverse[k, k])
            # An end that its range cuts off within one standard error says little about the curvature.
            if deviation > 1:
                ends.append(
                    (k, np.clip(z + step * inverse[k] / inverse[k, k], *maximum.cube.bounds), deviation)
                )
    return ends
