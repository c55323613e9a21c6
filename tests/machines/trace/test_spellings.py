"""However a function is written, the machine computes what calling it on plain numbers gives."""

import bisect
import copy
import math
import warnings
from math import sin
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.interpolate import CubicSpline

from machines import ContinuousMachine, Series

C = np.array([[1.0, 2, 0], [0, 1, 0.5], [3, 0, 1]])
DAYS, LEVELS = np.array([0.0, 10, 30, 360]), np.array([1.0, 3, 2, 5])
SPLINE, SPARSE = CubicSpline(DAYS, LEVELS), sparse.csr_array(C)
ROUNDS, DOSES = {25, 42}, {0: 2, 42.0: 5}
PARAMS = {"k": 0.4, "M": C, "n": 2}
POINTS = [
    (0.0, [1, 2, 3]),
    (25.0, [-1.3, 0.2, 2]),
    (42.0, [0.5, -0.25, -3]),
    (500.5, [3, 0, 2]),
    (-3.5, [1, 1, 2]),
]


def filled_like(v, p, t):
    rates = np.zeros_like(v)
    rates[0] = t
    rates[1:] -= p.k * v[:-1]
    return rates


def masked(v, p, t):
    rates = v.copy()
    rates[rates < 0] = p.k
    return rates


def in_place(v, p, t):
    alias, before = v, v[0]
    alias *= 2
    before += 1
    return v + before


def rounds(v, p, t):
    rate = 0
    for start in range(0, 600, 20):
        if start <= t < start + 5:
            rate += start + 1
    return rate * v


def filled_zeros(v, p, t):
    rates = np.zeros(3)
    rates[1:] = v[:-1]
    return rates


def forgiving(v, p, t):
    try:
        return math.exp(v[0]) * v
    except TypeError:
        return 0 * v


def clamped(v, p, t):
    try:
        return math.log(v[0]) * v
    except ValueError:
        return 0 * v


def wrapped(v, p, t):
    while t > 365:
        t -= 365
    return t * v


def seasonal(t, wave=math.cos):
    return 1 + wave(2 * math.pi * t / 365) + sin(t)


def is_in_window(v, p, t):
    return v * (2 if (24.99 < t < 25.01) is True else 3 if (t > 30) is not False else 4)


TRACEABLE = [
    is_in_window,
    lambda v, p, t: math.sin(t) * v + math.exp(-p.k) + math.log(1 + v[2] ** 2, 10) + math.hypot(*v),
    lambda v, p, t: seasonal(t) * v + math.gamma(2 + p.k) + math.atan2(t, v[0]) + math.erf(v[1]),
    lambda v, p, t: [math.sqrt(each) if each > 0 else math.pow(2, each) for each in v],
    lambda v, p, t: (t in {0, 25}) * v + (t in ROUNDS) + DOSES.get(t, 7) + (t not in DOSES),
    lambda v, p, t: np.interp(t, DAYS[:3], p.M[0]) * v + np.interp(v, [0, p.k, 1], [1, t, p.k], right=9),
    lambda v, p, t: np.interp(t, DAYS[:3], p.M[2], period=40) * v,
    lambda v, p, t: Series(DAYS[:3], p.M[0], "step", "hold")(t) * v,
    lambda v, p, t: Series([0, 20 * p.k, 40], [1, p.k, 3], outside="repeat")(t + v),
    filled_like,
    masked,
    in_place,
    rounds,
    lambda v, p, t: any(p.k + start <= t < p.k + start + 5 for start in range(0, 400, 20)) * v,
    lambda v, p, t: (1 if t <= 25 else 2 if t >= 25 else 3) * (4 if t < 25 else 5 if t > 25 else 6) * v,
    lambda v, p, t: -v if (t > 10 and p.k > 0) or not v[1] else v,
    lambda v, p, t: [min(max(each, 0), 1) * max(t, 1) for each in v],
    lambda v, p, t: (t in (0, 25)) * v + (t > 10),
    lambda v, p, t: C @ v + v @ p.M + C.dot(v) + np.einsum("ij,j->i", p.M, v),
    lambda v, p, t: (p.M * v[:, None]).sum(axis=0) + np.outer(v, v).sum(1),
    lambda v, p, t: v * sum(v) + v.mean() + v.max() + np.prod(v) + np.std(v) + np.linalg.norm(v),
    lambda v, p, t: np.cumsum(v) + np.roll(v, 1) + np.diff(v, prepend=0) + np.sort(v),
    lambda v, p, t: np.r_[t, v[:-1]] + np.concatenate([[p.k], v[1:]]) + np.array([t, p.k, 1]),
    lambda v, p, t: np.where((t > 10) & (t < 50) | (v < 0), v, p.k),
    lambda v, p, t: np.select([t < 10, t < 50], [v, -v], 3) + np.heaviside(t - 25, 0.5),
    lambda v, p, t: np.clip(v, 0, 1) + v.clip(min=p.k) + np.clip(t, None, 5),
    lambda v, p, t: (v > 0).astype(float) + (v > 0).sum() + np.any(v < 0),
    lambda v, p, t: v % 0.7 + v % -0.7 + 10 * (v // 0.7) + 100 * (v // -0.7) + np.fmod(v, 0.7),
    lambda v, p, t: v * round(t) + math.floor(t) + 10 * math.ceil(t) + 100 * math.trunc(t),
    lambda v, p, t: abs(v) ** 1.5 + 2**v + np.cbrt(v) + np.sign(v) + special.expit(v) + special.erf(v),
    lambda v, p, t: np.divide(1, v, out=np.zeros_like(v), where=v != 0) + np.isclose(t, 25),
    lambda v, p, t: np.nan_to_num(np.sqrt(v)),
    lambda v, p, t: np.polyval([1, 2, 3], t) * v,
    lambda v, p, t: np.interp(v, DAYS, LEVELS) + np.interp(t, DAYS, LEVELS, left=-1, right=p.k),
    lambda v, p, t: np.interp(t, DAYS, LEVELS, period=365) * v,
    lambda v, p, t: v if np.interp(t, DAYS, LEVELS) > 2.1 else -v,
    lambda v, p, t: LEVELS[bisect.bisect(DAYS, t) - 1] * v,
    lambda v, p, t: v * (2 if isinstance(t, int | float) and 24.9 < t < 25.1 else 1),
    lambda v, p, t: copy.deepcopy(v) * (t if np.isscalar(t) else t[0]),
]
UNTRACEABLE = [
    filled_zeros,
    forgiving,
    clamped,
    wrapped,
    lambda v, p, t: float(t) * v,
    lambda v, p, t: int(t) * v,
    lambda v, p, t: LEVELS[int(t) % 4] * v,
    lambda v, p, t: {0.0: 5}.get(t, 1) * v,
    lambda v, p, t: v * (str(t) == "25.0"),
    lambda v, p, t: SPLINE(t) * v,
    lambda v, p, t: SPARSE @ v,
    lambda v, p, t: np.linalg.solve(p.M, v),
    lambda v, p, t: v * v[v > 0].sum(),
    lambda v, p, t: v.astype(int),
    lambda v, p, t: v * (np.logical_and(t > 20, t < 25.1) + np.logical_and(t > 24.9, t < 30)),
    lambda v, p, t: v * (((v[0] > 0.49) & (v[0] < 0.51)) + ((v[2] > -3.1) & (v[2] < -2.9))),
    lambda v, p, t: v * (2 if type(t) in (float, np.float64) else 1),
    lambda v, p, t: v * sum(v[i] for i in range(p.n)) + v[p.n - 1],
    lambda v, p, t: v * sum(max(0, t - i * p.k) for i in range(10)),
]


@pytest.mark.slow
@pytest.mark.parametrize("function", TRACEABLE + UNTRACEABLE)
def test_a_function_keeps_its_meaning_and_warns_once_only_if_it_is_called_back(function):
    machine = ContinuousMachine(
        states={"v": [1, 2, 3]}, params=PARAMS, dynamics=lambda u, x, p, t: function(u.v, p, t)
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [machine.vector_field()(t, v) for t, v in POINTS]
    with np.errstate(invalid="ignore"):
        wanted = [function(np.array(v, dtype=float), SimpleNamespace(**PARAMS), t) for t, v in POINTS]
    assert_allclose(found, wanted, rtol=1e-12, atol=1e-14)
    assert len(caught) == (function in UNTRACEABLE)


@pytest.mark.parametrize(
    ("dynamics", "rates"),
    [
        (lambda u, x, p, t: u / u.sum(), [-0.5, 1.5]),
        (lambda u, x, p, t: np.clip(u, 0, None) + np.sum(u), [2, 5]),
        (lambda u, x, p, t: np.concatenate([u, u])[1:3], [3, -1]),
        (lambda u, x, p, t: np.zeros(u.shape) + ("a" in u) + sum(u.values()), [3, 3]),
    ],
)
def test_the_states_together_act_as_a_vector(dynamics, rates):
    machine = ContinuousMachine(states={"a": 0, "b": 0}, dynamics=dynamics)
    assert list(machine.vector_field()(0, [-1, 3])) == rates


def test_the_states_together_can_be_averaged_and_reshaped():
    machine = ContinuousMachine(
        states=dict.fromkeys("abcd", 1.0), dynamics=lambda u, x, p, t: u.reshape(2, 2).T.ravel() - u.mean()
    )
    assert_allclose(machine.vector_field()(0, [1, 2, 3, 6]), [-2, 0, -1, 3])
