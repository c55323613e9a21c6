"""Fitting monthly counts, and reading daily weather."""

from math import cos, exp, pi
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import library
from benchmarks.measure import race, versus, within
from library import environments, hosts, vectors
from machines import fit

MONTHS = pd.period_range("2015-01", periods=72, freq="M")
EDGES = np.cumsum([0, *MONTHS.days_in_month])
FREE = {"susceptibility": (0.01, 1), "recovery": (0.003, 0.3), "initial_prevalence": (0.001, 0.9)}
GUESS, TRUTH, SHARE = [0.2, 0.02, 0.05, 0.1], [0.12, 0.03, 0.2, 0.3], (0.01, 1)


def field(t, y, b, r):
    S, I, Sv, Iv, _ = y
    T = 26 + 6 * cos(2 * pi * (t - 140) / 365)
    a, g = 0.003 * T * 3.6 * (1 + 0.9 * cos(2 * pi * (t - 210) / 365)), 0.05 * exp(0.025 * T)
    people, mosquitoes = b * a * Iv / 10_000 * S, 0.5 * a * I / 10_000 * Sv
    return [r * I - people, people - r * I, g * (20_000 - Sv) - mosquitoes, mosquitoes - g * Iv, people]


def monthly(b, r, prevalence, share):
    start = [10_000 * (1 - prevalence), 10_000 * prevalence, 20_000, 0, 0]
    run = solve_ivp(field, (0, EDGES[-1]), start, t_eval=EDGES, args=(b, r), rtol=1e-6, atol=1e-9)
    return share * np.diff(run.y[-1])


def fitting():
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
    one, eight, theirs = race(ours(1), ours(8), peer, turns=3)
    name = "`least_squares` on `solve_ivp`, one start"
    yield versus("Fitting 4 values to 72 months, one start", one, name, theirs, 20)
    yield versus("The same with the default 8 starts", eight, name, theirs)


def reading():
    dates, random = pd.date_range("1981-01-01", "2020-12-31"), np.random.default_rng(0)
    table = pd.DataFrame(
        {"temperature": random.normal(25, 3, len(dates)), "rainfall": random.gamma(0.5, 8, len(dates))}, dates
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "weather.csv")
        table.round(2).to_csv(path, index_label="date")
        mine, theirs = race(lambda: library.read_weather(path), lambda: pd.read_csv(path))
    yield versus("Reading 40 years of daily weather", mine, "`pandas.read_csv`", theirs)
    yield within("The same, against its allowance", mine, round(max(0.3, 10 * theirs), 2))


def rows():
    yield from fitting()
    yield from reading()
