"""What `infer` returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from machines.expression.tables import Array
from machines.model.names import BadName
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.forecast import Estimate
from machines.study.inference.convergence import effective_size, r_hat
from wiring import cached_property, listing, suggestion

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_MOST_PANELS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Posterior(Estimate):
    """Draws of the unknowns, given the data.

    Attributes:
        draws: An xarray Dataset along `chain` and `draw`, with a variable for each name in `free`, and for
            each `reporting` and `noise.<observe>` that was unknown.
        statistics: The sampler's record of each draw, under ArviZ's names. `failed` marks those whose
            trajectory was cut at a run that failed.
    """

    draws: xarray.Dataset
    statistics: xarray.Dataset
    calibration: Calibration

    @property
    def params(self) -> dict[str, float]:
        """The median of each."""
        return {name: float(np.median(draws)) for name, draws in self._arrays.items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The central 95% of each, as `(low, high)`."""
        ends = {name: np.quantile(draws, [0.025, 0.975]) for name, draws in self._arrays.items()}
        return {name: (float(low), float(high)) for name, (low, high) in ends.items()}

    def summary(self) -> pandas.DataFrame:
        """By name: `mean`, `sd`, `ess` (effective draws), and `r_hat` (near 1 if the chains agree)."""
        return self._summary.copy()

    def to_arviz(self) -> Any:
        """An `InferenceData` for ArviZ 0.x, or the `xarray.DataTree` that ArviZ 1.x takes."""
        import xarray

        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        groups = {"posterior": self.draws.copy(), "sample_stats": self.statistics.copy()}
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)

    def plot(self, names: Iterable[str] | str | None = None) -> Figure:
        """Each series with its 95% band, and each chain's draws of these names, or of the first 12."""
        from machines.present.estimates import plot_posterior

        known = self._arrays
        chosen = (
            list(known)[:_MOST_PANELS]
            if names is None
            else [names]
            if isinstance(names, str)
            else list(names)
        )
        if unknown := [name for name in chosen if name not in known]:
            raise BadName(f"there are no draws of {unknown[0]!r}. {suggestion(unknown[0], known)}")
        figure, panels = plot_posterior({name: known[name] for name in chosen}, len(self.calibration.streams))
        self._plot_series(panels)
        return figure

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return {str(name): each.to_numpy() for name, each in self.draws.items()}

    @cached_property
    def _summary(self) -> pandas.DataFrame:
        rows = [(x.mean(), x.std(ddof=1), effective_size(x), r_hat(x)) for x in self._arrays.values()]
        return pandas.DataFrame(rows, list(self._arrays), ["mean", "sd", "ess", "r_hat"])

    def _draws(self, count: int) -> tuple[Array, Array]:
        """Evenly spaced through all the chains."""
        flat = {name: draws.ravel() for name, draws in self._arrays.items()}
        chosen = np.linspace(0, self.statistics["lp"].size, count, endpoint=False).astype(int)
        noises = [
            flat[s.noise_name][chosen] if s.observed.noise_prior else np.full(count, s.observed.noise or 1.0)
            for s in self.calibration.streams
        ]
        return np.column_stack([flat[name][chosen] for name in self.calibration.names]), np.column_stack(
            noises
        )

    def _centre(self) -> None:
        return None

    def __repr__(self) -> str:
        intervals, (chains, draws) = self.intervals, self.statistics["lp"].shape
        shown = (
            f"{n} = {x:.4g} ({intervals[n][0]:.4g} to {intervals[n][1]:.4g})" for n, x in self.params.items()
        )
        return f"<Posterior of {chains} chains of {draws} draws: {listing(shown)}>"

    def _repr_html_(self) -> str:
        return str(self._summary.to_html(float_format="{:.4g}".format, max_rows=60))
