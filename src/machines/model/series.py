"""A table of values over time."""

from datetime import date
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from machines.expression.arrays import elementwise
from machines.expression.interpolation import interpolate, is_traced, look_up
from machines.expression.tables import ERROR, HOLD, REPEAT, Array, Table
from machines.expression.tracer import Tracer
from machines.model.names import Numbers

_OUTSIDE = {"error": ERROR, "hold": HOLD, "repeat": REPEAT}


class Series:
    """A table that boxes call as `series(t)`, and that `solve` takes as an input.

    Between its times it is a line, or with `kind="step"` the last value. Beyond them it is refused, held at
    its end values, or repeated with the period `times[-1] - times[0]`. A `name` serves only to word the
    refusal. `day_zero` is the date of time 0, and becomes that of any machine that reads the table. In a
    box's function, times and values may be parameters.
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        kind: Literal["linear", "step"] = "linear",
        outside: Literal["error", "hold", "repeat"] = "error",
        *,
        name: str = "",
        day_zero: date | str | None = None,
    ) -> None:
        if kind not in ("linear", "step"):
            raise ValueError(f'kind must be "linear" or "step", not {kind!r}.')
        if outside not in _OUTSIDE:
            raise ValueError(f'outside must be "error", "hold" or "repeat", not {outside!r}.')
        self._form = kind, _OUTSIDE[outside], name
        traced_times = _with_tracers(times)
        traced_values = _with_tracers(values)
        # What is traced has no value yet, so it gets a stand-in here, and the run checks it.
        x = _numbers(np.arange(len(traced_times)) if traced_times else times, "times")
        y = _numbers(np.zeros(len(traced_values)) if traced_values else values, "values")
        self._traced = None
        if traced_times or traced_values:
            self._traced = traced_times or x.tolist(), traced_values or y.tolist()
        if len(x) != len(y):
            raise ValueError(f"a Series needs one value for each time, not {len(y)} for {len(x)}.")
        if len(x) < 1 + (outside == "repeat"):
            raise ValueError("a Series needs at least one time, and two to repeat.")
        for i in np.flatnonzero(np.diff(x) <= 0)[:1]:
            raise ValueError(f"the times of a Series must increase, but {x[i + 1]:g} follows {x[i]:g}.")
        day = None if day_zero is None else np.datetime64(day_zero, "D")
        # The record that compiled code reads. It is not for users: its form may change in any release.
        self.table = Table.through(x, y, kind, _OUTSIDE[outside], name, day)

    def __call__(self, t: Numbers) -> Numbers:
        if points := self._traced:
            return elementwise(lambda at: interpolate(at, points[0], points[1], *self._form), t)
        if isinstance(t, Tracer) or getattr(t, "dtype", None) == np.dtype(object):
            return elementwise(lambda at: look_up(self.table, at), t)
        return self.table(t)

    def __repr__(self) -> str:
        knots = self.table.knots
        return f"<Series of {len(knots)} values, t = {knots[0]:g} to {knots[-1]:g}>"


def _with_tracers(given: ArrayLike) -> list[Numbers]:
    """The members, if any of them is traced."""
    array = np.asarray(given)
    return list(array) if array.ndim == 1 and array.dtype == object and is_traced(array) else []


def _numbers(given: ArrayLike, what: str) -> Array:
    array = np.asarray(given)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"the {what} of a Series must be a list of numbers, not {array.dtype} {array.shape}."
        )
    for i in np.flatnonzero(~np.isfinite(array))[:1]:
        raise ValueError(f"the {what} of a Series must be finite, but {what}[{i}] is {array[i]}.")
    return array.astype(float)
