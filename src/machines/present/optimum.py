"""The best choice, under the run that it gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np

from machines.present.plot import as_typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_optimum(
    times: Any,
    courses: Mapping[str, Any],
    steps: Mapping[str, tuple[Any, Any]],
    settings: Mapping[str, Any],
    ranges: Mapping[str, Any],
) -> Axes:
    """Each of the `courses` has a value at each time, and each of the `steps` its edges and its values."""
    bars: list[tuple[Any, ...]] = [
        (f"{name}{list(i) if i else ''}", value, *ranges[name])
        for name, each in settings.items()
        for i, value in np.ndenumerate(each)
    ]
    heights = [1.6] * len(courses) + [1.2] * len(steps) + ([0.3 + 0.25 * len(bars)] if bars else [])
    _, grid = plt.subplots(
        len(heights),
        figsize=(7, 1.2 + sum(heights)),
        height_ratios=heights,
        layout="constrained",
        squeeze=False,
    )
    panels: list[Axes] = list(grid[:, 0])
    timed = panels[: len(courses) + len(steps)]
    for ax, name in zip(timed, [*courses, *steps], strict=True):
        ax.set(xlim=(times[0], times[-1]), ylabel=as_typed(name))
        ax.tick_params(labelbottom=ax is timed[-1])
    timed[-1].set_xlabel("time")
    for ax, values in zip(timed, courses.values(), strict=False):
        ax.plot(times, values)
    for ax, (name, (edges, values)) in zip(timed[len(courses) :], steps.items(), strict=True):
        ax.stairs(values, edges, baseline=None, color="C1", linewidth=1.8)
        for bound in ranges[name]:
            ax.axhline(bound, color="0.6", linestyle=":", linewidth=1)
    if bars:
        labels = [as_typed(f"{name} = {value:.3g}") for name, value, _, _ in bars]
        panels[-1].barh(labels, [(value - low) / (high - low) for _, value, low, high in bars], color="C1")
        panels[-1].set(xlim=(0, 1), xlabel="share of the range allowed")
        panels[-1].invert_yaxis()
    return panels[0]
