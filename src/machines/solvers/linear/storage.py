"""How a model's matrix is stored and solved with. That depends only on where its Jacobian has entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from machines.expression.tables import Array, Index
from machines.native.functions import Entry
from machines.native.records import Address
from machines.native.view import address
from machines.solvers.linear import dense, sparse
from machines.solvers.linear.matrix import NewtonMatrix
from machines.solvers.memory import memory_size

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this size a matrix is dense, without a look at its pattern.
_SMALL = 24
# How many operations on a dense matrix take as long as one on a sparse matrix.
_VECTOR_GAIN = 6
# How many linear systems one step solves.
_SOLVES = 9
# The bytes that it takes to plan and to keep one number of the sparse factors.
_BYTES_FOR_EACH = 64


class RunMatrix(NamedTuple):
    """One run's `NewtonMatrix`, with what it points to, which must be kept for as long as it is used."""

    record: NewtonMatrix
    numbers: Array
    storage: Storage


@dataclass(frozen=True)
class Storage:
    """The layout of a model's matrix, which all its runs share.

    Attributes:
        factor, solve: The compiled functions for this layout.
        count, states, size, stored, places, diagonal_entries, diagonal_places, pattern: As in `NewtonMatrix`.
        cost: The time of one step's linear algebra, in operations.
    """

    factor: Callable[[], Entry[float]]
    solve: Callable[[], Entry[float]]
    count: int
    states: int
    size: int
    stored: int
    places: Index
    diagonal_entries: Index
    diagonal_places: Index
    pattern: Index
    cost: float

    def matrix(self, routine: Address, memory: Address, context: Address) -> RunMatrix:
        """A matrix for one run, whose Jacobian this routine computes."""
        numbers = np.zeros(self.stored + self.count + 1 + self.size)
        record = NewtonMatrix(
            routine=routine,
            memory=memory,
            context=context,
            count=self.count,
            states=self.states,
            size=self.size,
            stored=self.stored,
            factors=address(numbers),
            entries=address(numbers[self.stored :]),
            work=address(numbers[-self.size :]),
            places=address(self.places),
            diagonal_entries=address(self.diagonal_entries),
            diagonal_places=address(self.diagonal_places),
            pattern=address(self.pattern),
            factor=self.factor().address,
            solve=self.solve().address,
        )
        return RunMatrix(record, numbers, self)


def storage_for(rows: Index, columns: Index, states: int) -> Storage | None:
    """The quicker of dense and sparse, for a Jacobian with these entries. None if it fills the memory."""
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    as_dense = _dense_storage(rows, columns, states)
    size = as_dense.size
    if size <= _SMALL:
        return as_dense
    rank = _elimination_order(rows, columns, size)
    lower = _pattern(np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns]), size)
    column_counts = np.zeros(size, np.int64)
    _fill(lower, column_counts, None)
    stored = size + 2 * int(column_counts.sum())
    if _BYTES_FOR_EACH * stored > memory_size():
        return None
    cost = float(np.square(column_counts, dtype=float).sum() + (_SOLVES + 3) * stored)
    if cost >= as_dense.cost:
        return as_dense
    keys = _stored_keys(lower, column_counts)
    starts = keys.searchsorted(size * np.arange(size + 1))
    pivots = keys.searchsorted((size + 1) * np.arange(size + 1))
    return replace(
        as_dense,
        factor=sparse.factor,
        solve=sparse.substitute,
        stored=stored,
        places=keys.searchsorted(rank[rows] * size + rank[columns]),
        diagonal_places=pivots[rank[:states]],
        pattern=np.concatenate([rank, [0], starts, pivots, keys % size]),
        cost=cost,
    )


def _dense_storage(rows: Index, columns: Index, states: int) -> Storage:
    size = max(states, int(rows.max(initial=0)) + 1)
    on_diagonal = np.flatnonzero((rows == columns) & (rows < states))
    diagonal_entries = np.full(states, len(rows))
    diagonal_entries[rows[on_diagonal]] = on_diagonal
    return Storage(
        factor=dense.invert,
        solve=dense.multiply,
        count=len(rows),
        states=states,
        size=size,
        stored=size**2,
        places=columns * size + rows,
        diagonal_entries=diagonal_entries,
        diagonal_places=np.arange(states) * (size + 1),
        pattern=np.zeros(0, np.int64),
        cost=(size + _SOLVES) * size**2 / _VECTOR_GAIN,
    )


def _pattern(rows: Index, columns: Index, size: int) -> csr_array:
    from scipy.sparse import csr_array  # SciPy takes long to import.

    return csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))


def _elimination_order(rows: Index, columns: Index, size: int) -> Index:
    """Each unknown's place in the order of elimination, by SuperLU's minimum degree.

    Those with very many neighbours go last.
    """
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spilu

    links = _pattern(np.concatenate([rows, columns]), np.concatenate([columns, rows]), size)
    few = np.flatnonzero(np.diff(links.indptr) <= 10 * math.sqrt(size))
    rank = np.arange(size) + size
    if len(few):
        # Only the order is wanted, so the factors are as incomplete as can be.
        matrix = (links[few][:, few] + 4 * size * eye_array(len(few))).tocsc()
        matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        rank[few] = spilu(matrix, drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **options).perm_c
    return rank.argsort().argsort()


def _fill(lower: csr_array, counts: Index, out: Index | None) -> None:
    """Call `sparse.fill` on this pattern."""
    size = len(counts)
    arrays = (
        lower.indptr.astype(np.int64),
        lower.indices.astype(np.int64),
        np.empty(2 * size, np.int64),
        counts,
    )
    sparse.fill().call(size, *map(address, arrays), 0 if out is None else address(out))


def _stored_keys(lower: csr_array, counts: Index) -> Index:
    """row·size + column for each number in the factors, in order."""
    size = len(counts)
    rows = np.empty(counts.sum(), np.int64)
    _fill(lower, counts.cumsum() - counts, rows)
    own = np.arange(size)
    columns = own.repeat(counts)
    return np.sort(np.concatenate([rows * size + columns, columns * size + rows, own * (size + 1)]))
