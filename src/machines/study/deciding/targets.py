"""What `optimize` reads from each run: the objective, the totals that are limited, and the peaks.

A limit on a peak holds at every time, but a search can only hold it at a list of times. The list starts as an
even grid. Wherever the best run then passes the limit between two of them, the time of that maximum is added
and the search goes on. This is the exchange method of semi-infinite programming.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from numbers import Real

import numpy as np

from machines.expression.tables import Array
from machines.model.spec import ModelSpec
from machines.model.system import OpenSystem
from machines.study.deciding.outcomes import Observable, Period, RunSummary
from machines.study.fitting.measurement import Measurement

_FIRST_TIMES = 101
# A peak counts as within its limit if it passes it by no more than this share.
_PEAK_SLACK = 1e-5


@dataclass
class PeakLimit:
    """The most that one outcome may be at any time.

    Attributes:
        name: The user's name for it. An array of ratios has a limit for each element, under one name.
        outcome: What is read.
        limit: The most that it may be.
        times: The times at which the search holds it to that.
    """

    name: str
    outcome: RunSummary
    limit: float
    times: Array

    def add_violations(self, times: Array, values: Array) -> bool:
        """Add the time of each local maximum of these values that passes the limit. Say if there was one."""
        padded = np.concatenate([[-np.inf], values, [-np.inf]])
        is_maximum = (values > padded[:-2]) & (values >= padded[2:])
        is_over = values - self.limit > _PEAK_SLACK * (abs(self.limit) or abs(values).max())
        new = times[is_maximum & is_over]
        self.times = np.union1d(self.times, new)
        return bool(len(new))


@dataclass(frozen=True)
class Targets:
    """The readings of a run, in order: the objective, each limited total, and each peak at each of its times.

    Attributes:
        period: The times of the run.
        objective: What is minimised, by the user's name for it.
        totals: Each outcome that is limited, by the user's name for it.
        limits: The most that each of those may come to.
        peaks: The limits that hold at every time.
    """

    period: Period
    objective: tuple[str, Observable]
    totals: dict[str, Observable]
    limits: Mapping[str, float]
    peaks: list[PeakLimit]

    @classmethod
    def of(
        cls,
        spec: ModelSpec,
        system: OpenSystem,
        period: Period,
        minimize: str,
        limits: Mapping[str, float] | None,
        peaks: Mapping[str, float] | None,
    ) -> "Targets":
        limits = _checked_limits(limits, "limits", '{"cost": 1000}')
        grid = np.linspace(period.start, period.end, _FIRST_TIMES)
        peak_limits = [
            PeakLimit(name, outcome, limit, grid)
            for name, limit in _checked_limits(peaks, "peaks", '{"I": 500}').items()
            for outcome in Observable(spec, system, name).whole_if_additive()
        ]
        totals = {name: Observable(spec, system, name) for name in limits}
        return cls(period, (minimize, Observable(spec, system, minimize)), totals, limits, peak_limits)

    @property
    def summed(self) -> list[tuple[str, Observable]]:
        """The objective, and then each limited total."""
        return [self.objective, *self.totals.items()]

    def measurements(self) -> list[Measurement]:
        edges = np.array([self.period.start, self.period.end])
        totals = [observable.whole().over(edges) for _, observable in self.summed]
        return [*totals, *(peak.outcome.at(peak.times) for peak in self.peaks)]

    def names(self) -> list[str]:
        """What a message calls each reading."""
        of_peaks = (f"the peak of {peak.name}" for peak in self.peaks for _ in peak.times)
        return [*(name for name, _ in self.summed), *of_peaks]

    def bounds(self) -> Array:
        """The most that each reading after the objective may be."""
        of_peaks = (peak.limit for peak in self.peaks for _ in peak.times)
        return np.array([*self.limits.values(), *of_peaks], dtype=float)


def _checked_limits(limits: Mapping[str, float] | None, keyword: str, example: str) -> Mapping[str, float]:
    if not (limits is None or isinstance(limits, Mapping)):
        raise TypeError(f"{keyword} must map names to upper bounds, as in {example}, not {limits!r:.60}.")
    for name, bound in (limits or {}).items():
        if not (isinstance(bound, Real) and isfinite(bound)):
            raise ValueError(
                f"the limit on {name} must be one finite number, its upper bound, not {bound!r}."
            )
    return limits or {}
