"""`Observed`: one series of data, what in a machine it measures, and how it scatters."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas

from machines.study.fitting.clock import plain_index
from machines.study.fitting.losses import LOSSES
from machines.study.fitting.priors import Prior
from wiring import cached_property, listing


@dataclass(frozen=True, eq=False, repr=False)
class Observed:
    """One series, for `fit` or `infer`.

    ```python
    Observed(monthly_cases, "host.incidence", "negative_binomial", reporting=(0.01, 1))
    Observed(surveys["positive"], "host.prevalence", "binomial", trials=surveys["tested"])
    ```

    Attributes:
        data: Values at days or dates; or, by periods or intervals, totals of `observe` over each (for
            `"binomial"`, its mean). NaN is skipped.
        observe: The name of a state, an output or a flow. With `*.` in front, the sum of all that it matches.
        loss: `"least_squares"`, `"lognormal"` (the model gives the median), `"poisson"`,
            `"negative_binomial"`, or `"binomial"` (the data count positives; the model gives their share).
        reporting: The share that is observed: a number, a `(low, high)` or a prior.
        noise: The standard deviation (of the logarithm, for `"lognormal"`), or the negative binomial's k:
            a number, a `(low, high)` or a prior. By default it is estimated.
        trials: For `"binomial"`, how many were tested: one number, or one for each of the data.
    """

    data: pandas.Series
    observe: str
    loss: str = "least_squares"
    _: KW_ONLY
    reporting: Any = 1.0
    noise: Any = None
    trials: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.observe, str):
            raise TypeError(f"observe must name a state, an output or a flow, not {self.observe!r:.60}.")
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"there is no loss {self.loss!r}. The losses are {listing(LOSSES)}.")
        object.__setattr__(self, "data", _numbers(self.data))
        self._check_trials()
        _ = self.reporting_prior, self.noise_prior
        loss, values = LOSSES[self.loss], self.data.to_numpy()
        trials = None if self.trials is None else self.trials.to_numpy()
        if len(bad := np.flatnonzero(self.is_seen & ~loss.allows(values, trials))):
            of = "" if trials is None else f", of {trials[bad[0]]:g} trials"
            advice = " Make it NaN to skip it, or use a loss for counts." if self.loss == "lognormal" else ""
            raise ValueError(
                f"the {self.loss} loss {loss.needs}, but the data of {self.observe} at "
                f"{self.data.index[bad[0]]} is {values[bad[0]]:g}{of}.{advice}"
            )
        if trials is not None and np.nanmax(values, initial=0) <= 1 and np.any(values % 1 > 0):
            raise ValueError(
                f"the binomial loss is for counts of positives, but the data of {self.observe} look like "
                "shares. Multiply them by the trials."
            )

    def _check_trials(self) -> None:
        trials, index = self.trials, self.data.index
        if (trials is None) == (self.loss == "binomial"):
            raise ValueError(
                f'the loss of {self.observe} is "{self.loss}", and trials, the numbers tested, go with '
                '"binomial" and with no other.'
            )
        if trials is None:
            return
        trials = trials_along(index, trials)
        is_bad = self.data.notna() & ~((trials >= 0) & (trials < math.inf))
        if len(bad := np.flatnonzero(is_bad | ((trials == 0) & (self.data > 0)))):
            raise ValueError(
                f"{self.observe} has {self.data.iloc[bad[0]]:g} positives at {index[bad[0]]}, but the trials "
                f"there are {trials.iloc[bad[0]]:g}."
            )
        object.__setattr__(self, "trials", trials)

    @cached_property
    def is_seen(self) -> Any:
        """Which of the data are used."""
        return (self.data.notna() & (True if self.trials is None else self.trials > 0)).to_numpy()

    @cached_property
    def reporting_prior(self) -> Prior | None:
        given = self.reporting
        prior = None if isinstance(given, Real) else Prior.of("reporting", given, (0, 1))
        low, high = (prior.low, prior.high) if prior else (given, given)
        if not (low >= 0 and 0 < high <= 1):
            raise ValueError(
                f"reporting is the share that is observed, above 0 and at most 1, not {given!r}."
            )
        return prior

    @cached_property
    def noise_prior(self) -> Prior | None:
        given, name = self.noise, f"noise.{self.observe}"
        if given is None:
            return None
        if LOSSES[self.loss].noise is None:
            raise ValueError(
                f"the {self.loss} loss of {self.observe} has no noise to set. For more scatter, use "
                '"negative_binomial".'
            )
        prior = None if isinstance(given, Real) else Prior.of(name, given, (0, math.inf))
        if not (prior.low >= 0 if prior else 0 < given < math.inf):
            raise ValueError(f"{name} must be above 0, not {given!r}.")
        return prior

    def __repr__(self) -> str:
        return f"<Observed {self.observe}: {self.is_seen.sum()} values, {self.loss}>"


def trials_along(index: pandas.Index, trials: Any) -> pandas.Series:
    """A number, a list in the index's order, or a Series that is matched by its labels."""
    try:
        if isinstance(trials, pandas.Series):
            trials = trials.set_axis(plain_index(trials.index))
            trials = trials if trials.index.equals(index) else trials.reindex(index)
        return pandas.Series(np.broadcast_to(np.asarray(trials, dtype=float), len(index)), index)
    except (TypeError, ValueError):
        raise ValueError(
            f"trials must be one number, or one for each of the {len(index)} labels, not {trials!r:.60}."
        ) from None


def _numbers(data: Any) -> pandas.Series:
    if not isinstance(data, pandas.Series):
        hint = " Choose one of its columns." if isinstance(data, pandas.DataFrame) else ""
        raise TypeError(
            f"data must be a pandas Series, by day or by period, not a {type(data).__name__}.{hint}"
        )
    try:
        series = data.astype(float).set_axis(plain_index(data.index))
    except (TypeError, ValueError) as error:
        raise ValueError(f"the data must be numbers: {error}.") from None
    if len(bad := np.flatnonzero(np.isinf(series.to_numpy()))):
        raise ValueError(
            f"the data must be finite, but at {series.index[bad[0]]} it is {series.iloc[bad[0]]}."
        )
    return series
