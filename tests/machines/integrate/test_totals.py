import pickle

import numpy as np
import pytest
from pytest import approx

from machines import ContinuousMachine, Event, Flow, solve


def decay():
    return ContinuousMachine(
        states={"A": np.array([1.0, 2.0])},
        outputs=["pulse"],
        params={"k": 0.5},
        flows=lambda u, x, p, t: {"lost": Flow("A", None, p.k * u.A)},
        readout=lambda u, x, p, t: {"pulse": 3.0 if 200 <= t < 201 else 0.0},
    )


@pytest.mark.parametrize("more", [{}, {"keep": ["A"]}, {"wrt": ["k"]}, {"t_eval": [1, 2.5]}])
def test_a_total_is_the_integral_from_the_start(more):
    run = pickle.loads(pickle.dumps(solve(decay(), (0, 6), **more)))
    gone = np.outer([1, 2], 1 - np.exp(-0.5 * run.t))
    assert run.total("lost") == approx(gone, rel=1e-5, abs=1e-9)
    assert run.total("A[1]") == approx(2 * gone[1], rel=1e-5, abs=1e-9)


def test_a_total_sees_a_pulse_that_moves_no_state():
    assert solve(decay(), (0, 365), t_eval=[0, 365]).total("pulse") == approx([0, 3])


def test_a_total_ends_where_an_event_ended_the_run():
    run = solve(decay(), (0, 60), events=Event(when=lambda u, x, p, t: u.A[0] - 0.25, terminal=True))
    assert run.total("lost")[:, -1] == approx([0.75, 1.5], rel=1e-5)


def test_an_unknown_name_has_no_total():
    with pytest.raises(KeyError, match="lost"):
        solve(decay(), (0, 1)).total("lots")
