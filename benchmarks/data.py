"""Fitting monthly counts, beside least squares on `odeint`, the quickest of SciPy's solvers here."""

from math import cos, exp, pi

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import library
from benchmarks.measure import race, versus
from library import environments, hosts, vectors
from machines import fit

MONTHS = pd.period_range("2015-01", periods=72, freq="M")
EDGES = np.cumsum([0, *MONTHS.days_in_month])
FREE = {"susceptibility": (0.01, 1), "recovery": (0.003, 0.3), "initial_prevalence": (0.001, 0.9)}
GUESS, TRUTH, SHARE = [0.2, 0.02, 0.05, 0.1], [0.12, 0.03, 0.2, 0.3], (0.01, 1)


def field(t, y, b, r):
    S, I, Sv, Iv, _ = y.tolist()
    T = 26 + 6 * cos(2 * pi * (t - 140) / 365)
    a, g = 0.003 * T * 3.6 * (1 + 0.9 * cos(2 * pi * (t - 210) / 365)), 0.05 * exp(0.025 * T)
    people, mosquitoes = b * a * Iv / 10_000 * S, 0.5 * a * I / 10_000 * Sv
    return [r * I - people, people - r * I, g * (20_000 - Sv) - mosquitoes, mosquitoes - g * Iv, people]


def monthly(*values):
    b, r, prevalence, share = map(float, values)
    start = [10_000 * (1 - prevalence), 10_000 * prevalence, 20_000, 0, 0]
    run = odeint(field, start, EDGES, args=(b, r), tfirst=True, rtol=1e-6, atol=1e-9)
    return share * np.diff(run[:, -1])


def rows():
    counts = pd.Series(np.random.default_rng(0).poisson(monthly(*TRUTH)), MONTHS)
    model = library.assemble(
        host=hosts.sis(
            population=10_000, susceptibility=GUESS[0], recovery=GUESS[1], initial_prevalence=GUESS[2]
        ),
        vector=vectors.si(population=20_000, competence=0.5),
        environment=environments.climate(environments.seasons()),
    )
    free = {f"host.{name}": pair for name, pair in FREE.items()}
    bounds = np.transpose([*FREE.values(), SHARE])

    def peer():
        return (
            2 * least_squares(lambda x: monthly(*x) - counts.values, GUESS, bounds=bounds, x_scale="jac").cost
        )

    def ours(starts):
        return lambda: fit(model, counts, "host.incidence", free, reporting=SHARE, starts=starts).loss

    assert ours(1)() <= 1.0001 * peer()
    mine, theirs = race(ours(1), peer, turns=3)
    yield versus("Fitting 4 parameters to 72 months, one start", mine, "`least_squares` on `odeint`", theirs)
