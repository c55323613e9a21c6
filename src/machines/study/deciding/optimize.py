"""`optimize`, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import isfinite
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from machines.api.machine import Machine, check_machine
from machines.api.solution import Solution
from machines.api.solve import solve
from machines.expression.tables import Array
from machines.study.deciding.controls import Controls, Schedule
from machines.study.deciding.outcomes import checked_period, outcome
from machines.study.deciding.search import Found, Search
from machines.study.fitting.prediction import RTOL, Predictor
from machines.study.variables import spread
from wiring import cached_property, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Starts whose results differ by less than this share have found the same optimum.
_AGREE = 1e-3
# The share of a range by which a difference steps.
_DIFFERENCE = 1e-4
_AT_AN_END = 1e-9
_MOST_NUMBERS = 1000


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best choice that was found.

    Attributes:
        value: The least that `minimize` came to.
        params: The chosen parameters and initial values, by the names in `free`.
        inputs: Each chosen input: a step `Series` for `solve`, and also an array with each piece's value.
        totals: What `minimize` and each of the `limits` came to.
        starts: The value that each start led to, best first; infinite if it met no limit or failed.
        machine: The machine with `params`.
    """

    value: float
    params: dict[str, Any]
    inputs: dict[str, Schedule]
    totals: dict[str, float]
    starts: tuple[float, ...]
    machine: Machine = field(repr=False)
    tspan: tuple[float, float] = field(repr=False)
    free: Mapping[str, Any] = field(repr=False)

    @cached_property
    def solution(self) -> Solution:
        """The run with these choices."""
        return solve(self.machine, self.tspan, inputs=self.inputs, rtol=RTOL, atol=1e-12)

    def plot(self) -> Axes:
        """Panels of what is minimised and limited over the run, then of the choices. Gives the first."""
        from machines.present.optimum import plot_optimum

        times = np.linspace(*self.tspan, 500)
        run = solve(self.machine, self.tspan, inputs=self.inputs, t_eval=times)
        courses = {name: np.reshape(run[name], (-1, len(times))).sum(axis=0) for name in self.totals}
        steps = {name: (np.append(each.times, times[-1]), each.values) for name, each in self.inputs.items()}
        return plot_optimum(times, courses, steps, self.params, self.free)


def optimize(
    machine: Machine,
    tspan: Sequence[float],
    minimize: str,
    free: Mapping[str, tuple[float, float]],
    *,
    limits: Mapping[str, float] | None = None,
    params: Mapping[str, Any] | None = None,
    pieces: int = 1,
    starts: int = 4,
    seed: int = 0,
) -> Optimum:
    """The parameters and inputs that make an outcome least, with others within their limits.

    An output or a flow is totalled over the run, and a state is read at its end. It warns if the starts
    disagree, and a limit that cannot be met is refused with the nearest that can.

    Args:
        machine: What to run.
        tspan: The start and the end.
        minimize: The name of an output, a flow or a state.
        free: `(low, high)` for each parameter, initial value or outer input. An array is free by element.
        limits: The most that other outputs, flows or states may come to.
        params: Values for the other parameters.
        pieces: An input is constant on each of this many equal stretches.
        starts: How many searches: one from the present values, and the rest from a Latin hypercube.
        seed: For that hypercube.
    """
    check_machine(machine, "what is optimised")
    machine, span, limits = machine.with_params(params or {}), checked_period(tspan), _checked_limits(limits)
    for name, count in (("pieces", pieces), ("starts", starts)):
        if not (isinstance(count, Integral) and 1 <= count <= _MOST_NUMBERS):
            raise ValueError(f"{name} must be a whole number from 1 to {_MOST_NUMBERS}, not {count!r}.")
    controls, names = Controls.of(machine, free, span, pieces), [minimize, *limits]
    readings = [outcome(machine.model.spec, controls.closed.body, name, span) for name in names]
    predictor = Predictor(machine, controls.varied, readings, span[0], closed=controls.closed)
    low, width = controls.low, controls.high - controls.low
    points = _starting_points(np.clip((controls.present - low) / width, 0, 1), starts, seed)
    run = partial(_with_slopes, predictor, low, width)
    first = np.array([run(x)[0] for x in points])
    if not (can_run := np.isfinite(first).all(axis=1)).any():
        why = predictor.last_error or f"{names[int(np.isfinite(first[0]).argmin())]} is not finite."
        raise ValueError(f"the run fails at every start: {why}")
    bounds = np.array([*limits.values()], dtype=float)
    sizes = np.where(bounds != 0, abs(bounds), abs(first[can_run, 1:]).max(axis=0))
    search = Search(run, bounds, np.where(sizes > 0, sizes, 1.0))
    found = [_from_start(search, x) for x in points[can_run]]
    allowed = sorted(filter(search.is_allowed, found), key=lambda each: each.outcomes[0])
    if not allowed:
        raise ValueError(_out_of_reach(search, found, names, controls))
    # What is within rounding of an end of its range is at that end.
    x = np.where(abs(allowed[0].x - 0.5) > 0.5 - _AT_AN_END, allowed[0].x.round(), allowed[0].x)
    values, totals = np.where(x == 1, controls.high, low + width * x), run(x)[0]
    totals = totals if np.isfinite(totals).all() else allowed[0].outcomes
    for remark in _remarks(minimize, allowed, first[can_run, 0], starts):
        warnings.warn(remark, stacklevel=2)
    own = [each for each in controls.varied if each.name]
    numbers, start = spread(machine, own, values[None, : len(own)])
    return Optimum(
        float(totals[0]),
        *controls.named(values),
        dict(zip(names, totals.tolist(), strict=True)),
        (*(float(each.outcomes[0]) for each in allowed), *[np.inf] * (starts - len(allowed))),
        machine.holding(replace(machine.model, values=numbers[0], start=start[0])),
        span,
        dict(free),
    )


def _checked_limits(limits: Any) -> Mapping[str, float]:
    if not (limits is None or isinstance(limits, Mapping)):
        raise TypeError(f'limits must map names to upper bounds, as in {{"cost": 1000}}, not {limits!r:.60}.')
    for name, bound in (limits or {}).items():
        if not (isinstance(bound, Real) and isfinite(bound)):
            raise ValueError(
                f"the limit on {name} must be one finite number, its upper bound, not {bound!r}."
            )
    return limits or {}


def _starting_points(present: Array, count: int, seed: int) -> Array:
    random = np.random.default_rng(seed)
    cells = random.permuted(np.tile(np.arange(count - 1), (len(present), 1)), axis=1).T
    return np.vstack([present, (cells + random.random(cells.shape)) / max(count - 1, 1)])


def _with_slopes(predictor: Predictor, low: Array, width: Array, x: Array) -> tuple[Array, Array]:
    """Differences serve where sensitivities cannot: as for functions that stay in Python."""
    if not predictor.body.callbacks:
        outcomes, slopes = predictor.with_slopes(low + width * x, width)
        if np.isfinite(slopes).all():
            return outcomes, slopes * width
    outcomes = predictor((low + width * x)[None])[0]
    if not np.isfinite(outcomes).all():
        return outcomes, np.zeros((len(outcomes), len(x)))
    ends = [np.clip(x + sign * _DIFFERENCE * np.eye(len(x)), 0, 1) for sign in (-1, 1)]
    below, above = (predictor(low + width * each) for each in ends)
    return outcomes, np.nan_to_num((above - below).T / np.diag(ends[1] - ends[0]))


def _from_start(search: Search, x: Array) -> Found:
    """A search that ends beyond a limit first seeks a point within them all."""
    found = search.descend(x)
    if search.is_allowed(found) or not len(search.limits):
        return found
    within = search.nearest(found.x if np.isfinite(found.outcomes).all() else x)
    if not search.is_allowed(within):
        return within
    found = search.descend(within.x)
    return found if search.is_allowed(found) else within._replace(has_converged=False)


def _out_of_reach(search: Search, found: Sequence[Found], names: Sequence[str], controls: Controls) -> str:
    nearest = min(found, key=lambda each: search.excess(each.outcomes).max(initial=0.0))
    if not np.isfinite(nearest.outcomes).all():
        return "every search ended where the run fails. Narrow the ranges in free."
    rows = zip(names[1:], nearest.outcomes[1:], search.limits, strict=True)
    reached = listing(
        f"{name} = {value:.6g} (limit {limit:g})" for name, value, limit in rows if value > limit
    )
    settings, _ = controls.named(controls.low + (controls.high - controls.low) * nearest.x)
    at = listing(f"{name} = {np.round(value, 6)}" for name, value in settings.items())
    return (
        f"the limits cannot be met within the ranges in free. The nearest is {reached}"
        f"{f', at {at}' if settings else ''}. Raise a limit that far, or widen a range."
    )


def _remarks(name: str, allowed: Sequence[Found], at_starts: Array, starts: int) -> list[str]:
    remarks, values = [], np.array([each.outcomes[0] for each in allowed])
    # Where the least is 0, a difference counts only beside what there was to gain.
    same = max(_AGREE * abs(values[0]), _AGREE**2 * abs(at_starts).max())
    if values[-1] - values[0] > same:
        remarks.append(
            f"the starts disagree, so there are local optima: they led to {name} = "
            f"{listing(f'{value:.6g}' for value in values)}. The best is returned, and more than "
            f"starts={starts} may find a better one."
        )
    if not any(each.has_converged for each in allowed if each.outcomes[0] - values[0] <= same):
        remarks.append(
            f"the search stopped before it had settled, so {name} may go lower. It may have a jump or a kink "
            "there; try more starts, or narrower ranges."
        )
    return remarks
