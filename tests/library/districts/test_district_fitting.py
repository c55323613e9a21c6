"""Counts here come from formulas that share nothing with the model."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from library import assemble, environments, fit_district, hosts, interventions, models, vectors
from machines import solve

MONTHS = pd.period_range("2010-01", periods=60, freq="M")


def seasonal(periods, a_day):
    """Expected counts, which peak in the middle of September."""
    days = ((periods + 1).start_time - periods.start_time).days.to_numpy()
    phase = 2 * np.pi * (periods.start_time.day_of_year.to_numpy() + days / 2 - 258) / 365.25
    return pd.Series(a_day * days * np.exp(1.3 * np.cos(phase)), periods)


def counted(mean):
    return pd.Series(np.random.default_rng(1).negative_binomial(50, 50 / (50 + mean)), mean.index, float)


RAIN = np.repeat([2, 8, 3, 12, 4, 14], 12)[-60:] * np.isin(MONTHS.month, [6, 7, 8])
WEATHER = pd.DataFrame(
    {"temperature": 35 + 9.0 * (MONTHS.month == 5), "rainfall": RAIN}, MONTHS.to_timestamp()
)
# Cases follow the rain of two and three months before.
MEAN = seasonal(MONTHS, 5) * (0.5 + np.convolve(RAIN, [0, 0, 0.5, 0.5])[:60] / 4)
CASES = counted(MEAN)


@pytest.fixture(scope="module")
def fitted():
    return fit_district(CASES, WEATHER, population=1e6, until=2013)


@pytest.mark.slow
def test_a_wet_year_is_foreseen_better_than_by_the_monthly_means(fitted):
    ahead, past = fitted.table.loc[fitted.ahead], CASES[:48]
    means = abs(past.to_numpy().reshape(4, 12).mean(axis=0) - CASES[48:]).mean()
    error = abs(ahead["predicted"] - CASES[48:]).mean()
    assert error < 0.75 * means
    assert fitted.errors.loc["forecast", ["model", "monthly_means"]].tolist() == approx([error, means])
    assert CASES[48:].between(ahead["low"], ahead["high"]).sum() >= 10
    assert fitted.fit.intervals["breeding.rainfall_effect"][0] > 0
    assert "the model beat the monthly means" in str(fitted)


@pytest.mark.slow
def test_later_counts_do_not_reach_the_forecast(fitted):
    blind = fit_district(CASES[:48], WEATHER, population=1e6, test=False)
    pd.testing.assert_frame_equal(blind.table.iloc[:, 1:], fitted.table.iloc[:, 1:])
    assert "No forecast was tested" in str(blind)


@pytest.mark.slow
def test_the_machine_starts_where_the_data_end_and_nets_act_from_there(fitted):
    plain = fitted.table["predicted"][fitted.ahead].sum()
    assert solve(fitted.machine, (0, 365)).total("host.incidence")[-1] == approx(plain, rel=1e-3)
    nets = [interventions.bed_nets(coverage=0.8)]
    left = fitted.forecast(nets)["predicted"].sum()
    assert 0 < left < 0.5 * plain
    assert solve(fitted.with_interventions(nets), (0, 365)).total("host.incidence")[-1] == approx(
        left, rel=1e-3
    )
    with pytest.warns(UserWarning, match="acts before day 0"):
        fitted.forecast([interventions.fumigation(rate=0.05)])


@pytest.mark.slow
def test_weekly_counts_with_gaps_and_no_weather_in_a_place_where_most_fall_ill():
    mean = seasonal(pd.period_range("2020-01-06", periods=156, freq="W"), 40)
    cases = counted(mean[:104]).mask(np.arange(104) % 10 == 5)
    table = fit_district(cases, population=10_000).table
    assert table.index.equals(mean.index)
    assert np.mean(abs(table["predicted"] / mean - 1)[104:]) < 0.15


@pytest.mark.slow
def test_the_band_ahead_is_wider_where_the_years_differ():
    widths = []
    for levels in ([1, 1, 1, 1], [1, 3, 0.4, 1.2]):
        cases = counted(seasonal(MONTHS[:48], 20) * np.repeat(levels, 12))
        september = fit_district(cases, population=1e6, test=False).table.loc["2014-09"]
        widths.append(september["high"] / september["low"])
    assert widths[0] < 3 < 4 < widths[1]


@pytest.mark.slow
def test_a_users_own_district_keeps_its_boxes():
    def quick(weather, population):
        host = hosts.sis(population=population, recovery=0.01)
        return models.district(weather, population=population).replace(host=host)

    with pytest.warns(UserWarning, match="For 12 of the 12 periods ahead, each calendar month's mean"):
        found = fit_district(CASES, WEATHER, population=1e6, since=2012, model=quick, test=False)
    assert found.machine.params["host.recovery"] == 0.01
    assert found.errors["model"]["fitted"] < found.errors["monthly_means"]["fitted"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_other_model_is_fitted_by_its_mosquitoes_and_shown_to_add_nothing():
    def plain(weather, population):
        return assemble(
            host=hosts.sis(population=population),
            vector=vectors.si(population=population),
            environment=environments.thermal(environments.observed(weather.assign(temperature=25))),
        )

    found = fit_district(CASES, WEATHER, population=1e6, until=2013, model=plain)
    assert list(found.fit.params) == ["vector.population", "reporting"]
    assert "added nothing" in str(found)
    band = found.table.loc[found.ahead, "high"].to_numpy()
    assert found.quantiles([0.975])[0.975].to_numpy() == approx(band, rel=0.2)


@pytest.mark.parametrize(
    ("cases", "keywords", "message"),
    [
        (CASES[:17], {}, "too little data: 17 counts"),
        (CASES[::6], {}, "too little data: 10 counts"),
        (0 * CASES, {}, "no case from 2010-01"),
        (-CASES, {}, "negative"),
        (CASES, {"population": 500}, "more than the population of 500"),
        (CASES, {"population": float("nan")}, "population must be"),
        (CASES, {"reporting": 20}, "reporting must be a share"),
        (CASES, {"since": 2020}, "no counts from 2020-01-01"),
        (CASES, {"until": "03/04/2012"}, "until must be a date"),
        (CASES, {"ahead": -1}, "ahead must be a whole number"),
        (CASES, {"weather": WEATHER.shift(100, "MS")}, "do not overlap"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_its_cause(cases, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_district(cases, **{"population": 1e6} | keywords)


@pytest.mark.slow
def test_a_fall_that_has_lasted_is_carried_ahead():
    usual = seasonal(MONTHS, 50)
    found = fit_district(counted(usual * np.repeat([1, 1, 1, 0.2, 0.2], 12)), population=1e6, test=False)
    assert found.table["predicted"][found.ahead].sum() == approx(0.2 * usual[-12:].sum(), rel=0.25)


@pytest.mark.slow
def test_the_fitted_machine_puts_out_the_reported_share_of_its_infections():
    found = fit_district(CASES[:24], population=1e6, reporting=0.25)
    run = solve(found.with_interventions([interventions.bed_nets(coverage=0)]), (0, 366))
    predicted = found.table["predicted"][found.ahead].sum()
    assert run.total("reported.cases")[-1] == approx(predicted, rel=1e-3)
    assert run.total("host.incidence")[-1] == approx(4 * predicted, rel=1e-3)
    assert found.machine.day_zero == found.ahead[0].start_time.date()


@pytest.mark.slow
def test_trajectories_and_quantiles_agree_with_the_band(fitted):
    ahead = fitted.table.loc[fitted.ahead]
    assert fitted.quantiles([0.025, 0.975]).to_numpy() == approx(ahead[["low", "high"]].to_numpy())
    samples = fitted.samples(2000)
    inside = samples.ge(ahead["low"], axis=0) & samples.le(ahead["high"], axis=0)
    assert inside.to_numpy().mean() == approx(0.955, abs=0.015)
    # In a whole trajectory, a high month is followed by a high month.
    assert np.log1p(samples).T.corr().iloc[8, 9] > 0.4


@pytest.mark.slow
def test_the_linearised_band_is_near_that_of_running_the_model_for_samples(fitted):
    sampled = fitted.fit.forecast(fitted.ahead)
    assert fitted.table["high"][fitted.ahead].to_numpy() == approx(sampled["high"].to_numpy(), rel=0.3)
    assert fitted.table["low"][fitted.ahead].to_numpy() == approx(sampled["low"].to_numpy(), rel=0.3)
