"""What `optimize` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from machines.api.inputs import close
from machines.api.machine import Machine
from machines.api.solution import Solution
from machines.api.solve import solve
from machines.expression.tables import Array
from machines.study.deciding.controls import Schedule
from machines.study.deciding.outcomes import Observable
from machines.study.fitting.prediction import RTOL
from wiring import cached_property

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A plot cuts the run into so many equal bins.
_PLOT_BINS = 500


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best choice that was found.

    Attributes:
        value: The least that `minimize` came to.
        params: The chosen parameters and initial values, by the names in `free`.
        inputs: Each chosen input: a step `Series` for `solve`, and also an array with each piece's value.
        totals: What `minimize` and each of the `limits` came to.
        starts: The value that each start led to, best first; infinite if it met no limit or failed.
        machine: The machine with `params`.
        tspan: The start and the end of the run.
        free: The range that each choice had.
        peaks: The highest that each name in `peaks` gets.
        burn_in: The days that are run before `tspan`.
    """

    value: float
    params: dict[str, float | Array]
    inputs: dict[str, Schedule]
    totals: dict[str, float]
    starts: tuple[float, ...]
    machine: Machine = field(repr=False)
    tspan: tuple[float, float] = field(repr=False)
    free: Mapping[str, tuple[float, float]] = field(repr=False)
    peaks: dict[str, float] = field(default_factory=dict)
    burn_in: float = field(default=0, repr=False)

    @cached_property
    def solution(self) -> Solution:
        """The run over `tspan` with these choices. It continues from the burn-in, if there is one."""
        return self._solve(None)

    def _solve(self, times: Array | None) -> Solution:
        run = partial(solve, self.machine, inputs=self.inputs, rtol=RTOL, atol=1e-12)
        start = self.tspan[0]
        earlier = run((start - self.burn_in, start)) if self.burn_in else None
        return run(self.tspan, history=earlier, t_eval=times)

    def plot(self) -> Axes:
        """Panels of what is minimised and limited over the run, then of the choices. Gives the first."""
        from machines.present.optimum import plot_optimum

        edges = np.linspace(*self.tspan, _PLOT_BINS + 1)
        binned = self._solve(edges)
        model = self.machine.model
        body = close(model, self.inputs).body
        outcomes = {}
        for name in self.totals | self.peaks:
            observable = Observable(model.spec, body, name)
            if observable.is_state or name in self.peaks:
                times = np.union1d(edges, self.solution.t)
                rows = np.reshape(self.solution(times)[name], (-1, len(times)))
                outcomes[name] = times, rows.T if observable.is_ratio else rows.sum(axis=0)
            else:
                # A rate is shown by its mean in each bin, since samples could all miss a purchase of one day.
                running_total = _summed(binned.total(name), len(edges))
                outcomes[name] = (edges[:-1] + edges[1:]) / 2, np.diff(running_total) / np.diff(edges)
        inputs = {name: (np.append(each.times, edges[-1]), each.values) for name, each in self.inputs.items()}
        return plot_optimum(self.tspan, outcomes, inputs, self.params, self.free)


def _summed(values: Array, times: int) -> Array:
    """The sum of all that a name matches, at each time."""
    return np.asarray(np.reshape(values, (-1, times)).sum(axis=0))
