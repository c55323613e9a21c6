"""A node that behaves as a number, so that Python and NumPy arithmetic builds a graph."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from machines.expression.arrays import array_function, array_ufunc
from machines.expression.operations import OPERATIONS
from machines.expression.scalars import (
    DERIVED,
    SCALARS,
    Traced,
    Untraceable,
    apply,
    node_of,
    scalar_function,
    where,
)

__all__ = ["Tracer", "Untraceable", "apply", "node_of", "where"]


class Tracer(Traced, NDArrayOperatorsMixin):
    """`Tracer(graph, a) * 2` adds a product to the graph."""

    __slots__ = ()
    shape, ndim, size = (), 0, 1

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function that asks `isinstance(t, float)` or `np.isscalar(t)` must take a number's branch."""
        return float

    def __deepcopy__(self, memo: Any) -> Tracer:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method == "__call__" and not options and all(isinstance(arg, SCALARS) for arg in args):
            return scalar_function(ufunc.__name__)(*args)
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return array_function(function, args, options)

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp(a) calls each element's exp().
        if name in OPERATIONS or name in DERIVED:
            return partial(scalar_function(name), self)
        raise AttributeError(f"a number has no attribute {name!r}")

    def __bool__(self) -> bool:
        if self.node in self.graph.constants:
            return bool(self.graph.constants[self.node])
        return bool(self.graph.decide(self.node))  # type: ignore[attr-defined]

    def __float__(self) -> float:
        return self._plain("float")

    def __int__(self) -> int:
        return int(self._plain("int"))

    def __hash__(self) -> int:
        self._plain("hash")
        raise Untraceable("it needs a plain number")

    def __format__(self, spec: str) -> str:
        return format(float(self), spec)

    def __str__(self) -> str:
        return str(float(self))

    __index__ = __int__

    def _plain(self, use: str) -> float:
        if not hasattr(self.graph, "plain"):
            raise Untraceable("it needs a plain number")
        return float(self.graph.plain(self.node, use))

    def __floor__(self) -> Any:
        return apply("floor", self)

    def __ceil__(self) -> Any:
        return -apply("floor", -self)

    def __trunc__(self) -> Any:
        return np.trunc(self)

    def __round__(self, digits: int | None = None) -> Any:
        return apply("rint", self * 10.0 ** (digits or 0)) / 10.0 ** (digits or 0)

    def __repr__(self) -> str:
        return "<traced number>"


def _operator(op: str, general: Callable[..., Any], reflected: bool) -> Callable[..., Any]:
    """The common case without NumPy's dispatch, which takes several times as long as making the node."""

    def method(self: Tracer, other: Any) -> Any:
        if type(other) not in (Tracer, float, int):
            return general(self, other)
        graph = self.graph
        args = (self.node, node_of(graph, other))
        return Tracer(graph, graph.apply(op, args[::-1] if reflected else args))

    return method


def _comparison(general: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Tracer, other: Any) -> Any:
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
