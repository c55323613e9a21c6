"""The parameters and ports that all mosquito boxes share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from library.keywords import ANY, NONNEGATIVE, POSITIVE, SHARE, Meaning, parameters
from library.ports import Emergence, Exposure, Mosquitoes, MosquitoesPerDay, PerMosquito
from machines import Flow, Parameter
from wiring import Port

MEANINGS = {
    "population": Meaning("M", "mosquitoes", POSITIVE, "The number of mosquitoes, before any killing."),
    "competence": Meaning("c", "1", SHARE, "The chance that biting an infectious person infects a mosquito."),
    "incubation": Meaning("n", "day", NONNEGATIVE, "The time from infection to being infectious."),
    "degree_days": Meaning("D", "°C day", POSITIVE, "The warmth that the parasite needs to develop."),
    "coldest_development": Meaning("T_0", "°C", ANY, "The temperature below which it does not develop."),
    "birth_rate": Meaning(r"\nu", "1/day", NONNEGATIVE, "Births a day, as a share of `population`."),
    "stage_1": Meaning("s_1", "1/day", NONNEGATIVE, "The rate of leaving the first stage of incubation."),
    "stage_2": Meaning("s_2", "1/day", NONNEGATIVE, "The rate of leaving the second stage of incubation."),
    "encounter": Meaning(r"\theta", "1/day", NONNEGATIVE, "The rate at which a mosquito meets the drug."),
    "waning": Meaning("h", "1/day", NONNEGATIVE, "The rate at which the drug wears off in the uninfected."),
    "initial_prevalence": Meaning("z_0", "1", SHARE, "The share of mosquitoes infectious at the start."),
    "initial_incubating": Meaning("y_0", "1", SHARE, "The share of mosquitoes incubating at the start."),
    "initial_treated": Meaning("w_0", "1", SHARE, "The share of mosquitoes treated at the start."),
}
INPUTS = {"exposure": Port(Exposure), "mortality": Port(PerMosquito), "killing": Port(PerMosquito, 0.0)}
# No larvae put out this number, so it tells a box that none are wired to it.
_NO_LARVAE = -1.0
BREEDING_INPUTS = INPUTS | {"emergence": Port(Emergence, _NO_LARVAE)}
OUTPUTS = {"infectious": Mosquitoes, "population": Mosquitoes, "deaths": MosquitoesPerDay}


def dying(x: Any) -> Any:
    return x.mortality + x.killing


def births(x: Any, own: Any, size: Any = 1) -> Any:
    """The box's own births, or what emerges from larvae in their place. `size` is one mosquito's."""
    return np.where(x.emergence == _NO_LARVAE, own, size * x.emergence)


def deaths(u: Any, x: Any, states: Iterable[str], size: Any = 1) -> dict[str, Flow]:
    return {f"died_{name}": Flow(name, None, dying(x) * u[name], size=size) for name in states}


def census(x: Any, infectious: Any, population: Any) -> dict[str, Any]:
    return {"infectious": infectious, "population": population, "deaths": dying(x) * population}


def with_possible_start(keywords: Mapping[str, Any]) -> dict[str, Parameter]:
    params = parameters(MEANINGS, keywords)
    infectious, incubating = keywords["initial_prevalence"], keywords["initial_incubating"] or 0
    if infectious + incubating > 1:
        raise ValueError(
            "initial_prevalence and initial_incubating must add up to at most 1, "
            f"not {infectious} + {incubating}."
        )
    return params
