"""A small matrix is inverted, by Gauss-Jordan elimination.

A step solves with it nine times, and a product with the inverse is far quicker than two substitutions, each
of whose rows must wait for the last. The matrix is stored by columns.
"""

from machines.compile.vectors import weighted_sum
from machines.native.functions import doubles, entry
from machines.solvers.linear.matrix import matrix_at


def _invert(at: int, _: int, __: int) -> float:
    matrix = matrix_at(at)
    n = matrix.size
    for k in range(n):
        own = doubles(matrix.factors + 8 * k * n)
        if own[k] == 0:
            return 0.0
        scale, own[k] = 1 / own[k], 1.0
        for i in range(n):
            own[i] *= scale
        for j in range(n):
            other = doubles(matrix.factors + 8 * j * n)
            if j != k and other[k] != 0:
                multiple, other[k] = other[k], 0.0
                for i in range(n):
                    other[i] -= multiple * own[i]
    return 1.0


def _multiply(at: int, right_at: int, out_at: int) -> float:
    matrix = matrix_at(at)
    zeros, inverse, n = doubles(matrix.work), doubles(matrix.factors), matrix.states
    weighted_sum(doubles(out_at), zeros, 1.0, inverse, matrix.size, doubles(right_at), 0, n, n)
    return 0.0


invert = entry(_invert, "diii")
multiply = entry(_multiply, "diii")
