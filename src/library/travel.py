"""Villages joined by human travel, as weighted wires."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from library import bloodmeals
from library.assembly import MOSQUITO_WIRES, Interventions, by_name, is_list, main_boxes
from library.attachment import Wires, attach, diagram_of
from library.interventions import Intervention
from library.ports import EIR, People
from library.slots import check_machine
from machines import CompositeMachine, Machine, oapply
from wiring import Diagram, Port, WiringError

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
    vector: Machine | Sequence[Machine],
    environment: Machine | Sequence[Machine],
    interventions: Interventions | Sequence[Interventions] = (),
) -> CompositeMachine:
    """Villages `patch0`, `patch1` and so on, whose residents spend the share P[i, j] of their time in j.

    Mosquitoes stay home and bite whoever is present. Residents collect the bites of the places they visit.

    ```text
    present[j]   = Σᵢ P[i, j]·H[i], and likewise the infectious
    local_eir[j] = a[j]·Z[j]/present[j]
    eir[i]       = Σⱼ P[i, j]·local_eir[j]
    ```

    Args:
        time_at_risk: P, dense or `scipy.sparse`. What a row lacks of 1 is time spent where nothing bites.
        host: One machine for all patches, or a list with one for each.
        vector: Likewise.
        environment: Likewise.
        interventions: One list for all patches, or a list with a list for each.
    """
    count, homes, places, shares = _entries(time_at_risk)
    slots = {"host": host, "vector": vector, "environment": environment}
    columns = [_for_each(name, given, count) for name, given in slots.items()]
    names = [f"patch{i}" for i in range(count)]
    villages = _villages(names, zip(*columns, _measures(interventions, count), strict=True))
    diagram = Diagram()
    for name in names:
        diagram.add_box(name, _INPUTS, _OUTPUTS)
    diagram.add_wires(
        wire
        for i, j, share in zip(homes.tolist(), places.tolist(), shares.tolist(), strict=True)
        for wire in (
            (f"{names[i]}.residents", f"{names[j]}.present", share),
            (f"{names[i]}.infectious_residents", f"{names[j]}.infectious_present", share),
            (f"{names[j]}.local_eir", f"{names[i]}.eir", share),
        )
    )
    return oapply(diagram, villages)


def _villages(names: list[str], contents: Iterable[tuple[Any, ...]]) -> list[Machine]:
    """Patches with the same machines share one village, and those with the same ports one diagram."""
    bloodmeal = bloodmeals.standard()
    diagrams: dict[Any, Diagram] = {}
    made: dict[Any, Machine] = {}
    villages = []
    for name, (host, vector, environment, interventions) in zip(names, contents, strict=True):
        try:
            main = {"environment": environment, "bloodmeal": bloodmeal, "host": host, "vector": vector}
            measures = by_name(interventions, taken=main)
            boxes = main | measures
            identity = (*boxes, *map(id, boxes.values()))
            if identity not in made:
                ports = tuple(_ports(*each) for each in boxes.items())
                if ports not in diagrams:
                    wires = attach(main_boxes(**main), measures, {}, [*MOSQUITO_WIRES, *_TRAVELLING])
                    diagrams[ports] = diagram_of(boxes, wires, _INPUTS, _OUTPUTS)
                made[identity] = oapply(diagrams[ports], boxes)
        except (TypeError, ValueError) as error:
            error.args = (f"in {name}: {error}",)
            raise
        villages.append(made[identity])
    return villages


def _ports(name: str, machine: Machine) -> tuple[Any, ...]:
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


def _entries(matrix: Any) -> tuple[int, Any, Any, Any]:
    """The size, and the row, column and value of each entry that is not zero."""
    is_sparse = hasattr(matrix, "tocoo")
    if hasattr(matrix, "columns") and matrix.index.is_unique and set(matrix.columns) == set(matrix.index):
        matrix = matrix.loc[:, list(matrix.index)]
    try:
        matrix = matrix.astype(float) if is_sparse else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"time_at_risk must be a square matrix of numbers, not {matrix!r:.80}.") from None
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"time_at_risk must be a square matrix, but its shape is {matrix.shape}.")
    if is_sparse:
        # By way of rows, so that an entry which is stored twice is added up.
        entries = matrix.tocsr().tocoo()
        rows, columns, values = (each[entries.data != 0] for each in (entries.row, entries.col, entries.data))
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    for k in np.flatnonzero(~(values >= 0))[:1]:
        raise ValueError(
            f"time_at_risk[{rows[k]}, {columns[k]}] is {values[k]:g}, but a share of time cannot be negative "
            "or missing. It must be from 0 to 1."
        )
    totals = np.bincount(rows, values, matrix.shape[0])
    for i in np.flatnonzero(totals > 1 + _ROUNDING)[:1]:
        raise ValueError(
            f"row {i} of time_at_risk sums to {totals[i]:.7g}. It holds the shares of their time that "
            f"residents of patch{i} spend in each patch, so its sum must be at most 1."
        )
    return matrix.shape[0], rows, columns, values
