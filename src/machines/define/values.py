"""The `u`, `x` and `p` that a user's function gets."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from machines.define.names import BadName, Layout
from machines.expression.arrays import array_of


class Values(NDArrayOperatorsMixin):
    """Read by attribute, by name, by position or by unpacking; arithmetic treats them as one vector."""

    def __init__(self, layout: Layout, flat: Sequence[Any], identity: Any = None) -> None:
        self.__layout, self.__flat, self.__identity = layout, flat, identity
        self.__items = layout.split(flat, array_of) if any(layout.shapes) else flat
        # The instance's own dict comes first, so a state may be called `keys` or `items`.
        self.__dict__.update(zip(layout.paths, self.__items, strict=True))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key in self.__layout.entries:
                return self.__items[self.__layout.entries[key]]
            return self.__layout.select(key, self.__identity).read(array_of(self.__flat))
        if isinstance(key, int | np.integer):
            return self.__items[int(key)]
        return self.__items[key] if any(self.__layout.shapes) else array_of(self.__flat)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        raise BadName(f"a {self.__layout.what} cannot be assigned to ({key!r}). Return new values instead.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__items)

    def __len__(self) -> int:
        return len(self.__items)

    def keys(self) -> tuple[str, ...]:
        return self.__layout.paths

    def items(self) -> list[tuple[str, Any]]:
        return list(zip(self.__layout.paths, self.__items, strict=True))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(array_of(self.__flat), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        arrays = (array_of(arg.__flat) if isinstance(arg, Values) else arg for arg in args)
        return getattr(ufunc, method)(*arrays, **options)

    def __repr__(self) -> str:
        return f"({', '.join(f'{name}={value}' for name, value in Values.items(self))})"
