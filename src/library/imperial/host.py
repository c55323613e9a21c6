"""The box: who goes where, and how immunity builds and fades."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from library.ages import YEAR
from library.imperial import immunity, protection
from library.imperial.constants import NAMES, constants
from library.imperial.grid import AGES, Cells, by_age
from library.imperial.steady import (
    COMPARTMENTS,
    imperial_eir,
    outcomes,
    recoveries,
    steady_state,
    values_of,
)
from library.interfaces import HOST_INPUTS, HOST_OUTPUTS
from library.keywords import POSITIVE, Meaning, factory_in, parameters
from library.ports import Prevalence
from machines import DelayMachine, Flow, Machine, infection
from wiring import PortType

_MEANINGS = {"population": Meaning("H", "people", POSITIVE, "The number of people.")}
_YEARLY = "clinical cases per person", "1/year"
_LEVELS = ("IB", "ICA", "ID")
_DEFAULT_EIR = 10


@factory_in("hosts", NAMES)
def imperial(
    eir: float | None = None,
    treated: float = 0.4,
    ages: Sequence[float] = AGES,
    biting_classes: int = 5,
    *,
    population: float = 1000,
    initial_prevalence: float | None = None,
    nets: float = 0,
    spraying: float = 0,
    **changes: float,
) -> Machine:
    """People who gain immunity by degrees, by age and by exposure (Griffin et al. 2010, 2014).

    They are susceptible (S), ill and treated (T) or not (D), asymptomatic (A), subpatent (U), or protected by
    the drug (P). IB, ICA and ID are their mean immunity to infection, illness and detection. Each state is an
    array by age, biting class and protection. `treatment` moves D, A and U to P.

    `infectious` weighs each person by the chance of infecting a mosquito, so give the vector `competence=1`.

    Args:
        eir: They start at the steady state for this many infectious bites on an adult a year, by default 10.
            Parameters that are set later change the run, and not its start.
        treated: The share of the ill who are treated effectively.
        ages: The lower edges of the age groups in years, among them 0, 2, 5 and 10.
        biting_classes: The number of classes that stand for the spread in exposure.
        population: The number of people.
        initial_prevalence: In place of `eir`: the steady state with this `prevalence` (all ages).
        nets: The share who have a net, as a class of their own. `bloodmeals.feeding_cycle` gives the effect.
        spraying: Likewise, the share whose house is sprayed.
        changes: Other values for the constants, which `wiredyn show imperial` lists.
    """
    cells, fitted = Cells.of(ages, biting_classes), constants(treated, changes)
    covered = protection.coverages(nets, spraying)
    if initial_prevalence is not None:
        if eir is not None:
            raise ValueError("give eir or initial_prevalence, not both: each sets the start.")
        eir = imperial_eir(initial_prevalence, treated, ages, biting_classes, measure="prevalence", **changes)
    start = steady_state(_DEFAULT_EIR if eir is None else eir, cells, values_of(fitted))
    classes = protection.port_types(covered)
    return DelayMachine(
        params=parameters(_MEANINGS, {"population": population}) | covered | fitted,
        inputs=HOST_INPUTS | protection.optional(classes, "extra_eir"),
        states={name: _initial(name, values) for name, values in vars(start).items()},
        outputs=_outputs(cells) | {name: classes[name] for name in classes if name != "extra_eir"},
        **_equations(cells),
        infected=["T", "D", "A", "U"],
        nonnegative=COMPARTMENTS,
    )


def _initial(name: str, steady: Any) -> Any:
    def initial(p: Any) -> Any:
        shares = protection.shares(p)
        return steady * (np.ones(len(shares)) if name in _LEVELS else p.population * shares)

    return initial


def _outputs(cells: Cells) -> dict[str, PortType]:
    return HOST_OUTPUTS | {
        "prevalence_2_10": Prevalence,
        "prevalence_pcr": Prevalence,
        "clinical_under_5": PortType(*_YEARLY),
        "clinical_all": PortType(*_YEARLY),
        "cases": PortType("clinical cases a day"),
        "annual_eir": PortType("infectious bites per adult", "1/year"),
        "prevalence_by_age": PortType("prevalence", size=len(cells.years)),
        "clinical_by_age": PortType(*_YEARLY, size=len(cells.years)),
    }


@lru_cache(maxsize=8)
def _equations(cells: Cells) -> dict[str, Any]:
    return {
        "flows": lambda u, x, h, p, t: _flows(cells, u, x, h, p, t),
        "dynamics": lambda u, x, h, p, t: _immunity(cells, u, x, h, p, t),
        "readout": lambda u, x, h, p, t: _readout(cells, u, x, h, p, t),
    }


def _bites(cells: Cells, x: Any, p: Any) -> Any:
    """ε: the infectious bites on a person in each cell. The input `eir` is their mean."""
    on_adults = (x.eir + getattr(x, "extra_eir", 0)) / immunity.mean_biting(p)
    return immunity.relative_biting(cells, p) * on_adults


def _local_force(cells: Cells, h: Any, p: Any, t: Any) -> Any:
    """λ: bites take the latency to become infections."""
    then = t - p.latency
    return immunity.infected_by_bite(h(then).IB, p) * _bites(cells, h.inputs(then), p)


def _flows(cells: Cells, u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Flow]:
    local, ill = _local_force(cells, h, p, t), immunity.made_ill(u.ICA, cells, p)
    at_home, away = outcomes(local, ill, p), outcomes(x.importation, ill, p)
    flows = {
        "born": Flow(None, ("S", 0), p.turnover * p.population * cells.weights[0] * protection.shares(p))
    }
    for (source, target), rate in outcomes(local + x.importation, ill, p).items():
        if source == "S":
            flows[f"infected_{target}"] = Flow("S", target, infection(at_home["S", target] * u.S))
            flows[f"imported_{target}"] = Flow("S", target, infection(away["S", target] * u.S, imported=True))
        else:
            flows[f"reinfected_{source}_{target}"] = Flow(source, target, rate * u[source])
    for (source, target), rate in recoveries(p).items():
        flows[f"left_{source}"] = Flow(source, target, rate * u[source])
    for name in "DAU":
        flows[f"cured_{name}"] = Flow(name, "P", x.treatment * u[name])
    for name in COMPARTMENTS:
        flows[f"aged_{name}"] = Flow((name, np.s_[:-1]), (name, np.s_[1:]), cells.ageing[:-1] * u[name][:-1])
        flows[f"died_{name}"] = Flow(name, None, p.turnover * u[name])
    return flows


def _immunity(cells: Cells, u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Any]:
    def change(level: Any, exposure: Any, gap: Any, memory: Any) -> Any:
        # A level is a mean, so those who age into a group pull it towards theirs. Newborns have none.
        younger = np.concatenate([0 * level[:1], level[:-1]])
        return (
            (cells.ageing + p.turnover) * (younger - level) + immunity.boost(exposure, gap) - level / memory
        )

    force = _local_force(cells, h, p, t) + x.importation
    return {
        "IB": change(u.IB, _bites(cells, x, p), p.infection_gap, p.infection_memory),
        "ICA": change(u.ICA, force, p.illness_gap, p.illness_memory),
        "ID": change(u.ID, force, p.detection_gap, p.detection_memory),
    }


def _readout(cells: Cells, u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Any]:
    infected = (_local_force(cells, h, p, t) + x.importation) * (u.S + u.A + u.U)
    cases = by_age(immunity.made_ill(u.ICA, cells, p) * infected)
    people, young = by_age(immunity.everyone(u)), cells.band(0, 5)
    infectious = immunity.infectious(u, cells, p)
    outputs = {
        "infectious": infectious.sum(),
        "population": p.population,
        "susceptible": u.S.sum(),
        "incidence": infected.sum(),
        "cases": cases.sum(),
        "clinical_under_5": YEAR * cases[young].sum() / people[young].sum(),
        "clinical_all": YEAR * cases.sum() / people.sum(),
        "clinical_by_age": YEAR * cases / people,
        "annual_eir": YEAR * x.eir / immunity.mean_biting(p),
        **immunity.prevalences(u, cells, p),
    }
    if hasattr(x, "extra_eir"):
        shares = protection.shares(p)
        outputs |= {"protection": shares, "extra_infectious": infectious - shares * infectious.sum()}
    return outputs
