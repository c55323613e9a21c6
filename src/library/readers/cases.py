"""From a table to a series of counts."""

import numpy as np
import pandas as pd

from .columns import Column, Table
from .periods import periods
from .source import Source
from .table import read_tables
from .vocabulary import bare, says, words

_CASES = r"\w*cases?|cas|casos?|casi|falle|fallzahl|kasus|counts?|confirm\w*|positi\w*|infections?|случа\w*"
_PERHAPS = r"malaria|paludisme?o?|suspect\w*|presumed|probable|p ?[fv]|falciparum|vivax|total|admissions?"
_SUBGROUP = r"import\w*|severe|graves?|(fe)?males?|under|over|child\w*|pregnan\w*|\d\d?"
_CUMULATIVE = r"cum|cumul\w*|acumul\w*|kumul\w*"
_OTHER = (
    r"deaths?|died|deces|muertes|obitos|fatal\w*|pop|popula\w*|poblacion"
    r"|test(s|ed)?(?! positive)|examined|rate|taux|tasa"
    r"|per 1\w*|percent\w*|pct|positivity|temp\w*|rain\w*|precip\w*|prcp|humid\w*|lat|latitude|lon|longitude"
    rf"|id|code|index|unnamed|row|sheet|serial|{_CUMULATIVE}"
)


def cases(source: Source) -> pd.Series:
    name = source.named["column"]
    [table] = read_tables(
        source, lambda label: says(label, _CASES) if name is None else words(name) in words(label)
    )
    column = table.named("column") or table.only(_candidates(table), "column")
    counts = table.numbers(column, whole=True)
    table.refuse(column, counts < 0, "is a negative count. Correct it, or leave it blank if it is missing")
    if np.isnan(counts).all():
        raise source.error(f"{column.name!r} holds no counts. Name another column with column=.")
    series = pd.Series(counts, periods(table, column), name=column.name).sort_index()
    if says(column.name, _CUMULATIVE):
        source.remarks.append(
            f"{column.name!r} seems cumulative, but is read as it is. diff() gives new cases."
        )
    steps = np.diff(series.index.asi8)
    if len(series) > 3 and steps.min() > 1:
        source.remarks.append(
            f"Rows are {steps.min()} or more periods apart, but each is read as the count of one."
        )
    elif len(series) > 3 and steps.max() > 2 * len(series):
        before, after = series.index[steps.argmax() :][:2]
        source.remarks.append(f"There are no rows between {before} and {after}. Is a year mistyped?")
    return series.reindex(pd.period_range(series.index[0], series.index[-1], name="period"))


def _candidates(table: Table) -> list[Column]:
    possible = [c for c in table.columns if not says(c.name, _OTHER) and "%" not in c.name]
    numeric = [column for column in possible if column.is_numeric()]
    # A column of cases that is garbled must be reported, not passed over for another.
    likely = [
        c for c in possible if says(c.name, f"{_CASES}|{_PERHAPS}") and c.cells.str.contains(r"\d").any()
    ]
    plain = any(says(c.name, _CASES) and not says(c.name, _SUBGROUP) for c in likely if c in numeric)
    if plain and not table.origin:
        return [column for column in likely if column in numeric]
    called = [column for column in possible if bare(column.name) == "cases" and column not in numeric]
    counted = [column for column in numeric if len(numeric) == 1 or not _numbers_rows(column)]
    return called or [column for column in possible if column in counted + likely]


def _numbers_rows(column: Column) -> bool:
    steps = pd.to_numeric(column.cells, errors="coerce").diff()[1:]
    return bool((steps == 1).all()) and says(column.name, "no|n|nr|sn|column 1|x|^$")
