"""A function that cannot be traced stays in Python, and the graph calls it with plain numbers.

Each time that it asks `h` for something is a slot. The function is first run up to that question, to learn
the time; the graph then supplies the answer as more arguments. So lags need no second mechanism.
"""

from __future__ import annotations

import dis
import math
import traceback
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from machines.expression.graph import NOW, ONE, ZERO, Graph
from machines.expression.tables import Array
from machines.expression.tracer import Untraceable
from machines.model.errors import BadFunction
from machines.model.infection import IMPORTED, MARKING, Marking
from machines.model.names import BadName, Layout
from machines.model.system import Checks
from machines.trace.closures import Closure
from machines.trace.fallback.line_budget import PACKAGES, BudgetExceeded, LineBudget
from machines.trace.function_spec import FunctionSpec, Point, made_up_past
from wiring import WiringError

_PROBES = 40
_MOST_SLOTS = 64
_STAND_INS = (1.0, 1e3, 1e-3, -1.0)
_SPARE_LINES = 20_000
_ADVICE = (
    "To trace it, leave out float(), write NumPy's functions such as np.exp, np.floor for int, a Series "
    "for a lookup or an interpolator, and return a list instead of filling np.zeros."
)


class Call(NamedTuple):
    """The data of a `call` node: run up to this slot's question, or with None to the end."""

    callback: Callback
    slot: int | None


class Pick(NamedTuple):
    """The data of a `pick` node: which result, and which arguments probing found it to ignore."""

    result: int
    ignored: frozenset[int] = frozenset()


@dataclass
class _Probe:
    point: Point
    results: list[Any]
    questions: list[tuple[str, str, float]]


class NewQuestion(BadFunction):
    """A function asked `h` something that probing did not find. Its next trace will have a slot for it."""


class _Asked(BaseException):
    """Stops a function at the question whose time is wanted."""


class Callback:
    def __init__(self, spec: FunctionSpec, failure: Exception) -> None:
        self.spec, self.complaint, self.marks = spec, _complaint(spec, failure), set[bool]()
        self._most_lines = math.inf
        self.written: list[Hashable] = []
        self._probes = self._probe(failure)
        if spec.results is None:
            spec.results = Layout(spec.what, spec.names, [shape or () for shape in spec.shapes])
        self.results = spec.results
        first = self._probes[0] if self._probes else None
        self._given = [value is not None for value in first.results] if first else [True] * self.results.size
        answers = [value for probe in self._probes for value in probe.results]
        self.is_truth = {*answers} == {0, 1} or (
            {*answers} < {0, 1} and not all(isinstance(answer, float) for answer in answers)
        )
        last = self._probes[-1] if self._probes else None
        self.is_random = bool(last and len({repr(self._try(last.point).results) for _ in range(3)}) > 1)
        self._slots = max((len(probe.questions) for probe in self._probes), default=0)
        self._asks = sorted({question[:2] for probe in self._probes for question in probe.questions})
        learnt, key = spec.scope.learnt, id(spec.function)
        self._known_lags = learnt.get(key)
        if self._known_lags:
            self._slots, self._asks = self._known_lags
        self.checks: Checks = {(id(learnt), key): (lambda: learnt.get(key), self._known_lags, learnt)}
        if "h" not in spec.arguments:
            self.checks = {}
        self._ends = list(
            accumulate([3, spec.scope.state.size, spec.scope.input.size, spec.scope.param.size])
        )
        self._width = 1 + sum(getattr(spec.scope, of).size for _, of in self._asks)
        # By slot, the arguments that each result seems to ignore.
        self._ignored: dict[int | None, list[set[int]]] = {}

    def outside(self) -> Checks:
        """What the function now reads from outside, but for its own logs and counters."""
        checks = Closure(self.spec.function).checks
        return {place: check for place, check in checks.items() if place not in self.written}

    def _try(self, point: Point) -> _Probe:
        questions, past, marking = [], made_up_past(point), Marking()

        def ask(op: str, of: str, s: Any) -> Sequence[Any]:
            questions.append((op, of, float(s)))
            return past(op, of, s)

        token = MARKING.set(marking)
        try:
            with np.errstate(all="ignore"):
                return _Probe(point, self.spec.call(point, ask), questions)
        finally:
            MARKING.reset(token)
            self.marks |= marking.used

    def _probe(self, failure: Exception) -> list[_Probe]:
        probes, errors = [], []
        for point in self.spec.scope.points(_PROBES):
            budget = LineBudget(self._most_lines)
            try:
                with suppress(BudgetExceeded), budget:
                    probes.append(self._try(point))
            except Exception as error:
                errors.append(error)
            # The first point is the machine's own start, and shows how long a call should take.
            if self._most_lines == math.inf:
                self._most_lines = _SPARE_LINES + 20 * budget.lines
        ours = errors and isinstance(errors[0], BadName | BadFunction)
        if not probes and (ours or isinstance(errors[0], type(failure) | NameError)):
            raise errors[0] from None
        return probes

    def nodes(self, graph: Graph, switches: int) -> list[int | None]:
        """The function's results, as calls in a graph. `switches` is passed only for the solver to see."""
        spec = self.spec
        leaves = {of: graph.leaves(of, getattr(spec.scope, of).size) for of in ("state", "input", "param")}
        # The factors of its marked terms, new and imported. An analysis sets them to 0.
        new = graph.apply("infection", (ONE,)) if False in self.marks else ONE
        imported = graph.apply("infection", (ONE,), IMPORTED) if self.marks else ONE
        args = [NOW if _reads_time(spec) else ZERO, new, imported]
        for letter, group in zip("uxp", leaves.values(), strict=True):
            args += group if letter in spec.arguments else [ZERO] * len(group)
        for slot in range(self._slots):
            then = self._constant_lag(graph, slot, leaves["param"]) or self._picks(graph, args, slot, 1)[0]
            args += [then, *(graph.apply(op, (leaf, then)) for op, of in self._asks for leaf in leaves[of])]
        picks = self._picks(graph, [*args, switches], None, self.results.size)
        return [pick if given else None for pick, given in zip(picks, self._given, strict=True)]

    def _constant_lag(self, graph: Graph, slot: int, params: list[int]) -> int | None:
        """t − a parameter, or t − a number, if that is what was asked at every probe."""
        if self._known_lags or any(len(probe.questions) != self._slots for probe in self._probes):
            return None
        lags = np.array([probe.point.t - probe.questions[slot][2] for probe in self._probes])
        values = np.array([probe.point.param for probe in self._probes]).T
        for node, column in (*zip(params, values, strict=True), (graph.const(lags[0]), lags[0])):
            if len(lags) > 2 and np.allclose(lags, column, rtol=0, atol=1e-11) and lags[0]:
                return graph.apply("subtract", (NOW, node))
        return None

    def _picks(self, graph: Graph, args: list[int], slot: int | None, count: int) -> list[int]:
        call = graph.node("call", tuple(args), Call(self, slot))
        ignored: list[set[int]] = [set() for _ in range(count)]
        if self.spec.what == "output" and self._probes:
            for k, arg in enumerate(args):
                if graph.find([arg], "input"):
                    for result in np.flatnonzero(~self._depends(k, len(args), slot, count)):
                        ignored[result].add(k)
        self._ignored[slot] = ignored
        return [graph.node("pick", (call,), Pick(j, frozenset(ignored[j]))) for j in range(count)]

    def _depends(self, k: int, length: int, slot: int | None, count: int) -> Any:
        """Which results change with the k-th argument, at any probe."""
        depends = np.zeros(count, dtype=bool)
        # A long vector of inputs gets fewer probes each. `_early` catches what they miss.
        for probe in self._probes[: max(2, 16 * _PROBES // self.spec.scope.input.size)]:
            point, past = probe.point, made_up_past(probe.point)
            args = [point.t, 1.0, 1.0, *point.state, *point.input, *point.param]
            for s in [*(question[2] for question in probe.questions), *[point.t] * self._slots][
                : self._slots
            ]:
                args += [s, *(value for ask in self._asks for value in past(*ask, s))]
            answers = []
            for value in (args[k], 1.7 * args[k] + 0.1, 0.0, -1e3 * args[k], 1e6, np.nan):
                with (
                    suppress(Exception, BudgetExceeded),
                    np.errstate(all="ignore"),
                    LineBudget(self._most_lines),
                ):
                    answers.append(self._answer(slot, np.array([*args[:k], value, *args[k + 1 : length]])))
            for answer in answers[1:]:
                depends |= (answer != answers[0]) & ~np.isnan(answers[0])
        return depends

    def __call__(self, slot: int | None, args: Array) -> Array:
        ignored = self._ignored[slot]
        unknown = np.flatnonzero(np.isnan(args)).tolist() if any(ignored) else []
        ready = [j for j, each in enumerate(ignored) if each.issuperset(unknown)] if unknown else []
        return self._early(slot, args, ready) if ready else self._answer(slot, args, learn=True)

    def _early(self, slot: int | None, args: Array, ready: list[int]) -> Array:
        """Results that are needed before some inputs are known, which arrive as NaN.

        Probing found that they ignore those inputs, but only at the points that it tried.
        """
        answers = []
        for value in _STAND_INS:
            with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                answers.append(self._answer(slot, np.where(np.isnan(args), value, args), learn=True))
        first = answers[0] if answers else self._answer(slot, np.nan_to_num(args, nan=1.0), learn=True)
        for j in ready:
            if any(each[j] != first[j] for each in answers[1:]) and not np.isnan(first[j]):
                name = self.results.labels[j] if slot is None else "a lag"
                raise WiringError(
                    f"algebraic loop: at t = {args[0]:g}, {self.spec.title} computes {name} from an input "
                    "that is itself computed from it. Put a state into the loop."
                )
        return first

    def _learn(self, op: str, of: str, asked: int, s: float) -> BadFunction:
        slots = self._slots if asked <= self._slots else min(2 * asked - 1, _MOST_SLOTS)
        lags = slots, sorted({*self._asks, (op, of)})
        if lags == self._known_lags:
            return BadFunction(
                f"{self.spec.title} asks h more than {_MOST_SLOTS} times in one call, or about times that do "
                f"not repeat (t = {s:g}). Use h.integral for a sum over the past, or make it traceable."
            )
        self.spec.scope.learnt[id(self.spec.function)] = lags
        return NewQuestion(
            f"{self.spec.title} asked h about t = {s:g}, which it did not when it was tried. "
            "That lag is now known: run it again."
        )

    def _answer(self, slot: int | None, args: Array, learn: bool = False) -> Array:
        a, b, c, d = self._ends
        point, asked = Point(float(args[0]), args[a:b], args[b:c], args[c:d]), 0

        def ask(op: str, of: str, s: Any) -> Sequence[Any]:
            nonlocal asked
            if asked == slot:
                raise _Asked(s)
            answer, asked = args[d + asked * self._width :], asked + 1
            if asked > self._slots or (op, of) not in self._asks or abs(answer[0] - s) > 1e-9 * (1 + abs(s)):
                raise self._learn(op, of, asked, s) if learn else BadFunction
            sizes = [getattr(self.spec.scope, group).size for _, group in self._asks]
            start = 1 + sum(sizes[: self._asks.index((op, of))])
            return answer[start : start + getattr(self.spec.scope, of).size]  # type: ignore[return-value]

        token = MARKING.set(Marking(*args[1:3].tolist()) if self.marks else None)
        try:
            results = self.spec.call(point, ask)
        except _Asked as question:
            return np.array(question.args, dtype=float)
        finally:
            MARKING.reset(token)
        return np.array(results if slot is None else [point.t], dtype=float)


def _reads_time(spec: FunctionSpec) -> bool:
    """False only if the code never touches its last argument, which spares the solver short steps."""
    code = getattr(spec.function, "__code__", None)
    if "t" not in spec.arguments:
        return False
    if code is None or code.co_argcount != len(spec.arguments) or "h" in spec.arguments:
        return True
    name = code.co_varnames[code.co_argcount - 1]
    used = [
        step.argval if isinstance(step.argval, tuple) else (step.argval,)
        for step in dis.get_instructions(code)
    ]
    return hasattr(spec.function, "__self__") or any(name in each or "locals" in each for each in used)


def _complaint(spec: FunctionSpec, failure: Exception) -> str:
    cause = failure.__cause__ if isinstance(failure.__cause__, Untraceable) else failure
    frames = [
        frame
        for frame in traceback.extract_tb(failure.__traceback__)
        if not frame.filename.startswith(PACKAGES) or _is_own(spec, frame.filename)
    ]
    code = getattr(spec.function, "__code__", None)
    place = f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(spec.function)
    if frames:
        place = f"{frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}".rstrip(": ")
    reason = cause if isinstance(cause, Untraceable) else f"{type(cause).__name__}: {cause}"
    return (
        f"{spec.title} cannot be traced ({reason}), so it is called in Python, which is slower.\n"
        f"  {place}\n  {_ADVICE}"
    )


def _is_own(spec: FunctionSpec, file: str) -> bool:
    return file == getattr(getattr(spec.function, "__code__", None), "co_filename", None)
