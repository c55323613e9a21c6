"""A machine's rates and initial values as plain functions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from machines.api.inputs import Inputs, close
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.graph import ZERO, Node
from machines.expression.lags import LAGS
from machines.expression.tables import Array, Mask, Table
from machines.model.model import Model
from machines.model.starts import check_start
from machines.model.system import OpenSystem
from machines.replicas.program import compile_program
from machines.transform.waits.forms import lagged_waits
from wiring import ForkSafeLock

# Gives all the states at an earlier time.
Past: TypeAlias = Callable[[float], ArrayLike]


class _InitialValues(NamedTuple):
    """The initial values of a system that are functions of the parameters.

    Attributes:
        program: Computes them.
        has_function: Which states have such a function.
        of_models: The whole initial state of each model that has been run with its own numbers.
    """

    program: Program
    has_function: Mask
    of_models: WeakKeyDictionary[Model, Array]

    def filled(self, start: Array, computed: Array) -> Array:
        return np.where(np.isnan(start) & self.has_function, computed, start)


def _initial_values(body: OpenSystem) -> _InitialValues:
    def compiled() -> _InitialValues:
        nodes = [ZERO if node is None else node for node in body.initial]
        program = compile_program(body.graph, {"initial": nodes}, body.parameters, is_hot=False)
        has_function = np.array([node is not None for node in body.initial])
        return _InitialValues(program, has_function, WeakKeyDictionary())

    return body.remember("initial", compiled)


def checked_start(model: Model, body: OpenSystem, values: Array, stated: Array) -> Array:
    """A run's initial state: the stated values, with each NaN computed from the parameter values.

    A model never changes, so the state that its own numbers give is computed only once.
    """
    is_models_start = stated is model.start
    is_stated = model.is_start_stated if is_models_start else not np.count_nonzero(np.isnan(stated))
    if is_stated:
        return stated
    initial = _initial_values(body)
    # A function that stays in Python may give another answer each time.
    is_models_own = is_models_start and values is model.values and not initial.program.calls
    start = initial.of_models.get(model) if is_models_own else None
    if start is None:
        start = _computed_start(body, values, stated)
        check_start(model.spec, start)
        if is_models_own:
            start.flags.writeable = False
            initial.of_models[model] = start
    return start


def _computed_start(body: OpenSystem, values: Array, start: Array) -> Array:
    """The initial values, with each NaN in `start` computed from the parameter values."""
    initial = _initial_values(body)
    workspace = Workspace(initial.program, values[: body.parameters], {})
    return initial.filled(start, workspace("initial", 0.0, start))


def initial_states(body: OpenSystem, values: Array, start: Array) -> Array:
    """The same for each row of `values` and of `start`."""
    if not np.isnan(start).any():
        return start
    if len(values) == 1:
        return _computed_start(body, values[0], start[0])[None]
    initial = _initial_values(body)
    values = values[:, : body.parameters]
    workspace = Workspace(initial.program, values[0], {})
    return initial.filled(start, workspace.rows("initial", 0.0, start, values, True))


def vector_field(
    model: Model, params: Mapping[str, ArrayLike] | None, inputs: Inputs | None
) -> Callable[..., Array]:
    """The rates as `f(t, y)`, or with delays as `f(t, y, history)`."""
    spec = model.spec
    closed = close(model, inputs)
    values = closed.constants(spec.params.updated(model.values, params))
    size = spec.states.size
    if not (spec.delayed or closed.body.has_waits):
        return _compiled_field(closed.body, values, closed.tables, size)
    body = lagged_waits(closed.body, spec.states.labels)
    interpret = Interpreter(body, values, closed.tables)
    return lambda t, y, history: np.array(interpret(body.rates, t, _checked_states(y, size), history))


def _compiled_field(
    body: OpenSystem, values: Array, tables: Mapping[str, Table], size: int
) -> Callable[[float, ArrayLike], Array]:
    program = body.remember(
        "plain field", lambda: compile_program(body.graph, {"field": body.rates}, body.parameters)
    )
    workspace = Workspace(program, values, tables)
    lock = ForkSafeLock()
    interpret = Interpreter(body, values, tables)

    def field(t: float, y: ArrayLike) -> Array:
        states = _checked_states(y, size)
        with lock:
            if states.ndim > 1:  # SciPy's `vectorized` gives a column for each point.
                return workspace.rows("field", t, states.T).T
            rates = workspace("field", t, states)
        if program.tables and np.isnan(rates).any():
            interpret(body.rates, t, states, None)  # Raises if a table is the cause.
        return rates

    return field


def _checked_states(y: ArrayLike, size: int) -> Array:
    array = np.asarray(y, dtype=float)
    if array.shape[:1] != (size,):
        raise ValueError(f"y must have {size} numbers, one for each state, not the shape {array.shape}.")
    return array


class Interpreter:
    """Evaluates a closed system's nodes in Python, which lets the past be any function of the caller's."""

    def __init__(self, body: OpenSystem, values: Array, tables: Mapping[str, Table]) -> None:
        self._graph = body.graph
        self._values = values
        self._tables = tables
        self._orders: dict[tuple[int, ...], list[int]] = {}

    def __call__(self, nodes: Iterable[int], t: float, y: Array, history: Past | None) -> list[float]:
        """The nodes' values. Reading a table beyond its ends is an error if a result needs that value."""
        roots = tuple(nodes)
        if roots not in self._orders:
            self._orders[roots] = self._graph.reach(roots, _needed_now)
        complaints: list[str] = []

        # The value of a call is the list of its results, and that of any other node is a number.
        def from_outside(node: Node, known: Mapping[int, Any]) -> Any:
            op, args, data = node
            if op == "table":
                return self._from_table(data.table, known[args[0]], complaints)
            if op in LAGS:
                assert history is not None
                return self._from_past(op, args[0], known[args[1]], t, y, history)
            if op == "call":
                return data.callback(data.slot, np.array([known[arg] for arg in args]))
            if op == "pick":
                return known[args[0]][data.result]
            if op == "time":
                return float(t)
            return float(y[data] if op == "state" else self._values[data])

        results = self._graph.evaluate(roots, from_outside, self._orders[roots])
        if complaints and np.isnan(results).any():
            raise ValueError(complaints[0])
        return results

    def _from_table(self, given: Table | str, x: float, complaints: list[str]) -> float:
        table = self._tables[given] if isinstance(given, str) else given
        if table.covers(x):
            return float(table(x))
        complaints.append(table.complaint(x, x))
        return np.nan

    def _from_past(self, op: str, node: int, then: float, t: float, y: Array, history: Past) -> float:
        """A node's value at the time `then`, or its integral from then until now."""

        def at(s: float) -> float:
            states = y if s == t else np.array(history(s), dtype=float, ndmin=1)
            return self([node], s, states, history)[0]

        if op == "past":
            return at(then)
        from scipy.integrate import quad

        return float(quad(at, then, t, epsabs=1e-12, epsrel=1e-10, limit=200)[0])


def _needed_now(node: Node) -> Sequence[int]:
    """The arguments to evaluate at the present time. What a lag reads is needed at another."""
    op, args, _ = node
    return args[1:] if op in LAGS else args
