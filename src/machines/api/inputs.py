"""Closing a machine: a number, a table or a function of time takes the place of each outer input."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from machines.compose.inline import system_of
from machines.compose.shapes import declared_inputs
from machines.expression.graph import NOW, Graph
from machines.expression.tables import Array, Reading, Table
from machines.model.errors import callers_level
from machines.model.model import Model
from machines.model.names import BadName, Layout, Shape
from machines.model.series import Series
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem, Trigger
from machines.replicas.unfolding import edited
from machines.trace.function import Trace, trace
from machines.trace.function_spec import FunctionSpec, Scope
from machines.trace.primitive import depending_on
from wiring import listing, suggestion

# What may feed an outer input: numbers, a `Series` or a function of time.
Input: TypeAlias = ArrayLike | Series | Callable[..., object]
Inputs: TypeAlias = Mapping[str, Input]

_NOTHING = Layout("name", (), ())
_NO_SCOPE = Scope(_NOTHING, _NOTHING, _NOTHING, np.empty(0), np.empty(0))


@dataclass(slots=True)
class Closed:
    """A machine's equations with no input left open.

    Attributes:
        body: The system. The inputs that were given as numbers are further parameters of it.
        tables: The inputs that were given as a `Series`, by name.
        numbers: The values of the inputs that were given as numbers.
        labels: A name for each of the `numbers`.
        inputs: The names and shapes that the inputs had.
    """

    body: OpenSystem
    tables: dict[str, Table]
    numbers: Array
    labels: tuple[str, ...] = ()
    inputs: Layout = _NOTHING

    def constants(self, parameters: Array) -> Array:
        """The constants of a run's `ParameterVector`, given the values of the machine's own parameters."""
        return np.concatenate([parameters, self.numbers]) if self.labels else parameters


def with_inputs_fed(body: OpenSystem, graph: Graph, triggers: list[Trigger]) -> list[Trigger]:
    """More events, in a copy of a closed body's graph, with their inputs replaced as the body's were."""
    leaves = {graph.node("input", (), i): node for i, (node, _) in enumerate(body.fed)}
    nodes = [node for trigger in triggers for node in trigger.nodes]
    new = graph.rewrite(nodes, lambda node, *_: leaves.get(node))
    return [trigger.moved(new) for trigger in triggers]


class _Source(NamedTuple):
    """What feeds one input: numbers, a table or a traced function of time."""

    shape: Shape
    given: Array | Table | Trace

    @property
    def form(self) -> Hashable:
        """All that compiled code depends on."""
        if isinstance(self.given, Table):
            return int(self.given.coefs.shape[1])
        return self.given.graph if isinstance(self.given, Trace) else None


def warned_of(model: Model, system: OpenSystem) -> OpenSystem:
    """The system, after one warning for each function that stays in Python."""
    for callback in system.callbacks:
        if callback.complaint not in model.warned:
            model.warned.add(callback.complaint)
            warnings.warn(callback.complaint, stacklevel=callers_level())
    return system


def close(model: Model, inputs: Inputs | None) -> Closed:
    """The model's equations, with each outer input fed by what is given for it, or else by its default."""
    spec = model.spec
    sources = _sources(spec, {} if inputs is None else inputs) if spec.inputs or inputs is not None else {}
    if not sources:
        return Closed(warned_of(model, system_of(spec)), {}, _NO_SCOPE.values)
    system = warned_of(model, system_of(spec, tuple(source.shape for source in sources.values())))
    key = ("closed", *(source.form for source in sources.values()))
    body = system.remember(key, lambda: edited(system, lambda each: _fed(each, sources), by_position=False))
    numbers = {name: given for name, (_, given) in sources.items() if isinstance(given, np.ndarray)}
    tables = {name: given for name, (_, given) in sources.items() if isinstance(given, Table)}
    names = Layout("input", [f"input {name}" for name in numbers], [each.shape for each in numbers.values()])
    flat = np.concatenate([np.empty(0), *(each.ravel() for each in numbers.values())])
    return Closed(body, tables, flat, names.labels, system.inputs)


def _sources(spec: ModelSpec, inputs: Inputs) -> dict[str, _Source]:
    ports = spec.inputs
    if not hasattr(inputs, "items"):
        raise TypeError(
            f"inputs must map each input's name to a number, a function or a Series, not {inputs!r}."
        )
    defaults = {name: port.default for name, port in ports.items() if port.default is not None}
    given = {**defaults, **dict(inputs.items())}
    if unknown := [name for name in given if name not in ports]:
        raise BadName(f"there is no input {unknown[0]!r}. {suggestion(unknown[0], ports)}")
    if missing := [name for name in ports if name not in given]:
        raise ValueError(
            f"nothing is given for the input {listing(missing)}. Wire it, give its port a default, "
            f"or pass inputs={{{missing[0]!r}: ...}} to solve."
        )
    declared = zip(ports.items(), declared_inputs(spec), strict=True)
    return {
        name: _source(name, given[name], shape if port.type else None) for (name, port), shape in declared
    }


def _source(name: str, given: Input, shape: Shape | None) -> _Source:
    """The `shape` is the port's, or None if it has no type and so takes any."""
    if isinstance(given, Series) and not shape:
        return _Source((), given.table)
    if callable(given):
        traced = trace(
            FunctionSpec(given, f"the input {name}", "t", _NO_SCOPE, "input", (name,), (shape,), bare=True)
        )
        if traced.callback:
            warnings.warn(traced.callback.complaint, stacklevel=callers_level())
        return _Source(traced.results.shapes[0], traced)
    if hasattr(given, "to_numpy"):
        raise TypeError(f"the input {name} is a pandas object. Give machines.Series(times, values) instead.")
    array = np.asarray(given)
    fits = shape is None or array.shape in ((), shape)
    if array.dtype.kind not in "biuf" or not fits or not np.isfinite(array).all():
        wanted = f"finite numbers of shape {shape}" if shape else "a finite number"
        raise ValueError(f"the input {name} must be {wanted}, a function of t or a Series, not {given!r}.")
    array = np.full(array.shape if shape is None else shape, array, dtype=float)
    return _Source(array.shape, array)


def _fed(system: OpenSystem, sources: Mapping[str, _Source]) -> OpenSystem:
    """The system with the sources' nodes in place of its inputs."""
    system = system.editable()
    graph, parameters = system.graph, system.parameters
    fed: list[tuple[int, str]] = []
    for name, (_, given) in sources.items():
        if isinstance(given, Table):
            nodes = [graph.node("table", (NOW,), Reading(name))]
        elif isinstance(given, Trace):
            nodes = given.into(graph)
            system = depending_on(system, [given])
        else:
            nodes = graph.leaves("param", given.size, parameters)
            parameters += given.size
        fed += [(node, name) for node in nodes]
    leaves = {graph.node("input", (), i): node for i, (node, _) in enumerate(fed)}
    new = graph.rewrite(system.roots, lambda node, *_: leaves.get(node))
    return replace(system.mapped(new), inputs=_NOTHING, parameters=parameters, fed=fed)
