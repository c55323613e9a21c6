"""The parameters and ports that all boxes of people share."""

from library.keywords import NONNEGATIVE, POSITIVE, SHARE, Meaning

MEANINGS = {
    "population": Meaning("H", "people", POSITIVE, "The number of people."),
    "susceptibility": Meaning("b", "1", SHARE, "The chance that an infectious bite infects a person."),
    "recovery": Meaning("r", "1/day", NONNEGATIVE, "The rate at which an infectious person recovers."),
    "immunity": Meaning(r"\delta", "1/day", NONNEGATIVE, "The rate at which the infected become immune."),
    "fatality": Meaning(r"\alpha", "1/day", NONNEGATIVE, "The rate at which the infected die of it."),
    "progression": Meaning(r"\sigma", "1/day", NONNEGATIVE, "The rate at which the exposed turn infectious."),
    "turnover": Meaning(r"\mu", "1/day", NONNEGATIVE, "The rate of births, and of deaths from other causes."),
    "waning": Meaning(r"\omega", "1/day", NONNEGATIVE, "The rate at which immunity is lost."),
    "initial_prevalence": Meaning("x_0", "1", SHARE, "The share of people who are infectious at the start."),
    "initial_surplus": Meaning("S_+", "people", NONNEGATIVE, "Susceptible people on top of `population`."),
}
