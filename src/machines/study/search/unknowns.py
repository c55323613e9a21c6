"""The numbers that a search looks for, and their map to the unit cube in which it moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from machines.api.machine import Machine
from machines.expression.tables import Array, Mask
from machines.model.variables import Variable
from machines.study.search.priors import Prior
from machines.study.variables import spread
from wiring import cached_property

# Along an unknown that has a distribution, the cube spans this many of its standard deviations.
_SPAN = 4
# The exponential of more than this is not a finite float.
_LARGEST_EXPONENT = 709


@dataclass(frozen=True, eq=False)
class Unknowns:
    """What `fit`, `infer` or `optimize` is to find: parameters and initial values, and then any others.

    Attributes:
        machine: The machine, with the values that stay fixed.
        varied: Where in the machine each of the first unknowns goes.
        priors: The range or the prior of every unknown, by name and in order.
    """

    machine: Machine
    varied: Sequence[Variable]
    priors: Mapping[str, Prior]

    @property
    def names(self) -> list[str]:
        return list(self.priors)

    @property
    def present(self) -> Array:
        """The machine's own values, which are a search's first guess. The other unknowns have NaN."""
        start = self.machine.initial_state()
        own = [each.value_in(self.machine.model.values, start) for each in self.varied]
        return np.append(own, np.full(len(self.priors) - len(own), np.nan))

    def machine_at(self, values: Array) -> Machine:
        """The machine with these values of the unknowns."""
        numbers, start = spread(self.machine, self.varied, values[None, : len(self.varied)])
        return self.machine.holding(replace(self.machine.model, values=numbers[0], start=start[0]))

    def linear_cube(self) -> "UnitCube":
        """The cube in which each range is spread evenly."""
        return UnitCube(list(self.priors.values()), np.zeros(len(self.priors)), is_logarithmic=False)

    def logarithmic_cube(self) -> "UnitCube":
        """The cube in which each range without negative values is on a logarithmic scale.

        A range from zero is linear up to the size of the first guess, and logarithmic beyond it.
        """
        cube = UnitCube(list(self.priors.values()), np.zeros(len(self.priors)), is_logarithmic=True)
        guess = self.present
        return replace(cube, shift=np.where(cube.is_from_zero & (guess > 0), np.minimum(guess, cube.high), 0))


@dataclass(frozen=True)
class UnitCube:
    """A map between the values x of the unknowns and a position z, in which all have about the same scale.

    Each unknown has a coordinate w, and z is linear in w. For a range, w is x or log(x + shift), and z goes
    from 0 to 1. For a distribution, w is the prior's unbounded coordinate, and z may leave the cube.
    Values and positions may come as one row or as a table of rows.

    Attributes:
        priors: The range or the prior of each unknown.
        shift: What is added to each before its logarithm is taken. Only a range from zero has one.
        is_logarithmic: Whether ranges are on a logarithmic scale where they can be.
    """

    priors: Sequence[Prior]
    shift: Array
    is_logarithmic: bool

    @cached_property
    def is_range(self) -> Mask:
        return np.array([prior.is_range for prior in self.priors])

    @property
    def is_from_zero(self) -> Mask:
        return np.asarray(self.is_range & (self.low == 0))

    @property
    def low(self) -> Array:
        """The lower end of each range. For a distribution, it is the w at which z is 0."""
        return np.asarray(self._ends[:, 0])

    @property
    def high(self) -> Array:
        return np.asarray(self._ends[:, 1])

    @property
    def linear_up_to(self) -> Array:
        """For a range from zero, the value up to which its scale is about linear."""
        return np.where(self.shift > 0, self.shift, self.high)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest z."""
        return np.where(self.is_range, 0, -np.inf), np.where(self.is_range, 1, np.inf)

    def zoomed(self, x: Array) -> "UnitCube":
        """A cube that resolves these values, where they lie far down the linear part of a range from zero."""
        is_tiny = self.is_from_zero & (x > 0) & (x < self.linear_up_to / 10)
        return replace(self, shift=np.where(is_tiny, x, self.shift))

    def values(self, z: Array) -> Array:
        w = self._origin + z * self._sides
        exponent = np.where(self._is_log, np.minimum(w, _LARGEST_EXPONENT), 0.0)
        inside = np.clip(np.where(self._is_log, np.exp(exponent) - self.shift, w), self.low, self.high)
        x = np.where(z <= 0, self.low, np.where(z >= 1, self.high, inside))
        for k, prior in self._distributions:
            x[..., k] = prior.value(w[..., k])
        return x

    def position(self, x: Array) -> Array:
        """The inverse of `values`. It is NaN for a value that a distribution rules out."""
        w = self._scaled(np.clip(x, self.low, self.high))
        for k, prior in self._distributions:
            w[..., k] = prior.coordinate(x[..., k])
        return np.where(np.isfinite(w), (w - self._origin) / self._sides, np.nan)

    def dx_dz(self, z: Array) -> Array:
        """The derivative of each value by its own position, at one point."""
        w = self._origin + z * self._sides
        dx_dw = np.where(self._is_log, self.values(z) + self.shift, 1.0)
        for k, prior in self._distributions:
            dx_dw[k] = np.exp(min(float(prior.log_jacobian(w[k])), _LARGEST_EXPONENT))
        return dx_dw * self._sides

    def prior_residuals(self, z: Array) -> Array:
        """A residual for each distribution. Half the sum of their squares is minus the log prior."""
        w = self._origin + z * self._sides
        residuals = np.zeros((*z.shape[:-1], len(self._distributions)))
        for j, (k, prior) in enumerate(self._distributions):
            residuals[..., j] = prior.residual(w[..., k])[0]
        return residuals

    def prior_jacobian(self, z: Array) -> Array:
        """The derivatives of those residuals by z, at one point."""
        w = self._origin + z * self._sides
        jacobian = np.zeros((len(self._distributions), len(z)))
        for j, (k, prior) in enumerate(self._distributions):
            jacobian[j, k] = prior.residual(w[k])[1] * self._sides[k]
        return jacobian

    @cached_property
    def _distributions(self) -> list[tuple[int, Prior]]:
        return [(k, prior) for k, prior in enumerate(self.priors) if not prior.is_range]

    @cached_property
    def _ends(self) -> Array:
        ends = np.array([(prior.low, prior.high) for prior in self.priors], dtype=float)
        for k, prior in self._distributions:
            ends[k] = prior.residual.mode + np.array([-_SPAN, _SPAN]) / 2 / prior.residual.steepness
        return ends

    @cached_property
    def _is_log(self) -> Mask:
        return self.is_range & (self.low + self.shift > 0) & self.is_logarithmic

    @cached_property
    def _origin(self) -> Array:
        """The w at which z is 0."""
        return self._scaled(self.low)

    @cached_property
    def _sides(self) -> Array:
        """dw/dz"""
        return self._scaled(self.high) - self._origin

    def _scaled(self, x: Array) -> Array:
        return np.where(self._is_log, np.log(np.where(self._is_log, x + self.shift, 1.0)), x)
