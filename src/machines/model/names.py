"""Dotted paths, the shorter names that match them, and where their numbers lie in a flat vector."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import accumulate, count
from math import prod
from typing import Any, TypeAlias

import numpy as np

from machines.expression.tables import Array
from machines.model.errors import callers_level
from wiring import cached_property, collector_paused, listing, suggestion

Shape: TypeAlias = tuple[int, ...]


class BadName(KeyError, ValueError, AttributeError):
    """A name matches nothing, or too much. Names come as keys, values and attributes, so it is all three."""

    def __str__(self) -> str:
        return str(self.args[0])


def unused_name(name: str, taken: Container[str]) -> str:
    """For a table's axis, which gives way to a user's column of the same name."""
    while name in taken:
        name += "_"
    return name


class Layout:
    """Named numbers and arrays, laid end to end.

    A name is sought among the first `preferred`, then the rest. `aliases` are more paths to some entries:
    those that a shared state had in each of its boxes. `levels` are the paths of the boxes that are strata.
    """

    def __init__(
        self,
        what: str,
        paths: Iterable[str],
        shapes: Iterable[Shape],
        preferred: int | None = None,
        aliases: Mapping[str, int] | None = None,
        levels: frozenset[str] = frozenset(),
    ) -> None:
        self.aliases, self.levels = aliases or {}, levels
        self.what, self.paths, self.shapes = what, tuple(paths), tuple(shapes)
        self.preferred = len(self.paths) if preferred is None else preferred
        self.starts = [0, *accumulate(map(prod, self.shapes))]
        self.size = self.starts[-1]
        self._matches: dict[str, list[int]] = {}

    @classmethod
    def joined(cls, what: str, parts: Sequence[tuple[str, Layout]]) -> Layout:
        paths = [prefix + path for prefix, part in parts for path in part.paths]
        aliases, first = dict[str, int](), 0
        for prefix, part in parts:
            if part.aliases:
                aliases |= {prefix + path: first + entry for path, entry in part.aliases.items()}
            first += len(part.paths)
        levels = frozenset(prefix + level for prefix, part in parts for level in part.levels)
        return cls(what, paths, [shape for _, part in parts for shape in part.shapes], None, aliases, levels)

    def in_levels(self, levels: frozenset[str]) -> Layout:
        """The same layout, knowing that these boxes too are strata."""
        if not levels:
            return self
        return Layout(self.what, self.paths, self.shapes, self.preferred, self.aliases, self.levels | levels)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One name for each number: an array `x` gives `x[0]`, `x[1]` and so on."""
        if not any(self.shapes):
            return self.paths
        return tuple(
            label
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for label in (
                [f"{path}[{','.join(map(str, i))}]" for i in np.ndindex(shape)] if shape else [path]
            )
        )

    @cached_property
    def _by_ending(self) -> dict[str, list[tuple[str, int]]]:
        endings: dict[str, list[tuple[str, int]]] = defaultdict(list)
        with collector_paused():
            for pair in (*zip(self.paths, count()), *self.aliases.items()):
                endings[pair[0].rpartition(".")[2]].append(pair)
        return endings

    @cached_property
    def entries(self) -> dict[str, int]:
        entries = {path: entry for entry, path in enumerate(self.paths)}
        if len(entries) < len(self.paths):
            entries |= {path: entry for entry, path in enumerate(self.paths[: self.preferred])}
        return {**self.aliases, **entries} if self.aliases else entries

    @cached_property
    def _elements(self) -> Layout:
        aliases = {
            path + self.labels[i].removeprefix(self.paths[entry]): i
            for path, entry in self.aliases.items()
            for i in range(self.starts[entry], self.starts[entry + 1])
        }
        preferred = self.starts[self.preferred]
        return Layout(self.what, self.labels, [()] * self.size, preferred, aliases, self.levels)

    def matches(self, name: str) -> list[int]:
        """The entries whose paths have the name's parts in order, and end as it does."""
        if not str(name).startswith("*.") and name in self.entries:
            return [self.entries[name]]
        if name not in self._matches:
            *leading, ending = str(name).removeprefix("*.").split(".")
            found = sorted(
                {
                    entry
                    for path, entry in self._by_ending.get(ending, ())
                    for parts in [iter(path.split(".")[:-1])]
                    if all(part in parts for part in leading)
                }
            )
            found = [entry for entry in found if entry < self.preferred] or found
            if self.what == "output" and not str(name).startswith("*.") and self.levels and found:
                found = self._whole(found)
            self._matches[name] = found
        return self._matches[name]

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

    def _whole(self, found: list[int]) -> list[int]:
        """Among strata, a box's own output stands for those of the boxes inside it."""
        box = self.paths[found[0]].rpartition(".")[0]
        is_inside = not box or all(self.paths[entry].startswith(f"{box}.") for entry in found)
        return found[:1] if found[0] < self.preferred and is_inside else found

    def reading(self, name: str, identity: Callable[[int], Any] | None = None) -> Selection:
        """As `select`, but a state or flow that is matched in several levels is read as their sum."""
        layout = self if self.matches(name) or not self.knows(name) else self._elements
        found = layout.matches(name)
        is_count = self.what != "output" or all(entry >= layout.preferred for entry in found)
        if is_count and not str(name).startswith("*.") and layout._are_levels(found):
            return Selection(layout, found, every=False, summed=True)
        return self.select(name, identity)

    def knows(self, name: str) -> bool:
        return bool(self.matches(name) or (str(name).endswith("]") and self._elements.matches(name)))

    def select(self, name: str, identity: Callable[[int], Any] | None = None) -> Selection:
        """What a name stands for. Several matches count as one if they all have the same `identity`."""
        layout = self if self.matches(name) or not self.knows(name) else self._elements
        found, every = layout.matches(name), str(name).startswith("*.")
        if not found:
            raise BadName(f"there is no {self.what} {name!r}. {suggestion(name, self.paths)}")
        if len(found) > 1:
            paths = listing(layout.paths[entry] for entry in found)
            if not every and not (identity and layout is self and len(set(map(identity, found))) == 1):
                raise BadName(
                    f"the {self.what} {name!r} could be any of {paths}"
                    f"{', which differ' if identity else ''}. Name one, or all of them with '*.{name}'."
                )
            if len({layout.shapes[entry] for entry in found}) > 1:
                raise BadName(f"{name!r} matches arrays of different shapes: {paths}. Name each one.")
        return Selection(layout, found, every)

    def part(self, entries: Sequence[int]) -> tuple[Layout, Any]:
        """The layout of some entries, and where their numbers lie in this one."""
        index = [i for entry in entries for i in range(self.starts[entry], self.starts[entry + 1])]
        paths, shapes = [self.paths[e] for e in entries], [self.shapes[e] for e in entries]
        place = {entry: k for k, entry in enumerate(entries)}
        aliases = {path: place[entry] for path, entry in self.aliases.items() if entry in place}
        preferred = sum(entry < self.preferred for entry in entries)
        layout = Layout(self.what, paths, shapes, preferred, aliases, self.levels)
        return layout, np.array(index, dtype=np.int64)

    def split(self, flat: Any, pack: Callable[[Any], Any] = np.array) -> list[Any]:
        """A flat sequence as one number or array for each entry."""
        return [
            pack(flat[start:end]).reshape(shape) if shape else flat[start]
            for start, end, shape in zip(self.starts, self.starts[1:], self.shapes, strict=False)
        ]


class Selection:
    """The places that a name reaches: `index[match, ...]` is a position in the flat vector."""

    def __init__(self, layout: Layout, found: list[int], every: bool, summed: bool = False) -> None:
        self.layout, self.summed = layout, summed
        self.paths, self.shape, self.every = [layout.paths[e] for e in found], layout.shapes[found[0]], every
        starts = np.array([layout.starts[entry] for entry in found])
        self.index = starts
        if self.shape:
            self.index = np.add.outer(starts, np.arange(prod(self.shape)).reshape(self.shape))

    @property
    def positions(self) -> Any:
        """Where the numbers lie that a reading needs."""
        return self.index if self.every or self.summed else self.index[0]

    @property
    def labels(self) -> list[str]:
        """A name for each number of the reading. A sum is named without the levels that it runs over."""
        columns = [
            [self.layout.labels[i] for i in row.flat] for row in self.index.reshape(len(self.paths), -1)
        ]
        if not self.summed:
            return [label for column in (columns if self.every else columns[:1]) for label in column]
        parts = (
            zip(*(label.split(".") for label in row), strict=False) for row in zip(*columns, strict=True)
        )
        return [".".join(each[0] for each in row if len(set(each)) == 1) for row in parts]

    def gathered(self, numbers: Any) -> Any:
        """The reading, from the numbers at `positions`. They may have more axes after those."""
        return numbers.sum(axis=0) if self.summed else numbers

    def read(self, flat: Any) -> Any:
        return self.gathered(flat[self.positions])

    def write(self, flat: Any, value: Any) -> None:
        try:
            if value is None or isinstance(value, str | complex):
                raise TypeError
            if not isinstance(value, float) and np.ndim(value) > len(self.shape) + self.every:
                raise ValueError
            flat[self.index] = value
        except (TypeError, ValueError):
            wanted = f"a number or an array of shape {self.shape}" if self.shape else "a number"
            hint = " What varies in time belongs in the box's function, or in an input." * callable(value)
            raise ValueError(f"{listing(self.paths, 3)} must be {wanted}, not {value!r}.{hint}") from None


def assign(flat: Array, chosen: list[tuple[str, Selection, Any]], present: Array | None = None) -> None:
    """Write each name's value. Where two names reach one number, the narrower wins.

    A name that is left with nothing to set gets a warning. But if the narrower ones only repeat the `present`
    values, as in `{**machine.params, "k": 2}`, it wins over them.
    """
    ordered = sorted(chosen, key=lambda each: -each[1].index.size)
    for _, selection, value in ordered:
        selection.write(flat, value)
    if len(ordered) < 2 or ordered[0][1].index.size == ordered[-1][1].index.size:
        return
    narrowest = np.zeros(len(flat), dtype=int)
    for _, selection, _ in ordered:
        narrowest[selection.index] = selection.index.size
    for name, selection, value in reversed(ordered):
        index = selection.index
        if index.size == 1 or (narrowest[index] == index.size).any():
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
