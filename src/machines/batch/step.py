"""One adaptive Dormand-Prince step as a graph without branches, so that each SIMD lane has its own step size.

The graph maps a lane's rows of the block (see `driver.py`) to their next values. Where an ordinary solver
would branch, as on whether the step is accepted, both results are computed and `where` picks one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple
from weakref import WeakKeyDictionary

from machines.batch import driver
from machines.compile.lanes import LaneProgram
from machines.expression.graph import NOW, ONE, Graph
from machines.expression.tracer import Scalar, Tracer, apply, node_of, where
from machines.integrate.system import CompiledSystem
from machines.solvers.methods import DORMAND_PRINCE
from machines.solvers.methods.explicit import DENSE, ERRORS
from machines.solvers.underflow import CLOSE, DEEP, RISE
from machines.transform.switches import JUMP_PROPAGATIONS
from wiring import ForkSafeLock

# The step holds six copies of the rates. With more operations than this in each, it compiles too slowly.
_MOST_OPERATIONS = 600
# The first step, as a share of the span.
_FIRST_STEP = 1e-5
# A step that would end within 1% of its length from the end is stretched to end there.
_STRETCH = 1.01
# The PI controller makes the next step _SAFETY · error^(−3/16) · (the error before)^(1/16) times as long. The
# exponents are near those of `solvers/controller.py`, but need only square roots, which vectors have.
_SAFETY = 0.9
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 10.0
# An error is remembered as at least 1e-4.
_LEAST_ERROR_ROOT = 1e-4 ** (1 / 16)
# The error that stands for NaN or infinity, and the least whose root is taken.
_HUGE_ERROR, _TINY_ERROR = 1e10, 1e-10
# A state within this many times its absolute tolerance of zero may have either sign by error alone.
_NOISE = 100
# The relative error to which a step must follow the argument of a kink. For a wave, it allows about a radian.
_KINK_RTOL = 1e-5
# Across a kink, the method's error estimate can be about 70 times too small.
_KINK_PENALTY = 100
# No pulse is looked for in a step below this many shortest steps, or a curve that only touches its threshold
# could never be passed. It is about 2e-9 of the time.
_NARROWEST_PULSE = 1e6

_TABLEAU = DORMAND_PRINCE.tableau
_ERROR_WEIGHTS = _TABLEAU.rows[DORMAND_PRINCE.stages + ERRORS]

_programs: WeakKeyDictionary[CompiledSystem, dict[tuple[int, ...], LaneProgram]] = WeakKeyDictionary()
_lock = ForkSafeLock()


class LaneSettings(NamedTuple):
    """What all runs of a batch share. In memory, they lie between the parameters and each state's atol.

    Attributes:
        end: The time at which the runs end.
        shortest: The shortest step that rounding can tell from none.
        longest: The longest step allowed.
        rtol: The relative error allowed in one step.
    """

    end: Scalar
    shortest: Scalar
    longest: Scalar
    rtol: Scalar


def suits_lanes(system: CompiledSystem) -> bool:
    """Whether it is a small, fully traced ODE whose rates jump only at times that are known ahead."""
    program = system.program
    propagations = [system.graph.constants.get(node) for node in system.switches.roots.values()]
    needs_full_solver = (
        system.delayed
        or system.triggers
        or program.tables
        or program.calls
        or JUMP_PROPAGATIONS in propagations
    )
    return not needs_full_solver and system.size > 0 and program.cost <= _MOST_OPERATIONS


def step_program(system: CompiledSystem, sampled: tuple[int, ...], lanes: int) -> LaneProgram:
    """The compiled routine "step". Only the `sampled` states can be read between the ends of its steps."""
    with _lock:
        programs = _programs.setdefault(system, {})
        key = (lanes, *sampled)
        if key not in programs:
            programs[key] = _StepGraph(system).compiled(sampled, lanes)
        return programs[key]


@dataclass(frozen=True)
class _TrialStep:
    """A step that is tried.

    Attributes:
        h: Its size.
        times: The time of each stage.
        points: The states at each stage. The last are those at the end of the step.
        rates: The rates at each stage.
    """

    h: Tracer
    times: list[Tracer]
    points: list[list[Tracer]]
    rates: list[list[Tracer]]

    def combined(self, row: int, state: int) -> Tracer:
        """One state's rates at the stages, weighted by a row of the tableau."""
        return _weighted(_TABLEAU.rows[row], [rates[state] for rates in self.rates])


class _StepGraph:
    """Builds the step of one system. Its attributes are the rows of the block before the step."""

    def __init__(self, system: CompiledSystem) -> None:
        self.system = system
        self.graph = Graph()
        n = system.size
        rows = self._leaves("state", driver.CONTROL_ROWS + driver.ROWS_FOR_A_STATE * n, 0)
        self.control = rows[: driver.CONTROL_ROWS]
        self.y, self.rates, self.minima = (
            rows[first : first + n] for first in range(len(self.control), len(rows), n)
        )
        self.t = self.control[driver.TIME]
        self.wanted = self.control[driver.NEXT_STEP]
        shared = len(LaneSettings._fields)
        self.settings = LaneSettings(*self._leaves("param", shared, system.parameters))
        self.atol = self._leaves("param", n, system.parameters + shared)
        self.parameters = system.parameters + shared + n

    def compiled(self, sampled: Sequence[int], lanes: int) -> LaneProgram:
        t, wanted, end = self.t, self.wanted, self.settings.end
        h, is_bisecting = self._size_before_switch()
        is_last = t + _STRETCH * h >= end
        attempt = self._attempt(where(is_last, end - t, h))
        h = attempt.h

        error = self._with_kinks(self._error(attempt), attempt)
        meets_switch = self._meets_switch(h)
        is_accepted = (error <= 1) & ~meets_switch
        error_root = _sixteenth_root(_larger(error, _TINY_ERROR))
        # A step that was cut short for a switch says nothing of how long the next may be.
        keeps_size = meets_switch | (is_bisecting & is_accepted)
        next_size = where(keeps_size, wanted, self._controlled_size(h, error_root, is_accepted))
        # A run begins with a step of size 0, which finds the first rates, and fails unless they are finite.
        first_size = where(is_accepted, _FIRST_STEP * (end - t), -1.0)
        minima, health = self._monitored()

        control: dict[int, Scalar] = {
            driver.TIME: where(is_accepted, where(is_last, end, t + h), t),
            driver.NEXT_STEP: where(wanted == 0, first_size, next_size),
            driver.LAST_STEP: h,
            driver.ERROR_ROOT: where(
                is_accepted, _larger(error_root, _LEAST_ERROR_ROOT), self.control[driver.ERROR_ROOT]
            ),
            driver.HEALTH: health,
            driver.TO_SWITCH: self._time_to_switch(h, meets_switch, is_accepted),
        }
        pairs = zip([*attempt.points[-1], *attempt.rates[-1]], [*self.y, *self.rates], strict=True)
        rows = [
            *(control[row] for row in range(driver.CONTROL_ROWS)),
            *(where(is_accepted, new, old) for new, old in pairs),
            *minima,
            *(coefficient for i in sampled for coefficient in self._polynomial(attempt, i)),
        ]
        nodes = _without_division(self.graph, [node_of(self.graph, row) for row in rows])
        return LaneProgram(self.graph, {"step": nodes}, self.parameters, lanes)

    def _leaves(self, op: str, count: int, first: int) -> list[Tracer]:
        return [Tracer(self.graph, leaf) for leaf in self.graph.leaves(op, count, first)]

    def _at(self, nodes: Sequence[int], time: Tracer, point: list[Tracer]) -> list[Tracer]:
        """Nodes of the system's graph, at this time and these states."""
        source = self.system.graph
        states = zip(source.leaves("state", len(point)), point, strict=True)
        new = {NOW: time.node, **{leaf: value.node for leaf, value in states}}
        self.graph.inline(source, source.reach(nodes), new)
        return [Tracer(self.graph, new[node]) for node in nodes]

    def _attempt(self, h: Tracer) -> _TrialStep:
        """The Runge-Kutta stages. The first is the last of the step before."""
        attempt = _TrialStep(h, [self.t], [self.y], [self.rates])
        for stage in range(1, DORMAND_PRINCE.stages):
            time = self.t + _TABLEAU.times[stage] * h
            point = [y + h * attempt.combined(stage, i) for i, y in enumerate(self.y)]
            attempt.times.append(time)
            attempt.points.append(point)
            attempt.rates.append(self._at(self.system.rates, time, point))
        return attempt

    def _polynomial(self, attempt: _TrialStep, state: int) -> list[Tracer]:
        first_row = DORMAND_PRINCE.stages + DENSE
        rows = range(first_row, first_row + DORMAND_PRINCE.degree)
        return [self.y[state], *(attempt.h * attempt.combined(row, state) for row in rows)]

    def _error(self, attempt: _TrialStep) -> Tracer:
        """The largest of the states' local errors, each as a share of its tolerance."""
        errors = []
        for i, (old, new) in enumerate(zip(self.y, attempt.points[-1], strict=True)):
            tolerance = self.atol[i] + self.settings.rtol * _larger(abs(old), abs(new))
            errors.append(abs(attempt.combined(DORMAND_PRINCE.stages + ERRORS, i)) / tolerance)
        # The sum is NaN if any term is, which the largest need not be.
        is_finite = sum(errors[1:], errors[0]) < 1e300
        return where(is_finite, attempt.h * _largest(errors), _HUGE_ERROR)

    def _with_kinks(self, error: Tracer, attempt: _TrialStep) -> Tracer:
        """The error, raised above 1 if a rate such as max(0, g) could have a pulse between the stages."""
        kinks = list(self.system.switches.roots)
        if not kinks:
            return error
        by_stage = [self._at(kinks, *stage) for stage in zip(attempt.times, attempt.points, strict=True)]
        crossings: list[Tracer] = []
        risks: list[Tracer] = []
        for kink, g in zip(kinks, zip(*by_stage, strict=True), strict=True):
            is_known = self._exceeds_noise(kink, g)
            crossings.append(where(is_known, _crosses(g), 0.0))
            risks.append(where(is_known, _risk_of_pulse(g), 0.0))
        raised = where(sum(crossings[1:], crossings[0]), _KINK_PENALTY * error, error)
        for risk in risks:
            # A NaN, as on the unused side of a `where`, is passed over.
            raised = _larger(risk, raised)
        return where(attempt.h > _NARROWEST_PULSE * self.settings.shortest, raised, error)

    def _exceeds_noise(self, kink: int, g: Sequence[Tracer]) -> Tracer:
        """Whether a kink's argument is more than the error of the states that it reads, if it reads any.

        A guard such as max(I, 0) would otherwise keep the steps short long after I has died away.
        """
        source = self.system.graph
        tolerances = [self.atol[source.nodes[leaf][2]] for leaf in source.find([kink], "state")]
        if not tolerances:
            return Tracer(self.graph, ONE)
        return _largest([abs(value) for value in g]) > _NOISE * reduce(_smaller, tolerances)

    def _controlled_size(self, h: Tracer, error_root: Tracer, is_accepted: Tracer) -> Tracer:
        """The size of the next attempt. After a rejection, the error before does not count."""
        memory = where(is_accepted, self.control[driver.ERROR_ROOT], 1.0)
        growth = _SAFETY * memory / (error_root * error_root * error_root)
        bounded = _smaller(_larger(growth, _LEAST_GROWTH), _MOST_GROWTH)
        return _smaller(h * bounded, self.settings.longest)

    def _size_before_switch(self) -> tuple[Tracer, Tracer | bool]:
        """The size to attempt, and whether it was cut short because a time switch lies ahead.

        A step that meets a switch is rejected. The next ones bisect the way to it, until the rest is too
        short to matter and may be crossed.
        """
        if not self.system.switches.timed:
            return self.wanted, False
        to_switch = self.control[driver.TO_SWITCH]
        way = where(to_switch <= self.settings.shortest, to_switch, to_switch / 2)
        is_bisecting = (to_switch > 0) & (way < self.wanted)
        return where(is_bisecting, way, self.wanted), is_bisecting

    def _meets_switch(self, h: Tracer) -> Tracer:
        switches = list(self.system.switches.timed)
        before = self._at(switches, self.t, self.y)
        after = self._at(switches, self.t + h, self.y)
        # Unlike `a != b`, this is 0 for a switch that is NaN.
        changes = sum((a < b) + (b < a) for a, b in zip(before, after, strict=True))
        return (h > self.settings.shortest) & changes

    def _time_to_switch(self, h: Tracer, meets_switch: Tracer, is_accepted: Tracer) -> Scalar:
        if not self.system.switches.timed:
            return 0.0
        to_switch = self.control[driver.TO_SWITCH]
        return where(meets_switch, h, where(is_accepted, _larger(to_switch - h, 0.0), to_switch))

    def _monitored(self) -> tuple[list[Tracer], Tracer]:
        """Each state's new minimum, and the run's new health.

        The full solver must take over if a nonnegative state is negative, in order to report it; or if an
        infection returns from below its tolerance, in order to follow it more closely.
        """
        minima = list(self.minima)
        faults = [-self.control[driver.HEALTH]]
        faults += [-self.y[i] - _NOISE * self.atol[i] for i in self.system.nonnegative.tolist()]
        for i in self.system.infected.tolist():
            minima[i], has_returned = _followed(minima[i], abs(self.y[i]), self.atol[i], self.wanted == 0)
            faults.append(has_returned)
        return minima, -_largest(faults)


def _sixteenth_root(x: Tracer) -> Tracer:
    for _ in range(4):
        x = apply("sqrt", x)
    return x


def _crosses(g: Sequence[Tracer]) -> Tracer:
    """Whether the first and the last of some values lie on different sides of zero."""
    return abs((g[0] > 0) - (g[-1] > 0))


def _risk_of_pulse(g: Sequence[Tracer]) -> Tracer:
    """A number that is at most 1 if g crosses zero no more often than its values at the step's ends show.

    `g` is the argument of a kink at each stage. Where the rate is flat on one side of the kink, the states'
    error is 0 however g moves, so two conditions are put on g itself. The step must resolve it, by the
    method's own error estimate. And g must bend too little to reach zero unseen: at the share x of the step,
    it is about `bend`·x(1 − x) from its chord, so at most `bend`/4. Each bound below has a margin of 2.
    """
    first, last = g[0], g[-1]
    rise = last - first
    inner = [(x, value) for x, value in zip(_TABLEAU.times, g, strict=True) if 0 < x < 1]
    bend = _largest([abs(value - first - x * rise) * (1 / (x * (1 - x))) for x, value in inner])
    # With one crossing, g must be monotone. With none, it must stay clear of zero.
    most_bend = where(_crosses(g), 0.5 * abs(rise), 2 * _smaller(abs(first), abs(last)))
    unresolved = abs(_weighted(_ERROR_WEIGHTS, g)) / (_KINK_RTOL * _larger(abs(first), abs(last)))
    return _larger(unresolved, bend / most_bend)


def _followed(minimum: Tracer, size: Tracer, atol: Tracer, is_first: Tracer) -> tuple[Tracer, Tracer]:
    """An infected state's new minimum, and a number above 0 if it is back from a deep one.

    The rule is that of `solvers/underflow.py`. The minimum is 0 until the state has been large, or was given.
    """
    deep = DEEP * atol
    begun = where(size > where(is_first, 0.0, deep), size, 0.0)
    lowest = where(minimum > 0, _smaller(minimum, size + CLOSE), begun)
    has_returned = _smaller(deep - minimum, size - RISE * _larger(minimum, atol))
    return lowest, where(minimum > 0, has_returned, 0.0)


def _without_division(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """With x·(1/p) for x/p, where p is constant in a run. A quotient takes three times as long."""

    def inverted(node: int, op: str, args: tuple[int, ...], data: object) -> int | None:
        if op == "divide" and graph.varies[args[0]] and not graph.varies[args[1]]:
            return graph.apply("multiply", (args[0], graph.apply("divide", (ONE, args[1]))))
        return None

    new = graph.rewrite(nodes, inverted)
    return [new[node] for node in nodes]


def _weighted(weights: Sequence[float], values: Sequence[Tracer]) -> Tracer:
    first, *others = (weight * value for weight, value in zip(weights, values, strict=False))
    return sum(others, first)


def _larger(a: Tracer, b: Scalar) -> Tracer:
    """It is b if either is NaN, which makes it one instruction."""
    return apply("larger", a, b)


def _smaller(a: Tracer, b: Scalar) -> Tracer:
    return where(a < b, a, b)


def _largest(terms: Sequence[Tracer]) -> Tracer:
    """The terms are compared as a tree, so that the processor can work on both halves at once."""
    if len(terms) == 1:
        return terms[0]
    return _larger(_largest(terms[::2]), _largest(terms[1::2]))
