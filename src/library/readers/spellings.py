"""The ways of writing one date or period."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

from .vocabulary import MONTHS, PARTS, WEEKDAYS, YEAR, is_month, words

Stamp = tuple[str, datetime]  # The kind of period, as pandas names it, and when it starts.
SPREADSHEET_EPOCH = datetime(1899, 12, 30)


class Conventions(NamedTuple):
    """What a cell cannot say for itself, and so is settled for its whole column."""

    day_first: bool = True
    weeks: bool = False  # 202405 is week 5, not May.
    week_start: int = 0  # Monday, as in ISO 8601. The CDC's weeks start on day 6, Sunday.
    seconds: bool = False  # Ten digits are Unix time, not YYYYMMDDHH.
    epoch: datetime = SPREADSHEET_EPOCH  # Day number 0. Some workbooks count from 1904.
    spill: bool = False  # Week 53 of a year that has none is the next year's first.


_SHAPE = re.compile(
    rf"{YEAR}(?:[-/.,]\d+){{0,2}}(?:[T ]\d.*)?|\d\d?[-/.](?:\d\d?[-/.]\d\d(?:\d\d)?(?:[T ].*)?|{YEAR})"
    rf"|{YEAR}\d{{2,8}}(?:\.0+)?|[1-6]\d{{4}}(?:[.,]\d+)?|1?\d{{9}}"
)
# The commonest spellings, which need no search for words.
_ISO = re.compile(rf"{YEAR}(?:-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3]):\d\d(?::00)?)?|\d{{4}})", re.ASCII)
_YEAR_FIRST = re.compile(rf"({YEAR})[-/.](?:(\d\d?)[-/.](\d\d?)|(\d{{3}}))")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/. ](?:(\d\d?)|([A-Za-z]{{3,9}}))[-/. ]({YEAR}|\d\d)")
_CLOCK = re.compile(
    r"(?:(?<=\d)T|[ ,]+)(\d\d?)(?:[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?|(?<=T\d\d)(\d\d)?(?:\d\d)?)"
    r" ?(?:([ap])\.? ?m\.?)? ?(?:Z|UTC|GMT)? ?(?:[-+]\d\d?:?(?:\d\d)?)?(?: (?-i:[A-Z]{3,4}))?$",
    re.IGNORECASE,
)
_RANGE = re.compile(rf"({YEAR}-\d\d-\d\d|\d\d?/\d\d?/{YEAR}) ?(?:[-–/]|to) ?\d+[-/]\d\d?[-/]\d+$")
_WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_NOISE = re.compile(f"st|nd|rd|th|er|of|de|del|m|epi|[年月日г]|{WEEKDAYS}")
_MARKERS = {"w": re.compile(f"w|s|sem|ew|{PARTS['week']}"), "q": re.compile(f"q|t|{PARTS['quarter']}")}
_LATEST = date.today().year + 5  # The last year that two digits can mean.


def looks_dated(cell: str) -> bool:
    """Whether a cell has the shape of a date, a period or a month, even of one that does not exist."""
    if _SHAPE.fullmatch(cell):
        return True
    if not 3 <= len(cell) <= 50 or cell.lstrip("-").replace(".", "").replace(",", "").isdecimal():
        return False
    return is_month(cell) or stamp(cell, Conventions()) is not None


def stamp(text: str, conventions: Conventions) -> Stamp | None:
    """The period that a cell names, if it names one. Times are taken as written, in their own zone."""
    try:
        return _from_usual_forms(text, conventions) or _from_rarer_forms(text, conventions)
    except (ValueError, OverflowError):
        return None


def _from_usual_forms(text: str, conventions: Conventions) -> Stamp | None:
    """Read 2024-01-31, 2024-031, 31/01/2024 and 31-Jan-24, which is much faster than going by words."""
    if _ISO.fullmatch(text):
        return "D", datetime.fromisoformat(text)
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, yday = found.groups()
        if yday:
            return _day_of_year(int(year), int(yday))
        return "D", datetime(int(year), int(month), int(day))
    if found := _YEAR_LAST.fullmatch(text):
        day, month, name, year = found.groups()
        if not name and not conventions.day_first:
            day, month = month, day
        if month or name.lower() in MONTHS:
            return "D", datetime(_year(year), int(month or MONTHS[name.lower()]), int(day))
    return None


def _from_rarer_forms(text: str, conventions: Conventions) -> Stamp | None:
    """Read a run of digits, the start of a range, or words with perhaps a time of day."""
    if len(text) > 60:
        return None
    if number := re.fullmatch(r"(\d{4}(?=\.0$|$)|\d{5,})([.,]\d+)?", text):
        return _from_digits(number[1], float((number[2] or "0").replace(",", ".")), conventions)
    if span := _RANGE.search(text):
        text = span[1]
    if not (clock := _CLOCK.search(text)):
        return _from_words(text, conventions)
    unit, start = _from_words(text[: clock.start()], conventions)
    hour, minute, second, minute_without_colon, am_or_pm = clock.groups()
    hours = int(hour) % 12 + 12 * (am_or_pm in "pP") if am_or_pm else int(hour)
    return unit, _at(start, hours, int(minute or minute_without_colon or 0), int(second or 0))


def _at(day: datetime, hour: int, minute: int, second: int = 0) -> datetime:
    # Hours numbered 1 to 24 all belong to the same day.
    hour, minute, second = (23, 59, 59) if (hour, minute) == (24, 0) else (hour, minute, second)
    return day.replace(hour=hour, minute=minute, second=second)


def _from_digits(digits: str, fraction: float, conventions: Conventions) -> Stamp:
    """Read a spreadsheet's day number, Unix time, or a year with its finer parts run together."""
    if len(digits) == 5 and digits[0] in "123456":
        return "D", conventions.epoch + timedelta(int(digits), minutes=round(fraction * 1440))
    if conventions.seconds and len(digits) in (9, 10):
        return "D", datetime(1970, 1, 1) + timedelta(seconds=int(digits))
    year, rest = _year(digits[:4]), digits[4:]
    match 0.5 if fraction else len(rest):
        case 0:
            return "Y", datetime(year, 1, 1)
        case 2:
            return (
                _week(year, int(rest), conventions)
                if conventions.weeks
                else ("M", datetime(year, int(rest), 1))
            )
        case 3:
            return _day_of_year(year, int(rest))
        case 4 | 6 | 8:
            day = datetime(year, int(rest[:2]), int(rest[2:4]))
            return "D", _at(day, int(rest[4:6] or 0), int(rest[6:] or 0))
    raise ValueError(digits)


def _from_words(text: str, conventions: Conventions) -> Stamp:
    """Read a date by the order of its parts, as `_shape_of` spells it: '31 March 2024' is "nMY"."""
    shape, numbers = _shape_of(text)
    if "Y" in shape:
        year = _year(numbers.pop(re.sub("[wq?]", "", shape).index("Y")))
    elif shape in ("nnn", "nMn", "Mnn", "Mn", "nM"):
        year = _year(numbers.pop(0 if shape == "nM" else -1))
    else:
        raise ValueError(text)
    first, last = (int(numbers[0]), int(numbers[-1])) if numbers else (0, 0)
    if shape in ("Ywn", "wnY") or (shape in ("Yn", "nY") and conventions.weeks):
        # DHIS2 names a week's first day where that is not Monday: 2024SunW5.
        named = [i for i, day in enumerate(_WEEKDAYS) if day in text.lower() and "w" in shape]
        return _week(year, first, conventions._replace(week_start=named[0]) if named else conventions)
    return _from_shape(shape, year, first, last, conventions.day_first)


def _shape_of(text: str) -> tuple[str, list[str]]:
    """A letter for each part of a date, and the numbers among them.

    Y is four digits, d three, and n one or two. M is a month's name, w a word for week, q a word for
    quarter, and ? anything else.
    """
    shape = ""
    numbers = []
    for token in re.findall(r"\d+|[^\W\d]+", words(text) if re.search(r"[^\d/.-]", text) else text):
        if token.isdecimal():
            shape += {1: "n", 2: "n", 3: "d", 4: "Y"}.get(len(token), "?")
            numbers.append(token)
        elif token in MONTHS:
            shape += "M"
            numbers.append(str(MONTHS[token]))
        elif not _NOISE.fullmatch(token):
            shape += next((marker for marker, names in _MARKERS.items() if names.fullmatch(token)), "?")
    return shape, numbers


def _from_shape(shape: str, year: int, first: int, last: int, day_first: bool) -> Stamp:
    """`first` and `last` are the first and last of the numbers other than the year."""
    match shape:
        case "Yn" | "nY" | "YM" | "MY" | "Mn" | "nM":
            return "M", datetime(year, first, 1)
        case "Ynn" | "YMn" | "MnY" | "Mnn":
            return "D", datetime(year, first, last)
        case "nMY" | "nMn" | "YnM":
            return "D", datetime(year, last, first)
        case "nnY" | "nnn":
            return "D", datetime(year, last, first) if day_first else datetime(year, first, last)
        case "Yd":
            return _day_of_year(year, first)
        case "Ywnn":
            return "D", datetime.fromisocalendar(year, first, last)
        case "Yqn" | "qnY" | "nqY":
            return "Q", datetime(year, 3 * first - 2, 1)
        case "MMY" if first % 3 == 1 and last == first + 2:
            return "Q", datetime(year, first, 1)
    raise ValueError(shape)


def _year(digits: str) -> int:
    if len(digits) == 2:
        return _LATEST - (_LATEST - int(digits)) % 100
    if not 1800 <= int(digits) < 2200:
        raise ValueError(digits)
    return int(digits)


def _day_of_year(year: int, number: int) -> Stamp:
    day = datetime(year, 1, 1) + timedelta(number - 1)
    if day.year != year:
        raise ValueError(number)
    return "D", day


def _week(year: int, number: int, conventions: Conventions) -> Stamp:
    """A week belongs to the year that has four or more of its days."""
    fourth = datetime(year, 1, 4)
    start = fourth + timedelta(7 * (number - 1) - (fourth.weekday() - conventions.week_start) % 7)
    if (start + timedelta(3)).year != year and not (conventions.spill and number == 53):
        raise ValueError(number)
    return "W", start
