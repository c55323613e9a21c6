"""Drawing the flows that happen with the events of another. `stochastic.following` lists the draws."""

from machines.native.functions import doubles, integers, kernel, native
from machines.stochastic.samplers.changes import (
    amount_of,
    entries,
    evaluate,
    report_bad_rate,
    whole_jumps_in,
)
from machines.stochastic.samplers.random import binomial
from machines.stochastic.samplers.state import FOLLOWED, ROUNDING, Process


@kernel
def is_followed(process: Process, flow: int) -> bool:
    return integers(process.changes.flags)[flow] & FOLLOWED != 0


@kernel
def set_probabilities(process: Process, t: float) -> None:
    """Compute the probabilities of all draws, from the present states."""
    followers = process.followers
    if followers.routine.code:
        evaluate(followers.routine, t, doubles(process.x), doubles(followers.probabilities))


@kernel
def draws_after(process: Process, flow: int, count: float) -> range:
    """The draws to make, in order, now that a flow has happened `count` times."""
    doubles(process.followers.counts)[0] = count
    return range(integers(process.followers.starts)[flow], integers(process.followers.ends)[flow])


@kernel
def follower_of(process: Process, draw: int) -> int:
    return integers(process.followers.flows)[draw]


@native
def make_draw(process: Process, draw: int) -> float:
    """How often the draw's follower must now happen. It cannot take more members than its source has."""
    followers = process.followers
    counts = doubles(followers.counts)
    flow = follower_of(process, draw)
    trials = counts[integers(followers.trials)[draw]]
    probability = doubles(followers.probabilities)[integers(followers.places)[draw]]
    if not -ROUNDING <= probability <= 1 + ROUNDING:
        report_bad_rate(process, flow)
    successes = binomial(process.stream, trials, probability)
    counts[2 * draw + 2] = trials - successes
    if flow >= 0:
        for e in entries(process, flow):
            if amount_of(process, e) < 0:
                successes = min(successes, whole_jumps_in(process, doubles(process.x), e))
    counts[2 * draw + 1] = successes
    return successes if flow >= 0 else 0.0
