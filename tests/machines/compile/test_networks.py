"""Hundreds of boxes, which are compiled as loops, against the same equations in NumPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import expm

from machines import ContinuousMachine, DelayMachine, oapply, solve
from wiring import Diagram, Port

COUNT = 300


def network(weights, machines):
    diagram = Diagram()
    for i in range(len(weights)):
        diagram.add_box(f"box{i}", {"x": Port(default=0.0)}, ["y"])
    diagram.add_wires((f"box{j}.y", f"box{i}.x", weights[i, j]) for i, j in np.argwhere(weights))
    return oapply(diagram, machines)


def test_a_random_network_with_a_hub_follows_its_matrix_exponential():
    random = np.random.default_rng(1)
    weights = random.random((COUNT, COUNT)) * (random.random((COUNT, COUNT)) < 5 / COUNT)
    weights[0], weights[1] = 0.01, 0
    k, start = random.uniform(1, 2, (2, COUNT))
    box = ContinuousMachine(
        inputs=["x"],
        states={"u": 0},
        outputs=["y"],
        params={"k": 1},
        dynamics=lambda u, x, p, t: [x.x - p.k**2 * u.u],
        readout=lambda u, x, p, t: [u.u / p.k],
    )
    solution = solve(network(weights, box), (0, 1), start, {"*.k": k}, rtol=1e-10, atol=1e-12)
    end = expm(weights / k - np.diag(k**2)) @ start
    assert_allclose(solution["*.u"][:, -1], end, rtol=1e-8)
    assert_allclose(solution["*.y"][:, -1], end / k, rtol=1e-8)


def test_a_ring_of_delay_boxes_keeps_each_lag_apart():
    lags = np.resize([0.5, 1, 1.5, 2], COUNT)
    box = DelayMachine(
        inputs=["x"],
        states={"clock": 0, "u": 0},
        outputs=["y"],
        params={"lag": 1},
        dynamics=lambda u, x, h, p, t: [1, h.inputs(t - p.lag).x],
        readout=lambda u, x, h, p, t: [u.clock],
    )
    gains = np.arange(1, COUNT + 1)
    ring = network(np.roll(np.diag(gains), 1, axis=1), box)
    assert_allclose(solve(ring, (0, 3), params={"*.lag": lags})["*.u"][:, -1], gains * (3 - lags) ** 2 / 2)


def test_a_chain_of_functions_longer_than_python_can_recurse_is_composed():
    step = ContinuousMachine(inputs=["x"], outputs=["y"], readout=lambda u, x, p, t: [x.x + t])
    assert solve(network(np.eye(1200, k=1), step), (0, 2))["box0.y"][-1] == 2400
