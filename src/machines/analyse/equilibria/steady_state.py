"""The state that a model settles in.

Newton's method alone may find any equilibrium, and a run alone may take for ever near a threshold. So run,
and use Newton from two points of the run. If both give the same stable state, and the run is closing in on
it, that is the answer; if not, run four times as long.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from machines.analyse.equilibria import stability
from machines.analyse.forcing import is_forced, last_event
from machines.analyse.subsystem import occupied_subsystem
from machines.analyse.vector_field import ParameterBatch, VectorField
from machines.batch.runs import problem_of, run_rows
from machines.expression.tables import Array, Index, Mask
from machines.integrate.problem import SolverOptions
from machines.model.spec import boxes_of_states

# The shares of a run's length at which its states are read.
_SAMPLES = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 0.618, 1])
# The search gives up after this many ever longer runs, or after a run of a small model with this many steps.
_MOST_ROUNDS = 22
_MOST_WORK = 400_000
# Many steps suggest a cycle, but less so in a run that is closing in, or whose steps look for pulses.
_MORE_WORK = 16
# Fewer rows than this do not repay compiling the model for SIMD lanes.
_FEWEST_IN_LANES = 64
# With more states than `_LARGE`, factoring the Jacobian can cost as much as `_FACTORING` steps.
_LARGE = 1000
_FACTORING = 15_000
# A state that has grown by this factor grows without end.
_ENDLESS = 1e40
# A stage with a fixed wait is a difference of running totals, so this share of its box is rounding.
_STAGE_ROUNDING = 1e-15


@dataclass
class SteadyStates:
    """The equilibrium of each row.

    Attributes:
        y: The states, with the shape (rows, states). A row without an equilibrium is NaN.
        growing: Which of those states are counters that never stop.
        t: For each row, a time by which it had settled.
    """

    y: Array
    growing: Mask
    t: Array


class _NewtonResult(NamedTuple):
    """Where Newton's method ended for each row, whether that is an equilibrium, and which counters grow."""

    y: Array
    is_root: Mask
    growing: Mask


def steady_states(field: VectorField, rows: ParameterBatch, horizon: float) -> SteadyStates:
    """The equilibrium that each row's start leads to. `horizon` is the length of the first run."""
    field = occupied_subsystem(field, rows)
    shape = rows.start.shape
    found = SteadyStates(np.full(shape, np.nan), np.zeros(shape, dtype=bool), np.zeros(len(rows.values)))
    with np.errstate(all="ignore"):
        if not (field.has_lags or field.system.triggers):
            _without_running(field, rows, np.flatnonzero(rows.alive & ~is_forced(field, rows, 0.0)), found)
        horizon = max(horizon, 2 * last_event(field, rows))
        for turn in range(_MOST_ROUNDS):
            left = np.flatnonzero(rows.alive & np.isnan(found.y).any(axis=1))
            if not len(left):
                break
            _by_running(field, rows, left, horizon * 4**turn, found, turn == _MOST_ROUNDS - 1)
    return found


def first_horizon(field: VectorField, rows: ParameterBatch) -> float:
    """Some hundred times the fastest time scale at the start of the first row."""
    rate_scale = field.jacobian(0.0, field.generic_states(rows.start[:1]), rows.values[:1]).fastest_rate()[0]
    return float(300 / rate_scale) if 1e-9 < rate_scale < 1e9 else 300.0


def _without_running(field: VectorField, rows: ParameterBatch, which: Index, found: SteadyStates) -> None:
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
    field: VectorField, rows: ParameterBatch, which: Index, horizon: float, found: SteadyStates, is_last: bool
) -> None:
    """Run these rows to `horizon`. Put those that have settled in `found`, and fail those that never will."""
    batch = ParameterBatch(rows.values[which], rows.start[which])
    path, work = _run(field, batch, horizon, use_lanes=len(rows.values) >= _FEWEST_IN_LANES)
    # While a longer run costs less than factoring, solve by GMRES and seek eigenvalues less readily.
    by_gmres = field.size > _LARGE and work.max() < _FACTORING and not is_last
    root, is_settled, is_closing_in = _settling(field, batch, path, horizon, by_gmres)
    found.y[which[is_settled]] = root.y[is_settled]
    found.growing[which[is_settled]] = root.growing[is_settled]
    found.t[which[is_settled]] = horizon

    allowance = np.where(is_closing_in | field.compiled.forced, _MORE_WORK, 1)
    most_work = max(_MOST_WORK / (1 + field.compiled.program.cost / 300), 20_000)
    has_blown_up = (abs(path[:, -1]) > _ENDLESS * (1 + abs(batch.start))).any(axis=1)
    has_ended = np.isnan(path[:, -1]).any(axis=1)
    is_hopeless = (work > allowance * most_work) | has_blown_up | has_ended | is_last
    batch.refuse(~is_settled & is_hopeless, lambda k: _why_not(field, path[k], root.growing[k], horizon))
    for k, error in batch.errors.items():
        rows.errors[int(which[k])] = error


def _run(field: VectorField, batch: ParameterBatch, horizon: float, use_lanes: bool) -> tuple[Array, Index]:
    """The states, with the shape (rows, samples, states), and the work of each row's run."""
    # Between epidemics the infected can be very few, and still must not be lost in the error.
    atol = np.full(field.size, 1e-13)
    atol[field.infected] = 1e-100
    if field.has_infected_stage:
        atol[field.infected] = _STAGE_ROUNDING * field.state_scales(batch.start).min(axis=0)[field.infected]
    problem = problem_of(field.compiled, (0.0, horizon), SolverOptions("auto", 1e-9, atol, None))
    outcome = run_rows(problem, batch.values, batch.start, horizon * _SAMPLES, use_lanes=use_lanes)
    for k, error in outcome.errors.items():
        is_ours = type(error) is ValueError and str(error).startswith("at t")
        batch.errors[k] = ValueError(f"there is no equilibrium: {error}") if is_ours else error
    return outcome.data, outcome.work


def _settling(
    field: VectorField, batch: ParameterBatch, path: Array, horizon: float, by_gmres: bool
) -> tuple[_NewtonResult, Mask, Mask]:
    """The equilibrium near the end of each run, whether the run settles in it, and whether it nears it."""
    peak = abs(path).max(axis=1)
    early = _newton(field, horizon, path[:, -2], batch.values, peak, by_gmres)
    root = _newton(field, horizon, path[:, -1], batch.values, peak, by_gmres)
    peak = np.maximum(peak, abs(root.y))

    def distance(y: Array, scale: Array = peak) -> Array:
        gaps = np.where(root.growing | (y == root.y), 0.0, abs(y - root.y) / scale)
        return np.asarray(gaps.max(axis=1, initial=0.0))

    earlier, before, now = (distance(path[:, k]) for k in (-3, -2, -1))
    # A total that includes the past is kept only to the solver's error, which adds up over a run.
    agreement = 1e-6 if field.has_lags else 1e-8
    # Newton's method knows nothing of an event that waits on the rest of the way.
    reach = 1e-6 if any(each.condition is not None for each in field.system.triggers) else 0.05
    is_settled = root.is_root & early.is_root & (distance(early.y) < agreement)
    is_settled &= (now < reach) & (now < np.maximum(0.9 * before, 10 * agreement))
    is_settled &= ~is_forced(field, ParameterBatch(batch.values, batch.start), horizon * _SAMPLES[-2])

    # A run stays at an unstable state only if nothing pushes it off, as when nobody is infected.
    scale = abs(root.y) + 1e-6 * peak
    scale[:, field.infected] = abs(root.y[:, field.infected])
    near = 1e-3 if by_gmres else 1e-7
    if by_gmres:
        is_settled &= distance(path[:, -1], np.where(root.y == 0, peak, scale)) < near
    not_there = np.flatnonzero(is_settled & (distance(path[:, -1], scale) > near))
    is_settled[not_there] = _attracts(field, horizon, root.y[not_there], batch.values[not_there])
    return root, is_settled, root.is_root & (now < before) & (before < earlier)


def _attracts(field: VectorField, t: float, y: Array, values: Array) -> list[bool]:
    """Whether each equilibrium is stable. False if its eigenvalues cannot be had, so that the run goes on."""
    try:
        found = stability.spectra(field, t, y, values) if len(y) else []
    except ValueError:
        return [False] * len(y)
    return [not np.any(each.roots.real > 0) for each in found]


def _newton(
    field: VectorField, t: float, y: Array, values: Array, peak: Array, by_gmres: bool = False
) -> _NewtonResult:
    """Newton's method from each row of `y`. A step is measured against `peak`, each state's largest size.

    The step is −J⁻¹·f with each 1/λ replaced by λ/(λ − σ)², for a small shift σ. That is zero along a
    conserved total, where J is singular.
    """
    y = y.copy()
    peak = peak.copy()
    moving = field.moving
    last_step = np.zeros(y.shape)
    last_size = np.full(len(y), np.inf)
    left = np.flatnonzero(np.isfinite(y).all(axis=1))
    boxes = boxes_of_states(field.spec)[moving] if by_gmres else None
    for _ in range(20 if by_gmres else 80):
        if not len(left):
            break
        rates = field.rates(t, y[left], values[left])[:, moving]
        slopes = field.finite_jacobian(t, y[left], values[left]).within(moving)
        # GMRES does not converge with the tiny shift that a threshold needs.
        shift = (
            1e-6
            if by_gmres
            else np.maximum(10 * field.eigenvalue_noise, 1e-6 * np.minimum(last_size[left], 1))
        )
        solve = slopes.resolvent(slopes.fastest_rate() * shift, boxes)
        step = np.zeros((len(left), field.size))
        step[:, moving] = -solve(slopes.times(solve(rates)))
        y[left] += step
        last_step[left] = step
        peak[left] = np.maximum(peak[left], abs(y[left]))

        size = np.where(step == 0, 0.0, abs(step) / peak[left])[:, moving]
        size = np.where(field.counters(slopes), 0.0, size).max(axis=1, initial=0.0)
        has_stalled = (size >= last_size[left]) & (size < 1e-8)
        last_size[left] = size
        left = left[(size > 1e-12) & ~has_stalled]
    # What is tiny and still falling by a share of itself is on its way to zero.
    y[(abs(y) < 1e-7 * peak) & (abs(last_step) > 1e-3 * abs(y)) | (abs(y) < 1e-15 * peak)] = 0.0
    is_at_rest, growing = _at_rest(field, t, y, values, peak)
    return _NewtonResult(y, (last_size < 1e-8) & is_at_rest, growing)


def _at_rest(field: VectorField, t: float, y: Array, values: Array, peak: Array) -> tuple[Mask, Mask]:
    """For each row, whether all its rates but those of counters are zero; and which counters grow."""
    rates = field.rates(t, y, values)
    slopes = field.finite_jacobian(t, y, values)
    moves = ~(abs(rates) <= 1e-9 * abs(slopes).times(peak))
    counters = field.counters(slopes)
    growing = moves & counters & np.isfinite(rates)
    while (fed := counters & ~growing & (abs(slopes).times(growing.astype(float)) > 0)).any():
        growing |= fed
    only_counts = growing.all(axis=1) & (field.size > 0)
    return np.asarray(~(moves & ~growing).any(axis=1) & ~only_counts), growing


def _why_not(field: VectorField, path: Array, growing: Mask, horizon: float) -> str:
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
