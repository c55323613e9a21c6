"""NOAA's daily files, which state no units and flag their values. From the read-me files of GHCN and GSOD."""

import re
from dataclasses import replace

import pandas as pd

from .columns import Column, DatedTable
from .vocabulary import words

# A country, a network and eight more characters, most of them digits.
_GHCN_STATION = re.compile(r"(?:GHCND:)?[A-Z]{2}(?=(?:[A-Z]*\d){4})[A-Z0-9]{9}")
_CUSTOMARY = {"temperature": "°F", "rainfall": "inches"}
_TENTHS = {"temperature": "tenths of °C", "rainfall": "tenths of mm"}
_HOTTEST = 135  # °F


def _is_ghcn(table: DatedTable) -> bool:
    return any(_GHCN_STATION.fullmatch(column.cells.iloc[0]) for column in table.labels)


def _is_gsod(table: DatedTable) -> bool:
    return any(words(column.name) == "frshtt" for column in table.labels)


def noaa_units(table: DatedTable) -> dict[str, str]:
    """The units to assume, by keyword, if the table is NOAA's. Only the values tell its systems apart."""
    if _is_gsod(table):
        return _CUSTOMARY
    if not _is_ghcn(table):
        return {}
    return _ghcn_units(_cells_of(table, "prcp"), _cells_of(table, "tavg|tmax|tmin"))


def _cells_of(table: DatedTable, names: str) -> list[str]:
    """The distinct values of the columns with these names, with a point as the decimal mark."""
    columns = [c for c in table.columns if re.search(rf"\b({names})\b(?! attributes)", words(c.name))]
    return [cell.replace(",", ".") for column in columns for cell in column.cells.unique() if cell]


def _ghcn_units(rain: list[str], temperatures: list[str]) -> dict[str, str]:
    """Metric files have decimals in the temperature, customary ones two in the rain, and raw ones none."""
    if any(re.search(r"\.0*[1-9]", cell) for cell in temperatures):
        return {}
    highest = max((int(cell) for cell in temperatures if cell.isdecimal()), default=0)
    decimals = max((len(cell.partition(".")[2]) for cell in rain), default=None)
    if decimals == 2 or (decimals and 60 < highest < _HOTTEST):
        return _CUSTOMARY
    if decimals == 0 or (decimals is None and highest >= _HOTTEST):
        return _TENTHS
    if temperatures and not any("." in cell for cell in temperatures):
        return {"temperature": "°C" if decimals else "°F"}
    return {}


def without_flagged(table: DatedTable) -> DatedTable:
    """Blank the values that failed GHCN's quality checks, and the rain that GSOD has no report of."""
    ghcn, gsod = _is_ghcn(table), _is_gsod(table)
    if not ghcn and not gsod:
        return table
    by_name = {words(column.name): column.cells for column in table.labels}
    after = {a.name: table.labels[i + 1 : i + 3] for i, a in enumerate(table.labels)}

    def flagged(column: Column) -> pd.Series | None:
        name = words(column.name)
        attributes = by_name.get(f"{name} attributes")
        if gsod:
            return attributes == "I" if attributes is not None and name == "prcp" else None
        if attributes is not None:
            return attributes.str.match(r"[^,]*, *[A-Z]")  # Measurement, quality, source.
        if name == "column 4" and "column 6" in by_name:
            return by_name["column 6"].str.fullmatch("[A-Z]")
        flags = [c for c in after[column.name] if re.match(r"q(uality)? ?flag", words(c.name))]
        return flags[0].cells.str.fullmatch("[A-Z]") if flags and column.is_numeric() else None

    columns = []
    for column in table.columns:
        wrong = flagged(column)
        if wrong is not None and wrong.any():
            why = "are flagged as no report" if gsod else "failed NOAA's quality checks"
            table.source.remarks.append(f"Left out the values of {column.name!r} that {why}: {wrong.sum()}.")
            columns.append(replace(column, cells=column.cells.mask(wrong, "")))
        else:
            columns.append(column)
    return replace(table, columns=columns)
