import numpy as np
from pytest import approx
from scipy import signal

from machines.study.inference.convergence import effective_size, r_hat, tail_effective_size

NOISE = np.random.default_rng(0).standard_normal((4, 20_000))


def test_an_autoregression_is_worth_its_known_share_of_independent_draws():
    for memory in (0.9, 0, -0.3):
        draws = signal.lfilter([1], [1, -memory], NOISE)
        assert effective_size(np.exp(draws)) == approx(draws.size * (1 - memory) / (1 + memory), 0.15)
    # As ArviZ 0.23.4 has it.
    assert effective_size(signal.lfilter([1], [1, -0.9], NOISE)) == approx(3682.96941, 1e-6)
    assert tail_effective_size(signal.lfilter([1], [1, -0.9], NOISE)) == approx(8895.05614, 1e-6)


def test_chains_that_differ_in_place_in_spread_or_over_time_have_a_high_r_hat():
    assert r_hat(NOISE) == approx(1, abs=1e-3)
    assert r_hat(NOISE + np.array([[0], [0], [0], [1]])) > 1.05
    assert r_hat(NOISE * np.array([[1], [1], [1], [3]])) > 1.05
    assert r_hat(NOISE + np.linspace(0, 2, 20_000)) > 1.05
    assert r_hat(np.ones((4, 50)) * np.arange(4)[:, None]) > 100
