"""An SIR in 1,000 groups, with a dense matrix of contacts as a parameter."""

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.measure import matched, race, versus
from machines import ContinuousMachine, Flow, infection, solve

GROUPS, DAYS = 1000, np.arange(366.0)


def population(count):
    """The contacts, each group's size, and its first cases."""
    random = np.random.default_rng(0)
    return random.uniform(0, 2 / count, (count, count)), *random.uniform((500, 0), (1500, 2), (count, 2)).T


def flows(u, x, p, t):
    return {
        "infected": Flow("S", "I", infection(p.transmission * u.S * (p.contacts @ (u.I / p.size)))),
        "recovered": Flow("I", "R", p.recovery * u.I),
    }


def sir(contacts, size, cases):
    return ContinuousMachine(
        states={"S": size - cases, "I": cases, "R": 0 * size},
        params={"transmission": 0.3, "recovery": 0.1, "contacts": contacts, "size": size},
        flows=flows,
    )


def by_hand(contacts, size, cases, method="RK45"):
    def field(t, y):
        S, I, _ = y.reshape(3, -1)
        infected, recovered = 0.3 * S * (contacts @ (I / size)), 0.1 * I
        return np.concatenate([-infected, infected - recovered, recovered])

    start = np.concatenate([size - cases, cases, 0 * size])
    return lambda tol: lambda: solve_ivp(field, (0, 365), start, method, DAYS, rtol=tol, atol=tol / 100).y


def rows():
    given = population(GROUPS)
    model = sir(*given)

    def ours(tol):
        return lambda: solve(model, (0, 365), t_eval=DAYS, rtol=tol, atol=tol / 100).y

    mine, theirs = race(*matched(ours, by_hand(*given), by_hand(*given, "DOP853")(1e-12)()), turns=5)
    yield versus(
        "1,000 groups with dense contacts: a year's solve", mine, "`solve_ivp` on NumPy's `@`", theirs, 1
    )
