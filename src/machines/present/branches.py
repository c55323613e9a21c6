"""A bifurcation diagram."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING

from machines.present.plot import as_typed, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from machines.expression.tables import Array

_LINES = {True: ("stable", "-", "C0"), False: ("unstable", "--", "C3")}
_MARKS = {"transcritical": "s", "fold": "o", "hopf": "^"}
# A parameter whose ends differ by this factor gets a logarithmic axis.
_DECADES = 1000


def plot_branches(
    branches: Sequence[tuple[Array, Sequence[bool | None]]],
    points: tuple[Array, Sequence[str]],
    parameter: str,
    name: str,
    ax: Axes | None,
) -> Axes:
    """Plot the state `name` at equilibrium against a parameter.

    Each branch has rows of (x, y), and for each row whether it is stable, which is None at a bifurcation.
    `points` has the rows of (x, y) of the bifurcations, and the kind of each.
    """
    ax, legend = axes(ax), {}
    for xy, stable in branches:
        first = 0
        for is_stable, steps in groupby(bool(b if a is None else a) for a, b in pairwise(stable)):
            last, (label, dashes, colour) = first + len(list(steps)), _LINES[is_stable]
            (legend[label],) = ax.plot(*xy[first : last + 1].T, linestyle=dashes, color=colour, label=label)
            first = last
    legend = dict(sorted(legend.items()))
    for kind, marker in _MARKS.items():
        if chosen := [k for k, each in enumerate(points[1]) if each == kind]:
            label = "Hopf" if kind == "hopf" else kind
            (legend[label],) = ax.plot(
                *points[0][chosen].T, marker, color="black", markerfacecolor="white", zorder=3, label=label
            )
    low, high = min(xy[:, 0].min() for xy, _ in branches), max(xy[:, 0].max() for xy, _ in branches)
    if 0 < _DECADES * low <= high:
        ax.set_xscale("log")
    ax.set(xlabel=as_typed(parameter), ylabel=as_typed(name))
    ax.margins(x=0)
    ax.legend(legend.values(), legend, fontsize="small")
    return ax
