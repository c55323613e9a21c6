"""Severe disease, deaths and disability-adjusted life years (DALYs), after Griffin et al. (2015, 2016).

The constants of severe disease are those of the R package malariaEquilibrium 1.0.1. The allowance for
treatment, the fatality and the disability weights are those of the R package postie. Deaths are counted, and
not removed from the population.
"""

from dataclasses import replace

import numpy as np

from library.ages import OLDEST, YEAR
from library.imperial import immunity
from library.imperial.constants import DURATION, FRACTION, LAG, NUMBER, ConstantTable, from_table
from library.imperial.grid import PeopleGrid, by_age
from library.interfaces import port
from library.keywords import NONNEGATIVE, Keywords, Metadata, checked_number, numbers
from library.signatures import Array, ByName, Results
from machines import Parameter
from wiring import Port, UnitInName

_YEARS = ("year", NONNEGATIVE)
_TABLE: ConstantTable = {
    "severity": (0.0749886, r"\theta_0", FRACTION, "The chance that an infection is severe, if not immune."),
    "severe_floor": (0.0001191, r"\theta_1", FRACTION, "The share of that chance which no immunity removes."),
    "severe_scale": (1.09629, "I_{V0}", NUMBER, "The immunity to severe illness that has half its effect."),
    "severe_shape": (2.00048, "k_V", NUMBER, "The steepness of immunity to severe illness."),
    "severe_infant": (0.141195, "f_{V0}", FRACTION, "Its effect in a newborn, against that in the old."),
    "severe_age": (2493.41, "a_V", DURATION, "The age at which half of that gap has closed."),
    "severe_age_shape": (2.91282, r"\gamma_V", NUMBER, "How steeply it closes."),
    "severe_gap": (11.4321, "u_V", LAG, "The time after one boost to it in which there is no other."),
    "severe_memory": (10950, "d_V", DURATION, "How long immunity to severe illness lasts."),
    "severe_maternal_share": (0.195768, "P_{VM}", FRACTION, "The share of it that a mother passes on."),
    "severe_maternal_memory": (76.8365, "d_{VM}", DURATION, "How long that lasts."),
    "severe_averted": (0.42, "e_V", FRACTION, "The share of severe cases that treating all cases averts."),
    "severe_fatality": (0.215, r"\nu", FRACTION, "The share of severe cases who die."),
    "severe_weight": (0.133, "w_V", FRACTION, "The disability weight of a severe case."),
    "child_weight": (0.051, "w_c", FRACTION, "The disability weight of a clinical case under age 5."),
    "older_weight": (0.006, "w_a", FRACTION, "The disability weight of a clinical case from age 5."),
    "severe_duration": (0.04795, "L_V", _YEARS, "How long a severe case lasts."),
    "clinical_duration": (0.01375, "L_C", _YEARS, "How long a clinical case lasts."),
}
_YEARS_LEFT = Metadata("L", "year", (0, OLDEST), "The years of life that a death loses, for each age group.")
BURDEN_NAMES = (*_TABLE, "years_left")
# The default `years_left` counts up to this age. It is a round figure of our own, not a life table's.
_LIFE_SPAN = 64
# θ is taken to have been fitted where this share of cases was treated. With 0.42, it gives postie's 0.042.
_TREATED_IN_FIT = 0.1


def burden_parameters(grid: PeopleGrid, changes: Keywords) -> dict[str, Parameter]:
    """The parameters that `burden=True` adds, with any that are among the user's `changes`."""
    given = changes.get("years_left", np.maximum(_LIFE_SPAN - grid.middle.ravel() / YEAR, 0))
    years = numbers("years_left", given if np.iterable(given) else [given] * len(grid.years))
    if len(years) != len(grid.years):
        raise ValueError(
            f"years_left needs {len(grid.years)} numbers, one for each age group, not {len(years)}."
        )
    for each in years:
        checked_number("years_left", each, _YEARS_LEFT)
    return from_table(_TABLE, changes) | {"years_left": _YEARS_LEFT.with_value(years)}


def burden_ports(grid: PeopleGrid) -> dict[str, Port]:
    """The outputs that `burden=True` adds. Each is a count a day, of all people and by age."""
    ports = {}
    for name, counted, unit, symbol in (
        ("cases", "clinical cases", "people/day", "C"),
        ("severe", "severe cases", "people/day", "C_V"),
        ("malaria_deaths", "deaths from malaria", "people/day", "D_m"),
        ("dalys", "DALYs", "people*year/day", r"\mathrm{DALY}"),
    ):
        kind = UnitInName(f"{counted} a day", unit, additive=True)
        ports[name] = port(
            kind, symbol, f"The {counted} in a day.", role="cases" if name == "cases" else None
        )
        by_group = replace(kind, size=len(grid.years))
        ports[f"{name}_by_age"] = port(by_group, f"{{{symbol}}}_a", f"The {counted} in a day, by age group.")
    return ports


def burden_outputs(infections: Array, cases: Array, u: ByName, grid: PeopleGrid, p: ByName) -> Results:
    """Those outputs, from each cell's `infections` (λY) and each age group's clinical `cases` in a day."""
    allowance = (1 - p.severe_averted * p.treated) / (1 - p.severe_averted * _TREATED_IN_FIT)
    severe = allowance * by_age(immunity.made_severely_ill(u.IVA, grid, p) * infections)
    deaths = p.severe_fatality * severe
    clinical_weight = np.stack([p.child_weight if edge < 5 else p.older_weight for edge in grid.years])
    years_disabled = (
        p.severe_weight * p.severe_duration * severe + clinical_weight * p.clinical_duration * cases
    )
    counts = {
        "cases": cases,
        "severe": severe,
        "malaria_deaths": deaths,
        "dalys": years_disabled + p.years_left * deaths,
    }
    totals: Results = {name: count.sum() for name, count in counts.items()}
    return totals | {f"{name}_by_age": count for name, count in counts.items()}
