"""The columns of a table: choosing one by name, and reading its numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import isinf

import numpy as np
import pandas as pd

from wiring.errors import listing

from .numerals import decimal_marks, is_missing, is_number, readings
from .source import Source
from .vocabulary import BRACKETS, bare, words

_DECLARED_CODE = re.compile(
    r"(?:missing|no ?data|fill.?value)\D*?(-\d+(?:\.\d+)?|9{3,}(?:\.9+)?)", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Column:
    """Cells of text, indexed by their place in the file, and the date of each."""

    name: str
    cells: pd.Series
    when: pd.DatetimeIndex

    def is_numeric(self) -> bool:
        """Whether it mostly holds numbers, with or without a unit."""
        given = [cell for cell in self.cells.unique()[:200] if not is_missing(cell)]
        numbers = sum(is_number(re.sub(r" ?([°º]? ?[CFK]?|mm|in)$", "", cell)) for cell in given)
        return numbers > 0 and 2 * numbers >= len(given)


@dataclass(frozen=True)
class Table:
    """The columns of a file other than its dates."""

    source: Source
    columns: list[Column]
    unit: str  # The period in which the dates are spelled: D, W, M, Q or Y.
    ending: bool  # Whether a date marks the end of its week.
    notes: list[str]
    separator: str
    first_row: tuple[str, ...]
    origin: str = ""  # How the columns came about, where they are not the file's own.

    def named(self, keyword: str) -> Column | None:
        """The column that the user named with a keyword, if they did."""
        name = self.source.named[keyword]
        if name is None:
            return None
        if found := [column for column in self.columns if column.name == name.strip()]:
            return self.only(found, keyword)
        key = words(name)
        tests: list[Callable[[str], bool]] = [
            lambda own: words(own).replace(" ", "") == key.replace(" ", ""),
            lambda own: bare(own) == key,
            lambda own: key in map(words, [*BRACKETS.findall(own), *re.split(r"[][]|, ", own)]),
        ]
        for test in tests:
            if found := [column for column in self.columns if test(column.name)]:
                return self.only(found, keyword)
        # What the user adds in brackets is a unit that the file leaves out.
        stem = words(re.sub(r"[(\[][^(\[]*$", "", name))
        if found := [column for column in self.columns if words(column.name) == stem]:
            return replace(self.only(found, keyword), name=name)
        raise self.source.error(f"{keyword}={name!r} names no column of values. {self._choices()}")

    def only(self, found: list[Column], keyword: str) -> Column:
        """The one column that fits. Otherwise the user is asked."""
        if len(found) == 1:
            return found[0]
        what = "the counts" if keyword == "column" else f"the {keyword}"
        if found:
            raise self.source.error(
                f"more than one column could hold {what}: {listing((repr(c.name) for c in found), 30)}. "
                f"Name one, as in {keyword}={found[0].name!r}.{self.origin}"
            )
        raise self.source.error(f"found no column for {what}. Name it with {keyword}=. {self._choices()}")

    def _choices(self) -> str:
        names = listing((repr(column.name) for column in self.columns), 30)
        return f"The columns besides the dates are: {names}.{self.origin}"

    def numbers(self, column: Column, whole: bool = False) -> np.ndarray:
        """A column's values, with NaN for the missing. `whole` says that fractions are not expected."""
        codes, texts = pd.factorize(column.cells.to_numpy())
        fits = [{".": np.nan} if is_missing(text) else readings(text) for text in texts]
        unreadable = np.array([not fit or any(map(isinf, fit.values())) for fit in fits])
        self.refuse(
            column, unreadable[codes], "is not a number. Correct it, or leave it blank if it is missing"
        )
        mark = "."
        twofold = np.array([len(fit) == 2 and abs(fit["."] - fit[","]) > 0 for fit in fits])
        if twofold.any():
            mark = self._decimal_mark(list(texts), texts[twofold.argmax()], whole)
            cause = "could have decimals or thousands. Save the numbers without thousands separators"
            self.refuse(column, twofold[codes] & (not mark), cause)
        values = np.array([fit[mark] if mark in fit else next(iter(fit.values())) for fit in fits])[codes]
        declared = [float(code) for line in self.notes for code in _DECLARED_CODE.findall(line)]
        return np.where(np.isin(values, declared), np.nan, values)

    def _decimal_mark(self, texts: list[str], example: str, whole: bool) -> str:
        """The decimal mark of a column with a cell like 1,234 or 1.234. Empty if nothing settles it."""
        own, other = (".", ",") if "." in example else (",", ".")
        marks = decimal_marks(text for text in texts if not is_missing(text))
        if marks:
            return marks.pop() if len(marks) == 1 else ""
        # Beside 987, the cell 1.234 is in the thousands.
        if any(len(text) == 3 and text.isdecimal() for text in texts):
            return other
        marks = decimal_marks(cell for column in self.columns for cell in column.cells.unique()[:200])
        if len(marks) == 1:
            return marks.pop()
        if not whole:
            return own
        # Semicolons are the separator of those locales whose decimal mark is a comma.
        return other if (self.separator == ";") == (own == ".") else ""

    def refuse(self, column: Column, wrong: np.ndarray, cause: str) -> None:
        """Raise for the first cell that is wrong, if any is."""
        if wrong.any():
            at = int(wrong.argmax())
            more = f" The same goes for {wrong.sum() - 1} more." if wrong.sum() > 1 else ""
            cell = column.cells.iloc[at][:60]
            raise self.source.error(f"{cell!r} in {column.name!r} {cause}.{more}", column.cells.index[at])
