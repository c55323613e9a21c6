"""Iterated filtering (IF2), which maximises the likelihood of a stochastic model.

Each particle carries its own values of the unknowns, which take a random walk while the data are filtered.
Resampling keeps the values that explain the data. The *swarm* of values at the end of one pass begins the
next, with smaller perturbations, and so it closes in on the maximum. See Ionides, Nguyen, Atchadé, Stoev and
King, "Inference for dynamic and latent variable models via iterated, perturbed Bayes maps".

The user chooses no perturbations. The swarm moves in the unit cube, and in each pass its perturbations have
the covariance

    Q = c·P + σ²·I,

where P is the swarm's own spread. If the log-likelihood is quadratic with the inverse information V, then P
settles at a fixed fraction of V, so the first term finds the scale of each unknown and the direction of any
ridge. The second lets a search begin from a single point. Both c and σ cool geometrically.

P is the second moment of the swarm about its mean before the pass, averaged over the latest passes. It thus
grows while the swarm travels, and does not collapse when resampling leaves few distinct values.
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
# The latest pass has this weight in the swarm's spread.
_SPREAD_RENEWAL = 0.4
# The swarm may pass the end of a range by this share of the cube's side, where it has the value of that end.
# Its mean can then reach a maximum that lies on the end.
_MARGIN = 0.05
# The model itself is kept this far inside, since a range may end at a value such as a rate of 0.
_INSIDE = 1e-6
# Each candidate for a search's end is scored by so many plain filters, and the best end by the second number.
_CANDIDATES = 3
_SCORING_REPLICATES = 3
_FINAL_REPLICATES = 12


class Perturbation(NamedTuple):
    """The size of the perturbations in one pass.

    Attributes:
        relative_variance: c, the multiple of the swarm's own spread.
        least_sd: σ, as a share of the cube's side.
    """

    relative_variance: float
    least_sd: float


def cooling(first: Perturbation, iterations: int) -> list[Perturbation]:
    """The perturbations of each iteration, which fall geometrically to `COLDEST`."""
    return [Perturbation(*sizes) for sizes in np.geomspace(first, COLDEST, iterations).tolist()]


# A search from afar starts with steps that cross the cube in a few passes. It ends with steps so small that
# the perturbed model is close to the real one.
HOTTEST = Perturbation(relative_variance=0.8, least_sd=0.1)
COLDEST = Perturbation(relative_variance=0.2, least_sd=0.002)


@dataclass(frozen=True)
class ParameterSwarm:
    """One search, between two passes.

    Attributes:
        positions: Each particle's values of the unknowns, as a row in the unit cube.
        spread: P, the matrix that scales its perturbations.
        held: The unknown that a profile holds fixed, if any.
        loglik: The log-likelihood of the perturbed model in the last pass. It is −∞ if that pass was lost.
        has_passed: Whether any pass has reached the end of the data.
    """

    positions: Array
    spread: Array
    held: int | None = None
    loglik: float = -math.inf
    has_passed: bool = False

    @classmethod
    def at(cls, position: Array, particles: int, held: int | None = None) -> ParameterSwarm:
        return cls(np.tile(position, (particles, 1)), np.zeros((len(position), len(position))), held)

    @property
    def rough_covariance(self) -> Array:
        """A first guess at V, from the spread at which the swarm settles in the coldest passes."""
        # A pass adds Q twice: once at its start, and once in all its observations together.
        added = 2 * COLDEST.relative_variance
        return self.spread * (1 + added) / added + COLDEST.least_sd**2 * np.eye(len(self.spread))

    @property
    def central_particle(self) -> Array:
        centred = self.positions - self.positions.mean(axis=0)
        distances = np.sum(centred * np.linalg.solve(self.rough_covariance, centred.T).T, axis=1)
        return np.asarray(self.positions[distances.argmin()])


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
    return starts * (iterations + _CANDIDATES * _SCORING_REPLICATES) + _FINAL_REPLICATES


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
    cube = likelihood.cube
    centres = np.empty((len(swarms), len(schedule), len(cube.priors)))
    logliks = np.empty((len(swarms), len(schedule)))
    for iteration, perturbation in enumerate(schedule):
        swarms = pool.map(_perturbed_pass, [(swarm, perturbation) for swarm in swarms])
        centres[:, iteration] = [swarm.positions.mean(axis=0) for swarm in swarms]
        logliks[:, iteration] = [swarm.loglik for swarm in swarms]

    ends = _inside(cube, np.vstack([_candidates(*each) for each in zip(swarms, centres, strict=True)]))
    values = cube.values(ends)
    scores = pool.replicate(list(values), _SCORING_REPLICATES)
    penalties = likelihood.log_penalty(ends)
    objectives = penalties + [score.loglik for score in scores]
    chosen = _CANDIDATES * np.arange(len(swarms)) + objectives.reshape(-1, _CANDIDATES).argmax(axis=1)
    return [
        FilteringSearch(
            position=ends[end],
            values=values[end],
            swarm=swarms[k],
            means=cube.values(centres[k]),
            logliks=logliks[k],
            score=scores[end],
            log_penalty=float(penalties[end]),
        )
        for k, end in enumerate(chosen)
    ]


def _candidates(swarm: ParameterSwarm, centres: Array) -> list[Array]:
    """Three estimates of the maximum, from the last swarm and its mean after each iteration.

    The last mean is best if the swarm was still climbing, and the average of the later half if it wandered
    about the top. Means lie off a curved ridge, where only a particle of the swarm will do.
    """
    return [centres[-1], centres[len(centres) // 2 :].mean(axis=0), swarm.central_particle]


def _perturbed_pass(
    likelihood: ParticleLikelihood, task: tuple[ParameterSwarm, Perturbation], random: np.random.Generator
) -> ParameterSwarm:
    """One iteration. All unknowns move before it, and all but initial values again at each observation."""
    swarm, perturbation = task
    cube = likelihood.cube
    size = swarm.positions.shape[1]
    covariance = perturbation.relative_variance * swarm.spread + perturbation.least_sd**2 * np.eye(size)
    first_step = np.linalg.cholesky(covariance).T * (np.arange(size) != swarm.held)
    shared_among = min(len(likelihood.filter.times), _LONGEST_MEMORY)
    later_step = first_step * ~likelihood.is_initial / math.sqrt(shared_among)

    # The filter reads the first columns of a table, and resamples it whole. The positions ride along.
    def moved(positions: Array, step: Array) -> Array:
        positions = _reflected(cube, positions + random.standard_normal(positions.shape) @ step)
        return np.hstack([cube.values(_inside(cube, positions)), positions])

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
        positions = swarm.positions if swarm.has_passed else start[:, size:]
        return replace(swarm, positions=positions, loglik=-math.inf)

    assert found.unknowns is not None
    positions = found.unknowns[:, size:]
    # The priors count once in each pass, as one more observation would.
    log_weights = likelihood.log_penalty(positions)
    positions = positions[systematic_resampling(np.exp(log_weights - log_weights.max()), random.random())]
    moves = positions - swarm.positions.mean(axis=0)
    spread = (1 - _SPREAD_RENEWAL) * swarm.spread + _SPREAD_RENEWAL * moves.T @ moves / len(moves)
    return ParameterSwarm(positions, spread, swarm.held, found.loglik, has_passed=True)


def _reflected(cube: UnitCube, positions: Array) -> Array:
    """Positions that have left a range and its margin are mirrored back."""
    width = 1 + 2 * _MARGIN
    shares = (positions + _MARGIN) / width
    return np.where(cube.is_range, width * abs(shares - 2 * np.rint(shares / 2)) - _MARGIN, positions)


def _inside(cube: UnitCube, positions: Array) -> Array:
    return np.where(cube.is_range, np.clip(positions, _INSIDE, 1 - _INSIDE), positions)
