"""A node that behaves as a number, so that Python and NumPy arithmetic builds a graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from machines.expression.graph import Graph
from machines.expression.operations import NUMERIC


class Untraceable(TypeError):
    """A function asked a term for something that only a real number has."""


class Tracer(NDArrayOperatorsMixin):
    """`Term(graph, a) * 2` adds a product to the graph."""

    __slots__ = ("graph", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function that asks `isinstance(t, float)` or `np.isscalar(t)` must take a number's branch."""
        return float

    def __deepcopy__(self, memo: Any) -> Tracer:
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method == "__call__" and not options and all(isinstance(arg, _SCALARS) for arg in args):
            return scalar_function(ufunc.__name__)(*args)
        from machines.expression.arrays import array_ufunc

        return array_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        from machines.expression.arrays import array_function

        return array_function(function, args, options)

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp(a) calls each element's exp().
        if name in NUMERIC or name in _DERIVED:
            return partial(scalar_function(name), self)
        raise AttributeError(f"a number has no attribute {name!r}")

    def __bool__(self) -> bool:
        if self.node in self.graph.constants:
            return bool(self.graph.constants[self.node])
        return bool(self.graph.decide(self.node))  # type: ignore[attr-defined]

    def __float__(self) -> float:
        return self._plain(whole=False)

    def __int__(self) -> int:
        return int(self._plain(whole=True))

    def __hash__(self) -> int:
        self._plain(whole=False)
        raise Untraceable("it needs a plain number")

    def __format__(self, spec: str) -> str:
        return format(float(self), spec)

    def __str__(self) -> str:
        return str(float(self))

    __index__ = __int__

    def _plain(self, whole: bool) -> float:
        if not hasattr(self.graph, "plain"):
            raise Untraceable("it needs a plain number")
        return float(self.graph.plain(self.node, whole))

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


for _name, _op in {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}.items():
    for _method in (f"__{_name}__", f"__r{_name}__"):
        setattr(Tracer, _method, _operator(_op, getattr(Tracer, _method), _method != f"__{_name}__"))
# A number is never changed in place: `a += b` must fall back to `a = a + b`.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Tracer, f"__i{_name}__", getattr(Tracer, f"__{_name}__"))

_SCALARS = (Tracer, float, int, Real, np.bool_)


def node_of(graph: Graph, value: Any) -> int:
    """The node for a term or a number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Tracer):
        if value.graph is not graph:
            raise Untraceable("it keeps a value from one call to the next")
        return value.node
    if not isinstance(value, _SCALARS):
        raise TypeError(f"expected a number, not {value!r}")
    return graph.const(float(value))


def apply(op: str, *args: Any, data: Any = None) -> Any:
    """The operation on terms and numbers; a number if all are numbers."""
    for arg in args:
        if isinstance(arg, Tracer):
            graph = arg.graph
            return Tracer(graph, graph.apply(op, tuple([node_of(graph, a) for a in args]), data))
    return float(NUMERIC[op](*map(float, args)))


def where(condition: Any, yes: Any, no: Any) -> Any:
    return apply("where", condition, yes, no)


def scalar_function(name: str) -> Callable[..., Any]:
    """What the NumPy ufunc of this name does to terms."""
    if name in NUMERIC:
        return partial(apply, name)
    if name in _DERIVED:
        return _DERIVED[name]
    raise Untraceable(f"{name} cannot be traced")


def _not(a: Any) -> Any:
    return where(a, 0.0, 1.0)


def _truth(a: Any) -> Any:
    return where(a, 1.0, 0.0)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


_DERIVED: dict[str, Callable[..., Any]] = {
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: _not(apply("equal", a, b)),
    **dict.fromkeys(("logical_not", "invert"), _not),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: where(a, _truth(b), 0.0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: where(a, 1.0, _truth(b))),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: where(a, _not(b), _truth(b))),
    **dict.fromkeys(("positive", "conjugate", "real"), lambda a: a),
    "fmin": lambda a, b: where(b == b, where(a == a, np.minimum(a, b), b), a),
    "fmax": lambda a, b: where(b == b, where(a == a, np.maximum(a, b), b), a),
    "isnan": lambda a: a != a,
    "isfinite": lambda a: abs(a) < math.inf,
    "isinf": lambda a: abs(a) == math.inf,
    "fabs": abs,
    "float_power": lambda a, b: a**b,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: 2.0**a,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "logaddexp": _logaddexp,
    "expit": lambda a: 1 / (1 + np.exp(-a)),
    "logit": lambda a: np.log(a / (1 - a)),
    "cbrt": lambda a: np.sign(a) * abs(a) ** (1 / 3),
    "fmod": lambda a, b: np.sign(a) * (abs(a) % abs(b)),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: where(a < 0, -np.floor(-a), np.floor(a)),
    "divmod": lambda a, b: (a // b, a % b),
    "sign": lambda a: where(a > 0, 1.0, where(a < 0, -1.0, a)),
    "heaviside": lambda a, middle: where(a > 0, 1.0, where(a < 0, 0.0, middle)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
}
