"""Periods that only a whole column gives away: decimal years, and the half and financial years of DHIS2."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low

from .source import Source
from .spellings import Conventions, Stamp, looks_dated, stamp
from .vocabulary import YEAR

DECIMAL_YEAR = re.compile(rf"({YEAR})(?:[.,](\d+))?")
_HALF_YEAR = re.compile(rf"({YEAR})[- ]?S([12])|S([12])[- /]({YEAR})")
_FINANCIAL_YEAR = re.compile(rf"({YEAR})(April|July|Oct|Nov)")
_FINANCIAL_STARTS = {"April": ("Y-MAR", 4), "July": ("Y-JUN", 7), "Oct": ("Y-SEP", 10)}


def long_periods(source: Source, texts: Sequence[str]) -> dict[str, Stamp | None] | None:
    """2023S1 is a half-year, unless there is an S3. 2021April is a year, unless there is a 2021May."""
    halves, years = {}, {}
    for text in texts:
        if half := _HALF_YEAR.fullmatch(text):
            halves[text] = "6M", datetime(int(half[1] or half[4]), 6 * int(half[2] or half[3]) - 5, 1)
        elif year := _FINANCIAL_YEAR.fullmatch(text):
            years[text] = int(year[1]), year[2]
        elif looks_dated(text):
            return None
    stamps: dict[str, Stamp | None] = dict.fromkeys(texts)
    if halves:
        source.remarks.append(f"Periods like {next(iter(halves))!r} were read as half-years.")
        return stamps | halves
    months = {month for _, month in years.values()}
    if not months or months == {"Oct", "Nov"}:
        return None
    if len(months) > 1 or months == {"Nov"}:
        raise source.error(
            f"periods like {next(iter(years))!r} could be months or financial years, of more than one span. "
            "Write months as 2021-04, or export by calendar month or year."
        )
    unit, first = _FINANCIAL_STARTS[months.pop()]
    source.remarks.append(f"Periods like {next(iter(years))!r} were read as financial years that start then.")
    return stamps | {text: (unit, datetime(year, first, 1)) for text, (year, _) in years.items()}


def decimal_years(texts: Sequence[str]) -> dict[str, Stamp | None] | None:
    """Read years with fractions, whose step shows the period: 2014.25, 2014.333 are April and May."""
    if not any(map(DECIMAL_YEAR.fullmatch, texts[:50])):
        return None
    found = {text: match for text in texts if (match := DECIMAL_YEAR.fullmatch(text))}
    decimals = {match[2] or "" for match in found.values()}
    if 2 * len(found) < len(texts) or len(found) < 2 or not any(digits.strip("0") for digits in decimals):
        return None
    stamps: dict[str, Stamp | None] = dict.fromkeys(texts)
    if decimals <= {"1", "2", "3", "4"}:
        return stamps | {text: stamp(f"{m[1]}Q{m[2]}", Conventions()) for text, m in found.items()}
    if decimals <= {"1", *(f"{month:02}" for month in range(1, 13))}:
        # These are months, of which 2014.10 may have lost its zero.
        return stamps | {text: stamp(f"{m[1]}-{m[2]:0<2}", Conventions()) for text, m in found.items()}
    return stamps | _from_fractions({text: float(text.replace(",", ".")) for text in found})


def _from_fractions(years: dict[str, float]) -> dict[str, Stamp | None]:
    """Read true fractions of a year as years, quarters, months, weeks or days, by their usual step."""
    stamps: dict[str, Stamp | None] = {}
    step = median_low([b - a for a, b in pairwise(sorted(set(years.values())))] or [1])
    in_52nds = 0.017 < step < 0.022 and all(abs(y * 104 - round(y * 104)) < 0.06 for y in years.values())
    for text, value in years.items():
        year, fraction = int(value), value % 1
        # The quarter of a period allows for rounding, whether a value marks its start or its middle.
        if step > 0.06:
            unit, months = ("Y", 12) if step > 0.9 else ("Q", 3) if step > 0.2 else ("M", 1)
            month = int(fraction * 12 / months + 0.25) * months
            stamps[text] = unit, datetime(year + month // 12, month % 12 + 1, 1)
        elif in_52nds:
            stamps[text] = stamp(f"{year}W{int(fraction * 52 + 0.25) + 1}", Conventions())
        else:
            length = (datetime(year + 1, 1, 1) - datetime(year, 1, 1)).days
            stamps[text] = "D", datetime(year, 1, 1) + timedelta(int(fraction * length + 0.25))
    return stamps
