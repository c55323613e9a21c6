"""The two kinds of machine that a user writes."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache
from operator import attrgetter
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.errors import check_signature
from machines.model.event import Event, as_events
from machines.model.model import Model
from machines.model.names import UNDESCRIBED, Layout
from machines.model.parameter import Meaning, Parameter, ParameterSpace
from machines.model.spec import Primitive
from machines.model.state import State, description_of
from machines.model.values import Values, Whole
from wiring import PortsLike, as_ports, check_name, listing, ports_key

_Function = Callable[..., Any] | None
# A factory that is called once for each of 10,000 villages then has one specification to trace.
_specs: WeakValueDictionary[Hashable, Primitive] = WeakValueDictionary()
_layout = lru_cache(Layout)
_PLAIN = frozenset({float, int, Whole, np.float64})


class ContinuousMachine(Machine):
    """An open ODE: u' = dynamics(u, x, p, t), with the outputs readout(u, x, p, t).

    `states` maps names to initial values (a number, an array or a function of `p`), and `params` maps names
    to numbers or `Parameter`s. With no `readout`, the outputs are the states in order. `infected` and
    `nonnegative` list state names. `flows(u, x, p, t)` returns a dict of `Flow`s, which add to `dynamics`
    or take its place.

    ```python
    ContinuousMachine(inputs=["x"], states={"u": 0.0}, outputs=["y"], params={"k": 1.0},
                      dynamics=lambda u, x, p, t: [x.x - p.k * u.u])
    ```
    """

    def __init__(
        self,
        *,
        inputs: PortsLike = (),
        states: Mapping[str, Any] | Iterable[str] = (),
        outputs: PortsLike = (),
        params: Mapping[str, Any] | Iterable[str] = (),
        flows: _Function = None,
        dynamics: _Function = None,
        readout: _Function = None,
        events: Iterable[Event] = (),
        infected: Iterable[str] = (),
        nonnegative: Iterable[str] = (),
    ) -> None:
        functions = {"dynamics": dynamics, "readout": readout, "history": None, "flows": flows}
        vars(self)["model"] = _define(
            inputs, states, outputs, params, functions, events, infected, nonnegative, False
        )


class DelayMachine(Machine):
    """An open delay equation. As `ContinuousMachine`, but its functions take `(u, x, h, p, t)`.

    `h(s)` is the states and `h.inputs(s)` the inputs at time `s`; `h.integral(s)` and `h.inputs.integral(s)`
    integrate them from `s` to now. `history(p, t)` gives the states before the start; by default they equal
    the run's initial values.

    ```python
    DelayMachine(states={"x": 1.0}, params={"lag": 1.0}, dynamics=lambda u, x, h, p, t: [-h(t - p.lag).x])
    ```
    """

    def __init__(
        self,
        *,
        inputs: PortsLike = (),
        states: Mapping[str, Any] | Iterable[str] = (),
        outputs: PortsLike = (),
        params: Mapping[str, Any] | Iterable[str] = (),
        flows: _Function = None,
        dynamics: _Function = None,
        readout: _Function = None,
        events: Iterable[Event] = (),
        infected: Iterable[str] = (),
        nonnegative: Iterable[str] = (),
        history: _Function = None,
    ) -> None:
        functions = {"dynamics": dynamics, "readout": readout, "history": history, "flows": flows}
        vars(self)["model"] = _define(
            inputs, states, outputs, params, functions, events, infected, nonnegative, True
        )


def _define(
    inputs: PortsLike,
    states: Any,
    outputs: PortsLike,
    params: Any,
    functions: dict[str, _Function],
    events: Any,
    infected: Any,
    nonnegative: Any,
    delayed: bool,
) -> Model:
    states, params = _named(states, "state", "initial value"), _named(params, "parameter", "value")
    declared = {name: state for name, state in states.items() if isinstance(state, State)}
    states |= {name: state.value for name, state in declared.items()}
    space, values = _parameters(params)
    initial = {name: value for name, value in states.items() if callable(value)}
    p = Values(space.layout, values.tolist()) if initial else None
    left = {name: np.ones(np.shape(value)) for name, value in states.items() if _is_left_open(value)}
    numbers = {name: value(p) if callable(value) else value for name, value in states.items()}
    layout, typical = _laid_out("state", numbers | left)
    if declared:
        descriptions = tuple(
            description_of(name, declared[name], shape) if name in declared else UNDESCRIBED
            for name, shape in zip(layout.paths, layout.shapes, strict=True)
        )
        layout = _layout("state", layout.paths, layout.shapes, descriptions=descriptions)
    if np.count_nonzero(np.isfinite(typical)) < len(typical):
        i = np.isfinite(typical).argmin()
        raise ValueError(f"the initial value of {layout.labels[i]} must be finite, not {typical[i]}.")
    start = typical.copy()
    for name, first, end in zip(states, layout.starts, layout.starts[1:], strict=False):
        if name in initial or name in left:
            start[first:end] = np.nan
    ins, outs = as_ports(inputs, "a machine's inputs"), as_ports(outputs, "a machine's outputs")
    _check_functions(functions, layout, outs)
    events = as_events(events)
    marked = (_positions(layout, infected, "infected"), _positions(layout, nonnegative, "nonnegative"))
    rest = (*functions.values(), events, *marked, delayed)
    key = (
        *(ports_key(ins), ports_key(outs), layout.descriptions),
        *(layout.paths, layout.shapes, space.layout.paths, space.layout.shapes),
        *(space.meanings, tuple(initial), marked, delayed),
        tuple(map(id, (*initial.values(), *functions.values(), *events))),
    )
    spec = _specs.get(key)
    if spec is None:
        spec = Primitive(dict(ins), dict(outs), layout, space, initial, *rest, (typical, values))  # type: ignore[arg-type,call-arg]
        _check_signatures(spec)
        _specs[key] = spec
    return Model(spec, values, start)


def _is_left_open(value: Any) -> bool:
    """None, or an array of None, leaves an initial value to the other boxes at a junction."""
    if isinstance(value, (list, tuple, np.ndarray)):
        cells = np.asarray(value)
        return cells.dtype == object and all(cell is None for cell in cells.flat)
    return value is None


def _check_signatures(box: Primitive) -> None:
    functions = [("dynamics", box.dynamics), ("readout", box.readout), ("flows", box.flows)]
    functions += [(f"an event's {role}", getattr(e, role)) for e in box.events for role in ("when", "effect")]
    for title, function in functions:
        if function is not None:
            check_signature(function, title, "uxhpt" if box.delayed else "uxpt")
    for event in box.events:
        if callable(event.at):
            check_signature(event.at, "an event's at", "p")
    if box.history is not None:
        check_signature(box.history, "history", "pt")


def _named(given: Any, what: str, value: str) -> dict[str, Any]:
    if given is None or (isinstance(given, tuple | list) and not given):
        return {}
    if not hasattr(given, "items"):
        raise TypeError(f"{what}s must be a dict that maps each name to its {value}, not {given!r}.")
    named = dict(given.items())
    _check_names(what, *named)
    return named


@lru_cache
def _check_names(what: str, *names: str) -> None:
    for name in names:
        check_name(name, f"a {what}")


def _parameters(params: dict[str, Any]) -> tuple[ParameterSpace, Array]:
    full = [each if isinstance(each, Parameter) else Parameter(each) for each in params.values()]
    layout, values = _laid_out("parameter", dict(zip(params, map(attrgetter("value"), full), strict=True)))
    meanings = tuple(map(attrgetter(*Meaning._fields), full))
    try:
        space = _known_space(layout, meanings)
    except TypeError:  # Bounds in a list cannot be a key.
        space = _space(layout, meanings)
    space.check(values)
    return space, values


def _space(layout: Layout, meanings: tuple[Any, ...]) -> ParameterSpace:
    given = (Meaning(*each) for each in meanings)
    return ParameterSpace(layout, tuple(map(Meaning.of, layout.paths, given)))


_known_space = lru_cache(_space)


def _laid_out(what: str, numbers: Mapping[str, Any]) -> tuple[Layout, Array]:
    if _PLAIN.issuperset(map(type, numbers.values())):
        return _layout(what, tuple(numbers), ((),) * len(numbers)), np.array([*numbers.values()], dtype=float)
    arrays = [np.asarray(value) for value in numbers.values()]
    for (name, value), array in zip(numbers.items(), arrays, strict=True):
        if array.dtype.kind not in "biuf" and not (array.ndim == 0 and hasattr(value, "as_integer_ratio")):
            raise TypeError(f"the {what} {name} must be a number or an array of numbers, not {value!r}.")
    shapes = tuple([array.shape for array in arrays])
    if any(shapes):
        flat = np.concatenate(arrays, axis=None, dtype=float, casting="unsafe")
    else:
        flat = np.array(arrays, dtype=float)
    return _layout(what, tuple(numbers), shapes), flat


def _check_functions(functions: Mapping[str, _Function], states: Layout, outputs: Mapping[str, Any]) -> None:
    for role, function in functions.items():
        if not (function is None or callable(function)):
            raise TypeError(f"{role} must be a function, not {function!r}.")
    moving = [role for role in ("dynamics", "flows") if functions[role] is not None]
    if states.paths and not moving:
        raise ValueError(
            f"the states ({listing(states.paths)}) need dynamics, which gives their rates, or flows."
        )
    if moving and not states.paths:
        raise ValueError(
            f"{moving[0]} needs states. A machine without states computes its outputs in readout."
        )
    if outputs and functions["readout"] is None and len(outputs) != len(states.paths):
        raise ValueError(
            f"with no readout the outputs ({listing(outputs)}) are the states ({listing(states.paths)}) "
            "in order, but their numbers differ. Give a readout."
        )


def _positions(states: Layout, names: Any, what: str) -> tuple[int, ...]:
    if isinstance(names, str):
        raise TypeError(f"{what} must be a list of state names, such as [{names!r}].")
    return _selected(states, *names)


@lru_cache
def _selected(states: Layout, *names: str) -> tuple[int, ...]:
    return tuple(sorted({i for name in names for i in states.select(name).index.ravel().tolist()}))
