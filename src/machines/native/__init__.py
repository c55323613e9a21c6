"""The bridge between Python and machine code.

Everything that leans on a private part of Numba, llvmlite or SciPy lies in this folder. Each such use is
checked when its module is imported, and either falls back on a slower public way or fails with an error.
"""
