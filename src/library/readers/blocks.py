"""Tell the tables on a sheet from the titles, metadata and notes around them, and name their columns."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from .numerals import is_number
from .spellings import looks_dated
from .vocabulary import MONTHS, PARTS, bare, is_month, names_time, words

# A row's number in the file, and its cells.
Row = tuple[int, tuple[str, ...]]
# Cells with the same shape differ only in their digits.
_SHAPE = str.maketrans("012345678", "9" * 9)
_UNIT = re.compile(r"(deg\w* ?)?[cfk]?|celsius|fahrenheit|kelvin|(mm|cm|in|inch\w*)( \w+)?|units?|text|count")
_WEEK = re.compile(rf"(?:w|sem|{PARTS['week']}) ?(\d\d?)")
# A block with this many rows of dates and numbers is data, and not a table of metadata.
ENOUGH_ROWS = 3
# Such a name says nothing without the merged cell above it, as in 'Temperature' over 'Min' and 'Max'.
_NEEDS_GROUP = re.compile(r"min\w*|max\w*|mean|avg|average|total|sum|high|low|moy\w*|med\w*")


@dataclass(frozen=True)
class PeriodHeader:
    """The header of a wide table, with a column for each period, as in 'Year, Jan, Feb'.

    Attributes:
        part: The part of the date that runs across: "year", "month", "week", "day" or the whole "date".
        periods: The period of each such column, by the column's position.
        quantity: What each period's name begins with, as in 'Cases 2019, Cases 2020'.
    """

    part: str
    periods: dict[int, str]
    quantity: str


@dataclass
class SheetBlock:
    """One table on a sheet.

    Attributes:
        above: The rows before its data, which end with its header.
        across: Its header, if it is a wide table.
        rows: Its data, with any totals and notes below.
        title: The last line of one cell before it.
        size: How many rows have both a date and a number, counted up to `ENOUGH_ROWS`.
    """

    above: list[Row]
    across: PeriodHeader | None = None
    rows: list[Row] = field(default_factory=list)
    title: str = ""
    size: int = 0


def blocks(rows: list[Row]) -> list[SheetBlock]:
    """Cut a sheet wherever a new header follows data."""
    cutter = _BlockCutter()
    for row in rows:
        cutter.add(row)
    return cutter.found


class _BlockCutter:
    """Sorts a sheet's rows into blocks, from the top down.

    Attributes:
        found: The blocks that have data.
        block: The block that is being filled.
        title: The last line of one cell, which becomes the next block's title.
        after_data: Whether the last row had a date.
        date_column: The column in which a date was last seen.
        date_shapes: The shapes that dates have had.
    """

    def __init__(self) -> None:
        self.found: list[SheetBlock] = []
        self.block = SheetBlock([])
        self.title = ""
        self.after_data = False
        self.date_column = 0
        self.date_shapes: set[str] = set()

    def add(self, row: Row) -> None:
        cells = row[1]
        amid_data = self.after_data and self.block.size >= ENOUGH_ROWS
        # Most rows are like the last, and need no closer look.
        at = self.date_column
        if amid_data and at < len(cells) and cells[at].translate(_SHAPE) in self.date_shapes:
            self.block.rows.append(row)
            return
        dated = self.after_data = self._find_date(cells)
        if not any(cells):
            return
        across = None if amid_data and dated else _across(cells)
        self._place(row, dated, across)
        if not dated and sum(map(bool, cells)) == 1:
            self.title = "".join(cells)

    def _find_date(self, cells: tuple[str, ...]) -> bool:
        """Whether a row has a date. If so, its column and shape are remembered."""
        first = next((i for i, cell in enumerate(cells) if looks_dated(cell)), None)
        if first is None or (is_month(cells[first]) and _is_header(cells)):
            return False
        self.date_column = first
        self.date_shapes.add(cells[first].translate(_SHAPE))
        return True

    def _place(self, row: Row, dated: bool, across: PeriodHeader | None) -> None:
        """Take a row as the header of a new block, as data, or as a line above the data."""
        block, cells = self.block, row[1]
        if across or (not dated and block.rows and _starts_table(cells, block)):
            # A block without data was metadata, which may give the new block's units.
            notes = [] if block.size else (block.above + block.rows)[-200:]
            self.block = SheetBlock([*notes, row], across)
        elif dated or block.rows or (any(map(is_number, cells)) and _has_header(block)):
            self._add_data(row, dated)
        else:
            block.above.append(row)

    def _add_data(self, row: Row, dated: bool) -> None:
        block, cells = self.block, row[1]
        if not block.rows:
            self.found.append(block)
            block.title = self.title
            self.title = ""
        block.rows.append(row)
        if block.size < ENOUGH_ROWS and (dated or block.across) and any(map(is_number, cells)):
            block.size += sum(is_number(cell) or looks_dated(cell) for cell in cells) > 1


def _is_header(cells: tuple[str, ...]) -> bool:
    """Whether a row names its columns, though one of them may be called 'Mayo' or 'Out'."""
    return any(map(names_time, cells)) and not any(re.match(r"\W*\d", cell) for cell in cells)


def _has_header(block: SheetBlock) -> bool:
    """Whether numbers from here on are data, so that a first row with a mistyped date is not lost."""
    last = block.above[-1][1] if block.above else ()
    return bool(block.across) or (
        sum(map(bool, last)) > 1 and _is_labels(last) and any(map(names_time, last))
    )


def _is_labels(cells: tuple[str, ...]) -> bool:
    return any(cells) and not any(is_number(cell) or looks_dated(cell) for cell in cells)


def _starts_table(cells: tuple[str, ...], block: SheetBlock) -> bool:
    """Whether a row of words is a header, and not a note among the data."""
    if not _is_labels(cells) or sum(map(bool, cells)) < 2:
        return False
    if not block.size or any(map(names_time, cells)):
        return True
    return block.size < ENOUGH_ROWS and not any(
        names_time(cell) for _, row in block.above[-3:] for cell in row
    )


def _across(cells: tuple[str, ...]) -> PeriodHeader | None:
    """Read a row as the header of a wide table, if it is one."""
    initials = "".join(cell if len(cell) == 1 else " " for cell in cells)
    if (first := initials.find("JFMAMJJASOND")) >= 0:
        return PeriodHeader("month", {first + i: str(i + 1) for i in range(12)}, "")
    weeks = {i: week[1] for i, cell in enumerate(cells) if (week := _WEEK.fullmatch(words(cell)))}
    if len(weeks) > 2 and all(int(a) < int(b) for a, b in pairwise(weeks.values())):
        return PeriodHeader("week", weeks, "")
    quantity, cells = _without_quantity(cells)
    at = [i for i, cell in enumerate(cells) if is_number(cell) or looks_dated(cell)]
    part = _part_across([cells[i] for i in at], cells)
    return PeriodHeader(part, {i: cells[i] for i in at}, quantity) if part else None


def _without_quantity(cells: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Split 'Cases 2019, Cases 2020' into 'Cases' and the years, if most cells begin alike."""
    split = {i: found for i, cell in enumerate(cells) if (found := _quantity_and_period(cell))}
    quantities = {quantity for quantity, _ in split.values()}
    if len(quantities) != 1 or 2 * len(split) <= len(cells):
        return "", cells
    return quantities.pop(), tuple(split[i][1] if i in split else cell for i, cell in enumerate(cells))


def _quantity_and_period(cell: str) -> tuple[str, str] | None:
    if not re.search(r"\d{4}", cell) or looks_dated(cell):
        return None
    parts = re.split("[ _]", cell)
    cuts = ((" ".join(parts[:-n]), " ".join(parts[-n:])) for n in (2, 1))
    return next((cut for cut in cuts if cut[0] and looks_dated(cut[1])), None)


def _part_across(names: list[str], cells: tuple[str, ...]) -> str | None:
    """The part of the date that `names` run through. They are the numbers and dates among a row's `cells`."""
    fewest = 2 if any(map(names_time, cells)) else 3
    if len(names) < fewest or len(set(names)) < len(names):
        return None
    if all(words(name) in MONTHS for name in names):
        return "month"
    if all(name.isdecimal() and len(name) < 9 for name in names):
        return _numbered_part(names, cells)
    shapes = {re.sub(r"\d+", "9", re.sub(r"[^\W\d]+\.?", "a", name)) for name in names}
    spelled = all(looks_dated(name) and not is_number(name) for name in names)
    return "date" if spelled and len(shapes) == 1 and len(names) > 2 else None


def _numbered_part(names: list[str], cells: tuple[str, ...]) -> str | None:
    """The same for whole numbers: months, weeks or days counted from 1, or years and dates in order."""
    steps = [int(b) - int(a) for a, b in pairwise(names)]
    if set(steps) == {1} and int(names[0]) == 1 and any(map(names_time, cells)) and len(names) >= 12:
        if len(names) == 12:
            return "month"
        has_month_column = any(names_time(cell, PARTS["month"]) for cell in cells)
        return "day" if has_month_column and len(names) <= 31 else "week"
    usual_step = Counter(steps).most_common(1)[0][0]
    if not all(map(looks_dated, names)) or abs(usual_step) != 1:
        return None
    return "year" if len(names[0]) == 4 else "date"


def header(block: SheetBlock) -> tuple[list[str], int]:
    """The names of a block's columns, and how many cells the header's row has (0 if there is none)."""
    widths = Counter(len(cells) for _, cells in block.rows[:50])
    width = widths.most_common(1)[0][0]
    near = [cells for _, cells in block.above[-4:]]
    main = _header_row(near, block, width, widest=max(widths))
    if main is None:
        return [f"column {i + 1}" for i in range(width)], 0
    width = max(width, len(near[main]))

    def padded(cells: tuple[str, ...]) -> list[str]:
        return [" ".join(cell.split()) for cell in cells] + [""] * (width - len(cells))

    names = padded(near[main])
    if block.across:
        return names, len(near[main])
    # A title has one cell, and a note that was cut at its spaces has too many, so neither groups the names.
    has_groups = main > 0 and any(near[main - 1][1:]) and not any(near[main - 1][width:])
    above = padded(near[main - 1] if has_groups else ())
    # Where spaces part the cells, a row of units has nothing under the dates.
    date_columns = len(list(takewhile(names_time, near[main])))
    below = [
        padded(("",) * date_columns + cells if all(cells) and len(cells) == width - date_columns else cells)
        for cells in near[main + 1 :]
    ]
    return _full_names(above, names, below), len(near[main])


def _header_row(near: list[tuple[str, ...]], block: SheetBlock, width: int, widest: int) -> int | None:
    """Which of the rows just above the data names the columns. Data rows usually have `width` cells."""
    filled = [sum(map(bool, cells)) for cells in near]
    # A note that was cut at its spaces or commas can have far more cells than the table.
    fullest = min(max(filled, default=0), widest)
    possible = [
        i
        for i, cells in enumerate(near)
        if (_across(cells) if block.across else any(cells[1:]) and 3 * filled[i] >= fullest)
    ]

    def merit(i: int) -> tuple[int, ...]:
        cells = near[i]
        is_sentence = cells[-1].endswith(".") and len(cells) != width
        return (
            not _is_units(cells),
            any(map(names_time, cells)),
            filled[i] <= widest,
            not is_sentence,
            filled[i],
            i,
        )

    return max(possible, key=merit, default=None)


def _full_names(above: list[str], names: list[str], below: list[list[str]]) -> list[str]:
    """Join a header of several rows: a group's name goes before a column's, and its unit after."""
    groups = unmerged(above)
    merged = unmerged(names)
    counts = Counter(names)
    full = []
    for i, name in enumerate(names):
        under = [row[i].strip("()[]") for row in below if row[i]]
        if name and (counts[name] > 1 or _NEEDS_GROUP.fullmatch(bare(name))) and groups[i]:
            name = f"{groups[i]} {name}"
        name = name or above[i] or (merged[i] if under else "") or f"column {i + 1}"
        full.append(name + "".join(f" ({text})" for text in under))
    return full


def unmerged(cells: Iterable[str]) -> list[str]:
    """Repeat each label over the blanks that follow it: a merged cell is saved in its first place only."""
    labels = [""]
    for cell in cells:
        labels.append(cell or labels[-1])
    return labels[1:]


def _is_units(cells: tuple[str, ...]) -> bool:
    """Whether a row only annotates the header, with units or with tags such as #date."""
    given = [cell for cell in cells if cell and not names_time(cell)]
    return 2 * sum(cell[0] == "#" or bool(_UNIT.fullmatch(words(cell))) for cell in given) > len(given)
