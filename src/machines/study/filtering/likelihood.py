"""The particle filter's likelihood as a function of the unknowns, and the sharing of many filters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from machines.api.inputs import close
from machines.api.simulate import checked_count, warn_of_rounding
from machines.batch.chunks import PickledByArguments
from machines.batch.parallel import share_work
from machines.expression.tables import Array, Mask
from machines.present.progress import progress
from machines.study.filtering.particle_filter import ParticleFilter
from machines.study.filtering.pfilter import log_mean_exp
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.likelihood import DISPERSION_RANGE, size_of
from machines.study.fitting.series import DataSeries
from machines.study.search.priors import Prior
from wiring import listing

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Particle MCMC is most efficient if the log-likelihood has a standard deviation of 1 to 1.7, and sticks above
# that (Doucet, Pitt, Deligiannidis and Kohn, "Efficient implementation of Markov chain Monte Carlo when using
# an unbiased likelihood estimator").
_MOST_NOISE = 1.7
# A standard deviation that was left out is sought between these multiples of the data's size.
_SD_RANGE = (1e-4, 10)
# With fewer particles there is nothing for resampling to choose among.
_FEWEST_PARTICLES = 2


def check_no_filter_options(**options: str | float | Executor | None) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise TypeError(
            f"without particles the model is deterministic, and takes no {listing(given)}. To fit the "
            "stochastic model, give particles too, such as particles=1000."
        )


class LikelihoodEstimate(NamedTuple):
    """What one pass of the plain filter gives.

    Attributes:
        terms: The log-likelihood of the data at each observation time, given the earlier data.
        means: For each series, the filtered mean of each observation.
        impossible: Why the likelihood is 0, if it is.
        failure: Why a particle failed, if any did.
    """

    terms: Array
    means: list[Array]
    impossible: str = ""
    failure: str = ""

    @property
    def loglik(self) -> float:
        return float(self.terms.sum())


class ParticleLikelihood(PickledByArguments):
    """The likelihood of a calibration's stochastic model. Its unknowns are all those of `calibration.names`.

    Attributes:
        calibration: The model and its data.
        particles: How many particles each filter has.
        method: The method of simulation.
        dt: Its step, or None.
        filter: The particle filter.
        unknowns: All the unknowns, with a range or a prior for each series' own noise too.
        cube: The scale on which they are searched.
        is_initial: Which of them only set the initial state.
    """

    def __init__(self, calibration: Calibration, particles: int, method: str, dt: float | None) -> None:
        super().__init__(calibration, particles, method, dt)
        self.calibration = calibration
        self.particles = particles
        self.method = method
        self.dt = dt
        unknowns, data = calibration.unknowns, calibration.data
        self.filter = ParticleFilter(calibration.machine, data, method, dt, unknowns.varied)
        noises = {series.noise_name: _noise_prior(series) for series in data.with_unknown_noise}
        self.unknowns = replace(unknowns, priors={**unknowns.priors, **noises})
        self.cube = self.unknowns.logarithmic_cube()
        self.is_initial = _only_sets_initial_state(calibration)

    @classmethod
    def of(
        cls, calibration: Calibration, particles: int, method: str | None, dt: float | None
    ) -> ParticleLikelihood:
        """From the arguments of `fit` or `infer`, which are checked."""
        count = checked_count(particles, "particles")
        if count < _FEWEST_PARTICLES:
            raise ValueError(f"particles={count} is too few to filter with. Try particles=1000.")
        likelihood = cls(calibration, count, "binomial" if method is None else method, dt)
        if not likelihood.is_initial.any():
            warn_of_rounding(likelihood.filter.simulation())
        return likelihood

    def estimate(self, values: Array, random: np.random.Generator) -> LikelihoodEstimate:
        """Filter once. Values that the model refuses, such as a negative count, have a likelihood of 0."""
        try:
            found = self.filter.run(self.particles, new_key(random), values)
        except ValueError as error:
            return LikelihoodEstimate(np.full(len(self.filter.times), -math.inf), [], str(error), str(error))
        return LikelihoodEstimate(found.terms, found.means, found.impossible or "", found.first_failure)

    def log_penalty(self, positions: Array) -> Array:
        """The log density of the priors that are distributions, but for a constant, at rows of the cube."""
        return np.asarray(-np.sum(self.cube.prior_residuals(positions) ** 2, axis=-1) / 2)


def new_key(random: np.random.Generator) -> int:
    return int(random.integers(2**62))


def _noise_prior(series: DataSeries) -> Prior:
    if prior := series.observed.noise_prior:
        return prior
    if series.noise_kind == "k":
        return Prior(*DISPERSION_RANGE)
    size = size_of(series.observed)
    return Prior(_SD_RANGE[0] * size, _SD_RANGE[1] * size)


def _only_sets_initial_state(calibration: Calibration) -> Mask:
    """True for an initial value, and for a parameter that initial values read and nothing else does."""
    body = close(calibration.machine.model, None).body

    def parameters_read_by(roots: list[int]) -> set[int]:
        return {body.graph.nodes[leaf][2] for leaf in body.graph.find(roots, "param")}

    computed = [node for node in body.initial if node is not None]
    only_at_start = parameters_read_by(computed) - parameters_read_by(body.roots)
    is_initial = np.zeros(len(calibration.names), dtype=bool)
    for k, each in enumerate(calibration.unknowns.varied):
        is_initial[k] = each.is_initial or only_at_start.issuperset(each.index.tolist())
    return is_initial


@dataclass(frozen=True)
class ReplicatedLikelihood:
    """Several independent filters at the same values of the unknowns."""

    estimates: Sequence[LikelihoodEstimate]

    @property
    def logliks(self) -> Array:
        return np.array([each.loglik for each in self.estimates])

    @property
    def loglik(self) -> float:
        """The logarithm of the mean likelihood."""
        return log_mean_exp(self.logliks)[0]

    @property
    def se(self) -> float:
        """The Monte Carlo standard error of `loglik`."""
        return log_mean_exp(self.logliks)[1]

    @property
    def noise(self) -> float:
        """The standard deviation of one filter's log-likelihood."""
        return float(self.logliks.std(ddof=1)) if np.isfinite(self.logliks).all() else math.inf

    def noise_remarks(self, particles: int) -> list[str]:
        """A warning if there are too few particles. The variance falls in proportion to their number."""
        too_noisy = f"the log-likelihood is too noisy with {particles:,} particles"
        if lost := [each.impossible for each in self.estimates if each.impossible]:
            return [
                f"{too_noisy}: even at the best fit, {len(lost)} of {len(self.estimates)} filters give a "
                f"likelihood of 0. In one, {lost[0]}"
            ]
        if self.noise <= _MOST_NOISE:
            return []
        enough = float(f"{particles * self.noise**2:.1g}")
        return [
            f"{too_noisy}: at the best fit its standard deviation is {self.noise:.1f}, and it should be "
            f"about 1 or less. Try particles={enough:.0f}. If that is too many, the model is too sure of "
            "itself: add noise to a flow, or use a loss that allows more scatter."
        ]


@dataclass(frozen=True)
class FilterPool:
    """Shares filters among threads or the workers of an executor.

    Each task gets its random numbers here, in order, so that no result depends on who does the work.

    Attributes:
        likelihood: What the tasks work on.
        random: The source of all their seeds.
        executor: The user's executor, or None for threads.
        count_passes: Moves the progress bar by a number of passes through the data.
    """

    likelihood: ParticleLikelihood
    random: np.random.Generator
    executor: Executor | None
    count_passes: Callable[[int], object]

    def map(
        self,
        work: Callable[[ParticleLikelihood, Task, np.random.Generator], Outcome],
        tasks: Sequence[Task],
        passes_each: int = 1,
    ) -> list[Outcome]:
        """`work(likelihood, task, random)` for each task. For an executor, all of them must pickle."""
        outcomes: dict[int, Outcome] = {}

        def collect(position: int, outcome: Outcome) -> None:
            outcomes[position] = outcome
            self.count_passes(passes_each)

        seeded = [(task, new_key(self.random)) for task in tasks]
        share_work(partial(_do_task, work, self.likelihood), seeded, executor=self.executor, collect=collect)
        return [outcomes[position] for position in range(len(tasks))]

    def replicate(self, table: Sequence[Array], replicates: int) -> list[ReplicatedLikelihood]:
        """Run the plain filter several times at each row of values."""
        found = self.map(ParticleLikelihood.estimate, [values for values in table for _ in range(replicates)])
        return [ReplicatedLikelihood(found[k : k + replicates]) for k in range(0, len(found), replicates)]


def _do_task(
    work: Callable[[ParticleLikelihood, Task, np.random.Generator], Outcome],
    likelihood: ParticleLikelihood,
    seeded: tuple[Task, int],
) -> Outcome:
    task, key = seeded
    return work(likelihood, task, np.random.default_rng(key))


@contextmanager
def filter_pool(
    likelihood: ParticleLikelihood, seed: int | Sequence[int], passes: int, executor: Executor | None = None
) -> Iterator[FilterPool]:
    """A pool under a progress bar, for work that takes about so many passes through the data."""
    with progress(passes, "filter") as bar:
        yield FilterPool(likelihood, np.random.default_rng(seed), executor, bar.update)
