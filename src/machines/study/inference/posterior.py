"""What `infer` returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas

from machines.expression.tables import Array
from machines.model.names import BadName
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.estimate import SAMPLES, Estimate
from machines.study.inference.convergence import effective_size, r_hat, tail_effective_size
from wiring import cached_property, listing, suggestion

if TYPE_CHECKING:
    import arviz
    import xarray
    from matplotlib.figure import Figure

# A plot shows no more unknowns than this, unless it is given their names.
_MOST_PANELS = 12
# Another mode counts if its log density is within this of the best.
RIVAL_MODE = 4.0


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Estimate):
    """MCMC samples, or draws, from the posterior distribution of the unknowns.

    Attributes:
        draws: An xarray Dataset along `chain` and `draw`, with a variable for each name in `free`, and for
            each `reporting` and `noise.<observe>` that was unknown.
        statistics: The sampler's record of each draw, under ArviZ's names. `failed` marks those whose
            trajectory was cut at a run that failed.
        calibration: The model and its data.
    """

    draws: xarray.Dataset
    statistics: xarray.Dataset
    calibration: Calibration

    @property
    def params(self) -> dict[str, float]:
        """The posterior median of each unknown."""
        return {name: float(np.median(draws)) for name, draws in self._arrays.items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The central 95% credible interval of each unknown, as `(low, high)`."""
        ends = {name: np.quantile(draws, [0.025, 0.975]) for name, draws in self._arrays.items()}
        return {name: (float(low), float(high)) for name, (low, high) in ends.items()}

    def summary(self) -> pandas.DataFrame:
        """A row for each unknown: `mean`, `sd`, `ess`, `r_hat` and `ess_tail`.

        `ess` and `ess_tail` are the effective sample sizes for the bulk of the distribution and for its 5%
        and 95% quantiles. `r_hat` is near 1 if the chains agree.
        """
        return self._summary.copy()

    def to_arviz(self) -> arviz.InferenceData | xarray.DataTree:
        """An `InferenceData` for ArviZ 0.x, or the `xarray.DataTree` that ArviZ 1.x takes.

        Its `log_likelihood` group has one variable, `observed`, with the observations of all the series end
        to end, so that `arviz.loo` and `arviz.compare` need no more arguments. With `particles`, it has for
        each observation time the log-likelihood given the earlier data.
        """
        import xarray

        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        groups = {
            "posterior": self.draws.copy(),
            "sample_stats": self.statistics.copy(),
            "log_likelihood": self._pointwise_log_likelihood.copy(deep=True),
        }
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)

    def plot(self, names: Iterable[str] | str | None = None) -> Figure:
        """Each series with its 95% prediction interval, and the draws of these names, or of the first 12."""
        from machines.present.estimates import is_grid, plot_posterior

        known = self._arrays
        if names is None:
            names = list(known)[:_MOST_PANELS]
        chosen = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in chosen if name not in known]:
            raise BadName(f"there are no draws of {unknown[0]!r}. {suggestion(unknown[0], known)}")
        count = len(self.calibration.data.series)
        draws = {name: known[name] for name in chosen}
        figure, panels = plot_posterior(draws, count, self._traces(draws))
        self._plot_series(panels, is_grid(count))
        return figure

    def _traces(self, draws: dict[str, Array]) -> dict[str, Array]:
        """What `plot` also shows draw by draw, given the draws of which it shows histograms."""
        return {}

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return {str(name): each.to_numpy() for name, each in self.draws.items()}

    @cached_property
    def _summary(self) -> pandas.DataFrame:
        rows = [
            (x.mean(), x.std(ddof=1), effective_size(x), r_hat(x), tail_effective_size(x))
            for x in self._arrays.values()
        ]
        return pandas.DataFrame(rows, list(self._arrays), ["mean", "sd", "ess", "r_hat", "ess_tail"])

    @cached_property
    def _pointwise_log_likelihood(self) -> xarray.Dataset:
        """The log density of each observation at each draw, for which the model is run again."""
        import xarray

        calibration, data = self.calibration, self.calibration.data
        predictor = calibration.predictor()
        samples = self._all_samples()
        # A few hundred runs at a time keep the memory for their states small.
        chunks = np.split(samples, range(SAMPLES, len(samples), SAMPLES))
        log_densities = np.vstack(
            [data.log_densities(calibration.means(predictor, each), each) for each in chunks]
        )
        by_chain = log_densities.reshape(self.draws.sizes["chain"], self.draws.sizes["draw"], -1)
        coordinates = {
            "chain": self.draws["chain"],
            "draw": self.draws["draw"],
            "observation": range(len(data.y)),
            "series": ("observation", [each.label for each in data.series for _ in each.y]),
            "label": ("observation", [str(label) for each in data.series for label in each.data.index]),
        }
        return xarray.Dataset({"observed": (("chain", "draw", "observation"), by_chain)}, coordinates)

    def _all_samples(self) -> Array:
        return np.column_stack([self._arrays[name].ravel() for name in self.calibration.names])

    def _samples(self, count: int) -> Array:
        """Draws that are evenly spaced through all the chains."""
        samples = self._all_samples()
        return np.asarray(samples[np.linspace(0, len(samples), count, endpoint=False).astype(int)])

    def __repr__(self) -> str:
        intervals = self.intervals
        chains, draws = self.statistics["lp"].shape
        shown = (
            f"{n} = {x:.4g} ({intervals[n][0]:.4g} to {intervals[n][1]:.4g})" for n, x in self.params.items()
        )
        return f"<Posterior of {chains} chains of {draws} draws: {listing(shown)}>"

    def _repr_html_(self) -> str:
        return str(self._summary.to_html(float_format="{:.4g}".format, max_rows=60))


def other_mode_remarks(posterior: Posterior, modes: Iterable[Array]) -> list[str]:
    """All chains start at one mode, so R-hat cannot show another that they never reach."""
    for mode in modes:
        for name, value in zip(posterior.calibration.unknowns.names, mode, strict=False):
            draws = posterior.draws[name].to_numpy()
            if not draws.min() - draws.std() <= value <= draws.max() + draws.std():
                return [
                    f"the data are fitted about as well with {name} = {value:.4g}, which no chain reached: "
                    "the draws show only one of several modes. Choose between them with the priors."
                ]
    return []
