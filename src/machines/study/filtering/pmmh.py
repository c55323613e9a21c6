"""Particle marginal Metropolis-Hastings (PMMH), with a proposal that adapts during the warm-up.

It is the Metropolis-Hastings algorithm with the filter's estimate in place of the likelihood. That estimate
is unbiased, and the chain keeps it until it moves, so the draws have the exact posterior for any number of
particles. See Andrieu, Doucet and Holenstein, "Particle Markov chain Monte Carlo methods".

The chains move in the priors' unbounded coordinates, and have two kinds of proposal. One is a random walk
with the covariance of the draws so far (Haario, Saksman and Tamminen, "An adaptive Metropolis algorithm").
The other is an independent draw from a multivariate t that is fitted to them, which crosses a simple
posterior in one step. The chains run in short rounds, and pool their draws after each round of the warm-up.
After the warm-up the proposal stays as it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from machines.expression.tables import Array
from machines.study.filtering.iterated import FilteringSearch
from machines.study.filtering.likelihood import FilterPool, ParticleLikelihood
from machines.study.search.priors import Prior

_STEPS_IN_A_ROUND = 20
# The best step of a random walk in d dimensions is this over √d, in standard deviations of a normal target.
_BEST_STEP = 2.38
# Each step is that times a random factor in this range, since a curved posterior needs some shorter ones.
_STEP_FACTORS = (0.3, 1.3)
# The t has heavy tails and is a little wider than the draws, so that it covers the posterior's own tails.
_DEGREES_OF_FREEDOM = 4
_WIDENING = 1.1
# The least and the greatest share of the proposals that are independent draws.
_INDEPENDENT_SHARES = (0.1, 0.7)
# If a round accepts less than this share of its proposals, they are too wide, and their size is halved.
_LEAST_ACCEPTANCE = 0.03
# A mode on a bound has no unbounded coordinate, so the chains start this far inside the cube.
_INSIDE = 1e-3
_MOST_TRIES_TO_START = 30


class ChainState(NamedTuple):
    """Where a chain is, and how its last step went.

    Attributes:
        coordinates: The unbounded coordinates of the unknowns.
        log_density: The estimate of their log posterior density, but for a constant.
        terms: The terms of the log-likelihood in that estimate, by observation time.
        is_accepted: Whether the last proposal was accepted.
        is_independent: Whether it was an independent draw.
        jump: The squared length of the move, in standard deviations.
        failure: Why the model or any particle failed at that proposal, if one did.
    """

    coordinates: Array
    log_density: float
    terms: Array
    is_accepted: bool = False
    is_independent: bool = False
    jump: float = 0.0
    failure: str = ""


@dataclass(frozen=True)
class AdaptiveProposal:
    """What the chains have learnt of the posterior.

    Attributes:
        centre: Its mean, in the unbounded coordinates.
        root: The Cholesky factor of its covariance.
        independent_share: The probability that a proposal is an independent draw.
    """

    centre: Array
    root: Array
    independent_share: float = _INDEPENDENT_SHARES[0]

    def random_walk(self, here: Array, random: np.random.Generator) -> Array:
        length = random.uniform(*_STEP_FACTORS) * _BEST_STEP / math.sqrt(len(here))
        return np.asarray(here + length * self.root @ random.standard_normal(len(here)))

    def independent(self, random: np.random.Generator) -> Array:
        length = _WIDENING * math.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM))
        return np.asarray(self.centre + length * self.root @ random.standard_normal(len(self.centre)))

    def log_density_of_independent(self, coordinates: Array) -> float:
        """That of the multivariate t, but for a constant."""
        distance = self.squared_length(coordinates - self.centre) / _WIDENING**2
        return -(_DEGREES_OF_FREEDOM + len(self.centre)) / 2 * math.log1p(distance / _DEGREES_OF_FREEDOM)

    def squared_length(self, step: Array) -> float:
        return float(np.sum(np.linalg.solve(self.root, step) ** 2))

    def adapted(self, chains: Sequence[Sequence[ChainState]]) -> AdaptiveProposal:
        """The proposal for the next round, from the later half of each chain so far."""
        states = [state for chain in chains for state in chain[len(chain) // 2 :]]
        coordinates = np.array([state.coordinates for state in states])
        latest = [state.is_accepted for chain in chains for state in chain[-_STEPS_IN_A_ROUND:]]
        old_root = self.root / 2 if np.mean(latest) < _LEAST_ACCEPTANCE else self.root

        # The old covariance counts as a few moves, so that the new one has full rank however few there are.
        moves = sum(state.is_accepted for state in states)
        weight = moves / (moves + 2 * len(self.centre) + 3)
        of_draws = np.atleast_2d(np.cov(coordinates, rowvar=False, ddof=0))
        covariance = weight * of_draws + (1 - weight) * old_root @ old_root.T

        # Each kind of proposal is used in proportion to how far it has moved the chains.
        independent = _mean_jump([state for state in states if state.is_independent])
        walking = _mean_jump([state for state in states if not state.is_independent])
        share = independent / (independent + walking) if independent else 0.0
        return AdaptiveProposal(
            coordinates.mean(axis=0),
            np.linalg.cholesky(covariance),
            float(np.clip(share, *_INDEPENDENT_SHARES)),
        )


def _mean_jump(states: Sequence[ChainState]) -> float:
    return sum(state.jump for state in states) / max(len(states), 1)


def sample_posterior(
    pool: FilterPool, priors: Sequence[Prior], best: FilteringSearch, chains: int, warmup: int, draws: int
) -> list[list[ChainState]]:
    """The draws of each chain after its warm-up. All start near the end of a search."""
    proposal = _first_proposal(pool.likelihood, priors, best)
    latest = pool.map(_first_state, [(priors, proposal)] * chains)

    def run(steps: int, is_adapting: bool) -> list[list[ChainState]]:
        nonlocal proposal, latest
        states: list[list[ChainState]] = [[] for _ in range(chains)]
        for done in range(0, steps, _STEPS_IN_A_ROUND):
            count = min(_STEPS_IN_A_ROUND, steps - done)
            tasks = [_Round(priors, proposal, state, count) for state in latest]
            for chain, more in zip(states, pool.map(_run_round, tasks, count), strict=True):
                chain += more
            latest = [chain[-1] for chain in states]
            if is_adapting:
                proposal = proposal.adapted(states)
        return states

    run(warmup, is_adapting=True)
    return run(draws, is_adapting=False)


def values_at(priors: Sequence[Prior], coordinates: Array) -> Array:
    """The values of the unknowns, from their unbounded coordinates along the last axis."""
    return np.stack([prior.value(coordinates[..., k]) for k, prior in enumerate(priors)], axis=-1)


def _first_proposal(
    likelihood: ParticleLikelihood, priors: Sequence[Prior], best: FilteringSearch
) -> AdaptiveProposal:
    """The end of a search and the spread of its swarm, carried from the cube to the coordinates."""
    cube = likelihood.cube
    position = np.where(cube.is_range, np.clip(best.position, _INSIDE, 1 - _INSIDE), best.position)
    centre = np.array([prior.coordinate(x) for prior, x in zip(priors, cube.values(position), strict=True)])
    dx_dw = np.exp([prior.log_jacobian(w) for prior, w in zip(priors, centre, strict=True)])
    root = (cube.dx_dz(position) / dx_dw)[:, None] * np.linalg.cholesky(best.swarm.rough_covariance)
    # Near a bound, the coordinate stretches so quickly that this linear map would give a far too wide guess.
    is_bounded = np.array([math.isfinite(prior.low) or math.isfinite(prior.high) for prior in priors])
    excess = np.where(is_bounded, np.maximum(np.linalg.norm(root, axis=1), 1), 1)
    return AdaptiveProposal(centre, root / excess[:, None])


def _evaluated(
    likelihood: ParticleLikelihood, priors: Sequence[Prior], coordinates: Array, random: np.random.Generator
) -> ChainState:
    log_prior = sum(float(prior.log_density(w)) for prior, w in zip(priors, coordinates, strict=True))
    if log_prior == -math.inf:
        return ChainState(coordinates, -math.inf, np.empty(0))
    estimate = likelihood.estimate(values_at(priors, coordinates), random)
    return ChainState(coordinates, log_prior + estimate.loglik, estimate.terms, failure=estimate.failure)


def _first_state(
    likelihood: ParticleLikelihood,
    task: tuple[Sequence[Prior], AdaptiveProposal],
    random: np.random.Generator,
) -> ChainState:
    """A draw from the first guess, so that chains can disagree; or a nearer one, if that is impossible."""
    priors, proposal = task
    step = proposal.root @ random.standard_normal(len(priors))
    for share in 0.5 ** np.arange(_MOST_TRIES_TO_START):
        state = _evaluated(likelihood, priors, proposal.centre + share * step, random)
        if state.log_density > -math.inf:
            return state
    raise ValueError(
        f"no chain can start: near the best fit, {_MOST_TRIES_TO_START} filters in a row gave a likelihood "
        f"of 0. Use more than {likelihood.particles:,} particles."
    )


class _Round(NamedTuple):
    """The task of taking one chain on from a state, by so many steps."""

    priors: Sequence[Prior]
    proposal: AdaptiveProposal
    state: ChainState
    steps: int


def _run_round(likelihood: ParticleLikelihood, task: _Round, random: np.random.Generator) -> list[ChainState]:
    priors, proposal, state, steps = task
    states = []
    for _ in range(steps):
        here = state.coordinates
        is_independent = random.random() < proposal.independent_share
        if is_independent:
            there = proposal.independent(random)
            correction = proposal.log_density_of_independent(here) - proposal.log_density_of_independent(
                there
            )
        else:
            there = proposal.random_walk(here, random)
            correction = 0.0
        candidate = _evaluated(likelihood, priors, there, random)
        log_ratio = candidate.log_density - state.log_density + correction
        is_accepted = random.random() < math.exp(min(log_ratio, 0))
        state = (candidate if is_accepted else state)._replace(
            is_accepted=is_accepted,
            is_independent=is_independent,
            jump=proposal.squared_length(there - here) if is_accepted else 0.0,
            failure=candidate.failure,
        )
        states.append(state)
    return states
