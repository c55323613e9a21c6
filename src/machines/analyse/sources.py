"""The source compartment of each infected state: where its members were before they were infected."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from machines.analyse.marks import marked
from machines.analyse.vector_field import Function, MatrixFunction, ParameterBatch, VectorField
from machines.expression.autodiff import jacobian
from machines.expression.graph import ZERO
from machines.expression.tables import Array
from machines.model.spec import boxes_of_states


class Sources(NamedTuple):
    """`of[i]` is −1 for a state with no source, as with shares and germs. `doubtful` may be germs too."""

    of: Any
    doubtful: Any

    def returned(self, infected: Any, start: Array) -> Array:
        """Rows of states with the infected moved back to their sources."""
        y, has_source = start.copy(), np.flatnonzero(self.of >= 0)
        np.add.at(y.T, self.of[has_source], start.T[has_source])
        y[:, infected] = 0.0
        return y


def source_compartments(field: VectorField, rows: ParameterBatch) -> Sources:
    find = _from_flows if field.system.flows else _from_rates
    return field.remember("sources", lambda: find(field, rows))


def _from_flows(field: VectorField, rows: ParameterBatch) -> Sources:
    """The source is the uninfected end of a flow into the state, or else that of the stage before."""
    system, infected = field.system, set(field.infected.tolist())
    sources, doubtful = np.full(field.size, -1), np.empty(0, dtype=int)
    if any(system.drift[i] != ZERO for i in infected):
        undeclared = replace(system, rates=system.drift, flows=(), drift=())
        sources, doubtful = _from_rates(VectorField(field.spec, undeclared, sorted(infected)), rows)
    moves, entered = list[tuple[int, int, int]](), set[int]()
    for k, flow in enumerate(system.flows):
        change = flow.change
        entered.update(i for i, count in change.items() if count > 0)
        # Where one becomes many, as a cell that bursts does, the many are not the same individuals.
        targets = [i for i, count in change.items() if count == 1 and i in infected]
        moves += [(k, i, target) for i, count in change.items() if count < 0 for target in targets]
    entries = [move for move in moves if move[1] not in infected]
    if len({target for _, _, target in entries}) < len(entries):
        # Of several sources, as with the susceptible and the vaccinated, the one with the largest flow.
        flows = field.flow_rates(0.0, field.generic(rows.start[:1]), rows.values[:1])[0]
        entries.sort(key=lambda move: -flows[move[0]])
    for _, source, target in reversed(entries):
        sources[target] = source
    onward = [(origin, target) for _, origin, target in moves if origin in infected]
    while found := {to: sources[i] for i, to in reversed(onward) if sources[to] < 0 <= sources[i]}:
        sources[list(found)] = list(found.values())
    unfed = [i for i in infected - entered if sources[i] < 0 and system.drift[i] == ZERO]
    _share_within_boxes(field, sources, np.array(unfed, dtype=int))
    return Sources(sources, doubtful)


def _share_within_boxes(field: VectorField, sources: Any, states: Any) -> None:
    boxes = boxes_of_states(field.spec)
    by_box = np.full(boxes.max() + 1, -1)
    by_box[boxes[sources >= 0]] = sources[sources >= 0]
    sources[states] = by_box[boxes[states]]


def _from_rates(field: VectorField, rows: ParameterBatch) -> Sources:
    """The source is the uninfected state that a marked term grows with, and drains."""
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
        gains, slopes = gains_of(t, y, values)[0], slopes_of(t, y, values)
        whole = field.jacobian(t, y, values)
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
    return _passed_down(field, whole.sparse(0) - slopes.sparse(0), is_infected, sources)


def _passed_down(field: VectorField, transfers: Any, is_infected: Any, sources: Any) -> Sources:
    """Later stages share the source of the stage that they come from, or failing that of their box."""
    boxes, doubtful = boxes_of_states(field.spec), np.zeros(field.size, dtype=bool)
    balance, rounding = transfers.sum(axis=0), 1e-9 * abs(transfers.diagonal())
    entries = transfers.tocoo()
    to, origin = entries.row, entries.col
    passes = (entries.data > 0) & (to != origin)
    # What is shed, as germs into water, is not people: it comes at no cost to its origin, and goes nowhere.
    ends = passes & is_infected[to] & ((boxes[to] != boxes[origin]) | ~np.isin(to, origin[passes]))
    is_shed = ends & (balance > rounding)[origin]
    # An origin that loses more than it passes on may do either. Its loss then names the rate, or does not.
    for k in np.flatnonzero(ends & (balance < -rounding)[origin] & (sources[to] < 0)).tolist():
        gain, loss = (field.parameters_in_slope(i, origin[k]) for i in (to[k], origin[k]))
        is_shed[k] = bool(gain) and gain.isdisjoint(loss)
        doubtful[to[k]] |= not gain or not gain <= loss
    while (found := passes & ~is_shed & is_infected[to] & (sources[to] < 0) & (sources[origin] >= 0)).any():
        sources[to[found]] = sources[origin[found]]
    _share_within_boxes(
        field, sources, np.setdiff1d(np.flatnonzero(is_infected & (sources < 0)), to[is_shed])
    )
    return Sources(sources, np.flatnonzero(doubtful & (sources >= 0)))
