"""What a system, the options and a span decide of a run. It is made once, and copied for each run."""

import math
from typing import NamedTuple

import numpy as np

from machines.compile.workspace import OPERATIONS_AT_A_TIME
from machines.expression.tables import Array
from machines.integrate.automatic import explicit_method, stabilizing_for, step_cost, switching_for
from machines.integrate.problem import Problem, SolverOptions
from machines.integrate.system import CompiledSystem
from machines.solvers.methods import METHODS, RODAS5P, STABILIZED
from machines.solvers.root_search import attach_search
from machines.solvers.state import IntegratorState
from machines.solvers.step import ASKED_ATOL, ATOL, FLAGS, PEAKS, RATE, TROUGHS

_KEPT = 16
# The coefficients of a piece: at least the number that is read fastest, and as many as SciPy's methods need.
FEWEST_POWERS, SCIPY_POWERS = 5, 8


class Blank(NamedTuple):
    """The first `method` to run. The step needs so many `rows`, and its polynomial so many `powers`."""

    state: IntegratorState
    first_rows: Array
    method: str
    rows: int
    powers: int
    span: tuple[float, float] | None = None


def blank_for(problem: Problem) -> Blank:
    system, options = problem.system, problem.options
    if not isinstance(options.atol, float):
        return _over_span(_blank(system, options), problem)
    blank: Blank | None = system.blanks.get(options)
    if blank is None or blank.span != problem.span:
        if len(system.blanks) > _KEPT:
            system.blanks.clear()
        blank = system.blanks[options] = _over_span(blank or _blank(system, options), problem)
    return blank


def _over_span(blank: Blank, problem: Problem) -> Blank:
    state, (start, end) = IntegratorState.from_buffer_copy(blank.state), problem.span
    step, control, stops = state.step, state.control, state.stops
    step.t = step.stop = control.start = start
    stops.until = state.switching.end = end
    control.longest = stops.fine = problem.longest_step
    stops.coarse = problem.hundredth
    return Blank(state, blank.first_rows, blank.method, blank.rows, blank.powers, problem.span)


def _blank(system: CompiledSystem, options: SolverOptions) -> Blank:
    program, is_auto = system.program, options.method == "auto"
    method = explicit_method(system, options) if is_auto else METHODS.get(options.method)
    is_fixed = bool(method and not method.order)
    state = IntegratorState(stepper=method.stepper() if method else 0, restarts=True, offered=math.nan)
    step, control, stops, roots = state.step, state.control, state.stops, state.roots
    step.field, step.rtol = program.addresses["field"], options.rtol
    step.size, step.own = system.size, system.own
    control.is_fixed, control.alarm, control.wary_until = is_fixed, 1 if program.calls else 30, -math.inf
    stops.routine, stops.count = program.addresses.get("time switches", 0), system.time_switches
    stops.forecaster, stops.forecasts = (
        program.addresses.get("forecasts", 0),
        program.sizes.get("forecasts", 0),
    )
    stops.pacer, stops.decays = program.addresses.get("paces", 0), 0 if is_fixed else len(system.paces)
    stops.heeded = system.time_switches - (system.landmarks if is_fixed else 0)
    roots.routine, roots.count = program.addresses.get("root functions", 0), len(system.root_functions)
    roots.conditions = len(system.conditions)
    if roots.count:
        attach_search(roots)
    state.watches_signs = len(system.nonnegative) > 0
    state.underflow.count = system.own if len(system.infected) and not is_fixed else 0
    state.budget.allowance = 1 + OPERATIONS_AT_A_TIME // step_cost(system)
    first_rows = _first_rows(system, options)
    if method is None:
        return Blank(state, first_rows, options.method, RATE + 1, SCIPY_POWERS)
    if is_auto:
        state.stabilizing = stabilizing_for(method)
        state.switching = switching_for(system, method, options.rtol)
    rows = max(method.rows, STABILIZED.rows, RODAS5P.rows) if is_auto else method.rows
    return Blank(state, first_rows, method.name, rows, max(FEWEST_POWERS, method.degree + 1))


def _first_rows(system: CompiledSystem, options: SolverOptions) -> Array:
    rows, atol = np.zeros((PEAKS, system.size)), np.maximum(options.atol, 1e-300)
    rows[[ASKED_ATOL, ATOL]] = np.min(atol, initial=np.inf)
    rows[[ASKED_ATOL, ATOL], : atol.size] = atol
    rows[FLAGS, system.nonnegative] = 1.0
    rows[TROUGHS] = -1.0
    rows[TROUGHS, system.infected] = 0.0
    return rows
