"""Fixed waits under Euler-multinomial steps: a stage's members as cohorts who have waited equally long.

A cohort is two numbers in the stage's part of the arena: the share of the wait that is still ahead of it, and
its size. Each step takes its `progress` off that share, which is speed·dt/wait. A cohort leaves when less
than half a step's progress is left, so a constant wait lasts the nearest whole number of steps.
"""

import math

import numpy as np

from machines.native.functions import native
from machines.stochastic.samplers.random import RandomStream, binomial, hypergeometric
from machines.stochastic.samplers.state import WaitingStage, Waits
from machines.stochastic.samplers.waits import (
    LEAST_DECAY,
    copy_members,
    numbers_of,
    random_age,
    reserve,
    stage_at,
)

# Shares of a wait that differ by less than this share of a step's progress differ only by rounding.
_SAME = 1e-7


@native
def is_over(ahead: float, progress: float) -> bool:
    """Whether a wait ends now. One that would end exactly in the middle of the next step takes that step."""
    return ahead < (0.5 - _SAME) * progress


@native
def append(waits: Waits, stage: WaitingStage, ahead: float, size: float) -> None:
    """Add a cohort, without counting its members or merging it with its like."""
    if size and reserve(waits, stage, 2.0):
        cohorts = numbers_of(waits, stage)
        cohorts[stage.used] = ahead
        cohorts[stage.used + 1] = size
        stage.used += 2


@native
def admit(waits: Waits, stage: WaitingStage, ahead: float, size: float) -> None:
    """Add a cohort between two steps."""
    append(waits, stage, ahead, size)
    stage.count += size
    stage.settled = stage.used


@native
def take_from_cohorts(
    waits: Waits, stage: WaitingStage, stream: RandomStream, count: float, target: int
) -> None:
    """Take members at random, of those who were there when the step began.

    If `target` is a stage's number, they go there with the time already waited.
    """
    rest = stage.count
    stage.count -= count
    k = 0
    while count > 0 and k < stage.settled:
        cohorts = numbers_of(waits, stage)
        some = hypergeometric(stream, count, cohorts[k + 1], rest)
        rest -= cohorts[k + 1]
        count -= some
        cohorts[k + 1] -= some
        if target >= 0:
            append(waits, stage_at(waits, target), cohorts[k], some)
        k += 2


@native
def age_cohorts(waits: Waits, stage: WaitingStage, progress: float) -> float:
    """Let one step pass, and return how many have ended their wait. The rest are left sorted and merged."""
    cohorts = numbers_of(waits, stage)
    gone = 0.0
    kept = 0
    stage.count = 0.0
    for k in range(0, stage.used, 2):
        ahead = cohorts[k] - progress
        size = cohorts[k + 1]
        if is_over(ahead, progress) or not size:
            gone += size
            continue
        stage.count += size
        # An insertion sort, since only those who moved in during this step are out of order.
        place = kept
        while place and cohorts[place - 2] > ahead + _SAME * progress:
            place -= 2
        if place and cohorts[place - 2] >= ahead - _SAME * progress:
            cohorts[place - 1] += size
            continue
        for i in range(kept - 1, place - 1, -1):
            cohorts[i + 2] = cohorts[i]
        cohorts[place] = ahead
        cohorts[place + 1] = size
        kept += 2
    stage.used = kept
    stage.settled = kept
    return gone


@native
def fill_cohorts(waits: Waits, stage: WaitingStage, stream: RandomStream, count: float, dt: float) -> None:
    """Give an empty stage its first members, whose ages in steps are as a steady inflow would leave them."""
    progress = dt / stage.length
    steps = max(float(np.floor(1 / progress + 0.5 + _SAME)), 1.0)
    if stage.decay == math.inf:  # The wait stands still, so nobody has begun it.
        admit(waits, stage, 1.0, count)
    elif count < steps:
        for _ in range(int(count)):
            admit(waits, stage, 1 - np.floor(steps * random_age(stream, stage)) * progress, 1.0)
    else:
        decay = max(stage.decay, LEAST_DECAY) / steps
        for age in range(int(steps)):
            some = binomial(stream, count, math.expm1(-decay) / math.expm1(-decay * (steps - age)))
            admit(waits, stage, 1 - age * progress, some)
            count -= some


@native
def resize_cohorts(waits: Waits, stage: WaitingStage, stream: RandomStream, count: float) -> None:
    """Take members at random, or copy some, until there are so many."""
    if count <= stage.count:
        take_from_cohorts(waits, stage, stream, stage.count - count, -1)
    else:
        copy_members(waits, stage, stream, count - stage.count, range(1, stage.used, 2))
