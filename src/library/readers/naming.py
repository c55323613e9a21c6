"""What a keyword names: a column, or the rows of a place, with perhaps a unit that the file leaves out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from wiring import listing

from .blocks import unmerged
from .columns import Column, DatedTable
from .reshaping import rejoined
from .vocabulary import BRACKETS, bare, words

_UNIT = re.compile(r"(.*?) *(\([^()]*\)|\[[^][]*\])")
_QUALIFIED = re.compile(r"(.+?) *\[(.+)\]")


@dataclass(frozen=True)
class Choice:
    """The column that a keyword names, or else the part of the table in which to look for one."""

    table: DatedTable
    column: Column | None = None
    place: str = ""


def choose(table: DatedTable, keyword: str) -> Choice:
    """Find what the user gave for this keyword. Brackets at its end that name nothing are a unit."""
    name = table.source.named[keyword]
    if name is None:
        return Choice(table)
    if found := _find(table, name.strip(), keyword):
        return found
    # Counts have no unit, so in 'cases [North]' the brackets can only be a place that the table lacks.
    is_place = keyword == "column" and name.strip().endswith("]")
    if not is_place and (split := _UNIT.fullmatch(name.strip())):
        stem, unit = split.groups()
        if found := _find(table, stem, keyword) if stem else Choice(table):
            if found.column:
                return replace(found, column=replace(found.column, name=f"{found.column.name} {unit}"))
            columns = [replace(column, name=f"{column.name} {unit}") for column in found.table.columns]
            return replace(found, table=replace(found.table, columns=columns))
    raise table.source.error(f"{keyword}={name!r} names no column of values, and no place. {table.choices()}")


def _find(table: DatedTable, name: str, keyword: str) -> Choice | None:
    """Try a name as a column, a place, a column at a place, and the bracketed part of a column's name."""
    key = words(name)

    def column(part: DatedTable, *tests: Callable[[str], bool]) -> Choice | None:
        for test in tests:
            if found := [column for column in part.columns if test(column.name)]:
                return Choice(part, part.only(found, keyword))
        return None

    def same(own: str) -> bool:
        return bool(key) and words(own).replace(" ", "") == key.replace(" ", "")

    if found := column(table, lambda own: own == name, same, lambda own: bool(key) and bare(own) == key):
        return found
    if part := at_place(table, name):
        return Choice(part, place=name)
    if (qualified := _QUALIFIED.fullmatch(name)) and (part := at_place(table, qualified[2])):
        return column(part, lambda own: bare(own) == bare(qualified[1]))
    return column(table, lambda own: bool(key) and key in map(words, BRACKETS.findall(own)))


def at_place(table: DatedTable, place: str) -> DatedTable | None:
    """The rows that carry a label, such as 'North', or several: 'North, female'. None if none do."""
    rows = _labelled(table, place)
    if rows is None:
        each = [found for label in place.split(",") if (found := _labelled(table, label)) is not None]
        if len(each) <= place.count(","):
            return None
        rows = np.logical_and.reduce(each)
    return rejoined(table.part(rows)) if rows.any() else None


def _labelled(table: DatedTable, label: str) -> np.ndarray | None:
    """Which rows carry a label, in any column or, as in 'District=North', in one."""
    heading, _, value = label.rpartition("=")
    key = words(value)
    found = {}
    for column in table.labels:
        # A number is a place's code only if it is too long to be met by chance.
        if words(column.name) != words(heading) and (heading or (column.is_numeric() and len(key) < 4)):
            continue
        spellings = [cell for cell in column.cells.unique() if key and key in _spellings(cell)]
        if spellings:
            found[column.name] = np.isin(filled_labels(table, column), spellings)
    if len({rows.tobytes() for rows in found.values()}) > 1:
        ways = listing(repr(f"{name}={value}") for name in found)
        raise table.source.error(f"{label!r} is in more than one column. Write one of these: {ways}.")
    return next(iter(found.values())) if found else _on_sheet(table, label)


def _on_sheet(table: DatedTable, name: str) -> np.ndarray | None:
    """Which rows are on the sheet of this name. None if none are."""
    sheets = table.labels[0].cells.index.get_level_values(0)
    matching = [sheet for sheet in sheets.unique() if words(sheet) and words(sheet) == words(name)]
    return np.asarray(sheets.isin(matching)) if matching else None


def filled_labels(table: DatedTable, column: Column) -> list[str]:
    """A column's labels. One that is never written twice running stands for the blanks below it."""
    cells = column.cells.tolist()
    given = [cell for cell in cells if cell]
    repeated = any(a and a == b for a, b in pairwise(cells))
    if repeated or (table.source.combine == "count" and len(set(given)) < len(given)):
        if table.source.combine and len(given) < len(cells):
            table.source.remarks.append(
                f"Left out the rows with no {column.name!r}: {len(cells) - len(given)}."
            )
        return list(cells)
    return unmerged(cells)


def _spellings(cell: str) -> tuple[str, str]:
    """A label, with and without the code that may lead it."""
    return words(cell), re.sub(r"^\d{4,} ", "", words(cell))
