"""What can be moved, and how far."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from machines import Machine, Parameter

# More than these make the page slow to open. Any others can be asked for by name.
MOST_BY_DEFAULT = 40
# Where a parameter has no bound, its slider reaches this many times its value.
_REACH = 4
_STEPS = 200


class Knob(NamedTuple):
    """A parameter or an outer input, with the range of its slider."""

    name: str
    value: float
    low: float
    high: float
    unit: str
    doc: str
    is_input: bool

    @property
    def step(self) -> float:
        """A power of ten, fine enough for the range, and for a value that is small within it."""
        fine = min((self.high - self.low) / _STEPS, abs(self.value) / 10 or math.inf)
        return 10.0 ** math.floor(math.log10(fine))


def knobs_of(machine: Machine, chosen: Iterable[str] | Mapping[str, Any] | None) -> list[Knob]:
    if chosen is None:
        values = {name: port.default for name, port in machine.inputs.items()} | dict(machine.params)
        chosen = [name for name, value in values.items() if isinstance(value, float) and math.isfinite(value)]
        return [knob for name in chosen[:MOST_BY_DEFAULT] if (knob := _knob(machine, name)).low < knob.high]
    ranges = chosen if isinstance(chosen, Mapping) else dict.fromkeys(names_in(chosen))
    knobs = [_knob(machine, name, span) for name, span in ranges.items()]
    for knob in knobs:
        if not -math.inf < knob.low < knob.high < math.inf:
            raise ValueError(
                f"the slider of {knob.name} needs a finite range (low, high), not ({knob.low}, {knob.high})."
            )
    return knobs


def names_in(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _knob(machine: Machine, name: str, span: Any = None) -> Knob:
    is_input = name in machine.inputs
    if is_input:
        port = machine.inputs[name]
        value, meaning = (
            port.default,
            Parameter(0, unit=port.type.unit if port.type else None, doc=port.doc or "An outer input."),
        )
    else:
        value = machine.params[name]
        # Only a single number carries its meaning; an array and its elements are plain NumPy.
        meaning = Parameter(0) if isinstance(value, np.generic | np.ndarray) else value
    if np.ndim(value) and np.unique(value).size > 1:
        raise ValueError(f"a slider holds one number, but {name} has several. Name one, as in {name}[0].")
    value = float(np.ravel(value)[0])
    low, high = span or _range(value, *(meaning.bounds or (-math.inf, math.inf)))
    return Knob(name, value, float(low), float(high), meaning.unit or "", meaning.doc or "", is_input)


def _range(value: float, low: Any, high: Any) -> tuple[float, float]:
    reach = _REACH * abs(value) or 1.0
    if low == -math.inf:
        low = -reach if value < 0 or high <= 0 else 0.0
    return low, max(reach, low + reach / 2) if high == math.inf else high
