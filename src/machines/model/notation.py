"""The symbol under which each parameter, state and signal appears in a paper.

Equations, formulas, flow charts and the table of parameters all tell like symbols apart by this one rule.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", " ": r"\ ", "<": r"\lt ", ">": r"\gt "}
# The letters for which LaTeX has a command.
_LETTER_NAMES = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|(var)?epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho"
    "|[sS]igma|tau|[uU]psilon|[pP]hi|chi|[pP]si|[oO]mega|var(theta|kappa|pi|rho|sigma|phi)|ell"
)


class Notation(NamedTuple):
    """Something that is to be printed.

    Attributes:
        path: Its full name.
        symbol: How it prints if nothing else prints alike.
        identity: Things of equal identity may print alike, as one parameter that several boxes have.
    """

    path: str
    symbol: str
    identity: Hashable


def as_latex(name: str) -> str:
    """A name as a symbol: `E1`, `beta` and `mu_h` as a paper has them, and any other as plain text."""
    match = re.fullmatch(r"([A-Za-z]+)_?(\d*|(?<=_)[A-Za-z\d]+)", name)
    if match and (len(match[1]) == 1 or _LETTER_NAMES.fullmatch(match[1])):
        letter = match[1] if len(match[1]) == 1 else f"\\{match[1]}"
        below = match[2] if len(match[2]) < 2 or match[2].isdigit() else rf"\mathrm{{{match[2]}}}"
        return f"{letter}_{{{below}}}" if below else letter
    return r"\mathrm{" + "".join(_ESCAPES.get(c, f"\\{c}" if c in "#$%&_{}" else c) for c in name) + "}"


def latex_symbol(path: str, declared: str | None) -> str:
    """The LaTeX of a path without its boxes: the declared symbol or else the name, with any index below."""
    name = path.rpartition(".")[2]
    element = re.fullmatch(r"(.*)\[([^\[\]]+)\]", name, re.DOTALL)
    if declared:
        symbol = as_latex(declared) if declared.isascii() and declared.isalnum() else declared
    else:
        symbol = as_latex(element[1] if element else name)
    if not element:
        return symbol
    below = ",".join(label if label.isdecimal() else as_latex(label) for label in element[2].split(","))
    return f"{{{symbol}}}_{{{below}}}"


def distinct_latex(things: Sequence[Notation], taken: Collection[str] = ()) -> list[str]:
    """The LaTeX of each thing, with a subscript wherever `subscripts` gives one."""
    pairs = zip(things, subscripts(things, taken), strict=True)
    return [f"{{{each.symbol}}}_{{{as_latex(below)}}}" if below else each.symbol for each, below in pairs]


def subscripts(things: Sequence[Notation], taken: Collection[str] = ()) -> list[str]:
    """For each thing, the text that tells it from others with its symbol, or "" if none is needed.

    The text is its box, or its name if that does not suffice. The symbols in `taken` stand for other things.
    """
    reserved = {_without_braces(symbol) for symbol in taken}
    groups = defaultdict(list)
    for k, thing in enumerate(things):
        groups[_without_braces(thing.symbol)].append(k)
    found = [""] * len(things)
    for symbol, members in groups.items():
        texts = _fewest_subscripts([things[k] for k in members], is_taken=symbol in reserved)
        for k, text in zip(members, texts, strict=True):
            found[k] = text
    return found


def _without_braces(symbol: str) -> str:
    """`I_h` and `I_{h}` print alike."""
    return re.sub(r"[{} ]", "", symbol)


def _fewest_subscripts(alike: Sequence[Notation], is_taken: bool) -> Sequence[str]:
    """Of the kinds of subscript that tell these things apart, the one that needs the fewest texts."""

    def tells_apart(texts: Sequence[str]) -> bool:
        meanings = {(text, thing.identity) for text, thing in zip(texts, alike, strict=True)}
        return len(meanings) == len(set(texts)) and not (is_taken and "" in texts)

    kinds = list(zip(*(_possible_subscripts(thing.path) for thing in alike), strict=True))
    return min(filter(tells_apart, kinds), key=lambda texts: len(set(texts)), default=kinds[-1])


def _possible_subscripts(path: str) -> tuple[str, ...]:
    """In order of preference: none, the innermost box, the outermost, all boxes, the name, and the path."""
    boxes, _, name = path.rpartition(".")
    return "", boxes.rpartition(".")[2], boxes.partition(".")[0], boxes, name, path
