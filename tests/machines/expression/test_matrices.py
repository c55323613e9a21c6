"""A product with a large matrix is one node, however it is spelt, and every verb still sees its entries."""

import numpy as np
import pytest
from scipy.linalg import expm

from machines import ContinuousMachine, DelayMachine, Event, Flow, infection, oapply, r0, solve
from machines.compose.inline import system_of
from wiring import Diagram

N = 110
RANDOM = np.random.default_rng(0)
C, D = RANDOM.uniform(0, 2 / N, (2, N, N))
TALL, X, SIZES = RANDOM.uniform(size=(6 * N, 20)), RANDOM.uniform(size=N), RANDOM.uniform(1, 2, N)
C[3, 4:] = 0

WHOLE = {
    "plain": lambda M, x, k: M @ x,
    "scaled": lambda M, x, k: k * M @ (x / SIZES),
    "transposed": lambda M, x, k: x @ M - k * (M.T @ x),
    "dot": lambda M, x, k: np.dot(M, x) + (k * M).dot(x * x) + np.dot(x, M),
    "broadcast": lambda M, x, k: (x[:, None] * M * x / SIZES).sum(axis=1) + np.sum(M * x, axis=0),
    "settings": lambda M, x, k: (M + k * D - M.T / 2) @ x,
    "normalised": lambda M, x, k: (k * M / (k * M).sum(axis=1)[:, None]) @ x,
    "columns": lambda M, x, k: (M @ np.stack([x, k * x], axis=1)).sum(axis=1),
    "tall": lambda M, x, k: (TALL @ x[:20])[:N] + x * (TALL.T @ np.tile(x, 6)).sum(),
}
BY_ELEMENTS = {
    "rows": lambda M, x, k: np.array([M[i] @ x for i in range(N)]),
    "a sum with a number": lambda M, x, k: (k * M + 1) @ x,
}


def box(spelling, is_parameter):
    def dynamics(u, x, p, t):
        return [spelling(p.C if is_parameter else C, u.x, p.k)]

    return ContinuousMachine(states={"x": X}, params={"k": 0.7, "C": C}, dynamics=dynamics)


@pytest.mark.parametrize("is_parameter", [True, False])
@pytest.mark.parametrize("name", WHOLE)
def test_a_product_is_few_nodes_and_means_what_numpy_does(name, is_parameter):
    machine = box(WHOLE[name], is_parameter)
    system, expected = system_of(machine.model.spec), WHOLE[name](C, X, 0.7)
    assert len(system.folded.system.graph.nodes) < 40 * N
    assert machine.vector_field()(0, X) == pytest.approx(expected, rel=1e-12)
    leaves = {"state": X, "param": machine.model.values}
    by_nodes = system.graph.evaluate(system.rates, lambda node, _: leaves[node[0]][node[2]])
    assert by_nodes == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", BY_ELEMENTS)
def test_other_uses_are_traced_by_elements(name):
    assert box(BY_ELEMENTS[name], True).vector_field()(0, X) == pytest.approx(BY_ELEMENTS[name](C, X, 0.7))


def test_a_run_takes_another_matrix_events_and_inputs_inside_a_diagram():
    ports = {"inputs": ["loss"], "outputs": ["sum"]}
    linear = ContinuousMachine(
        **ports,
        states={"x": X},
        params={"C": C},
        dynamics=lambda u, x, p, t: [p.C @ u.x - x.loss * u.x],
        readout=lambda u, x, p, t: [(p.C @ u.x).sum()],
    )
    diagram = Diagram(inputs=["loss"])
    for name in "ab":
        diagram.add_box(name, **ports)
        diagram.add_wire("loss", f"{name}.loss")
    model, halve = oapply(diagram, linear), Event(at=1, effect=lambda u, x, p, t: {"b.x": u["b.x"] / 2})
    options = {"params": {"b.C": D}, "inputs": {"loss": 0.5}, "events": halve, "rtol": 1e-9}
    solution = solve(model, (0, 2), **options)
    a, b = (expm(2 * (M - 0.5 * np.eye(N))) @ X for M in (C, D))
    assert solution.y[:, -1] == pytest.approx(np.append(a, b / 2), rel=1e-7)
    assert solution["b.sum"][-1] == pytest.approx((D @ b).sum() / 2, rel=1e-7)
    assert not isinstance(solution.reader.system.graph.nodes, list)


@pytest.mark.slow
def test_r0_totals_and_a_stiff_method_see_the_entries():
    def flows(u, x, p, t):
        return {
            "infected": Flow("S", "I", infection(p.beta * u.S * (p.C @ (u.I / SIZES)))),
            "recovered": Flow("I", "S", 0.2 * u.I),
        }

    states = {"S": SIZES - 0.01, "I": np.full(N, 0.01)}
    model = ContinuousMachine(states=states, params={"beta": 0.5, "C": C}, flows=flows, infected=["I"])
    assert r0(model) == pytest.approx(2.5 * max(abs(np.linalg.eigvals(C))))
    solution = solve(model, (0, 10), t_eval=[10])
    gained = solution.total("infected") - solution.total("recovered")
    assert gained == pytest.approx(solution["I"] - 0.01, rel=1e-4)
    assert solve(model, (0, 10), t_eval=[10], method="Radau").y == pytest.approx(solution.y, rel=1e-4)


def test_a_product_can_be_lagged():
    model = DelayMachine(states={"x": X}, params={"C": C}, dynamics=lambda u, x, h, p, t: [p.C @ h(t - 1).x])
    assert solve(model, (0, 2)).y[:, -1] == pytest.approx(X + 2 * C @ X + C @ C @ X / 2, rel=1e-6)


def test_several_axes_are_summed_at_once():
    cube = np.arange(24.0).reshape(2, 3, 4)
    model = ContinuousMachine(
        states={"x": cube},
        dynamics=lambda u, x, p, t: [u.x.sum(axis=(1, 2), keepdims=True) + u.x.max(axis=(0, 1)) * u.x],
    )
    expected = cube.sum(axis=(1, 2), keepdims=True) + cube.max(axis=(0, 1)) * cube
    assert model.vector_field()(0, cube.ravel()) == pytest.approx(expected.ravel())
