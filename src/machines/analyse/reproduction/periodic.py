"""R0 of a seasonal model.

The infected states' equations are linearised about the disease-free cycle, lags and events included, with the
marked terms divided by a number. R0 is the number at which their solution neither grows nor fades.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from machines.analyse.forcing import faded_influences, repeats
from machines.analyse.marks import check_stays_free
from machines.analyse.reproduction.generation import Generation
from machines.analyse.reproduction.linearised import LOG_RANGE, linearised
from machines.analyse.reproduction.radius import radius
from machines.analyse.sources import Sources
from machines.analyse.subsystem import disease_free_subsystem
from machines.analyse.vector_field import ParameterBatch, VectorField
from machines.batch.runs import problem_of, run_rows
from machines.expression.tables import Array, Index, Mask
from machines.integrate.problem import SolverOptions
from machines.integrate.system import CompiledSystem
from machines.model.event import Event
from wiring import listing

# A cycle that has not settled after this many periods is taken to drift for ever.
_MOST_PERIODS = 4096


def periodic_number(
    field: VectorField,
    generation: Generation,
    row: ParameterBatch,
    sources: Sources,
    counted: Mask,
    t: float,
    period: float,
) -> tuple[float, Array]:
    """The periodic R0 of one row, and a state on its disease-free cycle."""
    starts = (t + count * period for count in (0, *(2**k for k in range(13))))
    start = next((each for each in starts if repeats(field, row, each, period)), None)
    if start is None:
        raise ValueError(
            f"the model does not repeat every {period:g}. Give its true period; let rounds go on for ever; "
            'or make a table repeat, with outside="repeat".'
        )
    if start > t and (gone := faded_influences(field, row, t, start, period)):
        row.notes[0] = (
            f"with period=, R0 is that of the long run, when the effect of {listing(gone, 4)} has faded, "
            'stopped or ceased to vary. Renew a measure in rounds, give a table outside="repeat", or '
            "give r0 only t=."
        )
    cycle = _Cycle(field, start, period)
    times = period * np.linspace(0, 1, 49)[:-1] + start
    path = cycle.disease_free(row.values, sources.returned(field.infected, row.start), times)
    along = ParameterBatch(np.repeat(row.values, len(times), axis=0), path)
    check_stays_free(field, along, times, path)
    along.raise_any()
    # The averaged model gives a first guess, and its faults are this one's too.
    parts = (
        part(times, field.with_trace_infection(path), along.values) for part in (generation.F, generation.V)
    )
    F, V = (replace(part, values=part.values.mean(axis=0, keepdims=True)) for part in parts)
    guess = radius(F, V, counted, [field.labels[i] for i in field.infected], row)[0]
    row.raise_any()
    system = field.remember(("linearised", counted.tobytes()), lambda: linearised(field, generation, counted))
    infectious, y = field.infected[np.unique(generation.F.columns)], path[0].copy()
    y[field.infected] = 1.0

    def growth(log_number: float) -> float:
        return cycle.growth(system, np.append(row.values, [[math.exp(-log_number)]], axis=1), y, infectious)

    return _root(growth, guess if guess > 1e-30 else 1.0), path[0]


def _root(growth: Callable[[float], float], guess: float) -> float:
    """The number at whose logarithm `growth` is zero. It is bracketed by strides that double."""
    from scipy.optimize import brentq

    near, stride = math.log(guess), 0.1
    direction = math.copysign(1.0, growth(near))
    while growth(far := near + direction * stride) * direction > 0:
        near, stride = far, 2 * stride
        if far < math.log(guess) - 25:
            return 0.0
        if far > math.log(guess) + 25:
            raise ValueError(
                "the infection grows even without the marked terms, so the periodic R0 is not finite."
            )
    return math.exp(brentq(growth, near, far, xtol=1e-9))


class _Cycle:
    """Runs a model over whole periods, from the time `start` on."""

    def __init__(self, field: VectorField, start: float, period: float) -> None:
        self._field = field
        self._start = start
        self._period = period
        # How many periods it takes for the growth to become steady. It is doubled until it is enough.
        self._count = 3

    def _run(self, system: CompiledSystem, values: Array, y: Array, count: int, times: Array) -> Array:
        field = self._field
        # The moments of infected stages follow the machine's own states, and begin at 0.
        y, atol = np.append(y, np.zeros(system.own - len(y))), np.full(system.own, 1e-12)
        atol[field.infected], atol[field.size :] = 1e-100, 1e100
        span = (self._start, self._start + count * self._period)
        own = system.triggers[: system.own_triggers]
        events = [self._repeated(each.event, each.at(system.graph, values[0]), count) for each in own]
        events += [each.event for each in system.triggers[len(own) :]]
        problem = problem_of(system, span, SolverOptions("auto", 1e-9, atol, None), events)
        outcome = run_rows(problem, values, y[None], times, use_lanes=False)
        for error in outcome.errors.values():
            raise ValueError(f"there is no disease-free cycle: {error}")
        return np.asarray(outcome.data[0])

    def _repeated(self, event: Event, times: tuple[float, ...], count: int) -> Event:
        """The event, with its times within a period repeated for `count` periods."""
        if not times:
            return event
        turns = np.round((np.array(times) - self._start) / self._period % 1, 10) % 1
        phases, seen = np.unique(turns, return_counts=True)
        if seen.min() < 2:
            raise ValueError(
                f"the times of an event do not repeat every {self._period:g}. List at least two periods."
            )
        return replace(
            event, at=self._start + self._period * np.add.outer(np.arange(count + 1), phases).ravel()
        )

    def disease_free(self, values: Array, y: Array, times: Array) -> Array:
        """The states at these times of a period, once each period is like the last."""
        field, count = disease_free_subsystem(self._field, False), 2
        counters = field.counters(field.jacobian(self._start, field.generic_states(y), values))[0]
        while count <= _MOST_PERIODS:
            both = np.concatenate([times + turn * self._period for turn in (count // 2 - 1, count - 1)])
            early, late = np.split(self._run(field.compiled, values, y[0], count, both), 2)
            size = np.maximum(abs(late).max(axis=0), abs(y[0]))
            moving = (abs(late - early) > 1e-7 * size).any(axis=0) & ~counters
            if not moving.any():
                return np.where(abs(late) < 1e-11 * size, 0.0, late)
            count *= 2
        name = field.labels[int(moving.argmax())]
        raise ValueError(
            f"there is no disease-free cycle: {name} still drifts after {_MOST_PERIODS} periods."
        )

    def growth(self, system: CompiledSystem, values: Array, y: Array, infectious: Index) -> float:
        """The logarithm of the factor by which a small infection grows in a period, once that is steady."""
        while True:
            # Not at the period's ends, where a round of treatment is likely to fall.
            times = self._start + self._period * (np.arange(self._count) + 0.99)
            with np.errstate(divide="ignore"):
                sizes = np.log(
                    abs(self._run(system, values, y, self._count, times)[:, infectious]).sum(axis=1)
                )
            if not np.isfinite(sizes[-1]):
                return self._out_of_range(system, values, y)
            middle, last = np.diff(sizes)[[self._count // 2 - 1, -1]]
            if abs(last - middle) < 1e-7 + 1e-2 * abs(last):
                return float(last)
            if self._count > _MOST_PERIODS:
                return float(sizes[-1] - sizes[len(sizes) // 2]) / (len(sizes) - 1 - len(sizes) // 2)
            self._count *= 2

    def _out_of_range(self, system: CompiledSystem, values: Array, y: Array) -> float:
        """The growth of an infection that overflowed or vanished. So far from R0, only its sign matters."""
        times = self._start + self._period * np.linspace(0, self._count, 2000)
        sizes = abs(self._run(system, values, y, self._count, times)[:, self._field.infected]).sum(axis=1)
        return math.copysign(
            LOG_RANGE / self._count, sizes[np.isfinite(sizes)][-1] - len(self._field.infected)
        )
