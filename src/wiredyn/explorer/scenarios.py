"""What the page shows for one setting of its sliders. Nothing here knows of a browser."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from machines import Machine, Solution, SolveError, r0, solve
from wiredyn.explorer.sliders import knobs_of, names_in
from wiring import cached_property

_POINTS = 1000
_PLOTS = 4
_MOST_CHOICES = 1000
_YEAR = 365
_SEASONAL = f"over {_YEAR} days, once passing effects have faded"


@dataclass
class Scenario:
    """One run. After a failure, `solution` is the run so far, if it began."""

    machine: Machine
    values: Mapping[str, float]
    solution: Solution | None = None
    failure: str = ""
    totals: dict[str, float] = field(default_factory=dict)

    def curve(self, name: str, times: Any) -> Any:
        """NaN where the run did not reach. An array is summed."""
        values = np.full(len(times), math.nan)
        if self.solution is not None and len(self.solution.t):
            reached = times <= self.solution.t[-1]
            values[reached] = _summed(self.solution(times[reached])[name])
        return values

    def total(self, name: str) -> float:
        if self.failure or self.solution is None:
            return math.nan
        if name not in self.totals:
            self.totals[name] = float(_summed(self.solution.total(name))[-1])
        return self.totals[name]

    @cached_property
    def r0(self) -> tuple[float, str]:
        """The number and its kind, or NaN and why there is none. A seasonal model is tried over a year."""
        if self.solution is None:
            return math.nan, ""
        try:
            return float(r0(self.machine)), "next-generation radius"
        except Exception as reason:  # A user's function may raise anything, and so may a run within r0.
            with suppress(Exception):
                return float(r0(self.machine, period=_YEAR)), _SEASONAL
            return math.nan, str(reason)


class Scenarios:
    """A machine with the choices made for its page. Mistakes are refused here, before it is served."""

    def __init__(
        self,
        machine: Machine,
        sliders: Iterable[str] | Mapping[str, Any] | None,
        tspan: Sequence[float],
        observe: Iterable[str] | None,
        cases: str | None,
    ) -> None:
        if not isinstance(machine, Machine):
            raise TypeError(f"what explore shows must be a machine, not {machine!r}.")
        if unset := [name for name, port in machine.inputs.items() if port.default is None]:
            raise ValueError(
                f"the input {unset[0]} needs a value to start from. "
                f"Give machine.with_inputs({{{unset[0]!r}: ...}}), or --set {unset[0]}=... to the command."
            )
        self.machine, self.tspan, self.knobs = machine, tspan, knobs_of(machine, sliders)
        try:
            solution, failure = solve(machine, tspan), ""
        except SolveError as error:
            solution, failure = error.solution, str(error)
        start, end = tspan
        is_daily = _POINTS / 10 <= end - start <= 2 * _POINTS
        self.times = (
            np.append(np.arange(start, end), end) if is_daily else np.linspace(start, end, _POINTS + 1)
        )
        spec = machine.model.spec
        flows = machine.flows
        # The elements of an array of flows go by the array's name, under which they are summed.
        rates = [*spec.signals, *map(_whole, flows)]
        infections = [_whole(name) for name, flow in flows.items() if flow.is_infection]
        self.plotted = names_in(observe or ()) or _telling(machine, rates)
        self.cases = cases or next((name for name in rates if _ending(name) == "incidence"), "")
        self.cases = self.cases or next(iter(infections), "")
        self.curves = _choices([*self.plotted, *spec.states.paths, *machine.state_names, *rates])
        self.countable = _choices([self.cases, *rates])
        for name in self.plotted:
            solution[name]
        if self.cases:
            Scenario(machine, {}, solution, failure).total(self.cases)

    def run(self, values: Mapping[str, float]) -> Scenario:
        # Only what has moved is set, so that a narrow name does not undo a wide one.
        moved = [knob for knob in self.knobs if values[knob.name] != knob.value]
        machine = self.machine
        try:
            machine = machine.with_params({k.name: values[k.name] for k in moved if not k.is_input})
            machine = machine.with_inputs({k.name: values[k.name] for k in moved if k.is_input})
            return Scenario(machine, values, solve(machine, self.tspan))
        except SolveError as error:
            return Scenario(machine, values, error.solution, str(error))
        except Exception as error:  # A user's function may raise anything.
            return Scenario(machine, values, None, str(error) or type(error).__name__)


def _telling(machine: Machine, rates: Sequence[str]) -> list[str]:
    """Incidence and prevalence if the model has them, then its infected states, then the others."""
    spec = machine.model.spec
    outputs = [name for name in rates if _ending(name) in ("incidence", "prevalence")][:2]
    infected = [_whole(machine.state_names[i]) for i in spec.infected]
    return _choices([*outputs, *infected, *spec.states.paths, *rates])[:_PLOTS]


def _choices(names: Iterable[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name][:_MOST_CHOICES]


def _whole(label: str) -> str:
    return re.sub(r"(?<=[^.])\[[^\[\]]+\]$", "", label)


def _ending(path: str) -> str:
    return path.rpartition(".")[2]


def _summed(values: Any) -> Any:
    return np.sum(values, axis=tuple(range(np.ndim(values) - 1)))
