"""A graph as SymPy expressions, in which every full path is a symbol of its own."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy

from machines.expression.graph import Graph
from machines.expression.operations import OPERATIONS
from machines.model.model import Model
from machines.model.system import OpenSystem

TIME = sympy.Symbol("t", real=True)
_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", " ": r"\ ", "<": r"\lt ", ">": r"\gt "}


class Named(sympy.Symbol):  # type: ignore[misc]
    """A symbol whose `name` is a path, and which prints in LaTeX as its `label`."""

    __slots__ = ("label",)

    def __new__(cls, name: str, label: str = "", **assumptions: bool) -> Any:
        symbol = sympy.Symbol.__xnew__(cls, name, **assumptions)
        symbol.label = label or as_latex(name)
        return symbol

    def _hashable_content(self) -> Any:
        return (*super()._hashable_content(), self.label)

    def __getnewargs_ex__(self) -> Any:
        return (self.name, self.label), self._assumptions_orig

    def _eval_subs(self, old: Any, new: Any) -> Any:
        """`subs` turns a name into a plain symbol, which would match nothing, in silence."""
        is_meant = type(old) is sympy.Symbol and old.name == self.name
        return new if is_meant else super()._eval_subs(old, new)

    def _latex(self, printer: Any) -> str:
        return f"{{{self.label}}}" if "^" in self.label else str(self.label)


def as_latex(name: str) -> str:
    """A name as a symbol: `E1`, `beta` and `mu_h` as a paper has them, and any other as plain text."""
    if match := re.fullmatch(r"([A-Za-z]+)_?(\d*|(?<=_)[A-Za-z\d]+)", name):
        stem = sympy.latex(sympy.Symbol(match[1]))
        if len(stem) == 1 or re.fullmatch(r"\\[A-Za-z]+", stem):
            below = match[2] if len(match[2]) < 2 or match[2].isdigit() else rf"\mathrm{{{match[2]}}}"
            return f"{stem}_{{{below}}}" if below else str(stem)
    return r"\mathrm{" + "".join(_ESCAPES.get(c, f"\\{c}" if c in "#$%&_{}" else c) for c in name) + "}"


def _labels(paths: Sequence[str], stems: Sequence[str], identities: Sequence[Any]) -> list[str]:
    """Where different things would print alike, each gets its box below it."""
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


def parameter_symbols(model: Model) -> list[Any]:
    space = model.spec.params
    layout, low = space.layout, space.bounds[0]
    meanings = [
        m
        for m, a, b in zip(space.meanings, layout.starts, layout.starts[1:], strict=False)
        for _ in range(a, b)
    ]
    stems = [_stem(label, meaning.symbol) for label, meaning in zip(layout.labels, meanings, strict=True)]
    identities = [
        (label.rpartition(".")[2], value) for label, value in zip(layout.labels, model.values, strict=True)
    ]
    return [
        Named(
            path,
            label,
            **({"positive": True} if least > 0 else {"nonnegative": True} if least == 0 else {"real": True}),
        )
        for path, label, least in zip(
            layout.labels, _labels(layout.labels, stems, identities), low, strict=True
        )
    ]


def _stem(path: str, symbol: str | None = None) -> str:
    name, index = re.fullmatch(r"(.*?)(?:\[([\d,]+)\])?", path.rpartition(".")[2], re.DOTALL).groups()  # type: ignore[union-attr]
    stem = as_latex(symbol) if symbol and symbol.isascii() and symbol.isalnum() else symbol or as_latex(name)
    return f"{{{stem}}}_{{{index}}}" if index else stem


def functions_of_time(paths: Sequence[str]) -> list[Any]:
    """For each path an unknown function, which prints as a symbol does."""
    labels = _labels(paths, [_stem(path) for path in paths], paths)
    return [_function(path, label) for path, label in zip(paths, labels, strict=True)]


def _function(name: str, label: str) -> Any:
    return sympy.Function(name, real=True, _latex=_Printed(label), _sympystr=_as_text)


def _as_text(applied: Any, printer: Any) -> str:
    return f"{applied.name}({_when(applied, printer)})"


def _when(applied: Any, printer: Any) -> str:
    """The argument, with the time before its lag, which SymPy would put first."""
    (when,) = applied.args
    lag = TIME - when
    if lag != 0 and not lag.has(TIME) and not lag.is_Add and not lag.could_extract_minus_sign():
        return f"t - {printer._print(lag)}"
    return str(printer._print(when))


class _Printed(str):
    """The LaTeX method of an unknown function. Being text, it takes part in comparing such functions."""

    def __get__(self, applied: Any, kind: Any = None) -> Any:
        def latex(printer: Any, exp: str | None = None) -> str:
            text = rf"{self}{{\left({_when(applied, printer)}\right)}}"
            return f"{text}^{{{exp}}}" if exp else text

        return self if applied is None else latex


def check_traced(body: OpenSystem, what: str) -> None:
    for callback in body.callbacks:
        raise ValueError(f"{what} needs every function traced, but {callback.complaint}")


def expressions(
    graph: Graph,
    roots: Sequence[int],
    leaves: Mapping[str, Any],
    number: Callable[[float], Any],
    names: Mapping[int, Any] | None = None,
) -> list[Any]:
    """`leaves` has the time, and a list for each of "state", "input" and "param".

    Wherever another node uses one of `names`, it is written as that name.
    """
    names = names or {}
    found: dict[int, Any] = {}
    tables: dict[Any, Any] = {}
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
            s = sympy.Dummy("s", real=True)
            integral = sympy.Integral(terms[0].xreplace({TIME: s}), (s, terms[1], TIME))
            found[node] = integral if terms[0].has(TIME) else terms[0] * (TIME - terms[1])
        elif op == "table":
            name = data.table.name or "table"
            name += f" {len(tables) + 1}" if any(str(each) == name for each in tables.values()) else ""
            found[node] = tables.setdefault(data.table, _function(name, as_latex(name)))(terms[0])
        elif op == "call":
            raise ValueError(f"a formula needs every function traced, but {data.callback.complaint}")
        elif op == "where":
            found[node] = _choice(_truth(terms[0]), *terms[1:])
        else:
            form = OPERATIONS[op].sympy
            found[node] = getattr(sympy, form)(*terms) if isinstance(form, str) else form(sympy, *terms)
    return [found[root] for root in roots]


def _choice(condition: Any, yes: Any, no: Any) -> Any:
    """Tracing an `if` gives the whole rate on each side, so the terms that both have are written once."""
    sides = [set(sympy.Add.make_args(side)) for side in (yes, no)]
    shared = sides[0] & sides[1]
    yes, no = (sympy.Add(*side - shared) for side in sides)
    return sympy.Add(*shared, sympy.Piecewise((yes, condition), (no, True)))


def _truth(value: Any) -> Any:
    """The condition under which a number is not zero."""
    if not isinstance(value, sympy.Piecewise):
        return sympy.Ne(value, 0)
    condition = sympy.false
    for piece, case in reversed(value.args):
        condition = (case & _truth(piece)) | (~case & condition)
    return condition
