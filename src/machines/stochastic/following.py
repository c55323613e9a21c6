"""Flows with `each=`, which happen with the events of other flows and have no propensity of their own.

When a flow happens n times, a follower with the share q happens Binomial(n, q) times, and its own followers
are drawn from that count in turn. Events that enter a stratified machine are first shared out among its
levels, by a multinomial draw. All of this is a list of binomial draws for each flow, which the samplers make
after they have fired it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from machines.compose.counting import Division, Feed
from machines.expression.graph import ZERO, Graph
from machines.expression.tracer import Tracer, minimum, node_of, where
from machines.model.flow import Transition, weighted_sum

# The place among the counts that holds how often the leading flow has happened.
LEADER = 0


class Draw(NamedTuple):
    """One binomial draw. Draw k puts its successes at place 2k + 1 of the counts, and the rest at 2k + 2.

    Attributes:
        leader: The position of the flow that sets it off, which has a propensity or a fixed wait.
        trials: The place among the counts that holds its number of trials.
        probability: The node of the probability of a success.
        follower: The position of the flow that happens at each success, or None if it chooses a level.
    """

    leader: int
    trials: int
    probability: int
    follower: int | None


class _Follower(NamedTuple):
    """A flow, with the levels that an event must still go to before it can set that flow off."""

    flow: int
    levels: tuple[tuple[Division, int], ...]


def draws_of(graph: Graph, flows: Sequence[Transition], feeds: Mapping[int, Sequence[Feed]]) -> list[Draw]:
    """All draws, each after the one that gives its trials. `feeds` has the events that each follower has."""
    followers: dict[int, list[_Follower]] = defaultdict(list)
    for flow, own in feeds.items():
        for feed in own:
            followers[feed.flow].append(_Follower(flow, feed.levels))
    draws: list[Draw] = []

    def draw(leader: int, trials: int, probability: int, follower: int | None) -> int:
        draws.append(Draw(leader, trials, probability, follower))
        return 2 * len(draws) - 1

    def follow(leader: int, events: int, waiting: Sequence[_Follower]) -> None:
        by_level: dict[Division, dict[int, list[_Follower]]] = defaultdict(lambda: defaultdict(list))
        for flow, levels in waiting:
            if levels:
                division, level = levels[0]
                by_level[division][level].append(_Follower(flow, levels[1:]))
            else:
                follow(leader, draw(leader, events, flows[flow].share, flow), followers.get(flow, ()))
        for division, inside in by_level.items():
            undecided = events
            for level, probability in enumerate(_conditional_probabilities(graph, division)):
                chosen = draw(leader, undecided, probability, None)
                follow(leader, chosen, inside.get(level, ()))
                undecided = chosen + 1

    for leader in sorted(followers.keys() - feeds.keys()):
        follow(leader, LEADER, followers[leader])
    return draws


def _conditional_probabilities(graph: Graph, division: Division) -> list[int]:
    """For each level, the probability that an event goes there if it has gone to none of the earlier ones."""
    if division.members:
        terms = ([(1, graph.node("state", (), i)) for i in states] for states in division.members)
        sizes = [Tracer(graph, weighted_sum(graph, each)) for each in terms]
        rest = Tracer(graph, ZERO)
    else:
        sizes = [Tracer(graph, graph.const(share)) for share in division.shares]
        unassigned = 1 - sum(division.shares)
        rest = Tracer(graph, graph.const(unassigned if unassigned > 1e-12 else 0.0))
    probabilities = []
    for size in reversed(sizes):
        rest = rest + size
        probabilities.append(node_of(graph, where(rest > 0, minimum(size / rest, 1.0), 1.0)))
    return probabilities[::-1]
