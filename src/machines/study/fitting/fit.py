"""`fit`: maximum likelihood estimation, and its result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas
from numpy.typing import ArrayLike
from scipy import stats

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.names import BadName
from machines.study.fitting.bootstrap import bootstrap
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.estimate import Estimate
from machines.study.fitting.maximum import LikelihoodSearch, LocalMaximum
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL
from machines.study.fitting.profile import curvature_remarks, profile
from machines.study.fitting.series import DataSeries
from machines.study.fitting.timeline import DateOrTime
from machines.study.fitting.traced_loss import LossFunction
from machines.study.fitting.uncertainty import Uncertainty, assess
from machines.study.search.priors import PriorLike
from wiring import listing, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimator(Protocol):
    """What a `Fit` asks of the method that found it."""

    @property
    def calibration(self) -> Calibration: ...

    @property
    def values(self) -> Array:
        """The estimate of all the unknowns, in the order of `calibration.names`."""

    def samples(self, count: int) -> Array:
        """Rows of all the unknowns, from the sampling distribution of the estimate."""

    def profile(self, unknown: int) -> pandas.Series:
        """The profile log-likelihood of the unknown at this place."""

    def overdispersion(self, label: str) -> float:
        """The factor by which the variance of a Poisson series was found to pass its mean."""


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimate):
    """The maximum likelihood estimate of the unknowns; or with priors, the penalised one.

    One that is constructed from the first seven attributes alone can be printed and plotted.

    Attributes:
        params: The fitted values, under the names in `free`; also `"reporting"` and `"noise.<observe>"`,
            where those were given as a range or a prior.
        intervals: A 95% confidence interval `(low, high)` for each, from the curvature of the log-likelihood.
        machine: The machine with those values, and with the `params` that were fixed.
        loss: Minus the log-likelihood, or for one least-squares series with no `noise` the sum of squares.
        data: The observations that were used. For several series, a dict of them by name.
        predicted: What the fitted machine gives for each.
        dispersion: k of the first negative binomial, whose variance is μ + μ²/k; else None.
        covariance: The covariance of `params`. A value that is not determined has an infinite variance.
        noise: The noise of each series that has one, by its name, whether given or estimated.
        loglik: The log-likelihood at the fitted values, with all its constants and without any prior.
    """

    params: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    machine: Machine
    loss: float
    data: pandas.Series | dict[str, pandas.Series]
    predicted: pandas.Series | dict[str, pandas.Series]
    dispersion: float | None
    covariance: pandas.DataFrame = field(default_factory=pandas.DataFrame)
    noise: dict[str, float] = field(default_factory=dict)
    loglik: float = math.nan
    _estimator: Estimator | None = None

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2k − 2·loglik. Each noise that was estimated counts in k."""
        count = len(self._estimator.values) if self._estimator else len(self.params)
        return 2 * count - 2 * self.loglik

    @property
    def calibration(self) -> Calibration:
        return self._required_estimator().calibration

    def profile(self, name: str) -> pandas.Series:
        """The profile log-likelihood of one fitted value: at each value, all the others are fitted again.

        The Series is indexed by value, and its `attrs["interval"]` is the 95% confidence interval, where the
        profile lies within 1.92 of its maximum. If it stays that high, the interval ends with the range. A
        prior that is a distribution counts as a penalty, as it does in the fit.

        Args:
            name: A name in `params`, or `"noise.<observe>"` for any noise that was estimated.
        """
        names = self.calibration.names
        if not isinstance(name, str) or name not in names:
            raise BadName(f"{name!r} was not fitted, so it has no profile. {suggestion(str(name), names)}")
        return self._required_estimator().profile(names.index(name))

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes | list[Axes]:
        """The data as points, the fit as a line, and the 95% prediction interval as a band.

        Returns the Axes; for several series, a list with one for each. Four or more are laid out in a grid.
        """
        from machines.present.estimates import FittedSeries, is_grid, panels_for, plot_series

        data, predicted = self._by_name(self.data), self._by_name(self.predicted)
        panels = panels_for(len(data), ax)
        in_grid = ax is None and is_grid(len(data))
        if self._estimator:
            self._plot_series(panels, in_grid)
        else:
            shown = [FittedSeries(name, data[name], np.asarray(predicted[name])) for name in data]
            plot_series(shown, panels, in_grid)
        return panels[0] if len(panels) == 1 else panels

    def _by_name(self, series: pandas.Series | dict[str, pandas.Series]) -> dict[str, pandas.Series]:
        return series if isinstance(series, dict) else {str(getattr(self.predicted, "name", "")): series}

    def _required_estimator(self) -> Estimator:
        if self._estimator is None:
            raise ValueError(
                "this Fit was constructed from its values, so it has no likelihood. Forecasts, samples and "
                "profiles need the Fit that fit returns."
            )
        return self._estimator

    def _samples(self, count: int) -> Array:
        return self._required_estimator().samples(count)

    def _point_estimate(self) -> Array:
        return self._required_estimator().values

    def _overdispersion(self, series: DataSeries) -> float:
        return self._required_estimator().overdispersion(series.label)

    def __repr__(self) -> str:
        shown = (
            f"{name} = {x:.4g} ({self.intervals[name][0]:.4g} to {self.intervals[name][1]:.4g})"
            for name, x in self.params.items()
        )
        return f"<Fit with loss {self.loss:.6g}: {listing(shown)}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import fit_html

        data = self._by_name(self.data)
        rows = [(name, value, *self.intervals[name]) for name, value in self.params.items()]
        return fit_html(listing(data), sum(map(len, data.values())), self.loss, rows)


@dataclass(frozen=True, eq=False)
class DeterministicEstimator:
    """The `Estimator` for a model whose only randomness is in its observations.

    Attributes:
        calibration: The model and its data.
        maximum: The best of the local maxima.
        uncertainty: What the curvature there says.
        rtol: The solver's relative tolerance in the search.
    """

    calibration: Calibration
    maximum: LocalMaximum
    uncertainty: Uncertainty
    rtol: float
    _samples_by_count: dict[int, Array] = field(default_factory=dict)

    @property
    def values(self) -> Array:
        return self.maximum.values

    def samples(self, count: int) -> Array:
        if count not in self._samples_by_count:
            self._samples_by_count[count] = bootstrap(self.calibration, self.maximum, self.uncertainty, count)
        return self._samples_by_count[count]

    def profile(self, unknown: int) -> pandas.Series:
        return profile(LikelihoodSearch(self.calibration, self.rtol), self.maximum, self.uncertainty, unknown)

    def overdispersion(self, label: str) -> float:
        labels = [series.label for series in self.calibration.data.series]
        return self.uncertainty.scatters[labels.index(label)].factor


def fit(
    machine: Machine,
    data: pandas.Series | pandas.DataFrame | Observed | Sequence[Observed],
    observe: str | None = None,
    free: Mapping[str, PriorLike] | None = None,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    loss: str | LossFunction = "least_squares",
    start: DateOrTime | None = None,
    burn_in: float = 0,
    reporting: float | PriorLike | str = 1.0,
    starts: int = 8,
    seed: int = 0,
    rtol: float = RTOL,
) -> Fit:
    """Estimate the values of `free` by maximum likelihood.

    Args:
        machine: What is fitted.
        data: A list of `Observed`; or a pandas Series or DataFrame, which `observe`, `loss` and `reporting`
            then describe as they do in an `Observed`.
        observe: The name of a state, an output or a flow.
        free: For each parameter or initial value that is to be found, `(low, high)` or a prior from
            `scipy.stats`.
        params: Other parameter values, which stay fixed.
        loss: `"least_squares"`, `"lognormal"`, `"poisson"`, `"negative_binomial"`, or a function.
        start: For data with dates, the date of day 0: by default the machine's `day_zero`, or
            else the data's first. For data with numbers, the time at which runs start, by default 0.
        burn_in: How many days earlier than that the runs begin.
        reporting: The share that is observed, a `(low, high)` within which to find it, or a parameter's name.
        starts: How many local searches to make. The first is from the machine's own values.
        seed: Fixes the points from which the others start.
        rtol: The solver's relative tolerance.
    """
    if isinstance(observe, Mapping) and free is None:
        observe, free = None, observe
    calibration = Calibration.of(
        machine, _observed(data, observe, loss, reporting), free, params, start, burn_in
    )
    count = len(calibration.data.y)
    needed = sum(prior.is_range for prior in calibration.unknowns.priors.values())
    if count < needed:
        raise ValueError(f"there are {count} observations, too few to find {needed} values.")
    search = LikelihoodSearch(calibration, rtol)
    maximum = search.maxima(starts, seed)[0]
    uncertainty = assess(search, maximum)
    if remarks := uncertainty.remarks + curvature_remarks(search, maximum, uncertainty):
        warnings.warn("\n".join(remarks), stacklevel=2)
    return _as_fit(DeterministicEstimator(calibration, maximum, uncertainty, rtol))


def _observed(
    data: pandas.Series | pandas.DataFrame | Observed | Sequence[Observed],
    observe: str | None,
    loss: str | LossFunction,
    reporting: float | PriorLike | str,
) -> Observed | Sequence[Observed]:
    is_listed = isinstance(data, list | tuple) and any(isinstance(each, Observed) for each in data)
    if is_listed or isinstance(data, Observed):
        if observe is not None or loss != "least_squares" or not np.array_equal(np.asarray(reporting), 1):
            raise TypeError(
                "each Observed has its own observe, loss and reporting, so fit takes none of them."
            )
        return data
    if loss == "binomial":
        raise ValueError(
            'the binomial loss needs trials: fit [Observed(data, observe, "binomial", trials=)].'
        )
    if observe is None:
        raise TypeError("observe must name a state, an output or a flow, not None.")
    return Observed(data, observe, loss, reporting=reporting)


def _as_fit(estimator: DeterministicEstimator) -> Fit:
    calibration, maximum = estimator.calibration, estimator.maximum
    all_series = calibration.data.series
    values = maximum.values
    intervals, covariance = _wald_intervals(estimator)
    by_name = dict(zip(calibration.names, values.tolist(), strict=True))
    noises = {each.label: float(each.noise.at(values)) for each in all_series if each.noise_kind}
    data = {each.label: each.data for each in all_series}
    predicted = {
        each.label: pandas.Series(maximum.means[each.rows], each.data.index, name=each.label)
        for each in all_series
    }
    first, *others = all_series
    if not others and first.observed.loss == "least_squares" and first.observed.noise is None:
        loss = np.sum((maximum.means - first.y) ** 2)
    else:
        loss = maximum.likelihood.minus_log_densities(maximum.means, maximum.x).sum()
    return Fit(
        params={name: by_name[name] for name in intervals},
        intervals=intervals,
        machine=calibration.unknowns.machine_at(values),
        loss=float(loss),
        data=data if others else data[first.label],
        predicted=predicted if others else predicted[first.label],
        dispersion=next((noises[each.label] for each in all_series if each.noise_kind == "k"), None),
        covariance=pandas.DataFrame(covariance, list(intervals), list(intervals)),
        noise=noises,
        loglik=float(calibration.data.log_densities(maximum.means, values).sum()),
        _estimator=estimator,
    )


def _wald_intervals(estimator: DeterministicEstimator) -> tuple[dict[str, tuple[float, float]], Array]:
    """The intervals and the covariance of the values. A series' own noise is among them if it has a prior."""
    maximum, half_widths = estimator.maximum, estimator.uncertainty.half_widths
    cube, z = maximum.cube, maximum.z
    with np.errstate(all="ignore"):
        lows, highs = cube.values(np.array([z - half_widths, z + half_widths])).tolist()
    intervals = dict(zip(estimator.calibration.unknowns.names, zip(lows, highs, strict=True), strict=True))
    covariance = estimator.uncertainty.covariance * np.outer(cube.dx_dz(z), cube.dx_dz(z))
    covariance[np.isinf(half_widths), np.isinf(half_widths)] = np.inf

    for series in estimator.calibration.data.series:
        if prior := series.observed.noise_prior:
            noise = maximum.likelihood.noises[series.label]
            log_error = maximum.likelihood.log_noise_error(series, maximum.means)
            factor = math.exp(min(stats.norm.ppf(0.975) * log_error, 700))
            intervals[series.noise_name] = max(noise / factor, prior.low), min(noise * factor, prior.high)
            covariance = np.pad(covariance, (0, 1))
            covariance[-1, -1] = (noise * log_error) ** 2
    return intervals, covariance
