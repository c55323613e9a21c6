"""Choosing among interventions: `compare` sets scenarios side by side, and `optimize` searches for the best.

`outcomes` says what is totalled over which period, for both. For `optimize`, `controls` has the numbers that
are chosen, `targets` the objective and the constraints, and `optimum` the result.
"""
