from ctypes import CFUNCTYPE, c_double, c_void_p

import numpy as np
import pytest

from machines.compile.lanes import LaneProgram
from machines.expression.graph import Graph


def in_lanes(op, x, lanes):
    graph = Graph()
    program = LaneProgram(graph, {"f": [graph.apply(op, tuple(graph.leaves("state", 1)))]}, 0, lanes)
    routine = CFUNCTYPE(None, c_double, *[c_void_p] * 4)(program.addresses["f"])
    rows = np.resize(x, (len(x), lanes))
    out = np.empty(rows.shape)
    for row, result in zip(rows, out, strict=True):
        routine(0.0, row.ctypes.data, None, result.ctypes.data, None)
    return out.ravel()[: len(x)]


@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_exp_in_lanes_is_numpys_to_the_last_digits(lanes):
    x = np.r_[np.random.default_rng(0).uniform(-700, 700, 500), 0, 1e-300, -1e9, -np.inf, np.inf, np.nan]
    np.testing.assert_allclose(in_lanes("exp", x, lanes), np.exp(x), rtol=5e-16)


@pytest.mark.parametrize("op", ["sin", "cos"])
def test_waves_in_lanes_are_numpys_and_a_huge_angle_gives_no_wrong_number(op):
    x = np.r_[np.random.default_rng(0).normal(size=600) * np.geomspace(1e-3, 1e5, 600), 0, np.pi / 2, np.nan]
    np.testing.assert_allclose(in_lanes(op, x, 4), getattr(np, op)(x), rtol=0, atol=7e-16)
    assert np.isnan(in_lanes(op, np.array([1e17]), 4)).all()
