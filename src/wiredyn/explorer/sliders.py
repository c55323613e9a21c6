"""What can be moved and how far, and reading the numbers that a visitor types."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from machines import Machine, Parameter
from wiredyn.explorer.catalogue import ModelKeyword

Span: TypeAlias = tuple[float, float]
# The sliders that `explore` is asked for: names, or the range of each by name.
Chosen: TypeAlias = Iterable[str] | Mapping[str, Span | None]

# Where a parameter has no bound, its slider reaches this many times its value.
_REACH = 4
# A slider for a time reaches at least this far, or one that starts at day 0 could hardly move.
_YEAR = 365.0
_LEAST_STEPS = 200
_DECIMAL = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?")
# The library writes "above 0" as a lower bound of this size.
_BARELY_POSITIVE = 1e-12
_CAUTION = "Take care: other values were derived from it when the model was built, and they do not follow it."


@dataclass(frozen=True)
class Knob:
    """A number that can be set, with a slider and a field to type in.

    Attributes:
        name: A name that `with_params` or `with_inputs` takes, or a keyword of the model's factory.
        value: Its value before it is moved.
        low: The start of its slider.
        high: The end of its slider.
        bounds: The least and the greatest value that may be typed.
        unit: Its unit, or "".
        doc: One line that says what it is, or "".
        role: `"main"`, `"fixed"` or None, as for a `Parameter`.
        box: The box under which it is shown, or "" for the whole model.
        paths: The full paths of the parameters that it sets.
        keyword: What it is, if it is an argument of the model's factory.
    """

    name: str
    value: float
    low: float
    high: float
    bounds: Span
    unit: str
    doc: str
    role: str | None
    box: str = ""
    paths: tuple[str, ...] = ()
    keyword: ModelKeyword | None = None

    @property
    def step(self) -> float:
        """A power of ten, fine enough for the range, and for a value that is small within it."""
        fine = min((self.high - self.low) / _LEAST_STEPS, abs(self.value) / 10 or math.inf)
        return 10.0 ** math.floor(math.log10(fine))

    @property
    def first_step(self) -> float:
        """The lowest round number on the slider, from which a browser counts its steps."""
        return float(f"{math.ceil(round(self.low / self.step, 15)) * self.step:.12g}")

    @property
    def rebuilds(self) -> bool:
        """Whether each new value builds and compiles the model again."""
        return self.keyword is not None and self.keyword.parameter is None

    def read(self, text: str) -> float:
        """The number in a field: a decimal or a fraction within the bounds. Anything else is refused."""
        text = text.strip()
        if text == str(self.value):
            return self.value  # It may be infinite.
        if "," in text:
            raise ValueError("Write a decimal point and no commas, as in 0.1 or 10000.")
        match = _NUMBER.fullmatch(text)
        if not match or float(match[2] or 1) == 0:
            raise ValueError("Type a number, such as 0.2, 1/5 or 2e-3.")
        return self.checked(float(match[1]) / float(match[2] or 1))

    def checked(self, number: float) -> float:
        """The number, if it is finite and within the bounds."""
        low, high = self.bounds
        if low <= number <= high and math.isfinite(number):
            return number
        if not math.isfinite(number):
            raise ValueError("That number is too large.")
        if high == math.inf:
            raise ValueError(
                "It must be above 0." if low == _BARELY_POSITIVE else f"It must be at least {low:g}."
            )
        if low == -math.inf:
            raise ValueError(f"It must be at most {high:g}.")
        is_percentage = low == 0 and high <= 1 and 2 <= number <= 100 * high
        hint = f" For {number:g}%, write {number / 100:g}." if is_percentage else ""
        raise ValueError(f"It must be from {low:g} to {high:g}.{hint}")


def all_knobs(machine: Machine, most: int) -> tuple[list[Knob], dict[str, str]]:
    """Up to `most` knobs for a machine's inputs and parameters, and the reason for each that has none."""
    knobs: list[Knob] = []
    left_out = {}
    for name in (*machine.inputs, *_parameter_names(machine)):
        if len(knobs) == most:
            left_out[name] = "there are too many to show, so ask for it with --slider"
        elif np.ndim(machine.inputs[name].default if name in machine.inputs else machine.params[name]):
            left_out[name] = "it is a list of numbers, so ask for one of them with --slider"
        elif (knob := _knob(machine, name)).role == "fixed":
            left_out[name] = "other values were derived from it when the model was built"
        elif knob.low < knob.high:
            knobs.append(knob)
        else:
            left_out[name] = "its bounds allow only one value"
    return knobs, left_out


def chosen_knobs(
    machine: Machine, ranges: Mapping[str, Span | None], keywords: Mapping[str, ModelKeyword]
) -> list[Knob]:
    """The knobs that were asked for by name. They are shown first, under no box."""
    knobs = []
    for name, span in ranges.items():
        knob = keyword_knob(keywords[name], span) if name in keywords else _knob(machine, name, span)
        caution = f" {_CAUTION}" if knob.role == "fixed" else ""
        knobs.append(replace(knob, doc=knob.doc + caution, role="main", box=""))
        if not -math.inf < knob.low < knob.high < math.inf:
            raise ValueError(
                f"the slider of {knob.name} needs a finite range (low, high), not ({knob.low}, {knob.high})."
            )
    return knobs


def keyword_knob(keyword: ModelKeyword, span: Span | None = None) -> Knob:
    """The knob for an argument of a documented model's factory."""
    knob = _described_knob(keyword.name, keyword.default.value, keyword.default)
    low, high = span or (knob.low, keyword.highest)
    return replace(knob, low=low, high=high, role="main", keyword=keyword)


def names_in(given: Iterable[str]) -> list[str]:
    """A list of names, from one name or from several."""
    return [given] if isinstance(given, str) else list(given)


def _parameter_names(machine: Machine) -> list[str]:
    """The parameters' paths. Those that the parts of one box have in common go by one name.

    Treated and untreated mosquitoes both have a `population`, and it would be wrong to move one alone.
    """
    namesakes = defaultdict(list)
    for path in machine.params:
        box, _, rest = path.partition(".")
        namesakes[f"{box}.{rest.rpartition('.')[2]}" if rest else path].append(path)
    names = []
    for name, paths in namesakes.items():
        names += [name] if len(paths) > 1 and set(_paths_of(machine, name)) == set(paths) else paths
    return names


def _paths_of(machine: Machine, name: str) -> tuple[str, ...]:
    """The parameters that a name sets, which are none if it is ambiguous."""
    try:
        return tuple(machine.model.spec.params.select(name, machine.model.values).paths)
    except KeyError:
        return ()


def _knob(machine: Machine, name: str, span: Span | None = None) -> Knob:
    paths: tuple[str, ...] = ()
    if name in machine.inputs:
        port = machine.inputs[name]
        value = port.default
        meaning = Parameter(0, unit=port.type.unit if port.type else None, doc=port.doc or "An outer input.")
    else:
        value = machine.params[name]
        paths = _paths_of(machine, name)
        space = machine.model.spec.params
        entries = space.layout.entries
        whole = paths[0] if paths[0] in entries else paths[0].rpartition("[")[0]
        meaning = Parameter(0, **space.meanings[entries[whole]]._asdict())
    if np.ndim(value) and np.unique(value).size > 1:
        raise ValueError(f"a slider holds one number, but {name} has several. Name one, as in {name}[0].")
    knob = _described_knob(name, float(np.ravel(value)[0]), meaning)
    low, high = span or (knob.low, knob.high)
    box = name.partition(".")[0] if paths and "." in name else ""
    return replace(knob, low=float(low), high=float(high), box=box, paths=paths)


def _described_knob(name: str, value: float, meaning: Parameter) -> Knob:
    """A knob whose slider spans the bounds, or else a few times the value."""
    least, greatest = meaning.bounds or (None, None)
    bounds = (-math.inf if least is None else least, math.inf if greatest is None else greatest)
    size = abs(value) if math.isfinite(value) else 0.0
    reach = _REACH * size or (_YEAR if meaning.unit == "day" else 1.0)
    low, high = bounds
    if low == -math.inf:
        low = -reach if value < 0 or high <= 0 else 0.0
    if high == math.inf:
        high = max(reach, low + reach / 2)
    return Knob(name, float(value), low, high, bounds, meaning.unit or "", meaning.doc or "", meaning.role)
