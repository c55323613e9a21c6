"""`solve`: from a machine and what the user says of a run, to a problem, and on to its solution."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from machines.api.continuing import fired_at, history_until
from machines.api.derivatives import check_differentiable, checked_directions, with_sensitivities
from machines.api.field import computed_start
from machines.api.inputs import Closed, close
from machines.api.machine import Machine, check_machine
from machines.api.solution import Solution, SolveError
from machines.expression.tables import Array
from machines.integrate.blank import FEWEST_POWERS
from machines.integrate.diagnostics import IntegrationError
from machines.integrate.history import History
from machines.integrate.integrator import Integrator
from machines.integrate.output import Columns, Recorder, checked_times
from machines.integrate.problem import Problem, SolverOptions, checked_span
from machines.integrate.system import CompiledSystem
from machines.integrate.ticks import step_times
from machines.model.event import Event, as_events
from machines.model.spec import ModelSpec
from machines.model.starts import check_start
from machines.model.system import OpenSystem
from machines.model.variables import Direction
from machines.replicas.unfolding import edited
from machines.solvers.memory import check_fits
from machines.solvers.methods import FIXED_STEP
from machines.trace.fallback.callback import NewQuestion
from machines.trace.function import Trace, trace
from machines.trace.function_spec import Scope
from machines.trace.primitive import depending_on, state_function, trace_event, trigger_of
from machines.transform.delays import EARLIER, SETTINGS, Continuation
from machines.transform.passes import JumpPass
from machines.transform.waits.cohorts import Totals
from wiring import listing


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
    wrt: Iterable[str] = (),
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
        method: `"auto"`, `"Rodas5P"`, a method of SciPy's `solve_ivp`, or `"euler"` or `"rk4"` with `dt`.
        rtol: The relative error allowed in one step.
        atol: The absolute error allowed in one step: one number, or one for each state.
        dt: The step of a fixed-step method, or the longest step of any other.
        events: Events besides the boxes' own. Their functions take `(u, x, p, t)`.
        keep: The only states and outputs to store.
        wrt: The parameters, initial values and constant inputs that `Solution.sensitivity` may be asked for.
    """
    check_machine(machine, "what solve runs")
    options = SolverOptions.checked(method, rtol, atol, dt, machine.model.spec.states.size)
    problem = build_problem(
        machine, checked_span(tspan), options, u0, params, inputs, history, as_events(events), wrt
    )
    system, (start, end) = problem.system, problem.span
    columns = None if keep is None else Columns.named(system, keep)
    width = columns.size if columns else system.own
    times = step_times(problem) if t_eval is None else checked_times(t_eval, problem.span, width)
    if dt and times is None:
        each = width + 1 if columns else (FEWEST_POWERS + 1) * system.size + 2
        check_fits(
            (end - start) / dt * each, f"{(end - start) / dt:,.0f} steps", "Give t_eval, or a longer dt."
        )
    recorder = Recorder(system, times, columns)
    try:
        run = Integrator(problem, recorder)
        run.go()
    except NewQuestion:
        # A function that is called back has shown one more lag, which its new trace provides for.
        return solve(
            machine, tspan, u0, params, inputs=inputs, history=history, t_eval=t_eval, method=method,
            rtol=rtol, atol=atol, dt=dt, events=events, keep=keep, wrt=wrt,
        )  # fmt: skip
    except IntegrationError as fault:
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


def build_problem(
    machine: Machine,
    span: tuple[float, float],
    options: SolverOptions,
    u0: Any = None,
    params: Any = None,
    inputs: Any = None,
    history: Any = None,
    events: tuple[Event, ...] = (),
    wrt: Any = (),
    totals: Totals = (),
    jump_pass: JumpPass | None = None,
) -> Problem:
    spec, closed = machine.model.spec, close(machine.model, inputs)
    body, tables, values = closed.body, closed.tables, spec.params.updated(machine.model.values, params)
    if closed.labels:
        values = np.concatenate([values, closed.numbers])
    chain, continuation, earlier = None, None, history if isinstance(history, Solution) else None
    is_delayed = spec.delayed or (body.has_waits and not jump_pass)
    if earlier:
        chain, reached = history_until(earlier, spec.states, span[0], is_delayed)
        machine = machine.holding(replace(machine.model, start=reached))
    start = _start(machine, body, values, u0)
    if is_delayed or history is not None:
        setting = (span[0], spec.params.layout.labels + closed.labels, values)
        chain = (chain or History.given(history, spec.states, start, span[0])).with_setting(setting)
        chain = chain.with_stages(body.stages, start, span[0], spec.states.labels) if body.stages else chain
    past = chain if is_delayed else None
    if past and past.dense:
        changed, settings = past.changes()
        continuation, tables = Continuation(changed), {**tables, SETTINGS: settings}
    traces = _traced(spec, closed, values, start, events, past) if events or (past and past.function) else ()
    constant = past.constant if past else ()
    # The system is made anew only if the traces of the run's own functions are new.
    directions = checked_directions(spec, body, values, wrt)
    asked = (constant, continuation, directions, totals, jump_pass)
    key = ("system", *asked, *[each and each.graph for each in traces])
    system: CompiledSystem = body.cache.get(key) or body.remember(
        key, partial(_system, spec, closed, events, traces, *asked)
    )
    if system.is_random and options.method not in FIXED_STEP and system.graph.find(system.rates, "call"):
        raise ValueError(
            "a function draws random numbers, so a step's error cannot be judged. Draw them beforehand, "
            'into a Series, or use method="euler" with dt.'
        )
    if past:
        values = system.vector.filled(values, span[0], past.origin, past.before)
    if chain and (chain.hidden or body.has_waits):
        hidden = system.hidden.labels[: system.totals.start - system.own]
        chain = chain.with_hidden(hidden) if chain.dense else replace(chain, hidden=tuple(hidden))
    if continuation and chain and chain.dense:
        tables[EARLIER] = chain.dense
    if len(system.triggers) > len(events):
        events = (*events, *(trigger.event for trigger in system.triggers[len(events) :]))
    spent = fired_at(earlier, span[0], system, events) if earlier else frozenset()
    problem = Problem(system, values, tables, start, span, options, events, spent, chain)
    return with_sensitivities(problem, body, machine.model.started(u0)) if directions else problem


def _start(machine: Machine, body: OpenSystem, values: Array, u0: Any) -> Array:
    is_own = u0 is None and values is machine.model.values
    last = body.cache.get("start")
    if is_own and last and last[0] is values and last[1] is machine.model.start:
        known: Array = last[2]
        return known
    start = machine.model.started(u0)
    if np.count_nonzero(start != start):
        start = computed_start(body, values, start)
        check_start(machine.model.spec, start)
    if is_own and not body.callbacks:
        body.cache["start"] = values, machine.model.start, start
    return start


def _traced(
    spec: ModelSpec,
    closed: Closed,
    values: Array,
    start: Array,
    events: tuple[Event, ...],
    past: History | None,
) -> list[Trace | None]:
    """The run's own functions: its history, then each event's condition and effect."""
    params = spec.params
    own = values[: params.layout.size]
    scope = Scope(spec.states, closed.inputs, params.layout, start, own, params.identity(own))
    history = (
        trace(state_function(past.function, "history", "pt", scope, "omit"))
        if past and past.function
        else None
    )
    traces = [history, *(each for event in events for each in trace_event(event, "uxpt", scope))]
    for complaint in {each.callback.complaint for each in traces if each and each.callback}:
        warnings.warn(complaint, stacklevel=4)
    return traces


def _system(
    spec: ModelSpec,
    closed: Closed,
    events: tuple[Event, ...],
    traces: Sequence[Trace | None],
    constant: tuple[int, ...],
    continuation: Continuation | None,
    wrt: tuple[Direction, ...],
    totals: Totals,
    jump_pass: JumpPass | None,
) -> CompiledSystem:
    whole = closed.body
    if any(traces) or constant:
        whole = edited(whole, partial(_with_own, events, traces, set(constant)), by_position=True)
    powers = {name: table.coefs.shape[1] for name, table in closed.tables.items()}
    if wrt:
        check_differentiable(whole, continuation)
    return CompiledSystem(spec, whole, powers, continuation, wrt=wrt, totals=totals, jump_pass=jump_pass)


def _with_own(
    events: tuple[Event, ...], traces: Sequence[Trace | None], replaced: set[int], body: OpenSystem
) -> OpenSystem:
    """The system with the run's own history and events. The states in `replaced` have a constant past."""
    whole, history = depending_on(body.editable(), traces), traces[0] if traces else None
    given = history.into(whole.graph) if history else [None] * len(body.rates)
    own = [None if i in replaced else node for i, node in enumerate(body.history)]
    pairs = zip(traces[1::2], traces[2::2], strict=True)
    triggers = [trigger_of(whole.graph, event, pair) for event, pair in zip(events, pairs, strict=True)]
    return replace(
        whole,
        history=[old if new is None else new for new, old in zip(given, own, strict=True)],
        triggers=[*Closed(body).fed_into(whole.graph, triggers), *body.triggers],
    )
