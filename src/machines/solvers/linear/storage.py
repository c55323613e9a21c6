"""How a model's matrix is stored and solved with. That depends only on where its Jacobian has entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from machines.native.functions import Entry
from machines.native.view import address
from machines.solvers.linear import dense, sparse
from machines.solvers.linear.matrix import NewtonMatrix
from machines.solvers.memory import memory_size

# Up to this size a matrix is dense, without a look at its pattern.
_SMALL = 24
# How many operations on a dense matrix take as long as one on a sparse matrix.
_VECTOR_GAIN = 6
_SOLVES = 9


@dataclass(frozen=True)
class Storage:
    """`cost` is the time of a step's linear algebra, in operations. `blank` points into `indices`."""

    blank: NewtonMatrix
    indices: tuple[Any, ...]
    cost: float

    def matrix(self, routine: int, memory: int, context: int) -> tuple[NewtonMatrix, Any]:
        """A matrix for one run, and the array that it works in."""
        matrix = NewtonMatrix.from_buffer_copy(self.blank)
        numbers = np.zeros(matrix.stored + matrix.count + 1 + matrix.size)
        matrix.routine, matrix.memory, matrix.context = routine, memory, context
        at = matrix.factors = address(numbers)
        at = matrix.entries = at + 8 * matrix.stored
        matrix.work = at + 8 * (matrix.count + 1)
        return matrix, numbers


def storage_for(rows: Any, columns: Any, states: int) -> Storage | None:
    """The quicker of dense and sparse, for a Jacobian with these entries. None if it fills the memory."""
    size = max(states, int(rows.max(initial=0)) + 1)
    own, dense_cost = np.arange(states), (size + _SOLVES) * size**2 / _VECTOR_GAIN
    diagonal = np.full(states, len(rows))
    on = np.flatnonzero((rows == columns) & (rows < states))
    diagonal[rows[on]] = on

    def stored_as(
        count: int, places: Any, middle: Any, pattern: Any, functions: list[Callable[[], Entry]], cost: float
    ) -> Storage:
        indices = tuple(np.ascontiguousarray(each, np.int64) for each in (places, diagonal, middle, pattern))
        blank = NewtonMatrix(count=len(rows), size=size, states=states, stored=count)
        blank.places, blank.diagonal, blank.middle, blank.pattern = map(address, indices)
        blank.factor, blank.solve = (function().address for function in functions)
        return Storage(blank, indices, cost)

    if size > _SMALL:
        rank = _elimination_order(rows, columns, size)
        ends = np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns])
        lower, counts = _pattern(*ends, size), np.zeros(size, np.int64)
        _fill(lower, counts, None)
        stored = size + 2 * int(counts.sum())
        if 64 * stored > memory_size():
            return None
        cost = float(np.square(counts, dtype=float).sum() + (_SOLVES + 3) * stored)
        if cost < dense_cost:
            keys = _stored_keys(lower, counts)
            starts = keys.searchsorted(size * np.arange(size + 1))
            pivots = keys.searchsorted((size + 1) * np.arange(size + 1))
            pattern = np.concatenate([rank, [0], starts, pivots, keys % size])
            places = keys.searchsorted(rank[rows] * size + rank[columns])
            return stored_as(
                stored, places, pivots[rank[own]], pattern, [sparse.factor, sparse.substitute], cost
            )
    places = columns * size + rows
    return stored_as(size**2, places, own * (size + 1), own, [dense.invert, dense.multiply], dense_cost)


def _pattern(rows: Any, columns: Any, size: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))


def _elimination_order(rows: Any, columns: Any, size: int) -> Any:
    """Each unknown's place, by SuperLU's minimum degree. Those with very many neighbours go last."""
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


def _fill(lower: Any, counts: Any, out: Any) -> None:
    size = len(counts)
    arrays = (
        lower.indptr.astype(np.int64),
        lower.indices.astype(np.int64),
        np.empty(2 * size, np.int64),
        counts,
    )
    sparse.fill().call(size, *map(address, arrays), 0 if out is None else address(out))


def _stored_keys(lower: Any, counts: Any) -> Any:
    """row·size + column for each number in the factors, in order."""
    size, rows = len(counts), np.empty(counts.sum(), np.int64)
    _fill(lower, counts.cumsum() - counts, rows)
    own = np.arange(size)
    columns = own.repeat(counts)
    return np.sort(np.concatenate([rows * size + columns, columns * size + rows, own * (size + 1)]))
