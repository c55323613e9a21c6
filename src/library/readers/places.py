"""A table with a row for each place and period, read as the cases, weather and population of each place."""

import os
import re
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from wiring import listing

from .cases import cases_in, table_of_cases
from .columns import Column, DatedTable
from .naming import filled_labels
from .noaa import without_flagged
from .numerals import is_missing
from .periods import periods
from .reshaping import PLACE, VARIABLE, distinguishing_columns, spread
from .source import Source, origin_of, row_name
from .table import read_tables
from .vocabulary import bare, says
from .weather import NAMES_WEATHER, check_max_gap, wanted_column, weather, weather_in

FileOrFrame: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# The name of a column; None, to find it by its name; or False, if it is not to be read.
WeatherColumn: TypeAlias = str | Literal[False] | None

_POPULATION = r"pop|population|poblacion|populacao|habitantes|inhabitants"
_WHOLE_POPULATION = rf"(total )?({_POPULATION})( total| at risk)?"
_AREA = rf"{PLACE}|area|zone|ward|sub ?county|lga|woreda|canton|adm\w*"
# A column such as 'district_cases' is about a place, but does not name one.
_QUANTITY = rf"{_POPULATION}|{VARIABLE}|cases|casos|cas|count|km2?|level|lat\w*|lon\w*"


@dataclass(frozen=True, eq=False)
class PlaceData:
    """What the files hold for one place.

    Attributes:
        cases: As `read_cases` returns them.
        weather: As `read_weather` returns it, if the place has any.
        population: The number of people in each period for which it is given, if it was read.
        remarks: Sentences about what was filled, assumed or left out.
    """

    cases: pd.Series
    weather: pd.DataFrame | None
    population: pd.Series | None
    remarks: list[str]


class PlaceReader:
    """Reads one place at a time, so that a mistake in the rows of one does not stop the others.

    What is wrong with a file as a whole is raised when the reader is made. The arguments are those of
    `fit_districts`.

    Attributes:
        places: The names of the places, as the file spells and orders them.
        remarks: Sentences about the files as a whole.
    """

    def __init__(
        self,
        table: FileOrFrame,
        weather_table: FileOrFrame | None,
        *,
        column: str | None,
        weather_columns: dict[str, WeatherColumn],
        needs_population: bool,
        day_first: bool | None,
        combine: str | None,
        max_gap: float,
    ) -> None:
        source = Source(*origin_of(table), day_first, {"column": column}, combine)
        check_max_gap(source, max_gap)
        whole = table_of_cases(source)
        self._cases = _by_place(whole, may_guess=True)
        if not self._cases:
            raise source.error(
                "found no column of places. The table needs a row for each place and period, and a column "
                f"called 'place', 'location' or 'district'. {whole.choices()}"
            )
        self._population_column = _population_column(whole) if needs_population else None
        self._max_gap = max_gap
        self._named = {keyword: name for keyword, name in weather_columns.items() if name is not False}
        self._weather_source = replace(source, named=self._named, remarks=[])
        self._weather = self._cases
        self._shared_weather: pd.DataFrame | None = None
        self._has_weather_file = weather_table is not None
        if weather_table is not None:
            self._open_weather(Source(*origin_of(weather_table), day_first, self._named))
        self.places = list(self._cases)
        self.remarks = source.remarks + self._weather_source.remarks

    def _open_weather(self, source: Source) -> None:
        """A table of weather without places serves them all."""
        if not self._named:
            raise ValueError("With temperature=False and rainfall=False there is nothing to read.")
        keyword = next(iter(self._named))
        [whole] = read_tables(source, wanted_column(source, keyword, NAMES_WEATHER[keyword]))
        self._weather_source = source
        self._weather = _by_place(without_flagged(whole), may_guess=False)
        if len(self._weather) <= 1 and not set(self._weather) & set(self._cases):
            self._shared_weather = weather(source, self._max_gap)

    def read(self, place: str) -> PlaceData:
        remarks: list[str] = []
        table = self._cases[place]
        table = replace(table, source=replace(table.source, remarks=remarks))
        population = _population(table, self._population_column) if self._population_column else None
        return PlaceData(cases_in(table), self._weather_of(place, remarks), population, remarks)

    def _weather_of(self, place: str, remarks: list[str]) -> pd.DataFrame | None:
        if self._shared_weather is not None:
            return self._shared_weather
        if place not in self._weather:
            raise self._weather_source.error(
                f"there is no weather for {place!r}. Its places are: {listing(map(repr, self._weather))}."
            )
        table = spread(_without_copies(self._weather[place], self._named))
        named = {keyword: name for keyword, name in self._named.items() if name or _has(table, keyword)}
        if not named and not self._has_weather_file:
            return None
        source = replace(self._weather_source, named=named or self._named, remarks=remarks)
        return weather_in(source, dict.fromkeys(source.named, replace(table, source=source)), self._max_gap)


def _by_place(table: DatedTable, may_guess: bool) -> dict[str, DatedTable]:
    """The rows of each place, without the columns that name it. Empty if no column does.

    `may_guess` allows a column of any name, if it alone tells apart the rows of one date.
    """
    named = [c for c in table.columns if says(c.name, _AREA) and not says(c.name, _QUANTITY)]
    keys = _place_columns(table, named)
    if not keys and may_guess and table.labels[0].when.has_duplicates:
        guessed = [
            c for c in distinguishing_columns(table) if not says(c.name, f"{VARIABLE}|age|sex|species")
        ]
        keys = guessed if len(guessed) == 1 else []
        table.source.remarks.extend(f"{key.name!r} was taken for the places." for key in keys)
    if not keys:
        return {}
    cells = zip(*(filled_labels(table, key) for key in keys), strict=True)
    labels = np.array([", ".join(filter(None, parts)) for parts in cells], dtype=object)
    table.refuse(keys[-1], labels == "", "names no place. Give the row one, or remove it")
    dropped = {column.name for column in named + keys}
    table = replace(table, columns=[column for column in table.columns if column.name not in dropped])
    return {place: table.part(labels == place) for place in dict.fromkeys(labels)}


def _place_columns(table: DatedTable, named: list[Column]) -> list[Column]:
    """The column with the most places, after that of their regions if a name recurs in two of those."""
    filled = [column for column in named if column.cells.any()]
    # A code may be finer than a name only because the name recurs, so names come first.
    candidates = [column for column in filled if not column.is_numeric()] or filled
    if not candidates:
        return []
    finest = max(candidates, key=lambda column: (column.cells.nunique(), not says(column.name, "id|code")))
    rows = pd.DataFrame({"when": finest.when, "place": finest.cells.to_numpy()})
    for other in filled:
        if rows.assign(other=other.cells.to_numpy()).duplicated().sum() < rows.duplicated().sum():
            return [other, finest]
    return [finest]


def _population_column(table: DatedTable) -> str:
    found = [c.name for c in table.columns if says(c.name, _POPULATION) and not says(c.name, "density|per")]
    plain = [name for name in found if re.fullmatch(_WHOLE_POPULATION, bare(name))] or found
    if len(plain) == 1:
        return plain[0]
    problem = f"several columns could be the population: {listing(map(repr, plain))}" if plain else ""
    raise table.source.error(
        f"{problem or 'found no column for the population'}. Call one 'population', or give the same "
        "number for every place with population=."
    )


def _population(table: DatedTable, name: str) -> pd.Series:
    column = next(column for column in table.columns if column.name == name)
    people = pd.Series(table.numbers(column, whole=True), periods(table, column))
    first_given = people.groupby(level=0).transform("first")
    differs = (people.notna() & (people != first_given)).to_numpy()
    if differs.any():
        at = int(differs.argmax())
        raise ValueError(
            f"{table.source.path}, {row_name(column.cells.index[at])}: {people.index[at]} has two "
            f"populations, {first_given.iloc[at]:,.0f} and {people.iloc[at]:,.0f}. Give a place one in each."
        )
    if not people.count():
        raise table.source.error(f"{name!r} is blank in every row of the place. Fill in at least one.")
    return people.groupby(level=0).first().dropna()


def _has(table: DatedTable, keyword: str) -> bool:
    """Whether a table has any value of "temperature" or of "rainfall"."""
    columns = (column for column in table.columns if NAMES_WEATHER[keyword](column.quantity))
    return any(not is_missing(cell) for column in columns for cell in column.cells.unique())


def _without_copies(table: DatedTable, named: dict[str, str | None]) -> DatedTable:
    """Where a period's cases take several rows, each may repeat its weather. One of them is kept."""
    if not table.source.combine:
        return table
    asked = {bare(name) for name in named.values() if name}
    values = {
        column.name: column.cells.to_numpy()
        for column in table.columns
        if bare(column.name) in asked or any(test(column.name) for test in NAMES_WEATHER.values())
    }
    return table.part(~pd.DataFrame(values, table.labels[0].when).reset_index().duplicated().to_numpy())
