"""Which parameters matter: near one point, and over whole ranges."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas

from machines.analyse.reproduction.numbers import r0
from machines.api.machine import Machine, check_machine
from machines.model.names import Selection
from machines.present.progress import progress
from machines.present.ranking import Ranking
from machines.study.sweeping.sweep import sweep
from machines.study.variables import Settings, checked_ranges

# Differences of the fourth order allow a step long enough that a solver's error does not show.
# Shorter ones are for a quantity that bends within it, as near a threshold.
_STEPS = (1e-3, 1e-4, 1e-5, 1e-6)
_BEND = 1e-3
_CENTRAL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
_FORWARD = {1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
_STENCILS = (_CENTRAL, _FORWARD, {-k: -weight for k, weight in _FORWARD.items()})


def elasticities(
    quantity: Callable[..., float],
    machine: Machine,
    params: Mapping[str, Any] | None = None,
    wrt: Iterable[str] | None = None,
) -> pandas.Series:
    """(p/q)·dq/dp for each parameter p: the percent by which q changes when p changes by one percent.

    `quantity` is `r0` or any function of `(machine, params)`. The result is by full path, or by the names in
    `wrt`; all that one name matches are changed together.
    """
    check_machine(machine, "what is analysed")
    space, params = machine.model.spec.params, {} if params is None else dict(params)
    values = space.updated(machine.model.values, params)
    names = space.layout.labels if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
    selections = [space.select(name, values) for name in names]
    given = {name: space.select(name, machine.model.values) for name in params}

    def at(changes: Mapping[str, Any]) -> float:
        result = quantity(machine, Settings(machine, {**params, **changes}))
        if np.ndim(result) or not math.isfinite(result):
            raise ValueError(
                f"the quantity must be one finite number, not {result!r:.60} (with {dict(changes)})."
            )
        return float(result)

    def elasticity(name: str, selection: Selection) -> float:
        value = selection.read(values)
        if not np.any(np.isfinite(value) & (value != 0)):
            return 0.0
        best, least = math.nan, math.inf
        for step in _STEPS:
            estimate, doubt = difference(name, selection, step)
            if doubt < least:
                best, least = estimate, doubt
            if doubt < _BEND:
                break
        return best

    def difference(name: str, selection: Selection, step: float) -> tuple[float, float]:
        """The elasticity, and how far an estimate of lower order is from it."""
        value, (low, high) = selection.read(values), (bound[selection.index] for bound in space.bounds)
        for stencil in _STENCILS:
            moved = {k: value * (1 + k * step) for k in stencil}
            if all(np.all((low <= each) & (each <= high)) for each in moved.values()):
                rise = {k: (at(changes(name, selection, moved[k])) - base) / (step * base) for k in stencil}
                fine = sum(weight * rise[k] for k, weight in stencil.items())
                i, j = sorted(stencil, key=abs)[:2]
                rough = (j * rise[i] / i - i * rise[j] / j) / (j - i)
                return fine, abs(fine - rough) / max(abs(fine), 1)
        raise ValueError(f"the bounds of {name} leave it no room to change.")

    def changes(name: str, selection: Selection, value: Any) -> dict[str, Any]:
        if not params:
            return {name: value}
        moved, reached = values.copy(), set(selection.index.flat)
        selection.write(moved, value)
        # The quantity may read these numbers under the names that they were given by.
        aliases = {
            alias: each.read(moved) for alias, each in given.items() if reached.issuperset(each.index.flat)
        }
        if len(selection.paths) == 1:
            return aliases | {name: value}
        # Full paths, since the machine's own values may differ where the given ones agree.
        return aliases | dict(
            zip(selection.paths, value if selection.every else [value] * len(selection.paths), strict=True)
        )

    base, found = at({}), []
    if base == 0:
        raise ValueError("the quantity is 0 here, so it has no elasticities.")
    with progress(len(names), "parameter") as bar:
        for name, selection in zip(names, selections, strict=True):
            found.append(elasticity(name, selection) + 0.0)
            bar.update()
    return pandas.Series(found, index=pandas.Index(names, name="parameter"), name="elasticity", dtype=float)


def prcc(
    quantity: Callable[..., float],
    machine: Machine,
    params: Mapping[str, Any] | None = None,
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


def _partial_correlation(ranks: Any, k: int) -> float:
    """Between column k and the last, once the other columns are regressed out of both."""
    pair, others = ranks[:, [k, -1]], np.delete(ranks[:, :-1], k, axis=1)
    x, y = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
    if y @ y < 1e-20 * (pair[:, 1] @ pair[:, 1]):
        return 0.0  # The others explain it all.
    return float(np.clip(x @ y / math.sqrt((x @ x) * (y @ y)), -1, 1))
