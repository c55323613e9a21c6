"""People. Each box turns infectious bites (`eir`) into infections at the rate λ = b·eir.

The states are counts. `treatment` (τ) and `vaccination` (v) are optional rates per person.
"""

from typing import Any

from library.keywords import NONNEGATIVE, POSITIVE, SHARE, Meaning, factory, parameters
from library.ports import EIR, People, PeoplePerDay, PerPerson, Prevalence
from machines import ContinuousMachine, Machine, infection
from wiring import Port

__all__ = ["seir", "sia", "sis"]

_MEANINGS = {
    "population": Meaning("H", "people", POSITIVE, "The number of people."),
    "susceptibility": Meaning("b", "1", SHARE, "The chance that an infectious bite infects a person."),
    "recovery": Meaning("r", "1/day", NONNEGATIVE, "The rate at which an infectious person recovers."),
    "immunity": Meaning(r"\delta", "1/day", NONNEGATIVE, "The rate at which the infected become immune."),
    "fatality": Meaning(r"\alpha", "1/day", NONNEGATIVE, "The rate at which the infected die of it."),
    "progression": Meaning(r"\sigma", "1/day", NONNEGATIVE, "The rate at which the exposed turn infectious."),
    "turnover": Meaning(r"\mu", "1/day", NONNEGATIVE, "The rate of births, and of deaths from other causes."),
    "waning": Meaning(r"\omega", "1/day", NONNEGATIVE, "The rate at which immunity is lost."),
    "initial_prevalence": Meaning("x_0", "1", SHARE, "The share of people who are infectious at the start."),
    "initial_surplus": Meaning("S_+", "people", NONNEGATIVE, "Susceptible people on top of `population`."),
}
_INPUTS = {"eir": Port(EIR), "treatment": Port(PerPerson, default=0.0)}
_IMMUNE_INPUTS = {**_INPUTS, "vaccination": Port(PerPerson, default=0.0)}
_OUTPUTS = {
    "infectious": People,
    "population": People,
    "susceptible": People,
    "prevalence": Prevalence,
    "incidence": PeoplePerDay,
}
_MORTAL_OUTPUTS = {**_OUTPUTS, "deaths": PeoplePerDay}


@factory
def sis(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    recovery: float = 0.005,
    initial_prevalence: float = 0.01,
) -> Machine:
    """People who recover without immunity.

    ```text
    S' = (r + τ)I − λS
    I' = λS − (r + τ)I
    ```
    """
    return ContinuousMachine(
        params=parameters(_MEANINGS, locals()),
        inputs=_INPUTS,
        states={"S": _initial_susceptible, "I": _initial_infectious},
        outputs=_OUTPUTS,
        dynamics=_sis,
        readout=_sis_readout,
        infected=["I"],
        nonnegative=["S", "I"],
    )


def _sis(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    infected = infection(_incidence(u, x, p))
    recovered = (p.recovery + x.treatment) * u.I
    return {"S": recovered - infected, "I": infected - recovered}


def _sis_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _census(u, x, p, p.population)


@factory
def sia(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    recovery: float = 0.005,
    immunity: float = 0.002,
    fatality: float = 0.0005,
    initial_prevalence: float = 0.01,
    initial_surplus: float = 0,
    count_living: bool = False,
) -> Machine:
    """People who recover, become immune (A) at the rate δ = `immunity`, or die at the rate α = `fatality`.

    ```text
    S' = (r + τ)I − (λ + v)S
    I' = λS − (r + τ + δ + α)I
    A' = δI + vS
    ```

    The output `population` is the fixed parameter, or with `count_living` S + I + A.
    """
    return ContinuousMachine(
        params=parameters(_MEANINGS, locals()),
        inputs=_IMMUNE_INPUTS,
        states={"S": _initial_with_surplus, "I": _initial_infectious, "A": 0.0},
        outputs=_MORTAL_OUTPUTS,
        dynamics=_sia,
        readout=_sia_living_readout if count_living else _sia_readout,
        infected=["I"],
        nonnegative=["S", "I", "A"],
    )


def _sia(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    infected = infection(_incidence(u, x, p))
    recovered = (p.recovery + x.treatment) * u.I
    vaccinated = x.vaccination * u.S
    return {
        "S": recovered - infected - vaccinated,
        "I": infected - recovered - (p.immunity + p.fatality) * u.I,
        "A": p.immunity * u.I + vaccinated,
    }


def _sia_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _census(u, x, p, p.population, deaths=p.fatality * u.I)


def _sia_living_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _census(u, x, p, u.S + u.I + u.A, deaths=p.fatality * u.I)


@factory
def seir(
    *,
    population: float = 1000,
    susceptibility: float = 0.55,
    progression: float = 1 / 12,
    recovery: float = 0.005,
    turnover: float = 1 / (69 * 365),
    waning: float = 0,
    initial_prevalence: float = 0.01,
) -> Machine:
    """People who incubate (E) and recover with immunity (R), and are born as fast as they die.

    With σ = `progression`, μ = `turnover`, ω = `waning` and N = S + E + I + R:

    ```text
    S' = μN + τ(E + I) + ωR − (λ + v + μ)S
    E' = λS − (σ + τ + μ)E
    I' = σE − (r + τ + μ)I
    R' = rI + vS − (ω + μ)R
    ```
    """
    return ContinuousMachine(
        params=parameters(_MEANINGS, locals()),
        inputs=_IMMUNE_INPUTS,
        states={"S": _initial_susceptible, "E": 0.0, "I": _initial_infectious, "R": 0.0},
        outputs=_MORTAL_OUTPUTS,
        dynamics=_seir,
        readout=_seir_readout,
        infected=["E", "I"],
        nonnegative=["S", "E", "I", "R"],
    )


def _seir(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    infected = infection(_incidence(u, x, p))
    born = p.turnover * (u.S + u.E + u.I + u.R)
    cured = x.treatment * (u.E + u.I)
    return {
        "S": born + cured + p.waning * u.R - infected - (x.vaccination + p.turnover) * u.S,
        "E": infected - (p.progression + x.treatment + p.turnover) * u.E,
        "I": p.progression * u.E - (p.recovery + x.treatment + p.turnover) * u.I,
        "R": p.recovery * u.I + x.vaccination * u.S - (p.waning + p.turnover) * u.R,
    }


def _seir_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    living = u.S + u.E + u.I + u.R
    return _census(u, x, p, living, deaths=p.turnover * living)


def _incidence(u: Any, x: Any, p: Any) -> Any:
    return p.susceptibility * x.eir * u.S


def _census(u: Any, x: Any, p: Any, population: Any, **more: Any) -> dict[str, Any]:
    return {
        "infectious": u.I,
        "population": population,
        "susceptible": u.S,
        "prevalence": u.I / population,
        "incidence": _incidence(u, x, p),
        **more,
    }


def _initial_infectious(p: Any) -> Any:
    return p.initial_prevalence * p.population


def _initial_susceptible(p: Any) -> Any:
    return p.population - _initial_infectious(p)


def _initial_with_surplus(p: Any) -> Any:
    return _initial_susceptible(p) + p.initial_surplus
