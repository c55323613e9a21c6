import numpy as np
import pandas as pd
import pytest
from pytest import approx

from library import interventions, models
from library.districts.breeding import QUARTER, breeding
from machines import r0, solve

MONTHS = pd.date_range("2001-01-01", periods=36, freq="MS")
USUAL = pd.DataFrame(
    {"temperature": 30 + 14 * (MONTHS.month == 5), "rainfall": 12.0 * (MONTHS.month == 7)}, MONTHS
)


def capacity(model, days):
    return solve(model, (days[0], days[-1]), t_eval=days)["breeding.capacity"]


def test_without_its_visitors_the_r0_is_a_half():
    assert r0(models.district(population=5e6), through="host") == approx(0.5, rel=0.01)


def test_the_share_that_is_reported_has_the_role_fixed():
    assert models.district(population=5e6).params["reported.share"].role == "fixed"


def test_usual_weather_changes_nothing_inside_the_table_or_beyond_it():
    model = models.district(USUAL, population=1e4).with_params({"temperature_effect": 0.1})
    assert capacity(model, np.arange(-2000, 4000, 50)) == approx(1)


def test_a_wet_month_raises_breeding_afterwards_whatever_the_unit_of_rain():
    wet = USUAL.copy()
    wet.loc["2002-07-01", "rainfall"] = 30
    days = (pd.to_datetime(["2002-06-20", "2002-08-10", "2003-05-01"]) - MONTHS[0]).days.to_numpy()
    found = [capacity(models.district(wet[["rainfall"]] * unit, population=1e4), days) for unit in (1, 31)]
    assert found[0] == approx(found[1])
    assert found[0][1] > 1.1
    assert found[0][[0, 2]] == approx(1, abs=0.01)


@pytest.mark.parametrize("start", ["1999-03-05", "2024-11-30"])
def test_the_season_keeps_to_the_calendar_wherever_day_0_is(start):
    model = models.district(population=1e4, start=start).with_params({"cosines": [-1, 0, 0, 0]})
    peak = pd.Timestamp(start) + pd.Timedelta(days=int(capacity(model, np.arange(365)).argmax()))
    assert abs(peak.day_of_year - (183.6 + model.params["filling"])) <= 1


def test_standard_shocks_give_the_drift_its_stated_size_and_then_it_fades():
    box = breeding(None, MONTHS[0], (0, 39.5 * QUARTER)).with_params({"drift_size": 0.4, "drift_memory": 200})
    run = solve(
        box, (0, 50 * QUARTER), params={"shocks[0]": 1}, t_eval=QUARTER * np.arange(1, 51), atol=1e-12
    )
    # The variance that all past shocks leave is the sum of the squares of the response to one.
    assert np.sqrt(np.sum(run["drift"] ** 2)) == approx(0.4, rel=1e-4)
    assert run["drift"][5] / run["drift"][4] == approx(np.exp(-QUARTER / 200), rel=1e-4)


@pytest.mark.parametrize(
    "measure",
    [
        interventions.bed_nets(),
        interventions.indoor_spraying(),
        interventions.mass_treatment(start=0),
        interventions.vaccination(rate=0.002),
        interventions.larviciding(),
    ],
    ids=lambda measure: measure.name,
)
def test_every_kind_of_measure_averts_cases_in_a_place_of_44_degrees(measure):
    plain, helped = (
        solve(models.district(USUAL, population=1e5, interventions=each), (0, 365)).total("host.incidence")[
            -1
        ]
        for each in ([], [measure])
    )
    assert 0 < helped < 0.9 * plain
