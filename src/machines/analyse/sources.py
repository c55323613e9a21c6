"""The source compartment of each infected state: where its members were before they were infected."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from machines.analyse.marks import marked
from machines.analyse.vector_field import CompiledFunction, MatrixFunction, ParameterBatch, VectorField
from machines.expression.autodiff import jacobian
from machines.expression.graph import ZERO
from machines.expression.tables import Array, Index, Mask
from machines.model.spec import boxes_of_states

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Sources(NamedTuple):
    """Where the infected go when a model is cleared of its infection.

    Attributes:
        of: For each state, its source compartment. It is −1 for a state that has none, such as a
            prevalence or a concentration of germs.
        ambiguous: The states that were taken for later stages of infection, but may be germs that are shed.
    """

    of: Index
    ambiguous: Index

    def returned(self, infected: Index, start: Array) -> Array:
        """Rows of states with the infected moved back to their sources."""
        y = start.copy()
        has_source = np.flatnonzero(self.of >= 0)
        np.add.at(y.T, self.of[has_source], start.T[has_source])
        y[:, infected] = 0.0
        return y


def source_compartments(field: VectorField, rows: ParameterBatch) -> Sources:
    """Declared flows give the sources exactly. Without them, they are inferred from the rates."""
    find = _from_flows if field.system.flows else _from_rates
    return field.remember("sources", lambda: find(field, rows))


class _Move(NamedTuple):
    """A flow, by its position, that takes an individual from one state into an infected one."""

    flow: int
    origin: int
    target: int


def _from_flows(field: VectorField, rows: ParameterBatch) -> Sources:
    """The source is the uninfected end of a flow into the state, or else that of the stage before."""
    system = field.system
    infected = set(field.infected.tolist())
    sources: Index = np.full(field.size, -1)
    ambiguous: Index = np.empty(0, dtype=int)
    if any(system.drift[i] != ZERO for i in infected):
        undeclared = replace(system, rates=system.drift, flows=(), drift=())
        sources, ambiguous = _from_rates(VectorField(field.spec, undeclared, sorted(infected)), rows)

    moves = _moves_into(field, infected)
    infections = [move for move in moves if move.origin not in infected]
    if len({move.target for move in infections}) < len(infections):
        # Of several sources, as with the susceptible and the vaccinated, take the one with the largest flow.
        flows = field.flow_rates(0.0, field.generic_states(rows.start[:1]), rows.values[:1])[0]
        infections.sort(key=lambda move: -flows[move.flow])
    for move in reversed(infections):
        sources[move.target] = move.origin
    _pass_on(sources, [move for move in moves if move.origin in infected])

    entered = {i for flow in system.flows for i, count in flow.change.items() if count > 0}
    unfed = [i for i in infected - entered if sources[i] < 0 and system.drift[i] == ZERO]
    _share_within_boxes(field, sources, np.array(unfed, dtype=int))
    return Sources(sources, ambiguous)


def _moves_into(field: VectorField, infected: set[int]) -> list[_Move]:
    moves: list[_Move] = []
    for k, flow in enumerate(field.system.flows):
        change = flow.change
        # Where one becomes many, as a cell that bursts does, the many are not the same individuals.
        targets = [i for i, count in change.items() if count == 1 and i in infected]
        moves += [_Move(k, i, target) for i, count in change.items() if count < 0 for target in targets]
    return moves


def _pass_on(sources: Index, progressions: list[_Move]) -> None:
    """Give each later stage of infection the source of the stage before it."""
    while found := {
        move.target: sources[move.origin]
        for move in reversed(progressions)
        if sources[move.target] < 0 <= sources[move.origin]
    }:
        sources[list(found)] = list(found.values())


def _share_within_boxes(field: VectorField, sources: Index, states: Index) -> None:
    """Give these states the source that another state of their box has."""
    boxes = boxes_of_states(field.spec)
    by_box = np.full(boxes.max() + 1, -1)
    by_box[boxes[sources >= 0]] = sources[sources >= 0]
    sources[states] = by_box[boxes[states]]


def _from_rates(field: VectorField, rows: ParameterBatch) -> Sources:
    """The source is the uninfected state that a marked term grows with, and drains."""
    graph = field.graph.copy()
    n = field.size
    boxes = boxes_of_states(field.spec)
    terms = marked(graph, field.nodes)
    gains_of = CompiledFunction(graph, terms, field.parameters)
    slopes_of = MatrixFunction(graph, jacobian(graph, terms, graph.leaves("state", n)), field.parameters)
    is_infected = np.isin(np.arange(n), field.infected)
    sources = np.full(n, -1)
    y = field.generic_states(rows.start[:1])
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


def _passed_down(field: VectorField, transfers: sparray, is_infected: Mask, sources: Index) -> Sources:
    """Later stages share the source of the stage that they come from, or failing that of their box."""
    boxes = boxes_of_states(field.spec)
    ambiguous = np.zeros(field.size, dtype=bool)
    balance = transfers.sum(axis=0)
    rounding = 1e-9 * abs(transfers.diagonal())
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
        ambiguous[to[k]] |= not gain or not gain <= loss
    while (found := passes & ~is_shed & is_infected[to] & (sources[to] < 0) & (sources[origin] >= 0)).any():
        sources[to[found]] = sources[origin[found]]
    _share_within_boxes(
        field, sources, np.setdiff1d(np.flatnonzero(is_infected & (sources < 0)), to[is_shed])
    )
    return Sources(sources, np.flatnonzero(ambiguous & (sources >= 0)))
