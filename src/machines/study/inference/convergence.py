"""How far chains agree, and how many independent draws they are worth. Arrays are chains by draws.

Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and localization: an improved
R-hat for assessing convergence of MCMC".
"""

import math

import numpy as np
from scipy import fft, special, stats

from machines.expression.tables import Array

FEWEST_DRAWS = 4


def r_hat(draws: Array) -> float:
    """The larger of the split R-hats of the ranks, and of the ranks of the distances from the median."""
    halves, folded = _split(draws), _split(abs(draws - np.median(draws)))
    ratios = [pooled / within if within else math.inf for within, pooled in map(_variances, (halves, folded))]
    return math.sqrt(max(ratios))


def effective_size(draws: Array) -> float:
    """For the bulk of the distribution, by Geyer's initial monotone sequence."""
    halves = _split(draws)
    (within, pooled), length = _variances(halves), halves.shape[1]
    if not within:
        return 1.0
    spectrum = abs(fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    correlations = np.append(1, 1 - (within - covariances[1:]) / pooled)
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.sum(np.minimum.accumulate(np.maximum(pairs, 0))) - 1
    return float(halves.size / max(time, 1 / math.log10(halves.size)))


def _split(draws: Array) -> Array:
    """The chains' halves, with the normal score of its rank in place of each draw."""
    length = draws.shape[1] // 2
    halves = np.vstack([draws[:, :length], draws[:, -length:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4)))


def _variances(chains: Array) -> tuple[float, float]:
    """Within the chains, and of them all."""
    within, length = float(chains.var(axis=1, ddof=1).mean()), chains.shape[1]
    return within, within * (length - 1) / length + float(chains.mean(axis=1).var(ddof=1))
