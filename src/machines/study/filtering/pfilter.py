"""`pfilter`, the likelihood of a stochastic model by particle filtering, and its result `Filtered`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from machines.api.ensemble import Ensemble, RecordedRuns
from machines.api.machine import Machine, check_machine
from machines.api.simulate import Seed, checked_count, random_key, warn_of_rounding
from machines.batch.team import ThreadTeam
from machines.expression.tables import Array
from machines.integrate.system import CompiledSystem
from machines.model.errors import callers_level
from machines.present.progress import progress
from machines.solvers.memory import check_fits
from machines.stochastic.snapshot import RecordedColumns
from machines.study.filtering.particle_filter import FilterPass, ParticleFilter
from machines.study.fitting.estimate import as_index, series_named, warn_of_band_without_noise
from machines.study.fitting.measurement import Measurement
from machines.study.fitting.observation_noise import TAILS, FutureObservations, check_no_trials
from machines.study.fitting.observations import Observed
from machines.study.fitting.series import ObservedData
from machines.study.fitting.timeline import DateOrTime
from wiring import cached_property, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The effective sample size has collapsed if it is below this many particles, and below this share of them.
_FEWEST_EFFECTIVE = 10
_LEAST_EFFECTIVE_SHARE = 0.1


def pfilter(
    machine: Machine,
    observed: Observed | Sequence[Observed],
    *,
    params: Mapping[str, ArrayLike] | None = None,
    start: DateOrTime | None = None,
    burn_in: float = 0,
    particles: int = 2000,
    method: str = "binomial",
    dt: float | None = None,
    replicates: int = 1,
    seed: Seed = 0,
) -> Filtered:
    """Estimate the likelihood of a stochastic model, and its hidden states, with a bootstrap particle filter.

    If no particle can explain an observation, that is a `ValueError` which names it. A warning says when
    the effective sample size collapses.

    Args:
        machine: The model. It must have flows.
        observed: The data. Each series needs its `reporting` and any `noise` as a number, or as the name of
            a parameter. A flow over periods is observed as the number that it moves in each.
        params: Parameter values by name.
        start: The date of day 0, or the time at which the particles start. By default as for `fit`.
        burn_in: How long the particles run before that.
        particles: How many particles.
        method: A method of `simulate`: `"binomial"`, `"exact"` or `"leap"`.
        dt: The step of `"binomial"`, which needs one. A whole number of steps must reach each observation.
        replicates: How many independent filters to run. More than one gives a standard error.
        seed: A whole number or a NumPy generator. It gives the same result on any number of threads.
    """
    check_machine(machine, "what pfilter runs")
    particles = checked_count(particles, "particles")
    replicates = checked_count(replicates, "replicates")
    machine = machine.with_params({} if params is None else params)
    data = ObservedData.of(machine, observed, start, burn_in)
    if unknown := [*data.reporting_priors, *data.noise_names]:
        raise ValueError(
            f"pfilter estimates nothing, so it needs a value for {listing(unknown)}. In Observed, give "
            "reporting= and noise= as numbers, or as names of the machine's parameters."
        )
    particle_filter = ParticleFilter(machine, data, method, dt)
    warn_of_rounding(particle_filter.simulation())

    check_fits(3 * replicates * len(data.y), f"the results of {replicates:,} replicates", "Ask for fewer.")
    keys = np.random.default_rng(random_key(seed)).integers(2**62, size=replicates).tolist()
    return _filtered(particle_filter, particles, keys)


def _filtered(particle_filter: ParticleFilter, count: int, keys: list[int]) -> Filtered:
    """Filter once for each key. Only the first pass that reaches the end keeps its particles."""
    terms, ess, impossible, failures = [], [], [], []
    kept: tuple[int, FilterPass] | None = None
    with ThreadTeam() as team, progress(len(keys) * len(particle_filter.times), "observation") as bar:
        for key in keys:
            found = particle_filter.run(count, key, team=team, on_observation=bar.update)
            terms.append(found.terms)
            ess.append(found.ess)
            if found.failures:
                failures.append((found.failures, found.first_failure))
            if found.impossible:
                impossible.append(found.impossible)
            elif kept is None:
                kept = key, found
    if kept is None:
        raise ValueError(impossible[0])

    filtered = Filtered(
        _FilteredRuns(particle_filter, count, kept[0]), kept[1], np.array(terms), np.array(ess)
    )
    if failures:
        failed = sum(number for number, _ in failures)
        _warn(f"{failed:,} particles failed and were given no weight. One did {failures[0][1]}")
    if impossible:
        _warn(
            f"{len(impossible)} of {len(keys)} replicates count as a likelihood of 0. In one, {impossible[0]}"
        )
    else:
        _warn_of_collapse(filtered.ess, count)
    return filtered


def _has_dates(labels: pandas.Index) -> bool:
    edges = labels.right if isinstance(labels, pandas.IntervalIndex) else labels
    return isinstance(edges, pandas.DatetimeIndex | pandas.PeriodIndex)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=callers_level())


def _warn_of_collapse(ess: pandas.Series, count: int) -> None:
    collapsed = ess[ess < min(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * count)]
    if len(collapsed):
        _warn(
            f"the effective sample size collapsed at {len(collapsed)} of {len(ess)} observation times: at "
            f"{collapsed.idxmin()}, it is {collapsed.min():.1f} of {count:,} particles. The log-likelihood "
            "is then noisy, and tends to be too low. Use more particles, check those data, or give the model "
            "or the loss more noise. plot() shows where the model is surprised."
        )


def log_mean_exp(logliks: Array) -> tuple[float, float]:
    """The log of the mean of some likelihoods, and its standard error by the jackknife (NaN for only one)."""
    count = len(logliks)
    estimate = float(logsumexp(logliks)) - math.log(count)
    if count == 1:
        return estimate, math.nan
    # For each, the log of the sum of those before it and of those after it.
    before = np.logaddexp.accumulate(np.append(-np.inf, logliks[:-1]))
    after = np.logaddexp.accumulate(np.append(-np.inf, logliks[:0:-1]))[::-1]
    left_out = np.logaddexp(before, after)
    if not np.isfinite(left_out).all():
        return estimate, math.inf
    return estimate, float(np.std(left_out) * math.sqrt(count - 1))


@dataclass(frozen=True)
class _FilteredRuns:
    """The `RunSource` of `Filtered.states`. It filters again with the same key, and keeps the particles."""

    particle_filter: ParticleFilter
    count: int
    key: int

    @property
    def system(self) -> CompiledSystem:
        return self.particle_filter.simulation().system

    @property
    def times(self) -> Array:
        return self.particle_filter.times

    def record(self, columns: RecordedColumns, executor: Executor | None) -> RecordedRuns:
        numbers = self.count * len(self.times) * columns.width
        check_fits(numbers, f"the states of {self.count:,} particles", "Filter with fewer to see them.")
        with ThreadTeam() as team, progress(len(self.times), "observation") as bar:
            found = self.particle_filter.run(
                self.count, self.key, record=columns, team=team, on_observation=bar.update
            )
        return RecordedRuns(found.recorded, np.minimum(found.last.ends, found.last.t), {})


class Filtered:
    """What `pfilter` found.

    `terms` and `ess` have the index of the data. If the series have different ones, they go by time.

    Attributes:
        loglik: The log-likelihood: the logarithm of the mean likelihood over the replicates.
        se: Its Monte Carlo standard error, or NaN with one replicate.
        terms: The log-likelihood of each observation, given the earlier ones. They sum to `loglik`.
        ess: The effective sample size at each observation, averaged over the replicates.
    """

    def __init__(self, runs: _FilteredRuns, kept: FilterPass, terms: Array, ess: Array) -> None:
        """`terms` and `ess` have a row for each replicate. `runs` and `kept` are of one of them."""
        self._runs = runs
        self._kept = kept
        self._filter = runs.particle_filter
        self._replicates = len(terms)
        so_far = np.cumsum(terms, axis=1)
        self.loglik, self.se = log_mean_exp(so_far[:, -1])
        log_mean_so_far = logsumexp(so_far, axis=0) - math.log(len(terms))
        self.terms = self._by_observation(np.diff(log_mean_so_far, prepend=0.0), 0.0, "terms")
        self.ess = self._by_observation(ess.mean(axis=0), runs.count, "ess")

    def _by_observation(self, values: Array, if_missing: float, name: str) -> pandas.Series:
        """Values at the filter's times, by the labels of the data if each label is one time."""
        data = self._filter.data
        by_time = pandas.Series(values, pandas.Index(self._filter.times, name="t"), name=name)
        labels = data.series[0].observed.data.index
        times = data.timeline.times(labels)[0]
        are_alike = all(series.observed.data.index.equals(labels) for series in data.series)
        if are_alike and len(np.unique(times)) == len(times):
            return by_time.reindex(times, fill_value=if_missing).set_axis(labels)
        if data.timeline.day_zero is not None and _has_dates(labels):
            dates = data.timeline.day_zero + pandas.to_timedelta(by_time.index, unit="D")
            return by_time.set_axis(dates.rename("date"))
        return by_time

    @cached_property
    def states(self) -> Ensemble:
        """The particles at each observation time, given the data up to then, with equal weights.

        A row is no path: the particles are resampled between one time and the next. They are those of one
        replicate, which is run again when this is first read.
        """
        return Ensemble(self._runs)

    def forecast(
        self, index: pandas.Index | ArrayLike, observe: str | None = None, *, trials: ArrayLike | None = None
    ) -> pandas.DataFrame:
        """What will be observed after the data: the median `predicted`, and a 95% prediction interval.

        The last particles are simulated on. The interval, from `low` to `high`, holds the uncertainty about
        their states, the randomness of what happens next, and the noise of an observation.

        Args:
            index: Days, dates, periods or intervals, read as those of the data are.
            observe: By default the first series. A name that was not observed has no noise, and all of it
                is reported.
            trials: For a binomial series, how many will be tested. By default, the median of the data's.
        """
        labels = as_index(index)
        data = self._filter.data
        series = series_named(self._filter.machine, data, observe)
        if series is None:
            check_no_trials(trials)
            means = self._read_ahead(Measurement(str(observe), *data.timeline.times(labels)))
            low, high = np.quantile(means, TAILS, axis=0)
        else:
            future = FutureObservations.at(series, data.timeline, labels, trials)
            readings = self._read_ahead(future.series.measurement)
            means = future.mean(readings, None)
            low, high, has_noise = future.interval(readings, None)
            if not has_noise:
                warn_of_band_without_noise(series)
        return pandas.DataFrame({"predicted": np.median(means, axis=0), "low": low, "high": high}, labels)

    def _read_ahead(self, measurement: Measurement) -> Array:
        with ThreadTeam() as team:
            return self._filter.read_ahead(self._kept.last, self._runs.key, measurement, team=team)

    def plot(self) -> Figure:
        """Draw each series with its filtered mean, and below them `ess` and `terms`."""
        from machines.present.filtering import FilteredSeries, plot_filtered

        shown = [
            FilteredSeries(series.label, series.data / series.trials, means / series.trials)
            for series, means in zip(self._filter.data.series, self._kept.means, strict=True)
        ]
        return plot_filtered(shown, self.ess, self.terms)

    def __repr__(self) -> str:
        error = "" if math.isnan(self.se) else f" ± {self.se:.2g}"
        replicates = f"{self._replicates} replicates of " if self._replicates > 1 else ""
        return (
            f"<Filtered: log-likelihood {self.loglik:.2f}{error}, from {replicates}{self._runs.count:,} "
            f"particles; least effective sample size {self.ess.min():.0f}>"
        )
