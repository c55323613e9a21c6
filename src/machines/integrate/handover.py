"""Steps taken by SciPy, on the compiled field and Jacobian. Events, lags and output stay with our loop."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.integrate
from scipy.sparse import csc_matrix

from machines.compile.view import address
from machines.compile.workspace import Workspace
from machines.expression.tables import Array
from machines.integrate import diagnostics
from machines.solvers import course as c
from machines.solvers.offer import POINTS, offer
from machines.solvers.underflow import CLOSE
from machines.transform.jacobian import LARGEST_DENSE

if TYPE_CHECKING:
    from machines.integrate.integrator import Integrator

# After this many steps, "auto" asks whether SciPy is paying its way.
_TRIAL = 400
_NEGLIGIBLE = 1e-12
# Older versions of LSODA keep their state in globals.
_one_lsoda = threading.RLock()


def hand_over(run: Integrator) -> int:
    """Step to the next switch or event, and return the loop's status there."""
    course, method = run.course, run.problem.options.method
    choices, worthwhile, resume = [method], 0.0, course.h
    if method == "auto":
        diagnostics.check_sliding(run, course.h)
        choices = ["LSODA", "BDF"] if course.size <= LARGEST_DENSE else ["BDF"]
        worthwhile = course.h * course.dearness / 8
    if run.dense.view.powers < len(POINTS):
        run.dense.resize(course.capacity, len(POINTS), 0, course.pieces + 1)
    # An infected state that dies out at a stiff rate is too dear to follow, so a second try lets it go.
    tries = [(choices[0], 0.0), *((name, _NEGLIGIBLE) for name in choices)]
    for k, (name, share) in enumerate(tries):
        if k == 1 and not _is_relative(run):
            continue
        run.methods[name], course.external, course.stiff = None, True, 0
        with _quiet(name):
            status = _steps(run, name, worthwhile, share)
        # LSODA can fail its trial by never noticing the stiffness.
        if status != c.STUCK and course.stiff >= 0:
            break
    if status == c.STUCK and method == "auto" and _is_relative(run):
        # Under relative control alone SciPy cannot pass a kink, and our own steps can.
        course.external, course.fresh, course.h, course.stiff = False, True, resume, -_TRIAL
        return c.GOING
    return status


def _is_relative(run: Integrator) -> bool:
    """Whether some state has no absolute tolerance to speak of."""
    return bool(run.course.faint or run.rows[c.ATOL].min() < 1e-90)


def _infection(run: Integrator) -> float:
    return float(abs(run.y[run.system.infected]).max(initial=0.0))


@contextmanager
def _quiet(method: str) -> Iterator[None]:
    """A failure is told by our own error, or mended by the next method."""
    with np.errstate(all="ignore"):
        if method != "LSODA":
            yield
            return
        with _one_lsoda:
            yield


def _steps(run: Integrator, method: str, worthwhile: float, share: float) -> int:
    """Offer SciPy's steps to the loop, for as long as they average more than `worthwhile`.

    An infected state that is less than this `share` of the largest is not followed.
    """
    course, start, level = run.course, _starter(run, method, share), _infection(run)
    solver, trial_began, trial_ends = start(None), course.t, course.steps + _TRIAL
    while True:
        t, was_faint = course.t, course.faint
        try:
            solver.step()
        except (ValueError, RuntimeError, UserWarning):  # How its solvers meet a NaN or a singular matrix.
            solver.status = "failed"
        run.workspace.raise_any(lenient=True)
        h = solver.t - t
        if solver.status == "failed" or not h > 0:
            course.h, course.error = solver.step_size or 0.0, math.nan
            return c.STUCK
        if not _offer(run, solver.dense_output(), t, solver.t):
            # LSODA accepts a step that is NaN, where the others try a shorter one.
            if h < 1e-12 * max(abs(t), 1e-30):
                course.h, course.error = h, math.nan
                return c.STUCK
            solver = start(h / 8)
            continue
        status = run.step_on()
        if status != c.YOUR_TURN or course.t != solver.t or solver.status == "finished":
            break
        if (course.faint and not was_faint) or (share and _infection(run) < 1e-3 * level):
            solver, level = start(None), _infection(run)
        if course.steps >= trial_ends:
            if course.t - trial_began < _TRIAL * worthwhile:
                # Ours then run for as long as this trial took, so wrong guesses at most double the time.
                course.stiff = -int(_TRIAL * course.dearness * (5 if method == "BDF" else 1))
                break
            trial_began, trial_ends = course.t, course.steps + _TRIAL
    if run.problem.options.method == "auto":
        course.external, course.fresh = False, True
    return c.GOING if status == c.YOUR_TURN else status


def _offer(run: Integrator, dense: Any, t: float, end: float) -> bool:
    # LSODA's steps are cheap, and calling its dense output would take as long again as reading its series.
    if hasattr(dense, "yh"):
        series = np.ascontiguousarray(dense.yh)
        return bool(offer().call(run.course_at, end, address(series), series.shape[1], dense.h))
    run.dense.coefs[run.course.pieces] = dense(t + (end - t) * POINTS).T
    return bool(offer().call(run.course_at, end, 0, 0, 0.0))


def _starter(run: Integrator, method: str, share: float) -> Callable[[float | None], Any]:
    course, field = run.course, _field(run)
    options = {"rtol": course.rtol, "max_step": course.longest_offered}
    # Through a Python function of many numbers, SciPy's own differences are the quicker way to a Jacobian.
    has_jacobian = all(count <= 50 for _, count in run.system.program.calls.values())
    is_sparse = has_jacobian and course.size > LARGEST_DENSE and method in ("BDF", "Radau")
    if is_sparse:
        options["jac"] = csc_matrix((course.size, course.size))
    elif has_jacobian and course.size <= LARGEST_DENSE and method in ("LSODA", "BDF", "Radau"):
        options["jac"] = _jacobian(run, False)
    if method == "Radau":
        # On a stiff model its ends are accurate over steps far too long for its dense output.
        options["max_step"] = min(course.longest_offered, (run.problem.span[1] - run.problem.span[0]) / 100)

    def start(h: float | None) -> Any:
        # A long implicit step would damp an infection that is below atol, even as it starts to grow again.
        atol = np.where(course.faint * run.rows[c.TROUGH] > 0, CLOSE, run.rows[c.ATOL])
        atol[run.system.infected] = np.maximum(atol[run.system.infected], share * _infection(run))
        atol = np.maximum(atol, 1e-100 * (run.y == 0))  # SciPy squares a rate over its tolerance.
        solver = getattr(scipy.integrate, method)(
            field, course.t, run.y.copy(), course.stop, first_step=h, atol=atol, **options
        )
        return _with_totals(solver, _jacobian(run, True)) if is_sparse else solver

    return start


def _with_totals(solver: Any, jacobian: Callable[[float, Array], Any]) -> Any:
    """SciPy factors I − c·J. With zeros in I for the totals, their rows say how they are defined."""
    solver.J, solver.jac = jacobian(solver.t, solver.y), lambda t, y, _=None: jacobian(t, y)
    n, size = solver.n, solver.J.shape[0]
    solver.I = csc_matrix((np.ones(n), (np.arange(n), np.arange(n))), shape=(size, size))
    solver.solve_lu = lambda factors, b: factors.solve(np.concatenate([b, np.zeros(size - n)]))[:n]
    return solver


def _field(run: Integrator) -> Callable[[float, Array], Array]:
    course, evaluate = run.course, run.workspace.run
    point, rates, last = run.rows[c.STAGE], run.rows[c.SPARE], math.nextafter(run.course.stop, -math.inf)
    point_at, rates_at = address(point), address(rates)

    def field(t: float, y: Array) -> Array:
        point[...] = y
        evaluate("field", t if t < last else last, point_at, rates_at)
        course.evaluations += 1
        return np.array(rates)

    return field


def _jacobian(run: Integrator, is_sparse: bool) -> Callable[[float, Array], Any]:
    rows, columns, program = run.system.jacobian
    workspace = Workspace(program, run.problem.values, run.tables)
    size = max(run.course.size, rows.max(initial=0) + 1)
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
