"""Weighted sums of rows, which are most of what a Runge-Kutta method does.

Rows are mostly short, and a loop that LLVM vectorises would spend its time checking for overlaps. So these
work on a whole vector at a time, and the last vector overlaps the one before it.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from machines.compile.native import native

_FUSED = ["contract"]


def _weigher(lanes: int) -> Callable[..., None]:
    """For one vector, which begins at `at`. The weights are a tuple, or `count` of them at a pointer."""

    def typed(
        context: Any, out: Any, base: Any, scale: Any, rows: Any, stride: Any, w: Any, count: Any, at: Any
    ) -> Any:
        is_tuple, word = isinstance(w, types.BaseTuple), types.int64

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            (out, base, scale, rows, stride, w, count, at), kind = args, ir.VectorType(ir.DoubleType(), lanes)

            def place(pointer: Any) -> Any:
                return builder.bitcast(builder.gep(pointer, [at]), kind.as_pointer())

            def times(number: Any, vector: Any) -> Any:
                first = builder.insert_element(kind(None), number, ir.IntType(32)(0))
                each = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))
                return builder.fmul(each, vector, flags=_FUSED)

            def add(weight: Any, j: Any) -> None:
                row = builder.load(place(builder.gep(rows, [builder.mul(j, stride)])), align=8)
                builder.store(builder.fadd(builder.load(total), times(weight, row), flags=_FUSED), total)

            total = cgutils.alloca_once_value(builder, kind([-0.0] * lanes))
            if is_tuple:
                for j in range(w.type.count):
                    add(builder.extract_value(w, j), stride.type(j))
            else:
                with cgutils.for_range(builder, count) as loop:
                    add(builder.load(builder.gep(w, [loop.index])), loop.index)
            start, change = builder.load(place(base), align=8), times(scale, builder.load(total))
            builder.store(builder.fadd(start, change, flags=_FUSED), place(out), align=8)

        return types.void(out, base, types.float64, rows, word, w, word, word), generate

    return cast(Callable[..., None], intrinsic(typed))


_one, _four, _eight = _weigher(1), _weigher(4), _weigher(8)


@native
def weigh(out: Any, base: Any, scale: float, rows: Any, stride: int, weights: Any, n: int) -> None:
    """out[i] = base[i] + scale · Σ weights[j]·rows[j·stride + i] for i < n, where out overlaps nothing."""
    if n < 4:
        for i in range(n):
            _one(out, base, scale, rows, stride, weights, 0, i)
    else:
        for i in range(0, n, 4):
            _four(out, base, scale, rows, stride, weights, 0, i if i + 4 < n else n - 4)


@native
def weighted_sum(
    out: Any, base: Any, scale: float, rows: Any, stride: int, weights: Any, count: int, n: int
) -> None:
    """The same, for weights whose number is not known when it is compiled."""
    if n < 4:
        for i in range(n):
            _one(out, base, scale, rows, stride, weights, count, i)
    elif n < 8:
        for i in range(0, n, 4):
            _four(out, base, scale, rows, stride, weights, count, min(i, n - 4))
    else:
        for i in range(0, n, 8):
            _eight(out, base, scale, rows, stride, weights, count, min(i, n - 8))
