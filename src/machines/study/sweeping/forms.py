"""The shape of what a run of a sweep gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from machines.analyse.equilibria.equilibrium import Equilibrium
from machines.api.solution import Solution
from machines.expression.tables import Array
from machines.integrate.output import DEFAULT_TIMES
from machines.model.names import Layout


@dataclass(frozen=True)
class Form:
    """What one run gives: values along `axes` (name to labels), and for each of `names` if there are any."""

    axes: dict[str, Any] = field(default_factory=dict)
    names: Layout | None = None
    title: str | None = None
    has_stability: bool = False


@dataclass
class Chunk:
    """`data` has a first axis of runs. If they all failed, it and the `form` may be unknown."""

    data: Array | None
    form: Form | None
    errors: dict[int, Exception]
    notes: dict[int, str] = field(default_factory=dict)


def as_numbers(result: Any, task: Any) -> tuple[Array, Form]:
    """Whatever a user's task returned, as an array and its labels."""
    if isinstance(result, Solution):
        reader = result.reader
        names = Layout.joined("name", [("", reader.states), ("", reader.outputs)])
        times: Any = np.linspace(*reader.trajectory.problem.span, DEFAULT_TIMES)
        times = times[times <= result.t[-1]] if reader.trajectory.is_at_steps else None
        return reader.table(None, times)[1].T, Form({"t": result.t if times is None else times}, names)
    if isinstance(result, Equilibrium):
        values = np.append(np.where(result._growing, np.inf, result._y), result.stable)
        return values, Form(names=result._machine.model.spec.states, has_stability=True)
    if isinstance(result, Mapping):
        arrays = [np.asarray(value, dtype=float) for value in result.values()]
        names = Layout("name", map(str, result), [array.shape for array in arrays])
        return np.concatenate([array.ravel() for array in arrays]), Form(names=names)
    title = getattr(task, "__name__", "").strip("<>") or None
    try:
        values = np.asarray(result)
    except ValueError:  # Its parts differ in shape.
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"a task must return numbers, a dict of them, a Solution or an Equilibrium, not {result!r:.60}."
        )
    if hasattr(result, "to_frame"):
        return values.astype(float), Form({result.index.name or "name": result.index.to_numpy()}, title=title)
    return values.astype(float), Form(
        {f"axis_{k}": np.arange(n) for k, n in enumerate(values.shape)}, title=title
    )


def check_alike(a: Form, b: Form) -> None:
    """One run may end earlier than another; they may differ in nothing else."""
    if a is b:
        return
    first, second = (
        (list(form.axes), form.names and (form.names.paths, form.names.shapes)) for form in (a, b)
    )
    pairs = zip(a.axes.values(), b.axes.values(), strict=False)
    if first != second or not all(np.array_equal(x[: len(y)], y[: len(x)]) for x, y in pairs):
        raise ValueError("the runs of a sweep must give the same names and times. Give each the same t_eval.")
