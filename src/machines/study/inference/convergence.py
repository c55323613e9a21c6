"""Convergence diagnostics of MCMC: R-hat and the effective sample size. Each array is chains by draws.

Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and localization: an improved
R-hat for assessing convergence of MCMC".
"""

import math

import numpy as np
import pandas
from scipy import fft, special, stats

from machines.expression.tables import Array
from wiring import listing

# Each chain is split in two, and each half needs a variance.
FEWEST_DRAWS = 4
# Vehtari and others advise an R-hat below 1.01. Chance alone passes that in short chains, which get more.
_R_HAT_LIMITS = (1.01, 1.05)
# They also advise this effective sample size, as 100 for each of four chains.
_FEWEST_EFFECTIVE = 400


def r_hat(draws: Array) -> float:
    """The larger of the split R-hats of the ranks, and of the ranks of the distances from the median."""
    ratios = []
    for quantity in (draws, abs(draws - np.median(draws))):
        within, pooled = _variances(_split_normal_scores(quantity))
        ratios.append(pooled / within if within else math.inf)
    return math.sqrt(max(ratios))


def effective_size(draws: Array) -> float:
    """The bulk effective sample size, with the autocorrelations cut by Geyer's initial monotone sequence."""
    halves = _split_normal_scores(draws)
    length = halves.shape[1]
    within, pooled = _variances(halves)
    if not within:
        return 1.0
    spectrum = abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    autocovariances = fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    autocorrelations = np.append(1, 1 - (within - autocovariances[1:]) / pooled)
    pair_sums = autocorrelations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    autocorrelation_time = 2 * np.sum(np.minimum.accumulate(np.maximum(pair_sums, 0))) - 1
    return float(halves.size / max(autocorrelation_time, 1 / math.log10(halves.size)))


def tail_effective_size(draws: Array) -> float:
    """The smaller of the effective sample sizes for the 5% and the 95% quantile."""
    return min(effective_size(1.0 * (draws <= quantile)) for quantile in np.quantile(draws, [0.05, 0.95]))


def convergence_remarks(summary: pandas.DataFrame, chains: int, draws: int) -> list[str]:
    """What the user must be warned of, given the `summary` of a posterior."""
    remarks = []
    r_hats = summary["r_hat"]
    if len(apart := r_hats[~(r_hats <= np.clip(1 + 10 / draws, *_R_HAT_LIMITS))]):
        remarks.append(
            f"the chains disagree about {listing(apart.index, 6)} (R-hat is up to {apart.max():.3f}), so do "
            "not trust the draws yet. Ask for more draws and a longer warmup; if plot() shows several modes, "
            "choose between them with the priors."
        )
    sizes = summary["ess"]
    if len(few := sizes[sizes < min(_FEWEST_EFFECTIVE, 100 * chains)]):
        enough = round(1.5 * draws * _FEWEST_EFFECTIVE / few.min(), -2)
        remarks.append(
            f"there are few effective draws of {listing(few.index, 6)} (ess is down to {few.min():.0f}), so "
            f"the intervals' ends are rough. Ask for about draws={max(enough, 100):.0f}."
        )
    return remarks


def _split_normal_scores(draws: Array) -> Array:
    """The chains' halves, with the normal score of its rank in place of each draw."""
    length = draws.shape[1] // 2
    halves = np.vstack([draws[:, :length], draws[:, -length:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4)))


def _variances(chains: Array) -> tuple[float, float]:
    """The variance within the chains, and that of them all together."""
    length = chains.shape[1]
    within = float(chains.var(axis=1, ddof=1).mean())
    between = float(chains.mean(axis=1).var(ddof=1))
    return within, within * (length - 1) / length + between
