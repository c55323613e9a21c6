"""What a diagram means once its boxes are filled: which signals reach each port, and of what type."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from wiring.errors import WiringError, listing, suggestion
from wiring.inference import Types
from wiring.netlist import Netlist
from wiring.parts import Box, End, Wire
from wiring.ports import Port, Ports, PortType, Signal


class Filler(Protocol):
    """Anything with ports: a machine, or another diagram."""

    @property
    def inputs(self) -> Ports: ...
    @property
    def outputs(self) -> Ports: ...


@dataclass(frozen=True)
class Filled:
    """A target's signal is the sum over its `wires`, plus its entry in `constants`."""

    inputs: Ports
    outputs: Ports
    wires: Mapping[End, list[Wire]]
    constants: Mapping[End, Signal]
    types: Mapping[End, PortType]
    unwired: list[End]


def fill(diagram: Netlist, fillers: Mapping[str, Filler]) -> Filled:
    """Check that each filler fits its box, and that wires still join like with like."""
    for name in fillers:
        if name not in diagram.boxes:
            raise WiringError(f"there is no box {name!r} to fill. {suggestion(name, diagram.boxes)}")
    fitted = {name: _fitted(diagram.boxes[name], filler) for name, filler in fillers.items()}
    # Where the fillers add nothing to their boxes, the diagram has checked its wires already.
    is_same = all(box is diagram.boxes[name] for name, box in fitted.items())
    typed = diagram if is_same else _retyped(diagram, fitted)
    wires: dict[End, list[Wire]] = {}
    for wire in diagram.wires:
        wires.setdefault(wire[1], []).append(wire)
    constants, unwired = dict(diagram.constants), []
    for end in typed.targets.values():
        if end not in wires and end not in constants:
            default = typed.port(end).default
            if default is None:
                unwired.append(end)
            else:
                constants[end] = default
    for end, constant in constants.items():
        if isinstance(constant, tuple) and (wanted := typed.type(end)) and wanted.size != len(constant):
            raise WiringError(f"a default of {len(constant)} numbers does not fit {end} ({wanted}).")
    inputs, outputs = (
        {name: Port(typed.type(End("", name, is_source)), port.default) for name, port in ports.items()}
        for ports, is_source in ((diagram.inputs, True), (diagram.outputs, False))
    )
    return Filled(inputs, outputs, wires, constants, dict(typed.types.known), unwired)


def _retyped(diagram: Netlist, boxes: Mapping[str, Box]) -> Netlist:
    """The diagram with these boxes in place of its own, and its types found anew."""
    typed = diagram.copy()
    typed.wires, typed.types = [], Types()
    typed.boxes |= boxes
    for box in (typed.outer, *typed.boxes.values()):
        typed.register(box)
    for wire in diagram.wires:
        if not typed.types.join(wire.source, wire.target):
            typed.connect(*wire)
    # Opening a box leaves types on its neighbours that no port declares any longer.
    for end, port_type in diagram.types.known.items():
        found = typed.type(end)
        if found is None:
            typed.types.assign(end, port_type)
        elif found is not port_type and found != port_type:
            raise _mismatch(f"the port {end}", port_type, found)
    return typed


def _fitted(box: Box, filler: Filler) -> Box:
    """The filler's ports, with the box's types and defaults where it gives them."""
    if box.inputs == filler.inputs and box.outputs == filler.outputs:
        return box
    sides = []
    for side, wanted, offered in (
        ("input", box.inputs, filler.inputs),
        ("output", box.outputs, filler.outputs),
    ):
        ports = dict(offered)
        for name, port in wanted.items():
            if name not in offered:
                raise WiringError(
                    f"what fills {box.name} lacks the {side} {box.name}.{name}. "
                    f"Its {side}s are: {listing(offered)}."
                )
            own = offered[name]
            if port.type and own.type and port.type != own.type:
                raise _mismatch(f"the {side} {box.name}.{name}", port.type, own.type)
            if port != own:
                ports[name] = Port(
                    port.type or own.type, own.default if port.default is None else port.default
                )
        sides.append(ports)
    return Box(box.name, sides[0], sides[1], box.shared)


def _mismatch(port: str, wanted: PortType, found: PortType) -> WiringError:
    return WiringError(f"{port} has the type ({wanted}) in the diagram, but ({found}) in what fills the box.")
