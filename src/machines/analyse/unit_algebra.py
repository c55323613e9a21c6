"""Units with unknowns in them, and how they pass through a graph's operations.

A unit is a product of powers, so "these two units are the same" is a linear equation in the exponents. Each
undeclared quantity is an unknown, and the equations are solved as they come, by Gaussian elimination.
An equation that contradicts the earlier ones is a mistake.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from machines.expression.folds import Rules
from machines.expression.graph import Graph
from machines.expression.operations import OPERATIONS, UnitRule
from machines.model.flow import MATURING
from wiring import in_base_units

# The exponent of each word, such as "day", and of each unknown, which is a number.
Unit: TypeAlias = Mapping[str | int, float]
# None is the unit of a bare number, which fits any other, and of whatever is multiplied by one.
Inferred: TypeAlias = Unit | None

PURE: Unit = {}
_ROUNDING = 1e-9


def times(left: Unit, right: Unit, exponent: float = 1) -> Unit:
    """left · right^exponent."""
    product = dict(left)
    for factor, power in right.items():
        product[factor] = product.get(factor, 0) + power * exponent
    return {factor: power for factor, power in product.items() if abs(power) > _ROUNDING}


class UnitEquations:
    """The equations between units so far.

    Attributes:
        names: For each unknown, the name of the quantity whose unit it is.
        solved: The unknowns that have been eliminated, each in terms of words and other unknowns.
    """

    def __init__(self) -> None:
        self.names: list[str] = []
        self.solved: dict[int, Unit] = {}

    def unknown(self, name: str) -> Unit:
        """A new unknown unit."""
        self.names.append(name)
        return {len(self.names) - 1: 1.0}

    def resolved(self, unit: Unit) -> Unit:
        """The unit without any unknown that has been eliminated."""
        while known := [factor for factor in unit if isinstance(factor, int) and factor in self.solved]:
            factor = known[0]
            rest = {other: power for other, power in unit.items() if other != factor}
            unit = times(rest, self.solved[factor], unit[factor])
        return unit

    def equate(self, one: Unit, other: Unit) -> bool:
        """Add the equation that two units are the same. False, with nothing added, if they cannot be."""
        if one == other:
            return True
        ratio = self.resolved(times(one, other, -1))
        unknowns = [factor for factor in ratio if isinstance(factor, int)]
        if unknowns:
            newest = max(unknowns)
            rest = {factor: power for factor, power in ratio.items() if factor != newest}
            self.solved[newest] = times(PURE, rest, -1 / ratio[newest])
            return True
        # People and mosquitoes are both counts here, so that mosquitoes for each person is a pure number.
        base = in_base_units({str(word): power for word, power in ratio.items()}, unknown_as="count")
        return not base.dimensions and abs(base.size - 1) < _ROUNDING

    def text(self, unit: Unit) -> str:
        """A unit as a message gives it, such as "people^2/day"."""
        above, below = [], []
        for factor, power in self.resolved(unit).items():
            word = f"(the unit of {self.names[factor]})" if isinstance(factor, int) else factor
            written = word if abs(abs(power) - 1) < _ROUNDING else f"{word}^{abs(power):g}"
            if power > 0:
                above.append(written)
            else:
                below.append(written)
        if not above and not below:
            return "1 (a pure number)"
        return "/".join(["*".join(above) or "1", *below])


class UnitRules(Rules[Inferred]):
    """The unit of each node of one box's graph.

    Attributes:
        equations: The equations, to which each sum and comparison adds one.
        leaves: The unit of each "state", "input" and "param", by position.
        time: The unit of time.
        clashes: For each operation met whose units do not go together, the end of a sentence that says so.
    """

    def __init__(
        self, graph: Graph, equations: UnitEquations, leaves: Mapping[str, Sequence[Unit]], time: Unit
    ) -> None:
        super().__init__(graph)
        self.equations = equations
        self.leaves = leaves
        self.time = time
        self.clashes: list[str] = []

    def leaf(self, node: int) -> Inferred:
        op, _, position = self.graph.nodes[node]
        if op in self.leaves:
            return self.leaves[op][position]
        return self.time if op == "time" else None

    def _common(self, units: Sequence[Inferred], wording: str) -> Inferred:
        """The one unit that these must all have."""
        known = [unit for unit in units if unit is not None]
        for unit in known[1:]:
            if not self.equations.equate(known[0], unit):
                self.clashes.append(wording.format(*map(self.equations.text, (known[0], unit))))
                return None
        return known[0] if known else None

    def sum(self, node: int, terms: Sequence[Inferred]) -> Inferred:
        return self._common(terms, "adds or subtracts a term in {} and one in {}")

    def selection(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        return self._common(facts[1:], "chooses between a value in {} and one in {}")

    def extreme(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        return self._common(facts, "compares a value in {} with one in {}")

    def comparison(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        self.extreme(node, facts)
        return PURE

    def product(self, node: int, left: Inferred, right: Inferred) -> Inferred:
        return None if left is None or right is None else times(left, right)

    def quotient(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        above, below = facts
        return None if above is None or below is None else times(above, below, -1)

    def power(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        base = facts[0]
        exponent = self.graph.exponent(node)
        if base is None:
            return None
        if exponent is not None:
            return times(PURE, base, exponent)
        # With an exponent that is not a constant, only a pure number keeps a definite unit.
        return None if self.equations.resolved(base) else PURE

    def delayed(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        op = self.graph.nodes[node][0]
        self._common([self.time, *facts[1:2]], "needs a time in {} to read the past, but gives one in {}")
        power_of_time = {"integral": 1, MATURING: -1}.get(op, 0)
        return None if facts[0] is None else times(facts[0], self.time, power_of_time)

    def magnitude(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        return facts[0]

    def rounding(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        return facts[0]

    def other(self, node: int, facts: Sequence[Inferred]) -> Inferred:
        op = self.graph.nodes[node][0]
        # Nothing is known of what a table or an untraced function gives.
        rule = OPERATIONS[op].units if op in OPERATIONS else UnitRule.FREE
        if rule is UnitRule.FREE:
            return None
        if rule is UnitRule.PURE:
            self._common([facts[0], PURE], f"takes {op} of a value in {{}}, which should be in {{}}")
            return PURE
        common = self._common(facts, "divides a value in {} by one in {}, which should be the same")
        return common if rule is UnitRule.SAME else PURE
