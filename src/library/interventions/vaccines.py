"""The vaccines RTS,S and R21, given to children as they reach an age.

A child's efficacy follows its antibodies, which differ between children. The box needs the mean efficacy over
children, and then its integral over each age group. So the mean is computed once, by quadrature, and written
as a sum of exponentials, Σ wₖ·exp(−rₖ·s), whose integrals are exact and smooth.
"""

from dataclasses import dataclass
from functools import cache, partial
from math import log

import numpy as np

from library.ages import OLDEST, YEAR, AgeGroups
from library.dates import Time, takes_dates
from library.interventions.targeted import AgeEffects, age_targeted, dosing_parameters
from library.keywords import SHARE, Metadata, chosen_from, factory, parameters
from library.signatures import Array, ByName, Numeric
from machines import Machine

# The mean and the standard deviation between children of a normally distributed quantity.
Normal = tuple[float, float]


@dataclass(frozen=True)
class Antibodies:
    """Antibodies at the time s after a dose: c·(ρ·2^(−s/ds) + (1 − ρ)·2^(−s/dl)).

    Attributes:
        log_peak: ln c, the logarithm of their level just after the dose.
        logit_short: logit ρ, where ρ is the share that is short-lived.
        log_short_life: ln ds, the logarithm of that share's half-life in days.
        log_long_life: ln dl, the same for the rest.
    """

    log_peak: Normal
    logit_short: Normal
    log_short_life: Normal
    log_long_life: Normal


@dataclass(frozen=True)
class VaccineProduct:
    """A vaccine, whose efficacy against infection is V·(1 − 1/(1 + (antibodies/β)^α)).

    Attributes:
        efficacy: V, the efficacy with unlimited antibodies.
        shape: α, the steepness of the response.
        half_level: β, the antibodies that give half of V.
        primary: The antibodies after the third dose.
        boosted: The antibodies after a booster.
    """

    efficacy: float
    shape: float
    half_level: float
    primary: Antibodies
    boosted: Antibodies


# As the R package malariasimulation has them.
_RTSS_LIVES = (3.74502, 0.341185), (6.30365, 0.396515)
_R21_LIVES = (3.79960, 0.16190), (6.28202, 0.45492)
_PRODUCTS = {
    "RTS,S": VaccineProduct(
        efficacy=0.93,
        shape=0.74,
        half_level=99.4,
        primary=Antibodies((6.37008, 0.35), (2.37832, 1.00813), *_RTSS_LIVES),
        boosted=Antibodies((5.56277, 0.35), (1.03431, 1.02735), *_RTSS_LIVES),
    ),
    "R21": VaccineProduct(
        efficacy=0.87,
        shape=0.91,
        half_level=471,
        primary=Antibodies((9.31997, 0.83879), (0.80717, 0.60104), *_R21_LIVES),
        boosted=Antibodies((9.23729, 0.71885), (0.07140, 0.54175), *_R21_LIVES),
    ),
}
_PARAMETERS = {
    "age": Metadata("a_V", "year", (0, OLDEST), "The age at the third dose."),
    "efficacy": Metadata("V", "1", SHARE, "The efficacy against infection with unlimited antibodies."),
    "booster": Metadata("a_B", "year", (0, OLDEST), "The time from the third dose to the booster."),
    "booster_coverage": Metadata("C_B", "1", SHARE, "The share of the vaccinated who get the booster."),
}
_PRIMARY_DOSES = 3
# The rates rₖ, for time scales from ten days to sixty years. With these, the sum of exponentials is within
# about 1e-4 of the mean efficacy at all times.
_DECAY_RATES = 1 / np.geomspace(10, 60 * YEAR, 16)
# Gauss-Hermite nodes for each of the four quantities that differ between children.
_NODES = 7


@factory
@takes_dates("start", "stop")
def vaccine(
    *,
    coverage: float = 0.8,
    product: str = "R21",
    age: float = 0.75,
    booster: float | None = 1,
    booster_coverage: float = 0.8,
    start: Time | None = None,
    stop: Time | None = None,
    unit_cost: float | None = None,
    name: str = "vaccine",
) -> Machine:
    """Routine vaccination of children, for the Imperial host or any host from `age_groups`.

    At the time s since a child's latest dose:

    ```text
    antibodies = c·(ρ·2^(−s/ds) + (1 − ρ)·2^(−s/dl))
    efficacy   = V·(1 − 1/(1 + (antibodies/β)^α))
    ```

    An age group's force of infection falls by `coverage` times the mean efficacy over its ages, in which only
    those count who have reached `age` since `start`. The vaccinated are not followed as a class. The
    products' constants, and their spread between children, are those of the R package malariasimulation.

    Args:
        coverage: The share of children who get all three doses. The default is illustrative.
        product: `"R21"` or `"RTS,S"`.
        age: The age at the third dose, in years. Protection begins then.
        booster: The years from the third dose to a booster, or None for no booster.
        booster_coverage: The share of the vaccinated who get the booster.
        start: When the first children get their third dose, by default day 0.
        stop: No dose is given from this time on, nor any booster. Protection runs its course.
        unit_cost: The cost of one dose. All three are paid for at the third.
        name: The name of its box.
    """
    dosing = dosing_parameters(locals())
    chosen = chosen_from(_PRODUCTS, "product", product)
    values = {
        "age": age,
        "efficacy": chosen.efficacy,
        "booster": booster,
        "booster_coverage": booster_coverage,
    }
    params = parameters(_PARAMETERS, values)
    if booster is None:
        del params["booster_coverage"]
    return age_targeted(_EFFECTS[product], dosing | params, name)


@cache
def _efficacy_weights(product: VaccineProduct, antibodies: Antibodies) -> Array:
    """The weights wₖ with which Σ wₖ·exp(−rₖ·s) is the mean efficacy over children, as a share of V."""
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(_NODES)
    normals = (
        antibodies.log_peak,
        antibodies.logit_short,
        antibodies.log_short_life,
        antibodies.log_long_life,
    )
    values = np.meshgrid(*(mean + deviation * nodes for mean, deviation in normals))
    peak, odds_short, short_life, long_life = np.exp([each.ravel() for each in values])
    chances = np.prod(np.meshgrid(*[node_weights / node_weights.sum()] * len(normals)), axis=0).ravel()

    days = np.r_[0, np.geomspace(1, 100 * YEAR, 150)][:, None]
    short = odds_short / (1 + odds_short)
    level = peak * (
        short * np.exp(-log(2) * days / short_life) + (1 - short) * np.exp(-log(2) * days / long_life)
    )
    mean_efficacy = (1 - 1 / (1 + (level / product.half_level) ** product.shape)) @ chances
    weights: Array = np.linalg.lstsq(np.exp(-days * _DECAY_RATES), mean_efficacy)[0]
    return weights


def _protection(product: VaccineProduct, ages: AgeGroups, p: ByName, t: float) -> Array:
    primary = _efficacy_weights(product, product.primary)
    dose_age = YEAR * p.age
    efficacy = _mean_by_group(ages, primary, dose_age, p.start, t) - _mean_by_group(
        ages, primary, dose_age, np.maximum(p.stop, p.start), t
    )
    if hasattr(p, "booster"):
        # A booster adds the difference between its own efficacy and what is left of the third dose's.
        wait = YEAR * p.booster
        gain = _efficacy_weights(product, product.boosted) - primary * np.exp(-_DECAY_RATES * wait)
        first = p.start + wait
        since_first = _mean_by_group(ages, gain, dose_age + wait, first, t)
        since_stop = _mean_by_group(ages, gain, dose_age + wait, np.maximum(p.stop, first), t)
        efficacy = efficacy + p.booster_coverage * (since_first - since_stop)
    return p.coverage * p.efficacy * efficacy


def _mean_by_group(ages: AgeGroups, weights: Array, dose_age: Array, since: Array, t: float) -> Array:
    """Each group's mean of Σ wₖ·exp(−rₖ·s), if everyone has been dosed at `dose_age` from the time `since`.

    s is a person's time since the dose. Those who have not had it count as 0.
    """
    lower = ages.lower
    # The values of s at the groups' lower edges, and in the oldest who have been dosed.
    edges = np.maximum(lower - dose_age, 0)
    oldest = np.maximum(t - since, 0)
    has_reached = t >= since + edges

    def integral(s: Numeric, death_rate: float = 0) -> Array:
        """∫ Σ wₖ·exp(−rₖ·s)·exp(−death_rate·s), from 0 to s."""
        left = np.exp(-_DECAY_RATES * s) * np.exp(-death_rate * s)
        total: Array = (weights / (_DECAY_RATES + death_rate)) @ (1 - left)
        return total

    up_to_edges = np.where(has_reached, np.stack([integral(edge) for edge in edges]), integral(oldest))
    closed = np.diff(up_to_edges) / np.diff(lower)
    # In the last group, the density of people falls with age at the death rate.
    mu = ages.death_rate
    density_at_dose = mu * np.exp(-mu * (dose_age - lower[-1:]))
    beyond_edge = np.where(has_reached[-1:], integral(oldest, mu) - integral(edges[-1], mu), 0.0)
    return np.concatenate([closed, density_at_dose * beyond_edge])


def _dosing(ages: AgeGroups, p: ByName, t: float) -> Array:
    def turning(age: Array, first: Array) -> Array:
        return np.where((first <= t) & (t < p.stop), ages.share_turning(YEAR * age), 0.0)

    doses = _PRIMARY_DOSES * turning(p.age, p.start)
    if hasattr(p, "booster"):
        doses = doses + p.booster_coverage * turning(p.age + p.booster, p.start + YEAR * p.booster)
    return p.coverage * doses


_EFFECTS = {name: AgeEffects(partial(_protection, product), _dosing) for name, product in _PRODUCTS.items()}
