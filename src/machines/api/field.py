"""A machine's rates and initial values as plain functions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from machines.api.inputs import close
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.graph import ZERO, Node
from machines.expression.tables import Array, Table
from machines.model.model import Model
from machines.model.system import OpenSystem
from machines.replicas.program import compile_program
from machines.transform.waits.forms import lagged_waits
from wiring import ForkSafeLock

_Past = Callable[[float], Any]


def initial_states(body: OpenSystem, values: Array, start: Array) -> Array:
    """For each row of parameter values, the row of `start` with its NaNs computed."""
    if not np.isnan(start).any():
        return start
    if len(values) == 1:
        return computed_start(body, values[0], start[0])[None]
    workspace = Workspace(_initial_program(body), values[0, : body.parameters], {})
    return _filled(body, start, workspace.rows("initial", 0.0, start, values[:, : body.parameters], True))


def computed_start(body: OpenSystem, values: Array, start: Array) -> Array:
    workspace = Workspace(_initial_program(body), values[: body.parameters], {})
    return _filled(body, start, workspace("initial", 0.0, start))


def _initial_program(body: OpenSystem) -> Program:
    def make() -> Program:
        nodes = [node or ZERO for node in body.initial]
        return compile_program(body.graph, {"initial": nodes}, body.parameters, is_hot=False)

    return body.remember("initial", make)


def _filled(body: OpenSystem, start: Array, computed: Array) -> Array:
    has_formula = body.remember("formulas", lambda: (np.array([node is not None for node in body.initial]),))
    return np.where(np.isnan(start) & has_formula[0], computed, start)


def vector_field(model: Model, params: Any, inputs: Any) -> Callable[..., Array]:
    closed, size = close(model, inputs), model.spec.states.size
    body = closed.body
    values = np.append(model.spec.params.updated(model.values, params), closed.numbers)

    def checked(y: Any) -> Array:
        array = np.asarray(y, dtype=float)
        if array.shape[:1] != (size,):
            raise ValueError(f"y must have {size} numbers, one for each state, not the shape {array.shape}.")
        return array

    if model.spec.delayed or body.has_waits:
        body = lagged_waits(body, model.spec.states.labels)
        evaluate = Interpreter(body, values, closed.tables)
        return lambda t, y, history: np.array(evaluate(body.rates, t, checked(y), history))
    program = body.remember(
        "plain field", lambda: compile_program(body.graph, {"field": body.rates}, body.parameters)
    )
    workspace, lock = Workspace(program, values, closed.tables), ForkSafeLock()
    evaluate = Interpreter(body, values, closed.tables)

    def field(t: float, y: Any) -> Array:
        y = checked(y)
        with lock:
            rates = workspace("field", t, y) if y.ndim == 1 else workspace.rows("field", t, y.T).T
        if program.tables and y.ndim == 1 and np.isnan(rates).any():
            evaluate(body.rates, t, y, None)  # Raises if a table is the cause.
        return rates

    return field


class Interpreter:
    """Evaluates a body in Python, where the past is a function of the caller's."""

    def __init__(self, body: OpenSystem, values: Array, tables: Mapping[str, Table]) -> None:
        self._graph, self._values, self._tables = body.graph, values, tables
        self._orders: dict[tuple[int, ...], list[int]] = {}

    def __call__(self, roots: Any, t: float, y: Any, history: Any) -> list[float]:
        roots, complaints = tuple(roots), list[str]()
        if roots not in self._orders:
            # What lies under `past` is needed at another time, not now.
            self._orders[roots] = self._graph.reach(roots, lambda n: n[1][n[0] in ("past", "integral") :])

        def special(node: Node, known: Mapping[int, Any]) -> Any:
            op, args, data = node
            if op == "table":
                table, x = self._tables.get(data.table, data.table), known[args[0]]
                if table.covers(x):
                    return float(table(x))
                complaints.append(table.complaint(x, x))
                return np.nan
            if op in ("past", "integral"):
                return self._from_past(op, args[0], known[args[1]], t, y, history)
            if op == "call":
                return data.callback(data.slot, np.array([known[arg] for arg in args]))
            if op == "pick":
                return known[args[0]][data.result]
            return float(t if op == "time" else y[data] if op == "state" else self._values[data])

        results = self._graph.evaluate(roots, special, self._orders[roots])
        if complaints and np.isnan(results).any():
            raise ValueError(complaints[0])
        return results

    def _from_past(self, op: str, node: int, then: float, t: float, y: Any, history: _Past) -> float:
        def at(s: float) -> float:
            return self([node], s, y if s == t else np.atleast_1d(history(s)), history)[0]

        if op == "past":
            return at(then)
        from scipy.integrate import quad

        return float(quad(at, then, t, epsabs=1e-12, epsrel=1e-10, limit=200)[0])
