"""Finding the wires of interventions and other added boxes, from the names and types of their ports.

A model has main boxes (the host, vector, bloodmeal and environment), and added ones: its interventions, and
any others, such as larvae or a counter. The rules are:

1. An added box's output adds to the input of that name on a main box.
2. Boxes that have `biting_rate` both in and out form a chain, so that their effects multiply. So do those
   with `infection_factor_by_age`.
3. An input that is still open reads the one output of its name and type.
4. The outputs called `cost` add up to the model's.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias

from library.assembly.slots import NO_ROLE, SLOTS, types_agree
from library.interfaces import COST, LARVAE_INPUTS, MOSQUITOES
from machines import Machine
from wiring import Diagram, Port, Ports, WiringError

# Each wire is (source, target), such as ("host.population", "bloodmeal.hosts").
Wires: TypeAlias = list[tuple[str, str]]
Boxes: TypeAlias = Mapping[str, Machine]

# Outputs that would be lost in silence if no main box took them, with the box that should, and a way out.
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
# Wires among the main boxes that are there if both boxes have the port.
_OPTIONAL_WIRES = [
    ("bloodmeal.killing", "vector.killing"),
    ("bloodmeal.extra_eir", "host.extra_eir"),
    ("host.extra_infectious", "bloodmeal.extra_infectious"),
    ("host.protection", "bloodmeal.protection"),
]
# An added box that puts out one of these is read in place of the environment.
_OVERRIDABLE = ("environment.capacity", "environment.air_temperature")
# What to do when nothing feeds an input of this name.
_HINTS = {
    "air_temperature": "Use environments.thermal(), climate() or constant(air_temperature=25).",
    "susceptible": "Give the host that output, as a number of people.",
}
_FACTOR = "infection_factor_by_age"


def attach(main: Boxes, interventions: Boxes, more: Boxes, wires: Wires) -> Wires:
    """The given wires among the main boxes, followed by all those that the rules find."""
    added = {**interventions, **more}
    for name in added:
        Diagram().add_box(name)  # A bad name is refused as such, before it garbles the ends of wires.
    boxes = {**main, **added}
    biting = [f"{name}.biting_rate" for name in ("environment", *_chain(added, "biting_rate"), "bloodmeal")]
    factors = [f"{name}.{_FACTOR}" for name in _chain(added, _FACTOR)]

    wires = [*wires, *(wire for wire in _OPTIONAL_WIRES if _has_both_ends(main, *wire))]
    wires += _larval_wires(main, more)
    if "bloodmeal" in main:
        wires += pairwise(biting)
    wires += pairwise([*factors, f"host.{_FACTOR}"])
    wires += _effect_wires(main, added, first_biting_input=biting[1])
    # The first box in the chain of factors keeps its default of 1.
    fed = {target for _, target in wires} | set(factors)
    wires += _reading_wires(boxes, fed, last_biting_output=biting[-2] if "bloodmeal" in main else None)
    _check_all_act(interventions, boxes, wires)

    may_cost = [name for name in boxes if name in added or name == "bloodmeal"]
    return wires + [(f"{name}.cost", "cost") for name in may_cost if _has_cost(boxes[name])]


def passes_on(box: Machine, port: str) -> bool:
    """Whether a box has this port both in and out, and so belongs in a chain."""
    return port in box.inputs and port in box.outputs


def _chain(boxes: Boxes, port: str) -> list[str]:
    return [name for name, box in boxes.items() if passes_on(box, port)]


def _has_cost(box: Machine) -> bool:
    return "cost" in box.outputs and types_agree(box.outputs["cost"], COST)


def _has_both_ends(boxes: Boxes, source: str, target: str) -> bool:
    giver, output = source.split(".")
    taker, wanted = target.split(".")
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
    reads_adults = adults is not None and types_agree(adults, MOSQUITOES)
    return [("vector.population", "larvae.population")] if reads_adults else []


def _effect_wires(main: Boxes, added: Boxes, first_biting_input: str) -> Wires:
    """The wires from the added boxes' outputs to the main boxes, but for those within a chain."""
    wires = []
    for name, box in added.items():
        for port in box.outputs:
            targets = _targets(name, port, main, added)
            if port == _FACTOR and not passes_on(box, port):
                raise WiringError(
                    f"{name} puts out {port}, so it needs an input of that name too, with the default 1. "
                    "It should multiply that input by its own factor."
                )
            if port in ("biting_rate", _FACTOR):
                # More biting, from a box outside the chain, joins the environment's.
                targets = [] if passes_on(box, port) else [first_biting_input]
            wires += [(f"{name}.{port}", target) for target in targets]
    return wires


def _targets(name: str, port: str, main: Boxes, added: Boxes) -> list[str]:
    """The inputs of the main boxes to which an added box's output adds."""
    takers = [other for other in main if port in main[other].inputs]
    if port in _EFFECTS and not takers:
        raise _nothing_to_act_on(name, port, main)
    if port in ("emergence", "importation") and name != "larvae":
        # With a type of its own, a signal is not the library's of that name.
        offered = added[name].outputs[port]
        takers = [other for other in takers if types_agree(offered, main[other].inputs[port])]
    return [f"{other}.{port}" for other in takers]


def _reading_wires(boxes: Boxes, fed: set[str], last_biting_output: str | None) -> Wires:
    """The wires into the inputs that are not `fed` yet. `biting_rate` reads what the bloodmeal gets."""
    wires = []
    for name, box in boxes.items():
        for port in box.inputs:
            target = f"{name}.{port}"
            if target in fed:
                continue
            if port == "biting_rate" and last_biting_output:
                wires.append((last_biting_output, target))
            else:
                wires += [(source, target) for source in _sources(name, port, boxes)]
    return wires


def _sources(name: str, port: str, boxes: Boxes) -> list[str]:
    """The one output that an input reads, or none if it keeps its default. Larvicides add."""
    wanted = boxes[name].inputs[port]
    found = [
        f"{other}.{output}"
        for other, output, offered in _outputs(boxes, but=name)
        if port == output or _ALIASES.get(port, port) == f"{other}_{output}"
        if types_agree(offered, wanted)
    ]
    found = [source for source in found if source not in _OVERRIDABLE] or found
    if len(found) > 1 and port != "larviciding":
        raise WiringError(
            f"{name}.{port} could read {' or '.join(found)}. Give it a type from library.ports, "
            f"or call it {' or '.join(source.replace('.', '_') for source in found)}."
        )
    if not found and wanted.default is None and (name, port) != ("larvae", "capacity"):
        raise _nothing_feeds(name, port, boxes)
    return found


def _outputs(boxes: Boxes, but: str) -> Iterator[tuple[str, str, Port]]:
    """The box, the name and the port of each output, except for those of one box."""
    for name, box in boxes.items():
        if name != but:
            yield from ((name, output, port) for output, port in box.outputs.items())


def _check_all_act(interventions: Boxes, boxes: Boxes, wires: Wires) -> None:
    acting = {source.partition(".")[0] for source, _ in wires}
    for name, box in interventions.items():
        if name in acting:
            continue
        if effects := [port for port in box.outputs if port in _OPEN_EFFECTS]:
            raise _nothing_to_act_on(name, effects[0], boxes)
        raise WiringError(
            f"the intervention {name} acts on nothing: no box takes its outputs ({', '.join(box.outputs)}). "
            f"Call an output {' or '.join(_EFFECTS)}, or after another input of the host or vector."
        )


def _nothing_to_act_on(name: str, port: str, boxes: Boxes) -> WiringError:
    box, way_out = (_EFFECTS | _OPEN_EFFECTS)[port]
    if box != "host" and "vector" not in boxes:
        return WiringError(
            f"{name} acts on mosquitoes ({port}), and this model has none. "
            "It can take vaccination and mass_treatment."
        )
    has = f"this {box} takes only {', '.join(boxes[box].inputs)}" if box in boxes else f"there are no {box}"
    return WiringError(f"{name} needs the input {box}.{port}, but {has}.\n  {way_out}")


def _nothing_feeds(name: str, port: str, boxes: Boxes) -> WiringError:
    wanted = boxes[name].inputs[port].type or "any"
    known = ", ".join(
        f"{other}.{output} ({offered.type})" if output == port else f"{other}.{output}"
        for other, output, offered in _outputs(boxes, but=name)
    )
    return WiringError(
        f"nothing feeds {name}.{port}: no output has its name and type ({wanted}).\n"
        f"  The outputs are: {known}. {_HINTS.get(port, '')}".rstrip()
    )


def diagram_of(
    boxes: Boxes,
    wires: Sequence[tuple[str, str] | tuple[str, str, float]],
    inputs: Ports | None = None,
    outputs: Ports | None = None,
    slot: str | None = None,
) -> Diagram:
    """The diagram of these boxes and wires, which may have weights.

    A box shows only the ports that are wired, so that `replace` asks no more of the next machine. The boxes
    fill the slots of their names, or all of them the one `slot`.
    """
    sources = {wire[0] for wire in wires}
    targets = {wire[1] for wire in wires}
    cost = {"cost": COST} if "cost" in targets else {}
    diagram = Diagram(inputs or {}, {**(outputs or {}), **cost})
    for name, box in boxes.items():
        role = SLOTS.get(slot or name, NO_ROLE)
        box_inputs = _wired_ports(name, box.inputs, role.inputs, targets)
        capacity = box.inputs.get("capacity")
        if (slot or name) == "larvae" and capacity and capacity.default is None:
            box_inputs.setdefault("capacity", Port(capacity.type, LARVAE_INPUTS["capacity"].default))
        diagram.add_box(name, box_inputs, _wired_ports(name, box.outputs, role.outputs, sources))
    diagram.add_wires(wires)
    return diagram


def _wired_ports(box: str, own: Ports, of_slot: Ports, ends: set[str]) -> dict[str, Port]:
    """Those of a box's ports that are among the ends of wires. One without a type takes its slot's."""
    return {
        name: Port(port.type or of_slot.get(name, port).type)
        for name, port in own.items()
        if f"{box}.{name}" in ends
    }
