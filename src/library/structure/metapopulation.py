"""A metapopulation: villages joined by human travel, as weighted wires, and by mosquitoes that fly."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from library import bloodmeals, ports
from library.assembly.attachment import Boxes, Wires, diagram_of
from library.assembly.diagram import MOSQUITO_WIRES, ModelParts, check_main_boxes
from library.assembly.measures import Interventions, as_list
from library.assembly.slots import check_machine
from library.assembly.species import PerSpecies, check_same_species, species_of
from library.interfaces import COST, EIR, MOSQUITOES, optional, port
from library.interventions.box import BySpecies, Intervention
from library.signatures import Array
from library.structure.dispersal import SpeciesDispersal
from machines import CompositeMachine, Machine, oapply
from wiring import Diagram, WiringError, check_name, collector_paused

# The ports of one village. The defaults serve residents who are never at risk, and a place that nobody
# visits. There, one uninfected visitor keeps a·Z/H finite; no wire carries the bites that they get.
_INPUTS = {
    "eir": optional(EIR, 0.0),
    "present": port(ports.People, "H_p", "The people who are in this place, residents or not.", 1.0),
    "infectious_present": port(ports.People, "I_p", "The infectious among them.", 0.0),
}
_OUTPUTS = {
    "local_eir": port(ports.EIR, r"\mathrm{EIR}_p", "The infectious bites a day on someone in this place."),
    "residents": port(ports.People, "H", "The people who live in this place."),
    "infectious_residents": port(ports.People, "I_h", "The infectious among them."),
}
_TRAVELLING: Wires = [
    ("eir", "host.eir"),
    ("present", "bloodmeal.hosts"),
    ("infectious_present", "bloodmeal.infectious_hosts"),
    ("bloodmeal.eir", "local_eir"),
    ("host.population", "residents"),
    ("host.infectious", "infectious_residents"),
]
# Enough for shares that were rounded to single precision.
_ROUNDING = 1e-6


# A square matrix: nested lists, an array, a DataFrame or any `scipy.sparse` kind. They share no type.
SquareMatrix = Any


class MatrixEntries(NamedTuple):
    """A square matrix, as its number of rows, and the row, column and value of each entry that is not 0."""

    size: int
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    values: Array


class PatchContents(NamedTuple):
    """What `patches` was given for one patch."""

    host: Machine
    vector: PerSpecies
    environment: PerSpecies
    larvae: PerSpecies | None
    interventions: Interventions


def patches(
    time_at_risk: SquareMatrix,
    *,
    host: Machine | Sequence[Machine],
    vector: PerSpecies | Sequence[PerSpecies],
    environment: PerSpecies | Sequence[PerSpecies],
    interventions: Interventions | Sequence[Interventions] = (),
    larvae: PerSpecies | Sequence[PerSpecies | None] | None = None,
    dispersal: SquareMatrix = None,
    names: Iterable[str] | bool | None = None,
) -> CompositeMachine:
    """Villages `patch0`, `patch1` and so on, whose residents spend the share P[i, j] of their time in j.

    Mosquitoes bite whoever is present. Residents collect the bites of the places they visit.

    ```text
    present[j]   = Σᵢ P[i, j]·H[i], and likewise the infectious
    local_eir[j] = a[j]·Z[j]/present[j]
    eir[i]       = Σⱼ P[i, j]·local_eir[j]
    ```

    Args:
        time_at_risk: P, dense or `scipy.sparse`. What a row lacks of 1 is time spent where nothing bites.
        host: One machine for all patches, or a list with one for each.
        vector: Likewise. In place of a machine there may be a dict by species, as in `assemble`.
        environment: Likewise.
        interventions: One list for all patches, or a list with a list for each. The model's output
            `cost` is the sum of theirs.
        larvae: One machine for all patches, or a list with one or None for each.
        dispersal: A matrix like P, whose [i, j] is the daily rate at which a mosquito moves from patch i to
            patch j, whatever its state. Incubation goes on meanwhile. It may be a dict by species.
        names: The patches' names in the order of the rows, or True for the row labels of a DataFrame. A
            `dispersal` that is a DataFrame with these labels is then read by them.
    """
    with collector_paused():
        travel = _entries("time_at_risk", time_at_risk, "a share of time", "from 0 to 1")
        names = _names(names, time_at_risk, travel.size)
        _check_shares_of_time(travel, names)
        given = {"host": host, "vector": vector, "environment": environment, "larvae": larvae}
        columns = [_for_each(name, each, travel.size) for name, each in given.items()]
        rows = zip(*columns, _measures(interventions, travel.size), strict=True)
        contents = dict(zip(names, map(PatchContents._make, rows), strict=True))

        villages = _villages(contents, {})
        dispersals = _dispersals(dispersal, {name: each.vector for name, each in contents.items()})
        # To move mosquitoes that are held as shares, the dispersal box needs each village's number of them.
        counts = {
            f"local_{each.count}": f"vector.{each.count}" for each in dispersals if each.held.are_shares
        }
        if counts:
            villages = _villages(contents, counts)
        diagram = _joined_by_travel(villages, travel, dispersals)
        return oapply(diagram, villages | {each.box: each.add_to(diagram) for each in dispersals})


def _joined_by_travel(villages: Boxes, travel: MatrixEntries, dispersals: list[SpeciesDispersal]) -> Diagram:
    """The diagram of the villages and the wires of travel. It offers the states that are to disperse."""
    paying = [name for name, village in villages.items() if "cost" in village.outputs]
    diagram = Diagram(outputs={"cost": COST} if paying else ())
    shared: dict[str, list[str]] = {name: [] for name in villages}
    for each in dispersals:
        for name in each.patches:
            shared[name] += each.paths.values()
    for name, village in villages.items():
        diagram.add_box(name, _INPUTS, village.outputs, shared[name])

    def ends(port: str, indices: NDArray[np.intp]) -> list[str]:
        return list(np.array([f"{name}.{port}" for name in villages], dtype=object)[indices])

    homes = travel.rows
    visited = travel.columns
    for sources, targets in (
        (ends("residents", homes), ends("present", visited)),
        (ends("infectious_residents", homes), ends("infectious_present", visited)),
        (ends("local_eir", visited), ends("eir", homes)),
    ):
        diagram.add_wires(zip(sources, targets, travel.values.tolist(), strict=True))
    diagram.add_wires((f"{name}.cost", "cost") for name in paying)
    return diagram


def _dispersals(dispersal: SquareMatrix, vectors: Mapping[str, PerSpecies]) -> list[SpeciesDispersal]:
    """One for each species that goes anywhere. `vectors` has each patch's."""
    if dispersal is None:
        return []
    names = list(vectors)
    species = species_of(vectors[names[0]])
    check_same_species(species, {"dispersal": dispersal})
    for name, vector in vectors.items():
        if set(species_of(vector)) != set(species):
            raise WiringError(
                f"mosquitoes cannot disperse between {names[0]} and {name}: their species differ."
            )
    found = []
    for each in species or [""]:
        matrix = dispersal[each] if isinstance(dispersal, Mapping) else dispersal
        if hasattr(matrix, "columns") and set(matrix.index) == set(matrix.columns) == set(names):
            matrix = matrix.loc[names, names]
        size, sources, targets, rates = _entries("dispersal", matrix, "a rate", "at least 0")
        if size != len(names):
            raise ValueError(f"dispersal has {size} rows, but time_at_risk has {len(names)} patches.")
        # A move from a patch to itself changes nothing.
        flights = {(names[i], names[j]): r for i, j, r in zip(sources, targets, rates, strict=True) if i != j}
        if flights:
            found.append(SpeciesDispersal.of(each, flights, vectors))
    return found


def _villages(contents: Mapping[str, PatchContents], counts: Mapping[str, str]) -> dict[str, Machine]:
    """The machine of each patch. `counts` are more outputs, each with the vector's output that feeds it."""
    builder = _VillageBuilder(counts)
    villages: dict[str, Machine] = {}
    previous: tuple[PatchContents, Machine] | None = None
    for name, content in contents.items():
        if previous is None or not all(map(is_, content, previous[0])):
            try:
                previous = content, builder.village(content)
            except (TypeError, ValueError) as error:
                error.args = (f"in {name}: {error}",)
                raise
        villages[name] = previous[1]
    return villages


class _VillageBuilder:
    """Wires the boxes of one patch after another, and does no work twice, since there may be thousands.

    Patches with the same machines share one village, and those with the same ports one diagram.
    """

    def __init__(self, counts: Mapping[str, str]) -> None:
        self._bloodmeal = bloodmeals.standard()
        self._outputs = _OUTPUTS | dict.fromkeys(counts, MOSQUITOES)
        self._count_wires = [(source, output) for output, source in counts.items()]
        self._villages: dict[Hashable, Machine] = {}
        self._diagrams: dict[Hashable, Diagram] = {}
        self._latest: tuple[Hashable, Diagram] | None = None

    def village(self, content: PatchContents) -> Machine:
        main = {
            "environment": content.environment,
            "bloodmeal": self._bloodmeal,
            "host": content.host,
            "vector": content.vector,
        }
        more = {} if content.larvae is None else {"larvae": content.larvae}
        parts = ModelParts.of(main, content.interventions, more)
        machines = tuple([(name, _identity(name, box)) for name, box in parts.boxes.items()])
        if machines not in self._villages:
            self._villages[machines] = self._wired(parts.fitted())
        return self._villages[machines]

    def _wired(self, parts: ModelParts) -> Machine:
        boxes = {name: box for name, box in parts.boxes.items() if isinstance(box, Machine)}
        if "vector" not in boxes:
            # The boxes of several species are grouped as they are wired, so they share no diagram.
            return oapply(*self._diagram_and_boxes(parts))
        ports = tuple(
            [(name, *box.inputs.items(), None, *box.outputs.items()) for name, box in boxes.items()]
        )
        # Comparing ports with the last patch's is far quicker than hashing them.
        if self._latest is None or ports != self._latest[0]:
            if ports not in self._diagrams:
                self._diagrams[ports], _ = self._diagram_and_boxes(parts)
            self._latest = ports, self._diagrams[ports]
        return oapply(self._latest[1], boxes)

    def _diagram_and_boxes(self, parts: ModelParts) -> tuple[Diagram, Boxes]:
        check_main_boxes(parts.main)
        boxes, wires = parts.wired([*MOSQUITO_WIRES, *_TRAVELLING])
        return diagram_of(boxes, [*wires, *self._count_wires], _INPUTS, self._outputs), boxes


def _identity(name: str, box: PerSpecies) -> Hashable:
    """A key that is equal only for the very same machines."""
    if isinstance(box, Machine) or not isinstance(box, Mapping):
        return check_machine(name, box)
    return tuple([(species, check_machine(name, each)) for species, each in box.items()])


def _for_each(name: str, given: object, count: int) -> list[object]:
    """An argument's entry for each patch, whether it is a list of them or one for all."""
    listed = as_list(given)
    if listed is None:
        return [given] * count
    if len(listed) != count:
        raise ValueError(
            f"{name} has {len(listed)} entries, but time_at_risk has {count} patches. "
            "Give one entry for each patch, or one for all."
        )
    return listed


def _measures(interventions: object, count: int) -> list[object]:
    """The interventions of each patch. A flat list of machines serves every patch, whatever its length."""
    listed = as_list(interventions)
    if listed is None:
        return [interventions] * count
    names = [each.name for each in listed if isinstance(each, Intervention | BySpecies)]
    has_twins = len(listed) == count and len(set(names)) < len(names)
    nested = [each for each in listed if each is None or isinstance(each, list | tuple | Mapping)]
    # A measure with effects by species is a dict too, but is one measure, unless each patch has its own.
    if nested and (has_twins or not all(isinstance(each, BySpecies) for each in nested)):
        return _for_each("interventions", listed, count)
    if has_twins:
        raise WiringError(
            f"two interventions are called {max(names, key=names.count)!r}, and a flat list serves every "
            "patch. For one each, give a list of lists, as in [[first], [second]]. "
            "For both everywhere, give one another name with name=."
        )
    return [listed] * count


def _names(given: Iterable[str] | bool | None, time_at_risk: SquareMatrix, count: int) -> list[str]:
    """The name of each patch, from the argument `names`."""
    if given is None or given is False:
        return [f"patch{i}" for i in range(count)]
    if given is True:
        if not hasattr(time_at_risk, "columns"):
            raise TypeError(
                "names=True takes the labels of a DataFrame, but time_at_risk has none. Give a list."
            )
        if set(time_at_risk.columns) != set(time_at_risk.index):
            raise ValueError(
                "with names=True, the rows and columns of time_at_risk must have the same labels."
            )
        given = map(str, time_at_risk.index)
    if isinstance(given, str | Set) or not isinstance(given, Iterable):
        raise TypeError(f"names must be a list with a name for each patch, or True, not {given!r:.80}.")
    names = [str(check_name(name, "a patch")) for name in given]
    if len(names) != count:
        raise ValueError(f"names has {len(names)} entries, but time_at_risk has {count} patches.")
    [(commonest, times)] = Counter(names).most_common(1)
    if times > 1:
        raise ValueError(f"{times} patches are called {commonest!r}. Give each a name of its own.")
    return names


def _check_shares_of_time(travel: MatrixEntries, names: list[str]) -> None:
    totals = np.bincount(travel.rows, travel.values, travel.size)
    if (over := np.flatnonzero(totals > 1 + _ROUNDING)).size:
        raise ValueError(
            f"row {over[0]} of time_at_risk sums to {totals[over[0]]:.7g}. It holds the shares of their time "
            f"that residents of {names[over[0]]} spend in each patch, so its sum must be at most 1."
        )


def _entries(name: str, matrix: SquareMatrix, kind: str, allowed: str) -> MatrixEntries:
    """The argument `name`, checked. For errors, `kind` is what an entry is, and `allowed` its range."""
    is_sparse = hasattr(matrix, "tocoo")
    if hasattr(matrix, "columns") and matrix.index.is_unique and set(matrix.columns) == set(matrix.index):
        matrix = matrix.loc[:, list(matrix.index)]
    try:
        matrix = matrix.astype(float) if is_sparse else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a square matrix of numbers, not {matrix!r:.80}.") from None
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    if is_sparse:
        # By way of rows, so that an entry which is stored twice is added up.
        entries = matrix.tocsr().tocoo()
        rows, columns, values = (each[entries.data != 0] for each in (entries.row, entries.col, entries.data))
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    if (bad := np.flatnonzero(~(values >= 0))).size:
        raise ValueError(
            f"{name}[{rows[bad[0]]}, {columns[bad[0]]}] is {values[bad[0]]:g}, but {kind} cannot be negative "
            f"or missing. It must be {allowed}."
        )
    return MatrixEntries(matrix.shape[0], rows, columns, values)
