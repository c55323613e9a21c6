"""Records: blocks of named numbers that Python and compiled code both read and write.

A record is declared like a dataclass, and is a `ctypes.Structure` whose fields all start at zero:

    @record
    class Counter(Structure):
        total: float
        count: int
        values: Address

Python passes `ctypes.addressof(counter)` to compiled code, which reads and sets `counter.total` just as
Python does. A record does not keep alive the arrays whose addresses it holds, so its maker must.
"""

import inspect
from ctypes import Structure, c_bool, c_double, c_int64
from typing import Protocol, TypeAlias, TypeVar

# Where an array, a record or a compiled function lies in memory. The address 0 stands for none.
Address: TypeAlias = int

RecordT = TypeVar("RecordT", bound=Structure)
_C_TYPES: dict[type, type] = {int: c_int64, float: c_double, bool: c_bool}


class Doubles(Protocol):
    """A pointer to floats, in compiled code. It has no length, and its indices are not checked."""

    def __getitem__(self, index: int, /) -> float: ...

    def __setitem__(self, index: int, value: float, /) -> None: ...


class Integers(Protocol):
    """A pointer to 64-bit integers, in compiled code. It has no length, and its indices are not checked."""

    def __getitem__(self, index: int, /) -> int: ...

    def __setitem__(self, index: int, value: int, /) -> None: ...


def record(cls: type[RecordT]) -> type[RecordT]:
    """Give a structure one field for each annotation: `int`, `float`, `bool`, `Address` or another record."""
    annotations = inspect.get_annotations(cls, eval_str=True)
    kinds: list[type] = list(annotations.values())
    cls._fields_ = [(name, _C_TYPES.get(kind, kind)) for name, kind in zip(annotations, kinds, strict=True)]
    return cls
