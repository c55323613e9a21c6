"""What `to_sbml` notes on an element that SBML has no place for, so that `from_sbml` can restore it."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass, fields, replace
from hashlib import sha256
from math import prod
from typing import TYPE_CHECKING, Any

from machines.model.names import Shape
from wiring import Port, PortType, UnitInName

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
        labels: The label of that index along each axis, if the array has labels.
        is_stage: Whether the last index counts the stages of an Erlang-distributed delay.
        symbol, unit, doc: The description of a state, a parameter or a port.
        low, high: A parameter's bounds.
        shown_as: The `role` of a parameter or a port in the explorer.
        type: The name of a port's type.
        is_unit_implied: Whether that name already says the unit.
        additive: Whether that type adds over subpopulations: "yes", "no", or nothing if it is not known.
        size, after, speed, each, share: The ids of the variables that hold these parts of a flow.
        keeps_wait, is_net: A flow's flags, as in `Transition`.
        law: The `fingerprint` of the kinetic law of a flow with `after` or `each`, which tells of an edit.
        day_zero, levels: The machine's date of time 0, and the paths of its boxes that are levels.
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
    labels: tuple[str, ...] = ()
    is_stage: bool = False
    shown_as: str = ""
    type: str = ""
    is_unit_implied: bool = False
    additive: str = ""
    each: str = ""
    share: str = ""
    day_zero: str = ""
    levels: tuple[str, ...] = ()


def with_port(note: Note, port: Port | None) -> Note:
    """The note, with all that a port says but its default."""
    if port is None:
        return note
    note = replace(note, symbol=port.symbol or "", doc=port.doc or "", shown_as=port.role or "")
    if port.type is None:
        return note
    return replace(
        note,
        type=port.type.name,
        unit=port.type.unit or "",
        is_unit_implied=isinstance(port.type, UnitInName),
        additive={True: "yes", False: "no", None: ""}[port.type.additive],
    )


def port_of(note: Note, shape: Shape, default: object = None) -> Port:
    """The port that `with_port` noted. A parameter that is made an input gives it only a symbol and a doc."""
    kind = None
    if note.type:
        make = UnitInName if note.is_unit_implied else PortType
        additive = {"yes": True, "no": False}.get(note.additive)
        kind = make(note.type, note.unit or None, prod(shape) if shape else None, additive=additive)
    role = None if note.role == "parameter" else note.shown_as or None
    return Port(kind, default, symbol=note.symbol or None, doc=note.doc or None, role=role)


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
        key: tuple(value) if isinstance(value, list) else value
        for key, value in given.items()
        if key in kinds
    }
    note = Note(**known)
    if not all(type(value) is kinds[key] for key, value in known.items()):
        raise TypeError
    if not all(type(i) is int and i >= 0 for i in note.index):
        raise TypeError
    if not all(type(text) is str for text in (*note.labels, *note.levels)):
        raise TypeError
    return note
