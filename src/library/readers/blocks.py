"""Tell the tables on a sheet from the titles, metadata and notes around them, and name their columns."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from .numerals import is_number
from .spellings import looks_dated
from .vocabulary import MONTHS, PARTS, bare, is_month, names_time, words

Row = tuple[int, tuple[str, ...]]
_SHAPE = str.maketrans("012345678", "9" * 9)
_UNIT = re.compile(r"(deg\w* ?)?[cfk]?|celsius|fahrenheit|kelvin|(mm|cm|in|inch\w*)( \w+)?|units?|text|count")
_WEEK = re.compile(rf"(?:w|sem|{PARTS['week']}) ?(\d\d?)")
_NEEDS_GROUP = re.compile(r"min\w*|max\w*|mean|avg|average|total|sum|high|low|moy\w*|med\w*")


@dataclass(frozen=True)
class Across:
    """A header that runs through a part of the date, as 'Year, Jan, Feb' does."""

    part: str
    periods: dict[int, str]  # By column.
    quantity: str  # What each period's name begins with, as in 'Cases 2019, Cases 2020'.


@dataclass
class Block:
    """The rows that come before a table's data, and those from there on."""

    above: list[Row]
    across: Across | None = None
    rows: list[Row] = field(default_factory=list)
    title: str = ""
    size: int = 0  # Rows with both a date and a number, counted only far enough to tell data from metadata.


def blocks(rows: list[Row]) -> list[Block]:
    """Cut a sheet wherever a new header follows data."""
    found: list[Block] = []
    block, title, after_data = Block([]), "", False
    at, shapes = 0, set()  # The column in which a date was last seen, and the shapes that dates have had.
    for row in rows:
        cells = row[1]
        amid_data = after_data and block.size > 2
        if amid_data and at < len(cells) and cells[at].translate(_SHAPE) in shapes:
            block.rows.append(row)
            continue
        first = next((i for i, cell in enumerate(cells) if looks_dated(cell)), None)
        if first is not None and is_month(cells[first]) and _is_header(cells):
            first = None
        dated = first is not None
        if first is not None:
            at = first
            shapes.add(cells[at].translate(_SHAPE))
        across = None if amid_data and dated else _across(cells)
        after_data = dated
        if not any(cells):
            continue
        if across or (not dated and block.rows and _starts_table(cells, block)):
            block = Block([*([] if block.size else (block.above + block.rows)[-200:]), row], across)
        elif dated or block.rows or (any(map(is_number, cells)) and _has_header(block)):
            if not block.rows:
                found.append(block)
                block.title, title = title, ""
            block.rows.append(row)
            if block.size < 3 and (dated or block.across) and any(map(is_number, cells)):
                block.size += sum(is_number(cell) or looks_dated(cell) for cell in cells) > 1
        else:
            block.above.append(row)
        if not dated and sum(map(bool, cells)) == 1:
            title = "".join(cells)
    return found


def _is_header(cells: tuple[str, ...]) -> bool:
    """Whether a row names its columns, though one of them may be called 'Mayo' or 'Out'."""
    return any(map(names_time, cells)) and not any(re.match(r"\W*\d", cell) for cell in cells)


def _has_header(block: Block) -> bool:
    """Whether numbers from here on are data, so that a first row with a mistyped date is not lost."""
    last = block.above[-1][1] if block.above else ()
    return bool(block.across) or (
        sum(map(bool, last)) > 1 and _is_labels(last) and any(map(names_time, last))
    )


def _is_labels(cells: tuple[str, ...]) -> bool:
    return any(cells) and not any(is_number(cell) or looks_dated(cell) for cell in cells)


def _starts_table(cells: tuple[str, ...], block: Block) -> bool:
    """Whether a row of words is a header, and not a note among the data."""
    if not _is_labels(cells) or sum(map(bool, cells)) < 2:
        return False
    if not block.size or any(map(names_time, cells)):
        return True
    return block.size < 3 and not any(names_time(cell) for _, row in block.above[-3:] for cell in row)


def _across(cells: tuple[str, ...]) -> Across | None:
    if "JFMAMJJASOND" in (initials := "".join(cell if len(cell) == 1 else " " for cell in cells)):
        first = initials.index("JFMAMJJASOND")
        return Across("month", {first + i: str(i + 1) for i in range(12)}, "")
    weeks = {i: week[1] for i, cell in enumerate(cells) if (week := _WEEK.fullmatch(words(cell)))}
    if len(weeks) > 2 and all(int(a) < int(b) for a, b in pairwise(weeks.values())):
        return Across("week", weeks, "")
    split = {i: found for i, cell in enumerate(cells) if (found := _quantity_and_period(cell))}
    quantities = {quantity for quantity, _ in split.values()}
    quantity = quantities.pop() if len(quantities) == 1 and 2 * len(split) > len(cells) else ""
    if quantity:
        cells = tuple(split[i][1] if i in split else cell for i, cell in enumerate(cells))
    found_part = _part_across(cells)
    return found_part and Across(found_part[0], {i: cells[i] for i in found_part[1]}, quantity)


def _quantity_and_period(cell: str) -> tuple[str, str] | None:
    if not re.search(r"\d{4}", cell) or looks_dated(cell):
        return None
    parts = re.split("[ _]", cell)
    cuts = ((" ".join(parts[:-n]), " ".join(parts[-n:])) for n in (2, 1))
    return next((cut for cut in cuts if cut[0] and looks_dated(cut[1])), None)


def _part_across(cells: tuple[str, ...]) -> tuple[str, list[int]] | None:
    """The part of the date that a row runs through, and in which columns."""
    at = [i for i, cell in enumerate(cells) if is_number(cell) or looks_dated(cell)]
    names = [cells[i] for i in at]
    labelled = any(map(names_time, cells))
    if len(at) < 3 - labelled or len(set(names)) < len(names):
        return None
    if all(words(name) in MONTHS for name in names):
        return "month", at
    if all(name.isdecimal() and len(name) < 9 for name in names):
        steps = [int(b) - int(a) for a, b in pairwise(names)]
        if set(steps) == {1} and int(names[0]) == 1 and labelled and len(at) >= 12:
            monthly = any(names_time(cell, PARTS["month"]) for cell in cells)
            return ("month" if len(at) == 12 else "week" if len(at) > 31 or not monthly else "day"), at
        if not all(map(looks_dated, names)) or abs(Counter(steps).most_common(1)[0][0]) != 1:
            return None
        return ("year" if len(names[0]) == 4 else "date"), at
    shapes = {re.sub(r"\d+", "9", re.sub(r"[^\W\d]+\.?", "a", name)) for name in names}
    spelled = all(looks_dated(name) and not is_number(name) for name in names)
    return ("date", at) if spelled and len(shapes) == 1 and len(at) > 2 else None


def header(block: Block) -> tuple[list[str], int]:
    """The names of a block's columns, and how many cells the header's row has (0 if there is none)."""
    width = Counter(len(cells) for _, cells in block.rows[:50]).most_common(1)[0][0]
    near = [cells for _, cells in block.above[-4:]]
    filled = [sum(map(bool, cells)) for cells in near]
    possible = [
        i
        for i, cells in enumerate(near)
        if (_across(cells) if block.across else any(cells[1:]) and 3 * filled[i] >= max(filled))
    ]
    if not possible:
        return [f"column {i + 1}" for i in range(width)], 0
    widest = max(len(cells) for _, cells in block.rows[:50])
    main = max(
        possible,
        key=lambda i: (
            not _is_units(near[i]),
            any(map(names_time, near[i])),
            filled[i] <= widest,
            filled[i],
            i,
        ),
    )
    width = max(width, len(near[main]))
    # Where spaces part the cells, a row of units has nothing under the dates.
    timely = len(list(takewhile(names_time, near[main])))
    for i in range(main + 1, len(near)):
        if filled[i] == len(near[i]) == width - timely:
            near[i] = ("",) * timely + near[i]
    above, names, *below = (
        [" ".join(cell.split()) for cell in cells] + [""] * (width - len(cells))
        for cells in [near[main - 1] if main and any(near[main - 1][1:]) else (), *near[main:]]
    )
    if block.across:
        return names, len(near[main])
    groups, merged = unmerged(above), unmerged(names)
    counts = Counter(names)
    for i, name in enumerate(names):
        under = [row[i].strip("()[]") for row in below if row[i]]
        if name and (counts[name] > 1 or _NEEDS_GROUP.fullmatch(bare(name))) and groups[i]:
            name = f"{groups[i]} {name}"
        name = name or above[i] or (merged[i] if under else "") or f"column {i + 1}"
        names[i] = name + "".join(f" ({text})" for text in under)
    return names, len(near[main])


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
