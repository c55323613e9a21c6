"""Iterated filtering (IF2), which maximises the likelihood of a stochastic model.

Each particle carries its own values of the unknowns, which take a random walk while the data are filtered.
Resampling keeps the values that explain the data. The *swarm* of values at the end of one pass begins the
next, with smaller perturbations, and so it closes in on the maximum. See Ionides, Nguyen, Atchadé, Stoev and
King, "Inference for dynamic and latent variable models via iterated, perturbed Bayes maps".

The user chooses no perturbations. The swarm moves in the unit cube, and in each pass its perturbations have
the covariance

    Q = c·P + σ²·I,

where P is the swarm's own covariance. If the log-likelihood is quadratic with the inverse information V, a
pass takes P to 1/(1/(P + Q) + 1/V), so that P settles near c·V. The first term therefore finds the scale of
each unknown and the direction of any ridge. The second keeps the swarm moving where resampling has left it
few distinct values. Both c and σ cool geometrically.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from machines.expression.tables import Array
from machines.study.filtering.likelihood import (
    FilterPool,
    ParticleLikelihood,
    ReplicatedLikelihood,
    new_key,
)
from machines.study.filtering.particle_filter import systematic_resampling
from machines.study.search.multistart import latin_hypercube
from machines.study.search.unknowns import UnitCube

# A pass's variance is shared among its observation times, but among no more than this. Resampling forgets
# all that is much older, so a longer series needs no smaller steps.
_LONGEST_MEMORY = 50
# The estimate is the swarm's mean, averaged over this last share of the iterations.
_AVERAGED_SHARE = 0.1
# Each search's end is scored by so many plain filters, and the best end again by the second number.
_SCORING_REPLICATES = 4
_FINAL_REPLICATES = 12


class Perturbation(NamedTuple):
    """The size of the perturbations in one pass.

    Attributes:
        relative_variance: c, the multiple of the swarm's own covariance.
        least_sd: σ, as a share of the cube's side.
    """

    relative_variance: float
    least_sd: float


def cooling(first: Perturbation, iterations: int) -> list[Perturbation]:
    """The perturbations of each iteration, which fall geometrically to `COLDEST`."""
    return [Perturbation(*sizes) for sizes in np.geomspace(first, COLDEST, iterations).tolist()]


# A search from afar starts with steps that cross the cube in a few passes. It ends with steps so small that
# the perturbed model is close to the real one.
HOTTEST = Perturbation(relative_variance=0.7, least_sd=0.1)
COLDEST = Perturbation(relative_variance=0.1, least_sd=0.002)


@dataclass(frozen=True)
class ParameterSwarm:
    """One search, between two passes.

    Attributes:
        positions: Each particle's values of the unknowns, as a row in the unit cube.
        held: The unknown that a profile holds fixed, if any.
        loglik: The log-likelihood of the perturbed model in the last pass. It is −∞ if that pass was lost.
        has_passed: Whether any pass has reached the end of the data.
    """

    positions: Array
    held: int | None = None
    loglik: float = -math.inf
    has_passed: bool = False

    @classmethod
    def at(cls, position: Array, particles: int, held: int | None = None) -> ParameterSwarm:
        return cls(np.tile(position, (particles, 1)), held)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.positions, rowvar=False))


@dataclass(frozen=True)
class FilteringSearch:
    """A finished search.

    Attributes:
        position: Its estimate, in the unit cube.
        values: The values of the unknowns there.
        swarm: The swarm after the last iteration.
        means: For each iteration, the values at the swarm's mean.
        logliks: For each iteration, the log-likelihood of the perturbed model.
        score: The plain filter's likelihood at the estimate.
        log_penalty: The log density of any priors there.
    """

    position: Array
    values: Array
    swarm: ParameterSwarm
    means: Array
    logliks: Array
    score: ReplicatedLikelihood
    log_penalty: float

    @property
    def objective(self) -> float:
        """What is maximised: the log-likelihood, with any priors as a penalty."""
        return self.score.loglik + self.log_penalty


def passes_to_maximise(starts: int, iterations: int) -> int:
    return starts * (iterations + _SCORING_REPLICATES) + _FINAL_REPLICATES


def maximise(pool: FilterPool, starts: int, iterations: int) -> list[FilteringSearch]:
    """Search from the machine's own values and from others that are spread out. The best end comes first."""
    likelihood = pool.likelihood
    own = np.nan_to_num(likelihood.cube.position(likelihood.unknowns.present), nan=0.5)
    others = latin_hypercube(starts - 1, len(own), new_key(pool.random))
    swarms = [ParameterSwarm.at(position, likelihood.particles) for position in (own, *others)]
    searches = iterate(pool, swarms, cooling(HOTTEST, iterations))
    best, *rest = sorted(searches, key=lambda search: -search.objective)

    # The highest of several noisy scores tends to be too high, so the best end is scored afresh.
    (score,) = pool.replicate([best.values], _FINAL_REPLICATES)
    if score.loglik == -math.inf:
        raise ValueError(
            f"no search found values of the unknowns that explain the data. At the end of one, "
            f"{score.estimates[0].impossible}"
        )
    return [replace(best, score=score), *rest]


def iterate(
    pool: FilterPool, swarms: Sequence[ParameterSwarm], schedule: Sequence[Perturbation]
) -> list[FilteringSearch]:
    """Take each swarm through the schedule, and score where it ends with the plain filter."""
    likelihood = pool.likelihood
    centres, logliks = [], []
    for perturbation in schedule:
        swarms = pool.map(_perturbed_pass, [(swarm, perturbation) for swarm in swarms])
        centres.append([swarm.positions.mean(axis=0) for swarm in swarms])
        logliks.append([swarm.loglik for swarm in swarms])

    ends = np.mean(centres[-math.ceil(_AVERAGED_SHARE * len(schedule)) :], axis=0)
    values = likelihood.cube.values(ends)
    scores = pool.replicate(list(values), _SCORING_REPLICATES)
    means = likelihood.cube.values(np.array(centres))
    return [
        FilteringSearch(
            position=ends[k],
            values=values[k],
            swarm=swarm,
            means=means[:, k],
            logliks=np.array(logliks)[:, k],
            score=scores[k],
            log_penalty=float(likelihood.log_penalty(ends[k])),
        )
        for k, swarm in enumerate(swarms)
    ]


def _perturbed_pass(
    likelihood: ParticleLikelihood, task: tuple[ParameterSwarm, Perturbation], random: np.random.Generator
) -> ParameterSwarm:
    """One iteration. All unknowns move before it, and all but initial values again at each observation."""
    swarm, perturbation = task
    cube = likelihood.cube
    size = swarm.positions.shape[1]
    covariance = perturbation.relative_variance * swarm.covariance + perturbation.least_sd**2 * np.eye(size)
    first_step = np.linalg.cholesky(covariance).T * (np.arange(size) != swarm.held)
    shared_among = min(len(likelihood.filter.times), _LONGEST_MEMORY)
    later_step = first_step * ~likelihood.is_initial / math.sqrt(shared_among)

    # The filter reads the first columns of a table, and resamples it whole. The positions ride along.
    def moved(positions: Array, step: Array) -> Array:
        positions = _reflected(cube, positions + random.standard_normal(positions.shape) @ step)
        return np.hstack([cube.values(positions), positions])

    start = moved(swarm.positions, first_step)
    try:
        found = likelihood.filter.run(
            likelihood.particles,
            new_key(random),
            start,
            perturb=lambda table, _: moved(table[:, size:], later_step),
        )
    except ValueError as error:
        error.add_note("A search may try any values in the ranges of free, so the model must allow them.")
        raise
    if found.impossible:
        # A search that has never got through spreads out, until some of its particles do.
        return replace(
            swarm, positions=swarm.positions if swarm.has_passed else start[:, size:], loglik=-math.inf
        )

    assert found.unknowns is not None
    positions = found.unknowns[:, size:]
    # The priors count once in each pass, as one more observation would.
    log_weights = likelihood.log_penalty(positions)
    survivors = systematic_resampling(np.exp(log_weights - log_weights.max()), random.random())
    return ParameterSwarm(positions[survivors], swarm.held, found.loglik, has_passed=True)


def _reflected(cube: UnitCube, positions: Array) -> Array:
    """Positions that have left a range are mirrored back into it."""
    return np.where(cube.is_range, abs(positions - 2 * np.rint(positions / 2)), positions)
