"""A table with a row for each place and period."""

import pandas as pd
import pytest
from pytest import approx

from library.readers.places import PlaceReader

MONTHS = ["2021-01", "2021-02", "2021-03", "2021-04"]


def table(places=("North", "South"), **more):
    rows = pd.DataFrame(
        [(month, place) for place in places for month in MONTHS], columns=["month", "district"]
    )
    return rows.assign(cases=range(10, 10 + len(rows)), population=1000).assign(**more)


def reader(rows, weather=None, combine=None):
    columns = {"temperature": None, "rainfall": None}
    options = {"column": None, "needs_population": True, "day_first": None, "max_gap": 60}
    return PlaceReader(rows, weather, weather_columns=columns, combine=combine, **options)


def test_names_stay_as_they_are_written(tmp_path):
    names = ["007", "NA", "north", "North", "=1+1", "São Tomé, Sul", "May"]
    table(names).to_csv(tmp_path / "a.csv")
    found = reader(tmp_path / "a.csv")
    assert found.places == names
    assert found.read("North").cases.tolist() == [22, 23, 24, 25]


def test_a_place_has_the_weather_that_its_rows_have():
    found = reader(table(rainfall=[310, 280, 62, 30] + [None] * 4, mean_temperature=None))
    assert found.read("North").weather.to_dict("list") == {"rainfall": approx([10, 10, 2, 1])}
    assert found.read("South").weather is None


def test_a_table_of_weather_has_places_or_serves_all():
    weather = table(["South", "East"], temperature=[20] * 4 + [30] * 4)[["month", "district", "temperature"]]
    assert reader(table(), weather).read("South").weather["temperature"].tolist() == [20] * 4
    with pytest.raises(ValueError, match="no weather for 'North'"):
        reader(table(), weather).read("North")
    shared = weather[4:].drop(columns="district").assign(rain=100)
    assert reader(table(), shared).read("North").weather["temperature"].tolist() == [30] * 4


def test_the_finest_column_names_the_places_with_its_region_if_need_be():
    assert reader(table(region="West")).places == ["North", "South"]
    twins = table(["Ayo", "Ayo", "Bo", "Cu"], region=["West"] * 4 + ["East"] * 12)
    assert reader(twins).places == ["West, Ayo", "East, Ayo", "East, Bo", "East, Cu"]


def test_rows_of_one_period_can_be_summed():
    rows = pd.concat([table(sex=sex, temperature=25) for sex in "fm"])
    north = reader(rows, combine="sum").read("North")
    assert north.cases.tolist() == [20, 22, 24, 26]
    assert north.weather["temperature"].tolist() == [25] * 4
    assert north.population.tolist() == [1000] * 4


def test_a_mistake_in_one_place_leaves_the_others():
    found = reader(pd.concat([table(), table(population=2000)[1:2]]))
    with pytest.raises(ValueError, match="row 9: 2021-02 has two populations, 1,000 and 2,000"):
        found.read("North")
    assert found.read("South").cases.sum() == 62


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table(["North"]).drop(columns="district"), "no column of places"),
        (table().drop(columns="population"), "no column for the population"),
        (table(district=["A", "A", "", "A", "B", "B", "B", "B"]), "row 3: '' in 'district' names no place"),
    ],
)
def test_a_mistake_in_the_whole_table_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        reader(rows)
