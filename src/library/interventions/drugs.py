"""Seasonal malaria chemoprevention: rounds of a drug that clears infections and then protects for weeks."""

from collections.abc import Sequence
from math import inf
from numbers import Real

import numpy as np

from library.ages import OLDEST, YEAR, AgeGroups
from library.dates import Time, takes_dates
from library.interventions.schedules import time_since_round
from library.interventions.targeted import AgeEffects, age_targeted, dosing_parameters
from library.keywords import NONNEGATIVE, POSITIVE, Metadata, chosen_from, factory, parameters
from library.signatures import Array, ByName, Numeric
from machines import Machine, Parameter

# From the R package malariasimulation 3.0.0. Protection follows a Weibull survival curve.
_DRUGS = {
    "SP-AQ": {"efficacy": 0.9, "protection_shape": 4.3, "protection_scale": 38.1},
    "DHA-PQP": {"efficacy": 0.95, "protection_shape": 4.4, "protection_scale": 28.1},
    "AL": {"efficacy": 0.95, "protection_shape": 11.3, "protection_scale": 10.6},
}
_PARAMETERS = {
    "min_age": Metadata("a_{min}", "year", (0, OLDEST), "The age from which people get the drug."),
    "max_age": Metadata("a_{max}", "year", NONNEGATIVE, "The age up to which they get it."),
    "rounds": Metadata("n_r", "1", (1, inf), "The number of rounds in a season."),
    "spacing": Metadata("t_s", "day", (1, inf), "The time from one round to the next."),
    "every": Metadata("t_e", "day", (1, inf), "The time from one season to the next.", may_be_infinite=True),
    "duration": Metadata("t_d", "day", POSITIVE, "The time over which a round clears, and is paid for."),
    # Clearing every infection would take an infinite rate.
    "efficacy": Metadata("e_D", "1", (0, 0.999999), "The chance that a course of the drug works."),
    "protection_shape": Metadata("k_W", "1", POSITIVE, "How abruptly the drug's protection ends."),
    "protection_scale": Metadata(r"\lambda_W", "day", POSITIVE, "When 37% of that protection is left."),
}
# A round that falls on `stop` is not given, so the last one is sought this many days before it.
_MOMENT = 1e-6
# In days. It stands for a `stop` of infinity, of which no remainder can be taken.
_NEVER = 1e7


@factory
@takes_dates("start", "stop")
def chemoprevention(
    *,
    coverage: float = 0.8,
    ages: Sequence[float] = (0.25, 5),
    rounds: int = 4,
    spacing: float = 30,
    every: float = 365,
    drug: str = "SP-AQ",
    start: Time | None = None,
    stop: Time | None = None,
    unit_cost: float | None = None,
    name: str = "chemoprevention",
) -> Machine:
    """Seasonal malaria chemoprevention, for the Imperial host or any host from `age_groups`.

    With c = coverage × efficacy × the share of an age group that lies within `ages`, a round clears the share
    c of the group's infections over its first day. At the time s since the latest round:

    ```text
    factor on the force of infection = 1 − c·exp(−(s/scale)^shape)
    ```

    That is the group's mean: those who got the drug are not followed as a class. The drugs' efficacy, shape
    and scale are those of the R package malariasimulation 3.0.0.

    Args:
        coverage: The share of those within `ages` who get the drug in a round. The default is illustrative.
        ages: The youngest and the oldest age that is dosed, in years.
        rounds: The number of rounds in a season.
        spacing: The days from one round to the next.
        every: The days from the first round of one season to that of the next, or `math.inf` for one season.
        drug: `"SP-AQ"`, `"DHA-PQP"` or `"AL"`.
        start: The time of the first round, by default day 0.
        stop: No round begins at or after this time. The last one's protection runs its course.
        unit_cost: The cost of one dose, which is one person's course in one round.
        name: The name of its box.
    """
    dosing = dosing_parameters(locals())
    timing = {"rounds": rounds, "spacing": spacing, "every": every, "duration": 1}
    of_drug = chosen_from(_DRUGS, "drug", drug)
    params = parameters(_PARAMETERS, _age_range(ages) | timing | of_drug)
    _check_season(params)
    if every == inf:
        del params["every"]
    return age_targeted(_EFFECTS, dosing | params, name)


def _age_range(ages: Sequence[float]) -> dict[str, float]:
    pair = list(ages) if np.iterable(ages) else []
    if len(pair) != 2 or not all(isinstance(age, Real) for age in pair):
        raise TypeError(f"ages must be two ages in years, such as (0.25, 5), not {ages!r}.")
    youngest, oldest = pair
    if not 0 <= youngest < oldest:
        raise ValueError(f"ages must be (youngest, oldest), from 0 and in increasing order, not {ages!r}.")
    if youngest >= OLDEST or OLDEST < oldest < inf:
        raise ValueError(f"ages are in years, so they cannot be {ages!r}.")
    return {"min_age": youngest, "max_age": min(oldest, OLDEST)}


def _check_season(params: dict[str, Parameter]) -> None:
    rounds, spacing, every = (params[name].value for name in ("rounds", "spacing", "every"))
    if not rounds.is_integer():
        raise ValueError(f"rounds must be a whole number, not {rounds:g}.")
    if (rounds - 1) * spacing + params["duration"].value > every:
        raise ValueError(
            f"{rounds:g} rounds that are {spacing:g} days apart do not fit into every={every:g} days. "
            "Lower rounds or spacing."
        )


def _since_scheduled_round(p: ByName, t: Numeric) -> Array:
    """The time since the latest round, if there were no `stop`."""
    in_season = time_since_round(p, t)
    # The count stops half a spacing after the last round. Sooner, two switches would coincide, which spoils
    # derivatives by the rounds' times. Without it, the solver would stop for nothing out of season.
    counted = np.minimum(in_season, (np.floor(p.rounds) - 0.5) * p.spacing)
    earlier_rounds: Array = np.floor(counted / p.spacing)
    return in_season - earlier_rounds * p.spacing


def _since_round(p: ByName, t: float) -> Array:
    """The time since the latest round that was given."""
    end: Array = np.minimum(p.stop, _NEVER) - _MOMENT
    last_round = end - _since_scheduled_round(p, end)
    return np.where(t < p.stop, _since_scheduled_round(p, t), t - last_round)


def _dosed(ages: AgeGroups, p: ByName, t: float) -> Array:
    """The share of each group that the latest round reached. Before the first round it is 0."""
    within = ages.share_younger_than(YEAR * p.max_age) - ages.share_younger_than(YEAR * p.min_age)
    has_begun = (p.start <= t) & (p.start < p.stop)
    return np.where(has_begun, p.coverage * np.maximum(within, 0), 0.0)


def _protection(ages: AgeGroups, p: ByName, t: float) -> Array:
    scaled = _since_round(p, t) / p.protection_scale
    # This is scaled^shape, written so that it stays a number when a trial step ends just before a round.
    hazard = np.exp(p.protection_shape / 2 * np.log(scaled * scaled + 1e-60))
    lasting: Array = np.exp(-hazard)
    return _dosed(ages, p, t) * (p.efficacy * lasting)


def _dosing(ages: AgeGroups, p: ByName, t: float) -> Array:
    return np.where(_since_round(p, t) < p.duration, _dosed(ages, p, t) / p.duration, 0.0)


def _clearance(ages: AgeGroups, p: ByName, t: float) -> Array:
    rate = -np.log(1 - p.efficacy * _dosed(ages, p, t)) / p.duration
    return np.where(_since_round(p, t) < p.duration, rate, 0.0)


_EFFECTS = AgeEffects(_protection, _dosing, _clearance)
