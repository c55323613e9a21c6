"""Fixed waits: who is due to leave each stage, and when.

A member who enters when the stage's clock reads c is due at c + length. Gillespie's algorithm keeps every
member's reading in a heap. Tau-leaping keeps only how many are due in each short stretch, which is a bin.
Euler-multinomial steps have a third way, in `cohorts`. All three keep their numbers in one arena.
"""

import math
from ctypes import sizeof

import numpy as np

from machines.native.functions import doubles, doubles_from, integers, native, record_at
from machines.native.records import Doubles
from machines.solvers.step import Step, coefficients
from machines.stochastic.samplers.polynomials import polynomial_of, rise_and_slope, solve_for_rise, value_at
from machines.stochastic.samplers.random import RandomStream, binomial, uniform
from machines.stochastic.samplers.state import WaitingStage, Waits

BINS_IN_A_WAIT = 128
# The bins form a ring, which reaches two waits ahead.
RING = 2 * BINS_IN_A_WAIT + 2
# The formulas for the first members' ages divide by the decay, and at this one they are uniform.
LEAST_DECAY = 1e-12

_STAGE_BYTES = sizeof(WaitingStage)
_stage_at = record_at(WaitingStage)


@native
def stage_at(waits: Waits, number: int) -> WaitingStage:
    return _stage_at(waits.stages + _STAGE_BYTES * number)


@native
def stage_number(waits: Waits, state: int) -> int:
    """The number of the stage that a state is, or −1."""
    return integers(waits.of_state)[state] if waits.count else -1


@native
def clock_reading(stage: WaitingStage, step: Step, t: float) -> float:
    return t if stage.clock < 0 else value_at(step, stage.clock, t)


@native
def numbers_of(waits: Waits, stage: WaitingStage) -> Doubles:
    """The stage's part of the arena. It may move in `reserve`."""
    return doubles_from(waits.arena, stage.first)


@native
def reserve(waits: Waits, stage: WaitingStage, more: float) -> bool:
    """Make room for more numbers in a stage. If the arena is too small, note that and return False."""
    if stage.used + more <= stage.room:
        return True
    room = 2 * stage.used + more + 8
    if waits.used + room > waits.room:
        waits.wanted = max(waits.wanted, waits.used + room)
        return False
    old = numbers_of(waits, stage)
    stage.first = waits.used
    stage.room = int(room)
    waits.used += stage.room
    new = numbers_of(waits, stage)
    for k in range(stage.used):
        new[k] = old[k]
    return True


@native
def random_age(stream: RandomStream, stage: WaitingStage) -> float:
    """The share of its wait that a first member has behind it, as a steady inflow would have left it."""
    decay = max(stage.decay, LEAST_DECAY)
    return -math.log1p(uniform(stream) * math.expm1(-decay)) / decay


@native
def copy_members(
    waits: Waits, stage: WaitingStage, stream: RandomStream, copies: float, places: range
) -> None:
    """Add copies of members chosen at random, where the numbers at these places count the members."""
    numbers = numbers_of(waits, stage)
    rest = stage.count
    stage.count += copies
    for k in places:
        some = binomial(stream, copies, numbers[k] / rest)
        rest -= numbers[k]
        copies -= some
        numbers[k] += some


# Heaps


@native
def _sift(heap: Doubles, count: int, hole: int, due: float) -> None:
    """Put a reading in the heap at a hole, or as far up or down from it as the order asks."""
    while hole and heap[(hole - 1) // 2] > due:
        heap[hole] = heap[(hole - 1) // 2]
        hole = (hole - 1) // 2
    while 2 * hole + 1 < count:
        child = 2 * hole + 1
        child += child + 1 < count and heap[child + 1] < heap[child]
        if heap[child] >= due:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole] = due


@native
def push(waits: Waits, stage: WaitingStage, due: float) -> None:
    """Add a member to the heap."""
    if reserve(waits, stage, 1.0):
        stage.count += 1
        stage.used += 1
        _sift(numbers_of(waits, stage), stage.used, stage.used - 1, due)


@native
def pop(waits: Waits, stage: WaitingStage, member: int) -> float:
    """Take a member out of the heap, and return the reading at which it was due. Member 0 is due first."""
    heap = numbers_of(waits, stage)
    stage.count -= 1
    stage.used -= 1
    due = heap[member]
    if member < stage.used:
        _sift(heap, stage.used, member, heap[stage.used])
    return due


@native
def schedule(waits: Waits, number: int, step: Step, now: float, end: float) -> None:
    """Note the time at which a stage's first member is due. A varying clock is known only up to `end`."""
    stage = stage_at(waits, number)
    due = numbers_of(waits, stage)[0] if stage.count else math.inf
    if stage.clock >= 0 and stage.count:
        clock = polynomial_of(step, stage.clock)
        rise = due - coefficients(step, 0)[stage.clock]
        due = math.inf
        if rise_and_slope(clock, end - step.t)[0] >= rise:
            due = min(step.t + solve_for_rise(clock, rise, now - step.t, end - step.t), end)
    tree = doubles(waits.soonest)
    node = waits.count + number
    tree[node] = max(due, now)
    while node > 1:
        node >>= 1
        tree[node] = min(tree[2 * node], tree[2 * node + 1])


@native
def soonest_stage(waits: Waits) -> WaitingStage:
    tree = doubles(waits.soonest)
    node = 1
    while node < waits.count:
        node = 2 * node + (tree[2 * node] > tree[node])
    return stage_at(waits, node - waits.count)


@native
def fill_heap(waits: Waits, stage: WaitingStage, stream: RandomStream, count: float, now: float) -> None:
    """Give an empty stage its first members. `now` is the reading of its clock."""
    if reserve(waits, stage, count):
        for _ in range(int(count)):
            push(waits, stage, now + stage.length * (1 - random_age(stream, stage)))


@native
def resize_heap(waits: Waits, stage: WaitingStage, stream: RandomStream, count: float) -> None:
    """Take members at random, or copy some, until there are so many."""
    while stage.count > count:
        pop(waits, stage, int(uniform(stream) * stage.count))
    if reserve(waits, stage, count - stage.count):
        while stage.count < count:
            push(waits, stage, numbers_of(waits, stage)[int(uniform(stream) * stage.count)])


# Bins. Their readings count bins: bin k holds those who are due between the readings k and k + 1.


@native
def _bin(waits: Waits, stage: WaitingStage, number: float) -> Doubles:
    return doubles_from(waits.arena, stage.first + int(number) % RING)


@native
def reading_in_bins(stage: WaitingStage, step: Step, t: float) -> float:
    elapsed = clock_reading(stage, step, t) - stage.base_clock
    return stage.base_reading + elapsed * BINS_IN_A_WAIT / stage.length


@native
def spread(
    waits: Waits, stage: WaitingStage, stream: RandomStream, count: float, low: float, high: float
) -> None:
    """Put members in the bins, with their times spread evenly between two readings."""
    last = stage.passed + RING - 2
    low = min(max(low, stage.passed), last)
    high = min(high, last)
    stage.count += count
    while count:
        number = float(np.floor(low))
        some = count if high <= number + 1 else binomial(stream, count, (number + 1 - low) / (high - low))
        _bin(waits, stage, number)[0] += some
        low = number + 1
        count -= some


@native
def release(waits: Waits, stage: WaitingStage, stream: RandomStream, reading: float) -> float:
    """Take out of the bins those who are due by a reading, and return their number."""
    gone = 0.0
    while stage.passed < reading and gone < stage.count:
        number = float(np.floor(stage.passed))
        members = _bin(waits, stage, number)
        reach = min(reading, number + 1)
        some = binomial(stream, members[0], (reach - stage.passed) / (number + 1 - stage.passed))
        members[0] -= some
        gone += some
        stage.passed = reach
    stage.passed = max(stage.passed, reading)
    stage.count -= gone
    return gone


@native
def marked_among(stream: RandomStream, drawn: float, marked: float, total: float) -> float:
    """How many of those drawn are marked: a binomial count, kept to what is possible.

    It stands in for a hypergeometric count, which is slower, and differs little when few are drawn.
    """
    return min(max(binomial(stream, drawn, marked / total), drawn - total + marked), marked, drawn)


@native
def take_from_bins(
    waits: Waits, stage: WaitingStage, stream: RandomStream, count: float, target: int
) -> None:
    """Take members at random. If `target` is a stage's number, they go there with the time already waited."""
    number = float(np.floor(stage.passed))
    rest = stage.count
    stage.count -= count
    while count > 0 and rest > 0:
        members = _bin(waits, stage, number)
        some = marked_among(stream, count, members[0], rest)
        rest -= members[0]
        count -= some
        members[0] -= some
        if target >= 0 and some:
            other = stage_at(waits, target)
            shift = other.passed - stage.passed
            spread(waits, other, stream, some, max(number, stage.passed) + shift, number + 1 + shift)
        number += 1


@native
def fill_bins(waits: Waits, stage: WaitingStage, stream: RandomStream, count: float) -> None:
    """Give an empty stage its first members, with the ages that `random_age` draws."""
    decay = max(stage.decay, LEAST_DECAY)
    for k in range(BINS_IN_A_WAIT, 0, -1):
        share = math.expm1(-decay / BINS_IN_A_WAIT) / math.expm1(-decay * k / BINS_IN_A_WAIT)
        some = binomial(stream, count, share)
        spread(waits, stage, stream, some, stage.passed + k - 1, stage.passed + k)
        count -= some


@native
def resize_bins(waits: Waits, stage: WaitingStage, stream: RandomStream, count: float) -> None:
    """Take members at random, or copy some, until there are so many."""
    if count <= stage.count:
        take_from_bins(waits, stage, stream, stage.count - count, -1)
    else:
        copy_members(waits, stage, stream, count - stage.count, range(RING))
