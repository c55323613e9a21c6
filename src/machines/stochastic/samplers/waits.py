"""Who is due to leave each stage, and when.

A stage's clock counts waits, so a member who enters at the reading c is due at c + 1. An exact run keeps
every member's reading in a heap. A leaping run keeps only how many are due in each short stretch: a bin.
"""

import math
from ctypes import Structure, c_double, c_int64, sizeof
from typing import Any

import numpy as np

from machines.native.functions import doubles, integers, native, record_at
from machines.native.view import fields
from machines.solvers.step import coefficients
from machines.stochastic.samplers.pieces import column_of, reaching, rise_and_slope, value_at
from machines.stochastic.samplers.random import binomial, uniform

BINS = 128
# The bins go round, and reach two waits ahead.
RING = 2 * BINS + 2


class Stage(Structure):
    """Its clock is the time, or the state `clock`, and one wait is `length` of that.

    Its `count` members are in the arena from `first` on, with `room` for more. One at the start has waited a
    share of the wait with a density that falls at the rate `decay`; or none of it, if that is infinite.
    Bins are emptied up to the reading `passed`, and those who are `new` in a leap are not yet in them.
    """

    _fields_ = (
        *((name, c_int64) for name in ("state", "flow", "clock", "added", "first", "room")),
        *((name, c_double) for name in ("count", "length", "decay", "passed", "new")),
    )


class Waits(Structure):
    """`of_state` has each state's stage, or −1. `soonest` is a binary tree of when each is due."""

    _fields_ = fields("count stages of_state soonest arena used room is_binned is_full", "")


_STAGE, _stage_at = sizeof(Stage), record_at(Stage)


@native
def stage_at(waits: Any, number: int) -> Any:
    return _stage_at(waits.stages + _STAGE * number)


@native
def clock(stage: Any, step: Any, t: float) -> float:
    return t if stage.clock < 0 else value_at(step, stage.clock, t)


@native
def _place(heap: Any, count: int, hole: int, due: float) -> None:
    """Put a reading in the heap at a hole, or as far up or down from it as its order asks."""
    while hole and heap[(hole - 1) // 2] > due:
        heap[hole], hole = heap[(hole - 1) // 2], (hole - 1) // 2
    while 2 * hole + 1 < count:
        child = 2 * hole + 1
        child += child + 1 < count and heap[child + 1] < heap[child]
        if heap[child] >= due:
            break
        heap[hole], hole = heap[child], child
    heap[hole] = due


@native
def push(waits: Any, stage: Any, due: float) -> None:
    count = int(stage.count)
    if count == stage.room:
        room = 2 * count + 8
        if waits.used + room > waits.room:
            waits.is_full = True
            return
        for k in range(count):
            doubles(waits.arena)[waits.used + k] = doubles(waits.arena)[stage.first + k]
        stage.first, stage.room, waits.used = waits.used, room, waits.used + room
    stage.count += 1
    _place(doubles(waits.arena + 8 * stage.first), count + 1, count, due)


@native
def pop(waits: Any, stage: Any, member: int) -> float:
    """Take a member out of the heap, and give the reading at which it was due. Member 0 is due first."""
    heap, stage.count = doubles(waits.arena + 8 * stage.first), stage.count - 1
    due: float = heap[member]
    if member < stage.count:
        _place(heap, int(stage.count), member, heap[int(stage.count)])
    return due


@native
def schedule(waits: Any, number: int, step: Any, now: float, end: float) -> None:
    """Note when a stage's first member is due. A varying clock is known only up to the step's `end`."""
    stage, tree, node = stage_at(waits, number), doubles(waits.soonest), waits.count + number
    due = doubles(waits.arena)[stage.first] if stage.count else math.inf
    if stage.clock >= 0 and stage.count:
        polynomial, rise = column_of(step, stage.clock), due - coefficients(step, 0)[stage.clock]
        is_near = rise_and_slope(polynomial, end - step.t)[0] >= rise
        due = (
            min(step.t + reaching(polynomial, rise, now - step.t, end - step.t), end) if is_near else math.inf
        )
    tree[node] = max(due, now)
    while node > 1:
        node >>= 1
        tree[node] = min(tree[2 * node], tree[2 * node + 1])


@native
def first_due(waits: Any) -> int:
    tree, node = doubles(waits.soonest), 1
    while node < waits.count:
        node = 2 * node + (tree[2 * node] > tree[node])
    return int(node - waits.count)


@native
def _bin(waits: Any, stage: Any, number: float) -> Any:
    return doubles(waits.arena + 8 * (stage.first + int(number) % RING))


@native
def spread(waits: Any, stage: Any, stream: Any, count: float, low: float, high: float) -> None:
    """Put members in the bins, due evenly between two readings, which count bins."""
    last = stage.passed + RING - 2
    low, high, stage.count = min(max(low, stage.passed), last), min(high, last), stage.count + count
    while count:
        number = np.floor(low)
        some = count if high <= number + 1 else binomial(stream, count, (number + 1 - low) / (high - low))
        _bin(waits, stage, number)[0] += some
        low, count = number + 1, count - some


@native
def release(waits: Any, stage: Any, stream: Any, reading: float) -> float:
    """Take out of the bins those who are due by a reading, and give their number."""
    gone = 0.0
    while stage.passed < reading and gone < stage.count:
        number = np.floor(stage.passed)
        members, reach = _bin(waits, stage, number), min(reading, number + 1)
        some = binomial(stream, members[0], (reach - stage.passed) / (number + 1 - stage.passed))
        members[0], stage.passed, gone = members[0] - some, reach, gone + some
    stage.passed, stage.count = max(stage.passed, reading), stage.count - gone
    return gone


@native
def among(stream: Any, drawn: float, marked: float, total: float) -> float:
    """How many of those drawn from a total are marked: a binomial count, kept to what is possible."""
    return float(min(max(binomial(stream, drawn, marked / total), drawn - total + marked), marked, drawn))


@native
def draw_from_bins(waits: Any, number: int, stream: Any, count: float, target: int) -> None:
    """Take members at random. If there is a `target` stage, they go there with the time already waited."""
    stage = stage_at(waits, number)
    bin_, rest = np.floor(stage.passed), stage.count
    stage.count -= count
    while count > 0 and rest > 0:
        members = _bin(waits, stage, bin_)
        some = among(stream, count, members[0], rest)
        rest, count, members[0] = rest - members[0], count - some, members[0] - some
        if target >= 0 and some:
            other = stage_at(waits, target)
            shift = other.passed - stage.passed
            spread(waits, other, stream, some, max(bin_, stage.passed) + shift, bin_ + 1 + shift)
        bin_ += 1


@native
def fill(waits: Any, stage: Any, stream: Any, count: float, now: float) -> None:
    """Give a stage its first members, spread as a steady inflow would leave them."""
    decay = max(stage.decay, 1e-12)
    if not waits.is_binned:
        for _ in range(int(count)):
            waited = -math.log1p(uniform(stream) * math.expm1(-decay)) / decay
            push(waits, stage, now + stage.length * (1 - waited))
        return
    for k in range(BINS, 0, -1):
        some = binomial(stream, count, math.expm1(-decay / BINS) / math.expm1(-decay * k / BINS))
        spread(waits, stage, stream, some, k - 1.0, k + 0.0)
        count -= some


@native
def resize(waits: Any, number: int, stream: Any, count: float) -> None:
    """After an event has scaled a stage: take members at random, or copy some, until there are so many."""
    stage = stage_at(waits, number)
    old = stage.count
    if waits.is_binned and count <= old:
        draw_from_bins(waits, number, stream, old - count, -1)
    elif waits.is_binned:
        more, stage.count = count - old, count
        for k in range(RING):
            members = doubles(waits.arena + 8 * (stage.first + k))
            some = binomial(stream, more, members[0] / old)
            old, more, members[0] = old - members[0], more - some, members[0] + some
    else:
        for _ in range(int(old - count)):
            pop(waits, stage, int(uniform(stream) * stage.count))
        for _ in range(int(count - old)):
            push(waits, stage, doubles(waits.arena)[stage.first + int(uniform(stream) * stage.count)])


@native
def stage_of(waits: Any, state: int) -> int:
    return int(integers(waits.of_state)[state]) if waits.count else -1
