"""Loops that compute four boxes at a turn, against sparse matrices."""

import numpy as np
import pytest
from scipy import sparse

from machines import ContinuousMachine, oapply
from machines.compose.inline import system_of
from wiring import Diagram, Port

PORTS = {"inputs": {"a": Port(default=0.0), "b": Port(default=0.0)}, "outputs": ["first", "root"]}


def box(width):
    return ContinuousMachine(
        **PORTS,
        states={"u": np.ones(width)},
        params={"k": 0.5},
        dynamics=lambda u, x, p, t: [x.a + np.exp(-t * x.b) - p.k * u.u],
        readout=lambda u, x, p, t: [u.u[0], np.sqrt(u.u[-1])],
    )


def wired(matrix, width):
    diagram, entries = Diagram(), matrix.tocoo()
    for i in range(matrix.shape[0]):
        diagram.add_box(f"b{i}", **PORTS)
    for output, port in (("first", "a"), ("root", "b")):
        ends = zip(entries.row, entries.col, entries.data, strict=True)
        diagram.add_wires((f"b{j}.{output}", f"b{i}.{port}", weight) for i, j, weight in ends)
    model = oapply(diagram, box(width))
    assert system_of(model.model.spec).folded
    return model


def matrix_with(wires_in):
    random, rows = np.random.default_rng(1), np.repeat(np.arange(len(wires_in)), wires_in)
    columns = np.concatenate([random.choice(len(wires_in), count, replace=False) for count in wires_in])
    return sparse.csr_array((random.uniform(0.1, 1, len(rows)), (rows, columns)), (len(wires_in),) * 2)


def expected(matrix, u, k):
    with np.errstate(invalid="ignore"):
        force = matrix @ u[:, 0] + np.exp(-0.3 * (matrix @ np.sqrt(u[:, -1])))
    return (force[:, None] - np.reshape(k, (-1, 1)) * u).ravel()


@pytest.mark.parametrize(
    ("wires_in", "width"),
    [
        ([3] * 101, 1),
        ([20] * 102, 2),
        ([1 + 7 * i % 5 for i in range(103)], 3),
        ([100, *(1 + i % 2 for i in range(1000))], 1),
        # More states than a short index can count.
        ([2] * 1001, 70),
    ],
)
def test_any_number_of_boxes_and_of_wires_into_each(wires_in, width):
    matrix, count = matrix_with(wires_in), len(wires_in)
    model, u = wired(matrix, width), np.random.default_rng(2).uniform(0.5, 2, (count, width))
    # A value that all the boxes share is read once, so the least difference must be noticed.
    for k in (np.full(count, 0.5), np.append(np.full(count - 1, 0.5), 9), np.linspace(0, 1, count)):
        field = model.vector_field({"*.k": k})
        np.testing.assert_allclose(field(0.3, u.ravel()), expected(matrix, u, k), rtol=1e-12, atol=1e-14)


def test_a_nan_reaches_only_the_boxes_that_it_is_wired_to():
    matrix = matrix_with([1 + 7 * i % 5 for i in range(103)])
    field = wired(matrix, 2).vector_field()
    for source in (0, int(matrix.indices[-1])):
        u = np.ones((103, 2))
        u[source, -1] = -1
        np.testing.assert_allclose(field(0.3, u.ravel()), expected(matrix, u, 0.5), rtol=1e-12)
