"""Opening an SBML file, and refusing by name whatever in it has no meaning here."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from xml.parsers import expat

from wiring import listing

if TYPE_CHECKING:
    import libsbml as sbml

MOST_BYTES = 256 * 2**20
# libSBML reads by recursion, so a file nested much deeper would end the process.
MOST_DEPTH = 500
# These only say how to draw or group a model.
_HARMLESS_PACKAGES = frozenset({"core", "layout", "render", "groups"})
_LEVEL_3 = "http://www.sbml.org/sbml/level3/"
# libSBML's numbers for faults in notes and annotations, which many published models have.
_COSMETIC = frozenset({*range(10401, 10405), *range(10801, 10806)})


def import_libsbml(user: str) -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise ImportError(f'{user} needs python-libsbml: pip install "wiredyn[sbml]"') from None
    return sys.modules[libsbml.__name__]


def read_document(libsbml: ModuleType, path: Path) -> sbml.SBMLDocument:
    """A document whose model can be translated. It owns its elements, so keep it while they are in use."""
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MB.")
    text = _decoded(content)
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _COSMETIC:
            message = " ".join(error.getMessage().split())
            raise ValueError(f"it is not valid SBML. Line {error.getLine()}: {message}")
    if document.getModel() is None:
        raise ValueError("it holds no model.")
    if unsupported := list(_unsupported(document.getModel())):
        raise ValueError(f"these are not supported: {listing(unsupported, 6)}.")
    return document


def title_of(element: sbml.SBase) -> str:
    """Such as "the event dose", or by its line if it has no id."""
    kind = element.getElementName()
    return f"the {kind} {element.getId()}" if element.isSetId() else f"the {kind} on line {element.getLine()}"


def _decoded(content: bytes) -> str:
    """The text under the one declaration that libSBML takes. SBML is UTF-8, but editors save it otherwise."""
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    text = text.lstrip()
    body = text.partition("?>")[2] if text.startswith("<?xml") else text
    return f'<?xml version="1.0" encoding="UTF-8"?>{body}'


def _check_xml(text: str) -> None:
    parser, depth = expat.ParserCreate(), 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if not depth and name.rpartition(":")[2] != "sbml":
            raise ValueError(f"it is not SBML: its outer element is <{name}>.")
        if (depth := depth + 1) > MOST_DEPTH:
            raise ValueError(f"its elements nest more than {MOST_DEPTH} deep.")
        if depth == 1:
            _check_packages([uri for key, uri in attributes.items() if key.startswith("xmlns")])

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_type(*_: object) -> None:
        raise ValueError("it has a DOCTYPE, which SBML does not use.")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = refuse_type
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not whole, well-formed XML ({error}).") from None


def _check_packages(namespaces: list[str]) -> None:
    # Such as …/level3/version1/comp/version1.
    named = [uri.removeprefix(_LEVEL_3).split("/")[1:2] for uri in namespaces if uri.startswith(_LEVEL_3)]
    if packages := sorted({name for found in named for name in found} - _HARMLESS_PACKAGES):
        raise ValueError(f"it uses the package {listing(packages)}, and packages are not supported.")


def _unsupported(model: sbml.Model) -> Iterator[str]:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            yield f"the algebraic rule on line {rule.getLine()}"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction {reaction.getId()}"
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            yield title_of(constraint)
