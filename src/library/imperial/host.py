"""The people of the Imperial College model: who goes where, and how immunity builds and fades."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from library.ages import IMPERIAL_AGES, YEAR, AgeGroups
from library.declarations import Individuals, declare
from library.imperial import immunity, protection
from library.imperial.burden import BURDEN_NAMES, burden_outputs, burden_parameters, burden_ports
from library.imperial.constants import CONSTANT_NAMES, constants
from library.imperial.grid import PeopleGrid, by_age
from library.imperial.steady import COMPARTMENTS, imperial_eir, outcomes, recoveries, steady_state
from library.interfaces import HOST_INPUTS, HOST_OUTPUTS, optional, port
from library.keywords import (
    POSITIVE,
    Keywords,
    Metadata,
    checked_flag,
    factory_in,
    parameters,
    values_of,
    with_initial_values,
)
from library.ports import Prevalence
from library.signatures import Array, BoxHistory, ByName, DelayReadout, InitialValue, Results
from machines import DelayMachine, Flow, Machine, Parameter, State, infection
from wiring import Port, PortType

DEFAULT_EIR = 10
# `models.imperial` derives the numbers of mosquitoes and larvae from it.
_POPULATION = {"population": Metadata("H", "people", POSITIVE, "The number of people.", role="fixed")}
_STATES = {
    "S": State(None, unit="people", symbol="S", doc="Susceptible people."),
    "T": State(None, unit="people", symbol="T", doc="People who are ill, and treated."),
    "D": State(None, unit="people", symbol="D", doc="People who are ill, and not treated."),
    "A": State(None, unit="people", symbol="A", doc="People with an asymptomatic infection."),
    "U": State(None, unit="people", symbol="U", doc="People with a subpatent infection."),
    "P": State(None, unit="people", symbol="P", doc="People whom the drug still protects."),
    "IB": State(None, unit="1", symbol="I_B", doc="The mean immunity to infection."),
    "ICA": State(None, unit="1", symbol="I_{CA}", doc="The mean acquired immunity to illness."),
    "ID": State(None, unit="1", symbol="I_D", doc="The mean immunity to detection."),
    "IVA": State(None, unit="1", symbol="I_{VA}", doc="The mean acquired immunity to severe illness."),
}
_YEARLY_CASES = PortType("clinical cases per person", "1/year", additive=False)
_YEARLY_BITES = PortType("infectious bites per adult", "1/year", additive=False)
# The infections that a drug can clear. Those in T are being cleared already.
_CURABLE = ("D", "A", "U")


@factory_in("hosts", (*CONSTANT_NAMES, *BURDEN_NAMES))
def imperial(
    eir: float | None = None,
    treated: float = 0.4,
    ages: Sequence[float] = IMPERIAL_AGES,
    biting_classes: int = 5,
    *,
    population: float = 1000,
    initial_prevalence: float | None = None,
    nets: float = 0,
    spraying: float = 0,
    burden: bool = False,
    **changes: float | Sequence[float],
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
        burden: Adds immunity to severe illness (IVA), and the outputs `severe`, `malaria_deaths` and `dalys`,
            each a count a day. These and `cases` are also given by age, as in `dalys_by_age`. A death loses
            `years_left`, a parameter for each age group, whose default of 64 − age is our own round figure.
        changes: Other values for the constants, which `wiredyn show imperial` lists.
    """
    grid = PeopleGrid.of(ages, biting_classes)
    params = host_parameters(grid, treated, population, nets, spraying, burden, changes)
    if initial_prevalence is not None:
        if eir is not None:
            raise ValueError("give eir or initial_prevalence, not both: each sets the start.")
        eir = eir_for(initial_prevalence, "prevalence", grid, params)
    return people(grid, params, steady_state(DEFAULT_EIR if eir is None else eir, grid, values_of(params)))


def host_parameters(
    grid: PeopleGrid,
    treated: float,
    population: float,
    nets: float,
    spraying: float,
    burden: bool,
    changes: Keywords,
) -> dict[str, Parameter]:
    """All of the host's parameters, checked."""
    fitted = constants(treated, changes)
    params = (
        parameters(_POPULATION, {"population": population}) | protection.coverages(nets, spraying) | fitted
    )
    if checked_flag("burden", burden):
        return params | burden_parameters(grid, changes)
    if unused := [name for name in changes if name in BURDEN_NAMES]:
        raise ValueError(f"{unused[0]} is a constant of severe disease, so it needs burden=True.")
    return params


def eir_for(prevalence: float, measure: str, grid: PeopleGrid, params: Mapping[str, Parameter]) -> float:
    """`imperial_eir`, for a host with this grid and these parameters."""
    values = {name: params[name].value for name in CONSTANT_NAMES}
    return imperial_eir(
        prevalence, params["treated"].value, grid.years, grid.classes, measure=measure, **values
    )


def people(grid: PeopleGrid, params: Mapping[str, Parameter], start: Mapping[str, Array]) -> Machine:
    """The box. `start` has the states for one person and no protection, as `steady_state` gives them."""
    ages = AgeGroups(grid.years, params["turnover"].value)
    inputs = dict(HOST_INPUTS)
    outputs = _output_ports(grid)
    if measures := [name for name in ("nets", "spraying") if name in params]:
        by_class = protection.class_ports(measures)
        inputs["extra_eir"] = optional(by_class.pop("extra_eir"), 0.0)
        outputs |= by_class
    if "IVA" in start:
        outputs |= burden_ports(grid)
    flows, dynamics, readout = _equations(grid)
    host = DelayMachine(
        params=params,
        inputs=inputs | ages.host_inputs(),
        states=with_initial_values(_STATES, **{name: _initial(name, start[name]) for name in start}),
        outputs=outputs | ages.host_outputs(),
        flows=flows,
        dynamics=dynamics,
        readout=readout,
        infected=["T", "D", "A", "U"],
        nonnegative=COMPARTMENTS,
    )
    return declare(host, Individuals(COMPARTMENTS, birth_rate="turnover"), ages)


def _initial(name: str, unprotected: Array) -> InitialValue:
    """People are divided among the classes of protection, and all classes start with the same immunity."""

    def initial(p: ByName) -> Array:
        shares = protection.shares(p)
        return unprotected * (p.population * shares if name in COMPARTMENTS else np.ones(len(shares)))

    return initial


def _output_ports(grid: PeopleGrid) -> dict[str, Port]:
    groups = len(grid.years)
    # The field reports prevalence in children and clinical cases, so those are the main outputs here.
    common = {name: replace(each, role=None) for name, each in HOST_OUTPUTS.items()}
    return common | {
        "prevalence_2_10": port(
            Prevalence, "x_{2,10}", "The prevalence by microscopy at ages 2 to 10.", role="main"
        ),
        "prevalence_pcr": port(Prevalence, "x_{PCR}", "The prevalence by PCR at all ages."),
        "clinical_under_5": port(
            _YEARLY_CASES, "y_5", "Clinical cases in a person-year, under age 5.", role="main"
        ),
        "clinical_all": port(_YEARLY_CASES, "y", "Clinical cases in a person-year, at all ages."),
        "cases": burden_ports(grid)["cases"],
        "annual_eir": port(_YEARLY_BITES, "E", "The infectious bites on an adult in a year."),
        "prevalence_by_age": port(replace(Prevalence, size=groups), "x_a", "The prevalence by age group."),
        "clinical_by_age": port(
            replace(_YEARLY_CASES, size=groups), "y_a", "Cases in a person-year, by age."
        ),
    }


class _HostFunctions(NamedTuple):
    flows: Callable[[ByName, ByName, BoxHistory, ByName, float], dict[str, Flow]]
    dynamics: DelayReadout
    readout: DelayReadout


@lru_cache(maxsize=8)
def _equations(grid: PeopleGrid) -> _HostFunctions:
    """Boxes that share their functions are traced once, hence the cache."""
    return _HostFunctions(
        lambda u, x, h, p, t: _flows(grid, u, x, h, p, t),
        lambda u, x, h, p, t: _immunity(grid, u, x, h, p, t),
        lambda u, x, h, p, t: _readout(grid, u, x, h, p, t),
    )


def _bites(grid: PeopleGrid, x: ByName, p: ByName) -> Array:
    """ε: the infectious bites on a person in each cell. The input `eir` is their mean."""
    on_adults = (x.eir + getattr(x, "extra_eir", 0)) / immunity.mean_biting(p)
    return immunity.relative_biting(grid, p) * on_adults


def _forces(grid: PeopleGrid, x: ByName, h: BoxHistory, p: ByName, t: float) -> tuple[Array, Array]:
    """The force of infection λ in two parts: from local bites, one latency ago, and from importation."""
    then = t - p.latency
    local = immunity.infected_by_bite(h(then).IB, p) * _bites(grid, h.inputs(then), p)
    unprotected = x.infection_factor_by_age[:, None, None]
    return unprotected * local, unprotected * x.importation


def _infections(
    grid: PeopleGrid, u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float
) -> dict[str, Flow]:
    """A flow for each outcome of an infection. Their sum is the output `incidence`."""
    local, imported = _forces(grid, x, h, p, t)
    ill = immunity.made_ill(u.ICA, grid, p)
    at_home = outcomes(local, ill, p)
    away = outcomes(imported, ill, p)
    anywhere = outcomes(local + imported, ill, p)
    flows = {}
    for (source, target), rate in anywhere.items():
        if source == "S":
            flows[f"infected_{target}"] = Flow("S", target, infection(at_home["S", target] * u.S))
            flows[f"imported_{target}"] = Flow("S", target, infection(away["S", target] * u.S, imported=True))
        else:
            flows[f"reinfected_{source}_{target}"] = Flow(source, target, rate * u[source])
    # The asymptomatic who are infected again and do not fall ill stay where they are, but are counted.
    flows["reinfected_A_A"] = Flow("A", "A", anywhere["S", "A"] * u.A)
    return flows


def _flows(grid: PeopleGrid, u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> dict[str, Flow]:
    flows = {"born": Flow(None, ("S", 0), p.turnover * p.population * grid.weights[0] * protection.shares(p))}
    flows |= _infections(grid, u, x, h, p, t)
    for (source, target), rate in recoveries(p).items():
        flows[f"left_{source}"] = Flow(source, target, rate * u[source])
    for name in _CURABLE:
        flows[f"cured_{name}"] = Flow(name, "P", x.treatment * u[name])
    for name in COMPARTMENTS:
        flows[f"aged_{name}"] = Flow((name, np.s_[:-1]), (name, np.s_[1:]), grid.ageing[:-1] * u[name][:-1])
        flows[f"died_{name}"] = Flow(name, None, p.turnover * u[name])
    # The cleared do not pass through P, because the measure that clears them gives its own protection.
    for name in _CURABLE:
        flows[f"cleared_{name}"] = Flow(name, "S", x.clearance_by_age[:, None, None] * u[name])
    return flows


def _immunity(grid: PeopleGrid, u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> Results:
    local, imported = _forces(grid, x, h, p, t)
    changes: Results = {}
    for name, kind in immunity.boosting(_bites(grid, x, p), local + imported, p).items():
        level = u[name]
        # A level is a mean, so those who age into a group pull it towards theirs. Newborns have none.
        younger = np.concatenate([0 * level[:1], level[:-1]])
        changes[name] = (grid.ageing + p.turnover) * (younger - level) + kind.boosts - level / kind.memory
    return changes


def _readout(grid: PeopleGrid, u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> Results:
    local, imported = _forces(grid, x, h, p, t)
    infections = (local + imported) * (u.S + u.A + u.U)
    cases = by_age(immunity.made_ill(u.ICA, grid, p) * infections)
    population = by_age(immunity.everyone(u))
    under_5 = grid.band(0, 5)
    infectious = immunity.infectious(u, grid, p)
    outputs: Results = {
        "infectious": infectious.sum(),
        "population": p.population,
        "population_by_age": population,
        "susceptible": u.S.sum(),
        "incidence": sum(np.sum(flow.rate) for flow in _infections(grid, u, x, h, p, t).values()),
        "cases": cases.sum(),
        "clinical_under_5": YEAR * cases[under_5].sum() / population[under_5].sum(),
        "clinical_all": YEAR * cases.sum() / population.sum(),
        "clinical_by_age": YEAR * cases / population,
        "annual_eir": YEAR * x.eir / immunity.mean_biting(p),
        **immunity.prevalences(u, grid, p),
    }
    if hasattr(x, "extra_eir"):
        shares = protection.shares(p)
        outputs |= {"protection": shares, "extra_infectious": infectious - shares * infectious.sum()}
    if hasattr(u, "IVA"):
        outputs |= burden_outputs(infections, cases, u, grid, p)
    return outputs
