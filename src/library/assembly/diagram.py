"""The one diagram that joins a host, a vector and an environment."""

import datetime
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

from library import bloodmeals
from library.assembly.attachment import Boxes, Wires, attach, diagram_of
from library.assembly.measures import Interventions, by_name, fitted_to_ages
from library.assembly.slots import check_machine, check_slot
from library.assembly.species import (
    GivenBoxes,
    PerSpecies,
    by_species,
    check_same_species,
    machines_in,
    species_of,
)
from library.dates import Date, has_dates, on_calendar
from library.imperial.protection import with_one_coverage
from machines import CompositeMachine, Machine, oapply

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
    day_zero: Date | None = None,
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

    `day_zero` is the date of time 0, which a table of weather sets too. The model then takes dates wherever
    it takes times, as do the `start` and `stop` of its interventions.
    """
    bloodmeal = bloodmeals.standard() if bloodmeal is None else bloodmeal
    main = {"environment": environment, "bloodmeal": bloodmeal, "host": host, "vector": vector}
    check_main_boxes(main)
    more = {
        name: _added_box(name, box) for name, box in more_boxes.items() if name != "larvae" or box is not None
    }
    first_day = None if day_zero is None else host.with_day_zero(day_zero).day_zero
    parts = ModelParts.of(main, interventions, more).fitted(first_day)
    boxes, wires = parts.wired([*MOSQUITO_WIRES, *_STAYING_HOME])
    _warn_of_dead_ends({name: boxes[name] for name in boxes if name not in main}, wires)
    model = with_one_coverage(oapply(diagram_of(boxes, wires), boxes), host, machines_in(bloodmeal))
    return model if day_zero is None else model.with_day_zero(day_zero)


@dataclass(frozen=True)
class ModelParts:
    """The boxes of one place, by name, before they are wired. Each may be a dict by species.

    Attributes:
        main: The host, and the vector, bloodmeal and environment if there are mosquitoes.
        interventions: The boxes that must act on something.
        more: The other boxes, such as larvae and counters.
    """

    main: GivenBoxes
    interventions: GivenBoxes
    more: GivenBoxes

    @classmethod
    def of(cls, main: GivenBoxes, interventions: Interventions, more: GivenBoxes) -> "ModelParts":
        """Name the interventions, and check that all boxes agree on the species."""
        species = species_of(main.get("vector"))
        check_same_species(species, {**main, **more})
        return cls(main, by_name(interventions, [*main, *more], species), more)

    @property
    def boxes(self) -> GivenBoxes:
        return {**self.main, **self.interventions, **self.more}

    def fitted(self, day_zero: datetime.date | None = None) -> "ModelParts":
        """The same, with dates as days of the model's calendar, and measures by age made to fit the host.

        Without a `day_zero`, the calendar is that of any other box, such as the weather.
        """
        groups = [self.main, self.interventions, self.more]
        machines = [machine for box in self.boxes.values() for machine in machines_in(box)]
        if any(map(has_dates, machines)):
            calendars = (machine.day_zero for machine in machines if not has_dates(machine))
            day_zero = day_zero or next(filter(None, calendars), None)
            groups = [
                {name: _on_calendar(name, box, day_zero) for name, box in each.items()} for each in groups
            ]
        main, interventions, more = groups
        host = check_machine("host", main["host"])
        host, interventions = fitted_to_ages(host, interventions)
        host, more = fitted_to_ages(host, more)
        return ModelParts({**main, "host": host}, interventions, more)

    def wired(self, wires: Wires) -> tuple[Boxes, Wires]:
        """One machine for each box, and these wires among the main boxes followed by all the others."""
        if species := species_of(self.main.get("vector")):
            return by_species(species, self.main, self.interventions, self.more, wires)
        main, interventions, more = map(_single_machines, (self.main, self.interventions, self.more))
        return {**main, **interventions, **more}, attach(main, interventions, more, wires)


def _on_calendar(name: str, box: PerSpecies, day_zero: datetime.date | None) -> PerSpecies:
    if isinstance(box, Mapping):
        return {species: on_calendar(name, each, day_zero) for species, each in box.items()}
    return on_calendar(name, box, day_zero)


def _single_machines(boxes: GivenBoxes) -> Boxes:
    return {name: check_machine(name, box) for name, box in boxes.items()}


def check_main_boxes(main: GivenBoxes) -> None:
    """Check each of the main boxes against its slot. There is one host for all species."""
    for slot, given in main.items():
        for machine in [given] if slot == "host" else machines_in(given):
            check_slot(slot, machine)


def _added_box(name: str, given: object) -> PerSpecies:
    """What was given for a keyword that `assemble` does not know, if it is a box."""
    if isinstance(given, Mapping):
        return {species: _added_machine(name, each, given) for species, each in given.items()}
    return _added_machine(name, given, given)


def _added_machine(name: str, machine: object, given: object) -> Machine:
    if not isinstance(machine, Machine) and not callable(machine):
        raise TypeError(
            "assemble takes host, vector, environment, larvae, bloodmeal and interventions. "
            f"Any other keyword adds a box and must be a machine, but {name} is {given!r}. "
            "Set parameters with with_params."
        )
    return check_machine(name, machine)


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
