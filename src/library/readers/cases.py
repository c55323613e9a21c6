"""From a table to a series of counts."""

import re

import numpy as np
import pandas as pd

from .columns import Column, DatedTable, without_lagged
from .naming import choose
from .periods import of_one_kind, periods, refuse_duplicates
from .quantities import is_rain, is_temperature
from .reshaping import spread
from .source import Source
from .table import read_tables
from .vocabulary import bare, says, words

# Words in a column's name that say it holds cases, that it may, that it holds only some, or something else.
_CASES = r"\w*cases?|cas|casos?|casi|falle|fallzahl|kasus|counts?|confirm\w*|positi\w*|infections?|случа\w*"
_PERHAPS = r"malaria|paludisme?o?|suspect\w*|presumed|probable|p ?[fv]|falciparum|vivax|total|admissions?"
_LIKELY = f"{_CASES}|{_PERHAPS}"
_ALL_CASES = r"((n|no|num|number of|new|total|malaria|dengue|disease) )*(cases|casos|cas)"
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
    """The counts of a file, with a value or NaN for every period from its first to its last."""
    return cases_in(table_of_cases(source))


def table_of_cases(source: Source) -> DatedTable:
    """The file's table that is likeliest to hold the counts."""
    name = source.named["column"]
    [table] = read_tables(
        source, lambda label: says(label, _CASES) if name is None else words(name) in words(label)
    )
    return table


def cases_in(whole: DatedTable) -> pd.Series:
    """The counts of a table, with a value or NaN for every period from its first to its last."""
    source = whole.source
    name = source.named["column"]
    choice = choose(whole if source.combine else spread(whole), "column")
    if source.combine == "count":
        if choice.column:
            raise source.error(f"combine='count' counts rows, so column= may name a place, but not {name!r}.")
        return _count_rows(whole, choice.table)
    table, column = of_one_kind(choice.table, choice.column or _recognised(choice.table))
    counts = table.numbers(column, whole=True)
    table.refuse(column, counts < 0, "is a negative count. Correct it, or leave it blank if it is missing")
    if np.isnan(counts).all():
        raise source.error(f"{column.name!r} holds no counts. Name another column with column=.")
    series = pd.Series(counts, periods(table, column), name=column.name)
    _refuse_yearly_totals(table, column, series)
    if source.combine:
        series = _add_up(table, column, series)
    refuse_duplicates(table, column, series.index, ", or pass combine='sum' to add them up")
    series = series.sort_index()
    if says(column.name, _CUMULATIVE):
        source.remarks.append(
            f"{column.name!r} seems cumulative, but is read as it is. diff() gives new cases."
        )
    if remark := _remark_on_gaps(series.index):
        source.remarks.append(remark)
    return series.reindex(pd.period_range(series.index[0], series.index[-1], name="period"))


def _refuse_yearly_totals(table: DatedTable, column: Column, series: pd.Series) -> None:
    """A second row for January that equals the sum of all twelve months is the year's total."""
    months = series.index
    if months.freqstr != "M" or not months.has_duplicates:
        return
    rest_of_year = series.groupby(months.year).transform("sum") - series
    is_full_year = pd.Series(months.month).groupby(months.year).transform("nunique").to_numpy() == 12
    is_total = ((series == rest_of_year) & (series > 0)).to_numpy()
    cause = "is the total of its year, and not a month's count. Remove the rows that are years"
    table.refuse(column, is_total & is_full_year & months.duplicated(keep=False), cause)


def _remark_on_gaps(index: pd.PeriodIndex) -> str:
    """Absent periods are usual, but some patterns of them suggest that the dates were misread."""
    if len(index) <= 3:
        return ""
    steps = np.diff(index.asi8) // index.freq.n
    if steps.min() > 1:
        return f"Rows are {steps.min()} or more periods apart, but each is read as the count of one."
    if steps.max() > 2 * len(index):
        before, after = index[steps.argmax() :][:2]
        return f"There are no rows between {before} and {after}. Is a year mistyped?"
    alone_in_year = ~pd.Index(index.year).duplicated(keep=False) & (index.day_of_year <= 31)
    if index.freqstr[0] in "MW" and alone_in_year[:-1].any():
        return (
            f"{index[alone_in_year.argmax()]} is the only row of its year, and is read as the count of that "
            "period. If it is the year's total, remove the rows that are years."
        )
    return ""


def _count_rows(whole: DatedTable, part: DatedTable) -> pd.Series:
    """A list of patients, by period. One with no row had no case, for as long as the whole list runs."""
    every = periods(whole, whole.labels[0])
    counts = every[part.labels[0].rows].value_counts().astype(float).rename("cases")
    return counts.reindex(pd.period_range(every.min(), every.max(), name="period"), fill_value=0.0)


def _add_up(table: DatedTable, column: Column, series: pd.Series) -> pd.Series:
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


def _recognised(table: DatedTable) -> Column:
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
        sorted(found, key=lambda column: (column not in likely, _is_other_total(column))),
        "column",
        likely=bool(likely) or len({column.quantity for column in found}) == 1,
        advice=" If each row is one case, pass combine='count'." if listed else "",
    )


def _is_weather(name: str) -> bool:
    return is_temperature(name) or is_rain(name)


def _is_whole(table: DatedTable, column: Column) -> bool:
    return not (table.numbers(column, whole=True) % 1 > 0).any()


def _candidates(table: DatedTable) -> list[Column]:
    """The columns that could hold the counts. The user is asked unless there is just one."""
    possible = without_lagged([column for column in table.columns if not _is_other(column)])
    numeric = [column for column in possible if column.is_numeric()]
    # A column of cases that is garbled must be reported, not passed over for another.
    likely = list(filter(_is_likely, possible))
    if named := _named_as_cases([column for column in likely if column in numeric]):
        return named
    garbled = [column for column in possible if bare(column.name) == "cases" and column not in numeric]
    counted = [column for column in numeric if len(numeric) == 1 or not _numbers_rows(column)]
    return garbled or [column for column in possible if column in counted + likely]


def _is_likely(column: Column) -> bool:
    return says(column.quantity, _LIKELY) and bool(column.cells.str.contains(r"\d").any())


def _named_as_cases(likely: list[Column]) -> list[Column]:
    """If some column plainly holds all cases, it and its rivals among these. Otherwise none."""
    plain = [c for c in likely if says(c.quantity, _CASES) and not says(c.quantity, _SUBGROUP)]
    if all(column.variable for column in plain):
        return []
    if any(re.fullmatch(_ALL_CASES, bare(column.heading or column.name)) for column in plain):
        return [column for column in likely if not _is_other_total(column)]
    return likely


def _is_other_total(column: Column) -> bool:
    """Whether only the word 'total' speaks for a column of something else, as in 'total_poverty'."""
    rest = re.sub(r"\btotal\b", "", bare(column.heading or column.name)).strip()
    return bool(rest) and says(column.quantity, "total") and not says(rest, _LIKELY)


def _is_other(column: Column) -> bool:
    """Whether a column holds something other than cases: by its name, or as a total that has decimals."""
    name = column.quantity
    if says(name, _OTHER) or "%" in name:
        return True
    if _is_other_total(column) and column.cells.str.contains(r"[.,](?:[1-9]\d?|0[1-9])$").mean() > 0.5:
        return True
    return not says(name, _LIKELY) and (says(name, _OTHER_UNLESS_LIKELY) or _is_weather(name))


def _numbers_rows(column: Column) -> bool:
    """Whether a column only numbers the rows, as one called 'No.' does."""
    steps = pd.to_numeric(column.cells, errors="coerce").diff()[1:]
    even = steps.nunique() == 1 and steps.iloc[0] >= 1 if column.heading else (steps == 1).all()
    return bool(even) and says(column.heading or column.name, "no|n|nr|sn|column 1|x|^$")
