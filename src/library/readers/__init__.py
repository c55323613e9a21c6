"""Read weather and case counts from CSV, TSV and xlsx files, as people and services save them.

A file goes through these steps:

1. `sheets` decodes it to rows of text.
2. `blocks` finds the tables among the titles and notes, and names their columns.
3. `table` picks one table and dates its rows, with `dates`, `spellings` and `years`.
4. `reshaping` turns wide and long tables to one column for each series.
5. `naming` finds the column or the place that the user asked for.
6. `cases` or `weather` reads its numbers, and `periods` says which period each row covers.

`places` does steps 5 and 6 for each place of a table in turn.
`source` holds the request and collects the warnings, and `vocabulary` has the words of several languages.
"""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["read_cases", "read_weather"]


def read_weather(
    path: str | os.PathLike[str] | pd.DataFrame,
    temperature: str | Literal[False] | None = None,
    rainfall: str | Literal[False] | None = None,
    day_first: bool | None = None,
    max_gap: float = 60,
) -> pd.DataFrame:
    """A table by date of `temperature` (°C) and `rainfall` (mm a day), with nothing missing.

    Daily and finer data give a row a day. Monthly data give a row a month, dated the 1st. One warning
    says what was filled or assumed, and a file that cannot be read with certainty raises `ValueError`.

    Args:
        path: A CSV, TSV or xlsx file, or a DataFrame with the dates in a column or its index.
        temperature: The column of mean temperature, if its name does not give it away, or the place in a
            table of several. A unit that the file leaves out may follow: `"TAVG (°F)"`. `False` says that
            there is none, and the result then lacks the column.
        rainfall: The column of rain, likewise: `"PRCP (in)"`.
        day_first: Whether 01/02/2024 is 1 February. Needed only if every date fits both orders.
        max_gap: The longest run of missing days that is filled.
    """
    # Imported here so that those who read no files do not wait for pandas.
    from .source import Source, origin_of
    from .weather import weather

    asked = {"temperature": temperature, "rainfall": rainfall}
    named = {keyword: name for keyword, name in asked.items() if name is not False}
    if not named:
        raise ValueError("With temperature=False and rainfall=False there is nothing to read.")
    source = Source(*origin_of(path), day_first, named)
    table = weather(source, max_gap)
    _tell(source.path, source.remarks)
    return table


def read_cases(
    path: str | os.PathLike[str] | pd.DataFrame | pd.Series,
    column: str | None = None,
    day_first: bool | None = None,
    *,
    combine: Literal["sum", "count"] | None = None,
) -> pd.Series:
    """Counts by day, week, month, quarter or year, as the file has them, on a `PeriodIndex`.

    A missing count or an absent period is NaN, not zero. A file that cannot be read with certainty
    raises `ValueError`.

    Args:
        path: A CSV, TSV or xlsx file, or a DataFrame with the dates in a column or its index.
        column: The column of counts, if more than one could be meant, or the place in a table of several,
            or both: `"pf [North]"`.
        day_first: Whether 01/02/2024 is 1 February. Needed only if every date fits both orders.
        combine: What to do with several rows in one period. `"sum"` adds their counts. `"count"` counts
            the rows, for a list of patients; a period without any is then 0.
    """
    from .cases import cases
    from .source import Source, origin_of

    source = Source(*origin_of(path), day_first, {"column": column}, combine)
    counts = cases(source)
    _tell(source.path, source.remarks)
    return counts


def _tell(path: str, remarks: list[str]) -> None:
    if remarks:
        warnings.warn(f"{path}: {' '.join(dict.fromkeys(remarks))}", stacklevel=3)
