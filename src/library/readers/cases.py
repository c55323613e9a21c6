"""From a table to a series of counts."""

import re

import numpy as np
import pandas as pd

from .columns import Column, Table
from .naming import choose
from .periods import periods, refuse_duplicates
from .quantities import is_rain, is_temperature
from .reshaping import spread
from .source import Source
from .table import read_tables
from .vocabulary import bare, says, words

_CASES = r"\w*cases?|cas|casos?|casi|falle|fallzahl|kasus|counts?|confirm\w*|positi\w*|infections?|случа\w*"
_PERHAPS = r"malaria|paludisme?o?|suspect\w*|presumed|probable|p ?[fv]|falciparum|vivax|total|admissions?"
_LIKELY = f"{_CASES}|{_PERHAPS}"
_SUBGROUP = r"import\w*|severe|graves?|(fe)?males?|under|over|child\w*|pregnan\w*|\d\d?"
_CUMULATIVE = r"cum|cumul\w*|acumul\w*|kumul\w*"
_OTHER = (
    r"deaths?|died|deces|muertes|obitos|fatal\w*|pop|popula\w*|poblacion"
    r"|test(s|ed)?(?! positive)|examined|rate|taux|tasa"
    r"|per 1\w*|percent\w*|pct|positivity|temp\w*|rain\w*|precip\w*|prcp|humid\w*|lat|latitude|lon|longitude"
    rf"|id|code|index|unnamed|row|sheet|serial|{_CUMULATIVE}"
)
_OTHER_UNLESS_LIKELY = r"age|edad|idade|ubigeo|r?hum|rh(2m)?|wind\w*|pres(sure)?|sun\w*|snow\w*|elevation"
_SUM_OF_ROWS = r"(sub|grand )?totals?|totale?s?|all|gesamt"


def cases(source: Source) -> pd.Series:
    name = source.named["column"]
    [whole] = read_tables(
        source, lambda label: says(label, _CASES) if name is None else words(name) in words(label)
    )
    choice = choose(whole if source.combine else spread(whole), "column")
    if source.combine == "count":
        if choice.column:
            raise source.error(f"combine='count' counts rows, so column= may name a place, but not {name!r}.")
        return _count_rows(whole, choice.table)
    table, column = choice.table, choice.column or _recognised(choice.table)
    counts = table.numbers(column, whole=True)
    table.refuse(column, counts < 0, "is a negative count. Correct it, or leave it blank if it is missing")
    if np.isnan(counts).all():
        raise source.error(f"{column.name!r} holds no counts. Name another column with column=.")
    series = pd.Series(counts, periods(table, column), name=column.name)
    if source.combine:
        series = _add_up(table, column, series)
    refuse_duplicates(table, column, series.index, ", or pass combine='sum' to add them up")
    series = series.sort_index()
    if says(column.name, _CUMULATIVE):
        source.remarks.append(
            f"{column.name!r} seems cumulative, but is read as it is. diff() gives new cases."
        )
    steps = np.diff(series.index.asi8) // series.index.freq.n
    if len(series) > 3 and steps.min() > 1:
        source.remarks.append(
            f"Rows are {steps.min()} or more periods apart, but each is read as the count of one."
        )
    elif len(series) > 3 and steps.max() > 2 * len(series):
        before, after = series.index[steps.argmax() :][:2]
        source.remarks.append(f"There are no rows between {before} and {after}. Is a year mistyped?")
    return series.reindex(pd.period_range(series.index[0], series.index[-1], name="period"))


def _count_rows(whole: Table, part: Table) -> pd.Series:
    """A list of patients, by period. One with no row had no case, for as long as the whole list runs."""
    every = periods(whole, whole.labels[0])
    counts = every[part.labels[0].rows].value_counts().astype(float).rename("cases")
    return counts.reindex(pd.period_range(every.min(), every.max(), name="period"), fill_value=0.0)


def _add_up(table: Table, column: Column, series: pd.Series) -> pd.Series:
    """The sum of each period's rows, less those that are sums already."""
    remarks = table.source.remarks
    for label in table.labels:
        names = [cell for cell in label.cells.unique() if re.fullmatch(_SUM_OF_ROWS, words(cell))]
        totals = label.cells.isin(names).to_numpy()
        if totals.any() and not totals.all():
            remarks.append(f"Left out the rows whose {label.name!r} is {names[0]!r}, as they are sums.")
            return _add_up(table.part(~totals), column, series[~totals])
    by_period = series.groupby(level=0)
    sums = by_period.sum(min_count=1)
    if partial := int((sums.notna() & (by_period.count() < by_period.size())).sum()):
        remarks.append(f"{column.name!r} has blanks in {partial} of the periods; the rest were added.")
    return sums


def _recognised(table: Table) -> Column:
    """The column of counts, where the user has named none."""
    found = _candidates(table)
    likely = [column for column in found if says(column.quantity, _LIKELY)]
    weather = any(_is_weather(column.quantity) for column in table.columns)
    if weather and not likely:
        found = [column for column in found if _is_whole(table, column) or says(column.quantity, "incid\\w*")]
        if len(found) == 1:
            table.source.remarks.append(f"{found[0].name!r} was taken for the counts. Is it not weather?")
    listed = any(column.when.has_duplicates for column in found or table.labels) and not likely
    return table.only(
        sorted(found, key=lambda column: column not in likely),
        "column",
        likely=bool(likely) or len({column.quantity for column in found}) == 1,
        advice=" If each row is one case, pass combine='count'." if listed else "",
    )


def _is_weather(name: str) -> bool:
    return is_temperature(name) or is_rain(name)


def _is_whole(table: Table, column: Column) -> bool:
    return not (table.numbers(column, whole=True) % 1 > 0).any()


def _candidates(table: Table) -> list[Column]:
    possible = [column for column in table.columns if not _is_other(column)]
    numeric = [column for column in possible if column.is_numeric()]
    # A column of cases that is garbled must be reported, not passed over for another.
    likely = [c for c in possible if says(c.quantity, _LIKELY) and c.cells.str.contains(r"\d").any()]
    plain = [
        c for c in likely if c in numeric and says(c.quantity, _CASES) and not says(c.quantity, _SUBGROUP)
    ]
    if any(not column.variable for column in plain):
        return [column for column in likely if column in numeric]
    called = [column for column in possible if bare(column.name) == "cases" and column not in numeric]
    counted = [column for column in numeric if len(numeric) == 1 or not _numbers_rows(column)]
    return called or [column for column in possible if column in counted + likely]


def _is_other(column: Column) -> bool:
    name = column.quantity
    if says(name, _OTHER) or "%" in name:
        return True
    return not says(name, _LIKELY) and (says(name, _OTHER_UNLESS_LIKELY) or _is_weather(name))


def _numbers_rows(column: Column) -> bool:
    steps = pd.to_numeric(column.cells, errors="coerce").diff()[1:]
    even = steps.nunique() == 1 and steps.iloc[0] >= 1 if column.heading else (steps == 1).all()
    return bool(even) and says(column.heading or column.name, "no|n|nr|sn|column 1|x|^$")
