"""Large matrices that stay whole while a function is traced, so that a product with one is a single node.

`product(anchor, *vector)` is a `Matrix` times the vector, and `row(product)` one element of the result. A
matrix of parameters begins at the parameter `anchor`; one of plain numbers holds them itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from machines.expression.graph import PRODUCT, ROW, ZERO, Graph, Untraceable
from machines.expression.scalars import Traced, node_of
from machines.expression.tables import Array, Index

# With more entries than this, a node for each takes longer to make than everything else.
LARGE = 10_000
# A loop over the entries that are not zero is faster than a dense product below about this share of them.
_DENSE = 0.1


class Matrix(NamedTuple):
    """The data of a `product` node. It lies row by row, or if `is_transposed` column by column."""

    rows: int
    columns: int
    numbers: bytes = b""
    is_transposed: bool = False

    @property
    def weights(self) -> Array:
        return np.frombuffer(self.numbers)

    def _places(self) -> Index:
        places = np.arange(self.rows * self.columns)
        return places.reshape(-1, self.rows).T if self.is_transposed else places.reshape(self.rows, -1)

    @property
    def starts(self) -> Index:
        """Where each row's `entries` begin."""
        if not self.numbers:
            return np.arange(self.rows + 1) * self.columns
        return np.append(0, np.cumsum(np.count_nonzero(self.weights[self._places()], axis=1)))

    def entries(self) -> tuple[Index, Index]:
        """Row by row, the place and the column of each entry but the plain zeros."""
        places = self._places()
        rows, columns = np.nonzero(self.weights[places] if self.numbers else np.ones(places.shape))
        return places[rows, columns], columns

    def times(self, vector: Sequence[float], parameters: Any) -> Any:
        """The product with plain numbers. `parameters` begin with the anchor."""
        flat = self.weights if self.numbers else np.asarray(parameters[: self.rows * self.columns])
        matrix = flat.reshape(-1, self.rows).T if self.is_transposed else flat.reshape(self.rows, -1)
        return matrix @ np.array(vector)


class Term(NamedTuple):
    """diag(left) · matrix · diag(right). Each side is one number or a vector, plain or traced."""

    left: Any
    matrix: Matrix
    anchor: int
    right: Any


class Whole:
    """A sum of scaled matrices. Any use that needs its elements has the function traced again with them.

    `tracer` is any of the graph's, to make others like.
    """

    ndim = 2

    def __init__(self, tracer: Traced, terms: Sequence[Term]) -> None:
        self.tracer, self._terms = tracer, terms
        self.shape = terms[0].matrix.rows, terms[0].matrix.columns
        self.size = self.shape[0] * self.shape[1]

    @classmethod
    def of_numbers(cls, tracer: Traced, array: Array) -> Any:
        return cls(
            tracer, [Term(1.0, Matrix(len(array), array.shape[1], array.astype(float).tobytes()), ZERO, 1.0)]
        )

    @classmethod
    def of_parameters(cls, tracer: Traced, first: int, shape: Sequence[int]) -> Any:
        return cls(
            tracer, [Term(1.0, Matrix(shape[0], shape[1]), tracer.graph.node("param", (), first), 1.0)]
        )

    def _with(self, terms: Sequence[Term]) -> Any:
        return type(self)(self.tracer, terms)

    def transposed(self) -> Any:
        def flipped(matrix: Matrix) -> Matrix:
            return Matrix(matrix.columns, matrix.rows, matrix.numbers, not matrix.is_transposed)

        return self._with([Term(right, flipped(m), anchor, left) for left, m, anchor, right in self._terms])

    def plus(self, other: Any) -> Any:
        if not isinstance(other, Whole) or other.shape != self.shape:
            raise needs_elements()
        return self._with([*self._terms, *other._terms])

    def scaled(self, operation: np.ufunc, by: Any) -> Any:
        """Multiplied or divided by a number, a row or a column."""
        by, (rows, columns) = np.asarray(by, dtype=object), self.shape
        if by.shape in ((), (rows, 1)):
            return self._with([t._replace(left=operation(t.left, by.ravel())) for t in self._terms])
        if by.shape in ((columns,), (1, columns)):
            return self._with([t._replace(right=operation(t.right, by.ravel())) for t in self._terms])
        raise needs_elements()

    def times(self, other: Any) -> Any:
        """Its product with a vector, or with each column of a small matrix, as an array of objects."""
        other = np.asarray(other, dtype=object)
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise needs_elements()
        if other.ndim == 2:
            return np.stack([self.times(column) for column in other.T], axis=1)
        return sum(left * self._product(m, anchor, right * other) for left, m, anchor, right in self._terms)

    def _product(self, matrix: Matrix, anchor: int, vector: Any) -> Any:
        graph, rows = self.tracer.graph, np.empty(matrix.rows, dtype=object)
        product = graph.node(PRODUCT, (anchor, *[node_of(graph, x) for x in vector]), matrix)
        rows[:] = [type(self.tracer)(graph, graph.node(ROW, (product,), i)) for i in range(matrix.rows)]
        return rows


def is_large(value: Any) -> bool:
    """Whether it is a matrix of plain numbers that is worth keeping whole."""
    if (
        type(value) is not np.ndarray
        or value.ndim != 2
        or value.size <= LARGE
        or value.dtype.kind not in "biuf"
    ):
        return False
    return bool(np.count_nonzero(value) > _DENSE * value.size)


def needs_elements() -> Untraceable:
    return Untraceable("it needs the elements of a large matrix")


def has_products(graph: Graph) -> bool:
    return any(node[0] == PRODUCT for node in graph.nodes)
