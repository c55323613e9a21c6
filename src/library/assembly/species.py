"""Several species of mosquito that bite the same people.

Each species is wired as if it were alone. A box that differs between them becomes a composite with one box
for each, so that paths read `vector.gambiae.I`, and `vector.population` is the sum over species.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

from library.assembly.attachment import Boxes, Wires, attach, diagram_of, passes_on
from library.assembly.slots import NO_ROLE, SLOTS
from library.ports import EIR, Mosquitoes, MosquitoesPerDay
from machines import Machine, oapply
from wiring import Diagram, Port, WiringError

# One machine for all species, or a machine for each.
PerSpecies: TypeAlias = Machine | Mapping[str, Machine]
GivenBoxes: TypeAlias = Mapping[str, PerSpecies]

# The boxes of which each species has its own, even if one machine is given for all.
_ALWAYS_OWN = ("vector", "bloodmeal", "larvae")
_EFFECTS_ON_MOSQUITOES = {"biting_rate", "killing", "larviciding"}
# The signals that add over species.
_SUMMED = (Mosquitoes, MosquitoesPerDay, EIR)


def species_of(vector: object) -> list[str]:
    """The species' names, or none for a model with a single vector."""
    if not isinstance(vector, Mapping):
        return []
    if not vector:
        raise WiringError("vector is an empty dict. Give a machine for each species, by its name.")
    for each in vector:
        Diagram().add_box(each)  # Refuses a name that no box can have.
    return list(vector)


def check_same_species(species: list[str], others: Mapping[str, object]) -> None:
    """Every argument that is given as a dict must have the vector's species."""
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


def machines_in(given: PerSpecies) -> list[Machine]:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def by_species(
    species: list[str], main: GivenBoxes, interventions: GivenBoxes, more: GivenBoxes, wires: Wires
) -> tuple[Boxes, Wires]:
    """The boxes, with those that differ by species as composites, and the wires among them."""
    given = {**main, **interventions, **more}
    shared, members = _shared_and_own(species, given, main)
    outer: Wires = []
    inner: dict[str, Wires] = {name: [] for name in members}
    for each in species:
        boxes = shared | {name: group[each] for name, group in members.items() if each in group}
        try:
            found = attach(_among(boxes, main), _among(boxes, interventions), _among(boxes, more), wires)
        except WiringError as error:
            raise WiringError(f"for {each}: {error}") from None
        _check_shared_readers(found, boxes, readers=shared.keys() - main.keys(), own=set(members))
        outer += [_through_composites(each, source, target, inner) for source, target in found]
    composites = {name: _composite(name, members[name], _once(inner[name])) for name in members}
    filled = shared | composites
    return {name: filled[name] for name in given}, _once(outer)


def _shared_and_own(
    species: list[str], given: GivenBoxes, main: GivenBoxes
) -> tuple[dict[str, Machine], dict[str, Boxes]]:
    """The boxes that all species share, and for each other box its machine for each species."""
    shared: dict[str, Machine] = {}
    members: dict[str, Boxes] = {}
    for name, box in given.items():
        if isinstance(box, Mapping):
            members[name] = box
        elif name in _ALWAYS_OWN or (name not in main and _acts_on_each(box)):
            members[name] = dict.fromkeys(species, box)
        else:
            shared[name] = box
    return shared, members


def _among(boxes: Boxes, names: GivenBoxes) -> Boxes:
    return {name: boxes[name] for name in names if name in boxes}


def _once(wires: Wires) -> Wires:
    """A wire between two shared boxes is found for every species, and must be kept once."""
    return list(dict.fromkeys(wires))


def _check_shared_readers(wires: Wires, boxes: Boxes, readers: set[str], own: set[str]) -> None:
    """An added box that all species share gets the sum over them, so it may read only what adds."""
    for source, target in wires:
        giver, _, output = source.partition(".")
        taker, _, wanted = target.partition(".")
        if wanted and giver in own and taker in readers and not _is_summed(giver, output, boxes[giver]):
            raise WiringError(
                f"{target} reads {source}, which differs by species and is not a count to add up. "
                f"Give {taker} as a dict with a machine for each species."
            )


def _through_composites(species: str, source: str, target: str, inner: dict[str, Wires]) -> tuple[str, str]:
    """One species' wire in the outer diagram.

    An end on a box that differs by species becomes a port of the composite, such as `vector.gambiae_killing`.
    The wire between that port and the species' own box is added to `inner`.
    """
    giver, _, output = source.partition(".")
    taker, _, wanted = target.partition(".")
    if giver in inner and target != "cost":
        source = f"{giver}.{species}_{output}"
        inner[giver].append((f"{species}.{output}", f"{species}_{output}"))
    if taker in inner and wanted:
        target = f"{taker}.{species}_{wanted}"
        inner[taker].append((f"{species}_{wanted}", f"{species}.{wanted}"))
    return source, target


def _acts_on_each(box: Machine) -> bool:
    """Whether each species gets a copy. One that kills a number a day must see them all, and so is shared."""
    effects = box.outputs.keys() - {"cost"}
    counts_mosquitoes = any(port.type == Mosquitoes for port in box.inputs.values())
    acts_on_mosquitoes = bool(effects) and effects <= _EFFECTS_ON_MOSQUITOES
    return passes_on(box, "biting_rate") or (acts_on_mosquitoes and not counts_mosquitoes)


def _is_summed(name: str, output: str, box: Machine) -> bool:
    own = box.outputs[output]
    return (own.type or SLOTS.get(name, NO_ROLE).outputs.get(output, own).type) in _SUMMED


def _composite(name: str, members: Boxes, wires: Wires) -> Machine:
    """One box for each species. Counts are also put out as sums, and a measure is paid for once."""
    inputs: dict[str, Port] = {}
    outputs: dict[str, Port] = {}
    for source, target in wires:
        if "." in target:
            species, _, port = target.partition(".")
            inputs[source] = replace(members[species].inputs[port], default=None)
        else:
            species, _, port = source.partition(".")
            outputs[target] = replace(members[species].outputs[port], default=None)
    paying = [species for species, box in members.items() if "cost" in box.outputs]
    costs = [(f"{species}.cost", "cost", 1 / len(paying)) for species in paying]
    sums: Wires = []
    for output, described in next(iter(members.values())).outputs.items():
        if all(output in box.outputs and _is_summed(name, output, box) for box in members.values()):
            outputs[output] = replace(described, default=None)
            sums += [(f"{species}.{output}", output) for species in members]
    return oapply(diagram_of(members, [*wires, *costs, *sums], inputs, outputs, slot=name), members)
