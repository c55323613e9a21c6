"""What exposure and immunity do to a person. The box and its steady state both use these."""

from typing import Any

import numpy as np

from library.imperial.grid import Cells, by_age

# A power below 1 has no slope at 0, where R0 needs one. This is far below any immunity that has an effect.
_NO_IMMUNITY = 1e-30


def relative_biting(cells: Cells, p: Any) -> Any:
    """ζψ: a cell's bites, as a multiple of a typical adult's."""
    by_class = np.exp(np.sqrt(p.biting_variance) * cells.nodes - p.biting_variance / 2)
    return by_class * (1 - p.infant_shelter * np.exp(-cells.middle / p.growing_up))


def mean_biting(p: Any) -> Any:
    """ω: the mean of ζψ over all people, if ages were not grouped."""
    return 1 - p.infant_shelter * p.turnover / (p.turnover + 1 / p.growing_up)


def boost(exposure: Any, gap: Any) -> Any:
    return exposure / (1 + gap * exposure)


def infected_by_bite(IB: Any, p: Any) -> Any:
    """b: the chance that an infectious bite infects."""
    return p.susceptibility * _falling(p.infection_floor, _power(IB / p.infection_scale, p.infection_shape))


def made_ill(ICA: Any, cells: Cells, p: Any) -> Any:
    """φ: the chance that an infection makes one ill, given acquired immunity and the mother's."""
    left = np.exp(-cells.lower / p.maternal_memory) - np.exp(-cells.upper / p.maternal_memory)
    ICM = p.maternal_share * p.maternal_memory * cells.ageing * left * ICA[cells.mothers]
    return p.illness * _falling(p.illness_floor, _power((ICA + ICM) / p.illness_scale, p.illness_shape))


def detected(ID: Any, cells: Cells, p: Any) -> Any:
    """q: the chance that microscopy finds an asymptomatic infection."""
    F = 1 - (1 - p.detection_infant) / (1 + (cells.middle / p.detection_age) ** p.detection_age_shape)
    return _falling(p.detection_floor, F * _power(ID / p.detection_scale, p.detection_shape))


def _falling(floor: Any, immunity: Any) -> Any:
    return floor + (1 - floor) / (1 + immunity)


def _power(level: Any, shape: Any) -> Any:
    """level^shape, which stays a number when a trial step takes the level just below 0."""
    return np.exp(shape / 2 * np.log(level * level + _NO_IMMUNITY**2))


def infectious(u: Any, cells: Cells, p: Any) -> Any:
    """Σ ζψJ/ω for each class of protection: people weighted by their bites and by their infectivity."""
    patent = np.exp(p.infectivity_shape * np.log(detected(u.ID, cells, p)))
    asymptomatic = p.subpatent_infectivity + (p.ill_infectivity - p.subpatent_infectivity) * patent
    J = (
        p.ill_infectivity * u.D
        + p.treated_infectivity * u.T
        + asymptomatic * u.A
        + p.subpatent_infectivity * u.U
    )
    weights = (relative_biting(cells, p) / mean_biting(p)).ravel()
    return weights @ J.reshape(len(weights), -1)


def prevalences(u: Any, cells: Cells, p: Any) -> dict[str, Any]:
    """What surveys find. Only `prevalence_pcr` is not by microscopy."""
    q, people = detected(u.ID, cells, p), everyone(u)
    seen = u.T + u.D + q * u.A
    children = cells.band(2, 10)
    return {
        "prevalence": seen.sum() / people.sum(),
        "prevalence_2_10": seen[children].sum() / people[children].sum(),
        "prevalence_pcr": (u.T + u.D + q**p.pcr_patent * u.A + q**p.pcr_subpatent * u.U).sum() / people.sum(),
        "prevalence_by_age": by_age(seen) / by_age(people),
    }


def everyone(u: Any) -> Any:
    return u.S + u.T + u.D + u.A + u.U + u.P
