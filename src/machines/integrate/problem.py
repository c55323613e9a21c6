"""One run, stated in full: a system, its numbers and tables, a span, and how to step."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from machines.expression.tables import Array, Table
from machines.integrate.history import History
from machines.integrate.system import CompiledSystem
from machines.model.event import Event
from machines.solvers.methods import FIXED_STEP, METHODS
from wiring import listing

_SCIPY = ("RK23", "Radau", "BDF", "LSODA")
_METHODS = {name.lower(): name for name in ("auto", *METHODS, *_SCIPY)}
# Rounding would swamp the error estimate at any tighter relative tolerance.
_TIGHTEST_RTOL = 100 * float(np.finfo(float).eps)
# Over a very long span, the limit that looks for pulses is relaxed so as to force no more steps than this.
_MOST_FORCED_STEPS = 1e6


class SolverOptions(NamedTuple):
    """How to step.

    Attributes:
        method: The method's name, or "auto".
        rtol: The relative error allowed in one step.
        atol: The absolute error allowed in one step: one number, or one for each state.
        dt: The step of a fixed-step method, or the longest step of any other.
    """

    method: str
    rtol: float
    atol: float | Array
    dt: float | None

    @classmethod
    def checked(
        cls, method: str | type, rtol: float, atol: ArrayLike, dt: float | None, size: int
    ) -> SolverOptions:
        """The options as a user gives them, for `size` states. The method may be one of SciPy's classes."""
        spelling = method if isinstance(method, str) else str(getattr(method, "__name__", ""))
        name = _METHODS.get(spelling.lower())
        if name is None:
            raise ValueError(f"there is no method {method!r}. The methods are {listing(_METHODS.values())}.")
        if not (_is_number(rtol) and 0 <= rtol < 1):
            raise ValueError(f"rtol must be a number from 0 to below 1, not {rtol!r}.")
        checked_atol = _checked_atol(atol, size)
        if not (dt is None or (_is_number(dt) and 0 < dt < math.inf)):
            raise ValueError(f"dt must be a number above 0, not {dt!r}.")
        if dt is None and name in FIXED_STEP:
            raise ValueError(f'the method "{name}" needs a step: give dt.')
        return cls(name, max(float(rtol), _TIGHTEST_RTOL), checked_atol, None if dt is None else float(dt))


def _is_number(value: object) -> bool:
    return isinstance(value, (float, int, Real))  # Testing for `Real` alone would be slow.


def _checked_atol(atol: ArrayLike, size: int) -> float | Array:
    if isinstance(atol, float) and atol >= 0:
        return atol
    array = np.asarray(atol)
    if array.dtype.kind not in "iuf" or array.shape not in ((), (size,)) or not np.all(array >= 0):
        raise ValueError(f"atol must be a number of at least 0, or one for each state, not {atol!r}.")
    return array.astype(float) if array.ndim else float(array)


def checked_span(tspan: object) -> tuple[float, float]:
    """The start and the end of a run, as a user gives them in days."""
    try:
        start, end = tspan if isinstance(tspan, (tuple, Iterable)) else ()
    except (TypeError, ValueError):
        raise ValueError(
            f"tspan must be a pair (start, end), not {tspan!r:.60}. Output times go in t_eval."
        ) from None
    if not (_is_number(start) and _is_number(end) and math.isfinite(end - start)):
        raise ValueError(f"tspan must be two finite numbers, not {tspan!r}.")
    if end < start:
        raise ValueError(f"tspan is reversed: it starts at {start:g} and ends at {end:g}. Time runs forward.")
    return float(start), float(end)


@dataclass(slots=True)
class Problem:
    """An initial value problem: all that the solver needs for one run.

    Attributes:
        system: The equations.
        values: The parameter vector, laid out as `system.vector` says.
        tables: The tables that the system reads by name.
        start: The initial states. Any that the passes add, and that are left out here, start at 0.
        span: The start time and the end time.
        options: The method and its tolerances.
        events: One for each of the system's triggers.
        spent: The positions of the events that an earlier run has already fired at the start time.
        history: The past, if it was given or the system has delays.
    """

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
        """It is `dt`; but where a smooth function of time could hide a pulse, at most one unit of time."""
        if self.system.forced and self.options.method not in FIXED_STEP:
            return min(self.hundredth, max(1.0, (self.span[1] - self.span[0]) / _MOST_FORCED_STEPS))
        return self.options.dt or math.inf

    @property
    def hundredth(self) -> float:
        """A hundredth of the span, or `dt` if that is shorter."""
        return min((self.span[1] - self.span[0]) / 100, self.options.dt or math.inf)
