"""One run of a model, and what is read from it: curves, cases and R0."""

import datetime
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from machines import Machine, Solution, SolveError, r0, solve
from wiredyn.explorer.listening import warnings_heard
from wiredyn.explorer.quantities import ModelQuantities
from wiring import cached_property

Array: TypeAlias = NDArray[np.float64]

_POINTS = 1000
# More curves than these cannot be told apart in one plot.
_MOST_CURVES = 30
# Seasons repeat every year, and campaigns often every two or three.
_PERIODS = {365: "a year", 730: "two years", 1095: "three years"}
# With more states than these, R0 over a period takes minutes.
_MOST_STATES_FOR_A_PERIOD = 200
_MEANING = "infections from each infected person or vector while infection is rare"
_THRESHOLD = "Above 1, it spreads"


class Curves(NamedTuple):
    """What is drawn for one name.

    Attributes:
        lines: The values at each time, by the line's label. They are NaN where the run did not reach.
        note: What was done to fit a large array into the plot, or why there is no line, or "".
    """

    lines: dict[str, Array]
    note: str = ""


class Reproduction(NamedTuple):
    """R0, or NaN, with a sentence that says what it is or why there is none."""

    value: float
    sentence: str


@dataclass(eq=False)
class Scenario:
    """One run.

    Attributes:
        machine: What was run.
        quantities: What can be read from it.
        tspan: The start and the end.
        solution: The run, or as much of it as was done before it failed.
        failure: Why it failed, or "".
        warnings: Those that the run and its analysis have given.
    """

    machine: Machine
    quantities: ModelQuantities
    tspan: tuple[float, float]
    solution: Solution | None = None
    failure: str = ""
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._totals: dict[str, float] = {}
        self._curves: dict[str, Curves] = {}
        # Python gives a warning once for each line, and notes it here. Each run should have its own.
        globals().pop("__warningregistry__", None)
        try:
            with warnings_heard(self.warnings):
                self.solution = solve(self.machine, self.tspan)
        except SolveError as error:
            self.solution = error.solution
            self.failure = str(error)
        except Exception as error:  # A user's function may raise anything.
            self.failure = str(error) or type(error).__name__

    @cached_property
    def times(self) -> Array:
        """The times that are plotted: each day, unless that would be very few or very many."""
        start, end = self.tspan
        if _POINTS / 10 <= end - start <= 2 * _POINTS:
            return np.append(np.arange(start, end), end)
        return np.linspace(start, end, _POINTS + 1)

    def has(self, name: str) -> bool:
        """Whether a name stands for one thing in this run."""
        if name in self.quantities.by_name or self.solution is None:
            return name in self.quantities.by_name
        try:
            self.solution[name]
        except KeyError:
            return False
        return True

    def curves(self, name: str) -> Curves:
        """A line for each element. Only a count is ever summed, and only if it has too many to draw."""
        if name not in self._curves:
            try:
                self._curves[name] = self._read_curves(name)
            except Exception as error:  # A user's function may raise anything, and the other plots go on.
                self._curves[name] = Curves({}, f"It could not be worked out: {error}")
        return self._curves[name]

    def _read_curves(self, name: str) -> Curves:
        if not self.has(name):
            return Curves({})
        if self.solution is None or not len(self.solution.t):
            return Curves({name: np.full(len(self.times), math.nan)})
        reached = self.times <= self.solution.t[-1]
        read = np.asarray(self.solution(self.times[reached])[name])
        rows = np.full((math.prod(read.shape[:-1]), len(self.times)), math.nan)
        rows[:, reached] = read.reshape(len(rows), -1)
        if read.ndim == 1:
            return Curves({name: rows[0]})
        if len(rows) > _MOST_CURVES and self.quantities.find(name).adds:
            return Curves({name: rows.sum(axis=0)}, f"The sum of its {len(rows):,} elements.")
        labels = self.quantities.element_labels(name)
        if len(labels) != len(rows):
            labels = [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(read.shape[:-1])]
        note = f"The first {_MOST_CURVES} of its {len(rows):,} elements." if len(rows) > _MOST_CURVES else ""
        return Curves(dict(zip(labels[:_MOST_CURVES], rows, strict=False)), note)

    def total(self, name: str) -> float:
        """The integral of a rate over the whole run, summed over its elements. A failed run has NaN."""
        if self.failure or self.solution is None or not self.has(name):
            return math.nan
        if name not in self._totals:
            with warnings_heard(self.warnings):
                self._totals[name] = float(self.solution.total(name)[..., -1].sum())
        return self._totals[name]

    def population(self, cases: str) -> float:
        """The people at the start among whom these cases arise, or NaN if the model does not say."""
        name = self.quantities.population_of(cases)
        if not name or self.solution is None or not len(self.solution.t):
            return math.nan
        return float(self.solution[name][..., 0].sum())

    @cached_property
    def reproduction(self) -> Reproduction:
        """R0. For a model that changes with time it is taken over a period, or else at one time."""
        if self.solution is None:
            return Reproduction(math.nan, "The model could not be run.")
        if not self.machine.model.spec.infected:
            return Reproduction(math.nan, "There is none, as the model does not say who is infected.")
        heard: list[str] = []
        try:
            with warnings_heard(heard):
                return self._reproduction()
        except Exception as reason:  # A user's function may raise anything, and so may a run within r0.
            # The first sentence is the reason. What follows is advice for those who write the model.
            return Reproduction(math.nan, f"There is none, as {str(reason).partition('. ')[0].rstrip('.')}.")
        finally:
            # The sentence already says what r0's own warning about a period does.
            self.warnings += [text for text in heard if not text.startswith("with period=")]

    def _reproduction(self) -> Reproduction:
        with suppress(ValueError):
            return Reproduction(r0(self.machine), f"The new {_MEANING}. {_THRESHOLD}.")
        if len(self.machine.state_names) <= _MOST_STATES_FOR_A_PERIOD:
            for period, words in _PERIODS.items():
                with suppress(ValueError):
                    value = r0(self.machine, period=period)
                    return Reproduction(
                        value, f"The new {_MEANING}, over cycles of {words} in the long run. {_THRESHOLD}."
                    )
        middle = float(round(sum(self.tspan) / 2))
        day_zero = self.machine.day_zero
        day = day_zero + datetime.timedelta(middle) if day_zero else f"day {middle:g}"
        held = f"if the weather and the interventions stayed as they are on {day}"
        return Reproduction(r0(self.machine, t=middle), f"The new {_MEANING}, {held}.")
