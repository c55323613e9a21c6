"""`infer`: find the posterior's mode and its curvature, run MCMC chains from there, and check them."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import ArrayLike
from scipy import linalg, stats

from machines.api.derivatives import check_differentiable
from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.study.filtering.likelihood import ParticleLikelihood, check_no_filter_options
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.likelihood import size_of
from machines.study.fitting.maximum import LikelihoodSearch, LocalMaximum
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL
from machines.study.fitting.series import listed
from machines.study.fitting.timeline import DateOrTime
from machines.study.fitting.uncertainty import linearise
from machines.study.inference.chains import ChainDraws, Sampler, run_chains
from machines.study.inference.convergence import FEWEST_DRAWS, convergence_remarks
from machines.study.inference.nuts import MAX_TREE_DEPTH, STATISTICS
from machines.study.inference.posterior import RIVAL_MODE, Posterior, other_mode_remarks
from machines.study.inference.stochastic import infer_stochastic
from machines.study.inference.target import Density, priors_of
from machines.study.search.priors import PriorLike
from wiring import listing

_ACCEPTANCE = 0.8
# The solver's relative error is kept to this share of the least relative noise, within these limits.
_ERROR_TO_NOISE = 1e-4
_RTOL_LIMITS = (1e-10, 1e-4)
# The most that may be asked for. So many draws, kept by all the chains together, already fill 10 GB.
_MOST_DRAWS = 10**8
_MOST_CHAINS = 10_000


class _LaplaceApproximation(NamedTuple):
    """The normal distribution that matches the posterior at its mode, in the unbounded coordinates.

    Attributes:
        centre: The mode.
        root: A square root of the covariance.
        scales: The standard deviation of each unknown's own value.
        relative_noise: The least standard deviation of any observation, as a share of its mean.
    """

    centre: Array
    root: Array
    scales: Array
    relative_noise: float


def infer(
    machine: Machine,
    observed: Sequence[Observed] | Observed,
    free: Mapping[str, PriorLike],
    *,
    params: Mapping[str, ArrayLike] | None = None,
    start: DateOrTime | None = None,
    burn_in: float = 0,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    warmup: int = 500,
    acceptance: float = _ACCEPTANCE,
    starts: int = 8,
    particles: int | None = None,
    method: str | None = None,
    dt: float | None = None,
    executor: Executor | None = None,
) -> Posterior:
    """Sample the posterior distribution of `free`, by MCMC with the no-U-turn sampler (NUTS).

    With `particles`, the likelihood is that of `pfilter`, and the sampler is particle marginal
    Metropolis-Hastings, whose proposal adapts during the warm-up.

    Args:
        machine: The model. Its functions must be traceable.
        observed: The data. Where a series has no `noise`, a standard deviation has a log-uniform prior
            from 10⁻⁵ to 10 times the data's size, and 1/√k of a negative binomial a half-normal one.
        free: A prior for each parameter or initial value: a frozen `scipy.stats` distribution, which is cut
            to the parameter's bounds, or `(low, high)` for a uniform one.
        params: Other parameter values, which stay fixed.
        start: The date of day 0, or the time at which runs start, as in `fit`.
        burn_in: How many days earlier than that the runs begin.
        draws: How many samples each chain keeps.
        chains: How many chains run, on threads.
        seed: Fixes all the draws, on any number of threads.
        warmup: How many more draws each chain first spends on tuning.
        acceptance: The target acceptance rate of NUTS. Nearer 1, steps are shorter and diverge less.
        starts: How many searches look for the best fit, from which the chains start.
        particles: How many particles estimate the likelihood of the stochastic model. Without them, the
            model is deterministic.
        method: With `particles`, a method of `simulate`: `"binomial"` by default, `"exact"` or `"leap"`.
        dt: With `particles`, the step of `"binomial"`, which needs one.
        executor: With `particles`, a `concurrent.futures.Executor` or a Dask `Client` to use in place of
            threads. The result is the same.
    """
    _check_settings(draws, chains, warmup, acceptance)
    series = [_with_noise_prior(each) for each in listed(observed)]
    calibration = Calibration.of(machine, series, free, params, start, burn_in)
    if taken := {"chain", "draw"}.intersection(calibration.names):
        raise ValueError(
            f"the draws lie along chain and draw, so nothing in free may be called {listing(taken)}."
        )
    _check_memory(draws, chains, len(calibration.names))
    if particles is not None:
        if acceptance != _ACCEPTANCE:
            raise TypeError("acceptance is for the no-U-turn sampler, so it does not go with particles.")
        likelihood = ParticleLikelihood.of(calibration, particles, method, dt)
        return infer_stochastic(likelihood, chains, warmup, draws, starts, seed, executor)
    check_no_filter_options(method=method, dt=dt, executor=executor)

    search = LikelihoodSearch(calibration, RTOL)
    check_differentiable(search.predictor.body, None)
    best, *others = search.maxima(starts, seed)
    if why := calibration.why_impossible(best.means, best.values):
        raise ValueError(f"there is no posterior, since even at the best fit {why}")

    laplace = _laplace_approximation(search, best)
    predictor = calibration.predictor(float(np.clip(_ERROR_TO_NOISE * laplace.relative_noise, *_RTOL_LIMITS)))
    scales = laplace.scales[: len(calibration.unknowns.varied)]
    samplers = [
        Sampler(Density(calibration, predictor, scales), laplace.centre, laplace.root, random)
        for random in np.random.default_rng(seed).spawn(chains)
    ]
    drawn = run_chains(samplers, warmup, draws, acceptance)

    posterior = _as_posterior(calibration, drawn)
    rivals = [each.x for each in others if each.is_optimum and each.cost < best.cost + RIVAL_MODE]
    remarks = [
        *_trajectory_remarks(posterior, drawn, acceptance),
        *convergence_remarks(posterior.summary(), chains, draws),
        *other_mode_remarks(posterior, rivals),
    ]
    if remarks:
        warnings.warn("\n".join(remarks), stacklevel=2)
    return posterior


def _check_settings(draws: int, chains: int, warmup: int, acceptance: float) -> None:
    for name, count, least, most in (
        ("draws", draws, FEWEST_DRAWS, _MOST_DRAWS),
        ("chains", chains, 1, _MOST_CHAINS),
        ("warmup", warmup, 0, _MOST_DRAWS),
    ):
        if not (isinstance(count, int | np.integer) and count >= least):
            raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")
        if count > most:
            raise ValueError(
                f"{name}={count} would not fit in memory, and the most is {most:,}. Four chains of a few "
                "thousand draws are enough for most posteriors."
            )
    if not (isinstance(acceptance, Real) and 0 < acceptance < 1):
        raise ValueError(f"acceptance must lie between 0 and 1, not {acceptance!r}.")


def _check_memory(draws: int, chains: int, unknowns: int) -> None:
    """Ask for the memory of the draws now, so that a refusal does not come only after the warm-up."""
    shape = (int(chains) * int(draws), 2 * unknowns + len(STATISTICS))
    with suppress(MemoryError):
        if shape[0] <= _MOST_DRAWS:
            np.empty(shape)
            return
    raise ValueError(
        f"chains={chains} of draws={draws} need {8 * shape[0] * shape[1] / 1e9:.3g} GB, which would not "
        "fit in memory. Ask for fewer."
    )


def _with_noise_prior(observed: Observed) -> Observed:
    """A series whose noise is left out gets the default prior for it."""
    kind = observed.built_in.noise if observed.built_in else None
    if kind is None or observed.noise is not None:
        return observed
    size = size_of(observed)
    # If 1/√k is half normal, k has Lévy's distribution.
    return replace(observed, noise=stats.levy() if kind == "k" else stats.loguniform(1e-5 * size, 10 * size))


def _laplace_approximation(search: LikelihoodSearch, best: LocalMaximum) -> _LaplaceApproximation:
    cube, likelihood = best.cube, best.likelihood
    priors = list(priors_of(search.calibration).values())
    # A mode on a bound has no unbounded coordinate, so the chains start just inside.
    z = np.where(cube.is_range, np.clip(best.z, 1e-6, 1 - 1e-6), best.z)
    values = likelihood.all_unknowns(cube.values(z))
    centre = np.array([prior.coordinate(x) for prior, x in zip(priors, values, strict=True)], dtype=float)
    centre = np.nan_to_num(centre, posinf=10, neginf=-10)
    dx_dw = np.exp([prior.log_jacobian(w) for prior, w in zip(priors, centre, strict=True)])

    # The precision matrix is JᵀJ, where J has rows for the data, the series' own noises and the priors.
    jacobian, precisions = linearise(search, best, z)
    noise_errors = [
        likelihood.noises[series.label] * likelihood.log_noise_error(series, best.means)
        for series in likelihood.data.with_unknown_noise
    ]
    of_data = linalg.block_diag(jacobian / cube.dx_dz(z), *(1 / error for error in noise_errors)) * dx_dw
    of_priors = np.diag([prior.residual.steepness for prior in priors])
    root = np.linalg.inv(np.linalg.qr(np.vstack([of_data, of_priors]), "r"))
    with np.errstate(divide="ignore"):
        relative_noise = float(1 / np.max(precisions * abs(best.means)))
    return _LaplaceApproximation(centre, root, dx_dw * np.linalg.norm(root, axis=1), relative_noise)


def _as_posterior(calibration: Calibration, drawn: Sequence[ChainDraws]) -> Posterior:
    coordinates = np.array([each.coordinates for each in drawn])
    axes = ("chain", "draw")
    labels = {"chain": range(coordinates.shape[0]), "draw": range(coordinates.shape[1])}
    priors = priors_of(calibration).items()
    draws = {name: (axes, prior.value(coordinates[..., k])) for k, (name, prior) in enumerate(priors)}

    record = {name: np.array([each.statistics[:, k] for each in drawn]) for k, name in enumerate(STATISTICS)}
    has_failed = record["failed"] > 0
    flags = {"failed": has_failed, "diverging": (record["diverging"] > 0) & ~has_failed}
    statistics = {name: (axes, each) for name, each in (record | flags).items()}
    return Posterior(xarray.Dataset(draws, labels), xarray.Dataset(statistics, labels), calibration)


def _trajectory_remarks(posterior: Posterior, drawn: Sequence[ChainDraws], acceptance: float) -> list[str]:
    record = posterior.statistics
    total = record["lp"].size
    most_steps = 2**MAX_TREE_DEPTH - 1
    failed = record["failed"].to_numpy().sum(axis=1)
    remarks = []
    if failed.any():
        remarks.append(
            f"{failed.sum()} of {total} trajectories were cut short where a run fails or the likelihood is "
            "not finite, so the draws leave those values out. If that is not meant, mend the model or narrow "
            f"the priors. The latest: {drawn[int(failed.argmax())].failure}"
        )
    if diverged := int(record["diverging"].sum()):
        remarks.append(
            f"{diverged} of {total} trajectories diverged: somewhere the posterior bends too sharply for the "
            f"step, and the draws may miss that part. Try acceptance={1 - (1 - acceptance) / 5:.3g}, or "
            "tighter priors; or, if the data fix only a combination of values, fix one of them."
        )
    if (long := int((record["n_steps"] >= most_steps).sum())) > total / 20:
        remarks.append(
            f"{long} of {total} trajectories were stopped at {most_steps} steps: the posterior is a "
            "thin, curved ridge. Free the combination that the data fix, such as R0, in place of its parts."
        )
    return remarks
