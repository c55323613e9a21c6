"""The plot of a solution, and the helpers for axes and text that the other plots share."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from machines.model.descriptions import describe, in_common
from machines.model.names import Description
from machines.model.spec import ModelSpec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from numpy.typing import ArrayLike

    from machines.expression.tables import Array

# More lines than this cannot be told apart by colour, so like ones share an entry of the legend.
_MOST_LINES = 12
# The most lines that are drawn for one entry.
_MOST_ALIKE = 100
# The most panels in a figure, and the most into which curves are divided by their size alone.
_MOST_PANELS = 6
_MOST_SCALES = 4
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


def label_time_axis(ax: Axes, times: ArrayLike, spec: ModelSpec | None = None) -> None:
    """The times may be numbers or dates. Dates get short tick labels, which do not overlap."""
    if np.asarray(times).dtype.kind != "M":
        ax.set_xlabel("time (days)" if spec and _counts_days(spec) else "time")
        return
    from matplotlib.dates import ConciseDateFormatter

    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    ax.set_xlabel("date")


def _counts_days(spec: ModelSpec) -> bool:
    """Whether the parameters' units say so: some rate is per day, and none is per another time."""
    units = " ".join({meaning.unit or "" for meaning in spec.params.meanings})
    return set(re.findall(r"(?:/|per )(second|minute|hour|day|week|month|year)", units)) == {"day"}


def as_typed(text: str) -> str:
    """Escape a user's text, in which Matplotlib would read a pair of dollars as mathematics."""
    return text.replace("$", r"\$")


class LegendEntry(NamedTuple):
    """One entry of a legend.

    Attributes:
        title: Its name.
        rows: A row of values for each of its lines.
        description: The symbol and the unit that all its lines have.
        box: The box by which it is given a panel, or "" for none.
    """

    title: str
    rows: Array
    description: Description
    box: str = ""

    @property
    def peak(self) -> float:
        return float(np.max(abs(self.rows), initial=0, where=np.isfinite(self.rows)))


def plot_solution(
    times: ArrayLike,
    read: Callable[[list[str] | None], tuple[list[str], Array]],
    names: Iterable[str] | None,
    ax: Axes | None,
    states: Iterable[str],
    spec: ModelSpec,
) -> Axes:
    """Plot some names against time, or by default all the states, in a panel for each box.

    `read(names)` gives the labels that match, and for each a row of values at the times. `states` are the
    labels that may be shown as a sum when there are too many to draw.
    """
    # Names are read first, so that a mistyped one leaves neither an empty figure nor half a plot.
    curves = _all_states(*read(None), set(states), spec) if names is None else _named(read, names, spec)
    panels = in_panels(curves) if ax is None and names is None else [(axes(ax), curves)]
    beside = ax is None and (len(curves) > 5 or len(panels) > 1)
    width = 0.0
    for panel, drawn in panels:
        for curve in drawn:
            _draw(panel, times, curve)
        panel.margins(x=0)
        panel.set_ylabel(panel.get_ylabel() or axis_label(drawn))
        width = max(width, _legend(panel, beside, legend_titles(drawn)))
    top, bottom = panels[0][0], panels[-1][0]
    label_time_axis(bottom, times, spec)
    if beside:  # The figure grows by the legend, so that long names do not squeeze the lines.
        figure = top.figure.figure
        figure.set_figwidth(figure.get_figwidth() + width / figure.dpi)
    return top


def _named(
    read: Callable[[list[str] | None], tuple[list[str], Array]], names: Iterable[str], spec: ModelSpec
) -> list[LegendEntry]:
    """The entries of the legend for some names."""
    listed = [names] if isinstance(names, str) else list(names)
    # A name that was asked for gets lines of its own, even if another name covers it.
    requests = [[name] for name in listed] if 0 < len(listed) <= 2 * _MOST_LINES else [listed]
    return [
        _curve(title, rows[members], in_common(describe(spec, labels[i]) for i in members), can_add=False)
        for labels, rows in map(read, requests)
        for title, members in _groups(labels).items()
    ]


def _all_states(labels: list[str], rows: Array, addable: set[str], spec: ModelSpec) -> list[LegendEntry]:
    """The entries of the legend for the default plot, which draws the total of a state's stages."""
    stages: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        total = re.sub(r",\d+(?=\]$)|\[\d+\]$", "", label) if describe(spec, label).is_total else label
        stages.setdefault(total, []).append(i)
    if len(stages) < len(labels):
        addable |= {total for total, members in stages.items() if labels[members[0]] in addable}
        labels, rows = list(stages), np.array([rows[members].sum(axis=0) for members in stages.values()])
    curves = []
    for title, members in _groups(labels).items():
        description = in_common(describe(spec, labels[i]) for i in members)
        # A pure number, such as a level of immunity, has no meaningful sum.
        can_add = description.unit != "1" and all(labels[i] in addable for i in members)
        boxes = {box_of(spec, labels[i]) for i in members}
        box = boxes.pop() if len(boxes) == 1 else title.rpartition(".")[0]
        curves.append(_curve(title, rows[members], description, can_add)._replace(box=box))
    return curves


def box_of(spec: ModelSpec, label: str) -> str:
    """The box that holds a state. The levels of a stratified box count as that box."""
    return spec.states.unstratified(label.partition("[")[0]).rpartition(".")[0]


def axis_label(curves: Sequence[LegendEntry]) -> str:
    """What a panel shows, with the unit if all its curves have the same one."""
    boxes = {curve.box for curve in curves}
    box = boxes.pop() if len(boxes) == 1 else ""
    caption = as_typed(box) if 0 < len(box) <= _LONGEST_CAPTION else _caption([each.title for each in curves])
    unit = in_common(curve.description for curve in curves).unit
    if unit == "1":
        unit = "dimensionless" if box else None
    return _with_unit(caption, unit)


def _with_unit(text: str, unit: str | None) -> str:
    return f"{text} ({as_typed(unit)})" if unit and unit != text else text


def legend_titles(curves: Sequence[LegendEntry]) -> dict[str, str]:
    """By each line's label, its text in the legend.

    A symbol follows the name if it says something else. So does the unit, if the axis cannot show it.
    """
    has_one_unit = in_common(curve.description for curve in curves).unit is not None
    titles = {}
    for title, _, (symbol, unit, *_), _ in curves:
        text = as_typed(title)
        if symbol and symbol != re.split(r"\[| \(", title.rpartition(".")[2])[0] and _is_mathtext(symbol):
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


def _curve(title: str, rows: Array, description: Description, can_add: bool) -> LegendEntry:
    """One entry for several like rows: their sum if they are many and can be added, or else their lines."""
    count = len(rows)
    if count == 1:
        return LegendEntry(title, rows, description)
    if can_add and count > _MOST_LINES:
        return LegendEntry(f"{title} (sum of {count:,})", rows.sum(axis=0, keepdims=True), description)
    if count <= _MOST_ALIKE:
        return LegendEntry(f"{title} ({count} lines)", rows, description)
    # Spread from the lowest to the highest, so that the extremes are among them.
    chosen = np.argsort(rows.mean(axis=1))[np.linspace(0, count - 1, _MOST_ALIKE).round().astype(int)]
    return LegendEntry(f"{title} ({_MOST_ALIKE} of {count:,} lines)", rows[chosen], description)


def in_panels(curves: list[LegendEntry]) -> list[tuple[Axes, list[LegendEntry]]]:
    """New axes, one above another, each with its curves."""
    panels = _by_box(curves)
    return list(zip([axes(None)] if len(panels) == 1 else _column(len(panels)), panels, strict=True))


def _by_box(curves: list[LegendEntry]) -> list[list[LegendEntry]]:
    """A panel for each box and unit. If those are too many, boxes of one name share one, and then all boxes.

    Curves without a unit may be unlike things, so they are divided by their size too.
    """
    kinds: list[Callable[[str], Hashable]] = [str, lambda box: box.rpartition(".")[2], lambda box: ""]
    for kind in kinds:
        groups: dict[tuple[Hashable, str | None], list[LegendEntry]] = {}
        for curve in curves:
            groups.setdefault((kind(curve.box), curve.description.unit), []).append(curve)
        if 1 < len(groups) <= _MOST_PANELS:
            finer = [
                panel
                for (_, unit), group in groups.items()
                for panel in ([group] if unit else _by_scale(group))
            ]
            return finer if len(finer) <= _MOST_PANELS else list(groups.values())
    return _by_scale(curves)


def _by_scale(curves: list[LegendEntry]) -> list[list[LegendEntry]]:
    """Share curves among panels by their peaks.

    A curve starts a new panel if it would lie flat in the last one, or if it may be a proportion and the last
    one holds counts.
    """
    tops: list[float] = []
    for peak in sorted((curve.peak for curve in curves if curve.peak), reverse=True):
        if not tops or peak < _FLAT * tops[-1] or peak <= _LARGEST_PROPORTION < tops[-1] / 10:
            tops.append(peak)
    panels: list[list[LegendEntry]] = [[] for _ in tops[:_MOST_SCALES] or [0]]
    place = 0
    for curve in curves:
        if curve.peak:  # One that stays at 0 has no scale, and goes with its neighbour.
            place = sum(curve.peak <= top for top in tops[1:_MOST_SCALES])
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


def _draw(ax: Axes, times: ArrayLike, curve: LegendEntry) -> None:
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
    titles = [texts.get(label, label) for label in (str(line.get_label()) for line in lines)]
    rows = 10 if len(ax.figure.axes) > 1 else 25
    legend = ax.legend(lines, titles, fontsize="small", ncols=1 + (len(lines) - 1) // rows)
    if beside:
        legend.set_loc("upper left")
        legend.set_bbox_to_anchor((1, 1))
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
