"""What a diagram means once its boxes are filled: which signals reach each port, in which type and unit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Protocol, TypeAlias

from wiring.errors import WiringError, listing, suggestion
from wiring.inference import Types, conversion_between, fits, has_mixed_units
from wiring.netlist import Netlist
from wiring.parts import Box, End, Wire
from wiring.ports import Port, Ports, PortType, Signal, ports_key
from wiring.units import SAME_UNIT, Conversion

# Pairs of an input and an output without units, between which a diagram has only wires.
Passes: TypeAlias = Collection[tuple[str, str]]


class Filler(Protocol):
    """Anything with ports: a machine, or another diagram."""

    @property
    def inputs(self) -> Ports: ...
    @property
    def outputs(self) -> Ports: ...


@dataclass(frozen=True)
class Filled:
    """A diagram whose boxes are filled. A target's signal is the sum over its `wires`, plus its constant.

    Attributes:
        inputs: The diagram's own inputs, with what they have inferred from the boxes.
        outputs: The same for its outputs.
        wires: The wires into each target. Their weights include any conversion of units.
        wire_list: The same wires, in the order in which they were added.
        constants: What reaches a target without a wire: a default, or the offset between two temperatures.
        types: The type of each port that has one.
        unwired: The targets that have neither a wire nor a default.
        conversions: The wires that convert units, as the diagram has them, each with its conversion.
        passes: The inputs that go straight to outputs, which will have whatever unit those are fed.
        typed: The diagram with the fillers' ports in place of its boxes' own.
    """

    inputs: Ports
    outputs: Ports
    wires: Mapping[End, list[Wire]]
    wire_list: Sequence[Wire]
    constants: Mapping[End, Signal]
    types: Mapping[End, PortType]
    unwired: list[End]
    conversions: Mapping[Wire, Conversion]
    passes: Passes
    typed: Netlist


def fill(
    diagram: Netlist, fillers: Mapping[str, Filler], passes: Mapping[str, Passes] | None = None
) -> Filled:
    """Check that each filler fits its box and that wires still join like with like, and convert units.

    `passes` has those of the fillers that are themselves filled diagrams.
    """
    for name in fillers:
        if name not in diagram.boxes:
            raise WiringError(f"there is no box {name!r} to fill. {suggestion(name, diagram.boxes)}")
    changed = _changed_boxes(diagram, fillers)
    # Where the fillers add nothing to their boxes, the diagram has checked its wires already.
    typed = _retyped(diagram, changed) if changed else diagram
    through = [
        (End(box, given, False), End(box, passed, True))
        for box, pairs in (passes or {}).items()
        for given, passed in pairs
    ]
    conversions = {}
    if through or has_mixed_units(chain(typed.types.known.values(), diagram.types.known.values())):
        typed = _with_units(diagram, typed, through)
        conversions = typed.conversions()
    wire_list = typed.wires
    if conversions:
        wire_list = [w._replace(weight=w.weight * conversions.get(w, SAME_UNIT).scale) for w in wire_list]
    wires: dict[End, list[Wire]] = {}
    for wire in wire_list:
        wires.setdefault(wire.target, []).append(wire)
    constants, unwired = _constants(typed, wires, conversions)
    inputs, outputs = _outer_ports(typed, fillers)
    own_passes = _passes(outputs, wires, through)
    types = dict(typed.types.known)
    return Filled(
        inputs, outputs, wires, wire_list, constants, types, unwired, conversions, own_passes, typed
    )


def _changed_boxes(diagram: Netlist, fillers: Mapping[str, Filler]) -> dict[str, Box]:
    """The boxes to which their fillers add a port, a type or a default, with those additions."""
    changed = {}
    # The many boxes of a large model share their ports and their filler, and are compared once.
    fitted: dict[tuple[int, int, int], tuple[Ports, Ports] | None] = {}
    for name, filler in fillers.items():
        box = diagram.boxes[name]
        key = id(box.inputs), id(box.outputs), id(filler)
        if key not in fitted:
            inputs = _fitted(name, "input", box.inputs, filler.inputs)
            outputs = _fitted(name, "output", box.outputs, filler.outputs)
            is_same = (ports_key(inputs), ports_key(outputs)) == (
                ports_key(box.inputs),
                ports_key(box.outputs),
            )
            fitted[key] = None if is_same else (inputs, outputs)
        if ports := fitted[key]:
            changed[name] = Box(name, *ports, box.shared)
    return changed


def _fitted(box: str, side: str, wanted: Ports, offered: Ports) -> Ports:
    """The filler's inputs or outputs, with what the box says of them."""
    ports = dict(wanted) if wanted.keys() == offered.keys() else dict(offered)
    for name, port in wanted.items():
        if name not in offered:
            raise WiringError(
                f"what fills {box} lacks the {side} {box}.{name}. Its {side}s are: {listing(offered)}."
            )
        own = offered[name]
        if port.type and own.type and not fits(port.type, own.type):
            raise _mismatch(f"the {side} {box}.{name}", port.type, own.type)
        port_type = _fuller_type(own.type, port.type)
        default = own.default
        if port.default is not None:
            default = converted(port.default, conversion_between(port.type, port_type))
        ports[name] = replace(port, type=port_type, default=default)
    return ports


def _fuller_type(first: PortType | None, second: PortType | None) -> PortType | None:
    """The first of two types that fit, with whatever only the second says."""
    if first is None or second is None:
        return first or second
    fuller = first if first.unit or not second.unit else second
    additive = second.additive if first.additive is None else first.additive
    return fuller if fuller.additive == additive else replace(fuller, additive=additive)


def converted(signal: Signal, conversion: Conversion) -> Signal:
    """A number or vector in another unit."""
    scale, offset = conversion
    return tuple(scale * x + offset for x in signal) if isinstance(signal, tuple) else scale * signal + offset


def _retyped(diagram: Netlist, boxes: Mapping[str, Box]) -> Netlist:
    """The diagram with these boxes in place of its own, and its types found anew."""
    typed = diagram.copy()
    typed.types = Types()
    typed.boxes |= boxes
    for box in (typed.outer, *typed.boxes.values()):
        typed.register(box)
    for source, target, _ in diagram.wires:
        if not typed.types.join(source, target):
            raise typed.mismatch(source, target)
    # `substitute` leaves types on the neighbours of an opened box, which no port declares any longer.
    for end, port_type in diagram.types.known.items():
        found = typed.type(end)
        if found and found is not port_type and not fits(found, port_type):
            raise _mismatch(f"the port {end}", port_type, found)
        if found is None or (diagram.types.has_own_unit(end) and not typed.types.has_own_unit(end)):
            typed.types.declare(end, port_type)
    return typed


def _with_units(diagram: Netlist, typed: Netlist, through: Collection[tuple[End, End]]) -> Netlist:
    """A copy of `typed` in which every port has its final unit. `diagram` is as it was before filling."""
    result = typed.copy()
    types = result.types
    refitted = {
        end: change
        for end, before in diagram.types.known.items()
        if diagram.types.has_own_unit(end)
        if (change := conversion_between(before, types.known[end])) != SAME_UNIT
    }
    # If a filler has another unit than its box, neighbours without a unit still get the one in the diagram.
    for source, target, _ in diagram.wires if refitted else ():
        for end, neighbour in ((source, target), (target, source)):
            if end in refitted and not types.has_own_unit(neighbour):
                types.declare(neighbour, diagram.types.known[end])
    wired = {wire.target for wire in diagram.wires}
    for end in refitted.keys() & diagram.constants.keys():
        change = Conversion(refitted[end].scale) if end in wired else refitted[end]
        result.constants[end] = converted(diagram.constants[end], change)
    types.known = types.with_units(result.wires, through)
    return result


def _constants(
    typed: Netlist, wires: Mapping[End, list[Wire]], conversions: Mapping[Wire, Conversion]
) -> tuple[dict[End, Signal], list[End]]:
    """What reaches each target without a wire, and the targets that nothing reaches."""
    constants = dict(typed.constants)
    unwired = []
    for end in typed.targets.values():
        if end not in wires and end not in constants:
            default = typed.port(end).default
            if default is None:
                unwired.append(end)
            else:
                constants[end] = default
    for wire in typed.wires if conversions else ():
        if offset := wire.weight * conversions.get(wire, SAME_UNIT).offset:
            constants[wire.target] = converted(constants.get(wire.target, 0.0), Conversion(offset=offset))
    for end, constant in constants.items():
        if isinstance(constant, tuple) and (wanted := typed.type(end)) and wanted.size != len(constant):
            raise WiringError(f"a default of {len(constant)} numbers does not fit {end} ({wanted}).")
    return constants, unwired


def _outer_ports(typed: Netlist, fillers: Mapping[str, Filler]) -> tuple[Ports, Ports]:
    """The diagram's own ports. Each takes what it leaves unsaid from the boxes' ports that it is wired to."""
    inner: dict[End, list[Port]] = {}
    for source, target, _ in typed.wires if typed.inputs or typed.outputs else ():
        if source.box in fillers and not target.box:
            inner.setdefault(target, []).append(fillers[source.box].outputs[source.port])
        elif not source.box and target.box in fillers:
            inner.setdefault(source, []).append(fillers[target.box].inputs[target.port])

    def described(end: End) -> Port:
        port = typed.port(end)
        port_type = typed.type(end)
        others = inner.get(end, [])
        marks = {other.type.additive for other in others if other.type} - {None}
        if port_type and port_type.additive is None and len(marks) == 1:
            port_type = replace(port_type, additive=marks.pop())
        symbol = port.symbol or _if_unanimous({other.symbol for other in others})
        doc = port.doc or _if_unanimous({other.doc for other in others})
        role = port.role or _if_unanimous({other.role for other in others})
        return Port(port_type, port.default, symbol=symbol, doc=doc, role=role)

    inputs = {name: described(End("", name, True)) for name in typed.inputs}
    outputs = {name: described(End("", name, False)) for name in typed.outputs}
    return inputs, outputs


def _if_unanimous(texts: set[str | None]) -> str | None:
    return next(iter(texts)) if len(texts) == 1 else None


def _passes(outputs: Ports, wires: Mapping[End, list[Wire]], through: Collection[tuple[End, End]]) -> Passes:
    """Follow each output without a unit back along wires, and through boxes that are only wires."""
    found = []
    for name, port in outputs.items():
        if port.type and port.type.unit:
            continue
        targets = [End("", name, False)]
        for target in targets:
            for source, _, _ in wires.get(target, ()):
                if not source.box:
                    found.append((source.port, name))
                targets += [given for given, passed in through if passed == source and given not in targets]
    return tuple(dict.fromkeys(found))


def _mismatch(port: str, wanted: PortType, found: PortType) -> WiringError:
    return WiringError(f"{port} has the type ({wanted}) in the diagram, but ({found}) in what fills the box.")
