"""The matrix product of the BLAS that comes with SciPy. It uses every core for a large matrix."""

import ctypes
from functools import cache


@cache
def dgemv() -> int:
    """Its address, from SciPy's interface for compiled code."""
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__["dgemv"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    return int(pointer(capsule, name(capsule)))
