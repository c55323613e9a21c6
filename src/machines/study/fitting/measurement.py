"""What is read from a run to compare with data: values at times, or totals over periods, perhaps delayed.

Each reading is a weighted sum of one quantity at some times. With C for the running total of a flow, the
total over a period from a to b is C(b) − C(a). If reports come after a random delay τ, it is the mean of
C(b − τ) − C(a − τ), where C is 0 before the run begins.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from machines.expression.tables import Array, Index
from machines.integrate.output import layout_for
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.study.search.priors import FrozenDistribution

# With a delay, the run is read on an even grid, with at least and at most so many points between two data.
_FEWEST_GRID_POINTS = 8
_MOST_GRID_POINTS = 64
# A continuous delay is cut into bins: so many to a step of the grid, and so many more of equal probability.
_BINS_TO_A_STEP = 16
_EQUAL_BINS = 200
# The longest delays, which have this probability in all, are left out.
_NEGLIGIBLE_TAIL = 1e-9


class ReportingDelay(NamedTuple):
    """The time from an event to its report.

    Attributes:
        distribution: The distribution of that time.
        step: The longest step of the grid on which the run is read.
    """

    distribution: FrozenDistribution
    step: float

    @classmethod
    def of(cls, distribution: FrozenDistribution, spacing: float) -> "ReportingDelay":
        """The grid is finer than the `spacing` of the data, and within reason than the delay's spread."""
        lower, upper = distribution.ppf([0.25, 0.75])
        step = np.clip((upper - lower) / 4, spacing / _MOST_GRID_POINTS, spacing / _FEWEST_GRID_POINTS)
        return cls(distribution, float(step))


class WeightedTimes(NamedTuple):
    """The terms of some readings: term j adds `weights[j]` times the quantity at `times[j]` to `rows[j]`."""

    rows: Index
    times: Array
    weights: Array


class Measurement(NamedTuple):
    """The readings of one state, output or flow.

    Attributes:
        name: What is read. If the name stands for several numbers, their sum is read.
        until: The time of each reading, or the end of its period.
        since: The start of each period, over which the total is read. None for values at single times.
        delay: The reporting delay, if there is one.
        positions: The numbers to add up, if not all that `name` matches. See `positions_of`.
    """

    name: str
    until: Array
    since: Array | None = None
    delay: ReportingDelay | None = None
    positions: tuple[int, ...] = ()

    def terms(self, begin: float) -> WeightedTimes:
        """The readings as sums over the quantity or its running total, in a run that starts at `begin`."""
        rows = np.arange(len(self.until))
        plain = WeightedTimes(rows, self.until, np.ones(len(rows)))
        if self.since is not None:
            times = np.append(self.until, self.since)
            plain = WeightedTimes(np.tile(rows, 2), times, np.repeat([1.0, -1.0], len(rows)))
        return plain if self.delay is None else _delayed(plain, self.delay, begin)


def positions_of(name: str, spec: ModelSpec, system: OpenSystem) -> tuple[int, ...]:
    """Where the numbers that a name adds up lie among the states, followed by the outputs and the flows."""
    layout = layout_for(name, spec.states, lambda: system.reading_names(spec.signals))
    first = 0 if layout.what == "state" else spec.states.size
    return tuple((first + layout.reading(name).index.ravel()).tolist())


def _delayed(plain: WeightedTimes, delay: ReportingDelay, begin: float) -> WeightedTimes:
    """Each term becomes a mean over the delay, with the run interpolated between the points of a grid."""
    horizon = max(float(plain.times.max()) - begin, delay.step)
    steps = max(math.ceil(horizon / delay.step), 3)
    grid = np.linspace(begin, begin + horizon, steps + 1)
    elapsed = plain.times - begin
    lags, chances = _discretised(delay, horizon, elapsed)

    rows, times, weights = [], [], []
    for row, time, weight in zip(plain.rows, elapsed, plain.weights, strict=True):
        in_run = lags <= time
        on_grid = _cubic_weights((time - lags[in_run]) * (steps / horizon), chances[in_run], steps)
        used = np.flatnonzero(on_grid)
        rows.append(np.full(len(used), row))
        times.append(grid[used])
        weights.append(weight * on_grid[used])
    return WeightedTimes(np.concatenate(rows), np.concatenate(times), np.concatenate(weights))


def _discretised(delay: ReportingDelay, horizon: float, cuts: Array) -> tuple[Array, Array]:
    """Delays from 0 up to the horizon, and the probability of each. No bin straddles one of the `cuts`."""
    distribution = delay.distribution
    longest = min(float(distribution.ppf(1 - _NEGLIGIBLE_TAIL)), horizon)
    negative = float(distribution.cdf(-1e-9))
    if isinstance(distribution.dist, stats.rv_discrete):
        lags = np.arange(float(distribution.ppf(negative + _NEGLIGIBLE_TAIL)), longest + 0.5)
        chances = distribution.cdf(lags + 0.5) - distribution.cdf(lags - 0.5)
    else:
        even = np.arange(0, longest, delay.step / _BINS_TO_A_STEP)
        quantiles = distribution.ppf(np.arange(_EQUAL_BINS) / _EQUAL_BINS)
        edges = np.unique(np.clip(np.concatenate([even, quantiles, cuts, [0, longest]]), 0, longest))
        lags = (edges[:-1] + edges[1:]) / 2
        chances = np.diff(distribution.cdf(edges))
    return lags, chances / (1 - negative)


def _cubic_weights(places: Array, masses: Array, steps: int) -> Array:
    """The weights of the points 0, 1, ..., steps in Σ mass·f(place), by Lagrange's cubic interpolation."""
    first = np.clip(np.floor(places).astype(int) - 1, 0, steps - 3)
    offsets = places - first
    weights = np.zeros(steps + 1)
    for j in range(4):
        basis = np.prod([(offsets - k) / (j - k) for k in range(4) if k != j], axis=0)
        weights += np.bincount(first + j, masses * basis, steps + 1)
    return weights
