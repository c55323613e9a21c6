"""How a user's function is called, and how its answer is read.

The same code serves for tracing, when the arguments hold tracers, and for calls with plain numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from numbers import Real
from random import Random
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from machines.expression.tables import Array, Index
from machines.expression.tracer import Tracer
from machines.model.errors import BadFunction, ChangingAnswer
from machines.model.names import Identity, Layout, Numbers, Shape
from machines.model.spec import LagsSeen, UserFunction
from machines.model.values import Values
from wiring import cached_property, listing

# How `h` gets its values: ask("past" or "integral", "state" or "input", s) gives them as a flat list.
Ask: TypeAlias = Callable[[str, str, Numbers], Sequence[Numbers]]
# Whatever a user's function returned.
Answer: TypeAlias = Any
# What a result that is left out of a dict means: an error, the state as it is, or nothing.
Missing: TypeAlias = Literal["refuse", "keep", "omit"]

_FLOATS = frozenset({float, int, np.float64})
_NUMBERS = _FLOATS | {Tracer}
# A trace is compared with its function at this many points.
_TRIALS = 6
# The entries of a larger matrix share these draws. It is a prime, so that its rows differ.
_MOST_DRAWS = 9973


class Point(NamedTuple):
    """All that a function can be given: the time, and the states, inputs and parameters as flat vectors."""

    t: Numbers
    state: Numbers
    input: Numbers
    param: Numbers


@dataclass(frozen=True)
class Scope:
    """The names that a function sees, with typical values at which to try it.

    Attributes:
        state: The layout of `u`.
        input: The layout of `x`.
        param: The layout of `p`.
        start: Typical states.
        values: Typical parameters.
        identity: Tells whether several parameters that match one name count as the same.
        learnt: What runs have shown of how untraced functions read the past.
        keeps_products: Whether a trace may have matrix products as single nodes.
    """

    state: Layout
    input: Layout
    param: Layout
    start: Array = field(compare=False)
    values: Array = field(compare=False)
    identity: Identity | None = None
    learnt: LagsSeen = field(default_factory=dict, compare=False)
    keeps_products: bool = False

    @cached_property
    def key(self) -> Hashable:
        """All of the scope that a trace can depend on."""
        names = tuple((layout.paths, layout.shapes) for layout in (self.state, self.input, self.param))
        labels = tuple(each.labels for each in self.state.descriptions)
        return names, labels, tuple(self.state.aliases.items()), self.state.levels, self.keeps_products

    @cached_property
    def trials(self) -> list[Point]:
        """The points at which each of a box's traces is checked."""
        return list(self.points(_TRIALS))

    def points(self, count: int) -> Iterator[Point]:
        """The start, then points further and further from it, some with negative numbers."""
        draw = Random(0).uniform
        start = np.where(np.isfinite(self.start), self.start, 1.0)
        yield Point(0.0, start, np.ones(self.input.size), _as_given(self.values))
        for i in range(1, count):
            spread = 0.2 if i < 3 else 3.0  # in powers of ten
            low = -1 if i % 3 == 2 else 0  # every third point has random signs

            def near(value: float, spread: float = spread, low: int = low) -> float:
                return float((value or 0.1) * 10 ** draw(-spread, spread) * (1 if draw(low, 1) > 0 else -1))

            inputs = np.array([near(0.7) for _ in range(self.input.size)])
            # Some points keep the parameters, since one that counts or chooses may allow no other value.
            params = self.values
            if i % 4:
                shares = [draw(0.8, 1.0) for _ in params[:_MOST_DRAWS]]
                params = np.where(params, params, i % 2) * np.resize(shares, len(params))
            t = 10 ** draw(-1, 3.5)
            yield Point(t, np.array([near(value) for value in start]), inputs, _as_given(params))


def _as_given(params: Array) -> Numbers:
    """Python's floats, unless there are so many that making them would be most of a trace's time."""
    return params.tolist() if len(params) <= _MOST_DRAWS else params.copy()


class Past:
    """The `h` of a delay machine: `h(s)`, `h.inputs(s)`, `h.integral(s)` and `h.inputs.integral(s)`."""

    def __init__(self, scope: Scope, ask: Ask, of: str = "state") -> None:
        self._layout = scope.state if of == "state" else scope.input
        self._ask = ask
        self._of = of
        if of == "state":
            self.inputs = Past(scope, ask, "input")

    def __call__(self, s: Numbers) -> Values:
        return self._values("past", s)

    def integral(self, s: Numbers) -> Values:
        return self._values("integral", s)

    def _values(self, op: str, s: Numbers) -> Values:
        """For an array of times, each name has an array whose last axes are those of the times."""
        layout = self._layout
        if not isinstance(s, np.ndarray | list | tuple) or not np.ndim(s):
            return Values(layout, self._ask(op, self._of, s))
        times = np.asarray(s, dtype=object)
        answers = zip(*(self._ask(op, self._of, each) for each in times.flat), strict=True)
        shapes = [shape + times.shape for shape in layout.shapes]
        return Values(Layout(layout.what, layout.paths, shapes), [x for row in answers for x in row])


@dataclass
class FunctionSpec:
    """A user's function, with the arguments that it takes and the named results that it must give.

    Attributes:
        function: The function.
        title: What a message calls it, such as "dynamics".
        arguments: A letter of "uxhpt" for each of its arguments.
        scope: The names that it sees.
        what: What a message calls one of its results, such as "state".
        names: The names of its results.
        shapes: Their shapes. One that is None is learnt from the first answer.
        missing: What it means if a result is left out of a dict.
        bare: Whether it returns its one result as it is, and not in a list or dict.
        results: The layout of its results, once that is known.
        compared_values: Whether it has read a name that matches several parameters of equal value. Its trace
            then holds only for such values.
        left_out: The outputs that a readout's first answer did not give.
    """

    function: UserFunction
    title: str
    arguments: str
    scope: Scope
    what: str
    names: tuple[str, ...]
    shapes: tuple[Shape | None, ...]
    missing: Missing = "refuse"
    bare: bool = False
    results: Layout | None = None
    compared_values: bool = False
    left_out: frozenset[str] | None = None

    def answer(self, point: Point, ask: Ask) -> Answer:
        """What the function returns at a point, unread."""
        return self.function(*[self._argument(letter, point, ask) for letter in self.arguments])

    def call(self, point: Point, ask: Ask) -> list[Numbers]:
        """The function's results, flat; None where one is omitted."""
        answer = self.answer(point, ask)
        if not self.bare and not self.left_out and (flat := self._if_plain(answer)):
            return flat
        if self.bare:
            answer = [answer]
        elif type(answer) not in (list, dict, tuple) and set(labels := _labels(answer)) == set(self.names):
            answer = dict(zip(labels, answer, strict=True))
        elif answer is None and self.missing == "keep":
            raise BadFunction(f"{self.title} returned nothing. Return the new values in a dict, by name.")
        flat = self._by_name(answer) if isinstance(answer, Mapping) else self._in_order(answer)
        if self.missing == "omit" and self.what == "output":
            self._check_left_out(flat)
        if self.missing == "keep":
            return [old if new is None else new for new, old in zip(flat, point.state, strict=True)]
        return flat

    def _check_left_out(self, flat: Sequence[Numbers]) -> None:
        """An output that a readout leaves out is a state or a flow, which it must then always be."""
        labels = self._layout(()).labels
        left_out = frozenset(label for label, value in zip(labels, flat, strict=True) if value is None)
        if self.left_out is None:
            self.left_out = left_out
        if left_out != self.left_out:
            raise ChangingAnswer(
                f"{self.title} returns the output {listing(sorted(left_out ^ self.left_out))} in some calls "
                "and not in others. Always return it, or never."
            )

    def _if_plain(self, answer: Answer) -> list[Numbers] | None:
        """The usual answer, one float for each name, is read quickly: a callback gives it at each step."""
        layout = self.results
        if layout is None or any(layout.shapes):
            return None
        if type(answer) is dict and answer.keys() == layout.entries.keys():
            answer = [answer[name] for name in layout.paths]
        fits = type(answer) in (list, tuple) and len(answer) == layout.size
        return list(answer) if fits and _FLOATS.issuperset(map(type, answer)) else None

    def _argument(self, letter: str, point: Point, ask: Ask) -> Numbers | Values | Past:
        scope = self.scope
        if letter == "t":
            return point.t
        if letter == "h":
            return Past(scope, ask)
        if letter == "p":
            return Values(scope.param, point.param, self._identity if scope.identity else None)
        return Values(scope.state, point.state) if letter == "u" else Values(scope.input, point.input)

    def _identity(self, entry: int) -> Hashable:
        assert self.scope.identity
        self.compared_values = True
        return self.scope.identity(entry)

    def _layout(self, answers: Sequence[Answer]) -> Layout:
        """The layout of the results. Shapes that are not declared are those of the first `answers`."""
        if self.results is None and self.what == "state" and self.names == self.scope.state.paths:
            self.results = self.scope.state
        if self.results is None:
            given: dict[int, Answer] = dict(enumerate(answers))
            shapes = [np.shape(given.get(i, 0)) if s is None else s for i, s in enumerate(self.shapes)]
            self.results = Layout(self.what, self.names, shapes)
        return self.results

    def _by_name(self, answer: Mapping[str, Answer]) -> list[Numbers]:
        """Read an answer that is a dict."""
        layout = self._layout([answer.get(name) for name in self.names] if self.results is None else ())
        flat = np.full(layout.size, None, dtype=object)
        for name, index, value in _in_writing_order(layout, answer):
            # A name with several matches takes one value for all, or one for each.
            is_each = len(index) > 1 and np.ndim(value) == index.ndim
            places = index.ravel() if is_each else index.reshape(len(index), -1)
            flat[places] = self.numbers_of(name, value, index.shape if is_each else index.shape[1:])
        values: list[Numbers] = flat.tolist()
        absent = [label for label, value in zip(layout.labels, values, strict=True) if value is None]
        if absent and self.missing == "refuse":
            raise BadFunction(f"{self.title} returned no value for the {self.what} {listing(absent)}.")
        return values

    def _in_order(self, answer: Answer) -> list[Numbers]:
        """Read an answer that has one value for each result, or one for each of their numbers."""
        if answer is None or isinstance(answer, str | set):
            raise BadFunction(f"{self.title} must return a list or a dict of numbers, not {answer!r}.")
        is_only_array = isinstance(answer, np.ndarray) and self.shapes == (answer.shape,)
        answer = [answer] if is_only_array or not np.iterable(answer) else answer
        answers = list(answer)
        # A vector of numbers is the whole result, and never one number for each array.
        is_flat = getattr(answer, "ndim", 0) == 1 and None not in self.shapes and any(self.shapes)
        if len(answers) == len(self.names) and not is_flat:
            layout = self._layout(answers)
            entries = zip(self.names, answers, layout.shapes, strict=True)
            return [number for entry in entries for number in self.numbers_of(*entry)]
        if None not in self.shapes and len(answers) == self._layout(()).size:
            return self.numbers_of("its result", answer if is_flat else answers, (len(answers),))
        raise self._wrong_count(len(answers), is_flat)

    def _wrong_count(self, count: int, is_one_array: bool) -> BadFunction:
        described = (f"{n} of shape {s}" if s else n for n, s in zip(self.names, self.shapes, strict=True))
        got = f"one array of {count}" if is_one_array else f"{count} value{'s' * (count != 1)}"
        return BadFunction(
            f"{self.title} returned {got}, but must return "
            f"{len(self.names)}: one for each {self.what} ({listing(described)})."
        )

    def numbers_of(self, name: str, value: Answer, shape: Shape) -> list[Numbers]:
        """One result of this shape as a flat list. A single number stands for all its elements."""
        if isinstance(value, Tracer | float) and shape in ((), (1,)):
            return [value]
        if type(value) is np.ndarray and value.shape == shape and value.dtype == np.float64:
            return list(value.ravel().tolist())
        array = np.asarray(value, dtype=object)
        size = prod(shape)
        if array.shape in ((), shape) or array.size == 1 == size:
            numbers = _as_numbers(array.ravel().tolist() if array.ndim else [array.item()] * size)
            if numbers is not None:
                return numbers
        wanted = f"an array of shape {shape}" if shape not in ((), (1,)) else "a number"
        got = f"an array of shape {array.shape}" if array.ndim else repr(value)
        raise BadFunction(f"{self.title} must give {wanted} for {name}, not {got}.")


def _as_numbers(items: list[Answer]) -> list[Numbers] | None:
    """The items as numbers or tracers, or None if one of them is neither."""
    if _NUMBERS.issuperset(map(type, items)):
        return items
    numbers = [each.item() if isinstance(each, np.ndarray) and not each.ndim else each for each in items]
    return numbers if all(isinstance(each, Tracer | Real | np.bool_) for each in numbers) else None


def _in_writing_order(layout: Layout, answer: Mapping[str, Answer]) -> list[tuple[str, Index, Answer]]:
    """A dict's names, positions and values, in an order in which the last to be written should win.

    A name that reaches fewer numbers wins over a wider one. But a name whose numbers have all been set by
    earlier ones replaces those, so that `{**u, "*.I": 0}` sets every `I` to 0.
    """
    entries = [(name, layout.select(name).index, value) for name, value in answer.items()]
    places = [index.ravel().tolist() for _, index, _ in entries]
    if sum(map(len, places)) == len(set().union(*places)):
        return entries
    kept: list[int] = []
    covered: set[int] = set()
    for i, own in enumerate(map(set, places)):
        if own <= covered:
            kept = [k for k in kept if not own.issuperset(places[k])]
        kept.append(i)
        covered |= own
    return [entries[k] for k in sorted(kept, key=lambda k: -len(places[k]))]


def _labels(answer: Answer) -> Sequence[Hashable]:
    """The names in a named tuple or a pandas Series."""
    return list(answer.keys()) if hasattr(answer, "iloc") else getattr(answer, "_fields", [None])


def made_up_past(point: Point) -> Ask:
    """A past for trying a function, in which no two times or questions have the same answer."""

    def ask(op: str, of: str, s: Numbers) -> Numbers:
        lag = point.t - float(s)
        return np.asarray(getattr(point, of)) * (1 + 0.1 * np.sin(lag) if op == "past" else 1.1 * lag)

    return ask
