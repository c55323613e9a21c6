"""Arrays of tracers: NumPy's functions act on each element, and comparisons stay tracers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from machines.expression.graph import ZERO, Graph, Untraceable
from machines.expression.interpolation import interpolate
from machines.expression.matrices import Whole, is_large, needs_elements
from machines.expression.scalars import Traced, node_of, scalar_function, where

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


class TracerMatrix(Whole, NDArrayOperatorsMixin):
    """A large matrix, with the part of NumPy that can leave it whole."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        methods: Any = {np.sum: TracerMatrix.sum, np.dot: np.matmul, np.transpose: Whole.transposed}
        if function not in methods:
            raise needs_elements()
        return methods[function](*args, **options)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise needs_elements()

    def __len__(self) -> int:
        return self.shape[0]

    def sum(self, axis: int | None = None) -> Any:
        matrix = self.T if axis in (0, -2) else self
        sums = matrix @ np.ones(matrix.shape[1])
        return sums.sum() if axis not in (-2, -1, 0, 1) else sums

    def dot(self, other: Any) -> Any:
        return self @ other

    def reshape(self, shape: Any) -> Any:
        if shape != self.shape:
            raise needs_elements()
        return self

    T = property(Whole.transposed)


def _kept_whole(args: Sequence[Any]) -> Sequence[Any]:
    """The arguments, with each large matrix of plain numbers as a `TracerMatrix` if the graph allows."""
    if not any(map(is_large, args)):
        return args
    each = (x for arg in args if not is_large(arg) for x in _members(arg))
    traced = next((x for x in each if isinstance(x, Traced)), None)
    if traced is None or traced.graph.has_matrices is None:
        return args
    traced.graph.has_matrices = True
    return [TracerMatrix.of_numbers(traced, arg) if is_large(arg) else arg for arg in args]


def _members(value: Any) -> Any:
    return [value.tracer] if isinstance(value, Whole) else _plain(value).flat


def _matrix_ufunc(ufunc: np.ufunc, a: Any, b: Any = None) -> Any:
    if ufunc is np.matmul:
        return _wrap(a.times(b) if isinstance(a, Whole) else b.T.times(_plain(a).T).T)
    if ufunc is np.negative:
        return a * -1
    if ufunc is np.multiply or (ufunc is np.divide and isinstance(a, Whole)):
        return a.scaled(ufunc, b) if isinstance(a, Whole) else b.scaled(ufunc, a)
    if ufunc in (np.add, np.subtract) and isinstance(a, Whole):
        return a.plus(b if ufunc is np.add else -b)
    raise needs_elements()


def array_of(values: Sequence[Any]) -> Any:
    """A vector of tracers, or of floats if there is no tracer among the values."""
    if isinstance(values, Whole):
        return values
    if getattr(values, "dtype", None) == np.float64 or not _has_tracers(values):
        return np.array(values, dtype=float)
    return np.fromiter(values, object, len(values)).view(TracerArray)


def _has_tracers(values: Sequence[Any]) -> bool:
    return any(issubclass(kind, Traced) for kind in set(map(type, values)))


def array_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    args = _kept_whole(args)
    if any(isinstance(arg, Whole) for arg in args):
        if method != "__call__" or options:
            raise needs_elements()
        return _matrix_ufunc(ufunc, *args)
    (out,) = options.pop("out", (None,))
    dtype = options.pop("dtype", None)
    if dtype is not None and np.dtype(dtype).kind in "iu":
        raise Untraceable("it needs whole numbers")
    mask = options.pop("where", True) if method == "__call__" else True
    if ufunc is np.matmul:
        result = _matmul(*args)
    elif ufunc is np.add and method == "reduce" and _is_long_sum(args[0], options):
        result = _matmul(np.ones(args[0].size, dtype=object), _plain(args[0]).ravel())
    else:
        each = _on_objects(ufunc)
        if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
            args, options = [_plain(args[0]).ravel()], {**options, "axis": 0}
        result = _wrap(getattr(each, method)(*map(_plain, args), **options))
    if out is None:
        return result
    if mask is not True:
        result = elementwise(where, mask, result, out)
    out[...] = result
    return out


def _on_objects(ufunc: np.ufunc) -> Any:
    function = scalar_function(ufunc.__name__)
    # Only one whose order does not matter, as these, can reduce several axes at once.
    if ufunc.identity is not None or ufunc in (np.minimum, np.maximum):
        return np.frompyfunc(function, ufunc.nin, ufunc.nout, identity=ufunc.identity)
    return np.frompyfunc(function, ufunc.nin, ufunc.nout)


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
    left, right = (side if _is_floats(side) else _plain(side) for side in (left, right))
    if not (0 < left.ndim < 3 and 0 < right.ndim < 3) or left.shape[-1] != right.shape[0]:
        raise Untraceable(f"@ cannot be traced for the shapes {left.shape} and {right.shape}")
    objects = (x for side in (right, left) if not _is_floats(side) for x in side.flat)
    traced = next((x for x in objects if isinstance(x, Traced)), None)
    if traced is None:
        return left @ right
    graph = traced.graph
    rows, columns = (_nodes(graph, side.reshape(-1, len(right))) for side in (left, right.T))
    products = []
    for row in rows:
        used = np.flatnonzero(row != ZERO)
        pairs = np.stack(np.broadcast_arrays(row[used], columns[:, used]), axis=2).reshape(len(columns), -1)
        products += [type(traced)(graph, graph.dot(each)) for each in pairs.tolist()]
    return _wrap(_plain(array_of(products)).reshape(left.shape[:-1] + right.shape[1:]))


def _is_floats(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == np.float64


def _nodes(graph: Graph, array: Any) -> Any:
    """The node of each element. A matrix of plain numbers is often nearly all zeros."""
    nodes, used = np.full(array.shape, ZERO), array != 0 if _is_floats(array) else np.ones(array.shape, bool)
    nodes[used] = [node_of(graph, x) for x in array[used].tolist()]
    return nodes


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


def _product(a: Any, b: Any) -> Any:
    is_scaling = any(not isinstance(side, Whole) and not np.ndim(side) for side in (a, b))
    return a * b if is_scaling else array_ufunc(np.matmul, "__call__", (a, b), {})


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
    np.dot: lambda a, b: _product(a, b),
    np.nan_to_num: lambda a, nan=0.0: elementwise(where, np.isnan(a), nan, _clip(a, -_LARGEST, _LARGEST)),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.round: lambda a, decimals=0: elementwise(lambda x: round(x, decimals), a),
    np.mean: lambda a, axis=None: np.sum(a, axis) / np.size(a, axis),
}
