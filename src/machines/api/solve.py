"""`solve`: one deterministic run of a machine."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

from numpy.typing import ArrayLike

from machines.api.dates import Time, Times, as_days, has_dates
from machines.api.inputs import Inputs
from machines.api.machine import Machine, check_machine
from machines.api.problem import build_problem
from machines.api.reading import RunReader
from machines.api.solution import Solution, SolveError
from machines.expression.tables import Array
from machines.integrate.history import GivenHistory
from machines.integrate.output import Columns, checked_times
from machines.integrate.problem import Problem, SolverOptions, checked_span
from machines.integrate.ticks import step_times
from machines.integrate.trajectory import Trajectory, integrate
from machines.model.errors import callers_level
from machines.model.event import Event, as_events
from machines.model.spec import ModelSpec
from machines.solvers.dense_output import FEWEST_POWERS
from machines.solvers.memory import check_fits
from machines.trace.fallback.callback import NewQuestion
from wiring import listing


def solve(
    machine: Machine,
    tspan: Sequence[Time],
    u0: Mapping[str, ArrayLike] | Sequence[float] | Array | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    *,
    inputs: Inputs | None = None,
    history: GivenHistory | Solution | None = None,
    t_eval: Times | None = None,
    method: str = "auto",
    rtol: float = 1e-6,
    atol: float | Sequence[float] | Array = 1e-9,
    dt: float | None = None,
    events: Iterable[Event] | Event = (),
    keep: Iterable[str] | None = None,
    wrt: Iterable[str] = (),
) -> Solution:
    """Run a machine from `tspan[0]` to `tspan[1]`, or raise `SolveError`.

    Args:
        machine: What to run.
        tspan: The start and the end. They may be dates if the machine has a day 0.
        u0: Initial values by name, or all of them as a vector.
        params: Parameter values by name, for this run.
        inputs: For each outer input a number, a function of `t` or a `Series`.
        history: The past: values by name, a function of `(p, t)`, or a `Solution` to continue.
        t_eval: The times or dates to output. By default they are those of the steps.
        method: `"auto"`, `"Rodas5P"`, a method of SciPy's `solve_ivp`, or `"euler"` or `"rk4"` with `dt`.
        rtol: The relative error allowed in one step.
        atol: The absolute error allowed in one step: one number, or one for each state.
        dt: The step of a fixed-step method, or the longest step of any other.
        events: Events besides the boxes' own. Their functions take `(u, x, p, t)`.
        keep: The only states and outputs to store.
        wrt: The parameters, initial values and constant inputs that `Solution.sensitivity` may be asked for.
    """
    check_machine(machine, "what solve runs")
    spec = machine.model.spec
    options = SolverOptions.checked(method, rtol, atol, dt, spec.states.size)
    span, asked_times, is_dated = run_times(spec, tspan, t_eval)
    if u0 is None and history is None:
        warn_of_start(machine, span[0], params)
    events = as_events(events)
    if isinstance(keep, Iterator):
        keep = list(keep)  # The run may start again, and read it a second time.
    while True:
        problem = build_problem(machine, span, options, u0, params, inputs, history, events, wrt)
        columns = None if keep is None else Columns.named(problem.system, keep)
        try:
            trajectory = integrate(problem, _output_times(problem, asked_times, columns), columns)
            break
        except NewQuestion:
            # A function that stays in Python has asked for one more lag, which its next trace provides.
            continue
    solution = Solution(RunReader(trajectory), spec, is_dated)
    if trajectory.failure:
        raise SolveError(trajectory.failure, solution)
    _warn_about(trajectory)
    if columns:
        solution.reader.check_outputs(trajectory.outputs, columns.output_index, trajectory.times)
    return solution


def warn_of_start(machine: Machine, begin: float, params: Mapping[str, ArrayLike] | None = None) -> None:
    """Warn if a machine's initial states were made for another time than the one at which a run begins.

    A model from the library says so through its attribute `start_warning`. That is a function of the machine
    and the time, which gives the warning's text or None.
    """
    start_warning = getattr(machine, "start_warning", None)
    if start_warning and (text := start_warning(machine.with_params(params or {}), begin)):
        warnings.warn(text, stacklevel=callers_level())


def run_times(
    spec: ModelSpec, tspan: Sequence[Time], t_eval: Times | None
) -> tuple[tuple[float, float], ArrayLike | None, bool]:
    """The checked span and the output times, in days; and whether either had a date in it."""
    if not (has_dates(tspan) or has_dates(t_eval)):
        return checked_span(tspan), cast("ArrayLike | None", t_eval), False
    span = checked_span(as_days(spec, tspan, "tspan"))
    return span, None if t_eval is None else as_days(spec, t_eval, "t_eval"), True


def _output_times(problem: Problem, t_eval: ArrayLike | None, columns: Columns | None) -> Array | None:
    """The times at which to store the columns, or None for the end of each step."""
    system, dt = problem.system, problem.options.dt
    if t_eval is not None:
        return checked_times(t_eval, problem.span, columns.size if columns else system.own)
    times = step_times(problem)
    if times is None and dt:
        start, end = problem.span
        steps = (end - start) / dt
        # Without `keep`, each step's polynomial is stored as well as its time and its states.
        numbers_in_a_step = columns.size + 1 if columns else (FEWEST_POWERS + 1) * system.size + 2
        check_fits(steps * numbers_in_a_step, f"{steps:,.0f} steps", "Give t_eval, or a longer dt.")
    return times


def _warn_about(trajectory: Trajectory) -> None:
    if trajectory.negative:
        label = trajectory.problem.system.label
        states = listing((f"{label(state)} at t = {t:.6g}" for t, state in trajectory.negative), 5)
        message = f"a state that must be nonnegative went negative: {states}. {trajectory.negative_cause}"
        warnings.warn(message.rstrip(), stacklevel=callers_level())
    if trajectory.underflow:
        warnings.warn(trajectory.underflow, stacklevel=callers_level())
