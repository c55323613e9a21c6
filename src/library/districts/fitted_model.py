"""What a fitted model predicts, for a district or for a user's own model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from library.districts.calibration import BURN_IN, OBSERVE
from library.districts.predictive import CountDistribution
from library.districts.setting import DistrictSetting, burn_in_of, is_district
from library.signatures import Array
from machines import Fit, Machine, solve
from wiring import cached_property

# The derivatives behind a prediction interval are differences over this many standard deviations.
_DIFFERENCE = 0.05
# This leaves the solver's error far below those differences.
_RTOL = 1e-6


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model with fitted values, which predicts the counts in all the periods of its setting.

    Attributes:
        setting: The place and the periods.
        fit: The fitted values and their uncertainty.
        machine: The fit's own machine, or one with the same values and some interventions.
        reporting: The share of infections that are counted, unless it was fitted.
    """

    setting: DistrictSetting
    fit: Fit
    machine: Machine
    reporting: float

    def table(self) -> pd.DataFrame:
        """`predicted`, and the 95% prediction interval from `low` to `high`."""
        if is_district(self.machine):
            return self.distribution().table()
        other = None if self.machine is self.fit.machine else self.machine
        return self.fit.forecast(self.setting.periods, machine=other)

    def distribution(self) -> CountDistribution:
        periods = self.setting.periods
        dispersion = self.fit.dispersion or np.inf
        if not is_district(self.machine):
            return CountDistribution(periods, *self._sampled_runs, dispersion)
        most = self.reporting * self.setting.population
        return CountDistribution.lognormal(periods, *self._linearisation, dispersion, most)

    @cached_property
    def _linearisation(self) -> tuple[Array, Array]:
        """A district's expected counts, and the slopes of their logarithms along independent errors.

        This is Laplace's approximation. It takes one run for each fitted value, where running the model for
        samples of the values would take a thousand.
        """
        edges = self.setting.edges
        names = list(self.fit.params)
        estimate = np.array(list(self.fit.params.values()))
        # Entries such as shocks[3] are set as whole arrays, which is far quicker.
        arrays = pd.Index([name.partition("[")[0] for name in names])
        entries = {name: (arrays == name, np.shape(self.machine.params[name])) for name in arrays.unique()}

        def expected(values: Array) -> Array:
            params = {name: values[is_own].reshape(shape) for name, (is_own, shape) in entries.items()}
            return self.reporting * _infections(self.machine.with_params(params), edges[0] - BURN_IN, edges)

        predicted = expected(estimate)
        # Each row moves the values by one standard deviation, independently of the other rows.
        directions = np.linalg.cholesky(self.fit.covariance.loc[names, names].to_numpy()).T
        changes = np.array([expected(estimate + _DIFFERENCE * each) - predicted for each in directions])
        slopes = np.divide(changes / _DIFFERENCE, predicted, out=np.zeros_like(changes), where=predicted > 0)
        return predicted, slopes

    @cached_property
    def _sampled_runs(self) -> tuple[Array, Array]:
        """Any other model's expected counts: at the fitted values, and for each sample of them."""
        day_zero = pd.Timestamp(self.machine.day_zero or self.setting.periods[0].start_time)
        edges = self.setting.edges + (self.setting.day_zero - day_zero).days
        begin = -burn_in_of(self.machine)
        predicted = self.fit.params.get("reporting", self.reporting) * _infections(self.machine, begin, edges)
        shares = np.reshape(np.asarray(self.fit.sample().get("reporting", self.reporting)), (-1, 1))
        return predicted, shares * self.fit.derived(lambda sampled: _infections(sampled, begin, edges))


def _infections(machine: Machine, begin: float, edges: Array) -> Array:
    """The new infections between each two edges, in a run that starts on the day `begin`."""
    run = solve(machine, (begin, edges[-1]), t_eval=edges, rtol=_RTOL)
    return np.maximum(np.diff(run.total(OBSERVE)), 0)
