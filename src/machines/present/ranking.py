"""The table that `prcc` returns, and its bar chart."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

from machines.present.plot import as_typed, axes


class _Bars(pandas.plotting.PlotAccessor):  # type: ignore[misc]
    """`plot()` is the chart; `plot.bar()` and the like stay pandas' own."""

    def __call__(self, ax: Axes | None = None, **options: Any) -> Any:
        if options:
            return super().__call__(ax=ax, **options)
        table, ax = self._parent.sort_values("prcc", key=abs), axes(ax)
        colours = [
            "0.75" if p_value >= 0.05 else "C3" if value > 0 else "C0"
            for value, p_value in zip(table["prcc"], table["p_value"], strict=True)
        ]
        ax.barh([as_typed(name) for name in table.index], table["prcc"], color=colours)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.set(xlim=(-1, 1), xticks=[-1, -0.5, 0, 0.5, 1], xlabel="partial rank correlation (grey: p ≥ 0.05)")
        return ax


class Ranking(pandas.DataFrame):  # type: ignore[misc]
    """A DataFrame of partial rank correlations, whose `plot()` is a tornado chart."""

    plot = property(_Bars)
