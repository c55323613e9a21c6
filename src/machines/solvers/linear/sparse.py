"""A large matrix is factored as L·U, on a pattern that is found once.

The pattern is that of the Cholesky factor of W + Wᵀ, from its elimination tree: see Davis, "Direct Methods
for Sparse Linear Systems", chapter 4.

`pattern` has four rows: each unknown's place in the order of elimination; where each row of the factors
starts; where its pivot is; and the column of each number that is stored.
"""

from machines.native.functions import doubles, entry, integers, integers_from, native
from machines.native.records import Address, Doubles, Integers
from machines.solvers.linear.matrix import NewtonMatrix


def _fill(
    size: int, starts: Integers, columns: Integers, work: Address, counts: Integers, out: Address
) -> int:
    """Find L's entries, from those below the diagonal of W + Wᵀ, given by `starts` and `columns` of its rows.

    From each of those, the elimination tree leads to the columns in which L has an entry in the same row.
    `counts` gains 1 for each such column. `out`, if it is given, takes the row at the place that the count
    pointed to. `work` has room for 2·size integers.
    """
    parent, last_seen = integers(work), integers_from(work, size)
    for i in range(size):
        parent[i] = i
        last_seen[i] = i
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            while last_seen[j] != i:
                last_seen[j] = i
                if parent[j] == j:
                    parent[j] = i
                if out:
                    integers(out)[counts[j]] = i
                counts[j] += 1
                j = parent[j]
    return 0


@native
def _pattern_row(matrix: NewtonMatrix, which: int) -> Integers:
    return integers_from(matrix.pattern, which * (matrix.size + 1))


def _factor(matrix: NewtonMatrix) -> float:
    """Doolittle's elimination, a row at a time. It returns 0 if a pivot is zero, and otherwise 1.

    A pivot is stored as its reciprocal.
    """
    starts, pivots, columns = _pattern_row(matrix, 1), _pattern_row(matrix, 2), _pattern_row(matrix, 3)
    a, row = doubles(matrix.factors), doubles(matrix.work)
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


def _substitute(matrix: NewtonMatrix, right: Doubles, out: Doubles) -> float:
    """Solve with L by forward substitution, and then with U by back substitution."""
    rank = _pattern_row(matrix, 0)
    starts, pivots, columns = _pattern_row(matrix, 1), _pattern_row(matrix, 2), _pattern_row(matrix, 3)
    a, x = doubles(matrix.factors), doubles(matrix.work)
    for i in range(matrix.size):
        x[rank[i]] = right[i] if i < matrix.states else 0.0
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
        out[i] = x[rank[i]]
    return 0.0


fill = entry(_fill)
factor = entry(_factor)
substitute = entry(_substitute)
