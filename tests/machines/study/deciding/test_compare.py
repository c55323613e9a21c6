"""Scenarios side by side."""

import numpy as np
import pandas
import pytest
from pytest import approx
from scipy.integrate import quad

from machines import ContinuousMachine, Flow, compare, fit, plot_cost_effectiveness, stratify, wire
from wiring import PortType


def flows(u, x, p, t):
    return {"ill": Flow(None, "cases", p.rate * (1 - p.cover * (t >= 20)))}


@pytest.fixture(scope="module")
def scenarios():
    model = ContinuousMachine(states={"cases": 0}, params={"rate": 5, "cover": 0}, flows=flows)
    return {
        "nothing": model,
        "half": model.with_params({"cover": 0.5}),
        "all": model.with_params({"cover": 1}),
    }


@pytest.mark.parametrize("observe", ["ill", "cases"])
def test_a_flow_is_totalled_and_a_state_read_at_the_end(scenarios, observe):
    table = compare(scenarios, (10, 40), observe)
    assert (list(table.index), list(table)) == (list(scenarios), ["total", "averted"])
    assert table.to_numpy() == approx(np.array([[150, 0], [100, 50], [50, 100]]))


def test_machines_with_a_day_zero_take_dates(scenarios):
    dated = {name: machine.with_day_zero("2020-01-01") for name, machine in scenarios.items()}
    table = compare(dated, ("2020-01-11", "2020-02-10"), "ill")
    assert table["total"].tolist() == approx([150, 100, 50])


def test_a_fit_gives_its_values_its_start_and_a_band_draw_by_draw(scenarios):
    days = pandas.period_range("2020-01-01", periods=20, freq="D")
    data = pandas.Series(np.random.default_rng(0).poisson(50, 20), days)
    fitted = fit(scenarios["nothing"], data, "ill", {"rate": (1, 500)}, loss="poisson", reporting=0.5)
    rate, sd = 2 * data.mean(), 2 * np.sqrt(data.mean() / 20)
    table = compare(scenarios, (10, 40), "ill", given=fitted)
    assert table["total"].to_numpy() == approx(rate * np.array([30, 20, 10]), rel=1e-4)
    assert table.loc["nothing"].tolist()[1:] == [0, 0, 0]
    assert table.loc["all", ["low", "high"]].to_numpy() / 20 == approx(
        [rate - 1.96 * sd, rate + 1.96 * sd], abs=0.4 * sd
    )
    assert compare(scenarios, ("2020-01-11", "2020-02-10"), "ill", given=fitted).equals(table)
    assert compare(scenarios, (10, 40), "cases", given=fitted)["total"].iloc[0] == approx(40 * rate, rel=1e-4)
    with pytest.raises(ValueError, match="before the fitted runs do"):
        compare(scenarios, (-1, 40), "ill", given=fitted)


def test_bad_input_is_named(scenarios):
    with pytest.raises(ValueError, match=r"in the scenario 'nothing'.*'il'"):
        compare(scenarios, (0, 1), "il")
    with pytest.raises(TypeError, match="the scenario 'nets'"):
        compare({"nets": {"cover": 1}}, (0, 1), "ill")
    with pytest.raises(TypeError, match="scenarios must map"):
        compare(list(scenarios.values()), (0, 1), "ill")
    with pytest.raises(TypeError, match="given must be"):
        compare(scenarios, (0, 1), "ill", given={"rate": 1})
    wild = ContinuousMachine(states={"cases": 1}, dynamics=lambda u, *_: [u.cases**2])
    with pytest.raises(ValueError, match=r"in the scenario 'wild'.*cases"):
        compare(scenarios | {"wild": wild}, (0, 2), "cases")


def ward(price=None, cover=0):
    """Cases come at 2 + t/10 a day among the young and half that among the old, less the share `cover`."""

    def readout(u, x, p, t):
        cases = (1 - p.cover) * (2 + t / 10) * np.array([1, 0.5])
        return {"cases": cases, "risk": cases / 100} | ({"cost": price} if price else {})

    outputs = {"cases": PortType("cases", size=2), "risk": PortType("risk", size=2, additive=False)}
    box = ContinuousMachine(
        states={"idle": 0},
        params={"cover": cover},
        outputs=outputs | ({"cost": PortType("money")} if price else {}),
        dynamics=lambda *_: [0],
        readout=readout,
    )
    return wire({"ward": box})


@pytest.fixture(scope="module")
def wards():
    return {"nothing": ward(), "half": ward(3, 0.5), "useless": ward(1)}


def test_the_full_name_is_shown_and_a_count_is_summed(wards):
    table = compare(wards, (0, 10), "cases")
    assert table.columns.name == "ward.cases"
    assert table["total"].tolist() == approx([37.5, 18.75, 37.5])


@pytest.mark.parametrize("how", [{"observe": "cases", "each": True}, {"observe": ["cases"]}])
def test_an_array_has_a_row_for_each_element(wards, how):
    table = compare(wards, (0, 10), **how)
    assert table.index.names == ["scenario", "name"]
    assert table.loc["half", "averted"].to_dict() == approx({"ward.cases[0]": 12.5, "ward.cases[1]": 6.25})


def test_ratios_are_never_added(wards):
    table = compare(wards, (0, 10), "risk")
    assert table.loc["nothing", "total"].to_dict() == approx({"ward.risk[0]": 0.25, "ward.risk[1]": 0.125})


def test_levels_are_added_unless_each_is_asked_for(scenarios):
    def aged(machine):
        return stratify(machine, ["young", "old"], params={"rate": [4, 1]})

    both = {name: aged(machine) for name, machine in scenarios.items()}
    assert compare(both, (0, 10), ["ill"]).loc["nothing", "total"].to_dict() == approx({"ill": 50})
    by_level = compare(both, (0, 10), "ill", each=True).loc["nothing", "total"]
    assert by_level.to_dict() == approx({"young.ill": 40, "old.ill": 10})
    with pytest.raises(ValueError, match=r"'plain' has ill where 'nothing' has young\.ill"):
        compare(both | {"plain": scenarios["nothing"]}, (0, 10), "ill", each=True)


def test_cost_is_zero_where_it_is_missing_and_is_set_against_the_first(wards):
    table = compare(wards, (0, 10), "cases", cost="cost")
    assert table["cost"].tolist() == approx([0, 30, 10])
    assert table["cost_per_averted"].tolist() == approx([np.nan, 30 / 18.75, np.nan], nan_ok=True)
    table = compare({name: wards[name] for name in ("useless", "half")}, (0, 10), "cases", cost="cost")
    assert table.loc["half", "cost_per_averted"] == approx(20 / 18.75)
    with pytest.raises(ValueError, match="no scenario has an output 'price'"):
        compare(wards, (0, 10), "cases", cost="price")


@pytest.mark.parametrize("end", [100.5, 3750])
def test_costs_and_outcomes_are_discounted_from_the_start(wards, end):
    def discounted(rate):
        return quad(lambda t: rate(t) * 1.03 ** (-(t - 100) / 365), 100, end)[0]

    table = compare(wards, (100, end), "cases", cost="cost", discount=0.03, burn_in=50)
    assert table.loc["half", "averted"] == approx(discounted(lambda t: 0.75 * (2 + t / 10)), rel=1e-7)
    assert table.loc["half", "cost"] == approx(discounted(lambda t: 3), rel=1e-7)


def test_a_burn_in_is_run_and_not_counted(scenarios):
    decay = ContinuousMachine(states={"x": 1}, flows=lambda u, *_: {"lost": Flow("x", None, 0.1 * u.x)})
    table = compare({"only": decay}, (0, 10), ["lost", "x"], burn_in=20)
    assert table["total"].tolist() == approx([np.exp(-2) - np.exp(-3), np.exp(-3)])
    with pytest.warns(UserWarning, match="cases is a state that only counts"):
        compare(scenarios, (0, 10), "cases", burn_in=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 3}, "discount must be a yearly rate"),
        ({"burn_in": -1}, "burn_in must be"),
        ({"observe": []}, "at least one"),
        ({"observe": "cases", "discount": 0.03}, "cases is a state"),
        ({"tspan": ("2027-01-01", "2028-01-01")}, "no day 0"),
    ],
)
def test_bad_options_are_named(scenarios, options, message):
    with pytest.raises(ValueError, match=message):
        compare(scenarios, **{"tspan": (0, 1), "observe": "ill"} | options)


def test_the_plot_joins_the_efficient_scenarios_and_keeps_names_as_text():
    # b is beaten by a mix of a and c, and d by c alone.
    table = pandas.DataFrame(
        {"averted": [0, 10, 14, 20, 19], "cost": [5, 10, 40, 55, 60]}, ["none", "_a", "$b$", "c", "d"]
    )
    ax = plot_cost_effectiveness(table)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [10, 5], [20, 50]]
    assert [text.get_text() for text in ax.get_legend().texts][:3] == ["none", "_a", r"\$b\$"]
    with pytest.raises(ValueError, match="needs the columns"):
        plot_cost_effectiveness(table[["averted"]])


@pytest.mark.parametrize("how", [{"observe": "E"}, {"observe": "E", "each": True}, {"observe": ["*.E"]}])
def test_erlang_stages_count_as_one_state(how):
    box = ContinuousMachine(states={"E": 8}, flows=lambda *_: {"left": Flow("E", None, after=2, stages=2)})
    table = compare({"both": stratify(box, ["a", "b"], shares=[0.25, 0.75])}, (0, 1), **how)
    # Half start in each stage, so 4·2/e + 4/e are left.
    shares = [1] if how == {"observe": "E"} else [0.25, 0.75]
    assert table["total"].tolist() == approx(12 / np.e * np.array(shares))


def test_levels_of_other_names_are_not_set_against_each_other(scenarios):
    split = {
        "at 5": stratify(scenarios["nothing"], ["age_0", "age_5"]),
        "at 15": stratify(scenarios["nothing"], ["age_0", "age_15"]),
    }
    with pytest.raises(ValueError, match=r"'at 15' has age_0\.ill, age_15\.ill where"):
        compare(split, (0, 10), "ill", each=True)
    nested = {
        "flat": split["at 5"],
        "nested": stratify(wire({"people": scenarios["all"]}), ["age_0", "age_5"]),
    }
    assert compare(nested, (0, 10), "ill", each=True).loc["nested", "averted"].tolist() == approx([0, 0])


@pytest.mark.parametrize("years", [1, 6])
def test_a_campaign_that_falls_on_the_leap_days_gets_a_warning(years):
    def measure(start):
        box = ContinuousMachine(
            states={"idle": 0},
            outputs=["cases", "cost"],
            dynamics=lambda *_: [0],
            readout=lambda u, x, p, t: [1, 100 * ((t - start) % 365 < 1)],
        )
        return {"spray": box.with_day_zero("2028-01-01")}

    period = ("2028-01-01", f"{2028 + years}-01-01")
    with pytest.warns(UserWarning, match=f"'spray', {1 / (years + 1):.0%} of the cost falls on the last"):
        assert compare(measure(0), period, "cases", cost="cost")["cost"].item() == approx(100 * (years + 1))
    assert compare(measure(30), period, "cases", cost="cost")["cost"].item() == approx(100 * years)


def test_a_fit_does_not_silently_undo_a_scenario(scenarios):
    model = scenarios["nothing"]
    data = pandas.Series([9, 11, 10], pandas.period_range("2020-01-01", periods=3, freq="D"))
    fitted = fit(model, data, "ill", {"rate": (1, 500)}, loss="poisson")
    with pytest.warns(UserWarning, match="'fewer' has its own value of rate, but the fitted value replaces"):
        compare({"nothing": model, "fewer": model.with_params({"rate": 2})}, (0, 10), "ill", given=fitted)
    table = compare({"after": fitted.machine, "before": model}, (0, 10), "ill", given=fitted)
    assert table["total"].tolist() == approx([100, 100], rel=1e-4)
    with pytest.raises(ValueError, match=r"fit counts days from 2020-01-01, but day 0 .* is 2027-01-01"):
        compare({"later": model.with_day_zero("2027-01-01")}, (0, 10), "ill", given=fitted)


def test_each_gives_the_levels_of_an_output_that_pools_them():
    box = ContinuousMachine(
        states={"cases": 0},
        params={"rate": 5, "cover": 0},
        outputs={"ill": PortType("cases", additive=True)},
        flows=flows,
        readout=lambda *_: {},
    )
    town = wire({"host": stratify(box, ["young", "old"], params={"rate": [4, 1]})})
    by_level = compare({"nothing": town}, (0, 10), "host.ill", each=True).loc["nothing", "total"]
    assert by_level.to_dict() == approx({"host.young.ill": 40, "host.old.ill": 10})
    assert compare({"nothing": town}, (0, 10), "host.ill")["total"].item() == approx(50)
