"""Ross-Macdonald villages, each of whose people visit 5 others."""

from math import exp

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import library
from benchmarks.measure import in_new_process, matched, race, versus, within
from library import environments, hosts, interventions, vectors
from machines import solve

MONTHS = np.linspace(0, 365, 13)
BUILD = """
from benchmarks.patches import *
from benchmarks.measure import timed
solve(villages(2, boxes(2, {1!r})), (0, 1))
result["before"] = next(int(s.split()[1]) for s in open("/proc/self/status") if s.startswith("VmRSS")) / 1000
result["boxes"] = timed(lambda: globals().update(made=boxes({0}, {1!r})))
result["build"] = timed(lambda: solve(globals().setdefault("model", villages({0}, made)), (0, 1e-3)))
result["year"] = timed(lambda: solve(model, (0, 365), t_eval=MONTHS))
"""
ANALYSE = """
from machines import equilibrium, r0
result["r0"], result["equilibrium"] = timed(lambda: r0(model)), timed(lambda: equilibrium(model))
"""


def geography(count, anywhere=False):
    """The time at risk, and each village's mosquitoes. People visit their neighbours, or go `anywhere`."""
    random, homes = np.random.default_rng(0), np.arange(count)
    away, side = random.uniform(0.01, 0.05, (count, 5)), int(count**0.5)
    visited = (homes[:, None] + [0, 1, -1, side, -side, side + 1]) % count
    if anywhere:
        visited[:, 1:] = random.integers(0, count, (count, 5))
    shares = np.column_stack([1 - away.sum(axis=1), away])
    return sparse.csr_array((shares.ravel(), (homes.repeat(6), visited.ravel()))), random.uniform(
        300, 3000, count
    )


def boxes(count, how="shared"):
    vector = vectors.ross_macdonald_delay if "delay" in how else vectors.ross_macdonald
    makers = {"host": hosts.sis, "vector": vector, "environment": environments.constant}
    if "lists" not in how:
        return {slot: make() for slot, make in makers.items()}
    return {slot: [make() for _ in range(count)] for slot, make in makers.items()}


def villages(count, made=None, anywhere=False):
    travel, mosquitoes = geography(count, anywhere)
    return library.patches(travel, **made or boxes(count)).with_params({"*.vector.population": mosquitoes})


def campaign(count):
    """A year in which each village gets its nets on a day of its own."""
    model = villages(count, boxes(count) | {"interventions": [interventions.bed_nets(coverage=0.5, start=1)]})
    model = model.with_params({"*.start": np.random.default_rng(0).uniform(0, 365, count)})
    return lambda: solve(model, (0, 365), t_eval=MONTHS)


def by_hand(count, method="RK45", anywhere=False):
    travel, mosquitoes = geography(count, anywhere)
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


def year(title, anywhere):
    model, truth = villages(10_000, anywhere=anywhere), by_hand(10_000, "DOP853", anywhere)(1e-12)()

    def ours(tol):
        options = {"t_eval": MONTHS, "rtol": tol, "atol": tol / 100}
        return lambda: solve(model, (0, 365), **options).y.reshape(-1, 3, len(MONTHS)).swapaxes(0, 1)

    mine, theirs = race(*matched(ours, by_hand(10_000, anywhere=anywhere), truth), turns=5)
    return versus(title, mine, "`solve_ivp` on NumPy and scipy.sparse", theirs, 2)


def rows():
    small, large, delayed, listed = (
        min((in_new_process(BUILD.format(*case)) for _ in range(3)), key=lambda run: run["build"])
        for case in ((1000, "shared"), (10_000, "shared"), (10_000, "delay"), (10_000, "lists, delay"))
    )
    yield within("10,000 patches: wiring, composing and compiling", large["build"], 2)
    yield within("The same with delay vectors", delayed["build"], 2)
    yield within("The same from lists of 30,000 boxes", listed["build"], 2)
    yield within("The same with making those boxes", listed["boxes"] + listed["build"], 5)
    yield within("Its memory, with a year's solve", large["MB"], 1000, "MB")
    yield year("10,000 patches: a year's solve", anywhere=False)
    yield year("The same if people visit places at random", anywhere=True)
    time, memory = (
        (large["build"] + large["year"]) / (small["build"] + small["year"]),
        [run["MB"] - run["before"] for run in (small, large)],
    )
    yield within("From 1,000 to 10,000 patches: growth in time", time, 12, "×")
    yield within("The same: growth in the model's memory", memory[1] / memory[0], 12, "×")
    few, many = race(campaign(100), campaign(1000), turns=3)
    yield within(
        "From 100 to 1,000 patches that each start nets on their own day: growth", many / few, 12, "×"
    )
    first = in_new_process(BUILD.format(1000, "shared") + ANALYSE)
    yield within("1,000 patches: the first `r0`", first["r0"], 10)
    yield within("1,000 patches: the first `equilibrium`", first["equilibrium"], 10)
