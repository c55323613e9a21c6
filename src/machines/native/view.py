"""Arrays and tables as compiled code sees them."""

from __future__ import annotations

from ctypes import Structure, addressof, c_char

import numpy as np
from numpy.typing import NDArray

from machines.expression.tables import Table
from machines.native.records import Address, record

# A context is an array of integers through which a compiled routine reaches what lies outside it.
LOOKUP = 0  # The address of the function that reads one column of a table.
READ_ROW = 1  # The address of the function that reads many columns.
CALLBACK = 2  # The address of the function that calls Python.
UNANSWERED = 3  # How many calls of Python have ended in an exception.
INDICES = 4  # The address of the indices that the routine's loops read.
TABLES = 5  # From here on, the address of each table's `View`.


def address(array: NDArray[np.generic]) -> Address:
    """Where a contiguous array begins."""
    try:
        # This takes a quarter of the time of `array.ctypes`. NumPy's stubs do not say that it is a buffer.
        return addressof(c_char.from_buffer(array))  # type: ignore[arg-type, unused-ignore]
    except (TypeError, ValueError):  # It is read-only, or empty.
        return array.ctypes.data


@record
class View(Structure):
    """A `Table`, which is a piecewise polynomial, for compiled code.

    Attributes:
        knots: Where each piece begins.
        coefs: The coefficients, by piece, power and column.
        count: The number of knots.
        powers: The number of coefficients of each polynomial.
        columns: The number of polynomials in each piece.
        outside: What is read beyond the knots, as in `Table`.
        hint: The piece that was last read, where the next search begins.
        furthest: The greatest x that has been asked for.
    """

    knots: Address
    coefs: Address
    count: int
    powers: int
    columns: int
    outside: int
    hint: int
    furthest: float

    @property
    def at(self) -> Address:
        return addressof(self)

    @classmethod
    def of(cls, table: Table) -> View:
        view = cls(address(table.knots), address(table.coefs), *table.coefs.shape, table.outside)
        view.table = table  # Keeps the arrays alive.
        return view
