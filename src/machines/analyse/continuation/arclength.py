"""Pseudo-arclength steps (Keller): predict along the tangent, and correct by Newton's method across it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from machines.analyse.continuation.curve import EquilibriumCurve
from machines.analyse.equilibria.stability import Spectrum
from machines.expression.tables import Array
from wiring import cached_property

_ITERATIONS = 10
# Lengths are in the curve's scale, in which the whole span is 1.
_CONVERGED = 1e-12
# Steps this short that no longer halve are as near as rounding allows.
_STALLED = 1e-8
_ROUNDING = 1e-14
# A state is negative once it is this far below zero.
NEGATIVE = 1e-10


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """An equilibrium on a curve.

    Attributes:
        curve: The equations that it satisfies.
        u: The free states, and then λ.
        tangent: The direction in which the branch goes on, of length 1 in the curve's scale.
        orientation: The sign of the determinant of G's Jacobian, bordered by the tangent. It changes only
            where another branch crosses.
        log_determinant: The logarithm of that determinant's size.
    """

    curve: EquilibriumCurve
    u: Array
    tangent: Array
    orientation: float
    log_determinant: float

    @cached_property
    def scale(self) -> Array:
        return self.curve.scale(self.u)

    @cached_property
    def spectrum(self) -> Spectrum:
        return self.curve.spectrum(self.u)

    @property
    def margin(self) -> float:
        """The least of the states that may not be negative."""
        return float((self.u / self.scale)[self.curve.bounded].min(initial=np.inf))

    def length(self, change: Array) -> float:
        return float(np.linalg.norm(change / self.scale))

    def angle(self, direction: Array) -> float:
        """Nearly the angle between the tangent and a direction."""
        return self.length(direction / self.length(direction) - self.tangent)


def _bordered(jacobian: Array, direction: Array, scale: Array) -> tuple[Array, Array]:
    """The bordered Jacobian with each row scaled to size 1, and the size that each row had.

    The rows of the infected are tiny near a threshold, and would otherwise be lost in pivoting.
    """
    matrix = np.vstack([jacobian * scale, direction / scale])
    sizes = abs(matrix).max(axis=1)
    sizes[sizes == 0] = 1.0
    return matrix / sizes[:, None], sizes


def corrected(
    curve: EquilibriumCurve, u: Array, direction: Array, iterations: int = _ITERATIONS
) -> Array | None:
    """The equilibrium in the plane through `u` at right angles to a direction, if Newton finds it."""
    scale, last = curve.scale(u), np.inf
    for _ in range(iterations):
        residual, jacobian = curve.linearised(u)
        if not residual.any():
            return u
        matrix, sizes = _bordered(jacobian, direction, scale)
        try:
            step = np.linalg.solve(matrix, np.append(-residual, 0.0) / sizes)
        except np.linalg.LinAlgError:
            return None
        if not direction[:-1].any():
            step[-1] = 0.0
        u, size = u + step * scale, float(np.linalg.norm(step))
        u[:-1][abs(u / scale)[:-1] < _ROUNDING] = 0.0
        if size < _CONVERGED or last / 2 < size < _STALLED:
            return u
        if not np.isfinite(size):
            return None
        last = size
    return None


def point_at(curve: EquilibriumCurve, u: Array, direction: Array) -> CurvePoint | None:
    """The point with its tangent, which goes the way of `direction`. None if there is no one tangent."""
    scale = curve.scale(u)
    matrix, sizes = _bordered(curve.linearised(u)[1], direction, scale)
    sign, logarithm = np.linalg.slogdet(matrix)
    if not np.isfinite(logarithm):
        return None
    tangent = np.linalg.solve(matrix, along_parameter(u))
    tangent /= np.linalg.norm(tangent)
    tangent[:-1][abs(tangent[:-1]) < _ROUNDING] = 0.0
    return CurvePoint(curve, u, tangent * scale, float(sign), float(logarithm + np.log(sizes).sum()))


def along_parameter(u: Array) -> Array:
    return np.eye(1, len(u), len(u) - 1).ravel()


def stepped(curve: EquilibriumCurve, u: Array, direction: Array, length: float) -> CurvePoint | None:
    """The point about this far on. A step that would leave the span lands on its end."""
    guess = u + length * direction
    found = corrected(curve, guess, direction) if curve.span[0] <= guess[-1] <= curve.span[1] else guess
    if found is not None and (end := np.clip(found[-1], *curve.span)) != found[-1]:
        guess = u + (found - u) * (end - u[-1]) / (found[-1] - u[-1])
        guess[-1] = end
        found = corrected(curve, guess, along_parameter(u))
    return None if found is None or (found == u).all() else point_at(curve, found, found - u)


def round_corner(point: CurvePoint, length: float) -> CurvePoint | None:
    """The point beyond a kink, as `min` or `if` makes. The branch keeps its orientation there."""
    beyond = point_at(point.curve, point.u + length * point.tangent, point.tangent)
    if beyond is None:
        return None
    direction = beyond.tangent * beyond.orientation * point.orientation
    found = stepped(point.curve, point.u, direction, 10 * length)
    return found if found and point.length(found.u - point.u) < 1000 * length else None


def between(a: CurvePoint, b: CurvePoint, share: float) -> Array:
    """Hermite's cubic through two points, which over a short step is the branch itself."""
    chord = b.u - a.u
    bend_a, bend_b = (each.tangent * each.length(chord) - chord for each in (a, b))
    return np.asarray(a.u + share * chord + share * (1 - share) * ((1 - share) * bend_a - share * bend_b))
