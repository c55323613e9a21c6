"""From the `interventions` that a user gives to boxes with names, made to fit the host's age groups."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from library.assembly.slots import check_machine
from library.assembly.species import GivenBoxes, PerSpecies, check_same_species, machines_in
from library.declarations import declared
from library.interventions.box import BySpecies
from library.interventions.targeted import AgeTargeted
from machines import Machine
from wiring import WiringError

# A list of measures, one measure, or a dict. The dict's keys are names for the boxes, or species.
Interventions: TypeAlias = Iterable[PerSpecies] | Mapping[str, "Interventions"] | Machine | None

_EFFECTS_BY_AGE = ("infection_factor_by_age", "clearance_by_age")


def by_name(interventions: Interventions, taken: Iterable[str], species: list[str]) -> dict[str, PerSpecies]:
    """The interventions by the names of their boxes, none of which may be `taken`.

    In a dict, a key that is a species holds the measures for that species alone.
    """
    taken = set(taken)
    pairs = [(name, _checked(name, given, species)) for name, given in _for_all(interventions, species)]
    if isinstance(interventions, Mapping) and not isinstance(interventions, BySpecies):
        own: dict[str, dict[str, Machine]] = {}
        for each in species:
            for name, box in by_name(interventions.get(each), taken, []).items():
                own.setdefault(name, {})[each] = check_machine(name, box)
        pairs += own.items()
    named: dict[str, PerSpecies] = {}
    for name, measure in pairs:
        if name in named or name in taken:
            raise WiringError(f"two boxes are called {name!r}. Give the intervention another with name=.")
        named[name] = measure
    return named


def _for_all(interventions: object, species: list[str]) -> list[tuple[str, object]]:
    """The measures that all species share. In a list, a user's own machine is `intervention0`, and so on."""
    if interventions is None:
        return []
    if isinstance(interventions, Mapping) and not isinstance(interventions, BySpecies):
        return [(name, each) for name, each in interventions.items() if name not in species]
    listed = as_list(interventions)
    listed = [interventions] if listed is None else listed
    return [(getattr(each, "name", f"intervention{i}"), each) for i, each in enumerate(listed)]


def _checked(name: str, given: object, species: list[str]) -> PerSpecies:
    if not isinstance(given, Mapping):
        return check_machine("an intervention", given)
    machines = {key: check_machine("an intervention", each) for key, each in given.items()}
    check_same_species(species, {name: machines})
    return machines


def as_list(given: object) -> list[object] | None:
    """The members of a list, a tuple or the like. For text, a dict or a single thing it is None."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else None


def fitted_to_ages(host: Machine, boxes: GivenBoxes) -> tuple[Machine, dict[str, PerSpecies]]:
    """The host and the added boxes, made to fit each other where a box is aimed at some ages."""
    fitted = dict(boxes)
    for name, box in boxes.items():
        if not any(port in each.outputs for each in machines_in(box) for port in _EFFECTS_BY_AGE):
            continue
        if isinstance(box, Mapping):
            raise WiringError(f"{name} acts on people, so it cannot be given for one species of mosquito.")
        declaration = declared(host)
        if not isinstance(box, AgeTargeted) and any(port in host.inputs for port in _EFFECTS_BY_AGE):
            continue
        if declaration.ages is None:
            raise WiringError(
                f"{name} is aimed at some ages, but the host has no age groups that are known.\n"
                "  Use hosts.imperial(), or divide the host with age_groups(host, [0, 1, 5, 15]). "
                "To replace a box of the host, do so before age_groups."
            )
        if declaration.with_age_ports:
            host = declaration.with_age_ports(host)
        if isinstance(box, AgeTargeted):
            fitted[name] = box.for_ages(declaration.ages)
        if "clearance_by_age" in box.outputs and "clearance_by_age" not in host.inputs:
            raise WiringError(
                f"{name} clears infections, but it is not known which of the host's states hold them. "
                "List them in the host's infected=, or give it an input treatment."
            )
    return host, fitted
