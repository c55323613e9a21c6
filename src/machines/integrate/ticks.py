"""When a run's discrete boxes take their steps."""

import math
from collections.abc import Sequence

import numpy as np

from machines.expression.graph import ZERO
from machines.expression.tables import Array
from machines.integrate.problem import Problem
from machines.model.ticks import Tick

# Each step returns to Python, so a run of more would take many minutes and gigabytes.
_MOST = 5_000_000
# Times that differ by this many units in the last place are one instant, as 3 × 0.1 and 0.3 are.
_ULPS = 8


def tick_times(problem: Problem, asked: Sequence[float] | Array = ()) -> dict[int, Array]:
    """For each event that is a tick, its times. `asked` are those at which the run will be read.

    A tick takes the earliest spelling of its instant, so that each of them reads the state after the step.
    """
    ticks = {i: event for i, event in enumerate(problem.events) if isinstance(event, Tick)}
    if not ticks:
        return {}
    start, end = problem.span
    # A run that continues another keeps its rhythm.
    origin = problem.history.origin if problem.history else start
    size = max(abs(origin), abs(end), 1e-200)
    slack, times = _ULPS * math.ulp(size), {}
    for i, tick in ticks.items():
        first, last = (math.floor((t + slack - origin) / tick.step) for t in (start, end))
        if last - first > _MOST:
            raise ValueError(
                f"a step of {tick.step:g} from t = {start:g} to {end:g} makes {last - first:,} steps, and "
                f"the most is {_MOST:,}. Take longer steps, or a shorter run."
            )
        times[i] = origin + tick.step * np.arange(first + 1, last + 1)
    decimal = (each.round(12 - math.ceil(math.log10(size))) for each in times.values())
    spellings = np.sort(np.concatenate([*times.values(), *decimal, asked, [end]]))
    return {i: spellings[spellings.searchsorted(each - slack)].clip(max=end) for i, each in times.items()}


def step_times(problem: Problem) -> Array | None:
    """The times to output by default, if nothing moves but by steps and events."""
    ticks = tick_times(problem)
    if not ticks or any(rate != ZERO for rate in problem.system.rates):
        return None
    times = np.unique(np.concatenate([problem.span, *ticks.values()]))
    # The last step may be spelt a little earlier than the end.
    return np.delete(times, -2) if len(times) > 2 and math.isclose(*times[-2:], rel_tol=1e-14) else times
