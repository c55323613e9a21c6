"""What `fit` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypedDict

import numpy as np
import pandas

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.names import BadName
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.estimate import Estimate
from machines.study.fitting.series import DataSeries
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
            With `particles` it comes from the profile, which is computed when the interval is first read.
        machine: The machine with those values, and with the `params` that were fixed.
        loss: Minus the log-likelihood, or for one least-squares series with no `noise` the sum of squares.
        data: The observations that were used. For several series, a dict of them by name.
        predicted: What the fitted machine gives for each.
        dispersion: k of the first negative binomial, whose variance is μ + μ²/k; else None.
        covariance: The covariance of `params`. A value that is not determined has an infinite variance.
            With `particles` it is empty.
        noise: The noise of each series that has one, by its name, whether given or estimated.
        loglik: The log-likelihood at the fitted values, with all its constants and without any prior.
    """

    params: dict[str, float]
    intervals: Mapping[str, tuple[float, float]]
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


class FittedValues(TypedDict):
    """The attributes of a `Fit` that are the same whichever method found it."""

    params: dict[str, float]
    machine: Machine
    data: pandas.Series | dict[str, pandas.Series]
    predicted: pandas.Series | dict[str, pandas.Series]
    dispersion: float | None
    noise: dict[str, float]


def fitted_values(calibration: Calibration, values: Array, means: Array) -> FittedValues:
    """From the estimate of all the unknowns, and the mean that it gives each observation."""
    all_series = calibration.data.series
    by_name = dict(zip(calibration.names, values.tolist(), strict=True))
    noises_with_prior = [each.noise_name for each in all_series if each.observed.noise_prior]
    noises = {each.label: float(each.noise.at(values)) for each in all_series if each.noise_kind}
    data = {each.label: each.data for each in all_series}
    predicted = {
        each.label: pandas.Series(means[each.rows], each.data.index, name=each.label) for each in all_series
    }
    first, *others = all_series
    return FittedValues(
        params={name: by_name[name] for name in [*calibration.unknowns.names, *noises_with_prior]},
        machine=calibration.unknowns.machine_at(values),
        data=data if others else data[first.label],
        predicted=predicted if others else predicted[first.label],
        dispersion=next((noises[each.label] for each in all_series if each.noise_kind == "k"), None),
        noise=noises,
    )
