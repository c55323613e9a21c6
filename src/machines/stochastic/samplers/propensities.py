"""The flows' weights, kept up to date and summed, so that one can be drawn in proportion to its weight.

A small model computes running sums in one routine. A large one computes only the cells that read a changed
state, and keeps each group's weights at the leaves of a binary tree of sums.
"""

import math
from ctypes import Structure
from typing import Any

from machines.native.functions import call_routine, doubles, integers, native
from machines.native.view import fields

# A rate this little below 0 is rounding, as in 1 − E − I.
ROUNDING = 1e-9
_IDLE, END = -2, -1


class Dependencies(Structure):
    """The arrays of `compile.cells.Cells`. Cells to compute are in a list for each level, linked by `after`.

    `homes` has, for each flow's weight, where its tree begins in the sums, and its leaf in that tree.
    """

    _fields_ = fields(
        "count first kernels leaves leaf_starts readers reader_starts levels heads after homes", ""
    )


class Propensities(Structure):
    """Of the `groups`, group k has the flows from `starts[k]` on, and its total weight is `sums[tops[k]]`.

    The `still` groups come first, with their `factors`; the rest have the states `integrals`. `routine`
    writes a small model's sums, factors, and least weight. `scratch` holds one polynomial. A plain model
    has the routine `jump` too, and two rows of `trials` for its results.
    """

    _fields_ = (
        ("cells", Dependencies),
        *fields("flows groups still starts tops sums factors integrals scratch", ""),
        *fields("routine memory context pending is_bad jump trials", ""),
    )


@native
def weight_of(rates: Any, group: int) -> float:
    weight: float = doubles(rates.sums)[integers(rates.tops)[group]]
    return weight


@native
def mark_readers(rates: Any, number: int) -> None:
    """Note that a state or a cell has changed."""
    cells = rates.cells
    starts, after, heads = integers(cells.reader_starts), integers(cells.after), integers(cells.heads)
    for k in range(starts[number], starts[number + 1]):
        cell = integers(cells.readers)[k]
        if after[cell] == _IDLE:
            level = integers(cells.levels)[cell]
            after[cell], heads[level] = heads[level], cell
            rates.pending += 1


@native
def mark_all(rates: Any) -> None:
    cells = rates.cells
    after, heads, levels = integers(cells.after), integers(cells.heads), integers(cells.levels)
    for cell in range(cells.count):
        heads[levels[cell]] = END
    for cell in range(cells.count):
        after[cell], heads[levels[cell]] = heads[levels[cell]], cell
    rates.pending, rates.is_bad = cells.count, False


@native
def update_cells(rates: Any, x_at: int) -> int:
    """Compute the marked cells, lowest level first, and give their number. Only a change is passed on."""
    cells, level, done = rates.cells, 0, 0
    after, heads = integers(cells.after), integers(cells.heads)
    while rates.pending:
        cell = heads[level]
        if cell == END:
            level += 1
            continue
        heads[level], after[cell], rates.pending, done = after[cell], _IDLE, rates.pending - 1, done + 1
        value, leaves = (
            doubles(x_at + 8 * (cells.first + cell)),
            cells.leaves + 8 * integers(cells.leaf_starts)[cell],
        )
        old = value[0]
        call_routine(integers(cells.kernels)[cell], 0.0, doubles(leaves), x_at, value, 0)
        if cell < rates.flows + rates.still:
            rates.is_bad |= not -ROUNDING <= value[0] < math.inf
        if value[0] != old and cell < rates.flows:
            _set_leaf(rates, cell, max(value[0], 0.0))
        elif value[0] != old:
            mark_readers(rates, cells.first + cell)
    return done


@native
def _set_leaf(rates: Any, flow: int, weight: float) -> None:
    """Sums are made anew and never adjusted, so rounding does not build up."""
    home = integers(rates.cells.homes + 16 * flow)
    tree, node = doubles(rates.sums + 8 * home[0]), home[1]
    tree[node] = weight
    while node > 1:
        weight += tree[node ^ 1]
        node >>= 1
        tree[node] = weight


@native
def flow_at(rates: Any, group: int, share: float) -> int:
    """The flow that lies at this share of the group's total weight."""
    first, end = integers(rates.starts)[group], integers(rates.starts)[group + 1]
    point, flow = share * weight_of(rates, group), first
    if not rates.cells.count:
        while flow < end - 1 and doubles(rates.sums)[flow] <= point:
            flow += 1
        return int(flow)
    tree, node = doubles(rates.sums + 8 * (integers(rates.tops)[group] - 1)), 1
    while node < end - first:
        left = tree[2 * node]
        goes_right = (point >= left) & (tree[2 * node + 1] > 0)
        point, node = point - left * goes_right, 2 * node + goes_right
    return int(node + 2 * first - end)
