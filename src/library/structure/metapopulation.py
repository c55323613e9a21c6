"""Villages joined by human travel, as weighted wires, and by mosquitoes that fly."""

from collections.abc import Mapping, Sequence
from operator import is_
from typing import Any

import numpy as np

from library import bloodmeals
from library.assembly.attachment import Wires, diagram_of
from library.assembly.diagram import MOSQUITO_WIRES, Interventions, by_name, is_list, main_boxes, planned
from library.assembly.slots import check_machine
from library.assembly.species import PerSpecies, species_of
from library.interventions import Intervention
from library.ports import EIR, Cost, Mosquitoes, People
from library.structure.dispersal import Fliers
from machines import CompositeMachine, Machine, oapply
from wiring import Diagram, Port, WiringError, collector_paused

# The defaults serve residents who are never at risk, and a place that nobody visits. There, one uninfected
# visitor keeps a·Z/H finite; no wire carries the bites that they get.
_INPUTS = {"eir": Port(EIR, 0.0), "present": Port(People, 1.0), "infectious_present": Port(People, 0.0)}
_OUTPUTS = {"local_eir": Port(EIR), "residents": Port(People), "infectious_residents": Port(People)}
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


def patches(
    time_at_risk: Any,
    *,
    host: Machine | Sequence[Machine],
    vector: PerSpecies | Sequence[PerSpecies],
    environment: PerSpecies | Sequence[PerSpecies],
    interventions: Interventions | Sequence[Interventions] = (),
    larvae: PerSpecies | Sequence[PerSpecies | None] | None = None,
    dispersal: Any = None,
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
    """
    slots = {"host": host, "vector": vector, "environment": environment, "larvae": larvae}
    with collector_paused():
        return _patches(time_at_risk, slots, interventions, dispersal)


def _patches(
    time_at_risk: Any, slots: Mapping[str, Any], interventions: Any, dispersal: Any
) -> CompositeMachine:
    count, homes, places, shares = _shares_of_time(time_at_risk)
    columns = {name: _for_each(name, given, count) for name, given in slots.items()}
    names = [f"patch{i}" for i in range(count)]
    contents = list(zip(*columns.values(), _measures(interventions, count), strict=True))
    villages = _villages(names, contents, {})
    fliers = _fliers(dispersal, dict(zip(names, columns["vector"], strict=True)))
    counts = {f"local_{each.count}": f"vector.{each.count}" for each in fliers if each.holding.are_shares}
    villages = _villages(names, contents, counts) if counts else villages
    paying = [name for name, village in villages.items() if "cost" in village.outputs]
    diagram = Diagram(outputs={"cost": Cost} if paying else ())
    shared: dict[str, list[str]] = {name: [] for name in names}
    for each in fliers:
        for name in each.patches:
            shared[name] += each.paths.values()
    for name, village in villages.items():
        diagram.add_box(name, _INPUTS, village.outputs, shared[name])

    def ends(port: str, patches: Any) -> Any:
        return np.array([f"{name}.{port}" for name in names], dtype=object)[patches].tolist()

    for sources, targets in (
        (ends("residents", homes), ends("present", places)),
        (ends("infectious_residents", homes), ends("infectious_present", places)),
        (ends("local_eir", places), ends("eir", homes)),
    ):
        diagram.add_wires(zip(sources, targets, shares.tolist(), strict=True))
    diagram.add_wires((f"{name}.cost", "cost") for name in paying)
    return oapply(diagram, villages | {each.box: each.add_to(diagram) for each in fliers})


def _fliers(dispersal: Any, vectors: Mapping[str, Any]) -> list[Fliers]:
    """One for each species that goes anywhere."""
    if dispersal is None:
        return []
    names, first = list(vectors), next(iter(vectors.values()))
    species = species_of(first, {"dispersal": dispersal})
    for name, vector in vectors.items():
        if set(species_of(vector, {})) != set(species):
            raise WiringError(
                f"mosquitoes cannot disperse between {names[0]} and {name}: their species differ."
            )
    found = []
    for each in species or [""]:
        matrix = dispersal[each] if isinstance(dispersal, Mapping) else dispersal
        count, sources, targets, rates = _entries("dispersal", matrix, "a rate", "at least 0")
        if count != len(names):
            raise ValueError(f"dispersal has {count} rows, but time_at_risk has {len(names)} patches.")
        # A move from a patch to itself changes nothing.
        flights = {(names[i], names[j]): r for i, j, r in zip(sources, targets, rates, strict=True) if i != j}
        if flights:
            found.append(Fliers.of(each, flights, vectors))
    return found


def _villages(
    names: list[str], contents: list[tuple[Any, ...]], counts: Mapping[str, str]
) -> dict[str, Machine]:
    """Patches with the same machines share one village, and those with the same ports one diagram.

    `counts` are more outputs, each with the number of mosquitoes that feeds it.
    """
    bloodmeal, outputs = bloodmeals.standard(), _OUTPUTS | dict.fromkeys(counts, Mosquitoes)
    wires = [*MOSQUITO_WIRES, *_TRAVELLING]
    diagrams: dict[Any, Diagram] = {}
    made: dict[Any, Machine] = {}
    villages, last, before = dict[str, Machine](), None, None
    for name, content in zip(names, contents, strict=True):
        if before and all(map(is_, content, before)):
            villages[name] = next(reversed(villages.values()))
            continue
        host, vector, environment, larvae, interventions = before = content
        try:
            main = {"environment": environment, "bloodmeal": bloodmeal, "host": host, "vector": vector}
            more = {} if larvae is None else {"larvae": larvae}
            species = vector if isinstance(vector, Mapping) else ()
            measures = by_name(interventions, [*main, *more], species) if interventions != [] else {}
            boxes: Mapping[str, Any] = main | measures | more
            identity = (*boxes, *map(_identity, boxes.values()))
            if identity not in made:
                # The boxes of several species are grouped as they are wired, so they share no diagram.
                ports = name if species else tuple(_ports(*each) for each in boxes.items())
                # Comparing ports with the last patch's is far quicker than hashing them.
                if ports != last:
                    if ports not in diagrams:
                        boxes, inner = planned(main_boxes(**main), wires, interventions, more)
                        counted = [(source, output) for output, source in counts.items()]
                        diagrams[ports] = diagram_of(boxes, [*inner, *counted], _INPUTS, outputs)
                    last, diagram = ports, diagrams[ports]
                made[identity] = oapply(diagram, boxes)
        except (TypeError, ValueError) as error:
            error.args = (f"in {name}: {error}",)
            raise
        villages[name] = made[identity]
    return villages


def _identity(given: Any) -> Any:
    if isinstance(given, Machine) or not isinstance(given, Mapping):
        return id(given)
    return tuple((key, id(each)) for key, each in given.items())


def _ports(name: str, machine: Machine) -> tuple[Any, ...]:
    if not isinstance(machine, Machine):
        species_of(None, {name: machine})
        check_machine(name, machine)
    return name, tuple(machine.inputs.items()), tuple(machine.outputs.items())


def _for_each(name: str, given: Any, count: int) -> list[Any]:
    if not is_list(given):
        return [given] * count
    listed = list(given)
    if len(listed) != count:
        raise ValueError(
            f"{name} has {len(listed)} entries, but time_at_risk has {count} patches. "
            "Give one entry for each patch, or one for all."
        )
    return listed


def _measures(interventions: Any, count: int) -> list[Any]:
    """A flat list of machines serves every patch, whatever its length."""
    if is_list(interventions):
        interventions = list(interventions)
        if any(each is None or isinstance(each, list | tuple | Mapping) for each in interventions):
            return _for_each("interventions", interventions, count)
        names = [each.name for each in interventions if isinstance(each, Intervention)]
        if len(interventions) == count and len(set(names)) < len(names):
            raise WiringError(
                f"two interventions are called {max(names, key=names.count)!r}, and a flat list serves every "
                "patch. For one each, give a list of lists, as in [[first], [second]]. "
                "For both everywhere, give one another name with name=."
            )
    return [interventions] * count


def _shares_of_time(matrix: Any) -> tuple[int, Any, Any, Any]:
    count, homes, places, shares = _entries("time_at_risk", matrix, "a share of time", "from 0 to 1")
    totals = np.bincount(homes, shares, count)
    if (over := np.flatnonzero(totals > 1 + _ROUNDING)).size:
        raise ValueError(
            f"row {over[0]} of time_at_risk sums to {totals[over[0]]:.7g}. It holds the shares of their time "
            f"that residents of patch{over[0]} spend in each patch, so its sum must be at most 1."
        )
    return count, homes, places, shares


def _entries(name: str, matrix: Any, kind: str, allowed: str) -> tuple[int, Any, Any, Any]:
    """The size, and the row, column and value of each entry that is not zero."""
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
    return matrix.shape[0], rows, columns, values
