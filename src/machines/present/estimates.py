"""Plots of what was estimated from data: a series with its band, and the draws of each unknown."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from machines.present.plot import as_typed, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
