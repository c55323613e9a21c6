"""From a machine, and what the user says of one run, to the `Problem` that the solver integrates."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from numpy.typing import ArrayLike

from machines.api.continuing import fired_at, history_until
from machines.api.dates import check_day_zero
from machines.api.derivatives import check_differentiable, checked_directions, with_sensitivities
from machines.api.field import checked_start
from machines.api.inputs import Closed, Inputs, close, with_inputs_fed
from machines.api.machine import Machine
from machines.api.solution import Solution
from machines.compose.erlang import staged_additions
from machines.expression.tables import Array, Table
from machines.integrate.history import GivenHistory, History, Setting
from machines.integrate.problem import Problem, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.model.errors import callers_level
from machines.model.event import Event
from machines.model.names import Layout
from machines.model.spec import ModelSpec
from machines.model.stages import has_stages, staged_values, totals_layout
from machines.model.system import OpenSystem
from machines.model.variables import Direction
from machines.replicas.unfolding import edited
from machines.solvers.methods import FIXED_STEP
from machines.trace.function import Trace, trace
from machines.trace.function_spec import Scope
from machines.trace.primitive import depending_on, state_function, trace_event, trigger_of
from machines.transform.delays import EARLIER, SETTINGS, Restart
from machines.transform.passes import JumpPass


class _Additions(NamedTuple):
    """What one run adds to the machine's own equations.

    Attributes:
        events: The run's events.
        event_traces: For each of them, the traces of its condition and of its effect.
        history: The trace of the run's history function, if it has one.
        constant_past: The states whose past is a given number, in place of the machine's own history.
    """

    events: tuple[Event, ...] = ()
    event_traces: tuple[tuple[Trace | None, Trace | None], ...] = ()
    history: Trace | None = None
    constant_past: tuple[int, ...] = ()

    @property
    def traces(self) -> list[Trace | None]:
        return [self.history, *(each for pair in self.event_traces for each in pair)]


_NO_ADDITIONS = _Additions()


def build_problem(
    machine: Machine,
    span: tuple[float, float],
    options: SolverOptions,
    u0: Mapping[str, ArrayLike] | ArrayLike | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    inputs: Inputs | None = None,
    history: GivenHistory | Solution | None = None,
    events: tuple[Event, ...] = (),
    wrt: Iterable[str | Direction] = (),
    jump_pass: JumpPass | None = None,
) -> Problem:
    """The arguments are those of `solve`. With a `jump_pass`, it is the problem between stochastic jumps."""
    model, spec = machine.model, machine.model.spec
    start_time = span[0]
    closed = close(model, inputs)
    check_day_zero(spec, closed.tables.values())
    constants = closed.constants(spec.params.updated(model.values, params))
    is_delayed = spec.delayed or (closed.body.has_waits and not jump_pass)

    past = None
    if isinstance(history, Solution):
        past, reached = history_until(history, spec, start_time, is_delayed)
        model = replace(model, start=reached)
    stated_start = model.started(u0)
    start = checked_start(model, closed.body, constants, stated_start)
    if not isinstance(history, Solution) and (is_delayed or history is not None):
        past = History.given(history, spec.states, start, start_time)
    if past:
        past = _joined_to_run(past, spec, closed, constants, start, start_time)

    # A machine without delays never reads its past. It only hands it on to a run that continues this one.
    read_past = past if is_delayed else None
    restart, tables = _restart(read_past, closed.tables)
    additions = _traced_additions(spec, closed, constants, start, events, read_past)
    directions = checked_directions(spec, closed.body, constants, wrt)
    system = _compiled_system(spec, closed, additions, restart, directions, jump_pass)
    _check_error_control(system, options)

    if past and (past.hidden or closed.body.has_waits):
        past = past.with_hidden(system.hidden.labels[: system.totals.start - system.own])
    if restart and past and past.dense:
        tables[EARLIER] = past.dense
    values = system.vector.filled(constants, start_time, past.origin, past.before) if past else constants
    events = system.events_after(events)
    spent = fired_at(history, start_time, system, events) if isinstance(history, Solution) else ()
    problem = Problem(system, values, tables, start, span, options, events, frozenset(spent), past)
    return with_sensitivities(problem, closed.body, stated_start) if directions else problem


def _joined_to_run(
    past: History, spec: ModelSpec, closed: Closed, constants: Array, start: Array, start_time: float
) -> History:
    """The past, with a note of this run's constants, and checked against the run's initial state."""
    labels = spec.params.layout.labels + closed.labels
    past = past.with_setting(Setting(start_time, labels, constants))
    if closed.body.stages:
        past = past.with_stages(closed.body.stages, start, start_time, spec.states.labels)
    return past


def _restart(past: History | None, inputs: dict[str, Table]) -> tuple[Restart | None, dict[str, Table]]:
    """If lags reach into an earlier run: which constants it had otherwise, and a table more with those."""
    if past is None or past.dense is None:
        return None, inputs
    changed, settings = past.changes()
    return Restart(changed), {**inputs, SETTINGS: settings}


def _traced_additions(
    spec: ModelSpec,
    closed: Closed,
    constants: Array,
    start: Array,
    events: tuple[Event, ...],
    past: History | None,
) -> _Additions:
    function = past.function if past else None
    constant_past = past.constant if past else ()
    if not events and function is None:
        return _Additions(constant_past=constant_past) if constant_past else _NO_ADDITIONS
    params = spec.params
    values = constants[: params.layout.size]
    # As in a box, these functions see a state that has stages as its total.
    totals = totals_layout(spec.states)
    typical = start if totals is spec.states else staged_values(start, spec.states, totals)
    scope = Scope(totals, closed.inputs, params.layout, typical, values, params.identity(values))
    history = None if function is None else trace(state_function(function, "history", "pt", scope, "omit"))
    event_traces = tuple(trace_event(event, "uxpt", scope) for event in events)
    additions = _Additions(events, event_traces, history, constant_past)
    for complaint in {each.callback.complaint for each in additions.traces if each and each.callback}:
        warnings.warn(complaint, stacklevel=callers_level())
    return additions


def _compiled_system(
    spec: ModelSpec,
    closed: Closed,
    additions: _Additions,
    restart: Restart | None,
    directions: tuple[Direction, ...],
    jump_pass: JumpPass | None,
) -> CompiledSystem:
    """It is compiled once for all runs that differ only in numbers."""

    def compiled() -> CompiledSystem:
        system = closed.body
        if additions.events or additions.history or additions.constant_past:
            system = edited(
                system, lambda body: _with_additions(body, additions, spec.states), by_position=True
            )
        if directions:
            check_differentiable(system, restart)
        powers = {name: table.coefs.shape[1] for name, table in closed.tables.items()}
        return CompiledSystem(spec, system, powers, restart, wrt=directions, jump_pass=jump_pass)

    graphs = (
        [each and each.graph for each in additions.traces] if additions.events or additions.history else ()
    )
    # An event that has no functions still needs a trigger, so the number of graphs counts too.
    key = ("system", additions.constant_past, restart, directions, jump_pass, *graphs)
    return closed.body.remember(key, compiled)


def _with_additions(body: OpenSystem, additions: _Additions, states: Layout) -> OpenSystem:
    system = depending_on(body.editable(), additions.traces)
    constant = set(additions.constant_past)
    history: Sequence[int | None] = [None if i in constant else node for i, node in enumerate(body.history)]
    given = additions.history.into(system.graph) if additions.history else []
    pairs = zip(additions.events, additions.event_traces, strict=True)
    triggers = [trigger_of(system.graph, event, traces) for event, traces in pairs]
    if has_stages(states):
        triggers, given = staged_additions(system.graph, states, triggers, given)
    if given:
        history = [own if node is None else node for node, own in zip(given, history, strict=True)]
    triggers = with_inputs_fed(body, system.graph, triggers)
    return replace(system, history=history, triggers=[*triggers, *body.triggers])


def _check_error_control(system: CompiledSystem, options: SolverOptions) -> None:
    if system.is_random and options.method not in FIXED_STEP and system.graph.find(system.rates, "call"):
        raise ValueError(
            "a function draws random numbers, so a step's error cannot be judged. Draw them beforehand, "
            'into a Series, or use method="euler" with dt.'
        )
