"""All that leans on the private parts of Numba, llvmlite or SciPy."""
