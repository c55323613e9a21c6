"""The saved format. schema.json is made from these records, and docs/format.md explains them.

A file that was valid must stay valid, and keep its meaning. So nothing here is ever renamed or removed, and
nothing follows from the classes that a machine is made of. A new field needs a new `VERSION`, so that an
earlier release says why it cannot open the file, and a default that means what files meant without it.
Version 2 only added such fields, so a file of version 1 is migrated by giving them their defaults.
"""

import json
import re
from typing import Annotated, Any, Literal, TypeAlias

import msgspec
from msgspec import Meta

FORMAT, VERSION = "wiredyn", 2

Number: TypeAlias = float | Literal["inf", "-inf", "nan"]
Name: TypeAlias = Annotated[str, Meta(min_length=1)]
# A position in a list, counted from 0.
Index: TypeAlias = Annotated[int, Meta(ge=0, le=2**31)]
Count: TypeAlias = Annotated[int, Meta(ge=1, le=2**53)]
# The value of a port or a parameter: one number, or an array's numbers in a row.
Numbers: TypeAlias = Number | tuple[Number, ...]
Shape: TypeAlias = Annotated[tuple[Index, ...], Meta(max_length=16)]
# For each axis of an array, the names of the elements along it.
Labels: TypeAlias = tuple[tuple[Name, ...], ...]

_OF_ONE = (
    "negative absolute sqrt exp expm1 log log1p sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh "
    "arccosh arctanh erf erfc gamma gammaln floor rint infection imported_infection require table"
)
_OF_TWO = (
    "add subtract multiply divide power arctan2 minimum maximum floor_divide remainder less less_equal "
    "equal past integral"
)
# How many formulas each operation takes. `dot` takes any even number.
ARITY: dict[str, int | None] = {
    **dict.fromkeys(("number", "time", "state", "input", "parameter"), 0),
    **dict.fromkeys(_OF_ONE.split(), 1),
    **dict.fromkeys(_OF_TWO.split(), 2),
    "maturing": 1,
    "where": 3,
    "dot": None,
}
Operation: Any = Literal[tuple(ARITY)]
Day = Annotated[str, Meta(pattern=r"^-?\d{1,6}-\d\d-\d\d$")]


class SavedRecord(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Every record refuses fields that it does not know, and leaves out those that have their defaults."""


class SavedFormula(SavedRecord, frozen=True):
    """An operation on earlier formulas of the same box."""

    op: Operation
    of: tuple[Index, ...] = ()
    value: Number | None = None
    name: str | None = None
    index: Index = 0


class SavedTable(SavedRecord, frozen=True):
    """Values at times that do not decrease."""

    times: Annotated[tuple[float, ...], Meta(min_length=1)]
    values: tuple[Number, ...]
    kind: Literal["linear", "step"]
    outside: Literal["error", "hold", "repeat"]
    name: str = ""
    day_zero: Day | None = None


class SavedPortType(SavedRecord, frozen=True):
    """What a wire carries. It has a `unit`, or an `implied_unit` that its name already says, or neither."""

    name: Name
    unit: str | None = None
    size: Count | None = None
    implied_unit: str | None = None
    additive: bool | None = None


class SavedPort(SavedRecord, frozen=True):
    """An input or output of a box or diagram."""

    name: Name
    type: SavedPortType | None = None
    default: Numbers | None = None
    symbol: str | None = None
    doc: str | None = None
    role: Name | None = None


class SavedInput(SavedPort, frozen=True):
    """An input of a box, with the shape that its formulas expect."""

    shape: Shape = ()


class SavedOutput(SavedRecord, frozen=True):
    """A formula for each of its numbers. One that is not a port can be read but not wired."""

    name: Name
    formulas: tuple[Index, ...]
    shape: Shape = ()
    type: SavedPortType | None = None
    default: Numbers | None = None
    port: bool = True
    symbol: str | None = None
    doc: str | None = None
    role: Name | None = None
    renamed_from: Name | None = None


class SavedParameter(SavedRecord, frozen=True):
    """All of a parameter but its value."""

    name: Name
    shape: Shape = ()
    symbol: str | None = None
    unit: str | None = None
    doc: str | None = None
    low: Number = "-inf"
    high: Number = "inf"
    role: Name | None = None


class SavedState(SavedRecord, frozen=True):
    """The lists of formulas are empty, or have an entry for each number of the state."""

    name: Name
    shape: Shape = ()
    dynamics: tuple[Index | None, ...] = ()
    initial: tuple[Index | None, ...] = ()
    history: tuple[Index | None, ...] = ()
    infected: tuple[Index, ...] = ()
    nonnegative: tuple[Index, ...] = ()
    symbol: str | None = None
    unit: str | None = None
    doc: str | None = None
    labels: Labels = ()
    staged: bool = False


class SavedMember(SavedRecord, frozen=True):
    """How many of one number of a state a move takes or gives."""

    state: Name
    index: Index = 0
    count: Count = 1


class SavedTransfer(SavedRecord, frozen=True):
    """One element of a flow. It has either a rate or a fixed delay, `after`."""

    source: tuple[SavedMember, ...] = ()
    target: tuple[SavedMember, ...] = ()
    rate: Index | None = None
    after: Index | None = None
    speed: Index | None = None
    size: Index | None = None
    keeps_wait: bool = False
    net: bool = False
    noise: Index | None = None
    each: Index | None = None
    share: Index | None = None


class SavedFlow(SavedRecord, frozen=True):
    """Who goes where."""

    name: Name
    elements: tuple[SavedTransfer, ...]
    shape: Shape = ()
    labels: Labels = ()
    staged: bool = False


class SavedAssignment(SavedRecord, frozen=True):
    """The new value of one number of a state."""

    state: Name
    formula: Index
    index: Index = 0


class SavedEvent(SavedRecord, frozen=True):
    """It has one of `at` (numbers), `times` (formulas), `when` (a formula that crosses 0) and `step`."""

    effect: tuple[SavedAssignment, ...] = ()
    at: tuple[float, ...] | None = None
    times: tuple[Index, ...] | None = None
    when: Index | None = None
    direction: Literal[-1, 0, 1] = 0
    terminal: bool = False
    simultaneous: bool = False
    can_lapse: bool = False
    step: float | None = None
    forward: bool = False
    comparison: Literal["strict", "inclusive"] | None = None


class SavedBox(SavedRecord, frozen=True, tag_field="kind", tag="box"):
    """A machine that is given by its equations."""

    inputs: tuple[SavedInput, ...] = ()
    outputs: tuple[SavedOutput, ...] = ()
    parameters: tuple[SavedParameter, ...] = ()
    states: tuple[SavedState, ...] = ()
    flows: tuple[SavedFlow, ...] = ()
    events: tuple[SavedEvent, ...] = ()
    formulas: tuple[SavedFormula, ...] = ()
    day_zero: Day | None = None
    levels: tuple[Name, ...] = ()
    before_junctions: Index | None = None


class SavedSlot(SavedRecord, frozen=True):
    """A box of a diagram, and the earlier machine that fills it."""

    name: Name
    machine: Index
    inputs: tuple[SavedPort, ...] = ()
    outputs: tuple[SavedPort, ...] = ()
    shared: tuple[Name, ...] = ()


class SavedWire(SavedRecord, frozen=True):
    """Each end is `box.port`, or a port of the diagram."""

    source: Name
    target: Name
    weight: float = 1.0


class SavedJunction(SavedRecord, frozen=True):
    """Each end is `box.state`, or an earlier junction."""

    name: Name
    ends: Annotated[tuple[Name, ...], Meta(min_length=1)]


class SavedMove(SavedRecord, frozen=True):
    """Members of every compartment move between two levels at the rate of a parameter."""

    source: Name
    target: Name
    rate: SavedParameter


class SavedElement(SavedRecord, frozen=True):
    """One number of a state or of a flow."""

    name: Name
    index: Index = 0


class SavedFactor(SavedRecord, frozen=True):
    """What multiplies the rate at which one flow between levels moves the members of one state."""

    flow: SavedElement
    state: SavedElement
    value: Annotated[float, Meta(ge=0)]


class SavedStart(SavedRecord, frozen=True):
    """The initial value of one number of a state, in all levels together."""

    state: SavedElement
    value: float


class SavedProduct(SavedRecord, frozen=True):
    """Says that the last box is a machine whose compartments are the levels, and whose flows join them."""

    moved: tuple[SavedElement, ...]
    factors: tuple[SavedFactor, ...] = ()
    undivided_start: tuple[SavedStart, ...] = ()


class SavedStrata(SavedRecord, frozen=True):
    """Makes a diagram's boxes the levels of one population."""

    shares: dict[Name, Annotated[float, Meta(ge=0)] | None] = {}
    moves: tuple[SavedMove, ...] = ()
    born: Name | None = None
    ratios: dict[Name, Name] = {}
    matrices: dict[Name, dict[Name, Annotated[tuple[float, ...], Meta(min_length=1)]]] = {}
    divided: tuple[Name, ...] = ()
    product: SavedProduct | None = None


class SavedComposite(SavedRecord, frozen=True, tag_field="kind", tag="composite"):
    """A machine that is a filled diagram."""

    inputs: tuple[SavedPort, ...] = ()
    outputs: tuple[SavedPort, ...] = ()
    boxes: tuple[SavedSlot, ...] = ()
    wires: tuple[SavedWire, ...] = ()
    junctions: tuple[SavedJunction, ...] = ()
    constants: dict[Name, Numbers] = {}
    source_types: dict[Name, SavedPortType] = {}
    target_types: dict[Name, SavedPortType] = {}
    defaults: dict[Name, Numbers] = {}
    strata: SavedStrata | None = None
    day_zero: Day | None = None


class SavedNotes(SavedRecord, frozen=True):
    """What a box from the library says of itself. Each is an attribute of the machine, of the same name."""

    name: Name | None = None
    dated_parameters: tuple[Name, ...] | None = None
    usual_rainfall: float | None = None
    individual_states: tuple[Name, ...] | None = None
    individuals_are_shares: bool | None = None
    birth_parameter: Name | None = None
    age_edges: Annotated[tuple[float, ...], Meta(min_length=1)] | None = None
    death_rate: Annotated[float, Meta(ge=0)] | None = None
    with_age_ports: "SavedFile | None" = None


class SavedFile(SavedRecord, frozen=True):
    """A saved wiredyn model. It is the last of `machines`."""

    format: Literal["wiredyn"]
    version: Literal[1, 2]
    parameters: dict[Name, Numbers]
    initial: dict[Name, float | tuple[float | None, ...] | None]
    machines: Annotated[tuple[SavedBox | SavedComposite, ...], Meta(min_length=1)]
    tables: tuple[SavedTable, ...] = ()
    checksum: str | None = None
    notes: SavedNotes | None = None


def schema() -> dict[str, object]:
    """The JSON Schema of the format. It calls each record by its class's name without "Saved"."""
    text = re.sub(r"\bSaved(?=[A-Z])", "", json.dumps(msgspec.json.schema(SavedFile)))
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **json.loads(text)}
