"""What a picture shows, before anything has a place: nodes with pins, and links between the pins."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Literal, NamedTuple, TypeAlias

from wiring.errors import WiringError
from wiring.filling import fill
from wiring.inference import has_mixed_units
from wiring.netlist import Netlist
from wiring.parts import End
from wiring.ports import PortType, Signal


class Name(NamedTuple):
    """One part of a box's dotted path.

    Attributes:
        text: The name as it is shown.
        copies: How many like boxes it stands for in a summary.
        kind: A box, the node for all the other boxes of a summary, a port of the diagram, or a junction.
    """

    text: str
    copies: int = 1
    kind: Literal["box", "rest", "input", "output", "junction"] = "box"


Path: TypeAlias = tuple[Name, ...]

INPUTS: Path = (Name("", kind="input"),)
OUTPUTS: Path = (Name("", kind="output"),)


class Pin(NamedTuple):
    """A port as it is drawn. `note` gives the value that reaches it without a wire."""

    type: PortType | None = None
    note: str = ""


# The pin of a shared state has this type, so that its lines stay apart from wires through every summary.
SHARED = PortType("shared state")
# A box may have an output of the same name as a state that it shares.
STATE_MARK = "\0"


class Node(NamedTuple):
    """The pins that links reach, on the left, and those that they leave, on the right."""

    left: dict[str, Pin]
    right: dict[str, Pin]


class Link(NamedTuple):
    """One line of the picture, from the pin `source` of the node `tail` to the pin `target` of `head`."""

    tail: Path
    source: str
    head: Path
    target: str


class Bundle(NamedTuple):
    """The wires that one link stands for.

    Attributes:
        wires: How many there are.
        weight: Their weight, or None if their weights differ.
        type: Their type, or None if they have none or their types differ.
        across: Whether any joins two different boxes that a summary draws as one.
        conversion: The caption of the conversion of units that they make, if any.
    """

    wires: int
    weight: float | None
    type: PortType | None
    across: bool = False
    conversion: str = ""


@dataclass(frozen=True)
class Scene:
    """All that a picture shows: the nodes by their paths, and the links with the wires behind each."""

    nodes: dict[Path, Node]
    links: dict[Link, Bundle]


def scene_of(diagram: Netlist) -> Scene:
    """Every box, port and wire. The diagram's own ports are the pins of `INPUTS` and `OUTPUTS`."""
    paths = {name: tuple(map(Name, name.split("."))) for name in diagram.boxes}
    nodes = {path: Node({}, {}) for path in (INPUTS, *paths.values(), OUTPUTS)}
    wired = {wire.target for wire in diagram.wires}
    for end in diagram.sources.values():
        note = "" if end.box else _note("=", diagram.port(end).default)
        nodes[paths.get(end.box, INPUTS)].right[end.port] = Pin(diagram.type(end), note)
    for end in diagram.targets.values():
        note = _unwired_part(diagram, end, end in wired)
        nodes[paths.get(end.box, OUTPUTS)].left[end.port] = Pin(diagram.type(end), note)
    conversions = _conversions(diagram)
    links = [
        (
            Link(paths.get(source.box, INPUTS), source.port, paths.get(target.box, OUTPUTS), target.port),
            Bundle(1, weight, diagram.type(source), conversion=conversions.get((source, target), "")),
        )
        for source, target, weight in diagram.wires
    ]
    for box, state in diagram.shared.values():
        nodes[paths[box]].right[state + STATE_MARK] = Pin(SHARED)
    for name, states in _merged(diagram):
        walls = reduce(shared, (paths[box][:-1] for box, _ in states))
        inside = "".join(f"{wall.text}." for wall in walls)
        path = (*walls, Name(name.removeprefix(inside), kind="junction"))
        nodes[path] = Node({"": Pin(SHARED)}, {})
        links += [(Link(paths[box], s + STATE_MARK, path, ""), Bundle(1, 1.0, SHARED)) for box, s in states]
    return Scene(nodes, bundled(links))


def _conversions(diagram: Netlist) -> dict[tuple[End, End], str]:
    """For the two ends of each wire that converts units, its caption, such as "1/hour → 1/day (×24)"."""
    if not has_mixed_units(diagram.types.known.values()):
        return {}
    try:
        filled = fill(diagram, {})
    except WiringError:
        return {}  # Some port's unit is left for the machine in its box to settle.
    return {
        (source, target): f"{filled.types[source].unit} → {filled.types[target].unit}"
        + ("" if offset else f" (×{number(scale)})")
        for (source, target, _), (scale, offset) in filled.conversions.items()
    }


def _merged(diagram: Netlist) -> list[tuple[str, list[tuple[str, str]]]]:
    """Each junction that no later one takes in, with the boxes and states that meet there."""
    members: dict[int, list[str]] = {}
    found: dict[str, int] = {}
    for number, (name, ends) in enumerate(diagram.junctions):
        earlier = [end for k in {found[e] for e in ends if e in found} for end in members.pop(k)]
        members[number] = list(dict.fromkeys([*earlier, *ends, name]))
        found |= dict.fromkeys(members[number], number)
    return [
        (diagram.junctions[number].name, [diagram.shared[end] for end in ends if end in diagram.shared])
        for number, ends in members.items()
    ]


def bundled(links: Iterable[tuple[Link, Bundle]]) -> dict[Link, Bundle]:
    """One bundle for all the wires that join the same two pins."""
    found: dict[Link, Bundle] = {}
    for link, new in links:
        old = found.setdefault(link, new)
        if old is not new:
            found[link] = Bundle(
                old.wires + new.wires,
                old.weight if old.weight == new.weight else None,
                old.type if old.type is new.type or old.type == new.type else None,
                old.across or new.across,
                old.conversion if old.conversion == new.conversion else "mixed units",
            )
    return found


def is_terminal(path: Path) -> bool:
    """Whether a node is the diagram's own port, and not a box."""
    return path[0].kind in ("input", "output")


def shared(a: Path, b: Path) -> Path:
    """The longest path with which both begin."""
    for depth, (ours, theirs) in enumerate(zip(a, b, strict=False)):
        if ours != theirs:
            return a[:depth]
    return a[: len(b)]


def copies(path: Path) -> int:
    """How many boxes a node stands for."""
    return prod(name.copies for name in path)


def caption(link: Link, bundle: Bundle) -> str:
    """Any conversion, the weight if it is not 1, and the number of wires unless each copy of a box has 1."""
    weight = "" if bundle.weight in (1, None) else f"×{number(bundle.weight or 0)}"
    weight = ", ".join(filter(None, (bundle.conversion, weight)))
    rest = "rest" in (link.tail[0].kind, link.head[0].kind)
    each = 1 if rest else max(copies(link.tail), copies(link.head))
    if bundle.wires == each and not bundle.across and bundle.weight is not None:
        return weight
    kind = "weighted wire" if bundle.weight is None else "wire"
    return f"{bundle.wires:,} {kind}{'s' * (bundle.wires > 1)} {weight}".strip()


def number(value: float) -> str:
    """Three digits, or as many more as it takes not to show a near miss as 1."""
    text = f"{value:.3g}" if abs(value) < 1000 else f"{value:.6g}"
    return (repr(value) if text == "1" and value != 1 else text).replace("-", "−")


def _unwired_part(diagram: Netlist, end: End, wired: bool) -> str:
    if end in diagram.constants:
        return _note("+" if wired else "=", diagram.constants[end])
    return "" if wired else _note("=", diagram.port(end).default)


def _note(sign: str, value: Signal | None) -> str:
    if value is None:
        return ""
    if isinstance(value, tuple):
        return f"{sign} ({', '.join(map(number, value[:3]))}{', …' * (len(value) > 3)})"
    return f"{sign} {number(value)}"
