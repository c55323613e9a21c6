"""What leans on private parts of Numba, llvmlite and SciPy works with the versions that are installed.

Each check that guards such a use must also notice when the use would go wrong.
"""

import ctypes
import math

import numpy as np
import pytest
from scipy.integrate import BDF, LSODA, Radau

from machines import ContinuousMachine, solve
from machines.native import blas, jit, numba_internals, scipy_internals
from machines.native.records import Address, record
from machines.native.view import address


def test_nothing_is_missing():
    assert numba_internals.MISSING == []
    assert jit.llvmlite_lock() is not None
    assert scipy_internals.HAS_NEWTON_TOLERANCE


def fake_dgemv(integer):
    """The product for a matrix that is not transposed, by a BLAS whose integers are of this type."""
    size, numbers = ctypes.POINTER(integer), ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(
        None, ctypes.c_void_p, size, size, numbers, numbers, size, numbers, size, numbers, numbers, size
    )
    def dgemv(how, m, n, alpha, a, lda, x, x_stride, beta, y, y_stride):
        for i in range(m[0] if m[0] < 10 else 0):
            y[i * y_stride[0]] = sum(a[i + j * lda[0]] * x[j * x_stride[0]] for j in range(n[0]))

    return dgemv


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_sizes_are_passed_so_that_blas_of_either_width_reads_them(integer):
    dgemv = fake_dgemv(integer)
    assert blas.check_product(ctypes.cast(dgemv, ctypes.c_void_p).value) is None
    assert blas.BLAS_INTEGER == "i64"


def test_a_blas_that_misreads_the_sizes_is_refused():
    dgemv = fake_dgemv(ctypes.c_int32.__ctype_be__)
    with pytest.raises(ImportError, match="wrong matrix product"):
        blas.check_product(ctypes.cast(dgemv, ctypes.c_void_p).value)


def test_lsodas_series_is_its_dense_output():
    solver = LSODA(lambda t, y: -y, 0.0, [1.0], 5.0, rtol=1e-9, atol=1e-12)
    while solver.t < 1:
        solver.step()
    terms, unit = scipy_internals.lsoda_series(solver.dense_output())
    at_start = np.polynomial.polynomial.polyval((solver.t_old - solver.t) / unit, terms[0])
    assert at_start == pytest.approx(math.exp(-solver.t_old), rel=1e-7)


@pytest.mark.parametrize(
    "change", [lambda dense: delattr(dense, "yh"), lambda dense: setattr(dense, "h", 2 * dense.h)]
)
def test_a_series_that_has_changed_its_meaning_is_not_read(monkeypatch, change):
    class Changed(LSODA):
        def dense_output(self):
            true, stored = super().dense_output(), super().dense_output()
            change(stored)
            stored._call_impl = true._call_impl
            return stored

    monkeypatch.setattr(scipy_internals, "LSODA", Changed)
    assert scipy_internals.readable_output() is None


def test_lsoda_runs_without_its_series(monkeypatch):
    monkeypatch.setattr(scipy_internals, "_READABLE_OUTPUT", None)
    decay = ContinuousMachine(states={"x": 1.0}, dynamics=lambda u, x, p, t: [-u.x])
    solution = solve(decay, (0, 3), t_eval=[0.7, 3], method="LSODA", rtol=1e-9)
    assert solution["x"] == pytest.approx(np.exp([-0.7, -3]), rel=1e-7)


@pytest.mark.parametrize("method", [BDF, Radau])
def test_a_solver_that_ignores_the_bordered_jacobian_is_noticed(method):
    class Deaf(method):
        def __setattr__(self, name, value):
            if name not in ("J", "jac", "I", "solve_lu") or not hasattr(self, name):
                super().__setattr__(name, value)

    assert scipy_internals.can_be_bordered(method)
    assert not scipy_internals.can_be_bordered(Deaf)


@pytest.mark.slow
def test_such_a_solver_is_refused(monkeypatch):
    monkeypatch.setattr(scipy_internals, "_CAN_BE_BORDERED", False)
    large = ContinuousMachine(states={"x": np.ones(500)}, dynamics=lambda u, x, p, t: [-u.x])
    with pytest.raises(RuntimeError, match='Use method="auto" or "Rodas5P"'):
        solve(large, (0, 1), method="BDF")


def test_an_address_is_numpys_own():
    whole = np.arange(12.0).reshape(3, 4)
    for array in (whole, whole[1:], whole[:0], np.frombuffer(bytes(16))):
        assert address(array) == array.ctypes.data


def test_a_record_is_laid_out_as_c_would():
    @record
    class Sample(ctypes.Structure):
        flag: bool
        number: float
        place: Address

    layout = np.dtype([("flag", "?"), ("number", "f8"), ("place", "i8")], align=True)
    assert np.frombuffer(Sample(True, 2.5, 2**40), layout).tolist() == [(True, 2.5, 2**40)]
