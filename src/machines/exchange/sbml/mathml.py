"""libSBML's trees of MathML as nodes of a graph, in which each id is still a leaf."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from machines.exchange.sbml.annotations import read_note
from machines.expression.graph import NOW, Graph
from machines.expression.tracer import Scalar, Tracer, apply, node_of, where
from machines.model.infection import IMPORTED

if TYPE_CHECKING:
    import libsbml as sbml

# A leaf whose data is (what, id): the VALUE that the id has in formulas, a species' AMOUNT, or a RATE.
SYMBOL, VALUE, AMOUNT, RATE = "symbol", "value", "amount", "rate"
_RATE_OF = "rate of"
# Each function that calls another twice can double a formula.
MOST_TERMS = 1_000_000
# SBML Level 3 fixes this value, whatever has been measured since.
_AVOGADRO = 6.02214179e23
# The operators that can turn a rounding error into a difference of 1.
_DISCONTINUOUS = re.compile(r"\b(floor|ceil|ceiling|quotient|rem|eq|neq|lt|leq|gt|geq)\b")
# Beyond this, a power of a usual base is no longer an exact float.
_LARGEST_EXPONENT = 64


def _chain(compare: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Scalar]:
    """A comparison of any number of sides, as in a < b < c."""
    return lambda *sides: _all(*(compare(a, b) for a, b in pairwise(sides)))


def _all(*conditions: Scalar) -> Scalar:
    both: Callable[..., Scalar] = np.logical_and
    return reduce(both, (1.0, *conditions))


def _piecewise(*parts: Scalar) -> Scalar:
    """The parts are value, condition, value, condition and so on, and perhaps a last value for otherwise."""
    value = parts[-1] if len(parts) % 2 else math.nan
    for k in range(len(parts) // 2 * 2 - 2, -1, -2):
        value = where(parts[k + 1], parts[k], value)
    return value


def _root(degree: Tracer, x: Tracer | None = None, *, exact: bool = False) -> Scalar:
    """MathML's root, whose degree is 2 if it is left out. An odd root of a negative number is negative."""
    known = degree.graph.constants.get(degree.node, math.nan)
    if x is None or known == 2:
        return apply("sqrt", degree if x is None else x)
    is_odd = known % 2 == 1
    size = abs(x) if is_odd else x
    root = size ** (1 / degree)
    if exact:
        # 1000^(1/3) is 9.999999999999998. Taken relative to the nearest whole root, it is 10·1^(1/3).
        whole = apply("maximum", apply("rint", root), 1.0)
        root = whole * (size / whole**degree) ** (1 / degree)
    return where(x < 0, -root, root) if is_odd else root


def _log(base: Tracer, x: Tracer | None = None, *, exact: bool = False) -> Scalar:
    """MathML's log, whose base is 10 if it is left out."""
    if x is None:
        base, x = Tracer(base.graph, base.graph.const(10.0)), base
    scale = apply("log", base)
    logarithm = apply("log", x) / scale
    if not exact:
        return logarithm
    # ln 1000 / ln 10 is 2.9999999999999996. Taken relative to the nearest whole power, it is 3 + log 1.
    whole = apply(
        "minimum", apply("maximum", apply("rint", logarithm), -_LARGEST_EXPONENT), _LARGEST_EXPONENT
    )
    power = base**whole
    return whole + apply("log", x / power) / scale


def _of_reciprocal(function: Callable[..., Scalar]) -> Callable[[Scalar], Scalar]:
    return lambda x: function(1 / x)


def _reciprocal_of(function: Callable[..., Scalar]) -> Callable[[Scalar], Scalar]:
    return lambda x: 1 / function(x)


def _unary(function: Callable[..., Scalar]) -> Callable[[Scalar], Scalar]:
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
_MEANINGS: dict[str, Callable[..., Scalar]] = {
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
    "FUNCTION_LOG": _log,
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

    def __init__(self, libsbml: ModuleType, model: sbml.Model, graph: Graph) -> None:
        self.graph, self._libsbml = graph, libsbml
        self._kinds = {getattr(libsbml, f"AST_{name}"): meaning for name, meaning in _MEANINGS.items()}
        # The exact forms are longer, so a model gets them only if it could notice the difference.
        text = model.toSBML()
        if re.search(r"\b(log|log10|root)\b", text) and _DISCONTINUOUS.search(text):
            self._kinds[libsbml.AST_FUNCTION_LOG] = partial(_log, exact=True)
            self._kinds[libsbml.AST_FUNCTION_ROOT] = partial(_root, exact=True)
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        # A function's arguments and its body; None while that is being read.
        self._functions: dict[str, tuple[list[int], int] | None] = {}

    def symbol(self, name: str, what: str = VALUE) -> int:
        return self.graph.node(SYMBOL, (), (what, name))

    def formula(self, tree: sbml.ASTNode, title: str, local: Mapping[str, int] | None = None) -> int:
        """`local` has the names that hide the model's ids here."""
        graph = self.graph

        def rate_of(node: int, op: str, args: tuple[int, ...], data: object) -> int:
            kind, _, named = graph.nodes[args[0]]
            if kind != SYMBOL:
                raise ValueError("rateOf takes an id, and not a formula.")
            return self.symbol(named[1], RATE)

        try:
            root = self._node(tree, local or {})
            return graph.rewrite([root], rate_of, only=(_RATE_OF,))[root]
        except ValueError as error:
            raise ValueError(f"in {title}, {error}") from None

    def _node(self, tree: sbml.ASTNode, local: Mapping[str, int]) -> int:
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

    def _meaning(self, branch: sbml.ASTNode, args: list[int], local: Mapping[str, int]) -> int:
        """The node of one branch of a tree, given the nodes of its children."""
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


def _number(libsbml: ModuleType, branch: sbml.ASTNode) -> float:
    if branch.getType() == libsbml.AST_REAL_E and math.isfinite(branch.getMantissa()):
        # libSBML multiplies by a power of ten, which misses the nearest float.
        digits, _, power = repr(branch.getMantissa()).partition("e")
        return float(f"{digits}e{int(power or 0) + branch.getExponent()}")
    return float(branch.getValue())
