"""A model's charts as images, where the boxes lie in them, and what is said of a box."""

from base64 import b64encode
from collections.abc import Callable, Container, Iterator
from inspect import cleandoc
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from xml.etree import ElementTree

import machines
from machines import CompositeMachine, Machine
from wiredyn.explorer import catalogue

# The equations of more states than these take long to write, and nobody could read them.
_MOST_EQUATIONS = 30


class Hotspot(NamedTuple):
    """Where a box lies in a picture, as percentages of the picture's width and height."""

    box: str
    left: float
    top: float
    width: float
    height: float


class Picture(NamedTuple):
    """An image, as an address that holds it, and the boxes in it that answer a click."""

    address: str
    hotspots: tuple[Hotspot, ...] = ()


class BoxDescription(NamedTuple):
    """What is said of a box.

    Attributes:
        text: Its factory's description, or "".
        equations: Its differential equations as text, or "".
        meanings: The name, unit and doc of each of its inputs, states and outputs.
    """

    text: str
    equations: str
    meanings: list[tuple[str, str, str]]


def wiring_picture(machine: Machine) -> Picture | None:
    """The diagram of a composite, with its nested boxes closed."""
    if not isinstance(machine, CompositeMachine):
        return None
    diagram = machine.diagram
    svg = _drawn(diagram.draw)
    return Picture(_as_address(svg), tuple(_hotspots(svg, diagram.boxes))) if svg else None


def flow_picture(machine: Machine) -> Picture | None:
    """The chart of compartments, unless it is too large to read."""
    svg = _drawn(lambda path: machine.draw(path, "flows"))
    return Picture(_as_address(svg)) if svg else None


def describe_box(machine: Machine, factory: str) -> BoxDescription:
    """The description of the machine in a box. `factory` is what made it, or ""."""
    text = cleandoc(catalogue.docstring(factory)).partition("\nArgs:")[0] if factory else ""
    text = text.replace("```text\n", "").replace("```python\n", "").replace("`", "")
    meanings = []
    for side, ports in (("input", machine.inputs), ("output", machine.outputs)):
        for name, port in ports.items():
            unit = port.type.unit if port.type else None
            meanings.append((f"{name} ({side})", unit or "", port.doc or ""))
    for name in machine.model.spec.states.paths[:_MOST_EQUATIONS]:
        described = machine.model.describe(name)
        meanings.append((name, described.unit or "", described.doc or ""))
    return BoxDescription(text.strip(), _equations(machine), meanings)


def _equations(machine: Machine) -> str:
    if len(machine.state_names) > _MOST_EQUATIONS:
        return f"Its {len(machine.state_names):,} equations are too many to show."
    try:
        return repr(machines.equations(machine))
    except (TypeError, ValueError) as reason:
        return f"Its equations cannot be shown: {reason}"


def _drawn(draw: Callable[[Path], None]) -> bytes:
    with TemporaryDirectory() as folder:
        path = Path(folder, "picture.svg")
        try:
            draw(path)
        except ValueError:  # It is too large to read, or has nothing to show.
            return b""
        return path.read_bytes()


def _as_address(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}"


def _hotspots(svg: bytes, boxes: Container[str]) -> Iterator[Hotspot]:
    """Graphviz draws a box as a group. Its first polygon is its outline, and its first text its name."""
    root = ElementTree.fromstring(svg)
    width, height = map(float, root.attrib["viewBox"].split()[2:])
    graph = root.find("{*}g")
    assert graph is not None
    shift_x, shift_y = map(float, graph.attrib["transform"].partition("translate(")[2].rstrip(")").split())
    for node in graph.iterfind("{*}g[@class='node']"):
        outline, name = node.find("{*}polygon"), node.findtext("{*}text")
        if outline is None or name is None or name not in boxes:
            continue
        corners = [point.split(",") for point in outline.attrib["points"].split()]
        xs = [100 * (float(x) + shift_x) / width for x, _ in corners]
        ys = [100 * (float(y) + shift_y) / height for _, y in corners]
        yield Hotspot(name, min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys))
