"""Fitting a district: priors that keep its values plausible, and drifts whose sizes the data choose."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from library.districts.breeding import HARMONICS, season
from library.districts.model import LOCAL_R0
from library.districts.visitors import YEAR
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
EFFECT_SDS = {"breeding.rainfall_effect": 0.3, "breeding.temperature_effect": 0.05}
# What is expected of the counts' k. This, and each drift's size in the model, weigh as much as two data.
_DISPERSION = 20.0
_WEIGHT = 2
# Beyond this, a bad year would be more than twenty times a usual one, and no season would mean much.
_LARGEST_DRIFT = 1.5
_SMALLEST_DRIFT = 0.001
# For each drift, the parameter that is its size and the one that holds its shocks.
_DRIFTS = {"breeding.drift_size": "breeding.shocks", "visitors.slow_drift_size": "visitors.slow_shocks"}
# The fit is repeated at most this often, until the revisions change by less than this share.
_ROUNDS = 3
_SETTLED = 0.08
# Counts are known to two digits at best, and this leaves the solver's error far below that.
_RTOL = 1e-4


def calibrated(machine: Machine, cases: pd.Series, day_zero: pd.Timestamp, reporting: float) -> Fit:
    """The posterior mode, in rounds. Between them, the drifts' sizes and the dispersion k are revised."""
    machine = _first_guess(machine, cases.dropna(), reporting)
    centres = machine.params
    drifts = [size for size, shocks in _DRIFTS.items() if shocks in centres]
    expected_sizes = {size: float(centres[size]) for size in drifts}
    k = _DISPERSION / 2
    level = float(centres["breeding.level"])
    burn_in = (day_zero - cases.index[0].start_time).days + BURN_IN
    machine = _with_yearly_levels(machine, cases, day_zero)
    carriers = machine.params.get("visitors.carriers")
    machine = machine.with_params({"breeding.level": level / mean_of_season(machine)})
    for _ in range(_ROUNDS):
        priors = _priors(centres, level / mean_of_season(machine), carriers)
        observed = Observed(cases, OBSERVE, "negative_binomial", reporting=reporting, noise=k)
        found = fit(machine, [observed], free=priors, start=day_zero, burn_in=burn_in, starts=1, rtol=_RTOL)
        sizes = _revised_sizes(found, expected_sizes)
        new_k = _revised_dispersion(found, priors)
        changes = [math.log(size / machine.params[name]) for name, size in sizes.items()]
        # The scatter of the counts goes as the square root of k.
        if max(map(abs, [*changes, math.log(new_k / k) / 2])) < _SETTLED:
            break
        k = new_k
        machine = _resized(found.machine, sizes)
    return found


def _resized(machine: Machine, sizes: Mapping[str, float]) -> Machine:
    """The machine with new sizes of its drifts, and shocks that leave the drifts as they were."""
    p = machine.params
    shocks = {_DRIFTS[name]: p[_DRIFTS[name]] * p[name] / size for name, size in sizes.items()}
    return machine.with_params({**sizes, **shocks})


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


def _with_yearly_levels(machine: Machine, cases: pd.Series, day_zero: pd.Timestamp) -> Machine:
    """Start the slow drift on the path of the yearly counts, so that the search need not find a long fall."""
    p = machine.params
    if "visitors.slow_shocks" not in p:
        return machine
    # Years are counted back from day 0, so the last one is −1.
    year_of_period = np.floor((cases.index.start_time - day_zero).days / YEAR + 0.01)
    by_year = cases.groupby(year_of_period)
    log_levels = np.log((by_year.mean().dropna() + 0.5) / (cases.mean() + 0.5))
    first_edge = math.floor((cases.index[0].start_time - day_zero).days / YEAR)
    edges = first_edge + np.arange(len(p["visitors.slow_shocks"]) + 1)
    path = np.interp(edges, log_levels.index + 0.5, log_levels)
    steps = np.diff(path)
    size = max(float(p["visitors.slow_drift_size"]), math.sqrt(np.mean(steps[edges[1:] <= 0] ** 2)))
    guess: dict[str, Numeric] = {
        "visitors.slow_drift_size": size,
        "visitors.slow_shocks": steps / size,
        "visitors.carriers": p["visitors.carriers"] * math.exp(path[-1]),
    }
    if "host.initial_prevalence" in p:
        guess["host.initial_prevalence"] = min(
            p["host.initial_prevalence"] * math.exp(path[0]), _MOST_AFFECTED
        )
    return machine.with_params(guess)


def _priors(centres: Mapping[str, Array], level: float, carriers: Array | None) -> dict[str, rv_frozen]:
    priors = {"breeding.level": stats.lognorm(_LEVEL_SD, scale=level)}
    if carriers is not None:
        priors["visitors.carriers"] = stats.lognorm(_CARRIERS_SD, scale=float(carriers))
    priors |= {name: _normal(float(centres[name]), sd) for name, sd in EFFECT_SDS.items() if name in centres}
    for i, harmonic in enumerate(HARMONICS):
        priors[f"breeding.cosines[{i}]"] = priors[f"breeding.sines[{i}]"] = _normal(0, 1 / harmonic)
    # Shocks after the data keep their prior, which is how the prediction interval comes to hold the drifts.
    for shocks in _DRIFTS.values():
        priors |= dict.fromkeys(_entries(centres, shocks), _normal(0, 1))
    return priors


@cache
def _normal(mean: float, sd: float) -> rv_frozen:
    """SciPy takes a millisecond to make a distribution, and every round of every fit needs the same ones."""
    return stats.norm(mean, sd)


def _entries(params: Mapping[str, Array], name: str) -> list[str]:
    """The names of the entries of an array of parameters, or none if the model lacks it."""
    return [f"{name}[{i}]" for i in range(len(params.get(name, ())))]


def _revised_sizes(found: Fit, expected: Mapping[str, float]) -> dict[str, float]:
    """The sizes of the drifts under which the counts are most probable: MacKay, "Bayesian interpolation".

    Near the fit, the likelihood of the shocks x is exp(bᵀx − xᵀΛx/2). If the sizes are multiplied by factors,
    which make the diagonal matrix F, then integrating out the shocks leaves

    ```text
    log evidence = (Fb)ᵀ(I + FΛF)⁻¹(Fb)/2 − log det(I + FΛF)/2
    ```

    Each size also has an inverse-gamma prior, whose mode is the size that is `expected`.
    """
    p = found.machine.params
    shocks = [_entries(p, _DRIFTS[name]) for name in expected]
    names = [name for each in shocks for name in each]
    identity = np.eye(len(names))
    precision = np.linalg.inv(found.covariance.loc[names, names].to_numpy())
    information = precision - identity
    pull = precision @ [found.params[name] for name in names]
    present_sizes = np.array([float(p[name]) for name in expected])
    expected_sizes = np.array(list(expected.values()))

    def cost(log_sizes: Array) -> float:
        sizes = np.exp(log_sizes)
        factors = np.repeat(sizes / present_sizes, [len(each) for each in shocks])
        posterior = identity + information * np.outer(factors, factors)
        explained = (factors * pull) @ np.linalg.solve(posterior, factors * pull)
        log_evidence = (explained - np.linalg.slogdet(posterior)[1]) / 2
        log_prior = -_WEIGHT * np.sum(log_sizes + (expected_sizes / sizes) ** 2 / 2)
        return float(-log_evidence - log_prior)

    bounds = [(math.log(_SMALLEST_DRIFT), math.log(_LARGEST_DRIFT))] * len(expected)
    best = optimize.minimize(cost, np.log(present_sizes), method="L-BFGS-B", bounds=bounds, tol=1e-6)
    return dict(zip(expected, np.exp(best.x).tolist(), strict=True))


def _revised_dispersion(found: Fit, priors: Mapping[str, rv_frozen]) -> float:
    """The k that makes the counts' deviance equal to their degrees of freedom.

    A value uses one of those up if the data settle it, and none if it is left as uncertain as its prior.
    """
    variances = pd.Series(np.diag(found.covariance), found.covariance.index)
    normal = {name: prior for name, prior in priors.items() if prior.dist.name == "norm"}
    prior_variances = {prior: prior.var() for prior in set(normal.values())}
    settled = sum(
        np.clip(1 - variances[name] / prior_variances[prior], 0, 1) for name, prior in normal.items()
    )
    y = np.asarray(found.data)
    m = np.maximum(np.asarray(found.predicted), 1e-12)
    # The level and the carriers together settle one more: the mean number of cases.
    freedom = max(len(y) - settled - 1, 0) + _WEIGHT

    def excess(k: float) -> float:
        deviance = 2 * np.sum(special.kl_div(y, m) - special.kl_div(y + k, m + k))
        return float(deviance + _WEIGHT * k / _DISPERSION - freedom)

    return float(optimize.brentq(excess, 1e-9, _DISPERSION * freedom))
