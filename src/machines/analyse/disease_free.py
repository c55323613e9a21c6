"""Taking the infection out of a model."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from machines.analyse.marks import check_infected, marked
from machines.analyse.steady_state import SteadyStates, endless, first_horizon, steady_states
from machines.analyse.vector_field import Function, MatrixFunction, ParameterBatch, VectorField
from machines.expression.autodiff import jacobian
from machines.expression.graph import NOW, ZERO, Graph
from machines.expression.lags import LAGS, steady
from machines.expression.tables import Array
from machines.model.spec import boxes_of_states
from machines.model.system import Trigger
from wiring.errors import listing


def uninfected(field: VectorField, graph: Graph, roots: list[int]) -> list[int]:
    """The same nodes with nobody infected."""
    return graph.substitute(roots, {graph.node("state", (), i): ZERO for i in field.infected.tolist()})


def disease_free_subsystem(field: VectorField, frozen: bool) -> VectorField:
    """The vector field in which the infected stay at zero. If `frozen`, its time is one more parameter."""

    def make() -> VectorField:
        system, infected = field.system.editable(), set(field.infected.tolist())
        graph = system.graph
        rates = uninfected(
            field, graph, [ZERO if i in infected else rate for i, rate in enumerate(system.rates)]
        )
        system = replace(
            system,
            rates=_frozen(graph, rates, graph.node("param", (), system.parameters)) if frozen else rates,
            parameters=system.parameters + frozen,
            history=[None] * field.size,
            signals=(),
            shapes=(),
            triggers=[]
            if frozen
            else [_disease_free_trigger(field, graph, trigger) for trigger in system.triggers],
        )
        return VectorField(field.spec, system)

    return field.remember(("disease-free", frozen), make)


def _disease_free_trigger(field: VectorField, graph: Graph, trigger: Trigger) -> Trigger:
    kept = replace(trigger, effect={i: node for i, node in trigger.effect.items() if i not in field.infected})
    return kept.moved(dict(zip(kept.nodes, uninfected(field, graph, kept.nodes), strict=True)))


def _frozen(graph: Graph, roots: list[int], time: int) -> list[int]:
    def rule(_: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        if op in ("past", "integral"):
            return graph.apply(
                op, (args[0], graph.apply("subtract", (NOW, graph.apply("subtract", (time, args[1])))))
            )
        return time if op == "time" else None

    new = graph.rewrite(roots, rule)
    return [new[root] for root in roots]


def disease_free(
    field: VectorField, rows: ParameterBatch, reference: ParameterBatch, t: float | None
) -> SteadyStates:
    """Put the infected back, and let the rest settle: at the time `t`, or with None as time goes on.

    `reference` is the machine's own row, so that no row's answer depends on its neighbours.
    """
    check_infected(field)
    healthy, sources = disease_free_subsystem(field, t is not None), source_compartments(field, reference)

    def without_infection(some: ParameterBatch) -> ParameterBatch:
        values = some.values if t is None else np.column_stack([some.values, np.full(len(some.values), t)])
        return ParameterBatch(values, returned(field, sources, some.start), some.errors)

    failed = set(rows.errors)
    found = steady_states(
        healthy, without_infection(rows), first_horizon(healthy, without_infection(reference))
    )
    if found.growing.any():
        # What is a mere counter without infection may be what an infection feeds on.
        feeds = found.growing & ~field.counters(
            field.jacobian(t or 0.0, field.generic(rows.start), rows.values)
        )
        rows.refuse(feeds.any(axis=1), lambda i: endless(field.labels[feeds[i].argmax()]))
    for i in rows.errors.keys() - failed:
        rows.errors[i] = ValueError(
            f"there is no disease-free state, for even without infection {rows.errors[i]} "
            "Or give r0 a state of your own, with at=."
        )
    check_stays_free(field, rows, found.t if t is None else t, found.y)
    return found


def check_stays_free(field: VectorField, rows: ParameterBatch, t: Any, y: Array) -> None:
    """Refuse the rows in which infection appears from none."""

    def make() -> Function:
        graph = field.graph.copy()
        rates = [field.nodes[i] for i in field.infected]
        return Function(graph, uninfected(field, graph, [*marked(graph, rates), *rates]), field.parameters)

    rates, count = field.remember("rates without infection", make)(t, y, rows.values), len(field.infected)
    appears = abs(rates) > 1e-15 * abs(y).max(axis=1, keepdims=True)

    def reason(i: int) -> str:
        k = int(appears[i].argmax())
        name = field.labels[field.infected[k % count]]
        if k < count:
            return (
                f"the term marked as infection in the rate of {name} is {rates[i, k]:.3g}, not zero, when "
                f"{listing(field.labels[j] for j in field.infected)} are all zero. List every "
                "infectious state in infected=[...], and set any imported infection to 0."
            )
        return (
            f"there is no disease-free state: with nobody infected, {name} still changes at the rate "
            f"{rates[i, k]:.3g}. Set any imported infection to 0, and list every infected state in "
            "infected=[...]."
        )

    rows.refuse(appears.any(axis=1), reason)


def note_stranded(field: VectorField, rows: ParameterBatch, t: Any, y: Array) -> None:
    """Remark on a state that only an earlier infection can empty, as with immunity of a fixed length."""

    def make() -> tuple[list[int], Function]:
        graph, rates = field.graph.copy(), field.system.rates
        others = {
            *disease_free_subsystem(field, True).moving,
            *field.infected,
            *source_compartments(field, rows),
        }
        idle = [i for i in range(field.size) if i not in others]
        present = graph.rewrite([rates[i] for i in idle], lambda *_: ZERO, LAGS)
        lagged = steady(graph, [graph.apply("subtract", (rates[i], present[rates[i]])) for i in idle], {})
        # A loss in proportion to the state is an infection, not a return.
        emptied = [
            graph.substitute([node], {graph.node("state", (), i): ZERO})[0]
            for i, node in zip(idle, lagged, strict=True)
        ]
        return idle, Function(graph, emptied, field.parameters)

    if field.spec.delayed:
        idle, gains = field.remember("stranded", make)
        is_stranded = (gains(t, field.generic(rows.start), rows.values) < 0) & (y[:, idle] > 0)
        for row, k in zip(*is_stranded.nonzero(), strict=True):
            rows.notes[int(row)] = (
                f"{field.labels[idle[k]]} stays at {y[row, idle[k]]:.6g} in the disease-free state, since "
                "only a lagged infection empties it. If all should leave it, start it at 0, or give r0 at=."
            )


def returned(field: VectorField, sources: Any, start: Array) -> Array:
    """Rows of states with each infected number moved to its home."""
    y, has_source = start.copy(), np.flatnonzero(sources >= 0)
    np.add.at(y.T, sources[has_source], start.T[has_source])
    y[:, field.infected] = 0.0
    return y


def source_compartments(field: VectorField, rows: ParameterBatch) -> Any:
    """For each infected state, the state that its infection drains; −1 if there is none, as with shares."""
    return field.remember("sources", lambda: _find_homes(field, rows))


def _find_homes(field: VectorField, rows: ParameterBatch) -> Any:
    graph, n, boxes = field.graph.copy(), field.size, boxes_of_states(field.spec)
    terms = marked(graph, field.nodes)
    gains_of = Function(graph, terms, field.parameters)
    slopes_of = MatrixFunction(graph, jacobian(graph, terms, graph.leaves("state", n)), field.parameters)
    is_infected, sources = np.isin(np.arange(n), field.infected), np.full(n, -1)
    y = field.generic(rows.start[:1])
    healthy = np.where(is_infected, 0.0, y)
    # A rate of 0 or a dry season would hide a flow, so look with other numbers and at other times too.
    own = rows.values[:1]
    for values, t in product((own, np.where(own, own, 0.37)), (0, 101.3, 222.7)):
        gains, slopes, whole = (
            gains_of(t, y, values)[0],
            slopes_of(t, y, values),
            field.jacobian(t, y, values),
        )
        i, j, slope = slopes.rows, slopes.columns, slopes.values[0]
        # The loss need not be marked: it is enough that the state empties faster when there is infection.
        loss = (field.jacobian(t, healthy, values).diagonal() - whole.diagonal())[0]
        loses = (gains < 0) | (loss > 1e-6 * abs(whole.diagonal()[0]))
        balances = np.isclose([gains[j], loss[j]], [-gains[i], slope], rtol=1e-6, atol=0).any(axis=0)
        is_drained = ~is_infected[j] & loses[j] & ((boxes[i] == boxes[j]) | balances)
        feeds = slope * y[0, j] > 1e-6 * abs(gains[i])
        fits = np.flatnonzero(is_infected[i] & (sources[i] < 0) & is_drained & feeds)
        fits = fits[np.argsort(slope[fits] * y[0, j[fits]])]
        sources[i[fits]] = j[fits]
    _pass_down(whole.sparse(0) - slopes.sparse(0), is_infected, boxes, sources)
    return sources


def _pass_down(transfers: Any, is_infected: Any, boxes: Any, sources: Any) -> None:
    """Later stages share the home of the stage that they come from, or failing that of their box."""
    creates = transfers.sum(axis=0) > 1e-9 * abs(transfers.diagonal())
    flows = transfers.tocoo()
    to, source = flows.row, flows.col
    passes = (flows.data > 0) & (to != source)
    # What is shed, as germs into water, is not people: it comes at no cost to its source, and goes nowhere.
    is_shed = passes & creates[source] & ((boxes[to] != boxes[source]) | ~np.isin(to, source[passes]))
    while (found := passes & ~is_shed & is_infected[to] & (sources[to] < 0) & (sources[source] >= 0)).any():
        sources[to[found]] = sources[source[found]]
    by_box = np.full(boxes.max() + 1, -1)
    by_box[boxes[sources >= 0]] = sources[sources >= 0]
    rest = np.setdiff1d(np.flatnonzero(is_infected & (sources < 0)), to[is_shed])
    sources[rest] = by_box[boxes[rest]]
