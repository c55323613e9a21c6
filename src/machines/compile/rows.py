"""Many states read at one time in the past, as one row of the dense output instead of a search for each."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from machines.expression.graph import Node
from machines.expression.tables import VALUE, Table

# Fewer readings than this are as quick one by one. A gap of more columns than this ends a row.
FEWEST = 16


class Row(NamedTuple):
    """The `recall` nodes that read a table at the time `then`, by their columns, which rise."""

    then: int
    table: Table | str
    recalls: dict[int, int]


def rows_of(nodes: Sequence[Node], recalls: Iterable[int]) -> Iterator[Row]:
    together: dict[tuple[int, Table | str], dict[int, int]] = defaultdict(dict)
    for node in recalls:
        _, (then,), reading = nodes[node]
        if reading.asked == VALUE:
            together[then, reading.table][reading.column] = node
    for (then, table), by_column in together.items():
        columns = sorted(by_column)
        gaps = [i for i in range(1, len(columns)) if columns[i] - columns[i - 1] > FEWEST]
        for start, end in pairwise([0, *gaps, len(columns)]):
            if end - start >= FEWEST:
                yield Row(then, table, {column: by_column[column] for column in columns[start:end]})
