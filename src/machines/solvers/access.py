"""The compiled loop's view of a course."""

from typing import Any

import numpy as np

from machines.compile.lookup import view_at
from machines.compile.native import call_routine, doubles, native, record_at, weigh
from machines.solvers.course import ZEROS, IntegratorState

course_at = record_at(IntegratorState)
EPSILON = float(np.finfo(float).eps)


@native
def row(run: Any, which: int) -> Any:
    return doubles(run.rows + 8 * which * run.size)


@native
def copy(run: Any, target: Any, source: Any) -> None:
    weigh(target, source, 0.0, row(run, ZEROS), 0, (0.0,), run.size)


@native
def call(run: Any, routine: int, t: float, y: Any, out: Any) -> None:
    call_routine(routine, t, y, run.memory, out, run.context)


@native
def before_stop(run: Any, t: float) -> float:
    """A step that ends at a switch must see only the side that it comes from."""
    return t if t < run.stop else float(np.nextafter(run.stop, -np.inf))


@native
def open_piece(run: Any, power: int) -> Any:
    """A row of the tape's piece that begins now."""
    tape = view_at(run.tape)
    return doubles(tape.coefs + 8 * (run.pieces * tape.powers + power) * run.size)


@native
def state_at(run: Any, t: float, out: Any) -> None:
    """The states within the step being taken."""
    x, n = t - run.t, run.size
    for i in range(n):
        out[i] = 0.0
    for power in range(view_at(run.tape).powers - 1, -1, -1):
        coefs = open_piece(run, power)
        for i in range(n):
            out[i] = out[i] * x + coefs[i]
