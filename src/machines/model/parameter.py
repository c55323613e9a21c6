"""Parameters: a value, and what it means."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from machines.expression.tables import Array, Mask
from machines.model.names import Identity, Layout, Numbers, Selection, assign
from machines.model.notation import Notation, distinct_latex, latex_symbol
from wiring import cached_property, listing

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Parameter:
    """A number or an array, with how it prints (LaTeX), its unit, a line of doc and its closed bounds.

    ```python
    Parameter(0.3, symbol="a", unit="1/day", doc="Bites by one mosquito.", bounds=(0, None))
    ```

    `role` is for the explorer. A `"main"` parameter is among the first sliders of its box. A `"fixed"` one
    gets no slider, because other values were derived from it when the model was built.
    """

    value: Numbers
    _: KW_ONLY
    symbol: str | None = None
    unit: str | None = None
    doc: str | None = None
    bounds: tuple[float | None, float | None] | None = None
    role: str | None = None


class Meaning(NamedTuple):
    """A `Parameter` without its value. A bound that was not given is infinite here."""

    symbol: str | None
    unit: str | None
    doc: str | None
    bounds: tuple[float, float]
    role: str | None = None

    @classmethod
    def of(cls, name: str, given: Parameter | Meaning) -> Meaning:
        """The meaning of the parameter `name`, with its bounds checked."""
        try:
            low, high = given.bounds or (None, None)
            bounds = (-math.inf if low is None else float(low), math.inf if high is None else float(high))
        except (TypeError, ValueError):
            bounds = (math.nan, math.nan)
        if not bounds[0] <= bounds[1]:
            raise ValueError(f"the bounds of {name} must be (low, high), not {given.bounds!r}.")
        if given.role not in (None, "main", "fixed"):
            raise ValueError(f"the role of {name} must be 'main' or 'fixed', not {given.role!r}.")
        return cls(given.symbol, given.unit, given.doc, bounds, given.role)


class Quantity(float):
    """A parameter's value, which also has its `symbol`, `unit`, `doc`, `bounds` and `role`."""

    value: float
    symbol: str | None
    unit: str | None
    doc: str | None
    bounds: tuple[float, float]
    role: str | None


@dataclass(frozen=True)
class ParameterSpace:
    """A machine's parameters without their values, and the rules for setting them.

    Attributes:
        layout: Their names and shapes.
        meanings: The symbol, unit, doc and bounds of each.
    """

    layout: Layout
    meanings: tuple[Meaning, ...]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest value allowed for each number of the flat vector."""
        pairs = chain.from_iterable([meaning.bounds for meaning in self.meanings])
        each = np.fromiter(pairs, float, 2 * len(self.meanings)).reshape(-1, 2)
        low, high = np.repeat(each, np.diff(self.layout.starts), axis=0).T
        return low, high

    def identity(self, values: Array) -> Identity:
        """Several matches of a name count as one parameter if they agree in value, symbol and unit."""
        starts = self.layout.starts

        def identity_of(entry: int) -> Hashable:
            meaning = self.meanings[entry]
            return tuple(values[starts[entry] : starts[entry + 1]].tolist()), meaning.symbol, meaning.unit

        return identity_of

    @property
    def meanings_by_element(self) -> list[Meaning]:
        """The meaning of each number of the flat vector, so an array's is repeated."""
        return [meaning for entry, meaning in enumerate(self.meanings) for _ in self.layout.span(entry)]

    def latex_symbols(self, values: Array) -> list[str]:
        """How each number prints. Parameters of one name and one value in several boxes print alike."""
        elements = zip(self.layout.labels, self.meanings_by_element, values.tolist(), strict=True)
        notations = [
            Notation(path, latex_symbol(path, meaning.symbol), (path.rpartition(".")[2], value))
            for path, meaning, value in elements
        ]
        return distinct_latex(notations)

    def select(self, name: str, values: Array) -> Selection:
        """What a name stands for, when the parameters have these values."""
        return self.layout.select(name, self.identity(values))

    def updated(self, values: Array, changes: Mapping[str, Numbers] | None) -> Array:
        """New values. Where two names reach one parameter, the narrower name wins."""
        if changes is None:
            return values
        if not hasattr(changes, "items"):
            raise TypeError(f"params must map names to numbers, not {changes!r}.")
        chosen = [
            (name, self.select(name, values), value.value if isinstance(value, Parameter) else value)
            for name, value in changes.items()
        ]
        new = values.copy()
        assign(new, chosen, present=values)
        self.check(new)
        return new

    def allows(self, values: Array) -> Mask:
        """Which values lie within their bounds."""
        return (self.bounds[0] <= values) & (values <= self.bounds[1])

    def check(self, values: Array) -> None:
        """Refuse values that are out of bounds, or NaN."""
        allowed = self.allows(values)
        if np.count_nonzero(allowed) < allowed.size:
            low, high = self.bounds
            faults = (
                f"{self.layout.labels[i]} = {values[i]:g} (it must be {_allowed(low[i], high[i])})"
                for i in np.flatnonzero(~allowed)
            )
            raise ValueError(f"bad parameter: {listing(faults, 4)}.")


def _allowed(low: float, high: float) -> str:
    if high == math.inf:
        return "a number" if low == -math.inf else f"at least {low:g}"
    return f"at most {high:g}" if low == -math.inf else f"from {low:g} to {high:g}"


class Parameters(Mapping[str, Numbers]):
    """What `machine.params` is: the values by full path. Shorter names work too."""

    def __init__(self, space: ParameterSpace, values: Array) -> None:
        self._space = space
        self._values = values

    def __getitem__(self, name: str) -> Numbers:
        selection = self._space.select(name, self._values)
        value = selection.read(self._values)
        if value.ndim or selection.paths[0] not in self._space.layout.entries:
            return value
        quantity = Quantity(value)
        meaning = self._space.meanings[self._space.layout.entries[selection.paths[0]]]
        quantity.__dict__.update(meaning._asdict(), value=float(value))
        return quantity

    def to_pandas(self) -> pandas.DataFrame:
        """A paper's table of parameters, with the columns `symbol`, `meaning`, `value` and `unit`.

        There is a row for each number, by its full path. The symbols are LaTeX, as `equations` prints them.
        """
        import pandas

        meanings = self._space.meanings_by_element
        columns = {
            "symbol": self._space.latex_symbols(self._values),
            "meaning": [meaning.doc or "" for meaning in meanings],
            "value": self._values.copy(),
            "unit": [meaning.unit or "" for meaning in meanings],
        }
        return pandas.DataFrame(columns, pandas.Index(self._space.layout.labels, name="parameter"))

    def __iter__(self) -> Iterator[str]:
        return iter(self._space.layout.paths)

    def __len__(self) -> int:
        return len(self._space.layout.paths)

    def __repr__(self) -> str:
        return f"{{{listing((f'{name!r}: {self[name]}' for name in self), 40) if self else ''}}}"
