"""The one diagram that joins a host, a vector and an environment."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from library import bloodmeals
from library.assembly.attachment import Boxes, Wires, attach, diagram_of
from library.assembly.slots import check_machine, check_slot
from library.assembly.species import PerSpecies, by_species, species_of
from library.interventions.box import BySpecies
from machines import CompositeMachine, Machine, oapply
from wiring import WiringError

Interventions: TypeAlias = Iterable[PerSpecies] | Mapping[str, Any] | Machine | None

# The wires within one place, but for the biting rate, which passes through the interventions.
MOSQUITO_WIRES: Wires = [
    ("environment.mortality", "vector.mortality"),
    ("bloodmeal.exposure", "vector.exposure"),
    ("vector.population", "bloodmeal.vectors"),
    ("vector.infectious", "bloodmeal.infectious_vectors"),
]
_STAYING_HOME: Wires = [
    ("bloodmeal.eir", "host.eir"),
    ("host.population", "bloodmeal.hosts"),
    ("host.infectious", "bloodmeal.infectious_hosts"),
]
# An added box with this input is infected like a main box. What it then fails to do, and a way out.
_DEAD_ENDS = {
    "exposure": 'bites nobody. For several species, write vector={"gambiae": ..., "funestus": ...}',
    "eir": "infects no mosquito. For several groups of people, use age_groups, biting_classes or stratify",
}


def assemble(
    *,
    host: Machine,
    vector: PerSpecies,
    environment: PerSpecies,
    bloodmeal: PerSpecies | None = None,
    interventions: Interventions = (),
    **more_boxes: PerSpecies | None,
) -> CompositeMachine:
    """Wire a host, a vector and an environment together through a bloodmeal, by default the standard one.

    ```python
    assemble(host=hosts.seir(), vector=vectors.sei(), environment=environments.thermal(),
             larvae=larvae.logistic(), interventions=[interventions.bed_nets(coverage=0.8, start=365)])
    ```

    `larvae=` takes a box whose `emergence` replaces the vector's births. For several species, `vector` is a
    dict by species; any other box but the host may then be a dict with the same keys.

    Interventions (a list, or a dict by box name) and `more_boxes` are wired by the names of their ports.
    An output, such as `killing`, adds to the input of that name on the four main boxes. An input reads the
    one output of its name and type; `host_population` says whose. Boxes with `biting_rate` both in and out
    are chained between the environment and the bloodmeal. The model's output `cost` is the sum of theirs.
    """
    main = main_boxes(host, vector, environment, bloodmeals.standard() if bloodmeal is None else bloodmeal)
    more = {name: box for name, box in more_boxes.items() if not (name == "larvae" and box is None)}
    boxes, wires = planned(main, [*MOSQUITO_WIRES, *_STAYING_HOME], interventions, more)
    _warn_of_dead_ends({name: boxes[name] for name in boxes if name not in main}, wires)
    return oapply(diagram_of(boxes, wires), boxes)


def main_boxes(host: Any, vector: Any, environment: Any, bloodmeal: Any) -> dict[str, Any]:
    """The four boxes, each checked against its slot."""
    boxes = {"environment": environment, "bloodmeal": bloodmeal, "host": host, "vector": vector}
    for slot, given in boxes.items():
        for machine in [given] if slot == "host" else _each(given):
            check_slot(slot, machine)
    return boxes


def planned(
    main: Mapping[str, Any], wires: Wires, interventions: Interventions, more: Mapping[str, Any]
) -> tuple[Boxes, Wires]:
    """All boxes and wires: those of the main boxes, and the others attached to them."""
    for name, given in more.items():
        for machine in _each(given):
            if not isinstance(machine, Machine) and not callable(machine):
                raise TypeError(
                    "assemble takes host, vector, environment, larvae, bloodmeal and interventions. "
                    f"Any other keyword adds a box and must be a machine, but {name} is {given!r}. "
                    "Set parameters with with_params."
                )
            check_machine(name, machine)
    vector = main.get("vector")
    species = species_of(vector, {**main, **more})
    measures = by_name(interventions, taken=[*main, *more], species=species)
    if not species:
        return {**main, **measures, **more}, attach(main, measures, more, wires)
    return by_species(species, main, measures, more, wires)


def _each(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def by_name(interventions: Any, taken: Iterable[str], species: Iterable[str] = ()) -> dict[str, Any]:
    """The interventions by the names of their boxes. A user's own machine is `intervention0`, and so on.

    In a dict, a key that is a species holds the measures for that species alone.
    """
    species = list(species)
    if isinstance(interventions, Mapping) and not isinstance(interventions, BySpecies):
        pairs = [(name, each) for name, each in interventions.items() if name not in species]
        own = {each: by_name(interventions[each], taken) for each in species if each in interventions}
    else:
        listed: Any = [] if interventions is None else interventions
        listed = listed if is_list(listed) else [listed]
        pairs, own = [(getattr(each, "name", f"intervention{i}"), each) for i, each in enumerate(listed)], {}
    for name, given in pairs:
        for machine in _each(given):
            check_machine("an intervention", machine)
        species_of(dict.fromkeys(species) or None, {name: given})
    for name in dict.fromkeys(name for measures in own.values() for name in measures):
        pairs.append((name, {each: measures[name] for each, measures in own.items() if name in measures}))
    named: dict[str, Any] = {}
    for name, given in pairs:
        if name in named or name in taken:
            raise WiringError(f"two boxes are called {name!r}. Give the intervention another with name=.")
        named[name] = given
    return named


def is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | Mapping)


def _warn_of_dead_ends(added: Boxes, wires: Wires) -> None:
    """Warn of a second vector or host, which is infected, though no wire leads from it to a main box."""
    links = {
        (source.partition(".")[0], target.partition(".")[0]) for source, target in wires if "." in target
    }
    idle = set(added)
    while acting := {giver for giver, taker in links if giver in idle and taker not in idle}:
        idle -= acting
    for name, box in added.items():
        for port, fault in _DEAD_ENDS.items():
            if name in idle and port in box.inputs and "infectious" in box.outputs:
                warnings.warn(f"the box {name} is infected but {fault}.", stacklevel=3)
