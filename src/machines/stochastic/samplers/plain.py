"""The direct method at its plainest: a small model, whose rates hold still between jumps.

One routine weighs the flows, chooses one and gives the next states, without a branch that chance decides. The
loop takes the same draws as the general one in `exact`, and leaves to it any jump that needs care.
"""

import math
from typing import Any

from machines.native.functions import call_routine, doubles, native
from machines.stochastic.samplers.propensities import ROUNDING
from machines.stochastic.samplers.random import exponential, uniform

# What the routine writes after the next states. `LEAST` is below 0 at a bad rate or a drained state.
FLOW, TOTAL, LEAST, EXTRA = range(4)


@native
def plain_jumps(process: Any, limit: float) -> None:
    """Jump while the next jump comes by `limit`."""
    rates, stream, size = process.rates, process.stream, process.size
    x, happened = doubles(process.x), doubles(process.x + 8 * process.counts)
    routine, memory, context = rates.jump, rates.memory, rates.context
    now, then = rates.trials, rates.trials + 8 * (size + EXTRA)
    for i in range(size):
        doubles(now)[i] = x[i]
    t, hazard, share, left = process.t, process.hazard, process.share, process.until_pause
    while left > 1:
        call_routine(routine, share, doubles(now), memory, doubles(then), context)
        found = doubles(then + 8 * size)
        later = t + hazard / found[TOTAL]
        if not (found[LEAST] >= -ROUNDING and 0 < found[TOTAL] < math.inf and later <= limit):
            break
        happened[int(found[FLOW])] += 1
        t, now, then, left = later, then, now, left - 1
        hazard, share = exponential(stream), uniform(stream)
    for i in range(size):
        x[i] = doubles(now)[i]
    process.t, process.hazard, process.share, process.until_pause = t, hazard, share, left
