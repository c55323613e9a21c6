"""`outbreak_chance`: while the infected are few they act alone, and so form a branching process."""

from __future__ import annotations

from collections.abc import Mapping
from math import isclose
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.analyse.equilibria.disease_free import disease_free
from machines.analyse.forcing import is_forced
from machines.analyse.marks import check_infected, without_imports
from machines.analyse.matrices import solved
from machines.analyse.reproduction.branching import BranchingProcess, FixedDelay, LifeEvents, survival_chances
from machines.analyse.vector_field import CompiledFunction, ParameterBatch, VectorField, study
from machines.api.machine import Machine
from machines.expression.autodiff import entries, jacobian
from machines.expression.graph import ZERO
from machines.expression.lags import steady
from machines.expression.tables import Array, Index
from machines.transform.waits.stages import is_move, stages_of
from wiring import listing

if TYPE_CHECKING:
    from scipy.sparse import coo_array, sparray

# What the trace of infection leaves of a term of the second order is far below this.
_NO_SLOPE = 1e-60
# It stands for the endless wait of a compartment whose speed is 0.
_LONGEST_WAIT = 1e12


def outbreak_chance(machine: Machine, introduced: str, params: Mapping[str, Any] | None = None) -> Any:
    """The probability of a major outbreak: that one infected individual founds a line that never dies out.

    All else is at the disease-free state, and the individual has the whole of any wait ahead. Infected
    states that `dynamics` moves are continuous, as they are in `simulate`. An array state gives an array.

    Args:
        machine: A machine with flows and `infected` states, that does not change with time.
        introduced: The name of an infected state.
        params: Parameter values by name.
    """
    field, rows = study(machine, params)
    field = without_imports(field)
    check_infected(field)
    selection = field.spec.states.select(introduced)
    index = selection.index if selection.every else selection.index[0]
    if selection.has_parts:
        index = index[..., 0]
    whole = _whole_states(field)
    for i in np.setdiff1d(index, whole).tolist():
        raise ValueError(
            f"no flow moves {field.labels[i]}, so it holds no individuals. Write its box with flows=."
            if i in field.infected
            else f"{field.labels[i]} is not listed in infected=[...], so it can start no outbreak."
        )
    if is_forced(field, rows, 0.0)[0]:
        raise ValueError(
            "the model changes with time, so the chance of an outbreak depends on the day of the first case. "
            "Put a constant environment in place of the seasons or rounds, or count outbreaks with simulate."
        )
    y = disease_free(field, rows, rows, 0.0).y
    rows.report()
    with np.errstate(all="ignore"):
        chances = survival_chances(_process(field, rows, field.with_trace_infection(y), whole))
    found = chances[np.searchsorted(whole, index)]
    return found if found.ndim else float(found)


def _whole_states(field: VectorField) -> Index:
    """The infected states that flows move. The rest are continuous."""
    system = field.system
    whole = np.intersect1d(field.infected, [i for flow in system.flows for i in flow.change]).astype(int)
    if mixed := [field.labels[i] for i in whole if system.drift[i] != ZERO]:
        raise ValueError(
            f"both flows and dynamics change {mixed[0]}, so its members are neither individuals nor a "
            "continuous amount. Write all of its changes as flows."
        )
    return whole


def _process(field: VectorField, rows: ParameterBatch, y: Array, whole: Index) -> BranchingProcess:
    """The branching process at the state `y`, with a type for each of the `whole` states."""
    flows = field.declared.flows
    type_of = {state: j for j, state in enumerate(whole.tolist())}
    moving = [k for k, flow in enumerate(flows) if not type_of.keys().isdisjoint(flow.change)]
    rates, sizes, waits = _per_individual(field, rows, y, whole, moving)
    born = _stoichiometry(field, moving, type_of).maximum(0)
    events = _life_events(field, type_of, rates, sizes, born)
    ending = {flow.source[0][0]: k for k, flow in enumerate(flows) if flow.after is not None}
    delays = []
    for stage in stages_of(field.declared.editable(), field.labels):
        if stage.states[0] in type_of:
            ends = [ending[i] for i in stage.states]
            delays.append(FixedDelay([type_of[i] for i in stage.states], waits[ends], born[ends]))
    return BranchingProcess(len(whole), events, delays)


def _stoichiometry(field: VectorField, moving: list[int], type_of: Mapping[int, int]) -> sparray:
    """The change that each flow makes in each type."""
    from scipy.sparse import coo_array

    flows = field.declared.flows
    cells = [(k, type_of[i], count) for k in moving for i, count in flows[k].change.items() if i in type_of]
    row, column, counts = np.array(cells).T
    return coo_array((counts, (row, column)), shape=(len(flows), len(type_of))).tocsr()


def _life_events(
    field: VectorField, type_of: Mapping[int, int], rates: coo_array, sizes: Array, born: sparray
) -> LifeEvents:
    """An event for each entry of `rates`, which has a row for each flow and a column for each type."""
    stages = dict.fromkeys(field.declared.stages, 0)
    becomes = []
    changes_level = []
    for k, j in zip(rates.row.tolist(), rates.col.tolist(), strict=True):
        flow = field.declared.flows[k]
        taken = {type_of[i]: count for i, count in flow.change.items() if i in type_of and count < 0}
        if taken not in ({}, {j: -1}):
            raise ValueError(
                f"the flow {field.declared.flow_names.labels[k]} takes infected individuals at a rate that "
                "is not their own number times a factor, so they do not act alone even when they are few."
            )
        changes_level.append(is_move(flow, stages) and flow.target[0][0] in type_of)
        if changes_level[-1]:
            becomes.append(type_of[flow.target[0][0]])
        else:
            becomes.append(-1 if taken else j)
    offspring = born[rates.row].multiply(~np.array(changes_level, dtype=bool)[:, None]).tocsr()
    offspring.eliminate_zeros()
    return LifeEvents(rates.col, rates.data / sizes[rates.row], np.array(becomes, dtype=int), offspring)


def _per_individual(
    field: VectorField, rows: ParameterBatch, y: Array, whole: Index, moving: list[int]
) -> tuple[coo_array, Array, Array]:
    """By flow: what one individual in each whole state adds to its rate; its size; and its wait.

    A continuous state z obeys z' = B·x − V·z, so over its whole course it turns x into V⁻¹·B·x.
    """
    from scipy.sparse import coo_array, csr_array

    graph = field.graph.copy()
    flows = field.declared.flows
    names = field.declared.flow_names.labels
    continuous = np.setdiff1d(field.infected, whole)
    is_moving = np.isin(range(len(flows)), moving)
    nodes = [
        flow.rate if counts and flow.after is None else ZERO
        for flow, counts in zip(flows, is_moving, strict=True)
    ]
    nodes = steady(graph, [*nodes, *(field.nodes[i] for i in continuous)], {})
    leaves = [graph.node("state", (), i) for i in (*whole.tolist(), *continuous.tolist())]
    row, column, entry = entries(jacobian(graph, nodes, leaves))
    settings = steady(
        graph, [node or ZERO for flow in flows for node in (flow.size, flow.after, flow.speed)], {}
    )
    found = CompiledFunction(graph, [*entry, *settings], field.parameters)(0.0, y, rows.values)[0]
    values = found[: len(entry)]
    sizes, after, speed = found[len(entry) :].reshape(-1, 3).T
    for k in row[~np.isfinite(values) | ((values < -_NO_SLOPE) & (row < len(flows)))].tolist():
        name = f"the flow {names[k]}" if k < len(flows) else field.labels[continuous[k - len(flows)]]
        raise ValueError(f"with few infected, the rate of {name} is negative or has no finite slope.")
    slopes = csr_array((values * (abs(values) > _NO_SLOPE), (row, column)), shape=(len(nodes), len(leaves)))
    m, n = len(flows), len(whole)
    rates = slopes[:m, :n]
    if len(continuous):
        rates = rates + slopes[:m, n:] @ csr_array(
            _time_spent(field, continuous, slopes[m:, n:]) @ slopes[m:, :n]
        )
    rates = coo_array(rates.multiply(_individuals(field, whole, moving, sizes)))
    rates.eliminate_zeros()
    return rates, sizes, np.fmin(after / speed, _LONGEST_WAIT)


def _time_spent(field: VectorField, continuous: Index, slopes: sparray) -> Array:
    """V⁻¹, for the continuous states."""
    inverse = solved(-slopes.toarray()[None], np.eye(len(continuous))[None])[0]
    if not inverse.min() >= -1e-9 * abs(inverse).max():
        raise ValueError(
            f"left alone, {listing(field.labels[i] for i in continuous)} would not fade, and dynamics never "
            "takes a state to 0 by chance. Write those boxes with flows=."
        )
    return np.asarray(np.maximum(inverse, 0))


def _individuals(field: VectorField, whole: Index, moving: list[int], sizes: Array) -> list[float]:
    """How much of each whole state one individual is."""
    found = dict.fromkeys(whole.tolist(), 0.0)
    for k in moving:
        for i in found.keys() & field.declared.flows[k].change:
            found[i] = found[i] or sizes[k]
            if not (0 < sizes[k] < np.inf and isclose(found[i], sizes[k])):
                raise ValueError(
                    f"the flow {field.declared.flow_names.labels[k]} has the size {sizes[k]:g}, but all "
                    f"that move {field.labels[i]} need the same size, above 0: the amount of one individual."
                )
    return list(found.values())
