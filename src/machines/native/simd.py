"""Four floats as one value in compiled code, so that one instruction works on them all.

A model's rows are mostly short, and a loop that LLVM vectorises by itself then spends its time checking for
overlaps. The type is added through Numba's documented interface for extensions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from machines.native.records import Doubles

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class Four(Protocol):
    """Four floats, which are added and multiplied element by element."""

    def __add__(self, other: "Four") -> "Four": ...

    def __mul__(self, other: "Four") -> "Four": ...


class _FourType(types.Type):  # type: ignore[misc]
    """Numba's type for a `Four`."""


_FOUR = _FourType("Four")
register_model(_FourType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define_operator(symbol: object, instruction: str) -> None:
    type_callable(symbol)(lambda context: lambda a, b: _FOUR if a == b == _FOUR else None)
    lower_builtin(symbol, _FourType, _FourType)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args, flags=["contract"])
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.mul, "fmul")


def _place(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _write_load(
    context: object, builder: ir.IRBuilder, signature: object, args: Sequence[ir.Value]
) -> object:
    return builder.load(_place(builder, *args), align=8)


def _write_store(context: object, builder: ir.IRBuilder, signature: object, args: Sequence[ir.Value]) -> None:
    pointer, index, value = args
    builder.store(value, _place(builder, pointer, index), align=8)


def _write_spread(
    context: object, builder: ir.IRBuilder, signature: object, args: Sequence[ir.Value]
) -> object:
    first = builder.insert_element(_VECTOR(None), args[0], _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, 4)(None))


# load(pointer, i) is the four floats from index i on, and store(pointer, i, four) writes them.
load = cast(
    Callable[[Doubles, int], Four],
    intrinsic(lambda context, pointer, index: (_FOUR(pointer, index), _write_load)),
)
store = cast(
    Callable[[Doubles, int, Four], None],
    intrinsic(lambda context, pointer, index, value: (types.void(pointer, index, value), _write_store)),
)
# spread(x) is four copies of x.
spread = cast(Callable[[float], Four], intrinsic(lambda context, x: (_FOUR(types.float64), _write_spread)))
