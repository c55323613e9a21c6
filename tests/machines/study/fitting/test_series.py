"""The log density of observations, against SciPy's distributions."""

import math
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

from machines import ContinuousMachine, Observed
from machines.study.fitting.series import ObservedData
from machines.study.variables import variables

MACHINE = ContinuousMachine(
    states={"x": [1.0, 2.0]},
    params={"rho": 0.4, "k": 3.0, "psi": 0.1, "each": [0.2, 0.3], "large": 2.0},
    dynamics=lambda u, x, p, t: [-u.x],
)
COUNTS = pd.Series([4, np.nan, 0, 9], [1.0, 2, 3, 4])
READINGS = np.array([0.5, 7, 30])


def only_series(observed, free=()):
    (series,) = ObservedData.of(MACHINE, observed, varied=variables(MACHINE, free)).series
    return series


@pytest.mark.parametrize(
    ("loss", "options", "expected"),
    [
        ("least_squares", {"noise": 2}, lambda m: stats.norm.logpdf(9, m, 2)),
        ("poisson", {}, lambda m: stats.poisson.logpmf(9, m)),
        ("negative_binomial", {"noise": "k"}, lambda m: stats.nbinom.logpmf(9, 3, 3 / (3 + m))),
    ],
)
def test_one_observation_has_its_density_for_each_particle(loss, options, expected):
    series = only_series(Observed(COUNTS, "x", loss, reporting="rho", **options))
    assert series.log_density(READINGS, at=2) == approx(expected(0.4 * READINGS))


def test_each_particle_may_have_its_own_parameters():
    observed = Observed(COUNTS, "x", "negative_binomial", reporting=(0, 1), noise="k")
    k, share = np.array([1.0, 5, 20]), np.array([0.1, 0.5, 0.9])
    found = only_series(observed, ["k"]).log_density(READINGS, np.column_stack([k, share]), at=0)
    assert found == approx(stats.nbinom.logpmf(4, k, k / (k + share * READINGS)))


def test_a_count_without_a_mean_is_impossible_unless_it_is_zero():
    series = only_series(Observed(COUNTS, "x", "poisson"))
    assert series.log_density(np.zeros(3)) == approx([-np.inf, 0, -np.inf], abs=1e-9)


def rounded_normal(y, mean, p):
    sd = math.sqrt(mean * (1 - p.rho + p.psi**2 * mean))
    below = special.ndtr((y - 0.5 - mean) / sd) if y > 0 else 0
    return -np.log(special.ndtr((y + 0.5 - mean) / sd) - below + 1e-18)


def test_a_users_loss_may_branch_and_read_parameters():
    series = only_series(Observed(COUNTS, "x", rounded_normal, reporting="rho"), ["psi"])
    psi, mean = np.array([0.1, 0.2, 0.3]), 0.4 * READINGS
    normal = stats.norm(mean, np.sqrt(mean * (0.6 + psi**2 * mean)))
    assert series.log_density(READINGS, psi[:, None], at=1) == approx(normal.logcdf(0.5))
    again = pickle.loads(cloudpickle.dumps(series))
    assert again.log_density(READINGS, psi[:, None], at=0)[1:] == approx(
        np.log(np.diff(normal.cdf([[3.5], [4.5]]), axis=0)[0, 1:])
    )


def test_each_column_of_a_table_is_a_series():
    table = pd.DataFrame({0: COUNTS, "x[1]": COUNTS + 1})
    data = ObservedData.of(MACHINE, Observed(table, "x[*]", "poisson", reporting="each[*]"))
    assert [(each.label, each.reporting.fixed) for each in data.series] == [("x[0]", 0.2), ("x[1]", 0.3)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reporting": "rhoo"}, "reporting of x must be one of the machine's parameters.*rho"),
        ({"reporting": "large"}, "at most 1, but large is 2"),
        ({"noise": "each"}, "each is an array"),
        ({"loss": lambda y, mean: 0}, r"must take \(y, mean, p\)"),
        ({"loss": lambda y, mean, p: p.kk}, "in the loss of x.*'kk'"),
        ({"loss": lambda y, mean, p: -stats.poisson.logpmf(y, mean)}, "cannot be traced"),
        ({"loss": rounded_normal, "noise": 2}, "takes no noise"),
        ({"delay": 3}, "frozen distribution"),
        ({"delay": stats.norm(1, 1)}, "16% of the delays of x are negative"),
        ({"delay": stats.gamma(-1)}, "not one distribution"),
        ({"data": pd.DataFrame(index=COUNTS.index), "observe": "*.x"}, "one column for each series"),
    ],
)
def test_a_bad_observation_model_is_refused_with_the_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        only_series(Observed(**{"data": COUNTS, "observe": "x", **options}))
