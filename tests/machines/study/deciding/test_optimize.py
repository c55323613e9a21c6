"""The best choice, against problems whose optimum is known."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import gammainc

from machines import ContinuousMachine, DelayMachine, Flow, Parameter, optimize, solve


@pytest.fixture(scope="module")
def epidemic():
    def dynamics(u, x, p, t):
        new = 0.3 * (1 - x.u) * u.S * u.I
        return [-new - x.v * u.S, new - 0.1 * u.I]

    return ContinuousMachine(
        inputs=["u", "v"],
        states={"S": 0.99, "I": 0.01},
        outputs=["harm"],
        dynamics=dynamics,
        readout=lambda u, x, p, t: [u.I + 0.1 * x.u**2 + 50 * x.v**2],
    )


def test_inputs_in_pieces_reach_the_optimum_that_ipopt_finds(epidemic):
    best = optimize(epidemic, (0, 100), "harm", {"u": (0, 0.4), "v": (0, 0.01)}, pieces=20)
    assert best.value == approx(4.14526241, rel=1e-7)
    assert (best.totals, best.params, best.starts) == ({"harm": best.value}, {}, approx((best.value,) * 4))
    u = np.asarray(best.inputs["u"])
    assert u.shape == (20,) and 0 <= u.min() < u.max() <= 0.4
    assert best.inputs["u"](52.0) == u[10]
    again = solve(epidemic, (0, 100), inputs=best.inputs)
    assert [run.total("harm")[-1] for run in (again, best.solution)] == approx([best.value] * 2, rel=1e-5)
    assert [ax.get_ylabel() for ax in best.plot().figure.axes] == ["harm", "u", "v"]


@pytest.fixture(scope="module")
def spending():
    """Cases fall as exp(−spent) in each of two places, of which the first has four times as many."""
    return ContinuousMachine(
        states={"cases": 0},
        params={"spent": Parameter([0.0, 0.0], bounds=(0, None)), "price": 1e6},
        outputs=["cost"],
        flows=lambda u, x, p, t: {
            "ill": Flow(None, "cases", 4e-9 * np.exp(-p.spent[0]) + 1e-9 * np.exp(-p.spent[1]))
        },
        readout=lambda u, x, p, t: [p.price * np.sum(p.spent)],
    )


@pytest.mark.parametrize("name", ["ill", "cases"])
@pytest.mark.parametrize(
    ("budget", "spent"), [(0, [0, 0]), (1, [1, 0]), (3, 1.5 + np.log([2, 0.5])), (99, [5, 5])]
)
def test_a_budget_is_shared_so_that_the_last_unit_does_as_much_everywhere(spending, name, budget, spent):
    best = optimize(
        spending, (5, 15), name, {"spent": (0, 5)}, limits={"cost": 2e7 * budget}, params={"price": 2e6}
    )
    assert best.params["spent"] == approx(spent, abs=1e-3)
    assert best.value == approx(1e-8 * np.exp(-np.array(spent)) @ [4, 1], rel=1e-6, abs=0)
    assert best.totals["cost"] <= 2e7 * budget * (1 + 1e-6)
    assert best.solution["cases"][-1] == approx(best.value, rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_limit_that_cannot_be_met_is_refused_with_the_nearest(spending):
    with pytest.raises(ValueError, match=r"nearest is cost = 2e\+07 \(limit 1e\+06\), at spent = \[1. 1.\]"):
        optimize(spending, (0, 10), "ill", {"spent": (1, 5)}, limits={"cost": 1e6})


def plain(function, **params):
    return ContinuousMachine(states={"y": 0}, params=params, dynamics=lambda u, x, p, t: [function(p, t)])


def test_starts_that_disagree_are_reported():
    machine = plain(lambda p, t: (p.a**2 - 1) ** 2 + 0.3 * p.a + 1, a=1.0)
    with pytest.warns(UserWarning, match="the starts disagree"):
        best = optimize(machine, (0, 1), "y", {"a": (-1.5, 1.5)})
    assert best.params["a"] == approx(np.roots([4, 0, -4, 0.3]).min(), abs=1e-3)
    assert best.starts[0] < best.starts[-1] - 0.5
    assert best.plot().figure.axes[-1].get_yticklabels()[0].get_text() == "a = -1.04"


def test_a_purchase_of_one_day_shows_in_the_plot():
    buying = ContinuousMachine(
        states={"y": 0},
        params={"nets": 0.5},
        outputs=["cost"],
        dynamics=lambda u, x, p, t: [1 - p.nets],
        readout=lambda u, x, p, t: [np.where((t >= 1096) & (t < 1097), 1000 * p.nets, 0)],
    )
    best = optimize(buying, (-730, 1826), "y", {"nets": (0, 1)}, limits={"cost": 400}, starts=1)
    times, costs = best.plot().figure.axes[1].get_lines()[0].get_data()
    assert np.trapezoid(costs, times) == approx(400)
    assert times[costs.argmax()] == approx(1096, abs=6)


def test_a_switching_time_a_lag_and_an_initial_value_can_be_chosen():
    window = plain(lambda p, t: np.where((p.day <= t) & (t < p.day + 2), (t - 7) ** 2, 0), day=1.0)
    assert optimize(window, (0, 12), "y", {"day": (0.5, 9)}).params == approx({"day": 6}, abs=1e-3)
    late = DelayMachine(
        states={"x": 0, "miss": 0},
        params={"lag": 1},
        dynamics=lambda u, x, h, p, t: [1, (h(t - p.lag).x - t + 2) ** 2 * (t > 5) + (u.x - t - 3) ** 2],
    )
    best = optimize(late, (0, 10), "miss", {"lag": (0.5, 4), "x": (0, 4)})
    assert best.params == approx({"lag": 4, "x": 8 / 3}, abs=1e-3)


@pytest.mark.slow
def test_a_missing_derivative_does_not_stop_the_search():
    root = plain(lambda p, t: p.a - np.sqrt(p.a), a=0.0)
    assert optimize(root, (0, 1), "y", {"a": (0, 1)}, starts=1).params["a"] == approx(0.25, abs=1e-3)
    with pytest.warns(UserWarning, match="Python"):
        best = optimize(plain(lambda p, t: 0.3 * p.a - gammainc(1, p.a), a=3.0), (0, 1), "y", {"a": (0, 5)})
    assert best.params["a"] == approx(-np.log(0.3), abs=1e-3)


def test_a_run_that_fails_only_turns_the_search_back():
    machine = ContinuousMachine(
        states={"y": 1, "miss": 0},
        params={"a": 0.1},
        dynamics=lambda u, x, p, t: [p.a * u.y**2, (p.a - 0.45) ** 2],
    )
    best = optimize(machine, (0, 2), "miss", {"a": (0, 1)})
    assert best.params["a"] == approx(0.45, abs=1e-4)
    with pytest.raises(ValueError, match=r"fails at every start.*y"):
        optimize(machine, (0, 2), "miss", {"a": (0.6, 1)})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"minimize": "il"}, "'il'"),
        ({"free": {"spend": (0, 1)}}, "'spend', which is no parameter or outer input"),
        ({"free": {}}, "free must map"),
        ({"free": {"price": (1, 0)}}, "range of price"),
        ({"free": {"spent": (-1, 1)}}, "spent"),
        ({"limits": {"costs": 1}}, "'costs'"),
        ({"limits": {"cost": (0, 1)}}, "limit on cost"),
        ({"pieces": 3}, "free names none"),
        ({"starts": 0}, "starts must be"),
        ({"tspan": (1, 1)}, "tspan"),
    ],
)
def test_bad_input_is_named(spending, changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        optimize(spending, **{"tspan": (0, 1), "minimize": "ill", "free": {"spent": (0, 1)}} | changes)
