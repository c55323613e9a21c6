"""Arrays and tables as compiled code sees them."""

from __future__ import annotations

from ctypes import POINTER, Structure, addressof, c_double, c_int64, c_size_t, cast, sizeof
from typing import Any

from numpy import ndarray

from machines.expression.tables import Table

# The words of a context. The address of each table follows them.
LOOKUP, READ_ROW, CALLBACK, UNANSWERED, INDICES, SHARE, TABLES = range(7)
# The word after the header of the object at each address, counted in words.
_AFTER_HEADER, _WORD = cast(object.__basicsize__, POINTER(c_size_t)), sizeof(c_size_t)


def address(array: Any) -> int:
    """Where a contiguous array begins."""
    if type(array) is ndarray:
        # NumPy's ABI puts the pointer straight after the object's header. `ctypes.data` is far slower.
        found: int = _AFTER_HEADER[id(array) // _WORD]
        return found
    return int(array.ctypes.data)


def fields(integers: str, reals: str) -> list[tuple[str, Any]]:
    return [
        (name, kind) for names, kind in ((integers, c_int64), (reals, c_double)) for name in names.split()
    ]


class View(Structure):
    """A `Table`. `hint` is the piece last read, and `furthest` the greatest x that was asked for."""

    _fields_ = fields("knots coefs count powers columns outside hint", "furthest")

    @property
    def at(self) -> int:
        return addressof(self)

    @classmethod
    def of(cls, table: Table) -> View:
        view = cls(address(table.knots), address(table.coefs), *table.coefs.shape, table.outside)
        view.table = table  # Keeps the arrays alive.
        return view
