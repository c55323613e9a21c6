"""Operations on single numbers, each of which may be plain or traced."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from machines.expression.graph import Graph
from machines.expression.operations import OPERATIONS


class Untraceable(TypeError):
    """A function asked a tracer for something that only a plain number has."""


class Traced:
    """A node with its graph. `Tracer` adds Python's and NumPy's operators."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node


SCALARS: Any = (Traced, float, int, Real, np.bool_)


def node_of(graph: Graph, value: Any) -> int:
    """The node for a tracer or a number."""
    if isinstance(value, Traced):
        if value.graph is not graph:
            raise Untraceable("it keeps a value from one call to the next")
        return value.node
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return node_of(graph, value.item())
    if not isinstance(value, SCALARS):
        raise TypeError(f"expected a number, not {value!r}")
    return graph.const(float(value))


def apply(op: str, *args: Any, data: Any = None) -> Any:
    """The operation on tracers and numbers; a number if all are numbers."""
    for arg in args:
        if isinstance(arg, Traced):
            graph = arg.graph
            return type(arg)(graph, graph.apply(op, tuple([node_of(graph, a) for a in args]), data))
    return float(OPERATIONS[op].value(*map(float, args)))


def where(condition: Any, yes: Any, no: Any) -> Any:
    return apply("where", condition, yes, no)


def scalar_function(name: str) -> Callable[..., Any]:
    """What the NumPy ufunc of this name does to tracers."""
    if name in OPERATIONS:
        return partial(apply, name)
    if name in DERIVED:
        return DERIVED[name]
    raise Untraceable(f"{name} cannot be traced")


def _not(a: Any) -> Any:
    return where(a, 0.0, 1.0)


def _truth(a: Any) -> Any:
    return where(a, 1.0, 0.0)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


# The ufuncs that need no row of their own, being made of others.
DERIVED: dict[str, Callable[..., Any]] = {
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
