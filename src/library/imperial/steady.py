"""The people's steady state under a constant EIR, and the EIR that gives a prevalence."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from library.ages import YEAR
from library.imperial import immunity
from library.imperial.constants import NAMES, constants
from library.imperial.grid import AGES, Cells
from library.keywords import NONNEGATIVE, SHARE, Meaning, factory_in, parameters
from machines import Parameter

COMPARTMENTS = ("S", "T", "D", "A", "U", "P")
_MEANINGS = {
    "eir": Meaning("E", "1/year", NONNEGATIVE, "Infectious bites on an adult."),
    "prevalence": Meaning("x", "1", SHARE, "The share of people who test positive."),
}
_MEASURES = ("prevalence_2_10", "prevalence_pcr", "prevalence")
# Yearly EIRs, from far below any that can be measured to ten times the highest that has been.
_SEARCHED = np.r_[0, np.logspace(-4, 4, 17)]


def values_of(params: Mapping[str, Parameter]) -> SimpleNamespace:
    return SimpleNamespace(**{name: each.value for name, each in params.items()})


def steady_state(eir: float, cells: Cells, p: Any) -> SimpleNamespace:
    """Shares of all people, and levels of immunity. Each age group follows from the one below it."""
    bites = parameters(_MEANINGS, {"eir": eir})["eir"].value / YEAR * immunity.relative_biting(cells, p)
    leaving = cells.ageing + p.turnover

    def acquired(exposure: Any, gap: float, memory: float) -> Any:
        levels = [0.0]
        for boost, g in zip(immunity.boost(exposure, gap), leaving, strict=True):
            levels.append((boost + g * levels[-1]) / (g + 1 / memory))
        return np.array(levels[1:])

    IB = acquired(bites, p.infection_gap, p.infection_memory)
    force = immunity.infected_by_bite(IB, p) * bites
    ICA = acquired(force, p.illness_gap, p.illness_memory)
    ID = acquired(force, p.detection_gap, p.detection_memory)
    rates = _transitions(force, immunity.made_ill(ICA, cells, p), p)
    shares = np.zeros((*force.shape, len(COMPARTMENTS)))
    entering = np.zeros_like(shares[0])
    entering[..., 0] = p.turnover * cells.weights[0]
    for age, g in enumerate(leaving.ravel()):
        shares[age] = np.linalg.solve(g * np.eye(len(COMPARTMENTS)) - rates[age], entering[..., None])[..., 0]
        entering = cells.ageing[age].item() * shares[age]
    people = dict(zip(COMPARTMENTS, np.moveaxis(shares, -1, 0), strict=True))
    return SimpleNamespace(**people, IB=IB, ICA=ICA, ID=ID)


def _transitions(force: Any, ill: Any, p: Any) -> Any:
    """For each cell, the matrix of rates from one compartment (the column) to another."""
    rates = np.zeros((*force.shape, len(COMPARTMENTS), len(COMPARTMENTS)))
    for (source, target), rate in (outcomes(force, ill, p) | recoveries(p)).items():
        i, j = COMPARTMENTS.index(target), COMPARTMENTS.index(source)
        rates[..., i, j] += rate
        rates[..., j, j] -= rate
    return rates


def outcomes(force: Any, ill: Any, p: Any) -> dict[tuple[str, str], Any]:
    """The rate for each person at which an infection leads from one compartment to another."""
    cases = force * ill
    by_target = {"T": p.treated * cases, "D": (1 - p.treated) * cases, "A": force - cases}
    return {(source, target): by_target[target] for source in "SAU" for target in "TDA" if source != target}


def recoveries(p: Any) -> dict[tuple[str, str], Any]:
    return {
        ("T", "P"): p.treated_recovery,
        ("P", "S"): p.drug_waning,
        ("D", "A"): p.untreated_recovery,
        ("A", "U"): p.patent_recovery,
        ("U", "S"): p.subpatent_recovery,
    }


@factory_in("", NAMES)
def imperial_eir(
    prevalence: float,
    treated: float = 0.4,
    ages: Sequence[float] = AGES,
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
    wanted = parameters(_MEANINGS, {"prevalence": prevalence})["prevalence"].value
    cells, p = Cells.of(ages, biting_classes), values_of(constants(treated, changes))

    def reached(eir: float) -> float:
        return float(immunity.prevalences(steady_state(eir, cells, p), cells, p)[measure])

    found = [reached(eir) for eir in _SEARCHED]
    if wanted > max(found):
        raise ValueError(
            f"no EIR up to {_SEARCHED[-1]:,.0f} a year gives a {measure} of {wanted:g} with {treated:g} of "
            f"cases treated: the most is {max(found):.3f}."
        )
    above = max(1, next(i for i, each in enumerate(found) if each >= wanted))
    return float(brentq(lambda eir: reached(eir) - wanted, *_SEARCHED[above - 1 : above + 1], xtol=1e-300))
