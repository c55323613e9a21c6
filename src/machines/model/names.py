"""Dotted paths, the shorter names that match them, and where their numbers lie in a flat vector.

A composite calls the state `I` of its box `host` by the path `host.I`. A user may write any name that has
some of a path's parts in order and ends as it does, such as `I`, if it matches only one path. `*.I` means
every match. An element of an array is `I[1]`, or `I[resistant]` if the array has labels.
"""

from __future__ import annotations

import warnings
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from itertools import accumulate, count, product
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from machines.expression.tables import Array, Index
from machines.model.errors import callers_level
from wiring import cached_property, collector_paused, listing, suggestion

Shape: TypeAlias = tuple[int, ...]
# For each axis of an array, the labels along it.
AxisLabels: TypeAlias = tuple[tuple[str, ...], ...]
# Several matches of a name count as one thing if this function gives the same for each of their entries.
Identity: TypeAlias = Callable[[int], Hashable]
# A number or an array, which holds traced values while a function is being traced.
Numbers: TypeAlias = Any


class BadName(KeyError, ValueError, AttributeError):
    """A name matches nothing, or too much. Names come as keys, values and attributes, so it is all three."""

    def __str__(self) -> str:
        return str(self.args[0])


class Description(NamedTuple):
    """What a user has said of a state, to be shown with it.

    Attributes:
        symbol: How it prints, in LaTeX.
        unit: Its unit.
        doc: One line that says what it is.
        labels: The names of its elements, or nothing if they go by their positions.
        is_total: Whether the array's last axis runs over the parts of one thing, such as the stages of an
            Erlang wait. Its name then reads their total.
    """

    symbol: str | None = None
    unit: str | None = None
    doc: str | None = None
    labels: AxisLabels = ()
    is_total: bool = False


UNDESCRIBED = Description()


def unused_name(name: str, taken: Container[str]) -> str:
    """The name, with underscores added until it is free. A table's axis thus gives way to a user's column."""
    while name in taken:
        name += "_"
    return name


class Layout:
    """Named numbers and arrays, laid end to end in one flat vector. Each number or array is an *entry*.

    Attributes:
        what: What a message calls an entry: "state", "parameter", "input", "output" or "flow".
        paths: Each entry's full name.
        shapes: Each entry's shape, which is `()` for a number.
        preferred: A name is sought among this many first entries, and only then among the rest.
        aliases: Further paths to some entries: those that a shared state had in each of its boxes.
        levels: The paths of the boxes that are levels of a stratified machine.
        descriptions: Each entry's symbol, unit, doc and element labels.
        starts: Where each entry begins in the flat vector, and at last where the vector ends.
        size: The length of the flat vector.
    """

    def __init__(
        self,
        what: str,
        paths: Iterable[str],
        shapes: Iterable[Shape],
        preferred: int | None = None,
        aliases: Mapping[str, int] | None = None,
        levels: frozenset[str] = frozenset(),
        descriptions: Iterable[Description] = (),
    ) -> None:
        self.what = what
        self.paths = tuple(paths)
        self.shapes = tuple(shapes)
        self.preferred = len(self.paths) if preferred is None else preferred
        self.aliases = aliases or {}
        self.levels = levels
        self.descriptions = tuple(descriptions) or (UNDESCRIBED,) * len(self.paths)
        self.starts = [0, *accumulate(map(prod, self.shapes))]
        self.size = self.starts[-1]
        self._matches: dict[str, list[int]] = {}

    @classmethod
    def joined(cls, what: str, parts: Sequence[tuple[str, Layout]]) -> Layout:
        """Layouts one after another. Each comes with the prefix of its paths, such as `"host."`."""
        paths: list[str] = []
        shapes: list[Shape] = []
        descriptions: list[Description] = []
        aliases: dict[str, int] = {}
        for prefix, part in parts:
            if part.aliases:
                aliases |= {prefix + path: len(paths) + entry for path, entry in part.aliases.items()}
            paths += [prefix + path for path in part.paths]
            shapes += part.shapes
            descriptions += part.descriptions
        levels = frozenset(prefix + level for prefix, part in parts for level in part.levels)
        return cls(what, paths, shapes, None, aliases, levels, descriptions)

    def in_levels(self, levels: frozenset[str]) -> Layout:
        """The same layout, in which these boxes too are levels of a stratified machine."""
        if not levels:
            return self
        levels |= self.levels
        return Layout(
            self.what, self.paths, self.shapes, self.preferred, self.aliases, levels, self.descriptions
        )

    def part(self, entries: Sequence[int]) -> tuple[Layout, Index]:
        """The layout of some entries, and where their numbers lie in this one."""
        place = {entry: k for k, entry in enumerate(entries)}
        layout = Layout(
            self.what,
            [self.paths[entry] for entry in entries],
            [self.shapes[entry] for entry in entries],
            sum(entry < self.preferred for entry in entries),
            {path: place[entry] for path, entry in self.aliases.items() if entry in place},
            self.levels,
            [self.descriptions[entry] for entry in entries],
        )
        return layout, np.array([i for entry in entries for i in self.span(entry)], dtype=np.int64)

    def span(self, entry: int) -> range:
        """The positions of an entry's numbers in the flat vector."""
        return range(self.starts[entry], self.starts[entry + 1])

    def entry_at(self, position: int) -> int:
        """The entry that holds a position of the flat vector."""
        return bisect_right(self.starts, position) - 1

    def split(self, flat: Numbers, pack: Callable[[Numbers], Numbers] = np.array) -> list[Numbers]:
        """A flat sequence as one number or array for each entry."""
        return [
            pack(flat[start:end]).reshape(shape) if shape else flat[start]
            for start, end, shape in zip(self.starts, self.starts[1:], self.shapes, strict=False)
        ]

    @cached_property
    def entries(self) -> dict[str, int]:
        """The entry of each full path and alias."""
        entries = {path: entry for entry, path in enumerate(self.paths)}
        if len(entries) < len(self.paths):
            entries |= {path: entry for entry, path in enumerate(self.paths[: self.preferred])}
        return {**self.aliases, **entries} if self.aliases else entries

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One name for each number: an array `x` gives `x[0]` and `x[1]`, or its labels in the brackets."""
        if not any(self.shapes):
            return self.paths
        return tuple(path + end for entry, path in enumerate(self.paths) for end in self.subscripts(entry))

    def subscripts(self, entry: int, by_position: bool = False) -> list[str]:
        """What follows an entry's path in the name of each of its numbers, such as `[0]` or `[wild]`."""
        shape = self.shapes[entry]
        if not shape:
            return [""]
        labels = self.descriptions[entry].labels
        axes = labels if labels and not by_position else [map(str, range(length)) for length in shape]
        return [f"[{','.join(element)}]" for element in product(*axes)]

    @cached_property
    def _elements(self) -> Layout:
        """The layout in which each element of an array is an entry of its own."""
        labelled = [(path, k) for k, path in enumerate(self.paths) if self.descriptions[k].labels]
        aliases: dict[str, int] = {}
        for path, entry in (*reversed(labelled), *self.aliases.items()):
            for by_position in (False, True):
                names = [path + end for end in self.subscripts(entry, by_position)]
                aliases.update(zip(names, self.span(entry), strict=True))
        preferred = self.starts[self.preferred]
        of_entries = [each._replace(is_total=False) if each.is_total else each for each in self.descriptions]
        descriptions = [each for entry, each in enumerate(of_entries) for _ in self.span(entry)]
        return Layout(self.what, self.labels, [()] * self.size, preferred, aliases, self.levels, descriptions)

    @cached_property
    def _element_totals(self) -> Layout:
        """The layout in which each element of an array of totals is an entry, with its parts as its shape."""
        paths: list[str] = []
        entries: list[int] = []
        aliases: dict[str, int] = {}
        for entry, path in enumerate(self.paths):
            if not (self.descriptions[entry].is_total and len(self.shapes[entry]) > 1):
                paths.append(path)
                entries.append(entry)
                continue
            labelled, numbered = (
                [path + _without_last_axis(end) for end in self.subscripts(entry, by_position)]
                for by_position in (False, True)
            )
            step = self.shapes[entry][-1]
            aliases.update(zip(numbered[::step], count(len(paths))))
            paths += labelled[::step]
            entries += [entry] * len(labelled[::step])
        descriptions = [self.descriptions[entry]._replace(labels=()) for entry in entries]
        shapes = [
            self.shapes[entry][-1:] if each.is_total else self.shapes[entry]
            for entry, each in zip(entries, descriptions, strict=True)
        ]
        preferred = sum(entry < self.preferred for entry in entries)
        return Layout(self.what, paths, shapes, preferred, aliases, self.levels, descriptions)

    @cached_property
    def _by_ending(self) -> dict[str, list[tuple[str, int]]]:
        """The paths and their entries, by the last part of the path."""
        endings: dict[str, list[tuple[str, int]]] = defaultdict(list)
        with collector_paused():
            for pair in (*zip(self.paths, count()), *self.aliases.items()):
                endings[pair[0].rpartition(".")[2]].append(pair)
        return endings

    def matches(self, name: str) -> list[int]:
        """The entries whose paths have the name's parts in order, and end as it does."""
        if not _means_every(name) and name in self.entries:
            return [self.entries[name]]
        if name not in self._matches:
            self._matches[name] = self._search(str(name))
        return self._matches[name]

    def _search(self, name: str) -> list[int]:
        *boxes, ending = name.removeprefix("*.").split(".")
        candidates = self._by_ending.get(ending, ())
        found = sorted({entry for path, entry in candidates if _passes_through(path, boxes)})
        found = [entry for entry in found if entry < self.preferred] or found
        if found and self.levels and self.what == "output" and not _means_every(name):
            return self._outermost(found)
        return found

    def _outermost(self, found: list[int]) -> list[int]:
        """In a stratified machine, a box's own output stands for those of the levels inside it."""
        box = self.paths[found[0]].rpartition(".")[0]
        is_inside = not box or all(self.paths[entry].startswith(f"{box}.") for entry in found)
        return found[:1] if found[0] < self.preferred and is_inside else found

    def unstratified(self, path: str) -> str:
        """A path without the names of levels."""
        parts = path.split(".")
        kept = (part for k, part in enumerate(parts[:-1], 1) if ".".join(parts[:k]) not in self.levels)
        return ".".join([*kept, parts[-1]])

    def _are_levels(self, found: list[int]) -> bool:
        """Whether these entries are one thing in several levels."""
        if not self.levels or len(found) < 2:
            return False
        return len({(self.unstratified(self.paths[entry]), self.shapes[entry]) for entry in found}) == 1

    def knows(self, name: str) -> bool:
        """Whether the name matches any entry, or any element of one."""
        return bool(self._layout_for(name).matches(name))

    def _layout_for(self, name: str) -> Layout:
        """This layout, or that of its elements if the name is an element's."""
        if self.matches(name) or not str(name).endswith("]"):
            return self
        if self._elements.matches(name):
            return self._elements
        return self._element_totals if self._element_totals.matches(name) else self

    def select(self, name: str, identity: Identity | None = None) -> Selection:
        """What a name stands for. Several matches count as one if they all have the same `identity`."""
        layout = self._layout_for(name)
        found = layout.matches(name)
        if not found:
            known = self.labels if "[" in str(name) else self.paths
            raise BadName(f"there is no {self.what} {name!r}. {suggestion(name, known)}")
        if len(found) > 1:
            paths = listing(layout.paths[entry] for entry in found)
            # Elements count as one if the arrays that they belong to do.
            owners = [self.entry_at(i) for i in found] if layout is not self and identity else found
            are_one = identity and len(set(map(identity, owners))) == 1
            if not (_means_every(name) or are_one):
                raise BadName(
                    f"the {self.what} {name!r} could be any of {paths}"
                    f"{', which differ' if identity else ''}. Name one, or all of them with '*.{name}'."
                )
            if len({(layout.shapes[entry], layout.descriptions[entry].is_total) for entry in found}) > 1:
                raise BadName(f"{name!r} matches arrays of different shapes: {paths}. Name each one.")
        return Selection(layout, found, _means_every(name))

    def reading(self, name: str, identity: Identity | None = None) -> Selection:
        """As `select`, but a state or flow in several levels or stages is read as their sum."""
        layout = self._layout_for(name)
        found = layout.matches(name)
        is_count = self.what != "output" or all(entry >= layout.preferred for entry in found)
        if is_count and not _means_every(name) and layout._are_levels(found):
            selection = Selection(layout, found, every=False, summed=True)
        else:
            selection = self.select(name, identity)
        return _Totals(selection) if selection.has_parts else selection


def _without_last_axis(label: str) -> str:
    """`E[wild,0]` gives `E[wild]`, and `E[0]` gives `E`."""
    name, _, subscripts = label.rpartition("[")
    return f"{name}[{subscripts.rpartition(',')[0]}]" if "," in subscripts else name


def _means_every(name: str) -> bool:
    return str(name).startswith("*.")


def _passes_through(path: str, boxes: Sequence[str]) -> bool:
    """Whether these boxes are among those of a path, in this order."""
    remaining = iter(path.split(".")[:-1])
    return all(box in remaining for box in boxes)


class Selection:
    """The numbers that a name reaches.

    Attributes:
        layout: The layout in which it was found.
        entries: The entries that it matches.
        paths: Their paths.
        shape: Their common shape.
        every: Whether the name began with `*.`, so that each match is read apart.
        summed: Whether the matches are the levels of one thing, which are read as their sum.
        index: Their positions in the flat vector. The first axis runs over the matches.
        has_parts: Whether the last axis runs over the parts of a total, such as stages.
    """

    def __init__(self, layout: Layout, found: list[int], every: bool, summed: bool = False) -> None:
        self.layout = layout
        self.entries = found
        self.paths = [layout.paths[entry] for entry in found]
        self.shape = layout.shapes[found[0]]
        self.every = every
        self.summed = summed
        self.has_parts = layout.descriptions[found[0]].is_total
        self.index = np.array([layout.starts[entry] for entry in found])
        if self.shape:
            self.index = np.add.outer(self.index, np.arange(prod(self.shape)).reshape(self.shape))

    @property
    def total_shape(self) -> Shape:
        """The shape of each match, once any parts have been summed."""
        return self.shape[:-1] if self.has_parts else self.shape

    @property
    def part_count(self) -> int:
        """How many parts each total has, which is 1 if it is not divided."""
        return self.shape[-1] if self.has_parts else 1

    @property
    def positions(self) -> Index:
        """Where the numbers lie that a reading needs."""
        positions: Index = self.index if self.every or self.summed else self.index[0]
        return positions

    @property
    def labels(self) -> list[str]:
        """A name for each number of the reading. A sum is named without the levels that it runs over."""
        by_match = [
            [self.layout.labels[i] for i in row.flat] for row in self.index.reshape(len(self.paths), -1)
        ]
        if self.summed:
            return [_common_parts(labels) for labels in zip(*by_match, strict=True)]
        return [label for labels in (by_match if self.every else by_match[:1]) for label in labels]

    def gathered(self, numbers: Numbers) -> Numbers:
        """The reading, from the numbers at `positions`. They may have more axes after those."""
        return numbers.sum(axis=0) if self.summed else numbers

    def read(self, flat: Numbers) -> Numbers:
        """The reading, from the whole flat vector."""
        return self.gathered(flat[self.positions])

    def write(self, flat: Array, value: Numbers) -> None:
        """Set every match to a value that a user gave. A total is spread evenly over its parts."""
        try:
            if value is None or isinstance(value, str | complex):
                raise TypeError
            if not isinstance(value, float) and np.ndim(value) > len(self.shape) + self.every:
                raise ValueError
            is_total = self.has_parts and np.ndim(value) < len(self.shape) + self.every
            flat[self.index] = np.divide(value, self.shape[-1])[..., None] if is_total else value
        except (TypeError, ValueError):
            wanted = f"a number or an array of shape {self.shape}" if self.shape else "a number"
            hint = " What varies in time belongs in the box's function, or in an input." * callable(value)
            raise ValueError(f"{listing(self.paths, 3)} must be {wanted}, not {value!r}.{hint}") from None


class _Totals(Selection):
    """A reading of totals over their parts. The first axis of `index` runs over all that is summed."""

    def __init__(self, parts: Selection) -> None:
        super().__init__(parts.layout, parts.entries, parts.every, summed=True)
        self._parts = parts
        self.shape = parts.shape[:-1]
        self.has_parts = False
        by_part = np.moveaxis(parts.index, -1, 0)
        self.index = by_part if parts.every else by_part.reshape(-1, *self.shape)

    @property
    def labels(self) -> list[str]:
        return [_without_last_axis(label) for label in self._parts.labels[:: self._parts.shape[-1]]]


def _common_parts(paths: Iterable[str]) -> str:
    """The parts that all the paths have: `host.child.I` and `host.adult.I` give `host.I`."""
    columns = zip(*(path.split(".") for path in paths), strict=False)
    return ".".join(column[0] for column in columns if len(set(column)) == 1)


def assign(flat: Array, chosen: list[tuple[str, Selection, Numbers]], present: Array | None = None) -> None:
    """Write each name's value. Where two names reach one number, the one that reaches fewer numbers wins.

    So `{"*.k": 1, "a.k": 2}` sets every `k` to 1 but that of `a`. A name that is left with nothing to set
    gets a warning. But if the narrower names only repeat the `present` values, as they do in
    `{**machine.params, "k": 2}`, the wider name wins.
    """
    widest_first = sorted(chosen, key=lambda each: -each[1].index.size)
    for _, selection, value in widest_first:
        selection.write(flat, value)
    if len({selection.index.size for _, selection, _ in chosen}) < 2:
        return
    # For each number, how many numbers are reached by the name that has won it.
    winners_size = np.zeros(len(flat), dtype=int)
    for _, selection, _ in widest_first:
        winners_size[selection.index] = selection.index.size
    for name, selection, value in reversed(widest_first):
        index = selection.index
        if index.size == 1 or (winners_size[index] == index.size).any():
            continue
        written = flat[index]
        selection.write(flat, value)
        is_change = not np.array_equal(flat[index], written)
        if is_change and (present is None or not np.array_equal(written, present[index])):
            flat[index] = written
            warnings.warn(
                f"the value given for {name!r} is not used, because narrower names set all of "
                f"{listing(selection.paths, 4)}. Leave those out, or change them instead.",
                stacklevel=callers_level(),
            )
