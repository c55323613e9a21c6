"""`fit`, and what it returns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas
from scipy import stats

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.draws import plausible
from machines.study.fitting.forecast import Estimate
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL
from machines.study.fitting.search import Best, Search
from machines.study.fitting.uncertainty import Uncertainty, assess, noise_error
from wiring import listing


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimate):
    """The values that fit best.

    Attributes:
        params: The fitted values, under the names in `free`; also `"reporting"` and `"noise.<observe>"`,
            where those were given as a range or a prior.
        intervals: A 95% interval `(low, high)` for each.
        covariance: Their covariance, as a DataFrame. A value that is not determined has an infinite variance.
        machine: The machine with those values, and with the `params` that were fixed.
        loss: Minus the log-likelihood, or for one least-squares series with no `noise` the sum of squares.
        data: The observations that were used. For several series, a dict of them by name.
        predicted: What the fitted machine gives for each.
        noise: The noise of each series that has one, by its name, whether given or estimated.
        dispersion: k of the first negative binomial, whose variance is μ + μ²/k; else None.
    """

    params: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    machine: Machine
    loss: float
    data: Any
    predicted: Any
    dispersion: float | None
    covariance: pandas.DataFrame
    noise: dict[str, float]
    calibration: Calibration
    _best: Best
    _uncertainty: Uncertainty
    _drawn: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def plot(self, ax: Any = None) -> Any:
        """The data as points, the fit as a line, and a 95% band for an observation.

        Returns the Axes; for several series, a list with one for each.
        """
        from machines.present.estimates import panels_for

        panels = panels_for(len(self.calibration.streams), ax)
        self._plot_series(panels)
        return panels[0] if len(panels) == 1 else panels

    def _draws(self, count: int) -> tuple[Array, Array]:
        if count not in self._drawn:
            self._drawn[count] = plausible(self.calibration, self._best, self._uncertainty, count)
        return self._drawn[count]

    def _centre(self) -> Array:
        return self._best.values

    def __repr__(self) -> str:
        shown = (
            f"{name} = {x:.4g} ({self.intervals[name][0]:.4g} to {self.intervals[name][1]:.4g})"
            for name, x in self.params.items()
        )
        return f"<Fit with loss {self.loss:.6g}: {listing(shown)}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import fit_html

        rows = [(name, value, *self.intervals[name]) for name, value in self.params.items()]
        observed = listing(stream.label for stream in self.calibration.streams)
        return fit_html(observed, len(self._best.expected), self.loss, rows)


def fit(
    machine: Machine,
    data: pandas.Series | Observed | Sequence[Observed],
    observe: str | None = None,
    free: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    loss: str = "least_squares",
    start: Any = None,
    burn_in: float = 0,
    reporting: Any = 1.0,
    starts: int = 8,
    seed: int = 0,
    rtol: float = RTOL,
) -> Fit:
    """Find the values of `free` for which the machine is most like the data.

    Args:
        machine: What is fitted.
        data: A list of `Observed`; or one pandas Series, which `observe`, `loss` and `reporting` then
            describe as they do in an `Observed`.
        observe: The name of a state, an output or a flow.
        free: For each parameter or initial value that is to be found, `(low, high)` or a prior from
            `scipy.stats`.
        params: Other parameter values, which stay fixed.
        loss: `"least_squares"`, `"lognormal"`, `"poisson"` or `"negative_binomial"`.
        start: For data with dates, the date of day 0: by default the machine's `day_zero`, or
            else the data's first. For data with numbers, the time at which runs start, by default 0.
        burn_in: How many days earlier than that the runs begin.
        reporting: The share that is observed, or a `(low, high)` within which to find it.
        starts: How many searches to make. The first is from the machine's own values.
        seed: Fixes the points from which the others start.
        rtol: The solver's relative tolerance.
    """
    if isinstance(observe, Mapping) and free is None:
        observe, free = None, observe
    observed = _observed(data, observe, loss, reporting)
    calibration = Calibration.of(machine, observed, free, params, start, burn_in)
    count, needed = len(calibration.data), sum(prior.distribution is None for prior in calibration.priors)
    if count < needed:
        raise ValueError(f"there are {count} observations, too few to find {needed} values.")
    search = Search(calibration, rtol)
    best = search.ends(starts, seed)[0]
    uncertainty = assess(search, best)
    if uncertainty.remarks:
        warnings.warn("\n".join(uncertainty.remarks), stacklevel=2)
    return _result(calibration, best, uncertainty)


def _observed(data: Any, observe: Any, loss: str, reporting: Any) -> Any:
    is_listed = isinstance(data, list | tuple) and any(isinstance(each, Observed) for each in data)
    if not (is_listed or isinstance(data, Observed)):
        if loss == "binomial":
            raise ValueError(
                'the binomial loss needs trials: fit [Observed(data, observe, "binomial", trials=)].'
            )
        return Observed(data, observe, loss, reporting=reporting)
    if observe is not None or loss != "least_squares" or not np.array_equal(reporting, 1):
        raise TypeError("each Observed has its own observe, loss and reporting, so fit takes none of them.")
    return data


def _result(calibration: Calibration, best: Best, uncertainty: Uncertainty) -> Fit:
    cube, half, streams, names = best.cube, uncertainty.half, calibration.streams, list(calibration.names)
    with np.errstate(all="ignore"):
        found, lows, highs = cube.values(np.array([best.z, best.z - half, best.z + half])).tolist()
    covariance = uncertainty.covariance * np.outer(cube.stretch(best.z), cube.stretch(best.z))
    covariance[np.isinf(half), np.isinf(half)] = np.inf
    noises = dict(zip(streams, best.likelihood.noises, strict=True))
    for stream, noise in noises.items():
        if prior := stream.observed.noise_prior:
            error = noise_error(stream, best, noise)
            factor = math.exp(min(stats.norm.ppf(0.975) * error, 700))
            names.append(stream.noise_name)
            found.append(noise)
            lows.append(max(noise / factor, prior.low))
            highs.append(min(noise * factor, prior.high))
            covariance = np.pad(covariance, (0, 1))
            covariance[-1, -1] = (noise * error) ** 2
    data = {stream.label: stream.data for stream in streams}
    predicted = {s.label: pandas.Series(best.expected[s.rows], s.data.index, name=s.label) for s in streams}
    (first, *rest) = streams
    is_plain = not rest and first.observed.loss == "least_squares" and first.observed.noise is None
    squares = float(np.sum((best.expected - calibration.data) ** 2))
    return Fit(
        dict(zip(names, found, strict=True)),
        dict(zip(names, zip(lows, highs, strict=True), strict=True)),
        calibration.machine_at(best.values),
        squares if is_plain else best.likelihood.minus_log(best.expected),
        data if rest else data[first.label],
        predicted if rest else predicted[first.label],
        next((noise for stream, noise in noises.items() if stream.loss.noise == "k"), None),
        pandas.DataFrame(covariance, names, names),
        {stream.label: noise for stream, noise in noises.items() if stream.loss.noise},
        calibration,
        best,
        uncertainty,
    )
