"""Maps of 100 × 100 treatment rates, beside what their source does."""

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks import flat
from benchmarks.measure import race, timed, versus
from library import models
from machines import equilibrium, r0, sweep

RATES = np.linspace(0, 1, 100)
MODEL = models.treated_mosquitoes()
TREATED = flat.for_scipy(flat.treated)


def mapped(task):
    return sweep(task, MODEL, over={"encounter": RATES, "waning": RATES})


def r0_by_hand(meet, wane, a=0.2, b=0.5, c=0.5, m=20, r=0.01, g=0.12, s=0.2, slow=0.1):
    untreated = (g + wane) / (g + wane + meet)
    F, V = np.zeros((7, 7)), np.diag([r, meet + s + g, s + g, g, slow + g, slow + g, g])
    F[0, 3] = F[0, 6] = m * a * b
    F[1, 0], F[4, 0] = a * c * untreated, a * c * (1 - untreated)
    V[2, 1], V[3, 2], V[4, 1], V[5, 4], V[6, 5] = -s, -s, -meet, -slow, -slow
    return abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max()


def rest_by_hand(meet, wane):
    def still(t, y, *args):
        return np.linalg.norm(TREATED(t, y, *args)) - 1e-6

    still.terminal = True
    options = {"args": (meet, wane), "events": still, "rtol": 1e-7, "atol": 1e-9}
    return solve_ivp(TREATED, (0, 1e4), np.array(flat.TREATED_START), **options).y[:, -1]


def rows():
    def loop():
        return [[r0_by_hand(meet, wane) for wane in RATES] for meet in RATES]

    np.testing.assert_allclose(mapped(r0), loop(), 1e-9)
    mine, theirs = race(lambda: mapped(r0), loop, turns=3)
    yield versus("100 × 100 map of R0", mine, "NumPy loop on hand-derived F and V", theirs, 1)

    found, sample = (
        mapped(equilibrium).to_array().values,
        np.random.default_rng(0).integers(100, size=(50, 2)),
    )
    np.testing.assert_allclose(
        [found[:, i, j] for i, j in sample], [rest_by_hand(*RATES[at].tolist()) for at in sample], atol=1e-4
    )
    theirs = timed(lambda: [rest_by_hand(*RATES[at].tolist()) for at in sample]) * RATES.size**2 / len(sample)
    (mine,) = race(lambda: mapped(equilibrium), turns=3)
    yield versus(
        "100 × 100 map of endemic equilibria", mine, "`solve_ivp` to rest (from 50 runs)", theirs, 20
    )
