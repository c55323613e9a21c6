"""How a user's function is called, and how its answer is read. The same for terms and for numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from random import Random
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from machines.define.names import Layout, Shape
from machines.define.signature import BadFunction
from machines.define.values import Values, countable
from machines.expression.tables import Array
from machines.expression.term import Term
from wiring.errors import listing

# ask("past" or "integral", "state" or "input", s) gives those values flat.
Ask: TypeAlias = Callable[[str, str, Any], Sequence[Any]]


class Point(NamedTuple):
    """All that a function can be given, flat."""

    t: Any
    state: Any
    input: Any
    param: Any


@dataclass(frozen=True)
class Scope:
    """The names that a function sees, with typical values at which to try it."""

    state: Layout
    input: Layout
    param: Layout
    start: Array = field(compare=False)
    values: Array = field(compare=False)
    identity: Any = None

    @cached_property
    def key(self) -> Any:
        return tuple((layout.paths, layout.shapes) for layout in (self.state, self.input, self.param))

    def points(self, count: int) -> Iterator[Point]:
        """The start, then points further and further from it, some with negative numbers."""
        draw = Random(0).uniform
        start = np.where(np.isfinite(self.start), self.start, 1.0)
        yield Point(0.0, start, np.ones(self.input.size), self.values.tolist())
        for i in range(1, count):
            spread, low = (0.2 if i < 3 else 3.0), (-1 if i % 3 == 2 else 0)

            def near(value: float, spread: float = spread, low: int = low) -> float:
                return float((value or 0.1) * 10 ** draw(-spread, spread) * (1 if draw(low, 1) > 0 else -1))

            inputs = np.array([near(0.7) for _ in range(self.input.size)])
            # Some points keep the parameters, since one that counts or chooses may allow no other value.
            params = [value * (draw(0.8, 1.0) if i % 4 else 1) for value in self.values.tolist()]
            yield Point(10 ** draw(-1, 3.5), np.array([near(value) for value in start]), inputs, params)


class Past:
    """The `h` of a delay machine: `h(s)`, `h.inputs(s)`, `h.integral(s)` and `h.inputs.integral(s)`."""

    def __init__(self, scope: Scope, ask: Ask, of: str = "state") -> None:
        self._layout, self._ask, self._of = getattr(scope, of), ask, of
        if of == "state":
            self.inputs = Past(scope, ask, "input")

    def __call__(self, s: Any) -> Values:
        return Values(self._layout, self._ask("past", self._of, s))

    def integral(self, s: Any) -> Values:
        return Values(self._layout, self._ask("integral", self._of, s))


@dataclass
class Role:
    """A function's job: its arguments (letters of "uxhpt"), and the named results that it must give.

    A result's shape that is None is learnt from the first answer. `missing` says what a result left out
    of a dict means: an error, the state as it is, or nothing.
    """

    function: Callable[..., Any]
    title: str
    arguments: str
    scope: Scope
    what: str
    names: tuple[str, ...]
    shapes: tuple[Shape | None, ...]
    missing: Literal["refuse", "keep", "omit"] = "refuse"
    bare: bool = False
    results: Layout | None = None
    compared_values: bool = False

    def call(self, point: Point, ask: Ask) -> list[Any]:
        """The function's results, flat; None where one is omitted."""
        answer = self.function(*[self._argument(letter, point, ask) for letter in self.arguments])
        if self.bare:
            answer = [answer]
        elif answer is None and self.missing == "keep":
            raise BadFunction(f"{self.title} returned nothing. Return the new values in a dict, by name.")
        flat = self._by_name(answer) if isinstance(answer, Mapping) else self._in_order(answer)
        if self.missing == "keep":
            return [old if new is None else new for new, old in zip(flat, point.state, strict=True)]
        return flat

    def _argument(self, letter: str, point: Point, ask: Ask) -> Any:
        if letter in "th":
            return point.t if letter == "t" else Past(self.scope, ask)
        group = {"u": "state", "x": "input", "p": "param"}[letter]
        if letter == "p":
            identity = self._identity if self.scope.identity else None
            return Values(self.scope.param, list(map(countable, point.param)), identity)
        return Values(getattr(self.scope, group), getattr(point, group))

    def _identity(self, entry: int) -> Any:
        self.compared_values = True
        return self.scope.identity(entry)

    def _layout(self, answers: Sequence[Any]) -> Layout:
        if self.results is None:
            given: dict[int, Any] = dict(enumerate(answers))
            shapes = [np.shape(given.get(i, 0)) if s is None else s for i, s in enumerate(self.shapes)]
            self.results = Layout(self.what, self.names, shapes)
        return self.results

    def _by_name(self, answer: Mapping[str, Any]) -> list[Any]:
        layout = self._layout([answer.get(name) for name in self.names] if self.results is None else ())
        flat = np.full(layout.size, None, dtype=object)
        for name, value in answer.items():
            index = layout.select(name).index
            flat[index.ravel()] = self._numbers(name, value, index.shape)
        absent = [label for label, value in zip(layout.labels, flat, strict=True) if value is None]
        if absent and self.missing == "refuse":
            raise BadFunction(f"{self.title} returned no value for the {self.what} {listing(absent)}.")
        return list(flat)

    def _in_order(self, answer: Any) -> list[Any]:
        if answer is None or isinstance(answer, str | set):
            raise BadFunction(f"{self.title} must return a list or a dict of numbers, not {answer!r}.")
        answers = list(answer) if np.iterable(answer) else [answer]
        if len(answers) == len(self.names):
            layout = self._layout(answers)
            entries = zip(self.names, answers, layout.shapes, strict=True)
            return [number for entry in entries for number in self._numbers(*entry)]
        if None not in self.shapes and len(answers) == self._layout(()).size:
            return self._numbers("its result", answers, (len(answers),))
        raise BadFunction(
            f"{self.title} returned {len(answers)} value{'s' * (len(answers) != 1)}, but must return "
            f"{len(self.names)}: one for each {self.what} ({listing(self.names)})."
        )

    def _numbers(self, name: str, value: Any, shape: Shape) -> list[Any]:
        if isinstance(value, Term | float) and shape in ((), (1,)):
            return [value]
        array = np.asarray(value, dtype=object)
        try:
            numbers = [
                each.item() if isinstance(each, np.ndarray) else each
                for each in np.broadcast_to(array, shape).flat
            ]
        except ValueError:
            numbers = list(array.flat) if array.size == 1 == np.prod(shape) else [None]
        if not all(isinstance(each, Term | Real | np.bool_) for each in numbers):
            wanted = f"an array of shape {shape}" if shape not in ((), (1,)) else "a number"
            got = f"an array of shape {array.shape}" if array.ndim else repr(value)
            raise BadFunction(f"{self.title} must give {wanted} for {name}, not {got}.")
        return numbers


def made_up_past(point: Point) -> Ask:
    """A past for trying a function, in which no two times or questions have the same answer."""

    def ask(op: str, of: str, s: Any) -> Any:
        lag = point.t - float(s)
        return np.asarray(getattr(point, of)) * (1 + 0.1 * np.sin(lag) if op == "past" else 1.1 * lag)

    return ask
