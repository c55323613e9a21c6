"""The bootstrap particle filter, with systematic resampling.

At each observation time n, the particles are simulated forward, weighted by the density of the data, and
resampled. The mean weight estimates p(y_n | y_1, ..., y_{n−1}), and the product of these means is an unbiased
estimate of the likelihood. See Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian
state estimation", and Kitagawa, "Monte Carlo filter and smoother for non-Gaussian nonlinear state space
models".

The *unknowns* are those of `fitting.series`: the machine's `varied`, then the observation model's own.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from machines.api.field import initial_states
from machines.api.inputs import close
from machines.api.machine import Machine
from machines.api.simulate import build_simulation
from machines.batch.team import ThreadTeam
from machines.expression.tables import Array, Index
from machines.model.errors import callers_level
from machines.model.variables import Variable
from machines.solvers.memory import check_fits
from machines.stochastic.particles import Particles
from machines.stochastic.simulation import Simulation, check_method
from machines.stochastic.snapshot import RecordedColumns, Snapshot
from machines.study.filtering.measuring import MeasuredColumns
from machines.study.fitting.measurement import Measurement
from machines.study.fitting.series import DataSeries, ObservedData
from machines.study.variables import spread

# While particles are advanced and reordered, each of their numbers is held about this many times.
_COPIES = 4
# Times that differ by this share differ only by rounding.
_SAME_TIME = 1e-12


class Datum(NamedTuple):
    """One observation: the number of its series, and its position in that series."""

    series: int
    position: int


@dataclass
class FilterStop:
    """A time at which the filter stops its particles.

    Attributes:
        t: The time.
        observation: Its number among the observation times, or None if periods only begin here.
        opening: The observations whose periods begin here.
        observed: The observations that are made here. There are none if all are missing.
    """

    t: float
    observation: int | None = None
    opening: list[Datum] = field(default_factory=list)
    observed: list[Datum] = field(default_factory=list)


@dataclass
class FilterPass:
    """The result of one pass through the data.

    Attributes:
        terms: For each observation time, the log-likelihood of its data given the earlier data.
        ess: For each observation time, the effective sample size of the weights.
        means: For each series, the filtered mean of the expected value of each observation.
        last: The particles after the last observation.
        unknowns: The unknowns as they were given; or if each particle had its own, those of `last`.
        recorded: If columns were asked for: the filtered particles by observation times by columns.
        ancestors: If columns were asked for: by observation time, the ancestors that resampling chose.
        impossible: If no particle could explain an observation, the message for the user. The pass ends
            there, and that term is −∞.
        failures: How many particles failed and were given no weight.
        first_failure: Why the first of those did.
    """

    terms: Array
    ess: Array
    means: list[Array]
    last: Snapshot
    unknowns: Array | None
    recorded: Array
    ancestors: dict[int, Index] = field(default_factory=dict)
    impossible: str | None = None
    failures: int = 0
    first_failure: str = ""

    @property
    def loglik(self) -> float:
        return float(self.terms.sum())

    def paths(self, rows: Index) -> Array:
        """`recorded` along the lines of descent of some of the last particles, given all the data."""
        paths = np.empty((len(rows), *self.recorded.shape[1:]))
        for observation in reversed(range(paths.shape[1])):
            paths[:, observation] = self.recorded[rows, observation]
            if observation in self.ancestors:
                rows = self.ancestors[observation][rows]
        return paths


class ParticleFilter:
    """A machine and its data, ready to be filtered any number of times. Only the first pass compiles.

    Attributes:
        machine: The model, with the values that are not varied.
        data: The observations.
        varied: The machine's parameters and initial values that are among the unknowns.
        times: The observation times, in order. They include those of missing values, up to the last datum.
        stops: Where the particles stop.
    """

    def __init__(
        self,
        machine: Machine,
        data: ObservedData,
        method: str,
        dt: float | None,
        varied: Sequence[Variable] = (),
        also_at: Array | None = None,
    ) -> None:
        """`also_at` are more times within the span of the data, which count as those of missing values."""
        self.machine = machine
        self.data = data
        self.varied = varied
        self._method = method
        self._dt = dt
        self._end = max(float(series.measurement.until.max()) for series in data.series)
        check_method(method, dt, (data.timeline.begin, self._end))
        simulation = self.simulation()
        for series in data.series:
            _check_series(series, simulation)
        self.times = self._observation_times(simulation)
        if also_at is not None:
            self.times = np.union1d(self.times, also_at)
        self.stops = self._stops()

    def simulation(self, unknowns: Array | None = None, end: float | None = None) -> Simulation:
        """The stochastic model with one vector of unknowns, up to `end` or else the last observation."""
        machine = self.machine
        if unknowns is not None and self.varied:
            values, starts = self._spread(unknowns[None])
            machine = machine.holding(replace(machine.model, values=values[0], start=starts[0]))
        span = self.data.timeline.begin, self._end if end is None else end
        return build_simulation(machine, span, self._method, self._dt)

    def _spread(self, table: Array) -> tuple[Array, Array]:
        """The machine's parameters and its initial values, for each row of unknowns."""
        return spread(self.machine, self.varied, table[:, : len(self.varied)])

    def _observation_times(self, simulation: Simulation) -> Array:
        timeline = self.data.timeline
        times = np.unique(
            np.concatenate([timeline.times(s.observed.data.index)[0] for s in self.data.series])
        )
        return np.asarray(
            times[(timeline.begin <= times) & (times <= self._end) & simulation.is_reachable(times)]
        )

    def _stops(self) -> list[FilterStop]:
        stops = {t: FilterStop(t, observation) for observation, t in enumerate(self.times.tolist())}
        for number, series in enumerate(self.data.series):
            until, since = series.measurement.until, series.measurement.since
            for position, t in enumerate(until.tolist()):
                stops[t].observed.append(Datum(number, position))
            for position, t in enumerate([] if since is None else since.tolist()):
                stops.setdefault(t, FilterStop(t)).opening.append(Datum(number, position))
        return [stops[t] for t in sorted(stops)]

    def run(
        self,
        count: int,
        key: int,
        unknowns: Array | None = None,
        *,
        perturb: Callable[[Array, int], Array] | None = None,
        record: RecordedColumns | None = None,
        team: ThreadTeam | None = None,
        on_observation: Callable[[], object] | None = None,
    ) -> FilterPass:
        """Filter once. The result depends on the key, and not on the threads.

        Args:
            count: The number of particles.
            key: The seed of all its random numbers, from 0 to 2**62.
            unknowns: One vector for all the particles, or a table with a row for each. Rows are resampled
                with their particles. By default, the machine has its own values.
            perturb: With a table: `perturb(table, n)` gives a new one before the particles go on to
                observation time n, for n from 1. Initial values have no further effect by then.
            record: Columns to keep of the filtered particles. Their totals count from the start.
            team: The threads that share the particles. By default, only the caller's.
            on_observation: Called after each observation time, to move a progress bar.
        """
        swarm = _Swarm(self, self._particles(count, key, unknowns), key, unknowns, record)
        for stop in self.stops:
            swarm.advance(stop, team)
            if stop.observation is None:
                continue
            swarm.assimilate(stop, stop.observation)
            if swarm.result.impossible:
                break
            if perturb and swarm.result.unknowns is not None and stop is not self.stops[-1]:
                table = swarm.result.unknowns = perturb(swarm.result.unknowns, stop.observation + 1)
                swarm.particles.set_parameters(self._spread(table)[0])
            if on_observation:
                on_observation()
        return replace(swarm.result, last=swarm.particles.now)

    def read_ahead(
        self,
        last: Snapshot,
        key: int,
        measurement: Measurement,
        unknowns: Array | None = None,
        team: ThreadTeam | None = None,
    ) -> Array:
        """Simulate filtered particles on, and return the measurement's readings with a row for each.

        `unknowns` is the vector with which they were filtered. Particles that fail are left out.
        """
        until, since = measurement.until, measurement.since
        times, places = np.unique(until if since is None else np.append(until, since), return_inverse=True)
        if is_before(times[0], last.t):
            raise ValueError(
                f"the forecast begins at t = {times[0]:.10g}, before the last observation, which is at "
                f"{last.t:.10g}. A filter forecasts from its last particles. Read its states instead."
            )
        end = max(float(times[-1]), last.t)
        check_method(self._method, self._dt, (last.t, end))
        simulation = self.simulation(unknowns, end)
        simulation.check_reachable(times, lambda _: "a time of the forecast")
        measured = MeasuredColumns.of(simulation.system, [measurement])
        check_fits(len(last) * len(times) * measured.columns.width, "the forecast", "Ask for fewer times.")

        particles = Particles(simulation, last, key)
        values = measured.read(particles.advance(end, measured.columns, times, team=team, is_last=True), 0)
        readings = values[:, places[: len(until)]]
        if since is not None:
            readings -= values[:, places[len(until) :]]
        errors = particles.now.errors
        if len(errors) == len(last):
            raise ValueError(errors[0])
        if errors:
            warnings.warn(
                f"{len(errors):,} of {len(last):,} particles failed, and the forecast leaves them out. "
                f"One did {errors[min(errors)]}",
                stacklevel=callers_level(),
            )
        return np.delete(readings, list(errors), axis=0)

    def _particles(self, count: int, key: int, unknowns: Array | None) -> Particles:
        is_table = unknowns is not None and unknowns.ndim == 2
        simulation = self.simulation(unknowns[0] if unknowns is not None and is_table else unknowns)
        numbers = simulation.system.size + len(self.data.series) + is_table * simulation.system.parameters
        check_fits(_COPIES * count * numbers, f"{count:,} particles", "Use fewer.")
        if unknowns is None or not is_table:
            return Particles.at_start(simulation, count, key)
        parameters, starts = self._spread(unknowns)
        closed = close(self.machine.model, None)
        constants = np.hstack([parameters, np.tile(closed.numbers, (count, 1))])
        starts = initial_states(closed.body, constants, starts)
        return Particles.at_start(simulation, count, key, starts=starts, parameters=parameters)


def is_before(t: float, other: float) -> bool:
    """Whether a time is earlier than another by more than rounding."""
    return t < other - _SAME_TIME * max(abs(other), 1)


def _check_series(series: DataSeries, simulation: Simulation) -> None:
    if series.observed.delay is not None:
        raise ValueError(
            f"the series {series.label} has delay=, which is for deterministic fits. In a stochastic model, "
            "let the cases wait in a state of their own, and observe the flow out of it."
        )
    labels = series.data.index
    until, since = series.measurement.until, series.measurement.since
    simulation.check_reachable(until, lambda i: f"the observation of {series.label} at {labels[i]}")
    if since is not None:
        simulation.check_reachable(since, lambda i: f"the start of the period {labels[i]} of {series.label}")


class _Swarm:
    """The particles during one pass, with all that is resampled along with them.

    Attributes:
        particles: The particles.
        result: What has been found so far.
    """

    def __init__(
        self,
        owner: ParticleFilter,
        particles: Particles,
        key: int,
        unknowns: Array | None,
        record: RecordedColumns | None,
    ) -> None:
        self.particles = particles
        self._series = owner.data.series
        self._random = np.random.default_rng(key)
        record = record or RecordedColumns()
        measurements = [series.measurement for series in self._series]
        self._measured = MeasuredColumns.of(particles.simulation.system, measurements, record)
        count, times = len(particles), len(owner.times)
        self.result = FilterPass(
            terms=np.zeros(times),
            ess=np.full(times, float(count)),
            means=[np.full(len(series.y), np.nan) for series in self._series],
            last=particles.now,
            unknowns=unknowns,
            recorded=np.empty((count, times, record.width)),
        )
        # For each particle: what it gave at the last stop, its total in each period that is under way, and
        # the columns that are to be recorded.
        self._row = np.empty((count, 0))
        self._period_totals: dict[Datum, Array] = {}
        self._record = np.zeros((count, record.width))
        self._is_total = np.array(record.is_total, dtype=bool)

    def advance(self, stop: FilterStop, team: ThreadTeam | None) -> None:
        """Simulate the particles up to a stop."""
        self._row = self.particles.advance(stop.t, self._measured.columns, team=team)[:, 0]
        for datum, total in self._period_totals.items():
            total += self._measured.read(self._row, datum.series)
        for datum in stop.opening:
            self._period_totals[datum] = np.zeros(len(self.particles))
        if self._record.size:
            self._record = np.where(self._is_total, self._record, 0.0) + self._row[:, self._measured.extra]

    def assimilate(self, stop: FilterStop, observation: int) -> None:
        """Weight the particles by the data at a stop, note the likelihood, and resample."""
        result = self.result
        readings = {datum: self._reading(datum) for datum in stop.observed}
        log_weights = self._log_weights(readings)
        largest = float(log_weights.max())
        if largest == -math.inf:
            result.terms[observation] = -math.inf
            result.ess[observation:] = 0.0
            result.impossible = self._why_impossible(readings)
            return
        if readings or self.particles.now.errors:
            weights = np.exp(log_weights - largest)
            total = float(weights.sum())
            result.terms[observation] = largest + math.log(total / len(weights))
            result.ess[observation] = total**2 / float(np.square(weights).sum())
            ancestors = systematic_resampling(weights, self._random.random())
            for datum, reading in readings.items():
                mean = self._series[datum.series].mean(reading, result.unknowns, datum.position)
                result.means[datum.series][datum.position] = mean.take(ancestors).sum() / len(mean)
            self._reorder(ancestors)
            if self._record.size:
                result.ancestors[observation] = ancestors
        result.recorded[:, observation] = self._record

    def _reading(self, datum: Datum) -> Array:
        if datum in self._period_totals:
            return self._period_totals.pop(datum)
        return self._measured.read(self._row, datum.series)

    def _log_density(self, datum: Datum, reading: Array) -> Array:
        return self._series[datum.series].log_density(reading, self.result.unknowns, datum.position)

    def _log_weights(self, readings: dict[Datum, Array]) -> Array:
        log_weights = np.zeros(len(self.particles))
        for datum, reading in readings.items():
            log_density = self._log_density(datum, reading)
            if log_density.max() == math.inf:
                raise ValueError(
                    f"the likelihood of {self._described(datum)} is infinite for a particle, which gives "
                    f"{reading[log_density.argmax()]:g}. Keep the loss's variance above 0."
                )
            log_weights += log_density
        if errors := self.particles.now.errors:
            log_weights[list(errors)] = -math.inf
            self.result.failures += len(errors)
            self.result.first_failure = self.result.first_failure or errors[min(errors)]
        return log_weights

    def _reorder(self, ancestors: Index) -> None:
        self.particles.reorder(ancestors)
        self._period_totals = {datum: total.take(ancestors) for datum, total in self._period_totals.items()}
        if self._record.size:
            self._record = self._record[ancestors]
        if self.result.unknowns is not None and self.result.unknowns.ndim == 2:
            self.result.unknowns = self.result.unknowns[ancestors]

    def _described(self, datum: Datum) -> str:
        series = self._series[datum.series]
        label = series.data.index[datum.position]
        return f"the observation {series.y[datum.position]:g} of {series.label} at {label}"

    def _why_impossible(self, readings: dict[Datum, Array]) -> str:
        errors = self.particles.now.errors
        if len(errors) == len(self.particles):
            return f"every particle failed: {errors[0]}"
        advice = (
            "Try more particles, other parameters or initial values, a small rate of imported infection, or "
            "a loss that allows more scatter. If the observation is wrong, make it NaN."
        )
        for datum, reading in readings.items():
            if self._log_density(datum, reading).max() == -math.inf:
                series = self._series[datum.series]
                means = series.mean(reading, self.result.unknowns, datum.position)
                low, high = np.nanmin(means), np.nanmax(means)
                expected = f"{low:.3g}" if low == high else f"from {low:.3g} to {high:.3g}"
                return (
                    f"{self._described(datum)} is impossible for every particle: all {len(means):,} of them "
                    f"expect {expected}, with which the {series.observed.loss_name} loss rules it out. "
                    f"{advice}"
                )
        together = " and ".join(map(self._described, readings))
        return f"for every particle, one of these is impossible: {together}. {advice}"


def systematic_resampling(weights: Array, uniform: float) -> Index:
    """The new particles' ancestors: those at evenly spaced points along the running sum of the weights."""
    count = len(weights)
    running = np.cumsum(weights)
    # How many of the points, which lie at (k + uniform)/count of the total, come before each particle's end.
    before = np.minimum(np.ceil(running / running[-1] * count - uniform), count).astype(np.int64)
    before[running == running[-1]] = count
    children = before.copy()
    children[1:] -= before[:-1]
    return np.repeat(np.arange(count), children)
