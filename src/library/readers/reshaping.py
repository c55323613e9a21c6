"""Bring wide and long tables to one shape: a row for each date, and a column for each series."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from .blocks import PeriodHeader, unmerged
from .columns import Column, DatedTable, Splitting
from .numerals import is_number
from .source import Source, row_name
from .vocabulary import MONTHS, TOTAL, YEAR, bare, says, words

_VALUE = "value|values|valeur|valor|wert|data value|obs value"
PLACE = (
    r"location|place|site|station|stn|city|town|village|distri[ck]?to?|provinc\w*|regi[oa][no]|state|county|country"
    r"|munic\w*|commune|departa?e?mento?|facility|org\w*|spatial\w*"
)
_UNDATED = "em branco|ignorado|unknown"
VARIABLE = r"indicator|variable|element|parameter|type"
# Columns of numbers that label rows. An id is a word, or is joined to a known one: 'typhoid' is no id.
_KEY = (
    rf"(?:{PLACE}|loc|geo|adm\w*|area|unit|source|[fgu])?id"
    r"|code|station|stn|site|district|sheet|lat|lon|latitude|longitude"
)
# Rows that differ in such a column are never one series, even if their dates do not overlap.
_SUBJECT = rf"{PLACE}|{VARIABLE}|adm\w*|disease|species|outcome|measure|series|sex|gender|age"
_PROVENANCE = r"sources?|sourceid|dataset|version|uuid|provider|report"


def stack(
    source: Source, names: list[str], cells: pd.DataFrame, across: PeriodHeader, quantity: str
) -> tuple[list[str], pd.DataFrame]:
    """Turn a column for each period into a row for each."""
    at, periods = list(across.periods), np.array(list(across.periods.values()), dtype=object)
    months = [MONTHS.get(words(period), 0) for period in periods]
    if months != sorted(months) and months != sorted(months, reverse=True):
        raise source.error(
            "the months run past December, so the year of each is unclear. Start rows in January."
        )
    kept = _label_columns(names, cells, at)
    if len(cells) > 1 and kept:
        cells = cells[[not re.fullmatch(TOTAL, words(cell)) for cell in cells[kept[0]]]]
    # Time runs down each column if the columns are years, and otherwise along each row.
    rows, columns = (
        grid.ravel("F" if across.part == "year" else "C") for grid in np.indices((len(cells), len(at)))
    )
    stacked = cells[kept].iloc[rows].set_axis(range(len(kept)), axis=1)
    stacked[len(kept)] = periods[columns]
    stacked[len(kept) + 1] = cells[at].to_numpy()[rows, columns]
    labels = [_label(names[i], cells[i].iloc[0], across.part) for i in kept]
    return [*labels, across.part, across.quantity or quantity], stacked.astype(object)


def _label_columns(names: list[str], cells: pd.DataFrame, periods: list[int]) -> list[int]:
    """The columns of a wide table that label its rows. Numbers after the periods are summaries."""
    numeric = [sum(map(is_number, cells[i][:50])) > len(cells[:50]) / 2 for i in cells]
    others = [i for i in cells if i not in periods]
    kept = [i for i in others if i < periods[0] or not numeric[i] or names[i] in ("year", "sheet")]
    return [i for i in kept if not (numeric[i] and says(names[i], f"{TOTAL}|{_UNDATED}"))]


def _label(name: str, cell: str, part: str) -> str:
    """The name of a column that stands beside the periods."""
    if not name:
        return "year" if re.fullmatch(YEAR, cell) and part != "year" else "series"
    # DHIS2 calls its column of indicators 'Data', which elsewhere means the date.
    return "series" if bare(name) == "data" else name


def distinct(columns: list[Column]) -> list[Column]:
    """Drop copies of a column, and number those that share only its name."""
    by_name: dict[str, list[Column]] = {}
    for column in columns:
        by_name.setdefault(column.name.casefold(), []).append(column)
    kept = []
    for same in by_name.values():
        if len(same) > 1:
            same = list({tuple(column.cells): column for column in same}.values())
        kept += (
            same if len(same) == 1 else [replace(c, name=f"{c.name} [{n}]") for n, c in enumerate(same, 1)]
        )
    return kept


def spread(table: DatedTable) -> DatedTable:
    """Where each date recurs for several places or variables, give each its own column."""
    when = table.labels[0].when
    # A few repeated dates are a mistake in one series, which is reported later.
    if 4 * when.duplicated().sum() < len(when):
        return table
    keys = distinguishing_columns(table)
    if not keys:
        return table
    key_names = {key.name for key in keys}
    values = [column for column in table.columns if column.name not in key_names and column.is_numeric()]
    units = next((column for column in table.columns if bare(column.name) in ("unit", "units")), None)
    again = int(when.duplicated().argmax())
    origin = (
        f" Dates are duplicated ({when[again]:%Y-%m-%d} in {row_name(keys[0].cells.index[again])}), so "
        f"the rows were split by {' and '.join(repr(key.name) for key in keys)}."
    )
    splitting = Splitting(keys, values, units)
    return replace(
        table, columns=list(_series(splitting, table.labels[0].rows)), origin=origin, splitting=splitting
    )


def distinguishing_columns(table: DatedTable) -> list[Column]:
    """The columns that tell apart rows with the same date, from left to right."""
    when = table.labels[0].when
    texts: list[Column] = []
    codes: list[Column] = []
    for column in table.columns:
        is_numeric = column.is_numeric()
        if not is_numeric or re.fullmatch(rf"(\w+ )?({_KEY})", bare(column.name)):
            # A label that is written only on the first row of its group holds for the rest.
            filled = replace(column, cells=pd.Series(unmerged(column.cells), column.cells.index))
            if 2 * filled.cells.nunique() <= len(when):
                (codes if is_numeric else texts).append(filled)
    if codes and texts and not _repeats(texts, when):
        # Text tells all rows apart, so numbers that vary within its groups are data, whatever their name.
        codes = [code for code in codes if _repeats([*texts, code]) == _repeats(texts)]
    order = [column.name for column in table.columns]
    keys: list[Column] = []
    repeats = when.duplicated().sum()
    for column in sorted(texts + codes, key=lambda column: order.index(column.name)):
        if (left := _repeats([*keys, column], when)) < repeats * 0.9:
            keys.append(column)
            repeats = left
    return keys


def _repeats(keys: list[Column], when: pd.DatetimeIndex | None = None) -> int:
    """How many rows have the same labels, and if `when` is given the same date, as an earlier row."""
    frame = pd.DataFrame({i: key.cells.to_numpy() for i, key in enumerate(keys)})
    return int((frame if when is None else frame.assign(when=when)).duplicated().sum())


def _series(splitting: Splitting, rows: np.ndarray) -> Iterator[Column]:
    """A column for each column of numbers and each combination of labels among these rows."""
    keys, units = splitting.keys, splitting.units
    is_place = [says(key.name, PLACE) and not says(key.name, VARIABLE) for key in keys]
    frame = pd.DataFrame({i: key.cells.to_numpy()[rows] for i, key in enumerate(keys)})
    for group, members in frame.groupby(list(frame.columns), sort=False).indices.items():
        labels = group if isinstance(group, tuple) else (group,)
        label = ", ".join(labels)
        place = ", ".join(compress(labels, is_place))
        variable = ", ".join(text for text, placing in zip(labels, is_place, strict=True) if not placing)
        unit = f" ({units.cells.iloc[rows[members[0]]]})" if units else ""
        for column in splitting.values:
            name = label if re.fullmatch(_VALUE, bare(column.name)) else f"{column.name} [{label}]"
            yield replace(
                column.part(rows[members]),
                name=name + unit,
                place=place,
                variable=variable,
                heading=column.name,
            )


def rejoined(part: DatedTable) -> DatedTable:
    """Undo a split that only rows outside this part of the table needed.

    If one country has two sources for the same months, the table is split by source. Another country, whose
    sources follow each other, is still one series.
    """
    if part.splitting is None:
        return part
    rows, when = part.labels[0].rows, part.labels[0].when
    # Beside a column called 'value', any label may be the name of what was measured.
    is_unnamed = any(re.fullmatch(_VALUE, bare(column.name)) for column in part.splitting.values)
    keys = part.splitting.keys
    for key in part.splitting.keys[::-1]:
        may_join = says(key.name, _PROVENANCE) or not (is_unnamed or says(key.name, _SUBJECT))
        others = [other for other in keys if other is not key]
        varies = key.cells.iloc[rows].nunique() > 1
        if may_join and varies and not _repeats([other.part(rows) for other in others], when):
            keys = others
    if keys is part.splitting.keys:
        return part
    # With no key left, the series is named for all the labels that it joins.
    first = part.splitting.keys[0]
    keys = keys or [
        replace(first, cells=pd.Series(" + ".join(first.cells.iloc[rows].unique()), first.cells.index))
    ]
    splitting = replace(part.splitting, keys=keys)
    return replace(part, columns=list(_series(splitting, rows)), splitting=splitting)
