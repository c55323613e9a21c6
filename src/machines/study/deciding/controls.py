"""What `optimize` may choose: parameters, initial values, and inputs that are constant on each piece."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from machines.api.inputs import Closed, close
from machines.api.machine import Machine
from machines.expression.graph import NOW
from machines.expression.tables import Array
from machines.expression.tracer import Tracer, node_of
from machines.model.names import BadName
from machines.model.series import Series
from machines.model.system import OpenSystem
from machines.model.variables import INITIAL, Variable, select_variable
from machines.study.variables import checked_range, checked_ranges
from wiring import suggestion


class Schedule(Series):
    """An input with a value on each piece. It is a `Series` for `solve`, and an array of its `values`."""

    def __init__(self, times: Array, values: Array, name: str) -> None:
        super().__init__(times, values, "step", "hold", name=name)
        self.times, self.values = times, values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return map(float, self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __repr__(self) -> str:
        return f"<Schedule from t = {self.times[0]:g}: {np.array2string(self.values, precision=4)}>"


@dataclass(frozen=True)
class Controls:
    """The numbers to choose: first those of the `settings`, then one for each of the `inputs` at each time.

    `closed` is the machine's system with a parameter for each piece of an input.
    """

    closed: Closed
    varied: list[Variable]
    low: Array
    high: Array
    present: Array
    settings: dict[str, tuple[int, ...]]
    inputs: list[str]
    times: Array

    @classmethod
    def of(cls, machine: Machine, free: Any, span: tuple[float, float], pieces: int) -> "Controls":
        if not isinstance(free, Mapping) or not free:
            raise TypeError(
                f"free must map at least one parameter or input to (low, high), not {free!r:.60}."
            )
        spec, times = machine.model.spec, np.linspace(*span, pieces + 1)[:-1]
        inputs = [name for name in free if name in spec.inputs and name not in spec.params.layout.entries]
        if pieces > 1 and not inputs:
            raise ValueError(
                "pieces divides the run for outer inputs, but free names none. A parameter has one value; "
                "for one that changes, make it an input."
            )
        settings = {name: _shape(machine, name) for name in free if name not in inputs}
        ranges = {label: free[name] for name, shape in settings.items() for label in _elements(name, shape)}
        varied, low, high = (
            checked_ranges(machine, ranges, "free") if ranges else ([], np.empty(0), np.empty(0))
        )
        start = machine.initial_state()
        present = [(start if each.is_initial else machine.model.values)[each.index[0]] for each in varied]
        bounds = np.reshape([checked_range(name, free[name]) for name in inputs], (-1, 2)).repeat(pieces, 0)
        closed = close(machine.model, dict.fromkeys(inputs, 0.0))
        first, key = closed.body.parameters, ("pieces", tuple(inputs), times.tobytes())
        body = closed.body.remember(key, lambda: _in_pieces(closed.body, inputs, times))
        varied += [Variable("", False, np.array([i]), "") for i in range(first, body.parameters)]
        return cls(
            replace(closed, body=body, numbers=np.append(closed.numbers, bounds[:, 0])),
            varied,
            np.append(low, bounds[:, 0]),
            np.append(high, bounds[:, 1]),
            np.append(present, bounds.mean(axis=1)),
            settings,
            inputs,
            times,
        )

    def named(self, values: Array) -> tuple[dict[str, Any], dict[str, Schedule]]:
        """The settings and the inputs, by name."""
        *parts, rest = np.split(
            values, np.cumsum([np.prod(shape) for shape in self.settings.values()], dtype=int)
        )
        pairs = zip(self.settings.items(), parts, strict=True)
        pieces = zip(self.inputs, rest.reshape(-1, len(self.times)), strict=True)
        return (
            {name: part.reshape(shape) if shape else float(part[0]) for (name, shape), part in pairs},
            {name: Schedule(self.times, each, name) for name, each in pieces},
        )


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
    system, steps = system.editable(), dict[int, int]()
    graph, parameters = system.graph, system.parameters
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
