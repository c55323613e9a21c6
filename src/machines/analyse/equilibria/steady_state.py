"""The state that a model settles in.

Newton's method alone may find any equilibrium, and a run alone may take for ever near a threshold. So run,
and use Newton from two points of the run. If both give the same stable state, and the run is closing in on
it, that is the answer; if not, run four times as long.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from machines.analyse.equilibria import stability
from machines.analyse.forcing import is_forced, last_event
from machines.analyse.subsystem import occupied_subsystem
from machines.analyse.vector_field import ParameterBatch, VectorField
from machines.batch.runs import problem_of, run_rows
from machines.expression.tables import Array
from machines.integrate.problem import SolverOptions
from machines.model.spec import boxes_of_states

_SAMPLES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 0.618, 1])
_MOST_WORK, _MOST_ROUNDS = 400_000, 22
# Many steps suggest a cycle, but less so in a run that is closing in, or whose steps look for pulses.
_MORE_WORK = 16
_FEWEST_IN_LANES = 64
# With more states than this, factoring the Jacobian can cost as much as this many steps.
_LARGE, _FACTORING = 1000, 15_000
_ENDLESS = 1e40
# A stage with a fixed wait is a difference of running totals, so this share of its box is rounding.
_STAGE_ROUNDING = 1e-15


@dataclass
class SteadyStates:
    """Rows of states, NaN where there is none. `growing` marks the counters that never stop."""

    y: Array
    growing: Any
    t: Array


def steady_states(field: VectorField, rows: ParameterBatch, horizon: float) -> SteadyStates:
    """`horizon` is the length of the first run."""
    field, count = occupied_subsystem(field, rows), len(rows.values)
    found = SteadyStates(
        np.full(rows.start.shape, np.nan), np.zeros(rows.start.shape, dtype=bool), np.zeros(count)
    )
    left = rows.alive
    with np.errstate(all="ignore"):
        if not (field.has_lags or field.system.triggers):
            _without_running(field, rows, np.flatnonzero(left & ~is_forced(field, rows, 0.0)), found)
        horizon = max(horizon, 2 * last_event(field, rows))
        for turn in range(_MOST_ROUNDS):
            left = np.flatnonzero(rows.alive & np.isnan(found.y).any(axis=1))
            if not len(left):
                break
            _by_running(field, rows, left, horizon * 4**turn, found, turn == _MOST_ROUNDS - 1)
    return found


def first_horizon(field: VectorField, rows: ParameterBatch) -> float:
    """Some hundred times the fastest time scale at the start of the first row."""
    rate_scale = field.jacobian(0.0, field.generic(rows.start[:1]), rows.values[:1]).fastest_rate()[0]
    return float(300 / rate_scale) if 1e-9 < rate_scale < 1e9 else 300.0


def _without_running(field: VectorField, rows: ParameterBatch, which: Any, found: SteadyStates) -> None:
    """A start at rest stays there, and a linear model that cannot grow has one place to go."""
    start, values = rows.start[which], rows.values[which]
    at_rest = ~field.rates(0.0, start, values).any(axis=1)
    found.y[which[at_rest]] = start[at_rest]
    which, start, values = which[~at_rest], start[~at_rest], values[~at_rest]
    if len(which) and field.is_linear:
        slopes = field.jacobian(0.0, start, values).within(field.moving)
        y, is_root, growing = _newton(field, 0.0, start, values, abs(start))
        done = is_root & stability.cannot_grow(slopes)
        found.y[which[done]], found.growing[which[done]] = y[done], growing[done]


def _by_running(
    field: VectorField, rows: ParameterBatch, which: Any, horizon: float, found: SteadyStates, is_last: bool
) -> None:
    values, start = rows.values[which], rows.start[which]
    # Between epidemics the infected can be very few, and still must not be lost in the error.
    atol = np.full(field.size, 1e-13)
    atol[field.infected] = 1e-100
    if field.has_infected_stage:
        atol[field.infected] = _STAGE_ROUNDING * field.sizes(start).min(axis=0)[field.infected]
    problem = problem_of(field.compiled, (0.0, horizon), SolverOptions("auto", 1e-9, atol, None))
    outcome = run_rows(
        problem, values, start, horizon * _SAMPLES, use_lanes=len(rows.values) >= _FEWEST_IN_LANES
    )
    for k, error in outcome.errors.items():
        is_ours = type(error) is ValueError and str(error).startswith("at t")
        rows.errors[int(which[k])] = ValueError(f"there is no equilibrium: {error}") if is_ours else error
    path, peak = outcome.data, abs(outcome.data).max(axis=1)
    # While a longer run costs less than factoring, solve by iteration and seek eigenvalues less readily.
    is_hasty = field.size > _LARGE and outcome.work.max() < _FACTORING and not is_last
    early, early_is_root, _ = _newton(field, horizon, path[:, -2], values, peak, is_hasty)
    y, is_root, growing = _newton(field, horizon, path[:, -1], values, peak, is_hasty)
    peak = np.maximum(peak, abs(y))

    def distance(a: Array, b: Array, scale: Array = peak) -> Any:
        return np.where(growing | (a == b), 0.0, abs(a - b) / scale).max(axis=1, initial=0.0)

    earlier, before, now = (distance(path[:, k], y) for k in (-3, -2, -1))
    # A total that includes the past is kept only to the solver's error, which adds up over a run.
    agreement = 1e-6 if field.has_lags else 1e-8
    # Newton's method knows nothing of an event that waits on the rest of the way.
    reach = 1e-6 if any(each.condition is not None for each in field.system.triggers) else 0.05
    done = (
        is_root
        & early_is_root
        & (distance(early, y) < agreement)
        & (now < reach)
        & (now < np.maximum(0.9 * before, 10 * agreement))
    )
    done &= ~is_forced(field, ParameterBatch(values, start), horizon * _SAMPLES[-2])
    # A run stays at an unstable state only if nothing pushes it off, as when nobody is infected.
    scale = abs(y) + 1e-6 * peak
    scale[:, field.infected] = abs(y[:, field.infected])
    near = 1e-3 if is_hasty else 1e-7
    if is_hasty:
        done &= distance(path[:, -1], y, np.where(y == 0, peak, scale)) < near
    doubtful = np.flatnonzero(done & (distance(path[:, -1], y, scale) > near))
    done[doubtful] = _attracts(field, horizon, y[doubtful], values[doubtful])
    found.y[which[done]], found.growing[which[done]], found.t[which[done]] = y[done], growing[done], horizon
    allowance = np.where(
        (is_root & (now < before) & (before < earlier)) | field.compiled.forced, _MORE_WORK, 1
    )
    is_spent = outcome.work > allowance * max(_MOST_WORK / (1 + field.compiled.program.cost / 300), 20_000)
    is_spent |= (abs(path[:, -1]) > _ENDLESS * (1 + abs(start))).any(axis=1)
    for k in np.flatnonzero(~done & (is_spent | is_last | np.isnan(path[:, -1]).any(axis=1))).tolist():
        rows.errors.setdefault(int(which[k]), ValueError(_why_not(field, path[k], growing[k], horizon)))


def _attracts(field: VectorField, t: float, y: Array, values: Array) -> list[bool]:
    """Where the roots cannot be had, only a longer run can tell."""
    try:
        found = stability.spectra(field, t, y, values) if len(y) else []
    except ValueError:
        return [False] * len(y)
    return [not np.any(each.roots.real > 0) for each in found]


def _newton(
    field: VectorField, t: float, y: Array, values: Array, peak: Array, is_hasty: bool = False
) -> tuple[Array, Any, Any]:
    """Where Newton's method goes, whether that is an equilibrium, and which counters grow there.

    The step is −J⁻¹f with 1/λ softened to λ/(λ − σ)², which is zero along a conserved total.
    """
    y, moving, peak = y.copy(), field.moving, peak.copy()
    change, last = np.full(len(y), np.inf), np.zeros(y.shape)
    left = np.flatnonzero(np.isfinite(y).all(axis=1))
    boxes = boxes_of_states(field.spec)[moving] if is_hasty else None
    for _ in range(20 if is_hasty else 80):
        if not len(left):
            break
        here, some = y[left], values[left]
        rates, slopes = (
            field.rates(t, here, some)[:, moving],
            field.jacobian(t, field.nudged(here), some).within(moving),
        )
        slopes.values[~np.isfinite(slopes.values)] = 0.0
        # Iteration cannot bear the tiny σ that a threshold needs.
        softness = 1e-6 if is_hasty else np.maximum(10 * field.noise, 1e-6 * np.minimum(change[left], 1))
        solve = slopes.resolvent(slopes.fastest_rate() * softness, boxes)
        step = np.zeros(here.shape)
        step[:, moving] = -solve(slopes.times(solve(rates)))
        y[left], last[left], peak[left] = here + step, step, np.maximum(peak[left], abs(here + step))
        size = np.where(step == 0, 0.0, abs(step) / peak[left])[:, moving]
        size = np.where(field.counters(slopes), 0.0, size).max(axis=1, initial=0.0)
        has_stalled = (size >= change[left]) & (size < 1e-8)
        change[left] = size
        left = left[(size > 1e-12) & ~has_stalled]
    # What is tiny and still falling by a share of itself is on its way to zero.
    y[(abs(y) < 1e-7 * peak) & (abs(last) > 1e-3 * abs(y)) | (abs(y) < 1e-15 * peak)] = 0.0
    rates, slopes = field.rates(t, y, values), field.jacobian(t, field.nudged(y), values)
    slopes.values[~np.isfinite(slopes.values)] = 0.0
    moves = ~(abs(rates) <= 1e-9 * abs(slopes).times(peak))
    counters = field.counters(slopes)
    growing = moves & counters & np.isfinite(rates)
    while (fed := counters & ~growing & (abs(slopes).times(growing.astype(float)) > 0)).any():
        growing |= fed
    is_root = (change < 1e-8) & ~(moves & ~growing).any(axis=1) & ~(growing.all(axis=1) & (field.size > 0))
    return y, is_root, growing


def _why_not(field: VectorField, path: Array, growing: Any, horizon: float) -> str:
    if np.isnan(path[-1]).any():
        return "there is no equilibrium: a terminal event ends the run before it settles."
    change = abs(path[-1] - path[-2]) / (abs(path).max(axis=0) + 1e-300)
    i = int(np.argmax(change if growing.all() else np.where(growing, 0.0, change)))
    size = abs(path[2:, i])
    if np.all(size[1:] > 1.05 * size[:-1]) and size[-1] > 4 * size[0]:
        return endless(field.labels[i])
    return (
        f"there is no equilibrium that this start leads to: {field.labels[i]} is still moving at "
        f"t = {horizon:.3g}, in a cycle or a very slow drift. Look at it with solve."
    )


def endless(name: str) -> str:
    return f"there is no equilibrium: {name} grows without end. Add what limits it, such as deaths."
