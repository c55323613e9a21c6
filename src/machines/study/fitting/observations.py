"""`Observed`: data, what in a machine they measure, and how they scatter about it."""

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
import pandas
from numpy.typing import ArrayLike
from scipy import stats

from machines.expression.tables import Mask
from machines.study.fitting.losses import LOSSES, Loss
from machines.study.fitting.timeline import plain_index
from machines.study.fitting.traced_loss import LossFunction
from machines.study.search.priors import FrozenDistribution, Prior, PriorLike
from wiring import cached_property, listing

# A delay may have this much of its mass below 0, as a normal one does. That part is cut off.
_MOST_NEGATIVE_DELAYS = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Observed:
    """A series of data and its observation model, for `fit`, `infer` or `pfilter`.

    ```python
    Observed(monthly_cases, "host.incidence", "negative_binomial", reporting=(0.01, 1))
    Observed(surveys["positive"], "host.prevalence", "binomial", trials=surveys["tested"])
    Observed(cases_by_district, "*.incidence", "negative_binomial", reporting="rho", noise="k")
    ```

    Attributes:
        data: Values at days or dates; or, by periods or intervals, totals of `observe` over each (for
            `"binomial"`, its mean). NaN is skipped. A DataFrame is one series for each column, whose name
            takes the place of the `*` in `observe`.
        observe: The name of a state, an output or a flow. For a Series, a name with `*.` in front is the
            sum of all that it matches.
        loss: `"least_squares"`, `"lognormal"` (the model gives the median), `"poisson"`,
            `"negative_binomial"`, or `"binomial"` (the data count positives; the model gives their share).
            Or a function `(y, mean, p)` that gives minus the log-likelihood of one observation. Its `mean`
            includes `reporting`, and `p` holds the machine's parameters.
        reporting: The share that is observed: a number, a `(low, high)`, a prior, or the name of one of the
            machine's parameters, which several series can then share.
        noise: The standard deviation (of the logarithm, for `"lognormal"`), or the negative binomial's k, in
            any of the same forms. By default it is estimated.
        trials: For `"binomial"`, how many were tested: one number, or one for each of the data.
        delay: A frozen `scipy.stats` distribution of the time from an event to its report.
    """

    data: pandas.Series | pandas.DataFrame
    observe: str
    loss: str | LossFunction = "least_squares"
    _: KW_ONLY
    reporting: float | PriorLike | str = 1.0
    noise: float | PriorLike | str | None = None
    trials: ArrayLike | pandas.Series | pandas.DataFrame | None = None
    delay: FrozenDistribution | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.observe, str):
            raise TypeError(f"observe must name a state, an output or a flow, not {self.observe!r:.60}.")
        if not (self.loss in LOSSES if isinstance(self.loss, str) else callable(self.loss)):
            raise ValueError(f"there is no loss {self.loss!r}. The losses are {listing(LOSSES)}.")
        if isinstance(self.data, pandas.DataFrame) and "*" in self.observe:
            self.by_column()  # Each column checks itself.
            return
        object.__setattr__(self, "data", _as_floats(self.data))
        self._check_trials()
        _ = self.reporting_prior, self.noise_prior
        self._check_delay()
        self._check_values()

    def by_column(self) -> list["Observed"]:
        """One `Observed` for each column of a DataFrame; or for a Series, only this one."""
        if not isinstance(self.data, pandas.DataFrame):
            return [self]
        columns = self.data.columns
        if not len(columns) or not columns.is_unique or columns.nlevels > 1:
            raise ValueError(
                f"the data of {self.observe} need one column for each series, each with a name of its own, "
                f"but the columns are {columns.tolist()!r:.80}."
            )
        return [self._column(column) for column in columns]

    def _column(self, column: Hashable) -> "Observed":
        before, _, after = self.observe.partition("*")
        # A column may have the whole name, such as "north.incidence", or only the "north".
        part = str(column).removeprefix(before).removesuffix(after)
        trials = self.trials
        if isinstance(trials, pandas.DataFrame):
            if column not in trials:
                raise ValueError(f"the data have a column {column!r}, but the trials have none.")
            trials = trials[column]
        return replace(
            self,
            data=self.data[column],
            observe=before + part + after,
            reporting=self.reporting.replace("*", part)
            if isinstance(self.reporting, str)
            else self.reporting,
            noise=self.noise.replace("*", part) if isinstance(self.noise, str) else self.noise,
            trials=trials,
        )

    @property
    def built_in(self) -> Loss | None:
        """The row of `LOSSES`, or None for a user's function."""
        return LOSSES[self.loss] if isinstance(self.loss, str) else None

    @property
    def loss_name(self) -> str:
        return self.loss if isinstance(self.loss, str) else getattr(self.loss, "__name__", "user's")

    @cached_property
    def is_seen(self) -> Mask:
        """Which of the data are used: those that are not NaN, and that have some trials."""
        has_trials = self.trials > 0 if isinstance(self.trials, pandas.Series) else True
        return np.asarray(self.data.notna() & has_trials)

    @cached_property
    def reporting_prior(self) -> Prior | None:
        """None if the share that is reported is a number or a parameter."""
        given = self.reporting
        if isinstance(given, str):
            return None
        if isinstance(given, Real | float):
            prior, low, high = None, float(given), float(given)
        else:
            prior = Prior.of("reporting", given, (0, 1))
            low, high = prior.low, prior.high
        if not (low >= 0 and 0 < high <= 1):
            raise ValueError(
                f"reporting is the share that is observed, above 0 and at most 1, not {given!r}."
            )
        return prior

    @cached_property
    def noise_prior(self) -> Prior | None:
        """None if the noise is left out, or is a number or a parameter."""
        given = self.noise
        if given is None:
            return None
        if self.built_in is None:
            raise ValueError(
                f"the loss of {self.observe} is a function, which takes no noise. Give the machine a "
                "parameter for it, and read that from p."
            )
        if self.built_in.noise is None:
            raise ValueError(
                f"the {self.loss} loss of {self.observe} has no noise to set. For more scatter, use "
                '"negative_binomial".'
            )
        if isinstance(given, str):
            return None
        name = f"noise.{self.observe}"
        if isinstance(given, Real | float):
            prior, is_positive = None, 0 < float(given) < math.inf
        else:
            prior = Prior.of(name, given, (0, math.inf))
            is_positive = prior.low >= 0
        if not is_positive:
            raise ValueError(f"{name} must be above 0, not {given!r}.")
        return prior

    def _check_trials(self) -> None:
        if (self.trials is None) == (self.loss == "binomial"):
            raise ValueError(
                f'the loss of {self.observe} is "{self.loss_name}", and trials, the numbers tested, go with '
                '"binomial" and with no other.'
            )
        if self.trials is None:
            return
        index = self.data.index
        trials = trials_along(index, self.trials)
        lacks_trials = self.data.notna() & ~((trials >= 0) & (trials < math.inf))
        if len(bad := np.flatnonzero(lacks_trials | ((trials == 0) & (self.data > 0)))):
            raise ValueError(
                f"{self.observe} has {self.data.iloc[bad[0]]:g} positives at {index[bad[0]]}, but the trials "
                f"there are {trials.iloc[bad[0]]:g}."
            )
        object.__setattr__(self, "trials", trials)

    def _check_delay(self) -> None:
        if self.delay is None:
            return
        if not isinstance(getattr(self.delay, "dist", None), stats.rv_continuous | stats.rv_discrete):
            raise TypeError(
                f"the delay of {self.observe} must be a frozen distribution of scipy.stats, such as "
                f"stats.gamma(4, scale=1.5), not {self.delay!r:.60}."
            )
        negative = np.asarray(self.delay.cdf(-1e-9))
        if negative.ndim or np.isnan(negative):
            raise ValueError(f"the delay of {self.observe} is not one distribution: check its numbers.")
        if negative > _MOST_NEGATIVE_DELAYS:
            raise ValueError(
                f"a report cannot come before its event, but {negative:.0%} of the delays of {self.observe} "
                "are negative. Use a distribution that starts at 0, such as stats.gamma."
            )

    def _check_values(self) -> None:
        if self.built_in is None:
            return
        values = self.data.to_numpy()
        has_trials = self.trials is not None
        trials = np.asarray(self.trials) if has_trials else np.ones(len(values))
        if len(bad := np.flatnonzero(self.is_seen & ~self.built_in.allows(values, trials))):
            of = f", of {trials[bad[0]]:g} trials" if has_trials else ""
            advice = " Make it NaN to skip it, or use a loss for counts." if self.loss == "lognormal" else ""
            raise ValueError(
                f"the {self.loss} loss {self.built_in.needs}, but the data of {self.observe} at "
                f"{self.data.index[bad[0]]} is {values[bad[0]]:g}{of}.{advice}"
            )
        if has_trials and np.nanmax(values, initial=0) <= 1 and np.any(values % 1 > 0):
            raise ValueError(
                f"the binomial loss is for counts of positives, but the data of {self.observe} look like "
                "shares. Multiply them by the trials."
            )

    def __repr__(self) -> str:
        count = sum(each.is_seen.sum() for each in self.by_column())
        return f"<Observed {self.observe}: {count} values, {self.loss_name}>"


def trials_along(index: pandas.Index, trials: ArrayLike | pandas.Series) -> pandas.Series:
    """The trials at each label, from a number, a list in the index's order, or a Series with its labels."""
    try:
        if isinstance(trials, pandas.Series):
            trials = trials.set_axis(plain_index(trials.index))
            trials = trials if trials.index.equals(index) else trials.reindex(index)
        return pandas.Series(np.broadcast_to(np.asarray(trials, dtype=float), len(index)), index)
    except (TypeError, ValueError):
        raise ValueError(
            f"trials must be one number, or one for each of the {len(index)} labels, not {trials!r:.60}."
        ) from None


def _as_floats(data: pandas.Series) -> pandas.Series:
    if not isinstance(data, pandas.Series):
        hint = ""
        if isinstance(data, pandas.DataFrame):
            hint = ' Choose one of its columns. To fit them all, observe a pattern such as "*.incidence".'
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
