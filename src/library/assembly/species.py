"""Several species of mosquito that bite the same people.

Each species is wired as if it were alone. A box that differs between them becomes a composite with one box
for each, so that paths read `vector.gambiae.I`, and `vector.population` is the sum over species.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

from library.assembly.attachment import Boxes, Wires, attach, cuts_biting, diagram_of
from library.assembly.slots import SLOTS
from library.ports import EIR, Mosquitoes, MosquitoesPerDay
from machines import Machine, oapply
from wiring import Diagram, Port, WiringError

PerSpecies: TypeAlias = Machine | Mapping[str, Machine]
Given: TypeAlias = Mapping[str, PerSpecies]

_ALWAYS_OWN = ("vector", "bloodmeal", "larvae")
_ON_MOSQUITOES = {"biting_rate", "killing", "larviciding"}
_COUNTS = (Mosquitoes, MosquitoesPerDay, EIR)


def species_of(vector: Any, others: Mapping[str, Any]) -> list[str]:
    """The species' names, or none for a model with a single vector. Every dict must have the same."""
    species = list(vector) if isinstance(vector, Mapping) else []
    if isinstance(vector, Mapping) and not species:
        raise WiringError("vector is an empty dict. Give a machine for each species, by its name.")
    for each in species:
        Diagram().add_box(each)
    for name, given in others.items():
        if isinstance(given, Mapping) and not species:
            raise WiringError(
                f"{name} is given by species ({', '.join(map(str, given))}), but vector is one machine. "
                "Give vector as a dict with the same keys."
            )
        if isinstance(given, Mapping) and given.keys() != set(species):
            raise WiringError(
                f"{name} has the species {list(given)}, but vector has {species}. They must be the same."
            )
    return species


def by_species(
    species: list[str], main: Given, interventions: Given, more: Given, wires: Wires
) -> tuple[Boxes, Wires]:
    """The boxes, with those that differ by species as composites, and the wires among them."""
    given = {**main, **interventions, **more}
    members: dict[str, Mapping[str, Machine]] = {}
    shared: dict[str, Machine] = {}
    for name, box in given.items():
        if isinstance(box, Mapping):
            members[name] = box
        elif name in _ALWAYS_OWN or (name not in main and _acts_on_each(box)):
            members[name] = dict.fromkeys(species, box)
        else:
            shared[name] = box
    # A wire between two shared boxes is found for every species, and must be kept once.
    outer: dict[tuple[str, str], None] = {}
    inner: dict[str, dict[tuple[str, str], None]] = {name: {} for name in members}
    for each in species:
        boxes = shared | {name: group[each] for name, group in members.items() if each in group}
        parts = (
            {name: boxes[name] for name in part if name in boxes} for part in (main, interventions, more)
        )
        try:
            found = attach(*parts, wires)  # type: ignore[call-arg,arg-type]
        except WiringError as error:
            raise WiringError(f"for {each}: {error}") from None
        for source, target in found:
            (giver, _, output), (taker, _, wanted) = source.partition("."), target.partition(".")
            if giver in members and target != "cost":
                if taker in shared and taker not in main and not _adds(giver, output, boxes[giver]):
                    raise WiringError(
                        f"{target} reads {source}, which differs by species and is not a count to add up. "
                        f"Give {taker} as a dict with a machine for each species."
                    )
                source = f"{giver}.{each}_{output}"
                inner[giver][f"{each}.{output}", f"{each}_{output}"] = None
            if taker in members and wanted:
                target = f"{taker}.{each}_{wanted}"
                inner[taker][f"{each}_{wanted}", f"{each}.{wanted}"] = None
            outer[source, target] = None
    grouped = shared | {name: _group(name, members[name], list(inner[name])) for name in members}
    return {name: grouped[name] for name in given}, list(outer)


def _acts_on_each(box: Machine) -> bool:
    """Whether each species gets a copy. One that kills a number a day must see them all, and so is shared."""
    effects = box.outputs.keys() - {"cost"}
    counts = any(port.type == Mosquitoes for port in box.inputs.values())
    return cuts_biting(box) or (bool(effects) and effects <= _ON_MOSQUITOES and not counts)


def _adds(name: str, output: str, box: Machine) -> bool:
    return (box.outputs[output].type or SLOTS.get(name, {}).get("outputs", {}).get(output)) in _COUNTS


def _group(name: str, members: Mapping[str, Machine], wires: Wires) -> Machine:
    """One box for each species. Counts are also put out as sums, and a measure is paid for once."""
    inputs = {source: _port(members, target, "inputs") for source, target in wires if "." in target}
    outputs = {target: _port(members, source, "outputs") for source, target in wires if "." in source}
    paying = [each for each, box in members.items() if "cost" in box.outputs]
    totals: Wires = [(f"{each}.cost", "cost", 1 / len(paying)) for each in paying]
    for output in next(iter(members.values())).outputs:
        if all(output in box.outputs and _adds(name, output, box) for box in members.values()):
            outputs[output] = Port()
            totals += [(f"{each}.{output}", output) for each in members]
    return oapply(diagram_of(members, [*wires, *totals], inputs, outputs, slot=name), members)


def _port(members: Mapping[str, Machine], end: str, side: str) -> Port:
    each, _, port = end.partition(".")
    return Port(getattr(members[each], side)[port].type)
