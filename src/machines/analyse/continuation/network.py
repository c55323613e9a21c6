"""Following branches from their seeds, and switching to each branch that crosses them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from statistics import mode
from typing import NamedTuple

import numpy as np

from machines.analyse.continuation import bifurcations
from machines.analyse.continuation.arclength import (
    NEGATIVE,
    CurvePoint,
    corrected,
    round_corner,
    stepped,
)
from machines.analyse.continuation.bifurcations import BOUNDARY, FOLD, TRANSCRITICAL, Bifurcation
from machines.analyse.continuation.curve import EquilibriumCurve
from machines.expression.tables import Array

# Lengths of steps, in the curve's scale. A bifurcation is located within a `_SHORT` one, and two that a
# `_TINY` one cannot part are the same.
_LONGEST = 0.015
_SHORT = 1e-3
_TINY = 1e-6
_SHORTEST = 1e-9
# How far the tangent may turn in a step, in radians; and in one that holds a bifurcation.
_MOST_TURN = 0.15
_MOST_TURN_IN_SHORT = 0.02
# In a span of many decades, a step changes λ by at most this share.
_MOST_CHANGE = 0.2
# Beyond these, a branch is reported as lost.
_MOST_STEPS = 5000
_MOST_BRANCHES = 100
# A state this many times its unit is on its way to infinity.
_ENDLESS = 1e6


class BranchRow(NamedTuple):
    """One equilibrium of a branch, with the free states and λ in `u`. `stable` is None at a bifurcation."""

    u: Array
    stable: bool | None


@dataclass
class Crossing:
    """A bifurcation at which branches meet: where it was `first` seen, and the arms followed so far."""

    where: Bifurcation
    first: CurvePoint
    arms: list[Array] = field(default_factory=list)

    def is_new(self, direction: Array) -> bool:
        """Whether an arm that leaves this way has not been followed. From now on it has."""
        scale = self.first.scale
        own, across = self.first.tangent / scale, direction / scale
        across = across - (across @ own) * own
        across /= np.linalg.norm(across) or 1.0
        if any(across @ arm > (0.999 if self.where.roots > 1 else 0) for arm in self.arms):
            return False
        self.arms.append(across)
        return True


class BranchNetwork:
    """All that has been found so far.

    Attributes:
        branches: The equilibria of each branch, in order along it.
        points: The bifurcations.
        lost: The values of λ beyond which a branch could not be followed.
    """

    def __init__(self) -> None:
        self.branches: list[list[BranchRow]] = []
        self.points: list[Bifurcation] = []
        self.lost: list[float] = []
        self._crossings: list[Crossing] = []
        self._switched = 0

    def explore(self, seed: CurvePoint, whole: EquilibriumCurve) -> None:
        """Add the branch through a point, if it is new, and all that `whole` can reach from that."""
        if any(_passes(seed, np.array([row.u for row in rows])) for rows in self.branches):
            return
        backward = replace(seed, tangent=-seed.tangent, orientation=-seed.orientation)
        ahead = self._follow(seed, _SHORT, home=seed)
        is_loop = len(ahead) > 1 and ahead[-1].u is seed.u
        self._add(self._follow(backward, _SHORT) if not is_loop else ahead[:1], ahead)
        while self._switched < len(self._crossings):
            crossing, self._switched = self._crossings[self._switched], self._switched + 1
            if len(self.branches) >= _MOST_BRANCHES:
                self.lost.append(float(crossing.where.u[-1]))
                continue
            origin = replace(crossing.first, curve=whole)
            for direction in bifurcations.crossing_directions(origin, crossing.where):
                self._add(*(self._arm(whole, crossing, sign * direction * origin.scale) for sign in (-1, 1)))

    def _add(self, behind: list[BranchRow], ahead: list[BranchRow]) -> None:
        """Two halves that begin at one point are one branch. It is listed from its lower end."""
        rows = [*behind[:0:-1], *(ahead or behind[:1])]
        if len(rows) > 1:
            self.branches.append(rows if rows[0].u[-1] <= rows[-1].u[-1] else rows[::-1])

    def _arm(self, curve: EquilibriumCurve, crossing: Crossing, direction: Array) -> list[BranchRow]:
        """The branch that leaves a crossing this way. Its first step is tiny, so as to hold no fold."""
        u = crossing.where.u
        for length in (_TINY, 30 * _TINY, _SHORT):
            # At the crossing's own λ, a second root that is zero would stop Newton's method.
            first = stepped(
                curve, u + np.append(0 * u[:-1], 1e-3 * length * curve.unit[-1]), direction, length
            )
            if first and first.length(first.u - u) < _LONGEST and first.angle(first.u - u) < _MOST_TURN:
                if first.margin < -NEGATIVE or not is_isolated(first) or not crossing.is_new(first.u - u):
                    return []
                return [BranchRow(u, None), *self._follow(first, length)]
        return []

    def _follow(self, a: CurvePoint, length: float, home: CurvePoint | None = None) -> list[BranchRow]:
        """From a point to the end of the span, of the states that can exist, or of a loop."""
        low, high = a.curve.span
        rows = [_row(a)]
        zeros = [a.spectrum.zeros]
        for count in range(_MOST_STEPS):
            has_left = a.u[-1] == (high if a.tangent[-1] > 0 else low)
            if has_left or (abs(a.u) > _ENDLESS * a.curve.unit)[:-1].any():
                break
            b, found, length = _next(a, length)
            if b is None:
                # At an end of the span the model may be degenerate, as it is with a rate of 0.
                if min(a.u[-1] - low, high - a.u[-1]) > _TINY * (high - low):
                    self.lost.append(float(a.u[-1]))
                break
            if home and count > 1 and _passes(home, np.array([a.u, b.u])):
                return [*_decided(rows, zeros), _row(home)]
            goes_on = b.margin >= -NEGATIVE
            for each in found:
                rows.append(BranchRow(each.u, rows[-1].stable if each.kind == BOUNDARY else None))
                zeros.append(zeros[-1])
                goes_on &= self._record(each, a, b)
            if not goes_on:
                break
            rows.append(_row(a := b))
            zeros.append(a.spectrum.zeros)
        else:
            self.lost.append(float(a.u[-1]))
        return _decided(rows, zeros)

    def _record(self, point: Bifurcation, a: CurvePoint, b: CurvePoint) -> bool:
        """Note a bifurcation, and say whether the branch beyond it is still to be followed."""
        if point.kind == TRANSCRITICAL:
            for crossing in self._crossings:
                if a.length(crossing.where.u - point.u) < 10 * _TINY:
                    crossing.is_new(a.u - b.u)
                    return crossing.is_new(b.u - a.u)
            tangent = (1 - point.share) * a.tangent + point.share * b.tangent
            self._crossings.append(
                Crossing(point, replace(a, u=point.u, tangent=tangent / a.length(tangent)))
            )
        if point.kind != BOUNDARY and not any(a.length(each.u - point.u) < _TINY for each in self.points):
            self.points.append(point)
        return True


def _next(a: CurvePoint, length: float) -> tuple[CurvePoint | None, list[Bifurcation], float]:
    """The next point, the bifurcations on the way to it, and the length to try after that."""
    if a.curve.span[0] > 0 and a.tangent[-1]:
        length = min(length, _MOST_CHANGE * a.u[-1] / abs(a.tangent[-1]))
    while length > _SHORTEST:
        b = stepped(a.curve, a.u, a.tangent, length)
        if b and (turn := max(a.angle(b.tangent), 2 * a.angle(b.u - a.u))) < _MOST_TURN:
            changes = bifurcations.signs_of_change(a, b)
            if not changes:
                return b, [], min(_LONGEST, length * (3 if turn < _MOST_TURN / 4 else 1.2))
            if length <= _TINY or (changes == 1 and length <= _SHORT and turn < _MOST_TURN_IN_SHORT):
                return b, bifurcations.located(a, b), 2 * length
        # Not a half, which with round numbers would land on the very point.
        length *= 0.37
    b = round_corner(a, 10 * _SHORTEST)
    return b, [Bifurcation(0.0, FOLD, a.u)] if b and bifurcations.turns(a, b) else [], _TINY


def _row(point: CurvePoint) -> BranchRow:
    return BranchRow(point.u, bool(np.all(point.spectrum.roots.real < 0)))


def _decided(rows: list[BranchRow], zeros: list[int]) -> list[BranchRow]:
    """The rows, where those with a root too near zero to have a sign count as bifurcations do."""
    usual = mode(zeros)
    return [row if count == usual else BranchRow(row.u, None) for row, count in zip(rows, zeros, strict=True)]


def is_isolated(point: CurvePoint) -> bool:
    """Whether no other equilibria lie beside this one at the same λ, as they do after a closed epidemic."""
    slopes = point.curve.linearised(point.u)[1] * point.scale
    sizes = abs(slopes).max(axis=1, keepdims=True)
    singular = np.linalg.svd(slopes / np.where(sizes > 0, sizes, 1), compute_uv=False)
    return bool(singular[-1] > 1e-13 and abs(point.tangent[-1] / point.scale[-1]) > 1e-13)


def _passes(point: CurvePoint, path: Array) -> bool:
    """Whether the branch through these rows of u passes through the point."""
    starts, chords = (path[:-1] - point.u) / point.scale, np.diff(path, axis=0) / point.scale
    lengths = np.maximum((chords**2).sum(axis=1), 1e-300)
    shares = np.clip(-(starts * chords).sum(axis=1) / lengths, 0, 1)
    nearest = starts + shares[:, None] * chords
    distances = np.linalg.norm(nearest, axis=1)
    for k in np.flatnonzero(distances < _MOST_TURN * np.sqrt(lengths) + _TINY).tolist():
        along = chords[k] / np.sqrt(lengths[k])
        guess = point.u + (nearest[k] - (nearest[k] @ along) * along) * point.scale
        found = corrected(point.curve, guess, along * point.scale) if distances[k] > _TINY else point.u
        if found is not None and point.length(found - point.u) < _TINY and abs(nearest[k] @ along) < _TINY:
            return True
    return False
