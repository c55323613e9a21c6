"""The cost-effectiveness plane: what each scenario costs, against what it averts."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from machines.expression.tables import Array
from machines.present.plot import as_typed

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_PANEL_SIZE = (5.0, 4.0)
_PANELS_IN_A_ROW = 3
_MOST_PANELS = 24


def plot_cost_effectiveness(table: pandas.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot each scenario's extra cost against what it averts, from a table of `compare(..., cost=...)`.

    A line joins the efficient scenarios: those that no other, and no mix of two others, beats in both
    respects. Its slopes are the incremental cost-effectiveness ratios. A table with several outcomes gets a
    panel for each, and the first is returned.
    """
    if not {"averted", "cost"} <= set(getattr(table, "columns", ())):
        raise ValueError('the table needs the columns averted and cost, as compare(..., cost="cost") gives.')
    outcomes = {str(table.columns.name or ""): table}
    if table.index.nlevels > 1:
        outcomes = {name: table.xs(name, level=1) for name in table.index.unique(level=1)}
    most = _MOST_PANELS if ax is None else 1
    if len(outcomes) > most:
        raise ValueError(
            f"the table has {len(outcomes)} outcomes, and there is room for {most}. Choose one, as in "
            f'table.xs({next(iter(outcomes))!r}, level="name").'
        )
    panels = _new_panels(len(outcomes)) if ax is None else [ax]
    for panel, (name, rows) in zip(panels, outcomes.items(), strict=True):
        _plot_plane(panel, rows, name)
    return panels[0]


def _new_panels(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = min(count, _PANELS_IN_A_ROW)
    rows = -(-count // columns)
    width, height = _PANEL_SIZE
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _plot_plane(ax: Axes, rows: pandas.DataFrame, outcome: str) -> None:
    from matplotlib.ticker import StrMethodFormatter

    averted = rows["averted"].to_numpy()
    cost = rows["cost"].to_numpy() - rows["cost"].iloc[0]
    efficient = efficient_frontier(averted, cost)
    ax.plot(averted[efficient], cost[efficient], color="0.6", linewidth=1, label="efficient frontier")
    if "low" in rows:
        ax.hlines(cost, rows["low"], rows["high"], color="0.75", linewidth=3, label="95% interval")
    markers = "osD^vP*X"
    for k, name in enumerate(rows.index):
        # Names go in a legend, since scenarios often lie too close together for a label each.
        ax.plot(
            averted[k], cost[k], markers[k % len(markers)], color=f"C{k}", markersize=8, label=_label(name)
        )
    ax.set(xlabel=as_typed(f"{outcome} averted".strip()), ylabel="incremental cost")
    for axis, values in ((ax.xaxis, averted), (ax.yaxis, cost)):
        if abs(values).max() >= 1000:
            axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.locator_params(nbins=5)
    ax.grid(alpha=0.3)
    # Given the handles, Matplotlib also lists a name that begins with an underscore.
    handles = [*ax.lines[1:], ax.lines[0], *ax.collections]
    ax.legend(handles, [str(each.get_label()) for each in handles], fontsize="small", frameon=False)


def _label(scenario: Hashable) -> str:
    return as_typed(str(scenario))


def efficient_frontier(effects: Array, costs: Array) -> list[int]:
    """The lower convex hull of the points, from the cheapest to the most effective, as their positions."""
    frontier = [int(np.lexsort((-effects, costs))[0])]
    while len(better := np.flatnonzero(effects > effects[frontier[-1]])):
        ratios = (costs[better] - costs[frontier[-1]]) / (effects[better] - effects[frontier[-1]])
        frontier.append(int(better[ratios.argmin()]))
    return frontier
