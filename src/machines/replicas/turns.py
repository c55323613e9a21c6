"""One turn of a loop over many copies, which reads and writes for several of them at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from machines.compile.instructions import Writer
from machines.compile.memory import Indices
from machines.expression.tables import Index

# No more than this, since most of their numbers are fetched one by one.
LANES = 4


class Turn:
    """The copies from `first` on, one in each of the writer's lanes. Arrays have an entry for each copy."""

    def __init__(self, writer: Writer, indices: Indices, first: str) -> None:
        self.writer, self._indices, self._first = writer, indices, first
        self._known: dict[Any, list[str]] = {}

    def load(self, base: str, places: Index) -> str:
        writer, step = self.writer, _step(places)
        if step == 1 or writer.lanes == 1:
            return writer.load(writer.place(base, self.numbers(places)[0], "double"), 0)
        if step == 0:
            return writer.joined([writer.load(base, places[0], "double")] * writer.lanes)
        return writer.joined([writer.load(base, place, "double") for place in self.numbers(places)])

    def load_or_first(self, base: str, mask: str) -> str:
        """The copies' own numbers if the mask is all ones, or those of the first copies if it is zero."""
        place = self.writer.value(f"and i64 {self._first}, {mask}")
        return self.writer.load(self.writer.place(base, place, "double"), 0)

    def store(self, value: str, base: str, places: Index) -> None:
        writer, at = self.writer, self.numbers(places)
        if _step(places) == 1 or writer.lanes == 1:
            writer.store(value, writer.place(base, at[0], "double"), 0)
            return
        for lane, place in enumerate(at):
            number = writer.value(f"extractelement {writer.real} {value}, i32 {lane}")
            writer.write(f"store double {number}, ptr {writer.place(base, place, 'double')}")

    def numbers(self, numbers: Index) -> list[str]:
        """Each lane's entry. Those that rise evenly need no table."""
        writer, step = self.writer, _step(numbers)
        key = self._indices.compact(numbers) if step is None else (int(numbers[:1].sum()), step)
        if key not in self._known:
            start, kind = key
            if step is None:
                self._known[key] = self._from_table(start, str(kind))
            else:
                first = writer.value(f"mul i64 {self._first}, {step}")
                offsets = (start + step * lane for lane in range(writer.lanes))
                self._known[key] = [writer.value(f"add i64 {first}, {offset}") for offset in offsets]
        return self._known[key]

    def _from_table(self, start: int, kind: str) -> list[str]:
        """All the lanes' entries are fetched at once and then parted, since loads are what limits a loop."""
        writer, bits = self.writer, int(kind[1:])
        table, wide = (
            writer.place(writer.place("%indices", start, "i32"), self._first, kind),
            f"i{bits * writer.lanes}",
        )
        whole = writer.value(f"freeze {wide} {writer.value(f'load {wide}, ptr {table}, align 2')}")
        parts = [writer.value(f"lshr {wide} {whole}, {bits * lane}") for lane in range(writer.lanes)]
        if writer.lanes > 1:
            parts = [writer.value(f"trunc {wide} {part} to {kind}") for part in parts]
        return [writer.value(f"zext {kind} {part} to i64") for part in parts]


def _step(numbers: Index) -> int | None:
    step = int(numbers[1] - numbers[0]) if len(numbers) > 1 else 0
    is_even = not len(numbers) or numbers[-1] - numbers[0] == step * (len(numbers) - 1)
    return step if is_even and np.all(np.diff(numbers) == step) else None


def copies_by_turn(count: int, lanes: int) -> Index:
    """A row of copies for each turn. The last may overlap the one before, so that no lane is idle."""
    return np.minimum(np.arange(0, count, lanes), count - lanes)[:, None] + np.arange(lanes)


@contextmanager
def turns(writer: Writer, indices: Indices, count: int, first: str, end: str) -> Iterator[tuple[str, Turn]]:
    """A loop over these rows of `copies_by_turn`. It gives the row's number, and its turn."""
    with writer.loop(first, end) as (row,):
        copy, last = writer.value(f"mul i64 {row}, {writer.lanes}"), count - writer.lanes
        if count % writer.lanes:
            copy = writer.value(
                f"select i1 {writer.value(f'icmp slt i64 {copy}, {last}')}, i64 {copy}, i64 {last}"
            )
        yield row, Turn(writer, indices, copy)


def sliced(starts: Index, lanes: int) -> tuple[Index, Index]:
    """Rows of a sparse matrix, which begin at `starts`, laid side by side in the lanes of each turn.

    It gives where each turn's slices begin, and each slice's entries, with −1 where a row has ended. This is
    the sliced ELLPACK format.
    """
    rows = copies_by_turn(len(starts) - 1, lanes)
    longest = np.diff(starts)[rows].max(axis=1, initial=0)
    firsts = np.append(0, np.cumsum(longest))
    rows = np.repeat(rows, longest, axis=0)
    entries = starts[rows] + (np.arange(len(rows)) - np.repeat(firsts[:-1], longest))[:, None]
    return firsts, np.where(entries < starts[rows + 1], entries, -1).ravel()
