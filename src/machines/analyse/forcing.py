"""Whether a model is forced, that is, whether its rates change with time.

That depends on its parameter values, and not only on its equations. Nets that are there from day 0 for ever
read the time, and yet force nothing.
"""

import numpy as np

from machines.analyse.vector_field import CompiledFunction, ParameterBatch, VectorField
from machines.expression.autodiff import entries, jacobian
from machines.expression.graph import TIME
from machines.expression.operations import COMPARISONS
from machines.expression.tables import Array, Index, Mask
from machines.transform.pulses import find_pulses
from machines.transform.switches import find_switches

# Times that no calendar lines up with, from minutes to centuries.
_LATER = np.geomspace(0.0037, 91_234.5, 24)
# Every switch that will ever happen has happened by this time.
_NEVER = 1e12
# A model that still changes with time this late is taken to do so for ever.
_LATE = 1e6
# Where a period is sampled, as shares of it. The odd offset avoids round times, where rates jump.
_PHASES = (np.arange(200) + 0.381966) / 200
# An influence that has fallen to this share of its early size has faded.
_FADED = 1e-4


def reads_time(field: VectorField) -> bool:
    return any(field.graph.varies[node] & TIME for node in field.nodes)


def last_event(field: VectorField, rows: ParameterBatch) -> float:
    """The time of the last scheduled event in any row, or −∞ if there is none."""
    system = field.system
    return max(
        (
            time
            for trigger in system.triggers
            for values in rows.values[rows.alive if callable(trigger.event.at) else slice(1)]
            for time in trigger.at(system.graph, values)
        ),
        default=-np.inf,
    )


def is_forced(field: VectorField, rows: ParameterBatch, since: float) -> Mask:
    """For each row, whether anything depends on the time from then on."""
    forced = np.full(len(rows.values), last_event(field, rows) >= since)
    if reads_time(field):
        y = field.generic_states(rows.start)
        switches = field.remember("time switches", lambda: _time_switches(field))
        forced |= _differ(switches(since, y, rows.values), switches(_NEVER, y, rows.values), 0.0)
        now = field.rates(since, y, rows.values)
        for later in _LATER:
            forced |= _differ(now, field.rates(since + later, y, rows.values), 1e-10)
    return forced


def time_when_constant(field: VectorField, rows: ParameterBatch) -> float:
    """A time by which all change has ended. The rows in which it never does are refused."""
    late = max(_LATE, last_event(field, rows) + 1)
    table_has_ended = np.isnan(field.rates(_LATE, field.generic_states(rows.start), rows.values)).any(axis=1)
    rows.refuse(
        is_forced(field, rows, late) | (table_has_ended & is_forced(field, rows, 0.0)),
        lambda _: (
            "there is no equilibrium: the model keeps changing with time. Put a constant environment in "
            "place of the seasons or rounds, or look at its cycle with solve."
        ),
    )
    return late


def repeats(field: VectorField, rows: ParameterBatch, since: float, period: float) -> bool:
    """Whether the rates of the first row are the same in the period from then on as in all later ones."""
    times = since + period * _PHASES
    y = np.repeat(field.generic_states(rows.start[:1]), len(times), axis=0)
    now, *later = (field.rates(times + count * period, y, rows.values[:1]) for count in (0, 1, 7, 1000))
    size = abs(now).max(axis=0)
    return all(bool(np.all(abs(each - now) <= 1e-7 * size)) for each in later)


def faded_influences(
    field: VectorField, rows: ParameterBatch, since: float, until: float, period: float
) -> list[str]:
    """The parameters and tables that act on the first row between these times, and no longer after them."""
    function, columns, tables = field.remember("influences", lambda: _influences(field))
    phases = period * _PHASES
    count = round((until - since) / period)
    y = np.repeat(field.generic_states(rows.start[:1]), len(phases), axis=0)

    def influence(turn: int) -> Array:
        found = np.nan_to_num(function(since + turn * period + phases, y, rows.values[:1]))
        sizes = np.zeros(field.spec.params.layout.size)
        np.maximum.at(sizes, columns, abs(found[:, : len(columns)]).max(axis=0))
        return np.append(sizes, np.ptp(found[:, len(columns) :], axis=0))

    early = np.max(
        [influence(turn) for turn in np.unique(np.geomspace(1, count, 16).astype(int) - 1)], axis=0
    )
    names = np.array([*field.spec.params.layout.labels, *tables])
    return list(dict.fromkeys(names[influence(count) < _FADED * early].tolist()))


def _influences(field: VectorField) -> tuple[CompiledFunction, Index, list[str]]:
    """A function for the rates' derivatives by the parameters, followed by the values of the tables of time.

    With it come the parameter of each derivative, and the name of each table.
    """
    graph = field.graph.copy()
    params = graph.leaves("param", field.spec.params.layout.size)
    _, columns, slopes = entries(jacobian(graph, field.nodes, params))
    tables = [node for node in graph.find(field.nodes, "table") if graph.varies[node] & TIME]
    names = [str(graph.nodes[node][2].table.name or "a table") for node in tables]
    return CompiledFunction(graph, [*slopes, *tables], field.parameters), columns, names


def _time_switches(field: VectorField) -> CompiledFunction:
    """Numbers that change at each switch, and at the peak of each pulse that comes only once."""
    graph = field.graph.copy()
    switches = find_switches(graph, field.nodes, {})
    extra_stops = find_pulses(graph, field.nodes, (), switches.kinds).extra_stops
    peaks = [node for node in extra_stops if graph.nodes[node][0] in COMPARISONS]
    return CompiledFunction(graph, [*switches.timed, *peaks], field.parameters)


def _differ(a: Array, b: Array, tolerance: float) -> Mask:
    return np.asarray(~np.isclose(a, b, rtol=tolerance, atol=0, equal_nan=True).all(axis=1))
