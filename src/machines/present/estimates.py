"""Plots of what was estimated from data: a series with its band, and the draws of each unknown."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.expression.tables import Array
from machines.present.plot import as_typed, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def panels_for(count: int, ax: Any) -> list[Axes]:
    """One for each series: those given, or new ones above each other."""
    if ax is None and count > 1:
        import matplotlib.pyplot as plt

        return list(plt.subplots(count, layout="constrained", figsize=(6.4, 1.2 + 2.2 * count))[1])
    panels = [axes(each) for each in (np.ravel(ax) if isinstance(ax, list | tuple | np.ndarray) else [ax])]
    if len(panels) != count:
        raise ValueError(f"there are {count} series to draw, so ax must be a list of {count} Axes.")
    return panels


def plot_fit(data: Any, band: Any, name: str, is_share: bool, ax: Axes) -> None:
    """`band` has the columns `predicted`, `low` and `high`, at the data's labels."""
    import pandas

    index, is_total = data.index, isinstance(data.index, pandas.PeriodIndex | pandas.IntervalIndex)
    if isinstance(index, pandas.PeriodIndex):
        index = index.start_time + (index.end_time - index.start_time) / 2
    where = np.asarray(index.mid if isinstance(index, pandas.IntervalIndex) else index)
    order = np.argsort(where)
    predicted, low, high = band.to_numpy()[order].T
    ax.plot(where, data.to_numpy(), "o", color="black", markersize=3.5, label="data")
    (line,) = ax.plot(where[order], predicted, label="fit")
    ax.fill_between(where[order], low, high, color=line.get_color(), alpha=0.2, linewidth=0, label="95% band")
    per = " (share positive)" if is_share else " (total in each period)" if is_total else ""
    ax.set(xlabel="time" if where.dtype.kind in "iuf" else "date", ylabel=as_typed(f"{name}{per}"))
    ax.legend()


def plot_posterior(draws: Mapping[str, Array], series: int) -> tuple[Figure, list[Axes]]:
    """Histograms of the draws, one for each chain, below a wide empty panel for each series."""
    import matplotlib.pyplot as plt

    columns = max(1, min(len(draws), 3))
    heights = [2.6] * series + [1.6] * math.ceil(len(draws) / columns)
    figure = plt.figure(figsize=(7.5, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    panels = [figure.add_subplot(grid[k, :]) for k in range(series)]
    for k, (name, chains) in enumerate(draws.items()):
        ax = figure.add_subplot(grid[series + k // columns, k % columns])
        # A heavy tail would squeeze all the rest into one bar.
        edges = np.histogram_bin_edges(chains, 25, tuple(np.quantile(chains, [0.001, 0.99])))
        for chain in chains:
            ax.stairs(np.histogram(chain, edges)[0], edges)
        ax.set(xlabel=as_typed(name), yticks=[], ylabel="" if k % columns else "draws, by chain")
        ax.locator_params(axis="x", nbins=4)
    return figure, panels
