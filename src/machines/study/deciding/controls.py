"""What `optimize` may choose: parameters, initial values, and inputs that are constant on each piece."""

import math
from collections.abc import Iterator, Mapping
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
from machines.study.search.priors import Prior
from machines.study.search.unknowns import Unknowns
from machines.study.variables import checked_range, checked_ranges
from wiring import suggestion


class Schedule(Series):
    """An input with a value on each piece. It is a `Series` for `solve`, and an array of its `values`."""

    def __init__(self, times: Array, values: Array, name: str) -> None:
        super().__init__(times, values, "step", "hold", name=name)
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


@dataclass(frozen=True)
class Controls:
    """The numbers to choose: first the parameters and initial values, and then each piece of each input.

    Attributes:
        unknowns: All of them, with their ranges. An array has one for each element.
        closed: The machine's system, in which each piece of an input is one more parameter.
        pieces: Those parameters.
        shapes: The shape of each parameter or initial value that is chosen, by its name in `free`.
        inputs: The names of the inputs that are chosen.
        times: The time at which each piece starts.
    """

    unknowns: Unknowns
    closed: Closed
    pieces: list[Variable]
    shapes: dict[str, tuple[int, ...]]
    inputs: list[str]
    times: Array

    @classmethod
    def of(
        cls, machine: Machine, free: Mapping[str, tuple[float, float]], span: tuple[float, float], pieces: int
    ) -> "Controls":
        if not isinstance(free, Mapping) or not free:
            raise TypeError(
                f"free must map at least one parameter or input to (low, high), not {free!r:.60}."
            )
        spec = machine.model.spec
        inputs = [name for name in free if name in spec.inputs and name not in spec.params.layout.entries]
        if pieces > 1 and not inputs:
            raise ValueError(
                "pieces divides the run for outer inputs, but free names none. A parameter has one value; "
                "for one that changes, make it an input."
            )
        shapes = {name: _shape(machine, name) for name in free if name not in inputs}
        ranges = {label: free[name] for name, shape in shapes.items() for label in _elements(name, shape)}
        varied = checked_ranges(machine, ranges, "free")[0] if ranges else []
        priors = {label: Prior(*checked_range(label, pair)) for label, pair in ranges.items()}
        of_pieces = {
            f"{name}, piece {k}": Prior(*checked_range(name, free[name]))
            for name in inputs
            for k in range(pieces)
        }

        times = np.linspace(*span, pieces + 1)[:-1]
        plain = close(machine.model, dict.fromkeys(inputs, 0.0))
        key = ("pieces", tuple(inputs), times.tobytes())
        body = plain.body.remember(key, lambda: _in_pieces(plain.body, inputs, times))
        numbers = np.append(plain.numbers, [prior.low for prior in of_pieces.values()])
        positions = range(plain.body.parameters, body.parameters)
        return cls(
            unknowns=Unknowns(machine, varied, priors | of_pieces),
            closed=replace(plain, body=body, numbers=numbers),
            pieces=[Variable("", False, np.array([i]), "") for i in positions],
            shapes=shapes,
            inputs=inputs,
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
        return {name: Schedule(self.times, row, name) for name, row in zip(self.inputs, rows, strict=True)}


def _shape(machine: Machine, name: str) -> tuple[int, ...]:
    spec = machine.model.spec
    if isinstance(name, str) and not (
        spec.params.layout.knows(name) or spec.states.knows(name.removeprefix(INITIAL))
    ):
        known = (*spec.params.layout.paths, *spec.inputs)
        raise BadName(f"free names {name!r}, which is no parameter or outer input. {suggestion(name, known)}")
    return select_variable(spec, machine.model.values, name)[0].shape


def _elements(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, i))}]" for i in np.ndindex(shape)] if shape else [name]


def _in_pieces(system: OpenSystem, inputs: list[str], times: Array) -> OpenSystem:
    """The system with a step function of time in place of each input, whose values are new parameters."""
    system = system.editable()
    graph = system.graph
    parameters = system.parameters
    steps: dict[int, int] = {}
    for name in inputs:
        leaf, *others = (node for node, port in system.fed if port == name)
        if others:
            raise ValueError(
                f"the input {name} is an array, and optimize chooses inputs that are single numbers. "
                "Give each element a port of its own, or make it a parameter."
            )
        values = np.array([Tracer(graph, node) for node in graph.leaves("param", len(times), parameters)])
        steps[leaf] = node_of(graph, Series(times, values, "step", "hold")(Tracer(graph, NOW)))
        parameters += len(times)
    new = graph.rewrite(system.roots, lambda node, *_: steps.get(node))
    return replace(system.mapped(new), parameters=parameters)
