"""Small sparse matrices of expressions, for survival through a stage whose members move between levels."""

from typing import Any, TypeAlias

import numpy as np

from machines.expression.graph import ZERO, Graph
from machines.expression.tracer import Tracer, node_of, where

# For each row, its entries that are not zero, as nodes by column.
Matrix: TypeAlias = list[dict[int, int]]
# Scaling and squaring: right to about 1e-10 while a member leaves up to 200 times in one wait.
_SQUARINGS, _TERMS = 11, 6
# Below this, three terms of the series of (1 − e⁻ˣ)/x are right to rounding.
_SMALL = 1e-5


def product(graph: Graph, a: Matrix, b: Matrix, plus: tuple[tuple[float, Matrix], ...] = ()) -> Matrix:
    """a · b + Σ weight · matrix."""
    rows = []
    for i, row in enumerate(a):
        pairs: dict[int, list[int]] = {}
        for weight, terms in (*((entry, b[k]) for k, entry in row.items()), *_rows(graph, plus, i)):
            for j, entry in terms.items():
                pairs.setdefault(j, []).extend((weight, entry))
        rows.append({j: graph.dot(each) for j, each in pairs.items()})
    return rows


def _rows(graph: Graph, plus: tuple[tuple[float, Matrix], ...], i: int) -> list[tuple[int, dict[int, int]]]:
    return [(graph.const(weight), matrix[i]) for weight, matrix in plus]


def diagonal(graph: Graph, value: Any, size: int) -> Matrix:
    return [{i: node_of(graph, value)} for i in range(size)]


def times(graph: Graph, matrix: Matrix, vector: list[Tracer]) -> list[Tracer]:
    column = product(graph, matrix, [{0: each.node} for each in vector])
    return [Tracer(graph, row.get(0, ZERO)) for row in column]


def survival(graph: Graph, exits: Matrix, wait: Tracer) -> tuple[Matrix, Matrix]:
    """U = exp(−Ω·wait), and G = its integral over the wait: who is left at the end, and the time spent."""
    size = len(exits)
    if size == 1:
        x = Tracer(graph, exits[0][0]) * wait
        mean = where(abs(x) < _SMALL, 1 - x / 2 + x * x / 6, -np.expm1(-x) / x)
        return diagonal(graph, np.exp(-x), 1), diagonal(graph, wait * mean, 1)
    step, one = wait / 2**_SQUARINGS, diagonal(graph, 1, size)
    series = one
    for k in range(_TERMS, 1, -1):
        series = product(graph, product(graph, diagonal(graph, -step / k, size), exits), series, ((1, one),))
    spent = product(graph, diagonal(graph, step, size), series)
    # U − 1 is what is squared, since U itself would lose the small rates to rounding.
    lost = product(graph, product(graph, diagonal(graph, -1, size), exits), spent)
    for _ in range(_SQUARINGS):
        spent, lost = (product(graph, lost, each, ((2, each),)) for each in (spent, lost))
    return product(graph, one, lost, ((1, one),)), spent


def solved(graph: Graph, matrix: Matrix, vector: list[Tracer]) -> list[Tracer]:
    """x, where matrix · x = vector, by Gaussian elimination on the diagonal."""
    rows, x = [{j: Tracer(graph, node) for j, node in row.items()} for row in matrix], list(vector)
    for k, pivot in enumerate(rows):
        for i in [i for i in range(k + 1, len(rows)) if k in rows[i]]:
            factor = rows[i].pop(k) / pivot[k]
            rows[i] |= {j: rows[i].get(j, 0) - factor * entry for j, entry in pivot.items() if j != k}
            x[i] = x[i] - factor * x[k]
    for k in reversed(range(len(rows))):
        x[k] = (x[k] - sum(entry * x[j] for j, entry in rows[k].items() if j != k)) / rows[k][k]
    return x
