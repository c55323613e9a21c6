"""Steps taken by SciPy, on the compiled field and Jacobian. Events, lags and output stay with our loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.integrate
from scipy.sparse import csc_matrix

from machines.compile.workspace import Workspace
from machines.expression.tables import Array
from machines.integrate.automatic import has_cheap_jacobian
from machines.integrate.blank import SCIPY_POWERS
from machines.integrate.run import Run
from machines.native.view import address
from machines.solvers.methods.external import POINTS, offer
from machines.solvers.state import GOING, STUCK, YOUR_TURN
from machines.solvers.step import ASKED_ATOL, SPARE, STAGE, TROUGHS
from machines.solvers.underflow import CLOSE
from machines.transform.jacobian import LARGEST_DENSE
from wiring import ForkSafeLock

_NEGLIGIBLE = 1e-12
# Older versions of LSODA keep their state in globals.
_one_lsoda = ForkSafeLock()


def step_with_scipy(run: Run, shortest_lag: float, advance: Callable[[], int]) -> int:
    """Step to the next stop or event, and return the loop's status there."""
    *_, method = run.methods
    state, (start, end) = run.state, run.problem.span
    if run.dense.view.powers < SCIPY_POWERS:
        run.dense.resize(state.capacity, SCIPY_POWERS, 0, run.step.piece + 1)
    # SciPy does not iterate on a step, so the lags should not reach far into it.
    longest = min(run.problem.longest_step, max(shortest_lag, (end - start) / 1e4))
    with np.errstate(all="ignore"), _one_lsoda if method == "LSODA" else nullcontext():
        status = _steps(run, _starter(run, method, longest, 0.0), advance, False)
        # An infected state that dies out at a stiff rate is too dear to follow, so a second try lets it go.
        if status == STUCK and (state.underflow.is_faint or run.rows[ASKED_ATOL].min() < 1e-90):
            status = _steps(run, _starter(run, method, longest, _NEGLIGIBLE), advance, True)
    return status


def _infection(run: Run) -> float:
    return float(abs(run.y[run.system.infected]).max(initial=0.0))


def _steps(run: Run, start: Callable[[float | None], Any], advance: Callable[[], int], lets_go: bool) -> int:
    """Offer SciPy's steps to the loop, for as long as it asks for them."""
    step, control, underflow = run.step, run.state.control, run.state.underflow
    solver, level = start(None), _infection(run)
    while True:
        t, was_faint = step.t, underflow.is_faint
        try:
            solver.step()
        except (ValueError, RuntimeError, UserWarning):  # How its solvers meet a NaN or a singular matrix.
            solver.status = "failed"
        run.workspace.raise_any(lenient=True)
        h = solver.t - t
        if solver.status == "failed" or not h > 0:
            control.h, control.error = solver.step_size or 0.0, math.nan
            return STUCK
        if not _offer(run, solver.dense_output(), t, solver.t):
            # LSODA accepts a step that is NaN, where the others try a shorter one.
            if h < 1e-12 * max(abs(t), 1e-30):
                control.h, control.error = h, math.nan
                return STUCK
            solver = start(h / 8)
            continue
        status = advance()
        if status != YOUR_TURN or step.t != solver.t or solver.status == "finished":
            break
        if (underflow.is_faint and not was_faint) or (lets_go and _infection(run) < 1e-3 * level):
            solver, level = start(None), _infection(run)
    return GOING if status == YOUR_TURN else status


def _offer(run: Run, dense: Any, t: float, end: float) -> bool:
    # LSODA's steps are cheap, and calling its dense output would take as long again as reading its series.
    if type(dense).__name__ == "LsodaDenseOutput":
        series = np.ascontiguousarray(dense.yh)
        return bool(offer().call(run.state_at, end, address(series), series.shape[1], dense.h))
    run.dense.coefs[run.step.piece] = dense(t + (end - t) * POINTS).T
    return bool(offer().call(run.state_at, end, 0, 0, 0.0))


def _starter(run: Run, method: str, longest: float, share: float) -> Callable[[float | None], Any]:
    """An infected state that is less than this `share` of the largest is not followed."""
    step, field = run.step, _field(run)
    options = {"rtol": step.rtol, "max_step": longest}
    # Through a Python function of many numbers, SciPy's own differences are the quicker way to a Jacobian.
    has_jacobian = has_cheap_jacobian(run.system)
    is_sparse = has_jacobian and step.size > LARGEST_DENSE and method in ("BDF", "Radau")
    if is_sparse:
        options["jac"] = csc_matrix((step.size, step.size))
    elif has_jacobian and step.size <= LARGEST_DENSE and method in ("LSODA", "BDF", "Radau"):
        options["jac"] = _jacobian(run, False)
    if method == "Radau":
        # On a stiff model its ends are accurate over steps far too long for its dense output.
        options["max_step"] = min(longest, (run.problem.span[1] - run.problem.span[0]) / 100)

    def start(h: float | None) -> Any:
        # A long implicit step would damp an infection that is below atol, even as it starts to grow again.
        atol = np.where(run.state.underflow.is_faint * run.rows[TROUGHS] > 0, CLOSE, run.rows[ASKED_ATOL])
        atol[run.system.infected] = np.maximum(atol[run.system.infected], share * _infection(run))
        atol = np.maximum(atol, 1e-100 * (run.y == 0))  # SciPy squares a rate over its tolerance.
        solver = getattr(scipy.integrate, method)(
            field, step.t, run.y.copy(), step.stop, first_step=h, atol=atol, **options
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


def _field(run: Run) -> Callable[[float, Array], Array]:
    step, evaluate = run.step, run.workspace.run
    point, rates, last = run.rows[STAGE], run.rows[SPARE], math.nextafter(run.step.stop, -math.inf)
    point_at, rates_at = address(point), address(rates)

    def field(t: float, y: Array) -> Array:
        point[...] = y
        evaluate("field", t if t < last else last, point_at, rates_at)
        step.evaluations += 1
        return np.array(rates)

    return field


def _jacobian(run: Run, is_sparse: bool) -> Callable[[float, Array], Any]:
    rows, columns, program = run.system.jacobian
    workspace = Workspace(program, run.problem.values, run.tables)
    size = max(run.step.size, rows.max(initial=0) + 1)
    last = math.nextafter(run.step.stop, -math.inf)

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
