"""Operations on single numbers, each of which may be plain or traced."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar, overload

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from machines.expression.graph import Graph, NodeData, Untraceable
from machines.expression.operations import OPERATIONS, Form, operations_of


class CaretForPower(TypeError):
    """`^` was applied to a real number."""


class Traced(NDArrayOperatorsMixin):
    """A node together with its graph. Every instance is a `Tracer`, which adds how NumPy is to treat it.

    The two are apart because `Tracer` needs the functions on arrays, which in turn need those here.
    """

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node

    if TYPE_CHECKING:
        # NumPy's mixin makes the operators, but does not say what they return.
        def __add__(self, other: Scalar) -> Self: ...
        def __radd__(self, other: Scalar) -> Self: ...
        def __sub__(self, other: Scalar) -> Self: ...
        def __rsub__(self, other: Scalar) -> Self: ...
        def __mul__(self, other: Scalar) -> Self: ...
        def __rmul__(self, other: Scalar) -> Self: ...
        def __truediv__(self, other: Scalar) -> Self: ...
        def __rtruediv__(self, other: Scalar) -> Self: ...
        def __floordiv__(self, other: Scalar) -> Self: ...
        def __mod__(self, other: Scalar) -> Self: ...
        def __pow__(self, other: Scalar) -> Self: ...
        def __rpow__(self, other: Scalar) -> Self: ...
        def __lt__(self, other: Scalar) -> Self: ...
        def __le__(self, other: Scalar) -> Self: ...
        def __gt__(self, other: Scalar) -> Self: ...
        def __ge__(self, other: Scalar) -> Self: ...
        def __and__(self, other: Scalar) -> Self: ...
        def __or__(self, other: Scalar) -> Self: ...
        def __float__(self) -> float: ...
        def __neg__(self) -> Self: ...
        def __abs__(self) -> Self: ...


# A plain number or a tracer.
Scalar: TypeAlias = float | Traced
SCALARS = (Traced, float, int, Real, np.bool_)
_Tracer = TypeVar("_Tracer", bound=Traced)


def node_of(graph: Graph, value: object) -> int:
    """The node of a tracer or a number. Anything else, which a user's function may return, is refused."""
    if isinstance(value, Traced):
        if value.graph is not graph:
            raise Untraceable("it keeps a value from one call to the next")
        return value.node
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return node_of(graph, value.item())
    if not isinstance(value, (float, int, Real, np.bool_)):
        raise TypeError(f"expected a number, not {value!r}")
    return graph.const(float(value))


@overload
def apply(op: str, first: _Tracer, /, *rest: Scalar, data: NodeData = None) -> _Tracer: ...
@overload
def apply(op: str, /, *args: Scalar, data: NodeData = None) -> Scalar: ...
def apply(op: str, /, *args: Scalar, data: NodeData = None) -> Scalar:
    """The operation of this name. The result is a tracer if any argument is one, and otherwise a number."""
    for arg in args:
        if isinstance(arg, Traced):
            graph = arg.graph
            return type(arg)(graph, graph.apply(op, tuple([node_of(graph, a) for a in args]), data))
    return float(OPERATIONS[op].value(*map(float, args)))


@overload
def where(condition: _Tracer, yes: Scalar, no: Scalar) -> _Tracer: ...
@overload
def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar: ...
def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """`yes if condition else no`, without Python having to decide the condition."""
    return apply("where", condition, yes, no)


# NumPy's functions of these names take tracers too, but a type checker believes that they return arrays.


def minimum(a: _Tracer, b: Scalar) -> _Tracer:
    return apply("minimum", a, b)


def maximum(a: _Tracer, b: Scalar) -> _Tracer:
    return apply("maximum", a, b)


def exp(a: _Tracer) -> _Tracer:
    return apply("exp", a)


def log(a: _Tracer) -> _Tracer:
    return apply("log", a)


def scalar_function(name: str) -> Callable[..., Any]:
    """What the NumPy ufunc of this name does to tracers."""
    if name in OPERATIONS:
        return partial(apply, name)
    if name in DERIVED:
        return DERIVED[name]
    raise Untraceable(f"{name} cannot be traced")


def _not(a: Scalar) -> Scalar:
    return where(a, 0.0, 1.0)


def _truth(a: Scalar) -> Scalar:
    return where(a, 1.0, 0.0)


def _logical_xor(a: Scalar, b: Scalar) -> Scalar:
    return where(a, _not(b), _truth(b))


def _caret(a: Scalar, b: Scalar) -> Scalar:
    """a ^ b. A trace would not fail where Python does, so the mistake of meaning a power is caught here."""
    if any(isinstance(operand, Traced) and _is_real(operand) for operand in (a, b)):
        raise CaretForPower("^ is not defined for real numbers")
    return _logical_xor(a, b)


def _is_real(value: Traced) -> bool:
    """Whether in Python it would certainly be a float, and not a truth value or a whole number."""
    graph = value.graph
    arithmetic = operations_of(Form.SUM, Form.PRODUCTS, Form.QUOTIENT, Form.POWER, Form.LINEAR, Form.DELAYED)
    terms = graph.reach([value.node], lambda node: node[1] if node[0] in arithmetic else ())
    return any(not graph.nodes[term][1] and term not in graph.constants for term in terms)


def _logaddexp(a: Scalar, b: Scalar) -> Scalar:
    return apply("maximum", a, b) + apply("log1p", apply("exp", -apply("absolute", a - b)))


# The ufuncs that are written in terms of others, and so need no row in the table of operations.
DERIVED: dict[str, Callable[..., Scalar | tuple[Scalar, Scalar]]] = {
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "not_equal": lambda a, b: _not(apply("equal", a, b)),
    **dict.fromkeys(("logical_not", "invert"), _not),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: where(a, _truth(b), 0.0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: where(a, 1.0, _truth(b))),
    "logical_xor": _logical_xor,
    "bitwise_xor": _caret,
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
    "ndtr": lambda a: apply("erfc", -a / math.sqrt(2)) / 2,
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
