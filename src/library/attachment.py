"""Finding the wires of interventions and other added boxes, from the names and types of their ports."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, TypeAlias

from library.slots import SLOTS
from machines import Machine
from wiring import Diagram, Port, WiringError

Wires: TypeAlias = list[tuple[str, str]]
Boxes: TypeAlias = Mapping[str, Machine]

# Outputs that would be lost in silence if nothing took them, with the box that should and a way out.
_EFFECTS = {
    "vaccination": ("host", "Use a host with an immune class, such as hosts.sia() or hosts.seir()."),
    "treatment": ("host", "Give the host that input, as a rate per person with the default 0."),
    "killing": ("vector", "Give the vector that input, as a rate per mosquito with the default 0."),
    "biting_rate": ("bloodmeal", ""),
}
# The bloodmeal's names for the counts serve any box.
_ALIASES = {
    "hosts": "host_population",
    "infectious_hosts": "host_infectious",
    "vectors": "vector_population",
    "infectious_vectors": "vector_infectious",
}


def attach(main: Boxes, interventions: Boxes, more: Boxes, wires: Wires) -> Wires:
    """The wires among the main boxes, followed by all others."""
    added = {**interventions, **more}
    for name in added:
        Diagram().add_box(name)  # A bad name is refused as such, before it garbles the ends of wires.
    boxes, wires = {**main, **added}, list(wires)
    chain = [name for name, box in added.items() if "biting_rate" in box.inputs.keys() & box.outputs.keys()]
    biting = [f"{name}.biting_rate" for name in ("environment", *chain, "bloodmeal")]
    if "bloodmeal" in main:
        wires += pairwise(biting)
    for name, box in added.items():
        for port in box.outputs:
            targets = [f"{other}.{port}" for other in main if port in main[other].inputs]
            if port in _EFFECTS and not targets:
                raise _nothing_to_act_on(name, port, main)
            if port == "biting_rate":
                targets = [] if name in chain else [biting[1]]
            wires += [(f"{name}.{port}", target) for target in targets]
    fed = {target for _, target in wires}
    for name, box in boxes.items():
        for port in box.inputs:
            if f"{name}.{port}" not in fed:
                is_biting = port == "biting_rate" and "bloodmeal" in main
                sources = [biting[-2]] if is_biting else _source(name, port, boxes)
                wires += [(source, f"{name}.{port}") for source in sources]
    acting = {source.partition(".")[0] for source, _ in wires}
    for name in interventions.keys() - acting:
        raise WiringError(
            f"the intervention {name} acts on nothing: no box takes its outputs "
            f"({', '.join(boxes[name].outputs)}). "
            f"Call an output {' or '.join(_EFFECTS)}, or after another input of the host or vector."
        )
    return wires


def _nothing_to_act_on(name: str, port: str, main: Boxes) -> WiringError:
    box, way_out = _EFFECTS[port]
    if box not in main:
        return WiringError(
            f"{name} acts on mosquitoes ({port}), and this model has none. "
            "It can take vaccination and mass_treatment."
        )
    inputs = ", ".join(main[box].inputs)
    return WiringError(
        f"{name} needs the input {box}.{port}, but this {box} takes only {inputs}.\n  {way_out}"
    )


def _source(name: str, port: str, boxes: Boxes) -> list[str]:
    """The one output that an input reads, or none if it keeps its default."""
    wanted = boxes[name].inputs[port]
    found = [
        f"{other}.{output}"
        for other, output, offered in _outputs(boxes, but=name)
        if port == output or _ALIASES.get(port, port) == f"{other}_{output}"
        if not (wanted.type and offered.type and wanted.type != offered.type)
    ]
    if len(found) > 1:
        raise WiringError(
            f"{name}.{port} could read {' or '.join(found)}. Give it a type from library.ports, "
            f"or call it {' or '.join(source.replace('.', '_') for source in found)}."
        )
    if not found and wanted.default is None:
        known = ", ".join(f"{other}.{output}" for other, output, _ in _outputs(boxes, but=name))
        raise WiringError(
            f"nothing feeds {name}.{port}: no output has its name and type ({wanted.type or 'any'}).\n"
            f"  The outputs are: {known}."
        )
    return found


def _outputs(boxes: Boxes, but: str) -> Iterator[tuple[str, str, Port]]:
    for name, box in boxes.items():
        if name != but:
            yield from ((name, output, port) for output, port in box.outputs.items())


def diagram_of(boxes: Boxes, wires: Wires, inputs: Any = (), outputs: Any = ()) -> Diagram:
    """A box shows only the ports that are wired, so that `replace` asks no more of the next machine."""
    diagram = Diagram(inputs, outputs)
    sources, targets = map(set, zip(*wires, strict=True))
    for name, box in boxes.items():
        diagram.add_box(name, _used(name, "inputs", box, targets), _used(name, "outputs", box, sources))
    diagram.add_wires(wires)
    return diagram


def _used(name: str, side: str, box: Machine, ends: set[str]) -> dict[str, Any]:
    """The slot's types serve a machine that has none."""
    typed = SLOTS.get(name, {}).get(side, {})
    ports = getattr(box, side)
    return {port: ports[port].type or typed.get(port) for port in ports if f"{name}.{port}" in ends}
