"""The table of operations. Evaluation, derivatives, analyses, LLVM, SymPy and SBML all read its rows.

A truth value is 1.0 or 0.0. Besides these operations, a graph holds leaves (`const`, `time`, `state`, `input`
and `param`), and the following nodes, whose value is not a function of their arguments' values alone.

- `past(e, s)` is e as it was at time s, and `integral(e, s)` is e integrated from s to now.
- `maturing(E, ...)` is the rate at which members leave the state E at the end of a fixed delay.
- `table(x)` is a piecewise polynomial of x. Its data is a `Reading`.
- `recall(s)` is the same for a table that a run has written, which is how `past` is solved.
- `call(...)` is a Python function that could not be traced, and `pick(call)` is one of its results.
- `product` and `row` multiply by a large matrix (see `matrices`).
- `mix` and `outer` read other copies of a box (see `machines.replicas.copies`).
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from machines.expression.special import digamma, gamma, log_gamma

# SymPy has no type annotations.
_Symbolic: TypeAlias = Any


class Form(Enum):
    """The algebraic form of an operation, which is all that most analyses need to know. See `folds`."""

    SUM = auto()  # a + b, a − b
    PRODUCTS = auto()  # a·b, a·b + c·d + …
    QUOTIENT = auto()  # a / b
    POWER = auto()  # aᵇ, √a
    LINEAR = auto()  # a itself, or −a
    DELAYED = auto()  # Linear in the past of the first argument.
    GATHERED = auto()  # Linear in the argument's values in other copies of a box.
    SELECTION = auto()  # One of two branches, by a condition.
    EXTREME = auto()  # min(a, b), max(a, b)
    MAGNITUDE = auto()  # |a|
    THROUGH_ZERO = auto()  # 0 at a = 0, and in proportion to a nearby.
    ROUNDING = auto()  # A whole number near a.
    COMPARISON = auto()  # 1 or 0.
    OTHER = auto()


class UnitRule(Enum):
    """What an operation does with units, where its `Form` does not tell. `check_units` reads it."""

    PURE = auto()  # It takes a pure number and gives one, as exp does.
    SAME = auto()  # Its arguments and its result all have one unit.
    RATIO = auto()  # Its arguments have one unit, and it gives a pure number.
    FREE = auto()  # It takes any unit, and its result fits any. So does log, as log(a) − log(b) is sound.


@dataclass(frozen=True)
class Operation:
    """One row of the table. Its name is that of NumPy's or SciPy's ufunc, which is how tracing finds it.

    Attributes:
        value: The operation on plain numbers.
        partials: Its partial derivatives, from the result y and the arguments, all of which are tracers.
            It is None for an operation that is constant between its jumps.
        llvm: An instruction ("fadd", "fcmp olt"), an intrinsic ("@llvm.sqrt"), or a function of C's library
            ("@exp"). If it is None, the method of `compile.instructions.Writer` with its name writes it.
        sympy: The name of a SymPy function, or a function of the module `sympy` and the arguments.
        sbml: A template in libSBML's infix syntax, or None if SBML has no such thing.
        form: Its algebraic form.
        levels_off: Whether its slope can be exactly 0 where its argument is infinite, as that of exp is.
        units: What it does with units, if its form is `OTHER` or `THROUGH_ZERO`.
    """

    value: Callable[..., float]
    partials: Callable[..., Sequence[Any]] | None
    llvm: str | None
    sympy: str | Callable[..., _Symbolic]
    sbml: str | None = None
    form: Form = Form.OTHER
    levels_off: bool = False
    units: UnitRule = UnitRule.PURE


def _comparison(value: Callable[[float, float], bool], predicate: str, relation: str, sign: str) -> Operation:
    def symbolic(sympy: ModuleType, a: _Symbolic, b: _Symbolic) -> _Symbolic:
        return sympy.Piecewise((1, getattr(sympy, relation)(a, b)), (0, True))

    sbml = f"piecewise(1, ({{0}} {sign} {{1}}), 0)"
    return Operation(value, None, f"fcmp {predicate}", symbolic, sbml, Form.COMPARISON)


def _dot(*pairs: float) -> float:
    return sum(a * b for a, b in zip(pairs[::2], pairs[1::2], strict=True))


# The slope of erf at 0.
_BELL = 2 / math.sqrt(math.pi)

# fmt: off
OPERATIONS: dict[str, Operation] = {
    "add": Operation(operator.add, lambda y, a, b: (1, 1), "fadd", "Add", "({0} + {1})", Form.SUM),
    "subtract": Operation(
        operator.sub, lambda y, a, b: (1, -1), "fsub", lambda s, a, b: a - b, "({0} - {1})", Form.SUM),
    "multiply": Operation(
        operator.mul, lambda y, a, b: (b, a), "fmul", lambda s, a, b: a * b, "({0} * {1})", Form.PRODUCTS),
    "divide": Operation(
        np.divide, lambda y, a, b: (1 / b, -y / b), "fdiv", lambda s, a, b: a / b, "({0} / {1})",
        Form.QUOTIENT),
    "negative": Operation(operator.neg, lambda y, a: [-1], "fneg", lambda s, a: -a, "(-{0})", Form.LINEAR),
    "power": Operation(
        np.power, lambda y, a, b: (b * a ** (b - 1), (y == 0).where(0, y * np.log(a))),
        "@pow", "Pow", "({0} ^ {1})", Form.POWER),
    "sqrt": Operation(np.sqrt, lambda y, a: [0.5 / y], "@llvm.sqrt", "sqrt", "sqrt({0})", Form.POWER),
    # a·b + c·d + …, of any length. Its derivatives and its SBML are written where they are needed.
    "dot": Operation(
        _dot, None, None, lambda s, *pairs: s.Add(*map(operator.mul, pairs[::2], pairs[1::2])),
        form=Form.PRODUCTS),
    # Marks a term as new infections.
    "infection": Operation(lambda a: a, lambda y, a: [1], None, lambda s, a: a, "{0}", Form.LINEAR),
    # 0 if a condition holds, and NaN if not. The node's data says what is wrong then.
    "require": Operation(
        lambda a: 0.0 if a else math.nan, None, None, lambda s, a: s.S.Zero, "0", units=UnitRule.FREE),

    "exp": Operation(np.exp, lambda y, a: [y], "@exp", "exp", "exp({0})", levels_off=True),
    "expm1": Operation(
        np.expm1, lambda y, a: [y + 1], "@expm1", lambda s, a: s.exp(a) - 1, "(exp({0}) - 1)",
        Form.THROUGH_ZERO),
    "log": Operation(np.log, lambda y, a: [1 / a], "@log", "log", "ln({0})", units=UnitRule.FREE),
    "log1p": Operation(
        np.log1p, lambda y, a: [1 / (1 + a)], "@log1p", lambda s, a: s.log(1 + a), "ln(1 + {0})"),
    "sin": Operation(np.sin, lambda y, a: [np.cos(a)], "@sin", "sin", "sin({0})"),
    "cos": Operation(np.cos, lambda y, a: [-np.sin(a)], "@cos", "cos", "cos({0})"),
    "tan": Operation(np.tan, lambda y, a: [1 + y * y], "@tan", "tan", "tan({0})"),
    "sinh": Operation(np.sinh, lambda y, a: [np.cosh(a)], "@sinh", "sinh", "sinh({0})"),
    "cosh": Operation(np.cosh, lambda y, a: [np.sinh(a)], "@cosh", "cosh", "cosh({0})"),
    "tanh": Operation(
        np.tanh, lambda y, a: [1 - y * y], "@tanh", "tanh", "tanh({0})", Form.THROUGH_ZERO, levels_off=True),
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
        "piecewise(2 * arctan((sqrt({0}^2 + {1}^2) - {1}) / {0}), {0} != 0, pi, {1} < 0, 0)",
        units=UnitRule.RATIO),
    "erf": Operation(math.erf, lambda y, a: [_BELL * np.exp(-a * a)], "@erf", "erf"),
    "erfc": Operation(math.erfc, lambda y, a: [-_BELL * np.exp(-a * a)], "@erfc", "erfc"),
    "gamma": Operation(gamma, lambda y, a: [y * digamma(a)], "@tgamma", "gamma"),
    "gammaln": Operation(
        log_gamma, lambda y, a: [digamma(a)], "@lgamma", lambda s, a: s.log(abs(s.gamma(a)))),

    "absolute": Operation(
        abs, lambda y, a: [(a < 0).where(-1, 1)], "@llvm.fabs", "Abs", "abs({0})", Form.MAGNITUDE),
    # At a tie, take the side that a growing first argument would: max(I, 0) has the slope 1 at I = 0.
    "minimum": Operation(
        np.minimum, lambda y, a, b: (a < b, b <= a), "@llvm.minimum", "Min",
        "piecewise({0}, {0} < {1}, {1})", Form.EXTREME, levels_off=True),
    "maximum": Operation(
        np.maximum, lambda y, a, b: (b <= a, a < b), "@llvm.maximum", "Max",
        "piecewise({0}, {0} > {1}, {1})", Form.EXTREME, levels_off=True),
    "floor": Operation(np.floor, None, "@llvm.floor", "floor", "floor({0})", Form.ROUNDING),
    "rint": Operation(
        np.rint, None, "@llvm.rint", lambda s, a: s.floor(a + s.S.Half),
        "piecewise(2 * floor({0} / 2 + 0.5), {0} - floor({0}) == 0.5, floor({0} + 0.5))", Form.ROUNDING),
    "floor_divide": Operation(
        np.floor_divide, None, None, lambda s, a, b: s.floor(a / b), "floor({0} / {1})",
        units=UnitRule.RATIO),
    "remainder": Operation(
        np.remainder, lambda y, a, b: (1, -(a // b)), None, "Mod", "({0} - {1} * floor({0} / {1}))",
        units=UnitRule.SAME),
    "less": _comparison(operator.lt, "olt", "Lt", "<"),
    "less_equal": _comparison(operator.le, "ole", "Le", "<="),
    "equal": _comparison(operator.eq, "oeq", "Eq", "=="),
    "where": Operation(
        lambda condition, yes, no: yes if condition else no,
        lambda y, condition, yes, no: (0, condition.where(1, 0), condition.where(0, 1)), None,
        lambda s, condition, yes, no: s.Piecewise((yes, s.Ne(condition, 0)), (no, True)),
        "piecewise({1}, {0} != 0, {2})", Form.SELECTION),
}
# fmt: on

# The form of every kind of node that has one.
FORMS: dict[str, Form] = {
    **{name: operation.form for name, operation in OPERATIONS.items()},
    **dict.fromkeys(("past", "integral", "maturing"), Form.DELAYED),
    **dict.fromkeys(("mix", "outer"), Form.GATHERED),
}


def operations_of(*forms: Form) -> frozenset[str]:
    """The names of the operations that have one of these forms."""
    return frozenset(name for name, form in FORMS.items() if form in forms)


COMPARISONS = operations_of(Form.COMPARISON)
INEQUALITIES = COMPARISONS - {"equal"}
# Those whose value is a whole number, and all those whose value can jump.
STAIRCASES = operations_of(Form.ROUNDING) | {"floor_divide"}
JUMPS = COMPARISONS | STAIRCASES | {"remainder"}
