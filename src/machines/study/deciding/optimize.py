"""`optimize`, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import isfinite
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from machines.api.dates import Time
from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.api.solution import Solution
from machines.api.solve import solve
from machines.expression.tables import Array
from machines.study.deciding.controls import Controls, Schedule
from machines.study.deciding.outcomes import checked_period, outcome
from machines.study.fitting.prediction import RTOL, Predictor
from machines.study.search.multistart import latin_hypercube, multistart
from machines.study.search.sqp import ConstrainedEnd, ConstrainedSearch
from machines.study.search.unknowns import UnitCube
from wiring import cached_property, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Starts whose results differ by less than this share have found the same optimum.
_AGREE = 1e-3
# The share of a range by which a difference steps.
_DIFFERENCE = 1e-4
# A choice within this share of an end of its range is there but for rounding.
_AT_AN_END = 1e-9
# The most pieces, and the most starts. A search would not finish with more.
_MOST_NUMBERS = 1000
# A plot cuts the run into so many equal bins.
_PLOT_BINS = 500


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
        tspan: The start and the end of the run.
        free: The range that each choice had.
    """

    value: float
    params: dict[str, float | Array]
    inputs: dict[str, Schedule]
    totals: dict[str, float]
    starts: tuple[float, ...]
    machine: Machine = field(repr=False)
    tspan: tuple[float, float] = field(repr=False)
    free: Mapping[str, tuple[float, float]] = field(repr=False)

    @cached_property
    def solution(self) -> Solution:
        """The run with these choices."""
        return solve(self.machine, self.tspan, inputs=self.inputs, rtol=RTOL, atol=1e-12)

    def plot(self) -> Axes:
        """Panels of what is minimised and limited over the run, then of the choices. Gives the first."""
        from machines.present.optimum import plot_optimum

        edges = np.linspace(*self.tspan, _PLOT_BINS + 1)
        binned = solve(self.machine, self.tspan, inputs=self.inputs, t_eval=edges, rtol=RTOL, atol=1e-12)
        model = self.machine.model
        body = close(model, self.inputs).body
        outcomes = {}
        for name in self.totals:
            if outcome(model.spec, body, name, self.tspan).since is None:
                times = np.union1d(edges, self.solution.t)
                outcomes[name] = times, _summed(self.solution(times)[name], len(times))
            else:
                # A rate is shown by its mean in each bin, since samples could all miss a purchase of one day.
                running_total = _summed(binned.total(name), len(edges))
                outcomes[name] = (edges[:-1] + edges[1:]) / 2, np.diff(running_total) / np.diff(edges)
        inputs = {name: (np.append(each.times, edges[-1]), each.values) for name, each in self.inputs.items()}
        return plot_optimum(self.tspan, outcomes, inputs, self.params, self.free)


def _summed(values: Array, times: int) -> Array:
    """The sum of all that a name matches, at each time."""
    return np.asarray(np.reshape(values, (-1, times)).sum(axis=0))


def optimize(
    machine: Machine,
    tspan: Sequence[Time],
    minimize: str,
    free: Mapping[str, tuple[float, float]],
    *,
    limits: Mapping[str, float] | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    pieces: int = 1,
    starts: int = 4,
    seed: int = 0,
) -> Optimum:
    """The parameters and inputs that make an outcome least, with others within their limits.

    An output or a flow is totalled over the run, and a state is read at its end. It warns if the starts
    disagree, and a limit that cannot be met is refused with the nearest that can.

    Args:
        machine: What to run.
        tspan: The start and the end. They may be dates if the machine has a day 0.
        minimize: The name of an output, a flow or a state.
        free: `(low, high)` for each parameter, initial value or outer input. An array is free by element.
        limits: The most that other outputs, flows or states may come to.
        params: Values for the other parameters.
        pieces: An input is constant on each of this many equal stretches.
        starts: How many searches: one from the present values, and the rest from a Latin hypercube.
        seed: For that hypercube.
    """
    check_machine(machine, "what is optimised")
    machine = machine.with_params(params or {})
    span = checked_period(machine.model.spec, tspan)
    limits = _checked_limits(limits)
    for name, count in (("pieces", pieces), ("starts", starts)):
        if not (isinstance(count, Integral) and 1 <= count <= _MOST_NUMBERS):
            raise ValueError(f"{name} must be a whole number from 1 to {_MOST_NUMBERS}, not {count!r}.")
    controls = Controls.of(machine, free, span, pieces)
    unknowns = controls.unknowns
    names = [minimize, *limits]
    measurements = [outcome(machine.model.spec, controls.closed.body, name, span) for name in names]
    varied = [*unknowns.varied, *controls.pieces]
    predictor = Predictor(machine, varied, measurements, span[0], closed=controls.closed)
    cube = unknowns.linear_cube()
    evaluate = partial(_outcomes_and_jacobian, predictor, cube, cube.high - cube.low)

    # An input has no present value, so its first guess is the middle of its range.
    guess = np.nan_to_num(cube.position(unknowns.present), nan=0.5)
    points = np.vstack([guess, latin_hypercube(starts - 1, len(guess), seed)])
    at_starts = np.array([evaluate(z)[0] for z in points])
    can_run = np.isfinite(at_starts).all(axis=1)
    if not can_run.any():
        why = predictor.last_error or f"{names[int(np.isfinite(at_starts[0]).argmin())]} is not finite."
        raise ValueError(f"the run fails at every start: {why}")

    bounds = np.array([*limits.values()], dtype=float)
    search = ConstrainedSearch(evaluate, cube.bounds, bounds, _limit_sizes(bounds, at_starts[can_run, 1:]))
    ends = multistart(list(points[can_run]), search.descend)
    feasible = [end for end in ends if end.is_feasible]
    if not feasible:
        raise ValueError(_why_infeasible(search, ends, names, controls))
    for remark in _remarks(minimize, feasible, at_starts[can_run, 0], starts):
        warnings.warn(remark, stacklevel=2)

    z, totals = _rounded_to_ends(feasible[0], evaluate)
    values = cube.values(z)
    return Optimum(
        value=float(totals[0]),
        params=controls.params_at(values),
        inputs=controls.inputs_at(values),
        totals=dict(zip(names, totals.tolist(), strict=True)),
        starts=(*(end.cost for end in feasible), *[np.inf] * (starts - len(feasible))),
        machine=unknowns.machine_at(values),
        tspan=span,
        free=dict(free),
    )


def _checked_limits(limits: Mapping[str, float] | None) -> Mapping[str, float]:
    if not (limits is None or isinstance(limits, Mapping)):
        raise TypeError(f'limits must map names to upper bounds, as in {{"cost": 1000}}, not {limits!r:.60}.')
    for name, bound in (limits or {}).items():
        if not (isinstance(bound, Real) and isfinite(bound)):
            raise ValueError(
                f"the limit on {name} must be one finite number, its upper bound, not {bound!r}."
            )
    return limits or {}


def _limit_sizes(bounds: Array, at_starts: Array) -> Array:
    """The size against which to measure an excess: the limit, or if that is 0, the most at any start."""
    sizes = np.where(bounds != 0, abs(bounds), abs(at_starts).max(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def _outcomes_and_jacobian(
    predictor: Predictor, cube: UnitCube, widths: Array, z: Array
) -> tuple[Array, Array]:
    """Where sensitivities fail, or a function stays in Python, it takes central differences in the cube."""
    if not predictor.body.callbacks:
        outcomes, jacobian = predictor.with_jacobian(cube.values(z), widths)
        if np.isfinite(jacobian).all():
            return outcomes, jacobian * widths
    (outcomes,) = predictor(cube.values(z[None]))
    if not np.isfinite(outcomes).all():
        return outcomes, np.zeros((len(outcomes), len(z)))
    below = np.clip(z - _DIFFERENCE * np.eye(len(z)), 0, 1)
    above = np.clip(z + _DIFFERENCE * np.eye(len(z)), 0, 1)
    changes = predictor(cube.values(above)) - predictor(cube.values(below))
    return outcomes, np.nan_to_num(changes.T / np.diag(above - below))


def _rounded_to_ends(
    best: ConstrainedEnd, evaluate: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The position with each choice that is nearly at an end of its range put there, and the outcomes."""
    z = np.where(abs(best.z - 0.5) > 0.5 - _AT_AN_END, best.z.round(), best.z)
    outcomes, _ = evaluate(z)
    return z, outcomes if np.isfinite(outcomes).all() else best.outcomes


def _why_infeasible(
    search: ConstrainedSearch, ends: Sequence[ConstrainedEnd], names: Sequence[str], controls: Controls
) -> str:
    nearest = min(ends, key=lambda end: search.excess(end.outcomes).max(initial=0.0))
    if not np.isfinite(nearest.outcomes).all():
        return "every search ended where the run fails. Narrow the ranges in free."
    rows = zip(names[1:], nearest.outcomes[1:], search.limits, strict=True)
    reached = listing(
        f"{name} = {value:.6g} (limit {limit:g})" for name, value, limit in rows if value > limit
    )
    params = controls.params_at(controls.unknowns.linear_cube().values(nearest.z))
    at = listing(f"{name} = {np.round(value, 6)}" for name, value in params.items())
    return (
        f"the limits cannot be met within the ranges in free. The nearest is {reached}"
        f"{f', at {at}' if params else ''}. Raise a limit that far, or widen a range."
    )


def _remarks(name: str, feasible: Sequence[ConstrainedEnd], at_starts: Array, starts: int) -> list[str]:
    remarks = []
    values = np.array([end.cost for end in feasible])
    # Where the least is 0, a difference counts only beside what there was to gain.
    same = max(_AGREE * abs(values[0]), _AGREE**2 * abs(at_starts).max())
    if values[-1] - values[0] > same:
        remarks.append(
            f"the starts disagree, so there are local optima: they led to {name} = "
            f"{listing(f'{value:.6g}' for value in values)}. The best is returned, and more than "
            f"starts={starts} may find a better one."
        )
    if not any(end.has_converged for end in feasible if end.cost - values[0] <= same):
        remarks.append(
            f"the search stopped before it had settled, so {name} may go lower. It may have a jump or a kink "
            "there; try more starts, or narrower ranges."
        )
    return remarks
