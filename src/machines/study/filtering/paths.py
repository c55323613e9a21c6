"""Paths of a stochastic model given its data, from which a `Fit` or a `Posterior` forecasts.

The data are filtered at each of many samples of the unknowns, and some of the last particles are chosen. Up
to the last observation, a particle's path is that of its ancestors. After it, the particle is simulated on.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from machines.api.machine import Machine
from machines.api.simulate import build_simulation
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.solvers.memory import check_fits
from machines.stochastic.particles import Particles
from machines.stochastic.simulation import Simulation, check_method
from machines.stochastic.snapshot import Snapshot
from machines.study.filtering.likelihood import ParticleLikelihood, filter_pool, new_key
from machines.study.filtering.measuring import MeasuredColumns
from machines.study.filtering.particle_filter import ParticleFilter, is_before
from machines.study.fitting.estimate import SampledRuns
from machines.study.fitting.measurement import Measurement
from machines.study.search.unknowns import Unknowns

# A forecast filters at so many samples of the unknowns, and takes so many paths from each.
FILTERED_SAMPLES = 100
_PATHS_FROM_EACH = 20


def sample_paths(
    likelihood: ParticleLikelihood,
    samples: Array,
    seed: int,
    measurements: Sequence[Measurement],
    other: Machine | None,
) -> SampledRuns:
    """The measurements along paths for each row of `samples`. `other` takes over after the data."""
    reader = _PathReader.of(likelihood, measurements, other)
    with filter_pool(likelihood, seed, len(samples)) as pool:
        found = pool.map(reader.read, list(samples))
    readings = np.vstack([each for each, _ in found])
    has_run = np.isfinite(readings).all(axis=1)
    why = next((failure for _, failure in found if failure), "what is observed is not finite.")
    if not has_run.any():
        raise ValueError(why)
    if not has_run.all():
        warnings.warn(
            f"{np.sum(~has_run):,} of {len(readings):,} paths failed, and the band leaves them out: {why}",
            stacklevel=callers_level(),
        )
    values = np.repeat(samples, _PATHS_FROM_EACH, axis=0)
    return SampledRuns(readings[has_run], values[has_run], None)


@dataclass(frozen=True)
class _PathReader:
    """Reads some measurements along paths.

    Attributes:
        measurements: What is read.
        past: The times within the data at which it is read. It is empty for a forecast of the future alone.
        future: The other times.
        filter: A filter that also stops at the past times.
        ahead: The machine that runs after the data, and where it takes the unknowns.
    """

    measurements: Sequence[Measurement]
    past: Array
    future: Array
    filter: ParticleFilter
    ahead: Unknowns

    @classmethod
    def of(
        cls, likelihood: ParticleLikelihood, measurements: Sequence[Measurement], other: Machine | None
    ) -> _PathReader:
        calibration = likelihood.calibration
        edges = [edge for each in measurements for edge in (each.until, each.since) if edge is not None]
        times = np.unique(np.concatenate(edges))
        fitted = likelihood.filter.simulation()
        fitted.check_reachable(times, lambda _: "a time of the forecast")
        check_method(likelihood.method, likelihood.dt, (calibration.begin, float(times[-1])))
        rows = likelihood.particles + FILTERED_SAMPLES * _PATHS_FROM_EACH
        check_fits(2 * rows * len(times) * len(measurements), "the forecast", "Ask for fewer times.")

        end = likelihood.filter.times[-1]
        begins_in_data = is_before(times[0], end)
        is_past = (times <= end) & begins_in_data
        machine, varied = calibration.carried_to(other)
        if other is not None:
            if begins_in_data:
                raise ValueError(
                    f"another machine takes over the filtered particles at the last observation, t = "
                    f"{end:.10g}, but this forecast begins at t = {times[0]:.10g}. Forecast only what comes "
                    "after the data, or use compare for what would have happened."
                )
            span = fitted.problem.span
            _check_same_states(fitted, build_simulation(machine, span, likelihood.method, likelihood.dt))
        with_stops = ParticleFilter(
            calibration.machine,
            calibration.data,
            likelihood.method,
            likelihood.dt,
            calibration.unknowns.varied,
            also_at=times[is_past],
        )
        return cls(measurements, times[is_past], times[~is_past], with_stops, Unknowns(machine, varied, {}))

    def read(
        self, likelihood: ParticleLikelihood, values: Array, random: np.random.Generator
    ) -> tuple[Array, str]:
        """The readings end to end, with a row for each path. Those that fail are NaN, and it says why."""
        measured = None
        if len(self.past):
            measured = MeasuredColumns.of(self.filter.simulation().system, self.measurements)
        record = measured.columns if measured else None
        found = self.filter.run(likelihood.particles, new_key(random), values, record=record)
        if found.impossible:
            width = sum(len(each.until) for each in self.measurements)
            return np.full((_PATHS_FROM_EACH, width), np.nan), found.impossible
        chosen = random.integers(likelihood.particles, size=_PATHS_FROM_EACH)

        # By path, time and measurement: a value, or for a total over periods the running total.
        running = np.zeros((len(chosen), len(self.past) + len(self.future), len(self.measurements)))
        failure = ""
        if len(self.future):
            last = found.last.taken(chosen)
            running[:, len(self.past) :], failure = self._simulated_on(likelihood, last, values, random)
        if measured:
            paths = self._by_measurement(measured, found.paths(chosen))
            running[:, : len(self.past)] = paths[:, np.searchsorted(self.filter.times, self.past)]
            is_total = np.array([each.since is not None for each in self.measurements])
            running[:, len(self.past) :] += paths[:, -1:] * is_total
        return self._readings(running), failure

    def _simulated_on(
        self, likelihood: ParticleLikelihood, last: Snapshot, values: Array, random: np.random.Generator
    ) -> tuple[Array, str]:
        end = max(float(self.future[-1]), last.t)
        span = likelihood.calibration.begin, end
        simulation = build_simulation(self.ahead.machine_at(values), span, likelihood.method, likelihood.dt)
        # Another machine may have other lengths for its fixed waits.
        last = replace(last, stage_numbers=simulation.stage_numbers(last.t, last.states, None))
        measured = MeasuredColumns.of(simulation.system, self.measurements)
        particles = Particles(simulation, last, new_key(random))
        rows = particles.advance(end, measured.columns, self.future, is_last=True)
        return self._by_measurement(measured, rows), next(iter(particles.now.errors.values()), "")

    def _by_measurement(self, measured: MeasuredColumns, rows: Array) -> Array:
        return np.stack([measured.read(rows, k) for k in range(len(self.measurements))], axis=-1)

    def _readings(self, running: Array) -> Array:
        times = np.append(self.past, self.future)
        parts = []
        for k, each in enumerate(self.measurements):
            at_start = 0 if each.since is None else running[:, np.searchsorted(times, each.since), k]
            parts.append(running[:, np.searchsorted(times, each.until), k] - at_start)
        return np.hstack(parts)


def _check_same_states(fitted: Simulation, other: Simulation) -> None:
    """A particle can pass to another machine only if all that it carries means the same there."""

    def carried(simulation: Simulation) -> tuple[list[str], list[str], list[float]]:
        system, process = simulation.system, simulation.code.process
        states = [system.label(i) for i in range(system.size)]
        return states, [process.names[wait.flow] for wait in process.waits], simulation.members.tolist()

    if fitted.system is other.system:
        return
    if fitted.has_equations or other.has_equations or carried(fitted) != carried(other):
        raise ValueError(
            "the other machine cannot take over the filtered particles. It must have the same states and "
            "fixed waits as the fitted one, and neither may need the ODE solver. Fit a model that already "
            "holds the intervention, switched off, and forecast with machine=model.with_params(...)."
        )
