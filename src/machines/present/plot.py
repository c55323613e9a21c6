"""A solution as a plot."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from machines.integrate.solution import Solution

_MOST_LINES = 12
_DASHES = ("-", "--", ":", "-.")


def axes(ax: Axes | None) -> Axes:
    import matplotlib.pyplot as plt

    return ax or plt.subplots(layout="constrained")[1]


def as_typed(text: str) -> str:
    """Matplotlib would read a pair of dollars as mathematics."""
    return text.replace("$", r"\$")


def plot_solution(solution: Solution, names: Iterable[str] | None, ax: Axes | None) -> Axes:
    times = solution.t
    if solution._is_whole and 1 < len(times) == solution.stats["steps"] + 1:
        # Steps are often too long to be joined by straight lines, and any of them may end in a jump.
        jumps = times if len(times) < 400 else np.concatenate([times[:1], *solution.event_times])
        just_before = np.nextafter(jumps[jumps > times[0]], -np.inf)
        times = np.unique(np.concatenate([times, just_before, np.linspace(times[0], times[-1], 500)]))
    labels, rows = solution._table(names, None if times is solution.t else times)
    ax, handles, titles = axes(ax), list[Any](), list[str]()
    for k, (title, members) in enumerate(_groups(labels).items()):
        low, middle, high = np.percentile(rows[members], [5, 50, 95], axis=0)
        title = as_typed(title if len(members) == 1 else f"{title} ({len(members):,}: median, 5–95%)")
        (line,) = ax.plot(times, middle, linestyle=_DASHES[k // 10 % len(_DASHES)], label=title)
        if len(members) > 1:
            ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    for line in ax.get_lines():
        # A name may begin with an underscore, which an automatic legend leaves out.
        if not str(line.get_label()).startswith("_child"):
            handles.append(line)
            titles.append(str(line.get_label()))
    ax.set_xlabel("time")
    ax.margins(x=0)
    if 0 < len(handles) <= 40:
        ax.legend(handles, titles, fontsize="small", ncols=1 + len(handles) // 13)
    return ax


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
