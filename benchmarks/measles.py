"""The particle filter on measles in London, 1950 to 1963, against a filter written by hand in Numba.

The model is that of He, Ionides and King, "Plug-and-play inference for disease dynamics". The data are not
part of this project. `MEASLES_DATA` names a folder with `london_cases.csv` (time, cases) and
`london_covariates.csv` (time, pop, birthrate). pypomp is timed too if `PYPOMP_PYTHON` names a Python that has
it, since it needs versions of JAX that the other peers do not.
"""

import math
import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
import pandas
from scipy.special import ndtr

from benchmarks.measure import Row, race, versus
from wiredyn import ContinuousMachine, Flow, Observed, Series, pfilter

PARTICLES = 2000
DT = 1 / 365.25
PUBLISHED_LOGLIK = -3804.9
PARAMS = {
    "R0": 56.8,
    "amplitude": 0.554,
    "alpha": 0.976,
    "iota": 2.9,
    "cohort": 0.557,
    "sigma": 28.9,
    "gamma": 30.4,
    "mu": 0.02,
    "sigma_se": 0.0878,
    "rho": 0.488,
    "psi": 0.116,
}
SHARES = np.array([0.0297, 5.17e-5, 5.14e-5, 0.97])
SCHOOL_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


def london(folder: Path) -> tuple[pandas.DataFrame, pandas.DataFrame, float, np.ndarray]:
    """The cases, the covariates, the time of the start, and S, E and I then."""
    cases = pandas.read_csv(folder / "london_cases.csv")
    covariates = pandas.read_csv(folder / "london_covariates.csv")
    start = cases.time[0] - 7 * DT
    people = np.interp(start, covariates.time, covariates["pop"])
    return cases, covariates, start, np.rint(people * SHARES / SHARES.sum())[:3]


def machine_and_data(folder: Path) -> tuple[ContinuousMachine, Observed, float]:
    cases, covariates, start, initial = london(folder)
    population = Series(covariates.time, covariates["pop"])
    births = Series(covariates.time, covariates.birthrate)

    def flows(u: Any, x: Any, p: Any, t: Any) -> dict[str, Flow]:
        part = t - np.floor(t)
        day = 365.25 * part
        in_term = sum((first <= day) * (day <= last) for first, last in SCHOOL_TERMS)
        season = np.where(in_term > 0, 1 + p.amplitude * 0.2411 / 0.7589, 1 - p.amplitude)
        beta = p.R0 * season * (1 - np.exp(-(p.gamma + p.mu) * DT)) / DT
        force = beta * (u.I + p.iota) ** p.alpha / population(t)
        school_starts = abs(part - 251 / 365) < DT / 2
        return {
            "born": Flow(None, "S", births(t) * (1 - p.cohort + p.cohort * school_starts / DT)),
            "infected": Flow("S", "E", force * u.S, noise=p.sigma_se),
            "onset": Flow("E", "I", p.sigma * u.E),
            "recovered": Flow("I", None, p.gamma * u.I),
            **{f"died_{name}": Flow(name, None, p.mu * u[name]) for name in "SEI"},
        }

    def loss(y: Any, mean: Any, p: Any) -> Any:
        sd = np.sqrt(mean * (1 - p.rho + p.psi**2 * mean)) + 1e-18
        below = np.where(y > 0, ndtr((y - 0.5 - mean) / sd), 0.0)
        return -np.log(ndtr((y + 0.5 - mean) / sd) - below + 1e-18)

    machine = ContinuousMachine(states=dict(zip("SEI", initial, strict=True)), params=PARAMS, flows=flows)
    weeks = pandas.IntervalIndex.from_breaks([start, *cases.time])
    return machine, Observed(cases.cases.set_axis(weeks), "recovered", loss, reporting="rho"), start


@numba.njit
def by_hand(random, cases, start, initial, times, population, births, params):  # type: ignore[no-untyped-def]
    """The same filter on NumPy's samplers. What depends only on time is computed once for all particles."""
    r0, amplitude, alpha, iota, cohort, sigma, gamma, mu, sigma_se, rho, psi = params
    states = np.empty((PARTICLES, 3), np.int64)
    states[:] = initial
    log_weights = np.empty(PARTICLES)
    leaves_e, leaves_i = 1 - math.exp(-(sigma + mu) * DT), 1 - math.exp(-(gamma + mu) * DT)
    loglik = 0.0
    for week, y in enumerate(cases):
        recovered = np.zeros(PARTICLES)
        for step in range(7):
            t = start + (7 * week + step) * DT
            part = t - math.floor(t)
            season = 1 - amplitude
            for first, last in SCHOOL_TERMS:
                if first <= 365.25 * part <= last:
                    season = 1 + amplitude * 0.2411 / 0.7589
            contact = r0 * season * leaves_i / DT / np.interp(t, times, population)
            entry = cohort if abs(part - 251 / 365) < DT / 2 else 0.0
            recruits = np.interp(t, times, births) * ((1 - cohort) * DT + entry)
            for k in range(PARTICLES):
                s, e, i = states[k]
                force = contact * (i + iota) ** alpha * random.gamma(DT / sigma_se**2, sigma_se**2) / DT
                from_s = random.binomial(s, 1 - math.exp(-(force + mu) * DT))
                from_e, from_i = random.binomial(e, leaves_e), random.binomial(i, leaves_i)
                states[k, 0] += random.poisson(recruits) - from_s
                states[k, 1] += random.binomial(from_s, force / (force + mu)) - from_e
                states[k, 2] += random.binomial(from_e, sigma / (sigma + mu)) - from_i
                recovered[k] += random.binomial(from_i, gamma / (gamma + mu))
        for k in range(PARTICLES):
            mean = rho * recovered[k]
            scale = math.sqrt(2 * mean * (1 - rho + psi**2 * mean)) + 1e-18
            below = math.erfc((mean - y + 0.5) / scale) if y > 0 else 0.0
            log_weights[k] = math.log((math.erfc((mean - y - 0.5) / scale) - below) / 2 + 1e-18)
        running = np.cumsum(np.exp(log_weights - log_weights.max()))
        loglik += log_weights.max() + math.log(running[-1] / PARTICLES)
        points = (random.random() + np.arange(PARTICLES)) * running[-1] / PARTICLES
        states = states[np.minimum(np.searchsorted(running, points), PARTICLES - 1)]
    return loglik


_PYPOMP = f"""
import os, time
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, pypomp
from pypomp.models import UKMeasles
theta = UKMeasles.AK_mles()["London"].to_dict() | {{"mu": {PARAMS["mu"]}, "alpha": {PARAMS["alpha"]}}}
model = UKMeasles.pomp("London", theta=pypomp.PompParameters(theta), model="001", clean=True)
times = []
for seed in range(4):
    began = time.perf_counter()
    model.pfilter(J={PARTICLES}, key=jax.random.key(seed))
    model.results()
    times.append(time.perf_counter() - began)
print(min(times))
"""


def rows() -> Iterator[Row]:
    if not (given := os.environ.get("MEASLES_DATA")):
        print("The measles rows need MEASLES_DATA: see benchmarks/measles.py.", file=sys.stderr)
        return
    machine, observed, start = machine_and_data(Path(given))
    cases, covariates, _, initial = london(Path(given))
    tables = [covariates[name].to_numpy() for name in ("time", "pop", "birthrate")]

    def checked(loglik: float) -> None:
        if abs(loglik - PUBLISHED_LOGLIK) > 6:
            raise RuntimeError(f"the log-likelihood is {loglik:.1f}, and the paper has {PUBLISHED_LOGLIK}")

    def ours(threads: int) -> None:
        with warnings.catch_warnings(action="ignore"), patch.dict(os.environ, NUMBA_NUM_THREADS=str(threads)):
            checked(pfilter(machine, observed, start=start, dt=DT, particles=PARTICLES).loglik)

    def peer() -> None:
        random = np.random.default_rng(0)
        checked(by_hand(random, cases.cases.to_numpy(), start, initial, *tables, tuple(PARAMS.values())))

    one, two, numba_time = race(lambda: ours(1), lambda: ours(2), peer, turns=2)
    work = f"A particle filter on 14 years of measles in London, {PARTICLES:,} particles"
    yield versus(f"{work}, one thread", one, "Numba by hand", numba_time, 2)
    if python := os.environ.get("PYPOMP_PYTHON"):
        printed = subprocess.run([python, "-c", _PYPOMP], stdout=subprocess.PIPE, check=True).stdout
        yield versus("The same", one, "pypomp, with approximate samplers", float(printed.split()[-1]))
    yield versus("The same on two threads", two, "one thread", one, 1.7)
