"""The reader that weather and cases share: from a file to named columns of dated cells."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import compress
from math import isclose

import numpy as np
import pandas as pd

from .blocks import ENOUGH_ROWS, SheetBlock, blocks, header
from .columns import Column, DatedTable
from .dates import DateColumn, find_dates, read_dates
from .numerals import is_missing, is_number, readings
from .periods import stated_periods
from .reshaping import distinct, stack
from .sheets import read_sheets
from .source import Place, Source, row_name
from .spellings import Conventions, looks_dated, stamp
from .vocabulary import END, PARTS, TOTAL, YEAR, names_time, says, words

# Whether a column's name, or a table's title, is that of what is being looked for.
Wanted = Callable[[str], bool]
_TABNET = re.compile(r" *Per.odo ?: ?\S")  # The last line of the title in Brazil's DATASUS tables.


@dataclass(frozen=True)
class _NamedBlock:
    """One piece of a table, which may go on in other blocks or on other sheets.

    Attributes:
        sheet, separator, epoch: Those of its `Sheet`.
        block: Its rows.
        names: The names of its columns.
        header_cells: How many cells its header's row has, or 0 if it has none.
    """

    sheet: str
    separator: str
    epoch: datetime
    block: SheetBlock
    names: list[str]
    header_cells: int

    @property
    def place(self) -> Place:
        return self.sheet, self.block.rows[0][0]


def read_tables(source: Source, *wants: Wanted) -> list[DatedTable]:
    """For each test of names, the file's table that passes it best. Usually one table serves all."""
    found = _find(source)
    chosen = [max(found, key=lambda table: (_merit(table, w), len(table[0].block.rows))) for w in wants]
    used = {pieces[0].place: pieces for pieces in chosen}
    for best, wanted in zip(chosen, wants, strict=True):
        rivals = [t[0].place for t in found if t[0].place not in used and _rivals(t, best, wanted)]
        if rivals:
            source.remarks.append(
                f"Read the table at {row_name(best[0].place)}, not the other one at {row_name(rivals[0])}."
            )
    tables = {place: _table(source, pieces, titled=len(used) > 1) for place, pieces in used.items()}
    return [tables[pieces[0].place] for pieces in chosen]


def _find(source: Source) -> list[list[_NamedBlock]]:
    """The tables of a file. Blocks with the same header continue each other, even across sheets."""
    tables: dict[tuple[str, ...], list[_NamedBlock]] = {}
    for sheet, separator, rows, epoch in read_sheets(source):
        for block in blocks(rows):
            piece = _NamedBlock(sheet, separator, epoch, block, *header(block))
            tables.setdefault(tuple(map(words, piece.names)), []).append(piece)
    if not tables:
        raise source.error(
            "found no rows of data with dates. The table needs a header, and below it rows with a date "
            "(such as 2024-01-31 or 2024-01) and numbers."
        )
    return list(tables.values())


def _merit(pieces: list[_NamedBlock], wanted: Wanted) -> tuple[bool, int, int]:
    """Whether a table is long enough not to be metadata, how surely it is wanted, and its size."""
    first, size = pieces[0], min(ENOUGH_ROWS, sum(piece.block.size for piece in pieces))
    titled = any(wanted(piece.sheet) or wanted(piece.block.title) for piece in pieces)
    return size == ENOUGH_ROWS, 2 if any(map(wanted, first.names)) else int(titled), size


def _rivals(other: list[_NamedBlock], best: list[_NamedBlock], wanted: Wanted) -> bool:
    """Whether the user may have meant another table, or taken it for a part of the one that is read."""
    merit = _merit(other, wanted)
    if other[0].sheet == best[0].sheet:
        return merit[2] >= (1 if other[0].place > best[0].place else ENOUGH_ROWS)
    return merit[0] and merit == _merit(best, wanted)


def _table(source: Source, pieces: list[_NamedBlock], titled: bool) -> DatedTable:
    """Date the rows of a table. `titled` says that only its title tells what a wide table holds."""
    first = pieces[0]
    names, cells = _row_for_each_period(source, pieces, titled)
    dating, time_columns = find_dates(source, names, cells)
    others = [i for i in cells if i not in time_columns]
    stamps = read_dates(source, dating, cells.index, first.epoch)
    units = Counter(found[0] for found in stamps if found)
    unit = max(units, key=units.__getitem__, default="D")
    dated = np.array([found is not None and found[0] == unit for found in stamps])
    _check_undated(source, dating, cells, others, dated)
    notes = _notes(first, cells[~dated])
    when = pd.DatetimeIndex([found[1] for found in stamps if found and found[0] == unit])
    cells = cells[dated]
    for piece in pieces:
        _check_widths(source, piece, cells.index)
    rows = np.arange(len(when))
    columns = distinct([Column(names[i], cells[i], when, rows) for i in others])
    # A list of patients may hold nothing but their dates.
    labels = [Column(names[i], cells[i], when, rows) for i in others or dating.columns]
    row_periods = stated_periods(names, cells, list(compress(dating.texts, dated)), time_columns)
    return DatedTable(
        source, columns, labels, unit, says(dating.name, END), notes, first.separator, row_periods
    )


def _row_for_each_period(
    source: Source, pieces: list[_NamedBlock], titled: bool
) -> tuple[list[str], pd.DataFrame]:
    """The names and cells of all pieces, with the periods of a wide table turned to run down."""
    first = pieces[0]
    names, cells = _joined(source, pieces)
    above = [" ".join(row) for _, row in first.block.above[:-1]]
    if first.separator == ";" and any(map(_TABNET.match, above)) and (cells == "-").any(axis=None):
        source.remarks.append("A dash was read as 0, as TabNet writes it.")
        cells = cells.mask(cells == "-", "0")
    if first.block.across:
        quantity = f"{first.sheet} {first.block.title}".strip() if titled and len(pieces) == 1 else ""
        names, cells = stack(source, names, cells, first.block.across, quantity or "value")
        years = set(re.findall(rf"\b{YEAR}\b", " ".join([first.sheet, *above])))
        yearless = not any(names_time(name, PARTS["year"]) for name in names)
        if first.block.across.part in ("week", "month") and yearless and len(years) == 1:
            source.remarks.append(f"The year, {min(years)}, was taken from the title.")
            cells[len(names)] = pd.Series(min(years), cells.index, dtype=object)
            names = [*names, "year"]
    return names, cells


def _notes(first: _NamedBlock, undated: pd.DataFrame) -> list[str]:
    """The lines above and below the data, without the header. They may give units and missing values."""
    rows = [row for _, row in first.block.above[-200:]] + undated[-50:].to_numpy().tolist()
    return [" ".join(row).strip() for row in rows if tuple(row[:2]) != tuple(first.names[:2])]


def _joined(source: Source, pieces: list[_NamedBlock]) -> tuple[list[str], pd.DataFrame]:
    """The rows of all pieces. Their sheets and titles, which name a year or a place, become a column."""
    names, cells = pieces[0].names, pd.concat([_cells(source, piece) for piece in pieces])
    kinds = [piece.sheet for piece in pieces], [piece.block.title for piece in pieces]
    labels = [", ".join(parts) for parts in zip(*(k for k in kinds if len(set(k)) > 1), strict=True)]
    if not labels:
        return names, cells
    years = [set(re.findall(rf"(?<![\d/-]){YEAR}(?![\d/-])", label)) for label in labels]
    yearly = all(len(year) == 1 for year in years) and len(set().union(*years)) == len(pieces)
    yearly = yearly and not any(names_time(name, PARTS["year"]) for name in names)
    values = np.array([min(year) for year in years] if yearly else labels, dtype=object)
    cells[len(names)] = np.repeat(values, [len(piece.block.rows) for piece in pieces])
    return [*names, "year" if yearly else "sheet"], cells.astype(object)


def _cells(source: Source, piece: _NamedBlock) -> pd.DataFrame:
    rows, width = piece.block.rows, len(piece.names)
    if len(rows) * width > 20 * sum(len(cells) for _, cells in rows) + 1e6:
        raise source.error(f"the header has {width} columns, but most rows far fewer. Remove some.")
    padded = [cells if len(cells) == width else (cells + ("",) * width)[:width] for _, cells in rows]
    places = pd.MultiIndex.from_product([[piece.sheet], np.array([number for number, _ in rows])])
    return pd.DataFrame(padded, index=places, dtype=object)


def _check_widths(source: Source, piece: _NamedBlock, dated: pd.Index) -> None:
    """Refuse a row of a text file whose cells may have slid under the wrong names."""
    if not piece.separator:
        return
    width = piece.header_cells or len(piece.names)
    odd = [(n, cells) for n, cells in piece.block.rows if len(cells) != width and (piece.sheet, n) in dated]
    for number, cells in odd:
        if _may_have_slid(piece, cells, width):
            raise source.error(
                f"this row has {len(cells)} cells, but the header has {width}. Name each column, fill "
                f"it in each row, and put quotes around values that hold {piece.separator!r}.",
                (piece.sheet, number),
            )
    # Many short rows are a habit of leaving out blanks. One among rows that end in numbers is a slip.
    short = [n for n, cells in odd if 1 < len(cells) < width]
    if len(short) == 1 and any(is_number(c[-1]) for _, c in piece.block.rows[:5] if len(c) == width):
        source.remarks.append(
            f"The cells that {row_name((piece.sheet, short[0]))} lacks were taken to be its last ones."
        )


def _may_have_slid(piece: _NamedBlock, cells: tuple[str, ...], width: int) -> bool:
    """Whether a row that does not have `width` cells is unsafe to read from the left."""
    if piece.separator == " ":
        return not _ends_in_remark(cells, width)
    split_at_thousands = len(cells) > len(piece.names) and re.search(r",\d{1,3},\d{3},", ",".join(cells))
    return bool(any(cells[width:]) or split_at_thousands)


def _ends_in_remark(cells: tuple[str, ...], width: int) -> bool:
    """Whether a full row of numbers is followed by words, such as 'Provisional'."""
    full = all(is_number(cell.rstrip("*#")) or is_missing(cell) for cell in cells[1:width])
    return full and len(cells) > width and cells[width][:1].isalpha() and not is_missing(cells[width])


def _check_undated(
    source: Source, dating: DateColumn, cells: pd.DataFrame, others: list[int], dated: np.ndarray
) -> None:
    """Let totals and notes go, and refuse any other row that has values but no date."""
    last = np.flatnonzero(dated)[-1] if dated.any() else len(dated)
    grid = cells.to_numpy()
    for at in np.flatnonzero(~dated):
        row, text = grid[at], dating.texts[at]
        numbers = [i for i in others if is_number(row[i]) and not is_missing(row[i])]
        has_values = numbers or (source.combine == "count" and at < last)
        if not has_values or says(text or " ".join(row), TOTAL):
            continue
        label = " ".join(row[dating.columns]).strip()
        if at > last and _is_prose(label):
            # A short label just below the data may be a mistyped date.
            if at == last + 1 and re.fullmatch(r"\w+\.?( \w+)?", label):
                source.remarks.append(f"Left out {row_name(cells.index[at])}, as {label!r} is not a date.")
            continue
        summed = _rows_it_could_total(label, dating, dated, is_just_below=bool(last < at < last + 4))
        if summed is None or not _sums_up(grid[summed], row, numbers):
            raise source.error(_why_undated(source, dating, text), cells.index[at])
    if not dated.any():
        raise source.error(
            f"{dating.name!r} holds no date that can be read. Write them as 2024-01-31 or 2024-01."
        )


def _is_prose(label: str) -> bool:
    """Whether the text in place of a date is words, and not a date with a mistake in it."""
    return bool(label) and not re.match(r"[\W_]*\d|\w{1,9}\W*\d+\W*\d*$", label) and not looks_dated(label)


def _rows_it_could_total(
    label: str, dating: DateColumn, dated: np.ndarray, is_just_below: bool
) -> np.ndarray | None:
    """A row labelled with a year may be that year's total, and one with no label the whole table's."""
    if re.fullmatch(YEAR, label) and len(dating.columns) == 1:
        return np.asarray(np.array([label in text for text in dating.texts]) & dated)
    return dated if is_just_below and not label else None


def _why_undated(source: Source, dating: DateColumn, text: str) -> str:
    if not text:
        return "this row has values but no date. Give it one, or remove it."
    week = stamp(text, Conventions(weeks=True, spill=True))
    if week and not stamp(text, Conventions(weeks=True)):
        year = (week[1] + timedelta(3)).year
        how = (
            "Pass combine='sum' to add the row to that week" if "column" in source.named else "Remove the row"
        )
        return f"{year - 1} has no week 53: the days of {text!r} belong to week 1 of {year}. {how}."
    order = "" if source.day_first is None else f" with day_first={source.day_first}"
    return (
        f"{text!r} in {dating.name!r} is not a date{order}, or not of the same kind as the others. "
        "Correct it (as 2024-01-31, 2024-01 or 2024-W05), or remove the row."
    )


def _sums_up(body: np.ndarray, row: np.ndarray, numbers: list[int]) -> bool:
    """Whether a row without a label is the total of some column."""
    return any(
        isclose(
            sum(readings(cell).get(mark, 0) for cell in body[:, i] if not is_missing(cell)),
            total,
            rel_tol=1e-3,
        )
        for i in numbers
        for mark, total in readings(row[i]).items()
    )
