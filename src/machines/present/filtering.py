"""The diagnostics of a particle filter as a plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas
from numpy.typing import ArrayLike

from machines.expression.tables import Array
from machines.present.plot import as_typed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More series would make the figure too tall to read, so only the first are drawn.
_MOST_SERIES = 4


class FilteredSeries(NamedTuple):
    """One series to draw: its name, its data, and the filtered mean of each observation."""

    name: str
    data: pandas.Series
    means: Array


def plot_filtered(shown: Sequence[FilteredSeries], ess: pandas.Series, terms: pandas.Series) -> Figure:
    """The series, the effective sample size and the conditional log-likelihood, above each other."""
    import matplotlib.pyplot as plt

    drawn = shown[:_MOST_SERIES]
    heights = [2.2] * len(drawn) + [1.5, 1.5]
    figure = plt.figure(figsize=(6.4, sum(heights) + 0.5), layout="constrained")
    *panels, of_ess, of_terms = np.ravel(figure.subplots(len(heights), sharex=True, height_ratios=heights))
    for ax, series in zip(panels, drawn, strict=True):
        ax.plot(*_in_order(series.data.index, series.data), "o", color="black", markersize=3, label="data")
        ax.plot(*_in_order(series.data.index, series.means), label="filtered mean")
        ax.set_ylabel(as_typed(series.name))
    panels[0].legend()
    if len(drawn) < len(shown):
        panels[0].set_title(f"the first {len(drawn)} of {len(shown)} series")

    times, sizes = _in_order(ess.index, ess)
    of_ess.semilogy(times, sizes, ".-", linewidth=1)
    of_ess.set(ylabel="effective\nsample size", ylim=(1, 1.5 * max(sizes.max(), 10)))
    of_terms.plot(*_in_order(terms.index, terms), ".-", linewidth=1)
    of_terms.set(ylabel="conditional\nlog-likelihood", xlabel="date" if times.dtype.kind == "M" else "time")
    if times.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        formatter = ConciseDateFormatter(of_terms.xaxis.get_major_locator())  # type: ignore[no-untyped-call]
        of_terms.xaxis.set_major_formatter(formatter)
    figure.align_ylabels()
    return figure


def _in_order(index: pandas.Index, values: ArrayLike) -> tuple[Array, Array]:
    """The times and the values, sorted. A period lies at its end, which is when the filter meets it."""
    if isinstance(index, pandas.PeriodIndex):
        index = (index + 1).start_time
    elif isinstance(index, pandas.IntervalIndex):
        index = index.right
    if isinstance(index, pandas.TimedeltaIndex):
        index = index / pandas.Timedelta(days=1)
    times = np.asarray(index.tz_localize(None) if isinstance(index, pandas.DatetimeIndex) else index)
    order = np.argsort(times)
    return times[order], np.asarray(values)[order]
