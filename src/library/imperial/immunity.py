"""What exposure and immunity do to a person. The box and its steady state both use these formulas.

The symbols are those of Griffin et al. (2014). IB, ICA, ID and IVA are a cell's mean immunity to infection,
to illness, to detection and to severe illness.
"""

from typing import NamedTuple

import numpy as np

from library.imperial.grid import PeopleGrid, by_age
from library.signatures import Array, ByName, Numeric

# A power below 1 has no slope at 0, where R0 needs one. This is far below any immunity that has an effect.
_NO_IMMUNITY = 1e-30


class Boosting(NamedTuple):
    """How one kind of immunity builds and fades.

    Attributes:
        exposure: The daily rate of the events that boost it.
        gap: The time after one boost in which there is no other.
        memory: How long it lasts.
    """

    exposure: Array
    gap: Array
    memory: Array

    @property
    def boosts(self) -> Array:
        return self.exposure / (1 + self.gap * self.exposure)


def boosting(bites: Array, force: Array, p: ByName) -> dict[str, Boosting]:
    """For each kind of immunity that the parameters describe. Bites boost IB, and infections the others."""
    kinds = {
        "IB": Boosting(bites, p.infection_gap, p.infection_memory),
        "ICA": Boosting(force, p.illness_gap, p.illness_memory),
        "ID": Boosting(force, p.detection_gap, p.detection_memory),
    }
    if hasattr(p, "severe_gap"):
        kinds["IVA"] = Boosting(force, p.severe_gap, p.severe_memory)
    return kinds


def relative_biting(grid: PeopleGrid, p: ByName) -> Array:
    """ζψ: a cell's bites, as a multiple of a typical adult's."""
    by_class: Array = np.exp(np.sqrt(p.biting_variance) * grid.nodes - p.biting_variance / 2)
    by_size: Array = 1 - p.infant_shelter * np.exp(-grid.middle / p.growing_up)
    return by_class * by_size


def mean_biting(p: ByName) -> Array:
    """ω: the mean of ζψ over all people, if ages were not grouped."""
    return 1 - p.infant_shelter * p.turnover / (p.turnover + 1 / p.growing_up)


def infected_by_bite(IB: Array, p: ByName) -> Array:
    """b: the chance that an infectious bite infects."""
    return p.susceptibility * _falling(p.infection_floor, _power(IB / p.infection_scale, p.infection_shape))


def made_ill(ICA: Array, grid: PeopleGrid, p: ByName) -> Array:
    """φ: the chance that an infection makes one ill, given acquired immunity and the mother's."""
    ICM = _from_mother(ICA, grid, p.maternal_share, p.maternal_memory)
    return p.illness * _falling(p.illness_floor, _power((ICA + ICM) / p.illness_scale, p.illness_shape))


def made_severely_ill(IVA: Array, grid: PeopleGrid, p: ByName) -> Array:
    """θ: the chance that an infection makes one severely ill, before any allowance for treatment."""
    IVM = _from_mother(IVA, grid, p.severe_maternal_share, p.severe_maternal_memory)
    fV = _maturity(grid, p.severe_infant, p.severe_age, p.severe_age_shape)
    return p.severity * _falling(p.severe_floor, fV * _power((IVA + IVM) / p.severe_scale, p.severe_shape))


def detected(ID: Array, grid: PeopleGrid, p: ByName) -> Array:
    """q: the chance that microscopy finds an asymptomatic infection."""
    F = _maturity(grid, p.detection_infant, p.detection_age, p.detection_age_shape)
    return _falling(p.detection_floor, F * _power(ID / p.detection_scale, p.detection_shape))


def _from_mother(acquired: Array, grid: PeopleGrid, share: Array, memory: Array) -> Array:
    """A newborn has a share of its mother's immunity, which fades with age. This is each group's mean."""
    left: Array = np.exp(-grid.lower / memory) - np.exp(-grid.upper / memory)
    of_mothers: Array = acquired[grid.mothers]
    return share * memory * grid.ageing * left * of_mothers


def _maturity(grid: PeopleGrid, in_newborn: Array, half_age: Array, shape: Array) -> Array:
    """How well immunity works at each age, rising from `in_newborn` to 1."""
    return 1 - (1 - in_newborn) / (1 + (grid.middle / half_age) ** shape)


def _falling(floor: Array, immunity: Array) -> Array:
    """A Hill function, which falls from 1 to `floor` as immunity grows."""
    return floor + (1 - floor) / (1 + immunity)


def _power(level: Array, shape: Array) -> Array:
    """level^shape, which stays a number when a trial step takes the level just below 0."""
    power: Array = np.exp(shape / 2 * np.log(level * level + _NO_IMMUNITY**2))
    return power


def infectious(u: ByName, grid: PeopleGrid, p: ByName) -> Array:
    """Σ ζψJ/ω for each class of protection: people weighted by their bites and by their infectivity."""
    patent = np.exp(p.infectivity_shape * np.log(detected(u.ID, grid, p)))
    asymptomatic = p.subpatent_infectivity + (p.ill_infectivity - p.subpatent_infectivity) * patent
    J: Array = (
        p.ill_infectivity * u.D
        + p.treated_infectivity * u.T
        + asymptomatic * u.A
        + p.subpatent_infectivity * u.U
    )
    weights = (relative_biting(grid, p) / mean_biting(p)).ravel()
    return weights @ J.reshape(len(weights), -1)


def prevalences(u: ByName, grid: PeopleGrid, p: ByName) -> dict[str, Numeric]:
    """What surveys find. Only `prevalence_pcr` is not by microscopy."""
    q = detected(u.ID, grid, p)
    people = everyone(u)
    by_microscopy = u.T + u.D + q * u.A
    by_pcr = u.T + u.D + q**p.pcr_patent * u.A + q**p.pcr_subpatent * u.U
    children = grid.band(2, 10)
    return {
        "prevalence": by_microscopy.sum() / people.sum(),
        "prevalence_2_10": by_microscopy[children].sum() / people[children].sum(),
        "prevalence_pcr": by_pcr.sum() / people.sum(),
        "prevalence_by_age": by_age(by_microscopy) / by_age(people),
    }


def everyone(u: ByName) -> Array:
    """The people in each cell."""
    return u.S + u.T + u.D + u.A + u.U + u.P
