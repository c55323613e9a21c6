"""When a run's discrete boxes take their steps."""

import math
from collections.abc import Sequence
from ctypes import addressof

import numpy as np

from machines.compile.workspace import OPERATIONS_AT_A_TIME
from machines.expression.graph import ZERO
from machines.expression.tables import Array
from machines.integrate.problem import Problem
from machines.integrate.run import Run
from machines.integrate.system import CompiledSystem
from machines.model.ticks import Tick
from machines.native.view import address
from machines.solvers.iteration import Map, iterate

# The times of more steps would take gigabytes.
_MOST_STEPS = 20_000_000
# Times that differ by this many units in the last place are one instant, as 3 × 0.1 and 0.3 are.
_ULPS = 8


class Clock:
    """The steps of one `Tick`, which is the event that updates a discrete box, in one run.

    Attributes:
        event: Its position among the run's events.
        states: The positions of the states that it sets.
        times: The time of the step before the run, those of the run's steps, and then infinity.
        position: Which of those is next.
    """

    def __init__(self, run: Run, event: int, tick: Tick, times: Array) -> None:
        system = run.system
        self.event = event
        self.position = 1
        self._is_forward = tick.is_forward
        self.times = np.concatenate([times[:1] - tick.step, times, [math.inf] * (2 - bool(len(times)))])
        self.states = np.array(list(system.triggers[event].effect), dtype=np.int64)
        self._state = run.state
        self._map: Map | None = None
        needs_python = system.delayed or system.callbacks or system.root_functions
        if len(self.states) and _is_still(system) and not needs_python:
            self._floors = np.where(np.isin(self.states, system.nonnegative), 0, -np.finfo(float).max)
            arrays = map(address, (self.states, self._floors, self.times))
            self._map = Map(
                system.program.addresses[f"effect {event}"], len(self.states), *arrays, tick.is_forward
            )
            self._at_a_time = 1 + OPERATIONS_AT_A_TIME // (system.program.cost + 10)

    @property
    def next(self) -> float:
        return float(self.times[self.position])

    @property
    def read_at(self) -> float:
        """The time that the next step's formulas read."""
        return float(self.times[self.position - self._is_forward])

    def run_ahead(self, until: float) -> None:
        """If nothing else moves, take the steps before this time in compiled code, as far as they go well."""
        # In a stochastic run, jumps happen between the steps.
        if not self._map or self._state.jumps:
            return
        state, first = self._state, self.position
        room = state.capacity - state.step.piece - 2
        end = min(int(self.times.searchsorted(until)), first + min(self._at_a_time, room))
        if end > first:
            self.position = iterate().call(addressof(self._map), addressof(state.step), first, end)
            state.steps += self.position - first


def clocks_of(run: Run, asked: Sequence[float] | Array) -> list[Clock]:
    """A clock for each of the run's ticks. `asked` are the output times."""
    times = tick_times(run.problem, asked)
    ticks = ((i, event) for i, event in enumerate(run.problem.events) if isinstance(event, Tick))
    return [Clock(run, i, tick, times[i]) for i, tick in ticks] if times else []


def _is_still(system: CompiledSystem) -> bool:
    """Whether no state changes between events."""
    return all(rate == ZERO for rate in system.rates)


def tick_times(problem: Problem, asked: Sequence[float] | Array = ()) -> dict[int, Array]:
    """For each event that is a tick, its times. `asked` are those at which the run will be read.

    One instant may be several floats, such as 3 × 0.1 and 0.3. A step takes the earliest of them that occurs
    in the run, so that a reading at any of them sees the state after the step.
    """
    ticks = {i: event for i, event in enumerate(problem.events) if isinstance(event, Tick)}
    if not ticks:
        return {}
    start, end = problem.span
    # A run that continues another keeps its rhythm.
    origin = problem.history.origin if problem.history else start
    size = max(abs(origin), abs(end), 1e-200)
    slack = _ULPS * math.ulp(size)
    times = {}
    for i, tick in ticks.items():
        first, last = (math.floor((t + slack - origin) / tick.step) for t in (start, end))
        if last - first > _MOST_STEPS:
            raise ValueError(
                f"a step of {tick.step:g} from t = {start:g} to {end:g} makes {last - first:,} steps, and "
                f"the most is {_MOST_STEPS:,}. Take longer steps, or a shorter run."
            )
        times[i] = origin + tick.step * np.arange(first + 1, last + 1)
    decimal = (each.round(12 - math.ceil(math.log10(size))) for each in times.values())
    candidates = np.sort(np.concatenate([*times.values(), *decimal, asked, [end]]))
    return {i: candidates[candidates.searchsorted(each - slack)].clip(max=end) for i, each in times.items()}


def step_times(problem: Problem) -> Array | None:
    """The times to output by default, if nothing moves but by steps and events."""
    ticks = tick_times(problem)
    if not ticks or not _is_still(problem.system):
        return None
    times = np.unique(np.concatenate([problem.span, *ticks.values()]))
    # The last step may be a rounding error before the end.
    return np.delete(times, -2) if len(times) > 2 and math.isclose(*times[-2:], rel_tol=1e-14) else times
