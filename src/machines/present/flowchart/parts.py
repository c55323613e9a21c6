"""What a flow chart shows, before anything has a place, and the plainer forms of a crowded chart."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from machines.present.flowchart.formula import visible
from wiring import listing
from wiring.drawing import escape

# More characters than this do not fit beside an arrow.
LONGEST_LABEL = 44
# A formula of at most so many characters stays beside its arrow, however crowded the chart is.
_SHORT_LABEL = 12
_MOST_LISTED = 6


class Compartment(NamedTuple):
    """One node of the chart.

    Attributes:
        box: The path of the box in whose frame it lies.
        text: Its name, as markup. It is empty for the dot where a flow with several sources or targets forks.
        is_infected: Whether it is shaded as infected.
        is_many: Whether it stands for an array, or for several boxes' compartments.
        drift: Markup to follow its name: what `dynamics` adds to its rate, or makes its next value.
        note: Its doc, unit and labels, for the tooltip.
    """

    box: str
    text: str
    is_infected: bool = False
    is_many: bool = False
    drift: str = ""
    note: str = ""


class Arrow(NamedTuple):
    """One flow of the chart.

    Attributes:
        source: The path of the compartment that it leaves, or None for a birth.
        target: The path of the compartment that it enters, or None for a death.
        text: Its label, as markup.
        name: The flow's full name, for the tooltip.
        waits: Whether it follows a fixed delay.
        title: The flow's short name, as markup. It is the label if the formula is too long.
        formula: Its rate or its delay, as markup, or nothing if that cannot be written on a line.
        is_coloured: Whether it has the colour of infection, because its causes are in the legend.
    """

    source: str | None
    target: str | None
    text: str
    name: str
    waits: bool = False
    title: str = ""
    formula: str = ""
    is_coloured: bool = False

    def named(self) -> "Arrow":
        """The arrow with its name in place of its formula."""
        return self._replace(text=self.text.replace(self.formula, self.title, 1)) if self.formula else self


def _is_long(arrow: Arrow) -> bool:
    return len(visible(arrow.formula)) > max(_SHORT_LABEL, len(visible(arrow.title)))


class Frame(NamedTuple):
    """A box: its name, and a note if it stands for several. Both are markup."""

    title: str
    note: str = ""


@dataclass
class Chart:
    """All that a flow chart shows.

    Attributes:
        compartments: The nodes, by path.
        arrows: The flows.
        frames: The boxes, by path.
        infections: The dashed lines. Each joins an infectious compartment to the index of an arrow, or to the
            path of a compartment whose infections are not a flow.
        notes: Lines for the legend, as markup.
    """

    compartments: dict[str, Compartment] = field(default_factory=dict)
    arrows: list[Arrow] = field(default_factory=list)
    frames: dict[str, Frame] = field(default_factory=dict)
    infections: list[tuple[str, int | str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def legend(self) -> list[str]:
        """The lines under the chart: the formula of each arrow that bears only its name, and the notes."""
        named = [arrow for arrow in self.arrows if arrow.formula not in ("", arrow.text.partition("  ×")[0])]
        entries = [
            (arrow.title, arrow.source or arrow.target or "", f"<I>{arrow.formula}</I>") for arrow in named
        ]
        return [*_legend_lines(entries), *self.notes]

    def with_names(self) -> "Chart":
        """The chart in which the flows' names stand in for formulas that take more room than they do."""
        return replace(self, arrows=[arrow.named() if _is_long(arrow) else arrow for arrow in self.arrows])

    def without_dashed_lines(self) -> "Chart":
        """The chart in which infections are coloured and named, and the legend says who causes them."""
        causes: dict[int | str, list[str]] = {}
        for cause, at in self.infections:
            causes.setdefault(at, []).append(cause)
        entries = []
        for at, found in causes.items():
            meaning = f"caused by {escape(listing(found, _MOST_LISTED))}"
            if isinstance(at, str):
                entries.append((escape(at), at, meaning))
            else:
                arrow = self.arrows[at]
                entries.append((arrow.title, arrow.source or arrow.target or "", meaning))
        arrows = [
            arrow.named()._replace(is_coloured=True) if k in causes else arrow
            for k, arrow in enumerate(self.arrows)
        ]
        return replace(self, arrows=arrows, infections=[], notes=[*self.notes, *_legend_lines(entries)])


def _legend_lines(entries: Iterable[tuple[str, str, str]]) -> list[str]:
    """A line for each meaning of each name.

    An entry has a name, the compartment where it stands, and a meaning.
    The compartments are given only for a name with several meanings.
    """
    places: dict[tuple[str, str], list[str]] = {}
    for title, place, meaning in entries:
        places.setdefault((title, meaning), []).append(place)
    counts = Counter(title for title, _ in places)
    lines = []
    for (title, meaning), found in places.items():
        where = f" (at {escape(listing(found, _MOST_LISTED))})" if counts[title] > 1 else ""
        lines.append(f"{title}{where}:  {meaning}")
    return lines
