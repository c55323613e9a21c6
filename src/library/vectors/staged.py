"""Mosquitoes that incubate in two stages, without and with a drug."""

from collections.abc import Callable, Mapping
from functools import cache

from library.declarations import Individuals, declare
from library.interfaces import VECTOR_INPUTS, VECTOR_OUTPUTS
from library.keywords import factory, parameters, with_initial_values
from library.signatures import ByName, InitialValue, Results
from library.vectors.vocabulary import (
    BREEDING_INPUTS,
    PARAMETERS,
    births,
    deaths,
    incubating_parameters,
    vector_outputs,
)
from machines import CompositeMachine, ContinuousMachine, Flow, Machine, Parameter, State, infection, oapply
from wiring import Diagram, Port

_SLOWED = {f"treated_stage_{i}": PARAMETERS[f"stage_{i}"]._replace(symbol=f"s_{{{i}T}}") for i in (1, 2)}
_STATES = {
    name: State(None, unit="1", symbol=symbol, doc=f"The share of mosquitoes that are {what}.")
    for name, symbol, what in (
        ("S", "S", "susceptible"),
        ("E1", "E_1", "in the first stage of incubation"),
        ("E2", "E_2", "in the second stage of incubation"),
        ("I", "I", "infectious"),
        ("treated_S", "S_T", "treated and susceptible"),
        ("treated_E1", "E_{1T}", "treated and in the first stage of incubation"),
        ("untreated_S", "S_U", "untreated and susceptible"),
    )
}
_STAGES = ("S", "E1", "E2", "I")
# Three flows of `treated` lead from one of its boxes into the other. These are each box's names for the
# states that it shares with the other. They have no initial value, because the other box gives it.
_DOSED = {"treated_S": None, "treated_E1": None}
_WANED = {"untreated_S": None}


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
    vector = _staged(incubating_parameters(locals()), BREEDING_INPUTS, _ALL, _seei)
    return declare(vector, Individuals(_STAGES, are_shares=True))


def _seei(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    size = 1 / p.population
    return {"born": Flow(None, "S", births(x, x.mortality, size), size=size), **_stages(u, x, p)}


def _stages(u: ByName, x: ByName, p: ByName) -> dict[str, Flow]:
    size = 1 / p.population
    return {
        "infected": Flow("S", "E1", infection(p.competence * x.exposure * u.S), size=size),
        "developed": Flow("E1", "E2", p.stage_1 * u.E1, size=size),
        "matured": Flow("E2", "I", p.stage_2 * u.E2, size=size),
        **deaths(u, x, _STAGES, size),
    }


def _readout(u: ByName, x: ByName, p: ByName, t: float) -> Results:
    return vector_outputs(x, p.population * u.I, p.population * (u.S + u.E1 + u.E2 + u.I))


def _staged(
    params: Mapping[str, Parameter],
    inputs: Mapping[str, Port],
    states: Mapping[str, InitialValue | float | None],
    flows: Callable[[ByName, ByName, ByName, float], dict[str, Flow]],
) -> Machine:
    """A box of mosquitoes in the four stages."""
    return ContinuousMachine(
        params=params,
        inputs=inputs,
        states=with_initial_values(_STATES, **states),
        outputs=VECTOR_OUTPUTS,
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
    common = incubating_parameters(given | {"encounter": None, "waning": None})
    of_untreated = common | parameters(PARAMETERS, {"encounter": encounter})
    slowed = {name.removeprefix("treated_"): stage for name, stage in parameters(_SLOWED, given).items()}
    of_treated = common | slowed | parameters(PARAMETERS, {"waning": waning})
    boxes = {
        "untreated": _staged(of_untreated, BREEDING_INPUTS, _UNTREATED | _DOSED, _untreated),
        "treated": _staged(of_treated, VECTOR_INPUTS, _TREATED | _WANED, _treated),
    }
    states = tuple(f"{box}.{stage}" for box in boxes for stage in _STAGES)
    return declare(oapply(_side_by_side(), boxes), Individuals(states, are_shares=True))


def _untreated(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    return {
        **_seei(u, x, p, t),
        "dosed_S": Flow("S", "treated_S", p.encounter * u.S, size=1 / p.population),
        "dosed_E1": Flow("E1", "treated_E1", p.encounter * u.E1, size=1 / p.population),
    }


def _treated(u: ByName, x: ByName, p: ByName, t: float) -> dict[str, Flow]:
    return {**_stages(u, x, p), "waned_S": Flow("S", "untreated_S", p.waning * u.S, size=1 / p.population)}


@cache
def _side_by_side() -> Diagram:
    """The diagram of `treated`: both boxes get the inputs, and their outputs add."""
    diagram = Diagram(BREEDING_INPUTS, VECTOR_OUTPUTS)
    diagram.add_box("untreated", BREEDING_INPUTS, VECTOR_OUTPUTS, shared=["S", *_DOSED])
    diagram.add_box("treated", VECTOR_INPUTS, VECTOR_OUTPUTS, shared=["S", "E1", *_WANED])
    diagram.add_junction("untreated.S", ["untreated.S", "treated.untreated_S"])
    diagram.add_junction("treated.S", ["treated.S", "untreated.treated_S"])
    diagram.add_junction("treated.E1", ["treated.E1", "untreated.treated_E1"])
    diagram.add_wires((f"{box}.{port}", port) for box in diagram.boxes for port in VECTOR_OUTPUTS)
    diagram.autowire()
    return diagram


def _initial_stages(share: InitialValue) -> dict[str, InitialValue | float | None]:
    """The initial values of a box that holds this share of all mosquitoes."""
    return {
        "S": lambda p: share(p) * (1 - p.initial_incubating - p.initial_prevalence),
        "E1": lambda p: share(p) * p.initial_incubating,
        "E2": 0.0,
        "I": lambda p: share(p) * p.initial_prevalence,
    }


_ALL = _initial_stages(lambda p: 1)
_UNTREATED = _initial_stages(lambda p: 1 - p.initial_treated)
_TREATED = _initial_stages(lambda p: p.initial_treated)
