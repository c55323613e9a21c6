"""Dates for interventions, and the Imperial model's start on its yearly cycle."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

from library import age_groups, assemble, environments, hosts, interventions, models, patches, vectors
from machines import compare, optimize, solve

SMALL = {"ages": [0, 2, 5, 10, 20], "biting_classes": 1}
SEASON = (0.28, -0.3, -0.03, 0.05, -0.33, 0.17, -0.02)


def village(*measures, **more):
    boxes = {"host": hosts.sis(), "vector": vectors.si(), "environment": environments.constant()}
    return assemble(**boxes | more, interventions=measures)


def weather(days):
    rain = 5 + 4 * np.sin(np.arange(days) / 58.1)
    return pd.DataFrame({"temperature": 27.0, "rainfall": rain}, pd.date_range("2027-01-01", periods=days))


@pytest.mark.parametrize(
    ("times", "days"),
    [
        ({"start": "2027-02-01", "stop": datetime.date(2028, 3, 1)}, (31, 425)),
        ({"start": 100, "stop": pd.Timestamp("2028-01-01")}, (100, 365)),
        ({"start": np.datetime64("2026-12-31")}, (-1, np.inf)),
        ({"stop": "2027-01-11"}, (0, 10)),
    ],
)
@pytest.mark.parametrize("make", [interventions.bed_nets, interventions.importation, interventions.vaccine])
def test_a_measures_dates_become_days_of_the_model(make, times, days):
    model = village(make(**times), host=age_groups(hosts.sis(), [0, 5]), day_zero="2027-01-01")
    assert (model.params["start"], model.params["stop"]) == days
    assert model.day_zero == datetime.date(2027, 1, 1)


def test_the_weather_gives_the_calendar_also_to_species_and_patches():
    environment = environments.thermal(environments.observed(weather(100)))
    nets = interventions.bed_nets(efficacy={"a": 0.5, "b": 0.1}, start="2027-01-21")
    boxes = {"host": hosts.sis(), "vector": dict.fromkeys("ab", vectors.si()), "environment": environment}
    for model in (assemble(**boxes, interventions=[nets]), patches(np.eye(2), **boxes, interventions=[nets])):
        assert model.params["start"] == 20


@pytest.mark.slow
def test_the_imperial_model_takes_dates():
    dates = {"day_zero": "2027-01-11", "net_start": "2027-02-01", "spray_start": "2027-01-16"}
    model = models.imperial(**SMALL, nets=0.5, spraying=0.5, net_cost=2, season=weather(100), **dates)
    assert (model.params["net_start"], model.params["spray_start"]) == (21, 5)
    run = solve(model, ("2027-01-11", "2027-02-05"))
    assert run("2027-02-01")["cost"] == pytest.approx(1)
    assert run(0.5)["rainfall"] == pytest.approx(weather(100)["rainfall"].iloc[10])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: village(interventions.bed_nets(start="2027-02-01")),
            "bed_nets has the date 2027-02-01 .* no day 0",
        ),
        (
            lambda: models.imperial(**SMALL, nets=0.5, net_start="2027-02-01"),
            "its net_start, but the model has no day 0",
        ),
        (lambda: interventions.bed_nets(start="soon"), "start must be one number, not 'soon'"),
        (lambda: interventions.bed_nets(start="2027-02-30"), "start.*2027-02-30"),
        (lambda: interventions.bed_nets(start="2028-01-01", stop="2027-01-01"), "stop must not come before"),
        (
            lambda: village(interventions.bed_nets(start=50, stop="2027-01-09"), day_zero="2027-01-01"),
            "but is day 8",
        ),
        (lambda: village(day_zero=5), "day 0 must be a date"),
        (lambda: models.imperial(**SMALL, season=weather(500), settled=True), "the same season every year"),
        (
            lambda: models.imperial(**SMALL, season=environments.observed(weather(365)), settled=True),
            "for ever",
        ),
    ],
)
def test_impossible_dates_and_cycles_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_dated_box_is_not_put_on_another_calendar():
    model = village(interventions.bed_nets(), day_zero="2027-01-01")
    with pytest.raises(ValueError, match="only one calendar"):
        model.replace(bed_nets=interventions.bed_nets(start="2027-06-01"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "output", "season"),
    [({"prevalence": 0.3}, "prevalence_2_10", SEASON), ({"eir": 25}, "annual_eir", weather(365))],
)
def test_a_settled_model_starts_on_the_cycle_with_the_mean_that_was_asked_for(target, output, season):
    model = models.imperial(
        **SMALL, **target, season=season, settled=True, population=1000, nets=0.5, burden=True
    )
    run = solve(model, (0, 3650), params={"nets": 0}, t_eval=np.arange(0.5, 3650))
    years = run[output].reshape(10, 365)
    assert years[1:].mean(axis=1) == pytest.approx(*target.values(), rel=2e-3)
    for values in (run["prevalence_2_10"], run["IVA"][:, :, 0]):
        cycle = values.reshape(-1, 10, 365)
        np.testing.assert_allclose(cycle[:, 0], cycle[:, 9], rtol=0.02)


@pytest.mark.slow
def test_a_settled_model_warns_of_a_run_that_begins_at_another_time_of_year():
    model = models.imperial(**SMALL, prevalence=0.3, season=SEASON, settled=True, day_zero="2027-01-01")
    with pytest.warns(UserWarning, match="begins on day 181, .* 181 days away in the season"):
        solve(model, ("2027-07-01", "2027-07-02"))
    with pytest.warns(UserWarning, match="begins on day -300, .* 65 days away"):
        compare({"nothing": model}, (0, 1), "cases", burn_in=300)
    solve(model, ("2030-01-01", "2030-01-02"))
    compare({"nothing": model}, (181, 182), "cases", burn_in=181 + 365)


@pytest.mark.slow
def test_a_run_that_begins_after_a_measure_did_gets_a_warning():
    model = pickle.loads(pickle.dumps(models.imperial(**SMALL, nets=0.5))).with_params({"net_start": 20})
    late = "begins on day 100 from the state without control, but bloodmeal.net_start is day 20"
    with pytest.warns(UserWarning, match=late):
        compare({"nets": model}, (100, 101), "cases")
    with pytest.warns(UserWarning, match=late):
        optimize(model, (100, 101), "cases", {"nets": (0, 0.5)}, starts=1)

    solve(model, (100, 101), params={"net_start": 100})
    first = solve(model, (0, 100))
    continued = solve(model, (100, 101), history=first).total("cases")[-1]
    counted = compare({"nets": model}, (100, 101), "cases", burn_in=100)["total"].item()
    assert counted == pytest.approx(continued, rel=1e-4)
    solve(model.with_states(dict(zip(model.state_names, first.y[:, -1], strict=True))), (100, 101))


@pytest.mark.slow
def test_ages_of_another_grid_are_not_compared_row_by_row():
    grids = {
        "usual": models.imperial(**SMALL),
        "other": models.imperial(**SMALL | {"ages": [0, 1, 2, 5, 10]}),
    }
    for observe in ("clinical_by_age", "prevalence_by_age[0]"):
        with pytest.raises(ValueError, match=r"other groups .* \(0, 1, 2, 5, 10\)"):
            compare(grids, (0, 1), observe)


def test_a_prevalence_with_a_season_points_to_settled():
    with pytest.warns(UserWarning, match="Pass settled=True"):
        models.imperial(**SMALL, prevalence=0.3, season=SEASON)
