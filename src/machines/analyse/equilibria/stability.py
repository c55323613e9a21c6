"""The stability of an equilibrium.

It is decided by the roots of the characteristic equation. Without lags, those are the eigenvalues of the
Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from machines.analyse.equilibria.characteristic import DelayedSlopes, Roots
from machines.analyse.matrices import Matrices, factored
from machines.analyse.vector_field import Times, VectorField
from machines.expression.tables import Array, Mask

if TYPE_CHECKING:
    from scipy.sparse import sparray

# All eigenvalues are found for up to this many states, and only `_WANTED` of them for more.
_LARGEST_DENSE = 500
_WANTED = 6
# A step of this share of the states shows a drift of up to the fourth order.
_STEP = 0.01
# The most Newton steps that bring that step back to the equilibria.
_CORRECTIONS = 8
# A repeated root is found to only half the digits, so these relative tolerances are loose.
_SAME_ROOT = 1e-4
_SPLIT_ZERO = 1e-6


class Spectrum(NamedTuple):
    """The characteristic roots at one equilibrium.

    Attributes:
        roots: Those that are not zero, rightmost first.
        zeros: How many were left out for being zero.
    """

    roots: Roots
    zeros: int


def roots(field: VectorField, t: Times, y: Array, values: Array) -> list[Roots]:
    """For each row, the roots rightmost first. Zeros along a family of equilibria are left out."""
    slopes, scales, generic = _linearised(field, t, y, values)
    matters = np.asarray(~field.counters(generic).all(axis=0))
    is_degenerate = _is_degenerate(field, t, field.with_trace_infection(y), values, slopes, matters, scales)
    return [
        np.sort_complex(np.append(each.roots, [0.0] * has_zero))[::-1]
        for each, has_zero in zip(spectra(field, t, y, values), is_degenerate.tolist(), strict=True)
    ]


def spectra(field: VectorField, t: Times, y: Array, values: Array) -> list[Spectrum]:
    """For each row, the Jacobian's eigenvalues, or with lags the characteristic roots nearest zero."""
    slopes, scales, _ = _linearised(field, t, y, values)
    if field.has_lags:
        linear = field.remember("delayed slopes", lambda: DelayedSlopes(field))
        found = [
            _without(_roots_of(*linear.as_ode(numbers, scale), scale), spurious)
            for (numbers, spurious), scale in zip(
                linear(t, field.with_trace_infection(y), values), scales, strict=True
            )
        ]
    elif slopes.size <= _LARGEST_DENSE:
        found = list(np.linalg.eigvals(slopes.dense()))
    else:
        found = [_rightmost(slopes.sparse(m), rate_scale) for m, rate_scale in enumerate(scales)]
    kept = [_nonzero(each, scale, field.eigenvalue_noise) for each, scale in zip(found, scales, strict=True)]
    return [Spectrum(np.sort_complex(a)[::-1], len(b) - len(a)) for a, b in zip(kept, found, strict=True)]


def _linearised(field: VectorField, t: Times, y: Array, values: Array) -> tuple[Matrices, Array, Matrices]:
    """The Jacobians among the states that move, their fastest rates, and the Jacobians at generic states."""
    generic = field.jacobian(t, field.generic_states(y), values)
    slopes = field.finite_jacobian(t, y, values).within(field.moving)
    # At a threshold, all of the diagonal may be mere rounding.
    return slopes, np.fmax(slopes.fastest_rate(), 0.1 * generic.fastest_rate()), generic


def _nonzero(found: Roots, rate_scale: float, noise: float) -> Roots:
    """The roots that are not zero.

    Rounding splits a repeated zero into ±λ, far above the noise, but leaves their sum at zero.
    """
    is_zero = abs(found) <= noise * rate_scale
    largest = abs(found).max(initial=rate_scale)
    small = np.flatnonzero(~is_zero & (abs(found) < _SPLIT_ZERO * largest))
    is_zero[small] = (abs(found[small, None] + found[small]) <= noise * largest).any(axis=1)
    return found[~is_zero]


def _without(found: Roots, spurious: Roots) -> Roots:
    """The roots, less one that matches each of the spurious ones."""
    for root in spurious:
        if len(found) and abs(found[nearest := abs(found - root).argmin()] - root) < _SAME_ROOT * abs(root):
            found = np.delete(found, nearest)
    return found


def _is_degenerate(
    field: VectorField, t: Times, y: Array, values: Array, slopes: Matrices, matters: Mask, scales: Array
) -> Mask:
    """For each row, whether the Jacobian has a zero that no family of equilibria accounts for.

    σ(σ − J)⁻¹ projects on the null space. A step within it, brought back by Newton's method across it, is
    again at rest if the zero belongs to a conserved total or a line of equilibria, and otherwise is not.
    """
    kept = np.flatnonzero(matters[field.moving])
    free = field.moving[kept]
    slopes = slopes.within(kept)
    fastest = scales[:, None]
    size = field.state_scales(y)[:, free]
    solve = slopes.resolvent(field.eigenvalue_noise * fastest[:, 0])

    def null_part(x: Array) -> Array:
        for _ in range(3):
            x = field.eigenvalue_noise * fastest * solve(x)
        return x

    def length(x: Array) -> Array:
        return np.asarray((abs(x) / size).max(axis=1, initial=0.0))

    with np.errstate(all="ignore"):
        direction = null_part(size * np.random.default_rng(0).uniform(0.5, 1, len(free)))
        reach = length(direction)
        drift = np.full(len(y), np.inf)
        moved = y.copy()
        moved[:, free] += _STEP * direction / reach[:, None]
        for _ in range(_CORRECTIONS):
            rates = field.rates(t, moved, values)[:, free]
            drift = np.fmin(drift, length(null_part(rates) / fastest))
            if not np.any((reach > _STEP) & (drift > field.eigenvalue_noise)):
                break
            moved[:, free] -= solve(slopes.times(solve(rates - null_part(rates))))
    # The projection is huge where a zero is repeated with only one direction, as at an epidemic's threshold.
    is_defective = reach > 0.1 / field.eigenvalue_noise
    drifts = (reach > _STEP) & np.isfinite(drift) & (drift > field.eigenvalue_noise)
    return np.asarray(drifts | is_defective)


def cannot_grow(slopes: Matrices) -> Mask:
    """Whether Gershgorin's discs prove that no root is positive, as when states only exchange members."""
    diagonal = slopes.diagonal()
    right_edges = abs(slopes).column_sums() - abs(diagonal) + diagonal
    return np.asarray((right_edges <= 1e-14 * abs(diagonal)).all(axis=1))


def _roots_of(matrix: sparray, reach: float, rate_scale: float) -> Roots:
    """The roots of a delay equation, from the ODE that stands for it. They hold within `reach` of 0."""
    if matrix.shape[0] > _LARGEST_DENSE:
        return _rightmost(matrix.tocsc(), rate_scale)
    found = np.linalg.eigvals(matrix.toarray())
    # Beyond its reach a grid of the past has roots of its own, all on the left.
    return np.asarray(found[(abs(found) <= reach) | (found.real >= found.real.max())])


def _rightmost(matrix: sparray, rate_scale: float) -> Roots:
    """A few eigenvalues of a large matrix: unstable ones if there are any, and else the slowest too.

    (λ + s)/(λ − s) is outside the unit circle just when λ is unstable, and λ/(λ − ε) hides the zeros.
    """
    from scipy.sparse import eye_array

    one = eye_array(matrix.shape[0])
    shift = 0.1 * rate_scale
    far = factored(matrix - shift * one)
    near = factored(matrix - 1e-7 * rate_scale * one)
    found = _dominant_under(matrix, lambda x: matrix @ near(x + 2 * shift * far(x)))
    if found is None:
        raise ValueError(
            "the stability of this equilibrium could not be judged: the eigenvalue search failed."
        )
    slowest = None if np.any(found.real > 0) else _dominant_under(matrix, lambda x: near(matrix @ near(x)))
    if slowest is None:
        return found
    slowest = slowest[slowest.real < 0]
    return np.concatenate([slowest, found[abs(found) > 1.01 * abs(slowest).max(initial=0.0)]])


def _dominant_under(matrix: sparray, transform: Callable[[Array], Array]) -> Roots | None:
    """The eigenvalues at which a function of the matrix is largest; None if the search fails."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    start = transform(np.random.default_rng(0).normal(size=matrix.shape[0]))
    if not start.any():
        return np.empty(0, dtype=complex)
    operator = LinearOperator(matrix.shape, transform, dtype=float)
    for tolerance in (1e-8, 1e-4, 1e-2):
        with suppress(ArpackError):
            _, vectors = eigs(operator, _WANTED, v0=start, ncv=40, tol=tolerance, maxiter=12)
            return np.asarray(np.sum(vectors.conj() * (matrix @ vectors), axis=0))
    return None
