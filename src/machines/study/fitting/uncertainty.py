"""How well the data fix the fitted values, from the curvature of the loss at its lowest point."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from machines.expression.tables import Array
from machines.study.fitting.search import Best, Cube
from wiring.errors import listing

_STEP = 1e-4
# A combination that moves the predictions by less than this share of what its parts do is not determined.
_FLAT = 1e-3


def assess(
    predict: Callable[[Array], Array], best: Best, cube: Cube, names: Sequence[str], why: Callable[[], Any]
) -> tuple[Array, list[str]]:
    """Half the width of each 95% interval in the cube, and what the user must be told.

    `why()` gives the error of the latest run that failed.
    """
    z, count = best.z, len(best.z)
    ahead, behind = np.minimum(z + _STEP, 1) - z, np.maximum(z - _STEP, 0) - z
    above, below = np.split(predict(z + np.vstack([np.diag(ahead), np.diag(behind)])), 2)
    is_stuck = np.zeros(count, dtype=bool)
    for runs, steps in ((above, ahead), (below, behind)):
        failed = ~np.isfinite(runs).all(axis=1)
        runs[failed], steps[failed], is_stuck = best.predicted, 0.0, is_stuck | failed
    spread = np.sqrt(best.loss.variance(best.predicted))
    slopes = (above - below).T / np.maximum(ahead - behind, _STEP) / spread[:, None]
    lengths = np.linalg.norm(slopes, axis=0)
    is_idle = lengths <= 1e-6 * np.linalg.norm(best.predicted / spread)
    lengths[is_idle] = np.inf
    left, sizes, right = np.linalg.svd(slopes / lengths, full_matrices=False)
    is_flat = sizes < _FLAT
    left, inverse = left[:, ~is_flat], right[~is_flat].T / sizes[~is_flat] / lengths[:, None]
    half = _half_widths(best, (best.loss.data - best.predicted) / spread, left, inverse)
    is_tied = (np.linalg.norm(right[is_flat], axis=0) > 0.05) & ~is_idle
    half[is_tied | is_idle] = np.inf
    remarks = []
    if is_stuck.any():
        half[is_stuck] = np.inf
        remarks.append(
            f"the search ended next to values of {listing(np.array(names)[is_stuck])} at which the run "
            f"fails, so a better fit may lie beyond them: {why() or 'what is observed is not finite.'}"
        )
    if is_idle.any():
        remarks.append(
            f"the data say nothing of {listing(np.array(names)[is_idle])}: it does not change what is "
            "observed."
        )
    if is_tied.any():
        with np.errstate(all="ignore"):
            relative = right[is_flat][:, is_tied] * (cube.stretch(z) / cube.values(z) / lengths)[is_tied]
        remarks.append(_tie(np.array(names)[is_tied].tolist(), relative))
    for k in range(count):
        if not (is_tied[k] or is_idle[k]) and min(z[k], 1 - z[k]) < 1e-4:
            side, end = ("lower", cube.low[k]) if z[k] < 0.5 else ("upper", cube.high[k])
            remarks.append(f"{names[k]} ends on its {side} bound, {end:g}. Widen its range, or fix it.")
    loose = [name for name, width in zip(names, half, strict=True) if 1 < width < np.inf]
    if loose:
        remarks.append(f"the data barely determine {listing(loose)}: the interval is the whole range.")
    if not best.converged:
        remarks.append("the search ended before it had converged. Narrow the ranges, or free fewer names.")
    return half, remarks


def _half_widths(best: Best, residuals: Array, left: Array, inverse: Array) -> Array:
    freedom = len(residuals) - left.shape[1]
    if freedom < 1:
        return np.full(len(inverse), np.inf)
    plain, scatter = np.sum(inverse**2, axis=1), residuals @ residuals / freedom
    quantile = stats.t.ppf(0.975, freedom)
    if best.loss.name == "least_squares":
        # Noise that grows with the signal would fool the usual formula; a sandwich estimate is not fooled.
        leverage = np.minimum(np.sum(left**2, axis=1), 0.99)
        variance = np.maximum(scatter * plain, (inverse @ left.T) ** 2 @ (residuals**2 / (1 - leverage)))
    elif best.loss.name == "negative_binomial":
        variance = plain * len(residuals) / freedom
    elif stats.chi2.sf(scatter * freedom, freedom) < 0.01:
        variance = scatter * plain  # The counts scatter more than Poisson's do.
    else:
        variance, quantile = plain, stats.norm.ppf(0.975)
    return np.asarray(quantile * np.sqrt(variance))


def _tie(names: list[str], directions: Array) -> str:
    """`directions` are the relative changes in these values that change no prediction."""
    what = "a combination of them"
    for direction in directions if len(names) == 2 else ():
        if np.isfinite(direction).all() and np.isclose(
            abs(direction[0]), abs(direction[1]), rtol=0.02, atol=0
        ):
            what = "their product" if direction[0] * direction[1] < 0 else "their ratio"
    if len(names) > 2 and np.all(abs(directions.sum(axis=1)) < 0.01 * abs(directions).sum(axis=1)):
        what = "their product" if len(directions) == len(names) - 1 else what
    return (
        f"the data cannot tell {', '.join(names[:-1])} and {names[-1]} apart: only {what} is determined. "
        "Fix one of them with params=."
    )
