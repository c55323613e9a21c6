"""A local search with constraints, by SciPy's sequential quadratic programming (SLSQP)."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from machines.expression.tables import Array
from machines.study.search.multistart import ReachedKnownMinimum

# A search ends when a step changes the objective by less than this share, which is near the solver's error.
_TOLERANCE = 1e-8
# A limit counts as met if it is passed by no more than this share.
_SLACK = 1e-6
_MOST_ITERATIONS = 500
_MOST_RESTARTS = 4
# What a run that fails scores, in the scale of its search. It is enough to turn the search back.
_FAILED = 1e6
# SLSQP begins with a unit Hessian, so its first step is the gradient. This is that step's longest side.
_FIRST_STEP = 0.5
# A search this near a known minimum on every side, and no lower, would end there too.
_NEAR = 0.03
# Runs keep this far inside the bounds, since on a bound a square root or a kink has no derivative.
_INSIDE = 1e-12


class ConstrainedEnd(NamedTuple):
    """Where a constrained search ended.

    Attributes:
        z: The position.
        outcomes: The objective there, and then each quantity that is limited.
        has_converged: Whether the search met its tolerance.
        is_feasible: Whether the run works there and meets all the limits.
    """

    z: Array
    outcomes: Array
    has_converged: bool
    is_feasible: bool

    @property
    def cost(self) -> float:
        return float(self.outcomes[0])

    @property
    def is_optimum(self) -> bool:
        return self.has_converged and self.is_feasible


class ConstrainedSearch:
    """Minimises the first of several outcomes, with each of the others at or below its limit.

    Args:
        evaluate: Gives the outcomes at a position, NaN if the run fails, and their Jacobian.
        bounds: The least and the greatest position.
        limits: The most that each outcome after the first may be.
        sizes: For each limit, the size of which an excess is measured as a share.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], tuple[Array, Array]],
        bounds: tuple[Array, Array],
        limits: Sequence[float] | Array = (),
        sizes: Sequence[float] | Array = (),
    ) -> None:
        self.limits = np.array(limits, dtype=float)
        self._sizes = np.array(sizes, dtype=float)
        self._bounds = bounds
        inside = bounds[0] + _INSIDE, bounds[1] - _INSIDE
        # SciPy asks apart for the objective, the constraints and their gradients, which come from one run.
        self._evaluate = lru_cache(maxsize=4)(lambda key: evaluate(np.clip(np.frombuffer(key), *inside)))

    def excess(self, outcomes: Array) -> Array:
        """By what share each limit is passed."""
        return np.asarray(np.nan_to_num((outcomes[1:] - self.limits) / self._sizes, nan=_FAILED))

    def descend(self, z: Array, known: Sequence[ConstrainedEnd] = ()) -> ConstrainedEnd:
        """The search from z. If it ends beyond a limit, it is made again from a point within them all."""
        end = self._descend_and_rescale(z, known)
        if end.is_feasible or not len(self.limits):
            return end
        feasible = self._least_excess(end.z if np.isfinite(end.outcomes).all() else z)
        if not feasible.is_feasible:
            return feasible
        end = self._descend_and_rescale(feasible.z, known)
        return end if end.is_feasible else feasible._replace(has_converged=False)

    def descend_once(self, z: Array, known: Sequence[ConstrainedEnd] = ()) -> ConstrainedEnd:
        """One call of SLSQP, on the objective as scaled by its size and its gradient at z."""
        level = self._outcomes(z)[0]
        size = abs(level)
        scale = max(abs(self._jacobian(z)[0]).max() / _FIRST_STEP, 1e-3 * size) or 1.0

        def objective(z: Array) -> float:
            value = self._outcomes(z)[0]
            for k, minimum in enumerate(known):
                if value >= minimum.cost and abs(z - minimum.z).max() < _NEAR:
                    raise ReachedKnownMinimum(k)
            return float(np.fmin((value - level) / scale, _FAILED))

        result = _slsqp(
            objective,
            lambda z: self._jacobian(z)[0] / scale,
            lambda z: -self.excess(self._outcomes(z)),
            lambda z: -self._excess_jacobian(z),
            z,
            self._bounds,
            _TOLERANCE * min(1.0, size / scale or 1.0),
        )
        return self._end(result.x, result.success)

    def _descend_and_rescale(self, z: Array, known: Sequence[ConstrainedEnd]) -> ConstrainedEnd:
        """The search starts again if it fails, or if the objective has changed tenfold and left its scale."""
        for _ in range(_MOST_RESTARTS):
            size = abs(self._outcomes(z)[0])
            end = self.descend_once(z, known)
            z = end.z
            if end.has_converged and 0.1 * size <= abs(end.cost) <= 10 * size:
                break
        return end

    def _least_excess(self, z: Array) -> ConstrainedEnd:
        """A feasible point, or else the nearest: it minimises an s ≥ 0 that is at least each excess."""
        ones = np.ones((len(self.limits), 1))
        result = _slsqp(
            lambda point: float(point[-1]),
            lambda point: np.append(np.zeros(len(z)), 1),
            lambda point: point[-1] - self.excess(self._outcomes(point[:-1])),
            lambda point: np.hstack([-self._excess_jacobian(point[:-1]), ones]),
            np.append(z, max(0.0, self.excess(self._outcomes(z)).max())),
            (np.append(self._bounds[0], 0), np.append(self._bounds[1], np.inf)),
            _TOLERANCE,
        )
        return self._end(result.x[:-1], result.success)

    def _end(self, z: Array, has_converged: bool) -> ConstrainedEnd:
        z = np.clip(z, *self._bounds)
        outcomes = self._outcomes(z)
        is_feasible = np.isfinite(outcomes).all() and np.all(self.excess(outcomes) <= _SLACK)
        return ConstrainedEnd(z, outcomes, bool(has_converged), bool(is_feasible))

    def _outcomes(self, z: Array) -> Array:
        return self._evaluate(z.tobytes())[0]

    def _jacobian(self, z: Array) -> Array:
        return self._evaluate(z.tobytes())[1]

    def _excess_jacobian(self, z: Array) -> Array:
        return np.asarray(self._jacobian(z)[1:] / self._sizes[:, None])


def _slsqp(
    objective: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    margins: Callable[[Array], Array],
    margins_jacobian: Callable[[Array], Array],
    start: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
) -> optimize.OptimizeResult:
    """The constraints are that no margin is negative."""
    constraints = [{"type": "ineq", "fun": margins, "jac": margins_jacobian}] if len(margins(start)) else []
    return optimize.minimize(
        objective,
        start,
        jac=gradient,
        bounds=optimize.Bounds(*bounds),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": tolerance, "maxiter": _MOST_ITERATIONS},
    )
