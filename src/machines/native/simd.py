"""Four numbers as one value in compiled code, with +, -, * and / between such values.

Rows are mostly short, and a loop that LLVM vectorises by itself spends its time checking for overlaps.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from machines.native.functions import kernel

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class _FourType(types.Type):  # type: ignore[misc]
    pass


_FOUR = _FourType("Four")
register_model(_FourType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _function(result: Any, write: Callable[..., Any]) -> Callable[..., Any]:
    """`write(builder, *arguments)` gives its instructions."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return write(builder, *args)

    typers = {
        1: lambda context, a: (result(a), generate),
        2: lambda context, a, b: (result(a, b), generate),
        3: lambda context, a, b, c: (result(a, b, c), generate),
    }
    function: Callable[..., Any] = intrinsic(typers[write.__code__.co_argcount - 1])
    return function


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _load_apart(builder: Any, pointer: Any, index: Any) -> Any:
    four = _VECTOR(None)
    for k in range(4):
        number = builder.load_atomic(
            builder.gep(pointer, [builder.add(index, index.type(k))]), "unordered", 8
        )
        four = builder.insert_element(four, number, _LANE(k))
    return four


def _store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, _place(builder, pointer, index), align=8)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, 4)(None))


def _size(builder: Any, a: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fabs.v4f64"), [a])


def _operator(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda context: lambda a, b: _FOUR if a == b == _FOUR else None)
    lower_builtin(symbol, _FourType, _FourType)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args, flags=["contract"])
    )


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")
load = _function(
    _FOUR, lambda builder, pointer, index: builder.load(_place(builder, pointer, index), align=8)
)
# Numbers that were just stored one by one reach a processor sooner if they are loaded in the same way.
load_apart = _function(_FOUR, _load_apart)
store = _function(types.void, _store)
spread = _function(_FOUR, _spread)
size_of = _function(_FOUR, _size)
# Where either is NaN, these give b.
larger = _function(_FOUR, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _function(_FOUR, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_lane = _function(types.float64, lambda builder, a, index: builder.extract_element(a, index))


@kernel
def largest(a: Any) -> float:
    return float(max(max(_lane(a, 0), _lane(a, 1)), max(_lane(a, 2), _lane(a, 3))))


@kernel
def total(a: Any) -> float:
    return float((_lane(a, 0) + _lane(a, 1)) + (_lane(a, 2) + _lane(a, 3)))
