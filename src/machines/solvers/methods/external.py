"""A step that SciPy took, in the form of one of ours: its polynomial goes into the step's piece."""

import math

import numpy as np

from machines.compile.lookup import view_at
from machines.native.functions import doubles, entry, native
from machines.native.records import Address, Doubles
from machines.solvers.step import NEXT, Step, Y, coefficients, row

# The number of coefficients that SciPy's polynomials need, and as many of Chebyshev's points of a step.
SCIPY_POWERS = 8
POINTS = (1 - np.cos(np.pi * np.arange(SCIPY_POWERS) / (SCIPY_POWERS - 1))) / 2


def _fit_piece(step: Step, end: float, series: Address, terms: int, unit: float) -> int:
    """Make the step's piece the polynomial through the states at `POINTS`. 1 if they are all finite.

    The piece must hold those states, with a row for each point. Or else `series` has, for each state, the
    first `terms` coefficients of its series in powers of (t − end) / unit.
    """
    n, h = step.size, max(end - step.t, 1e-40)
    piece = coefficients(step, 0)
    is_finite = True
    for i in range(n):
        for j in range(SCIPY_POWERS if series else 0):
            x = h * (POINTS[j] - 1) / unit
            value = 0.0
            for power in range(terms - 1, -1, -1):
                value = value * x + doubles(series)[i * terms + power]
            piece[j * n + i] = value
        row(step, NEXT)[i] = piece[(SCIPY_POWERS - 1) * n + i]
        _interpolate_column(piece, i, n, h)
        piece[i] = row(step, Y)[i]
        is_finite &= math.isfinite(piece[n + i])
    dense = view_at(step.dense)
    doubles(dense.knots)[step.piece] = step.t
    dense.count = step.piece + 1
    if not is_finite:
        for i in range(n, SCIPY_POWERS * n):
            piece[i] = 0.0
    return int(is_finite)


@native
def _interpolate_column(piece: Doubles, i: int, n: int, h: float) -> None:
    """Turn the values in column i into the coefficients of the powers from 1 on, in place."""
    # Newton's divided differences.
    for order in range(1, SCIPY_POWERS):
        for j in range(SCIPY_POWERS - 1, order - 1, -1):
            rise = piece[j * n + i] - piece[(j - 1) * n + i]
            piece[j * n + i] = rise / (h * (POINTS[j] - POINTS[j - order]))
    # His form of the polynomial, multiplied out.
    for order in range(SCIPY_POWERS - 2, 0, -1):
        for j in range(order, SCIPY_POWERS - 1):
            piece[j * n + i] -= h * POINTS[order] * piece[(j + 1) * n + i]


fit_piece = entry(_fit_piece)
