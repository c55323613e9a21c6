"""Random runs as a plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.present.plot import as_typed, axes, panels_by_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SINGLE_RUNS, _MOST_CURVES = 5, 20


def plot_ensemble(times: Any, curves: Sequence[tuple[str, Any]], ax: Axes | None) -> Axes:
    """Each curve is a title and a row for each run. Without `ax`, it returns the top of several panels."""
    if len(curves) > _MOST_CURVES:
        raise ValueError(
            f'{len(curves):,} bands would hide each other. Name a few, as in plot(["{curves[0][0]}"]).'
        )
    curves = [(title, rows[~np.isnan(rows).all(axis=1)]) for title, rows in curves]
    for panel, drawn in (panels := panels_by_scale(curves) if ax is None else [(axes(ax), curves)]):
        lines = [_draw(panel, times, *curve) for curve in drawn]
        runs = len(drawn[0][1])
        heading = f"median and 90% of {runs:,} runs" if runs > 1 else None
        panel.legend(
            lines,
            [line.get_label() for line in lines],
            title=heading,
            fontsize="small",
            title_fontsize="small",
        )
        panel.margins(x=0)
    panels[-1][0].set_xlabel("time")
    return panels[0][0]


def _draw(ax: Axes, times: Any, title: str, rows: Any) -> Any:
    low, median, high = np.percentile(rows, [5, 50, 95], axis=0)
    (line,) = ax.plot(times, median, linewidth=2, label=as_typed(title), zorder=3)
    if len(rows) > 1:
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.plot(times, rows[:_SINGLE_RUNS].T, color=line.get_color(), linewidth=0.5, alpha=0.6)
    return line
