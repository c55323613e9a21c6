"""Detecting and locating the bifurcations within one step. Each kind is the zero of a test function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import brentq

from machines.analyse.continuation.arclength import NEGATIVE, CurvePoint, between, point_at
from machines.expression.tables import Array

FOLD, TRANSCRITICAL, HOPF = "fold", "transcritical", "hopf"
# Where a state that may not be negative reaches 0, and no other branch crosses.
BOUNDARY = "boundary"
# A branch whose tangent has a smaller share of λ than this is upright, and the sign of that share is noise.
_UPRIGHT = 1e-13
# A root whose real part is still this share of its size at the sign change has jumped, and not crossed.
_JUMPED = 1e-6
_AT_ZERO = 1e-9


class Bifurcation(NamedTuple):
    """A special point of a branch.

    Attributes:
        share: How far into its step it lies, from 0 to 1.
        kind: One of `FOLD`, `TRANSCRITICAL`, `HOPF` and `BOUNDARY`.
        u: The free states, and then λ.
        roots: How many eigenvalues cross the imaginary axis there at once.
    """

    share: float
    kind: str
    u: Array
    roots: int = 1


def turns(a: CurvePoint, b: CurvePoint) -> bool:
    """Whether λ reverses between two points, as it does at a fold."""
    shares = np.array([each.tangent[-1] / each.scale[-1] for each in (a, b)])
    return bool(shares.prod() < 0 and abs(shares).max() > _UPRIGHT)


def crosses(a: CurvePoint, b: CurvePoint) -> bool:
    """Whether another branch crosses between two points."""
    return a.orientation != b.orientation


def unstable_counts(a: CurvePoint, b: CurvePoint) -> list[int]:
    """How many roots lie on the right at each end; the same if at one a root cannot be told from zero."""
    counts = [int(np.count_nonzero(each.spectrum.roots.real > 0)) for each in (a, b)]
    return counts if a.spectrum.zeros == b.spectrum.zeros else [0, 0]


def signs_of_change(a: CurvePoint, b: CurvePoint) -> int:
    """How many of the tests differ between two points."""
    before, after = unstable_counts(a, b)
    real = turns(a, b) + crosses(a, b)
    return real + (abs(after - before) != real % 2) + (b.margin < -NEGATIVE and not crosses(a, b))


def located(a: CurvePoint, b: CurvePoint) -> list[Bifurcation]:
    """The points within a short step, in order, up to where the branch leaves the states that can exist."""
    found = _fold_or_crossing(a, b)
    found = _with_change_of_stability(a, b, found)
    if b.margin < -NEGATIVE:
        falling = np.flatnonzero(a.curve.bounded & (b.u / b.scale < -NEGATIVE))
        crossing = [each for each in found if each.kind == TRANSCRITICAL]
        end = crossing[0] if crossing else _zero_of(a, b, lambda u: float(u[falling].min()), BOUNDARY)
        found = [*(each for each in found if each.share < end.share), end]
    return sorted(found, key=lambda each: each.share)


def _zero_of(
    a: CurvePoint, b: CurvePoint, test: Callable[[Array], float], kind: str, roots: int = 1
) -> Bifurcation:
    """The point between `a` and `b` at which a test function is zero, or else the end where it is least."""

    def at(share: float) -> float:
        return test(between(a, b, share))

    ends = at(0), at(1)
    share = brentq(at, 0, 1, xtol=1e-10) if ends[0] * ends[1] < 0 else float(np.argmin(np.abs(ends)))
    u = between(a, b, share)
    u[a.curve.bounded & (abs(u / a.scale) < _AT_ZERO) & (kind != FOLD)] = 0.0
    return Bifurcation(share, kind, u, roots)


def _fold_or_crossing(a: CurvePoint, b: CurvePoint) -> list[Bifurcation]:
    """The point that the shape of the branch shows, without any eigenvalue, if there is one."""
    chord = b.u - a.u

    def determinant(u: Array) -> float:
        point = point_at(a.curve, u, chord)
        return point.orientation * float(np.exp(point.log_determinant - a.log_determinant)) if point else 0.0

    def progress(u: Array) -> float:
        point = point_at(a.curve, u, chord)
        return float(point.tangent[-1]) if point else 0.0

    if crosses(a, b):
        # A branch that turns just where it crosses is the fork of a pitchfork: one point, not two.
        return [_zero_of(a, b, determinant, TRANSCRITICAL)]
    return [_zero_of(a, b, progress, FOLD)] if turns(a, b) else []


def _with_change_of_stability(a: CurvePoint, b: CurvePoint, found: list[Bifurcation]) -> list[Bifurcation]:
    """Add a Hopf point, or a multiple crossing, if more roots change side than `found` accounts for."""
    counts = unstable_counts(a, b)
    changed = abs(counts[1] - counts[0])
    if changed <= len(found):
        return found
    rank = min(counts) + changed // 2

    def root(u: Array) -> complex:
        roots, zeros = a.curve.spectrum(u)
        return complex(roots[rank]) if zeros <= a.spectrum.zeros and rank < len(roots) else 0j

    point = _zero_of(a, b, lambda u: root(u).real, HOPF, changed)
    there = root(point.u)
    size = max(abs(root(a.u)), abs(root(b.u)))
    if abs(there.real) > _JUMPED * size:
        return found
    if abs(there.imag) > _JUMPED * size:
        return [*found, point]
    return [*(each for each in found if each.kind == FOLD), point._replace(kind=TRANSCRITICAL)]


def crossing_directions(point: CurvePoint, crossing: Bifurcation) -> Array:
    """Unit vectors, in the point's scale, in which other branches may leave the point's own.

    With its tangent they span the null space of G's Jacobian. Where several roots are zero, as with
    two equal patches, they are those that move few states, and their sum.
    """
    slopes = point.curve.linearised(crossing.u)[1] * point.scale
    # Rows take their sizes from a little way off, since at the crossing some are zero but for rounding.
    sizes = abs(point.curve.linearised(point.u + 0.01 * point.tangent)[1] * point.scale).max(axis=1)
    matrix = np.vstack([slopes / np.where(sizes > 0, sizes, 1)[:, None], point.tangent / point.scale])
    null = np.linalg.svd(matrix)[2][-crossing.roots :]
    if crossing.roots > 1:
        is_bounded = np.where(point.curve.bounded & (crossing.u == 0), 1, 1e-3)
        leading = qr(null * is_bounded, pivoting=True, mode="r")[1][: crossing.roots]
        null = np.linalg.solve(null[:, leading], null)
        null = np.vstack([null, null.sum(axis=0)])
    return np.asarray(null / np.linalg.norm(null, axis=1, keepdims=True))
