"""Small sparse matrices of expressions, for survival through a stage whose members move between levels."""

from typing import TypeAlias

from machines.expression.graph import ZERO, Graph
from machines.expression.tracer import Scalar, Tracer, apply, exp, node_of, where

# For each row, its entries that are not zero, as nodes by column.
Matrix: TypeAlias = list[dict[int, int]]
# The matrix exponential is taken by scaling and squaring, with this many squarings and terms of the series.
# It is right to about 1e-10 while a member changes level up to 200 times in one delay.
_SQUARINGS = 11
_TERMS = 6
# Below this, three terms of the series of (1 − e⁻ˣ)/x are right to rounding.
_SMALL = 1e-5


def product(graph: Graph, a: Matrix, b: Matrix, plus: tuple[float, Matrix] | None = None) -> Matrix:
    """a · b, or with `plus` = (weight, c), a · b + weight · c."""
    rows = []
    for i, row in enumerate(a):
        weighted_rows = [(entry, b[k]) for k, entry in row.items()]
        if plus:
            weighted_rows.append((graph.const(plus[0]), plus[1][i]))
        factors: dict[int, list[int]] = {}
        for weight, entries in weighted_rows:
            for j, entry in entries.items():
                factors.setdefault(j, []).extend((weight, entry))
        rows.append({j: graph.dot(pairs) for j, pairs in factors.items()})
    return rows


def diagonal(graph: Graph, value: Scalar, size: int) -> Matrix:
    return [{i: node_of(graph, value)} for i in range(size)]


def times(graph: Graph, matrix: Matrix, vector: list[Tracer]) -> list[Tracer]:
    """The product of a matrix and a vector."""
    column = product(graph, matrix, [{0: each.node} for each in vector])
    return [Tracer(graph, row.get(0, ZERO)) for row in column]


def survival(graph: Graph, exits: Matrix, wait: Scalar) -> tuple[Matrix, Matrix]:
    """The share U = exp(−Ω·wait) that is left after the delay, and its integral G, the mean time spent."""
    size = len(exits)
    if size == 1:
        x = Tracer(graph, exits[0][0]) * wait
        mean_survival = where(abs(x) < _SMALL, 1 - x / 2 + x * x / 6, -apply("expm1", -x) / x)
        return diagonal(graph, exp(-x), 1), diagonal(graph, wait * mean_survival, 1)
    step = wait / 2**_SQUARINGS
    identity = diagonal(graph, 1, size)
    # Over one short step h, G = h·(1 − Ωh/2 + (Ωh)²/6 − …), by Horner's rule.
    series = identity
    for k in range(_TERMS, 1, -1):
        factor = product(graph, diagonal(graph, -step / k, size), exits)
        series = product(graph, factor, series, plus=(1, identity))
    spent = product(graph, diagonal(graph, step, size), series)
    # U − 1 = −Ω·G is what is squared, since U itself would lose the small rates to rounding.
    change = product(graph, product(graph, diagonal(graph, -1, size), exits), spent)
    for _ in range(_SQUARINGS):
        spent = product(graph, change, spent, plus=(2, spent))
        change = product(graph, change, change, plus=(2, change))
    return product(graph, identity, change, plus=(1, identity)), spent


def solved(graph: Graph, matrix: Matrix, vector: list[Tracer]) -> list[Tracer]:
    """The solution x of matrix · x = vector, by Gaussian elimination without pivoting."""
    rows = [{j: Tracer(graph, node) for j, node in row.items()} for row in matrix]
    x = list(vector)
    for k, pivot in enumerate(rows):
        for i in [i for i in range(k + 1, len(rows)) if k in rows[i]]:
            factor = rows[i].pop(k) / pivot[k]
            rows[i] |= {j: rows[i].get(j, 0) - factor * entry for j, entry in pivot.items() if j != k}
            x[i] = x[i] - factor * x[k]
    for k in reversed(range(len(rows))):
        x[k] = (x[k] - sum(entry * x[j] for j, entry in rows[k].items() if j != k)) / rows[k][k]
    return x
