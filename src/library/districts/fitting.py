"""`fit_district`: from a district's cases and weather to a forecast."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from library.assembly import Interventions
from library.districts import counts, report
from library.districts.calibration import BURN_IN
from library.districts.model import district
from library.districts.place import DistrictSetting, is_district
from library.records import by_day
from machines import Fit, Machine, solve

if TYPE_CHECKING:
    from datetime import date

    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DistrictFit:
    """A fitted district. Print it for the fitted values in words, and the errors.

    Attributes:
        table: `observed`, `predicted`, and a 95% prediction interval from `low` to `high`, by `period`:
            first those that were fitted, then those `ahead`.
        ahead: The periods that are forecast.
        errors: The mean absolute error of the `model` and of the `monthly_means`, with the `first` and `last`
            period and the share `within` that interval. Its rows are `"fitted"` and, if one could be tested
            against counts that the fit had not seen, `"forecast"`.
        fit: The `Fit` behind it, with every value and its interval.
    """

    table: pd.DataFrame
    ahead: pd.PeriodIndex
    errors: pd.DataFrame
    fit: Fit
    _place: DistrictSetting

    @property
    def machine(self) -> Machine:
        """The fitted model. A district's day 0 is the first day ahead, and it starts as the data leave it."""
        return self.with_interventions(())

    def with_interventions(self, interventions: Interventions) -> Machine:
        """`machine`, with these measures as well."""
        fitted = self.fit.machine
        machine = self._wired(interventions)
        if not is_district(fitted):
            return machine
        today = solve(fitted, (self._place.edges[0] - BURN_IN, 0), t_eval=[0]).y[:, -1]
        return machine.with_states(dict(zip(fitted.state_names, today, strict=True)))

    def forecast(self, interventions: Interventions = ()) -> pd.DataFrame:
        """`predicted`, `low` and `high` in the periods ahead, under these measures. Day 0 begins them."""
        last = self.table.index[-len(self.ahead) - 1]
        found = self.fit.forecast(self.ahead.insert(0, last), machine=self._wired(interventions))
        if not np.isclose(found["predicted"].iloc[0], self.table["predicted"][last], rtol=1e-3, atol=1e-6):
            warnings.warn(
                "an intervention acts before day 0, so it changes the fitted past too. Give it start=0.",
                stacklevel=2,
            )
        return found.iloc[1:].rename_axis("period")

    def plot(self, ax: Axes | None = None) -> Axes:
        """The counts, the prediction with its 95% interval, and the monthly means ahead."""
        return report.plot(self.table, counts.monthly_means(self.fit.data, self.ahead), ax)

    def _wired(self, interventions: Interventions) -> Machine:
        fitted = self.fit.machine
        return self._place.wired(interventions).with_params(fitted.params) if interventions else fitted

    def __repr__(self) -> str:
        values = report.district_values(self.fit, self.machine) if is_district(self.fit.machine) else None
        return report.summary(self.table, self.ahead, self.errors, values or report.named_values(self.fit))


def fit_district(
    cases: pd.Series,
    weather: pd.DataFrame | None = None,
    *,
    population: float,
    since: str | int | date | pd.Period | None = None,
    until: str | int | date | pd.Period | None = None,
    ahead: int | None = None,
    reporting: float = 1.0,
    model: Callable[..., Machine] | Machine | None = None,
    free: Mapping[str, Any] | None = None,
    test: bool = True,
) -> DistrictFit:
    """Fit `models.district` to counts of cases, and forecast them.

    Args:
        cases: Counts by period, as `read_cases` returns them.
        weather: As `read_weather` returns it. Beyond it, each calendar month's mean is used, with a warning.
            Without it, the season and the drift do all the work.
        population: The number of people at risk.
        since: The first year, month or day that is fitted.
        until: The last. Later counts serve only to test the forecast.
        ahead: How many periods to forecast; by default a year of them.
        reporting: The share of infections that become counted cases. The counts cannot tell it.
        model: In place of `models.district`, a function of `weather` and `population` (and, if it takes them,
            `interventions`) that returns a machine with `host.incidence`; or that machine. If it has a
            district's box `breeding`, it is fitted as a district is.
        free: For any other model, what is fitted, as for `fit`; by default `vector.population`. The share
            reported is fitted too, unless `reporting` is below 1.
        test: If there are no later counts, fit again without the last year, and test that forecast.
    """
    fitted = counts.chosen(cases, since, until)
    counts.check(fitted, population, reporting)
    periods = counts.periods_ahead(fitted, ahead)
    if weather is not None:
        counts.check_weather(by_day(weather).index, fitted, periods)

    def place_for(seen: pd.Series, count: int) -> DistrictSetting:
        index = pd.period_range(seen.index[0], periods=len(seen) + count, name="period")
        return DistrictSetting(model or district, weather, population, index, (seen.index[-1] + 1).start_time)

    place = place_for(fitted, len(periods))
    found = place.fitted(fitted, reporting, free)
    table = found.forecast(place.periods)
    table.insert(0, "observed", cases.reindex(place.periods).astype(float))
    errors = {"fitted": _errors(table.iloc[: len(fitted)], fitted)}
    earlier = fitted.iloc[: -counts.periods_a_year(fitted)]
    if table["observed"].iloc[len(fitted) :].notna().any():
        errors["forecast"] = _errors(table.iloc[len(fitted) :], fitted)
    elif test and counts.is_enough(earlier):
        trial = place_for(earlier, len(fitted) - len(earlier))
        predicted = trial.predicted(trial.fitted(earlier, reporting, free), reporting)
        held_back = pd.DataFrame({"observed": fitted, "predicted": predicted}).iloc[len(earlier) :]
        errors["forecast"] = _errors(held_back, earlier)
    return DistrictFit(table, periods, pd.DataFrame.from_dict(errors, orient="index"), found, place)


def _errors(table: pd.DataFrame, fitted: pd.Series) -> dict[str, float | pd.Period]:
    table = table.dropna()
    observed, periods = table["observed"], pd.PeriodIndex(table.index)
    return {
        "first": periods[0],
        "last": periods[-1],
        "model": abs(table["predicted"] - observed).mean(),
        "monthly_means": abs(counts.monthly_means(fitted, periods) - observed).mean(),
        "within": observed.between(table["low"], table["high"]).mean() if "low" in table else np.nan,
    }
