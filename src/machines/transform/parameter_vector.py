"""The layout of the vector of numbers that a run gives its compiled code."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from machines.expression.tables import Array

# With delays, the start time and the origin lie between the constants and the past.
TIME_SLOTS = 2


@dataclass(frozen=True)
class ParameterVector:
    """Where each part lies in a run's parameter vector. The graph's node `param` i reads its entry i.

    The parts are, in order:

    - `constants`: the machine's parameters, then the outer inputs that are given as numbers;
    - `start_time`: when this run starts;
    - `origin`: when the first run started, if this one continues others, and otherwise the start time;
    - `past`: the value of each state before the origin, where no function gives its history;
    - `past_sensitivities`: the derivatives of `past`, one block for each direction of differentiation.

    A system without delays has only the first part, and the other slices are empty.

    Attributes:
        constant_count: How many constants there are.
        is_delayed: Whether the system reads its past.
        past_count: How many states have a value from before the origin.
        direction_count: How many directions the run has sensitivities in.
    """

    constant_count: int
    is_delayed: bool = False
    past_count: int = 0
    direction_count: int = 0

    @classmethod
    def after_delays(cls, size: int, past_count: int, direction_count: int) -> ParameterVector:
        """The layout once sensitivities are added to a system that has `size` parameters until then."""
        if not past_count:
            return cls(size, direction_count=direction_count)
        return cls(size - past_count - TIME_SLOTS, True, past_count, direction_count)

    @property
    def constants(self) -> slice:
        return slice(0, self.constant_count)

    @property
    def start_time(self) -> slice:
        return _following(self.constants, int(self.is_delayed))

    @property
    def origin(self) -> slice:
        return _following(self.start_time, int(self.is_delayed))

    @property
    def past(self) -> slice:
        return _following(self.origin, self.past_count)

    @property
    def past_sensitivities(self) -> slice:
        return _following(self.past, self.direction_count * self.past_count)

    @property
    def size(self) -> int:
        return int(self.past_sensitivities.stop)

    def positions(self, part: slice) -> range:
        """The positions of the entries in one of the parts."""
        return range(self.size)[part]

    def filled(
        self, constants: ArrayLike, start_time: float, origin: float | None = None, past: ArrayLike = 0.0
    ) -> Array:
        """A vector with these parts. The origin is by default the start time, and the sensitivities are 0."""
        values = np.zeros(self.size if self.is_delayed else self.constant_count)
        values[self.constants] = constants
        if self.is_delayed:
            values[self.start_time] = start_time
            values[self.origin] = start_time if origin is None else origin
            values[self.past] = past
        return values

    def listed(self, constants: list[int], start_time: int, past: list[list[int]]) -> list[int]:
        """The same for the nodes of a graph that computes the vector, for a run that continues no other.

        `past` has a list for the states, and then one for each direction.
        """
        if not self.is_delayed:
            return constants
        before = [node for block in past for node in block[: self.past_count]]
        return [*constants, start_time, start_time, *before]


def _following(part: slice, length: int) -> slice:
    return slice(part.stop, part.stop + length)
