"""`with_ports`: the same specification with other names or types for its ports.

Systems refer to ports by position, so the equations, states and parameters all stay as they are.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias
from weakref import WeakValueDictionary

from machines.expression.graph import Graph
from machines.model.errors import callers_level
from machines.model.names import Layout, unused_name
from machines.model.parameter import ParameterSpace
from machines.model.spec import Composite, GraphBox, ModelSpec, Primitive, fill_with
from machines.model.system import OpenSystem
from wiring import (
    SAME_UNIT,
    Box,
    Diagram,
    End,
    Port,
    Ports,
    PortType,
    WiringError,
    check_name,
    conversion,
    ports_key,
    suggestion,
)


class PortChange(NamedTuple):
    """A port's new name, and its new type, or None if it keeps the one that it has."""

    name: str
    type: PortType | None


Changes: TypeAlias = Mapping[str, PortChange]

# The name of the input and of the output of a box that only changes a signal's type.
_SIGNAL = "signal"
# Renaming one box for each of 10,000 villages gives one specification, which is traced and compiled once.
_renamed_specs: WeakValueDictionary[object, ModelSpec] = WeakValueDictionary()


def with_ports(spec: ModelSpec, given: Mapping[str, str | tuple[str, PortType]]) -> ModelSpec:
    """The specification after the changes that a user gave."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f'with_ports takes a dict of old names to new, as in {{"eir": "bites"}}, not {given!r}.'
        )
    changes = {old: _checked_change(spec, old, new) for old, new in given.items()}
    taken = {name: name for name in (*spec.inputs, *spec.outputs) if name not in changes}
    for old, (new, _) in changes.items():
        if taken.setdefault(new, old) != old:
            clash = "has that name" if taken[new] == new else "is given that name too"
            raise WiringError(f"the port {old} cannot be renamed {new!r}, as the port {taken[new]} {clash}.")
    return _changed(spec, changes)


def _checked_change(spec: ModelSpec, old: str, new: str | tuple[str, PortType]) -> PortChange:
    ports = [side[old] for side in (spec.inputs, spec.outputs) if old in side]
    if not ports:
        raise WiringError(
            f"there is no port {old!r} to rename. {suggestion(old, [*spec.inputs, *spec.outputs])}"
        )
    if isinstance(new, str):
        return PortChange(check_name(new, "a port"), None)
    if not (isinstance(new, tuple | list) and len(new) == 2 and isinstance(new[1], PortType)):
        raise WiringError(f"the port {old} must be given a name, or a pair (name, PortType), not {new!r}.")
    name, new_type = new
    for old_type in (port.type for port in ports if port.type):
        if old_type.size != new_type.size:
            raise WiringError(f"the port {old} ({old_type}) cannot take a type of another size ({new_type}).")
        if conversion(old_type.unit, new_type.unit) not in (None, SAME_UNIT):
            warnings.warn(
                f"the port {old} was in {old_type.unit} and is now said to be in {new_type.unit}, but its "
                f"numbers are unchanged. To have wires convert them, keep the unit {old_type.unit!r}.",
                stacklevel=callers_level(),
            )
    return PortChange(check_name(name, "a port"), new_type)


def _changed(spec: ModelSpec, changes: Changes) -> ModelSpec:
    """Changes to ports that the specification lacks are passed over."""
    if changes.keys().isdisjoint([*spec.inputs, *spec.outputs]):
        return spec
    inputs = _changed_ports(spec.inputs, changes)
    outputs = _changed_ports(spec.outputs, changes)
    key = spec, ports_key(inputs), ports_key(outputs)
    changed = _renamed_specs.get(key)
    if changed is not None:
        return changed
    if isinstance(spec, Primitive):
        written = spec.written_inputs, spec.written_outputs
        changed = replace(spec, inputs=inputs, outputs=outputs, written_ports=written, systems={})
    elif isinstance(spec, GraphBox):
        _check_shapes(spec, inputs, outputs)
        system = replace(spec.system, inputs=Layout("input", inputs, spec.system.inputs.shapes))
        changed = replace(
            spec,
            inputs=inputs,
            outputs=outputs,
            system=system,
            written_signals=spec.written_outputs,
            systems={},
        )
    else:
        changed = _changed_levels(spec, changes) if spec.strata else _changed_diagram(spec, changes)
        # These have the defaults of `with_inputs`, and a stratified machine's sizes, which the diagram lacks.
        changed.filled = replace(changed.filled, inputs=inputs)
    _renamed_specs[key] = changed
    return changed


def _changed_ports(ports: Ports, changes: Changes) -> dict[str, Port]:
    changed = {}
    for old, port in ports.items():
        name, new_type = changes.get(old, PortChange(old, None))
        if new_type and port.type:
            additive = port.type.additive if new_type.additive is None else new_type.additive
            # An input that reaches its levels through a matrix is longer than it is in each of them.
            new_type = replace(new_type, size=port.type.size, additive=additive)
        changed[name] = replace(port, type=new_type) if new_type else port
    return changed


def _check_shapes(box: GraphBox, inputs: Ports, outputs: Ports) -> None:
    """A graph has fixed shapes, even at its untyped ports."""
    for ports, shapes in ((inputs, box.system.inputs.shapes), (outputs, box.system.shapes)):
        for (name, port), shape in zip(ports.items(), shapes, strict=False):
            if port.type and shape != ((port.type.size,) if port.type.size else ()):
                raise WiringError(f"the port {name} has the shape {shape}, which does not fit ({port.type}).")


def _changed_box(box: Box, changes: Changes) -> tuple[Box, dict[End, End]]:
    """A diagram's box with changed ports, and the new place of each end that has changed."""
    moved = {
        End(box.name, old, is_source): End(box.name, changes[old].name, is_source)
        for old in changes
        for is_source in (True, False)
    }
    inputs = _changed_ports(box.inputs, changes)
    outputs = _changed_ports(box.outputs, changes)
    return replace(box, inputs=inputs, outputs=outputs), moved


def _changed_levels(spec: Composite, changes: Changes) -> Composite:
    """A stratified machine has the same ports as its levels, so they change with it."""
    assert spec.strata
    netlist = spec.diagram.netlist
    outer, moved = _changed_box(netlist.outer, changes)
    boxes = []
    for box in netlist.boxes.values():
        changed, ends = _changed_box(box, changes)
        boxes.append(changed)
        moved |= ends
    diagram = Diagram()
    diagram.netlist = netlist.rearranged(outer, boxes, moved)
    parts = {name: _changed(part, changes) for name, part in spec.parts.items()}
    strata = spec.strata.with_port_names({old: change.name for old, change in changes.items()})
    return replace(
        spec, diagram=diagram, parts=parts, filled=fill_with(diagram, parts), strata=strata, systems={}
    )


def _changed_diagram(spec: Composite, changes: Changes) -> Composite:
    """Only the diagram's own ports change.

    Where the new type is not that of the boxes inside, a box without states is put between them. It passes
    the signal on under the other type.
    """
    netlist = spec.diagram.netlist
    outer, moved = _changed_box(netlist.outer, changes)
    parts = dict(spec.parts)
    boxes = list(netlist.boxes.values())
    wires = []
    for end, new_end in list(moved.items()):
        port = (spec.inputs if end.is_source else spec.outputs).get(end.port)
        old_type, new_type = port.type if port else None, changes[end.port].type
        if not (port and old_type and new_type) or _is_same_signal(old_type, new_type):
            continue
        name = unused_name(f"{new_end.port}_type", parts)
        new_port = replace(_changed_ports({end.port: port}, changes)[new_end.port], default=None)
        if end.is_source:
            adapter = _adapter(new_port, replace(port, default=None))
            wires.append((new_end, End(name, _SIGNAL, False)))
        else:
            adapter = _adapter(port, new_port)
            wires.append((End(name, _SIGNAL, True), new_end))
        moved[end] = End(name, _SIGNAL, end.is_source)
        parts[name] = adapter
        boxes.append(Box(name, adapter.inputs, adapter.outputs))
    diagram = Diagram()
    diagram.netlist = netlist.rearranged(outer, boxes, moved)
    for source, target in wires:
        diagram.netlist.connect(source, target, 1.0)
    return replace(spec, diagram=diagram, parts=parts, filled=fill_with(diagram, parts), systems={})


def _is_same_signal(old: PortType, new: PortType) -> bool:
    """Whether a wire from one type to the other is allowed, and leaves the numbers as they are."""
    return old.name == new.name and conversion(old.unit, new.unit) == SAME_UNIT


def _adapter(given: Port, passed: Port) -> GraphBox:
    """A box whose one output is its one input."""
    size = given.type.size if given.type else None
    inputs = Layout("input", [_SIGNAL], [(size,) if size else ()])
    graph = Graph()
    system = OpenSystem(graph, inputs, 0, signals=graph.leaves("input", inputs.size), shapes=inputs.shapes)
    no_params = ParameterSpace(Layout("parameter", (), ()), ())
    return GraphBox({_SIGNAL: given}, {_SIGNAL: passed}, Layout("state", (), ()), no_params, system)
