"""SciPy's methods keep the tolerance for each state."""

import numpy as np
import pytest

from machines import ContinuousMachine, solve


def oscillator_among(idle):
    return ContinuousMachine(
        states={"x": 2.0, "v": 1.0, "idle": np.ones(idle)},
        dynamics=lambda u, x, p, t: [u.v, 2 - u.x, np.zeros(idle)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["RK23", "Radau", "BDF", "LSODA"])
def test_states_that_stand_still_do_not_loosen_the_tolerance_of_the_others(method):
    def error(idle):
        solution = solve(oscillator_among(idle), (0, 100), method=method, rtol=1e-4, atol=1e-4)
        return abs(solution["x"] - 2 - np.sin(solution.t)).max()

    # A root mean square over 400 states would allow these two over ten times the error.
    assert error(398) < 1.5 * error(1)
