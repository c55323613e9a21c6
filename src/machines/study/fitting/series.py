"""The observation model: each `Observed` placed on a machine's time, and tied to its parameters.

The unknowns lie in one vector: first the machine's that are varied, then each series' own share that is
reported, then each series' own noise. Wherever `values` is an argument, it is that vector, or a table with
such a row for each sample or particle. It may be None if the observation model has no unknowns.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.model.names import BadName
from machines.model.variables import Variable
from machines.study.fitting.losses import Loss
from machines.study.fitting.measurement import Measurement, ReportingDelay
from machines.study.fitting.observations import Observed
from machines.study.fitting.timeline import DateOrTime, Timeline
from machines.study.fitting.traced_loss import TracedLoss, traced_built_in, traced_function
from machines.study.search.priors import Prior
from wiring import cached_property

# Data that begin this many times their own length after the run does were probably meant to start it.
_LONG_RUN_IN = 10
# A single time has no length. With this in its place, only a time that looks like a year is suspected.
_LENGTH_OF_ONE_TIME = 100


class ObservationParameter(NamedTuple):
    """One number that the observation model reads, such as the share that is reported.

    Attributes:
        fixed: Its value, if it is not an unknown.
        unknown: Its place among the unknowns, or None if it is fixed.
        path: Its name in the machine, if it is one of the machine's parameters.
    """

    fixed: float = math.nan
    unknown: int | None = None
    path: str | None = None

    def at(self, values: Array | None) -> Array:
        """Its value: one number, or one for each row of `values`."""
        if self.unknown is None:
            return np.asarray(self.fixed)
        if values is None:
            raise ValueError("the observation model has unknowns, so their values must be given.")
        return values[..., self.unknown]


@dataclass(frozen=True, eq=False)
class DataSeries:
    """One series without its missing values, and the distribution of each observation given a run.

    A *reading* is what a run gives for the `measurement`. The *mean* of an observation is the reading times
    its weight and the share that is reported.

    Attributes:
        observed: What the user gave, for this one series.
        label: Its name in results. That is `observed.observe`, with a number after it if it repeats.
        data: The observations that are used.
        trials: The number tested for each, or ones.
        measurement: What to read from a run, and when.
        rows: Where its observations lie among those of all the series.
        reporting: The share that is reported.
        arguments: What the loss reads besides y and the mean: the noise of a built-in loss, or each
            parameter that a user's function reads.
        traced: The log density as a graph.
    """

    observed: Observed
    label: str
    data: pandas.Series
    trials: Array
    measurement: Measurement
    rows: slice
    reporting: ObservationParameter
    arguments: tuple[ObservationParameter, ...]
    traced: TracedLoss

    @cached_property
    def y(self) -> Array:
        return np.asarray(self.data.to_numpy())

    @cached_property
    def weights(self) -> Array:
        """The trials. A survey over a period sees the mean share, so there they are divided by its length."""
        _, until, since, *_ = self.measurement
        if self.observed.loss == "binomial" and since is not None:
            return self.trials / (until - since)
        return self.trials

    @property
    def loss(self) -> Loss:
        """The built-in loss, which the series must have."""
        assert self.observed.built_in is not None
        return self.observed.built_in

    @cached_property
    def log_constants(self) -> Array:
        """The terms of a built-in log density that depend on the data alone."""
        return self.loss.log_constant(self.y, self.trials)

    @property
    def noise(self) -> ObservationParameter:
        """The noise of a built-in loss."""
        return self.arguments[0]

    @property
    def noise_kind(self) -> str | None:
        """Whether the noise is a standard deviation ("sd") or a "k". None if there is no noise."""
        return self.observed.built_in.noise if self.observed.built_in else None

    @property
    def noise_name(self) -> str:
        return f"noise.{self.label}"

    @property
    def has_own_unknown_noise(self) -> bool:
        return _has_own_unknown_noise(self.observed)

    def mean(self, readings: Array, values: Array | None = None, at: int | None = None) -> Array:
        """The mean of each observation, along the last axis; or of the one at `at`, for each reading."""
        if at is None:
            return readings * self.weights * self.reporting.at(values)[..., None]
        return np.asarray(readings * self.weights[at] * self.reporting.at(values))

    def log_density(self, readings: Array, values: Array | None = None, at: int | None = None) -> Array:
        """The log density of the observations, in the shape of their `mean`. It is −∞ for the impossible."""
        return self.log_density_about(self.mean(readings, values, at), values, at)

    def log_density_about(self, mean: Array, values: Array | None = None, at: int | None = None) -> Array:
        """The same, from the means."""
        if at is None:
            y, trials = self.y, self.trials
            arguments = [each.at(values)[..., None] for each in self.arguments]
        else:
            y, trials = self.y[at], self.trials[at]
            arguments = [each.at(values) for each in self.arguments]
        if self.observed.built_in is None:
            log_density = self.traced.log_density(y, trials, mean, arguments)
        else:
            with np.errstate(all="ignore"):
                kernel = self.loss.log_kernel(y, mean, arguments[0], trials)
            is_impossible = self.loss.forbids(y, mean, trials)
            log_density = np.where(is_impossible, -np.inf, kernel + self.loss.log_constant(y, trials))
        return np.where(np.isnan(log_density), -np.inf, log_density)


@dataclass(frozen=True, eq=False)
class ObservedData:
    """All the series to which a machine is fitted.

    Attributes:
        timeline: How their labels map to time, and when runs start.
        series: The series, with one for each column of a DataFrame.
        reporting_priors: By name, the prior of each share that is a series' own unknown.
    """

    timeline: Timeline
    series: Sequence[DataSeries]
    reporting_priors: dict[str, Prior]

    @classmethod
    def of(
        cls,
        machine: Machine,
        observed: Observed | Sequence[Observed],
        start: DateOrTime | None = None,
        burn_in: float = 0,
        varied: Sequence[Variable] = (),
    ) -> "ObservedData":
        """`varied` are those of the machine's parameters and initial values that are unknown."""
        given = listed(observed)
        labels = _labels(given)
        timeline = Timeline.of(machine, [each.data.index for each in given], start, burn_in)
        priors = {label: each.reporting_prior for label, each in zip(labels, given, strict=True)}
        shares = {label: prior for label, prior in priors.items() if prior}
        noises = [label for label, each in zip(labels, given, strict=True) if _has_own_unknown_noise(each)]
        binder = _ParameterBinder(machine, varied, list(shares), noises)

        series, first_row = [], 0
        for label, each in zip(labels, given, strict=True):
            series.append(_data_series(each, label, first_row, timeline, binder))
            first_row = series[-1].rows.stop
        _check_times(series, timeline, is_start_given=start is not None or burn_in > 0)
        named = {"reporting" if len(shares) == 1 else f"reporting.{k}": prior for k, prior in shares.items()}
        return cls(timeline, series, named)

    @cached_property
    def y(self) -> Array:
        """All the observations, end to end."""
        return np.concatenate([each.y for each in self.series])

    @cached_property
    def with_unknown_noise(self) -> list[DataSeries]:
        """The series whose noise is an unknown of their own."""
        return [each for each in self.series if each.has_own_unknown_noise]

    @property
    def noise_names(self) -> list[str]:
        return [each.noise_name for each in self.with_unknown_noise]

    def means(self, readings: Array, values: Array | None) -> Array:
        """The mean of every observation, from the readings of all the series end to end."""
        return np.concatenate([each.mean(readings[..., each.rows], values) for each in self.series], axis=-1)

    def log_densities(self, means: Array, values: Array | None) -> Array:
        """The log density of every observation, from their means."""
        parts = [each.log_density_about(means[..., each.rows], values) for each in self.series]
        return np.concatenate(parts, axis=-1)

    def why_impossible(self, row: int, mean: float) -> str:
        """The message for an observation, by its row among them all, that this mean rules out."""
        series = next(each for each in self.series if row < each.rows.stop)
        i = row - series.rows.start
        gives = f"{mean:.3g}"
        advice = "Start the run earlier, free an initial value, or leave it out."
        if series.observed.loss == "binomial":
            gives = f"the share {mean / series.trials[i]:.3g}"
            advice = "Observe a share, from 0 to 1." if mean > series.trials[i] else advice
        return (
            f"the likelihood is not finite for {series.label} at {series.data.index[i]}: the data is "
            f"{series.y[i]:g} and the model gives {gives}, which the {series.observed.loss_name} loss rules "
            f"out. {advice}"
        )


def listed(observed: Observed | Sequence[Observed]) -> list[Observed]:
    """One `Observed` for each series."""
    given = list(observed) if isinstance(observed, list | tuple) else [observed]
    checked = [each for each in given if isinstance(each, Observed)]
    if not given or len(checked) < len(given):
        is_table = isinstance(observed, pandas.Series | pandas.DataFrame)
        shown = f"a {type(observed).__name__}" if is_table else f"{observed!r:.60}"
        raise TypeError(f'the data must be a list such as [Observed(cases, "I", "poisson")], not {shown}.')
    return [column for each in checked for column in each.by_column()]


def _has_own_unknown_noise(observed: Observed) -> bool:
    has_noise = observed.built_in is not None and observed.built_in.noise is not None
    return has_noise and (observed.noise is None or observed.noise_prior is not None)


def _labels(given: Sequence[Observed]) -> list[str]:
    labels, seen = [], Counter[str]()
    for each in given:
        seen[each.observe] += 1
        labels.append(each.observe if seen[each.observe] == 1 else f"{each.observe}.{seen[each.observe]}")
    return labels


class _ParameterBinder:
    """Finds the place among the unknowns, or the fixed value, of each number that a series reads."""

    def __init__(
        self, machine: Machine, varied: Sequence[Variable], shares: list[str], noises: list[str]
    ) -> None:
        """`shares` and `noises` are the labels of the series that have such an unknown of their own."""
        self.machine = machine
        self._shares = {label: k for k, label in enumerate(shares, len(varied))}
        self._noises = {label: k for k, label in enumerate(noises, len(varied) + len(shares))}
        # Where two names reach one parameter, the narrower name sets it, so that one comes last.
        widest_first = sorted(enumerate(varied), key=lambda pair: -len(pair[1].index))
        self._unknown_at = {
            position: k for k, each in widest_first if not each.is_initial for position in each.index.tolist()
        }

    def parameter(self, position: int) -> ObservationParameter:
        model = self.machine.model
        path = model.spec.params.layout.labels[position]
        return ObservationParameter(float(model.values[position]), self._unknown_at.get(position), path)

    def reporting(self, observed: Observed, label: str) -> ObservationParameter:
        if not isinstance(observed.reporting, str):
            return _own(observed.reporting, self._shares.get(label))
        share = self._named(observed.reporting, f"the reporting of {label}")
        if share.unknown is None and not 0 < share.fixed <= 1:
            raise ValueError(
                f"reporting is the share that is observed, above 0 and at most 1, but {share.path} is "
                f"{share.fixed:g}."
            )
        return share

    def noise(self, observed: Observed, label: str) -> ObservationParameter:
        if not isinstance(observed.noise, str):
            return _own(1.0 if observed.noise is None else observed.noise, self._noises.get(label))
        noise = self._named(observed.noise, f"the noise of {label}")
        if noise.unknown is None and not 0 < noise.fixed < math.inf:
            raise ValueError(f"the noise of {label} must be above 0, but {noise.path} is {noise.fixed:g}.")
        return noise

    def _named(self, name: str, role: str) -> ObservationParameter:
        model = self.machine.model
        try:
            selection = model.spec.params.select(name.removeprefix("*."), model.values)
        except BadName as error:
            raise BadName(f"{role} must be one of the machine's parameters, but {error}") from None
        if math.prod(selection.shape) != 1:
            raise ValueError(f"{role} must be one number, but {name} is an array. Name one element.")
        return self.parameter(int(selection.index.flat[0]))


def _own(given: object, unknown: int | None) -> ObservationParameter:
    """A number of one series alone. Unless it is an unknown, it was given as a number."""
    if unknown is not None:
        return ObservationParameter(unknown=unknown)
    return ObservationParameter(float(np.asarray(given)))


def _data_series(
    observed: Observed, label: str, first_row: int, timeline: Timeline, binder: _ParameterBinder
) -> DataSeries:
    is_seen = observed.is_seen
    data = observed.data[is_seen]
    if not len(data):
        raise ValueError(f"there are 0 observations of {label}.")
    until, since = timeline.times(observed.data.index)
    measurement = Measurement(observed.observe, until[is_seen], None if since is None else since[is_seen])
    if observed.delay is not None:
        gaps = np.diff(np.unique([*until, timeline.begin])) if since is None else until - since
        spacing = float(np.median(gaps)) if gaps.any() else 1.0
        measurement = measurement._replace(delay=ReportingDelay.of(observed.delay, spacing))
    if isinstance(observed.loss, str):
        traced = traced_built_in(observed.loss)
        arguments: tuple[ObservationParameter, ...] = (binder.noise(observed, label),)
    else:
        traced, positions = traced_function(observed.loss, binder.machine, label, float(data.max()))
        arguments = tuple(map(binder.parameter, positions))
    return DataSeries(
        observed=observed,
        label=label,
        data=data,
        trials=np.ones(len(data)) if observed.trials is None else np.asarray(observed.trials)[is_seen],
        measurement=measurement,
        rows=slice(first_row, first_row + len(data)),
        reporting=binder.reporting(observed, label),
        arguments=arguments,
        traced=traced,
    )


def _check_times(series: Sequence[DataSeries], timeline: Timeline, is_start_given: bool) -> None:
    measurements = [each.measurement for each in series]
    first = min(np.min(each.until if each.since is None else each.since) for each in measurements)
    last = max(np.max(each.until) for each in measurements)
    if first < timeline.begin:
        raise ValueError(
            f"the data begin on day {first:g}, before the run does (day {timeline.begin:g}). "
            "Give an earlier start or a longer burn_in, or leave out the early data."
        )
    length = last - first or _LENGTH_OF_ONE_TIME
    if not is_start_given and timeline.day_zero is None and first > _LONG_RUN_IN * length:
        warnings.warn(
            f"the data lie from t = {first:g} to {last:g}, but every run starts at t = 0, long before. "
            f"If the initial values are those of the first observation, give start={first:g}. "
            "If the run-in is meant, give start=0.",
            stacklevel=callers_level(),
        )
