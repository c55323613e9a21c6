"""A large matrix is factored as L·U, on a pattern that is found once.

The pattern is that of the Cholesky factor of W + Wᵀ, from its elimination tree: see Davis, "Direct Methods
for Sparse Linear Systems", chapter 4.

`pattern` has four rows: each unknown's place in the order of elimination; where each row of the factors
starts; where its pivot is; and the column of each number that is stored.
"""

from typing import Any

from machines.native.functions import doubles, entry, integers, native
from machines.solvers.linear.matrix import matrix_at


def _fill(size: int, starts_at: int, columns_at: int, work_at: int, counts_at: int, out_at: int) -> int:
    """Walk up the tree from each entry below the diagonal, to the columns in which L has one in that row.

    `counts` gains 1 for each such column, and `out`, if given, takes the row at the place that it pointed to.
    """
    starts, columns, counts = integers(starts_at), integers(columns_at), integers(counts_at)
    parent, seen = integers(work_at), integers(work_at + 8 * size)
    for i in range(size):
        parent[i], seen[i] = i, i
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            while seen[j] != i:
                parent[j], seen[j] = i if parent[j] == j else parent[j], i
                if out_at:
                    integers(out_at)[counts[j]] = i
                counts[j] += 1
                j = parent[j]
    return 0


@native
def _parts(matrix: Any) -> tuple[Any, Any, Any, Any]:
    at, row = matrix.pattern, 8 * (matrix.size + 1)
    return integers(at), integers(at + row), integers(at + 2 * row), integers(at + 3 * row)


def _factor(at: int, _: int, __: int) -> float:
    """Doolittle's elimination, a row at a time. A pivot is stored as its reciprocal."""
    matrix = matrix_at(at)
    (_rank, starts, pivots, columns), a, row = _parts(matrix), doubles(matrix.factors), doubles(matrix.work)
    for i in range(matrix.size):
        for k in range(starts[i], starts[i + 1]):
            row[columns[k]] = a[k]
        for k in range(starts[i], pivots[i]):
            j = columns[k]
            multiple = row[j] = row[j] * a[pivots[j]]
            for m in range(pivots[j] + 1, starts[j + 1] if multiple != 0 else 0):
                row[columns[m]] -= multiple * a[m]
        if row[i] == 0:
            return 0.0
        for k in range(starts[i], starts[i + 1]):
            a[k] = row[columns[k]]
        a[pivots[i]] = 1 / row[i]
    return 1.0


def _substitute(at: int, right_at: int, out_at: int) -> float:
    matrix = matrix_at(at)
    (rank, starts, pivots, columns), a, x = _parts(matrix), doubles(matrix.factors), doubles(matrix.work)
    for i in range(matrix.size):
        x[rank[i]] = doubles(right_at)[i] if i < matrix.states else 0.0
    for i in range(matrix.size):
        total = x[i]
        for k in range(starts[i], pivots[i]):
            total -= a[k] * x[columns[k]]
        x[i] = total
    for i in range(matrix.size - 1, -1, -1):
        total = x[i]
        for k in range(pivots[i] + 1, starts[i + 1]):
            total -= a[k] * x[columns[k]]
        x[i] = total * a[pivots[i]]
    for i in range(matrix.states):
        doubles(out_at)[i] = x[rank[i]]
    return 0.0


fill = entry(_fill, "iiiiiii")
factor = entry(_factor, "diii")
substitute = entry(_substitute, "diii")
