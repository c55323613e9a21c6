"""Text and colour, as Graphviz's HTML-like labels. Every name passes through `escape`."""

import hashlib
import html
import re
from collections.abc import Iterable, Mapping
from itertools import zip_longest
from typing import NamedTuple

from wiring.drawing.scene import SHARED, STATE_MARK, Name, Node, Path, Pin, Scene, is_terminal
from wiring.ports import PortType

FONT = "Helvetica"
INK, QUIET, OUTLINE = "#1a1a1a", "#767676", "#4d4d4d"

# Okabe and Ito's set without its yellow, which is lost on white; eight of Paul Tol's; a brown and a violet.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255"),
    *("#999933", "#117733", "#AA4499", "#CC3311", "#44AA99", "#8C510A", "#EE3377", "#7A68D8"),
)
# Any text would do here. With this one, the types that malaria models use most all get different colours.
_COLOUR_SEED = "10215"
_DASHES = {"solid": 1, "dashed": 2, "dotted": 4}
_LONGEST_NAME = 200
_PLAIN = 'BORDER="0" CELLSPACING="0" CELLPADDING="0"'


class Pen(NamedTuple):
    """The colour and the line style in which the wires of one type are drawn."""

    colour: str
    style: str


UNTYPED = Pen("#666666", "solid")
Pens = Mapping[PortType | None, Pen]


def pens_for(scene: Scene) -> Pens:
    """A pen for each type. Its colour follows from its name alone, and so is the same in every picture.

    Types that share a colour are told apart by dashes, with the solid line for one that is wired.
    """
    pins = (pin for node in scene.nodes.values() for side in node for pin in side.values())
    wired = {bundle.type for bundle in scene.links.values()}
    types = dict.fromkeys([*(pin.type for pin in pins), *(bundle.type for bundle in scene.links.values())])
    pens = {t: Pen(INK, "solid") if t == SHARED else UNTYPED for t in types}
    for port_type in sorted((t for t in types if t and t != SHARED), key=lambda t: (t not in wired, str(t))):
        colour = _colour_of(port_type)
        free = (Pen(colour, style) for style in _DASHES if Pen(colour, style) not in pens.values())
        pens[port_type] = next(free, UNTYPED)
    return pens


def _colour_of(port_type: PortType) -> str:
    digest = hashlib.sha256((_COLOUR_SEED + port_type.name).encode(errors="replace")).digest()
    return _COLOURS[digest[0] % len(_COLOURS)]


def escape(name: str) -> str:
    """Markup that draws the name as it was typed."""
    if len(name) > _LONGEST_NAME:
        name = name[:_LONGEST_NAME] + "…"
    # XML cannot hold control characters, so they are drawn as their Unicode pictures.
    name = re.sub("[\x00-\x09\x0b-\x1f]", lambda found: chr(0x2400 + ord(found[0])), name)
    name = re.sub("[\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "\ufffd", name)
    # Graphviz expands \N and its kin even inside HTML, and cannot parse a line with no text.
    return "<BR/>".join(html.escape(line or " ").replace("\\", "\\\\") for line in name.split("\n"))


def title(name: Name) -> str:
    if name.kind == "rest":
        return f"<I>{name.copies:,} {name.text}</I>"
    return f"<B>{escape(name.text)}</B>" + (f"  ×{name.copies:,}" if name.copies > 1 else "")


def node_label(path: Path, node: Node, pens: Pens) -> str:
    if path[-1].kind == "junction":
        return _junction(path[-1])
    return _terminal(node, pens) if is_terminal(path) else _box(path[-1], node, pens)


def _junction(name: Name) -> str:
    """A dot where the lines meet, and the state's name."""
    size = 'FIXEDSIZE="TRUE" WIDTH="10" HEIGHT="10"'
    dot = _table(["<TD></TD>"], f'{_PLAIN} {size} STYLE="ROUNDED" BGCOLOR="{INK}" ALIGN="LEFT"')
    text = _font(f"<I>{title(name)}</I>", 12)
    cells = f'<TD PORT="i0">{dot}</TD><TD ALIGN="LEFT" CELLPADDING="4">{text}</TD>'
    return f"<{_table([cells])}>"


def _box(name: Name, node: Node, pens: Pens) -> str:
    """A title over rows of ports. The cells `i0`, `i1`, … and `o0`, `o1`, … are where wires meet it."""
    rows = [f'<TD COLSPAN="5" CELLPADDING="5" BGCOLOR="#e9edf2">{_font(title(name), 12)}</TD>']
    for row, (left, right) in enumerate(zip_longest(node.left.items(), node.right.items())):
        cells = (
            _tab(left[1], f"i{row}", pens) + _port(left[0], left[1], "LEFT")
            if left
            else '<TD COLSPAN="2"></TD>',
            _port(right[0], right[1], "RIGHT") + _tab(right[1], f"o{row}", pens)
            if right
            else '<TD COLSPAN="2"></TD>',
        )
        rows.append('<TD WIDTH="8"></TD>'.join(cells))
    frame = f'BORDER="1" CELLBORDER="0" CELLSPACING="0" CELLPADDING="0" COLOR="{OUTLINE}" BGCOLOR="white"'
    return f"<{_table(rows, frame)}>"


def _terminal(node: Node, pens: Pens) -> str:
    """One of the diagram's own ports: a name with no box around it."""
    cells = [_tab(pin, "i0", pens) + _port(name, pin, "LEFT", 12) for name, pin in node.left.items()]
    cells += [_port(name, pin, "RIGHT", 12) + _tab(pin, "o0", pens) for name, pin in node.right.items()]
    return f"<{_table(cells)}>"


def legend(pens: Pens, columns: int) -> str:
    """The key to the colours, or nothing if no port has a type."""
    entries = [(str(port_type), pen) for port_type, pen in pens.items() if pen != UNTYPED]
    if not entries:
        return ""
    if len(entries) < len(pens):
        entries.append(("wire" if pens.keys() == {None, SHARED} else "other or untyped", UNTYPED))
    cells = [
        f'<TD>{_swatch(pen)}</TD><TD ALIGN="LEFT" CELLPADDING="3">{_font(escape(text), 9)}</TD>'
        for text, pen in entries
    ]
    rows = ['<TD WIDTH="10"></TD>'.join(cells[i : i + columns]) for i in range(0, len(cells), columns)]
    space = '<TD HEIGHT="12"></TD>'
    return f"<{_table([space, *rows])}>"


def _swatch(pen: Pen) -> str:
    dashes = _DASHES[pen.style]
    width = (22 - 2 * (dashes - 1)) // dashes
    dash = f'<TD WIDTH="{width}" HEIGHT="3" BGCOLOR="{pen.colour}"></TD>'
    row = '<TD WIDTH="2"></TD>'.join([dash] * dashes)
    return _table([row], f'{_PLAIN} FIXEDSIZE="TRUE" WIDTH="22" HEIGHT="3"')


def _port(name: str, pin: Pin, align: str, size: int = 10) -> str:
    unwired = align == "LEFT" and pin.note.startswith("=")
    label = f"<I>{escape(name.removesuffix(STATE_MARK))}</I>" if pin.type == SHARED else escape(name)
    text = _font(f"{label} {pin.note}" if pin.note else label, size, QUIET if unwired else INK)
    return f'<TD ALIGN="{align}" BALIGN="{align}" CELLPADDING="4">{text}</TD>'


def _tab(pin: Pin, cell: str, pens: Pens) -> str:
    """A mark in the type's colour. It is a table of its own because Graphviz stretches any bare cell."""
    side = "LEFT" if cell[0] == "i" else "RIGHT"
    fill = f'<TD WIDTH="5" HEIGHT="10" BGCOLOR="{pens[pin.type].colour}"></TD>'
    mark = _table([fill], f'{_PLAIN} ALIGN="{side}" FIXEDSIZE="TRUE" WIDTH="5" HEIGHT="10"')
    return f'<TD PORT="{cell}">{mark}</TD>'


def _font(markup: str, size: int, colour: str = INK) -> str:
    return f'<FONT POINT-SIZE="{size}" COLOR="{colour}">{markup}</FONT>'


def _table(rows: Iterable[str], attributes: str = _PLAIN) -> str:
    return f"<TABLE {attributes}>{''.join(f'<TR>{row}</TR>' for row in rows)}</TABLE>"
