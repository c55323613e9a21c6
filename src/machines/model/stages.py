"""The layout of states that are divided into the stages of an Erlang-distributed wait.

A state E with k stages is an array with one more axis, of length k, at the end. Its name reads the total over
that axis. A user's functions never see the stages: they are traced with the layout of the totals.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from machines.expression.tables import Array
from machines.model.names import Description, Layout, Shape


def stage_count(layout: Layout, entry: int) -> int:
    """The number of stages of a state, which is 1 if it is not divided."""
    return layout.shapes[entry][-1] if layout.descriptions[entry].is_total else 1


def total_shape(layout: Layout, entry: int) -> Shape:
    """The shape that an entry's name reads."""
    return layout.shapes[entry][:-1] if layout.descriptions[entry].is_total else layout.shapes[entry]


def has_stages(layout: Layout) -> bool:
    return any(description.is_total for description in layout.descriptions)


def staged_layout(layout: Layout, counts: Mapping[int, int]) -> Layout:
    """The layout in which these entries have so many stages. A count of 1 undoes a division."""
    shapes = list(layout.shapes)
    descriptions = list(layout.descriptions)
    for entry, count in counts.items():
        shape = total_shape(layout, entry)
        shapes[entry] = (*shape, count) if count > 1 else shape
        descriptions[entry] = _staged_description(descriptions[entry], len(shape), count)
    return Layout(
        layout.what, layout.paths, shapes, layout.preferred, layout.aliases, layout.levels, descriptions
    )


def _staged_description(description: Description, axes: int, count: int) -> Description:
    labels = description.labels[:axes]
    if labels and count > 1:
        labels += (tuple(map(str, range(count))),)
    return description._replace(labels=labels, is_total=count > 1)


def totals_layout(layout: Layout) -> Layout:
    """The layout in which no state is divided."""
    if not has_stages(layout):
        return layout
    return staged_layout(layout, dict.fromkeys(range(len(layout.paths)), 1))


def stage_positions(before: Layout, after: Layout) -> list[range]:
    """For each number of a layout, its positions once some undivided entries have been divided."""
    positions: list[range] = []
    for entry in range(len(before.paths)):
        count = stage_count(after, entry) // stage_count(before, entry)
        positions += [range(first, first + count) for first in after.span(entry)[::count]]
    return positions


def summed_stages(layout: Layout, rows: Array) -> tuple[Layout, Array]:
    """The layout of the totals and their rows, from an array with a row for each number of a layout."""
    totals = totals_layout(layout)
    if totals is layout:
        return layout, rows
    return totals, np.add.reduceat(rows, [stages.start for stages in stage_positions(totals, layout)])


def staged_marks(marked: Sequence[int], before: Layout, after: Layout) -> tuple[int, ...]:
    """The positions of all the stages of some states, such as the infected."""
    is_marked = np.zeros(before.size)
    is_marked[list(marked)] = 1
    return tuple(np.flatnonzero(staged_values(is_marked, before, after)).tolist())


def staged_values(values: Array, before: Layout, after: Layout) -> Array:
    """Initial values for another number of stages. Where that number changes, each gets an equal part."""
    parts = [np.empty(0)]
    for entry in range(len(before.paths)):
        own = values[before.starts[entry] : before.starts[entry + 1]]
        old, new = stage_count(before, entry), stage_count(after, entry)
        parts.append(own if old == new else np.repeat(own.reshape(-1, old).sum(axis=1) / new, new))
    return np.concatenate(parts)
