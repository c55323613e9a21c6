"""The parameters, states and flows that the mosquito boxes share."""

from collections.abc import Iterable

import numpy as np

from library.interfaces import EMERGENCE, VECTOR_INPUTS, optional
from library.keywords import NONNEGATIVE, POSITIVE, SHARE, UNBOUNDED, Keywords, Metadata, parameters
from library.signatures import Array, ByName, Numeric, Results
from machines import Flow, Parameter, State

PARAMETERS = {
    "population": Metadata(
        "M", "mosquitoes", POSITIVE, "The number of mosquitoes, before any killing.", role="main"
    ),
    "competence": Metadata(
        "c", "1", SHARE, "The chance that biting an infectious person infects a mosquito."
    ),
    "incubation": Metadata("n", "day", NONNEGATIVE, "The time from infection to being infectious."),
    "degree_days": Metadata("D", "°C day", POSITIVE, "The warmth that the parasite needs to develop."),
    "coldest_development": Metadata(
        "T_0", "°C", UNBOUNDED, "The temperature below which it does not develop."
    ),
    "birth_rate": Metadata(r"\nu", "1/day", NONNEGATIVE, "Births a day, as a share of `population`."),
    "stage_1": Metadata("s_1", "1/day", NONNEGATIVE, "The rate of leaving the first stage of incubation."),
    "stage_2": Metadata("s_2", "1/day", NONNEGATIVE, "The rate of leaving the second stage of incubation."),
    "encounter": Metadata(
        r"\theta", "1/day", NONNEGATIVE, "The rate at which a mosquito meets the drug.", role="main"
    ),
    "waning": Metadata("h", "1/day", NONNEGATIVE, "The rate at which the drug wears off in the uninfected."),
    "initial_prevalence": Metadata("z_0", "1", SHARE, "The share of mosquitoes infectious at the start."),
    "initial_incubating": Metadata("y_0", "1", SHARE, "The share of mosquitoes incubating at the start."),
    "initial_treated": Metadata("w_0", "1", SHARE, "The share of mosquitoes treated at the start."),
}
STATES = {
    "S": State(None, unit="mosquitoes", symbol="S", doc="Susceptible mosquitoes."),
    "E": State(None, unit="mosquitoes", symbol="E", doc="Mosquitoes in which the parasite is incubating."),
    "I": State(None, unit="mosquitoes", symbol="I", doc="Infectious mosquitoes."),
    "Y": State(
        None, unit="1", symbol="Y", doc="The share of mosquitoes in which the parasite is incubating."
    ),
    "Z": State(None, unit="1", symbol="Z", doc="The share of mosquitoes that are infectious."),
}
# No larvae put out this number, so it tells a box that none are wired to it.
_NO_LARVAE = -1.0
BREEDING_INPUTS = VECTOR_INPUTS | {"emergence": optional(EMERGENCE, _NO_LARVAE)}


def death_rate(x: ByName) -> Array:
    """The rate at which each mosquito dies, of natural causes or of control."""
    return x.mortality + x.killing


def births(x: ByName, own: Numeric, size: Numeric = 1) -> Array:
    """The box's `own` births, or what emerges from larvae in their place.

    `size` is how much of a state one mosquito is: 1 for counts, and 1/M for shares.
    """
    return np.where(x.emergence == _NO_LARVAE, own, size * x.emergence)


def deaths(u: ByName, x: ByName, states: Iterable[str], size: Numeric = 1) -> dict[str, Flow]:
    """A flow of deaths out of each of these states."""
    return {f"died_{name}": Flow(name, None, death_rate(x) * u[name], size=size) for name in states}


def vector_outputs(x: ByName, infectious: Array, population: Array) -> Results:
    """The outputs of every vector, from its numbers of infectious and of all mosquitoes."""
    return {"infectious": infectious, "population": population, "deaths": death_rate(x) * population}


def incubating_parameters(keywords: Keywords) -> dict[str, Parameter]:
    """The parameters of a vector that may start with both infectious and incubating mosquitoes."""
    params = parameters(PARAMETERS, keywords)
    infectious = params["initial_prevalence"].value
    incubating = params["initial_incubating"].value if "initial_incubating" in params else 0
    if infectious + incubating > 1:
        raise ValueError(
            "initial_prevalence and initial_incubating must add up to at most 1, "
            f"not {keywords['initial_prevalence']} + {keywords['initial_incubating']}."
        )
    return params
