"""Which parameters matter: near one point, and over whole ranges."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas
from numpy.typing import ArrayLike

from machines.analyse.reproduction.numbers import r0
from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.model.names import Selection
from machines.present.progress import progress
from machines.present.ranking import Ranking
from machines.study.sweeping.sweep import sweep
from machines.study.variables import Settings, checked_ranges
from wiring import cached_property

# Relative steps. Differences of the fourth order allow one long enough that a solver's error does not show.
# The shorter ones are for a quantity that bends within it, as near a threshold.
_STEPS = (1e-3, 1e-4, 1e-5, 1e-6)
# A step is short enough once differences of the second and the fourth order agree to this.
_AGREEMENT = 1e-3
# The weight of the change in the quantity at each multiple of the step. One-sided ones serve at a bound.
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
_BACKWARD = {-k: -weight for k, weight in _FORWARD.items()}


def elasticities(
    quantity: Callable[..., float],
    machine: Machine,
    params: Mapping[str, ArrayLike] | None = None,
    wrt: Iterable[str] | None = None,
) -> pandas.Series:
    """(p/q)·dq/dp for each parameter p: the percent by which q changes when p changes by one percent.

    `quantity` is `r0` or any function of `(machine, params)`. The result is by full path, or by the names in
    `wrt`; all that one name matches are changed together.
    """
    check_machine(machine, "what is analysed")
    space = machine.model.spec.params
    differences = _FiniteDifferences(quantity, machine, {} if params is None else dict(params))
    names = space.layout.labels if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    selections = [space.select(name, differences.values) for name in names]
    if differences.base == 0:
        raise ValueError("the quantity is 0 here, so it has no elasticities.")
    found = []
    with progress(len(names), "parameter") as bar:
        for name, selection in zip(names, selections, strict=True):
            found.append(differences.elasticity(name, selection) + 0.0)  # Adding 0 turns −0 into 0.
            bar.update()
    return pandas.Series(found, index=pandas.Index(names, name="parameter"), name="elasticity", dtype=float)


class _ElasticityEstimate(NamedTuple):
    """An estimate of an elasticity, and its relative distance from an estimate of lower order."""

    elasticity: float
    error: float


class _FiniteDifferences:
    """Differentiates a quantity numerically, about the machine's values as changed by `params`.

    Attributes:
        values: All the parameter values at that point.
    """

    def __init__(
        self, quantity: Callable[..., float], machine: Machine, params: dict[str, ArrayLike]
    ) -> None:
        self._quantity = quantity
        self._machine = machine
        self._params = params
        self._space = machine.model.spec.params
        self.values = self._space.updated(machine.model.values, params)

    @cached_property
    def base(self) -> float:
        """The quantity at the point itself."""
        return self._at({})

    def elasticity(self, name: str, selection: Selection) -> float:
        value = selection.read(self.values)
        if not np.any(np.isfinite(value) & (value != 0)):
            return 0.0
        best = _ElasticityEstimate(math.nan, math.inf)
        for step in _STEPS:
            best = min(best, self._difference(name, selection, step), key=lambda each: each.error)
            if best.error < _AGREEMENT:
                break
        return best.elasticity

    def _difference(self, name: str, selection: Selection, step: float) -> _ElasticityEstimate:
        value = selection.read(self.values)
        low, high = (bound[selection.index] for bound in self._space.bounds)
        for weights in (_CENTRAL, _FORWARD, _BACKWARD):
            points = {k: value * (1 + k * step) for k in weights}
            if all(np.all((low <= point) & (point <= high)) for point in points.values()):
                break
        else:
            raise ValueError(f"the bounds of {name} leave it no room to change.")
        found = {k: self._at(self._changes(name, selection, point)) for k, point in points.items()}
        rise = {k: (quantity - self.base) / (step * self.base) for k, quantity in found.items()}
        fourth_order = sum(weight * rise[k] for k, weight in weights.items())
        i, j = sorted(weights, key=abs)[:2]
        second_order = (j * rise[i] / i - i * rise[j] / j) / (j - i)
        return _ElasticityEstimate(fourth_order, abs(fourth_order - second_order) / max(abs(fourth_order), 1))

    def _at(self, changes: Mapping[str, ArrayLike]) -> float:
        result = self._quantity(self._machine, Settings(self._machine, {**self._params, **changes}))
        if np.ndim(result) or not math.isfinite(result):
            raise ValueError(
                f"the quantity must be one finite number, not {result!r:.60} (with {dict(changes)})."
            )
        return float(result)

    def _changes(self, name: str, selection: Selection, value: Array) -> dict[str, ArrayLike]:
        """What to add to `params`, so that all that a name matches has this value."""
        if not self._params:
            return {name: value}
        moved = self.values.copy()
        selection.write(moved, value)
        # The quantity may read these numbers under the names that they were given by.
        reached = set(selection.index.flat)
        given = {alias: self._space.select(alias, self._machine.model.values) for alias in self._params}
        aliases = {
            alias: each.read(moved) for alias, each in given.items() if reached.issuperset(each.index.flat)
        }
        if len(selection.paths) == 1:
            return {**aliases, name: value}
        # Full paths, since the machine's own values may differ where the given ones agree.
        by_path = list(value) if selection.every else [value] * len(selection.paths)
        return {**aliases, **dict(zip(selection.paths, by_path, strict=True))}


def prcc(
    quantity: Callable[..., float],
    machine: Machine,
    params: Mapping[str, ArrayLike] | None = None,
    *,
    ranges: Mapping[str, tuple[float, float]],
    samples: int = 1000,
    seed: int = 0,
) -> pandas.DataFrame:
    """Partial rank correlations of a quantity with each parameter, over a Latin hypercube of their `ranges`.

    The table has `prcc` and `p_value` by name, and its `plot()` is a bar chart. They measure monotone
    influence.
    """
    from scipy import stats

    check_machine(machine, "what is analysed")
    _, low, high = checked_ranges(machine.with_params({} if params is None else params), ranges, "ranges")
    if not len(low):
        raise ValueError("ranges must name at least one parameter or initial value.")
    if not isinstance(samples, int | np.integer) or samples < len(low) + 3:
        raise ValueError(f"samples must be a whole number of at least {len(low) + 3}, not {samples!r}.")
    points = low + (high - low) * stats.qmc.LatinHypercube(len(low), rng=seed).random(samples)
    # Whatever a user's function calls its arguments, the second is for params.
    is_r0 = getattr(quantity, "func", quantity) is r0
    task = quantity if is_r0 else lambda machine, params: quantity(machine, params)
    results = sweep(task, machine, params, over=pandas.DataFrame(points, columns=list(ranges)))
    if getattr(results, "shape", None) != (samples,):
        raise TypeError("the quantity must return one number.")
    table = np.column_stack([points, results])[np.isfinite(results.to_numpy())]
    freedom = len(table) - len(low) - 1
    if freedom < 1 or np.ptp(table[:, -1]) == 0:
        raise ValueError(
            f"the quantity has only {len(set(table[:, -1]))} different finite values over these ranges."
        )
    ranks = stats.rankdata(table, axis=0)
    ranks -= ranks.mean(axis=0)
    correlations = np.array([_partial_correlation(ranks, k) for k in range(len(low))])
    with np.errstate(divide="ignore"):
        p_values = 2 * stats.t.sf(abs(correlations) * np.sqrt(freedom / (1 - correlations**2)), freedom)
    return Ranking(
        {"prcc": correlations, "p_value": p_values}, index=pandas.Index(list(ranges), name="parameter")
    )


def _partial_correlation(ranks: Array, k: int) -> float:
    """Between column k and the last, once the other columns are regressed out of both."""
    pair = ranks[:, [k, -1]]
    others = np.delete(ranks[:, :-1], k, axis=1)
    x, y = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
    if y @ y < 1e-20 * (pair[:, 1] @ pair[:, 1]):
        return 0.0  # The others explain it all.
    return float(np.clip(x @ y / math.sqrt((x @ x) * (y @ y)), -1, 1))
