"""Recognise the columns of temperature and rain, and read them in °C and mm."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wiring import listing

from .columns import Column, DatedTable, without_lagged
from .units import Unit, rain_unit, temperature_unit
from .vocabulary import bare, says, words

_TEMPERATURE = (
    r"(air|avg|mean|max|min)?temp(?:er\w*|s|[cf]|2m|avg|mean|max|min)?|t2m|2t|tas(max|min)?"
    r"|\w+temperatur|t(avg|ave|mean|med|moy|max|min|mk|xk|nk)|^t[gmxn]"
    r"|^t(?= (avg|mean|med|moy|max|min|c$|f$|k$)|$)"
    r"|tmp[cf]?|tair|suhu|dry bulb|температура"
)
_NOT_AIR = (
    r"apparent|feels?|dew\w*|wet|soil|sea|water|skin|ground|grass|range|anom\w*|chill|heat|index|sd|std"
    r"|orvalho|rocio|rosee|ressentie|diff\w*|(boden|wasser|taupunkt|feucht)\w*|gefuhlte"
)
_RAIN = (
    r"rain(fall)?(mm)?|precip(?:it\w*|mm|in)?|prcp|prec|prectot\w*|ppt|pcp|pr|tp|rr|rsk|rf|pluies?|pluvio\w*"
    r"|lluvias?|chuvas?|\w*niederschlag\w*|regen|neerslag|pioggia|hujan|mvua|осадки"
)
_NOT_DEPTH = r"prob\w*|chance|cover\w*|type|precip\w* hours|days|duration|anom\w*|snow\w*|cumulative|max\w*"
_ANNOTATION = r"flag|attributes?|quality|qc|source|code|count|years|number|time"
_EXTREMES = {
    "max": r"(t|tas|temp)?max\w*|high\w*|txk?|\w*hochst\w*",
    "min": r"(t|tas|temp)?min\w*|low\w*|tnk?|\w*tiefst\w*",
}
_MEAN = r"(t|temp)?(mean|avg|ave|average|med|moy)(temp)?|moyenne|media|promedio|mittel\w*"
# Weather services write these for a missing value.
_CODES = [999.9, 8888, 9999, 9999.9, 99999]
_SUFFIX = re.compile(r"(?<=\d) ?([°º]? ?[CFK]|°|mm|cm|in)$")
_ROUNDING = 0.01  # mm. A reanalysis packs its numbers, which leaves a dry day this close to zero.
_TRACE = re.compile(r"t|tr|traces?", re.IGNORECASE)


def is_temperature(name: str) -> bool:
    return says(name, _TEMPERATURE) and not says(name, f"{_NOT_AIR}|{_ANNOTATION}")


def is_rain(name: str) -> bool:
    return says(name, _RAIN) and not says(name, f"{_NOT_DEPTH}|{_ANNOTATION}") and "%" not in name


def temperature_columns(table: DatedTable) -> tuple[Column | None, list[Column]]:
    """The mean, and the minimum and maximum if there is one of each. Either may stand in for the other."""
    found = _usable([column for column in table.columns if is_temperature(column.quantity)])
    lows, highs = ([c for c in found if says(c.quantity, _EXTREMES[end])] for end in ("min", "max"))
    extremes = lows + highs if len(lows) == len(highs) == 1 and lows != highs else []
    means = [column for column in found if column not in lows + highs]
    if extremes and not means:
        return None, extremes
    places = list(dict.fromkeys(column.place for column in found))
    if len(places) > 1:
        raise table.source.error(
            f"there are temperatures for several places: {listing(map(repr, places), 30)}. "
            f"Name one, as in temperature={places[0]!r}.{table.origin}"
        )
    stated = [column for column in means if says(column.quantity, _MEAN) and not column.variable]
    advice = "" if found else " If there is none, pass temperature=False."
    return table.only(stated if len(stated) == 1 else means, "temperature", advice=advice), extremes


def rain_column(table: DatedTable) -> Column:
    found = _usable([column for column in table.columns if is_rain(column.quantity)])
    # NASA POWER gives monthly rain twice, and Open-Meteo gives rain as a part of precipitation.
    for twins in ["prectotcorr", "prectotcorr sum"], ["precipitation sum", "rain sum"]:
        if sorted(bare(column.name) for column in found) == twins and _same_rows(*found):
            found = [column for column in found if bare(column.name) == twins[0]]
    return table.only(found, "rainfall", advice="" if found else " If there is none, pass rainfall=False.")


def _same_rows(one: Column, other: Column) -> bool:
    return np.array_equal(one.rows, other.rows)


def _usable(columns: list[Column]) -> list[Column]:
    return without_lagged([column for column in columns if column.is_numeric()] or columns)


def celsius(
    table: DatedTable, column: Column, assumed: dict[str, str], name: str
) -> tuple[np.ndarray, Unit | None]:
    """A column in °C, and the unit that it had. `name` is how the user would ask for it."""
    values, unit = _measure(table, column, temperature_unit, is_temperature, assumed.get("temperature"))
    values = values * unit.scale - unit.zero if unit else values
    advice = "Correct it"
    if not unit:
        advice += f", or give the unit, as in temperature={f'{name} (°F)'.strip()!r}, (K) or (0.1 °C)"
    cause = f"is not a possible air temperature in {unit.name if unit else '°C'}. {advice}"
    table.refuse(column, (values < -90) | (values > 60), cause)
    known = values[~np.isnan(values)]
    if not unit and len(known) and np.median(known) > 46:
        table.refuse(column, values > 46, cause)
    return values, unit


def millimetres(table: DatedTable, column: Column, assumed: dict[str, str]) -> tuple[np.ndarray, Unit | None]:
    traces = {cell: "0" for cell in column.cells.unique() if _TRACE.fullmatch(cell)}
    cleaned = (
        replace(column, cells=column.cells.map(lambda cell: traces.get(cell, cell))) if traces else column
    )
    values, unit = _measure(table, cleaned, rain_unit, is_rain, assumed.get("rainfall"))
    if unit and unit.name == "mm" and unit.tenths and (values == -1).any():
        table.source.remarks.append(f"-1 in {column.name!r} was read as a trace of rain, as KNMI writes it.")
        values = np.where(values == -1, 0.0, values)
    depths = values * unit.scale / (unit.days or 1) if unit else values
    values = np.where((depths < 0) & (depths > -_ROUNDING), 0.0, values)
    table.refuse(column, values < 0, "is negative rain. Correct it, or leave it blank if it is missing")
    if unit is None:
        # NASA POWER's is a rate, even where its header has been cut off.
        rate = table.unit != "D" and words(column.name) == "prectotcorr"
        return values, Unit("mm", days=1) if rate else None
    if words(column.name) == "prectotcorr sum":
        unit = replace(unit, days=None)
    return np.where((values == 99.99) & (unit.name == "inches"), np.nan, values * unit.scale), unit


def _measure(
    table: DatedTable,
    column: Column,
    unit_in: Callable[[str], Unit | None],
    about: Callable[[str], bool],
    assumed: str | None,
) -> tuple[np.ndarray, Unit | None]:
    """A column's numbers, and their unit as given in its cells, its name or the notes."""
    column, unit = _without_suffixes(column, unit_in)
    noted = _noted(table.notes, column.name, unit_in, about)
    if not unit and noted and noted.name != "m":  # In a note, metres are a height.
        unit = noted
    if not unit and assumed:
        table.source.remarks.append(
            f"{column.name!r} has no unit, and was read in {assumed}, as NOAA gives it."
        )
        unit = unit_in(assumed)
    # In tenths of a degree, -99 is a frost and not a code.
    values = table.numbers(column, real="-99" if unit and unit.name == "°C" and unit.tenths else None)
    return np.where(np.isin(values, _CODES), np.nan, values), unit


def _without_suffixes(column: Column, unit_in: Callable[[str], Unit | None]) -> tuple[Column, Unit | None]:
    """Take the unit off cells such as '21 °C', and return it, or the one in the column's name.

    Units that disagree are left in the cells, which are then refused as not numbers.
    """
    named = unit_in(column.name)
    lettered = (cell for cell in column.cells.unique() if not cell[-1:].isdecimal())
    suffixes = {found[1] for cell in lettered if (found := _SUFFIX.search(cell))}
    in_cells = {unit_in(suffix) for suffix in suffixes if suffix != "°"}
    if not suffixes or len(in_cells) > 1 or None in in_cells:
        return column, named
    own = next(iter(in_cells), None)
    if own and named and own.name != named.name:
        return column, named
    return replace(column, cells=column.cells.map(lambda cell: _SUFFIX.sub("", cell))), named or own


def _noted(
    notes: list[str], name: str, unit_in: Callable[[str], Unit | None], about: Callable[[str], bool]
) -> Unit | None:
    """The unit in the note that describes this column, or else the one on which general notes agree."""
    key = words(name)
    for line in notes:
        first = re.split(r"[:=]|\s{2}|\t", line.strip("# "))[0]
        if key in (words(first), words(first.partition(" ")[0])) and (
            unit := unit_in(re.split(r"[;,]", line)[0])
        ):
            return unit
    clauses = [clause for line in notes for clause in re.split(r"[;,]| and ", line)]
    general = r"°|(?i:units?\b|fahrenheit|kelvin|inches)"
    units = {unit_in(clause) for clause in clauses if about(clause) or re.search(general, clause)} - {None}
    return units.pop() if len(units) == 1 else None
