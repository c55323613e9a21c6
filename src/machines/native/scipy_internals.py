"""The private parts of SciPy's ODE solvers that are used. Importing this module tries each.

- LSODA's dense output keeps its polynomial in the attributes `yh` and `h`. Reading them is quicker than
  calling it. If they do not mean what they did, `lsoda_series` gives None, and the caller calls it instead.
- BDF and Radau are given a Jacobian with more unknowns than states, by replacing some of their attributes. If
  that does not work, `use_bordered_jacobian` raises an error.
- Their Newton iteration stops at the attribute `newton_tol`. If there is none, it is left as it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import BDF, LSODA, DenseOutput, OdeSolver, Radau
from scipy.sparse import csc_matrix

from machines.expression.tables import Array
from wiring import ForkSafeLock

# Older versions of LSODA keep their state in globals, so only one thread at a time may use it.
lsoda_lock = ForkSafeLock()


class NordsieckSeries(NamedTuple):
    """A step's polynomial: state i is the sum over k of `terms[i, k] * ((t - end) / unit) ** k`."""

    terms: Array
    unit: float


def lsoda_series(dense: DenseOutput) -> NordsieckSeries | None:
    """The series behind a dense output, if that is LSODA's and can be trusted."""
    return _read_series(dense) if type(dense) is _READABLE_OUTPUT else None


def _read_series(dense: DenseOutput) -> NordsieckSeries:
    return NordsieckSeries(np.ascontiguousarray(dense.yh, dtype=float), float(dense.h))


def readable_output() -> type | None:
    """The class of LSODA's dense output, if its series gives what calling it does."""
    with lsoda_lock:
        solver = LSODA(lambda t, y: [y[1], -y[0]], 0.0, [1.0, 2.0], 10.0, rtol=1e-6)
        for _ in range(20):
            solver.step()
            dense = solver.dense_output()
            t = 0.7 * solver.t_old + 0.3 * solver.t
            try:
                terms, unit = _read_series(dense)
                values = np.polynomial.polynomial.polyval((t - solver.t) / unit, terms.T)
            except (AttributeError, TypeError, ValueError):
                return None
            if values.shape != (2,) or not np.allclose(values, dense(t), rtol=1e-12, atol=1e-12):
                return None
    return type(dense)


def use_bordered_jacobian(solver: OdeSolver, jacobian: Callable[[float, Array], csc_matrix]) -> None:
    """Give BDF or Radau a sparse Jacobian whose last rows and columns are totals, as in `newton_matrix`."""
    if not _CAN_BE_BORDERED:
        raise RuntimeError(
            "this version of SciPy's BDF and Radau cannot be given the sparse Jacobian of a large model. "
            'Use method="auto" or "Rodas5P".'
        )
    _border(solver, jacobian)


def _border(solver: OdeSolver, jacobian: Callable[[float, Array], csc_matrix]) -> None:
    """SciPy factors I − c·J. With zeros in I for the totals, their rows say how they are defined."""
    solver.J = jacobian(solver.t, solver.y)
    solver.jac = lambda t, y, _=None: jacobian(t, y)
    n, size = solver.n, solver.J.shape[0]
    solver.I = csc_matrix((np.ones(n), (np.arange(n), np.arange(n))), shape=(size, size))
    solver.solve_lu = lambda factors, b: factors.solve(np.concatenate([b, np.zeros(size - n)]))[:n]


def can_be_bordered(method: type[OdeSolver]) -> bool:
    """Whether a method then takes a step of y' = −1000·total, with total = y, which needs that Jacobian."""
    bordered = csc_matrix([[0.0, -1000.0], [1.0, -1.0]])
    h = 0.01
    try:
        solver = method(lambda t, y: -1000 * y, 0.0, [1.0], h, first_step=h, atol=100, jac=csc_matrix((1, 1)))
        _border(solver, lambda t, y: bordered)
        solver.step()
    except (AttributeError, TypeError, ValueError, RuntimeError):
        return False
    # Without the Jacobian, Newton's method would diverge, and the step would be cut.
    return math.isclose(solver.t, h) and bool(abs(solver.y[0]) < 1)


def set_newton_tolerance(solver: OdeSolver, tolerance: float) -> None:
    """Let BDF's or Radau's Newton iteration stop at this share of the solver's tolerances, if not sooner."""
    if HAS_NEWTON_TOLERANCE and isinstance(solver, BDF | Radau):
        solver.newton_tol = max(solver.newton_tol, tolerance)


HAS_NEWTON_TOLERANCE = all(
    hasattr(each(lambda t, y: y, 0.0, [1.0], 1.0), "newton_tol") for each in (BDF, Radau)
)
_READABLE_OUTPUT = readable_output()
_CAN_BE_BORDERED = can_be_bordered(BDF) and can_be_bordered(Radau)
