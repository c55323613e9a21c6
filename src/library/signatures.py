"""The types of what a box's functions are given, and of what they return.

A box's `flows`, `dynamics` and `readout` take `(u, x, p, t)`: its states, its inputs, its parameters and the
time. Those of a box with delays take `(u, x, h, p, t)`, where `h` is the past.
"""

from collections.abc import Callable, Mapping
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Numeric: TypeAlias = float | Array


class ByName(Protocol):
    """States, inputs or parameters, read as `u.S` or `u["S"]`.

    While a box is traced each value is symbolic, and behaves as a NumPy array. A number has no dimensions.
    """

    def __getattr__(self, name: str, /) -> Array: ...

    def __getitem__(self, name: str, /) -> Array: ...


class PastValues(Protocol):
    """The states or the inputs at an earlier time, and their integrals from then to now."""

    def __call__(self, time: Numeric, /) -> ByName: ...

    def integral(self, since: Numeric, /) -> ByName: ...


class BoxHistory(PastValues, Protocol):
    """The argument `h`: `h(s)` is the states at the time s, and `h.inputs(s)` the inputs."""

    @property
    def inputs(self) -> PastValues: ...


# What `readout` and `dynamics` return: a value for each output, or a rate of change for each state.
Results: TypeAlias = dict[str, Numeric]
Readout: TypeAlias = Callable[[ByName, ByName, ByName, float], Results]
DelayReadout: TypeAlias = Callable[[ByName, ByName, BoxHistory, ByName, float], Results]
# A state's initial value as a function of the parameters.
InitialValue: TypeAlias = Callable[[ByName], Numeric]


class PlainValues:
    """Numbers by name, with which a box's formulas are evaluated outside a run, as for a steady state."""

    def __init__(self, values: Mapping[str, Numeric]) -> None:
        self._values = {name: np.asarray(value, dtype=float) for name, value in values.items()}

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(name)
        return self._values[name]

    def __getitem__(self, name: str) -> Array:
        return self._values[name]
