"""A small matrix is inverted, by Gauss-Jordan elimination.

A step solves with it nine times, and a product with the inverse is far quicker than two substitutions, each
of whose rows must wait for the last. The matrix is stored by columns.
"""

from machines.compile.vectors import weighted_sum
from machines.native.functions import doubles, doubles_from, entry
from machines.native.records import Doubles
from machines.solvers.linear.matrix import NewtonMatrix


def _invert(matrix: NewtonMatrix) -> float:
    """Invert in place, by operations on columns. It returns 0 if a pivot is zero, and otherwise 1."""
    n = matrix.size
    for k in range(n):
        pivot_column = doubles_from(matrix.factors, k * n)
        if pivot_column[k] == 0:
            return 0.0
        scale = 1 / pivot_column[k]
        pivot_column[k] = 1.0
        for i in range(n):
            pivot_column[i] *= scale
        for j in range(n):
            column = doubles_from(matrix.factors, j * n)
            multiple = column[k]
            if j != k and multiple != 0:
                column[k] = 0.0
                for i in range(n):
                    column[i] -= multiple * pivot_column[i]
    return 1.0


def _multiply(matrix: NewtonMatrix, right: Doubles, out: Doubles) -> float:
    """out = W⁻¹·right, which is a weighted sum of the inverse's columns."""
    zeros, inverse = doubles(matrix.work), doubles(matrix.factors)
    weighted_sum(out, zeros, 1.0, inverse, matrix.size, right, 0, matrix.states, matrix.states)
    return 0.0


invert = entry(_invert)
multiply = entry(_multiply)
