"""A graph as SymPy expressions, in which every full path is a symbol of its own."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import sympy

from machines.expression.graph import Graph
from machines.expression.operations import OPERATIONS
from machines.model.model import Model
from machines.model.notation import Notation, as_latex, distinct_latex, latex_symbol
from machines.model.system import OpenSystem

if TYPE_CHECKING:
    from sympy.printing.printer import Printer

    from machines.expression.tables import Table

TIME = sympy.Symbol("t", real=True)
# How the LaTeX of a symbol begins if it is a word, and not a letter.
_WORD = re.compile(r"\{*\\(mathrm|mathit|text\w*)\{[^{}]{2}")


class Named(sympy.Symbol):  # type: ignore[misc]
    """A symbol whose `name` is a path, and which prints in LaTeX as its `label`."""

    __slots__ = ("label",)

    def __new__(cls, name: str, label: str = "", **assumptions: bool) -> Self:
        symbol: Self = sympy.Symbol.__xnew__(cls, name, **assumptions)
        symbol.label = label or as_latex(name)
        return symbol

    def _hashable_content(self) -> tuple[Hashable, ...]:
        return (*super()._hashable_content(), self.label)

    def __getnewargs_ex__(self) -> tuple[tuple[str, str], dict[str, bool]]:
        return (self.name, self.label), self._assumptions_orig

    def _eval_subs(self, old: sympy.Expr, new: sympy.Expr) -> sympy.Expr:
        """`subs` turns a name into a plain symbol, which would match nothing, in silence."""
        is_meant = type(old) in (sympy.Symbol, Named) and old.name == self.name
        return new if is_meant else super()._eval_subs(old, new)

    def _latex(self, printer: Printer) -> str:
        text = f"{{{self.label}}}" if "^" in self.label else str(self.label)
        space = _space_beside(text, printer)
        return f"{space}{text}{space}"


def _space_beside(symbol: str, printer: Printer) -> str:
    """TeX sets factors side by side, so a word within a formula needs a thin space to stay a word."""
    is_alone = printer._print_level <= 1
    return "" if is_alone or not _WORD.match(symbol) else r"\,"


def parameter_symbols(model: Model) -> list[Named]:
    """A symbol for each element of each parameter, which knows its sign if its bounds tell."""
    space = model.spec.params
    labels = space.latex_symbols(model.values)
    symbols = []
    for path, label, lowest in zip(space.layout.labels, labels, space.bounds[0], strict=True):
        assumption = "positive" if lowest > 0 else "nonnegative" if lowest == 0 else "real"
        symbols.append(Named(path, label, **{assumption: True}))
    return symbols


def printed_apart(expression: sympy.Expr) -> sympy.Expr:
    """Give subscripts to parameters that print alike, so that a product of two boxes' `a` is not "a a"."""
    symbols = sorted(expression.atoms(Named), key=str)
    labels = distinct_latex([Notation(each.name, each.label, each.name) for each in symbols])
    pairs = zip(symbols, labels, strict=True)
    return expression.xreplace({old: Named(old.name, label, **old._assumptions_orig) for old, label in pairs})


def functions_of_time(
    paths: Sequence[str], symbols: Mapping[str, str | None], taken: Collection[str]
) -> list[sympy.FunctionClass]:
    """For each path an unknown function. It prints as its entry in `symbols`, or else as its name.

    `taken` has the LaTeX of the parameters, from which the functions must differ too.
    """
    notations = [Notation(path, latex_symbol(path, symbols.get(path)), path) for path in paths]
    labels = distinct_latex(notations, taken)
    return [_function(path, label) for path, label in zip(paths, labels, strict=True)]


def _function(name: str, label: str) -> sympy.FunctionClass:
    return sympy.Function(name, real=True, _latex=_Printed(label), _sympystr=_as_text)


def _as_text(applied: sympy.Expr, printer: Printer) -> str:
    return f"{applied.name}({_when(applied, printer)})"


def _when(applied: sympy.Expr, printer: Printer) -> str:
    """The argument, with the time before its lag, which SymPy would put first."""
    (when,) = applied.args
    lag = TIME - when
    if lag != 0 and not lag.has(TIME) and not lag.is_Add and not lag.could_extract_minus_sign():
        return f"t - {printer._print(lag)}"
    return str(printer._print(when))


class _Printed(str):
    """The LaTeX method of an unknown function. Being text, it takes part in comparing such functions."""

    def __get__(self, applied: sympy.Expr | None, kind: type | None = None) -> Self | Callable[..., str]:
        def latex(printer: Printer, exp: str | None = None) -> str:
            text = rf"{_space_beside(self, printer)}{self}{{\left({_when(applied, printer)}\right)}}"
            return f"{text}^{{{exp}}}" if exp else text

        return self if applied is None else latex


def check_traced(body: OpenSystem, what: str) -> None:
    """Refuse a system that calls Python, which has no formula. `what` names the feature that needs one."""
    for callback in body.callbacks:
        raise ValueError(f"{what} needs every function traced, but {callback.complaint}")


def expressions(
    graph: Graph,
    roots: Sequence[int],
    leaves: Mapping[str, sympy.Expr | Sequence[sympy.Expr]],
    number: Callable[[float], sympy.Expr],
    names: Mapping[int, sympy.Expr] | None = None,
) -> list[sympy.Expr]:
    """Convert some nodes of a graph to SymPy expressions.

    `leaves` has the symbol of "time", and a list for each of "state", "input" and "param". `number`
    converts a constant that is not whole. Wherever a node uses one of `names`, it is written as that name.
    """
    names = names or {}
    found: dict[int, sympy.Expr] = {}
    tables: dict[Table, sympy.FunctionClass] = {}
    for node in graph.reach(roots):
        op, args, data = graph.nodes[node]
        terms = [names.get(arg, found[arg]) for arg in args]
        if op == "const":
            found[node] = sympy.Integer(int(data)) if abs(data) < 1e15 and data == int(data) else number(data)
        elif not args:
            found[node] = leaves[op] if op == "time" else leaves[op][data]
        elif op == "past":
            found[node] = terms[0].xreplace({TIME: terms[1]})
        elif op == "integral":
            found[node] = _integral(*terms[:2])
        elif op == "table":
            found[node] = _table_function(data.table, tables)(terms[0])
        elif op == "call":
            raise ValueError(f"a formula needs every function traced, but {data.callback.complaint}")
        elif op == "where":
            found[node] = _choice(_truth(terms[0]), *terms[1:])
        else:
            form = OPERATIONS[op].sympy
            found[node] = getattr(sympy, form)(*terms) if isinstance(form, str) else form(sympy, *terms)
    return [found[root] for root in roots]


def _integral(integrand: sympy.Expr, start: sympy.Expr) -> sympy.Expr:
    """The integral from `start` to the present time."""
    if not integrand.has(TIME):
        return integrand * (TIME - start)
    s = sympy.Dummy("s", real=True)
    return sympy.Integral(integrand.xreplace({TIME: s}), (s, start, TIME))


def _table_function(table: Table, known: dict[Table, sympy.FunctionClass]) -> sympy.FunctionClass:
    """The unknown function that stands for a table. Two tables of one name are told apart by a number."""
    if table not in known:
        name = table.name or "table"
        if any(str(each) == name for each in known.values()):
            name += f" {len(known) + 1}"
        known[table] = _function(name, as_latex(name))
    return known[table]


def _choice(condition: sympy.Expr, yes: sympy.Expr, no: sympy.Expr) -> sympy.Expr:
    """Tracing an `if` gives the whole rate on each side, so the terms that both have are written once."""
    sides = [set(sympy.Add.make_args(side)) for side in (yes, no)]
    shared = sides[0] & sides[1]
    yes, no = (sympy.Add(*side - shared) for side in sides)
    return sympy.Add(*shared, sympy.Piecewise((yes, condition), (no, True)))


def _truth(value: sympy.Expr) -> sympy.Expr:
    """The condition under which a number is not zero."""
    if not isinstance(value, sympy.Piecewise):
        return sympy.Ne(value, 0)
    condition = sympy.false
    for piece, case in reversed(value.args):
        condition = (case & _truth(piece)) | (~case & condition)
    return condition
