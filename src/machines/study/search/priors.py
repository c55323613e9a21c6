"""The prior of an unknown: a range, or any continuous distribution of `scipy.stats`."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special, stats

from machines.expression.tables import Array
from machines.study.variables import checked_range
from wiring import cached_property

UNBOUNDED = (-math.inf, math.inf)
# A prior's residual is tabulated at this many knots.
KNOTS = 1001
# The table reaches out to where the density is as low as a normal one at this many standard deviations.
_LARGEST_RESIDUAL = 1e4
# The mode is first sought at these multiples of the interquartile range from the median.
_MODE_SEARCH = np.sinh(np.linspace(-11, 11, 441))
# A prior with less of its mass than this inside the bounds was written for something else.
_LEAST_MASS = 1e-6


class FrozenDistribution(Protocol):
    """What we use of a frozen distribution of `scipy.stats`, such as `stats.norm(2, 1)`."""

    dist: stats.rv_continuous | stats.rv_discrete

    def __hash__(self) -> int: ...
    def support(self) -> tuple[float, float]: ...
    def cdf(self, x: ArrayLike) -> Array: ...
    def ppf(self, q: ArrayLike) -> Array: ...
    def logpdf(self, x: ArrayLike) -> Array: ...


PriorLike: TypeAlias = tuple[float, float] | FrozenDistribution


class PriorResidual(NamedTuple):
    """A prior written as a residual r(w), so that least squares can take it as one more observation.

    The density of the unbounded coordinate w is exp(−r²/2) times its highest. For a normal prior, r is the
    z-score. Beyond the outer knots, r goes on as a straight line.

    Attributes:
        mode: The w at which the density is highest.
        knots: The values of w at which r is tabulated.
        values: r at the knots.
        slopes: dr/dw at the knots.
        spline: The cubic spline through them.
    """

    mode: float
    knots: Array
    values: Array
    slopes: Array
    spline: interpolate.CubicSpline

    @property
    def steepness(self) -> float:
        """The mean slope from r = −1 to r = 1, which for a normal prior is 1/sd.

        The slope at the mode alone would mislead for a density with a flat or a pointed top.
        """
        first, last = np.interp([-1, 1], np.maximum.accumulate(self.values), self.knots)
        return float(2 / (last - first))

    def __call__(self, w: Array | float) -> tuple[Array, Array]:
        """r and dr/dw."""
        nearest = np.clip(w, self.knots[0], self.knots[-1])
        slope = self.spline(nearest, 1)
        return self.spline(nearest) + slope * (w - nearest), slope


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution that is truncated to a range.

    Each value x has an unbounded coordinate w, in which MCMC moves. That is the logit of its place between
    two finite ends, the logarithm of its distance from the only finite end, or else x itself.

    Attributes:
        low: The least value.
        high: The greatest value.
        distribution: The distribution before it is truncated, or None for the uniform one.
    """

    low: float
    high: float
    distribution: FrozenDistribution | None = None

    @classmethod
    def of(cls, name: str, given: PriorLike, bounds: tuple[float, float] = UNBOUNDED) -> "Prior":
        """A distribution is truncated to the bounds. The caller must check that a range lies within them."""
        if isinstance(given, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(f"the prior of {name} needs its numbers, as in scipy.stats.{given.name}(...).")
        if isinstance(given, tuple) or getattr(given, "dist", None) is None:
            return cls(*checked_range(name, cast(ArrayLike, given)))
        family = given.dist
        if not isinstance(family, stats.rv_continuous):
            raise TypeError(f"the prior of {name} must be continuous, and {family.name} is not.")
        support = np.array(given.support(), dtype=float)
        if support.shape != (2,) or np.isnan(support).any():
            raise ValueError(f"the prior of {name} is not one distribution: check {family.name}'s numbers.")
        low = max(float(support[0]), bounds[0])
        high = min(float(support[1]), bounds[1])
        if (low, high) != tuple(support) and not given.cdf(high) - given.cdf(low) > _LEAST_MASS:
            raise ValueError(
                f"the prior of {name} has no mass within its bounds, {bounds[0]:g} to {bounds[1]:g}: "
                f"95% of it lies from {given.ppf(0.025):.3g} to {given.ppf(0.975):.3g}."
            )
        return cls(low, high) if family.name == "uniform" else _shared_prior(low, high, given)

    @property
    def is_range(self) -> bool:
        return self.distribution is None

    def value(self, w: Array | float) -> Array:
        """The value x at the unbounded coordinate w."""
        low, high = self.low, self.high
        with np.errstate(over="ignore"):
            if math.isfinite(high - low):
                x = np.clip(low + (high - low) * special.expit(w), low, high)
            elif math.isfinite(low):
                x = low + np.exp(w)
            elif math.isfinite(high):
                x = high - np.exp(-w)
            else:
                x = w
        return np.asarray(x)

    def coordinate(self, x: Array | float) -> Array:
        """The unbounded coordinate w of the value x, which is NaN outside the range."""
        if (self.low, self.high) == UNBOUNDED:
            return np.asarray(x)
        with np.errstate(all="ignore"):
            from_low = np.log(x - self.low) if math.isfinite(self.low) else 0
            to_high = np.log(self.high - x) if math.isfinite(self.high) else 0
        return np.asarray(from_low - to_high)

    def log_jacobian(self, w: Array | float) -> Array:
        """The logarithm of dx/dw."""
        low, high = self.low, self.high
        if math.isfinite(high - low):
            return np.asarray(math.log(high - low) + special.log_expit(w) + special.log_expit(-w))
        if math.isfinite(low):
            return np.asarray(w)
        return np.asarray(-w if math.isfinite(high) else 0 * w)

    @cached_property
    def residual(self) -> PriorResidual:
        lower, median, upper = self.coordinate(self._quantiles(np.array([0.25, 0.5, 0.75])))
        width = upper - lower
        grid = median + width * _MODE_SEARCH
        log_density = self.log_density(grid)
        reach = grid[log_density > log_density.max() - _LARGEST_RESIDUAL**2 / 2][[0, -1]]
        for _ in range(4):  # Each pass looks 32 times closer at the highest point.
            best = int(np.argmax(log_density))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 65)
            log_density = self.log_density(grid)
        mode = grid[np.argmax(log_density)]

        first, last = np.arcsinh((reach - mode) / width)
        knots = mode + width * np.sinh(np.linspace(first, last, KNOTS))
        squares = np.clip(2 * (log_density.max() - self.log_density(knots)), 0, _LARGEST_RESIDUAL**2)
        values = np.sign(knots - mode) * np.sqrt(squares)
        spline = interpolate.CubicSpline(knots, values)
        return PriorResidual(float(mode), knots, values, spline(knots, 1), spline)

    def _quantiles(self, shares: Array) -> Array:
        if self.distribution is None:
            return self.low + shares * (self.high - self.low)
        first, last = self.distribution.cdf([self.low, self.high])
        return self.distribution.ppf(first + shares * (last - first))

    def log_density(self, w: Array) -> Array:
        """The log density of w, but for a constant. It is −∞ where rounding puts x outside the support."""
        with np.errstate(all="ignore"):
            log_density = self.log_jacobian(w)
            if self.distribution is not None:
                log_density = log_density + self.distribution.logpdf(self.value(w))
        return np.where(np.isfinite(log_density), log_density, -np.inf)


@lru_cache(maxsize=32)
def _shared_prior(low: float, high: float, distribution: FrozenDistribution) -> Prior:
    """Unknowns that are given the very same distribution share a prior, so its residual is tabulated once."""
    return Prior(low, high, distribution)
