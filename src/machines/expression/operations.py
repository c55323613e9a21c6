"""The operations that a graph can hold: one row each, read by evaluation, derivatives, LLVM, SymPy and SBML.

Truth is 1.0 or 0.0. Besides these there are the leaves (`const`, `time`, `state`, `input`, `param`) and the
nodes whose value is not a function of their arguments' values alone:

- `past(e, s)`: e as it was at time s; `integral(e, s)`: e integrated from s to now;
- `table(x)`: a piecewise polynomial of x; its data is a `Reading`;
- `recall(s)`: the same for a table that a run wrote, which is how `past` is solved;
- `call(...)`: a Python function that could not be traced, and `pick(call)`: one of its results.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from machines.expression.special import digamma, gamma, log_gamma


@dataclass(frozen=True)
class Operation:
    """One row. Its name is that of NumPy's or SciPy's ufunc, which is how tracing finds it."""

    # On plain numbers.
    value: Callable[..., Any]
    # The partial derivatives, from the result y and the arguments, all tracers. None: level between jumps.
    partials: Callable[..., Sequence[Any]] | None
    # An instruction ("fadd", "fcmp olt"), an intrinsic ("@llvm.sqrt"), or a function of C's library ("@exp").
    # None: several instructions, written by the method of `compile.instructions.Writer` with its name.
    llvm: str | None
    # The name of a SymPy function, or a function of the module and the arguments.
    sympy: str | Callable[..., Any]
    # In libSBML's infix syntax. None: SBML has no such thing.
    sbml: str | None = None
    # Whether it is 0 when its first argument is, and in proportion to it nearby.
    is_proportional: bool = False


def _comparison(value: Callable[..., Any], predicate: str, relation: str, sign: str) -> Operation:
    def symbolic(s: Any, a: Any, b: Any) -> Any:
        return s.Piecewise((1, getattr(s, relation)(a, b)), (0, True))

    return Operation(value, None, f"fcmp {predicate}", symbolic, f"piecewise(1, ({{0}} {sign} {{1}}), 0)")


def _dot(*pairs: Any) -> Any:
    return sum(map(operator.mul, pairs[::2], pairs[1::2]))


_BELL = 2 / math.sqrt(math.pi)

# fmt: off
OPERATIONS: dict[str, Operation] = {
    "add": Operation(operator.add, lambda y, a, b: (1, 1), "fadd", "Add", "({0} + {1})"),
    "subtract": Operation(
        operator.sub, lambda y, a, b: (1, -1), "fsub", lambda s, a, b: a - b, "({0} - {1})"),
    "multiply": Operation(
        operator.mul, lambda y, a, b: (b, a), "fmul", lambda s, a, b: a * b, "({0} * {1})"),
    "divide": Operation(
        np.divide, lambda y, a, b: (1 / b, -y / b), "fdiv", lambda s, a, b: a / b, "({0} / {1})", True),
    "negative": Operation(operator.neg, lambda y, a: [-1], "fneg", lambda s, a: -a, "(-{0})", True),
    "power": Operation(
        np.power, lambda y, a, b: (b * a ** (b - 1), (y == 0).where(0, y * np.log(a))),
        "@pow", "Pow", "({0} ^ {1})"),
    "sqrt": Operation(np.sqrt, lambda y, a: [0.5 / y], "@llvm.sqrt", "sqrt", "sqrt({0})"),
    # a·b + c·d + …, of any length. Its derivatives and its SBML are written where they are needed.
    "dot": Operation(_dot, None, None, lambda s, *pairs: s.Add(*map(operator.mul, pairs[::2], pairs[1::2]))),
    # Marks a term as new infections.
    "infection": Operation(lambda a: a, lambda y, a: [1], None, lambda s, a: a, "{0}", True),
    # 0 if a condition holds, and NaN if not. The node's data says what is wrong then.
    "require": Operation(lambda a: 0.0 if a else math.nan, None, None, lambda s, a: s.S.Zero, "0"),

    "exp": Operation(np.exp, lambda y, a: [y], "@exp", "exp", "exp({0})"),
    "expm1": Operation(
        np.expm1, lambda y, a: [y + 1], "@expm1", lambda s, a: s.exp(a) - 1, "(exp({0}) - 1)", True),
    "log": Operation(np.log, lambda y, a: [1 / a], "@log", "log", "ln({0})"),
    "log1p": Operation(
        np.log1p, lambda y, a: [1 / (1 + a)], "@log1p", lambda s, a: s.log(1 + a), "ln(1 + {0})"),
    "sin": Operation(np.sin, lambda y, a: [np.cos(a)], "@sin", "sin", "sin({0})"),
    "cos": Operation(np.cos, lambda y, a: [-np.sin(a)], "@cos", "cos", "cos({0})"),
    "tan": Operation(np.tan, lambda y, a: [1 + y * y], "@tan", "tan", "tan({0})"),
    "sinh": Operation(np.sinh, lambda y, a: [np.cosh(a)], "@sinh", "sinh", "sinh({0})"),
    "cosh": Operation(np.cosh, lambda y, a: [np.sinh(a)], "@cosh", "cosh", "cosh({0})"),
    "tanh": Operation(np.tanh, lambda y, a: [1 - y * y], "@tanh", "tanh", "tanh({0})", True),
    "arcsin": Operation(np.arcsin, lambda y, a: [1 / np.sqrt(1 - a * a)], "@asin", "asin", "arcsin({0})"),
    "arccos": Operation(np.arccos, lambda y, a: [-1 / np.sqrt(1 - a * a)], "@acos", "acos", "arccos({0})"),
    "arctan": Operation(np.arctan, lambda y, a: [1 / (1 + a * a)], "@atan", "atan", "arctan({0})"),
    "arcsinh": Operation(
        np.arcsinh, lambda y, a: [1 / np.sqrt(a * a + 1)], "@asinh", "asinh", "arcsinh({0})"),
    "arccosh": Operation(
        np.arccosh, lambda y, a: [1 / np.sqrt(a * a - 1)], "@acosh", "acosh", "arccosh({0})"),
    "arctanh": Operation(np.arctanh, lambda y, a: [1 / (1 - a * a)], "@atanh", "atanh", "arctanh({0})"),
    "arctan2": Operation(
        np.arctan2, lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)), "@atan2", "atan2",
        "piecewise(2 * arctan((sqrt({0}^2 + {1}^2) - {1}) / {0}), {0} != 0, pi, {1} < 0, 0)"),
    "erf": Operation(math.erf, lambda y, a: [_BELL * np.exp(-a * a)], "@erf", "erf"),
    "erfc": Operation(math.erfc, lambda y, a: [-_BELL * np.exp(-a * a)], "@erfc", "erfc"),
    "gamma": Operation(gamma, lambda y, a: [y * digamma(a)], "@tgamma", "gamma"),
    "gammaln": Operation(
        log_gamma, lambda y, a: [digamma(a)], "@lgamma", lambda s, a: s.log(abs(s.gamma(a)))),

    "absolute": Operation(abs, lambda y, a: [(a < 0).where(-1, 1)], "@llvm.fabs", "Abs", "abs({0})", True),
    # At a tie, take the side that a growing first argument would: max(I, 0) has the slope 1 at I = 0.
    "minimum": Operation(
        np.minimum, lambda y, a, b: (a < b, b <= a), "@llvm.minimum", "Min",
        "piecewise({0}, {0} < {1}, {1})"),
    "maximum": Operation(
        np.maximum, lambda y, a, b: (b <= a, a < b), "@llvm.maximum", "Max",
        "piecewise({0}, {0} > {1}, {1})"),
    "floor": Operation(np.floor, None, "@llvm.floor", "floor", "floor({0})"),
    "rint": Operation(
        np.rint, None, "@llvm.rint", lambda s, a: s.floor(a + s.S.Half),
        "piecewise(2 * floor({0} / 2 + 0.5), {0} - floor({0}) == 0.5, floor({0} + 0.5))"),
    "floor_divide": Operation(
        np.floor_divide, None, None, lambda s, a, b: s.floor(a / b), "floor({0} / {1})"),
    "remainder": Operation(
        np.remainder, lambda y, a, b: (1, -(a // b)), None, "Mod", "({0} - {1} * floor({0} / {1}))"),
    "less": _comparison(operator.lt, "olt", "Lt", "<"),
    "less_equal": _comparison(operator.le, "ole", "Le", "<="),
    "equal": _comparison(operator.eq, "oeq", "Eq", "=="),
    "where": Operation(
        lambda condition, yes, no: yes if condition else no,
        lambda y, condition, yes, no: (0, condition.where(1, 0), condition.where(0, 1)), None,
        lambda s, condition, yes, no: s.Piecewise((yes, s.Ne(condition, 0)), (no, True)),
        "piecewise({1}, {0} != 0, {2})"),
}
# fmt: on

COMPARISONS = frozenset({"less", "less_equal", "equal"})
STAIRCASES = frozenset({"floor", "rint", "floor_divide"})
JUMPS = COMPARISONS | STAIRCASES | {"remainder"}
