"""The Ross-Macdonald mosquitoes: every death is replaced at once, so their number is fixed."""

from typing import Any

import numpy as np

from library.keywords import factory, parameters
from library.vectors.vocabulary import INPUTS, MEANINGS, OUTPUTS, census, deaths, dying, with_possible_start
from machines import ContinuousMachine, DelayMachine, Flow, Machine, infection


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
    return ContinuousMachine(
        params=parameters(MEANINGS, locals()),
        inputs=INPUTS,
        states={"Z": _initial_prevalence},
        outputs=OUTPUTS,
        dynamics=_ross_macdonald,
        readout=_fixed_readout,
        infected=["Z"],
        nonnegative=["Z"],
    )


def _ross_macdonald(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    g = dying(x)
    return {"Z": infection(p.competence * x.exposure * (np.exp(-g * p.incubation) - u.Z)) - g * u.Z}


def _fixed_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return census(x, p.population * u.Z, p.population)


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
    params = with_possible_start(locals())
    alike: dict[str, Any] = {
        "params": params,
        "inputs": INPUTS,
        "states": {"Y": 0.0 if initial_incubating is None else _initial_incubating, "Z": _initial_prevalence},
        "outputs": OUTPUTS,
        "infected": ["Y", "Z"],
        "nonnegative": ["Y", "Z"],
    }
    if initial_incubating is None:
        return DelayMachine(**alike, flows=_incubation, readout=_delay_readout)
    return DelayMachine(**alike, dynamics=_ross_macdonald_delay, readout=_delay_readout)


def _incubation(u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Flow]:
    one = 1 / p.population
    return {
        "infected": Flow(None, "Y", infection(p.competence * x.exposure * (1 - (u.Y + u.Z))), size=one),
        "matured": Flow("Y", "Z", after=p.incubation, size=one),
        **deaths(u, x, "YZ", one),
    }


def _ross_macdonald_delay(u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Any]:
    def infected(u: Any, x: Any) -> Any:
        return infection(p.competence * x.exposure * (1 - (u.Y + u.Z)))

    then, g = t - p.incubation, dying(x)
    matured = np.exp(-dying(h.inputs.integral(then))) * infected(h(then), h.inputs(then))
    return {"Y": infected(u, x) - matured - g * u.Y, "Z": matured - g * u.Z}


def _delay_readout(u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Any]:
    return _fixed_readout(u, x, p, t)


def _initial_prevalence(p: Any) -> Any:
    return p.initial_prevalence


def _initial_incubating(p: Any) -> Any:
    return p.initial_incubating
