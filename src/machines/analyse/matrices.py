"""A stack of sparse matrices that share one pattern, with one matrix for each set of parameter values."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from machines.expression.tables import Array, Index, Mask

if TYPE_CHECKING:
    from scipy.sparse import sparray

# Given b, it returns the x with A·x = b.
LinearSolver: TypeAlias = Callable[[Array], Array]

# Up to this size, NumPy solves a whole stack of dense matrices sooner than SciPy factors each sparse one.
LARGEST_DENSE = 120


@dataclass(frozen=True)
class Matrices:
    """Square matrices in coordinate form. Matrix m has `values[m, k]` at `rows[k], columns[k]`.

    Attributes:
        size: The number of rows, and of columns, of each matrix.
        rows: The row of each entry. No pair of a row and a column occurs twice.
        columns: The column of each entry.
        values: The entries, with the shape (matrices, entries).
    """

    size: int
    rows: Index
    columns: Index
    values: Array

    def __getitem__(self, which: slice | Index | Mask) -> Matrices:
        return replace(self, values=self.values[which])

    def __abs__(self) -> Matrices:
        return replace(self, values=abs(self.values))

    def dense(self) -> Array:
        stack = np.zeros((len(self.values), self.size, self.size))
        stack[:, self.rows, self.columns] = self.values
        return stack

    def sparse(self, m: int) -> sparray:
        from scipy.sparse import csc_array

        return csc_array((self.values[m], (self.rows, self.columns)), shape=(self.size, self.size))

    def within(self, chosen: Index) -> Matrices:
        """The submatrices of the chosen rows and columns."""
        place = np.full(self.size, -1)
        place[chosen] = np.arange(len(chosen))
        rows, columns = place[self.rows], place[self.columns]
        kept = (rows >= 0) & (columns >= 0)
        return Matrices(len(chosen), rows[kept], columns[kept], self.values[:, kept])

    def diagonal(self) -> Array:
        diagonal = np.zeros((len(self.values), self.size))
        on = self.rows == self.columns
        diagonal[:, self.rows[on]] = self.values[:, on]
        return diagonal

    def fastest_rate(self) -> Array:
        """For each matrix of rates, a fastest rate that does not depend on the states' units."""
        fastest = abs(self.diagonal()).max(axis=1, initial=0.0)
        return np.where(fastest > 0, fastest, 1.0)

    def _sums(self, terms: Array, lines: Index) -> Array:
        count = len(terms)
        places = (np.arange(count)[:, None] * self.size + lines).ravel()
        return np.bincount(places, terms.ravel(), count * self.size).reshape(count, self.size).astype(float)

    def column_sums(self) -> Array:
        return self._sums(self.values, self.columns)

    def times(self, x: Array) -> Array:
        """Each matrix times its own row of `x`."""
        return self._sums(self.values * x[:, self.columns], self.rows)

    def resolvent(self, shift: Array, blocks: Index | None = None) -> LinearSolver:
        """The function x ↦ (shift − A)⁻¹·x for each matrix A. It gives NaN where there is no inverse.

        With `blocks`, large matrices are solved by `gmres_solver` and are not factored whole.
        """
        if self.size <= LARGEST_DENSE:
            stack = shift[:, None, None] * np.eye(self.size) - self.dense()
            return lambda x: solved(stack, x[:, :, None])[:, :, 0]
        from scipy.sparse import eye_array

        shifted = (each * eye_array(self.size) - self.sparse(m) for m, each in enumerate(shift))
        solvers = [factored(each) if blocks is None else gmres_solver(each, blocks) for each in shifted]
        return lambda x: np.array([solve(row) for solve, row in zip(solvers, x, strict=True)])


def solved(stack: Array, right: Array) -> Array:
    """`numpy.linalg.solve`, but a singular matrix gives NaN and spoils no other."""
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(stack, right), dtype=float)
    if len(stack) == 1:
        return np.full(right.shape, np.nan)
    half = len(stack) // 2
    return np.concatenate([solved(stack[:half], right[:half]), solved(stack[half:], right[half:])])


def factored(matrix: sparray) -> LinearSolver:
    """The function x ↦ A⁻¹·x, by sparse LU factors. It gives NaN if A is singular."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve  # type: ignore[no-any-return]
    except RuntimeError:
        return lambda x: np.full(x.shape, np.nan)


def gmres_solver(matrix: sparray, blocks: Index) -> LinearSolver:
    """The function x ↦ A⁻¹·x to about eight digits, by GMRES. It gives NaN if that does not converge.

    `blocks` gives each row the number of its box. The factors of a network with far links are nearly full,
    while those of its boxes alone are cheap, and serve as the preconditioner.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    inner = matrix.tocoo(copy=True)
    inner.data[blocks[inner.row] != blocks[inner.col]] = 0.0
    inner.eliminate_zeros()
    preconditioner = factored(inner)
    operator = LinearOperator(matrix.shape, lambda x: preconditioner(matrix @ x), dtype=float)

    def solve(right: Array) -> Array:
        x, failed = gmres(operator, preconditioner(right), rtol=1e-8, restart=80, maxiter=2)
        return np.full(x.shape, np.nan) if failed else x

    return solve
