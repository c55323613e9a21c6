"""A fitted district in words, and as a picture."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from library.districts.calibration import seasonal_factors
from machines import Fit, Machine

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def summary(table: pd.DataFrame, ahead: pd.PeriodIndex, errors: pd.DataFrame, values: list[str]) -> str:
    fitted = table.iloc[: len(table) - len(ahead)]
    lines = [f"Fitted to {fitted['observed'].count()} counts, {_dates(fitted.index[0], fitted.index[-1])}"]
    lines += [f"  {value}" for value in values]
    if len(ahead):
        predicted = table["predicted"].iloc[len(fitted) :]
        lines += ["", f"Forecast for {_dates(ahead[0], ahead[-1])}"]
        peak = table.loc[predicted.idxmax()]
        lines += [
            f"  {predicted.sum():,.0f} cases in all. The peak is in {peak.name}, "
            f"with {peak['predicted']:,.0f} (95%: {peak['low']:,.0f} to {peak['high']:,.0f})."
        ]
    titles = [f"  {name}, {_dates(row['first'], row['last'])}" for name, row in errors.iterrows()]
    width = max(len("Mean absolute error"), *map(len, titles))
    lines += ["", f"{'Mean absolute error':{width}}      model  monthly means  within the band"]
    for title, row in zip(titles, errors.itertuples(), strict=True):
        within = "" if pd.isna(row.within) else f"{row.within:17.0%}"
        lines.append(f"{title:{width}}{row.model:11,.1f}{row.monthly_means:15,.1f}{within}")
    return "\n".join([*lines, _verdict(errors)])


def _verdict(errors: pd.DataFrame) -> str:
    if "forecast" not in errors.index:
        return "No forecast was tested, and the error in the fitted periods flatters the model."
    model, means = errors["model"]["forecast"], errors["monthly_means"]["forecast"]
    did = "beat the monthly means" if model < means else "added nothing to the monthly means"
    return f"On counts that it had not seen, the model {did}."


def _dates(first: pd.Period, last: pd.Period) -> str:
    """A week is written as both its ends, which would make four dates."""
    return f"{str(first).partition('/')[0]} to {str(last).rpartition('/')[2]}"


def district_values(fit: Fit, today: Machine) -> list[str]:
    p, factors = fit.machine.params, seasonal_factors(fit.machine)
    year = pd.date_range("2001-01-01", periods=len(factors))
    most, least = (f"{day.day} {day:%B}" for day in year[[factors.argmax(), factors.argmin()]])
    times = factors.max() / factors.min()
    lines = [f"Mosquitoes breed most near {most}, {times:,.1f} times as much as near {least}."]
    # In a month of mean rain, twice the usual is a departure of log(3/2).
    for name, cause, departure in (
        ("breeding.rainfall_effect", "Twice the usual rain, where that is the year's mean,", math.log(1.5)),
        ("breeding.temperature_effect", "One degree above the usual", 1),
    ):
        if name in p:
            found, low, high = (f"{math.expm1(x * departure):+.0%}" for x in (p[name], *fit.intervals[name]))
            lines.append(f"{cause} changes breeding by {found} (95%: {low} to {high}).")
    drift = today.initial_state()[today.state_names.index("breeding.drift")]
    lines.append(
        f"For other reasons it drifts, typically by a factor of {math.exp(p['breeding.drift_size']):.2f}. "
        f"At the end it is {math.exp(drift):.2f} times the usual."
    )
    if "visitors.carriers" in p:
        found, low, high = map(_rounded, (p["visitors.carriers"], *fit.intervals["visitors.carriers"]))
        lines.append(f"Infection is kept up by {found} carriers from elsewhere (95%: {low} to {high}).")
    if "host.recovery" in p and p["host.recovery"] > 0:
        lines.append(f"An infection is taken to last {_rounded(1 / p['host.recovery'])} days.")
    return [*lines, *_scatter(fit)]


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
    """`means` are by the periods ahead, with which the table ends."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(9, 4), layout="constrained")[1]
    periods = pd.PeriodIndex(table.index)
    middles = np.asarray(periods.start_time + (periods.end_time - periods.start_time) / 2)
    (line,) = ax.plot(middles, table["predicted"], label="predicted")
    ax.fill_between(
        middles, table["low"], table["high"], color=line.get_color(), alpha=0.2, linewidth=0, label="95% band"
    )
    ax.plot(middles, table["observed"], "o", color="black", markersize=3, label="observed")
    if len(means):
        ax.plot(middles[-len(means) :], means, "--", color="tab:orange", label="monthly means")
        ax.axvline(periods[-len(means)].start_time, color="grey", linestyle=":", label="forecast begins")
    ax.set(xlabel="date", ylabel="cases in each period", ylim=(0, None))
    ax.margins(x=0.01)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, fontsize="small")
    return ax
