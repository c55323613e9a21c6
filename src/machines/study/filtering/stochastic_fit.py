"""`fit(particles=...)`: the `Fit` of a stochastic model, by iterated filtering."""

from __future__ import annotations

import html
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas
from scipy import stats

from machines.api.machine import Machine
from machines.api.simulate import random_key
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.study.filtering.iterated import FilteringSearch, maximise, passes_to_maximise
from machines.study.filtering.likelihood import ParticleLikelihood, filter_pool, new_key
from machines.study.filtering.mcap import PROFILE_PASSES, profile
from machines.study.filtering.paths import FILTERED_SAMPLES, sample_paths
from machines.study.filtering.pmmh import sample_posterior, values_at
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.estimate import SampledRuns
from machines.study.fitting.measurement import Measurement
from machines.study.fitting.result import Fit, fitted_values
from machines.study.search.multistart import check_starts
from machines.study.search.priors import Prior
from wiring import cached_property, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ITERATIONS = 50
# A second search confirms the best if its log-likelihood is within this, besides their Monte Carlo error.
_AGREEMENT = 2.0
# An estimate within this share of the cube's side from a bound is on it.
_ON_A_BOUND = 0.01
# The samples of a fit come from this much particle MCMC.
_CHAINS = 2
_WARMUP = 160
_DRAWS = 300
# With fewer accepted moves than this, the ends of a 95% interval rest on a single value.
_FEWEST_MOVES = 40
# A plot shows the searches for no more unknowns than this.
_MOST_TRACES = 11


@dataclass(frozen=True, eq=False)
class StochasticEstimator:
    """The `Estimator` for a stochastic model. Profiles and samples are made when first needed, and kept.

    Attributes:
        likelihood: The model, its data and its filter.
        searches: The searches, the best first.
        seed: Fixes the random numbers of all later work.
    """

    likelihood: ParticleLikelihood
    searches: Sequence[FilteringSearch]
    seed: int
    _profiles: dict[int, pandas.Series] = field(default_factory=dict)

    @property
    def calibration(self) -> Calibration:
        return self.likelihood.calibration

    @property
    def values(self) -> Array:
        return self.searches[0].values

    def samples(self, count: int) -> Array:
        return np.asarray(self._draws[np.linspace(0, len(self._draws), count, endpoint=False).astype(int)])

    @cached_property
    def _draws(self) -> Array:
        """Draws in proportion to the likelihood, with each range flat on the scale of its search."""
        priors = [_flat_in_logarithm(prior) for prior in self.likelihood.unknowns.priors.values()]
        with filter_pool(self.likelihood, self.seed, _CHAINS * (1 + _WARMUP + _DRAWS)) as pool:
            chains = sample_posterior(pool, priors, self.searches[0], _CHAINS, _WARMUP, _DRAWS)
        states = [state for chain in chains for state in chain]
        moves = sum(state.is_accepted for state in states)
        if moves < _FEWEST_MOVES:
            warnings.warn(
                f"the samples of this fit hold only about {moves} distinct values, so intervals that are "
                "made from them are rough, and may be too narrow. Use more particles, or use infer.",
                stacklevel=callers_level(),
            )
        return values_at(priors, np.array([state.coordinates for state in states]))

    def profile(self, unknown: int) -> pandas.Series:
        if unknown not in self._profiles:
            with filter_pool(self.likelihood, [self.seed, 1 + unknown], PROFILE_PASSES) as pool:
                self._profiles[unknown] = profile(pool, self.searches[0], unknown)
        return self._profiles[unknown].copy()

    def known_interval(self, name: str) -> tuple[float, float] | None:
        """The confidence interval of an unknown, if it has been profiled already."""
        found = self._profiles.get(self.calibration.names.index(name))
        return None if found is None else found.attrs["interval"]

    def overdispersion(self, label: str) -> float:
        return 1.0


def _flat_in_logarithm(prior: Prior) -> Prior:
    if not prior.is_range or prior.low <= 0:
        return prior
    return Prior(prior.low, prior.high, stats.loguniform(prior.low, prior.high))


@dataclass(frozen=True, repr=False, eq=False)
class ProfileIntervals(Mapping[str, tuple[float, float]]):
    """The confidence intervals of a stochastic fit, by name. Reading one computes its profile."""

    estimator: StochasticEstimator
    names: Sequence[str]

    def __getitem__(self, name: str) -> tuple[float, float]:
        if name not in self.names:
            raise KeyError(name)
        low, high = self.estimator.profile(self.estimator.calibration.names.index(name)).attrs["interval"]
        return low, high

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        """A debugger or a notebook may call this at any time, so it computes nothing."""
        return repr({name: self.estimator.known_interval(name) or "profiled when read" for name in self})


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StochasticFit(Fit):
    """A `Fit` by iterated filtering. Its `predicted` is the filtered mean of each observation.

    Attributes:
        se: The Monte Carlo standard error of `loglik`.
    """

    se: float
    _estimator: StochasticEstimator

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes | list[Axes]:
        """The data with the paths that explain them; and unless `ax` is given, the course of each search."""
        from machines.present.estimates import is_grid, plot_searches

        if ax is not None:
            return super().plot(ax)
        searches = self._estimator.searches
        traces = {"log-likelihood": np.array([search.logliks for search in searches])}
        for k, name in enumerate(self.calibration.names[:_MOST_TRACES]):
            traces[name] = np.array([search.means[:, k] for search in searches])
        count = len(self.calibration.data.series)
        panels = plot_searches(traces, count)
        self._plot_series(panels, is_grid(count))
        return panels[0] if count == 1 else panels

    def _runs(self, measurements: Sequence[Measurement], machine: Machine | None = None) -> SampledRuns:
        estimator = self._estimator
        samples = estimator.samples(FILTERED_SAMPLES)
        return sample_paths(estimator.likelihood, samples, estimator.seed, measurements, machine)

    def __repr__(self) -> str:
        shown = []
        for name, value in self.params.items():
            interval = self._estimator.known_interval(name)
            ends = f" ({interval[0]:.4g} to {interval[1]:.4g})" if interval else ""
            shown.append(f"{name} = {value:.4g}{ends}")
        lacks_some = not all(map(self._estimator.known_interval, self.params))
        note = "; a confidence interval is profiled when you read it from intervals" if lacks_some else ""
        return f"<Fit with log-likelihood {self.loglik:.2f} ± {self.se:.2f}: {listing(shown)}{note}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>"


def fit_stochastic(likelihood: ParticleLikelihood, starts: int, seed: int, executor: Executor | None) -> Fit:
    """The arguments are those of `fit`."""
    check_starts(starts)
    key = random_key(seed)
    with filter_pool(likelihood, key, passes_to_maximise(starts, _ITERATIONS), executor) as pool:
        searches = maximise(pool, starts, _ITERATIONS)
        later_seed = new_key(pool.random)
    best = searches[0]
    remarks = [
        *best.score.noise_remarks(likelihood.particles),
        *_search_remarks(searches),
        *_estimate_remarks(likelihood, best),
    ]
    if remarks:
        warnings.warn("\n".join(remarks), stacklevel=callers_level())

    estimator = StochasticEstimator(likelihood, searches, later_seed)
    finished = [each.means for each in best.score.estimates if not each.impossible]
    means = np.mean([np.concatenate(each) for each in finished], axis=0)
    fitted = fitted_values(likelihood.calibration, best.values, means)
    return StochasticFit(
        **fitted,
        intervals=ProfileIntervals(estimator, list(fitted["params"])),
        loss=-best.score.loglik,
        loglik=best.score.loglik,
        se=best.score.se,
        _estimator=estimator,
    )


def _search_remarks(searches: Sequence[FilteringSearch]) -> list[str]:
    if len(searches) == 1:
        return []
    best, second, *_ = searches
    gap = best.objective - second.objective
    if math.isinf(gap) or gap > _AGREEMENT + 2 * best.score.noise:
        return [
            f"only one of {len(searches)} searches reached the best log-likelihood, and the next is lower by "
            f"{gap:.3g}, so there may be a higher one still. plot() shows the searches. Try more starts, "
            "more particles or narrower ranges."
        ]
    return []


def _estimate_remarks(likelihood: ParticleLikelihood, best: FilteringSearch) -> list[str]:
    remarks = []
    is_on_bound = likelihood.cube.is_range & (np.minimum(best.position, 1 - best.position) < _ON_A_BOUND)
    # A noise that was left out has a range of ours, and a large k only says that the counts are Poisson.
    names = likelihood.calibration.unknowns.names
    if on_bound := [name for name, is_on in zip(names, is_on_bound, strict=False) if is_on]:
        remarks.append(f"the estimate of {listing(on_bound)} is at an end of its range. Try a wider one.")
    if failures := [each.failure for each in best.score.estimates if each.failure]:
        remarks.append(f"at the best fit, particles failed and were given no weight. One did {failures[0]}")
    return remarks
