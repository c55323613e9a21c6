import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import wiredyn as wd

DAY_ZERO = datetime.date(2027, 1, 1)
# Its state is the time, if it starts at day 0.
CLOCK = wd.ContinuousMachine(
    states={"x": 0.0}, params={"rate": 1.0}, dynamics=lambda u, x, p, t: [p.rate]
).with_day_zero("2027-01-01")


def epidemic(beta=lambda p, t: p.beta):
    return wd.ContinuousMachine(
        states={"S": 990.0, "I": 10.0},
        params={"beta": 0.3},
        flows=lambda u, x, p, t: {
            "infection": wd.Flow("S", "I", wd.infection(beta(p, t) * u.S * u.I / 1000)),
            "recovery": wd.Flow("I", "S", 0.1 * u.I),
        },
        infected=["I"],
    )


def rained_on(day_zero):
    rain = wd.Series([0, 1000], [1, 1], name="rain", day_zero=day_zero)
    return wd.ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [rain(t)])


@pytest.mark.parametrize(
    "date",
    [
        "2028-03-01",
        "2028-03",
        "1 March 2028",
        datetime.date(2028, 3, 1),
        datetime.datetime(2028, 3, 1),
        np.datetime64("2028-03-01"),
        np.datetime64("2028-03-01", "ns"),
        pd.Timestamp("2028-03-01", tz="Africa/Kampala"),
        pd.Period("2028-03"),
    ],
)
def test_any_kind_of_date_is_its_days_since_day_zero(date):
    solution = wd.solve(CLOCK, (0, date), t_eval=[10, date])
    assert solution.t.tolist() == [10, 365 + 31 + 29]
    assert solution(date)["x"] == approx(425)
    assert CLOCK.with_day_zero(date).day_zero == datetime.date(2028, 3, 1)


@pytest.mark.parametrize(
    "kind",
    [
        pd.DatetimeIndex,
        list,
        pd.Series,
        np.array,
        lambda d: d.date,
        lambda d: d.to_period("D"),
        lambda d: d.astype(str),
        lambda d: d.tz_localize("Asia/Tokyo"),
        lambda d: pd.Series(d.tz_localize("Asia/Tokyo")),
    ],
)
def test_a_run_over_dates_is_tabulated_by_date(kind):
    dates = pd.date_range("2026-12-30", periods=3, freq="2D")
    solution = wd.solve(CLOCK, ("2026-12-30", "2027-02-01"), t_eval=kind(dates))
    assert solution.t.tolist() == [-2, 0, 2]
    table = solution.to_pandas()
    assert (table.index.name, table.index.tolist()) == ("date", dates.tolist())
    assert solution(kind(dates))["x"] == approx([0, 2, 4])


def test_a_run_over_days_stays_in_days():
    solution = wd.solve(CLOCK, (0, 10), t_eval=[5])
    assert solution.to_pandas().index.tolist() == [5]
    assert solution("2027-01-02 12:00")["x"] == approx(1.5)


def test_a_run_over_dates_is_plotted_by_date():
    import matplotlib.pyplot as plt

    ax = wd.solve(CLOCK, ("2027-01-01", "2029-01-01")).plot()
    assert ax.get_xlabel() == "date"
    assert ax.lines[0].get_xdata()[-1] == np.datetime64("2029-01-01")
    plt.close(ax.figure)


@pytest.mark.slow
def test_r0_simulate_and_sweep_take_dates():
    model = epidemic(lambda p, t: p.beta * (1 + t / 100)).with_day_zero(DAY_ZERO)
    assert wd.r0(model, t="2027-01-11") == approx(3.3)
    assert wd.sweep(wd.r0, model, t="2027-01-11", over={"beta": [0.1]}).values == approx([1.1])
    effective = wd.r0(model, at=wd.solve(model, ("2027-01-01", 1), t_eval=[0]))
    assert effective["2027-01-01"] == approx(2.97)
    for task in (wd.solve, lambda machine, *args, **options: wd.solve(machine, *args, **options)):
        runs = wd.sweep(task, CLOCK, (0, "2027-03-01"), t_eval=[1, "2027-02-01"], over={"rate": [1, 2]})
        assert runs["x"].swap_dims(t="date").sel(date="2027-02-01").values == approx([31, 62])
        assert runs["t"].values.tolist() == [1, 31]


def test_machines_that_share_their_code_keep_their_own_calendars():
    model = epidemic()
    wd.simulate(model, (0, 1))
    for year in (2027, 2030):
        dated, end = model.with_day_zero(f"{year}-01-01"), pd.Timestamp(year, 1, 3)
        assert wd.solve(dated, (0, end)).to_pandas().index[-1] == end
        assert wd.simulate(dated, (0, end), seed=0).to_pandas().index.get_level_values("date")[-1] == end
    assert model.day_zero is None


def saved_and_loaded(machine, path):
    wd.save(machine, path / "model.json")
    return wd.load(path / "model.json")


@pytest.mark.parametrize(
    "make", [epidemic, lambda: wd.wire({"a": epidemic(), "b": epidemic()}), wd.models.sis_si]
)
def test_day_zero_survives_whatever_is_done_to_a_machine(make, tmp_path):
    model = make().with_day_zero(DAY_ZERO)
    inside = wd.wire({"inner": model, "other": epidemic()})
    made = [
        model.with_params({}).with_states({}).with_ports({}),
        inside,
        inside.replace(other=epidemic()),
        wd.wire({"plain": make()}).with_day_zero(DAY_ZERO).replace(plain=epidemic()),
        wd.stratify(model, ["north", "south"]),
        wd.discretize(model, 0.5),
        pickle.loads(pickle.dumps(model)),
        saved_and_loaded(model, tmp_path),
        saved_and_loaded(inside, tmp_path),
    ]
    assert [each.day_zero for each in made] == [DAY_ZERO] * len(made)
    solution = pickle.loads(pickle.dumps(wd.solve(model, (0, "2027-01-05"))))
    assert solution.to_pandas().index[-1] == pd.Timestamp("2027-01-05")


def test_a_table_gives_its_day_zero_to_the_machine():
    model = wd.wire({"soil": rained_on("2027-01-01")})
    assert model.day_zero == model.with_day_zero(DAY_ZERO).day_zero == DAY_ZERO
    assert wd.solve(model, ("2027-01-01", "2027-02-01"))["x"][-1] == approx(31)


def test_fit_counts_dates_from_the_machines_day_zero():
    data = pd.Series([62.0, 118.0], pd.to_datetime(["2027-02-01", "2027-03-01"]))
    found = wd.fit(CLOCK, [wd.Observed(data, "x")], free={"rate": (0.1, 10)})
    assert found.params["rate"] == approx(2, 1e-4)
    assert found.machine.day_zero == DAY_ZERO
    with pytest.raises(ValueError, match="day 0 of the machine is 2027-01-01"):
        wd.fit(CLOCK, [wd.Observed(data, "x")], free={"rate": (0.1, 10)}, start="2027-01-05")


def test_a_machine_whose_input_is_a_vector_of_unknown_size_can_be_dated_and_continued():
    def dynamics(u, x, p, t):
        gain, loss = x.pair
        return [gain - loss * u.x]

    model = wd.ContinuousMachine(inputs=["pair"], states={"x": 1.0}, dynamics=dynamics).with_day_zero(
        DAY_ZERO
    )
    first = wd.solve(model, (0, "2027-01-02"), inputs={"pair": [0, 1]})
    second = wd.solve(model, ("2027-01-02", "2027-01-03"), inputs={"pair": [0, 1]}, history=first)
    assert second["x"][-1] == approx(math.exp(-2), 1e-5)


def fed(table):
    model = wd.ContinuousMachine(inputs=["rain"], states={"x": 0.0}, dynamics=lambda u, x, p, t: [x.rain])
    return wd.solve(model.with_day_zero(DAY_ZERO), (0, 1), inputs={"rain": table})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wd.solve(epidemic(), ("2027-01-01", "2028-01-01")), "tspan has a date, but .* no day 0"),
        (lambda: wd.solve(epidemic(), (0, 3000), t_eval=["2027"]), "t_eval has a date, .*with_day_zero"),
        (lambda: wd.solve(epidemic(), (0, 1))(np.datetime64("1970-01-02")), "no day 0"),
        (lambda: wd.r0(epidemic(), t="2027-01-01"), "no day 0"),
        (lambda: wd.solve(CLOCK, (0, "01/02/2027")), "day and month are unclear"),
        (lambda: wd.solve(CLOCK, (0, "2027-02-30")), "'2027-02-30', which is not a date"),
        (lambda: wd.solve(CLOCK, (0, 9), t_eval=pd.DatetimeIndex(["2027-01-02", None])), "not a date"),
        (lambda: wd.solve(CLOCK, ("2027-01-01", "soon")), "'soon', which is neither a number nor a date"),
        (lambda: wd.solve(CLOCK, (0, "2027-02-01"))("2027-03-01"), r"\(2027-01-01 to 2027-02-01\)"),
        (lambda: CLOCK.with_day_zero(2027), "day 0 must be a date"),
        (lambda: CLOCK.with_day_zero("2027-01-01 06:00"), "without a time of day"),
        (lambda: rained_on("2020-01-01").with_day_zero(DAY_ZERO), "but 2020-01-01 for the table rain"),
        (lambda: wd.wire({"a": CLOCK, "b": rained_on("2020-01-01")}), "2027-01-01 for the box a, but 2020"),
        (lambda: wd.wire({"a": CLOCK, "b": CLOCK.with_day_zero("2020-01-01")}), "2020-01-01 for the box b"),
        (lambda: wd.wire({"a": CLOCK}).with_day_zero("2020-01-01"), "2027-01-01 for the box a"),
        (lambda: fed(wd.Series([0, 9], [1, 1], day_zero="2020-01-01")), "but 2020-01-01 for a table"),
        (
            lambda: wd.solve(CLOCK.with_day_zero("2020-01-01"), (1, 2), history=wd.solve(CLOCK, (0, 1))),
            "2027-01-01 for the Solution given as history",
        ),
    ],
)
def test_a_date_that_cannot_be_meant_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
