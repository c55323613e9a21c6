"""The plot of a solution, and the helpers for axes and text that the other plots share."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from machines.model.descriptions import in_common
from machines.model.names import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from numpy.typing import ArrayLike

    from machines.expression.tables import Array

# More lines than this cannot be told apart by colour, so like ones share an entry of the legend.
_MOST_LINES = 12
# The most lines that are drawn for one entry.
_MOST_ALIKE = 100
_MOST_PANELS = 4
_LONGEST_LEGEND = 40
# A curve below this share of its panel's height cannot be told from the axis.
_FLAT = 0.02
# The most that a share can be, with room for the solver's error.
_LARGEST_PROPORTION = 1.001
_LONGEST_CAPTION = 28
_DASHES = ("-", "--", ":", "-.")


def axes(ax: Axes | None) -> Axes:
    """The axes that the user gave, or else those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        hint = ' Several names go in one list, as in ["S", "I"].' if isinstance(ax, str) else ""
        raise TypeError(f"ax must be one Matplotlib Axes, not {ax!r:.60}.{hint}")
    return ax


def label_time_axis(ax: Axes, times: ArrayLike) -> None:
    """The times may be numbers or dates. Dates get short tick labels, which do not overlap."""
    if np.asarray(times).dtype.kind != "M":
        ax.set_xlabel("time")
        return
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    ax.set_xlabel("date")


def as_typed(text: str) -> str:
    """Escape a user's text, in which Matplotlib would read a pair of dollars as mathematics."""
    return text.replace("$", r"\$")


class _LegendEntry(NamedTuple):
    """One entry of a legend, with a row of values for each of its lines."""

    title: str
    rows: Array

    @property
    def peak(self) -> float:
        return float(np.max(abs(self.rows), initial=0, where=np.isfinite(self.rows)))


def plot_solution(
    times: ArrayLike,
    read: Callable[[list[str] | None], tuple[list[str], Array]],
    names: Iterable[str] | None,
    ax: Axes | None,
    states: Iterable[str],
    describe: Callable[[str], Description],
) -> Axes:
    """Plot some names against time, or by default everything, in a panel for each scale.

    `read(names)` gives the labels that match, and for each a row of values at the times. `states` are the
    labels that may be shown as a sum when there are too many to draw. `describe(label)` gives the symbol and
    the unit to show.
    """
    # Names are read first, so that a mistyped one leaves neither an empty figure nor half a plot.
    curves, described = _read_curves(read, names, states, describe)
    panels = _by_scale(curves) if ax is None and names is None else [curves]
    column = [axes(ax)] if len(panels) == 1 else _column(len(panels))
    beside = ax is None and (len(curves) > 5 or len(panels) > 1)
    width = 0.0
    for panel, drawn in zip(column, panels, strict=True):
        for curve in drawn:
            _draw(panel, times, curve)
        panel.margins(x=0)
        own = {curve.title: described[curve.title] for curve in drawn}
        panel.set_ylabel(panel.get_ylabel() or _with_unit(_caption(list(own)), shared_unit(own)))
        width = max(width, _legend(panel, beside, legend_titles(own)))
    label_time_axis(column[-1], times)
    if beside:  # The figure grows by the legend, so that long names do not squeeze the lines.
        figure = column[0].figure.figure
        figure.set_figwidth(figure.get_figwidth() + width / figure.dpi)
    return column[0]


def _read_curves(
    read: Callable[[list[str] | None], tuple[list[str], Array]],
    names: Iterable[str] | None,
    states: Iterable[str],
    describe: Callable[[str], Description],
) -> tuple[list[_LegendEntry], dict[str, Description]]:
    """The entries of the legend, and by title what is known of each."""
    listed = None if names is None else [names] if isinstance(names, str) else list(names)
    requests: list[list[str] | None] = [listed]
    if listed and len(listed) <= 2 * _MOST_LINES:
        # A name that was asked for gets lines of its own, even if another name covers it.
        requests = [[name] for name in listed]
    addable = set(states if names is None else ())
    curves = []
    described = {}
    for labels, rows in map(read, requests):
        for title, members in _groups(labels).items():
            curve = _curve(title, rows[members], all(labels[i] in addable for i in members))
            curves.append(curve)
            described[curve.title] = in_common(describe(labels[i]) for i in members)
    return curves, described


def shared_unit(described: Mapping[str, Description]) -> str | None:
    """The unit for a panel's axis, if all its curves have the same and are not pure numbers."""
    unit = in_common(described.values()).unit
    return None if unit == "1" else unit


def _with_unit(text: str, unit: str | None) -> str:
    return f"{text} ({as_typed(unit)})" if unit and unit != text else text


def legend_titles(described: Mapping[str, Description]) -> dict[str, str]:
    """By each line's label, its text in the legend.

    A symbol follows the name if it says something else. So does the unit, if the axis cannot show it.
    """
    has_one_unit = in_common(described.values()).unit is not None
    titles = {}
    for title, (symbol, unit, *_) in described.items():
        text = as_typed(title)
        if symbol and symbol != title.rpartition(".")[2].partition("[")[0] and _is_mathtext(symbol):
            text += f", ${symbol}$"
        titles[as_typed(title)] = text if has_one_unit or unit == "1" else _with_unit(text, unit)
    return titles


def _is_mathtext(latex: str) -> bool:
    """Matplotlib knows only a part of LaTeX, and would fail on the rest as it draws."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(f"${latex}$")
    except ValueError:
        return False
    return "$" not in latex


def _curve(title: str, rows: Array, can_add: bool) -> _LegendEntry:
    """One entry for several like rows: their sum if they are many and can be added, or else their lines."""
    if len(rows) == 1:
        return _LegendEntry(title, rows)
    if can_add and len(rows) > _MOST_LINES:
        return _LegendEntry(f"{title} (sum of {len(rows):,})", rows.sum(axis=0, keepdims=True))
    if len(rows) <= _MOST_ALIKE:
        return _LegendEntry(f"{title} ({len(rows)} lines)", rows)
    # Spread from the lowest to the highest, so that the extremes are among them.
    chosen = np.argsort(rows.mean(axis=1))[np.linspace(0, len(rows) - 1, _MOST_ALIKE).round().astype(int)]
    return _LegendEntry(f"{title} ({_MOST_ALIKE} of {len(rows):,} lines)", rows[chosen])


def panels_by_scale(curves: Iterable[tuple[str, Array]]) -> list[tuple[Axes, list[_LegendEntry]]]:
    """New axes, one above another, each with the titles and rows of one scale."""
    panels = _by_scale([_LegendEntry(*curve) for curve in curves])
    return list(zip([axes(None)] if len(panels) == 1 else _column(len(panels)), panels, strict=True))


def _by_scale(curves: list[_LegendEntry]) -> list[list[_LegendEntry]]:
    """Share curves among panels by their peaks.

    A curve starts a new panel if it would lie flat in the last one, or if it may be a proportion and the last
    one holds counts.
    """
    tops: list[float] = []
    for peak in sorted((curve.peak for curve in curves if curve.peak), reverse=True):
        if not tops or peak < _FLAT * tops[-1] or peak <= _LARGEST_PROPORTION < tops[-1] / 10:
            tops.append(peak)
    panels: list[list[_LegendEntry]] = [[] for _ in tops[:_MOST_PANELS] or [0]]
    place = 0
    for curve in curves:
        if curve.peak:  # One that stays at 0 has no scale, and goes with its neighbour.
            place = sum(curve.peak <= top for top in tops[1:_MOST_PANELS])
        panels[place].append(curve)
    return panels


def _column(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    size = (plt.rcParams["figure.figsize"][0], 0.8 + 2 * count)
    return list(plt.subplots(count, sharex=True, figsize=size, layout="constrained")[1])


def _caption(titles: list[str]) -> str:
    """What a panel shows: its names if they are short, or else their boxes."""
    titles = [re.sub(r"\[\*\]| \([^(]*\d[^(]*\)$", "", title) for title in titles]
    boxes = dict.fromkeys(title.rpartition(".")[0] or title for title in titles)
    for text in (", ".join(titles), ", ".join(boxes)):
        if len(text) <= _LONGEST_CAPTION:
            return as_typed(text)
    return "value"


def _draw(ax: Axes, times: ArrayLike, curve: _LegendEntry) -> None:
    # Matplotlib's ten colours come round again with other dashes.
    dashes = _DASHES[len(_named_lines(ax)) // 10 % len(_DASHES)]
    width = 0.8 if len(curve.rows) > 1 else None
    (line,) = ax.plot(times, curve.rows[0], linestyle=dashes, label=as_typed(curve.title), linewidth=width)
    if len(curve.rows) > 1:
        ax.plot(times, curve.rows[1:].T, linestyle=dashes, color=line.get_color(), linewidth=width)


def _named_lines(ax: Axes) -> list[Line2D]:
    """A name may begin with an underscore, which an automatic legend leaves out."""
    return [line for line in ax.get_lines() if not str(line.get_label()).startswith("_child")]


def _legend(ax: Axes, beside: bool, texts: Mapping[str, str]) -> float:
    """Add a legend, and return the width in pixels that it takes beside the lines."""
    lines = _named_lines(ax)
    if not 0 < len(lines) <= _LONGEST_LEGEND:
        return 0
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    titles = [texts.get(label, label) for label in (str(line.get_label()) for line in lines)]
    rows = 10 if len(ax.figure.axes) > 1 else 25
    legend = ax.legend(lines, titles, fontsize="small", ncols=1 + (len(lines) - 1) // rows, **place)
    return float(legend.get_window_extent().width) if beside else 0


def _groups(labels: list[str]) -> dict[str, list[int]]:
    """Group the indices of labels under few enough titles for a legend.

    A few labels are each a group. Otherwise those merge that differ only in an index or a number
    (`patch*.I[*]`), then those that differ only in their outermost box (`*.I`), and at last all.
    """
    groups: dict[str, list[int]] = {}
    for pattern, star in (
        ("^$", ""),
        (r"(?<=\[)[^\]]+|\d+(?=\.)", "*"),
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
