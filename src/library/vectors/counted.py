"""Mosquitoes with no incubation, as counts."""

from typing import Any

from library.keywords import factory, parameters
from library.vectors.vocabulary import INPUTS, MEANINGS, OUTPUTS, census, dying
from machines import ContinuousMachine, Machine, infection


@factory
def si(
    *,
    population: float = 20_000,
    competence: float = 0.15,
    birth_rate: float | None = None,
    initial_prevalence: float = 0,
) -> Machine:
    """Counts of mosquitoes that are infectious as soon as they are infected.

    ```text
    S' = gM − (k + g + κ)S
    I' = kS − (g + κ)I
    ```

    Given a `birth_rate`, births are `birth_rate`·M instead of gM.
    """
    return ContinuousMachine(
        params=parameters(MEANINGS, locals()),
        inputs=INPUTS,
        states={"S": _initial_susceptible, "I": _initial_infectious},
        outputs=OUTPUTS,
        dynamics=_si,
        readout=_si_readout,
        infected=["I"],
        nonnegative=["S", "I"],
    )


def _si(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    born = getattr(p, "birth_rate", x.mortality) * p.population
    infected = infection(p.competence * x.exposure * u.S)
    return {"S": born - infected - dying(x) * u.S, "I": infected - dying(x) * u.I}


def _si_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return census(x, u.I, u.S + u.I)


def _initial_infectious(p: Any) -> Any:
    return p.initial_prevalence * p.population


def _initial_susceptible(p: Any) -> Any:
    return (1 - p.initial_prevalence) * p.population
