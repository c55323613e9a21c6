"""`simulate`: stochastic runs of a machine, in which its flows move whole individuals."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from machines.api.dates import Time, Times, as_days, has_dates
from machines.api.ensemble import Ensemble, RecordedRuns
from machines.api.inputs import Inputs
from machines.api.machine import Machine, check_machine
from machines.api.problem import build_problem
from machines.batch.chunks import SharedJob, run_in_chunks
from machines.expression.tables import Array
from machines.integrate.output import DEFAULT_TIMES, Columns, checked_times
from machines.integrate.problem import Problem, SolverOptions, checked_span
from machines.integrate.system import CompiledSystem
from machines.integrate.trajectory import totals_at
from machines.model.errors import callers_level
from machines.model.event import Event, as_events
from machines.model.model import Model
from machines.solvers.memory import check_fits
from machines.stochastic.particles import Particles
from machines.stochastic.process import JumpPassFor
from machines.stochastic.simulation import STOCHASTIC_METHODS, Simulation, check_method
from machines.stochastic.snapshot import RecordedColumns
from wiring import listing

Seed: TypeAlias = int | np.random.Generator | None
_InitialValues: TypeAlias = Mapping[str, ArrayLike] | ArrayLike | None

# How the solver follows the continuous states between jumps. These are the defaults of `solve`.
_SOLVER_OPTIONS = SolverOptions("auto", 1e-6, 1e-9, None)
_MOST_ERRORS_SHOWN = 3


def simulate(
    machine: Machine,
    tspan: Sequence[Time],
    u0: Mapping[str, ArrayLike] | ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    *,
    runs: int = 1,
    seed: Seed = None,
    method: str = "exact",
    dt: float | None = None,
    t_eval: Times | None = None,
    inputs: Inputs | None = None,
    events: Iterable[Event] | Event = (),
    keep: Iterable[str] | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Simulate a machine stochastically: its flows move whole individuals, and `dynamics` holds in between.

    A run that fails leaves NaN, and one warning says which and why. If all fail, that is a `ValueError`.

    Args:
        machine: What to run. It must have flows.
        tspan: The start and the end. They may be dates if the machine has a day 0.
        u0: Initial values, as for `solve`. They are rounded to whole individuals, and totals are kept. A
            value may have an extra first axis, with one entry for each run.
        params: Parameter values by name, for these runs.
        runs: How many runs.
        seed: A whole number or a NumPy generator. It gives the same runs on any number of threads or workers.
        method: `"exact"` for Gillespie's algorithm, `"leap"` for tau-leaping, or `"binomial"` for fixed
            Euler-multinomial steps. Only the last takes flows with `noise`.
        dt: The step of `"binomial"`, which needs one. For `"leap"` it is the longest leap, and by default
            leaps are chosen so that no rate changes much in one.
        t_eval: The times to output. By default there are 101, evenly spaced. With `"binomial"` they must be
            ends of steps, and the default times are moved to the nearest ends.
        inputs: For each outer input a number, a function of `t` or a `Series`.
        events: Events besides the boxes' own. Their functions take `(u, x, p, t)`.
        keep: The only states, outputs and flows to store.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. By default, a thread for each core.
    """
    check_machine(machine, "what simulate runs")
    spec = machine.model.spec
    span = checked_span(as_days(spec, tspan, "tspan"))
    runs = checked_count(runs, "runs")
    check_method(method, dt, span)
    u0, starts = _starts_by_run(machine.model, u0, runs)
    build = partial(build_simulation, machine, span, method, dt, u0, params, inputs, as_events(events))
    job = _SimulationJob(build, starts, random_key(seed))
    warn_of_rounding(job.simulation, job.starts)

    kept = None if keep is None else Columns.named(job.simulation.system, keep)
    asked = None if t_eval is None else as_days(spec, t_eval, "t_eval")
    times = _output_times(job.simulation, asked, kept)
    is_dated = has_dates(tspan) or has_dates(t_eval)
    ensemble = Ensemble(_SimulatedRuns(job, runs, times), kept, spec if is_dated else None, executor)
    _report_failures(ensemble)
    return ensemble


def build_simulation(
    machine: Machine,
    span: tuple[float, float],
    method: str,
    dt: float | None,
    u0: _InitialValues = None,
    params: Mapping[str, ArrayLike] | None = None,
    inputs: Inputs | None = None,
    events: tuple[Event, ...] = (),
) -> Simulation:
    """The arguments are those of `simulate`, once checked. With new numbers, nothing is compiled again."""
    build = partial(build_problem, machine, span, _SOLVER_OPTIONS, u0, params, inputs, events=events)
    problem = build(jump_pass=JumpPassFor(STOCHASTIC_METHODS[method].jump_pass, machine.model.spec))
    simulation = Simulation(problem, method, dt, partial(_expected_jumps, build))
    process = simulation.code.process
    if process.independent:
        warnings.warn(
            f"the flow {listing(process.names[k] for k in process.independent)} has each=, but what feeds it "
            "is not a flow or a sum of flows, on wires without weights. So it is an ordinary rate, and its "
            "events are independent of any others. Name the output after its flow, and use share= for a "
            "part of it.",
            stacklevel=callers_level(),
        )
    return simulation


def _expected_jumps(build_deterministic: Callable[[], Problem], simulation: Simulation) -> float:
    """As many individuals as the machine's equations move; infinitely many if those blow up."""
    try:
        problem = build_deterministic()
    except ValueError:  # A stochastic run can follow some waits that the equations cannot.
        return 0.0
    system = problem.system
    first_flow = system.own + len(system.signals) - len(simulation.sizes)
    flows = first_flow + simulation.code.positions
    sizes = np.unique(simulation.sizes)
    flows_by_size = tuple(tuple(flows[simulation.sizes == size].tolist()) for size in sizes)
    try:
        return float(totals_at(problem, flows_by_size, np.array(problem.span[1:]))[0] @ (1 / sizes))
    except ValueError:
        return math.inf


def checked_count(count: object, name: str) -> int:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}.")
    return int(count)


def random_key(seed: Seed) -> int:
    """The number from which all the random streams of a simulation are seeded."""
    try:
        return int(np.random.default_rng(seed).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number of at least 0, or a generator, not {seed!r}."
        ) from None


def _starts_by_run(model: Model, u0: _InitialValues, runs: int) -> tuple[_InitialValues, Array | None]:
    """The first run's `u0`; and if the runs differ, a row of initial values for each, NaN where computed."""

    def is_by_run(initial_values: _InitialValues, value: object) -> bool:
        """A shape that `solve` accepts means what it does there."""
        try:
            model.started(initial_values)
        except ValueError:
            return np.asarray(value, dtype=object).shape[:1] == (runs,)
        return False

    each_run: Iterable[_InitialValues]
    if items := getattr(u0, "items", None):
        given = dict(items())
        by_run = {name: np.asarray(value) for name, value in given.items() if is_by_run({name: value}, value)}
        if not by_run:
            return u0, None
        each_run = (given | {name: value[run] for name, value in by_run.items()} for run in range(runs))
    elif is_by_run(u0, u0) and np.asarray(u0, dtype=object).ndim == 2:
        each_run = np.asarray(u0)
    else:
        return u0, None
    check_fits(runs * len(model.start), f"the initial values of {runs:,} runs", "Ask for fewer runs.")
    first, *others = each_run
    return first, np.array([model.started(each) for each in (first, *others)])


def warn_of_rounding(simulation: Simulation, starts: Array | None = None) -> None:
    """Warn if rounding to whole individuals changes what the initial values, or any row of them, mean."""
    starts = simulation.problem.start[None] if starts is None else starts
    infected = list(simulation.system.spec.infected)
    whole = simulation.whole(starts)
    if np.any(starts[:, infected].any(axis=1) & ~whole[:, infected].any(axis=1)):
        fault = "the infected at the start are less than one individual, and are rounded to none"
    elif len(shares := simulation.rounding.parts_of_one(starts[0])):
        fault = f"{simulation.system.label(shares[0])} is part of a population of only one individual"
    else:
        return
    advice = "Start with more; or, if the states are shares, give their flows size=1 / population."
    warnings.warn(f"{fault}. {advice}", stacklevel=callers_level())


def _output_times(simulation: Simulation, t_eval: ArrayLike | None, kept: Columns | None) -> Array:
    system = simulation.system
    start, end = span = simulation.problem.span
    width = kept.size if kept else system.own + system.outputs.size
    if t_eval is not None:
        times = checked_times(t_eval, span, width)
        # The last step is shortened, so that it ends with the span.
        simulation.check_reachable(times[times < end], lambda _: "a time in t_eval")
        return times
    times = np.linspace(start, end, DEFAULT_TIMES)
    if simulation.method == "binomial" and simulation.dt:
        steps = np.unique(np.rint((times - start) / simulation.dt))
        ends = start + simulation.dt * steps
        times = np.append(ends[ends < end - 1e-6 * simulation.dt], end)
    return checked_times(times, span, width)


def _report_failures(ensemble: Ensemble) -> None:
    errors = ensemble.errors
    if len(errors) == len(ensemble):
        raise ValueError(errors[0])
    if errors:
        heading = (
            f"{len(errors):,} of {len(ensemble):,} runs failed, and left NaN. Ensemble.errors lists them:"
        )
        lines = [f"  run {run}: {errors[run]}" for run in sorted(errors)[:_MOST_ERRORS_SHOWN]]
        warnings.warn("\n".join([heading, *lines]), stacklevel=callers_level())


@dataclass(frozen=True)
class _RunRequest:
    """Which runs to do, and what to record of them at which times. A slice of it has some of the runs."""

    runs: range
    columns: RecordedColumns
    times: Array

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, rows: slice) -> _RunRequest:
        return replace(self, runs=self.runs[rows])


class _SimulationJob(SharedJob[_RunRequest, RecordedRuns]):
    """Does a chunk of runs as one set of particles, which it advances once, from the start to the end.

    Attributes:
        simulation: What is run.
        starts: The initial values of each run, or None if all have the simulation's.
    """

    fewest_runs = 1
    starts_alone = False

    def __init__(self, build: Callable[[], Simulation], starts: Array | None, key: int) -> None:
        super().__init__(build, starts, key)
        self.simulation = build()
        self.starts = (
            None if starts is None else np.where(np.isnan(starts), self.simulation.problem.start, starts)
        )
        self._key = key

    def __call__(self, table: _RunRequest) -> RecordedRuns:
        runs = table.runs
        starts = None if self.starts is None else self.starts[runs.start : runs.stop]
        particles = Particles.at_start(self.simulation, len(runs), self._key, first=runs.start, starts=starts)
        end = self.simulation.problem.span[1]
        data = particles.advance(end, table.columns, table.times, is_last=True)
        errors = {runs[row]: error for row, error in particles.now.errors.items()}
        return RecordedRuns(data, np.minimum(particles.now.ends, end), errors)


@dataclass(frozen=True)
class _SimulatedRuns:
    """The `RunSource` of `simulate`: so many runs of a job, recorded at these times."""

    job: _SimulationJob
    runs: int
    times: Array

    @property
    def system(self) -> CompiledSystem:
        return self.job.simulation.system

    def record(self, columns: RecordedColumns, executor: Executor | None) -> RecordedRuns:
        whole = RecordedRuns.empty(self.runs, len(self.times), columns)

        def collect(rows: slice, chunk: RecordedRuns) -> None:
            whole.data[rows] = chunk.data
            whole.ends[rows] = chunk.ends
            whole.errors.update(chunk.errors)

        self.job.size = len(self.times) * columns.width + 2 * self.system.size
        run_in_chunks(self.job, _RunRequest(range(self.runs), columns, self.times), collect, executor)
        return whole
