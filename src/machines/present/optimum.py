"""A plot of the best choices, below the run that they give."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np

from machines.expression.tables import Array
from machines.present.plot import as_typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_optimum(
    span: tuple[float, float],
    outcomes: Mapping[str, tuple[Array, Array]],
    inputs: Mapping[str, tuple[Array, Array]],
    params: Mapping[str, float | Array],
    ranges: Mapping[str, tuple[float, float]],
) -> Axes:
    """A panel for each outcome and each input, and one with a bar for each parameter. Gives the first.

    Args:
        span: The start and the end of the run.
        outcomes: The times and the values of what was minimised or limited.
        inputs: The edges of the pieces of each chosen input, and its value on each.
        params: The chosen parameters.
        ranges: What was allowed for each input and parameter.
    """
    bars = {
        f"{name}{list(index) if index else ''} = {value:.3g}": np.interp(value, ranges[name], [0, 1])
        for name, chosen in params.items()
        for index, value in np.ndenumerate(chosen)
    }
    heights = [1.6] * len(outcomes) + [1.2] * len(inputs) + ([0.3 + 0.25 * len(bars)] if bars else [])
    size = (7, 1.2 + sum(heights))
    _, grid = plt.subplots(
        len(heights), figsize=size, height_ratios=heights, layout="constrained", squeeze=False
    )
    panels: list[Axes] = list(grid[:, 0])

    over_time = panels[: len(outcomes) + len(inputs)]
    for ax, name in zip(over_time, [*outcomes, *inputs], strict=True):
        ax.set(xlim=span, ylabel=as_typed(name))
        ax.tick_params(labelbottom=ax is over_time[-1])
    over_time[-1].set_xlabel("time")
    for ax, (times, values) in zip(over_time, outcomes.values(), strict=False):
        ax.plot(times, values)
    for ax, (name, (edges, values)) in zip(over_time[len(outcomes) :], inputs.items(), strict=True):
        ax.stairs(values, edges, baseline=None, color="C1", linewidth=1.8)
        for bound in ranges[name]:
            ax.axhline(bound, color="0.6", linestyle=":", linewidth=1)
    if bars:
        panels[-1].barh([as_typed(label) for label in bars], list(bars.values()), color="C1")
        panels[-1].set(xlim=(0, 1), xlabel="share of the range allowed")
        panels[-1].invert_yaxis()
    return panels[0]
