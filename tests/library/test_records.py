"""Observed weather."""

import numpy as np
import pandas as pd
import pytest

from library import assemble, environments, hosts, vectors
from library.environments import observed
from machines import solve

DAILY = pd.DataFrame(
    {"temperature": 20.0 + np.arange(6), "rainfall": [6.0, 0, 0, 12, 0, 3]},
    index=pd.date_range("2020-02-27", periods=6),
)


def read(weather, name, times):
    return solve(weather, (times[0], times[-1]), t_eval=times)[name].tolist()


def village(weather, vector=None):
    return assemble(
        host=hosts.sis(), vector=vector or vectors.si(), environment=environments.climate(weather)
    )


def test_a_row_holds_for_the_whole_of_its_day():
    assert read(observed(DAILY), "temperature", [0, 0.99, 1, 5.5, 6]) == [20, 20, 21, 25, 25]


def test_start_names_day_zero():
    assert read(observed(DAILY, start="2020-03-01"), "temperature", [-3, 0, 1]) == [20, 23, 24]


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.date_range("2020-01-01", periods=3, freq="MS"),
        pd.date_range("2020-01-31", periods=3, freq="ME"),
    ],
)
def test_a_monthly_row_holds_for_its_calendar_month(index):
    table = pd.DataFrame({"temperature": [10, 20, 30], "rainfall": 1}, index=index)
    assert read(observed(table), "temperature", [0, 30.5, 31, 59.5, 60, 91]) == [10, 10, 20, 20, 30, 30]


@pytest.mark.parametrize(("outside", "first"), [("error", [6, 3]), ("repeat", [3, 3])])
def test_rain_is_averaged_over_the_days_up_to_the_present(outside, first):
    rain = read(observed(DAILY, rain_window=3, outside=outside), "rainfall", np.arange(6.0))
    assert rain == pytest.approx([*first, 2, 4, 4, 5])


@pytest.mark.parametrize(("outside", "expected"), [("hold", [20, 25, 25]), ("repeat", [25, 20, 22])])
def test_beyond_the_table_weather_is_held_or_repeated(outside, expected):
    assert read(observed(DAILY, outside=outside), "temperature", [-0.5, 6.5, 14.5]) == expected


def test_the_rates_follow_the_table():
    # With nobody to bite, infected mosquitoes only die, each day at that day's rate.
    model = village(observed(DAILY), vectors.si(initial_prevalence=1, competence=0))
    left = solve(model, (0, 6), rtol=1e-10)["vector.I"][-1]
    assert left == pytest.approx(20_000 * np.exp(-np.sum(0.05 * np.exp(0.025 * DAILY["temperature"]))))


def test_a_run_past_the_end_is_refused_with_the_dates():
    with pytest.raises(ValueError, match=r"covers .*2020-02-27 to 2020-03-0.*needed .*2020-03-08.*outside="):
        solve(village(observed(DAILY)), (0, 10))


def test_a_delay_that_looks_before_the_table_is_refused_with_the_dates():
    delayed = vectors.ross_macdonald_delay(incubation=2, initial_incubating=0.01)
    with pytest.raises(ValueError, match=r"needed .*2020-02-25"):
        solve(village(observed(DAILY), delayed), (0, 4))
    assert solve(village(observed(DAILY, start="2020-02-29"), delayed), (0, 4))["vector.Z"][-1] > 0
    # A wait needs no past.
    assert solve(village(observed(DAILY), vectors.ross_macdonald_delay(incubation=2)), (0, 4))["Z"][-1] > 0


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("weather.csv", {}, "use read_weather"),
        (DAILY[["temperature"]], {}, "one column called 'rainfall'"),
        (DAILY[:0], {}, "no rows"),
        (DAILY.reset_index(drop=True), {}, "index must hold dates, not 0"),
        (DAILY.iloc[[0, 1, 4]], {}, "jumps from 2020-02-28 to 2020-03-02"),
        (DAILY.iloc[[0, 1, 1]], {}, "2020-02-28 twice"),
        (DAILY.replace(12, np.nan), {}, "rainfall .* is nan at 2020-03-01"),
        (DAILY + 273, {}, "temperature must be from -90 to 60 °C, but is 293"),
        (DAILY, {"rain_window": 0}, "rain_window must be a whole number"),
        (DAILY, {"start": 2020}, "start must be a date"),
        (DAILY, {"outside": "wrap"}, "outside must be"),
    ],
)
def test_a_bad_table_or_option_is_refused(table, options, message):
    with pytest.raises((TypeError, ValueError), match=f"environments.observed: .*{message}"):
        observed(table, **options)
