"""Units as SBML's unit definitions, which are products of powers of a few base units.

They only describe the numbers, and convert nothing. As in `check_units`, a word that is no physical unit,
such as "people", is a count, which SBML calls an item.
"""

from typing import NamedTuple

from wiring import in_base_units, powers_of

# SBML's name for the base unit in which `wiring` measures each dimension.
_KINDS = {
    "[time]": "second",
    "[length]": "metre",
    "[mass]": "gram",
    "[substance]": "mole",
    "[temperature]": "kelvin",
    "[current]": "ampere",
}


class UnitFactor(NamedTuple):
    """One factor of a unit definition: (`multiplier` · `kind`) to the power `exponent`."""

    kind: str
    exponent: float = 1.0
    multiplier: float = 1.0


def unit_factors(unit: str) -> list[UnitFactor] | None:
    """The factors of a unit, or None if SBML cannot say it: °C, or text that is no product of words."""
    powers = powers_of(unit)
    if in_base_units(powers).zero:
        return None
    factors = []
    for word, exponent in powers.items():
        size, dimensions, _ = in_base_units({word: 1})
        kinds = {_KINDS[name]: power for name, power in dimensions.items() if name in _KINDS}
        if word in dimensions and word.isidentifier():
            factors.append(UnitFactor("item", exponent))
        elif len(kinds) < len(dimensions):
            return None
        elif list(kinds.values()) == [1]:
            factors.append(UnitFactor(next(iter(kinds)), exponent, size))
        else:
            factors.append(UnitFactor("dimensionless", exponent, size))
            factors += [UnitFactor(kind, exponent * power) for kind, power in kinds.items()]
    return factors or [UnitFactor("dimensionless")]
