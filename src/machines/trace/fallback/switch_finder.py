"""The switches in time of a function that cannot be traced, so that the solver can still stop at them."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from machines.expression.graph import NOW, ONE, TIME, ZERO
from machines.expression.jumps import branches_in_time
from machines.expression.tracer import Untraceable
from machines.trace.branches import BranchingGraph
from machines.trace.fallback.line_budget import BudgetExceeded, LineBudget
from machines.trace.function_spec import Ask, FunctionSpec, Point

# The search is given up after this many made-up numbers, or this many lines of the user's code.
_MOST_GUESSES = 2000
_MOST_LINES = 200_000
# On one path, only this many comparisons of states are explored both ways.
_DEEPEST = 24


class SwitchFinder(BranchingGraph):
    """Traces a function as far as it can, with a made-up number wherever a plain one is needed.

    The results mean nothing, but the comparisons of the time that were met on the way are real.
    """

    def __init__(self, is_eager: bool) -> None:
        super().__init__(is_eager)
        self._guesses = 0
        self._turns = 0

    def decide(self, condition: int) -> bool:
        """After many comparisons of states, answer now yes and now no, which ends a loop and adds no path."""
        if self.varies[condition] == TIME or condition in self._assumed:
            return super().decide(condition)
        if sum(self.varies[each] != TIME for each in self._assumed) < _DEEPEST:
            return super().decide(condition)
        self._turns += 1
        # The Thue-Morse sequence has no period, with which a loop of a few comparisons could fall in step.
        return self._turns.bit_count() % 2 == 1

    def plain(self, node: int, use: str) -> float:
        self._guesses += 1
        if self._guesses > _MOST_GUESSES:
            raise Untraceable("it needs a plain number")
        if use == "int":
            self.apply("floor", (node,))
        return 0.0 if use == "int" else 1.0

    def _run(self, spec: FunctionSpec, point: Point, ask: Ask) -> list[None]:
        with suppress(Exception), LineBudget(_MOST_LINES):
            spec.answer(point, ask)
        return []

    def switches(self, spec: FunctionSpec, before: Callable[[], None]) -> int:
        """A node that changes at each switch that was met. A false one costs the solver only a step."""
        if "t" in spec.arguments:
            with suppress(Untraceable, BudgetExceeded, Warning), np.errstate(all="ignore"):
                self.results(spec, before)
        for op, args, _ in self.nodes[:]:
            if op == "equal":
                # An equality is false on both sides of its instant. These change there.
                self.apply("less", args)
                self.apply("less_equal", args)
        found = branches_in_time(self, range(len(self.nodes)))
        # Under a `where`, a table is not taken to be needed at all times.
        return self.apply("where", (NOW, self.dot([arg for node in found for arg in (ONE, node)]), ZERO))
