"""`fit`, and what it returns."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.study.fitting.losses import LOSSES, Loss
from machines.study.fitting.observations import Observations
from machines.study.fitting.prediction import Predictor, day_zero
from machines.study.fitting.search import Cube, search
from machines.study.fitting.uncertainty import assess
from machines.study.variables import checked_range, checked_ranges, spread
from wiring.errors import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The values that fit best.

    Attributes:
        params: The fitted values, under the names in `free`, and `"reporting"` if that was fitted.
        intervals: A 95% interval `(low, high)` for each.
        machine: The machine with those values, and with the `params` that were fixed.
        loss: The sum of squares, or minus the log-likelihood.
        data: The observations that were used.
        predicted: What the fitted machine gives for each.
        dispersion: k of a negative binomial, whose variance is μ + μ²/k; else None.
    """

    params: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    machine: Machine
    loss: float
    data: pandas.Series
    predicted: pandas.Series
    dispersion: float | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """The data as points, and the fit as a line."""
        from machines.present.plot import plot_fit

        return plot_fit(self.data, self.predicted, ax)

    def __repr__(self) -> str:
        shown = (
            f"{name} = {x:.4g} ({self.intervals[name][0]:.4g} to {self.intervals[name][1]:.4g})"
            for name, x in self.params.items()
        )
        return f"<Fit with loss {self.loss:.6g}: {listing(shown)}>"

    def _repr_html_(self) -> str:
        from machines.present.notebook import fit_html

        rows = [(name, value, *self.intervals[name]) for name, value in self.params.items()]
        return fit_html(self.predicted.name, len(self.data), self.loss, rows)


def fit(
    machine: Machine,
    data: pandas.Series,
    observe: str,
    free: Mapping[str, tuple[float, float]],
    *,
    params: Mapping[str, Any] | None = None,
    loss: str = "least_squares",
    start: Any = None,
    burn_in: float = 0,
    reporting: float | tuple[float, float] = 1.0,
    starts: int = 8,
    seed: int = 0,
) -> Fit:
    """Find the values of `free` for which the machine's `observe` is most like the data.

    Args:
        machine: What is fitted.
        data: Values at days or dates; or, by periods or intervals, totals of `observe` over each. NaN is
            skipped.
        observe: The name of a state or an output. With `*.` in front, the sum of all that it matches.
        free: `(low, high)` for each parameter or initial value that is to be found.
        params: Other parameter values, which stay fixed.
        loss: `"least_squares"`, `"poisson"` or `"negative_binomial"`.
        start: The date of day 0. By default that of the machine's weather table, or else the data's first
            date.
        burn_in: How many days before day 0 the run begins.
        reporting: The share that is observed, or a `(low, high)` within which to find it.
        starts: How many searches to make, from different points.
        seed: Fixes those points.
    """
    check_machine(machine, "what is fitted")
    machine = machine.with_params({} if params is None else params)
    varied, low, high = checked_ranges(machine, free, "free")
    seen, names = Observations.of(data, day_zero(machine, start)), list(free)
    guess = [
        (machine.initial_state() if each.is_initial else machine.model.values)[each.index[0]]
        for each in varied
    ]
    fits_share = not isinstance(reporting, Real)
    if fits_share:
        ends = checked_range("reporting", reporting)
        names, guess, low, high = (
            [*names, "reporting"],
            [*guess, math.nan],
            np.append(low, ends[0]),
            np.append(high, ends[1]),
        )
    _check(seen, names, loss, burn_in, reporting, starts)
    cube = Cube.around(np.array(guess), low, high)
    predictor = Predictor(machine, varied, observe, seen, -float(burn_in))

    def predict(z: Array) -> Array:
        table = cube.values(z)
        # Rows that differ only in the share reported need only one run.
        runs, again = np.unique(table[:, : len(varied)], axis=0, return_inverse=True)
        return np.asarray(predictor(runs)[again.ravel()] * (table[:, -1:] if fits_share else reporting))

    best = search(predict, Loss(loss, seen.series.to_numpy()), cube.place(np.array(guess)), starts, seed)
    if best is None:
        raise predictor.last_error or ValueError(
            f"{observe} is not finite at the data's times, in any run that was tried."
        )
    half, remarks = assess(predict, best, cube, names, lambda: predictor.last_error)
    if remarks:
        warnings.warn("\n".join(remarks), stacklevel=2)
    found, lows, highs = cube.values(np.array([best.z, best.z - half, best.z + half]).clip(0, 1)).tolist()
    values, begin = spread(machine, varied, np.array([found]))
    return Fit(
        dict(zip(names, found, strict=True)),
        dict(zip(names, zip(lows, highs, strict=True), strict=True)),
        machine.holding(replace(machine.model, values=values[0], start=begin[0])),
        best.loss.value(best.predicted),
        seen.series,
        pandas.Series(best.predicted, seen.series.index, name=observe),
        best.loss.dispersion if loss == "negative_binomial" else None,
    )


def _check(
    seen: Observations, names: list[str], loss: str, burn_in: Any, reporting: Any, starts: Any
) -> None:
    if loss not in LOSSES:
        raise ValueError(f"there is no loss {loss!r}. The losses are {listing(LOSSES)}.")
    if not (isinstance(burn_in, Real) and 0 <= float(burn_in) < math.inf):
        raise ValueError(f"burn_in must be a number of days, at least 0, not {burn_in!r}.")
    if not (np.min(reporting) >= 0 and 0 < np.max(reporting) <= 1):
        raise ValueError(
            f"reporting is the share that is observed, above 0 and at most 1, not {reporting!r}."
        )
    if not (isinstance(starts, int | np.integer) and starts >= 1):
        raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}.")
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "free must name at least one parameter or initial value, and not one called reporting as well."
        )
    if len(seen.series) < len(names):
        raise ValueError(f"there are {len(seen.series)} observations, too few to find {len(names)} values.")
    if seen.first < -float(burn_in):
        raise ValueError(
            f"the data begin on day {seen.first:g}, before the run does (day {-float(burn_in) + 0:g}). "
            "Give an earlier start or a longer burn_in, or leave out the early data."
        )
    for label, count in seen.series[(seen.series < 0) & (loss != "least_squares")].items():
        raise ValueError(f"the {loss} loss is for counts, but the data at {label} is {count:g}.")
