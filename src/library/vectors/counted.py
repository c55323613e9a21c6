"""Mosquitoes as counts, with no incubation or a fixed one."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from library.declarations import Individuals, declare
from library.interfaces import TEMPERATURE, VECTOR_OUTPUTS
from library.keywords import factory, parameters, with_initial_values
from library.signatures import ByName, Numeric, Results
from library.vectors.vocabulary import (
    BREEDING_INPUTS,
    PARAMETERS,
    STATES,
    births,
    deaths,
    incubating_parameters,
    vector_outputs,
)
from machines import ContinuousMachine, Flow, Machine, infection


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

    Given a `birth_rate`, births are `birth_rate`·M instead of gM. The input `emergence` replaces either.
    """
    vector = ContinuousMachine(
        params=parameters(PARAMETERS, locals()),
        inputs=BREEDING_INPUTS,
        states=with_initial_values(STATES, S=_initial_susceptible, I=_initial_infectious),
        outputs=VECTOR_OUTPUTS,
        flows=_si,
        readout=_si_readout,
        infected=["I"],
        nonnegative=["S", "I"],
    )
    return declare(vector, Individuals(("S", "I")))


def _si(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    birth_rate = getattr(p, "birth_rate", x.mortality)
    return {
        "born": Flow(None, "S", births(x, birth_rate * p.population)),
        "infected": Flow("S", "I", infection(p.competence * x.exposure * u.S)),
        **deaths(u, x, "SI"),
    }


def _si_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return vector_outputs(x, u.I, u.S + u.I)


@factory
def sei(
    *,
    population: float = 20_000,
    competence: float = 0.15,
    incubation: float | None = None,
    degree_days: float | None = None,
    coldest_development: float = 16,
    initial_prevalence: float = 0,
    initial_incubating: float = 0,
    stages: int | None = None,
) -> Machine:
    """Counts of mosquitoes that incubate (E) for exactly n = `incubation` days, by default 10.

    With V those infected n days ago who are still alive:

    ```text
    S' = gM − (k + g + κ)S
    E' = kS − V − (g + κ)E
    I' = V − (g + κ)I
    ```

    Given `degree_days`, the parasite develops at (T − 16) a day until it has that many, and not at all below
    16 °C. Detinova (1962) gives 111 for P. falciparum. T is the input `air_temperature`. The input
    `emergence` replaces the births gM.

    Given `stages` = j, incubation has an Erlang distribution with the same mean, and the model has no delay.
    A share (1 + (g + κ)n/j)⁻ʲ then survives it, in place of exp(−(g + κ)n).
    """
    keywords = dict(locals(), stages=None)
    inputs = dict(BREEDING_INPUTS)
    if degree_days is None:
        keywords |= {"incubation": 10 if incubation is None else incubation, "coldest_development": None}
    elif incubation is None:
        inputs["air_temperature"] = TEMPERATURE
    else:
        raise ValueError("give incubation or degree_days, not both: each sets how long the parasite takes.")
    vector = ContinuousMachine(
        params=incubating_parameters(keywords),
        inputs=inputs,
        states=with_initial_values(
            STATES, S=_initial_susceptible, E=_initial_incubating, I=_initial_infectious
        ),
        outputs=VECTOR_OUTPUTS,
        flows=_sei_flows(stages),
        readout=_sei_readout,
        infected=["E", "I"],
        nonnegative=["S", "E", "I"],
    )
    return declare(vector, Individuals(("S", "E", "I")))


# Machines with the same number of stages get the same function, and so share one trace.
@lru_cache(typed=True)
def _sei_flows(stages: int | None) -> Callable[..., dict[str, Flow]]:
    return partial(_sei, stages)


def _sei(stages: int | None, u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    if hasattr(p, "degree_days"):
        warmth = np.maximum(x.air_temperature - p.coldest_development, 0)
        matured = Flow("E", "I", after=p.degree_days, speed=warmth, stages=stages)
    else:
        matured = Flow("E", "I", after=p.incubation, stages=stages)
    return {
        "born": Flow(None, "S", births(x, x.mortality * p.population)),
        "infected": Flow("S", "E", infection(p.competence * x.exposure * u.S)),
        "matured": matured,
        **deaths(u, x, "SEI"),
    }


def _sei_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return vector_outputs(x, u.I, u.S + u.E + u.I)


def _initial_infectious(p: ByName) -> Numeric:
    return p.initial_prevalence * p.population


def _initial_incubating(p: ByName) -> Numeric:
    return p.initial_incubating * p.population


def _initial_susceptible(p: ByName) -> Numeric:
    return (1 - p.initial_prevalence - getattr(p, "initial_incubating", 0)) * p.population
