"""Finding the wires of interventions and other added boxes, from the names and types of their ports."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, TypeAlias

from library.assembly.slots import SLOTS
from library.ports import Cost, Mosquitoes
from machines import Machine
from wiring import Diagram, Port, WiringError

# A wire is (source, target), and may have a weight as well.
Wires: TypeAlias = list[tuple[Any, ...]]
Boxes: TypeAlias = Mapping[str, Machine]

# Outputs that would be lost in silence if nothing took them, with the box that should and a way out.
_EFFECTS = {
    "vaccination": ("host", "Use a host with an immune class, such as hosts.sia() or hosts.seir()."),
    "treatment": ("host", "Give the host that input, as a rate per person with the default 0."),
    "killing": ("vector", "Give the vector that input, as a rate per mosquito with the default 0."),
    "biting_rate": ("bloodmeal", ""),
}
# These may also be meant for a box of the user's own, so any box that takes them will do.
_OPEN_EFFECTS = {
    "importation": ("host", "Give the host that input, as a rate per person with the default 0."),
    "larviciding": ("larvae", "Give the model larvae that take it, such as larvae=larvae.logistic()."),
}
# The bloodmeal's names for the counts serve any box.
_ALIASES = {
    "hosts": "host_population",
    "infectious_hosts": "host_infectious",
    "vectors": "vector_population",
    "infectious_vectors": "vector_infectious",
}
# Wires that are there if both boxes have the port.
_OPTIONAL = [
    ("bloodmeal.killing", "vector.killing"),
    ("bloodmeal.extra_eir", "host.extra_eir"),
    ("host.extra_infectious", "bloodmeal.extra_infectious"),
    ("host.protection", "bloodmeal.protection"),
]
# An added box that puts out one of these is read in place of the environment.
_OVERRIDABLE = ("environment.capacity", "environment.air_temperature")
_HINTS = {
    "air_temperature": "Use environments.thermal(), climate() or constant(air_temperature=25).",
    "susceptible": "Give the host that output, as a number of people.",
}
_USUAL_CAPACITY = 1.0


def attach(main: Boxes, interventions: Boxes, more: Boxes, wires: Wires) -> Wires:
    """The wires among the main boxes, followed by all others."""
    added = {**interventions, **more}
    for name in added:
        Diagram().add_box(name)  # A bad name is refused as such, before it garbles the ends of wires.
    boxes = {**main, **added}
    wires = [*wires, *(wire for wire in _OPTIONAL if _fits(main, *wire)), *_larval_wires(main, more)]
    chain = [name for name, box in added.items() if cuts_biting(box)]
    biting = [f"{name}.biting_rate" for name in ("environment", *chain, "bloodmeal")]
    if "bloodmeal" in main:
        wires += pairwise(biting)
    for name, box in added.items():
        for port in box.outputs:
            targets = _targets(name, port, main, added)
            if port == "biting_rate":
                targets = [] if name in chain else [biting[1]]
            wires += [(f"{name}.{port}", target) for target in targets]
    fed = {target for _, target in wires}
    for name, box in boxes.items():
        for port in box.inputs:
            if f"{name}.{port}" not in fed:
                is_biting = port == "biting_rate" and "bloodmeal" in main
                sources = [biting[-2]] if is_biting else _sources(name, port, boxes)
                wires += [(source, f"{name}.{port}") for source in sources]
    acting = {source.partition(".")[0] for source, _ in wires}
    for name in interventions.keys() - acting:
        for port in _OPEN_EFFECTS.keys() & boxes[name].outputs.keys():
            raise _nothing_to_act_on(name, port, boxes)
        raise WiringError(
            f"the intervention {name} acts on nothing: no box takes its outputs "
            f"({', '.join(boxes[name].outputs)}). "
            f"Call an output {' or '.join(_EFFECTS)}, or after another input of the host or vector."
        )
    paying = {name: box for name, box in boxes.items() if name in added or name == "bloodmeal"}
    return [*wires, *((f"{name}.cost", "cost") for name, box in paying.items() if _costs(box))]


def cuts_biting(box: Machine) -> bool:
    return "biting_rate" in box.inputs.keys() & box.outputs.keys()


def _costs(box: Machine) -> bool:
    return "cost" in box.outputs and box.outputs["cost"].type in (None, Cost)


def _fits(boxes: Boxes, source: str, target: str) -> bool:
    (giver, output), (taker, wanted) = source.split("."), target.split(".")
    return {giver, taker} <= boxes.keys() and output in boxes[giver].outputs and wanted in boxes[taker].inputs


def _larval_wires(main: Boxes, more: Boxes) -> Wires:
    """Larvae come from the adults' eggs. A box of that name without `emergence` is like any other."""
    if "larvae" not in more or "emergence" not in more["larvae"].outputs:
        return []
    if "emergence" not in main["vector"].inputs:
        raise WiringError(
            "larvae need a vector whose number can change, but this one has no input emergence: "
            f"it takes only {', '.join(main['vector'].inputs)}.\n"
            "  The Ross-Macdonald vectors hold their number fixed. Use vectors.sei, si, seei or treated."
        )
    adults = more["larvae"].inputs.get("population")
    return (
        [("vector.population", "larvae.population")] if adults and adults.type in (None, Mosquitoes) else []
    )


def _targets(name: str, port: str, main: Boxes, added: Boxes) -> list[str]:
    """The inputs of the main boxes to which an added box's output adds."""
    takers = [other for other in main if port in main[other].inputs]
    if port in _EFFECTS and not takers:
        raise _nothing_to_act_on(name, port, main)
    if port in ("emergence", "importation") and name != "larvae":
        # With a type of its own, a signal is not the library's of that name.
        takers = [other for other in takers if _agree(added[name].outputs[port], main[other].inputs[port])]
    return [f"{other}.{port}" for other in takers]


def _agree(offered: Port, wanted: Port) -> bool:
    return not (wanted.type and offered.type and wanted.type != offered.type)


def _nothing_to_act_on(name: str, port: str, boxes: Boxes) -> WiringError:
    box, way_out = (_EFFECTS | _OPEN_EFFECTS)[port]
    if box != "host" and "vector" not in boxes:
        return WiringError(
            f"{name} acts on mosquitoes ({port}), and this model has none. "
            "It can take vaccination and mass_treatment."
        )
    has = f"this {box} takes only {', '.join(boxes[box].inputs)}" if box in boxes else f"there are no {box}"
    return WiringError(f"{name} needs the input {box}.{port}, but {has}.\n  {way_out}")


def _sources(name: str, port: str, boxes: Boxes) -> list[str]:
    """The one output that an input reads, or none if it keeps its default. Larvicides add."""
    wanted = boxes[name].inputs[port]
    found = [
        f"{other}.{output}"
        for other, output, offered in _outputs(boxes, but=name)
        if port == output or _ALIASES.get(port, port) == f"{other}_{output}"
        if _agree(offered, wanted)
    ]
    found = [source for source in found if source not in _OVERRIDABLE] or found
    if len(found) > 1 and port != "larviciding":
        raise WiringError(
            f"{name}.{port} could read {' or '.join(found)}. Give it a type from library.ports, "
            f"or call it {' or '.join(source.replace('.', '_') for source in found)}."
        )
    if not found and wanted.default is None and (name, port) != ("larvae", "capacity"):
        known = ", ".join(
            f"{other}.{output} ({offered.type})" if output == port else f"{other}.{output}"
            for other, output, offered in _outputs(boxes, but=name)
        )
        raise WiringError(
            f"nothing feeds {name}.{port}: no output has its name and type ({wanted.type or 'any'}).\n"
            f"  The outputs are: {known}. {_HINTS.get(port, '')}".rstrip()
        )
    return found


def _outputs(boxes: Boxes, but: str) -> Iterator[tuple[str, str, Port]]:
    for name, box in boxes.items():
        if name != but:
            yield from ((name, output, port) for output, port in box.outputs.items())


def diagram_of(
    boxes: Boxes, wires: Wires, inputs: Any = (), outputs: Any = (), slot: str | None = None
) -> Diagram:
    """A box shows only the ports that are wired, so that `replace` asks no more of the next machine.

    The boxes fill the slots of their names, or all of them the one `slot`.
    """
    sources, targets = {wire[0] for wire in wires}, {wire[1] for wire in wires}
    diagram = Diagram(inputs, {**dict(outputs), "cost": Cost} if "cost" in targets else outputs)
    for name, box in boxes.items():
        role = slot or name
        used = _used(name, role, "inputs", box, targets)
        if role == "larvae" and (port := box.inputs.get("capacity")) and port.default is None:
            used.setdefault("capacity", Port(port.type, _USUAL_CAPACITY))
        diagram.add_box(name, used, _used(name, role, "outputs", box, sources))
    diagram.add_wires(wires)
    return diagram


def _used(name: str, slot: str, side: str, box: Machine, ends: set[str]) -> dict[str, Any]:
    """The slot's types serve a machine that has none."""
    typed = SLOTS.get(slot, {}).get(side, {})
    ports = getattr(box, side)
    return {port: ports[port].type or typed.get(port) for port in ports if f"{name}.{port}" in ends}
