"""A step that SciPy took, in the form of one of ours."""

import numpy as np

from machines.compile.lookup import view_at
from machines.compile.native import doubles, entry
from machines.solvers.access import course_at, open_piece, row
from machines.solvers.course import NEXT, Y

# Chebyshev's points of a step, as many as the dense output of DOP853 has coefficients.
_COUNT = 8
POINTS = (1 - np.cos(np.pi * np.arange(_COUNT) / (_COUNT - 1))) / 2


def _offer(at: int, end: float, series_at: int, terms: int, unit: float) -> int:
    """Make the open piece the polynomial through the states at `POINTS`, and say whether they are finite.

    The piece holds them, unless each state is given as a series with these many terms in (t − end) / unit.
    """
    run = course_at(at)
    n, h, poison = run.size, max(end - run.t, 1e-40), 0.0
    piece, y, new = open_piece(run, 0), row(run, Y), row(run, NEXT)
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
    tape = view_at(run.tape)
    doubles(tape.knots)[run.pieces], tape.count = run.t, run.pieces + 1
    if poison != 0:
        for i in range(n, _COUNT * n):
            piece[i] = 0.0
        return 0
    run.offered, run.offered_end = 1, end
    return 1


offer = entry(_offer, "iidiid")
