"""Local searches in the unit cube, for the least first outcome with the others at or below their limits."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from machines.expression.tables import Array

# A search ends when a step changes the outcome by less than this share, which is near the solver's error.
_SETTLED = 1e-8
# A limit counts as met if it is passed by no more than this share.
SLACK = 1e-6
_ITERATIONS, _RESTARTS = 500, 4
# What a run that fails scores, in the scale of its search: enough to turn the search back.
_FAILED = 1e6
# SLSQP begins with a unit Hessian, so its first step is the gradient. This is that step's longest side.
_FIRST_STEP = 0.5
# A search this near a known optimum on every side, and no lower, would end there too.
_NEAR = 0.03
# Runs keep this far inside the ranges, since at an end a root or a kink has no slope.
_INSIDE = 1e-12


class Found(NamedTuple):
    x: Array
    outcomes: Array
    has_converged: bool


class _Arrived(Exception):
    """A search has come to an optimum that is known."""


class Search:
    """`run(x)` gives the objective and then what is limited, and their slopes with a row for each.

    Each limit has a size, of which its excess is a share.
    """

    def __init__(self, run: Callable[[Array], tuple[Array, Array]], limits: Array, sizes: Array) -> None:
        # SciPy asks apart for the objective, the constraints and their slopes, which come from one run.
        self._run = lru_cache(maxsize=4)(lambda key: run(np.clip(np.frombuffer(key), _INSIDE, 1 - _INSIDE)))
        self.limits, self.sizes, self._optima = limits, sizes, list[Found]()

    def outcomes(self, x: Array) -> Array:
        return self._run(x.tobytes())[0]

    def slopes(self, x: Array) -> Array:
        return self._run(x.tobytes())[1]

    def excess(self, outcomes: Array) -> Array:
        return np.asarray(np.nan_to_num((outcomes[1:] - self.limits) / self.sizes, nan=_FAILED))

    def is_allowed(self, found: Found) -> bool:
        return bool(np.isfinite(found.outcomes).all() and np.all(self.excess(found.outcomes) <= SLACK))

    def descend(self, x: Array) -> Found:
        """Sequential quadratic programming. It starts again wherever the objective has left its scale."""
        for _ in range(_RESTARTS):
            size = abs(self.outcomes(x)[0])
            try:
                x, has_converged = self._descend(x, size)
            except _Arrived as arrival:
                return self._optima[int(arrival.args[0])]
            if has_converged and 0.1 * size <= abs(self.outcomes(x)[0]) <= 10 * size:
                break
        found = Found(x, self.outcomes(x), has_converged)
        if has_converged and self.is_allowed(found):
            self._optima.append(found)
        return found

    def _objective(self, x: Array) -> float:
        value = float(self.outcomes(x)[0])
        for k, known in enumerate(self._optima):
            if value >= known.outcomes[0] and abs(x - known.x).max() < _NEAR:
                raise _Arrived(k)
        return value

    def _descend(self, x: Array, size: float) -> tuple[Array, bool]:
        scale = abs(self.slopes(x)[0]).max() / _FIRST_STEP
        scale, level = max(scale, 1e-3 * size) or 1.0, self.outcomes(x)[0]
        result = _slsqp(
            lambda x: float(np.fmin((self._objective(x) - level) / scale, _FAILED)),
            lambda x: self.slopes(x)[0] / scale,
            lambda x: -self.excess(self.outcomes(x)),
            lambda x: -self._excess_slopes(x),
            x,
            [(0, 1)] * len(x),
            _SETTLED * min(1.0, size / scale or 1.0),
        )
        return np.clip(result.x, 0, 1), bool(result.success)

    def _excess_slopes(self, x: Array) -> Array:
        return np.asarray(self.slopes(x)[1:] / self.sizes[:, None])

    def nearest(self, x: Array) -> Found:
        """The point whose greatest excess is least, or at which there is none: the least s ≥ every excess."""
        ones = np.ones((len(self.limits), 1))
        result = _slsqp(
            lambda z: float(z[-1]),
            lambda z: np.eye(1, len(z), len(x))[0],
            lambda z: z[-1] - self.excess(self.outcomes(z[:-1])),
            lambda z: np.hstack([-self._excess_slopes(z[:-1]), ones]),
            np.append(x, max(0.0, self.excess(self.outcomes(x)).max())),
            [*[(0, 1)] * len(x), (0, None)],
            _SETTLED,
        )
        x = np.clip(result.x[:-1], 0, 1)
        return Found(x, self.outcomes(x), bool(result.success))


def _slsqp(
    objective: Any, gradient: Any, room: Any, room_slopes: Any, x: Array, bounds: Any, tolerance: float
) -> Any:
    constraints = [{"type": "ineq", "fun": room, "jac": room_slopes}] if len(room(x)) else []
    options = {"ftol": tolerance, "maxiter": _ITERATIONS}
    return minimize(
        objective, x, jac=gradient, bounds=bounds, constraints=constraints, method="SLSQP", options=options
    )
