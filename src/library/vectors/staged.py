"""Mosquitoes that incubate in two stages, without and with a drug."""

from collections.abc import Callable
from functools import cache
from typing import Any

from library.keywords import factory, parameters
from library.vectors.vocabulary import INPUTS, MEANINGS, OUTPUTS, census, dying, with_possible_start
from machines import CompositeMachine, ContinuousMachine, Machine, infection, oapply
from wiring import Diagram, Port, PortType

_SLOWED = {f"treated_stage_{i}": MEANINGS[f"stage_{i}"]._replace(symbol=f"s_{{{i}T}}") for i in (1, 2)}
_Flow = Port(PortType("share of mosquitoes", "1/day"))
_DOSED, _WANED = {"dosed_S": _Flow, "dosed_E1": _Flow}, {"waned_S": _Flow}


@factory
def seei(
    *,
    population: float = 20_000,
    competence: float = 0.15,
    stage_1: float = 0.2,
    stage_2: float = 0.2,
    initial_prevalence: float = 0,
    initial_incubating: float = 0,
) -> Machine:
    """Shares of `population` that incubate in two stages, which they leave at the rates s₁ and s₂.

    ```text
    S'  = g − (k + g + κ)S
    E1' = kS − (s₁ + g + κ)E1
    E2' = s₁E1 − (s₂ + g + κ)E2
    I'  = s₂E2 − (g + κ)I
    ```
    """
    return _staged(with_possible_start(locals()), _ALL, _seei, _seei_readout, {}, {})


def _seei(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _stages(u, x, p, into_S=x.mortality, into_E1=0)


def _stages(u: Any, x: Any, p: Any, into_S: Any, into_E1: Any) -> dict[str, Any]:
    infected = infection(p.competence * x.exposure * u.S)
    return {
        "S": into_S - infected - dying(x) * u.S,
        "E1": into_E1 + infected - (p.stage_1 + dying(x)) * u.E1,
        "E2": p.stage_1 * u.E1 - (p.stage_2 + dying(x)) * u.E2,
        "I": p.stage_2 * u.E2 - dying(x) * u.I,
    }


def _seei_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return census(x, p.population * u.I, p.population * (u.S + u.E1 + u.E2 + u.I))


def _staged(params: Any, states: Any, dynamics: Any, readout: Any, inputs: Any, outputs: Any) -> Machine:
    return ContinuousMachine(
        params=params,
        inputs=INPUTS | inputs,
        states=states,
        outputs=OUTPUTS | outputs,
        dynamics=dynamics,
        readout=readout,
        infected=["E1", "E2", "I"],
        nonnegative=list(states),
    )


@factory
def treated(
    *,
    population: float = 20_000,
    competence: float = 0.15,
    encounter: float = 0.1,
    waning: float = 0.1,
    stage_1: float = 0.2,
    stage_2: float = 0.2,
    treated_stage_1: float = 0.1,
    treated_stage_2: float = 0.1,
    initial_prevalence: float = 0,
    initial_incubating: float = 0,
    initial_treated: float = 0,
) -> CompositeMachine:
    """Mosquitoes that meet a drug which slows the parasite: the boxes `untreated` and `treated`.

    Each box is `seei` with its own stage rates, and all are born untreated. With θ = `encounter` and
    h = `waning`, wires carry three flows:

    ```text
    untreated.S  → treated.S     θ·untreated.S
    untreated.E1 → treated.E1    θ·untreated.E1
    treated.S    → untreated.S   h·treated.S
    ```
    """
    given = dict(locals())
    both = with_possible_start(given | {"encounter": None, "waning": None})
    ours = both | parameters(MEANINGS, {"encounter": encounter})
    slowed = {name.removeprefix("treated_"): stage for name, stage in parameters(_SLOWED, given).items()}
    theirs = both | slowed | parameters(MEANINGS, {"waning": waning})
    boxes = {
        "untreated": _staged(ours, _UNTREATED, _untreated, _untreated_readout, _WANED, _DOSED),
        "treated": _staged(theirs, _TREATED, _treated, _treated_readout, _DOSED, _WANED),
    }
    return oapply(_side_by_side(), boxes)


def _untreated(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _stages(u, x, p, into_S=x.mortality + x.waned_S - p.encounter * u.S, into_E1=-p.encounter * u.E1)


def _untreated_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _seei_readout(u, x, p, t) | {"dosed_S": p.encounter * u.S, "dosed_E1": p.encounter * u.E1}


def _treated(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _stages(u, x, p, into_S=x.dosed_S - p.waning * u.S, into_E1=x.dosed_E1)


def _treated_readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return _seei_readout(u, x, p, t) | {"waned_S": p.waning * u.S}


@cache
def _side_by_side() -> Diagram:
    diagram = Diagram(INPUTS, OUTPUTS)
    diagram.add_box("untreated", INPUTS | _WANED, OUTPUTS | _DOSED)
    diagram.add_box("treated", INPUTS | _DOSED, OUTPUTS | _WANED)
    diagram.add_wires((f"{box}.{port}", port) for box in diagram.boxes for port in OUTPUTS)
    diagram.autowire()
    return diagram


def _initial_stages(share: Callable[[Any], Any]) -> dict[str, Any]:
    """The start of a box that holds this share of all mosquitoes."""
    return {
        "S": lambda p: share(p) * (1 - p.initial_incubating - p.initial_prevalence),
        "E1": lambda p: share(p) * p.initial_incubating,
        "E2": 0.0,
        "I": lambda p: share(p) * p.initial_prevalence,
    }


_ALL = _initial_stages(lambda p: 1)
_UNTREATED = _initial_stages(lambda p: 1 - p.initial_treated)
_TREATED = _initial_stages(lambda p: p.initial_treated)
