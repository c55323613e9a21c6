"""Read weather and case counts from CSV, TSV and xlsx files, as people and services save them."""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["read_cases", "read_weather"]


def read_weather(
    path: str | os.PathLike[str],
    temperature: str | None = None,
    rainfall: str | None = None,
    day_first: bool | None = None,
    max_gap: float = 60,
) -> pd.DataFrame:
    """A table by date of `temperature` (°C) and `rainfall` (mm a day), with nothing missing.

    Daily and finer data give a row a day. Monthly data give a row a month, dated the 1st. One warning
    says what was filled or assumed, and a file that cannot be read with certainty raises `ValueError`.

    Args:
        path: A CSV, TSV or xlsx file.
        temperature: The column of mean temperature, if its name does not give it away. A unit that
            the file leaves out may follow: `"TAVG (°F)"`.
        rainfall: The column of rain, likewise: `"PRCP (in)"`.
        day_first: Whether 01/02/2024 is 1 February. Needed only if every date fits both orders.
        max_gap: The longest run of missing days that is filled.
    """
    # Imported here so that those who read no files do not wait for pandas.
    from .source import Source
    from .weather import weather

    source = Source(os.fspath(path), day_first, {"temperature": temperature, "rainfall": rainfall})
    table = weather(source, max_gap)
    _tell(source.path, source.remarks)
    return table


def read_cases(
    path: str | os.PathLike[str], column: str | None = None, day_first: bool | None = None
) -> pd.Series:
    """Counts by day, week, month, quarter or year, as the file has them, on a `PeriodIndex`.

    A missing count or an absent period is NaN, not zero. A file that cannot be read with certainty
    raises `ValueError`.

    Args:
        path: A CSV, TSV or xlsx file.
        column: The column of counts, if more than one could be meant.
        day_first: Whether 01/02/2024 is 1 February. Needed only if every date fits both orders.
    """
    from .cases import cases
    from .source import Source

    source = Source(os.fspath(path), day_first, {"column": column})
    counts = cases(source)
    _tell(source.path, source.remarks)
    return counts


def _tell(path: str, remarks: list[str]) -> None:
    if remarks:
        warnings.warn(f"{path}: {' '.join(dict.fromkeys(remarks))}", stacklevel=3)
