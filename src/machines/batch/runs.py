"""One problem run for many rows of parameters and initial values."""

from collections.abc import Sequence
from ctypes import addressof
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from machines.batch.driver import STATES, Fleet, drive
from machines.batch.parallel import share_work
from machines.batch.step import SETTINGS, step_program, suits_lanes
from machines.compile.workspace import Workspace
from machines.expression.tables import Array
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

# A lane that needs more steps than this is likely stiff, and is left to the full solver.
_MOST_STEPS = 10_000
# A step that passes through Python takes as long as this many that do not.
_PYTHON_STEP = 50


@dataclass
class Outcome:
    """`data[run, time, column]` is NaN where a run failed or had ended. `work` counts explicit steps."""

    data: Array
    work: Any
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
    events = [trigger.event for trigger in system.triggers] if events is None else events
    return Problem(system, values, {}, np.zeros(system.own), span, options, tuple(events))


def run_rows(
    problem: Problem,
    values: Array,
    starts: Array,
    times: Array,
    columns: Columns | None = None,
    use_lanes: bool = True,
    threads: int = 1,
) -> Outcome:
    """Each row of `values` replaces the first of the problem's. No run's result depends on another."""
    system, (start, end) = problem.system, problem.span
    whole = np.empty((len(starts), system.parameters))
    whole[:, values.shape[1] :], whole[:, : values.shape[1]] = problem.values[values.shape[1] :], values
    if system.delayed and values.shape[1] < system.parameters:
        # The past that was not given equals each run's own initial values.
        follows = np.setdiff1d(np.arange(system.own), problem.history.constant if problem.history else ())
        whole[:, system.vector.past.start + follows] = starts[:, follows]
    width = columns.size if columns else system.own
    outcome = Outcome(np.empty((len(starts), len(times), width)), np.full(len(starts), -1))
    if use_lanes and has_lanes(problem):
        _in_lanes(problem, whole, np.ascontiguousarray(starts), np.clip(times, start, end), columns, outcome)

    def alone(i: int) -> None:
        own = replace(problem, values=whole[i], start=starts[i])
        _alone(own, Recorder(system, times, columns), outcome, i)

    left = np.flatnonzero(outcome.work < 0).tolist()
    share_work(alone, left, threads=1 if system.program.calls else threads)
    return outcome


def _alone(problem: Problem, recorder: Recorder, outcome: Outcome, i: int) -> None:
    outcome.data[i] = np.nan
    try:
        run = Integrator(problem, recorder)
        run.go()
    except Exception as error:
        outcome.errors[i] = ValueError(str(error)) if isinstance(error, IntegrationError) else error
        return
    times, states, outputs = recorder.result()
    outcome.data[i, : len(times)] = np.hstack([states, outputs])
    outcome.work[i] = _work(run)
    if run.underflow:
        outcome.notes[i] = run.underflow
    for t, state in run.negative[:1]:
        outcome.notes[i] = f"{problem.system.label(state)} went negative at t = {t:.6g}"


def _work(run: Integrator) -> int:
    state = run.state
    if run.system.program.calls or not state.stepper:
        return int(state.steps * _PYTHON_STEP)
    explicit = run.step.evaluations / (DORMAND_PRINCE.stages - 1)
    return int(max(explicit, state.steps + state.implicit_steps * state.switching.cost))


def has_lanes(problem: Problem) -> bool:
    start, end = problem.span
    return problem.options.method in ("auto", "RK45") and end > start and suits_lanes(problem.system)


def fleet_for(problem: Problem, times: Array, chosen: Any, lanes: int) -> Fleet:
    """Lanes that read the chosen states at these times. They are yet to be given their runs."""
    system, (start, end), (_, rtol, atol, _) = problem.system, problem.span, problem.options
    sampled = tuple(chosen.tolist()) if np.any((start < times) & (times < end)) else ()
    program = step_program(system, sampled, lanes)
    memory = _aligned(program.slots, lanes)
    block = _aligned(STATES + 3 * system.size + (DORMAND_PRINCE.degree + 1) * len(sampled), lanes)
    settings, shortest = (
        memory[system.parameters :][: SETTINGS + system.size].T,
        2e-15 * max(abs(start), abs(end)),
    )
    settings[:, :SETTINGS] = end, shortest, problem.longest_step, rtol
    settings[:, SETTINGS:] = np.maximum(atol, 1e-300)
    places = np.zeros(3 * lanes, dtype=np.int64)
    fleet = Fleet(
        *(program.addresses.get("prepare", 0), program.addresses["step"], lanes),
        *(
            address(memory),
            address(memory) + 8 * lanes * program.first_fixed,
            address(block),
            address(places),
        ),
        *(system.size, system.parameters, 0, 0, 0, address(times), len(times), address(chosen), len(chosen)),
    )
    fleet.most_steps = _MOST_STEPS + int(min(2 * (end - start) / problem.longest_step, 1e6))
    fleet.start, fleet.shortest = start, 5 * shortest
    fleet.owned = program, memory, block, places, times, chosen  # Keeps alive what it has the addresses of.
    return fleet


def _in_lanes(
    problem: Problem, values: Array, starts: Array, times: Array, columns: Columns | None, outcome: Outcome
) -> None:
    system, has_outputs = problem.system, bool(columns and columns.outputs.size)
    chosen = columns.state_index if columns and not has_outputs else np.arange(system.size)
    fleet, runs = fleet_for(problem, times, chosen, vector_width()), len(starts)
    out = np.empty((runs, len(times), len(chosen))) if has_outputs else outcome.data
    # Few enough runs at a time that an interrupt is never kept waiting.
    chunk = fleet.lanes * max(1, 10**8 // (fleet.most_steps * (system.program.cost + 10 * system.size)))
    for first in range(0, runs, 4 * chunk):
        check_interrupt()
        parts = [array[first : first + 4 * chunk] for array in (values, starts, out, outcome.work)]
        fleet.runs, (fleet.values, fleet.starts, fleet.out, fleet.steps) = len(parts[0]), map(address, parts)
        drive().call(addressof(fleet))
    if columns and has_outputs:
        nodes = [system.signals[i] for i in columns.output_index.tolist()]
        workspace = Workspace(system.program_for(tuple(nodes), lambda: nodes), values[0], {})
        flat, each = out.reshape(-1, system.size), np.repeat(values, len(times), axis=0)
        outputs = workspace.rows("values", np.tile(times, runs), flat, each).reshape(runs, len(times), -1)
        np.concatenate([out[:, :, columns.state_index], outputs], axis=2, out=outcome.data)


def _aligned(rows: int, lanes: int) -> Array:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    room = np.zeros(rows * lanes + 8)
    return room[-address(room) % 64 // 8 :][: rows * lanes].reshape(rows, lanes)
