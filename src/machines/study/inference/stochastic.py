"""`infer(particles=...)`: the `Posterior` of a stochastic model, by particle MCMC."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import xarray

from machines.api.machine import Machine
from machines.api.simulate import random_key
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.solvers.memory import check_fits
from machines.study.filtering.iterated import maximise, passes_to_maximise
from machines.study.filtering.likelihood import ParticleLikelihood, filter_pool, new_key
from machines.study.filtering.paths import FILTERED_SAMPLES, sample_paths
from machines.study.filtering.pmmh import ChainState, sample_posterior, values_at
from machines.study.fitting.estimate import SampledRuns
from machines.study.fitting.measurement import Measurement
from machines.study.inference.convergence import convergence_remarks
from machines.study.inference.posterior import RIVAL_MODE, Posterior, other_mode_remarks
from machines.study.search.multistart import check_starts
from wiring import cached_property

# The chains need only start near the mode, so the searches are shorter than those of a fit.
_ITERATIONS = 25


@dataclass(frozen=True, repr=False, eq=False)
class StochasticPosterior(Posterior):
    """A `Posterior` by particle MCMC. Its `statistics` are `lp`, `loglik`, `accepted` and `failed`.

    Attributes:
        likelihood: The model, its data and its filter.
        terms: By chain, draw and observation time, the log-likelihood given the earlier data.
        seed: Fixes the random numbers of forecasts.
    """

    likelihood: ParticleLikelihood
    terms: Array
    seed: int

    def _runs(self, measurements: Sequence[Measurement], machine: Machine | None = None) -> SampledRuns:
        return sample_paths(
            self.likelihood, self._samples(FILTERED_SAMPLES), self.seed, measurements, machine
        )

    def _traces(self, draws: dict[str, Array]) -> dict[str, Array]:
        """A chain that sticks, for want of particles, shows as flat stretches."""
        return {**draws, "log-likelihood": self.statistics["loglik"].to_numpy()}

    @cached_property
    def _pointwise_log_likelihood(self) -> xarray.Dataset:
        """The observations are dependent, so each time has its log-likelihood given the earlier data."""
        stops = [stop for stop in self.likelihood.filter.stops if stop.observed]
        coordinates = {
            "chain": self.draws["chain"],
            "draw": self.draws["draw"],
            "observation": range(len(stops)),
            "t": ("observation", [stop.t for stop in stops]),
        }
        terms = self.terms[..., np.array([stop.observation for stop in stops])]
        return xarray.Dataset({"observed": (("chain", "draw", "observation"), terms)}, coordinates)


def infer_stochastic(
    likelihood: ParticleLikelihood,
    chains: int,
    warmup: int,
    draws: int,
    starts: int,
    seed: int,
    executor: Executor | None,
) -> Posterior:
    """The arguments are those of `infer`."""
    check_starts(starts)
    kept = chains * max(warmup, draws)
    check_fits(2 * kept * len(likelihood.filter.times), f"the terms of {kept:,} draws", "Ask for fewer.")
    priors = list(likelihood.unknowns.priors.values())
    passes = passes_to_maximise(starts, _ITERATIONS) + chains * (1 + warmup + draws)
    with filter_pool(likelihood, random_key(seed), passes, executor) as pool:
        best, *others = maximise(pool, starts, _ITERATIONS)
        # This comes before the chains, so that the user need not wait for them to learn of it.
        _warn(best.score.noise_remarks(likelihood.particles))
        states = sample_posterior(pool, priors, best, chains, warmup, draws)
        posterior = _as_posterior(likelihood, states, new_key(pool.random))

    rivals = [each.values for each in others if each.objective > best.objective - RIVAL_MODE]
    _warn(
        [
            *_failure_remarks(states),
            *convergence_remarks(posterior.summary(), chains, draws),
            *other_mode_remarks(posterior, rivals),
        ]
    )
    return posterior


def _warn(remarks: list[str]) -> None:
    if remarks:
        warnings.warn("\n".join(remarks), stacklevel=callers_level())


def _as_posterior(
    likelihood: ParticleLikelihood, chains: Sequence[Sequence[ChainState]], seed: int
) -> StochasticPosterior:
    def by_draw(read: Callable[[ChainState], Array | float]) -> Array:
        return np.array([[read(state) for state in chain] for chain in chains])

    axes = ("chain", "draw")
    labels = {"chain": range(len(chains)), "draw": range(len(chains[0]))}
    priors = likelihood.unknowns.priors
    values = values_at(list(priors.values()), by_draw(lambda state: state.coordinates))
    terms = by_draw(lambda state: state.terms)
    statistics = {
        "lp": by_draw(lambda state: state.log_density),
        "loglik": terms.sum(axis=-1),
        "accepted": by_draw(lambda state: state.is_accepted),
        "failed": by_draw(lambda state: bool(state.failure)),
    }
    return StochasticPosterior(
        draws=xarray.Dataset({name: (axes, values[..., k]) for k, name in enumerate(priors)}, labels),
        statistics=xarray.Dataset({name: (axes, each) for name, each in statistics.items()}, labels),
        calibration=likelihood.calibration,
        likelihood=likelihood,
        terms=terms,
        seed=seed,
    )


def _failure_remarks(chains: Sequence[Sequence[ChainState]]) -> list[str]:
    failures = [state.failure for chain in chains for state in chain if state.failure]
    if not failures:
        return []
    return [
        f"at {len(failures)} of {sum(map(len, chains))} proposals the model or some of its particles failed, "
        "and those were given no weight. If that is not meant, mend the model or narrow the priors. The "
        f"latest: {failures[-1]}"
    ]
