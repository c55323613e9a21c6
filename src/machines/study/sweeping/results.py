"""The results of a sweep as plain arrays, with what is needed to label them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from machines.analyse.equilibria.equilibrium import Equilibrium, all_states
from machines.api.dates import as_dates
from machines.api.solution import Solution
from machines.expression.tables import Array
from machines.integrate.output import DEFAULT_TIMES
from machines.model.names import Layout
from machines.solvers.memory import check_fits


@dataclass(frozen=True)
class ResultLabels:
    """What the numbers from one run mean.

    Attributes:
        axes: The name of each axis, such as "t", with the labels along it.
        names: If there are several quantities, their names. They lie along one more axis, the last.
        title: The name of the quantity, if there is only one.
        has_stability: Whether one more number follows the named ones: 1 for a stable equilibrium, or else 0.
        dates: The date of each time along "t", if the runs were given dates.
    """

    axes: dict[str, NDArray[np.generic]] = field(default_factory=dict)
    names: Layout | None = None
    title: str | None = None
    has_stability: bool = False
    dates: NDArray[np.datetime64] | None = None


@dataclass
class ResultChunk:
    """The results of some runs. If they all failed, the `data` and `labels` may be unknown.

    Attributes:
        data: The numbers, with a first axis of runs. They are NaN where a run failed or ended early.
        labels: What the other axes mean.
        errors: Why runs failed, by their positions in the chunk.
        notes: Warnings about runs that did not fail, by their positions in the chunk.
    """

    data: Array | None
    labels: ResultLabels | None
    errors: dict[int, Exception]
    notes: dict[int, str] = field(default_factory=dict)

    def insert(self, rows: slice, part: ResultChunk, runs: int) -> None:
        """Put a smaller chunk in these rows of this one, which has so many `runs` in all."""
        self.errors |= {rows.start + i: error for i, error in part.errors.items()}
        self.notes |= {rows.start + i: note for i, note in part.notes.items()}
        if part.data is None or part.labels is None:
            return
        _check_alike(part.labels, self.labels or part.labels)
        # The runs so far may all have been ended by an event sooner than these.
        if self.data is None or part.data[0].size > self.data[0].size:
            advice = "Keep fewer names with keep=, or fewer times with t_eval=."
            check_fits(runs * part.data[0].size, f"the results of {runs:,} runs", advice)
            larger = np.full((runs, *part.data.shape[1:]), np.nan)
            if self.data is not None:
                larger[_corner(self.data.shape)] = self.data
            self.data = larger
            self.labels = part.labels
        self.data[rows][_corner(part.data.shape)] = part.data


def _corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Where an array of this shape lies at the beginning of a larger one."""
    return tuple(slice(length) for length in shape)


def _check_alike(one: ResultLabels, other: ResultLabels) -> None:
    """One run may end earlier than another; they may differ in nothing else."""
    if one is other:
        return
    first, second = (
        (list(labels.axes), labels.names and (labels.names.paths, labels.names.shapes))
        for labels in (one, other)
    )
    axes = zip(one.axes.values(), other.axes.values(), strict=False)
    if first != second or not all(np.array_equal(a[: len(b)], b[: len(a)]) for a, b in axes):
        raise ValueError("the runs of a sweep must give the same names and times. Give each the same t_eval.")


def as_numbers(result: object, title: str | None) -> tuple[Array, ResultLabels]:
    """Whatever a user's task returned, as an array and its labels. A bare array gets the `title`."""
    if isinstance(result, Solution):
        return _of_solution(result)
    if isinstance(result, Equilibrium):
        states, values = all_states(result)
        return np.append(values, result.stable), ResultLabels(names=states, has_stability=True)
    if isinstance(result, Mapping):
        arrays = [np.asarray(value, dtype=float) for value in result.values()]
        names = Layout("name", map(str, result), [array.shape for array in arrays])
        return np.concatenate([array.ravel() for array in arrays]), ResultLabels(names=names)
    try:
        array = np.asarray(result)
    except ValueError:  # Its parts differ in shape.
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"a task must return numbers, a dict of them, a Solution or an Equilibrium, not {result!r:.60}."
        )
    if hasattr(result, "to_frame") and hasattr(result, "index"):  # It is a pandas Series.
        axes = {result.index.name or "name": result.index.to_numpy()}
    else:
        axes = {f"axis_{k}": np.arange(length) for k, length in enumerate(array.shape)}
    return array.astype(float), ResultLabels(axes, title=title)


def _of_solution(solution: Solution) -> tuple[Array, ResultLabels]:
    """Each run has its own steps, so one that was given no `t_eval` is read at even times instead."""
    reader = solution.reader
    if reader.trajectory.is_at_steps:
        even = np.linspace(*reader.trajectory.problem.span, DEFAULT_TIMES)
        times = even[even <= solution.t[-1]]
        names, rows = reader.stored(times)
    else:
        times = solution.t
        names, rows = reader.stored()
    dates = as_dates(solution.spec, times) if solution.is_dated else None
    return rows.T, ResultLabels({"t": times}, names, dates=dates)
