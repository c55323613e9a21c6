"""The roots that decide whether an equilibrium is stable."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from machines.analyse.characteristic import DelayedSlopes
from machines.analyse.matrices import Matrices, factored
from machines.analyse.vector_field import VectorField
from machines.expression.tables import Array

_LARGEST_DENSE = 500
_WANTED = 6


def roots(field: VectorField, t: float, y: Array, values: Array) -> list[Any]:
    """For each row, the roots rightmost first. Zeros are left out: they belong to conserved totals."""
    y = field.nudged(y)
    slopes = field.jacobian(t, y, values).within(field.moving)
    slopes.values[~np.isfinite(slopes.values)] = 0.0
    scales = slopes.fastest_rate()
    if field.compiled.lags:
        linear = field.remember("delayed slopes", lambda: DelayedSlopes(field))
        found = [
            _roots_of(*linear.as_ode(numbers, rate_scale), rate_scale)
            for numbers, rate_scale in zip(linear.function(t, y, values), scales, strict=True)
        ]
    elif slopes.size <= _LARGEST_DENSE:
        found = list(np.linalg.eigvals(slopes.dense()))
    else:
        found = [_rightmost(slopes.sparse(m), rate_scale) for m, rate_scale in enumerate(scales)]
    return [
        np.sort_complex(each[abs(each) > field.noise * rate_scale])[::-1]
        for each, rate_scale in zip(found, scales, strict=True)
    ]


def cannot_grow(slopes: Matrices) -> Any:
    """A quick proof, by Gershgorin's discs, that holds wherever states only pass on what they have."""
    diagonal = slopes.diagonal()
    return (abs(slopes).column_sums() - abs(diagonal) + diagonal <= 1e-14 * abs(diagonal)).all(axis=1)


def _roots_of(matrix: Any, reach: float, rate_scale: float) -> Any:
    if matrix.shape[0] > _LARGEST_DENSE:
        return _rightmost(matrix.tocsc(), rate_scale)
    found = np.linalg.eigvals(matrix.toarray())
    # Beyond its reach a grid of the past has roots of its own, all on the left.
    return found[(abs(found) <= reach) | (found.real >= found.real.max())]


def _rightmost(matrix: Any, rate_scale: float) -> Any:
    """A few eigenvalues of a large matrix: unstable ones if there are any, and else the slowest too.

    (λ + s)/(λ − s) is outside the unit circle just when λ is unstable, and λ/(λ − ε) hides the zeros.
    """
    from scipy.sparse import eye_array

    one, shift = eye_array(matrix.shape[0]), 0.1 * rate_scale
    far, near = factored(matrix - shift * one), factored(matrix - 1e-7 * rate_scale * one)
    found = _favoured(matrix, lambda x: matrix @ near(x + 2 * shift * far(x)))
    if found is None:
        raise ValueError(
            "the stability of this equilibrium could not be judged: the eigenvalue search failed."
        )
    slowest = None if np.any(found.real > 0) else _favoured(matrix, lambda x: near(matrix @ near(x)))
    if slowest is None:
        return found
    slowest = slowest[slowest.real < 0]
    return np.concatenate([slowest, found[abs(found) > 1.01 * abs(slowest).max(initial=0.0)]])


def _favoured(matrix: Any, transform: Callable[[Any], Any]) -> Any:
    """The eigenvalues at which a function of the matrix is largest; None if the search fails."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    start = transform(np.random.default_rng(0).normal(size=matrix.shape[0]))
    if not start.any():
        return np.empty(0)
    operator = LinearOperator(matrix.shape, transform, dtype=float)
    for tolerance in (1e-8, 1e-4, 1e-2):
        with suppress(ArpackError):
            _, vectors = eigs(operator, _WANTED, v0=start, ncv=40, tol=tolerance, maxiter=12)
            return np.sum(vectors.conj() * (matrix @ vectors), axis=0)
    return None
