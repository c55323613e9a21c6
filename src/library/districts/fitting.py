"""`fit_district`: from a district's cases and weather to a forecast."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from library.assembly import Interventions
from library.districts import counts, report
from library.districts.backtest import Origins, origins_of, scores, why_untestable
from library.districts.baselines import baseline_forecasts, monthly_means
from library.districts.calibration import BURN_IN
from library.districts.counts import When
from library.districts.fitted_model import FittedModel
from library.districts.model import district
from library.districts.predictive import QUANTILE_LEVELS
from library.districts.setting import DistrictSetting, Priors, is_district
from library.records import by_day
from machines import Fit, Machine, solve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many of the last counts are compared with their prediction intervals, to notice an outbreak.
_LATEST = 3
# More trajectories than this would not fit in memory while they are drawn.
_MOST_SAMPLES = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class DistrictFit:
    """A fitted district. Print it for the fitted values in words, and the errors.

    Attributes:
        table: `observed`, `predicted`, and a 95% prediction interval from `low` to `high`, by `period`:
            first those that were fitted, then those `ahead`.
        ahead: The periods that are forecast.
        errors: The mean absolute error of the `model` and of the baselines `monthly_means`, `scaled_means`
            and `last_count`, with the `first` and `last` period and the share `within` the model's interval.
            Its rows are `"fitted"` and, if one could be tested against counts that the fit had not seen,
            `"forecast"`.
        fit: The `Fit` behind it, with every value and its interval.
        backtest: If one was asked for, its scores by `origin` and `method`: the mean absolute error `mae`,
            the weighted interval score `wis`, the `coverage` of the 95% interval, and how many `counts`
            were scored. Otherwise None.
        latest: The last three counts as `observed`, with `high`, the top of their prediction interval. A fit
            bends towards its counts, so that of a forecast made without them is taken where it is lower.
    """

    table: pd.DataFrame
    ahead: pd.PeriodIndex
    errors: pd.DataFrame
    fit: Fit
    backtest: pd.DataFrame | None
    latest: pd.DataFrame
    _model: FittedModel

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
        today = solve(fitted, (self._model.setting.edges[0] - BURN_IN, 0), t_eval=[0]).y[:, -1]
        started = machine.with_states(dict(zip(fitted.state_names, today, strict=True)))
        return started.with_day_zero(self._model.setting.day_zero.date())

    def forecast(self, interventions: Interventions = ()) -> pd.DataFrame:
        """`predicted`, `low` and `high` in the periods ahead, under these measures. Day 0 begins them."""
        last = self.table.index[-len(self.ahead) - 1]
        found = replace(self._model, machine=self._wired(interventions)).table().loc[last:]
        if not np.isclose(found["predicted"].iloc[0], self.table["predicted"][last], rtol=1e-3, atol=1e-6):
            warnings.warn(
                "an intervention acts before day 0, so it changes the fitted past too. Give it start=0.",
                stacklevel=2,
            )
        return found.iloc[1:].rename_axis("period")

    def quantiles(self, levels: Sequence[float] = QUANTILE_LEVELS) -> pd.DataFrame:
        """Quantiles of the counts ahead, with a column for each level. The default is the hubs' usual 23."""
        return self._model.distribution().quantiles(levels).loc[self.ahead].rename_axis("period")

    def samples(self, count: int = 100, seed: int = 0) -> pd.DataFrame:
        """Counts that may come in the periods ahead. Each column is a whole trajectory."""
        if not (isinstance(count, int | np.integer) and 1 <= count <= _MOST_SAMPLES):
            raise ValueError(f"count must be a whole number from 1 to {_MOST_SAMPLES:,}, not {count!r}.")
        drawn = self._model.distribution().samples(count, seed)
        return pd.DataFrame(drawn.T, self.table.index).loc[self.ahead].rename_axis("period")

    def plot(self, ax: Axes | None = None) -> Axes:
        """The counts, the prediction with its 95% interval, and the monthly means ahead."""
        return report.plot(self.table, monthly_means(self.fit.data, self.ahead), ax)

    def _wired(self, interventions: Interventions) -> Machine:
        fitted = self.fit.machine
        return (
            self._model.setting.wired(interventions).with_params(fitted.params) if interventions else fitted
        )

    def __repr__(self) -> str:
        if is_district(self.fit.machine):
            values = report.district_values(self.fit, self.machine)
        else:
            values = report.named_values(self.fit)
        return report.summary(self.table, self.ahead, self.errors, self.backtest, values)


def fit_district(
    cases: pd.Series,
    weather: pd.DataFrame | None = None,
    *,
    population: float,
    since: When | None = None,
    until: When | None = None,
    ahead: int | None = None,
    reporting: float = 1.0,
    model: Callable[..., Machine] | Machine | None = None,
    free: Priors | None = None,
    test: bool = True,
    backtest: Origins | None = None,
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
        backtest: Past origins from which to forecast as far `ahead`, and score the forecasts: a list of
            dates, each the last that is fitted; or a number of origins, which are `ahead` periods apart.
    """
    options = FitOptions(since, until, ahead, reporting, model or district, free, test, backtest)
    task = DistrictTask.checked(cases, weather, population, options)
    if task.untestable:
        raise ValueError(task.untestable[0])
    if task.weather_warning:
        warnings.warn(task.weather_warning, stacklevel=2)
    return task.run()


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of `fit_district` that are the same for every place."""

    since: When | None
    until: When | None
    ahead: int | None
    reporting: float
    model: Callable[..., Machine] | Machine
    free: Priors | None
    test: bool
    backtest: Origins | None


@dataclass(frozen=True, eq=False)
class DistrictTask:
    """All that it takes to fit one place. It is checked when it is made, and can then be run anywhere.

    Attributes:
        cases: The counts in every period from the first that is fitted, with any that follow those fitted.
        fitted: The counts that are fitted.
        ahead: The periods that are forecast.
        weather: The weather by date, if it is known.
        population: The number of people at risk.
        options: The user's other arguments.
        origins: The origins of the backtest that have enough counts before and after them.
        untestable: For each of its other origins, why not.
        weather_warning: Which periods lack weather, or "".
    """

    cases: pd.Series
    fitted: pd.Series
    ahead: pd.PeriodIndex
    weather: pd.DataFrame | None
    population: float
    options: FitOptions
    origins: list[pd.Period]
    untestable: list[str]
    weather_warning: str

    @classmethod
    def checked(
        cls, cases: pd.Series, weather: pd.DataFrame | None, population: float, options: FitOptions
    ) -> DistrictTask:
        fitted = counts.chosen(cases, options.since, options.until)
        counts.check(fitted, population, options.reporting)
        ahead = counts.periods_ahead(fitted, options.ahead)
        cases = counts.chosen(cases, options.since, None)
        warning = "" if weather is None else counts.check_weather(by_day(weather).index, fitted, ahead)
        horizon = len(ahead) or counts.periods_a_year(fitted)
        asked = [] if options.backtest is None else origins_of(options.backtest, fitted, horizon)
        reasons = {origin: why_untestable(cases, origin, horizon) for origin in asked}
        origins = [origin for origin, reason in reasons.items() if not reason]
        untestable = [reason for reason in reasons.values() if reason]
        return cls(cases, fitted, ahead, weather, population, options, origins, untestable, warning)

    def run(self) -> DistrictFit:
        model = self._fitted_model(self.fitted, len(self.ahead), self.weather)
        table = model.table()
        table.insert(0, "observed", self.cases.reindex(table.index))
        horizon = len(self.ahead) or counts.periods_a_year(self.fitted)
        trials = {origin: self._trial(origin, horizon, with_quantiles=True) for origin in self.origins}
        tested = self._tested_forecasts(table, list(trials.values()))

        in_sample = {"monthly_means": monthly_means(self.fitted, self.fitted.index)}
        errors = {"fitted": _errors(table.loc[self.fitted.index].assign(**in_sample))}
        if tested:
            errors["forecast"] = _errors(pd.concat([trial.table for trial in tested]))
        rows = {
            (origin, method): scores(forecast, self.cases)
            for origin, trial in trials.items()
            for method, forecast in trial.quantiles.items()
        }
        backtest = (
            pd.DataFrame.from_dict(rows, orient="index").rename_axis(["origin", "method"]) if rows else None
        )
        latest = _latest(table, tested)
        return DistrictFit(
            table,
            self.ahead,
            pd.DataFrame.from_dict(errors, orient="index"),
            model.fit,
            backtest,
            latest,
            model,
        )

    def _tested_forecasts(self, table: pd.DataFrame, backtest: list[Trial]) -> list[Trial]:
        """The forecast itself, if later counts can test it; or else the backtest, or one of the last year."""
        ahead = table.loc[self.ahead]
        if ahead["observed"].count():
            return [Trial.of(ahead, self.fitted)]
        a_year = counts.periods_a_year(self.fitted)
        origin = self.fitted.index[-1] - a_year
        if backtest or not self.options.test or why_untestable(self.fitted, origin, a_year):
            return backtest
        return [self._trial(origin, a_year, with_quantiles=False)]

    def _trial(self, origin: pd.Period, horizon: int, with_quantiles: bool) -> Trial:
        """Fit the counts up to an origin, and forecast from there."""
        seen = self.cases.loc[:origin]
        model = self._fitted_model(seen, horizon, self._weather_known_at(origin))
        table = model.table().iloc[len(seen) :]
        quantiles = model.distribution().quantiles().iloc[len(seen) :] if with_quantiles else None
        return Trial.of(table.assign(observed=self.cases), seen, quantiles)

    def _weather_known_at(self, origin: pd.Period) -> pd.DataFrame | None:
        """A trial knows the weather only as far ahead as the real forecast does."""
        if self.weather is None:
            return None
        daily = by_day(self.weather)
        lead = max(daily.index[-1] - self.fitted.index[-1].end_time.normalize(), pd.Timedelta(0))
        known = daily.loc[: origin.end_time + lead]
        return known if len(known) else None

    def _fitted_model(self, seen: pd.Series, horizon: int, weather: pd.DataFrame | None) -> FittedModel:
        options = self.options
        periods = pd.period_range(seen.index[0], periods=len(seen) + horizon, name="period")
        day_zero = (seen.index[-1] + 1).start_time
        setting = DistrictSetting(options.model, weather, self.population, periods, day_zero)
        found = setting.fitted(seen, options.reporting, options.free)
        return FittedModel(setting, found, found.machine, options.reporting)


@dataclass(frozen=True, eq=False)
class Trial:
    """A forecast of counts that its fit had not seen, beside those of the baselines.

    Attributes:
        table: `observed`, the model's `predicted`, `low` and `high`, and a column for each baseline.
        quantiles: For each method that has them, `predicted` and a column for each quantile.
    """

    table: pd.DataFrame
    quantiles: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, table: pd.DataFrame, seen: pd.Series, quantiles: pd.DataFrame | None = None) -> Trial:
        baselines = baseline_forecasts(seen, pd.PeriodIndex(table.index))
        own = {} if quantiles is None else {"model": quantiles.assign(predicted=table["predicted"])}
        return cls(
            table.assign(**{name: each["predicted"] for name, each in baselines.items()}), own | baselines
        )


def _errors(table: pd.DataFrame) -> dict[str, float | pd.Period]:
    """A row of `DistrictFit.errors`, from a table such as a `Trial` has."""
    table = table.dropna(subset="observed")
    observed = table["observed"]
    predictions = table.drop(columns=["observed", "low", "high"]).rename(columns={"predicted": "model"})
    errors = predictions.sub(observed.to_numpy(), axis=0).abs().mean().to_dict()
    return {
        "first": table.index.min(),
        "last": table.index.max(),
        "model": errors.pop("model"),
        "monthly_means": errors.pop("monthly_means"),
        "within": observed.between(table["low"], table["high"]).mean(),
        **errors,
    }


def _latest(table: pd.DataFrame, tested: list[Trial]) -> pd.DataFrame:
    latest = table.dropna(subset="observed").iloc[-_LATEST:][["observed", "high"]]
    if not tested:
        return latest
    return latest.assign(high=np.fmin(latest["high"], tested[-1].table["high"].reindex(latest.index)))
