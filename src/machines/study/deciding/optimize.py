"""`optimize`: the choices that make one outcome least, with others within their limits."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from machines.api.dates import Time
from machines.api.machine import Machine, check_machine
from machines.api.solve import warn_of_start
from machines.expression.tables import Array
from machines.study.deciding.controls import Controls
from machines.study.deciding.optimum import Optimum
from machines.study.deciding.outcomes import burn_in_warning, checked_period, counts_the_burn_in
from machines.study.deciding.targets import Targets
from machines.study.fitting.estimate import Estimate
from machines.study.fitting.measurement import Measurement
from machines.study.fitting.prediction import Predictor
from machines.study.search.multistart import latin_hypercube, multistart
from machines.study.search.sqp import ConstrainedEnd, ConstrainedSearch
from machines.study.search.unknowns import UnitCube
from machines.study.variables import spread
from wiring import listing

# Starts whose results differ by less than this share have found the same optimum.
_AGREE = 1e-3
# The share of a range by which a difference steps.
_DIFFERENCE = 1e-4
# A choice within this share of an end of its range is there but for rounding.
_AT_AN_END = 1e-9
# The most pieces, and the most starts. A search would not finish with more.
_MOST_NUMBERS = 1000
# The best run's peaks are sought at so many even times, and the search goes on from it at most so often.
_PEAK_TIMES = 20_001
_MOST_EXCHANGES = 10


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
    given: Estimate | None = None,
    burn_in: float = 0,
    peaks: Mapping[str, float] | None = None,
) -> Optimum:
    """The parameters and inputs that make an outcome least, with others within their limits.

    An output or a flow is totalled over `tspan`, and a state is read at its end. It warns if the starts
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
        given: A `Fit` or a `Posterior`. The machine takes its estimate, or its posterior mean, and the run
            starts when the fitted runs did.
        burn_in: The days that are run before `tspan`, and not counted. During them a chosen input has its
            default, or without one the low end of its range.
        peaks: The most that states, outputs or flows may be at any time within `tspan`.
    """
    check_machine(machine, "what is optimised")
    period = checked_period(machine.model.spec, tspan, burn_in, given)
    machine = (_with_estimate(machine, given) if given else machine).with_params(params or {})
    warn_of_start(machine, period.begin)
    for name, count in (("pieces", pieces), ("starts", starts)):
        if not (isinstance(count, Integral) and 1 <= count <= _MOST_NUMBERS):
            raise ValueError(f"{name} must be a whole number from 1 to {_MOST_NUMBERS}, not {count!r}.")
    controls = Controls.of(machine, free, period, pieces)
    targets = Targets.of(machine.model.spec, controls.closed.body, period, minimize, limits, peaks)
    remarks = _cautions(targets, controls, has_burn_in=bool(burn_in))

    # An input has no present value, so its first guess is the middle of its range.
    cube = controls.unknowns.linear_cube()
    guess = np.nan_to_num(cube.position(controls.unknowns.present), nan=0.5)
    problem = _Search(controls, targets)
    feasible, at_starts = problem.from_starts(
        np.vstack([guess, latin_hypercube(starts - 1, len(guess), seed)])
    )
    remarks += _remarks(minimize, feasible, at_starts, starts)
    best, highest = problem.within_peaks(feasible[0])
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)

    z, readings = _rounded_to_ends(best, problem.evaluator())
    values = cube.values(z)
    others = [max(end.cost, best.cost) for end in feasible[1:]]
    return Optimum(
        value=float(readings[0]),
        params=controls.params_at(values),
        inputs=controls.inputs_at(values),
        totals={name: float(total) for (name, _), total in zip(targets.summed, readings, strict=False)},
        starts=(best.cost, *others, *[np.inf] * (starts - len(feasible))),
        machine=controls.unknowns.machine_at(values),
        tspan=(period.start, period.end),
        free=dict(free),
        peaks=highest,
        burn_in=period.start - period.begin,
    )


def _with_estimate(machine: Machine, given: Estimate) -> Machine:
    """The machine with the fitted values: the point estimate, or without one the posterior mean."""
    machine, varied = given.calibration.carried_to(machine)
    point, samples = given.machine_values()
    values, start = spread(machine, varied, np.atleast_2d(samples.mean(axis=0) if point is None else point))
    return machine.holding(replace(machine.model, values=values[0], start=start[0]))


def _cautions(targets: Targets, controls: Controls, has_burn_in: bool) -> list[str]:
    """Warnings about totals that may not mean what the user thinks."""
    cautions = []
    for name, observable in targets.summed:
        if observable.is_ratio and len(observable.elements(by_level=True)) > 1:
            cautions.append(
                f"{name} stands for several ratios, whose sum has no meaning. Name one of them, such as "
                f"{observable.elements(by_level=True)[0].name}, or a count."
            )
        if has_burn_in and counts_the_burn_in(controls.closed.body, observable.whole()):
            cautions.append(burn_in_warning(name))
    return cautions


class _Search:
    """The search for the best controls. Its positions z are in the unit cube of their ranges."""

    def __init__(self, controls: Controls, targets: Targets) -> None:
        self._controls = controls
        self._targets = targets
        self._cube = controls.unknowns.linear_cube()
        self._predictor = self._predictor_of(targets.measurements())

    def _predictor_of(self, measurements: Sequence[Measurement]) -> Predictor:
        controls = self._controls
        varied = [*controls.unknowns.varied, *controls.pieces]
        begin = self._targets.period.begin
        return Predictor(controls.unknowns.machine, varied, measurements, begin, closed=controls.closed)

    def evaluator(self) -> Callable[[Array], tuple[Array, Array]]:
        """The function from a position to the targets' readings and their Jacobian."""
        return partial(_outcomes_and_jacobian, self._predictor, self._cube, self._cube.high - self._cube.low)

    def from_starts(self, points: Array) -> tuple[list[ConstrainedEnd], Array]:
        """The ends of the searches that meet the limits, best first, and the objective at their starts."""
        evaluate = self.evaluator()
        names = self._targets.names()
        at_starts = np.array([evaluate(z)[0] for z in points])
        can_run = np.isfinite(at_starts).all(axis=1)
        if not can_run.any():
            first_bad = names[int(np.isfinite(at_starts[0]).argmin())]
            why = self._predictor.last_error or f"{first_bad} is not finite."
            raise ValueError(f"the run fails at every start: {why}")

        bounds = self._targets.bounds()
        sizes = _limit_sizes(bounds, at_starts[can_run, 1:])
        search = ConstrainedSearch(evaluate, self._cube.bounds, bounds, sizes)
        ends = multistart(list(points[can_run]), search.descend)
        feasible = [end for end in ends if end.is_feasible]
        if not feasible:
            raise ValueError(_why_infeasible(search, ends, names, self._controls))
        return feasible, at_starts[can_run, 0]

    def within_peaks(self, best: ConstrainedEnd) -> tuple[ConstrainedEnd, dict[str, float]]:
        """Go on from an end until its run keeps within the peaks at all times. Gives their heights too."""
        peaks = self._targets.peaks
        if not peaks:
            return best, {}
        period = self._targets.period
        times = np.union1d(np.linspace(period.start, period.end, _PEAK_TIMES), self._controls.times)
        densely = self._predictor_of([peak.outcome.at(times) for peak in peaks])
        for exchanges_left in reversed(range(_MOST_EXCHANGES + 1)):
            curves = densely(self._cube.values(best.z[None])).reshape(len(peaks), -1)
            passed = [
                peak for peak, curve in zip(peaks, curves, strict=True) if peak.add_violations(times, curve)
            ]
            if not (passed and exchanges_left):
                break
            self._predictor = self._predictor_of(self._targets.measurements())
            (best,), _ = self.from_starts(best.z[None])

        highest: dict[str, float] = {}
        for peak, curve in zip(peaks, curves, strict=True):
            highest[peak.name] = max(float(curve.max()), highest.get(peak.name, -np.inf))
        for peak in passed:
            warnings.warn(
                f"the search could not keep {peak.name} within {peak.limit:g} at all times: it reaches "
                f"{highest[peak.name]:.6g}. Try a slightly lower limit.",
                stacklevel=3,
            )
        return best, highest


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
    worst: dict[str, tuple[float, float]] = {}
    for name, value, limit in zip(names[1:], nearest.outcomes[1:], search.limits, strict=True):
        if value > limit:
            worst[name] = max((value, limit), worst.get(name, (value, limit)))
    reached = listing(f"{name} = {value:.6g} (limit {limit:g})" for name, (value, limit) in worst.items())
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
