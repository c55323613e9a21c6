"""Arrays of tracers: NumPy's functions act on each element, and comparisons stay tracers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from machines.expression.interpolation import interpolate
from machines.expression.scalars import Traced, Untraceable, node_of, scalar_function, where

_LARGEST = float(np.finfo(float).max)


class TracerArray(np.ndarray[Any, Any]):
    """An array of objects that hands its arithmetic to this module."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return array_function(function, args, options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        return self.copy() if np.dtype(dtype) == np.float64 else super().astype(dtype, *args, **options)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracerArray) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., elementwise(where, key, value, self)  # As in a[a < 0] = 0.
        super().__setitem__(key, value)


def array_of(values: Sequence[Any]) -> Any:
    """A vector of tracers, or of floats if there is no tracer among the values."""
    if getattr(values, "dtype", None) == np.float64 or not any(isinstance(value, Traced) for value in values):
        return np.array(values, dtype=float)
    array = np.empty(len(values), dtype=object)
    array[:] = values
    return array.view(TracerArray)


def array_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    (out,) = options.pop("out", (None,))
    dtype = options.pop("dtype", None)
    if dtype is not None and np.dtype(dtype).kind in "iu":
        raise Untraceable("it needs whole numbers")
    mask = options.pop("where", True) if method == "__call__" else True
    if ufunc is np.matmul:
        result = _matmul(*map(_plain, args))
    elif ufunc is np.add and method == "reduce" and _is_long_sum(args[0], options):
        result = _matmul(np.ones(args[0].size, dtype=object), _plain(args[0]).ravel())
    else:
        each = np.frompyfunc(scalar_function(ufunc.__name__), ufunc.nin, ufunc.nout)
        if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
            args, options = [_plain(args[0]).ravel()], {**options, "axis": 0}
        result = _wrap(getattr(each, method)(*map(_plain, args), **options))
    if out is None:
        return result
    if mask is not True:
        result = elementwise(where, mask, result, out)
    out[...] = result
    return out


def _is_long_sum(array: Any, options: dict[str, Any]) -> bool:
    """As a product with ones it is a shallow tree, which compiles to a few loops and not to thousands."""
    is_plain = not options.get("keepdims") and options.get("where", True) is True and "initial" not in options
    return bool(is_plain and array.size > 64 and (array.ndim == 1 or options.get("axis", 0) is None))


def array_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    return _wrap(_FUNCTIONS.get(function, function._implementation)(*args, **options))


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    return _wrap(np.frompyfunc(function, len(args), 1)(*map(_plain, args)))


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracerArray) if value.ndim else value.item()
    return value


def _matmul(left: Any, right: Any) -> Any:
    if not (0 < left.ndim < 3 and 0 < right.ndim < 3) or left.shape[-1] != right.shape[0]:
        raise Untraceable(f"@ cannot be traced for the shapes {left.shape} and {right.shape}")
    traced = next((x for side in (right, left) for x in side.flat if isinstance(x, Traced)), None)
    if traced is None:
        return left @ right
    graph = traced.graph
    rows, columns = (
        [[node_of(graph, x) for x in line] for line in side.reshape(-1, right.shape[0])]
        for side in (left, right.T)
    )
    products = [
        type(traced)(graph, graph.dot([x for pair in zip(row, column, strict=True) for x in pair]))
        for row in rows
        for column in columns
    ]
    return _wrap(_plain(array_of(products)).reshape(left.shape[:-1] + right.shape[1:]))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    knots, values = list(xp), list(fp)
    if period is not None:
        times = np.array(knots, dtype=float) % period
        order = np.argsort(times)
        around = [time + turn * period for turn in (-1, 0, 1) for time in times[order]]
        return _interp(x % period, around, [values[i] for i in order] * 3)
    y = elementwise(lambda at: interpolate(at, knots, values), x)
    y = y if left is None else elementwise(where, x < knots[0], left, y)
    return y if right is None else elementwise(where, x > knots[-1], right, y)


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
    np.nan_to_num: lambda a, nan=0.0: elementwise(where, np.isnan(a), nan, _clip(a, -_LARGEST, _LARGEST)),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.round: lambda a, decimals=0: elementwise(lambda x: round(x, decimals), a),
    np.mean: lambda a, axis=None: np.sum(a, axis) / np.size(a, axis),
}
