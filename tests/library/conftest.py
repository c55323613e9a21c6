from bisect import bisect_left
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp


@pytest.fixture
def by_scipy():
    """Solve `field(t, y, past)` from day 0 by the method of steps, and return y at the `days`.

    No stretch between `stops` may be longer than the shortest lag. Before day 0, y is its start.
    """

    def run(field, start, days, stops=()):
        ends, pieces, y = [], [], np.array(start, dtype=float)

        def past(t):
            return pieces[min(bisect_left(ends, t), len(ends) - 1)](t) if t > 0 and ends else np.array(start)

        for span in pairwise(np.unique([0, *stops, days[-1]])):
            options = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True, "args": (past,)}
            solved = solve_ivp(field, span, y, "DOP853", **options)
            ends.append(span[1])
            pieces.append(solved.sol)
            y = solved.y[:, -1]
        return np.transpose([past(day) for day in days])

    return run
