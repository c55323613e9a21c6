"""The `u`, `x` and `p` that a user's function gets."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from machines.expression.arrays import array_of
from machines.expression.tracer import Tracer
from machines.model.names import BadName, Identity, Layout, Numbers

_ARRAY_ATTRIBUTES = ("sum", "mean", "copy", "shape", "reshape")


class Whole(float):
    """A parameter whose value is a whole number, and so can also count and index."""

    def __index__(self) -> int:
        return int(self)

    def __add__(self, other: Numbers) -> Numbers:
        return countable(float(self) + other)

    def __sub__(self, other: Numbers) -> Numbers:
        return countable(float(self) - other)

    __radd__ = __add__


def countable(value: Numbers) -> Numbers:
    """A float that is a whole number becomes a `Whole`, so that `range(p.stages)` works."""
    if isinstance(value, Tracer) or not isinstance(value, float):
        return value
    return Whole(value) if value.is_integer() else float(value)


class Values(NDArrayOperatorsMixin):
    """Named values, read as `u.S`, `u["S"]`, `u[0]` or `S, I = u`. Arithmetic treats them as one vector.

    Its own attributes have mangled names, so that they cannot clash with the name of a state.
    """

    __layout: Layout
    __flat: Sequence[Numbers]
    __items: Sequence[Numbers]
    __identity: Identity | None

    def __init__(self, layout: Layout, flat: Sequence[Numbers], identity: Identity | None = None) -> None:
        items = layout.split(flat, array_of) if any(layout.shapes) else list(flat)
        if layout.what == "parameter":
            items = list(map(countable, items))
        own = self.__dict__
        own["_Values__layout"] = layout
        own["_Values__flat"] = flat
        own["_Values__items"] = items
        own["_Values__identity"] = identity
        # The instance's own dict comes first, so a state may be called `keys` or `items`.
        own.update(zip(layout.paths, items, strict=True))

    def __getattr__(self, name: str) -> Numbers:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in _ARRAY_ATTRIBUTES and name not in self:
            return getattr(array_of(self.__flat), name)
        return self[name]

    def __getitem__(self, key: str | int | slice) -> Numbers:
        if isinstance(key, str):
            if key in self.__layout.entries:
                return self.__items[self.__layout.entries[key]]
            return self.__layout.reading(key, self.__identity).read(array_of(self.__flat))
        if isinstance(key, int | np.integer):
            return self.__items[int(key)]
        return self.__items[key] if any(self.__layout.shapes) else array_of(self.__flat)[key]

    def __setitem__(self, key: str, value: object) -> None:
        raise BadName(
            f"the {self.__layout.what}s cannot be assigned to ({key!r}). Use a local variable; "
            "an Event's effect returns the new values."
        )

    __setattr__ = __setitem__

    def __contains__(self, name: str) -> bool:
        return self.__layout.knows(name)

    def __iter__(self) -> Iterator[Numbers]:
        return iter(self.__items)

    def __len__(self) -> int:
        return len(self.__items)

    def keys(self) -> tuple[str, ...]:
        return self.__layout.paths

    def values(self) -> list[Numbers]:
        return list(self.__items)

    def items(self) -> list[tuple[str, Numbers]]:
        return list(zip(self.__layout.paths, self.__items, strict=True))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Numbers:
        return np.asarray(array_of(self.__flat), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Numbers, **options: Any) -> Numbers:
        if any(isinstance(out, Values) for out in options.get("out", ())):
            self[ufunc.__name__] = None
        return getattr(ufunc, method)(*map(Values.__vector, args), **options)

    def __array_function__(
        self,
        function: Callable[..., Numbers],
        types: Iterable[type],
        args: Iterable[Numbers],
        options: Mapping[str, Numbers],
    ) -> Numbers:
        return function(*map(Values.__vector, args), **{k: Values.__vector(v) for k, v in options.items()})

    @staticmethod
    def __vector(given: Numbers) -> Numbers:
        if type(given) in (list, tuple):
            return type(given)(map(Values.__vector, given))
        return array_of(given.__flat) if isinstance(given, Values) else given

    def __repr__(self) -> str:
        return f"({', '.join(f'{name}={value}' for name, value in Values.items(self))})"
