"""The reader that weather and cases share: from a file to named columns of dated cells."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import isclose

import numpy as np
import pandas as pd

from .blocks import Block, blocks, header, unmerged
from .columns import Column, Table
from .dates import Dating, find_dates, read_dates
from .numerals import is_missing, is_number, readings
from .sheets import read_sheets
from .source import Source, row_name
from .spellings import looks_dated
from .vocabulary import END, MONTHS, TOTAL, bare, says, words

_VALUE = "value|values|valeur|valor|wert|data value|obs value"
_KEY = r"\w*id|code|station|stn|site|district|lat|lon|latitude|longitude"


@dataclass(frozen=True)
class _Piece:
    sheet: str
    separator: str
    block: Block
    names: list[str]
    header_cells: int


def read_table(source: Source, wanted: Callable[[str], bool]) -> Table:
    """The table of a file. Of several, the one with names that are `wanted`."""
    pieces = _pick(source, wanted)
    first = pieces[0]
    cells = pd.concat([_cells(source, piece) for piece in pieces])
    names = first.names
    if first.block.across:
        names, cells = _stack(source, names, cells, *first.block.across)
    dating, timely = find_dates(source, names, cells)
    others = [i for i in cells if i not in timely]
    stamps = read_dates(source, dating, cells.index)
    units = Counter(stamp[0] for stamp in stamps if stamp)
    unit = max(units, key=units.__getitem__, default="D")
    dated = np.array([stamp is not None and stamp[0] == unit for stamp in stamps])
    _check_undated(source, dating, cells, others, dated)
    notes = [row for _, row in first.block.above[-200:]] + cells[~dated][-50:].to_numpy().tolist()
    when = pd.DatetimeIndex([stamp[1] for stamp in stamps if stamp and stamp[0] == unit])
    cells = cells[dated]
    _check_widths(source, pieces, cells.index)
    columns = _distinct([Column(names[i], cells[i], when) for i in others])
    lines = [" ".join(row).strip() for row in notes if tuple(row[:2]) != tuple(first.names[:2])]
    return _spread(Table(source, columns, unit, says(dating.name, END), lines, first.separator))


def _pick(source: Source, wanted: Callable[[str], bool]) -> list[_Piece]:
    """The blocks of one table. Those with the same header continue each other, even across sheets."""
    tables: dict[tuple[str, ...], list[_Piece]] = {}
    for sheet, separator, rows in read_sheets(source):
        for block in blocks(rows):
            piece = _Piece(sheet, separator, block, *header(block))
            tables.setdefault(tuple(map(words, piece.names)), []).append(piece)
    if not tables:
        raise source.error(
            "found no rows of data with dates. The table needs a header, and below it rows with a date "
            "(such as 2024-01-31 or 2024-01) and numbers."
        )

    def merit(pieces: list[_Piece]) -> tuple[bool, int, int]:
        first, size = pieces[0], min(3, sum(piece.block.size for piece in pieces))
        labels = [*first.names, first.sheet]
        return size == 3, sum(map(wanted, labels)) > 0, size

    best, *rest = sorted(tables.values(), key=lambda t: (merit(t), len(t[0].block.rows)), reverse=True)
    start = best[0].sheet, best[0].block.rows[0][0]
    for other in rest:
        place = other[0].sheet, other[0].block.rows[0][0]
        neighbour = place[0] == start[0] and merit(other)[2] >= (1 if place > start else 3)
        if neighbour or merit(other) == merit(best) == (True, *merit(best)[1:]):
            source.remarks.append(
                f"Read the table at {row_name(start)}, not the other one at {row_name(place)}."
            )
            break
    return best


def _cells(source: Source, piece: _Piece) -> pd.DataFrame:
    rows, width = piece.block.rows, len(piece.names)
    if len(rows) * width > 20 * sum(len(cells) for _, cells in rows) + 1e6:
        raise source.error(f"the header has {width} columns, but most rows far fewer. Remove some.")
    padded = [cells if len(cells) == width else (cells + ("",) * width)[:width] for _, cells in rows]
    places = pd.MultiIndex.from_product([[piece.sheet], np.array([number for number, _ in rows])])
    return pd.DataFrame(padded, index=places, dtype=object)


def _check_widths(source: Source, pieces: list[_Piece], dated: pd.Index) -> None:
    """Refuse a row whose cells may have slid under the wrong names."""
    for piece in (piece for piece in pieces if piece.separator):
        width = piece.header_cells or len(piece.names)
        for number, cells in piece.block.rows:
            if len(cells) == width:
                continue
            split = len(cells) > len(piece.names) and re.search(r",\d{1,3},\d{3},", ",".join(cells))
            if (any(cells[width:]) or split or piece.separator == " ") and (piece.sheet, number) in dated:
                raise source.error(
                    f"this row has {len(cells)} cells, but the header has {width}. Name each column, fill "
                    f"it in each row, and put quotes around values that hold {piece.separator!r}.",
                    (piece.sheet, number),
                )


def _stack(
    source: Source, names: list[str], cells: pd.DataFrame, part: str, at: list[int]
) -> tuple[list[str], pd.DataFrame]:
    """Turn a column for each period into a row for each."""
    months = [MONTHS.get(words(names[i]), 0) for i in at]
    if months != sorted(months) and months != sorted(months, reverse=True):
        raise source.error(
            "the months run past December, so the year of each is unclear. Start rows in January."
        )
    numeric = [sum(map(is_number, cells[i][:50])) > len(cells[:50]) / 2 for i in cells]
    kept = [i for i in cells if i not in at and (i < at[0] or not numeric[i])]
    kept = [i for i in kept if not (numeric[i] and says(names[i], TOTAL))]
    if len(cells) > 1:
        cells = cells[
            [not any(re.fullmatch(TOTAL, words(c)) for c in row[:1]) for row in cells[kept].to_numpy()]
        ]
    stacked = cells[kept].iloc[np.repeat(np.arange(len(cells)), len(at))].set_axis(range(len(kept)), axis=1)
    stacked[len(kept)] = np.tile(np.array([names[i] for i in at], dtype=object), len(cells))
    stacked[len(kept) + 1] = cells[at].to_numpy().ravel()
    # DHIS2 calls its column of indicators 'Data', which elsewhere means the date.
    labels = ["series" if bare(names[i]) == "data" else names[i] for i in kept]
    return [*labels, part, "value"], stacked.astype(object)


def _check_undated(
    source: Source, dating: Dating, cells: pd.DataFrame, others: list[int], dated: np.ndarray
) -> None:
    """Let totals and notes go, and refuse any other row that has values but no date."""
    last = np.flatnonzero(dated)[-1] if dated.any() else len(dated)
    grid = cells.to_numpy()
    for at in np.flatnonzero(~dated):
        row, text = grid[at], dating.texts[at]
        numbers = [i for i in others if is_number(row[i]) and not is_missing(row[i])]
        if not numbers or says(text, TOTAL) or (not text and says(" ".join(row), TOTAL)):
            continue
        own = " ".join(row[dating.columns]).strip()
        prose = not re.match(r"[\W_]*\d|\w{1,9}\W*\d+\W*\d*$", own) and not looks_dated(own)
        if at > last and (prose if own else at < last + 4 and _sums_up(grid[dated], row, numbers)):
            continue
        if not text:
            raise source.error("this row has values but no date. Give it one, or remove it.", cells.index[at])
        order = "" if source.day_first is None else f" with day_first={source.day_first}"
        raise source.error(
            f"{text!r} in {dating.name!r} is not a date{order}, or not of the same kind as the others. "
            "Correct it (as 2024-01-31, 2024-01 or 2024-W05), or remove the row.",
            cells.index[at],
        )
    if not dated.any():
        raise source.error(
            f"{dating.name!r} holds no date that can be read. Write them as 2024-01-31 or 2024-01."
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


def _distinct(columns: list[Column]) -> list[Column]:
    """Drop copies of a column, and number those that share only its name."""
    by_name: dict[str, list[Column]] = {}
    for column in columns:
        by_name.setdefault(column.name.casefold(), []).append(column)
    kept = []
    for same in by_name.values():
        if len(same) > 1:
            same = list({tuple(column.cells): column for column in same}.values())
        kept += (
            same if len(same) == 1 else [replace(c, name=f"{c.name} [{n}]") for n, c in enumerate(same, 1)]
        )
    return kept


def _spread(table: Table) -> Table:
    """Where each date recurs for several places or variables, give each its own column."""
    if not table.columns:
        return table
    when = table.columns[0].when
    repeats = when.duplicated().sum()
    if 4 * repeats < len(when):
        return table
    keys: list[Column] = []
    frame = pd.DataFrame({"when": when})
    for column in table.columns:
        if column.is_numeric() and not re.fullmatch(rf"(\w+ )?({_KEY})", bare(column.name)):
            continue
        # A label that is written only on the first row of its group holds for the rest.
        labels = pd.Series(unmerged(column.cells))
        trial = frame.assign(**{str(len(keys)): labels})
        if (left := trial.duplicated().sum()) < repeats * 0.9 and 2 * labels.nunique() <= len(when):
            frame, repeats, keys = trial, left, [*keys, column]
    if not keys:
        return table
    values = [column for column in table.columns if column not in keys and column.is_numeric()]
    units = next((column for column in table.columns if bare(column.name) in ("unit", "units")), None)

    def series() -> Iterator[Column]:
        for key, rows in frame.groupby(list(frame.columns[1:]), sort=False).indices.items():
            label = ", ".join(key) if isinstance(key, tuple) else key
            unit = f" ({units.cells.iloc[rows[0]]})" if units else ""
            for column in values:
                name = label if re.fullmatch(_VALUE, bare(column.name)) else f"{column.name} [{label}]"
                yield Column(name + unit, column.cells.iloc[rows], when[rows])

    again = int(when.duplicated().argmax())
    origin = (
        f" Dates are duplicated ({when[again]:%Y-%m-%d} in {row_name(keys[0].cells.index[again])}), so "
        f"the rows were split by {' and '.join(repr(key.name) for key in keys)}."
    )
    return replace(table, columns=list(series()), origin=origin)
