"""The columns of a table: choosing one by name, and reading its numbers."""

import re
from dataclasses import dataclass, replace
from math import isinf

import numpy as np
import pandas as pd

from wiring import listing

from .numerals import decimal_marks, is_missing, is_number, readings
from .source import Source
from .vocabulary import is_lagged

_DECLARED_CODE = re.compile(
    r"(?:missing|no ?data|fill.?value)\D*?(-\d+(?:\.\d+)?|9{3,}(?:\.9+)?)", re.IGNORECASE
)
_DECLARED_MARK = re.compile(r"\bmarked (?:with|by) (?:an? )?([*#])")


@dataclass(frozen=True, eq=False)
class Column:
    """One series of a table, still as text.

    Attributes:
        name: What the user calls it, such as 'cases' or, in a table that was split, 'cases [North]'.
        cells: Its text, indexed by the sheet and the row of the file.
        when: The date of each cell.
        rows: The position of each cell among all the table's dated rows.
        place, variable: In a table that was split, the labels of its rows that say where, and the others.
        heading: In a table that was split, the name of the file's column that it came from.
    """

    name: str
    cells: pd.Series
    when: pd.DatetimeIndex
    rows: np.ndarray
    place: str = ""
    variable: str = ""
    heading: str = ""

    @property
    def quantity(self) -> str:
        """The name without the place, whose words say nothing of what was measured."""
        return f"{self.heading} [{self.variable}]" if self.heading else self.name

    def part(self, kept: np.ndarray) -> "Column":
        return replace(self, cells=self.cells.iloc[kept], when=self.when[kept], rows=self.rows[kept])

    def is_numeric(self) -> bool:
        """Whether it mostly holds numbers, with or without a unit."""
        given = [cell for cell in self.cells.unique()[:200] if not is_missing(cell)]
        numbers = sum(is_number(re.sub(r" ?([°º]? ?[CFK]?|mm|in)$", "", cell)) for cell in given)
        return numbers > 0 and 2 * numbers >= len(given)


def without_lagged(columns: list[Column]) -> list[Column]:
    """Leave out columns such as 'tmin_lag1', unless there are no others."""
    return [column for column in columns if not is_lagged(column.quantity)] or columns


@dataclass(frozen=True)
class Splitting:
    """How a long table is split into series. Its columns have all the table's rows.

    Attributes:
        keys: The columns whose labels tell the series apart, with a label in every row.
        values: The columns of numbers.
        units: The column that gives each row's unit, if there is one.
    """

    keys: list[Column]
    values: list[Column]
    units: Column | None


@dataclass(frozen=True)
class DatedTable:
    """A table whose rows have been dated.

    Attributes:
        source: The request to read it.
        columns: The series from which the user can choose.
        labels: The file's own columns other than its dates, however the rows are split.
        unit: The period in which the dates are spelled, as pandas names it.
        ending: Whether a date marks the end of its period.
        notes: The lines of text above and below the table.
        separator: The character between cells, or "" for a workbook or a DataFrame.
        row_periods: For each dated row, the kind of period that the file says it covers, or "".
        origin: A sentence for messages on how `columns` came about, if they are not the file's own.
        splitting: How they came about.
    """

    source: Source
    columns: list[Column]
    labels: list[Column]
    unit: str
    ending: bool
    notes: list[str]
    separator: str
    row_periods: np.ndarray
    origin: str = ""
    splitting: Splitting | None = None

    def part(self, kept: np.ndarray) -> "DatedTable":
        """The table with only some of its rows."""
        rows = self.labels[0].rows[kept]
        wanted = np.zeros(self.labels[0].rows[-1] + 1, dtype=bool)
        wanted[rows] = True
        columns = [column.part(mask) for column in self.columns if (mask := wanted[column.rows]).any()]
        return replace(self, columns=columns, labels=[column.part(kept) for column in self.labels])

    def only(self, found: list[Column], keyword: str, likely: bool = True, advice: str = "") -> Column:
        """The one column that fits. Otherwise the user is asked, with an example if the first is `likely`."""
        if len(found) == 1:
            return found[0]
        what = "the counts" if keyword == "column" else f"the {keyword}"
        if found:
            how = f", as in {keyword}={found[0].name!r}" if likely else f" with {keyword}="
            raise self.source.error(
                f"more than one column could hold {what}: {listing((repr(c.name) for c in found), 30)}. "
                f"Name one{how}.{advice}{self.origin}"
            )
        raise self.source.error(
            f"found no column for {what}. Name it with {keyword}=.{advice} {self.choices()}"
        )

    def choices(self) -> str:
        names = listing((repr(column.name) for column in self.columns), 30)
        return f"The columns besides the dates are: {names}.{self.origin}"

    def numbers(self, column: Column, whole: bool = False, real: str | None = None) -> np.ndarray:
        """A column's values, with NaN for the missing.

        `whole` says that fractions are not expected. `real` is a value that elsewhere stands for none.
        """
        # Each distinct text is read once, and `codes` says which one each cell has.
        codes, texts = pd.factorize(column.cells.to_numpy())
        texts = self._without_footnote_marks(column, texts)
        fits = [{".": np.nan} if is_missing(text) and text != real else readings(text) for text in texts]
        unreadable = np.array([not fit or any(map(isinf, fit.values())) for fit in fits])
        self.refuse(
            column, unreadable[codes], "is not a number. Correct it, or leave it blank if it is missing"
        )
        mark = "."
        ambiguous = np.array([len(fit) == 2 and abs(fit["."] - fit[","]) > 0 for fit in fits])
        if ambiguous.any():
            mark = self._decimal_mark(list(texts), texts[ambiguous.argmax()], whole)
            cause = "could have decimals or thousands. Save the numbers without thousands separators"
            self.refuse(column, ambiguous[codes] & (not mark), cause)
        values = np.array([fit[mark] if mark in fit else next(iter(fit.values())) for fit in fits])[codes]
        declared = [float(code) for line in self.notes for code in _DECLARED_CODE.findall(line)]
        return np.where(np.isin(values, declared), np.nan, values)

    def _without_footnote_marks(self, column: Column, texts: np.ndarray) -> np.ndarray:
        """Drop a * or # after a number, if a note says that values are "marked with" it."""
        marks = "".join(mark for line in self.notes for mark in _DECLARED_MARK.findall(line))
        if not (marks and any(is_number(text[:-1]) and text[-1] in marks for text in texts)):
            return texts
        self.source.remarks.append(f"The marked values of {column.name!r} were read like the others.")
        return np.array([text.rstrip(marks) for text in texts], dtype=object)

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
