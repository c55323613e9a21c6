"""Flows between compartments: `Flow` as a user declares one, and `Transition` as a system holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.tables import Index

# One end of a transition: the positions of states, each with the number of members that one event moves.
Members: TypeAlias = tuple[tuple[int, int], ...]
# A state's name, or `(name, index)` for a part of an array.
StatePart: TypeAlias = str | tuple[str, int | str | slice | EllipsisType | Sequence[int | slice] | Index]
# One end of a flow, as a user writes it.
FlowEnd: TypeAlias = StatePart | Mapping[StatePart, int] | None
# Whatever a user's arithmetic gives: a number, a traced value, or an array or list of either.
Amount: TypeAlias = Any

# The rate of an `after=` flow is the node `maturing(stage)`, until transform/waits writes it out.
MATURING = "maturing"
# A sum of more terms than this becomes one `dot` node, and not a chain of additions.
_SHORT_SUM = 8


@dataclass(frozen=True, eq=False)
class Flow:
    """Individuals go from `source` to `target`: at a `rate`, `after` a wait, or with `each` of other events.

    ```python
    Flow("S", "E", infection(p.beta * u.S * u.I))
    Flow("E", "I", after=p.latency)
    Flow("I", "R", after=p.illness, stages=4)
    Flow(None, "reported", each=x.onsets, share=p.reporting)
    ```

    Attributes:
        source: A state's name, `(name, index)` for part of an array, a dict of names to whole numbers,
            or None for births.
        target: The same, with None for deaths. If either end is an array, there is a flow for each element.
        rate: The total that moves in a unit of time, not the rate for each member.
        after: Whoever enters the source, and does not leave by another flow, moves on this much later.
        stages: With `after`: the wait is not fixed, but has an Erlang distribution with that mean. The source
            is divided into this many stages, and its name reads their total.
        speed: With `after`: they move on when the integral of this since they entered reaches `after`.
        size: How much of a state one individual is, for stochastic simulation of a box that holds shares.
        keeps_wait: For a move between two stages with the same wait, as from one place to another: those who
            move keep the time that they have waited, and do not start again.
        noise: The intensity σ of gamma white noise that multiplies the rate, in stochastic simulation with
            `method="binomial"`. Its mean is 1, so `solve` uses the rate as it is.
        each: An input that is wired to another flow. This flow happens each time that one does, and in a
            stochastic simulation the two are one event.
        share: With `each`: the probability that it happens. Its rate is `share * each`.
    """

    source: FlowEnd
    target: FlowEnd
    rate: Amount = None
    _: KW_ONLY
    after: Amount = None
    speed: Amount = 1
    size: Amount = 1
    keeps_wait: bool = False
    noise: Amount = None
    stages: int | None = None
    each: Amount = None
    share: Amount = 1


class FlowEnds(NamedTuple):
    """What `machine.flows` tells of a flow.

    Attributes:
        source: The names of the states that it leaves; none for a birth.
        target: The names of the states that it enters; none for a death.
        is_infection: Whether its rate has a term marked with `infection`.
        keeps_wait: Whether those who move keep the time that they have spent in a fixed delay.
    """

    source: tuple[str, ...]
    target: tuple[str, ...]
    is_infection: bool
    keeps_wait: bool


class Transition(NamedTuple):
    """One element of a flow, in a system's graph.

    Attributes:
        source: The states that one event takes from.
        target: The states that one event adds to.
        rate: The node of the total that moves in a unit of time.
        size: The node of the amount of a state that one individual is.
        after: The node of the fixed delay, or None for a flow with a rate.
        speed: The node of the speed at which that delay runs down.
        keeps_wait: Whether this is a move between levels or patches that carries the time already spent in a
            fixed delay.
        noise: The node of the intensity of the gamma white noise on the rate, or None.
        is_net: Whether the rate is declared to be forward minus backward, as a reversible reaction's is.
        each: For a flow that happens with the events of others, the node of their rate. Otherwise None.
        share: The node of the probability that it happens with such an event.
        stages: The number of stages of an Erlang wait, until `compose.erlang` has written them out. Else 0.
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
    each: int | None = None
    share: int = ONE
    stages: int = 0

    @classmethod
    def waiting(
        cls, graph: Graph, stage: int, target: Members, after: int, speed: int = ONE, size: int = ONE
    ) -> "Transition":
        """The transition out of the state at the position `stage`, after a fixed delay."""
        rate = graph.node(MATURING, (graph.node("state", (), stage),))
        return cls(((stage, 1),), target, rate, size, after, speed)

    def as_stage(self, graph: Graph, name: str, state: int, target: Members, stages: int) -> "Transition":
        """For a wait: the flow out of one of so many exponential stages, which together have its mean."""
        assert self.after is not None
        is_positive = graph.apply("less", (ZERO, self.after))
        requirement = graph.apply(
            "require", (is_positive,), f"the mean wait of the flow {name} must be above 0"
        )
        mean = graph.apply("add", (self.after, requirement))
        per_member = graph.apply("divide", (graph.apply("multiply", (graph.const(stages), self.speed)), mean))
        rate = graph.apply("multiply", (per_member, graph.node("state", (), state)))
        return Transition(((state, 1),), target, rate, self.size)

    @property
    def nodes(self) -> tuple[int, ...]:
        """All the nodes that it refers to."""
        if self.after is not None:
            return self.rate, self.size, self.after, self.speed
        if self.each is not None:
            return self.rate, self.size, self.each, self.share
        return (self.rate, self.size) if self.noise is None else (self.rate, self.size, self.noise)

    @property
    def change(self) -> dict[int, int]:
        """Its column of the stoichiometry: what one move adds to each state that it changes."""
        net: dict[int, int] = {}
        for sign, end in ((-1, self.source), (1, self.target)):
            for state, count in end:
                net[state] = net.get(state, 0) + sign * count
        return {state: count for state, count in net.items() if count}

    def moved(
        self, new: Mapping[int, int], states: Sequence[int] | Mapping[int, int] | None = None
    ) -> "Transition":
        """The same transition in another graph.

        `new` maps its nodes to those of that graph. In a composite, `states` maps its box's states too.
        """
        source, target, rate, size, after, speed, keeps_wait, noise, is_net, each, share, stages = self
        if states is not None:
            source = tuple([(states[i], count) for i, count in source])
            target = tuple([(states[i], count) for i, count in target])
        if after is not None:
            after, speed = new[after], new[speed]
        if noise is not None:
            noise = new[noise]
        if each is not None:
            each, share = new[each], new[share]
        return Transition(
            source, target, new[rate], new[size], after, speed, keeps_wait, noise, is_net, each, share, stages
        )


def net_rates(graph: Graph, drift: Sequence[int], flows: Sequence[Transition]) -> list[int]:
    """The rate of each state, u' = drift + Σ change · rate, where `drift` is what `dynamics` gives."""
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
