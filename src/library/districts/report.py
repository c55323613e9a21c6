"""A fitted district in words, and as a picture."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from library.districts.backtest import mean_scores
from library.districts.baselines import BASELINES
from library.districts.calibration import EFFECT_SDS, seasonal_factors
from machines import Fit, Machine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An effect is reported only if the counts leave less than this share of its prior's variance.
_DETERMINED = 0.5
# For each effect of the weather: its cause, an example, and the departure from the usual in that example.
# In a month of mean rain, twice the usual is a departure of log(3/2).
_EFFECTS = {
    "breeding.rainfall_effect": (
        "rain",
        "Twice the usual rain, where that is the year's mean,",
        math.log(1.5),
    ),
    "breeding.temperature_effect": ("temperature", "One degree above the usual", 1.0),
}
# From year to year, the ratio of two errors varies by far more than a tenth.
_CLEAR_WIN = 0.9
NOT_TESTED = "No forecast was tested, and the error in the fitted periods flatters the model."


def summary(
    table: pd.DataFrame,
    ahead: pd.PeriodIndex,
    errors: pd.DataFrame,
    backtest: pd.DataFrame | None,
    values: list[str],
) -> str:
    """The text of a `DistrictFit`, from its attributes and some sentences on the fitted `values`."""
    fitted = table.iloc[: len(table) - len(ahead)]
    lines = [f"Fitted to {fitted['observed'].count()} counts, {dates(fitted.index[0], fitted.index[-1])}"]
    lines += [f"  {value}" for value in values]
    if len(ahead):
        predicted = table["predicted"].iloc[len(fitted) :]
        peak = table.loc[predicted.idxmax()]
        lines += [
            "",
            f"Forecast for {dates(ahead[0], ahead[-1])}",
            f"  {predicted.sum():,.0f} cases in all. The peak is in {peak.name}, "
            f"with {peak['predicted']:,.0f} (95%: {peak['low']:,.0f} to {peak['high']:,.0f}).",
        ]
    lines += ["", *_error_lines(errors)]
    if backtest is not None:
        lines += ["", *backtest_lines(backtest)]
    tested = tested_errors(errors, backtest)
    return "\n".join([*lines, NOT_TESTED if tested is None else verdict(tested)])


def _error_lines(errors: pd.DataFrame) -> list[str]:
    methods = [name for name in ("model", *BASELINES) if name in errors]
    rows = [["Mean absolute error", *(name.replace("_", " ") for name in methods), "within the band"]]
    for name, row in errors.iterrows():
        cells = ["" if pd.isna(row[method]) else f"{row[method]:,.1f}" for method in methods]
        rows.append([f"  {name}, {dates(row['first'], row['last'])}", *cells, f"{row['within']:.0%}"])
    return aligned(rows)


def backtest_lines(backtest: pd.DataFrame) -> list[str]:
    """Each method's scores, over all the origins and any places."""
    origins = sorted(backtest.index.unique("origin"), key=lambda origin: origin.end_time)
    title = f"Backtest from {len(origins)} origin{'s' * (len(origins) > 1)}, {dates(origins[0], origins[-1])}"
    rows = [[title, "mean absolute error", "weighted interval score", "95% coverage"]]
    for method, row in mean_scores(backtest).iterrows():
        name = str(method).replace("_", " ")
        rows.append([f"  {name}", f"{row['mae']:,.1f}", f"{row['wis']:,.1f}", f"{row['coverage']:.0%}"])
    return aligned(rows)


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table, whose first column is set to the left and whose others are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip()
        for first, *others in rows
    ]


def tested_errors(errors: pd.DataFrame, backtest: pd.DataFrame | None) -> pd.Series | None:
    """The mean absolute error of each method on counts that it had not seen, if there were any."""
    if backtest is not None:
        return mean_scores(backtest)["mae"]
    if "forecast" not in errors.index:
        return None
    return errors.loc["forecast", ["model", *BASELINES]].astype(float)


def verdict(errors: pd.Series) -> str:
    """How the model did against the best of the baselines, given the mean absolute error of each method."""
    best = errors[list(BASELINES)].idxmin()
    comparison = f"Its error was {errors['model']:,.1f}, against {errors[best]:,.1f}"
    if errors["model"] < errors[best]:
        caution = " That margin may be luck." if errors["model"] > _CLEAR_WIN * errors[best] else ""
        return (
            "On counts that it had not seen, the model beat the monthly means and both other baselines.\n"
            f"{comparison} for the best of them, {BASELINES[best]}.{caution}"
        )
    return (
        f"On counts that it had not seen, the model added nothing to {BASELINES[best]}.\n"
        f"{comparison} for that, the best of three baselines."
    )


def dates(first: pd.Period, last: pd.Period) -> str:
    """A week is written as both its ends, which would make four dates."""
    return f"{str(first).partition('/')[0]} to {str(last).rpartition('/')[2]}"


def district_values(fit: Fit, today: Machine) -> list[str]:
    """What the counts determine. The number of visitors is left out, since it follows from the priors."""
    p = fit.machine.params
    factors = seasonal_factors(fit.machine)
    year = pd.date_range("2001-01-01", periods=len(factors))
    most, least = (f"{day.day} {day:%B}" for day in year[[factors.argmax(), factors.argmin()]])
    times = factors.max() / factors.min()
    lines = [f"Mosquitoes breed most near {most}, {times:,.1f} times as much as near {least}."]
    lines += [_weather_effect(fit, name) for name in _EFFECTS if name in p]
    drift = today.initial_state()[today.state_names.index("breeding.drift")]
    lines.append(
        f"For other reasons it drifts, typically by a factor of {math.exp(p['breeding.drift_size']):.2f}. "
        f"At the end it is {math.exp(drift):.2f} times the usual."
    )
    if "visitors.slow_shocks" in p:
        factor = math.exp(p["visitors.slow_drift_size"])
        lines.append(
            f"The level of cases also changes for good, typically by a factor of {factor:.2f} a year."
        )
    lines += _scatter(fit)
    if "host.recovery" in p and p["host.recovery"] > 0:
        lines.append(f"Assumed, and not found: an infection lasts {_rounded(1 / p['host.recovery'])} days.")
    return lines


def _weather_effect(fit: Fit, name: str) -> str:
    cause, example, departure = _EFFECTS[name]
    if not fit.covariance.loc[name, name] < _DETERMINED * EFFECT_SDS[name] ** 2:
        return f"The counts do not tell what unusual {cause} does."
    found, low, high = (f"{math.expm1(x * departure):+.0%}" for x in (fit.params[name], *fit.intervals[name]))
    return f"{example} changes breeding by {found} (95%: {low} to {high})."


def named_values(fit: Fit) -> list[str]:
    lines = []
    for name, value in fit.params.items():
        low, high = fit.intervals[name]
        lines.append(f"{name} is {value:.4g} (95%: {low:.4g} to {high:.4g}).")
    return [*lines, *_scatter(fit)]


def _scatter(fit: Fit) -> list[str]:
    return [f"Counts scatter by {fit.dispersion**-0.5:.0%}, on top of chance."] if fit.dispersion else []


def _rounded(x: float) -> str:
    return f"{float(f'{x:.2g}'):,.10g}"


def plot(table: pd.DataFrame, means: pd.Series, ax: Axes | None) -> Axes:
    """The table of a `DistrictFit`, and the monthly `means` in the periods ahead, with which it ends."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(9, 4), layout="constrained")[1]
    draw_forecast(table, means, ax, marker_size=3)
    ax.set(xlabel="date", ylabel="cases in each period")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, fontsize="small")
    return ax


def draw_forecast(table: pd.DataFrame, means: pd.Series, ax: Axes, marker_size: float) -> None:
    """The lines, band and points of `plot`, without its labels."""
    periods = pd.PeriodIndex(table.index)
    middles = np.asarray(periods.start_time + (periods.end_time - periods.start_time) / 2)
    (line,) = ax.plot(middles, table["predicted"], label="predicted")
    ax.fill_between(
        middles, table["low"], table["high"], color=line.get_color(), alpha=0.2, linewidth=0, label="95% band"
    )
    ax.plot(middles, table["observed"], "o", color="black", markersize=marker_size, label="observed")
    if len(means):
        ax.plot(middles[-len(means) :], means, "--", color="tab:orange", label="monthly means")
        ax.axvline(periods[-len(means)].start_time, color="grey", linestyle=":", label="forecast begins")
    ax.set_ylim(bottom=0)
    ax.margins(x=0.01)
