"""The people's steady state under a constant EIR, and the EIR that gives a prevalence."""

from collections.abc import Sequence

import numpy as np

from library.ages import IMPERIAL_AGES, YEAR
from library.imperial import immunity
from library.imperial.constants import CONSTANT_NAMES, constants
from library.imperial.grid import PeopleGrid
from library.keywords import NONNEGATIVE, SHARE, Metadata, checked_number, factory_in, values_of
from library.signatures import Array, ByName, Numeric, PlainValues

COMPARTMENTS = ("S", "T", "D", "A", "U", "P")
ANNUAL_EIR = Metadata("E", "1/year", NONNEGATIVE, "Infectious bites on an adult.")
_PREVALENCE = Metadata("x", "1", SHARE, "The share of people who test positive.")
_MEASURES = ("prevalence_2_10", "prevalence_pcr", "prevalence")
# Yearly EIRs, from far below any that can be measured to ten times the highest that has been.
_SEARCHED = np.r_[0, np.logspace(-4, 4, 17)]


def steady_state(eir: float, grid: PeopleGrid, p: ByName) -> dict[str, Array]:
    """Each compartment's share of all people, and each level of immunity, at this yearly EIR.

    Nobody is protected, so the last axis has one class. Each age group follows from the one below it.
    """
    bites = checked_number("eir", eir, ANNUAL_EIR) / YEAR * immunity.relative_biting(grid, p)
    leaving = grid.ageing + p.turnover
    # IB is boosted by bites alone, and then gives the force of infection that boosts the other kinds.
    IB = _steady_immunity(immunity.Boosting(bites, p.infection_gap, p.infection_memory), leaving)
    force = immunity.infected_by_bite(IB, p) * bites
    levels = {
        name: _steady_immunity(kind, leaving) for name, kind in immunity.boosting(bites, force, p).items()
    }

    rates = _transitions(force, immunity.made_ill(levels["ICA"], grid, p), p)
    shares = np.zeros((*force.shape, len(COMPARTMENTS)))
    entering = np.zeros_like(shares[0])
    entering[..., 0] = p.turnover * grid.weights[0]
    for age, g in enumerate(leaving.ravel()):
        shares[age] = np.linalg.solve(g * np.eye(len(COMPARTMENTS)) - rates[age], entering[..., None])[..., 0]
        entering = grid.ageing[age].item() * shares[age]
    return dict(zip(COMPARTMENTS, np.moveaxis(shares, -1, 0), strict=True)) | levels


def _steady_immunity(kind: immunity.Boosting, leaving: Array) -> Array:
    """I = (boosts + g·the younger group's I)/(g + 1/memory), where g is the rate of `leaving` a group."""
    levels: list[Numeric] = [0.0]
    for boosts, g in zip(kind.boosts, leaving, strict=True):
        levels.append((boosts + g * levels[-1]) / (g + 1 / kind.memory))
    return np.array(levels[1:])


def _transitions(force: Array, ill: Array, p: ByName) -> Array:
    """For each cell, the matrix of rates from one compartment (the column) to another."""
    rates = np.zeros((*force.shape, len(COMPARTMENTS), len(COMPARTMENTS)))
    for (source, target), rate in (outcomes(force, ill, p) | recoveries(p)).items():
        i = COMPARTMENTS.index(target)
        j = COMPARTMENTS.index(source)
        rates[..., i, j] += rate
        rates[..., j, j] -= rate
    return rates


def outcomes(force: Array, ill: Array, p: ByName) -> dict[tuple[str, str], Array]:
    """The rate for each person at which an infection leads from one compartment to another."""
    cases = force * ill
    by_target = {"T": p.treated * cases, "D": (1 - p.treated) * cases, "A": force - cases}
    return {(source, target): by_target[target] for source in "SAU" for target in "TDA" if source != target}


def recoveries(p: ByName) -> dict[tuple[str, str], Array]:
    """The rate for each person at which an infection, or the drug's protection, runs its course."""
    return {
        ("T", "P"): p.treated_recovery,
        ("P", "S"): p.drug_waning,
        ("D", "A"): p.untreated_recovery,
        ("A", "U"): p.patent_recovery,
        ("U", "S"): p.subpatent_recovery,
    }


@factory_in("", CONSTANT_NAMES)
def imperial_eir(
    prevalence: float,
    treated: float = 0.4,
    ages: Sequence[float] = IMPERIAL_AGES,
    biting_classes: int = 5,
    *,
    measure: str = "prevalence_2_10",
    **changes: float,
) -> float:
    """The yearly EIR at which the Imperial College model rests at a measured prevalence, with no season.

    ```python
    models.imperial(eir=imperial_eir(0.3, treated=0.2), treated=0.2)
    ```

    `measure` is the host's output that the survey measured: `"prevalence_2_10"`, `"prevalence_pcr"` or
    `"prevalence"`. The other arguments are those of `hosts.imperial`.
    """
    from scipy.optimize import brentq

    if measure not in _MEASURES:
        raise ValueError(f"measure must be one of {', '.join(map(repr, _MEASURES))}, not {measure!r}.")
    wanted = checked_number("prevalence", prevalence, _PREVALENCE)
    grid = PeopleGrid.of(ages, biting_classes)
    p = values_of(constants(treated, changes))

    def reached(eir: float) -> float:
        return float(immunity.prevalences(PlainValues(steady_state(eir, grid, p)), grid, p)[measure])

    found = [reached(eir) for eir in _SEARCHED]
    if wanted > max(found):
        raise ValueError(
            f"no EIR up to {_SEARCHED[-1]:,.0f} a year gives a {measure} of {wanted:g} with {treated:g} of "
            f"cases treated: the most is {max(found):.3f}."
        )
    above = max(1, next(i for i, each in enumerate(found) if each >= wanted))
    return float(brentq(lambda eir: reached(eir) - wanted, *_SEARCHED[above - 1 : above + 1], xtol=1e-300))
