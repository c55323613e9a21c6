"""Who goes where: a flow as the user declares it, and as a system holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

from machines.expression.graph import ONE, ZERO, Graph

# States by position, each with the number of its members that one move takes or gives.
Members: TypeAlias = tuple[tuple[int, int], ...]
# The rate of an `after=` flow is `maturing(stage)` until transform/waits.py writes it out.
MATURING = "maturing"
_SHORT_SUM = 8


@dataclass(frozen=True, eq=False)
class Flow:
    """Individuals go from `source` to `target`, at a `rate` or `after` a fixed wait.

    ```python
    Flow("S", "E", infection(p.beta * u.S * u.I))
    Flow("E", "I", after=p.latency)
    Flow("I", None, p.death * u.I)
    ```

    Attributes:
        source: A state's name, `(name, index)` for part of an array, a dict of names to whole numbers,
            or None for births.
        target: The same, with None for deaths.
        rate: The total that moves in a unit of time, not the rate for each member.
        after: Whoever enters the source, and does not leave by another flow, moves on this much later.
        speed: With `after`: they move on when the integral of this since they entered reaches `after`.
        size: How much of a state one individual is, for random runs of a box that holds shares.
        keeps_wait: For a move between two stages with the same wait, as from one place to another: those who
            move keep the time that they have waited, and do not start again.
        noise: The intensity σ of gamma white noise that multiplies the rate, in stochastic simulation with
            `method="binomial"`. Its mean is 1, so `solve` uses the rate as it is.
    """

    source: Any
    target: Any
    rate: Any = None
    _: KW_ONLY
    after: Any = None
    speed: Any = 1
    size: Any = 1
    keeps_wait: bool = False
    noise: Any = None


class FlowEnds(NamedTuple):
    """What `machine.flows` tells of a flow. Each end has its states' names, and none for a birth or death."""

    source: tuple[str, ...]
    target: tuple[str, ...]
    is_infection: bool
    keeps_wait: bool


class Transition(NamedTuple):
    """One element of a flow. All but the ends and the flags are nodes.

    `keeps_wait` marks a move between levels or patches: it carries the time already spent in a stage.
    `noise` is the intensity of the gamma white noise on the rate, or None.
    `is_net` marks a rate that is declared to be forward minus backward, as a reversible reaction's is.
    """

    source: Members
    target: Members
    rate: int
    size: int = ONE
    after: int | None = None
    speed: int = ONE
    keeps_wait: bool = False
    noise: int | None = None
    is_net: bool = False

    @classmethod
    def waiting(
        cls, graph: Graph, stage: int, target: Members, after: int, speed: int = ONE, size: int = ONE
    ) -> "Transition":
        rate = graph.node(MATURING, (graph.node("state", (), stage),))
        return cls(((stage, 1),), target, rate, size, after, speed)

    @property
    def nodes(self) -> tuple[int, ...]:
        if self.after is not None:
            return self.rate, self.size, self.after, self.speed
        return (self.rate, self.size) if self.noise is None else (self.rate, self.size, self.noise)

    @property
    def change(self) -> dict[int, int]:
        """Its column of the stoichiometry: what one move adds to each state that it changes."""
        net: dict[int, int] = {}
        for sign, end in ((-1, self.source), (1, self.target)):
            for state, count in end:
                net[state] = net.get(state, 0) + sign * count
        return {state: count for state, count in net.items() if count}

    def moved(self, new: Mapping[int, int], states: Sequence[int] | None = None) -> "Transition":
        """With other nodes; in a composite, also with its box's index map of states."""
        source, target, rate, size, after, speed, keeps_wait, noise, is_net = self
        if states is not None:
            source = tuple([(states[i], count) for i, count in source])
            target = tuple([(states[i], count) for i, count in target])
        if after is not None:
            after, speed = new[after], new[speed]
        if noise is not None:
            noise = new[noise]
        return Transition(source, target, new[rate], new[size], after, speed, keeps_wait, noise, is_net)


def net_rates(graph: Graph, drift: Sequence[int], flows: Sequence[Transition]) -> list[int]:
    """u' = drift + Σ change · rate."""
    terms: list[list[tuple[int, int]]] = [[] if node == ZERO else [(1, node)] for node in drift]
    for flow in flows:
        for state, count in flow.change.items():
            terms[state].append((count, flow.rate))
    return [weighted_sum(graph, each) for each in terms]


def weighted_sum(graph: Graph, terms: Sequence[tuple[int, int]]) -> int:
    """Σ count · node. A short sum is written as a modeller would, gains first, so it runs as fast."""
    if len(terms) > _SHORT_SUM:
        return graph.dot([arg for count, node in terms for arg in (graph.const(count), node)])
    total = ZERO
    for count, node in sorted(terms, key=lambda term: term[0] < 0):
        term = graph.apply("multiply", (graph.const(abs(count)), node))
        total = graph.apply("add" if count > 0 else "subtract", (total, term))
    return total
