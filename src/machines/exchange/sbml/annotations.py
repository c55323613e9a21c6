"""What `to_sbml` notes on an element that SBML has no place for, so that `from_sbml` can restore it."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass, fields
from hashlib import sha256
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import libsbml as sbml

NAMESPACE = "urn:wiredyn:sbml:1"
_TAG = "wiredyn"
# XML cannot hold these at all, and turns a tab or a line break in an attribute into a space.
_NOT_XML = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Note:
    """What our annotation says of one SBML element.

    Attributes:
        role: What it is in the machine. A variable is a "state", "parameter", "input" or "output".
            One for bookkeeping is a "part" of a long formula, a "switch" that makes a simulator stop, the
            "side" of zero that a condition is on, or a "cohort" variable of a fixed delay. A reaction
            is a "flow", or the "drift" that `dynamics` adds to a state. A function may mark an "infection" or
            an "imported" one.
        name: Its dotted path in the machine.
        index: Its index, if it is one element of an array.
        infected, nonnegative: A state's marks.
        symbol, unit, doc, low, high: A parameter's description and bounds.
        size, after, speed: The ids of the variables that hold these parts of a flow.
        keeps_wait, is_net: A flow's flags, as in `Transition`.
        law: The `fingerprint` of a delayed flow's kinetic law, which tells whether it has been edited.
    """

    role: str = ""
    name: str = ""
    index: tuple[int, ...] = ()
    infected: bool = False
    nonnegative: bool = False
    symbol: str = ""
    unit: str = ""
    doc: str = ""
    low: float = -float("inf")
    high: float = float("inf")
    size: str = ""
    after: str = ""
    speed: str = ""
    keeps_wait: bool = False
    is_net: bool = False
    law: str = ""


def as_xml_text(text: str) -> str:
    """Text for libSBML to write. It escapes `&` unless an entity seems to follow, so that is done here."""
    return _NOT_XML.sub(" ", text).replace("&", "&amp;")


def fingerprint(reaction: sbml.Reaction) -> str:
    """A short hash of a kinetic law, which ignores spaces and brackets."""
    words = re.findall(r"[A-Za-z_]\w*|[\d.]+|[-+*/^<>]", reaction.getKineticLaw().getFormula())
    return sha256(" ".join(words).encode()).hexdigest()[:16]


def write_note(element: sbml.SBase, note: Note) -> None:
    defaults = asdict(Note())
    given = {key: value for key, value in asdict(note).items() if value != defaults[key]}
    text = re.sub("[&<>\x7f]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(given))
    element.setAnnotation(f'<{_TAG} xmlns="{NAMESPACE}">{text}</{_TAG}>')


def read_note(element: sbml.SBase) -> Note:
    """The element's note, or an empty one if it has none of ours."""
    annotation = element.getAnnotation() if element.isSetAnnotation() else None
    for k in range(annotation.getNumChildren() if annotation else 0):
        child = annotation.getChild(k)  # type: ignore[union-attr]
        if child.getURI() == NAMESPACE:
            text = "".join(child.getChild(i).getCharacters() for i in range(child.getNumChildren()))
            try:
                return _checked(json.loads(text))
            except (ValueError, TypeError, AttributeError, RecursionError):
                raise ValueError(f"wiredyn's annotation on line {element.getLine()} is damaged.") from None
    return Note()


def _checked(given: dict[str, Any]) -> Note:
    kinds = {each.name: type(each.default) for each in fields(Note)}
    known: dict[str, Any] = {
        key: tuple(value) if key == "index" else value for key, value in given.items() if key in kinds
    }
    note = Note(**known)
    if not all(type(value) is kinds[key] for key, value in known.items()):
        raise TypeError
    if not all(type(i) is int and i >= 0 for i in note.index):
        raise TypeError
    return note
