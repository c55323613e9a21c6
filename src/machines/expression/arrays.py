"""Arrays of terms: NumPy's functions act on each element, and comparisons stay terms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from machines.expression.tables import HOLD, Reading, Table
from machines.expression.term import Term, Untraceable, apply, node_of, scalar_function, where


class TermArray(np.ndarray[Any, Any]):
    """An array of objects that hands its arithmetic to this module."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return array_function(function, args, options)


def array_of(values: Sequence[Any]) -> Any:
    """A vector of terms, or of floats if there is no term among the values."""
    if not any(isinstance(value, Term) for value in values):
        return np.array(values, dtype=float)
    array = np.empty(len(values), dtype=object)
    array[:] = values
    return array.view(TermArray)


def array_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    (out,) = options.pop("out", (None,))
    options.pop("dtype", None)
    if ufunc is np.matmul:
        result = _matmul(*map(_plain, args))
    else:
        each = np.frompyfunc(scalar_function(ufunc.__name__), ufunc.nin, ufunc.nout)
        if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
            args, options = [_plain(args[0]).ravel()], {**options, "axis": 0}
        result = _wrap(getattr(each, method)(*map(_plain, args), **options))
    if out is None:
        return result
    out[...] = result
    return out


def array_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    return _wrap(_FUNCTIONS.get(function, function._implementation)(*args, **options))


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    return _wrap(np.frompyfunc(function, len(args), 1)(*map(_plain, args)))


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TermArray) if value.ndim else value.item()
    return value


def _matmul(left: Any, right: Any) -> Any:
    if not (0 < left.ndim < 3 and 0 < right.ndim < 3) or left.shape[-1] != right.shape[0]:
        raise Untraceable(f"@ cannot be traced for the shapes {left.shape} and {right.shape}")
    graph = next((x.graph for side in (right, left) for x in side.flat if isinstance(x, Term)), None)
    if graph is None:
        return left @ right
    rows, columns = (
        [[node_of(graph, x) for x in line] for line in side.reshape(-1, right.shape[0])]
        for side in (left, right.T)
    )
    products = [
        Term(graph, graph.dot([x for pair in zip(row, column, strict=True) for x in pair]))
        for row in rows
        for column in columns
    ]
    return _wrap(_plain(array_of(products)).reshape(left.shape[:-1] + right.shape[1:]))


def _interp(x: Any, times: Any, values: Any) -> Any:
    table = Table.through(np.array(times, dtype=float), np.array(values, dtype=float), "linear", HOLD)
    return elementwise(lambda at: look_up(table, at), x)


def look_up(table: Table, x: Any) -> Any:
    return apply("table", x, data=Reading(table)) if isinstance(x, Term) else table(x)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else bound(a, limit)
    return a


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = elementwise(where, condition, choice, default)
    return default


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, yes, no: elementwise(where, condition, yes, no),
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.dot: lambda a, b: _matmul(_plain(a), _plain(b)) if np.ndim(a) and np.ndim(b) else a * b,
    np.round: lambda a, decimals=0: elementwise(lambda x: round(x, decimals), a),
    np.mean: lambda a, axis=None: np.sum(a, axis) / np.size(a, axis),
}
