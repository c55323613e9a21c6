"""Steps taken by SciPy, on the compiled field and Jacobian.

Each step is offered to the compiled loop, which still sees to events, switches, lags and output.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from ctypes import addressof

import numpy as np
import scipy.integrate
from scipy.integrate import OdeSolver
from scipy.sparse import csc_matrix

from machines.compile.workspace import Workspace
from machines.expression.tables import Array
from machines.integrate.automatic import has_cheap_jacobian
from machines.integrate.run import Run
from machines.native.scipy_internals import (
    lsoda_lock,
    lsoda_series,
    set_newton_tolerance,
    use_bordered_jacobian,
)
from machines.native.view import address
from machines.solvers.methods.external import POINTS, SCIPY_POWERS, fit_piece
from machines.solvers.state import GOING, NEEDS_STEP, REFUSED_STEP, STUCK
from machines.solvers.step import ASKED_ATOL, EPSILON, MINIMA, NO_ATOL, SPARE, STAGE
from machines.solvers.underflow import CLOSE
from machines.transform.jacobian import LARGEST_DENSE

# On a second try, an infected state is let go once it is below this share of the largest.
_NEGLIGIBLE = 1e-12
# The loosest tolerance that SciPy gives Newton's method, as a share of the step's.
_LOOSEST_NEWTON = 0.03
# SciPy warns of a smaller rtol.
_LEAST_RTOL = 100 * EPSILON


def step_with_scipy(run: Run, shortest_lag: float, advance: Callable[[], int]) -> int:
    """Step to the next stop or event, and return the loop's status there. `advance` calls the loop."""
    *_, method = run.methods
    start, end = run.problem.span
    if run.dense.view.powers < SCIPY_POWERS:
        run.dense.resize(run.state.capacity, SCIPY_POWERS, 0, run.step.piece + 1)
    # SciPy does not iterate on a step, so the lags should not reach far into it.
    longest = min(run.problem.longest_step, max(shortest_lag, (end - start) / 1e4))
    if method == "Radau":
        # On a stiff model its ends are accurate over steps that are far too long for its dense output.
        longest = min(longest, (end - start) / 100)
    with np.errstate(all="ignore"), lsoda_lock if method == "LSODA" else nullcontext():
        status = _ScipyStepper(run, method, longest, 0.0).go(advance)
        # An infected state that dies out at a stiff rate is too dear to follow, so a second try lets it go.
        if status == STUCK and (run.state.underflow.is_near_atol or run.rows[ASKED_ATOL].min() < NO_ATOL):
            status = _ScipyStepper(run, method, longest, _NEGLIGIBLE).go(advance)
    return status


class _ScipyStepper:
    """One of SciPy's methods, from where a run is now to its next stop.

    It takes no step above `longest`, and does not follow an infected state that is less than the share
    `negligible` of the largest.
    """

    def __init__(self, run: Run, method: str, longest: float, negligible: float) -> None:
        self._run = run
        self._method = method
        self._longest = longest
        self._negligible = negligible
        # A step that ends at a switch must see only its own side of it.
        self._last_time = math.nextafter(run.step.stop, -math.inf)
        self._field = self._compiled_field()
        # Through a Python function of many numbers, SciPy's own differences give a Jacobian sooner.
        self._is_sparse = run.step.size > LARGEST_DENSE
        users = ("BDF", "Radau") if self._is_sparse else ("BDF", "Radau", "LSODA")
        has_jacobian = method in users and has_cheap_jacobian(run.system)
        self._jacobian = self._compiled_jacobian() if has_jacobian else None

    def go(self, advance: Callable[[], int]) -> int:
        """Offer steps to the loop for as long as it asks for them, and return its status then."""
        step, underflow = self._run.step, self._run.state.underflow
        solver = self._start(None)
        while True:
            was_near_atol = underflow.is_near_atol
            if not self._take_step(solver):
                return self._stuck(solver.step_size or 0.0)
            if not self._offer(solver):
                # LSODA accepts a step that is NaN, where the others try a shorter one.
                h = solver.t - step.t
                if h < 1e-12 * max(abs(step.t), 1e-30):
                    return self._stuck(h)
                solver = self._start(h / 8)
                continue
            status = advance()
            if status == REFUSED_STEP:
                solver = self._start(self._run.state.control.h)
            elif status != NEEDS_STEP:
                return status
            elif step.t != solver.t or solver.status == "finished":
                return GOING
            elif underflow.is_near_atol != was_near_atol or self._has_faded():
                solver = self._start(None)  # The tolerances are out of date.

    def _start(self, first_step: float | None) -> OdeSolver:
        run, step = self._run, self._run.step
        self._first_infection = self._infection()
        rtol, atol = self._tolerances()
        options: dict[str, object] = {"rtol": rtol, "atol": atol, "max_step": self._longest}
        if self._jacobian:
            options["jac"] = csc_matrix((step.size, step.size)) if self._is_sparse else self._jacobian
        method = getattr(scipy.integrate, self._method)
        solver = method(self._field, step.t, run.y.copy(), step.stop, first_step=first_step, **options)
        # Newton's method keeps the accuracy that SciPy would give it at the run's own rtol, since more
        # can be lost in rounding.
        set_newton_tolerance(solver, min(_LOOSEST_NEWTON, math.sqrt(step.rtol) * step.rtol / rtol))
        if self._jacobian and self._is_sparse:
            use_bordered_jacobian(solver, self._jacobian)
        return solver

    def _tolerances(self) -> tuple[float, Array]:
        """The `rtol` and `atol` for SciPy that bound each state's error by the run's own."""
        run = self._run
        atol = run.rows[ASKED_ATOL].copy()
        if run.state.underflow.is_near_atol:
            # A long implicit step would damp an infection that is below atol, even as it grows again.
            atol[run.rows[MINIMA] > 0] = CLOSE
        infected = run.system.infected
        atol[infected] = np.maximum(atol[infected], self._negligible * self._infection())
        atol = np.maximum(atol, 1e-100 * (run.y == 0))  # SciPy squares a rate over its tolerance.
        # LSODA bounds the largest error. The others bound the root mean square, which can be √n times less.
        share = 1.0 if self._method == "LSODA" else 1 / math.sqrt(run.step.size)
        return max(share * run.step.rtol, _LEAST_RTOL), share * atol

    def _infection(self) -> float:
        """The size of the largest infected state."""
        return float(abs(self._run.y[self._run.system.infected]).max(initial=0.0))

    def _has_faded(self) -> bool:
        """Whether the infection has fallen so far that what counts as negligible must fall too."""
        return self._negligible > 0 and self._infection() < 1e-3 * self._first_infection

    def _take_step(self, solver: OdeSolver) -> bool:
        """Whether the solver could take a step."""
        try:
            solver.step()
        except (ValueError, RuntimeError, UserWarning):  # How its solvers meet a NaN or a singular matrix.
            solver.status = "failed"
        self._run.workspace.raise_any(lenient=True)
        return bool(solver.status != "failed" and solver.t > self._run.step.t)

    def _offer(self, solver: OdeSolver) -> bool:
        """Hand the solver's last step to the loop, and say whether its numbers were finite."""
        run, step = self._run, self._run.step
        dense = solver.dense_output()
        if series := lsoda_series(dense):
            given = address(series.terms), series.terms.shape[1], series.unit
        else:
            run.dense.coefs[step.piece] = dense(step.t + (solver.t - step.t) * POINTS).T
            given = 0, 0, 0.0
        if not fit_piece().call(addressof(step), solver.t, *given):
            return False
        run.state.offered = solver.t
        return True

    def _stuck(self, h: float) -> int:
        control = self._run.state.control
        control.h = h
        control.error = math.nan
        return STUCK

    def _compiled_field(self) -> Callable[[float, Array], Array]:
        run, last_time = self._run, self._last_time
        step, evaluate = run.step, run.workspace.run
        point, rates = run.rows[STAGE], run.rows[SPARE]
        point_at, rates_at = address(point), address(rates)

        def field(t: float, y: Array) -> Array:
            point[...] = y
            evaluate("field", min(t, last_time), point_at, rates_at)
            step.evaluations += 1
            return np.array(rates)

        return field

    def _compiled_jacobian(self) -> Callable[[float, Array], Array | csc_matrix]:
        run, last_time, is_sparse = self._run, self._last_time, self._is_sparse
        rows, columns, program = run.system.jacobian
        workspace = Workspace(program, run.problem.values, run.tables)
        size = max(run.step.size, rows.max(initial=0) + 1)

        def jacobian(t: float, y: Array) -> Array | csc_matrix:
            values = workspace("values", min(t, last_time), y, lenient=True)
            # Newton's method needs only a rough matrix, and a square root has no finite slope at zero.
            values[~np.isfinite(values)] = 0.0
            if is_sparse:
                return csc_matrix((values, (rows, columns)), shape=(size, size))
            matrix = np.zeros((size, size))
            matrix[rows, columns] = values
            return matrix

        return jacobian
