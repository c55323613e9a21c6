"""Large matrices that stay whole while a function is traced, so that a product with one is a single node.

A contact matrix among 1,000 groups would otherwise need a million nodes. `product(anchor, *vector)` is a
`Matrix` times the vector, and `row(product)` is one element of the result. A matrix of parameters begins at
the parameter `anchor`. One of plain numbers holds them itself, and its anchor is not used.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from machines.expression.graph import PRODUCT, ROW, ZERO, Graph, Untraceable
from machines.expression.scalars import Traced, node_of
from machines.expression.tables import Array, Index

# An array whose elements are plain numbers or tracers.
Objects: TypeAlias = NDArray[np.object_]
# With more entries than this, a node for each takes longer to make than everything else.
LARGE = 10_000
# A loop over the entries that are not zero is faster than a dense product below about this share of them.
_DENSE = 0.1


class Matrix(NamedTuple):
    """The data of a `product` node.

    Attributes:
        rows: The number of rows.
        columns: The number of columns.
        numbers: Its entries as doubles, in bytes so that they can be hashed. Empty if they are parameters.
        is_transposed: Whether the entries are stored column by column, and not row by row.
    """

    rows: int
    columns: int
    numbers: bytes = b""
    is_transposed: bool = False

    @property
    def weights(self) -> Array:
        """Its plain numbers, in the order in which they are stored."""
        return np.frombuffer(self.numbers)

    @property
    def starts(self) -> Index:
        """Where each row's `entries` begin."""
        if not self.numbers:
            return np.arange(self.rows + 1) * self.columns
        return np.append(0, np.cumsum(np.count_nonzero(self.weights[self._places()], axis=1)))

    def entries(self) -> tuple[Index, Index]:
        """Row by row, the place in storage and the column of each entry, leaving out plain zeros."""
        places = self._places()
        rows, columns = np.nonzero(self.weights[places] if self.numbers else np.ones(places.shape))
        return places[rows, columns], columns

    def times(self, vector: Sequence[float], parameters: Sequence[float] | Array) -> Array:
        """Its product with a vector of plain numbers. `parameters` begin with the anchor."""
        stored = self.weights if self.numbers else np.asarray(parameters[: self.rows * self.columns])
        matrix = stored.reshape(-1, self.rows).T if self.is_transposed else stored.reshape(self.rows, -1)
        return np.asarray(matrix @ np.array(vector))

    def transposed(self) -> Matrix:
        return Matrix(self.columns, self.rows, self.numbers, not self.is_transposed)

    def _places(self) -> Index:
        """For each row and column, where the entry is stored."""
        places = np.arange(self.rows * self.columns)
        return places.reshape(-1, self.rows).T if self.is_transposed else places.reshape(self.rows, -1)


class ScaledMatrix(NamedTuple):
    """diag(left) · matrix · diag(right). Each side is one number or a vector, plain or traced."""

    left: float | Objects
    matrix: Matrix
    anchor: int
    right: float | Objects


class MatrixSum:
    """A sum of scaled matrices, which is what a large matrix becomes under the operations that keep it whole.

    Any other operation raises `needs_elements()`, and the function is then traced again, element by element.

    Attributes:
        tracer: Any tracer of the graph, from which others like it are made.
    """

    ndim = 2

    def __init__(self, tracer: Traced, terms: Sequence[ScaledMatrix]) -> None:
        self.tracer = tracer
        self._terms = terms
        self.shape = (terms[0].matrix.rows, terms[0].matrix.columns)
        self.size = self.shape[0] * self.shape[1]

    @classmethod
    def of_numbers(cls, tracer: Traced, array: Array) -> Self:
        matrix = Matrix(len(array), array.shape[1], array.astype(float).tobytes())
        return cls(tracer, [ScaledMatrix(1.0, matrix, ZERO, 1.0)])

    @classmethod
    def of_parameters(cls, tracer: Traced, first: int, shape: Sequence[int]) -> Self:
        anchor = tracer.graph.node("param", (), first)
        return cls(tracer, [ScaledMatrix(1.0, Matrix(shape[0], shape[1]), anchor, 1.0)])

    def _with(self, terms: Sequence[ScaledMatrix]) -> Self:
        return type(self)(self.tracer, terms)

    def transposed(self) -> Self:
        return self._with(
            [ScaledMatrix(t.right, t.matrix.transposed(), t.anchor, t.left) for t in self._terms]
        )

    def plus(self, other: object) -> Self:
        if not isinstance(other, MatrixSum) or other.shape != self.shape:
            raise needs_elements()
        return self._with([*self._terms, *other._terms])

    def scaled(self, operation: np.ufunc, by: object) -> Self:
        """The matrix multiplied or divided by a number, a row or a column."""
        factors = np.asarray(by, dtype=object)
        rows, columns = self.shape
        if factors.shape in ((), (rows, 1)):
            return self._with([t._replace(left=operation(t.left, factors.ravel())) for t in self._terms])
        if factors.shape in ((columns,), (1, columns)):
            return self._with([t._replace(right=operation(t.right, factors.ravel())) for t in self._terms])
        raise needs_elements()

    def times(self, other: object) -> Objects:
        """Its product with a vector, or with each column of a small matrix."""
        array = np.asarray(other, dtype=object)
        if array.ndim not in (1, 2) or len(array) != self.shape[1]:
            raise needs_elements()
        if array.ndim == 2:
            return np.stack([self.times(column) for column in array.T], axis=1)
        return np.asarray(sum(term.left * self._product(term, term.right * array) for term in self._terms))

    def _product(self, term: ScaledMatrix, vector: Objects) -> Objects:
        graph = self.tracer.graph
        product = graph.node(PRODUCT, (term.anchor, *[node_of(graph, x) for x in vector]), term.matrix)
        rows = (type(self.tracer)(graph, graph.node(ROW, (product,), i)) for i in range(term.matrix.rows))
        return np.fromiter(rows, object, term.matrix.rows)


def is_large(value: object) -> bool:
    """Whether it is a matrix of plain numbers that is worth keeping whole."""
    if type(value) is not np.ndarray or value.ndim != 2 or value.dtype.kind not in "biuf":
        return False
    return value.size > LARGE and bool(np.count_nonzero(value) > _DENSE * value.size)


def needs_elements() -> Untraceable:
    return Untraceable("it needs the elements of a large matrix")


def has_products(graph: Graph) -> bool:
    return any(node[0] == PRODUCT for node in graph.nodes)
