"""Mosquitoes that incubate in two stages, without and with a drug."""

from collections.abc import Callable
from functools import cache
from typing import Any

from library.keywords import factory, parameters
from library.vectors.vocabulary import (
    BREEDING_INPUTS,
    INPUTS,
    MEANINGS,
    OUTPUTS,
    births,
    census,
    deaths,
    with_possible_start,
)
from machines import CompositeMachine, ContinuousMachine, Flow, Machine, infection, oapply
from wiring import Diagram

_SLOWED = {f"treated_stage_{i}": MEANINGS[f"stage_{i}"]._replace(symbol=f"s_{{{i}T}}") for i in (1, 2)}
_STAGES = ("S", "E1", "E2", "I")
# Each box's names for those of the other's states that its flows lead to.
_DOSED, _WANED = {"treated_S": None, "treated_E1": None}, {"untreated_S": None}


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

    The input `emergence`, over M, replaces the births g.
    """
    return _staged(with_possible_start(locals()), BREEDING_INPUTS, _ALL, _seei)


def _seei(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    one = 1 / p.population
    return {"born": Flow(None, "S", births(x, x.mortality, one), size=one), **_stages(u, x, p)}


def _stages(u: Any, x: Any, p: Any) -> dict[str, Flow]:
    one = 1 / p.population
    return {
        "infected": Flow("S", "E1", infection(p.competence * x.exposure * u.S), size=one),
        "developed": Flow("E1", "E2", p.stage_1 * u.E1, size=one),
        "matured": Flow("E2", "I", p.stage_2 * u.E2, size=one),
        **deaths(u, x, _STAGES, one),
    }


def _readout(u: Any, x: Any, p: Any, t: Any) -> dict[str, Any]:
    return census(x, p.population * u.I, p.population * (u.S + u.E1 + u.E2 + u.I))


def _staged(params: Any, inputs: Any, states: Any, flows: Any) -> Machine:
    return ContinuousMachine(
        params=params,
        inputs=inputs,
        states=states,
        outputs=OUTPUTS,
        flows=flows,
        readout=_readout,
        infected=[name for name in states if not name.endswith("S")],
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
    h = `waning`, three flows lead from one box to the other, through junctions:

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
        "untreated": _staged(ours, BREEDING_INPUTS, _UNTREATED | _DOSED, _untreated),
        "treated": _staged(theirs, INPUTS, _TREATED | _WANED, _treated),
    }
    return oapply(_side_by_side(), boxes)


def _untreated(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    return {
        **_seei(u, x, p, t),
        "dosed_S": Flow("S", "treated_S", p.encounter * u.S, size=1 / p.population),
        "dosed_E1": Flow("E1", "treated_E1", p.encounter * u.E1, size=1 / p.population),
    }


def _treated(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
    return {**_stages(u, x, p), "waned_S": Flow("S", "untreated_S", p.waning * u.S, size=1 / p.population)}


@cache
def _side_by_side() -> Diagram:
    diagram = Diagram(BREEDING_INPUTS, OUTPUTS)
    diagram.add_box("untreated", BREEDING_INPUTS, OUTPUTS, shared=["S", *_DOSED])
    diagram.add_box("treated", INPUTS, OUTPUTS, shared=["S", "E1", *_WANED])
    diagram.add_junction("untreated.S", ["untreated.S", "treated.untreated_S"])
    diagram.add_junction("treated.S", ["treated.S", "untreated.treated_S"])
    diagram.add_junction("treated.E1", ["treated.E1", "untreated.treated_E1"])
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
