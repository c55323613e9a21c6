"""Stochastic runs as a plot: the median, a band, and a few single runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from machines.expression.tables import Array
from machines.model.descriptions import describe
from machines.model.spec import ModelSpec
from machines.present.plot import (
    LegendEntry,
    as_typed,
    axes,
    axis_label,
    box_of,
    in_panels,
    label_time_axis,
    legend_titles,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SINGLE_RUNS = 5
_MOST_BANDS = 20


def plot_ensemble(
    times: ArrayLike,
    curves: Sequence[tuple[str, Array]],
    ax: Axes | None,
    spec: ModelSpec,
    by_box: bool,
) -> Axes:
    """Each curve is a title and a row for each run. Without `ax`, it returns the top of several panels.

    There is a panel for each unit and scale, and with `by_box` for each box.
    """
    if len(curves) > _MOST_BANDS:
        raise ValueError(
            f'{len(curves):,} bands would hide each other. Name a few, as in plot(["{curves[0][0]}"]).'
        )
    entries = []
    for title, rows in curves:
        without_failed = rows[~np.isnan(rows).all(axis=1)]
        box = box_of(spec, title) if by_box else ""
        entries.append(LegendEntry(title, without_failed, describe(spec, title), box))
    panels = in_panels(entries) if ax is None else [(axes(ax), entries)]
    for panel, drawn in panels:
        lines = [_draw(panel, times, entry.title, entry.rows) for entry in drawn]
        runs = len(drawn[0].rows)
        heading = f"median and 90% of {runs:,} runs" if runs > 1 else None
        texts = legend_titles(drawn)
        labels = [texts[str(line.get_label())] for line in lines]
        panel.set_ylabel(panel.get_ylabel() or axis_label(drawn))
        panel.legend(lines, labels, title=heading, fontsize="small", title_fontsize="small")
        panel.margins(x=0)
    label_time_axis(panels[-1][0], times, spec)
    return panels[0][0]


def _draw(ax: Axes, times: ArrayLike, title: str, rows: Array) -> Line2D:
    low, median, high = np.percentile(rows, [5, 50, 95], axis=0)
    (line,) = ax.plot(times, median, linewidth=2, label=as_typed(title), zorder=3)
    if len(rows) > 1:
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.plot(times, rows[:_SINGLE_RUNS].T, color=line.get_color(), linewidth=0.5, alpha=0.6)
    return line
