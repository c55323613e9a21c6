"""The likelihood of all the data, as a function of their means, with each series' own noise held fixed.

Here x stands for the unknowns without those noises, which are estimated apart by `with_best_noises`.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from machines.expression.tables import Array
from machines.study.fitting.observations import Observed
from machines.study.fitting.series import DataSeries, ObservedData

# The negative binomial's k is sought in this range. At its upper end the counts are as good as Poisson.
DISPERSION_RANGE = (1e-2, 1e6)
# A standard deviation is at least this share of the data's size, which is about the solver's error.
_LEAST_SD = 1e-9
# A noise with a prior is sought this far from the prior's mode, in its unbounded coordinate.
_FARTHEST_COORDINATE = 30


@dataclass(frozen=True)
class Likelihood:
    """The means and x may come as one row each, or as tables of rows, unless a method says otherwise.

    Attributes:
        data: The series.
        noises: By the series' label, the present value of each noise that is a series' own unknown.
    """

    data: ObservedData
    noises: Mapping[str, float]

    @classmethod
    def initial(cls, data: ObservedData) -> "Likelihood":
        """A standard deviation starts as large as the data, so that the series weigh about the same."""
        noises = {
            series.label: DISPERSION_RANGE[1] if series.noise_kind == "k" else size_of(series.observed)
            for series in data.with_unknown_noise
        }
        return cls(data, noises)

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether minus the log-likelihood is half the sum of squared `residuals`, but for a constant.

        That fails for a user's loss, and for a noise that is a free parameter of the machine.
        """
        return all(
            series.observed.built_in and (series.has_own_unknown_noise or series.noise.unknown is None)
            for series in self.data.series
        )

    def all_unknowns(self, x: Array) -> Array:
        """x, followed by the noises."""
        noises = np.broadcast_to(list(self.noises.values()), (*x.shape[:-1], len(self.noises)))
        return np.concatenate([x, noises], axis=-1)

    def residuals(self, means: Array, about: Array | None = None) -> Array:
        """The deviance residuals of a sum of squares. `about` takes the place of the data."""
        y = self.data.y if about is None else about
        parts = [
            series.loss.residuals(y[series.rows], means[..., series.rows], noise, series.trials)
            for series, noise in self._with_noises()
        ]
        return np.concatenate(parts, axis=-1)

    def standard_deviations(self, means: Array) -> Array:
        """Those of the observations about one row of means, for a sum of squares."""
        parts = [
            series.loss.standard_deviation(means[series.rows], noise, series.trials)
            for series, noise in self._with_noises()
        ]
        return np.concatenate(parts)

    def residual_derivatives(self, means: Array) -> Array:
        """The derivative of each residual by its own mean, for one row of means."""
        deviations = self.standard_deviations(means)
        step = 1e-6 * np.where(means == 0, deviations, abs(means))
        above, below = self.residuals(np.array([means + step, means - step]))
        derivatives: Array = (above - below) / (2 * step)
        for series in self.data.series:
            if series.observed.loss == "least_squares":
                derivatives[series.rows] = 1 / deviations[series.rows]
        return derivatives

    def minus_log_densities(self, means: Array, x: Array) -> Array:
        """One for each observation. A built-in loss stays finite even where its mean is impossible."""
        values = self.all_unknowns(x)
        parts = []
        for series in self.data.series:
            mean = means[..., series.rows]
            if series.observed.built_in:
                kernel = series.loss.log_kernel(
                    series.y, mean, series.noise.at(values)[..., None], series.trials
                )
                parts.append(-kernel - series.log_constants)
            else:
                parts.append(-series.log_density_about(mean, values))
        return np.concatenate(parts, axis=-1)

    def cost(self, means: Array, x: Array) -> Array:
        """Minus the logarithm of the likelihood and of the priors of the noises."""
        penalty = sum(_noise_penalty(each, self.noises[each.label]) for each in self.data.with_unknown_noise)
        return np.asarray(self.minus_log_densities(means, x).sum(axis=-1) + penalty)

    def score(self, means: Array, jacobian: Array, x: Array) -> Array:
        """The gradient of the log-likelihood by x, at one point. `jacobian` is that of the means by x."""
        score = np.zeros(len(x))
        for series in self.data.series:
            gradient, _, chain = self._chain_rule(series, means, jacobian, x)
            score += np.einsum("ia,iak->k", gradient, chain)
        return score

    def information(self, series: DataSeries, means: Array, jacobian: Array, x: Array) -> tuple[Array, Array]:
        """One series' observed information about x, and that of each of its observations about its mean.

        As in the Gauss-Newton method, the second derivatives of the means are left out.
        """
        gradient, hessian, chain = self._chain_rule(series, means, jacobian, x)
        curvature = -hessian
        if not hessian[:, 0, 0].any():
            # A loss such as |y − mean| bends only at a kink. The score's outer product estimates the same.
            curvature = gradient[:, :, None] * gradient[:, None, :]
        weighted = curvature @ chain
        return np.tensordot(chain, weighted, axes=([0, 1], [0, 1])), curvature[:, 0, 0]

    def with_best_noises(self, means: Array, held: Collection[str] = ()) -> "Likelihood":
        """With the most likely noises for one row of means, but for the series whose labels are `held`."""
        best = {
            series.label: _best_noise(series, means[series.rows])
            for series in self.data.with_unknown_noise
            if series.label not in held
        }
        return replace(self, noises={**self.noises, **best})

    def log_noise_error(self, series: DataSeries, means: Array) -> float:
        """The standard error of the logarithm of a series' own noise, from the curvature along it."""
        step = 0.01
        noises = self.noises[series.label] * np.exp([-step, 0, step])
        below, at, above = (_noise_cost(series, means[series.rows], noise) for noise in noises)
        curvature = (below - 2 * at + above) / step**2
        return 1 / math.sqrt(curvature) if curvature > 0 else math.inf

    def _with_noises(self) -> Iterator[tuple[DataSeries, Array]]:
        """Each series with its noise. One that is a parameter has the value that the machine came with."""
        for series in self.data.series:
            yield series, np.asarray(self.noises.get(series.label, series.noise.fixed))

    def _chain_rule(
        self, series: DataSeries, means: Array, jacobian: Array, x: Array
    ) -> tuple[Array, Array, Array]:
        """For each observation: the gradient and the Hessian of its log density, by its mean and by those
        arguments of its loss that are in x; and the derivatives of the same by x.
        """
        values = self.all_unknowns(x)
        arguments = [each.at(values) for each in series.arguments]
        _, gradient, hessian = series.traced.derivatives(
            series.y, series.trials, means[series.rows], arguments
        )
        places = [each.unknown for each in series.arguments]
        in_x = {j: k for j, k in enumerate(places, 1) if k is not None and k < len(x)}
        kept = [0, *in_x]
        chain = np.zeros((len(series.y), len(kept), len(x)))
        chain[:, 0] = jacobian[series.rows]
        for row, k in enumerate(in_x.values(), 1):
            chain[:, row, k] = 1
        return _finite(gradient[:, kept]), _finite(hessian[:, kept][:, :, kept]), chain


def size_of(observed: Observed) -> float:
    """A standard deviation as large as the data."""
    values = observed.data.to_numpy()[observed.is_seen]
    if observed.loss == "lognormal" or not values.any():
        return 1.0
    return float(np.sqrt(np.mean(values**2)))


def _finite(derivatives: Array) -> Array:
    return np.where(np.isfinite(derivatives), derivatives, 0.0)


def _noise_penalty(series: DataSeries, noise: float) -> float:
    """Minus the log prior of a series' own noise, but for a constant."""
    prior = series.observed.noise_prior
    if prior is None or prior.is_range:
        return 0.0
    return float(prior.residual(prior.coordinate(noise))[0] ** 2 / 2)


def _noise_cost(series: DataSeries, means: Array, noise: float) -> float:
    log_kernel = series.loss.log_kernel(series.y, means, np.asarray(noise), series.trials)
    return _noise_penalty(series, noise) - float(log_kernel.sum())


def _best_noise(series: DataSeries, means: Array) -> float:
    prior = series.observed.noise_prior
    if prior and not prior.is_range:
        mode = prior.residual.mode
        ends = np.clip(
            prior.residual.knots[[0, -1]], mode - _FARTHEST_COORDINATE, mode + _FARTHEST_COORDINATE
        )
        if math.isfinite(prior.high) or prior.low > 0:
            # Further out, the value would round to an end of the prior's range.
            ends = np.clip(ends, -_FARTHEST_COORDINATE, _FARTHEST_COORDINATE)
        return _minimise_noise_cost(series, means, prior.value, ends)
    low, high = noise_range(series)
    if series.noise_kind == "sd":
        residuals = series.loss.residuals(series.y, means, np.asarray(1.0), series.trials)
        return float(np.clip(np.sqrt(np.mean(residuals**2)), low, high))
    return _minimise_noise_cost(series, means, np.exp, np.log([low, high]))


def noise_range(series: DataSeries) -> tuple[float, float]:
    """The range, above 0, in which a series' own noise is sought."""
    low, high = DISPERSION_RANGE
    if series.noise_kind == "sd":
        low, high = _LEAST_SD * size_of(series.observed), math.inf
    if prior := series.observed.noise_prior:
        return prior.low or min(low, prior.high / 2), prior.high
    return low, high


def _minimise_noise_cost(
    series: DataSeries, means: Array, noise_at: Callable[[float], Array], ends: Array
) -> float:
    best = optimize.minimize_scalar(lambda w: _noise_cost(series, means, float(noise_at(w))), bounds=ends)
    return float(noise_at(best.x))
