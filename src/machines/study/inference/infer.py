"""`infer`: from the best fit and its curvature, to chains, and on to what the user must be told of them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray
from scipy import stats

from machines.api.derivatives import check_differentiable
from machines.api.machine import Machine
from machines.expression.tables import Array
from machines.study.fitting.calibration import Calibration, listed
from machines.study.fitting.likelihood import size_of
from machines.study.fitting.losses import LOSSES
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL
from machines.study.fitting.search import Best, Search
from machines.study.fitting.uncertainty import noise_error
from machines.study.inference.chains import Drawn, Sampler, run_chains
from machines.study.inference.convergence import FEWEST_DRAWS
from machines.study.inference.nuts import DEEPEST, STATISTICS
from machines.study.inference.posterior import Posterior
from machines.study.inference.target import Density, unknowns_of
from wiring import listing

# Vehtari and others advise 1.01 and 400. Chance alone exceeds that R-hat in short chains, which get more.
_R_HATS, _FEWEST_EFFECTIVE = (1.01, 1.05), 400
# Another optimum counts if its log density is within this of the best.
_RIVAL = 4.0
# The solver's error is kept to this share of the least noise, within these limits.
_QUIET, _TOLERANCES = 1e-4, (1e-10, 1e-4)


def infer(
    machine: Machine,
    observed: Sequence[Observed] | Observed,
    free: Mapping[str, Any],
    *,
    params: Mapping[str, Any] | None = None,
    start: Any = None,
    burn_in: float = 0,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    warmup: int = 500,
    acceptance: float = 0.8,
    starts: int = 8,
) -> Posterior:
    """Draw from the posterior of `free`, by the no-U-turn sampler.

    Args:
        machine: The model. Its functions must be traceable.
        observed: The data. Where a series has no `noise`, a standard deviation is even in its logarithm
            from 10⁻⁵ to 10 times the data's size, and 1/√k of a negative binomial is half normal.
        free: A prior for each parameter or initial value: a frozen `scipy.stats` distribution, which is cut
            to the parameter's bounds, or `(low, high)` for a uniform one.
        params: Other parameter values, which stay fixed.
        start: The date of day 0, or the time at which runs start, as in `fit`.
        burn_in: How many days earlier than that the runs begin.
        draws: How many each chain keeps.
        chains: How many chains run, on threads.
        seed: Fixes all the draws, on any number of threads.
        warmup: How many more draws each chain first spends on tuning.
        acceptance: The rate that the step is tuned to. Nearer 1, steps are shorter and diverge less.
        starts: How many searches look for the best fit, from which the chains start.
    """
    _check(draws, chains, warmup, acceptance)
    series = [_with_noise(each) for each in listed(observed)]
    calibration = Calibration.of(machine, series, free, params, start, burn_in)
    unknowns, search = unknowns_of(calibration), Search(calibration, RTOL)
    if taken := {"chain", "draw"} & unknowns.keys():
        raise ValueError(
            f"the draws lie along chain and draw, so nothing in free may be called {listing(taken)}."
        )
    check_differentiable(search.predictor.body, None)
    best, *others = search.ends(starts, seed)
    if why := calibration.impossible(best.expected):
        raise ValueError(f"there is no posterior, since even at the best fit {why}")

    centre, root = _laplace(search, best)
    stretch = np.exp([prior.log_jacobian(w) for prior, w in zip(unknowns.values(), centre, strict=True)])
    units = (stretch * np.linalg.norm(root, axis=1))[: len(calibration.varied)]
    with np.errstate(divide="ignore"):
        noise = np.min(best.likelihood.spread(best.expected) / abs(best.expected))
    predictor = calibration.predictor(float(np.clip(_QUIET * noise, *_TOLERANCES)))
    samplers = [
        Sampler(Density(calibration, predictor, units), centre, root, random)
        for random in np.random.default_rng(seed).spawn(chains)
    ]
    drawn = run_chains(samplers, warmup + draws, lambda sampler: sampler.run(warmup, draws, acceptance))
    posterior = _posterior(calibration, drawn)
    remarks = _troubles(posterior, drawn, acceptance) + _shortfalls(posterior)
    if remarks := remarks + _rivals(posterior, best, others):
        warnings.warn("\n".join(remarks), stacklevel=2)
    return posterior


def _check(draws: Any, chains: Any, warmup: Any, acceptance: Any) -> None:
    for name, count, least in (("draws", draws, FEWEST_DRAWS), ("chains", chains, 1), ("warmup", warmup, 0)):
        if not (isinstance(count, int | np.integer) and count >= least):
            raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    if not (isinstance(acceptance, Real) and 0 < float(acceptance) < 1):
        raise ValueError(f"acceptance must lie between 0 and 1, not {acceptance!r}.")


def _with_noise(observed: Observed) -> Observed:
    kind = LOSSES[observed.loss].noise
    if kind is None or observed.noise is not None:
        return observed
    size = size_of(observed)
    return replace(observed, noise=stats.levy() if kind == "k" else stats.loguniform(1e-5 * size, 10 * size))


def _laplace(search: Search, best: Best) -> tuple[Array, Array]:
    """The best fit in unbounded coordinates, and a square root of the covariance that its curvature gives."""
    calibration, cube, likelihood = search.calibration, best.cube, best.likelihood
    priors = list(unknowns_of(calibration).values())
    noises = {
        s: x for s, x in zip(calibration.streams, likelihood.noises, strict=True) if s.observed.noise_prior
    }
    # An optimum on a bound has no coordinate, so the chains start just inside.
    z = np.where(cube.is_range, np.clip(best.z, 1e-6, 1 - 1e-6), best.z)
    values = [*cube.values(z), *noises.values()]
    centre = np.array([prior.coordinate(x) for prior, x in zip(priors, values, strict=True)], dtype=float)
    centre = np.nan_to_num(centre, posinf=10, neginf=-10)
    stretch = np.exp([prior.log_jacobian(w) for prior, w in zip(priors, centre, strict=True)])
    count, (expected, slopes) = len(z), search.with_slopes(cube, z)
    by_data = np.zeros((len(expected) + len(noises), len(priors)))
    by_data[: len(expected), :count] = slopes / likelihood.spread(best.expected)[:, None] / cube.stretch(z)
    for k, (stream, noise) in enumerate(noises.items()):
        by_data[len(expected) + k, count + k] = 1 / (noise * noise_error(stream, best, noise))
    by_priors = np.diag([prior.residual.steepness for prior in priors])
    return centre, np.linalg.inv(np.linalg.qr(np.vstack([by_data * stretch, by_priors]), "r"))


def _posterior(calibration: Calibration, drawn: Sequence[Drawn]) -> Posterior:
    coordinates, noted = (
        np.array([each.coordinates for each in drawn]),
        np.array([e.statistics for e in drawn]),
    )
    axes, labels = ("chain", "draw"), {"chain": range(noted.shape[0]), "draw": range(noted.shape[1])}
    priors = unknowns_of(calibration).items()
    draws = {name: (axes, prior.value(coordinates[..., k])) for k, (name, prior) in enumerate(priors)}
    record = dict(zip(STATISTICS, np.moveaxis(noted, 2, 0), strict=True))
    failed = record["failed"] > 0
    record |= {"failed": failed, "diverging": (record["diverging"] > 0) & ~failed}
    statistics = {name: (axes, each) for name, each in record.items()}
    return Posterior(xarray.Dataset(draws, labels), xarray.Dataset(statistics, labels), calibration)


def _troubles(posterior: Posterior, drawn: Sequence[Drawn], acceptance: float) -> list[str]:
    record, remarks = posterior.statistics, []
    total, failed = record["lp"].size, record["failed"].to_numpy().sum(axis=1)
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
    if (long := int((record["n_steps"] >= 2**DEEPEST - 1).sum())) > total / 20:
        remarks.append(
            f"{long} of {total} trajectories were stopped at {2**DEEPEST - 1} steps: the posterior is a "
            "thin, curved ridge. Free the combination that the data fix, such as R0, in place of its parts."
        )
    return remarks


def _shortfalls(posterior: Posterior) -> list[str]:
    summary, (chains, draws), remarks = posterior.summary(), posterior.statistics["lp"].shape, []
    if len(apart := summary["r_hat"][~(summary["r_hat"] <= np.clip(1 + 10 / draws, *_R_HATS))]):
        remarks.append(
            f"the chains disagree about {listing(apart.index, 6)} (R-hat is up to {apart.max():.3f}), so do "
            "not trust the draws yet. Ask for more draws and a longer warmup; if plot() shows several modes, "
            "choose between them with the priors."
        )
    if len(few := summary["ess"][summary["ess"] < min(_FEWEST_EFFECTIVE, 100 * chains)]):
        enough = round(1.5 * draws * _FEWEST_EFFECTIVE / few.min(), -2)
        remarks.append(
            f"there are few effective draws of {listing(few.index, 6)} (ess is down to {few.min():.0f}), so "
            f"the intervals' ends are rough. Ask for about draws={max(enough, 100):.0f}."
        )
    return remarks


def _rivals(posterior: Posterior, best: Best, others: Sequence[Best]) -> list[str]:
    """All chains start at one optimum, so R-hat cannot show another that they never reach."""
    for other in [each for each in others if each.converged and each.cost < best.cost + _RIVAL]:
        for name, value in zip(posterior.calibration.names, other.values, strict=True):
            draws = posterior.draws[name].to_numpy()
            if not draws.min() - draws.std() <= value <= draws.max() + draws.std():
                return [
                    f"the data are fitted about as well with {name} = {value:.4g}, which no chain reached: "
                    "the draws show only one of several modes. Choose between them with the priors."
                ]
    return []
