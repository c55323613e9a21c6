"""What `optimize` may choose: parameters, initial values, and inputs that are constant on each piece."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from machines.api.inputs import Closed, close
from machines.api.machine import Machine
from machines.expression.graph import NOW
from machines.expression.tables import Array
from machines.expression.tracer import Tracer, node_of
from machines.model.names import BadName
from machines.model.series import Series
from machines.model.system import OpenSystem
from machines.model.variables import INITIAL, Variable, select_variable
from machines.study.deciding.outcomes import Period
from machines.study.search.priors import Prior
from machines.study.search.unknowns import Unknowns
from machines.study.variables import checked_range, checked_ranges
from wiring import suggestion


class Schedule(Series):
    """An input with a value on each piece. It is a `Series` for `solve`, and an array of its `values`.

    Before the first piece it is `before` if that is given, as during a burn-in.
    """

    def __init__(self, times: Array, values: Array, name: str, before: float | None = None) -> None:
        super().__init__(*_steps(times, values, before), "step", "hold", name=name)
        self.times = times
        self.values = values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return map(float, self.values)

    def __getitem__(self, index: int | slice) -> float | Array:
        return self.values[index]

    def __repr__(self) -> str:
        return f"<Schedule from t = {self.times[0]:g}: {np.array2string(self.values, precision=4)}>"


def _steps(times: Array, values: Array, before: float | None) -> tuple[Array, Array]:
    """The points of a step function that holds its end values, with one more for what comes `before`."""
    if before is None:
        return times, values
    return np.append(times[0] - 1, times), np.append(before, values)


@dataclass(frozen=True)
class Controls:
    """The numbers to choose: first the parameters and initial values, and then each piece of each input.

    Attributes:
        unknowns: All of them, with their ranges. An array has one for each element.
        closed: The machine's system, in which each piece of an input is one more parameter.
        pieces: Those parameters.
        shapes: The shape of each parameter or initial value that is chosen, by its name in `free`.
        inputs: The inputs that are chosen, each with its value during the burn-in if there is one.
        times: The time at which each piece starts.
    """

    unknowns: Unknowns
    closed: Closed
    pieces: list[Variable]
    shapes: dict[str, tuple[int, ...]]
    inputs: dict[str, float | None]
    times: Array

    @classmethod
    def of(
        cls, machine: Machine, free: Mapping[str, tuple[float, float]], period: Period, pieces: int
    ) -> "Controls":
        if not isinstance(free, Mapping) or not free:
            raise TypeError(
                f"free must map at least one parameter or input to (low, high), not {free!r:.60}."
            )
        inputs = _chosen_inputs(machine, free, pieces)
        shapes = {name: _shape(machine, name) for name in free if name not in inputs}
        ranges = {label: free[name] for name, shape in shapes.items() for label in _elements(name, shape)}
        varied = checked_ranges(machine, ranges, "free")[0] if ranges else []
        priors = {label: Prior(*checked_range(label, pair)) for label, pair in ranges.items()}
        of_pieces = {
            f"{name}, piece {k}": Prior(*checked_range(name, free[name]))
            for name in inputs
            for k in range(pieces)
        }

        times = np.linspace(period.start, period.end, pieces + 1)[:-1]
        has_burn_in = period.begin < period.start
        before = {name: _idle_value(machine, name, free[name]) if has_burn_in else None for name in inputs}
        plain = close(machine.model, dict.fromkeys(inputs, 0.0))
        key = ("pieces", tuple(before.items()), times.tobytes())
        body = plain.body.remember(key, lambda: _in_pieces(plain.body, before, times))
        numbers = np.append(plain.numbers, [prior.low for prior in of_pieces.values()])
        positions = range(plain.body.parameters, body.parameters)
        return cls(
            unknowns=Unknowns(machine, varied, priors | of_pieces),
            closed=replace(plain, body=body, numbers=numbers),
            pieces=[Variable("", False, np.array([i]), "") for i in positions],
            shapes=shapes,
            inputs=before,
            times=times,
        )

    def params_at(self, values: Array) -> dict[str, float | Array]:
        """The parameters and initial values among these values of all the unknowns, by name."""
        params: dict[str, float | Array] = {}
        first = 0
        for name, shape in self.shapes.items():
            own = values[first : first + math.prod(shape)]
            params[name] = own.reshape(shape) if shape else float(own[0])
            first += len(own)
        return params

    def inputs_at(self, values: Array) -> dict[str, Schedule]:
        rows = values[len(self.unknowns.varied) :].reshape(-1, len(self.times))
        pairs = zip(self.inputs.items(), rows, strict=True)
        return {name: Schedule(self.times, row, name, before) for (name, before), row in pairs}


def _chosen_inputs(machine: Machine, free: Iterable[str], pieces: int) -> list[str]:
    spec = machine.model.spec
    inputs = [name for name in free if name in spec.inputs and name not in spec.params.layout.entries]
    if pieces > 1 and not inputs:
        raise ValueError(
            "pieces divides the run for outer inputs, but free names none. A parameter has one value; "
            "for one that changes, make it an input."
        )
    return inputs


def _idle_value(machine: Machine, name: str, allowed: tuple[float, float]) -> float:
    """What an input is before a plan starts: its default, or without one the low end of its range."""
    default = machine.inputs[name].default
    return default if isinstance(default, float) else float(allowed[0])


def _shape(machine: Machine, name: str) -> tuple[int, ...]:
    spec = machine.model.spec
    if isinstance(name, str) and not (
        spec.params.layout.knows(name) or spec.states.knows(name.removeprefix(INITIAL))
    ):
        known = (*spec.params.layout.paths, *spec.inputs)
        raise BadName(f"free names {name!r}, which is no parameter or outer input. {suggestion(name, known)}")
    return select_variable(spec, machine.model.values, name)[0].total_shape


def _elements(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, i))}]" for i in np.ndindex(shape)] if shape else [name]


def _in_pieces(system: OpenSystem, inputs: Mapping[str, float | None], times: Array) -> OpenSystem:
    """The system with a step function of time in place of each input, whose values are new parameters."""
    system = system.editable()
    graph = system.graph
    parameters = system.parameters
    steps: dict[int, int] = {}
    for name, before in inputs.items():
        leaf, *others = (node for node, port in system.fed if port == name)
        if others:
            raise ValueError(
                f"the input {name} is an array, and optimize chooses inputs that are single numbers. "
                "Give each element a port of its own, or make it a parameter."
            )
        values = np.array([Tracer(graph, node) for node in graph.leaves("param", len(times), parameters)])
        steps[leaf] = node_of(
            graph, Series(*_steps(times, values, before), "step", "hold")(Tracer(graph, NOW))
        )
        parameters += len(times)
    new = graph.rewrite(system.roots, lambda node, *_: steps.get(node))
    return replace(system.mapped(new), parameters=parameters)
