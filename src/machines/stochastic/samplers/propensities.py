"""For Gillespie's algorithm: keeping the flows' weights summed, and choosing a flow in proportion to its own.

A small model computes running sums in one routine. A large one computes only the cells of its dependency
graph that read a changed state, and keeps each group's weights at the leaves of a binary tree of sums.
"""

import math

from machines.native.functions import call_routine, doubles, doubles_from, integers, integers_from, native
from machines.native.records import Address
from machines.stochastic.samplers.state import ROUNDING, Propensities

# In `Dependencies.links`: the cell is up to date, or it is the last in its list.
_FRESH = -2
_END = -1


@native
def total_weight(rates: Propensities, group: int) -> float:
    return doubles(rates.sums)[integers(rates.totals)[group]]


@native
def mark_readers(rates: Propensities, number: int) -> None:
    """Mark as stale the cells that read a state or a cell which has changed."""
    cells = rates.cells
    starts = integers(cells.reader_starts)
    links = integers(cells.links)
    heads = integers(cells.heads)
    for k in range(starts[number], starts[number + 1]):
        cell = integers(cells.readers)[k]
        if links[cell] == _FRESH:
            level = integers(cells.levels)[cell]
            links[cell] = heads[level]
            heads[level] = cell
            cells.stale += 1


@native
def mark_all(rates: Propensities) -> None:
    cells = rates.cells
    links = integers(cells.links)
    heads = integers(cells.heads)
    levels = integers(cells.levels)
    for cell in range(cells.count):
        heads[levels[cell]] = _END
    for cell in range(cells.count):
        links[cell] = heads[levels[cell]]
        heads[levels[cell]] = cell
    cells.stale = cells.count
    rates.is_bad = False


@native
def update_cells(rates: Propensities, x: Address) -> int:
    """Compute the stale cells, lowest level first, and return their number. Only a change is passed on."""
    cells = rates.cells
    links = integers(cells.links)
    heads = integers(cells.heads)
    level = 0
    computed = 0
    while cells.stale:
        cell = heads[level]
        if cell == _END:
            level += 1
            continue
        heads[level] = links[cell]
        links[cell] = _FRESH
        cells.stale -= 1
        computed += 1

        value = doubles_from(x, cells.first + cell)
        old = value[0]
        # A kernel takes the places of its leaves where other routines take the states.
        leaves = doubles_from(cells.leaves, integers(cells.leaf_starts)[cell])
        call_routine(integers(cells.kernels)[cell], 0.0, leaves, x, value, 0)
        if cell < rates.flows + rates.steady:
            rates.is_bad |= not -ROUNDING <= value[0] < math.inf
        if value[0] != old and cell < rates.flows:
            _set_weight(rates, cell, max(value[0], 0.0))
        elif value[0] != old:
            mark_readers(rates, cells.first + cell)
    return computed


@native
def _set_weight(rates: Propensities, flow: int, weight: float) -> None:
    """Set a leaf of a tree. The sums above it are made anew, not adjusted, so rounding does not build up."""
    home = integers_from(rates.cells.homes, 2 * flow)
    tree = doubles_from(rates.sums, home[0])
    node = home[1]
    tree[node] = weight
    while node > 1:
        weight += tree[node ^ 1]
        node >>= 1
        tree[node] = weight


@native
def flow_at(rates: Propensities, group: int, share: float) -> int:
    """The flow that lies at this share of the group's total weight."""
    first = integers(rates.starts)[group]
    end = integers(rates.starts)[group + 1]
    point = share * total_weight(rates, group)
    if not rates.cells.count:
        flow = first
        while flow < end - 1 and doubles(rates.sums)[flow] <= point:
            flow += 1
        return flow
    tree = doubles_from(rates.sums, integers(rates.totals)[group] - 1)
    leaves = end - first
    node = 1
    while node < leaves:
        left = tree[2 * node]
        goes_right = (point >= left) & (tree[2 * node + 1] > 0)
        point -= left * goes_right
        node = 2 * node + goes_right
    return first + node - leaves
