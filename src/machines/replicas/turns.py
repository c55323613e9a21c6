"""One turn, or iteration, of a loop over many copies. It works on several at once, one in each SIMD lane.

These functions write LLVM's text. A `str` is the name of a value there.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from machines.compile.instructions import Writer
from machines.compile.memory import Indices
from machines.expression.tables import Index

# More lanes gain nothing, since most of their numbers must be fetched one by one.
LANES = 4


class Turn:
    """Loads and stores for the copies from `first` on. An array of `places` has an entry for every copy."""

    def __init__(self, writer: Writer, indices: Indices, first: str) -> None:
        self.writer = writer
        self._indices = indices
        self._first = first
        self._numbers: dict[tuple[int, int | str], list[str]] = {}

    def load(self, base: str, places: Index) -> str:
        """A vector of the doubles that lie at each lane's place, counted from the pointer `base`."""
        writer = self.writer
        stride = _stride(places)
        if stride == 1 or writer.lanes == 1:
            return writer.load(writer.place(base, self.numbers(places)[0], "double"), 0)
        if stride == 0:
            return writer.joined([writer.load(base, places[0], "double")] * writer.lanes)
        return writer.joined([writer.load(base, place, "double") for place in self.numbers(places)])

    def load_or_first(self, base: str, mask: str) -> str:
        """The copies' own numbers if the mask is all ones, or those of the first copies if it is zero."""
        place = self.writer.value(f"and i64 {self._first}, {mask}")
        return self.writer.load(self.writer.place(base, place, "double"), 0)

    def store(self, value: str, base: str, places: Index) -> None:
        """The reverse of `load`."""
        writer = self.writer
        own_places = self.numbers(places)
        if _stride(places) == 1 or writer.lanes == 1:
            writer.store(value, writer.place(base, own_places[0], "double"), 0)
            return
        for lane, place in enumerate(own_places):
            number = writer.value(f"extractelement {writer.real} {value}, i32 {lane}")
            writer.write(f"store double {number}, ptr {writer.place(base, place, 'double')}")

    def numbers(self, numbers: Index) -> list[str]:
        """Each lane's entry of an array of integers. If they rise evenly it is computed, and if not, read."""
        stride = _stride(numbers)
        if stride is None:
            start, integer_type = self._indices.compact(numbers)
            if (start, integer_type) not in self._numbers:
                self._numbers[start, integer_type] = self._from_table(start, integer_type)
            return self._numbers[start, integer_type]
        start = int(numbers[0]) if len(numbers) else 0
        if (start, stride) not in self._numbers:
            writer = self.writer
            shift = writer.value(f"mul i64 {self._first}, {stride}")
            offsets = (start + stride * lane for lane in range(writer.lanes))
            self._numbers[start, stride] = [writer.value(f"add i64 {shift}, {each}") for each in offsets]
        return self._numbers[start, stride]

    def _from_table(self, start: int, integer_type: str) -> list[str]:
        """All the lanes' entries are fetched as one wide integer and then split, since loads limit a loop."""
        writer = self.writer
        bits = int(integer_type.removeprefix("i"))
        wide_type = f"i{bits * writer.lanes}"
        address = writer.place(writer.place("%indices", start, "i32"), self._first, integer_type)
        loaded = writer.value(f"load {wide_type}, ptr {address}, align 2")
        whole = writer.value(f"freeze {wide_type} {loaded}")
        parts = [writer.value(f"lshr {wide_type} {whole}, {bits * lane}") for lane in range(writer.lanes)]
        if writer.lanes > 1:
            parts = [writer.value(f"trunc {wide_type} {part} to {integer_type}") for part in parts]
        return [writer.value(f"zext {integer_type} {part} to i64") for part in parts]


def _stride(numbers: Index) -> int | None:
    """The difference from each number to the next, or None if it is not always the same."""
    stride = int(numbers[1] - numbers[0]) if len(numbers) > 1 else 0
    # Looking at the last number first spares most uneven arrays the full test.
    may_be_even = not len(numbers) or numbers[-1] - numbers[0] == stride * (len(numbers) - 1)
    return stride if may_be_even and np.all(np.diff(numbers) == stride) else None


def copies_by_turn(count: int, lanes: int) -> Index:
    """A row of copies for each turn. The last may overlap the one before, so that no lane is idle."""
    return np.minimum(np.arange(0, count, lanes), count - lanes)[:, None] + np.arange(lanes)


@contextmanager
def turns(writer: Writer, indices: Indices, count: int) -> Iterator[tuple[str, Turn]]:
    """Write a loop over the rows of `copies_by_turn`. Its body is given the row's number, and its `Turn`."""
    turn_count = (count + writer.lanes - 1) // writer.lanes
    with writer.loop("0", str(turn_count)) as (row,):
        first = writer.value(f"mul i64 {row}, {writer.lanes}")
        if count % writer.lanes:
            latest = count - writer.lanes
            fits = writer.value(f"icmp slt i64 {first}, {latest}")
            first = writer.value(f"select i1 {fits}, i64 {first}, i64 {latest}")
        yield row, Turn(writer, indices, first)


def sliced(starts: Index, lanes: int) -> tuple[Index, Index]:
    """A sparse matrix, whose rows begin at `starts`, in the sliced ELLPACK format.

    The rows of one turn lie side by side. A slice holds the k-th entry of each, or −1 where a row has ended.
    The result is the number of each turn's first slice, and the entries of all the slices.
    """
    rows = copies_by_turn(len(starts) - 1, lanes)
    slice_counts = np.diff(starts)[rows].max(axis=1, initial=0)
    first_slices = np.append(0, np.cumsum(slice_counts))
    rows_by_slice = np.repeat(rows, slice_counts, axis=0)
    k = np.arange(len(rows_by_slice)) - np.repeat(first_slices[:-1], slice_counts)
    entries = starts[rows_by_slice] + k[:, None]
    return first_slices, np.where(entries < starts[rows_by_slice + 1], entries, -1).ravel()
