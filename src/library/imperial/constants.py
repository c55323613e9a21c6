"""The fitted constants, with the digits of the authors' package malariaEquilibrium."""

from collections.abc import Mapping
from typing import TypeAlias

from library.ages import IMPERIAL_DEATH_RATE
from library.keywords import NONNEGATIVE, POSITIVE, SHARE, Keywords, Metadata, parameters
from machines import Parameter

# The kinds of constant, each as its unit and its bounds.
RATE = ("1/day", POSITIVE)
DURATION = ("day", POSITIVE)
LAG = ("day", NONNEGATIVE)
FRACTION = ("1", SHARE)
NUMBER = ("1", POSITIVE)

# For each name: the value, the symbol, the kind, and a line of doc.
ConstantTable: TypeAlias = Mapping[str, tuple[float, str, tuple[str, tuple[float, float]], str]]

_TABLE: ConstantTable = {
    "turnover": (IMPERIAL_DEATH_RATE, r"\eta", RATE, "The rate of births, and of deaths."),
    "treated_recovery": (0.2, "r_T", RATE, "The rate at which a treated illness ends."),
    "untreated_recovery": (0.2, "r_D", RATE, "The rate at which an untreated illness ends."),
    "patent_recovery": (0.005, "r_A", RATE, "The rate at which an infection becomes subpatent."),
    "subpatent_recovery": (0.009090909, "r_U", RATE, "The rate at which a subpatent infection clears."),
    "drug_waning": (0.04, "r_P", RATE, "The rate at which the drug stops protecting."),
    "latency": (12, "d_E", LAG, "The time from a bite to parasites in the blood."),
    "infant_shelter": (0.85, r"\rho", FRACTION, "The share of an adult's bites that a newborn is spared."),
    "growing_up": (2920, "a_0", DURATION, "The age over which that shelter fades."),
    "biting_variance": (1.67, r"\sigma^2", ("1", NONNEGATIVE), "The variance of log biting among people."),
    "ill_infectivity": (0.068, "c_D", FRACTION, "The chance of infecting a mosquito when ill and untreated."),
    "treated_infectivity": (0.02176, "c_T", FRACTION, "The same when ill and treated."),
    "subpatent_infectivity": (0.0062, "c_U", FRACTION, "The same with a subpatent infection."),
    "infectivity_shape": (1.82, r"\gamma_1", NUMBER, "How steeply infectivity falls with detection."),
    "susceptibility": (0.59, "b_0", FRACTION, "The chance that a bite infects someone with no immunity."),
    "infection_floor": (0.5, "b_1", FRACTION, "The share of that chance which no immunity removes."),
    "infection_scale": (43.9, "I_{B0}", NUMBER, "The immunity to infection that has half its effect."),
    "infection_shape": (2.16, "k_B", NUMBER, "The steepness of immunity to infection."),
    "infection_gap": (7.2, "u_B", LAG, "The time after one boost to it in which there is no other."),
    "infection_memory": (3650, "d_B", DURATION, "How long immunity to infection lasts."),
    "illness": (
        0.792,
        r"\phi_0",
        FRACTION,
        "The chance that an infection makes someone ill, with no immunity.",
    ),
    "illness_floor": (0.00074, r"\phi_1", FRACTION, "The share of that chance which no immunity removes."),
    "illness_scale": (18, "I_{C0}", NUMBER, "The immunity to illness that has half its effect."),
    "illness_shape": (2.37, "k_C", NUMBER, "The steepness of immunity to illness."),
    "illness_gap": (6.06, "u_C", LAG, "The time after one boost to it in which there is no other."),
    "illness_memory": (10950, "d_C", DURATION, "How long immunity to illness lasts."),
    "maternal_share": (0.774, "P_M", FRACTION, "The share of its mother's immunity that a newborn has."),
    "maternal_memory": (67.7, "d_M", DURATION, "How long that lasts."),
    "detection_floor": (0.161, "d_1", FRACTION, "The chance that microscopy finds an immune carrier."),
    "detection_scale": (1.58, "I_{D0}", NUMBER, "The immunity to detection that has half its effect."),
    "detection_shape": (0.477, "k_D", NUMBER, "The steepness of immunity to detection."),
    "detection_gap": (9.45, "u_D", LAG, "The time after one boost to it in which there is no other."),
    "detection_memory": (3650, "d_D", DURATION, "How long immunity to detection lasts."),
    "detection_infant": (0.0071, "f_{D0}", FRACTION, "Its effect in a newborn, against that in the old."),
    "detection_age": (7993.5, "a_D", DURATION, "The age at which half of that gap has closed."),
    "detection_age_shape": (4.81, r"\gamma_D", NUMBER, "How steeply it closes."),
    "pcr_patent": (0.757, r"\alpha_A", NUMBER, "The power of microscopy's chance that gives PCR's, for A."),
    "pcr_subpatent": (0.186, r"\alpha_U", NUMBER, "The same for U."),
}
CONSTANT_NAMES = tuple(_TABLE)
_TREATED = {
    "treated": Metadata("f_T", "1", SHARE, "The share of the ill who are treated effectively.", role="main")
}


def constants(treated: float, changes: Keywords) -> dict[str, Parameter]:
    """The parameters that the steady state depends on, with any that are among the user's `changes`."""
    return parameters(_TREATED, {"treated": treated}) | from_table(_TABLE, changes)


def from_table(table: ConstantTable, changes: Keywords) -> dict[str, Parameter]:
    """A checked parameter for each row. Its value is the one in `changes`, or else the table's."""
    described = {name: Metadata(symbol, *kind, doc) for name, (_, symbol, kind, doc) in table.items()}
    return parameters(described, {name: changes.get(name, row[0]) for name, row in table.items()})
