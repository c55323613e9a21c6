"""Prediction intervals: the readings of many runs, with the noise of an observation added to each.

The noise of a series was fitted to periods of a certain length, such as weeks. A longer period is therefore
cut into pieces of about that length, whose errors are independent, as the likelihood takes them to be.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas
from numpy.typing import ArrayLike

from machines.expression.tables import Array, Index
from machines.model.errors import callers_level
from machines.study.fitting.measurement import Measurement
from machines.study.fitting.observations import trials_along
from machines.study.fitting.series import DataSeries
from machines.study.fitting.timeline import Timeline

TAILS = (0.025, 0.975)
# So many simulated observations leave the ends of an interval within 3% of a standard deviation.
SIMULATED_OBSERVATIONS = 10_000
# A period counts as one of the data's if its length is within this factor of theirs, as months' are.
_SAME_LENGTH = 1.11
# A user's density is mixed over so many of the runs, and summed on a grid with these multiples of a scale.
_MIXED_RUNS = 50
_GRID = np.sinh(np.linspace(-12, 12, 401))
# It counts as a density if it sums to 1 within this much.
_MASS_TOLERANCE = 0.05


class PredictionInterval(NamedTuple):
    """The ends of a 95% interval at each label.

    Attributes:
        low: The lower ends.
        high: The upper ends.
        has_noise: Whether it is for an observation. If not, it is only for the mean.
    """

    low: Array
    high: Array
    has_noise: bool


@dataclass(frozen=True, eq=False)
class FutureObservations:
    """A series as it would be observed at some labels.

    Its methods take the readings of `series.measurement` with a row for each run, and the values of the
    unknowns in each run, as `DataSeries` does.

    Attributes:
        series: The series, with the measurement and the trials of the pieces in place of the data's.
        first_pieces: For each label, the first of its pieces.
        lengths: The length of each piece, as a multiple of the data's periods.
    """

    series: DataSeries
    first_pieces: Index
    lengths: Array

    @classmethod
    def at_data(cls, series: DataSeries) -> "FutureObservations":
        return cls(series, np.arange(len(series.y)), np.ones(len(series.y)))

    @classmethod
    def at(
        cls, series: DataSeries, timeline: Timeline, index: pandas.Index, trials: ArrayLike | None = None
    ) -> "FutureObservations":
        until, since = timeline.times(index)
        measurement = series.measurement._replace(until=until, since=since)
        tested = _trials_at(series, index, trials)
        lengths = _relative_lengths(series, measurement)
        counts = np.maximum(np.rint(lengths), 1).astype(int)
        first_pieces = np.cumsum(counts) - counts
        if since is not None and counts.max() > 1:
            edges = [np.linspace(*period) for period in zip(since, until, counts + 1, strict=True)]
            measurement = measurement._replace(
                until=np.concatenate([each[1:] for each in edges]),
                since=np.concatenate([each[:-1] for each in edges]),
            )
        pieces = replace(series, measurement=measurement, trials=np.repeat(tested, counts))
        return cls(pieces, first_pieces, np.repeat(lengths / counts, counts))

    def mean(self, readings: Array, values: Array | None) -> Array:
        """The mean at each label, for each run."""
        return np.add.reduceat(self.series.mean(readings, values), self.first_pieces, axis=-1)

    def interval(
        self,
        readings: Array,
        values: Array | None,
        overdispersion: float = 1.0,
        simulated: int = SIMULATED_OBSERVATIONS,
    ) -> PredictionInterval:
        """`overdispersion` multiplies the variance of Poisson counts."""
        series = self.series
        means = series.mean(readings, values)
        if series.observed.built_in is None:
            return _interval_of_users_loss(series, means, values)
        random = np.random.default_rng(0)
        repeats = max(simulated // len(means), 1)
        noise = series.noise.at(values) if series.noise_kind else overdispersion
        noises = np.tile(np.broadcast_to(noise, len(means)), repeats)

        def observe(piece: int) -> Array:
            own_noises = series.loss.noise_for_length(noises, self.lengths[piece])
            drawn = series.loss.sample(
                random, np.tile(means[:, piece], repeats), own_noises, series.trials[piece]
            )
            return np.asarray(drawn, dtype=float)

        ends = [
            np.quantile(sum(map(observe, pieces)), TAILS, method="inverted_cdf")
            for pieces in np.split(np.arange(len(self.lengths)), self.first_pieces[1:])
        ]
        low, high = np.transpose(ends)
        return PredictionInterval(low, high, has_noise=True)


def _trials_at(series: DataSeries, index: pandas.Index, trials: ArrayLike | None) -> Array:
    """By default those of the data, and their median at other labels."""
    if series.observed.trials is None:
        check_no_trials(trials)
        return np.ones(len(index))
    if trials is None:
        known = pandas.Series(series.trials, series.data.index)
        known = known if known.index.equals(index) else known[~known.index.duplicated()]
        return np.asarray(trials_along(index, known).fillna(round(known.median())))
    tested = np.asarray(trials_along(index, trials))
    if not np.all((tested > 0) & (tested < np.inf)):
        raise ValueError(f"trials must be above 0 at every label, not {trials!r:.60}.")
    return tested


def check_no_trials(trials: ArrayLike | None) -> None:
    if trials is not None:
        raise ValueError("trials are for the forecast of a series with the binomial loss.")


def _relative_lengths(series: DataSeries, future: Measurement) -> Array:
    """Each period's length as a multiple of the data's. It is 1 wherever the noise is to stay as it is."""
    fitted = series.measurement
    unchanged = np.ones(len(future.until))
    is_users = series.observed.built_in is None
    if not (series.noise_kind or is_users) or (fitted.since is None and future.since is None):
        return unchanged
    if fitted.since is None or future.since is None:
        kinds = ["values at single times", "totals over periods"]
        were, are = kinds if fitted.since is None else kinds[::-1]
        _warn_of_unscaled_noise(series, f"was fitted to {were}, but this forecast is of {are}")
        return unchanged

    own_lengths = fitted.until - fitted.since
    lengths = future.until - future.since
    is_alike = (own_lengths.min() <= lengths * _SAME_LENGTH) & (lengths <= own_lengths.max() * _SAME_LENGTH)
    is_alike |= lengths == 0
    if is_users and not is_alike.all():
        _warn_of_unscaled_noise(
            series, "comes from your own loss, which was fitted to periods of another length"
        )
        return unchanged
    return np.where(is_alike, 1.0, lengths / np.median(own_lengths))


def _warn_of_unscaled_noise(series: DataSeries, why: str) -> None:
    warnings.warn(
        f"the noise of {series.label} {why}. It is used as it is, so low and high may be far off. "
        "Forecast with an index like that of the data.",
        stacklevel=callers_level(),
    )


def _interval_of_users_loss(series: DataSeries, means: Array, values: Array | None) -> PredictionInterval:
    """A user's loss cannot be sampled, so its density is summed numerically, if it is a density at all."""
    arguments = [np.broadcast_to(each.at(values), len(means)) for each in series.arguments]
    is_count = bool(np.all((series.y >= 0) & (series.y % 1 == 0)))
    size = float(np.sqrt(np.mean(series.y**2))) or 1.0
    # Whole numbers may still have been given a continuous density.
    for over_counts in [True, False] if is_count else [False]:
        ends = []
        for column in means.T:
            if (quantiles := _mixture_quantiles(series, column, arguments, size, over_counts)) is None:
                break
            ends.append(quantiles)
        else:
            low, high = np.transpose(ends)
            return PredictionInterval(low, high, has_noise=True)
    low, high = np.quantile(means, TAILS, axis=0)
    return PredictionInterval(low, high, has_noise=False)


def _mixture_quantiles(
    series: DataSeries, means: Array, arguments: list[Array], size: float, over_counts: bool
) -> Array | None:
    """The tails of one observation's density, averaged over runs. None if its mass is not 1."""
    evenly = ((np.arange(_MIXED_RUNS) + 0.5) / _MIXED_RUNS * len(means)).astype(int)
    runs = np.argsort(means)[evenly]
    y = np.median(means) + (0.1 * means.std() + 1e-4 * size) * _GRID
    if over_counts:
        y = np.union1d(np.rint(y[y > 0]), np.arange(20))
    log_densities = series.traced.log_density(
        y[:, None], np.ones(1), means[runs], [each[runs] for each in arguments]
    )
    with np.errstate(over="ignore"):
        densities = np.nan_to_num(np.exp(log_densities), posinf=0).mean(axis=1)
        masses = densities * np.gradient(y)
        cumulative = np.cumsum(masses)
    if not abs(cumulative[-1] - 1) < _MASS_TOLERANCE:
        return None
    # Half of a point's mass lies below it. For a count, its own probability is all at or below it.
    below = cumulative - masses / 2 + (densities / 2 if over_counts else 0)
    quantiles = np.interp(np.multiply(TAILS, cumulative[-1]), below, y)
    return np.asarray(np.ceil(quantiles) if over_counts else quantiles)
