"""People of one age, in a few compartments."""

from typing import Any

from library.hosts.vocabulary import MEANINGS
from library.interfaces import HOST_INPUTS, HOST_OUTPUTS
from library.keywords import factory, parameters
from library.ports import PeoplePerDay, PerPerson
from machines import ContinuousMachine, Flow, Machine, infection
from wiring import Port

# Ports can be read by position, so the newest comes last.
_IMMUNE_INPUTS = {
    "eir": HOST_INPUTS["eir"],
    "treatment": HOST_INPUTS["treatment"],
    "vaccination": Port(PerPerson, 0.0),
    "importation": HOST_INPUTS["importation"],
}
_MORTAL_OUTPUTS = {**HOST_OUTPUTS, "deaths": PeoplePerDay}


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
        params=parameters(MEANINGS, locals()),
        inputs=HOST_INPUTS,
        states={"S": _initial_susceptible, "I": _initial_infectious},
        outputs=HOST_OUTPUTS,
        flows=_sis,
        readout=_sis_readout,
        infected=["I"],
        nonnegative=["S", "I"],
    )


def _sis(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    return {**_infections(u, x, p, "I"), "recovered": Flow("I", "S", (p.recovery + x.treatment) * u.I)}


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
        params=parameters(MEANINGS, locals()),
        inputs=_IMMUNE_INPUTS,
        states={"S": _initial_with_surplus, "I": _initial_infectious, "A": 0.0},
        outputs=_MORTAL_OUTPUTS,
        flows=_sia,
        readout=_sia_living_readout if count_living else _sia_readout,
        infected=["I"],
        nonnegative=["S", "I", "A"],
    )


def _sia(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    return {
        **_infections(u, x, p, "I"),
        "recovered": Flow("I", "S", (p.recovery + x.treatment) * u.I),
        "immunised": Flow("I", "A", p.immunity * u.I),
        "vaccinated": Flow("S", "A", x.vaccination * u.S),
        "died": Flow("I", None, p.fatality * u.I),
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
        params=parameters(MEANINGS, locals()),
        inputs=_IMMUNE_INPUTS,
        states={"S": _initial_susceptible, "E": 0.0, "I": _initial_infectious, "R": 0.0},
        outputs=_MORTAL_OUTPUTS,
        flows=_seir,
        readout=_seir_readout,
        infected=["E", "I"],
        nonnegative=["S", "E", "I", "R"],
    )


def _seir(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    return {
        **_infections(u, x, p, "E"),
        "onset": Flow("E", "I", p.progression * u.E),
        "recovered": Flow("I", "R", p.recovery * u.I),
        "waned": Flow("R", "S", p.waning * u.R),
        "vaccinated": Flow("S", "R", x.vaccination * u.S),
        "born": Flow(None, "S", p.turnover * (u.S + u.E + u.I + u.R)),
        **{f"cured_{name}": Flow(name, "S", x.treatment * u[name]) for name in "EI"},
        **{f"died_{name}": Flow(name, None, p.turnover * u[name]) for name in "SEIR"},
    }


def _seir_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    living = u.S + u.E + u.I + u.R
    return _census(u, x, p, living, deaths=p.turnover * living)


def _infections(u: Any, x: Any, p: Any, into: str) -> dict[str, Flow]:
    return {
        "infected": Flow("S", into, infection(p.susceptibility * x.eir * u.S)),
        "imported": Flow("S", into, infection(x.importation * u.S, imported=True)),
    }


def _census(u: Any, x: Any, p: Any, population: Any, **more: Any) -> dict[str, Any]:
    return {
        "infectious": u.I,
        "population": population,
        "susceptible": u.S,
        "prevalence": u.I / population,
        "incidence": (p.susceptibility * x.eir + x.importation) * u.S,
        **more,
    }


def _initial_infectious(p: Any) -> Any:
    return p.initial_prevalence * p.population


def _initial_susceptible(p: Any) -> Any:
    return p.population - _initial_infectious(p)


def _initial_with_surplus(p: Any) -> Any:
    return _initial_susceptible(p) + p.initial_surplus
