"""The parameters, states and initial values that the boxes of people share."""

from library.keywords import NONNEGATIVE, POSITIVE, SHARE, Metadata
from library.signatures import ByName, Numeric
from machines import State

PARAMETERS = {
    "population": Metadata("H", "people", POSITIVE, "The number of people."),
    "susceptibility": Metadata(
        "b", "1", SHARE, "The chance that an infectious bite infects a person.", role="main"
    ),
    "recovery": Metadata(
        "r", "1/day", NONNEGATIVE, "The rate at which an infectious person recovers.", role="main"
    ),
    "immunity": Metadata(r"\delta", "1/day", NONNEGATIVE, "The rate at which the infected become immune."),
    "fatality": Metadata(r"\alpha", "1/day", NONNEGATIVE, "The rate at which the infected die of it."),
    "progression": Metadata(
        r"\sigma", "1/day", NONNEGATIVE, "The rate at which the exposed turn infectious."
    ),
    "turnover": Metadata(
        r"\mu", "1/day", NONNEGATIVE, "The rate of births, and of deaths from other causes."
    ),
    "waning": Metadata(r"\omega", "1/day", NONNEGATIVE, "The rate at which immunity is lost."),
    "initial_prevalence": Metadata("x_0", "1", SHARE, "The share of people who are infectious at the start."),
    "initial_surplus": Metadata("S_+", "people", NONNEGATIVE, "Susceptible people on top of `population`."),
}
STATES = {
    name: State(None, unit="people", symbol=symbol, doc=doc)
    for name, symbol, doc in (
        ("S", "S", "Susceptible people."),
        ("E", "E", "People who are infected, and not yet infectious."),
        ("I", "I", "Infectious people."),
        ("R", "R", "People who have recovered, or been vaccinated, and are immune."),
        ("A", "A", "People who have acquired immunity."),
        ("S0", "S_0", "People who are free of parasites."),
        ("SL", "S_L", "People with liver stages only."),
        ("IL", "I_L", "People with blood and liver stages."),
        ("I0", "I_0", "People with blood stages only."),
    )
}


def initial_infectious(p: ByName) -> Numeric:
    return p.initial_prevalence * p.population


def initial_susceptible(p: ByName) -> Numeric:
    return p.population - initial_infectious(p)
