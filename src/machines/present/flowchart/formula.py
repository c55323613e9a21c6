"""A rate as a short line of Graphviz markup, in the order in which its author wrote it."""

import html
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from machines.expression.graph import ONE, Graph
from wiring.drawing import escape

_SUM, _PRODUCT, _ATOM = range(3)
_INFIX = {"add": "+", "subtract": "−", "less": "&lt;", "less_equal": "≤", "equal": "=", "remainder": "mod"}
_CALLS = {"minimum": "min", "maximum": "max", "absolute": "abs", "sqrt": "√", "integral": "∫"}
_ACCENTS = {"bar": "\u0304", "hat": "\u0302", "tilde": "\u0303", "dot": "\u0307"}
# More characters than this do not fit beside an arrow.
LONGEST = 44


class _Term(NamedTuple):
    """A part of a formula.

    Attributes:
        text: Its markup.
        precedence: How tightly its outermost operation binds: `_SUM`, `_PRODUCT` or `_ATOM`.
        needs_dot: Whether it has a number or a name of several letters, so that a product needs a dot.
    """

    text: str
    precedence: int = _ATOM
    needs_dot: bool = False

    def within(self, precedence: int) -> "_Term":
        """The term as an operand, in brackets if it binds less tightly than this."""
        return self if self.precedence >= precedence else _Term(f"({self.text})")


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


def _greek(word: str) -> str:
    case = "CAPITAL" if word[:1].isupper() else "SMALL"
    try:
        return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    except (KeyError, UnicodeError):
        return word


def formula(graph: Graph, root: int, leaves: Mapping[str, Sequence[str]]) -> str | None:
    """Write one node of the graph as markup, or return None if it is long, branches or is not traced.

    `leaves` has the markup of each state, input and parameter, under "state", "input" and "param".
    """
    terms: dict[int, _Term] = {}
    for index in graph.reach([root]):
        op, args, data = graph.nodes[index]
        if op in ("call", "where"):
            return None
        if op == "dot":
            pairs = zip(args[::2], args[1::2], strict=True)
            products = [terms[b] if a == ONE else _product(terms[a], terms[b]) for a, b in pairs]
            terms[index] = _Term(" + ".join(each.text for each in products), _SUM)
        elif args:
            function = escape(data.table.name or "table") if op == "table" else _CALLS.get(op, op)
            terms[index] = _applied(op, [terms[arg] for arg in args], function)
        else:
            text = "t" if op == "time" else f"{data:.4g}" if op == "const" else leaves[op][data]
            precedence = _PRODUCT if op == "const" and data < 0 else _ATOM
            is_letter = re.fullmatch(r"[^\W\d][\u0300-\u036f]?\d*", text.partition("<")[0])
            terms[index] = _Term(text.replace("-", "−") if op == "const" else text, precedence, not is_letter)
        if len(visible(terms[index].text)) > LONGEST:
            return None
    return terms[root].text


def _applied(op: str, terms: list[_Term], function: str) -> _Term:
    """Write an operation in its usual notation, or else as a call of `function`."""
    a, b = terms[0], terms[-1]
    if op == "infection":
        return a
    if op == "multiply":
        return _product(a, b)
    if op in _INFIX:
        return _Term(f"{a.text} {_INFIX[op]} {(b if op == 'add' else b.within(_PRODUCT)).text}", _SUM)
    if op == "divide":
        return _Term(f"{a.within(_PRODUCT).text}/{b.within(_ATOM).text}", _PRODUCT, True)
    if op == "negative":
        return _Term(f"−{a.within(_PRODUCT).text}", _PRODUCT, a.needs_dot)
    if op in ("power", "exp") and "<" not in b.text:
        return _Term(f"{'e' if op == 'exp' else a.within(_ATOM).text}<SUP>{b.text}</SUP>", _PRODUCT)
    if op == "power":
        return _Term(f"{a.within(_ATOM).text}^{b.within(_ATOM).text}", _PRODUCT, True)
    if op == "past":
        return _Term(f"{a.within(_ATOM).text}({b.text})", _ATOM, a.needs_dot)
    return _Term(f"{function}({', '.join(each.text for each in terms)})", _ATOM, True)


def _product(a: _Term, b: _Term) -> _Term:
    a, b = a.within(_PRODUCT), b.within(_ATOM if b.text.startswith("−") else _PRODUCT)
    needs_dot = a.needs_dot or b.needs_dot
    return _Term(f"{a.text}{'·' if needs_dot else ' '}{b.text}", _PRODUCT, needs_dot)
