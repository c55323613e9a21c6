"""One problem run for many rows of parameters and initial values.

The runs go through the SIMD lanes if the system suits them. Those that the lanes cannot do, or give up on,
are done one at a time by the full solver.
"""

from collections.abc import Sequence
from ctypes import addressof
from dataclasses import dataclass, field, replace

import numpy as np

from machines.batch.driver import COEFFICIENTS, CONTROL_ROWS, ROWS_FOR_A_STATE, UNFINISHED, LaneBatch, drive
from machines.batch.parallel import share_work
from machines.batch.step import LaneSettings, step_program, suits_lanes
from machines.compile.workspace import Workspace
from machines.expression.tables import Array, Index
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.integrator import Integrator
from machines.integrate.interrupts import check_interrupt
from machines.integrate.output import Columns, Recorder
from machines.integrate.problem import Problem, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.model.event import Event
from machines.native.jit import vector_width
from machines.native.view import address
from machines.solvers.methods import DORMAND_PRINCE

# A lane that needs this many steps, beyond those that the longest step forces on it, is likely stiff.
_MOST_STEPS = 10_000
_MOST_FORCED_STEPS = 1e6
# About ten times the spacing of floats, as a share of the time.
_SHORTEST_STEP = 2e-15
# Compiled code cannot be interrupted, so at worst it is given this many operations in each lane at a time.
_OPERATIONS_AT_A_TIME = 400_000_000
# A step that passes through Python takes as long as this many that do not.
_PYTHON_STEP = 50
_CACHE_LINE = 64


@dataclass
class Outcome:
    """The results of `run_rows`.

    Attributes:
        data: The values by run, output time and column. They are NaN where a run failed or had ended.
        work: What each run cost, in steps of an explicit method; or `UNFINISHED` if it failed.
        errors: Why runs failed, by their numbers.
        notes: Warnings about runs that did not fail, by their numbers.
    """

    data: Array
    work: Index
    errors: dict[int, Exception] = field(default_factory=dict)
    notes: dict[int, str] = field(default_factory=dict)


def problem_of(
    system: CompiledSystem,
    span: tuple[float, float],
    options: SolverOptions,
    events: Sequence[Event] | None = None,
) -> Problem:
    """A problem for `run_rows`, which has no tables by name, and whose past is the machine's own."""
    values = system.vector.filled(0.0, span[0])
    return Problem(system, values, {}, np.zeros(system.own), span, options, system.events_after(events or ()))


def run_rows(
    problem: Problem,
    values: Array,
    starts: Array,
    times: Array,
    columns: Columns | None = None,
    use_lanes: bool = True,
    threads: int = 1,
) -> Outcome:
    """Run a problem once for each row of `values` and `starts`. No run's result depends on another.

    A row of `values` is a whole parameter vector, or its first entries, the rest being the problem's.
    `threads` share the runs that are done one at a time.
    """
    system = problem.system
    vectors = _parameter_vectors(problem, values, starts)
    width = columns.size if columns else system.own
    outcome = Outcome(np.empty((len(starts), len(times), width)), np.full(len(starts), UNFINISHED))
    if use_lanes and has_lanes(problem):
        _in_lanes(
            problem, vectors, np.ascontiguousarray(starts), np.clip(times, *problem.span), columns, outcome
        )

    def alone(run: int) -> None:
        own = replace(problem, values=vectors[run], start=starts[run])
        _alone(own, Recorder(system, times, columns), outcome, run)

    left = np.flatnonzero(outcome.work == UNFINISHED).tolist()
    # Functions that stay in Python are a user's, and may not be safe on threads.
    share_work(alone, left, threads=1 if system.program.calls else threads)
    return outcome


def _parameter_vectors(problem: Problem, values: Array, starts: Array) -> Array:
    system, given = problem.system, values.shape[1]
    vectors = np.empty((len(starts), system.parameters))
    vectors[:, :given] = values
    vectors[:, given:] = problem.values[given:]
    if system.delayed and given < system.parameters:
        # The past that was not given equals each run's own initial values.
        states = np.setdiff1d(np.arange(system.own), problem.history.constant if problem.history else ())
        vectors[:, system.vector.past][:, states] = starts[:, states]
    return vectors


def _alone(problem: Problem, recorder: Recorder, outcome: Outcome, run: int) -> None:
    """Do one run with the full solver, and enter it in the outcome."""
    outcome.data[run] = np.nan
    try:
        integrator = Integrator(problem, recorder)
        integrator.go()
    except Exception as error:
        outcome.errors[run] = ValueError(str(error)) if isinstance(error, IntegrationError) else error
        return
    times, states, outputs = recorder.result()
    outcome.data[run, : len(times)] = np.hstack([states, outputs])
    outcome.work[run] = _work(integrator)
    if integrator.negative:
        t, state = integrator.negative[0]
        outcome.notes[run] = f"{problem.system.label(state)} went negative at t = {t:.6g}"
    elif integrator.underflow:
        outcome.notes[run] = integrator.underflow


def _work(run: Integrator) -> int:
    state = run.state
    if run.system.program.calls or not state.selector.current:
        return int(state.steps * _PYTHON_STEP)
    explicit = run.step.evaluations / (DORMAND_PRINCE.stages - 1)
    implicit = state.selector.implicit
    return int(max(explicit, state.steps + implicit.steps * implicit.cost))


def has_lanes(problem: Problem) -> bool:
    """Whether `run_rows` will try the lanes."""
    start, end = problem.span
    return problem.options.method in ("auto", "RK45") and end > start and suits_lanes(problem.system)


def lane_batch(problem: Problem, times: Array, chosen: Index, lanes: int) -> LaneBatch:
    """Lanes that store the chosen states at these times.

    The caller has yet to set `runs`, and the addresses `values`, `starts`, `out` and `steps`.
    """
    system, options = problem.system, problem.options
    start, end = problem.span
    # Polynomials are needed only for output times between the ends of the span.
    sampled = tuple(chosen.tolist()) if np.any((start < times) & (times < end)) else ()
    program = step_program(system, sampled, lanes)
    shortest = _SHORTEST_STEP * max(abs(start), abs(end))
    settings = LaneSettings(end, shortest, problem.longest_step, options.rtol)
    atol = np.broadcast_to(np.maximum(options.atol, 1e-300), system.size)
    shared = np.concatenate([np.array(settings), atol])

    memory = _aligned(program.slots, lanes)
    memory[system.parameters :][: len(shared)] = shared[:, None]
    block = _aligned(CONTROL_ROWS + ROWS_FOR_A_STATE * system.size + COEFFICIENTS * len(sampled), lanes)
    counters = np.zeros((3, lanes), dtype=np.int64)
    forced_steps = min(2 * (end - start) / problem.longest_step, _MOST_FORCED_STEPS)
    batch = LaneBatch(
        prepare=program.addresses.get("prepare", 0),
        step=program.addresses["step"],
        lanes=lanes,
        memory=address(memory),
        fixed=address(memory) + program.first_fixed * memory.strides[0],
        block=address(block),
        lane_runs=address(counters[0]),
        lane_outputs=address(counters[1]),
        lane_turns=address(counters[2]),
        size=system.size,
        parameters=system.parameters,
        times=address(times),
        count=len(times),
        columns=address(chosen),
        width=len(chosen),
        most_steps=_MOST_STEPS + int(forced_steps),
        start=start,
        shortest=5 * shortest,
    )
    batch.owned = program, memory, block, counters, times, chosen  # Keeps alive what it has the addresses of.
    return batch


def _in_lanes(
    problem: Problem, values: Array, starts: Array, times: Array, columns: Columns | None, outcome: Outcome
) -> None:
    system = problem.system
    if columns is None or not columns.outputs.size:
        chosen = columns.state_index if columns else np.arange(system.size)
        batch = lane_batch(problem, times, chosen, vector_width())
        _drive_in_parts(batch, system, values, starts, outcome.data, outcome.work)
        return
    # Outputs are computed afterwards, from all the states.
    batch = lane_batch(problem, times, np.arange(system.size), vector_width())
    runs = len(starts)
    states = np.empty((runs, len(times), system.size))
    _drive_in_parts(batch, system, values, starts, states, outcome.work)
    nodes = [system.signals[i] for i in columns.output_index.tolist()]
    workspace = Workspace(system.program_for(tuple(nodes), lambda: nodes), problem.values, {})
    outputs = workspace.rows(
        "values", np.tile(times, runs), states.reshape(-1, system.size), np.repeat(values, len(times), axis=0)
    )
    outcome.data[:, :, : columns.states.size] = states[:, :, columns.state_index]
    outcome.data[:, :, columns.states.size :] = outputs.reshape(runs, len(times), len(nodes))


def _drive_in_parts(
    batch: LaneBatch, system: CompiledSystem, values: Array, starts: Array, out: Array, steps: Index
) -> None:
    """Give the compiled loop few enough runs at a time that Ctrl-C is never kept waiting."""
    operations_in_a_run = batch.most_steps * (system.program.cost + 10 * system.size)
    runs_at_a_time = batch.lanes * max(4, _OPERATIONS_AT_A_TIME // operations_in_a_run)
    for first in range(0, len(starts), runs_at_a_time):
        check_interrupt()
        part = slice(first, first + runs_at_a_time)
        batch.runs = len(starts[part])
        batch.values = address(values[part])
        batch.starts = address(starts[part])
        batch.out = address(out[part])
        batch.steps = address(steps[part])
        drive().call(addressof(batch))


def _aligned(rows: int, lanes: int) -> Array:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    room = np.zeros(rows * lanes + _CACHE_LINE)
    first = -address(room) % _CACHE_LINE // room.itemsize
    return room[first : first + rows * lanes].reshape(rows, lanes)
