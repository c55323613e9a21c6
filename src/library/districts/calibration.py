"""Fitting a district: priors that keep its values plausible, and a drift whose size the data choose."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from library.districts.breeding import HARMONICS, YEAR, season
from library.districts.model import LOCAL_R0
from library.signatures import Array, Numeric
from machines import Fit, Machine, Observed, fit

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

OBSERVE = "host.incidence"
# The people's states are forgotten in two years, whatever they were at first.
BURN_IN = 730
# Cases follow the season by about this many days: pools fill, larvae mature, and then the parasite does.
_LAG = 35
# The largest share of the people who are infected or immune in a usual year, which leaves room for a bad one.
_MOST_AFFECTED = 0.3
_STAGES = ("host.progression", "host.recovery", "host.waning")
# Standard deviations of the priors. Those of the level and the carriers are of their logarithms.
_LEVEL_SD = 0.2
_CARRIERS_SD = 1.0
_EFFECT_SDS = {"breeding.rainfall_effect": 0.3, "breeding.temperature_effect": 0.05}
# What is expected of the counts' k. This, and the drift's size in the model, each weigh as much as two data.
_DISPERSION = 20.0
_WEIGHT = 2
# Beyond this, a bad year would be more than twenty times a usual one, and no season would mean much.
_LARGEST_DRIFT = 1.5
# The fit is repeated at most this often, until the revisions change by less than this share.
_ROUNDS = 3
_SETTLED = 0.08
# Counts are known to two digits at best, and this leaves the solver's error far below that.
_RTOL = 1e-4


def calibrated(machine: Machine, cases: pd.Series, day_zero: pd.Timestamp, reporting: float) -> Fit:
    """The posterior mode, in rounds. Between them, the drift's size and the dispersion k are revised."""
    machine = _first_guess(machine, cases.dropna(), reporting)
    centres = machine.params
    k = _DISPERSION / 2
    level = float(centres["breeding.level"])
    size = float(centres["breeding.drift_size"])
    burn_in = (day_zero - cases.index[0].start_time).days + BURN_IN
    machine = machine.with_params({"breeding.level": level / mean_of_season(machine)})
    for _ in range(_ROUNDS):
        priors = _priors(centres, level / mean_of_season(machine))
        observed = Observed(cases, OBSERVE, "negative_binomial", reporting=reporting, noise=k)
        found = fit(machine, [observed], free=priors, start=day_zero, burn_in=burn_in, starts=1, rtol=_RTOL)
        new_size = _revised_size(found, centres["breeding.drift_size"])
        new_k = _revised_dispersion(found, priors)
        if max(abs(math.log(new_size / size)), abs(math.log(new_k / k)) / 2) < _SETTLED:
            break
        shocks = found.machine.params["breeding.shocks"] * size / new_size
        size, k = new_size, new_k
        machine = found.machine.with_params({"breeding.drift_size": size, "breeding.shocks": shocks})
    return found


def seasonal_factors(machine: Machine) -> Array:
    """The usual breeding water on each day of the year, taking the time that pools fill as a plain lag."""
    terms = machine.params["breeding.cosines"], machine.params["breeding.sines"]
    factors: Array = np.exp([season(*terms, day - machine.params["breeding.filling"]) for day in range(365)])
    return factors


def mean_of_season(machine: Machine) -> float:
    return float(seasonal_factors(machine).mean())


def _first_guess(machine: Machine, cases: pd.Series, reporting: float) -> Machine:
    """A season from a regression of the counts, and as many infections as they imply."""
    periods = pd.PeriodIndex(cases.index)
    days = ((periods + 1).start_time - periods.start_time).days.to_numpy()
    phases = (periods.start_time.day_of_year.to_numpy() - 1 + days / 2 - _LAG) / YEAR
    angles = 2 * np.pi * np.outer(phases, HARMONICS)
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    logs = np.log((cases.to_numpy() + 0.5) / days)
    # With the priors as a penalty, this has an answer even if some months were never observed.
    penalty = np.diag(np.tile(HARMONICS, 2) ** 2)
    terms = np.linalg.solve(waves.T @ waves + penalty, waves.T @ (logs - logs.mean()))
    guess: dict[str, Numeric] = dict(
        zip(("breeding.cosines", "breeding.sines"), np.split(terms, 2), strict=True)
    )

    p = machine.params
    a_day = cases.sum() / days.sum() / reporting
    rates = {name: float(p[name]) for name in _STAGES if name in p and p[name] > 0}
    if "host.recovery" in rates and "host.population" in p:
        # Long infections could not give so many cases, so where they are many, each passes sooner.
        affected = a_day * sum(1 / rate for rate in rates.values()) / p["host.population"]
        speedup = max(1, affected / _MOST_AFFECTED)
        infectious = a_day / (speedup * rates["host.recovery"])
        guess |= {name: speedup * rate for name, rate in rates.items()}
        guess["host.initial_prevalence"] = infectious / p["host.population"]
        guess["visitors.carriers"] = infectious * (1 / LOCAL_R0 - 1)
        guess["breeding.level"] = p["breeding.level"] * speedup / (1 - affected / speedup)
    return machine.with_params({name: value for name, value in guess.items() if name in p})


def _priors(centres: Mapping[str, Array], level: float) -> dict[str, rv_frozen]:
    priors = {"breeding.level": stats.lognorm(_LEVEL_SD, scale=level)}
    if "visitors.carriers" in centres:
        priors["visitors.carriers"] = stats.lognorm(_CARRIERS_SD, scale=float(centres["visitors.carriers"]))
    priors |= {
        name: stats.norm(float(centres[name]), sd) for name, sd in _EFFECT_SDS.items() if name in centres
    }
    for i, harmonic in enumerate(HARMONICS):
        priors[f"breeding.cosines[{i}]"] = priors[f"breeding.sines[{i}]"] = stats.norm(0, 1 / harmonic)
    # Shocks after the data keep their prior, which is how the prediction interval comes to hold the drift.
    shocks = (f"breeding.shocks[{i}]" for i in range(len(centres["breeding.shocks"])))
    return priors | dict.fromkeys(shocks, stats.norm())


def _revised_size(found: Fit, expected: float) -> float:
    """The drift's size, by the evidence rule of MacKay, "Bayesian interpolation".

    Its square is the shocks' sum of squares over the number of them that the data settle. Both depend on the
    size, as they would in a linear model with the fit's covariance.
    """
    size, shocks = (found.machine.params[f"breeding.{name}"] for name in ("drift_size", "shocks"))
    covariance = found.covariance.filter(like="shocks").filter(like="shocks", axis=0).to_numpy()
    variances, directions = np.linalg.eigh(covariance)
    information = np.maximum(1 / variances - 1, 0)
    pull = directions.T @ shocks / variances

    def excess(new: float) -> float:
        precision = information + (size / new) ** 2
        squares = size**2 * np.sum((pull / precision) ** 2) + _WEIGHT * expected**2
        return float(squares - new**2 * (np.sum(information / precision) + _WEIGHT))

    return (
        _LARGEST_DRIFT if excess(_LARGEST_DRIFT) > 0 else float(optimize.brentq(excess, 1e-6, _LARGEST_DRIFT))
    )


def _revised_dispersion(found: Fit, priors: Mapping[str, rv_frozen]) -> float:
    """The k that makes the counts' deviance equal to their degrees of freedom.

    A value uses one of those up if the data settle it, and none if it is left as uncertain as its prior.
    """
    variances = pd.Series(np.diag(found.covariance), found.covariance.index)
    normal = [name for name, prior in priors.items() if prior.dist.name == "norm"]
    settled = (1 - variances[normal] / [priors[name].var() for name in normal]).clip(0, 1).sum()
    y = np.asarray(found.data)
    m = np.maximum(np.asarray(found.predicted), 1e-12)
    # The level and the carriers together settle one more: the mean number of cases.
    freedom = max(len(y) - settled - 1, 0) + _WEIGHT

    def excess(k: float) -> float:
        deviance = 2 * np.sum(special.kl_div(y, m) - special.kl_div(y + k, m + k))
        return float(deviance + _WEIGHT * k / _DISPERSION - freedom)

    return float(optimize.brentq(excess, 1e-9, _DISPERSION * freedom))
