"""A rate as a short line of Graphviz markup, in the order in which its author wrote it."""

import html
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from machines.expression.graph import ONE, Graph
from wiring.drawing import escape

_SUM, _PRODUCT, _ATOM = range(3)
_INFIX = {"subtract": "−", "less": "&lt;", "less_equal": "≤", "equal": "=", "remainder": "mod"}
_CALLS = {"minimum": "min", "maximum": "max", "absolute": "abs", "sqrt": "√", "integral": "∫"}
_ACCENTS = {"bar": "\u0304", "hat": "\u0302", "tilde": "\u0303", "dot": "\u0307"}
# More characters than this do not fit on a line of the legend.
_LONGEST = 100


class _Term(NamedTuple):
    """A part of a formula.

    Attributes:
        text: Its markup.
        precedence: How tightly its outermost operation binds: `_SUM`, `_PRODUCT` or `_ATOM`.
        needs_dot: Whether it has a number or a name of several letters, so that a product needs a dot.
        above: If it is a product or a quotient, the factors of its numerator.
        below: The factors of its denominator.
    """

    text: str
    precedence: int = _ATOM
    needs_dot: bool = False
    above: tuple["_Term", ...] = ()
    below: tuple["_Term", ...] = ()

    def within(self, precedence: int) -> "_Term":
        """The term as an operand, in brackets if it binds less tightly than this."""
        return self if self.precedence >= precedence else _Term(f"({self.text})")

    @property
    def numerator(self) -> tuple["_Term", ...]:
        return self.above or (self,)


class _Unwritable(Exception):
    """A node has no formula that fits on a line."""


def visible(markup: str) -> str:
    """The characters that a reader sees, without tags."""
    return html.unescape(re.sub("<[^>]*>", "", markup))


def symbol(name: str, latex: str | None = None) -> str:
    r"""A parameter's symbol. `\mu_{h}`, and without one a name such as `mu_h`, become μ with h below."""
    if latex is None:
        stem, _, below = name.partition("_")
        if not (len(_greek(stem)) == 1 and (below.isalnum() or name == stem)):
            return escape(name)
        latex = f"{_greek(stem)}_{{{below}}}" if below else _greek(stem)
    for accent, mark in _ACCENTS.items():
        latex = re.sub(rf"\\{accent}\s*\{{([^{{}}]*)\}}", rf"\1{mark}", latex)
    latex = re.sub(r"\{(\{[^{}]*\})\}", r"\1", re.sub(r"\\(?:math\w+|text\w*)(?=\{)", "", latex))
    latex = re.sub(r"\\(?:var)?([A-Za-z]+) ?", lambda found: _greek(found[1]), _greek(latex))
    parts = []
    for script, braced, single, plain in re.findall(r"([_^])(?:\{([^{}]+)\}|([^{}]))|([^_^{}]+)", latex):
        tag = "SUB" if script == "_" else "SUP"
        parts.append(f"<{tag}>{escape(braced or single)}</{tag}>" if script else escape(plain))
    return "".join(parts) or escape(name)


def with_subscript(markup: str, below: str) -> str:
    """A symbol with some text below it, which follows any subscript that it has already."""
    if not below:
        return markup
    if markup.endswith("</SUB>"):
        return f"{markup.removesuffix('</SUB>')},{escape(below)}</SUB>"
    return f"{markup}<SUB>{escape(below)}</SUB>"


def _greek(word: str) -> str:
    case = "CAPITAL" if word[:1].isupper() else "SMALL"
    try:
        return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    except (KeyError, UnicodeError):
        return word


def formula(
    graph: Graph, root: int, leaf: Callable[[int], str], totals: Mapping[frozenset[int], str]
) -> str | None:
    """Write one node of the graph as markup, or return None if it is long, branches or is not traced.

    `leaf` gives the markup of the node of a state, an input or a parameter. `totals` has the markup for the
    sums of some sets of leaves, such as all the elements of an array, with the larger sets first.
    """

    def write(node: int, depth: int) -> _Term:
        op, args, data = graph.nodes[node]
        if op in ("call", "where") or depth > _LONGEST:
            raise _Unwritable
        if op in ("add", "dot"):
            term = write_sum(node, depth + 1)
        elif args:
            function = escape(data.table.name or "table") if op == "table" else _CALLS.get(op, op)
            term = _applied(op, [write(arg, depth + 1) for arg in args], function)
        elif op == "const":
            term = _Term(f"{data:.4g}".replace("-", "−"), _PRODUCT if data < 0 else _ATOM, needs_dot=True)
        else:
            term = _name("t" if op == "time" else leaf(node))
        if len(visible(term.text)) > _LONGEST:
            raise _Unwritable
        return term

    def write_sum(node: int, depth: int) -> _Term:
        terms = []
        for addend in _with_totals(_addends(graph, node), totals):
            if isinstance(addend, str):
                terms.append(_name(addend))
            else:
                factors = [write(factor, depth) for factor in addend]
                terms.append(factors[0] if len(factors) == 1 else _applied("multiply", factors, ""))
        return terms[0] if len(terms) == 1 else _Term(" + ".join(each.text for each in terms), _SUM)

    try:
        return write(root, 0).text
    except _Unwritable:
        return None


def _name(markup: str) -> _Term:
    is_letter = re.fullmatch(r"[^\W\d][\u0300-\u036f]?\d*", markup.partition("<")[0])
    return _Term(markup, needs_dot=not is_letter)


def _addends(graph: Graph, node: int) -> list[tuple[int, ...]]:
    """The terms of nested sums, from left to right. Each is one node, or the two factors of a product."""
    addends: list[tuple[int, ...]] = []
    pending: list[tuple[int, ...]] = [(node,)]
    while pending:
        # Sums that reuse each other can have more terms than the graph has nodes.
        if len(addends) > len(graph.nodes) + _LONGEST:
            raise _Unwritable
        addend = pending.pop()
        op, args, _ = graph.nodes[addend[0]]
        if len(addend) > 1 or op not in ("add", "dot"):
            addends.append(addend)
        elif op == "add":
            pending += [(arg,) for arg in reversed(args)]
        else:
            pairs = zip(args[-2::-2], args[::-2], strict=True)
            pending += [(right,) if left == ONE else (left, right) for left, right in pairs]
    return addends


def _with_totals(
    addends: Sequence[tuple[int, ...]], totals: Mapping[frozenset[int], str]
) -> list[tuple[int, ...] | str]:
    """The terms of a sum, in which the markup of a total stands for each whole set of its members."""
    terms: list[tuple[int, ...] | str] = list(addends)
    for members, markup in totals.items():
        places = {term[0]: k for k, term in enumerate(terms) if isinstance(term, tuple) and len(term) == 1}
        if members <= places.keys():
            first, *others = sorted(places[member] for member in members)
            terms[first] = markup
            for k in reversed(others):
                del terms[k]
    return terms


def _applied(op: str, terms: list[_Term], function: str) -> _Term:
    """Write an operation in its usual notation, or else as a call of `function`."""
    a, b = terms[0], terms[-1]
    if op == "infection":
        return a
    if op == "multiply":
        return _fraction(a.numerator + b.numerator, a.below + b.below)
    if op in _INFIX:
        return _Term(f"{a.text} {_INFIX[op]} {b.within(_PRODUCT).text}", _SUM)
    if op == "divide":
        return _fraction(a.numerator + b.below, a.below + b.numerator)
    if op == "negative":
        first, *others = a.numerator
        negated = _Term(f"−{first.within(_PRODUCT).text}", _PRODUCT, first.needs_dot)
        return _fraction((negated, *others), a.below)
    if op in ("power", "exp") and "<" not in b.text:
        return _Term(f"{'e' if op == 'exp' else a.within(_ATOM).text}<SUP>{b.text}</SUP>", _PRODUCT)
    if op == "power":
        return _Term(f"{a.within(_ATOM).text}^{b.within(_ATOM).text}", _PRODUCT, True)
    if op == "past":
        return _Term(f"{a.within(_ATOM).text}({b.text})", _ATOM, a.needs_dot)
    return _Term(f"{function}({', '.join(each.text for each in terms)})", _ATOM, True)


def _fraction(above: Sequence[_Term], below: Sequence[_Term]) -> _Term:
    """One quotient with its denominator last, since `b/H·S` could be read as b/(H·S). Like numbers cancel."""
    numerator = [factor for factor in above if factor.text != "1"]
    denominator = []
    for factor in below:
        if factor in numerator and factor.text[0].isdigit():
            numerator.remove(factor)
        elif factor.text != "1":
            denominator.append(factor)
    numerator = numerator or [_Term("1", needs_dot=True)]
    top = reduce(_product, numerator)
    if not denominator:
        return top._replace(above=tuple(numerator))
    bottom = reduce(_product, denominator)
    text = f"{top.within(_PRODUCT).text}/{bottom.within(_ATOM).text}"
    return _Term(text, _PRODUCT, True, tuple(numerator), tuple(denominator))


def _product(a: _Term, b: _Term) -> _Term:
    a, b = a.within(_PRODUCT), b.within(_ATOM if b.text.startswith("−") else _PRODUCT)
    needs_dot = a.needs_dot or b.needs_dot
    return _Term(f"{a.text}{'·' if needs_dot else ' '}{b.text}", _PRODUCT, needs_dot)
