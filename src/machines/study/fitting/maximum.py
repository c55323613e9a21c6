"""The search for the maximum of the likelihood, times the priors if there are any.

Where minus the log-likelihood is a sum of squares, each local search is SciPy's trust-region Gauss-Newton
method. Otherwise it is a quasi-Newton method. Both use the derivatives of the run, and take turns with the
estimation of each series' own noise.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from machines.expression.tables import Array
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.likelihood import Likelihood
from machines.study.fitting.prediction import ReadingJacobian
from machines.study.search.multistart import ReachedKnownMinimum, check_starts, latin_hypercube, multistart
from machines.study.search.sqp import ConstrainedSearch
from machines.study.search.unknowns import UnitCube

# Each start is the best of about so many points.
_CANDIDATES_FOR_A_START = 8
# A range from zero is also tried so many decades below its linear part, which gives so many more starts.
_DECADES = 15
_STARTS_FAR_DOWN = 3
# A scan down such a range is refined so many times, each time in so many of its gaps.
_REFINEMENTS = 5
_GAPS_REFINED = 8
# A local search this near a known maximum on every side of the cube, and no better, is given up.
_NEAR = 5e-3
# So is one that is only fairly near, if its cost is no more above the known one than two standard errors add.
_FAIRLY_NEAR = 0.05
_COST_OF_TWO_ERRORS = 2.0
# The noises and the other unknowns are nearly independent, so far fewer turns than this are usual.
_MOST_TURNS = 30


@dataclass(frozen=True)
class LocalMaximum:
    """Where a local search ended.

    Attributes:
        cube: The map of the unknowns that the search used.
        z: The position in it.
        likelihood: The likelihood, with the best noises.
        means: The mean of each observation.
        cost: Minus the log-likelihood, plus how far each log prior lies below its highest.
        is_optimum: Whether the search converged.
    """

    cube: UnitCube
    z: Array
    likelihood: Likelihood
    means: Array
    cost: float
    is_optimum: bool

    @property
    def x(self) -> Array:
        """The values of the unknowns, without the series' own noises."""
        return self.cube.values(self.z)

    @property
    def values(self) -> Array:
        """The values of all the unknowns."""
        return self.likelihood.all_unknowns(self.x)


class StartingPoint(NamedTuple):
    """A position `z`, and the map of the unknowns that gives it meaning."""

    cube: UnitCube
    z: Array


class LikelihoodSearch:
    """The runs of one calibration, and the searches that are made of them.

    Attributes:
        calibration: The model and its data.
        predictor: Makes the runs.
        tolerance: A smaller relative gain in the cost than this would be the solver's error.
    """

    def __init__(self, calibration: Calibration, rtol: float) -> None:
        self.calibration = calibration
        self.predictor = calibration.predictor(rtol)
        self.tolerance = max(rtol, 1e-8)
        self._initial = Likelihood.initial(calibration.data)
        self._jacobian = ReadingJacobian(self.predictor, len(calibration.unknowns.varied))

    def maxima(self, starts: int, seed: int) -> list[LocalMaximum]:
        """Where the searches from several starts end, the best first."""
        check_starts(starts)
        # Where one batch of SIMD lanes gives all the finite differences, they find the way more quickly.
        is_rough = len(self.calibration.unknowns.varied) < self.predictor.lanes
        is_rough = is_rough and self._initial.is_sum_of_squares

        def descend(start: StartingPoint, known: Sequence[LocalMaximum]) -> LocalMaximum | None:
            return self._descend(start, known, is_rough)

        with np.errstate(all="ignore"):
            ends = multistart(self._starting_points(starts, seed), descend)
            if not ends:
                raise self._why_nothing_runs()
            best, *others = ends
            if is_rough:
                best = self._descend(StartingPoint(best.cube, best.z)) or best
            return [self._rescaled(best), *others]

    def constrained(
        self,
        start: StartingPoint,
        likelihood: Likelihood,
        held: Collection[int],
        held_noises: Collection[str],
    ) -> LocalMaximum | None:
        """A local maximum with some unknowns held, by place, and some noises, by their series' label."""
        with np.errstate(all="ignore"):
            return _LocalSearch(self, start.cube, start.z, held=held).run(likelihood, held_noises)

    def means(self, table: Array) -> Array:
        return self.calibration.means(self.predictor, table)

    def means_and_jacobian(self, cube: UnitCube, z: Array, is_rough: bool = False) -> tuple[Array, Array]:
        """The means of the observations at one position, and their derivatives by the values there."""
        varied = len(self.calibration.unknowns.varied)
        x = cube.values(z)
        readings, by_varied = self._jacobian(x[:varied], cube.dx_dz(z)[:varied], is_rough)
        factors = self.calibration.data.means(np.ones(len(readings)), x)
        jacobian = np.zeros((len(readings), len(z)))
        jacobian[:, :varied] = by_varied * factors[:, None]
        for series in self.calibration.data.series:
            if series.reporting.unknown is not None:
                jacobian[series.rows, series.reporting.unknown] += readings[series.rows] * series.weights
        return readings * factors, jacobian

    def _descend(
        self, start: StartingPoint, known: Sequence[LocalMaximum] = (), is_rough: bool = False
    ) -> LocalMaximum | None:
        search = _LocalSearch(self, start.cube, start.z, known, is_rough)
        likelihood = self._initial
        # Among several series, one whose noise came out small at a poor start would hold the search there.
        if len(likelihood.data.series) == 1 and np.isfinite(search.means(start.z)).all():
            likelihood = likelihood.with_best_noises(search.means(start.z))
        return search.run(likelihood)

    def _why_nothing_runs(self) -> Exception:
        unknowns = self.calibration.unknowns
        cube = unknowns.logarithmic_cube()
        x = cube.values(np.nan_to_num(cube.position(unknowns.present), nan=0.5))
        (means,) = self.means(x[None])
        if np.isfinite(means).all() and (
            why := self.calibration.why_impossible(means, self._initial.all_unknowns(x))
        ):
            return ValueError(f"no search can start, since in every run that was tried {why}")
        names = " or ".join(series.label for series in self.calibration.data.series)
        return self.predictor.last_error or ValueError(
            f"{names} is not finite at the data's times, in any run that was tried."
        )

    def _starting_points(self, starts: int, seed: int) -> list[StartingPoint]:
        """The first guess, the best points of a Latin hypercube, and the best far down ranges from zero."""
        unknowns = self.calibration.unknowns
        cube = unknowns.logarithmic_cube()
        guess = np.nan_to_num(cube.position(unknowns.present), nan=0.5)
        guess = np.where(cube.is_range, np.clip(guess, 0.01, 0.99), guess)
        chosen = [StartingPoint(cube, guess)] if len(self._best_rows(cube.values(guess[None]), 1)) else []
        if len(chosen) == starts:
            return chosen

        candidates = latin_hypercube(starts * _CANDIDATES_FOR_A_START, len(guess), seed)
        for x in self._best_rows(cube.values(candidates), starts - len(chosen)):
            chosen.append(StartingPoint(cube, cube.position(x)))
        if cube.is_from_zero.any():
            far_down = cube.high * 10 ** (-_DECADES * candidates)
            rows = [self._best_rows(np.where(cube.is_from_zero, far_down, cube.values(candidates)), 1)]
            rows += [
                self._scan(cube, cube.values(guess), k) for k in np.flatnonzero(cube.is_from_zero).tolist()
            ]
            for x in self._best_rows(np.vstack(rows), _STARTS_FAR_DOWN):
                zoomed = cube.zoomed(x)
                chosen.append(StartingPoint(zoomed, zoomed.position(x)))
        return chosen

    def _scan(self, cube: UnitCube, x: Array, k: int) -> Array:
        """The best point down the k-th range. It looks closest where the fit changes most, as at R0 = 1."""
        table = np.empty((0, len(x)))
        misfits = np.empty((0, len(self.calibration.data.y)))
        tried = cube.linear_up_to[k] * np.logspace(-_DECADES, 0, _DECADES + 1)
        for _ in range(1 + _REFINEMENTS):
            rows = np.where(np.arange(len(x)) == k, tried[:, None], x)
            table = np.vstack([table, rows])
            misfits = np.vstack([misfits, self._misfits(rows)])
            order = np.argsort(table[:, k])
            table, misfits = table[order], misfits[order]
            changes = np.linalg.norm(np.diff(np.arcsinh(misfits), axis=0), axis=1)
            gaps = np.argsort(np.nan_to_num(changes, posinf=0))[-_GAPS_REFINED:]
            tried = np.sqrt(table[gaps, k] * table[gaps + 1, k])
        return self._lowest(table, misfits, 1)

    def _misfits(self, table: Array) -> Array:
        """For each row of values, the residuals; or where there are none, minus each log density."""
        if self._initial.is_sum_of_squares:
            return self._initial.residuals(self.means(table))
        return self._initial.minus_log_densities(self.means(table), table)

    def _best_rows(self, table: Array, count: int) -> Array:
        return self._lowest(table, self._misfits(table), count) if len(table) else table

    def _lowest(self, table: Array, misfits: Array, count: int) -> Array:
        """The rows that fit best, of those whose runs do not fail."""
        costs = np.sum(misfits**2 if self._initial.is_sum_of_squares else misfits, axis=1)
        order = np.argsort(costs, kind="stable")[:count]
        return np.asarray(table[order[np.isfinite(costs[order])]])

    def _rescaled(self, best: LocalMaximum) -> LocalMaximum:
        """A value far down a range from zero gets a scale of its own, unless 0 would fit as well."""
        cube = self.calibration.unknowns.logarithmic_cube()
        x = best.x
        scales = np.zeros(len(x))
        small = np.flatnonzero(cube.is_from_zero & (x < cube.linear_up_to / 100))
        if len(small):
            zeroed = np.where(np.arange(len(x)) == small[:, None], 0, x)
            rises = best.likelihood.cost(self.means(zeroed), zeroed) - best.likelihood.cost(best.means, x)
            # With half a unit more cost, 0 lies beyond one standard error.
            scales[small] = np.where(rises < 0.5, 0, x[small])
        cube = cube.zoomed(scales)
        if np.array_equal(cube.shift, best.cube.shift):
            return best
        return self._descend(StartingPoint(cube, cube.position(x))) or best


class _LocalSearch:
    """One local search from `start`. The unknowns at `held` do not move.

    It gives up when it nears one of the `known` maxima. If it `is_rough`, it takes finite differences.
    """

    def __init__(
        self,
        search: LikelihoodSearch,
        cube: UnitCube,
        start: Array,
        known: Sequence[LocalMaximum] = (),
        is_rough: bool = False,
        held: Collection[int] = (),
    ) -> None:
        self._cube = cube
        self._start = start
        self._known = [(each, cube.position(each.x)) for each in known]
        self._tolerance = search.tolerance
        self._least_gain = 1e-3 if is_rough else 1e-6
        self._moving = np.array([k for k in range(len(start)) if k not in held], dtype=int)
        self._bounds = cube.bounds[0][self._moving], cube.bounds[1][self._moving]
        # SciPy asks apart for a cost and its derivatives, which come from one run.
        self._run = lru_cache(maxsize=2)(lambda z: search.means_and_jacobian(cube, np.array(z), is_rough))

    def means(self, z: Array) -> Array:
        return self._run(tuple(z))[0]

    def run(self, likelihood: Likelihood, held_noises: Collection[str] = ()) -> LocalMaximum | None:
        """The noises and the other unknowns are fitted in turn. It gives None if the first run fails."""
        if not np.isfinite(self._cost(likelihood, self._start)):
            return None
        z = self._start
        has_converged = True
        if len(self._moving) == len(z) and not likelihood.is_sum_of_squares:
            z = self._head_start(likelihood, z)
        for _ in range(_MOST_TURNS):
            if likelihood.is_sum_of_squares and len(self._moving):
                z, has_converged = self._gauss_newton(likelihood, z)
                before = self._cost(likelihood, z)
            else:
                # The quasi-Newton method is restarted until it gains no more. It has then converged.
                before = self._cost(likelihood, z)
                z = self._quasi_newton(likelihood, z) if len(self._moving) else z
            likelihood = likelihood.with_best_noises(self.means(z), held_noises)
            if abs(before - self._cost(likelihood, z)) < self._least_gain:
                break
        else:
            has_converged = has_converged and likelihood.is_sum_of_squares
        return LocalMaximum(
            self._cube, z, likelihood, self.means(z), self._cost(likelihood, z), has_converged
        )

    def _head_start(self, likelihood: Likelihood, z: Array) -> Array:
        """Built-in losses with their shared noise held are a sum of squares, which is quicker to lower."""
        all_series = likelihood.data.series
        if not all(series.observed.built_in for series in all_series):
            return z
        if not np.isfinite(likelihood.residuals(self.means(z))).all():
            return z  # The machine's own value of a noise is no use.
        moved, _ = self._gauss_newton(likelihood, z)
        return moved if self._cost(likelihood, moved) < self._cost(likelihood, z) else z

    def _gauss_newton(self, likelihood: Likelihood, z: Array) -> tuple[Array, bool]:
        def residuals(moving: Array) -> Array:
            z = self._whole(moving)
            return np.append(likelihood.residuals(self.means(z)), self._cube.prior_residuals(z))

        def jacobian(moving: Array) -> Array:
            z = self._whole(moving)
            self._stop_near_known(z)
            means, by_values = self._run(tuple(z))
            of_data = likelihood.residual_derivatives(means)[:, None] * (by_values * self._cube.dx_dz(z))
            rows = np.vstack([np.nan_to_num(of_data, posinf=0, neginf=0), self._cube.prior_jacobian(z)])
            return rows[:, self._moving]

        result = optimize.least_squares(
            residuals, z[self._moving], jacobian, bounds=self._bounds, ftol=self._tolerance, gtol=1e-12
        )
        return self._whole(result.x), result.status > 0

    def _quasi_newton(self, likelihood: Likelihood, z: Array) -> Array:
        # A user's loss may have any constant in it, so only the change from here can set a tolerance.
        level = self._cost(likelihood, z)

        def change_and_gradient(moving: Array) -> tuple[Array, Array]:
            z = self._whole(moving)
            self._stop_near_known(z)
            score = likelihood.score(*self._run(tuple(z)), self._cube.values(z))
            of_priors = self._cube.prior_residuals(z) @ self._cube.prior_jacobian(z)
            gradient = of_priors - score * self._cube.dx_dz(z)
            return np.array([self._cost(likelihood, z) - level]), np.nan_to_num(gradient[None, self._moving])

        end = ConstrainedSearch(change_and_gradient, self._bounds).descend_once(z[self._moving])
        moved = self._whole(end.z)
        return moved if self._cost(likelihood, moved) < level else z

    def _whole(self, moving: Array) -> Array:
        """The position of all the unknowns, from that of those which move."""
        z = self._start.copy()
        z[self._moving] = moving
        return z

    def _cost(self, likelihood: Likelihood, z: Array) -> float:
        of_priors = np.sum(self._cube.prior_residuals(z) ** 2) / 2
        return float(likelihood.cost(self.means(z), self._cube.values(z)) + of_priors)

    def _stop_near_known(self, z: Array) -> None:
        for index, (maximum, position) in enumerate(self._known):
            distance = abs(z - position).max()
            if distance < _FAIRLY_NEAR:
                allowed = np.inf if distance < _NEAR else _COST_OF_TWO_ERRORS
                if 0 <= self._cost(maximum.likelihood, z) - maximum.cost < allowed:
                    raise ReachedKnownMinimum(index)
