"""The machines that a user writes as functions, and the checks of their arguments."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.model.errors import callers_level, check_signature
from machines.model.event import Event, as_events
from machines.model.model import Model
from machines.model.names import UNDESCRIBED, Layout, Numbers
from machines.model.outputs import are_states_in_order, check_output_names, misleading_names
from machines.model.parameter import Meaning, Parameter, ParameterSpace
from machines.model.spec import Primitive, UserFunction
from machines.model.stages import staged_layout, staged_marks, staged_values
from machines.model.state import InitialValue, State, description_of
from machines.model.values import Values, Whole
from machines.trace.flows import erlang_waits
from machines.trace.primitive import typical_flows
from wiring import PortsLike, as_ports, check_name, listing, ports_key

# A factory that is called once for each of 10,000 villages then has one specification to trace.
_specs: WeakValueDictionary[Hashable, Primitive] = WeakValueDictionary()
_shared_layout = lru_cache(Layout)
_PLAIN_NUMBERS = frozenset({float, int, Whole, np.float64})


class _Functions(NamedTuple):
    """The functions that a box was given."""

    dynamics: UserFunction | None
    readout: UserFunction | None
    history: UserFunction | None
    flows: UserFunction | None


class ContinuousMachine(Machine):
    """An open ODE: u' = dynamics(u, x, p, t), with the outputs readout(u, x, p, t).

    `states` maps names to initial values (a number, an array, a function of `p`, or a `State`), and `params`
    maps names to numbers or `Parameter`s. `flows(u, x, p, t)` returns a dict of `Flow`s, which add to
    `dynamics` or take its place. `infected` and `nonnegative` list state names.

    An output that has the name of a state is that state, and one that has the name of a flow is that flow's
    rate, so `readout` need give only the others. With no `readout` and as many outputs as states, the outputs
    are the states in order, unless each names a state.

    ```python
    ContinuousMachine(inputs=["x"], states={"u": 0.0}, outputs=["y"], params={"k": 1.0},
                      dynamics=lambda u, x, p, t: [x.x - p.k * u.u])
    ```
    """

    def __init__(
        self,
        *,
        inputs: PortsLike = (),
        states: Mapping[str, InitialValue] | Iterable[str] = (),
        outputs: PortsLike = (),
        params: Mapping[str, Numbers | Parameter] | Iterable[str] = (),
        flows: UserFunction | None = None,
        dynamics: UserFunction | None = None,
        readout: UserFunction | None = None,
        events: Iterable[Event] = (),
        infected: Iterable[str] = (),
        nonnegative: Iterable[str] = (),
    ) -> None:
        functions = _Functions(dynamics, readout, None, flows)
        vars(self)["model"] = _define(
            inputs, states, outputs, params, functions, events, infected, nonnegative, delayed=False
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
        states: Mapping[str, InitialValue] | Iterable[str] = (),
        outputs: PortsLike = (),
        params: Mapping[str, Numbers | Parameter] | Iterable[str] = (),
        flows: UserFunction | None = None,
        dynamics: UserFunction | None = None,
        readout: UserFunction | None = None,
        events: Iterable[Event] = (),
        infected: Iterable[str] = (),
        nonnegative: Iterable[str] = (),
        history: UserFunction | None = None,
    ) -> None:
        functions = _Functions(dynamics, readout, history, flows)
        vars(self)["model"] = _define(
            inputs, states, outputs, params, functions, events, infected, nonnegative, delayed=True
        )


def _define(
    inputs: PortsLike,
    states: Mapping[str, InitialValue] | Iterable[str],
    outputs: PortsLike,
    params: Mapping[str, Numbers | Parameter] | Iterable[str],
    functions: _Functions,
    events: Iterable[Event],
    infected: Iterable[str],
    nonnegative: Iterable[str],
    delayed: bool,
) -> Model:
    """The record of a box. Boxes that differ only in their numbers get the same specification."""
    states = _named(states, "state", "initial value")
    space, values = _parameters(_named(params, "parameter", "value"))
    layout, initial, typical, start = _states(states, space, values)
    input_ports = as_ports(inputs, "a machine's inputs")
    output_ports = as_ports(outputs, "a machine's outputs")
    _check_functions(functions, layout)
    events = as_events(events)
    infected_at = _positions(layout, infected, "infected")
    nonnegative_at = _positions(layout, nonnegative, "nonnegative")
    key = (
        (ports_key(input_ports), ports_key(output_ports)),
        (layout.paths, layout.shapes, layout.descriptions, tuple(initial), infected_at, nonnegative_at),
        (space.layout.paths, space.layout.shapes, space.meanings),
        tuple(map(id, (*initial.values(), *functions, *events))),
        delayed,
    )
    spec = _specs.get(key)
    if spec is None:
        spec = Primitive(
            dict(input_ports),
            dict(output_ports),
            layout,
            space,
            initial,
            *functions,
            events,
            infected_at,
            nonnegative_at,
            delayed,
            (typical, values),
        )
        _check_signatures(spec)
        flows = typical_flows(spec)
        spec = _with_stages(spec, erlang_waits(flows, layout))
        if warning := _check_outputs(spec, flows):
            # Such a box is not kept, so that the next one like it gets the warning too.
            warnings.warn(warning, stacklevel=callers_level())
        else:
            _specs[key] = spec
    return Model(spec, values, staged_values(start, layout, spec.states) if spec.erlang_waits else start)


def _with_stages(box: Primitive, counts: Mapping[int, int]) -> Primitive:
    """The box in which the states at these entries are divided into so many stages."""
    if not counts:
        return box
    states = staged_layout(box.states, counts)
    return replace(
        box,
        states=states,
        infected=staged_marks(box.infected, box.states, states),
        nonnegative=staged_marks(box.nonnegative, box.states, states),
        erlang_waits=frozenset(counts),
    )


class _States(NamedTuple):
    """A box's `states` argument, read.

    Attributes:
        layout: The states' names, shapes and descriptions.
        functions: The initial values that are functions of the parameters.
        typical: A number for every state, at which to try the box's functions.
        start: The initial values that are numbers, and NaN for the rest.
    """

    layout: Layout
    functions: dict[str, UserFunction]
    typical: Array
    start: Array


def _states(given: Mapping[str, InitialValue], space: ParameterSpace, values: Array) -> _States:
    declared = {name: state for name, state in given.items() if isinstance(state, State)}
    initial = {**given, **{name: state.value for name, state in declared.items()}}
    functions = {name: value for name, value in initial.items() if callable(value)}
    left_open = {name: np.ones(np.shape(value)) for name, value in initial.items() if _is_left_open(value)}
    numbers = initial | left_open
    if functions:
        p = Values(space.layout, values.tolist())
        numbers |= {name: function(p) for name, function in functions.items()}
    layout, typical = _laid_out("state", numbers)
    if declared:
        layout = _described(layout, declared)
    if np.count_nonzero(np.isfinite(typical)) < len(typical):
        i = np.isfinite(typical).argmin()
        raise ValueError(f"the initial value of {layout.labels[i]} must be finite, not {typical[i]}.")
    start = typical.copy()
    for name in (*functions, *left_open):
        entry = layout.entries[name]
        start[layout.starts[entry] : layout.starts[entry + 1]] = np.nan
    return _States(layout, functions, typical, start)


def _described(layout: Layout, declared: Mapping[str, State]) -> Layout:
    descriptions = tuple(
        description_of(name, declared[name], shape) if name in declared else UNDESCRIBED
        for name, shape in zip(layout.paths, layout.shapes, strict=True)
    )
    return _shared_layout("state", layout.paths, layout.shapes, descriptions=descriptions)


def _check_outputs(box: Primitive, flows: Mapping[str, object] | None) -> str | None:
    """Refuse outputs that have no meaning without a readout. Return a warning if their names mislead."""
    outputs, states = tuple(box.outputs), box.states.paths
    if box.readout or set(outputs) <= set(states):
        return None
    if are_states_in_order(outputs, states):
        return misleading_names(outputs, states, list(flows or ()))
    if flows is not None:
        check_output_names(outputs, states, list(flows))
    return None


def _is_left_open(value: InitialValue) -> bool:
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
            check_signature(function, title, box.arguments)
    for event in box.events:
        if callable(event.at):
            check_signature(event.at, "an event's at", "p")
    if box.history is not None:
        check_signature(box.history, "history", "pt")


def _named(given: Any, what: str, value: str) -> dict[str, Any]:
    """The `states` or `params` argument as a dict, from anything that has `items`."""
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


def _parameters(params: Mapping[str, Numbers | Parameter]) -> tuple[ParameterSpace, Array]:
    full = [each if isinstance(each, Parameter) else Parameter(each) for each in params.values()]
    layout, values = _laid_out("parameter", dict(zip(params, map(attrgetter("value"), full), strict=True)))
    meanings = tuple(map(attrgetter(*Meaning._fields), full))
    try:
        space = _known_space(layout, meanings)
    except TypeError:  # Bounds in a list cannot be a key.
        space = _space(layout, meanings)
    space.check(values)
    return space, values


def _space(layout: Layout, meanings: tuple[tuple[Any, ...], ...]) -> ParameterSpace:
    """`meanings` has each parameter's symbol, unit, doc and bounds, as they were given."""
    given = (Meaning(*each) for each in meanings)
    return ParameterSpace(layout, tuple(map(Meaning.of, layout.paths, given)))


_known_space = lru_cache(_space)


def _laid_out(what: str, numbers: Mapping[str, Numbers]) -> tuple[Layout, Array]:
    """Named numbers and arrays as a layout and one flat vector."""
    if _PLAIN_NUMBERS.issuperset(map(type, numbers.values())):
        return _shared_layout(what, tuple(numbers), ((),) * len(numbers)), np.array(
            [*numbers.values()], dtype=float
        )
    arrays = [np.asarray(value) for value in numbers.values()]
    for (name, value), array in zip(numbers.items(), arrays, strict=True):
        if array.dtype.kind not in "biuf" and not (array.ndim == 0 and hasattr(value, "as_integer_ratio")):
            raise TypeError(f"the {what} {name} must be a number or an array of numbers, not {value!r}.")
    shapes = tuple([array.shape for array in arrays])
    if any(shapes):
        flat = np.concatenate(arrays, axis=None, dtype=float, casting="unsafe")
    else:
        flat = np.array(arrays, dtype=float)
    return _shared_layout(what, tuple(numbers), shapes), flat


def _check_functions(functions: _Functions, states: Layout) -> None:
    for role, function in zip(functions._fields, functions, strict=True):
        if not (function is None or callable(function)):
            raise TypeError(f"{role} must be a function, not {function!r}.")
    moving = [role for role in ("dynamics", "flows") if getattr(functions, role) is not None]
    if states.paths and not moving:
        raise ValueError(
            f"the states ({listing(states.paths)}) need dynamics, which gives their rates, or flows."
        )
    if moving and not states.paths:
        raise ValueError(
            f"{moving[0]} needs states. A machine without states computes its outputs in readout."
        )


def _positions(states: Layout, names: Iterable[str], what: str) -> tuple[int, ...]:
    """The positions of the states that the argument `what` lists."""
    if isinstance(names, str):
        raise TypeError(f"{what} must be a list of state names, such as [{names!r}].")
    return _selected(states, *names)


@lru_cache
def _selected(states: Layout, *names: str) -> tuple[int, ...]:
    return tuple(sorted({i for name in names for i in states.select(name).index.ravel().tolist()}))
