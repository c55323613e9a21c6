"""What a `Fit` and a `Posterior` share: samples of the unknowns, and the forecasts made from them."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas
from numpy.typing import ArrayLike

from machines.api.inputs import close
from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.present.progress import progress
from machines.study.fitting.calibration import Calibration, numbers_of, warn_if_steps_are_integrated
from machines.study.fitting.measurement import Measurement, positions_of
from machines.study.fitting.observation_noise import (
    SIMULATED_OBSERVATIONS,
    TAILS,
    FutureObservations,
    PredictionInterval,
    check_no_trials,
)
from machines.study.fitting.prediction import INTERVAL_RTOL, Predictor
from machines.study.fitting.series import DataSeries, ObservationParameter, ObservedData
from machines.study.fitting.timeline import plain_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval is made from the runs of so many samples.
SAMPLES = 400
# A larger table of samples than this would not fit in memory while it is made.
_MOST_SAMPLES = 1_000_000
# A plot simulates about this many observations in all, but no fewer than the second number at each label.
_SIMULATED_FOR_A_PLOT = 4_000_000
_FEWEST_SIMULATED = 1600


class SampledRuns(NamedTuple):
    """The readings of some measurements, end to end, in the runs of an estimate.

    Attributes:
        readings: A row for each sample whose run did not fail.
        values: The values of the unknowns in each of those.
        at_estimate: The readings at the point estimate, if there is one.
    """

    readings: Array
    values: Array
    at_estimate: Array | None

    def part(self, columns: slice) -> SampledRuns:
        at_estimate = None if self.at_estimate is None else self.at_estimate[columns]
        return SampledRuns(self.readings[:, columns], self.values, at_estimate)


class Estimate(ABC):
    """The unknowns of a calibration, as far as the data tell them."""

    if TYPE_CHECKING:

        @property
        def calibration(self) -> Calibration: ...

        @property
        def params(self) -> Mapping[str, float]: ...

    @abstractmethod
    def _samples(self, count: int) -> Array:
        """A row of all the unknowns for each sample."""

    def _all_samples(self) -> Array:
        """The samples that stand for the whole estimate."""
        return self._samples(SAMPLES)

    def _point_estimate(self) -> Array | None:
        """The unknowns whose run is the prediction. If None, that is the median of the samples' runs."""
        return None

    def _overdispersion(self, series: DataSeries) -> float:
        """The factor by which the variance of a Poisson series was found to pass its mean."""
        return 1.0

    def machine_values(self) -> tuple[Array | None, Array]:
        """The machine's own unknowns: at the point estimate, if there is one, and in each of the samples."""
        count = len(self.calibration.unknowns.varied)
        point = self._point_estimate()
        return None if point is None else point[:count], self._samples(SAMPLES)[:, :count]

    def sample(self, count: int = SAMPLES) -> pandas.DataFrame:
        """Samples of the unknowns, a row for each. They keep the correlations that intervals lose."""
        if not (isinstance(count, int | np.integer) and count >= 1):
            raise ValueError(f"count must be a whole number of at least 1, not {count!r}.")
        if count > _MOST_SAMPLES:
            raise ValueError(f"count={count} would not fit in memory. Ask for at most {_MOST_SAMPLES:,}.")
        return pandas.DataFrame(self._samples(count), columns=self.calibration.names, copy=True)

    def derived(self, function: Callable[[Machine], ArrayLike]) -> Array:
        """A function of the machine, such as `r0`, for each sample of the unknowns.

        The first axis runs over the samples: for a `Fit` the rows of `sample()`, and for a `Posterior` all
        its draws, chain after chain. So `np.quantile(result.derived(r0), [0.025, 0.975])` is a 95% interval.
        """
        if not callable(function):
            raise TypeError(f"derived takes a function of the machine, such as r0, not {function!r:.60}.")
        unknowns = self.calibration.unknowns
        samples = self._all_samples()
        results = []
        with progress(len(samples), "sample") as bar:
            for values in samples:
                try:
                    results.append(function(unknowns.machine_at(values)))
                except Exception as error:
                    at = ", ".join(
                        f"{name} = {x:.6g}" for name, x in zip(unknowns.names, values, strict=False)
                    )
                    error.add_note(f"derived called the function on the machine with {at:.300}.")
                    raise
                bar.update()
        with suppress(TypeError, ValueError):
            if (stacked := np.array(results)).dtype.kind in "biufc":
                return stacked
        raise ValueError(
            "the function of derived must give numbers of the same shape for every sample. The first was "
            f"{results[0]!r:.60}."
        )

    def forecast(
        self,
        index: pandas.Index | ArrayLike,
        observe: str | None = None,
        machine: Machine | None = None,
        *,
        trials: ArrayLike | None = None,
    ) -> pandas.DataFrame:
        """What will be observed: `predicted`, and a 95% prediction interval from `low` to `high`.

        The runs start as those of the fit did; or with `particles`, from the filtered particles. The interval
        holds both the uncertainty of the unknowns and the noise of an observation, which is adjusted if the
        periods are longer or shorter than the data's.

        Args:
            index: Days, dates, periods or intervals, read as those of the data are.
            observe: By default the first series. A name that was not observed has no noise and no delay, and
                all of it is reported.
            machine: Another machine, such as one with an intervention, that takes the fitted values. They
                replace its own, so an intervention must act through a parameter that was not estimated.
            trials: For a binomial series, how many will be tested. By default those of the data, and
                their median at other labels.
        """
        calibration = self.calibration
        index = as_index(index)
        until, since = calibration.data.timeline.times(index)
        first = np.min(until if since is None else since)
        if first < calibration.begin:
            raise ValueError(
                f"the forecast begins on day {first:g}, before the run does (day {calibration.begin:g})."
            )
        if machine is not None:
            self._warn_if_estimates_were_changed(machine)
        series = series_named(calibration.machine, calibration.data, observe)
        if series is None:
            check_no_trials(trials)
            runs = self._runs([Measurement(str(observe), until, since)], machine)
            predicted = np.median(runs.readings, axis=0) if runs.at_estimate is None else runs.at_estimate
            low, high = np.quantile(runs.readings, TAILS, axis=0)
        else:
            carried, _ = calibration.carried_to(machine)
            future = FutureObservations.at(
                _read_from(carried, series), calibration.data.timeline, index, trials
            )
            if series.measurement.since is None:
                warn_if_steps_are_integrated(carried, future.series)
            predicted, (low, high, has_noise) = self._predict(
                future, self._runs([future.series.measurement], machine)
            )
            if not has_noise:
                warn_of_band_without_noise(series)
        return pandas.DataFrame({"predicted": predicted, "low": low, "high": high}, index)

    def _warn_if_estimates_were_changed(self, other: Machine) -> None:
        """A scenario such as `fitted.machine.with_params({"beta": 0})` does nothing if beta was estimated."""
        calibration = self.calibration
        carried, varied = calibration.carried_to(other)
        if carried.model.spec is not calibration.machine.model.spec:
            return  # A machine that was built anew may start from any values.
        for name, each in zip(calibration.unknowns.names, varied, strict=False):
            given = numbers_of(other, each)
            not_changes = (
                numbers_of(calibration.original, each),
                numbers_of(calibration.machine, each),
                self.params[name],
            )
            if not any(np.allclose(given, value, atol=0, equal_nan=True) for value in not_changes):
                warnings.warn(
                    f"{name} was estimated, so the forecast uses its estimate and ignores the value that "
                    f"machine= gives it. To try a change in {name}, multiply it in the model by a parameter "
                    "that is 1 during the fit, and change that one.",
                    stacklevel=callers_level(),
                )

    def _runs(self, measurements: Sequence[Measurement], machine: Machine | None = None) -> SampledRuns:
        """Run the model for each sample. Forecasts and plots get all their readings from here."""
        calibration = self.calibration
        machine, varied = calibration.carried_to(machine)
        predictor = Predictor(machine, varied, measurements, calibration.begin, INTERVAL_RTOL)
        point = self._point_estimate()
        at_estimate = None if point is None else predictor(point[None, : len(varied)])[0]
        if at_estimate is not None and not np.isfinite(at_estimate).all():
            names = " or ".join(each.name for each in measurements)
            raise predictor.last_error or ValueError(f"{names} is not finite at the fitted values.")

        values = self._samples(SAMPLES)
        readings = predictor(values[:, : len(varied)])
        has_run = np.isfinite(readings).all(axis=1)
        why = predictor.last_error or ValueError("what is observed is not finite.")
        if not has_run.any():
            raise why
        if not has_run.all():
            warnings.warn(
                f"{np.sum(~has_run)} of {len(readings)} runs failed, and the band leaves them out: {why}",
                stacklevel=callers_level(),
            )
        return SampledRuns(readings[has_run], values[has_run], at_estimate)

    def _predict(
        self, future: FutureObservations, runs: SampledRuns, simulated: int = SIMULATED_OBSERVATIONS
    ) -> tuple[Array, PredictionInterval]:
        if runs.at_estimate is None:
            predicted = np.median(future.mean(runs.readings, runs.values), axis=0)
        else:
            predicted = future.mean(runs.at_estimate, self._point_estimate())
        overdispersion = self._overdispersion(future.series)
        return predicted, future.interval(runs.readings, runs.values, overdispersion, simulated)

    def _plot_series(self, panels: Sequence[Axes], is_grid: bool) -> None:
        """Each series with its prediction interval. One set of runs serves them all."""
        from machines.present.estimates import FittedSeries, plot_series

        data = self.calibration.data
        runs = self._runs([series.measurement for series in data.series])
        simulated = int(
            np.clip(_SIMULATED_FOR_A_PLOT // len(data.y), _FEWEST_SIMULATED, SIMULATED_OBSERVATIONS)
        )
        shown = []
        for series in data.series:
            future = FutureObservations.at_data(series)
            predicted, (low, high, has_noise) = self._predict(future, runs.part(series.rows), simulated)
            shown.append(
                FittedSeries(
                    name=series.label,
                    data=series.data / series.trials,
                    predicted=predicted / series.trials,
                    band=(low / series.trials, high / series.trials),
                    band_has_noise=has_noise,
                    is_share=series.observed.loss == "binomial",
                )
            )
        plot_series(shown, panels, is_grid)


def series_named(machine: Machine, data: ObservedData, observe: str | None) -> DataSeries | None:
    """The series that a name stands for, however the name is shortened. No name means the first."""
    for series in data.series:
        if observe in (None, series.label):
            return series
    spec = machine.model.spec
    body = close(machine.model, None).body
    try:
        positions = positions_of(str(observe), spec, body)
    except KeyError:
        return None  # It may belong to another machine.
    matches = (each for each in data.series if positions_of(each.measurement.name, spec, body) == positions)
    return next(matches, None)


def warn_of_band_without_noise(series: DataSeries) -> None:
    warnings.warn(
        f"the loss of {series.label} is not minus the log of a density that sums to 1, so low and high are "
        "for the mean, without the noise of an observation. Keep all the constants in it.",
        stacklevel=callers_level(),
    )


def as_index(index: pandas.Index | ArrayLike) -> pandas.Index:
    """The labels of a forecast, from a list, a single label, or dates as text."""
    if isinstance(index, pandas.Series | pandas.DataFrame):
        raise TypeError("a forecast takes an index, such as data.index, and not the data themselves.")
    labels = plain_index(index if isinstance(index, pandas.Index) else pandas.Index(np.atleast_1d(index)))
    if not len(labels):
        raise ValueError("the index of a forecast is empty.")
    return pandas.DatetimeIndex(labels) if labels.inferred_type == "string" else labels


def _read_from(machine: Machine, series: DataSeries) -> DataSeries:
    """The series with this machine's values of the fixed parameters that its observation model names."""

    def updated(parameter: ObservationParameter) -> ObservationParameter:
        if parameter.path is None or not machine.model.spec.params.layout.knows(parameter.path):
            return parameter
        return parameter._replace(fixed=float(machine.params[parameter.path]))

    return replace(
        series, reporting=updated(series.reporting), arguments=tuple(map(updated, series.arguments))
    )
