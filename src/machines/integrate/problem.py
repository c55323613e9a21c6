"""One run, stated in full: a system, its numbers and tables, a span, and how to step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from machines.expression.tables import Array, Table
from machines.integrate.history import History
from machines.integrate.system import CompiledSystem
from machines.model.event import Event
from machines.solvers.methods import FIXED_STEP, METHODS
from wiring import listing

_SCIPY = ("RK23", "Radau", "BDF", "LSODA")
_METHODS = {name.lower(): name for name in ("auto", *METHODS, *_SCIPY)}
_REALS: Any = (float, int, Real)  # The last is slow to test for.
_TIGHTEST = 100 * float(np.finfo(float).eps)


class SolverOptions(NamedTuple):
    method: str
    rtol: float
    atol: Any
    dt: float | None

    @classmethod
    def checked(cls, method: Any, rtol: Any, atol: Any, dt: Any, size: int) -> SolverOptions:
        is_usual = type(method) is str and type(rtol) is type(atol) is float and dt is None
        return _usual(method, rtol, atol, None, 0) if is_usual else cls._checked(method, rtol, atol, dt, size)

    @classmethod
    def _checked(cls, method: Any, rtol: Any, atol: Any, dt: Any, size: int) -> SolverOptions:
        name = _METHODS.get((method if type(method) is str else str(getattr(method, "__name__", ""))).lower())
        if name is None:
            raise ValueError(f"there is no method {method!r}. The methods are {listing(_METHODS.values())}.")
        if not (isinstance(rtol, _REALS) and 0 <= rtol < 1):
            raise ValueError(f"rtol must be a number from 0 to below 1, not {rtol!r}.")
        if not (isinstance(atol, float) and 0 <= atol < math.inf):
            array = np.asarray(atol)
            if array.dtype.kind not in "iuf" or array.shape not in ((), (size,)) or not np.all(array >= 0):
                raise ValueError(f"atol must be a number of at least 0, or one for each state, not {atol!r}.")
            atol = array.astype(float) if array.ndim else float(array)
        if not (dt is None or (isinstance(dt, _REALS) and 0 < dt < math.inf)):
            raise ValueError(f"dt must be a number above 0, not {dt!r}.")
        if dt is None and name in FIXED_STEP:
            raise ValueError(f'the method "{name}" needs a step: give dt.')
        return cls._make((name, max(float(rtol), _TIGHTEST), atol, dt and float(dt)))


_usual = lru_cache(maxsize=64)(SolverOptions._checked)


def checked_span(tspan: Any) -> tuple[float, float]:
    try:
        start, end = tspan
    except (TypeError, ValueError):
        raise ValueError(
            f"tspan must be a pair (start, end), not {tspan!r:.60}. Output times go in t_eval."
        ) from None
    if not (isinstance(start, _REALS) and isinstance(end, _REALS) and math.isfinite(end - start)):
        raise ValueError(f"tspan must be two finite numbers, not {tspan!r}.")
    if end < start:
        raise ValueError(f"tspan is reversed: it starts at {start:g} and ends at {end:g}. Time runs forward.")
    return float(start), float(end)


@dataclass(slots=True)
class Problem:
    """`events` go with the system's triggers. An earlier run fired the `spent` ones at the start."""

    system: CompiledSystem
    values: Array
    tables: dict[str, Table]
    start: Array
    span: tuple[float, float]
    options: SolverOptions
    events: tuple[Event, ...] = ()
    spent: frozenset[int] = frozenset()
    history: History | None = None

    @property
    def longest_step(self) -> float:
        """Where a rate could hold a pulse, a step is short enough to see a pulse of half a day."""
        if self.system.forced and self.options.method not in FIXED_STEP:
            return min(self.hundredth, max(1.0, (self.span[1] - self.span[0]) / 1e6))
        return self.options.dt or math.inf

    @property
    def hundredth(self) -> float:
        """Of the span, or `dt` if that is shorter."""
        return min((self.span[1] - self.span[0]) / 100, self.options.dt or math.inf)
