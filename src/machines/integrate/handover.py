"""Steps taken by SciPy, on the compiled field and Jacobian. Events, lags and output stay with our loop."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.integrate
from scipy.sparse import csc_matrix

from machines.compile.view import address
from machines.compile.workspace import Workspace
from machines.expression.tables import Array
from machines.integrate import faults
from machines.integrate.loop import course as c

if TYPE_CHECKING:
    from machines.integrate.run import Run

_LARGEST_DENSE = 200
# Each step's dense output goes on the tape as the polynomial through these points of it.
_POWERS = np.arange(8)
_POINTS = (1 - np.cos(np.pi * _POWERS / _POWERS[-1])) / 2
_FIT = np.linalg.inv(np.vander(_POINTS, increasing=True))
# Older versions of LSODA keep their state in globals.
_one_lsoda = threading.RLock()


def hand_over(run: Run) -> int:
    """Step to the next switch or event, and return the loop's status there."""
    course, method = run.course, run.problem.stepping.method
    choices = [method]
    if method == "auto":
        faults.check_pace(run, course.h)
        choices = ["LSODA", "BDF"] if course.size <= _LARGEST_DENSE else ["BDF"]
    if run.tape.view.powers < len(_POWERS):
        run.tape.resize(course.capacity, len(_POWERS), 0, course.pieces + 1)
    course.external = True
    for name in choices:
        run.methods[name] = None
        with _one_lsoda if name == "LSODA" else nullcontext(), np.errstate(all="ignore"):
            status = _steps(run, name)
        if status != c.STUCK:
            break
    course.external, course.stiff = method != "auto", 0
    return status


def _steps(run: Run, method: str) -> int:
    course, new = run.course, run.rows[c.NEXT]
    # SciPy does not iterate on a step, so the lags should not reach far into it.
    span = run.problem.span[1] - run.problem.span[0]
    longest = min(course.longest, max(run.lags.shortest, span / 1e4))
    options = {"rtol": course.rtol, "atol": np.maximum(run.rows[c.ATOL], 1e-100), "max_step": longest}
    if method in ("LSODA", "BDF", "Radau"):
        options["jac"] = _jacobian(run, method != "LSODA" and course.size > _LARGEST_DENSE)
    solver = getattr(scipy.integrate, method)(_field(run), course.t, run.y.copy(), course.stop, **options)
    while True:
        try:
            solver.step()
        except (UserWarning, ValueError, RuntimeError):  # How its solvers meet a NaN or a singular matrix.
            solver.status = "failed"
        run.workspace.raise_any(lenient=True)
        h, new[:] = solver.t - course.t, solver.y
        if solver.status == "failed" or not h > 0 or not math.isfinite(new.sum()):
            course.h, course.error = max(h, solver.step_size or 0.0), math.nan
            return c.STUCK
        rise = solver.dense_output()(course.t + h * _POINTS).T - run.y
        rise[0] = 0
        piece = run.tape.coefs[course.pieces]
        np.matmul(_FIT * (max(h, 1e-40) ** -_POWERS)[:, None], rise, out=piece)
        piece[0] = run.y
        course.offered, course.offered_end = True, solver.t
        status = run.step_on()
        if status != c.YOUR_TURN or course.t != solver.t or solver.status == "finished":
            return c.GOING if status == c.YOUR_TURN else status


def _field(run: Run) -> Callable[[float, Array], Array]:
    course, evaluate = run.course, run.workspace.run
    point, rates, last = run.rows[c.STAGE], run.rows[c.SPARE], math.nextafter(run.course.stop, -math.inf)
    point_at, rates_at = address(point), address(rates)

    def field(t: float, y: Array) -> Array:
        point[:] = y
        evaluate("field", t if t < last else last, point_at, rates_at)
        course.evaluations += 1
        return rates.copy()

    return field


def _jacobian(run: Run, is_sparse: bool) -> Callable[[float, Array], Any]:
    rows, columns, program = run.system.jacobian
    workspace, size = Workspace(program, run.problem.values, run.tables), run.course.size
    last = math.nextafter(run.course.stop, -math.inf)

    def jacobian(t: float, y: Array) -> Any:
        values = workspace("values", min(t, last), y, lenient=True)
        # Newton's method needs only a rough matrix, and a root has no slope at zero.
        values[~np.isfinite(values)] = 0.0
        if is_sparse:
            return csc_matrix((values, (rows, columns)), shape=(size, size))
        matrix = np.zeros((size, size))
        matrix[rows, columns] = values
        return matrix

    return jacobian
