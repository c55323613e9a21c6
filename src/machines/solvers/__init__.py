"""The compiled solver: its loop, the methods, step size control, root finding and dense output.

Start with `advance.py`, which is the loop, and `state.py`, which lists the records that it works on.
"""
