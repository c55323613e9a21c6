"""Stochastic runs as a plot: the median, a band, and a few single runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from machines.expression.tables import Array
from machines.model.names import Description
from machines.present.plot import as_typed, axes, label_time_axis, legend_titles, panels_by_scale, shared_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SINGLE_RUNS = 5
_MOST_BANDS = 20


def plot_ensemble(
    times: ArrayLike,
    curves: Sequence[tuple[str, Array]],
    ax: Axes | None,
    describe: Callable[[str], Description],
) -> Axes:
    """Each curve is a title and a row for each run. Without `ax`, it returns the top of several panels."""
    if len(curves) > _MOST_BANDS:
        raise ValueError(
            f'{len(curves):,} bands would hide each other. Name a few, as in plot(["{curves[0][0]}"]).'
        )
    without_failed = [(title, rows[~np.isnan(rows).all(axis=1)]) for title, rows in curves]
    panels: Sequence[tuple[Axes, Sequence[tuple[str, Array]]]]
    panels = panels_by_scale(without_failed) if ax is None else [(axes(ax), without_failed)]
    for panel, drawn in panels:
        lines = [_draw(panel, times, title, rows) for title, rows in drawn]
        runs = len(drawn[0][1])
        heading = f"median and 90% of {runs:,} runs" if runs > 1 else None
        described = {title: describe(title) for title, _ in drawn}
        texts = legend_titles(described)
        labels = [texts[str(line.get_label())] for line in lines]
        if (unit := shared_unit(described)) and not panel.get_ylabel():
            panel.set_ylabel(as_typed(unit))
        panel.legend(lines, labels, title=heading, fontsize="small", title_fontsize="small")
        panel.margins(x=0)
    label_time_axis(panels[-1][0], times)
    return panels[0][0]


def _draw(ax: Axes, times: ArrayLike, title: str, rows: Array) -> Line2D:
    low, median, high = np.percentile(rows, [5, 50, 95], axis=0)
    (line,) = ax.plot(times, median, linewidth=2, label=as_typed(title), zorder=3)
    if len(rows) > 1:
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.plot(times, rows[:_SINGLE_RUNS].T, color=line.get_color(), linewidth=0.5, alpha=0.6)
    return line
