"""What is believed of an unknown beforehand: a range, or any continuous distribution of `scipy.stats`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from machines.expression.tables import Array
from machines.study.variables import checked_range
from wiring import cached_property

ANYWHERE = (-math.inf, math.inf)
# A prior with less of its mass than this inside the bounds was written for something else.
_LEAST_MASS = 1e-6
# A density is tabulated at this many knots, as far as it is like that of so many standard deviations.
KNOTS, _FARTHEST = 1001, 1e4
_SEARCHED = np.sinh(np.linspace(-11, 11, 441))


class Score(NamedTuple):
    """r(w), where the density of w is exp(−r²/2) times its highest, which is at `mode`.

    So r is a residual for least squares, and straight for a normal prior. Beyond its knots it goes straight.
    """

    mode: float
    knots: Array
    values: Array
    slopes: Array
    spline: Callable[..., Array]

    @property
    def steepness(self) -> float:
        """Its mean slope between −1 and 1. At the mode alone, a flat or pointed top would mislead."""
        first, last = np.interp([-1, 1], np.maximum.accumulate(self.values), self.knots)
        return float(2 / (last - first))

    def __call__(self, w: Any) -> tuple[Any, Any]:
        """The score, and its slope."""
        near = np.clip(w, self.knots[0], self.knots[-1])
        slope = self.spline(near, 1)
        return self.spline(near) + slope * (w - near), slope


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution cut to `low` and `high`; without a `law`, the uniform one.

    A value x has an unbounded coordinate w: itself, the logarithm of its distance from the one end that
    there is, or the logit of its place between two.
    """

    low: float
    high: float
    law: Any = None

    @classmethod
    def of(cls, name: str, given: Any, bounds: tuple[float, float] = ANYWHERE) -> "Prior":
        """A distribution is cut to the bounds. Whether a range lies within them is the caller's to check."""
        if isinstance(given, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(f"the prior of {name} needs its numbers, as in scipy.stats.{given.name}(...).")
        family = getattr(given, "dist", None)
        if family is None:
            return cls(*checked_range(name, given))
        if not isinstance(family, stats.rv_continuous):
            raise TypeError(f"the prior of {name} must be continuous, and {family.name} is not.")
        ends = np.array(given.support(), dtype=float)
        if ends.shape != (2,) or np.isnan(ends).any():
            raise ValueError(f"the prior of {name} is not one distribution: check {family.name}'s numbers.")
        low, high = max(float(ends[0]), bounds[0]), min(float(ends[1]), bounds[1])
        if (low, high) != tuple(ends) and not given.cdf(high) - given.cdf(low) > _LEAST_MASS:
            raise ValueError(
                f"the prior of {name} has no mass within its bounds, {bounds[0]:g} to {bounds[1]:g}: "
                f"95% of it lies from {given.ppf(0.025):.3g} to {given.ppf(0.975):.3g}."
            )
        return cls(low, high, None if family.name == "uniform" else given)

    def value(self, w: Any) -> Any:
        low, high = self.low, self.high
        if math.isfinite(high - low):
            return np.clip(low + (high - low) * special.expit(w), low, high)
        with np.errstate(over="ignore"):
            return low + np.exp(w) if low > -math.inf else high - np.exp(-w) if high < math.inf else w

    def coordinate(self, x: Any) -> Any:
        """NaN outside the ends."""
        with np.errstate(all="ignore"):
            rise = np.log(x - self.low) if self.low > -math.inf else 0
            fall = np.log(self.high - x) if self.high < math.inf else 0
        return x if (self.low, self.high) == ANYWHERE else rise - fall

    def log_stretch(self, w: Any) -> Any:
        """log dx/dw"""
        low, high = self.low, self.high
        if math.isfinite(high - low):
            return math.log(high - low) + special.log_expit(w) + special.log_expit(-w)
        return w if low > -math.inf else -w if high < math.inf else 0 * w

    @cached_property
    def score(self) -> Score:
        quartiles = self.coordinate(self._quantiles(np.array([0.25, 0.5, 0.75])))
        mode, width = quartiles[1], quartiles[2] - quartiles[0]
        grid = mode + width * _SEARCHED
        density = self._log_density(grid)
        is_kept = density > density.max() - _FARTHEST**2 / 2
        reach = grid[is_kept][[0, -1]]
        for _ in range(4):
            best = int(np.argmax(density))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 65)
            density = self._log_density(grid)
        mode, top = grid[np.argmax(density)], density.max()
        first, last = np.arcsinh((reach - mode) / width)
        knots = mode + width * np.sinh(np.linspace(first, last, KNOTS))
        values = np.sign(knots - mode) * np.sqrt(
            np.clip(2 * (top - self._log_density(knots)), 0, _FARTHEST**2)
        )
        spline = interpolate.CubicSpline(knots, values)
        return Score(float(mode), knots, values, spline(knots, 1), spline)

    def _quantiles(self, shares: Array) -> Any:
        if self.law is None:
            return self.low + shares * (self.high - self.low)
        first, last = self.law.cdf([self.low, self.high])
        return self.law.ppf(first + shares * (last - first))

    def _log_density(self, w: Array) -> Array:
        """Of w, but for a constant. Where rounding puts x on an end of the law, it is −∞."""
        with np.errstate(all="ignore"):
            density = self.log_stretch(w) + (0 if self.law is None else self.law.logpdf(self.value(w)))
        return np.where(np.isfinite(density), density, -np.inf)
