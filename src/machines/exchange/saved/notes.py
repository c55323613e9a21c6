"""What a box from the library says of itself beyond its equations, such as a host's age groups.

The library keeps these as plain attributes of the machine. Only the names in `SavedNotes` are written and
restored, so a file cannot set any other attribute.
"""

from collections.abc import Callable

import msgspec

from machines.api.machine import Machine
from machines.exchange.saved.records import SavedFile, SavedNotes


def notes_record(machine: Machine, file_of: Callable[[Machine], SavedFile]) -> SavedNotes | None:
    """The notes of the machine as a whole. A composite does not keep those of its boxes."""
    given = {name: note for name, note in vars(machine).items() if name in SavedNotes.__struct_fields__}
    if twin := given.get("with_age_ports"):
        try:
            # The library holds a function that builds this machine, as it is seldom needed.
            given["with_age_ports"] = file_of(twin() if callable(twin) else twin)
        except ValueError:
            # This host could take no measure by age anyway. Without its ages, `assemble` will say so.
            for name in ("with_age_ports", "age_edges", "death_rate"):
                given.pop(name, None)
    try:
        return msgspec.convert(given, SavedNotes) if given else None
    except msgspec.ValidationError as error:
        raise ValueError(f"an attribute of the machine does not fit the format: {error}.") from None


def restore_notes(machine: Machine, record: SavedNotes, machine_of: Callable[[SavedFile], Machine]) -> None:
    """Give a machine that has just been loaded its notes."""
    parameters = machine.model.spec.params.layout
    for name in (*(record.dated_parameters or ()), *filter(None, [record.birth_parameter])):
        if not parameters.knows(name):
            raise ValueError(f"its notes name the parameter {name}, which the model lacks.")
    for name in record.individual_states or ():
        if not machine.model.spec.states.knows(name):
            raise ValueError(f"its notes name the state {name}, which the model lacks.")
    if (record.age_edges is None) != (record.death_rate is None):
        raise ValueError("its notes must have both age_edges and death_rate, or neither.")
    notes = msgspec.structs.asdict(record)
    if twin := record.with_age_ports:
        if twin.notes and twin.notes.with_age_ports:
            raise ValueError("the machine in with_age_ports may not have such a note itself.")
        notes["with_age_ports"] = machine_of(twin)
    vars(machine).update({name: note for name, note in notes.items() if note is not None})
