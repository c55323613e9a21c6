"""Plots of what was estimated from data: each series with its prediction interval, and the MCMC samples."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas

from machines.expression.tables import Array
from machines.present.plot import as_typed, axes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# Up to this many series lie above each other. More go in a grid.
_MOST_STACKED = 3
# The width and the height of a panel in a grid, in inches, and the letters that fit on a line of its title.
_GRID_PANEL = (3.3, 2.1)
_TITLE_WIDTH = 38
# Histograms and traces lie below the series, with so many in a row.
_SMALL_COLUMNS = 3
# On an axis that spans fewer days, Matplotlib's ticks are whole dates, which overlap.
_DAYS_WITH_DAILY_TICKS = 160
# A trace whose values differ by more than this factor gets a logarithmic axis.
_WIDE_RATIO = 30


class FittedSeries(NamedTuple):
    """One series to draw.

    Attributes:
        name: What was observed.
        data: The observations, by time or by period.
        predicted: The model's value for each.
        band: The lower and the upper ends of a 95% interval for each, if there is one.
        band_has_noise: Whether that interval is for an observation, rather than for its mean.
        is_share: Whether the values are the shares of those tested that were positive.
    """

    name: str
    data: pandas.Series
    predicted: Array
    band: tuple[Array, Array] | None = None
    band_has_noise: bool = True
    is_share: bool = False

    @property
    def kind(self) -> str:
        """What the values are, if they are not simply those of `name`."""
        if self.is_share:
            return "share positive"
        is_total = isinstance(self.data.index, pandas.PeriodIndex | pandas.IntervalIndex)
        return "total in each period" if is_total else ""


def is_grid(count: int) -> bool:
    return count > _MOST_STACKED


def panels_for(count: int, ax: Axes | Sequence[Axes] | None) -> list[Axes]:
    """One panel for each series: those given, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None and is_grid(count):
        return _grid_panels(plt.figure(layout="constrained", figsize=_grid_size(count)), count)
    if ax is None and count > 1:
        return list(plt.subplots(count, layout="constrained", figsize=(6.4, 1.2 + 2.2 * count))[1])
    panels = [axes(each) for each in np.array(ax, dtype=object).flat]
    if len(panels) != count:
        raise ValueError(f"there are {count} series to draw, so ax must be a list of {count} Axes.")
    return panels


def plot_series(shown: Sequence[FittedSeries], panels: Sequence[Axes], in_grid: bool) -> None:
    """In a grid the panels are small, so each has its name as a title, and all share one legend."""
    for series, ax in zip(shown, panels, strict=True):
        has_dates = _draw(series, ax, 2 if in_grid else 3.5)
        ax.set_xlabel("date" if has_dates else "time")
        if in_grid:
            _label_small_panel(series, ax, has_dates)
        else:
            ax.set_ylabel(as_typed(f"{series.name} ({series.kind})" if series.kind else series.name))
            ax.legend()
            if has_dates and np.ptp(ax.get_xlim()) < _DAYS_WITH_DAILY_TICKS:
                _shorten_dates(ax, most_ticks=10)
    if in_grid:
        entries: dict[str, Artist] = {}
        for ax in panels:
            handles, labels = ax.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        figure = panels[0].figure
        figure.legend(list(entries.values()), list(entries), loc="outside upper left", ncols=4, frameon=False)


def _draw(series: FittedSeries, ax: Axes, marker_size: float) -> bool:
    """A period is drawn at its middle. It returns whether the times are dates."""
    index = series.data.index
    if isinstance(index, pandas.PeriodIndex):
        index = index.start_time + (index.end_time - index.start_time) / 2
    times = np.asarray(index.mid if isinstance(index, pandas.IntervalIndex) else index)
    order = np.argsort(times)
    ax.plot(times, series.data.to_numpy(), "o", color="black", markersize=marker_size, label="data")
    (line,) = ax.plot(times[order], series.predicted[order], label="fit")
    if series.band:
        low, high = (end[order] for end in series.band)
        label = "95% band" if series.band_has_noise else "95% band of the mean"
        ax.fill_between(times[order], low, high, color=line.get_color(), alpha=0.2, linewidth=0, label=label)
    return times.dtype.kind not in "iuf"


def _label_small_panel(series: FittedSeries, ax: Axes, has_dates: bool) -> None:
    ax.set_title(as_typed(textwrap.fill(series.name, _TITLE_WIDTH)), fontsize="medium")
    ax.set_xlabel("" if has_dates else "time", fontsize="small")
    ax.set_ylabel(series.kind, fontsize="small")
    ax.tick_params(labelsize="small")
    ax.locator_params(axis="y", nbins=4)
    if has_dates:
        _shorten_dates(ax, most_ticks=6)
    else:
        ax.locator_params(axis="x", nbins=4)


def _shorten_dates(ax: Axes, most_ticks: int) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _grid_shape(count: int) -> tuple[int, int]:
    columns = max(2, math.isqrt(count))
    return math.ceil(count / columns), columns


def _grid_size(count: int) -> tuple[float, float]:
    rows, columns = _grid_shape(count)
    return _GRID_PANEL[0] * columns, _GRID_PANEL[1] * rows + 0.4


def _grid_panels(figure: Figure | SubFigure, count: int) -> list[Axes]:
    grid = figure.add_gridspec(*_grid_shape(count))
    return [figure.add_subplot(grid[k]) for k in range(count)]


def _series_above_small_panels(series: int, count: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """A figure, its panel for each series, and `count` small panels below those."""
    import matplotlib.pyplot as plt

    columns = max(1, min(count, _SMALL_COLUMNS))
    heights = [1.6] * math.ceil(count / columns)
    if is_grid(series):
        width, height = _grid_size(series)
        figure = plt.figure(figsize=(width, height + sum(heights)), layout="constrained")
        halves = figure.add_gridspec(2, 1, height_ratios=[height, sum(heights) or 0.01])
        above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        panels = _grid_panels(above, series)
        grid = below.add_gridspec(max(len(heights), 1), columns)
        small = [below.add_subplot(grid[k]) for k in range(count)]
    else:
        heights = [2.6] * series + heights
        figure = plt.figure(figsize=(7.5, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        panels = [figure.add_subplot(grid[k, :]) for k in range(series)]
        small = [figure.add_subplot(grid[series * columns + k]) for k in range(count)]
    return figure, panels, small


def plot_searches(traces: Mapping[str, Array], series: int) -> list[Axes]:
    """Each quantity by search and iteration, with the best search first, below a panel for each series."""
    figure, panels, small = _series_above_small_panels(series, len(traces))
    # With one row of traces, the figure would be too short for the series' label.
    figure.set_figheight(figure.get_figheight() + 0.6)
    for ax, (name, searches) in zip(small, traces.items(), strict=True):
        iterations = np.arange(1, searches.shape[1] + 1)
        ax.plot(iterations, searches[1:].T, color="0.7", linewidth=0.8)
        ax.plot(iterations, searches[0])
        ax.set(xlabel="iteration", ylabel=as_typed(name))
        # The first iterations may be so far off that all the later ones would look flat.
        later = searches[:, searches.shape[1] // 5 :]
        later = later[np.isfinite(later)]
        if not len(later):
            continue
        if later.max() > _WIDE_RATIO * later.min() > 0:
            ax.set_yscale("log")
        elif margin := 0.3 * np.ptp(later):
            bottom, top = ax.get_ylim()
            ax.set_ylim(max(bottom, later.min() - margin), min(top, later.max() + margin))
    return panels


def plot_posterior(
    draws: Mapping[str, Array], series: int, traces: Mapping[str, Array]
) -> tuple[Figure, list[Axes]]:
    """Below an empty panel for each series: a histogram of each of `draws`, and a plot of each trace."""
    figure, panels, small = _series_above_small_panels(series, len(draws) + len(traces))
    histograms = small[: len(draws)]
    for ax, (name, chains) in zip(small[len(draws) :], traces.items(), strict=True):
        ax.plot(chains.T, linewidth=0.5)
        ax.set(xlabel="draw", ylabel=as_typed(name))
    for k, (ax, (name, chains)) in enumerate(zip(histograms, draws.items(), strict=True)):
        # A heavy tail would squeeze all the rest into one bar.
        edges = np.histogram_bin_edges(chains, 25, tuple(np.quantile(chains, [0.001, 0.99])))
        for chain in chains:
            ax.stairs(np.histogram(chain, edges)[0], edges)
        ax.set(xlabel=as_typed(name), yticks=[], ylabel="" if k % _SMALL_COLUMNS else "draws, by chain")
        ax.locator_params(axis="x", nbins=4)
    return figure, panels
