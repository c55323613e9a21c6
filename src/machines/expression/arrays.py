"""Arrays of tracers, by NumPy's protocols `__array_ufunc__` and `__array_function__`.

In a plain array of objects, a comparison would ask each element for its truth, and a matrix product would be
a long chain of additions. Here a comparison stays a tracer, and a product is a shallow tree of `dot` nodes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from machines.expression.graph import ZERO, Graph, Untraceable
from machines.expression.interpolation import interpolate
from machines.expression.matrices import MatrixSum, Objects, is_large, needs_elements
from machines.expression.scalars import Scalar, Traced, node_of, scalar_function, where
from machines.expression.tables import Index

# Whatever NumPy passes on from a user's call, or would give back: a number, a tracer, a list or an array.
_Operand: TypeAlias = Any
_LARGEST = float(np.finfo(float).max)
# A sum of more elements than this is written as a tree.
_LONG_SUM = 64


class TracerArray(np.ndarray[tuple[int, ...], np.dtype[np.object_]]):
    """An array of objects that hands its arithmetic to this module."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, **options: object) -> _Operand:
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        args: Iterable[object],
        options: Mapping[str, object],
    ) -> _Operand:
        return array_function(function, args, options)

    def astype(self, dtype: _Operand, *args: _Operand, **options: _Operand) -> _Operand:
        return self.copy() if np.dtype(dtype) == np.float64 else super().astype(dtype, *args, **options)

    def __setitem__(self, key: _Operand, value: _Operand) -> None:
        if isinstance(key, TracerArray) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., elementwise(where, key, value, self)  # As in a[a < 0] = 0.
        super().__setitem__(key, value)


class TracerMatrix(MatrixSum, NDArrayOperatorsMixin):
    """A large matrix, with the part of NumPy that can leave it whole."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, **options: object) -> _Operand:
        return array_ufunc(ufunc, method, args, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        args: Iterable[object],
        options: Mapping[str, object],
    ) -> _Operand:
        methods: dict[object, Callable[..., object]] = {
            np.sum: TracerMatrix.sum,
            np.dot: np.matmul,
            np.transpose: MatrixSum.transposed,
        }
        if function not in methods:
            raise needs_elements()
        return methods[function](*args, **options)

    def __array__(self, *_: object, **__: object) -> Objects:
        raise needs_elements()

    def __len__(self) -> int:
        return self.shape[0]

    def sum(self, axis: int | None = None) -> _Operand:
        matrix = self.T if axis in (0, -2) else self
        sums = matrix @ np.ones(matrix.shape[1])
        return sums.sum() if axis not in (-2, -1, 0, 1) else sums

    def dot(self, other: _Operand) -> _Operand:
        return self @ other

    def reshape(self, shape: _Operand) -> _Operand:
        if shape != self.shape:
            raise needs_elements()
        return self

    T = property(MatrixSum.transposed)


def _kept_whole(args: Sequence[_Operand]) -> Sequence[_Operand]:
    """The arguments, with each large matrix of plain numbers as a `TracerMatrix` if the graph allows."""
    if not any(map(is_large, args)):
        return args
    each = (x for arg in args if not is_large(arg) for x in _members(arg))
    traced = next((x for x in each if isinstance(x, Traced)), None)
    if traced is None or traced.graph.has_matrices is None:
        return args
    traced.graph.has_matrices = True
    return [TracerMatrix.of_numbers(traced, arg) if is_large(arg) else arg for arg in args]


def _members(value: object) -> Iterable[object]:
    return [value.tracer] if isinstance(value, MatrixSum) else _plain(value).flat


def _matrix_ufunc(ufunc: np.ufunc, a: _Operand, b: _Operand = None) -> object:
    """A ufunc of which one operand is a large matrix."""
    if ufunc is np.matmul:
        return _wrap(a.times(b) if isinstance(a, MatrixSum) else b.T.times(_plain(a).T).T)
    if ufunc is np.negative:
        return a * -1
    if ufunc is np.multiply or (ufunc is np.divide and isinstance(a, MatrixSum)):
        return a.scaled(ufunc, b) if isinstance(a, MatrixSum) else b.scaled(ufunc, a)
    if ufunc in (np.add, np.subtract) and isinstance(a, MatrixSum):
        return a.plus(b if ufunc is np.add else -b)
    raise needs_elements()


def array_of(values: Sequence[_Operand]) -> _Operand:
    """A vector of tracers, or of floats if there is no tracer among the values."""
    if isinstance(values, MatrixSum):
        return values
    if getattr(values, "dtype", None) == np.float64 or not _has_tracers(values):
        return np.array(values, dtype=float)
    return np.fromiter(values, object, len(values)).view(TracerArray)


def _has_tracers(values: Iterable[object]) -> bool:
    return any(issubclass(kind, Traced) for kind in set(map(type, values)))


def array_ufunc(
    ufunc: np.ufunc, method: str, args: Sequence[_Operand], options: dict[str, _Operand]
) -> _Operand:
    """What a ufunc, or one of its methods, gives for operands among which there are tracers."""
    args = _kept_whole(args)
    if any(isinstance(arg, MatrixSum) for arg in args):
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
        result = _on_each_element(ufunc, method, args, options)
    if out is None:
        return result
    if mask is not True:
        result = elementwise(where, mask, result, out)
    out[...] = result
    return out


def _on_each_element(
    ufunc: np.ufunc, method: str, args: Sequence[object], options: dict[str, object]
) -> object:
    operands = list(map(_plain, args))
    if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
        operands = [operands[0].ravel()]
        options = {**options, "axis": 0}
    return _wrap(getattr(_on_objects(ufunc), method)(*operands, **options))


def _on_objects(ufunc: np.ufunc) -> object:
    """A ufunc that does the same to arrays of tracers, with the same methods, such as `reduce`."""
    function = scalar_function(ufunc.__name__)
    # NumPy reduces several axes at once only if given an identity, which says that order does not matter.
    if ufunc.identity is not None or ufunc in (np.minimum, np.maximum):
        return np.frompyfunc(function, ufunc.nin, ufunc.nout, identity=ufunc.identity)
    return np.frompyfunc(function, ufunc.nin, ufunc.nout)


def _is_long_sum(array: _Operand, options: dict[str, _Operand]) -> bool:
    """Whether it sums a whole, long array. As a product with ones, that compiles to only a few loops."""
    is_plain = not options.get("keepdims") and options.get("where", True) is True and "initial" not in options
    return bool(is_plain and array.size > _LONG_SUM and (array.ndim == 1 or options.get("axis", 0) is None))


def array_function(function: _Operand, args: Iterable[object], options: Mapping[str, object]) -> _Operand:
    """What one of NumPy's other functions gives. Most are written with ufuncs, and work as they are."""
    return _wrap(_FUNCTIONS.get(function, function._implementation)(*args, **options))


def elementwise(function: Callable[..., Scalar], *args: object) -> _Operand:
    """A function of scalars, broadcast over arrays."""
    return _wrap(np.frompyfunc(function, len(args), 1)(*map(_plain, args)))


def _plain(value: object) -> Objects:
    """An ordinary array of objects, which does not hand its arithmetic back to this module."""
    return np.asarray(value, dtype=object)


def _wrap(value: object) -> _Operand:
    """The reverse of `_plain`. An array without axes becomes its element."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(TracerArray) if value.ndim else value.item()
    return value


def _matmul(left: _Operand, right: _Operand) -> _Operand:
    """`left @ right` for vectors and matrices, with one `dot` for each element, leaving out plain zeros."""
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


def _is_floats(value: object) -> bool:
    return type(value) is np.ndarray and value.dtype == np.float64


def _nodes(graph: Graph, array: Objects) -> Index:
    """The node of each element. A matrix of plain numbers is often nearly all zeros."""
    nodes = np.full(array.shape, ZERO)
    used = array != 0 if _is_floats(array) else np.ones(array.shape, bool)
    nodes[used] = [node_of(graph, x) for x in array[used].tolist()]
    return nodes


def _interp(
    x: _Operand,
    xp: _Operand,
    fp: _Operand,
    left: _Operand = None,
    right: _Operand = None,
    period: _Operand = None,
) -> _Operand:
    """`np.interp`, whose points may be traced too."""
    knots = list(xp)
    values = list(fp)
    if period is not None:
        times = np.array(knots, dtype=float) % period
        order = np.argsort(times)
        # One period before and one after cover the gap between the last point and the first.
        around = [time + turn * period for turn in (-1, 0, 1) for time in times[order]]
        return _interp(x % period, around, [values[i] for i in order] * 3)
    y = elementwise(lambda at: interpolate(at, knots, values), x)
    y = y if left is None else elementwise(where, x < knots[0], left, y)
    return y if right is None else elementwise(where, x > knots[-1], right, y)


def _dot(a: _Operand, b: _Operand) -> _Operand:
    is_scaling = any(not isinstance(side, MatrixSum) and not np.ndim(side) for side in (a, b))
    return a * b if is_scaling else array_ufunc(np.matmul, "__call__", (a, b), {})


def _clip(
    a: _Operand, a_min: _Operand = None, a_max: _Operand = None, *, min: _Operand = None, max: _Operand = None
) -> _Operand:
    for bound, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else bound(a, limit)
    return a


def _select(conditions: Sequence[_Operand], choices: Sequence[_Operand], default: _Operand = 0) -> _Operand:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = elementwise(where, condition, choice, default)
    return default


# NumPy's functions whose own code would need plain numbers.
_FUNCTIONS: dict[object, Callable[..., object]] = {
    np.where: lambda condition, yes, no: elementwise(where, condition, yes, no),
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.dot: _dot,
    np.nan_to_num: lambda a, nan=0.0: elementwise(where, np.isnan(a), nan, _clip(a, -_LARGEST, _LARGEST)),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.round: lambda a, decimals=0: elementwise(lambda x: round(x, decimals), a),
    np.mean: lambda a, axis=None: np.sum(a, axis) / np.size(a, axis),
}
