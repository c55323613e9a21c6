"""A solution as a plot."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 12
_DASHES = ("-", "--", ":", "-.")


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        hint = ' Several names go in one list, as in ["S", "I"].' if isinstance(ax, str) else ""
        raise TypeError(f"ax must be one Matplotlib Axes, not {ax!r:.60}.{hint}")
    return ax


def as_typed(text: str) -> str:
    """Matplotlib would read a pair of dollars as mathematics."""
    return text.replace("$", r"\$")


def plot_solution(
    times: Any, read: Callable[[Any], tuple[list[str], Any]], names: Iterable[str] | None, ax: Axes | None
) -> Axes:
    """`read(names)` gives labels, and a row of values at the times for each."""
    listed = None if names is None else [names] if isinstance(names, str) else list(names)
    # A name that was asked for gets lines of its own, even if another name covers it.
    requests = [[name] for name in listed] if listed and len(listed) <= 2 * _MOST_LINES else [listed]
    # Names are read first, so that a mistyped one leaves neither an empty figure nor half a plot.
    tables = [read(request) for request in requests]
    is_ours, ax = ax is None, axes(ax)
    for labels, rows in tables:
        for title, members in _groups(labels).items():
            _draw(ax, times, rows[members], title)
    ax.set_xlabel("time")
    ax.margins(x=0)
    # A name may begin with an underscore, which an automatic legend leaves out.
    lines = [line for line in ax.get_lines() if not str(line.get_label()).startswith("_child")]
    if 0 < len(lines) <= 40:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_ours and len(lines) > 5 else {}
        titles = [str(line.get_label()) for line in lines]
        legend = ax.legend(lines, titles, fontsize="small", ncols=1 + len(lines) // 25, **beside)
        if beside:  # The figure grows by the legend, so that long names do not squeeze the lines.
            figure: Any = ax.figure
            figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
    return ax


def _draw(ax: Axes, times: Any, rows: Any, title: str) -> None:
    dashes = _DASHES[len(ax.get_lines()) // 10 % len(_DASHES)]
    if len(rows) == 1:
        ax.plot(times, rows[0], linestyle=dashes, label=as_typed(title))
        return
    low, middle, high = np.percentile(rows, [5, 50, 95], axis=0)
    (line,) = ax.plot(
        times, middle, linestyle=dashes, label=as_typed(f"{title} ({len(rows):,}: median, 5–95%)")
    )
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _groups(labels: list[str]) -> dict[str, list[int]]:
    """One line for each label if they are few. Else those alike but for an index, a number or a box merge."""
    groups: dict[str, list[int]] = {}
    for pattern, star in (
        ("^$", ""),
        (r"(?<=\[)[\d,]+|\d+(?=\.)", "*"),
        (r"^[^.]+(?=\.)", "*"),
        ("^.+", "all"),
    ):
        merged: dict[str, list[int]] = {}
        for label, members in (groups or {label: [i] for i, label in enumerate(labels)}).items():
            merged.setdefault(re.sub(pattern, star, label), []).extend(members)
        groups = merged
        if len(groups) <= (_MOST_LINES if not star else 2 * _MOST_LINES):
            break
    return {labels[members[0]] if len(members) == 1 else title: members for title, members in groups.items()}


def plot_fit(data: Any, predicted: Any, ax: Axes | None) -> Axes:
    index, ax = data.index, axes(ax)
    if hasattr(index, "start_time"):
        index = index.start_time + (index.end_time - index.start_time) / 2
    where = np.asarray(getattr(index, "mid", index))
    order = np.argsort(where)
    ax.plot(where, data.to_numpy(), "o", color="black", markersize=3.5, label="data")
    ax.plot(where[order], predicted.to_numpy()[order], label="fit")
    per = " (total in each period)" if index is not data.index or hasattr(index, "mid") else ""
    ax.set(xlabel="time" if where.dtype.kind in "iuf" else "date", ylabel=as_typed(f"{predicted.name}{per}"))
    ax.legend()
    return ax
