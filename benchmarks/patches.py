"""Ross-Macdonald villages, each of whose people visit 5 others."""

from functools import partial
from math import exp

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import library
from benchmarks.measure import in_new_process, matched, race, versus, within
from library import environments, hosts, vectors
from machines import solve

MONTHS = np.linspace(0, 365, 13)
BUILD = """
from benchmarks.patches import *
from benchmarks.measure import timed
solve(villages(2, boxes(vectors.ross_macdonald_delay)), (0, 1))
result["build"] = timed(lambda: solve(villages({0}, boxes(vectors.ross_macdonald_delay)), (0, 1e-3)))
"""


def geography(count):
    """The time at risk, and each village's mosquitoes. People visit their neighbours."""
    random, homes = np.random.default_rng(0), np.arange(count)
    away, side = random.uniform(0.01, 0.05, (count, 5)), int(count**0.5)
    visited = (homes[:, None] + [0, 1, -1, side, -side, side + 1]) % count
    shares = np.column_stack([1 - away.sum(axis=1), away])
    return sparse.csr_array((shares.ravel(), (homes.repeat(6), visited.ravel()))), random.uniform(
        300, 3000, count
    )


def boxes(vector=vectors.ross_macdonald):
    return {"host": hosts.sis(), "vector": vector(), "environment": environments.constant()}


def villages(count, made=None):
    travel, mosquitoes = geography(count)
    return library.patches(travel, **made or boxes()).with_params({"*.vector.population": mosquitoes})


def by_hand(count, method="RK45"):
    travel, mosquitoes = geography(count)
    back = travel.T.tocsr()
    biting = 0.3 / (back @ np.full(count, 1000.0))

    def field(t, y):
        S, I, Z = y.reshape(3, count)
        people = 0.55 * (travel @ (biting * mosquitoes * Z)) * S - 0.005 * I
        return np.concatenate([-people, people, 0.15 * biting * (back @ I) * (exp(-1) - Z) - 0.1 * Z])

    def run(tol):
        y = solve_ivp(
            field, (0, 365), np.repeat([990.0, 10, 0], count), method, MONTHS, rtol=tol, atol=tol / 100
        ).y
        return y.reshape(3, count, -1)

    return lambda tol: lambda: run(tol)


def year(title):
    model, truth = villages(10_000), by_hand(10_000, "DOP853")(1e-12)()

    def ours(tol):
        options = {"t_eval": MONTHS, "rtol": tol, "atol": tol / 100}
        return lambda: solve(model, (0, 365), **options).y.reshape(-1, 3, len(MONTHS)).swapaxes(0, 1)

    mine, theirs = race(*matched(ours, by_hand(10_000), truth), turns=5)
    return versus(title, mine, "`solve_ivp` on NumPy and scipy.sparse", theirs, 1)


def unlike_villages(count, differing, stages):
    """Villages that each have their own "incubation", or their own "temperature" and degree-days."""
    random = np.random.default_rng(1)
    if differing == "incubation":
        made = boxes(lambda: vectors.sei(stages=stages))
        values = {"*.vector.incubation": random.uniform(8, 14, count)}
    else:
        made = boxes(lambda: vectors.sei(degree_days=111, stages=stages))
        made["environment"] = environments.thermal(environments.seasons())
        values = {"*.mean_temperature": random.uniform(23, 28, count)}
    return villages(count, made).with_params(values)


def growth(differing, count):
    """How much longer a year takes for ten times the villages, with incubation in Erlang stages."""
    models = [unlike_villages(size, differing, stages=8) for size in (count, 10 * count)]
    few, many = race(*(partial(solve, model, (0, 365), t_eval=MONTHS) for model in models), turns=5)
    title = f"From {count} to {10 * count:,} patches that differ in {differing}, with Erlang stages: growth"
    return within(title, many / few, 20, "×")


def rows():
    build = min(in_new_process(BUILD.format(10_000))["build"] for _ in range(2))
    yield within("10,000 patches with delay vectors: wiring, composing and compiling", build, 5)
    yield year("10,000 patches: a year's solve")
    yield growth("temperature", 10)
    yield growth("incubation", 100)
