"""Closing a machine: a number, a table or a function of time takes the place of each outer input."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from machines.compose.inline import system_of
from machines.compose.shapes import declared_inputs
from machines.expression.graph import NOW, Graph
from machines.expression.tables import Array, Reading, Table
from machines.model.errors import callers_level
from machines.model.model import Model
from machines.model.names import BadName, Layout, Shape
from machines.model.series import Series
from machines.model.system import OpenSystem, Trigger
from machines.replicas.unfolding import edited
from machines.trace.function import Trace, trace
from machines.trace.function_spec import FunctionSpec, Scope
from machines.trace.primitive import depending_on
from wiring import listing, suggestion

_NOTHING = Layout("name", (), ())
_NO_SCOPE = Scope(_NOTHING, _NOTHING, _NOTHING, np.empty(0), np.empty(0))


@dataclass
class Closed:
    """A body with no inputs. Those that were numbers are more parameters, called `labels`."""

    body: OpenSystem
    numbers: Array = field(default_factory=lambda: _NO_SCOPE.values)
    labels: tuple[str, ...] = ()
    tables: dict[str, Table] = field(default_factory=dict)
    inputs: Layout = _NOTHING

    def fed_into(self, graph: Graph, triggers: list[Trigger]) -> list[Trigger]:
        """More events, in a copy of the body's graph, with their inputs replaced in the same way."""
        leaves = {graph.node("input", (), i): node for i, (node, _) in enumerate(self.body.fed)}
        new = graph.rewrite(
            [node for each in triggers for node in each.nodes], lambda node, *_: leaves.get(node)
        )
        return [trigger.moved(new) for trigger in triggers]


class _Source(NamedTuple):
    shape: Shape
    given: Any  # An array, a Table or a Trace.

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


def close(model: Model, inputs: Mapping[str, Any] | None) -> Closed:
    spec = model.spec
    ports = spec.inputs
    if inputs is not None and not hasattr(inputs, "items"):
        raise TypeError(
            f"inputs must map each input's name to a number, a function or a Series, not {inputs!r}."
        )
    inputs = {} if inputs is None else dict(inputs.items())
    if not ports and not inputs:
        body = warned_of(model, system_of(spec))
        closed: Closed = body.cache.get("closed") or body.remember("closed", lambda: Closed(body))
        return closed
    given = {name: port.default for name, port in ports.items() if port.default is not None} | inputs
    for name in given.keys() - ports.keys():
        raise BadName(f"there is no input {name!r}. {suggestion(name, ports)}")
    if missing := [name for name in ports if name not in given]:
        raise ValueError(
            f"nothing is given for the input {listing(missing)}. Wire it, give its port a default, "
            f"or pass inputs={{{missing[0]!r}: ...}} to solve."
        )
    declared = zip(ports.items(), declared_inputs(spec), strict=True)
    sources = {
        name: _source(name, given[name], shape if port.type else None) for (name, port), shape in declared
    }
    shapes = tuple(source.shape for source in sources.values())
    body = warned_of(model, system_of(spec, shapes))
    key = ("closed", *(source.form for source in sources.values()))
    numbers = {name: source for name, source in sources.items() if isinstance(source.given, np.ndarray)}
    return Closed(
        body.remember(key, lambda: edited(body, lambda each: _fed(each, sources), by_position=False)),
        np.concatenate([np.empty(0), *(source.given.ravel() for source in numbers.values())]),
        Layout(
            "input", [f"input {name}" for name in numbers], [each.shape for each in numbers.values()]
        ).labels,
        {name: source.given for name, source in sources.items() if isinstance(source.given, Table)},
        body.inputs,
    )


def _source(name: str, given: Any, shape: Shape | None) -> _Source:
    if isinstance(given, Series) and not shape:
        return _Source((), given._table)
    if callable(given):
        traced = trace(
            FunctionSpec(given, f"the input {name}", "t", _NO_SCOPE, "input", (name,), (shape,), bare=True)
        )
        if traced.callback:
            warnings.warn(traced.callback.complaint, stacklevel=5)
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
    system = system.editable()
    graph, parameters, fed = system.graph, system.parameters, list[tuple[int, str]]()
    for name, (_, given) in sources.items():
        if isinstance(given, Table):
            nodes = [graph.node("table", (NOW,), Reading(name))]
        elif isinstance(given, Trace):
            nodes, system = given.into(graph), depending_on(system, [given])
        else:
            nodes = graph.leaves("param", given.size, parameters)
            parameters += given.size
        fed += [(node, name) for node in nodes]
    leaves = {graph.node("input", (), i): node for i, (node, _) in enumerate(fed)}
    new = graph.rewrite(system.roots, lambda node, *_: leaves.get(node))
    return replace(system.mapped(new), inputs=_NOTHING, parameters=parameters, fed=fed)
