"""Types for the fields of the records in which passes report what they found.

A model with many copies of one box goes through the passes once for each kind of box, and what they found
is then repeated for every copy (see `machines.replicas`). That is done from the types of the fields. So a
new pass needs only to return a dataclass whose fields have the types below. A field of any other type is
refused when a folded model is first solved.
"""

from enum import Enum, auto
from typing import Annotated, TypeAlias, TypeVar

from machines.model.system import OpenSystem

_T = TypeVar("_T")


class Holds(Enum):
    """What a field holds. Each value is explained beside its alias."""

    NODES = auto()
    NODE_MAP = auto()
    NODE_MESSAGES = auto()
    STATE_COUNT = auto()
    ADDED_STATE_LABELS = auto()
    SIDE_SYSTEM = auto()
    UNCHANGED = auto()
    WORKING_NOTES = auto()


# Nodes of the system's graph, with no order among them.
Nodes: TypeAlias = Annotated[list[int], Holds.NODES]
# A node for each of some nodes.
NodeMap: TypeAlias = Annotated[dict[int, int], Holds.NODE_MAP]
# A message for each of some nodes. The name of the box in it is changed for each copy.
NodeMessages: TypeAlias = Annotated[dict[int, str], Holds.NODE_MESSAGES]
# A number of states, counted from the first, that includes all of the machine's own unless it is 0.
StateCount: TypeAlias = Annotated[int, Holds.STATE_COUNT]
# A label for each of the states that follow the machine's own.
AddedStateLabels: TypeAlias = Annotated[list[str], Holds.ADDED_STATE_LABELS]
# A second system on the same graph, which has only rates.
SideSystem: TypeAlias = Annotated[OpenSystem | None, Holds.SIDE_SYSTEM]
# Something that is the same for a folded model as for the whole, such as a flag.
Unchanged: TypeAlias = Annotated[_T, Holds.UNCHANGED]
# Something that a folded model never needs once the passes are over. It is reset to the field's default.
WorkingNotes: TypeAlias = Annotated[_T, Holds.WORKING_NOTES]
