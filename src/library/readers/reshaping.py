"""Bring wide and long tables to one shape: a row for each date, and a column for each series."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from .blocks import Across, unmerged
from .columns import Column, Table
from .numerals import is_number
from .source import Source, row_name
from .vocabulary import MONTHS, TOTAL, YEAR, bare, says, words

_VALUE = "value|values|valeur|valor|wert|data value|obs value"
_PLACE = (
    r"location|place|site|station|stn|city|town|village|distri[ck]?to?|provinc\w*|regi[oa][no]|state|county|country"
    r"|munic\w*|commune|departa?e?mento?|facility|org\w*|spatial\w*"
)
_UNDATED = "em branco|ignorado|unknown"
_VARIABLE = r"indicator|variable|element|parameter|type"
_KEY = r"\w*id|code|station|stn|site|district|sheet|lat|lon|latitude|longitude"


def stack(
    source: Source, names: list[str], cells: pd.DataFrame, across: Across, quantity: str
) -> tuple[list[str], pd.DataFrame]:
    """Turn a column for each period into a row for each."""
    at, periods = list(across.periods), np.array(list(across.periods.values()), dtype=object)
    months = [MONTHS.get(words(period), 0) for period in periods]
    if months != sorted(months) and months != sorted(months, reverse=True):
        raise source.error(
            "the months run past December, so the year of each is unclear. Start rows in January."
        )
    numeric = [sum(map(is_number, cells[i][:50])) > len(cells[:50]) / 2 for i in cells]
    kept = [
        i for i in cells if i not in at and (i < at[0] or not numeric[i] or names[i] in ("year", "sheet"))
    ]
    kept = [i for i in kept if not (numeric[i] and says(names[i], f"{TOTAL}|{_UNDATED}"))]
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


def spread(table: Table) -> Table:
    """Where each date recurs for several places or variables, give each its own column."""
    when = table.labels[0].when
    repeats = when.duplicated().sum()
    if 4 * repeats < len(when):
        return table
    keys: list[Column] = []
    frame = pd.DataFrame({"when": when})
    for column in table.columns:
        if column.is_numeric() and not re.fullmatch(rf"(\w+ )?({_KEY})", bare(column.name)):
            continue
        # A label that is written only on the first row of its group holds for the rest.
        labels = pd.Series(unmerged(column.cells))
        trial = frame.assign(**{str(len(keys)): labels})
        if (left := trial.duplicated().sum()) < repeats * 0.9 and 2 * labels.nunique() <= len(when):
            frame, repeats, keys = trial, left, [*keys, column]
    if not keys:
        return table
    values = [column for column in table.columns if column not in keys and column.is_numeric()]
    units = next((column for column in table.columns if bare(column.name) in ("unit", "units")), None)
    placing = [says(key.name, _PLACE) and not says(key.name, _VARIABLE) for key in keys]

    def series() -> Iterator[Column]:
        for key, rows in frame.groupby(list(frame.columns[1:]), sort=False).indices.items():
            labels = key if isinstance(key, tuple) else (key,)
            label = ", ".join(labels)
            place = ", ".join(compress(labels, placing))
            variable = ", ".join(text for text, is_place in zip(labels, placing, strict=True) if not is_place)
            unit = f" ({units.cells.iloc[rows[0]]})" if units else ""
            for column in values:
                name = label if re.fullmatch(_VALUE, bare(column.name)) else f"{column.name} [{label}]"
                yield replace(
                    column.part(rows), name=name + unit, place=place, variable=variable, heading=column.name
                )

    again = int(when.duplicated().argmax())
    origin = (
        f" Dates are duplicated ({when[again]:%Y-%m-%d} in {row_name(keys[0].cells.index[again])}), so "
        f"the rows were split by {' and '.join(repr(key.name) for key in keys)}."
    )
    return replace(table, columns=list(series()), origin=origin)
