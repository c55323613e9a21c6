"""The product of a matrix and a vector, by the BLAS that comes with SciPy, for compiled code to call.

BLAS takes its sizes by address, as integers of 32 or of 64 bits according to how it was built, and SciPy does
not say which. So they are always stored in 64 bits: on a little-endian processor the first half of such an
integer is the same number in 32 bits. Importing this module tries a product in just that way.
"""

from ctypes import CFUNCTYPE, byref, c_char, c_double, c_int64, c_void_p

from numba.extending import get_cython_function_address

# The LLVM type in which a size must be stored.
BLAS_INTEGER = "i64"
DGEMV: int = get_cython_function_address("scipy.linalg.cython_blas", "dgemv")


def check_product(dgemv: int) -> None:
    """Raise unless the function at this address multiplies a matrix by a vector as `dgemv` does."""
    matrix = (c_double * 6)(1, 4, 2, 5, 3, 6)  # The columns of [[1, 2, 3], [4, 5, 6]].
    vector = (c_double * 3)(1, 10, 100)
    result = (c_double * 2)()
    rows, columns, stride = c_int64(2), c_int64(3), c_int64(1)
    one, zero = c_double(1), c_double(0)
    arguments = (c_char(b"N"), rows, columns, one, matrix, rows, vector, stride, zero, result, stride)
    CFUNCTYPE(None, *[c_void_p] * len(arguments))(dgemv)(*[byref(each) for each in arguments])
    if list(result) != [321, 654]:
        raise ImportError(
            "SciPy's BLAS gives a wrong matrix product when it is called from compiled code, so a model with "
            "a large matrix cannot be solved. Install SciPy from PyPI or conda-forge."
        )


check_product(DGEMV)
