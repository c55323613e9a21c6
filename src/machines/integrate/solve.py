"""`solve`: from a machine and what the user says of a run, to a problem, and on to its solution."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from machines.define.event import Event, as_events
from machines.define.machine import Machine, check_machine
from machines.define.structure import Structure
from machines.expression.tables import Array
from machines.integrate.faults import Fault
from machines.integrate.field import computed_start
from machines.integrate.history import Heritage
from machines.integrate.inputs import Closed, close
from machines.integrate.output import Columns, Recorder, checked_times
from machines.integrate.past import EARLIER, SETTINGS, Continuation
from machines.integrate.problem import Problem, Stepping, checked_span
from machines.integrate.run import Run
from machines.integrate.solution import Solution, SolveError
from machines.integrate.system import System
from machines.integrate.tableau import DEGREE, FIXED_STEP
from machines.integrate.tape import check_fits
from machines.trace.body import Body, state_role, trace_event, trigger_of
from machines.trace.callback import NewQuestion
from machines.trace.function import Trace, trace
from machines.trace.role import Scope
from wiring.errors import listing


def solve(
    machine: Machine,
    tspan: Sequence[float],
    u0: Mapping[str, Any] | Sequence[float] | Array | None = None,
    params: Mapping[str, Any] | None = None,
    *,
    inputs: Mapping[str, Any] | None = None,
    history: Mapping[str, Any] | Callable[..., Any] | Solution | None = None,
    t_eval: Sequence[float] | Array | None = None,
    method: str = "auto",
    rtol: float = 1e-6,
    atol: float | Sequence[float] | Array = 1e-9,
    dt: float | None = None,
    events: Iterable[Event] | Event = (),
    keep: Iterable[str] | None = None,
) -> Solution:
    """Run a machine from `tspan[0]` to `tspan[1]`, or raise `SolveError`.

    Args:
        machine: What to run.
        tspan: The start and the end.
        u0: Initial values by name, or all of them as a vector.
        params: Parameter values by name, for this run.
        inputs: For each outer input a number, a function of `t` or a `Series`.
        history: The past: values by name, a function of `(p, t)`, or a `Solution` to continue.
        t_eval: The times to output. By default they are those of the steps.
        method: `"auto"`, a method of `scipy.integrate.solve_ivp`, or `"euler"` or `"rk4"` with `dt`.
        rtol: The relative error allowed in one step.
        atol: The absolute error allowed in one step: one number, or one for each state.
        dt: The step of a fixed-step method, or the longest step of any other.
        events: Events besides the boxes' own. Their functions take `(u, x, p, t)`.
        keep: The only states and outputs to store.
    """
    check_machine(machine, "what solve runs")
    stepping = Stepping.checked(method, rtol, atol, dt, machine._structure.states.size)
    problem = pose(machine, checked_span(tspan), stepping, u0, params, inputs, history, as_events(events))
    system, (start, end) = problem.system, problem.span
    columns = None if keep is None else Columns.named(system, keep)
    width = columns.size if columns else system.own
    times = None if t_eval is None else checked_times(t_eval, problem.span, width)
    if dt and times is None:
        each = width + 1 if columns else (DEGREE + 2) * system.size + 2
        check_fits(
            (end - start) / dt * each, f"{(end - start) / dt:,.0f} steps", "Give t_eval, or a longer dt."
        )
    recorder = Recorder(system, times, columns)
    try:
        run = Run(problem, recorder)
        run.go()
    except NewQuestion:
        # A function that is called back has shown one more lag, which its new trace provides for.
        return solve(
            machine, tspan, u0, params, inputs=inputs, history=history, t_eval=t_eval, method=method,
            rtol=rtol, atol=atol, dt=dt, events=events, keep=keep,
        )  # fmt: skip
    except Fault as fault:
        raise SolveError(str(fault), Solution(run, recorder)) from None
    if run.negative:
        states = (f"{system.label(i)} at t = {t:.6g}" for t, i in run.negative)
        warnings.warn(f"a state that must be nonnegative went negative: {listing(states, 5)}.", stacklevel=2)
    if run.underflow:
        warnings.warn(run.underflow, stacklevel=2)
    solution = Solution(run, recorder)
    if columns:
        solution._check_outputs(solution._outputs[0], columns.output_index, solution.t)
    return solution


def pose(
    machine: Machine,
    span: tuple[float, float],
    stepping: Stepping,
    u0: Any = None,
    params: Any = None,
    inputs: Any = None,
    history: Any = None,
    events: tuple[Event, ...] = (),
) -> Problem:
    structure, closed = machine._structure, close(machine, inputs)
    body, tables, values = closed.body, closed.tables, structure.params.updated(machine._values, params)
    if closed.labels:
        values = np.concatenate([values, closed.numbers])
    heritage, continuation, earlier = None, None, history if isinstance(history, Solution) else None
    if earlier:
        heritage, reached = earlier._heritage(structure.states, span[0])
        machine = machine._with(machine._values, reached)
    start = _start(machine, body, values, u0)
    if structure.delayed or history is not None:
        setting = (span[0], structure.params.layout.labels + closed.labels, values)
        heritage = (heritage or Heritage.given(history, structure.states, start, span[0])).with_setting(
            setting
        )
    past = heritage if structure.delayed else None
    if past and past.tape:
        changed, settings = past.changes()
        continuation, tables = Continuation(changed), {**tables, EARLIER: past.tape, SETTINGS: settings}
    traces = (
        _traced(structure, closed, values, start, events, past) if events or (past and past.history) else ()
    )
    constant = past.constant if past else ()
    # The system is made anew only if the traces of the run's own functions are new.
    key = ("system", constant, continuation, *[each and each.graph for each in traces])
    system: System = body.cache.get(key) or body.remember(
        key, partial(_system, structure, closed, events, traces, constant, continuation)
    )
    if system.is_random and stepping.method not in FIXED_STEP:
        raise ValueError(
            "a function draws random numbers, so a step's error cannot be judged. Draw them beforehand, "
            'into a Series, or use method="euler" with dt.'
        )
    if past:
        values = np.concatenate([values, (span[0], past.origin), past.before])
    if body.triggers:
        events = (*events, *(trigger.event for trigger in body.triggers))
    spent = earlier._fired_at(span[0], system, events) if earlier else frozenset()
    return Problem(system, values, tables, start, span, stepping, events, spent, heritage)


def _start(machine: Machine, body: Body, values: Array, u0: Any) -> Array:
    is_own = u0 is None and values is machine._values
    last = body.cache.get("start")
    if is_own and last and last[0] is values and last[1] is machine._start:
        known: Array = last[2]
        return known
    start = machine._started(u0)
    if np.count_nonzero(start != start):
        start = computed_start(body, values, start)
        if np.count_nonzero(np.isfinite(start)) < len(start):
            i = np.flatnonzero(~np.isfinite(start))[0]
            raise ValueError(
                f"with these parameters, the initial value of {machine.state_names[i]} is {start[i]}."
            )
    if is_own and not body.callbacks:
        body.cache["start"] = values, machine._start, start
    return start


def _traced(
    structure: Structure,
    closed: Closed,
    values: Array,
    start: Array,
    events: tuple[Event, ...],
    past: Heritage | None,
) -> list[Trace | None]:
    """The run's own functions: its history, then each event's condition and effect."""
    params = structure.params
    own = values[: params.layout.size]
    scope = Scope(structure.states, closed.inputs, params.layout, start, own, params.identity(own))
    history = (
        trace(state_role(past.history, "history", "pt", scope, "omit")) if past and past.history else None
    )
    traces = [history, *(each for event in events for each in trace_event(event, "uxpt", scope))]
    for complaint in {each.callback.complaint for each in traces if each and each.callback}:
        warnings.warn(complaint, stacklevel=4)
    return traces


def _system(
    structure: Structure,
    closed: Closed,
    events: tuple[Event, ...],
    traces: Sequence[Trace | None],
    constant: tuple[int, ...],
    continuation: Continuation | None,
) -> System:
    body, history, replaced = closed.body, traces[0] if traces else None, set(constant)
    whole = body.variant() if any(traces) else replace(body)
    given = whole.add(history)[0] if history else [None] * len(body.rates)
    own = [None if i in replaced else node for i, node in enumerate(body.history)]
    whole.history = [old if new is None else new for new, old in zip(given, own, strict=True)]
    pairs = zip(traces[1::2], traces[2::2], strict=True)
    triggers = [trigger_of(whole, event, pair) for event, pair in zip(events, pairs, strict=True)]
    whole.triggers = [*closed.fed_into(whole.graph, triggers), *body.triggers]
    powers = {name: table.coefs.shape[1] for name, table in closed.tables.items()}
    return System(structure, whole, powers, continuation)
