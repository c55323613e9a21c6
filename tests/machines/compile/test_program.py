"""Compiled code against NumPy, as straight lines and as loops."""

from itertools import product
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from machines import ContinuousMachine, Series, solve
from machines.compile import program
from machines.native import jit

AWKWARD = [-np.inf, -7.5, -2.0, -0.5, 0.0, 0.1, 0.4, 1.0, 2.5, 3.0, np.inf, np.nan]
NAMES = """
    add subtract multiply divide power remainder floor_divide minimum maximum fmin fmax arctan2
    less less_equal greater greater_equal equal not_equal logical_and logical_or logical_xor logical_not
    negative absolute sign sqrt cbrt square floor ceil rint trunc isnan isinf isfinite
    exp expm1 exp2 log log1p log2 log10 sin cos tan sinh cosh tanh arcsin arccos arctan
    arcsinh arccosh arctanh
"""


@pytest.fixture(params=[10**9, 0], ids=["fused", "rolled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(program, "LARGEST_FUSED", request.param)


def test_every_operation_gives_what_numpy_gives(either_way):
    functions = [*(getattr(np, name) for name in NAMES.split()), special.erf, special.expit]
    machine = ContinuousMachine(
        states={"v": np.ones(len(functions))},
        dynamics=lambda u, x, p, t: [f(*u.v[: f.nin]) for f in functions],
    )
    field = machine.vector_field()
    for pair in product(AWKWARD, repeat=2):
        with np.errstate(all="ignore"):
            wanted = [f(*pair[: f.nin]) for f in functions]
        assert_allclose(field(0, np.resize(pair, len(functions))), wanted, rtol=1e-14, err_msg=str(pair))


@pytest.mark.slow
def test_every_operation_gives_the_same_on_whole_arrays():
    functions = [*(getattr(np, name) for name in NAMES.split()), special.erf, special.expit]
    pairs = np.array(list(product(AWKWARD, repeat=2))).T
    machine = ContinuousMachine(
        states={"v": np.ones((len(functions), *pairs.shape[1:])), "w": np.ones(pairs.shape[1])},
        dynamics=lambda u, x, p, t: [[f(*(u.v[i], u.w)[: f.nin]) for i, f in enumerate(functions)], u.w],
    )
    found = machine.vector_field()(0, np.vstack([pairs[[0] * len(functions)], pairs[1]]).ravel())
    with np.errstate(all="ignore"):
        for f, row in zip(functions, found.reshape(-1, pairs.shape[1]), strict=False):
            assert_allclose(row, 1.0 * f(*pairs[: f.nin]), rtol=1e-14, err_msg=f.__name__)


@pytest.mark.parametrize("size", range(31, 37))
def test_a_loop_may_end_part_way_through_its_lanes(either_way, size):
    random = np.random.default_rng(size)
    v, k, order = random.random(size), random.random(size), random.permutation(size)
    table = Series([0, 3], [1, 7])

    def rates(v, k):
        shared = np.sqrt(k) * v + v[order]
        return shared * shared[::-1] + [table(each) for each in shared]

    machine = ContinuousMachine(
        states={"v": v}, params={"k": np.ones(size)}, dynamics=lambda u, x, p, t: rates(u.v, p.k)
    )
    assert_allclose(machine.vector_field({"k": k})(0, v), rates(v, k), rtol=1e-14)


def test_rates_that_are_bare_states_parameters_numbers_or_the_time_compile(either_way):
    machine = ContinuousMachine(
        states={"v": np.zeros(6)},
        params={"k": 3},
        dynamics=lambda u, x, p, t: [u.v[5], p.k, 7, t, p.k * p.k, u.v[5]],
    )
    assert list(machine.vector_field({"k": 4})(2, np.arange(6))) == [5, 4, 7, 2, 16, 5]


def test_tables_and_python_functions_are_reached_from_compiled_code(either_way):
    tables = [Series([0, 10], [0, 10 * k]) for k in range(40)]
    machine = ContinuousMachine(
        states={"v": np.ones(40)}, dynamics=lambda u, x, p, t: u.v * [table(t) for table in tables]
    )
    assert_allclose(machine.vector_field()(2, np.full(40, 3)), 6 * np.arange(40))
    called = ContinuousMachine(states={"v": np.ones(40)}, dynamics=lambda u, x, p, t: u.v * int(t))
    with pytest.warns(UserWarning, match="cannot be traced"):
        assert_allclose(called.vector_field()(2.5, np.arange(40)), 2 * np.arange(40))


@pytest.mark.slow
def test_a_python_function_can_take_thousands_of_numbers():
    size = 3000
    shift = sparse.eye_array(size, k=1)
    machine = ContinuousMachine(
        inputs=["gain"],
        states={"v": np.ones(size)},
        params={"k": 1},
        dynamics=lambda u, x, p, t: x.gain * (shift @ u.v) + p.k,
    )
    with pytest.warns(UserWarning, match="cannot be traced"):
        field = machine.vector_field({"k": 3}, {"gain": lambda t: 2 * t})
    assert_allclose(field(5, np.arange(size)), [*(10 * np.arange(1, size) + 3), 3])


def test_a_long_chain_of_sums_and_a_dense_matrix_compile():
    random = np.random.default_rng(0)
    matrix, v = random.random((60, 60)), random.random(60)

    def rates(v, matrix):
        return matrix @ v / sum(v) + np.cumsum(v * v)

    machine = ContinuousMachine(
        states={"v": v}, params={"M": np.eye(60)}, dynamics=lambda u, x, p, t: rates(u.v, p.M)
    )
    assert_allclose(machine.vector_field({"M": matrix})(0, v), rates(v, matrix), rtol=1e-13)


def test_other_parameters_compile_nothing(either_way):
    machine = ContinuousMachine(
        states={"x": np.ones(50)}, params={"k": np.ones(50)}, dynamics=lambda u, x, p, t: -(p.k**2) * u.x
    )
    solve(machine, (0, 1))
    k = np.linspace(0, 1, 50)
    with mock.patch.object(program, "ProgramPlan", side_effect=AssertionError):
        assert_allclose(solve(machine.with_params({"k": k}), (0, 1)).y[:, -1], np.exp(-k * k), rtol=1e-5)


def test_the_code_does_not_grow_with_the_model():
    def code_for(size):
        machine = ContinuousMachine(
            states={"v": np.ones(size)}, dynamics=lambda u, x, p, t: np.roll(u.v, 1) - np.sin(u.v)
        )
        with mock.patch.object(program, "compiled", wraps=jit.compiled) as compiler:
            machine.vector_field()
        return compiler.call_args.args[0]

    assert code_for(2000).count("\n") == code_for(1000).count("\n")
