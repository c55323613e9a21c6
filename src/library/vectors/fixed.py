"""The Ross-Macdonald mosquitoes: every death is replaced at once, so their number is fixed."""

import numpy as np

from library.declarations import Individuals, declare
from library.interfaces import VECTOR_INPUTS, VECTOR_OUTPUTS
from library.keywords import factory, parameters, with_initial_values
from library.signatures import Array, BoxHistory, ByName, Numeric, Results
from library.vectors.vocabulary import (
    PARAMETERS,
    STATES,
    death_rate,
    deaths,
    incubating_parameters,
    vector_outputs,
)
from machines import ContinuousMachine, DelayMachine, Flow, Machine, infection

# Only the infected are followed, so no states add up to the population.
_FIXED_NUMBER = Individuals(())


@factory
def ross_macdonald(
    *,
    population: float = 20_000,
    competence: float = 0.15,
    incubation: float = 10,
    initial_prevalence: float = 0,
) -> Machine:
    """A fixed population, of which the share Z is infectious. Here g stands for mortality plus killing.

    ```text
    Z' = k(exp(−gn) − Z) − gZ
    ```
    """
    vector = ContinuousMachine(
        params=parameters(PARAMETERS, locals()),
        inputs=VECTOR_INPUTS,
        states=with_initial_values(STATES, Z=_initial_prevalence),
        outputs=VECTOR_OUTPUTS,
        dynamics=_ross_macdonald,
        readout=_fixed_readout,
        infected=["Z"],
        nonnegative=["Z"],
    )
    return declare(vector, _FIXED_NUMBER)


def _ross_macdonald(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    g = death_rate(x)
    return {"Z": infection(p.competence * x.exposure * (np.exp(-g * p.incubation) - u.Z)) - g * u.Z}


def _fixed_readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return vector_outputs(x, p.population * u.Z, p.population)


@factory
def ross_macdonald_delay(
    *,
    population: float = 20_000,
    competence: float = 0.15,
    incubation: float = 10,
    initial_prevalence: float = 0,
    initial_incubating: float | None = None,
) -> Machine:
    """A fixed population, in which the share Y incubates for exactly n days before it joins Z.

    Here g stands for mortality plus killing, and P is the chance of living through the last n days.

    ```text
    J  = k(1 − Y − Z)
    P  = exp(−∫g)
    Y' = J − P·J(t − n) − gY
    Z' = P·J(t − n) − gZ
    ```

    By default nobody incubates at the start, and any that `u0` puts in Y are spread over the n days. With
    `initial_incubating`, the past is held at the initial values instead, as Wu and Libkind do. That can drive
    Y negative after an early intervention.
    """
    params = incubating_parameters(locals())
    holds_past = initial_incubating is not None
    vector = DelayMachine(
        params=params,
        inputs=VECTOR_INPUTS,
        states=with_initial_values(
            STATES, Y=_initial_incubating if holds_past else 0.0, Z=_initial_prevalence
        ),
        outputs=VECTOR_OUTPUTS,
        flows=None if holds_past else _incubation,
        dynamics=_ross_macdonald_delay if holds_past else None,
        readout=_delay_readout,
        infected=["Y", "Z"],
        nonnegative=["Y", "Z"],
    )
    return declare(vector, _FIXED_NUMBER)


def _incubation(u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> dict[str, Flow]:
    size = 1 / p.population
    return {
        "infected": Flow(None, "Y", infection(p.competence * x.exposure * (1 - (u.Y + u.Z))), size=size),
        "matured": Flow("Y", "Z", after=p.incubation, size=size),
        **deaths(u, x, "YZ", size),
    }


def _ross_macdonald_delay(u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> Results:
    def infected(u: ByName, x: ByName) -> Array:
        newly_infected: Array = infection(p.competence * x.exposure * (1 - (u.Y + u.Z)))
        return newly_infected

    then = t - p.incubation
    g = death_rate(x)
    surviving = np.exp(-death_rate(h.inputs.integral(then)))
    matured = surviving * infected(h(then), h.inputs(then))
    return {"Y": infected(u, x) - matured - g * u.Y, "Z": matured - g * u.Z}


def _delay_readout(u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> Results:
    return _fixed_readout(u, x, p, t)


def _initial_prevalence(p: ByName) -> Numeric:
    return p.initial_prevalence


def _initial_incubating(p: ByName) -> Numeric:
    return p.initial_incubating
