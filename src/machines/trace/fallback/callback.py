"""A function that cannot be traced stays in Python, and the graph calls it with plain numbers.

What tracing would have shown is found by probing: calling the function at made-up points. That gives the
shapes of its results, whether it is random, its lags, and which outputs ignore which inputs.

A delay machine's function asks `h` about the past. Each such question has a slot among the arguments of the
call. The function is first run up to that question, to learn the time that it asks about. The graph then
supplies the answer in the slot, by its ordinary `past` nodes, so lags need no second mechanism.

The arguments of a call are, in order: the time; the factors of its new and its imported infections; the
states, the inputs and the parameters; for each slot, a time and the answers at that time; and a last one
that the function never sees, which shows the solver its switches.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from machines.expression.graph import NOW, ONE, ZERO, Graph, Untraceable
from machines.expression.tables import Array, Mask
from machines.model.errors import BadFunction
from machines.model.infection import IMPORTED, MARKING, Marking
from machines.model.names import BadName, Layout
from machines.model.system import Checks
from machines.trace.bytecode import may_read
from machines.trace.closures import Closure
from machines.trace.fallback.line_budget import PACKAGES, BudgetExceeded, LineBudget
from machines.trace.function_spec import FunctionSpec, Point, made_up_past
from machines.trace.mistakes import explained
from wiring import WiringError

_PROBES = 40
_MOST_SLOTS = 64
# The time and the two factors of infection come before the states.
_FIRST_STATE = 3
# Values to try for an input that is not yet known.
_STAND_INS = (1.0, 1e3, 1e-3, -1.0)
# A probe is given up after this many lines, plus this many times as many as the first probe took.
_SPARE_LINES = 20_000
_SLOWEST_PROBE = 20
# Two times differ by no more than rounding: absolutely in a probe, and relatively in a run.
_SAME_LAG = 1e-11
_SAME_TIME = 1e-9
_ADVICE = (
    "To trace it, leave out float(), write NumPy's functions such as np.exp, np.floor for int, a Series "
    "for a lookup or an interpolator, and return a list instead of filling np.zeros."
)


class CallData(NamedTuple):
    """The data of a `call` node. The function is run up to the question in `slot`, or if None to its end."""

    callback: Callback
    slot: int | None


class Pick(NamedTuple):
    """The data of a `pick` node: which result it is, and which arguments probing found it to ignore."""

    result: int
    ignored: frozenset[int] = frozenset()


class _Question(NamedTuple):
    """One use of `h`. `op` is "past" or "integral", and `of` is "state" or "input"."""

    op: str
    of: str
    time: float


@dataclass
class _Probe:
    """What a function returned at a point, and what it asked `h` on the way."""

    point: Point
    results: list[float | None]
    questions: list[_Question]


class NewQuestion(BadFunction):
    """A function asked `h` something that probing did not find. Its next trace will have a slot for it."""


class _Asked(BaseException):
    """Stops a function at the question whose time is wanted. The function's own `except` lets it pass."""


class Callback:
    """A function that a graph calls in Python. Making one probes the function.

    Attributes:
        spec: The function and its task.
        complaint: The warning that says why it could not be traced.
        results: The names and shapes of what it returns.
        marks: Has False if it marks new infections, and True if it marks imported ones.
        is_truth: Whether it returns only true or false, as an event's condition may.
        is_random: Whether it gives different results at one point.
        written: The keys of the checks for what it writes to, such as a log.
        checks: A check that fails once a run has shown that it needs more slots.
    """

    def __init__(self, spec: FunctionSpec, failure: Exception) -> None:
        self.spec = spec
        self.complaint = _complaint(spec, failure)
        self.marks: set[bool] = set()
        self.written: list[Hashable] = []
        self._most_lines = math.inf
        self._probes = self._probe(failure)
        if spec.results is None:
            spec.results = Layout(spec.what, spec.names, [shape or () for shape in spec.shapes])
        self.results = spec.results
        self.is_truth = _are_truth_values([value for probe in self._probes for value in probe.results])
        self.is_random = self._varies_at_one_point()

        scope = spec.scope
        key = id(spec.function)
        # The number of slots, and the kinds of question that each can answer. Runs may have taught more.
        self._learnt_slots = scope.learnt.get(key)
        self._slots, self._kinds = self._learnt_slots or self._probed_slots()
        self.checks: Checks = {}
        if "h" in spec.arguments:
            self.checks[id(scope.learnt), key] = (
                lambda: scope.learnt.get(key),
                self._learnt_slots,
                scope.learnt,
            )
        # Where the states, the inputs, the parameters and the slots begin among the arguments.
        self._starts = list(accumulate([_FIRST_STATE, scope.state.size, scope.input.size, scope.param.size]))
        # Where the answer to each kind of question begins within a slot, and where the slot ends.
        self._answer_starts = list(accumulate([1, *(getattr(scope, of).size for _, of in self._kinds)]))
        # For each call, by its slot: the arguments that each result seems to ignore.
        self._ignored: dict[int | None, list[set[int]]] = {}

    def outside(self) -> Checks:
        """Checks for what the function now reads from outside, apart from its own logs and counters."""
        checks = Closure(self.spec.function).checks
        return {place: check for place, check in checks.items() if place not in self.written}

    # Probing.

    def _try(self, point: Point) -> _Probe:
        questions = []
        past = made_up_past(point)
        marking = Marking()

        def ask(op: str, of: str, s: Any) -> Sequence[Any]:
            questions.append(_Question(op, of, float(s)))
            return past(op, of, s)

        token = MARKING.set(marking)
        try:
            with np.errstate(all="ignore"):
                return _Probe(point, self.spec.call(point, ask), questions)
        finally:
            MARKING.reset(token)
            self.marks |= marking.used

    def _probe(self, failure: Exception) -> list[_Probe]:
        """The probes that succeed. If none does because the function is simply wrong, that is raised."""
        probes = []
        errors = []
        for point in self.spec.scope.points(_PROBES):
            budget = LineBudget(self._most_lines)
            try:
                with suppress(BudgetExceeded), budget:
                    probes.append(self._try(point))
            except Exception as error:
                errors.append(error)
            # The first point is the machine's own start, and shows how long a call should take.
            if self._most_lines == math.inf:
                self._most_lines = _SPARE_LINES + _SLOWEST_PROBE * budget.lines
        if not probes:
            # Any other error may only mean that the made-up points are outside the function's domain.
            is_known_mistake = explained(self.spec, errors[0]) is not None
            if is_known_mistake or isinstance(errors[0], (BadName, BadFunction, NameError, type(failure))):
                raise errors[0] from None
        return probes

    def _varies_at_one_point(self) -> bool:
        if not self._probes:
            return False
        return len({repr(self._try(self._probes[-1].point).results) for _ in range(3)}) > 1

    def _probed_slots(self) -> tuple[int, list[tuple[str, str]]]:
        count = max((len(probe.questions) for probe in self._probes), default=0)
        kinds = {(question.op, question.of) for probe in self._probes for question in probe.questions}
        return count, sorted(kinds)

    # Writing the calls into a graph.

    def nodes(self, graph: Graph, switches: int) -> list[int | None]:
        """The function's results, as nodes. The node `switches` is passed only for the solver to see."""
        spec = self.spec
        leaves = {of: graph.leaves(of, getattr(spec.scope, of).size) for of in ("state", "input", "param")}
        # Its marked terms are multiplied by these factors, which an analysis can set to 0.
        new = graph.apply("infection", (ONE,)) if False in self.marks else ONE
        imported = graph.apply("infection", (ONE,), IMPORTED) if self.marks else ONE
        args = [NOW if _reads_time(spec) else ZERO, new, imported]
        for letter, group in zip("uxp", leaves.values(), strict=True):
            args += group if letter in spec.arguments else [ZERO] * len(group)
        for slot in range(self._slots):
            then = self._constant_lag(graph, slot, leaves["param"]) or self._picks(graph, args, slot, 1)[0]
            args += [then, *(graph.apply(op, (leaf, then)) for op, of in self._kinds for leaf in leaves[of])]
        picks = self._picks(graph, [*args, switches], None, self.results.size)
        if not self._probes:
            return list(picks)
        given = self._probes[0].results
        return [None if value is None else pick for pick, value in zip(picks, given, strict=True)]

    def _constant_lag(self, graph: Graph, slot: int, params: list[int]) -> int | None:
        """The node for t − a parameter, or t − a number, if that is what every probe asked in this slot."""
        if self._learnt_slots or any(len(probe.questions) != self._slots for probe in self._probes):
            return None
        lags = np.array([probe.point.t - probe.questions[slot].time for probe in self._probes])
        values = np.array([probe.point.param for probe in self._probes]).T
        for node, column in (*zip(params, values, strict=True), (graph.const(lags[0]), lags[0])):
            if len(lags) > 2 and np.allclose(lags, column, rtol=0, atol=_SAME_LAG) and lags[0]:
                return graph.apply("subtract", (NOW, node))
        return None

    def _picks(self, graph: Graph, args: list[int], slot: int | None, count: int) -> list[int]:
        """A call, and the nodes of its `count` results."""
        call = graph.node("call", tuple(args), CallData(self, slot))
        ignored: list[set[int]] = [set() for _ in range(count)]
        # It matters only for outputs, where reading an input can close an algebraic loop.
        if self.spec.what == "output" and self._probes:
            for k, arg in enumerate(args):
                if graph.find([arg], "input"):
                    for result in np.flatnonzero(~self._depends(k, len(args), slot, count)):
                        ignored[result].add(k)
        self._ignored[slot] = ignored
        return [graph.node("pick", (call,), Pick(j, frozenset(ignored[j]))) for j in range(count)]

    def _depends(self, k: int, length: int, slot: int | None, count: int) -> Mask:
        """Which results change with the k-th of the call's `length` arguments, at any probe."""
        depends = np.zeros(count, dtype=bool)
        # A long vector of inputs gets fewer probes each. `_before_inputs` catches what they miss.
        for probe in self._probes[: max(2, 16 * _PROBES // self.spec.scope.input.size)]:
            args = self._arguments_of(probe)[:length]
            answers = []
            for value in (args[k], 1.7 * args[k] + 0.1, 0.0, -1e3 * args[k], 1e6, np.nan):
                with (
                    suppress(Exception, BudgetExceeded),
                    np.errstate(all="ignore"),
                    LineBudget(self._most_lines),
                ):
                    answers.append(self._answer(slot, np.array([*args[:k], value, *args[k + 1 :]])))
            for answer in answers[1:]:
                depends |= (answer != answers[0]) & ~np.isnan(answers[0])
        return depends

    def _arguments_of(self, probe: _Probe) -> list[float]:
        """The arguments of the call that would repeat a probe."""
        point = probe.point
        past = made_up_past(point)
        args = [point.t, 1.0, 1.0, *point.state, *point.input, *point.param]
        for slot in range(self._slots):
            time = probe.questions[slot].time if slot < len(probe.questions) else point.t
            args += [time, *(value for op, of in self._kinds for value in past(op, of, time))]
        return args

    # Being called during a run.

    def __call__(self, slot: int | None, args: Array) -> Array:
        """The time that it asks about in `slot`, or if that is None, its results."""
        ignored = self._ignored[slot]
        unknown = np.flatnonzero(np.isnan(args)).tolist() if any(ignored) else []
        ready = [j for j, each in enumerate(ignored) if each.issuperset(unknown)] if unknown else []
        return self._before_inputs(slot, args, ready) if ready else self._answer(slot, args, learn=True)

    def _before_inputs(self, slot: int | None, args: Array, ready: list[int]) -> Array:
        """The results, when those in `ready` are needed before some inputs are known. These arrive as NaN.

        Probing found that they ignore those inputs, but only at the points that it tried, so it is checked.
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

    def _answer(self, slot: int | None, args: Array, learn: bool = False) -> Array:
        """Run the function. With `learn`, a question that has no slot is noted for the next trace."""
        states, inputs, params, slots = self._starts
        point = Point(float(args[0]), args[states:inputs], args[inputs:params], args[params:slots])
        asked = 0

        def ask(op: str, of: str, s: Any) -> Any:
            nonlocal asked
            if asked == slot:
                raise _Asked(s)
            answers = args[slots + asked * self._answer_starts[-1] :]
            asked += 1
            has_slot = asked <= self._slots and (op, of) in self._kinds
            if not has_slot or abs(answers[0] - s) > _SAME_TIME * (1 + abs(s)):
                raise self._learn(_Question(op, of, s), asked) if learn else BadFunction
            kind = self._kinds.index((op, of))
            return answers[self._answer_starts[kind] : self._answer_starts[kind + 1]]

        token = MARKING.set(Marking(*args[1:_FIRST_STATE].tolist()) if self.marks else None)
        try:
            results = self.spec.call(point, ask)
        except _Asked as question:
            return np.array(question.args, dtype=float)
        finally:
            MARKING.reset(token)
        return np.array(results if slot is None else [point.t], dtype=float)

    def _learn(self, question: _Question, asked: int) -> BadFunction:
        """Note that the function needs a slot for its `asked`-th question, and give the error to raise."""
        count = self._slots if asked <= self._slots else min(2 * asked - 1, _MOST_SLOTS)
        slots = count, sorted({*self._kinds, (question.op, question.of)})
        if slots == self._learnt_slots:
            return BadFunction(
                f"{self.spec.title} asks h more than {_MOST_SLOTS} times in one call, or about times that do "
                f"not repeat (t = {question.time:g}). Use h.integral for a sum over the past, or make it "
                "traceable."
            )
        self.spec.scope.learnt[id(self.spec.function)] = slots
        return NewQuestion(
            f"{self.spec.title} asked h about t = {question.time:g}, which it did not when it was tried. "
            "That lag is now known: run it again."
        )


def _are_truth_values(answers: Sequence[float | None]) -> bool:
    """Both 0 and 1 and nothing else, or only one of them and not as a float."""
    distinct = set(answers)
    return distinct == {0, 1} or (distinct < {0, 1} and not all(isinstance(each, float) for each in answers))


def _reads_time(spec: FunctionSpec) -> bool:
    """False only if the code never touches its last argument, which spares the solver short steps."""
    code = getattr(spec.function, "__code__", None)
    if "t" not in spec.arguments:
        return False
    if code is None or code.co_argcount != len(spec.arguments) or "h" in spec.arguments:
        return True
    return hasattr(spec.function, "__self__") or may_read(code, code.co_varnames[code.co_argcount - 1])


def _complaint(spec: FunctionSpec, failure: Exception) -> str:
    """The warning, with the last line of the user's code that tracing reached."""
    code = getattr(spec.function, "__code__", None)
    own_file = code.co_filename if code else None
    frames = [
        frame
        for frame in traceback.extract_tb(failure.__traceback__)
        if not frame.filename.startswith(PACKAGES) or frame.filename == own_file
    ]
    place = f"{own_file}, line {code.co_firstlineno}" if code else repr(spec.function)
    if frames:
        place = f"{frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line}".rstrip(": ")
    cause = failure.__cause__ if isinstance(failure.__cause__, Untraceable) else failure
    reason = cause if isinstance(cause, Untraceable) else f"{type(cause).__name__}: {cause}"
    return (
        f"{spec.title} cannot be traced ({reason}), so it is called in Python, which is slower.\n"
        f"  {place}\n  {_ADVICE}"
    )
