"""Python's `if`, `min` and `max` ask a term for its truth. Run once for each answer, and join the results."""

from collections.abc import Callable
from typing import Any

from machines.expression.graph import Graph
from machines.expression.term import Untraceable, node_of

MOST_PATHS = 256
_MOST_DECISIONS = 64


class BranchingGraph(Graph):
    """A graph that answers `bool(term)`: as already assumed, or else with True."""

    def __init__(self) -> None:
        super().__init__()
        self.refusals: list[Untraceable] = []
        self._assumed: dict[int, bool] = {}
        self._paths = 0

    def decide(self, condition: int) -> bool:
        if len(self._assumed) > _MOST_DECISIONS:
            raise Untraceable(f"it makes more than {_MOST_DECISIONS} comparisons in a row")
        return self._assumed.setdefault(condition, True)

    def explore(self, run: Callable[[], list[Any]], assumed: dict[int, bool]) -> list[int | None]:
        """The results of `run` on every path that agrees with what is assumed."""
        self._paths += 1
        if self._paths > MOST_PATHS:
            raise Untraceable(f"it has more than {MOST_PATHS} paths through its comparisons")
        self._assumed = dict(assumed)
        results = [None if value is None else node_of(self, value) for value in run()]
        if self.refusals:
            raise self.refusals[0]
        decided = list(self._assumed)[len(assumed) :]
        while decided:
            condition = decided.pop()
            others = self.explore(run, {**assumed, **dict.fromkeys(decided, True), condition: False})
            results = [self._join(condition, *pair) for pair in zip(results, others, strict=True)]
        return results

    def _join(self, condition: int, yes: int | None, no: int | None) -> int | None:
        if yes is None or no is None:
            if yes != no:
                raise Untraceable("it returns different names on different paths")
            return None
        return self.apply("where", (condition, yes, no))
