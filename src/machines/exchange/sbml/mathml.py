"""libSBML's trees of MathML as nodes of a graph, in which each id is still a leaf."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from machines.exchange.sbml.annotations import read_note
from machines.expression.graph import NOW, Graph
from machines.expression.tracer import Tracer, apply, node_of, where
from machines.model.infection import IMPORTED

# A leaf whose data is (what, id): the VALUE that the id has in formulas, a species' AMOUNT, or a RATE.
SYMBOL, VALUE, AMOUNT, RATE = "symbol", "value", "amount", "rate"
_RATE_OF = "rate of"
# Each function that calls another twice can double a formula.
MOST_TERMS = 1_000_000
# SBML Level 3 fixes this value, whatever has been measured since.
_AVOGADRO = 6.02214179e23


def _chain(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """a < b < c"""
    return lambda *sides: _all(*(compare(a, b) for a, b in pairwise(sides)))


def _all(*conditions: Any) -> Any:
    return reduce(np.logical_and, conditions, 1.0)


def _piecewise(*parts: Any) -> Any:
    value = parts[-1] if len(parts) % 2 else math.nan
    for k in range(len(parts) // 2 * 2 - 2, -1, -2):
        value = where(parts[k + 1], parts[k], value)
    return value


def _root(degree: Any, x: Any = None) -> Any:
    known = degree.graph.constants.get(degree.node, math.nan)
    if x is None or known == 2:
        return np.sqrt(degree if x is None else x)
    return np.sign(x) * abs(x) ** (1 / degree) if known % 2 == 1 else x ** (1 / degree)


def _of_reciprocal(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(1 / x)


def _reciprocal_of(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: 1 / function(x)


def _unary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A ufunc would take a second argument for the place to write its result."""
    return lambda x: function(x)


_RECIPROCALS = {
    "SEC": np.cos,
    "CSC": np.sin,
    "COT": np.tan,
    "SECH": np.cosh,
    "CSCH": np.sinh,
    "COTH": np.tanh,
}
_PLAIN = "exp floor sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"

# By libSBML's name for the kind of node, without AST_.
_MEANINGS: dict[str, Callable[..., Any]] = {
    "CONSTANT_E": lambda: math.e,
    "CONSTANT_PI": lambda: math.pi,
    "CONSTANT_TRUE": lambda: 1.0,
    "CONSTANT_FALSE": lambda: 0.0,
    "NAME_AVOGADRO": lambda: _AVOGADRO,
    "PLUS": lambda *terms: reduce(operator.add, terms, 0.0),
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "TIMES": lambda *factors: reduce(operator.mul, factors, 1.0),
    "DIVIDE": operator.truediv,
    "POWER": operator.pow,
    "FUNCTION_POWER": operator.pow,
    "FUNCTION_ROOT": _root,
    "FUNCTION_ABS": abs,
    "FUNCTION_CEILING": _unary(np.ceil),
    "FUNCTION_LN": _unary(np.log),
    "FUNCTION_LOG": lambda base, x=None: np.log10(base) if x is None else np.log(x) / np.log(base),
    "FUNCTION_FACTORIAL": lambda n: apply("gamma", n + 1),
    "FUNCTION_MAX": lambda *values: reduce(np.maximum, values),
    "FUNCTION_MIN": lambda *values: reduce(np.minimum, values),
    "FUNCTION_QUOTIENT": lambda a, b: np.trunc(a / b),
    "FUNCTION_REM": lambda a, b: np.fmod(a, b),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_DELAY": lambda x, lag: apply("past", x, Tracer(x.graph, NOW) - lag),
    "FUNCTION_RATE_OF": lambda x: apply(_RATE_OF, x),
    **{f"FUNCTION_{name.upper()}": _unary(getattr(np, name)) for name in _PLAIN.split()},
    **{f"FUNCTION_{name}": _reciprocal_of(function) for name, function in _RECIPROCALS.items()},
    **{
        f"FUNCTION_ARC{name}": _of_reciprocal(getattr(np, f"arc{function.__name__}"))
        for name, function in _RECIPROCALS.items()
    },
    "LOGICAL_AND": _all,
    "LOGICAL_OR": lambda *conditions: reduce(np.logical_or, conditions, 0.0),
    "LOGICAL_XOR": lambda *conditions: reduce(np.logical_xor, conditions, 0.0),
    "LOGICAL_NOT": _unary(np.logical_not),
    "LOGICAL_IMPLIES": lambda a, b: np.logical_or(np.logical_not(a), b),
    "RELATIONAL_EQ": _chain(operator.eq),
    "RELATIONAL_NEQ": operator.ne,
    "RELATIONAL_LT": _chain(operator.lt),
    "RELATIONAL_LEQ": _chain(operator.le),
    "RELATIONAL_GT": _chain(operator.gt),
    "RELATIONAL_GEQ": _chain(operator.ge),
}


class Mathematics:
    """Translates the formulas of one model, whose functions it writes out in place."""

    def __init__(self, libsbml: Any, model: Any, graph: Graph) -> None:
        self.graph, self._libsbml = graph, libsbml
        self._kinds = {getattr(libsbml, f"AST_{name}"): meaning for name, meaning in _MEANINGS.items()}
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        # A function's arguments and its body; None while that is being read.
        self._functions: dict[str, tuple[list[int], int] | None] = {}

    def symbol(self, name: str, what: str = VALUE) -> int:
        return self.graph.node(SYMBOL, (), (what, name))

    def formula(self, tree: Any, title: str, local: Mapping[str, int] | None = None) -> int:
        """`local` has the names that hide the model's ids here."""
        graph = self.graph

        def rate_of(node: int, op: str, args: tuple[int, ...], data: Any) -> int:
            kind, _, named = graph.nodes[args[0]]
            if kind != SYMBOL:
                raise ValueError("rateOf takes an id, and not a formula.")
            return self.symbol(named[1], RATE)

        try:
            root = self._node(tree, local or {})
            return graph.rewrite([root], rate_of, only=(_RATE_OF,))[root]
        except ValueError as error:
            raise ValueError(f"in {title}, {error}") from None

    def _node(self, tree: Any, local: Mapping[str, int]) -> int:
        """Without recursion, since libSBML holds a sum of n terms as a tree n deep."""
        order, waiting = [], [tree]
        while waiting:
            order.append(branch := waiting.pop())
            waiting += map(branch.getChild, range(branch.getNumChildren()))
        done: list[int] = []
        for branch in reversed(order):
            first = len(done) - branch.getNumChildren()
            done[first:] = [self._meaning(branch, done[first:], local)]
        return done[0]

    def _meaning(self, branch: Any, args: list[int], local: Mapping[str, int]) -> int:
        graph, libsbml, kind = self.graph, self._libsbml, branch.getType()
        if branch.isNumber():
            return graph.const(_number(libsbml, branch))
        if kind == libsbml.AST_NAME_TIME:
            return NOW
        if kind == libsbml.AST_NAME:
            return local[branch.getName()] if branch.getName() in local else self.symbol(branch.getName())
        if kind == libsbml.AST_FUNCTION:
            return self._called(branch.getName(), args)
        name = branch.getName() or branch.getOperatorName()
        if kind not in self._kinds:
            raise ValueError(f"the operator {name} is not supported.")
        try:
            return node_of(graph, self._kinds[kind](*(Tracer(graph, arg) for arg in args)))
        except TypeError:
            raise ValueError(f"{name} cannot take {len(args)} arguments.") from None

    def _called(self, name: str, args: list[int]) -> int:
        if name not in self._functions:
            self._functions[name] = None
            self._functions[name] = self._function(name)
        if (function := self._functions[name]) is None:
            raise ValueError(f"the function {name} calls itself.")
        if len(self.graph.nodes) > MOST_TERMS:
            raise ValueError(f"the functions, written out, are past the limit of {MOST_TERMS:,} terms.")
        arguments, body = function
        if len(args) != len(arguments):
            raise ValueError(f"the function {name} takes {len(arguments)} arguments, but gets {len(args)}.")
        return self.graph.substitute([body], dict(zip(arguments, args, strict=True)))[0]

    def _function(self, name: str) -> tuple[list[int], int]:
        graph, definition = self.graph, self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise ValueError(f"the function {name} is not defined.")
        names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        arguments = [graph.node("argument", (), (name, k)) for k in range(len(names))]
        body = self._node(definition.getBody(), dict(zip(names, arguments, strict=True)))
        if (role := read_note(definition).role) in ("infection", IMPORTED):
            body = graph.apply("infection", (body,), IMPORTED if role == IMPORTED else None)
        return arguments, body


def _number(libsbml: Any, branch: Any) -> float:
    if branch.getType() == libsbml.AST_REAL_E and math.isfinite(branch.getMantissa()):
        # libSBML multiplies by a power of ten, which misses the nearest float.
        digits, _, power = repr(branch.getMantissa()).partition("e")
        return float(f"{digits}e{int(power or 0) + branch.getExponent()}")
    return float(branch.getValue())
