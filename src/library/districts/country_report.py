"""Many fitted districts in words, and as a grid of pictures."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from library.districts import report
from library.districts.baselines import BASELINES, monthly_means
from library.districts.fitting import DistrictFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The size of a panel with its labels, and the room for the legend above the grid, in inches.
_PANEL_WIDTH = 3.2
_PANEL_HEIGHT = 2.0
_LEGEND_HEIGHT = 0.5
# A longer name would run into the next panel's.
_LONGEST_TITLE = 36
_MOST_YEAR_LABELS = 6


def summary(fits: Mapping[str, DistrictFit], failures: Mapping[str, str]) -> str:
    """The places above their band, a row for every place, the failures, and the verdict."""
    ordered = _by_urgency(fits)
    above = [place for place in ordered if _excess(fits[place]) > 1]
    lines = [f"Fitted {len(fits)} of {len(fits) + len(failures)} places", ""]
    if above:
        lines += ["Latest counts above their 95% band", *(_alarm(place, fits[place]) for place in above), ""]
    else:
        lines += ["No place's latest counts lie above their 95% band.", ""]

    tested = {place: report.tested_errors(fit.errors, fit.backtest) for place, fit in fits.items()}
    rows = [["Place", "cases ahead", "peak", "tested error", "best baseline's"]]
    rows += [[f"  {_one_line(place)}", *_cells(fits[place], tested[place])] for place in ordered]
    lines += [*report.aligned(rows), ""]
    if failures:
        lines += ["Not fitted", *(f"  {_one_line(place)}: {cause}" for place, cause in failures.items()), ""]
    if (backtest := joined_backtests(fits)) is not None:
        lines += [*report.backtest_lines(backtest), ""]
    errors = pd.DataFrame([each for each in tested.values() if each is not None])
    if errors.empty:
        return "\n".join([*lines, report.NOT_TESTED])
    wins = (errors["model"] < errors[list(BASELINES)].min(axis=1)).sum()
    by_place = f"Place by place, it beat all three baselines in {wins} of {len(errors)}."
    return "\n".join([*lines, report.verdict(errors.mean()), by_place])


def joined_backtests(fits: Mapping[str, DistrictFit]) -> pd.DataFrame | None:
    tables = {place: fit.backtest for place, fit in fits.items() if fit.backtest is not None}
    return pd.concat(tables, names=["place"]) if tables else None


def _ratios_to_band(fit: DistrictFit) -> pd.Series:
    """Each of the latest counts over the top of its band. Adding 1 to both lets a band end at 0."""
    return (fit.latest["observed"] + 1) / (fit.latest["high"] + 1)


def _excess(fit: DistrictFit) -> float:
    return float(_ratios_to_band(fit).max())


def _by_urgency(fits: Mapping[str, DistrictFit]) -> list[str]:
    """The places that are furthest above their band come first, and the others keep their order."""
    return sorted(fits, key=lambda place: -max(_excess(fits[place]), 1))


def _alarm(place: str, fit: DistrictFit) -> str:
    period = _ratios_to_band(fit).idxmax()
    observed, high = fit.latest.loc[period]
    return f"  {_one_line(place)}: {observed:,.0f} cases in {period}, where the band ends at {high:,.0f}"


def _cells(fit: DistrictFit, errors: pd.Series | None) -> list[str]:
    predicted = fit.table["predicted"].loc[fit.ahead]
    forecast = [f"{predicted.sum():,.0f}", str(predicted.idxmax())] if len(predicted) else ["", ""]
    if errors is None:
        return [*forecast, "", ""]
    return [*forecast, f"{errors['model']:,.1f}", f"{errors[list(BASELINES)].min():,.1f}"]


def _one_line(place: str) -> str:
    return " ".join(place.split())


def plot_grid(fits: Mapping[str, DistrictFit], figure: Figure | None) -> Figure:
    """The title of a place whose latest counts lie above their band is red, and says so."""
    from matplotlib import ticker

    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    columns = math.ceil(math.sqrt(len(fits) * _PANEL_HEIGHT / _PANEL_WIDTH))
    rows = math.ceil(len(fits) / columns)
    # A single column is widened, so that the legend fits above it.
    width = _PANEL_WIDTH * max(columns, 2.5)
    height = _PANEL_HEIGHT * rows + _LEGEND_HEIGHT
    figure.set_size_inches(width, height)
    # The margins are set in inches by hand, since Matplotlib's own layout takes long for a hundred panels.
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.85 / width,
        right=1 - 0.2 / width,
        bottom=0.35 / height,
        top=1 - (_LEGEND_HEIGHT + 0.3) / height,
        wspace=0.25,
        hspace=0.5,
    )
    for position, place in enumerate(_by_urgency(fits)):
        fit = fits[place]
        ax = figure.add_subplot(grid[position])
        report.draw_forecast(fit.table, monthly_means(fit.fit.data, fit.ahead), ax, marker_size=1.5)
        is_above = _excess(fit) > 1
        title = textwrap.fill(place + " (above its band)" * is_above, _LONGEST_TITLE, max_lines=2)
        ax.set_title(
            title, fontsize="medium", color="tab:red" if is_above else "black", parse_math=False, y=1
        )
        years = range(fit.table.index[0].end_time.year, fit.table.index[-1].end_time.year + 1)
        labels = [str(year) for year in years[:: math.ceil(len(years) / _MOST_YEAR_LABELS)]]
        ax.set_xticks(pd.to_datetime(labels).to_numpy(), labels)
        ax.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
        ax.tick_params(labelsize="small")
    figure.legend(*ax.get_legend_handles_labels(), loc="upper center", ncols=5, frameon=False)
    figure.supylabel("cases in each period", x=0.1 / width, fontsize="medium")
    return figure
