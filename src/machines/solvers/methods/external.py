"""A step that SciPy took, in the form of one of ours."""

import numpy as np

from machines.compile.lookup import view_at
from machines.native.functions import doubles, entry
from machines.solvers.state import run_at
from machines.solvers.step import NEXT, Y, coefficients, row

# Chebyshev's points of a step, as many as the dense output of DOP853 has coefficients.
_COUNT = 8
POINTS = (1 - np.cos(np.pi * np.arange(_COUNT) / (_COUNT - 1))) / 2


def _offer(at: int, end: float, series_at: int, terms: int, unit: float) -> int:
    """Make the open piece the polynomial through the states at `POINTS`, and say whether they are finite.

    The piece holds them, unless each state is given as a series with these many terms in (t − end) / unit.
    """
    run = run_at(at)
    step = run.step
    n, h, poison = step.size, max(end - step.t, 1e-40), 0.0
    piece, y, new = coefficients(step, 0), row(step, Y), row(step, NEXT)
    for i in range(n):
        for j in range(_COUNT if terms else 0):
            x, value = h * (POINTS[j] - 1) / unit, 0.0
            for power in range(terms - 1, -1, -1):
                value = value * x + doubles(series_at)[i * terms + power]
            piece[j * n + i] = value
        new[i] = piece[(_COUNT - 1) * n + i]
        # Newton's divided differences, and then his form multiplied out.
        for order in range(1, _COUNT):
            for j in range(_COUNT - 1, order - 1, -1):
                rise = piece[j * n + i] - piece[(j - 1) * n + i]
                piece[j * n + i] = rise / (h * (POINTS[j] - POINTS[j - order]))
        for order in range(_COUNT - 2, 0, -1):
            for j in range(order, _COUNT - 1):
                piece[j * n + i] -= h * POINTS[order] * piece[(j + 1) * n + i]
        poison += 0.0 * piece[n + i]
        piece[i] = y[i]
    dense = view_at(step.dense)
    doubles(dense.knots)[step.piece], dense.count = step.t, step.piece + 1
    if poison != 0:
        for i in range(n, _COUNT * n):
            piece[i] = 0.0
        return 0
    run.offered = end
    return 1


offer = entry(_offer, "iidiid")
