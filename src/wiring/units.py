"""Units of measurement, and the conversion between two of them.

Pint reads a unit's text and knows the size of each physical unit. It is imported only when a text has to be
read, which a wire needs only if its two ends spell their units differently. A word that Pint does not know,
such as "people", is a dimension of its own. A year is 365 days, as in the library.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from functools import cache, lru_cache
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    import pint

# A product of powers: people/day is {"people": 1, "day": -1}. A number, as in "per 1000", is a word too.
Powers: TypeAlias = Mapping[str, float]

# Two sizes, or two exponents, that differ by less than this are the same but for rounding.
ROUNDING = 1e-9
# Signs that Pint's parser would drop or refuse, and the words that stand for them.
_SIGNS = {
    "%": " percent ",
    "‰": " permille ",
    "$": "dollar_",
    "€": "euro_",
    "£": "pound_",
    "℃": "°C",
    "℉": "°F",
}


class Conversion(NamedTuple):
    """From one unit to another: x becomes `scale` · x + `offset`. Only temperatures have an offset."""

    scale: float = 1.0
    offset: float = 0.0


SAME_UNIT = Conversion()


class BaseUnits(NamedTuple):
    """A unit in terms of base units.

    Attributes:
        size: How many base units one of it is: 86,400 for a day.
        dimensions: The powers of its dimensions, such as `{"[time]": 1}`.
        zero: Where its 0 lies, in base units: 273.15 for °C.
    """

    size: float
    dimensions: Powers
    zero: float = 0.0


@lru_cache(maxsize=1024)
def conversion(source: str | None, target: str | None) -> Conversion | None:
    """How a number in the unit `source` becomes one in `target`, or None if it cannot.

    A missing unit fits any other, with no change.
    """
    if not source or not target or source == target:
        return SAME_UNIT
    ours, theirs = in_base_units(powers_of(source)), in_base_units(powers_of(target))
    # A difference of temperatures, such as delta_degC, is not a temperature.
    is_difference = "delta_" in source + target
    if ours.dimensions != theirs.dimensions or (is_difference and ours.zero != theirs.zero):
        return None
    scale = ours.size / theirs.size
    offset = (ours.zero - theirs.zero) / theirs.size
    if not 0 < scale < math.inf:
        return None
    return Conversion(1.0 if abs(scale - 1) < ROUNDING else scale, offset)


@lru_cache(maxsize=1024)
def powers_of(unit: str) -> Powers:
    """The words of a unit, with their exponents. Text that cannot be read as a unit is one word."""
    from pint.util import ParserHelper

    text = re.sub(r"(?<=[^\W\d])-(?=[^\W\d])", " ", unit)  # person-year
    for sign, word in _SIGNS.items():
        text = text.replace(sign, word)
    # All that follows "per" is divided by, as in "per 1000 people per year".
    parts = re.split(r"\bper\b|^\s*/", re.sub(r"(?<=\d),(?=\d{3})", "", text))
    try:
        # With Decimal, a tower of powers overflows at once, where Python's integers would never finish.
        parsed = ParserHelper.from_string("/".join(f"({part.strip() or 1})" for part in parts), Decimal)
        powers = {str(word): float(exponent) for word, exponent in parsed.items() if word != "dimensionless"}
        factor = float(parsed.scale)
    except Exception:  # Pint's parser raises errors of many kinds.
        return {unit: 1.0}
    if not 0 < factor < math.inf:
        return {unit: 1.0}
    if factor != 1:
        powers[f"{max(factor, 1 / factor):.15g}"] = 1.0 if factor > 1 else -1.0
    return powers


def in_base_units(powers: Powers, unknown_as: str | None = None) -> BaseUnits:
    """A product of units in base units. `unknown_as` puts all words that Pint lacks into one dimension."""
    size = 1.0
    dimensions: dict[str, float] = defaultdict(float)
    zero = 0.0
    for word, exponent in powers.items():
        base = _word_in_base_units(word) or BaseUnits(1.0, {unknown_as or word: 1})
        try:
            size *= base.size**exponent
        except OverflowError:
            size = math.inf
        for dimension, power in base.dimensions.items():
            dimensions[dimension] += power * exponent
        # In a product, such as degree-days, a degree is a difference of temperatures.
        if len(powers) == 1 and exponent == 1:
            zero = base.zero
    return BaseUnits(size, {name: power for name, power in dimensions.items() if abs(power) > ROUNDING}, zero)


@lru_cache(maxsize=1024)
def _word_in_base_units(word: str) -> BaseUnits | None:
    """None for a word that Pint does not know, and for a logarithmic unit, which no factor converts."""
    if re.fullmatch(r"[1-9]\d*(\.\d+)?(e\+\d+)?", word):
        return BaseUnits(float(word), {})
    if not word.isidentifier():
        return None
    registry = _registry()
    try:
        size, _ = registry.get_root_units(word, check_nonmult=False)
        dimensions = {str(name): float(power) for name, power in registry.get_dimensionality(word).items()}
        zero = float(registry.Quantity(0, word).to_root_units().magnitude)
    except Exception:  # As above; a word such as "nan" is not even an undefined unit.
        return None
    if zero and "[temperature]" not in dimensions:
        return None
    return BaseUnits(float(size), dimensions, zero)


@cache
def _registry() -> pint.UnitRegistry:
    """Our own registry, so that the length of a year stays as it is in a user's."""
    import pint

    registry = pint.UnitRegistry()
    calendar = pint.Context("calendar")
    calendar.redefine("year = 365 * day")
    registry.add_context(calendar)
    registry.enable_contexts("calendar")
    return registry
