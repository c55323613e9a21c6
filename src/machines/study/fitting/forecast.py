"""What a `Fit` and a `Posterior` share: draws of the unknowns, and what they say will be observed."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.study.fitting.calibration import Calibration, Stream, weights_of
from machines.study.fitting.draws import BAND_RTOL
from machines.study.fitting.observations import trials_along
from machines.study.fitting.prediction import Measurement, Predictor
from machines.study.fitting.timeline import plain_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRAWS = 400
# Each draw is observed so many times, which leaves a band's ends within 3% of a standard deviation.
_REPEATS = 25


class Estimate(ABC):
    """The unknowns of a `calibration`, as far as the data tell them."""

    calibration: Calibration

    @abstractmethod
    def _draws(self, count: int) -> tuple[Array, Array]:
        """A row of unknowns for each draw, and a row with each stream's noise."""

    @abstractmethod
    def _centre(self) -> Array | None:
        """The unknowns whose run is the prediction, or None if that is the median of the draws' runs."""

    def machine_values(self) -> tuple[Array | None, Array]:
        """The machine's own unknowns: at the estimate, if that is one point, and in each of some draws."""
        centre, count = self._centre(), len(self.calibration.varied)
        return None if centre is None else centre[:count], self._draws(DRAWS)[0][:, :count]

    def sample(self, count: int = DRAWS) -> pandas.DataFrame:
        """Plausible values, a row for each draw. They keep the correlations that intervals lose."""
        if not (isinstance(count, int | np.integer) and count >= 1):
            raise ValueError(f"count must be a whole number of at least 1, not {count!r}.")
        unknowns, noises = self._draws(count)
        table = pandas.DataFrame(unknowns, columns=list(self.calibration.names))
        for stream, noise in zip(self.calibration.streams, noises.T, strict=True):
            if stream.noise_is_unknown:
                table[stream.noise_name] = noise
        return table

    def forecast(
        self, index: Any, observe: str | None = None, machine: Machine | None = None, *, trials: Any = None
    ) -> pandas.DataFrame:
        """What will be observed: `predicted`, and a 95% band from `low` to `high`.

        The runs start as those of the fit did, and the band holds both the doubt about the unknowns and the
        noise of an observation.

        Args:
            index: Days, dates, periods or intervals, read as those of the data are.
            observe: By default the first series. A name that was not observed has no noise, and all of it
                is reported.
            machine: Another wiring, such as one with an intervention, that takes the fitted values.
            trials: For a binomial series, how many will be tested. By default those of the data, and
                their median at other labels.
        """
        calibration, index = self.calibration, _as_index(index)
        until, since = calibration.clock.times(index)
        first = np.min(until if since is None else since)
        if first < calibration.begin:
            raise ValueError(
                f"the forecast begins on day {first:g}, before the run does (day {calibration.begin:g})."
            )
        stream = self._stream(observe)
        reading = Measurement(stream.observed.observe if stream else str(observe), until, since)
        predictor = Predictor(*calibration.carried_to(machine), [reading], calibration.begin, BAND_RTOL)
        tested = _tested(stream, index, trials)

        def expected(table: Array) -> Array:
            read = predictor(table[:, : len(calibration.varied)])
            if stream is None:
                return read
            share = 1 if stream.share is None else table[:, [stream.share]]
            return np.asarray(read * weights_of(stream.observed, reading, tested) * share)

        centre = self._centre()
        predicted = None if centre is None else expected(centre[None])[0]
        if predicted is not None and not np.isfinite(predicted).all():
            raise predictor.last_error or ValueError(f"{reading.name} is not finite at the fitted values.")
        unknowns, noises = self._draws(DRAWS)
        means = expected(unknowns)
        is_run = np.isfinite(means).all(axis=1)
        _check_failures(is_run, predictor)
        means = means[is_run]
        if stream is None:
            low, high = np.quantile(means, [0.025, 0.975], axis=0)
        else:
            low, high = _band(stream, means, noises[is_run, calibration.streams.index(stream)], tested)
        predicted = np.median(means, axis=0) if predicted is None else predicted
        return pandas.DataFrame({"predicted": predicted, "low": low, "high": high}, index)

    def _stream(self, observe: str | None) -> Stream | None:
        """The series that a name stands for, however the name is shortened."""
        calibration = self.calibration
        labelled = {stream.label: stream for stream in calibration.streams}
        if observe is None or observe in labelled:
            return calibration.streams[0] if observe is None else labelled[observe]
        predictor = calibration.predictor()
        try:
            positions = predictor.located(observe)
        except KeyError:
            return None  # It may belong to the other machine.
        return next(
            (s for s in calibration.streams if predictor.located(s.observed.observe) == positions), None
        )

    def _plot_series(self, panels: list[Axes]) -> None:
        from machines.present.estimates import plot_fit

        for stream, ax in zip(self.calibration.streams, panels, strict=True):
            is_share = stream.observed.loss == "binomial"
            band = self.forecast(stream.data.index, stream.label, trials=stream.trials if is_share else None)
            tested = stream.trials if is_share else 1
            plot_fit(stream.data / tested, band.div(tested, axis=0), stream.label, is_share, ax)


def _as_index(index: Any) -> pandas.Index:
    if isinstance(index, pandas.Series | pandas.DataFrame):
        raise TypeError("a forecast takes an index, such as data.index, and not the data themselves.")
    index = plain_index(index if isinstance(index, pandas.Index) else pandas.Index(np.atleast_1d(index)))
    if not len(index):
        raise ValueError("the index of a forecast is empty.")
    return pandas.DatetimeIndex(index) if index.inferred_type == "string" else index


def _tested(stream: Stream | None, index: pandas.Index, trials: Any) -> Array:
    known = None if stream is None else stream.observed.trials
    if stream is None or known is None:
        if trials is not None:
            raise ValueError("trials are for the forecast of a series with the binomial loss.")
        return np.ones(len(index))
    if trials is None:
        known = known[stream.observed.is_seen]
        known = known if known.index.equals(index) else known[~known.index.duplicated()]
        return np.asarray(trials_along(index, known).fillna(round(known.median())).to_numpy())
    tested: Array = trials_along(index, trials).to_numpy()
    if not np.all((tested > 0) & (tested < np.inf)):
        raise ValueError(f"trials must be above 0 at every label, not {trials!r:.60}.")
    return tested


def _check_failures(is_run: Any, predictor: Predictor) -> None:
    why = predictor.last_error or ValueError("what is observed is not finite.")
    if not is_run.any():
        raise why
    if not is_run.all():
        warnings.warn(
            f"{np.sum(~is_run)} of {len(is_run)} runs failed, and the band leaves them out: {why}",
            stacklevel=callers_level(),
        )


def _band(stream: Stream, means: Array, noises: Array, trials: Array) -> Array:
    random, noises = np.random.default_rng(0), np.tile(noises, _REPEATS)
    ends = [
        np.quantile(
            stream.loss.sample(random, np.tile(column, _REPEATS), noises, n),
            [0.025, 0.975],
            method="inverted_cdf",
        )
        for column, n in zip(means.T, trials, strict=True)
    ]
    return np.array(ends, dtype=float).T
