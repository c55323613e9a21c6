"""A graph as SymPy expressions, in which every full path is a symbol of its own."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import sympy

from machines.expression.graph import Graph
from machines.expression.operations import OPERATIONS
from machines.model.model import Model
from machines.model.system import OpenSystem

if TYPE_CHECKING:
    from sympy.printing.printer import Printer

    from machines.expression.tables import Table

TIME = sympy.Symbol("t", real=True)
_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", " ": r"\ ", "<": r"\lt ", ">": r"\gt "}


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
        is_meant = type(old) is sympy.Symbol and old.name == self.name
        return new if is_meant else super()._eval_subs(old, new)

    def _latex(self, printer: Printer) -> str:
        return f"{{{self.label}}}" if "^" in self.label else str(self.label)


def as_latex(name: str) -> str:
    """A name as a symbol: `E1`, `beta` and `mu_h` as a paper has them, and any other as plain text."""
    if match := re.fullmatch(r"([A-Za-z]+)_?(\d*|(?<=_)[A-Za-z\d]+)", name):
        stem = sympy.latex(sympy.Symbol(match[1]))
        if len(stem) == 1 or re.fullmatch(r"\\[A-Za-z]+", stem):
            below = match[2] if len(match[2]) < 2 or match[2].isdigit() else rf"\mathrm{{{match[2]}}}"
            return f"{stem}_{{{below}}}" if below else str(stem)
    return r"\mathrm{" + "".join(_ESCAPES.get(c, f"\\{c}" if c in "#$%&_{}" else c) for c in name) + "}"


def _labels(paths: Sequence[str], stems: Sequence[str], identities: Sequence[Hashable]) -> list[str]:
    """The LaTeX of each path. Where different things would print alike, each gets its box as a subscript.

    Things with equal `identities` may print alike. The innermost box is tried first, and then the whole path.
    """
    labels = list(stems)
    for depth in (1, 99):
        alike = defaultdict(set)
        for label, identity in zip(labels, identities, strict=True):
            alike[label].add(identity)
        boxes = [".".join(path.split(".")[:-1][-depth:]) for path in paths]
        labels = [
            f"{{{stem}}}_{{{as_latex(box)}}}" if len(alike[label]) > 1 and box else label
            for label, stem, box in zip(labels, stems, boxes, strict=True)
        ]
    return labels


def parameter_symbols(model: Model) -> list[sympy.Symbol]:
    """A symbol for each element of each parameter, which knows its sign if its bounds tell."""
    space = model.spec.params
    paths = space.layout.labels
    spans = zip(space.meanings, space.layout.starts, space.layout.starts[1:], strict=False)
    declared = [meaning.symbol for meaning, start, end in spans for _ in range(start, end)]
    stems = [_stem(path, symbol) for path, symbol in zip(paths, declared, strict=True)]
    # Parameters of one name and one value in several boxes are printed as the same symbol.
    identities = [(path.rpartition(".")[2], value) for path, value in zip(paths, model.values, strict=True)]
    symbols = []
    for path, label, lowest in zip(paths, _labels(paths, stems, identities), space.bounds[0], strict=True):
        assumption = "positive" if lowest > 0 else "nonnegative" if lowest == 0 else "real"
        symbols.append(Named(path, label, **{assumption: True}))
    return symbols


def _stem(path: str, symbol: str | None = None) -> str:
    """The LaTeX of a path without its boxes: the declared symbol or else the name, with any index below."""
    name, index = re.fullmatch(r"(.*?)(?:\[([^\[\]]+)\])?", path.rpartition(".")[2], re.DOTALL).groups()  # type: ignore[union-attr]
    stem = as_latex(symbol) if symbol and symbol.isascii() and symbol.isalnum() else symbol or as_latex(name)
    if not index:
        return stem
    below = ",".join(label if label.isdecimal() else as_latex(label) for label in index.split(","))
    return f"{{{stem}}}_{{{below}}}"


def functions_of_time(paths: Sequence[str], symbols: Mapping[str, str | None]) -> list[sympy.FunctionClass]:
    """For each path an unknown function. It prints as its entry in `symbols`, or else as its name."""
    labels = _labels(paths, [_stem(path, symbols.get(path)) for path in paths], paths)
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
            text = rf"{self}{{\left({_when(applied, printer)}\right)}}"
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
