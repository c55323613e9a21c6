"""The search for the best values: Gauss-Newton descents from several starts."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, stats

from machines.expression.tables import Array
from machines.present.progress import progress
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.cube import Cube
from machines.study.fitting.likelihood import Likelihood
from machines.study.fitting.slopes import Slopes

# A descent this near to where another ended, and no lower, is given up.
_NEAR = 5e-3
# So is one that is only fairly near, if it is within two standard errors of that end.
_FAIRLY_NEAR, _SAME_HOLLOW = 0.05, 2.0
_DRAWS_FOR_A_START = 8
# A range from zero is also tried so many decades below its even part, and its best points are more starts.
_DECADES, _MORE_STARTS = 15, 3
_REFINEMENTS, _GAPS = 5, 8


@dataclass(frozen=True)
class Best:
    """Where a descent ended. `cost` is minus the logarithm of the likelihood and the priors."""

    cube: Cube
    z: Array
    likelihood: Likelihood
    expected: Array
    cost: float
    converged: bool

    @property
    def values(self) -> Array:
        return self.cube.values(self.z)


class _Known(Exception):
    """A descent is about to end where another has."""


class Search:
    """The runs of one calibration, and the descents that are made of them."""

    def __init__(self, calibration: Calibration, rtol: float) -> None:
        self.calibration, self.predictor = calibration, calibration.predictor(rtol)
        self._ftol = max(rtol, 1e-8)  # A smaller gain in the cost would be the solver's error.
        self._likelihood = Likelihood.of(calibration.streams, calibration.data)
        self._slopes = Slopes(self.predictor, len(calibration.varied))

    def ends(self, starts: int, seed: int) -> list[Best]:
        """Where the descents end, the best first."""
        if not (isinstance(starts, int | np.integer) and starts >= 1):
            raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}.")
        # Where one turn of the lanes gives all the differences, they find the way more quickly.
        found, is_rough = list[Best](), len(self.calibration.varied) < self.predictor.lanes
        with np.errstate(all="ignore"):
            chosen = self._starts(starts, seed)
            with progress(len(chosen), "start") as bar:
                for cube, z in chosen:
                    with suppress(_Known):
                        found.append(self._descend(cube, z, found, is_rough))
                    bar.update()
            if not found:
                names = " or ".join(stream.label for stream in self.calibration.streams)
                raise self.predictor.last_error or ValueError(
                    f"{names} is not finite at the data's times, in any run that was tried."
                )
            best, *rest = sorted(found, key=lambda each: each.cost)
            with suppress(_Known):
                best = self._descend(best.cube, best.z, []) if is_rough else best
            return [self._closer(best), *rest]

    def expected(self, table: Array) -> Array:
        return self.calibration.expected(self.predictor, table)

    def with_slopes(self, cube: Cube, z: Array, is_rough: bool = False) -> tuple[Array, Array]:
        """The expected values, and their derivatives along each side."""
        calibration, count = self.calibration, len(self.calibration.varied)
        x, stretch = cube.values(z), cube.stretch(z)
        read, by_varied = self._slopes(x[:count], stretch[:count], is_rough)
        (factors,), slopes = calibration.factors(x[None]), np.zeros((len(read), len(z)))
        slopes[:, :count] = by_varied * factors[:, None]
        for stream in calibration.streams:
            if stream.share is not None:
                slopes[stream.rows, stream.share] = read[stream.rows] * stream.weights
        return read * factors, slopes * stretch

    def _starts(self, starts: int, seed: int) -> list[tuple[Cube, Array]]:
        """The guess, the best points of a Latin hypercube, and the best far down the ranges from zero."""
        guess = self.calibration.guess
        cube = Cube.around(self.calibration.priors, guess)
        own = np.nan_to_num(cube.place(guess), nan=0.5)
        own = np.where(cube.is_range, np.clip(own, 0.01, 0.99), own)
        chosen = [(cube, own)] if len(self._best(cube.values(own[None]), 1)) else []
        if len(chosen) == starts:
            return chosen
        draws = stats.qmc.LatinHypercube(len(guess), rng=seed).random(starts * _DRAWS_FOR_A_START)
        points = list(self._best(cube.values(draws), starts - len(chosen)))
        chosen += [(cube, cube.place(x)) for x in points]
        if cube.is_from_zero.any():
            deep = np.where(cube.is_from_zero, cube.high * 10 ** (-_DECADES * draws), cube.values(draws))
            scans = [
                self._scan(cube, cube.values(own), k) for k in np.flatnonzero(cube.is_from_zero).tolist()
            ]
            for x in self._best(np.vstack([self._best(deep, 1), *scans]), _MORE_STARTS):
                chosen.append((cube.zoomed(x), cube.zoomed(x).place(x)))
        return chosen

    def _scan(self, cube: Cube, x: Array, k: int) -> Array:
        """The best row down a range. It looks closest where the residuals change most, as at thresholds."""
        table, residuals = np.empty((0, len(x))), np.empty((0, len(self._likelihood.data)))
        new = cube.even[k] * np.logspace(-_DECADES, 0, _DECADES + 1)
        for _ in range(1 + _REFINEMENTS):
            rows = np.where(np.arange(len(x)) == k, new[:, None], x)
            table = np.vstack([table, rows])
            residuals = np.vstack([residuals, self._likelihood.residuals(self.expected(rows))])
            order = np.argsort(table[:, k])
            table, residuals = table[order], residuals[order]
            changes = np.nan_to_num(np.linalg.norm(np.diff(np.arcsinh(residuals), axis=0), axis=1))
            gaps = np.argsort(changes)[-_GAPS:]
            new = np.sqrt(table[gaps, k] * table[gaps + 1, k])
        return _lowest(table, residuals, 1)

    def _best(self, table: Array, count: int) -> Array:
        return (
            _lowest(table, self._likelihood.residuals(self.expected(table)), count) if len(table) else table
        )

    def _closer(self, best: Best) -> Best:
        """A value far down a range from zero gets a scale of its own, unless 0 would do as well."""
        x, cube = best.values, Cube.around(self.calibration.priors, self.calibration.guess)
        small = np.flatnonzero(cube.is_from_zero & (x < cube.even / 100))
        table, needed = np.tile(x, (len(small), 1)), np.zeros(len(x))
        table[np.arange(len(small)), small] = 0
        for k, without in zip(small, self.expected(table) if len(small) else (), strict=True):
            # With half a unit more cost, 0 lies beyond one standard error.
            needed[k] = (
                0 if best.likelihood.cost(without) < best.likelihood.cost(best.expected) + 0.5 else x[k]
            )
        cube = cube.zoomed(needed)
        return best if np.array_equal(cube.shift, best.cube.shift) else self._descend(cube, cube.place(x), [])

    def _descend(self, cube: Cube, z: Array, found: list[Best], is_rough: bool = False) -> Best:
        """The noises and the rest are fitted in turn. They are nearly independent, so few turns do."""
        likelihood = self._likelihood
        at = lru_cache(maxsize=2)(lambda point: self.with_slopes(cube, np.array(point), is_rough))
        known = [(each, cube.place(each.values)) for each in found if each.converged]

        def residuals(z: Array) -> Array:
            return np.append(likelihood.residuals(at(tuple(z))[0]), cube.scores(z)[0])

        def cost(under: Likelihood, z: Array) -> float:
            return under.cost(at(tuple(z))[0]) + float(np.sum(cube.scores(z)[0] ** 2)) / 2

        def is_arriving(z: Array, best: Best, end: Array) -> bool:
            distance = abs(z - end).max()
            if distance >= _FAIRLY_NEAR:
                return False
            return 0 <= cost(best.likelihood, z) - best.cost < (np.inf if distance < _NEAR else _SAME_HOLLOW)

        def jacobian(z: Array) -> Array:
            if any(is_arriving(z, each, end) for each, end in known):
                raise _Known
            expected, slopes = at(tuple(z))
            rows = np.nan_to_num(likelihood.residual_slopes(expected)[:, None] * slopes, posinf=0, neginf=0)
            return np.vstack([rows, cube.score_matrix(z)])

        if not np.isfinite(at(tuple(z))[0]).all():
            raise _Known  # It is on the very edge of the runs that fail.
        # A series whose noise came out small at a poor start would hold the descent there.
        is_lone = len(likelihood.streams) == 1
        likelihood = likelihood.tuned(at(tuple(z))[0]) if is_lone else likelihood
        for _ in range(30):
            result = optimize.least_squares(
                residuals, z, jacobian, bounds=cube.bounds, ftol=self._ftol, gtol=1e-12
            )
            z, before = result.x, likelihood
            likelihood = likelihood.tuned(at(tuple(z))[0])
            if abs(cost(before, z) - cost(likelihood, z)) < (1e-3 if is_rough else 1e-6):
                break
        return Best(cube, z, likelihood, at(tuple(z))[0], cost(likelihood, z), result.status > 0)


def _lowest(table: Array, residuals: Array, count: int) -> Array:
    """The rows that fit best, of those whose runs do not fail."""
    costs = np.sum(residuals**2, axis=1)
    order = np.argsort(costs, kind="stable")[:count]
    return np.asarray(table[order[np.isfinite(costs[order])]])
