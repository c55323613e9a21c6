"""The disease-free state: the infected go back to where they came from, and the rest settle."""

import numpy as np

from machines.analyse.equilibria.steady_state import SteadyStates, endless, first_horizon, steady_states
from machines.analyse.marks import check_infected, check_stays_free
from machines.analyse.sources import source_compartments
from machines.analyse.subsystem import disease_free_subsystem, zeroed
from machines.analyse.vector_field import CompiledFunction, ParameterBatch, Times, VectorField
from machines.expression.graph import ZERO
from machines.expression.lags import LAGS, steady
from machines.expression.tables import Array, Index

# A source that keeps this share of what went back to it has not forgotten the start.
_REMEMBERED = 1e-6


def disease_free(
    field: VectorField, rows: ParameterBatch, reference: ParameterBatch, t: float | None
) -> SteadyStates:
    """The disease-free state of each row: frozen at the time `t`, or in the long run if that is None.

    `reference` is the machine's own row, so that no row's answer depends on its neighbours.
    """
    check_infected(field)
    healthy = disease_free_subsystem(field, t is not None)
    sources = source_compartments(field, reference)

    def without_infection(some: ParameterBatch) -> ParameterBatch:
        values = some.values if t is None else np.column_stack([some.values, np.full(len(some.values), t)])
        return ParameterBatch(values, sources.returned(field.infected, some.start), some.errors)

    failed = set(rows.errors)
    horizon = first_horizon(healthy, without_infection(reference))
    found = steady_states(healthy, without_infection(rows), horizon)
    if found.growing.any():
        # What is a mere counter without infection may be what an infection feeds on.
        slopes = field.jacobian(t or 0.0, field.generic_states(rows.start), rows.values)
        feeds = found.growing & ~field.counters(slopes)
        rows.refuse(feeds.any(axis=1), lambda i: endless(field.labels[feeds[i].argmax()]))
    for i in rows.errors.keys() - failed:
        rows.errors[i] = ValueError(
            f"there is no disease-free state, for even without infection {rows.errors[i]} "
            "Or give r0 a state of your own, with at=."
        )
    check_stays_free(field, rows, found.t if t is None else t, found.y)
    note_guesses(field, rows, reference, found.t if t is None else t, found.y)
    return found


def note_guesses(
    field: VectorField, rows: ParameterBatch, reference: ParameterBatch, t: Times, y: Array
) -> None:
    """Add a warning to each row whose disease-free state, in `y`, rests on a guess about its equations."""
    sources = source_compartments(field, reference)
    returned = sources.returned(field.infected, rows.start) if len(sources.ambiguous) else y
    for i in sources.ambiguous.tolist():
        source, amount = sources.of[i], rows.start[:, i]
        is_kept = abs(y[:, source] - returned[:, source]) < _REMEMBERED * amount
        for row in np.flatnonzero(is_kept).tolist():
            rows.note(
                row,
                f"{field.labels[i]} is taken for a later stage of infection, so its {amount[row]:.6g} go "
                f"back to {field.labels[source]} in the disease-free state. If it is shed, as a virus is, "
                "start it at 0 or give r0 at=. Writing the box with flows= settles it.",
            )
    if field.spec.delayed:
        idle, gains = field.remember("stranded", lambda: _lagged_gains(field, sources.of))
        is_stranded = (gains(t, field.generic_states(rows.start), rows.values) < 0) & (y[:, idle] > 0)
        for row, k in zip(*is_stranded.nonzero(), strict=True):
            rows.note(
                int(row),
                f"{field.labels[idle[k]]} stays at {y[row, idle[k]]:.6g} in the disease-free state, since "
                "only a lagged infection empties it. If all should leave it, write that as a Flow with "
                "after=, start it at 0, or give r0 at=.",
            )


def _lagged_gains(field: VectorField, sources: Index) -> tuple[list[int], CompiledFunction]:
    """The states that only infection moves, as with immunity of a fixed length, and their lagged terms."""
    graph, rates = field.system.graph.copy(), field.system.rates
    others = {*disease_free_subsystem(field, True).moving, *field.infected, *sources}
    idle = [i for i in range(field.size) if i not in others]
    present = graph.rewrite([rates[i] for i in idle], lambda *_: ZERO, LAGS)
    lagged = steady(graph, [graph.apply("subtract", (rates[i], present[rates[i]])) for i in idle], {})
    # A loss in proportion to the state is an infection, not a return.
    emptied = [zeroed(graph, [node], [i])[0] for i, node in zip(idle, lagged, strict=True)]
    return idle, CompiledFunction(graph, emptied, field.parameters)
