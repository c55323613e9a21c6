"""Explicit Runge-Kutta methods.

Stage s is the rate at t + c[s]·h and y + h·Σ a[s, j]·k[j]. The last stage is at the end of the step, and is
the next step's first. The error is h·Σ e[j]·k[j], and within the step y + h·Σ θ^(p+1)·Σ d[p, j]·k[j] is the
state at t + θ·h.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from machines.expression.tables import Array

WIDTH, DEGREE = 7, 4
# The rows of a tableau's `numbers`, after those of a.
TIMES, ERRORS, DENSE = WIDTH, WIDTH + 1, WIDTH + 2


class Tableau(NamedTuple):
    stages: int
    numbers: Array


def _tableau(
    a: Sequence[Sequence[float]], c: Sequence[float], e: Sequence[float], d: Sequence[Sequence[float]]
) -> Tableau:
    numbers = np.zeros((DENSE + DEGREE, WIDTH))
    for row, values in (*enumerate(a, 1), (TIMES, c), (ERRORS, e), *enumerate(d, DENSE)):
        numbers[row, : len(values)] = values
    return Tableau(len(c), numbers)


def _dormand_prince() -> Tableau:
    """The Dormand-Prince 5(4) pair, with dense output of the fourth order."""
    b = np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0])
    a = [
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        b.tolist(),
    ]
    e = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
    # The cubic through both ends and their slopes, plus this times θ²(1 − θ)².
    top = np.array([-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945])
    bump = top / [11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423]
    first, last = np.eye(WIDTH)[[0, -1]]
    d = [first, 3 * b - 2 * first - last + bump, first + last - 2 * b - 2 * bump, bump]
    return _tableau(a, [0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1], e, d)


DORMAND_PRINCE = _dormand_prince()
FIXED_STEP = {
    "euler": _tableau([[1]], [0, 1], [], [[1]]),
    "rk4": _tableau(
        [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
        [0, 1 / 2, 1 / 2, 1, 1],
        [],
        [[1], [-3 / 2, 1, 1, -1 / 2], [2 / 3, -2 / 3, -2 / 3, 2 / 3]],
    ),
}
