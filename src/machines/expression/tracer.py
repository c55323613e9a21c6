"""A node that behaves as a number, so that ordinary Python and NumPy arithmetic builds a graph.

Code that runs both on plain numbers and on tracers is annotated with the aliases here.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from machines.expression.arrays import TracerArray, array_function, array_ufunc
from machines.expression.graph import Untraceable
from machines.expression.operations import OPERATIONS
from machines.expression.scalars import (
    DERIVED,
    SCALARS,
    Scalar,
    Traced,
    apply,
    exp,
    log,
    maximum,
    minimum,
    node_of,
    scalar_function,
    where,
)
from machines.expression.tables import Array

__all__ = [
    "Numeric",
    "Scalar",
    "ScalarArray",
    "Tracer",
    "Untraceable",
    "apply",
    "exp",
    "log",
    "maximum",
    "minimum",
    "node_of",
    "where",
]

# `Scalar` is a plain number or a tracer. These are an array of such, and either one or an array.
ScalarArray: TypeAlias = Array | TracerArray
Numeric: TypeAlias = Scalar | ScalarArray


class Tracer(Traced):
    """A number whose value is not yet known. `Tracer(graph, a) * 2` adds a product to the graph.

    Attributes:
        graph: The graph in which its arithmetic is recorded.
        node: The index of the node that it stands for.
    """

    __slots__ = ()
    shape = ()
    ndim = 0
    size = 1

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function that asks `isinstance(t, float)` or `np.isscalar(t)` must take a number's branch."""
        return float

    def __deepcopy__(self, memo: dict[int, object]) -> Tracer:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, **options: object) -> Any:
        if method == "__call__" and not options and all(isinstance(arg, SCALARS) for arg in args):
            return scalar_function(ufunc.__name__)(*args)
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Collection[type],
        args: Sequence[object],
        options: dict[str, object],
    ) -> object:
        return array_function(function, args, options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # On a plain array of objects, np.exp(a) calls each element's exp().
        if name in OPERATIONS or name in DERIVED:
            return partial(scalar_function(name), self)
        raise AttributeError(f"a number has no attribute {name!r}")

    def __bool__(self) -> bool:
        if self.node in self.graph.constants:
            return bool(self.graph.constants[self.node])
        return self.graph.decide(self.node)

    def __float__(self) -> float:
        return self.graph.plain(self.node, "float")

    def __int__(self) -> int:
        return int(self.graph.plain(self.node, "int"))

    def __hash__(self) -> int:
        self.graph.plain(self.node, "hash")
        raise Untraceable("it needs a plain number")

    def __format__(self, spec: str) -> str:
        return format(float(self), spec)

    def __str__(self) -> str:
        return str(float(self))

    __index__ = __int__

    def __floor__(self) -> Tracer:
        return apply("floor", self)

    def __ceil__(self) -> Tracer:
        return -apply("floor", -self)

    def __trunc__(self) -> Tracer:
        return where(self < 0, self.__ceil__(), self.__floor__())

    def __round__(self, digits: int | None = None) -> Tracer:
        scale = 10.0 ** (digits or 0)
        return apply("rint", self * scale) / scale

    def __repr__(self) -> str:
        return "<traced number>"


_Operator: TypeAlias = Callable[[Tracer, object], object]


def _operator(op: str, general: _Operator, reflected: bool) -> _Operator:
    """An operator that, between scalars, skips NumPy's dispatch. That takes longer than making the node."""

    def method(self: Tracer, other: object) -> object:
        if type(other) not in (Tracer, float, int):
            return general(self, other)
        graph = self.graph
        args = (self.node, node_of(graph, other))
        return Tracer(graph, graph.apply(op, args[::-1] if reflected else args))

    return method


def _comparison(general: _Operator) -> _Operator:
    """A comparison that an eager graph answers at once, so that `(a < b) is True` can hold."""

    def method(self: Tracer, other: object) -> object:
        result = general(self, other)
        return bool(result) if isinstance(result, Tracer) and self.graph.is_eager else result

    return method


for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Tracer, f"__{_name}__", _comparison(getattr(Tracer, f"__{_name}__")))
for _name, _op in {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}.items():
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Tracer, _method, _operator(_op, getattr(Tracer, _method), _method != f"__{_name}__"))
# A number is never changed in place: `a += b` must fall back to `a = a + b`.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Tracer, f"__i{_name}__", getattr(Tracer, f"__{_name}__"))
