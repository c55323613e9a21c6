"""Many states read at one lag, as rows of the dense output."""

import numpy as np
import pytest

from machines import DelayMachine, solve


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 700], ids=["straight-line code", "loops"])
def test_rows_with_gaps_give_each_state_its_own_past(size):
    # x' = −x(t − 1) from the history a gives x(1.5) = −3a/8 and x(3) = −a/6. The idle states make a gap.
    first, last = np.arange(1.0, size + 1), np.linspace(-2, -1, size)

    def dynamics(u, x, h, p, t):
        return {"first": -h(t - 1).first, "idle": np.zeros(40), "last": -h(t - 1).last}

    machine = DelayMachine(
        states={"first": first, "idle": np.ones(40), "last": last},
        outputs=["earlier"],
        dynamics=dynamics,
        readout=lambda u, x, h, p, t: [h(t - 1.5).last[5:] @ np.arange(size - 5)],
    )
    whole = solve(machine, (0, 3))
    continued = solve(machine, (1.5, 3), history=solve(machine, (0, 1.5)))
    for solution in (whole, continued):
        np.testing.assert_allclose(solution(3)["first"], -first / 6, rtol=1e-5)
        np.testing.assert_allclose(solution(3)["last"], -last / 6, rtol=1e-5)
        assert solution(3)["earlier"] == pytest.approx(-3 / 8 * last[5:] @ np.arange(size - 5), rel=1e-5)
