"""Find the columns of a table that hold its dates, and read them all in one way."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import pandas as pd

from wiring import listing

from .numerals import is_missing, is_number
from .source import Source, row_name
from .spellings import Conventions, Stamp, looks_dated, stamp
from .vocabulary import END, MONTHS, PARTS, REPORTED, START, TIME, names_time, says, words
from .years import DECIMAL_YEAR, decimal_years, long_periods

_SMALL = re.compile(r"(?:[^\W\d]+\.? ?)?(\d{1,3})(?:[.,]0+)?")
_EITHER_ORDER = re.compile(r"(?:[^\W\d]+\W+)?\d\d?[-/. ]+\d\d?[-/. ]+\d\d")
_SUNDAY_WEEKS = r"mmwr\w*|cdc|se|semana epi\w*"
_SUNDAY = 6
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+?\d\d?")

# The period that each distinct text names, or None.
_Stamps = dict[str, Stamp | None]


@dataclass(frozen=True)
class DateColumn:
    """One way to date a table's rows: a column of dates, or columns such as year and month joined.

    Attributes:
        name: The name of the column, or the names with commas between.
        texts: The date of each row, as one text.
        columns: The positions of the columns that it comes from.
        rank: How surely the header says that these are the dates. 0 is surest.
    """

    name: str
    texts: list[str]
    columns: list[int]
    rank: int


def find_dates(source: Source, names: list[str], cells: pd.DataFrame) -> tuple[DateColumn, set[int]]:
    """The dates of the rows, and all the columns that are about time."""
    cells = pd.DataFrame({i: _without_exponents(cells[i]) for i in cells}, copy=False)
    samples = [_sample(cells[i]) for i in cells]
    whole = [i for i, sample in enumerate(samples) if _holds_dates(names[i], sample)]
    parts = _columns_of_parts(names, samples, whole)
    found = [DateColumn(names[i], cells[i].tolist(), [i], _rank(names[i])) for i in whole]
    joined = _join(names, cells, parts) if "year" in parts else None
    if joined:
        found = [dating for dating in found if dating.columns != [parts["year"]]] + [joined]
    if not found:
        raise source.error(
            f"no column holds dates with a year. The columns are {listing(map(repr, names))}. Add a column "
            "'date' (2024-01-31 or 2024-01), or columns 'year' and 'month'."
        )
    best = _choose(source, found)
    is_cases = "column" in source.named
    if is_cases and joined and joined.columns[-1] == parts.get("week") and _slips(best, joined):
        source.remarks.append(f"{best.name!r} does not keep to one weekday, so the weeks' numbers were used.")
        best = joined
    return _with_time_of_day(best, cells, parts), {*whole, *parts.values()}


def _columns_of_parts(names: list[str], samples: list[list[str]], whole: list[int]) -> dict[str, int]:
    """The column of each part of a date, such as "year". The columns in `whole` hold whole dates."""
    parts: dict[str, int] = {}
    for i, name in enumerate(names):
        for part, pattern in PARTS.items():
            fits = names_time(name, pattern) or (part == "day" and words(name) == "date")
            if fits and samples[i] and (i not in whole or part == "year") and i not in parts.values():
                parts.setdefault(part, i)
    if "day" in parts and not re.search(r"\d", "".join(samples[parts["day"]])):
        del parts["day"]  # The names of weekdays.
    if "month" in parts and "year" not in parts and words(names[parts["month"]]) == "mm":
        del parts["month"]  # Millimetres.
    return parts


def _with_time_of_day(dating: DateColumn, cells: pd.DataFrame, parts: dict[str, int]) -> DateColumn:
    if "hour" not in parts:
        return dating
    minutes = cells[parts["minute"]] if "minute" in parts else ["0"] * len(cells)
    clocks = map(_clock, cells[parts["hour"]], minutes)
    pairs = zip(dating.texts, clocks, strict=True)
    return replace(dating, texts=[day and day.removesuffix(" 00:00:00") + clock for day, clock in pairs])


def _without_exponents(column: pd.Series) -> pd.Series:
    """NumPy's savetxt writes the year 2021 as 2.021000000000000000e+03."""
    if not any(map(_SCIENTIFIC.fullmatch, _sample(column))):
        return column
    return column.map(lambda cell: f"{float(cell):.12g}" if _SCIENTIFIC.fullmatch(cell) else cell)


def _slips(dating: DateColumn, weeks: DateColumn) -> bool:
    """Whether there is a date for each week, but not always on the same weekday."""
    texts = set(dating.texts)
    if len(texts) != len(set(weeks.texts)):
        return False
    readings = (
        [stamp(text, Conventions(day_first)) for text in texts if text] for day_first in (True, False)
    )
    weekdays = [{found[1].weekday() for found in stamps if found} for stamps in readings if all(stamps)]
    return bool(weekdays) and min(map(len, weekdays)) > 1


def _sample(column: pd.Series) -> list[str]:
    """About 40 cells from all along a column, without the missing ones."""
    cells = column.to_numpy()
    # Thinning first is much faster, but can miss the cells of a column that is mostly blank.
    thinned = cells[:: len(cells) // 40 + 1]
    cells = thinned if all(thinned) else cells[cells != ""]
    return [cell for cell in cells[:: len(cells) // 40 + 1] if not is_missing(cell)]


def _holds_dates(name: str, sample: list[str]) -> bool:
    dated = [cell for cell in sample if looks_dated(cell) and words(cell) not in MONTHS]
    if not dated or 2 * len(dated) < sum(bool(re.match(r"\d", cell)) for cell in sample):
        return False
    if names_time(name) or not all(map(is_number, dated)):
        return 3 * len(dated) >= len(sample) or names_time(name)
    # Counts can pass for years or day numbers, but they do not rise so evenly.
    if not all(DECIMAL_YEAR.match(cell) for cell in dated) or len(dated) < len(sample) - 1:
        return False
    return (says(name, f"{TIME}|t|column 1") and dated in (sorted(dated), sorted(dated)[::-1])) or (
        len(dated[0]) in (6, 8)
        and all(c.isdecimal() and stamp(c, Conventions()) for c in dated)
        and len(dated) > 5
    )


def _rank(name: str) -> int:
    """How surely a name is that of the dates: 0 to 2 if it is about time alone, and 4 to 6 if not.

    Joined columns rank 3, between the two. An end date ranks behind a start date.
    """
    if names_time(name) and not says(name, REPORTED):
        return 0 if words(name) == "date" else 1 + says(name, END)
    return 4 + says(name, END) if says(name, f"{TIME}|{START}|{END}") else 6


def _join(names: list[str], cells: pd.DataFrame, parts: dict[str, int]) -> DateColumn | None:
    """Spell the parts of each date as one text."""
    forms = {
        ("month", "day"): "{}-{}-{}",
        ("yday",): "{}-{:0>3}",
        ("week",): "{}-W{}",
        ("month",): "{}-{}",
        ("day",): "{}-{:0>3}",
        ("quarter",): "{}-Q{}",
    }
    finer = next((needs for needs in forms if set(needs) <= set(parts)), None)
    if finer is None:
        return None
    at = [parts[part] for part in ("year", *finer)]
    columns = []
    for i in at:
        column = (
            cells[i].map({cell: cell and _part(cell).zfill(2) for cell in cells[i].unique()}).astype(object)
        )
        if i != at[-1] and "" in column.to_numpy():
            # A year or a month is often written only where it changes.
            column = column.mask((column == "") & (cells[at[-1]] != "")).astype("string").ffill().fillna("")
        columns.append(column.tolist())
    if finer == ("week",):
        columns[0] = _week_years(*columns)
    spell = forms[finer].format
    texts = [spell(*row) if row[-1] else " ".join(row).strip() for row in zip(*columns, strict=True)]
    return DateColumn(", ".join(names[i] for i in at), texts, at, 3)


def _week_years(years: list[str], weeks: list[str]) -> list[str]:
    """The year of each week, where a file gives that of its first day: 2004 52, 2005 53, 2005 1."""
    found = list(years)
    for i in range(1, len(years) - 1):
        before, year, after = years[i - 1 : i + 2]
        if not (before + year + after).isdecimal() or not before or not after:
            continue
        if weeks[i] in ("52", "53") and weeks[i + 1] == "01" and year == after == str(int(before) + 1):
            found[i] = before
        elif weeks[i - 1 : i + 2] in (["52", "01", "02"], ["53", "01", "02"]) and before == year < after:
            found[i] = after
    return found


def _part(cell: str) -> str:
    """One part of a date as plain digits: 'March' as 3, '2,021' as 2021 and 'W05' as 05."""
    if words(cell) in MONTHS:
        return str(MONTHS[words(cell)])
    if year := re.fullmatch(r"(\d)[,. ]?(\d{3})(?:[.,]0+)?", cell):
        return year[1] + year[2]
    small = _SMALL.fullmatch(cell)
    return small[1] if small and not looks_dated(cell) else cell


def _clock(hour: str, minute: str) -> str:
    if number := re.fullmatch(r"(\d\d?)(\d\d)?(?:\.0| UTC)?" if len(hour) > 2 else r"(\d+)()", hour):
        return f" {number[1]}:{number[2] or minute:0>2}"
    return f" {hour}" if ":" in hour else ""


def _choose(source: Source, found: list[DateColumn]) -> DateColumn:
    """The best named of the finest. Two that are named equally well must agree."""
    if len(found) == 1:
        return found[0]
    variety = [len(set(dating.texts)) for dating in found]
    finest = max((n for n, d in zip(variety, found, strict=True) if d.rank < 4), default=0)
    finest = finest if finest > 1 else max(variety)
    fine = [dating for n, dating in zip(variety, found, strict=True) if 2 * n > finest]
    best, *others = sorted(fine, key=lambda dating: dating.rank)
    for other in (other for other in others if other.rank == best.rank):
        pairs = (
            (stamp(a, Conventions()), stamp(b, Conventions()))
            for a, b in zip(best.texts, other.texts, strict=True)
        )
        if any(a and b and a[0] == b[0] and a[1].date() != b[1].date() for a, b in pairs):
            raise source.error(
                f"both {best.name!r} and {other.name!r} could be the dates, and they differ. Keep one, or "
                "put tables that stand side by side on separate sheets."
            )
    return best


def read_dates(source: Source, dating: DateColumn, places: pd.Index, epoch: datetime) -> list[Stamp | None]:
    """The period of each row, or None where it has none. `places` are the rows' places in the file."""
    texts = list(dict.fromkeys(dating.texts))
    weeks = says(dating.name, f"{PARTS['week']}|yyyyww|yearweek")
    stamps = None if weeks else decimal_years(texts) or long_periods(source, texts)
    if stamps is None:
        proof = _proof_of_order(source, dating, places) if source.day_first is None else None
        day_first = (
            bool(stamp(proof, Conventions(day_first=True))) if proof else source.day_first is not False
        )
        week_start = _SUNDAY if says(dating.name, _SUNDAY_WEEKS) else 0
        conventions = Conventions(day_first, weeks, week_start, epoch=epoch)
        stamps = {text: stamp(text, conventions) for text in texts}
        if proof:
            _check_one_order(source, dating, places, proof, conventions, stamps)
        stamps = _read_again(source, stamps, conventions)
    _check_years(source, dating, stamps)
    return [stamps[text] for text in dating.texts]


def _check_one_order(
    source: Source,
    dating: DateColumn,
    places: pd.Index,
    proof: str,
    conventions: Conventions,
    stamps: _Stamps,
) -> None:
    """Refuse a date that can be read only with day and month in the other order than `proof` has."""
    swapped = conventions._replace(day_first=not conventions.day_first)
    if rival := next((text for text, found in stamps.items() if not found and stamp(text, swapped)), None):
        day, month = (proof, rival) if conventions.day_first else (rival, proof)
        raise source.error(
            f"{day!r} has the day first, but {month!r} in "
            f"{row_name(places[dating.texts.index(month)])} has the month first. Use one order.",
            places[dating.texts.index(day)],
        )


def _read_again(source: Source, stamps: _Stamps, conventions: Conventions) -> _Stamps:
    """If some dates could not be read, try the rarer conventions that would explain them."""
    unread = [text for text, found in stamps.items() if not found]
    # Week 53 of a year in which ISO 8601 has none shows that the weeks are the CDC's.
    sunday = conventions._replace(week_start=_SUNDAY)
    alternatives = {sunday: "Weeks were taken to start on Sunday, as only then is there a week 53."}
    if 2 * len(unread) > len(stamps):
        unix = conventions._replace(seconds=True)
        alternatives[unix] = "Dates were read as Unix time in UTC, which may be a day off."
    for other, remark in alternatives.items():
        if any(stamp(text, other) for text in unread):
            again = {text: stamp(text, other) for text in stamps}
            if sum(map(bool, again.values())) >= len(stamps) - len(unread):
                stamps = again
                conventions = other
                source.remarks.append(remark)
    for text in unread if source.combine else ():
        if not stamps[text] and (week := stamp(text, conventions._replace(spill=True))):
            source.remarks.append(f"There is no week {text!r}, so it was added to the next.")
            stamps[text] = week
    return stamps


def _proof_of_order(source: Source, dating: DateColumn, places: pd.Index) -> str | None:
    """The first date that fits only day-first or only month-first. None if the order does not matter."""
    ambiguous = None
    for text in filter(_EITHER_ORDER.match, dating.texts):
        by_day, by_month = stamp(text, Conventions(day_first=True)), stamp(text, Conventions(day_first=False))
        if bool(by_day) != bool(by_month):
            return text
        if by_day != by_month:
            ambiguous = ambiguous or text
    if ambiguous:
        raise source.error(
            f"the dates are ambiguous: like {ambiguous!r}, all fit both day-first and month-first. "
            "Pass day_first=True or day_first=False.",
            places[dating.texts.index(ambiguous)],
        )
    return None


def _check_years(source: Source, dating: DateColumn, stamps: dict[str, Stamp | None]) -> None:
    """Refuse two patterns that read as dates, but as the wrong ones."""
    short_years = not any(re.search(r"\d{4}", text) for text, found in stamps.items() if found)
    if not short_years and " 00:00:00" not in "".join(stamps):
        return
    read = [(text, found[1]) for text, found in stamps.items() if found]
    if len(read) > 2 and short_years:
        leaps = sum(a.year != b.year and a.month == b.month for (_, a), (_, b) in pairwise(read))
        if 2 * leaps > len(read):
            raise source.error(
                f"dates like {read[0][0]!r} lack a year, or it is unclear which number is the year. "
                "Write the years with four digits."
            )
    _check_not_swapped(source, dating, read)


def _check_not_swapped(source: Source, dating: DateColumn, read: list[tuple[str, datetime]]) -> None:
    """A spreadsheet in the wrong locale converts the dates that it can, swapped, and leaves the rest."""
    converted = [when for text, when in read if text.endswith(" 00:00:00")]
    if converted and all(when.day <= 12 for when in converted):
        left = [text for text, _ in read if _EITHER_ORDER.match(text)]
        days = [when for _, when in read]
        if left and days not in (sorted(days), sorted(days, reverse=True)):
            raise source.error(
                f"{dating.name!r} mixes real dates with text such as {left[0]!r}, and the spreadsheet "
                "seems to have swapped day and month in the former. Read the file from which it was made."
            )
