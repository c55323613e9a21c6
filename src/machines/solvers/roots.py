"""Root finding along a step's polynomial, for the conditions of events and for switches.

Each has a root function, whose sign changes where it happens. A function may cross zero many times within one
step, so it is not enough to compare its signs at the two ends. The search marches along the step in strides
that are short enough for every function to be nearly straight, and bisects the first stride with a crossing.

A kink on the states counts as crossed only once its function is beyond zero by more than the states' errors
can explain. A guard such as max(I, 0) would otherwise be crossed again and again after I has died away.

The model's routine gives the value of each root function, and then how often each one's discontinuity
propagates along the lags.
"""

import math
from ctypes import Structure

from machines.compile.lookup import slope, view_at
from machines.native.functions import doubles_from, entry, native
from machines.native.records import Address, Doubles, record
from machines.solvers.lags import Breakpoints
from machines.solvers.step import (
    ATOL,
    EPSILON,
    ERROR,
    NEXT,
    SPARE,
    SPARE_RATE,
    Step,
    Y,
    before_stop,
    call,
    error_norm,
    rates,
    row,
    state_at,
)

# The rows of `Roots.values`. Each has room for the routine's results, of which the first are one for each
# root function.
SIDE = 0  # Its sign at the start of the step, or 0 from when it fires until it has left its dead band.
NEW_SIDE = 1  # The same, as far as the search has come.
DEAD_BAND = 2  # How far from zero it must be to take a side again.
DIRECTION = 3  # 1 if only a rising crossing counts, −1 if only a falling one, and 0 if both do.
CROSSED = 4  # 1 if it has crossed at the root that was found.
READS_STATES = 5  # 1 for a switch that depends on the states, and so can chatter.
EARLY_CROSSINGS = 6  # How often it has crossed in the present series of early crossings.
LEFT, MIDDLE, RIGHT = 7, 8, 9  # Its values along a stride. MIDDLE is left with those at the root.
FIRST, LAST, PERTURBED = 10, 11, 12  # Its values at the step's ends, and at the end plus the step's error.
IS_KINK = 13  # 1 for a kink on the states.
NOISE = 14  # How much of such a kink's value may be error, in this step. It is 0 for the other functions.
ROWS = 15

# The inner point of a stride, as a share of it. It is not the middle, where a wave's halves would cancel.
_INSIDE = 0.382
# A function is straight enough if it departs from its chord by less than this share of its distance from
# zero, or else by less than this share of its change over the stride.
_BEND_OF_DISTANCE = 0.2
_BEND_OF_CHANGE = 0.03
# A search may overdraw the budget by so many strides. Then the step ends where it has got to.
_OVERDRAFT = 200
# A function that is smaller than this is about to underflow, which is no crossing.
_UNDERFLOWING = 1e-280
# A state may be wrong by so many times its absolute tolerance, and so many times its rounding error.
_NOISY_ATOLS = 10.0
_NOISY_ROUNDINGS = 100.0
# It may also be wrong by so many times the step's estimate of its error, but not beyond its tolerance.
_NOISY_ERRORS = 10.0
# The multiples of this number have fractions that are all far apart.
_GOLDEN_RATIO = 1.618033988749895
# A crossing is early if it comes within this share of the step. A switch on the states that chatters would
# stop time, so after a series of early crossings it is left to the error control for one step: after so many
# of its own, or so many of all the switches together.
_EARLY = 0.01
_MOST_EARLY_OF_ONE = 3
_MOST_EARLY_OF_ALL = 30


@record
class Budget(Structure):
    """Compiled code cannot be interrupted, so the loop pauses after a certain amount of work.

    Attributes:
        allowance: How many steps, and strides of the search for roots, it takes between pauses.
        spent: How many it has taken since the last.
    """

    allowance: int
    spent: int


@record
class Roots(Structure):
    """The root functions of a run, and the state of the search.

    Attributes:
        routine: The model's routine for them.
        count: How many there are.
        conditions: How many of them, which come first, are the conditions of events. The rest are switches.
        has_kinks: Whether any of the switches is a kink on the states.
        values: The rows that are listed at the top of this module.
        stride: The length of the next stride, or 0 to start afresh.
        switch_by: A time before which a switch is expected, or −∞.
        early_crossings: How many steps in a row have ended at an early crossing of a switch.
        search, defect, is_within_error, after_jump: The functions that `attach_search` gives. The loop calls
            them by address, so that only a model with roots has to compile them.
    """

    routine: Address
    count: int
    conditions: int
    has_kinks: bool
    values: Address
    stride: float
    switch_by: float
    early_crossings: int
    search: Address
    defect: Address
    is_within_error: Address
    after_jump: Address


@native
def _values(roots: Roots, which: int) -> Doubles:
    return doubles_from(roots.values, which * 2 * roots.count)


@native
def _copy(roots: Roots, source: int, target: int) -> None:
    old, new = _values(roots, source), _values(roots, target)
    for j in range(roots.count):
        new[j] = old[j]


@native
def _read(roots: Roots, step: Step, t: float, which: int) -> None:
    """Fill a row with the root functions at a time on the step's polynomial."""
    state_at(step, t, row(step, SPARE))
    call(step, roots.routine, before_stop(step, t), row(step, SPARE), _values(roots, which))


@native
def _measure_noise(roots: Roots, step: Step) -> None:
    """Fill the row NOISE, by moving the states as far as they may be wrong. LEFT must be of the start."""
    y, error, atol, moved = row(step, Y), row(step, ERROR), row(step, ATOL), row(step, SPARE)
    for i in range(step.size):
        size = abs(y[i])
        from_step = min(step.rtol * size, _NOISY_ERRORS * abs(error[i]))
        noise = _NOISY_ATOLS * atol[i] + _NOISY_ROUNDINGS * EPSILON * size + from_step
        # Each state moves by another multiple, from 1 to 2, so that the moves do not cancel in a difference.
        turns = i * _GOLDEN_RATIO
        moved[i] = y[i] + noise * (1 + turns - math.floor(turns))
    g, perturbed = _values(roots, LEFT), _values(roots, PERTURBED)
    call(step, roots.routine, step.t, moved, perturbed)
    for j in range(roots.count):
        if _values(roots, IS_KINK)[j]:
            change = abs(perturbed[j] - g[j])
            _values(roots, NOISE)[j] = change if change < math.inf else 0.0
            # If the noise has shrunk, a kink that lay within it may turn out to be behind already.
            if abs(g[j]) > change:
                _values(roots, NEW_SIDE)[j] = math.copysign(1.0, g[j])


@native
def _is_chattering(roots: Roots, j: int) -> bool:
    is_frequent = _values(roots, EARLY_CROSSINGS)[j] >= _MOST_EARLY_OF_ONE
    is_among_many = roots.early_crossings >= _MOST_EARLY_OF_ALL
    return _values(roots, READS_STATES)[j] != 0 and (is_frequent or is_among_many)


@native
def _mark_crossings(roots: Roots, which: int, count: int) -> bool:
    """Mark those of the first `count` functions that have crossed in this row, and say if there are any.

    A condition that has turned NaN counts too, so that Python can report it.
    """
    g, side, direction = _values(roots, which), _values(roots, NEW_SIDE), _values(roots, DIRECTION)
    crossed, noise = _values(roots, CROSSED), _values(roots, NOISE)
    any_crossed = False
    for j in range(roots.count):
        has_crossed = g[j] * side[j] <= -noise[j] and direction[j] != side[j] and not _is_chattering(roots, j)
        is_nan = j < roots.conditions and math.isnan(g[j])
        is_marked = j < count and side[j] != 0 and (has_crossed or is_nan)
        crossed[j] = is_marked
        any_crossed |= is_marked
    return any_crossed


@native
def _take_sides(roots: Roots, which: int) -> None:
    g, side, dead_band = _values(roots, which), _values(roots, NEW_SIDE), _values(roots, DEAD_BAND)
    for j in range(roots.count):
        if abs(g[j]) > (0.0 if side[j] else dead_band[j]) and abs(g[j]) >= _values(roots, NOISE)[j]:
            side[j] = math.copysign(1.0, g[j])
        if 0 < abs(g[j]) < _UNDERFLOWING:
            side[j] = 0.0


@native
def _bend(roots: Roots) -> float:
    """How far the functions are from straight over a stride. Above 1, it could hide a pair of crossings."""
    worst = 0.0
    for j in range(roots.count):
        left, middle, right = _values(roots, LEFT)[j], _values(roots, MIDDLE)[j], _values(roots, RIGHT)[j]
        is_on_one_side = left * right > 0 and left * middle > 0
        distance = min(abs(left), abs(middle), abs(right)) if is_on_one_side else 0.0
        allowed = max(_BEND_OF_DISTANCE * distance, _BEND_OF_CHANGE * abs(right - left), 1e-300)
        allowed = max(allowed, _values(roots, NOISE)[j])
        bend = abs(middle - left - _INSIDE * (right - left)) / allowed
        if bend > worst:
            worst = bend
    return worst


@native
def _bisect(roots: Roots, step: Step, low: float, high: float) -> float:
    """The first time at which a function has crossed, given that none has at `low` and one has at `high`."""
    for _ in range(80):
        middle = low + (high - low) / 2
        if not low < middle < high:
            break
        _read(roots, step, middle, MIDDLE)
        if _mark_crossings(roots, MIDDLE, roots.count):
            high = middle
        else:
            low = middle
    _read(roots, step, high, MIDDLE)
    _mark_crossings(roots, MIDDLE, roots.count)
    return high


def _search(roots: Roots, step: Step, budget: Budget, end: float) -> float:
    """The first time up to `end` at which a function crosses, or infinity if none does."""
    left = step.t
    h = end - step.t
    shortest = max(1e-9 * h, 8 * EPSILON * abs(end))
    roots.stride = min(roots.stride, h / 2) if roots.stride else h / 1000
    _copy(roots, SIDE, NEW_SIDE)
    _read(roots, step, left, LEFT)
    if roots.has_kinks:
        _measure_noise(roots, step)
    while left < end and (budget.spent < budget.allowance + _OVERDRAFT or left == step.t):
        budget.spent += 1
        right = min(left + max(roots.stride, shortest), end)
        middle = left + _INSIDE * (right - left)
        _read(roots, step, middle, MIDDLE)
        _read(roots, step, right, RIGHT)
        bend = _bend(roots)
        if bend > 1 and roots.stride > shortest:
            roots.stride = min(roots.stride, right - left) / 3
            continue
        if bend > 1:
            shortest *= 2  # A jump, or rounding noise, is straight at no scale.
        elif bend < 0.25:
            roots.stride = 2 * max(roots.stride, shortest)
        for low, high, which in ((left, middle, MIDDLE), (middle, right, RIGHT)):
            if _mark_crossings(roots, which, roots.count):
                return _bisect(roots, step, low, high)
            _take_sides(roots, which)
        left = right
        _copy(roots, RIGHT, LEFT)
    _mark_crossings(roots, LEFT, 0)
    return left if left < end else math.inf


def _defect(step: Step, until: float) -> float:
    """An estimate of the polynomial's error at `until`, in tolerances, that does not rely on the stages.

    The defect is the difference between the polynomial's slope and the model's rates on it. It is taken at a
    point between the step's start and `until`, and multiplied by that length.
    """
    dense, defect = view_at(step.dense), row(step, SPARE_RATE)
    length = until - step.t
    t = step.t + _INSIDE * length
    state_at(step, t, row(step, SPARE))
    rates(step, t, row(step, SPARE), defect)
    for i in range(step.size):
        defect[i] = (defect[i] - slope(dense, step.piece, i, t - step.t)) * length
    return error_norm(step, defect, length)


def _is_within_error(roots: Roots, step: Step, end: float) -> float:
    """1 if a condition may have crossed only by the step's error, as one that decays below atol does."""
    first, last, perturbed = _values(roots, FIRST), _values(roots, LAST), _values(roots, PERTURBED)
    _read(roots, step, step.t, FIRST)
    _read(roots, step, end, LAST)
    for i in range(step.size):
        row(step, SPARE)[i] = row(step, NEXT)[i] + row(step, ERROR)[i]
    call(step, roots.routine, before_stop(step, end), row(step, SPARE), perturbed)
    for j in range(roots.conditions):
        size = max(abs(first[j]), abs(last[j]))
        if _values(roots, CROSSED)[j] and 1e-3 * size < abs(perturbed[j] - last[j]) < math.inf:
            return 1.0
    return 0.0


def _after_jump(roots: Roots, step: Step, breakpoints: Breakpoints) -> float:
    """Take sides after a jump in the states or the rates. 1 if it carried a condition across zero."""
    call(step, roots.routine, step.t, row(step, Y), _values(roots, MIDDLE))
    _copy(roots, SIDE, NEW_SIDE)
    _mark_crossings(roots, MIDDLE, roots.conditions)
    _take_sides(roots, MIDDLE)
    return 1.0 if settle_sides(roots, breakpoints, False) else 0.0


@native
def switch_crossed(roots: Roots) -> bool:
    """Whether a switch has crossed at the root that was found."""
    any_crossed = False
    for j in range(roots.conditions, roots.count):
        any_crossed |= _values(roots, CROSSED)[j] != 0
    return any_crossed


@native
def settle_sides(roots: Roots, breakpoints: Breakpoints, was_bisected: bool) -> bool:
    """Keep the sides that the search found, and say whether an event has fired."""
    crossed, g = _values(roots, CROSSED), _values(roots, MIDDLE)
    has_fired = False
    for j in range(roots.count):
        if crossed[j] and j < roots.conditions:
            # What is left of a function after bisection is rounding, and a bounce through it is no crossing.
            change = abs(_values(roots, RIGHT)[j] - _values(roots, LEFT)[j])
            is_rounding = was_bisected and abs(g[j]) < 1e-3 * change
            _values(roots, DEAD_BAND)[j] = 2 * abs(g[j]) if is_rounding else 0.0
            _values(roots, NEW_SIDE)[j] = 0.0
            roots.stride = 0.0
            has_fired = True
        elif crossed[j]:
            propagations = min(int(g[roots.count + j]), breakpoints.most)
            breakpoints.pending = max(breakpoints.pending, propagations)
    _copy(roots, NEW_SIDE, SIDE)
    return has_fired


@native
def count_early_crossings(roots: Roots, to_root: float, h: float) -> None:
    """Add an accepted step of length h to the series of early crossings, or end the series."""
    counts, crossed = _values(roots, EARLY_CROSSINGS), _values(roots, CROSSED)
    is_early = to_root < _EARLY * h and switch_crossed(roots)
    roots.early_crossings = roots.early_crossings + 1 if is_early else 0
    for j in range(roots.conditions, roots.count):
        counts[j] = counts[j] + crossed[j] if is_early else 0.0


_NOTICE = "wiredyn: compiling the search for switches and events. This only happens once."
_ENTRIES = entry(_search, notice=_NOTICE), entry(_defect), entry(_is_within_error), entry(_after_jump)


def attach_search(roots: Roots) -> None:
    """Give the record the addresses of this module's functions, which are compiled now if need be."""
    roots.search, roots.defect, roots.is_within_error, roots.after_jump = (f().address for f in _ENTRIES)
